"""Compiling the programs that a fit consists of, and keeping them whole on disk.

JAX's own cache spares the compiler, but not the tracing before it. Only programs made of rtdjax's
own classes are kept whole, since a change to other code would go unnoticed.
"""

import collections
import contextlib
import functools
import hashlib
import importlib.metadata
import itertools
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from rtdjax.numerics import cache, internals, lockstep, user_code
from rtdjax.numerics.arrays import AnyArray, PyTreeDef
from rtdjax.numerics.devices import Device, default_device_setting, devices_in_use
from rtdjax.numerics.internals import Tracer
from rtdjax.numerics.stopping import raise_if_stopped
from rtdjax.numerics.tuning import CompilerOptions, compiler_options

# The static side of a call: the structure of the arguments, their leaves with None in the place of each
# array, and the edition of the user's code.
_Layout = tuple[PyTreeDef, tuple[Hashable, ...], int]

# Each takes a few megabytes. A plain fit uses about a third of them.
MOST_PROGRAMS = 200
_ARRAYS = (np.ndarray, np.generic, jax.Array)
# The libraries that can put code into a program. Some are imported only when a program is traced.
_LIBRARIES = ("jax", "jaxlib", "numpy", "equinox", "diffrax", "optimistix", "optax")


def small_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that is so small or seldom run that optimising it for a CPU would not pay."""
    return program(function, is_small=True)


def program(function: Callable[..., Any], is_small: bool = False) -> Callable[..., Any]:
    """Compile a function that returns arrays, as `equinox.filter_jit` would, for the device in use.

    Called with traced arguments, it becomes a part of the program that calls it.
    """

    def flat(layout: _Layout, *arrays: AnyArray) -> PyTree:
        structure, static_leaves, _ = layout
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in static_leaves]
        return function(*jax.tree.unflatten(structure, leaves))

    def mapped(layout: _Layout, *arrays: AnyArray) -> PyTree:
        return jax.vmap(functools.partial(flat, layout))(*arrays)

    flat.__name__, mapped.__name__ = function.__name__, f"{function.__name__}_mapped"
    flat.__module__ = mapped.__module__ = function.__module__

    def launch(
        code: Callable[..., PyTree], layout: _Layout, shapes: Hashable, arrays: list[AnyArray]
    ) -> PyTree:
        raise_if_stopped()
        key = code, layout, shapes, default_device_setting()
        executable = _ready.get(key)
        return _first_call(key, code, is_small, layout, arrays) if executable is None else executable(*arrays)

    def launch_stack(layout: _Layout, arrays: list[AnyArray]) -> PyTree:
        return launch(mapped, layout, tuple((array.shape, array.dtype) for array in arrays), arrays)

    @functools.wraps(function)
    def run(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        arrays, static_leaves, shapes = [], [], []
        for leaf in leaves:
            if isinstance(leaf, Tracer):
                return function(*arguments)
            if isinstance(leaf, _ARRAYS):
                arrays.append(leaf)
                shapes.append((leaf.shape, leaf.dtype))
                static_leaves.append(None)
            else:
                static_leaves.append(leaf)
        user_code.require_64_bits()
        edition = 0 if user_code.edition == 0 or _is_built_in(structure) else user_code.edition
        layout = structure, tuple(static_leaves), edition
        if arrays and lockstep.is_in_step() and not internals.is_tracing():
            key = flat, layout, tuple(shapes)
            return lockstep.wait_for(lockstep.Call(key, functools.partial(launch_stack, layout), arrays))
        return launch(flat, layout, tuple(shapes), arrays)

    return run


class _Ready:
    """The compiled programs of this process. Beyond a number, those that were used longest ago are freed."""

    def __init__(self) -> None:
        self._programs: dict[Hashable, list[Any]] = {}
        self._clock = itertools.count()
        self._lock = threading.Lock()
        self.compiling: dict[Hashable, threading.Lock] = collections.defaultdict(threading.Lock)

    def get(self, key: Hashable) -> Callable[..., PyTree] | None:
        if (entry := self._programs.get(key)) is None:
            return None
        entry[1] = next(self._clock)
        return entry[0]

    def add(self, key: Hashable, executable: Callable[..., PyTree]) -> None:
        with self._lock:
            self._programs[key] = [executable, next(self._clock)]
            if len(self._programs) > MOST_PROGRAMS:
                oldest = min(self._programs.items(), key=lambda item: item[1][1])[0]
                del self._programs[oldest]
                self.compiling.pop(oldest, None)


_ready = _Ready()


def _first_call(
    key: Hashable, code: Callable[..., PyTree], is_small: bool, layout: _Layout, arrays: list[AnyArray]
) -> PyTree:
    with _ready.compiling[key]:  # threads compile different programs at once, but each only once
        if (executable := _ready.get(key)) is not None:
            return executable(*arrays)
        largest = max((array.size for array in arrays), default=0)
        options = compiler_options(devices_in_use()[0].platform, is_small, largest)
        try:
            executable = _executable(code, options, layout, arrays)
            result = executable(*arrays)
        except RuntimeError as error:
            if not any(name in str(error) for name in options):
                raise
            # This release of XLA no longer has one of the options.
            executable = _executable(code, {}, layout, arrays)
            result = executable(*arrays)
        _ready.add(key, executable)
        return result


def _executable(
    flat: Callable[..., PyTree], options: CompilerOptions, layout: _Layout, arrays: list[AnyArray]
) -> Callable[..., PyTree]:
    """Return a function of the arrays alone, which runs the program from the disk where there is one."""
    # JAX keeps what it compiles for as long as the function lives, so each program gets one of its own.
    fresh: Any = functools.partial(flat)
    fresh.__name__ = flat.__name__
    jitted = functools.partial(jax.jit(fresh, static_argnums=0, compiler_options=options), layout)
    device = devices_in_use()[0]
    stored = _stored(flat, options, layout, arrays, device)
    if stored is None:
        return jitted

    def run(*arrays: AnyArray) -> PyTree:
        try:
            return stored(*arrays)
        except ValueError:
            if _are_on(device, arrays):
                raise
            return jitted(*arrays)  # unlike a stored program, this follows its arguments to other devices

    return run


def _are_on(device: Device, arrays: Sequence[AnyArray]) -> bool:
    """Return whether all of JAX's arrays among these lie on this device alone."""
    return all(array.devices() == {device} for array in arrays if isinstance(array, jax.Array))


