"""How well each of several fits of one record does, for its size."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtdjax.fitting.result import Fit, problem_of, solution_of
from rtdjax.problems.tracer_problem import TracerProblem

# Smooth misfit is worth few independent readings, but it is no noise. With fewer than this, a model with
# half as much misfit again could win by being small.
_FEWEST_INDEPENDENT = 60
# Those odds, as a difference of scores. They stand against a branch that cannot be told from none, which
# can fit any bump of the noise. Discovery has its own penalty for that.
TEN_TO_ONE = 4.6
# The shape of a curved drift is read from the record too. It counts as much as the place and width of a path.
_CURVE_PARAMETERS = 2
# A fit with an unsteady start leaves readings out. If the rest hold less than this share of the variance, it
# has dropped the signal, and its misfit is judged against what it kept.
_LEAST_KEPT = 0.5


def criterion(misfit_share: Any, parameters: Any, independent: float, extra: float = 0.0) -> Any:
    """Schwarz's criterion on the number of independent readings that correlated ones amount to.

    `misfit_share` is 1 - R². Fits closer than a part in a million count as equally good.
    `extra` is a further penalty for each parameter.
    """
    spare = np.maximum(independent - parameters - 1, 1)
    penalty = parameters * (np.log(independent) + extra) + 2 * parameters * (parameters + 1) / spare
    return independent * np.log(np.maximum(misfit_share, 1e-12)) + penalty


def scores_of(fits: Sequence[Fit], extra: float = 0.0, independent: float | None = None) -> np.ndarray:
    """Lower is better. The noise is judged from the closest fit, whose residuals hold the least misfit."""
    closest = min(fits, key=lambda one: one.sum_of_squares / problem_of(one).spread)
    rows, variances = closest.n_samples, np.array([_variance(one) for one in fits])
    independent = independent or max(closest.effective_samples, min(rows, _FEWEST_INDEPENDENT))
    shares = np.array([_mean_square(one, rows) for one in fits])
    shares /= np.minimum(_variance(closest), variances / _LEAST_KEPT)
    spare = np.array([bool(solution_of(one, "Rankings").assessment.findings.idle) for one in fits])
    sizes = np.array([_size(one) for one in fits])
    return criterion(shares, sizes, independent, extra) + TEN_TO_ONE * spare * (not extra)


def _variance(result: Fit) -> float:
    return problem_of(result).spread / result.n_samples


def _size(result: Fit) -> int:
    problem = problem_of(result)
    is_curved = isinstance(problem, TracerProblem) and bool(problem.background.drift_curve)
    return len(result.free_parameters) + _CURVE_PARAMETERS * is_curved


def _mean_square(result: Fit, rows: int) -> float:
    """Over the last so many readings, since an unsteady start may have cost some fits their first."""
    residuals = solution_of(result, "Rankings").assessment.optimum.curvature.residuals
    return float(np.mean(residuals[problem_of(result).rows][-rows:] ** 2))
