"""Least squares on the logarithms of the readings, so that a low tail counts as much as the peak.

As with a robust loss, the result is a least-squares problem on working readings. Its residuals are those of
the logarithms, so all later analysis applies unchanged.
"""

import numpy as np

from rtdjax.errors import InputError
from rtdjax.problems.problem import Problem
from rtdjax.search.polish import Optimum, Polisher

SCALES = ("linear", "log")
_MOST_PASSES = 60
# A pass that moves no fitted value by more than this share is the last.
_SETTLED = 1e-6
# A fit below this share of its reading counts as if it were there, since it may even be negative.
_LOWEST = 1e-2


def by_relative_errors(problem: Problem) -> Problem:
    """What the global search takes: close to the logarithms where the fit is close."""
    readings, roots = problem.misfit.readings, problem.misfit.root_weights
    if (below := np.sum(readings[problem.rows] <= 0)) > 0:
        raise InputError(
            f"A logarithmic scale needs readings above zero, and {below} are not. Leave them out, as with "
            "--window or --missing 0."
        )
    said = "Fitted the logarithms of the readings, so that each counts by its relative error (--scale)."
    return problem.with_readings(readings, roots / np.where(roots > 0, readings, 1)).noting(said)


def on_log_scale(polisher: Polisher, optimum: Optimum) -> tuple[Polisher, Optimum]:
    """From the optimum of `by_relative_errors`."""
    first, best, local = polisher.problem, optimum.best, optimum.curvature
    counted = first.misfit.root_weights > 0
    readings, settled = np.where(counted, first.misfit.readings, 1), False
    about, roots, stride, last = readings, first.misfit.root_weights * readings, 1.0, np.inf
    for _ in range(_MOST_PASSES):
        fitted = np.where(
            counted, np.maximum(polisher.problem.misfit.fitted(local.residuals), _LOWEST * readings), 1
        )
        if settled := (move := np.max(np.abs(np.log(fitted / about)))) < _SETTLED:
            break
        # Passes that swing to and fro are shortened.
        stride, last = stride / (2 if move > last else 1), move
        about = about * (fitted / about) ** stride
        polisher = polisher.on(first.with_readings(about * (1 + np.log(readings / about)), roots / about))
        best = polisher.descend(best.unit)
        local = polisher.curvature(best.unit, bending=False)
    final = polisher.polish(best)
    return polisher, final._replace(converged=final.converged and bool(settled or last < 1e3 * _SETTLED))
