"""How much of a tail a fit could be missing: real vessels hold tracer back as no model does.

The tail is the fitted response, delayed once more by a stirred zone. Its share is fitted to first
order, together with the parameters, which take up most of it.
"""

from typing import NamedTuple

import numpy as np

from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.uncertainty.assessment import Assessment
from rtdjax.uncertainty.covariance import levels_of
from rtdjax.uncertainty.noise import NoiseCovariance

# The zone's mean residence time is slow enough to be lost in the noise, and quick enough to differ from
# the baseline: this share of what is left of the record, within these multiples of t90 - t10.
_LAG, _LAG_LIMITS = 0.22, (0.8, 2.0)
# Before the data are seen, the share that is held back is thought to be about this large.
_LIKELY_SHARE = 0.1
_CELLS = 2**13


class HiddenTail(NamedTuple):
    """The share that is held back by `lag`, and how each parameter would give way to all of it."""

    lag: float
    share: float
    stderr: float
    trade: dict[str, float]


def hidden_tail(
    problem: TracerProblem, assessment: Assessment, mean: float, width: float
) -> HiddenTail | None:
    """`width` is t90 - t10."""
    local, series = assessment.optimum.curvature, problem.series[0]
    left = problem.time[-1] - problem.inlet.times[0] - mean
    lag = float(np.clip(_LAG * left, *np.multiply(_LAG_LIMITS, width)))
    if not 0 < lag < np.inf:
        return None
    roots, gain = problem.misfit.root_weights[problem.rows], problem.place("gain")
    response = local.values[gain] * local.jacobian[problem.rows, gain] / roots
    free = [u.name for u in problem.in_solving_order if not u.is_fixed]
    columns = problem.free_columns(local.jacobian)
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    level = local.values[gain] * float(problem.inlet.level)
    tail = roots * (_held_back(problem.time, response, level, problem.inlet.times[0], lag) - response)
    taken_up = np.linalg.lstsq(columns / sizes, tail, rcond=1e-6)[0] / sizes
    seen = tail - columns @ taken_up
    noise = NoiseCovariance(assessment.errors.noise[0], series.time, levels_of(series, local.residuals))
    strength = seen @ seen + 1e-300
    variance = seen / strength @ noise.times(seen / strength)
    shrinking = _LIKELY_SHARE**2 / (_LIKELY_SHARE**2 + variance)
    share = -shrinking * (seen @ local.residuals[problem.rows]) / strength
    return HiddenTail(
        lag, float(share), float(np.sqrt(shrinking * variance)), dict(zip(free, -taken_up, strict=True))
    )


def _held_back(time: np.ndarray, curve: np.ndarray, level: float, start: float, lag: float) -> np.ndarray:
    """The curve after a stirred zone. Before the inlet first changes, at `start`, it is at `level`."""
    grid = np.linspace(min(start, time[0]), time[-1], max(_CELLS, len(time)))
    change, cell = np.interp(grid, time, curve - level) * (grid >= start), grid[1] - grid[0]
    shares = -np.diff(np.exp(-np.maximum(np.arange(len(grid) + 1) - 0.5, 0) * cell / lag))
    passed = np.fft.irfft(np.fft.rfft(change, 2 * len(grid)) * np.fft.rfft(shares, 2 * len(grid)))
    return level + np.interp(time, grid, passed[: len(grid)])
