"""F(t) of a model as a table that is fine wherever the curve bends or jumps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rtdjax.models.base import Model
from rtdjax.models.parameters import require_values
from rtdjax.numerics.inlet import RAMP, STEP
from rtdjax.simulation.network import network_of, vector_of
from rtdjax.simulation.stages import kernel_with_slopes, mean_of

_AROUND = np.array([1 - 1e-4, 1 + 1e-4])
# A response that changes by this much between those two times may jump there.
_JUMP = 1e-3


class StepTable(NamedTuple):
    """Straight lines through these points are F(t), until the share that was asked for has left."""

    ages: np.ndarray
    left: np.ndarray

    def __call__(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.ages, self.left, left=0)

    def quantile(self, share: float) -> float:
        return float(np.interp(share, np.maximum.accumulate(self.left), self.ages))


def step_table(model: Model, tolerance: float = 1e-8, up_to: float = 1 - 1e-9) -> StepTable:
    """It ends a little after the share `up_to` has left. The far tail of a loop is most of the work."""
    require_values(model)
    network, values = network_of(model), vector_of(model)

    def step(ages: np.ndarray) -> np.ndarray:
        return kernel_with_slopes(network, values, ages, STEP, derivatives=0)[0]

    mean = mean_of(model) or 1.0
    ages = np.append(0, mean * np.geomspace(1e-6, 30, 1000))
    left = step(ages)
    if left[-1] < up_to:
        later = mean * np.geomspace(31, 1e5, 200)
        ages, left = np.append(ages, later), np.append(left, step(later))
    # One whole cell after the crossing, at least 1.7 % of its age, so that a slope can be read there.
    last = np.flatnonzero(left <= up_to).max(initial=0) + 3
    ages, left = ages[:last], left[:last]
    cells = np.arange(len(ages) - 1)
    for _ in range(24):
        middles = (ages[cells] + ages[cells + 1]) / 2
        found = step(middles)
        rough = np.abs(found - (left[cells] + left[cells + 1]) / 2) > tolerance
        ages, left = np.insert(ages, cells + 1, middles), np.insert(left, cells + 1, found)
        first = (cells + np.arange(len(cells)))[rough]
        if not (cells := np.column_stack([first, first + 1]).ravel()).size:
            break
    return StepTable(ages, np.clip(left, 0, 1))


def crossing_slopes(
    model: Model, response: Callable[[np.ndarray], np.ndarray], times: np.ndarray, duration: float = np.inf
) -> np.ndarray:
    """For each parameter, how the moments move at which the `response` to a pulse crosses its level there."""
    network, values, ends = network_of(model), vector_of(model), np.outer(times, _AROUND)
    changes = np.diff(response(ends))[:, 0]

    def slopes_at(lags: np.ndarray, order: int) -> np.ndarray:
        both = np.append(lags, np.maximum(lags - duration, -1))
        return -np.diff(
            kernel_with_slopes(network, values, both, order)[1].reshape(-1, 2, *lags.shape), axis=1
        )[:, 0]

    if np.all(np.abs(changes) < _JUMP):
        areas = slopes_at(times, STEP) * np.diff(ends)[:, 0]
    else:  # the integral of the response has a slope even where the response jumps
        areas = np.diff(slopes_at(ends, RAMP))[..., 0]
    return -areas.T / np.where(changes != 0, changes, np.inf)[:, None]
