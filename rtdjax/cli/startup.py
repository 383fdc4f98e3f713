"""Setting JAX up for a command: its device, and a disk cache, because compiling takes longer than fitting."""

import os
import warnings
from pathlib import Path

from rtdjax.errors import InputError, check_choice


def cache_folder() -> Path | None:
    """A folder that only this user can write, since what it holds is run. None if there is none."""
    chosen = os.environ.get("RTDJAX_CACHE")
    if chosen in ("", "off"):
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        folder = Path(chosen) if chosen else Path(base) / "rtdjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    is_private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if is_private else None


def use_device(device: str | None) -> None:
    if device is None:
        return
    import jax

    check_choice("device", device, ("cpu", "gpu", "tpu"))
    jax.config.update("jax_platforms", {"gpu": "cuda"}.get(device, device))
    try:
        found = jax.default_backend()
    except (RuntimeError, AssertionError):
        found = None
    if found != device:
        jax.config.update("jax_platforms", None)
        raise InputError(
            f"JAX finds no {device} here. Install rtdjax with its 'cuda' extra, or leave --device out."
        )


def use_cache() -> None:
    import jax

    from rtdjax.numerics import program_store

    if (folder := cache_folder()) is None:
        return
    # An entry that cannot be read or written only costs its compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    program_store.folder = folder
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
