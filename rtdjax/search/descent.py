"""A few damped Gauss-Newton steps on many candidates at once, to see which valley each is in."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.numerics.program import program
from rtdjax.problems.objective import Objective


def descend_all(
    objective: Objective, starts: Float[np.ndarray, "candidates searched"], steps: int
) -> tuple[Float[np.ndarray, "candidates searched"], Float[np.ndarray, " candidates"]]:
    """Where each candidate gets to within the unit cube, and its cost there."""
    units, costs = _descend_all(objective, starts, np.asarray(steps))
    return np.asarray(units), np.asarray(costs)


@program
def _descend_all(objective: Objective, starts: Array, steps: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda start: descend_one(objective, start, steps)[:2])(starts)


def descend_one(objective: Objective, start: Array, steps: Any) -> tuple[Array, Array, Array]:
    """Where it gets to, the cost there, and what one more step promises to gain."""
    size = start.size

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, trial, damping, *kept = state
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
        added = damping * cost + 1e-14 * jnp.trace(normal) + 1e-100
        move = jnp.nan_to_num(
            _solve(normal * jnp.outer(moving, moving) + added * jnp.eye(size), slope * moving)
        )
        gain = move @ slope * jnp.maximum(damping, 1)
        return count + 1, gain, jnp.clip(unit - move, 0, 1), damping, unit, cost, slope, normal

    state: Any = (0, jnp.inf, start, 10.0, start, jnp.inf, jnp.zeros(size), jnp.zeros((size, size)))
    _, gain, _, _, unit, cost, _, _ = jax.lax.while_loop(
        lambda s: (s[0] < steps) & (s[1] >= 1e-11 * s[5] + 1e-20), step, state
    )
    return unit, cost, gain


def _solve(matrix: Array, vector: Array) -> Array:
    """Gauss-Jordan for a small positive definite matrix, which unlike LAPACK runs on a whole batch at
    once.
    """

    def eliminate(pivot: Array, both: Array) -> Array:
        row = both[pivot] / both[pivot, pivot]
        return (both - jnp.outer(both[:, pivot], row)).at[pivot].set(row)

    return jax.lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]