def _stored(
    flat: Callable[..., PyTree],
    options: CompilerOptions,
    layout: _Layout,
    arrays: list[AnyArray],
    device: Device,
) -> Callable[..., PyTree] | None:
    """Load a program from the disk, or compile it and save it there. Return None if it cannot be kept."""
    if cache.folder is None or not internals.can_store_programs():
        return None
    if not _is_built_in(layout[0]) or not _are_on(device, arrays):
        return None
    shapes = [(array.shape, array.dtype) for array in arrays]
    description = f"{flat.__module__} {flat.__name__} {layout} {shapes} {_describe(device)}"
    if " at 0x" in description:  # an object that is known by its address is another in the next process
        return None
    name = hashlib.sha256(f"{circumstances()} {description}".encode()).hexdigest()
    if (content := cache.folder.read(f"{name}.program")) is not None:
        with contextlib.suppress(Exception):  # whatever is wrong with it, it is compiled again
            if b"lapack" in content:
                _prepare_lapack(device)
            parts = pickle.loads(content)
            return internals.deserialize_and_load(*parts, backend=device.platform, execution_devices=[device])

    # What comes out of JAX's own cache cannot be serialised again. So the program gets a name that this
    # cache does not hold, and is kept out of it.
    renamed: Any = functools.partial(flat)
    renamed.__name__ = f"{flat.__name__}_whole"
    with internals.cache_only_slower_than(np.inf):
        lowered = jax.jit(renamed, static_argnums=0, compiler_options=options).lower(layout, *arrays)
        compiled = lowered.compile()
    with contextlib.suppress(Exception):  # a program that cannot be kept still runs
        cache.folder.write(f"{name}.program", pickle.dumps(internals.serialize(compiled)))
    return compiled


@functools.lru_cache(maxsize=1024)
def _is_built_in(structure: PyTreeDef) -> bool:
    """Return whether every node of a pytree is of a class that Python or rtdjax's source defines."""
    kind, static_fields = structure.node_data() or (tuple, None)
    children = list(structure.children())
    if isinstance(static_fields, tuple):  # a network keeps the structure of its model among them
        children += [field for field in static_fields if isinstance(field, PyTreeDef)]
    is_in_source = user_code.is_built_in(kind) and hasattr(sys.modules[kind.__module__], kind.__name__)
    return (is_in_source or kind.__module__ == "builtins") and all(map(_is_built_in, children))


def _describe(device: Device) -> str:
    """Return what a program depends on of its device: the place, the make and the driver."""
    driver = getattr(device.client, "platform_version", None)
    return f"{device.platform} {device.id} {device.device_kind} {driver}"


@functools.cache
def circumstances() -> str:
    """Describe what all programs depend on: rtdjax's source, the libraries as imported, and the processor."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = [
        getattr(sys.modules.get(name), "__version__", None) or importlib.metadata.version(name)
        for name in _LIBRARIES
    ]
    features = internals.cpu_features or platform.node()
    # A program serves at whatever level it was optimised.
    flags = [flag for flag in os.environ.get("XLA_FLAGS", "").split() if "optimization_level" not in flag]
    return f"{source.hexdigest()} {sys.version} {versions} {platform.machine()} {features} {flags}"


@functools.cache
def _prepare_lapack(device: Device) -> None:
    """Make JAX connect to LAPACK. It does so when it first lowers a call to it, which loading skips."""
    with jax.default_device(device):
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
