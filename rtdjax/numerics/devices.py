"""Spreading work over the processor's cores, and a batch over all of JAX's devices."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# Only compiling and compiled programs release Python's lock, so more threads would wait for it.
_MOST_THREADS = 4


def in_threads(
    function: Callable[..., Any], tasks: Sequence[tuple], threads: int | None = None
) -> Iterator[Any]:
    """`function(*task)` for each task, in order."""
    pool = ThreadPoolExecutor(threads or min((os.cpu_count() or 1) + 1, _MOST_THREADS))
    try:
        yield from pool.map(lambda task: function(*task), tasks)
    finally:
        pool.shutdown(cancel_futures=True)


def batch_size(wanted: int) -> int:
    """At least `wanted`, and a whole number for each device."""
    return -(-max(wanted, 1) // jax.local_device_count()) * jax.local_device_count()


def sharded(batch: Any) -> Any:
    """Every array split along its first axis, whose length comes from `batch_size`."""
    if jax.local_device_count() == 1:
        return batch
    arrays, rest = eqx.partition(batch, eqx.is_array)
    sharding = NamedSharding(Mesh(jax.local_devices(), ("batch",)), PartitionSpec("batch"))
    return eqx.combine(jax.device_put(arrays, sharding), rest)
