"""The bootstrap: refitting many records drawn from the fit and its noise model, all at once."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.batches.cluster import run_tasks
from rtdjax.data.censoring import ABOVE, BELOW
from rtdjax.errors import check_whole
from rtdjax.fitting.result import Fit, solution_of
from rtdjax.numerics.devices import batch_size, sharded
from rtdjax.numerics.program import program
from rtdjax.numerics.tuning import tuning
from rtdjax.problems.objective import SearchObjective
from rtdjax.problems.observations import Criterion
from rtdjax.problems.problem import Problem
from rtdjax.search.budget import Progress
from rtdjax.search.solve import solve
from rtdjax.simulation.ode.method import in_mode
from rtdjax.uncertainty.covariance import levels_of
from rtdjax.uncertainty.estimates import Estimate, within
from rtdjax.uncertainty.noise import Noise, NoiseCovariance

if TYPE_CHECKING:
    from distributed import Client

# The records are drawn in groups of so many readings, and at most so many records, each from its own seed.
_READINGS_DRAWN, _MOST_DRAWN = 2**16, 50


class Bootstrap(NamedTuple):
    """The scatter and percentile interval of each free parameter, and its value in every draw."""

    parameters: dict[str, Estimate]
    samples: dict[str, np.ndarray]


class _Truth(NamedTuple):
    """What the records are drawn from. Each noise comes with its rows, and the factor that unweights it.

    A reading beyond its `lower` or `upper` limit is censored there. A prior counts as one more reading.
    """

    fitted: np.ndarray
    noises: list[tuple[np.ndarray, NoiseCovariance, np.ndarray]]
    is_log: bool
    lower: np.ndarray
    upper: np.ndarray
    prior_means: np.ndarray
    prior_deviations: np.ndarray


def bootstrap(
    result: Fit,
    draws: int = 500,
    *,
    seed: int = 0,
    cluster: "Client | str | None" = None,
    progress: Progress | None = None,
) -> Bootstrap:
    """Each draw starts from the fit, so what the fit leaves undetermined stays so here.

    `cluster` is a Dask client or a scheduler's address.
    """
    check_whole("The number of draws", draws, 20)
    check_whole("seed", seed, 0)
    solution, posterior, _ = solution_of(result, "Bootstraps")
    problem, layout = solution.problem, tuning()
    rows = len(problem.misfit.readings)
    size = int(np.clip(_READINGS_DRAWN // rows, 1, _MOST_DRAWN))
    # The draws do not depend on the layout, so an accelerator takes several such groups at once.
    groups = max(min(layout.records_at_once(rows), draws + size - 1) // size, 1) if layout.is_whole else 1
    objective, truth = in_mode(problem.objective(in_stages=False), "forward"), _truth_of(result)
    tasks = [
        (
            objective,
            solution.best.unit,
            truth,
            [(seed, first + size * group) for group in range(groups)],
            size,
        )
        for first in range(0, draws, size * groups)
    ]
    batches = []
    for batch in run_tasks(_draw_and_refit, tasks, cluster):
        batches.append(batch)
        if progress is not None:
            progress(len(batches) / len(tasks), "bootstrapping")
    values = np.concatenate(batches)[:draws, [problem.place(name) for name in result.free_parameters]]
    if np.any(outside := posterior.errors.outside):  # no draw of the outlet shows these errors
        scales = posterior.errors.reported.scales
        variances, directions = np.linalg.eigh(outside / np.outer(scales, scales))
        shocks = np.random.default_rng(seed).standard_normal(values.shape) * np.sqrt(np.maximum(variances, 0))
        values += shocks @ directions.T * scales
    samples, estimates = {}, {}
    for unknown, column in zip(
        (u for u in problem.in_solving_order if not u.is_fixed), values.T, strict=True
    ):
        estimate, samples[unknown.name] = (
            result.parameters[unknown.name],
            np.clip(column, unknown.low, unknown.high),
        )
        if np.isfinite(estimate.stderr) and unknown.name not in posterior.surroundings.jumps:
            low, high = np.nanpercentile(column, (2.5, 97.5)).tolist()
            estimate = within(
                Estimate(estimate.value, float(np.nanstd(column, ddof=1)), low, high),
                unknown.low,
                unknown.high,
            )
        estimates[unknown.name] = estimate
    return Bootstrap(estimates, samples)


def _truth_of(result: Fit) -> _Truth:
    solution, posterior, _ = solution_of(result, "Bootstraps")
    problem, local, errors = solution.problem, solution.curvature, posterior.errors
    fitted, pooled = (
        problem.misfit.fitted(local.misses),
        np.sqrt(result.sum_of_squares / errors.reported.degrees_of_freedom),
    )
    # Where the inlet's noise accounts for the correlation, it is among the outside errors.
    is_white = np.any(errors.outside) and np.allclose(
        errors.reported.matrix - errors.outside, errors.white.matrix, atol=0
    )
    noises = []
    for series, noise in zip(problem.series, errors.noise, strict=True):
        covariance = NoiseCovariance(
            Noise(pooled) if is_white else noise, series.time, levels_of(series, local.misses)
        )
        working = local.scales[series.rows] / np.sqrt(local.information[series.rows])
        of_loss = np.median(working * (fitted[series.rows] if problem.is_log else 1))
        noises.append((series.rows, covariance, 1 / (series.root_weights * of_loss)))
    weights = problem.calibration.prior_weights if problem.calibration else np.zeros(0)
    means = np.array([result.values[name] for name in problem.prior_rows])
    deviations = pooled / np.where(weights > 0, weights, np.inf)
    return _Truth(
        fitted, noises, problem.is_log, _limits(problem, BELOW), _limits(problem, ABOVE), means, deviations
    )


def _limits(problem: Problem, side: int) -> np.ndarray:
    """An exact reading has the limit of the censored ones around it, as far as its own value allows."""
    limits = np.full(len(problem.misfit.readings), side * np.inf)
    for series in problem.series if problem.sides is not None else ():
        censored = series.only(problem.sides[series.rows] == side)  # type: ignore
        if len(censored.rows):
            nearby = np.interp(series.time, censored.time, censored.values)
            limits[series.rows] = side * np.maximum(side * nearby, side * series.values)
    return limits


def _drawn(truth: _Truth, seed: tuple[int, int], count: int) -> tuple[np.ndarray, ...]:
    """Return the readings, their censored sides and the priors' means of so many records."""
    rng, errors = np.random.default_rng(seed), np.zeros((count, len(truth.fitted)))
    for rows, noise, factors in truth.noises:
        errors[:, rows] = noise.draw(rng, count) * factors
    readings = truth.fitted * np.exp(errors) if truth.is_log else truth.fitted + errors
    sides = ABOVE * (readings > truth.upper) + BELOW * (readings < truth.lower)
    means = truth.prior_means + truth.prior_deviations * rng.standard_normal((count, len(truth.prior_means)))
    return np.clip(readings, truth.lower, truth.upper), sides, means


