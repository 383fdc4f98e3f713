"""Whole compiled programs on disk. JAX's own cache spares the compiler, but not the tracing before it.

Only programs made of rtdjax's own classes are kept, since a change to other code would go unnoticed.
"""

import contextlib
import functools
import hashlib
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

from rtdjax.data.output import write_bytes

_MOST_BYTES = 500_000_000
# Set by the command line to a folder that only the user can write: what it holds is run.
folder: Path | None = None
_loaded: dict[Any, Any] = {}
_lock = threading.Lock()


def find(function: Callable[..., Any], layout: Any, arrays: list[Any], compile_it: Callable[[], Any]) -> Any:
    """The compiled program, from the disk if it is there; None if it cannot be kept."""
    if folder is None or jax.device_count() > 1:
        return None
    shapes = tuple((one.shape, one.dtype.str, getattr(one, "weak_type", False)) for one in arrays)
    with _lock:
        if (key := (function, layout, shapes)) not in _loaded:
            text = f"{_circumstances()} {function.__module__} {function.__name__} {layout} {shapes}"
            path = folder / f"{hashlib.sha256(text.encode()).hexdigest()}.program"
            is_ours = _is_ours(layout[0]) and " at 0x" not in text
            _loaded[key] = (_read(path) or _written(path, compile_it())) if is_ours else None
        return _loaded[key]


def _is_ours(structure: Any) -> bool:
    kind = (structure.node_data() or (tuple,))[0]
    defined = kind.__module__.startswith("rtdjax.") and hasattr(sys.modules[kind.__module__], kind.__name__)
    return (defined or kind.__module__ == "builtins") and all(map(_is_ours, structure.children()))


@functools.cache
def _circumstances() -> str:
    """All else that a program depends on: the source, the libraries and the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    libraries = sorted(path.name for path in Path(jax.__file__).parents[1].glob("*.dist-info"))
    abilities = getattr(np._core._multiarray_umath, "__cpu_features__", platform.processor())  # type: ignore
    machine = platform.machine(), abilities, jax.devices()[0].device_kind, os.environ.get("XLA_FLAGS")
    return f"{digest.hexdigest()} {sys.version} {jax.__version__} {libraries} {machine}"


@functools.cache
def _prepare_lapack() -> None:
    """JAX connects to LAPACK when it first lowers a call to it, which loading skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


def _read(path: Path) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    with contextlib.suppress(Exception):  # whatever is wrong with it, it is compiled again
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            if b"lapack" in content:
                _prepare_lapack()
            return deserialize_and_load(*pickle.loads(content[32:]))
    return None


def _written(path: Path, compiled: Any) -> Any:
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):  # a program that cannot be kept still runs
        content = pickle.dumps(serialize(compiled))
        write_bytes(path, hashlib.sha256(content).digest() + content)
        kept = sorted(
            (entry.stat().st_mtime, entry.stat().st_size, entry) for entry in path.parent.glob("*.program")
        )
        while sum(size for _, size, _ in kept) > _MOST_BYTES:
            kept.pop(0)[2].unlink()
    return compiled
