"""Whether the residuals of a fit call for further terms. Nothing here compiles or depends on `noise`."""

from typing import Any

import numpy as np

from rtdjax.data.signals import SURE, inflation_of, lag_one_of, opening_noise, slow_pattern
from rtdjax.problems.curvature import Curvature
from rtdjax.problems.problem import Problem
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.search.rounds import ENOUGH_READINGS, WHITE

# White noise that a fit has been through seldom has a larger `slow_pattern`.
_SLOW = 1.0
# In variances of independent readings: what added terms must gain, and that again for each of them.
_GAIN, _GAIN_EACH = 10, 2
# Residuals with less than this share of the spread are rounding.
_ROUNDING = 1e-12


def has_pattern(problem: Problem, local: Curvature) -> bool:
    """Or is too short to tell."""
    residuals = local.residuals[problem.rows]
    if residuals @ residuals < _ROUNDING * problem.spread:
        return False
    return bool(is_patterned(len(residuals), lag_one_of(residuals), slow_pattern(residuals)))


def is_patterned(count: Any, lag_one: Any, slow: Any) -> Any:
    return (count < ENOUGH_READINGS) | (lag_one * np.sqrt(count) >= WHITE) | (slow >= _SLOW)


def beyond_parameters(problem: Problem, local: Curvature, curve: np.ndarray, terms: Any = None) -> np.ndarray:
    """What is left of a weighted curve that, to first order, no change of the parameters or of these
    further `terms` can take up.
    """
    columns = problem.free_columns(local.jacobian)
    if terms is not None:
        columns = np.column_stack([columns, problem.series[0].root_weights[:, None] * terms])
    columns /= np.linalg.norm(columns, axis=0) + 1e-300
    return curve - columns @ np.linalg.lstsq(columns, curve, rcond=1e-7)[0]


def inlet_noise(problem: TracerProblem, local: Curvature) -> float:
    """In the units of the outlet."""
    if problem.test.input != "measured":
        return 0.0
    return float(abs(local.values[problem.place("gain")]) * opening_noise(problem.data.inlet_samples()[1])[0])


def chance_gain(added: int) -> int:
    """In variances: more than so many added terms gain on noise."""
    return _GAIN + _GAIN_EACH * added


def pays(before: np.ndarray, after: np.ndarray, added: int, slow_noise: float = 0.0) -> bool:
    """Whether so many added terms shrink the residuals by far more than chance, with any rows lost.

    `slow_noise` is that of the inlet, which comes out as slow waves that a fit mostly absorbs.
    """
    variance = after @ after / max(len(after) - added - 4, 1)
    lost = len(before) - len(after)
    gain = before @ before - after @ after - lost * variance
    # The noise of the lost rows scatters too, as a chi-squared does.
    chance = chance_gain(added) + SURE * np.sqrt(2 * lost)
    return bool(gain > chance * (inflation_of(after) * variance + slow_noise**2))
