"""Readings that are known only to lie beyond a limit: Tobit's likelihood, by reweighted least squares.

As with a robust loss, the result is a least-squares problem on working readings. It has the
likelihood's optimum and curvature, so all later analysis applies unchanged.
"""

import dataclasses

import numpy as np

from rtdjax.problems.problem import Problem
from rtdjax.search.polish import Optimum, Polisher

_MOST_PASSES = 40
# In variances: a pass that moves the curve by less is the last.
_SETTLED = 1e-3
# A reading far beyond its limit says nothing, but keeps this weight so that it can still be drawn.
_LEAST_WEIGHT = 1e-10
# Beyond this many noise levels on the wrong side of its limit, a reading is as good as exact.
_FAR = 30.0


def make_censored(
    polisher: Polisher, optimum: Optimum, measured: Problem, sides: np.ndarray
) -> tuple[Polisher, Optimum]:
    """`measured` has the readings as they stand, which for the rows with `sides` are their limits."""
    problem, best, local = polisher.problem, optimum.best, optimum.curvature
    limits, roots, settled = measured.misfit.readings, measured.misfit.root_weights, False
    for _ in range(_MOST_PASSES):
        fitted = problem.misfit.fitted(local.residuals)
        readings, shares = limits.copy(), np.ones(len(limits))
        for series in problem.series:
            rows, misses = series.rows[sides[series.rows] != 0], roots * (fitted - limits)
            exact = misses[series.rows[sides[series.rows] == 0]]
            deviation = _deviation(exact, -(sides * misses)[rows], np.sqrt(problem.spread))
            pull, shares[rows] = _pull(-(sides * misses)[rows] / deviation)
            readings[rows] = fitted[rows] + sides[rows] * deviation * pull / roots[rows]
        counted = problem.misfit.root_weights > 0
        problem = _working(problem, readings, roots * np.sqrt(shares) * counted, shares)
        polisher = polisher.on(problem)
        best = polisher.descend(best.unit)
        local = polisher.curvature(best.unit, bending=False)
        moved = problem.misfit.root_weights * (problem.misfit.fitted(local.residuals) - fitted)
        variance = np.mean(local.residuals[problem.rows] ** 2) + 1e-13 * problem.spread
        if settled := moved @ moved < _SETTLED * variance:
            break
    optimum = polisher.polish(best)
    return polisher, optimum._replace(converged=optimum.converged and bool(settled))


def _working(problem: Problem, readings: np.ndarray, roots: np.ndarray, shares: np.ndarray) -> Problem:
    problem = problem.with_readings(readings, roots)
    series = tuple(one._replace(shares=shares[one.rows]) for one in problem.series)
    return dataclasses.replace(problem, series=series)


def _hazard(excess: np.ndarray) -> np.ndarray:
    """Of the normal distribution: the slope of -log P(noise > excess)."""
    from scipy.special import erfcx

    return np.sqrt(2 / np.pi) / erfcx(np.maximum(excess, -_FAR) / np.sqrt(2))


def _pull(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a fit so many noise levels on the wrong side: Newton's step back, and the reading's weight."""
    hazard = _hazard(excess)
    weights = np.where(excess > _FAR, 1, np.clip(hazard * (hazard - excess), _LEAST_WEIGHT, 1))
    return hazard / weights, weights


def _deviation(exact: np.ndarray, excess: np.ndarray, size: float) -> float:
    """The likeliest noise level, by bisection of its logarithm."""
    low, high = 1e-10 * size, size
    for _ in range(30):
        middle = np.sqrt(low * high)
        slope = exact @ exact / middle**2 - len(exact) + _hazard(excess / middle) @ excess / middle
        low, high = (middle, high) if slope > 0 else (low, middle)
    return float(high)
