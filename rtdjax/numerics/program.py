"""Compiling the few large programs that a fit consists of."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

# On jax 0.10 the older CPU code generator compiles these in half the time, and they run up to
# four times faster. Later versions have dropped it.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `equinox.filter_jit`, for a function that is never called under another transformation."""
    return eqx.filter_jit(function, compiler_options=_OPTIONS)  # type: ignore
