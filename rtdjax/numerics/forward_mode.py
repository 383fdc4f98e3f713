"""Reverse-mode derivatives for code that JAX can only differentiate forwards.

A loop of unknown length, such as an adaptive solver, has no reverse mode. With few parameters
the whole Jacobian is cheap, and a product with it can be transposed like any other.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


def through_forward_mode(function: Callable[[Any, Any], Any], arguments: Any, points: Any = None) -> Any:
    """`function(arguments, points)`, differentiable to any order in either mode.

    Each output at a point may depend only on that point, which makes their derivative one pass.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(leaves: list[Array], points: Any) -> Any:
        return function(eqx.combine(jax.tree.unflatten(structure, leaves), rest), points)

    return _wrap(flat)(leaves, points)


def _wrap(function: Callable[[list[Array], Any], Any]) -> Callable[[list[Array], Any], Any]:
    wrapped = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> Any:
        leaf_tangents, point_tangent = tangents
        moving = [i for i, tangent in enumerate(leaf_tangents) if not isinstance(tangent, SymbolicZero)]
        points_move = point_tangent is not None and not isinstance(point_tangent, SymbolicZero)

        def with_jacobian(leaves: list[Array], points: Any) -> Any:
            def moved(chosen: list[Array], shifts: list[Array]) -> Any:
                replaced = dict(zip(moving, chosen, strict=True))
                here = [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
                value = function(here, points + shifts[0] if shifts else points)
                return value, value

            shifts = [jnp.zeros(())] if points_move else []
            return jax.jacfwd(moved, argnums=(0, 1), has_aux=True)([leaves[i] for i in moving], shifts)

        def change(value: Array, jacobian: Any) -> Array:
            by_leaf, by_point = jacobian
            terms = [
                jnp.tensordot(block, leaf_tangents[i], block.ndim - value.ndim)
                for i, block in zip(moving, by_leaf, strict=True)
            ]
            for slope in by_point:
                trailing = tuple(range(tangents[1].ndim, value.ndim))
                terms.append(slope * jnp.expand_dims(tangents[1], trailing))
            return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)

        jacobian, value = _wrap(with_jacobian)(*primals)
        return value, jax.tree.map(change, value, jacobian)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
