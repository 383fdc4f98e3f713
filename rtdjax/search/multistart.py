"""A few descents from random starts, for a problem on which every evaluation is dear.

Most sets of equations, and most campaigns of many records, have one minimum with a wide basin, and evolution
would spend thousands of evaluations on finding it. What stops a descent short is mostly a plateau: a rate so
slow or so fast that its value no longer matters.
"""

from typing import NamedTuple

import numpy as np

from rtdjax.problems.curvature import curvature
from rtdjax.problems.problem import FLAT_COST, Look
from rtdjax.search.budget import is_out_of_time, tell
from rtdjax.search.descent import descend
from rtdjax.search.polish import Candidate, Polisher, lower

_STEPS = 50
# So many descents must end at the lowest cost. Each other minimum that was met asks for one more, and so
# does each pair of descents that found none.
_AGREEING = 3
# The loose solver's own error, as a share of the cost and of a flat line's.
_TOLERANCE, _LEAST_COST = 1e-5, 1e-8 * FLAT_COST
# Costs within this share are those of one minimum.
_SAME_COST = 0.01
# An end with more than this cost explains too little to be called a minimum.
_NO_MINIMUM = 0.3 * FLAT_COST
# A plateau is crossed in strides of this share of the range, until the cost has changed by the second share.
_STRIDE, _EDGE = 0.06, 0.05


class Descents(NamedTuple):
    ends: list[Candidate]
    agree: bool


def multistart(polisher: Polisher, starts: np.ndarray) -> Descents:
    """Until enough of them agree."""
    landscape, ends = _Landscape(polisher), list[Candidate]()
    for number, start in enumerate(starts):
        if ends and is_out_of_time():
            break
        tell(0.5 * (1 - 0.7**number), f"searching, start {number + 1}")
        if np.isfinite((end := landscape.bottom(start)).cost):
            ends.append(end)
        costs = sorted(ended.cost for ended in ends if ended.cost < _NO_MINIMUM)
        others = sum(not _is_same(*pair) for pair in zip(costs, costs[1:], strict=False))
        if (
            sum(_is_same(costs[0], cost) for cost in costs)
            >= _AGREEING + others + (len(ends) - len(costs)) // 2
        ):
            return Descents(ends, True)
    return Descents(ends, False)


def _is_same(cost: float, other: float) -> bool:
    return abs(cost - other) < _SAME_COST * min(cost, other) + _LEAST_COST


class _Landscape:
    def __init__(self, polisher: Polisher) -> None:
        self.free, self.rough = polisher.free, polisher.objective
        if (
            polisher.problem.is_solved
        ):  # for any other, a rough misfit would cost more to compile than it saves
            self.rough = polisher.problem.objective(polisher.problem.rough(Look.FIRST))
        # Where each plateau, known by its cost, has led.
        self.crossed: list[tuple[float, Candidate]] = []

    def bottom(self, start: np.ndarray) -> Candidate:
        end = self._descended(start, _STEPS)
        may_be_on_plateau = _LEAST_COST < end.cost < _NO_MINIMUM
        return self._beyond_plateaus(end) if may_be_on_plateau and not is_out_of_time() else end

    def _descended(self, start: np.ndarray, steps: int) -> Candidate:
        ends = descend(self.rough, start[None], steps, moving=self.free, tolerance=_TOLERANCE)
        return Candidate(ends.unit[0], float(ends.cost[0]))

    def _beyond_plateaus(self, end: Candidate) -> Candidate:
        for cost, known in self.crossed:
            if _is_same(cost, end.cost):
                return lower(end, known)
        lowest = end
        for index in self._without_effect(end):
            if (edge := self._edge(end, index)) is not None:
                lowest = lower(lowest, self._descended(edge, _STEPS))
            if not _is_same(lowest.cost, end.cost):
                lowest = self._beyond_plateaus(lowest)
                break
        self.crossed.append((end.cost, lowest))
        return lowest

    def _without_effect(self, end: Candidate) -> list[int]:
        space, rows = self.rough.space, len(self.rough.projection.misfit.readings)
        local = curvature(self.rough, end.unit, rows, is_exact=False)
        strides = np.diag(space.values(end.unit + _STRIDE * np.eye(len(end.unit)))) - space.values(end.unit)
        effects = np.sum(local.jacobian[:, : len(strides)] ** 2, axis=0) * strides**2
        return np.flatnonzero(self.free & (effects < _EDGE * local.residuals @ local.residuals)).tolist()

    def _edge(self, end: Candidate, index: int) -> np.ndarray | None:
        """The nearest point along one axis at which that parameter matters again."""
        places = np.arange(_STRIDE / 2, 1, _STRIDE)
        for place in places[np.argsort(np.abs(places - end.unit[index]))]:
            point = np.where(np.arange(len(end.unit)) == index, place, end.unit)
            if _EDGE * end.cost < abs(self._descended(point, 1).cost - end.cost) < np.inf:
                return point
        return None
