"""The bootstrap: refitting many records drawn from the fit and its noise model, all at once."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from rtdjax.batches.cluster import run_tasks
from rtdjax.errors import check_whole
from rtdjax.fitting.result import Fit, solution_of
from rtdjax.numerics.devices import batch_size, sharded
from rtdjax.numerics.program import program
from rtdjax.problems.objective import Objective
from rtdjax.search.descent import BOLD, TOLERANCE, descend
from rtdjax.search.rounds import Progress
from rtdjax.simulation.ode.method import in_mode
from rtdjax.uncertainty.covariance import levels_of
from rtdjax.uncertainty.estimates import Estimate
from rtdjax.uncertainty.noise import NoiseCovariance

_STEPS = 16
_READINGS_AT_ONCE = 2**16


class Bootstrap(NamedTuple):
    """The scatter and percentile interval of each free parameter, and its value in every draw."""

    parameters: dict[str, Estimate]
    samples: dict[str, np.ndarray]


def bootstrap(
    result: Fit, draws: int = 500, *, seed: int = 0, cluster: Any = None, progress: Progress | None = None
) -> Bootstrap:
    """Each draw starts from the fit, so what the fit leaves undetermined stays so here.

    `cluster` is a Dask client or a scheduler's address.
    """
    check_whole("The number of draws", draws, 20)
    check_whole("seed", seed, 0)
    solved = solution_of(result, "Bootstraps")
    problem, optimum = solved.polisher.problem, solved.assessment.optimum
    roots, residuals = problem.misfit.root_weights, optimum.curvature.residuals
    noises = [
        (series.rows, NoiseCovariance(noise, series.time, levels_of(series, residuals)))
        for series, noise in zip(problem.series, result.noise, strict=True)
    ]
    fitted = problem.misfit.fitted(residuals)
    # A prior counts as one more reading, and is drawn anew like the others.
    scatter = np.sqrt(result.sum_of_squares / solved.assessment.errors.reported.freedom)
    fitted = np.append(fitted, [result.values[own.name] for own in problem.priors])
    size = int(np.clip(_READINGS_AT_ONCE // len(roots), 1, 50))
    objective = in_mode(problem.objective(in_stages=False), "forward")
    tasks = [
        (objective, optimum.best.unit, fitted, noises, scatter, (seed, first), size)
        for first in range(0, draws, size)
    ]
    batches = []
    for batch in run_tasks(_draw_and_refit, tasks, cluster):
        batches.append(batch)
        if progress is not None:
            progress(len(batches) / len(tasks), "bootstrapping")
    samples = {
        u.name: column
        for u, column in zip(problem.in_solving_order, np.concatenate(batches)[:draws].T, strict=True)
        if not u.is_fixed
    }
    estimates = {}
    for name, values in samples.items():
        own = result.parameters[name]
        low, high = np.nanpercentile(values, (2.5, 97.5)).tolist()
        local = np.isfinite(own.stderr) and name not in solved.assessment.findings.between_samples
        estimates[name] = Estimate(own.value, float(np.nanstd(values, ddof=1)), low, high) if local else own
    return Bootstrap(estimates, samples)


def _draw_and_refit(
    objective: Objective,
    start: np.ndarray,
    fitted: np.ndarray,
    noises: list,
    scatter: float,
    seed: tuple[int, int],
    count: int,
) -> np.ndarray:
    misfit = objective.projection.misfit
    rng, readings = np.random.default_rng(seed), np.tile(fitted, (batch_size(count), 1))
    for rows, noise in noises:
        readings[:count, rows] += noise.draw(rng, count) / misfit.root_weights[rows]
    of_priors = np.setdiff1d(
        np.flatnonzero(misfit.root_weights), np.concatenate([rows for rows, _ in noises])
    )
    readings[:count, of_priors] += (
        rng.normal(0, scatter, (count, len(of_priors))) / misfit.root_weights[of_priors]
    )
    return np.asarray(_refit(objective, start, sharded(readings)))[:count]


@program
def _refit(objective: Objective, start: Array, readings: Array) -> Array:
    def one(own: Array) -> Array:
        drawn = eqx.tree_at(lambda objective: objective.projection.misfit.readings, objective, own)
        unit = descend(drawn, start[None], _STEPS, BOLD, tolerance=TOLERANCE).unit[0] if start.size else start
        return jax.numpy.append(drawn.space.values(unit), drawn.projection(drawn.features(unit)).linear)

    return jax.vmap(one)(readings)
