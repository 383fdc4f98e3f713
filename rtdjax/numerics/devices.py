"""Finding the device in use, and spreading work over threads and over JAX's devices."""

import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rtdjax.numerics.stopping import stop_signal, stopped_by

P = ParamSpec("P")
T = TypeVar("T")
Device: TypeAlias = jax.Device  # type: ignore

# Only compiling and compiled programs release Python's lock, so more threads would wait for it.
_MOST_THREADS = 4


def default_device_setting() -> Device | str | None:
    """Return what `jax.default_device` is set to in this thread: a device, a platform's name, or None."""
    return jax.config.jax_default_device  # type: ignore


def devices_in_use() -> list[Device]:
    """Return the device that `jax.default_device` names, or else all local devices of the platform in use.

    Work that is not split runs on the first.
    """
    setting = default_device_setting()
    if setting is None or isinstance(setting, str):
        return jax.local_devices(backend=setting)
    return [setting]


def on_callers_device(function: Callable[P, T]) -> Callable[P, T]:
    """Bind a function to this thread's `jax.default_device` and stop signal, which others do not inherit."""
    setting, signal = default_device_setting(), stop_signal.get()

    @functools.wraps(function)
    def bound(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.default_device(setting), stopped_by(signal):
            return function(*arguments, **options)

    return bound


def in_threads(function: Callable[..., T], tasks: Sequence[tuple], threads: int | None = None) -> Iterator[T]:
    """Yield `function(*task)` for each task in order, computed in threads on the caller's device."""
    from rtdjax.numerics.lockstep import is_in_step

    if is_in_step():  # the other fits of the batch already keep the device busy
        return (function(*task) for task in tasks)
    bound = on_callers_device(function)

    def results() -> Iterator[T]:
        pool = ThreadPoolExecutor(threads or min((os.cpu_count() or 1) + 1, _MOST_THREADS))
        try:
            yield from pool.map(lambda task: bound(*task), tasks)
        finally:
            pool.shutdown(cancel_futures=True)

    return results()


def batch_size(wanted: int) -> int:
    """Round a batch's size up so that it divides evenly among the devices in use."""
    count = len(devices_in_use())
    return math.ceil(max(wanted, 1) / count) * count


def sharded(batch: T) -> T:
    """Split every array among the devices in use along its first axis, whose length is a `batch_size`."""
    devices = devices_in_use()
    if len(devices) == 1:
        return batch
    arrays, rest = eqx.partition(batch, eqx.is_array)
    sharding = NamedSharding(Mesh(devices, ("batch",)), PartitionSpec("batch"))
    return eqx.combine(jax.device_put(arrays, sharding), rest)
