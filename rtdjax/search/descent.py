"""Damped Gauss-Newton steps within the unit cube, on many candidates at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.numerics.arrays import array_module
from rtdjax.numerics.program import program
from rtdjax.problems.objective import Objective, Projection
from rtdjax.problems.space import Space
from rtdjax.search.loop import iterate, narrowed, search_program, widened
from rtdjax.simulation.stages import Features

# The damping multiplies the cost, so it fades as a fit becomes perfect. These are its first values:
# cautious from a random start, and bold from one that is already in its valley.
CAUTIOUS, BOLD = 3.0, 0.1
# A gain of this share of the cost is lost in rounding.
TOLERANCE = 1e-11
# The damping falls by the first factor after a good step. After a failed one it rises by the second,
# which doubles while they fail.
_RELAXING, _STIFFENING = 3.0, 4.0
# A step that gains less than this share of its promise has overshot, and doubles the damping.
_POOR_STEP = 0.25


class Ends(NamedTuple):
    """Where each candidate got to, its cost, and what one more step with this damping promises to gain."""

    unit: Any
    cost: Any
    gain: Any
    damping: Any


class _State(NamedTuple):
    """For each candidate: the best point so far, its normal equations, and the point to try next."""

    ends: Ends
    slope: Any
    normal: Any
    trial: Any
    stiffening: Any


def descend(
    objective: Objective,
    starts: Float[np.ndarray, "candidates searched"],
    steps: Any,
    damping: float = CAUTIOUS,
    moving: Any = True,
    tolerance: float = TOLERANCE,
) -> Ends:
    """The first step only evaluates the starts. Coordinates that are not `moving` are held."""
    count, width = starts.shape[-1], objective.stage.width
    moving = widened(np.broadcast_to(moving, count), width)
    numbers = (array_module(steps).asarray(steps), np.float64(damping), np.float64(tolerance))
    ends = _descend(objective, widened(starts, width), moving, *numbers)
    return Ends(narrowed(ends.unit, count), *(narrowed(own, len(starts)) for own in ends[1:]))


@search_program
def _descend(
    objective: Objective, starts: Any, moving: Any, steps: Any, damping: Any, tolerance: Any
) -> Ends:
    space, stage, projection = objective.space, objective.stage, objective.projection
    (candidates, width), each = starts.shape, np.ones(len(starts))

    def step(carry: Any) -> Any:
        number, _, values, state = carry
        return number + 1, *_step(space, projection, state, *stage.with_slopes(values), moving, tolerance)

    def going(carry: Any) -> Any:
        number, unfinished = carry[:2]
        return (number < steps) & array_module(unfinished).asarray(unfinished)

    ends = Ends(starts, np.inf * each, np.inf * each, damping * each)
    state = _State(ends, 0 * starts, np.zeros((candidates, width, width)), starts, _STIFFENING * each)
    return iterate(going, step, (0, True, space.values(starts), state))[-1].ends


@program
def _step(
    space: Space,
    projection: Projection,
    state: _State,
    features: Features,
    slopes: Features,
    moving: Array,
    tolerance: Array,
) -> tuple[Array, Array, _State]:
    """Whether any candidate has further to go, the parameters to try next, and the new state."""

    def advance(state: _State, features: Features, slopes: Features) -> tuple[Array, _State]:
        before = state.ends
        residuals, change = jax.linearize(lambda own: projection(own)[1], features)
        rows = jax.jacfwd(space.values)(state.trial).T @ jax.vmap(change)(slopes)
        found = (state.trial, residuals @ residuals, rows @ residuals, rows @ rows.T)
        better = (found[1] < before.cost) & jnp.all(jnp.isfinite(found[3]))
        kept = (before.unit, before.cost, state.slope, state.normal)
        unit, cost, slope, normal = (jnp.where(better, *pair) for pair in zip(found, kept, strict=True))

        relaxing = jnp.where(before.cost - cost < _POOR_STEP * before.gain, 0.5, _RELAXING)
        damping = jnp.where(better, before.damping / relaxing, before.damping * state.stiffening)
        damping = jnp.where(jnp.isfinite(before.cost), damping, before.damping)
        blocked = ((unit <= 0) & (slope > 0)) | ((unit >= 1) & (slope < 0))
        move = _damped_move(normal, slope, moving & ~blocked, damping * cost)
        gain = move @ slope
        # Heavy damping understates what is left, unless the longer step has just failed.
        unfinished = gain * jnp.where(better, jnp.maximum(damping, 1), 1) >= tolerance * cost + 1e-20
        stiffening = jnp.where(better, _STIFFENING, 2 * state.stiffening)
        trial = jnp.clip(unit - move, 0, 1)
        return unfinished, _State(Ends(unit, cost, gain, damping), slope, normal, trial, stiffening)

    unfinished, state = jax.vmap(advance)(state, features, slopes)
    return unfinished.any(), space.values(state.trial), state


def _damped_move(normal: Array, slope: Array, moving: Array, damping: Array) -> Array:
    """By Gauss-Jordan elimination, which unlike LAPACK runs on a whole batch at once."""

    def eliminate(pivot: Array, both: Array) -> Array:
        row = both[pivot] / both[pivot, pivot]
        return (both - jnp.outer(both[:, pivot], row)).at[pivot].set(row)

    # The small terms keep the matrix positive definite where the damping has faded.
    matrix = normal * jnp.outer(moving, moving) + jnp.diag(damping + 1e-14 * jnp.diag(normal) + 1e-100)
    solved = jax.lax.fori_loop(0, len(slope), eliminate, jnp.column_stack([matrix, slope * moving]))
    return jnp.nan_to_num(solved[:, -1])
