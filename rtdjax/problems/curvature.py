"""Exact first and second derivatives of the sum of squares, in physical units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.numerics.program import program
from rtdjax.problems.objective import Objective
from rtdjax.problems.problem import LONG


class Curvature(NamedTuple):
    """At one point, over the searched and then the linear parameters."""

    values: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray


def curvature(objective: Objective, unit: np.ndarray) -> Curvature:
    values, residuals, jacobian, bending = map(np.asarray, _derivatives(objective, unit))  # type: ignore
    return Curvature(values, residuals, jacobian, 2 * jacobian.T @ jacobian + bending + bending.T)


def gauss_newton_curvature(objective: Objective, unit: np.ndarray) -> Curvature:
    values, residuals, jacobian = map(np.asarray, _first_derivatives(objective, unit))  # type: ignore
    return Curvature(values, residuals, jacobian, 2 * jacobian.T @ jacobian)


def _about(objective: Objective, unit: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """All parameters as a vector, the residuals there, and those as a function of such a vector."""
    names = objective.space.names + objective.linear.names
    solved, scaled = objective.solve(unit)

    def misfit(vector: Array) -> Array:
        return objective.misfit(dict(zip(names, vector, strict=True)))

    return jnp.stack([solved[name] for name in names]), scaled / objective.scale, misfit


def first_derivatives(objective: Objective, unit: Array) -> tuple[Array, Array, Array]:
    values, residuals, misfit = _about(objective, unit)
    return values, residuals, jax.jacfwd(misfit)(values)


_first_derivatives = program(first_derivatives)


@program
def _derivatives(objective: Objective, unit: Array) -> tuple[Array, Array, Array, Array]:
    values, residuals, misfit = _about(objective, unit)

    def along(direction: Array) -> tuple[Array, Array]:
        def slope(vector: Array) -> tuple[Array, Array]:
            column = jax.jvp(misfit, (vector,), (direction,))[1]
            return column @ residuals, column

        return jax.jacfwd(slope, has_aux=True)(values)

    def along_in_reverse(direction: Array) -> tuple[Array, Array]:
        """Slower to compile, but with fewer convolutions. A row at a time, it also bounds memory."""

        def pulled_back(vector: Array) -> tuple[Array, Array]:
            misses, pull = jax.vjp(misfit, vector)
            return pull(residuals)[0], misses

        return jax.jvp(pulled_back, (values,), (direction,))[1]

    directions = jnp.eye(len(values))
    is_short = residuals.size <= LONG
    bending, columns = jax.vmap(along)(directions) if is_short else jax.lax.map(along_in_reverse, directions)
    return values, residuals, columns.T, bending
