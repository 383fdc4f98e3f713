"""A few damped Gauss-Newton steps on many candidates at once, to see which valley each is in."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.estimation.objective import Objective
from rtdjax.numerics.program import program


def descend_all(
    objective: Objective, starts: Float[np.ndarray, "candidates searched"], steps: int
) -> tuple[Float[np.ndarray, "candidates searched"], Float[np.ndarray, " candidates"]]:
    """Where each candidate gets to within the unit cube, and its cost there."""
    units, costs = _descend_all(objective, starts, np.asarray(steps))
    return np.asarray(units), np.asarray(costs)


@program
def _descend_all(objective: Objective, starts: Array, steps: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda start: descend_one(objective, start, steps))(starts)


def descend_one(objective: Objective, start: Array, steps: Any) -> tuple[Array, Array]:
    size = start.size

    def step(_: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, damping, *kept = state
        residuals, change = jax.linearize(objective.residuals, trial)
        rows = jax.vmap(change)(jnp.eye(size))
        found = (trial, residuals @ residuals, rows @ residuals, rows @ rows.T)
        better = (found[1] < kept[1]) & jnp.all(jnp.isfinite(found[3]))
        unit, cost, slope, normal = (
            jnp.where(better, new, old) for new, old in zip(found, kept, strict=True)
        )
        damping = jnp.where(better, damping / 3, damping * 4)
        moving = ~(((unit <= 0) & (slope > 0)) | ((unit >= 1) & (slope < 0)))
        # Damping in proportion to the cost fades as a fit becomes perfect, as it should.
        matrix = normal * jnp.outer(moving, moving) + (
            damping * cost + 1e-14 * jnp.trace(normal) + 1e-100
        ) * jnp.eye(size)
        move = jnp.nan_to_num(jnp.linalg.solve(matrix, slope * moving))
        return jnp.clip(unit - move, 0, 1), damping, unit, cost, slope, normal

    state = (start, jnp.asarray(10.0), start, jnp.asarray(jnp.inf), jnp.zeros(size), jnp.zeros((size, size)))
    return jax.lax.fori_loop(0, steps, step, state)[2:4]