def _draw_and_refit(
    objective: SearchObjective, start: np.ndarray, truth: _Truth, seeds: list[tuple[int, int]], size: int
) -> np.ndarray:
    drawn = map(np.concatenate, zip(*(_drawn(truth, seed, size) for seed in seeds), strict=True))
    count = size * len(seeds)
    filled = (sharded(array[np.minimum(np.arange(batch_size(count)), count - 1)]) for array in drawn)
    return np.asarray(_refit(objective, start, *filled))[:count]


@program
def _refit(
    objective: SearchObjective, start: Array, readings: Array, sides: Array, prior_means: Array
) -> Array:
    def refit(readings: Array, sides: Array, prior_means: Array) -> Array:
        projection = objective.projection
        misfit = dataclasses.replace(projection.misfit, readings=jnp.append(readings, 0 * prior_means))
        if (criterion := projection.criterion) is not None and (
            observations := criterion.observations
        ) is not None:
            observations = dataclasses.replace(
                observations, readings=readings, sides=None if observations.sides is None else sides
            )
            criterion = Criterion(observations, criterion.calibration._replace(prior_means=prior_means))
        drawn = SearchObjective(
            objective.space,
            objective.stage,
            dataclasses.replace(projection, misfit=misfit, criterion=criterion),
        )
        unit = solve(drawn, start[None, None]).ends.unit[0] if start.size else start
        return jnp.append(drawn.space.values(unit), drawn.projection(drawn.features(unit)).linear)

    return jax.vmap(refit)(readings, sides, prior_means)
