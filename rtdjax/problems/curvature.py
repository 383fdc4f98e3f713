"""Exact first and second derivatives of the sum of squares, in physical units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.numerics.arrays import pad
from rtdjax.numerics.program import program, small_program
from rtdjax.problems.objective import Objective, Projection, Weighted
from rtdjax.simulation.stages import MOST_LAGS, Features


class Curvature(NamedTuple):
    """At one point, over the searched and then the linear parameters."""

    values: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray


class Linearised(NamedTuple):
    """For each candidate. The `rows`, kept only for a lone one, are the slopes of the scaled residuals by
    the searched and the linear parameters, and last those residuals. `products` are those of all pairs.
    """

    products: Any
    is_inside_bounds: Any
    linear: Any
    rows: Any


def curvature(objective: Objective, unit: np.ndarray, rows: int, bending: bool = True) -> Curvature:
    """For the first `rows` residuals; the rest are padding. Without `bending`, Gauss-Newton's Hessian."""
    stage, count, searched = objective.stage, len(unit), objective.space.values(unit)
    values = pad(searched, stage.width)[None]
    features, slopes = stage.with_slopes(values)
    found, scale = linearise(objective.projection, features, slopes), objective.projection.scale
    linear, products, scaled = (np.asarray(own)[0] for own in (found.linear, found.products, found.rows))
    used = np.r_[:count, stage.width : stage.width + len(linear)]
    residuals, jacobian = scaled[-1] / scale, scaled[used, :rows].T / scale
    hessian = 2 * products[np.ix_(used, used)] / scale**2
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
def linearise(projection: Projection, features: Features, slopes: Features) -> Linearised:
    """The only program of a descent that depends on the record."""

    def one(features: Features, slopes: Features) -> Linearised:
        linear, _, solved = projection(features)
        residuals, change = jax.linearize(
            lambda own: projection.scale * projection.misfit(own, linear), features
        )
        # On a long record, one parameter at a time bounds the memory of the convolutions.
        changes = jax.lax.map(change, slopes) if residuals.size > MOST_LAGS else jax.vmap(change)(slopes)
        rows = jnp.concatenate([changes, solved, residuals[None]])
        inside = (linear > projection.linear.low) & (linear < projection.linear.high)
        return Linearised(rows @ rows.T, inside, linear, rows)

    found = jax.vmap(one)(features, slopes)
    return found if len(features[0]) == 1 else found._replace(rows=None)


@small_program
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
