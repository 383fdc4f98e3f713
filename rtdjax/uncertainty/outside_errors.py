"""Errors that reach the estimates but hardly show in the residuals: of a held baseline, and of the inlet."""

import numpy as np

from rtdjax.data.signals import opening_noise, usual_spacing
from rtdjax.numerics.inlet import RAMP, STEP
from rtdjax.problems.curvature import Curvature
from rtdjax.problems.problem import Problem
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.simulation.network import network_of
from rtdjax.simulation.stages import kernel_with_slopes
from rtdjax.uncertainty.covariance import Errors
from rtdjax.uncertainty.trained_errors import with_weights_free

# The inlet's noise is followed on an even grid of no more cells than this.
_MOST_CELLS = 2**14
# A noise model's variance is seldom off by more than this factor.
_CLEARLY_MORE = 2


def with_outside_errors(problem: Problem, local: Curvature, errors: Errors, detect_noise: bool) -> Errors:
    if not isinstance(problem, TracerProblem):
        return with_weights_free(problem, local, errors)
    is_measured = detect_noise and problem.test.input == "measured"
    noise, count = opening_noise(problem.data.inlet_samples()[1]) if is_measured else (0.0, 0)
    if not (noise or problem.held_error):
        return errors
    plain = errors.gauss_newton
    columns = problem.free_columns(local.jacobian) * problem.misfit.root_weights[problem.rows, None]
    # How each estimate moves with each reading.
    influence = (
        plain.matrix @ columns.T * plain.freedom / (np.sum(local.residuals[problem.rows] ** 2) + 1e-300)
    )
    reported = errors.reported
    if noise:
        through = _through_inlet(problem, local, influence, count) * noise**2
        # The noise model sees a part of the same waves, far less surely. So it counts only if it sees more.
        inflation = 1 + np.median(np.diag(through) / (np.diag(plain.matrix) + 1e-300))
        if errors.inflation < _CLEARLY_MORE * inflation:
            reported = errors.white.plus(through)
    held = np.outer(influence[:, 0], influence[:, 0]) * (problem.held_error or 0.0) ** 2
    return errors._replace(reported=reported.plus(held))


def _through_inlet(problem: TracerProblem, local: Curvature, influence: np.ndarray, quiet: int) -> np.ndarray:
    """The covariance that white noise of unit size on the inlet causes."""
    named = problem.named(local.values)
    time = problem.clock(problem.data.inlet_samples()[0])
    gap, span = usual_spacing(time), problem.time[-1] - time[0]
    cell = max(gap, span / _MOST_CELLS)
    cells = np.maximum(np.round((problem.time - time[0]) / cell).astype(int), 0)
    size = cells[-1] + 1
    # The fit's own kernel, so that nothing is compiled.
    order = STEP if problem.test.hold == "zero" else RAMP
    values = np.array([named[name] for name in problem.model_names])
    left = kernel_with_slopes(network_of(problem.model), values, cell * np.arange(size + 1), order, 0)[0]
    left = np.diff(left) / cell if order == RAMP else left[:-1]
    binned = named["gain"] * np.array([np.bincount(cells, row, size) for row in influence])
    passed = np.fft.rfft(np.diff(left, prepend=0), 2 * size).conj()
    by_reading = np.fft.irfft(np.fft.rfft(binned, 2 * size) * passed[None])[:, :size]
    # The level before the record is the mean of the quiet readings, or a first reading that is close to it.
    opening = max(round(quiet * gap / cell), 1)
    by_reading[:, :opening] += (binned @ (1 - left))[:, None] / opening
    return by_reading @ by_reading.T * gap / cell
