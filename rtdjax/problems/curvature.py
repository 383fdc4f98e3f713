"""Exact first and second derivatives of the sum of squares, in physical units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.numerics.arrays import pad
from rtdjax.numerics.program import program
from rtdjax.problems.objective import Objective, Projection, Weighted
from rtdjax.simulation.stages import Features


class Curvature(NamedTuple):
    """At one point, over the searched and then the linear parameters."""

    values: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray


def curvature(objective: Objective, unit: np.ndarray, rows: int, bending: bool = True) -> Curvature:
    """For the first `rows` residuals; the rest are padding. Without `bending`, Gauss-Newton's Hessian."""
    stage, count, searched = objective.stage, len(unit), objective.space.values(unit)
    values = pad(searched, stage.width)[None]
    features, slopes = stage.with_slopes(values)
    linear, residuals, jacobian = map(np.asarray, first_derivatives(objective.projection, features, slopes))
    used = np.r_[:count, stage.width : jacobian.shape[1]]
    jacobian = jacobian[:rows, used]
    hessian = 2 * jacobian.T @ jacobian
    if bending and stage.can_bend and count:
        about = objective.projection.misfit, features, slopes, linear, residuals
        bent = np.zeros(hessian.shape)
        for place, direction in enumerate(np.eye(stage.width)[:count]):
            bends = stage.bends(values, direction)
            bent[place] = np.asarray(_bending(*about, direction, bends, stage.is_apart))[used]
        bent[count:, :count] = bent[:count, count:].T
        hessian = hessian + bent + bent.T
    return Curvature(np.append(searched, linear), residuals[:rows], jacobian, hessian)


@program
def first_derivatives(projection: Projection, features: Features, slopes: Features) -> tuple[Array, ...]:
    """The linear parameters, the residuals and their Jacobian, for one candidate."""
    features, slopes = _only(features), _only(slopes)
    linear, _ = projection(features)
    residuals, change = jax.linearize(projection.misfit, features, linear)
    searched = jax.vmap(lambda slope: change(slope, jnp.zeros_like(linear)))(slopes)
    still = jax.tree.map(jnp.zeros_like, features)
    solved = jax.vmap(lambda direction: change(still, direction))(jnp.eye(len(linear)))
    return linear, residuals, jnp.concatenate([searched, solved]).T


@program
def _bending(
    misfit: Weighted,
    features: Features,
    slopes: Features,
    linear: Array,
    residuals: Array,
    direction: Array,
    bends: Features,
    in_reverse: bool,
) -> Array:
    """One row of the residuals times their second derivatives. A row at a time bounds the memory.

    Reverse mode suits the many features of a stage, and forward mode any code of a user's.
    """
    differentiate = jax.grad if in_reverse else jax.jacfwd

    def gradient(features: Features, slopes: Features) -> Array:
        by_feature, by_linear = differentiate(lambda *both: misfit(*both) @ residuals, (0, 1))(
            features, linear
        )
        return jnp.append(jnp.concatenate(slopes, axis=1) @ jnp.concatenate(by_feature), by_linear)

    moved = tuple(direction @ block for block in _only(slopes))
    return jax.jvp(gradient, (_only(features), _only(slopes)), (moved, _only(bends)))[1]


def _only(blocks: Features) -> Features:
    return tuple(block[0] for block in blocks)
