"""Compiling the few large programs that a fit consists of."""

import functools
import secrets
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from rtdjax.numerics import program_store

# On jax 0.10 the older CPU code generator compiles these in half the time, and they run up to
# four times faster. Later versions have dropped it.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `equinox.filter_jit`, for a function that returns arrays and is never called under a
    transformation.
    """

    def flat(layout: Any, *arrays: Any) -> Any:
        (structure, others), supply = layout, iter(arrays)
        return function(
            *jax.tree.unflatten(structure, [next(supply) if one is None else one for one in others])
        )

    flat.__name__ = function.__name__
    jitted = jax.jit(flat, static_argnums=0, compiler_options=_OPTIONS)

    def compiled(layout: Any, arrays: list[Any]) -> Any:
        """Past JAX's own cache, by a name never used before: what comes out of it cannot be saved again."""
        unique = functools.partial(flat)
        unique.__name__ = f"{function.__name__}_{secrets.token_hex(6)}"  # type: ignore
        setting = "jax_persistent_cache_min_compile_time_secs"
        before = getattr(jax.config, setting)
        jax.config.update(setting, 1e9)
        try:
            return (
                jax.jit(unique, static_argnums=0, compiler_options=_OPTIONS).lower(layout, *arrays).compile()
            )
        finally:
            jax.config.update(setting, before)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        layout = structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        stored = program_store.find(function, layout, arrays, lambda: compiled(layout, arrays))
        return jitted(layout, *arrays) if stored is None else stored(*arrays)

    return run
