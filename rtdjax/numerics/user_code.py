"""Noticing that a user's code computes something else than when it was compiled.

JAX knows a function by its identity, and would keep the old value of a global or a closure that it reads.
"""

import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rtdjax.errors import InputError
from rtdjax.numerics.arrays import is_traced

# Counts the changes. It is a part of what identifies a compiled program.
edition = 0
_SEEN: dict[Hashable, str] = {}


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("rtdjax.")


def noticed(key: Hashable, function: Callable[..., Any], *arguments: Any) -> str:
    """A fingerprint of what the function computes, the same in every process. A new one is a new edition.

    The code is known by the `key`, and by all of the arguments but the numbers in their arrays.
    """
    global edition
    digest = hashlib.sha256()
    _add(digest, eqx.filter_make_jaxpr(lambda *own: function(*own))(*arguments)[0])
    leaves, structure = jax.tree.flatten(arguments)
    key = key, structure, tuple(leaf.shape if eqx.is_array(leaf) else (None, leaf) for leaf in leaves)
    if _SEEN.setdefault(key, found := digest.hexdigest()) != found:
        _SEEN[key], edition = found, edition + 1
    return found


def _add(digest: Any, part: Any) -> None:
    if hasattr(part, "eqns"):
        program, numbers = getattr(part, "jaxpr", part), {}
        _add(digest, list(getattr(part, "consts", ())))

        def named(variables: list[Any]) -> list[Any]:
            return [
                own.val if hasattr(own, "val") else numbers.setdefault(own, len(numbers)) for own in variables
            ]

        named([*program.constvars, *program.invars])
        for step in program.eqns:
            _add(digest, [step.primitive.name, *named([*step.invars, *step.outvars]), *step.params.values()])
        _add(digest, named(program.outvars))
    elif isinstance(part, tuple | list):
        for own in part:
            _add(digest, own)
    elif is_traced(part):  # a closure over something that is being differentiated, and so never the same
        digest.update(f"{id(part)} {edition}".encode())
    elif isinstance(part, str | int | float | complex | np.dtype):
        digest.update(f"{part},".encode())
    elif hasattr(part, "__array__"):
        is_key = jax.numpy.issubdtype(part.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(part) if is_key else part).tobytes())


def require_64_bits() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore
        raise InputError(
            "JAX's 64-bit floats have been switched off, and curves would be wrong in the third digit. "
            "Switch them on: jax.config.update('jax_enable_x64', True)."
        )


def jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `equinox.filter_jit`, but compiled anew for each edition."""

    def in_edition(_: int, *arguments: Any) -> Any:
        return function(*arguments)

    in_edition.__name__ = function.__name__
    compiled = eqx.filter_jit(in_edition)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        require_64_bits()
        return compiled(edition, *arguments)

    return run
