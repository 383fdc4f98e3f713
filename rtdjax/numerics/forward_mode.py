"""Reverse-mode derivatives for code that JAX can only differentiate forwards.

A loop of unknown length, such as an adaptive solver, has no reverse mode. With few parameters
the whole Jacobian is cheap, and a product with it can be transposed like any other.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

# A function of a pytree's array leaves, and of the points at which it is evaluated, if any.
_FlatFunction = Callable[[list[Array], Array | None], PyTree]


def through_forward_mode(
    function: Callable[..., PyTree], arguments: PyTree, points: Array | None = None
) -> PyTree:
    """Return `function(arguments, points)`, made differentiable to any order in either mode.

    The output at each point may depend on no other point. One pass then gives the derivatives by all points.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(leaves: list[Array], points: Array | None) -> PyTree:
        return function(eqx.combine(jax.tree.unflatten(structure, leaves), static), points)

    return _with_jacobian_rule(flat)(leaves, points)


def _with_jacobian_rule(function: _FlatFunction) -> _FlatFunction:
    """Give a function a derivative rule that multiplies by its whole Jacobian, and so can be transposed."""
    wrapped = jax.custom_jvp(function)

    def jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        leaf_tangents, point_tangent = tangents
        perturbed = [i for i, tangent in enumerate(leaf_tangents) if not isinstance(tangent, SymbolicZero)]
        are_points_perturbed = point_tangent is not None and not isinstance(point_tangent, SymbolicZero)

        def with_jacobian(leaves: list[Array], points: PyTree) -> PyTree:
            def evaluate(perturbed_leaves: list[Array], shifts: list[Array]) -> tuple[PyTree, PyTree]:
                replaced = dict(zip(perturbed, perturbed_leaves, strict=True))
                all_leaves = [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
                value = function(all_leaves, points + shifts[0] if shifts else points)
                return value, value

            shifts = [jnp.zeros(())] if are_points_perturbed else []
            return jax.jacfwd(evaluate, argnums=(0, 1), has_aux=True)([leaves[i] for i in perturbed], shifts)

        def output_tangent(value: Array, jacobian: tuple[list[Array], list[Array]]) -> Array:
            by_leaf, by_point = jacobian
            terms = [
                jnp.tensordot(block, leaf_tangents[i], block.ndim - value.ndim)
                for i, block in zip(perturbed, by_leaf, strict=True)
            ]
            for derivative in by_point:
                trailing = tuple(range(tangents[1].ndim, value.ndim))
                terms.append(derivative * jnp.expand_dims(tangents[1], trailing))
            return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)

        jacobian, value = _with_jacobian_rule(with_jacobian)(*primals)
        return value, jax.tree.map(output_tangent, value, jacobian)

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def without_gradient(tree: PyTree) -> PyTree:
    """Stop the gradient at every array of a pytree that may have other leaves too."""
    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), static)
