"""The global search and its refinement for a stack of records, as one program on all devices."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.batches.stacking import Stack
from rtdjax.data.signals import whiteness
from rtdjax.numerics.devices import batch_size, sharded
from rtdjax.numerics.program import program
from rtdjax.problems.curvature import linearise
from rtdjax.problems.objective import Objective
from rtdjax.search.descent import BOLD, TOLERANCE, descend
from rtdjax.search.evolution import Draws, draws_for, search_islands
from rtdjax.search.polish import ON_FACE, PERFECT
from rtdjax.search.rounds import ENOUGH_READINGS, GENERATIONS_PER_PARAMETER, SAME_VALLEY, WHITE

_READINGS_AT_ONCE = 2**14
_ROUGH_STEPS = 12
_STEPS = 40


class Found(NamedTuple):
    """By record. One that is not `settled` needs the whole search, or the diagnosis, of a single fit."""

    values: np.ndarray
    errors: np.ndarray
    sum_of_squares: np.ndarray
    settled: np.ndarray


def search_stack(stack: Stack, globally: bool, seed: int) -> Found:
    """In pieces of one size, so that a record's result does not depend on its company."""
    problem, count = stack.problem, len(stack.population)
    size = batch_size(min(_READINGS_AT_ONCE // len(problem.misfit.readings), 64))
    draws, own = None, (stack.exact, None, stack.population)
    if globally:
        islands, _, searched = stack.population.shape[1:]
        draws = draws_for(
            islands, searched, GENERATIONS_PER_PARAMETER * searched, np.random.default_rng(seed)
        )
        own = (stack.exact, stack.rough, stack.population)
    pieces = []
    for first in range(0, count, size):
        rows = np.minimum(first + np.arange(size), count - 1)
        pieces.append(_search_each(*sharded(jax.tree.map(lambda leaf, rows=rows: leaf[rows], own)), draws))
    unit, cost, gain, values, normal, total, lag_one, fourth, ends, costs = (
        np.concatenate(part)[:count] for part in zip(*pieces, strict=True)
    )

    free = np.array([not u.is_fixed for u in problem.in_solving_order])
    readings, moving = np.sum(stack.exact.projection.misfit.root_weights > 0, axis=1), free[: unit.shape[1]]  # type: ignore
    normal = np.nan_to_num(normal[:, free][:, :, free], posinf=0, neginf=0)
    sizes = np.sqrt(np.einsum("rii->ri", normal)) + 1e-150
    strengths, directions = np.linalg.eigh(normal / sizes[:, :, None] / sizes[:, None, :])
    variances = np.einsum("rij,rj->ri", directions**2, 1 / np.maximum(strengths, 1e-14)) / sizes**2
    errors = np.zeros(values.shape)
    errors[:, free] = np.sqrt(variances * (total / np.maximum(readings - free.sum(), 1))[:, None])

    settled = np.isfinite(cost) & (gain <= 1e-8 * cost + PERFECT) & (strengths[:, 0] > 1e-10)
    settled &= np.all(np.minimum(unit, 1 - unit)[:, moving] > ON_FACE, axis=1) & (readings > free.sum())
    has_fronts = any(u.front_scale and not u.is_fixed for u in problem.searched)
    if globally:
        as_good = costs <= costs.min(axis=1, keepdims=True) * (1 + 4 / readings[:, None]) + PERFECT
        same = np.abs(ends - unit[:, None])[..., moving].max(axis=2) < SAME_VALLEY
        is_noise = (cost < PERFECT) | (
            (readings >= ENOUGH_READINGS) & (whiteness(readings, lag_one, fourth * readings) < WHITE)
        )
        settled &= ~np.any(as_good & ~same, axis=1) & (
            is_noise | ((same.mean(axis=1) >= 0.5) & (not has_fronts))
        )
    return Found(values, errors, total, settled & (not (has_fronts and problem.jumps)))


@program
def _search_each(exact: Objective, rough: Objective | None, population: Array, draws: Draws | None) -> Any:
    return jax.vmap(functools.partial(_search_one, draws=draws))(exact, rough, population)


def _search_one(exact: Objective, rough: Objective | None, population: Array, draws: Draws | None) -> Any:
    ends, costs, cheap = population[:, 0], jnp.zeros(1), rough or exact
    if draws is not None:
        starts = ends.at[1::2].set(jnp.nan)
        ends, costs, *_ = search_islands(cheap, population, draws, starts, _ROUGH_STEPS)
    end = descend(exact, ends[None, costs.argmin()], _STEPS, BOLD, tolerance=TOLERANCE)
    unit, cost, gain = end.unit[0], end.cost[0], end.gain[0] * jnp.maximum(end.damping[0], 1)
    searched = exact.space.values(unit)
    local = linearise(exact.projection, *exact.stage.with_slopes(searched[None]))
    values, rows = jnp.append(searched, local.linear[0]), local.rows[0] / exact.projection.scale
    residuals, jacobian = rows[-1], rows[:-1].T
    total = residuals @ residuals
    return (
        unit,
        cost,
        gain,
        values,
        jacobian.T @ jacobian,
        total,
        residuals[1:] @ residuals[:-1] / total,
        jnp.sum((residuals**2 / total) ** 2),
        ends,
        costs,
    )
