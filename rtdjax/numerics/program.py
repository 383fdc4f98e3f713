"""Compiling the programs that a fit consists of, and keeping them whole on disk.

JAX's own cache spares the compiler, but not the tracing before it. Only programs made of rtdjax's
own classes are kept whole, since a change to other code would go unnoticed.
"""

import collections
import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.core import Tracer
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from rtdjax.numerics import cache, user_code

# Splitting a small program over the cores adds a fifth to the work, and fits compile in threads anyway.
_OPTIONS: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 1}
if jax.__version_info__ < (0, 11):
    # The older CPU code generator compiles in half the time, and its code runs up to four times faster.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
_ARRAYS = (np.ndarray, np.generic, jax.Array)
# Those that can put code into a program. Some are imported only when a program is traced.
_LIBRARIES = ("jax", "jaxlib", "numpy", "equinox", "diffrax", "optimistix", "optax")


def small_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """For what is small or seldom run: optimising it would take longer than it could ever save."""
    return program(function, _OPTIONS | {"xla_backend_optimization_level": 0})


def program(function: Callable[..., Any], options: dict[str, Any] = _OPTIONS) -> Callable[..., Any]:
    """As `equinox.filter_jit`, for a function that returns arrays.

    Called with traced arguments, it becomes a part of the program that calls it.
    """

    def flat(layout: Any, *arrays: Any) -> Any:
        (structure, others, _), supply = layout, iter(arrays)
        leaves = [next(supply) if other is None else other for other in others]
        return function(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = function.__name__
    jitted = jax.jit(flat, static_argnums=0, compiler_options=options)
    ready: dict[Any, Callable[..., Any]] = {}
    locks: dict[Any, Any] = collections.defaultdict(threading.Lock)

    def first_call(key: Any, layout: Any, arrays: list[Any]) -> Any:
        with locks[key]:  # threads compile different programs at once, but each only once
            found = ready.get(key) or _stored(flat, options, key, arrays) or functools.partial(jitted, layout)
            result = found(*arrays)
            ready[key] = found
            return result

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays, others, shapes = [], [], []
        for leaf in leaves:
            if isinstance(leaf, Tracer):
                return function(*arguments)
            is_array = isinstance(leaf, _ARRAYS)
            others.append(None if is_array else leaf)
            if is_array:
                arrays.append(leaf)
                shapes.append((leaf.shape, leaf.dtype))
        user_code.require_64_bits()
        layout = (
            structure,
            tuple(others),
            0 if user_code.edition == 0 or _is_ours(structure) else user_code.edition,
        )
        key = layout, tuple(shapes), function.__module__
        known = ready.get(key)
        return first_call(key, layout, arrays) if known is None else known(*arrays)

    return run


def _stored(flat: Callable[..., Any], options: dict[str, Any], key: Any, arrays: list[Any]) -> Any:
    """The program from the disk, where it is put if it is missing; None if it cannot be kept."""
    layout, description = key[0], f"{flat.__name__} {key}"
    if cache.folder is None or jax.device_count() > 1 or not _is_ours(layout[0]) or " at 0x" in description:
        return None
    name = hashlib.sha256(f"{circumstances()} {description}".encode()).hexdigest()
    if (content := cache.folder.read(f"{name}.program")) is not None:
        with contextlib.suppress(Exception):  # whatever is wrong with it, it is compiled again
            if b"lapack" in content:
                _prepare_lapack()
            return deserialize_and_load(*pickle.loads(content))

    # Past JAX's own cache, by a name that it does not hold: what comes out of it cannot be saved again.
    renamed: Any = functools.partial(flat)
    renamed.__name__ = f"{flat.__name__}_whole"
    with persistent_cache_min_compile_time_secs(np.inf):
        lowered = jax.jit(renamed, static_argnums=0, compiler_options=options).lower(layout, *arrays)
        compiled = lowered.compile()
    with contextlib.suppress(Exception):  # a program that cannot be kept still runs
        cache.folder.write(f"{name}.program", pickle.dumps(serialize(compiled)))
    return compiled


@functools.lru_cache(maxsize=1024)
def _is_ours(structure: Any) -> bool:
    kind, static = structure.node_data() or (tuple, None)
    # A network keeps the structure of its model among its static fields.
    held = [own for own in static if isinstance(own, type(structure))] if isinstance(static, tuple) else []
    defined = user_code.is_built_in(kind) and hasattr(sys.modules[kind.__module__], kind.__name__)
    return (defined or kind.__module__ == "builtins") and all(map(_is_ours, [*structure.children(), *held]))


@functools.cache
def circumstances() -> str:
    """All else that a program depends on: the source, the libraries as imported, and the processor."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = [
        getattr(sys.modules.get(name), "__version__", None) or importlib.metadata.version(name)
        for name in _LIBRARIES
    ]
    abilities = getattr(np._core._multiarray_umath, "__cpu_features__", platform.processor())  # type: ignore
    device = jax.devices()[0]
    machine = platform.machine(), abilities, device.device_kind, device.client.platform_version
    # A program serves at whatever level it was optimised.
    flags = [own for own in os.environ.get("XLA_FLAGS", "").split() if "optimization_level" not in own]
    return f"{source.hexdigest()} {sys.version} {versions} {machine} {flags}"


@functools.cache
def _prepare_lapack() -> None:
    """JAX connects to LAPACK when it first lowers a call to it, which loading skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
