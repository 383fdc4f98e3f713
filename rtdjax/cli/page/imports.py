"""Importing JAX and the fits in one thread at a time. Two at once may each find a half-made module."""

import functools
import importlib
import threading

import rtdjax

_lock = threading.Lock()


def import_fitting() -> None:
    with _lock:
        _import_once()


@functools.cache
def _import_once() -> None:
    rtdjax.use_cache()
    importlib.import_module("rtdjax.analysis.mixing")
