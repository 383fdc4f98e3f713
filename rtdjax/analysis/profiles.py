"""Intervals from the profile likelihood, which follow the sum of squares where it is not a parabola."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtdjax.errors import InputError, check_choice
from rtdjax.fitting.fit import conclude
from rtdjax.fitting.result import Fit, solution_of
from rtdjax.search.descent import PERFECT
from rtdjax.search.rounds import Progress
from rtdjax.uncertainty.estimates import student_95

_MOST_RESTARTS = 5
_MOST_POINTS = 40


class Profile(NamedTuple):
    """`deviations` is the root of the rise in misfit at each of `values`, in standard errors.

    An end that the profile never reaches is the parameter's own limit: 0, 1 or infinite.
    """

    low: float
    high: float
    is_open: tuple[bool, bool]
    values: np.ndarray
    deviations: np.ndarray


class Profiles(NamedTuple):
    """`fit` has these intervals, and a better optimum if one turned up."""

    fit: Fit
    parameters: dict[str, Profile]


class _BetterOptimum(Exception):
    """Carries the searched parameters there."""


def profile(result: Fit, names: Sequence[str] | None = None, *, progress: Progress | None = None) -> Profiles:
    """95 % profile-likelihood intervals, by default of every free parameter.

    With correlated noise the threshold is raised by the factor by which the errors were.
    """
    solution_of(result, "Profiles")
    wanted = list(result.free_parameters if names is None else [names] if isinstance(names, str) else names)
    for name in wanted:
        check_choice("free parameter", name, result.free_parameters)
    said, found = ["The intervals are from the profile likelihood (--profile)."], {}
    may_improve = True
    for attempt in range(_MOST_RESTARTS + 1):
        try:
            for number, name in enumerate(wanted):
                if progress is not None:
                    progress(number / len(wanted), f"profiling {name}")
                found[name] = _Walk(result, name, may_improve and attempt < _MOST_RESTARTS).profile()
            break
        except _BetterOptimum as better:
            polisher = solution_of(result, "Profiles").polisher
            start = polisher.descend(polisher.objective.space.locate(better.args[0]))
            again = conclude(polisher, polisher.polish(start), result.options)
            if may_improve := again.sum_of_squares < result.sum_of_squares * (1 - 1e-6):
                result, said[1:] = again, ["Profiling found a better optimum, which replaced the first."]
    ends = {name: result.parameters[name]._replace(low=one.low, high=one.high) for name, one in found.items()}
    warnings = [
        f"The data set no {side} limit on {name} within its search range: its interval is open-ended."
        for name, one in found.items()
        for side, is_open in zip(("lower", "upper"), one.is_open, strict=True)
        if is_open
    ]
    changes = {"steps": (*result.steps, *said), "warnings": (*result.warnings, *warnings)}
    return Profiles(dataclasses.replace(result, parameters=result.parameters | ends, **changes), found)


class _Walk:
    """Holds one parameter ever further from its best value, and refits the others."""

    def __init__(self, result: Fit, name: str, may_improve: bool) -> None:
        solved = solution_of(result, "Profiles")
        self.polisher, self.name, self.may_improve = solved.polisher, name, may_improve
        self.best, errors = solved.assessment.optimum.best, solved.assessment.errors
        self.unknown = next(u for u in solved.polisher.problem.unknowns if u.name == name)
        self.estimate, self.points = result.parameters[name], {result.values[name]: 0.0}
        gradient = np.equal(result.free_parameters, name).astype(float)
        reported, plain = (float(one.stderr(gradient)) for one in (errors.reported, errors.white))
        known = 0 < plain < np.inf
        inflation = (reported / plain) ** 2 if known else errors.inflation
        self.unit_cost = (self.best.cost * inflation + PERFECT) / errors.reported.freedom
        self.target = float(
            errors.reported.coverage_factor(gradient) if known else student_95(errors.reported.freedom)
        )
        self.stride = min(self.target * reported, 0.1 * float(errors.reported.scales @ gradient)) or 1e-12

    def profile(self) -> Profile:
        self._held_at(self.estimate.value, self.polisher.values(self.best))  # the fit may have stopped short
        (low, open_below), (high, open_above) = self._end(-1), self._end(1)
        values, deviations = np.array(sorted(self.points.items())).T
        return Profile(low, high, (open_below, open_above), values, deviations)

    def _end(self, side: int) -> tuple[float, bool]:
        u, centre = self.unknown, self.estimate.value
        edge, limit = (u.low, u.high)[side > 0], u.declaration.limits[side > 0]
        others = self.polisher.values(self.best)
        inside, outside, reach = (0.0, 0.0), None, self.stride
        for _ in range(_MOST_POINTS):
            reach = min(reach, abs(edge - centre))
            deviation, refitted = self._held_at(float(np.clip(centre + side * reach, u.low, u.high)), others)
            if abs(deviation - self.target) < 0.004:
                return centre + side * reach, False
            if deviation > self.target:
                outside = (reach, deviation)
            elif reach == abs(edge - centre):
                return limit, edge != limit
            else:
                inside, others = (reach, deviation), refitted
            if outside is None:
                reach *= float(np.clip(self.target / max(deviation, 1e-9), 1.001, 3))
            elif outside[0] - inside[0] < 1e-3 * outside[0]:
                break
            else:
                share = (self.target - inside[1]) / (outside[1] - inside[1])
                reach = inside[0] + float(np.clip(share, 0.1, 0.97)) * (outside[0] - inside[0])
        return (limit, True) if outside is None else (centre + side * outside[0], False)

    def _held_at(self, value: float, others: np.ndarray) -> tuple[float, np.ndarray]:
        problem = self.polisher.problem
        unknowns = (
            dataclasses.replace(u, low=value, high=value) if u is self.unknown else u
            for u in problem.unknowns
        )
        try:
            held = self.polisher.on(dataclasses.replace(problem, unknowns=tuple(unknowns)))
        except InputError:  # an order constraint rules this value out
            return np.inf, others
        found = held.descend(held.objective.space.locate(others))
        if held.problem.jumps:
            found = held.hop(found)
        refitted = held.values(found)
        if self.may_improve and found.cost < self.best.cost - 5 * self.polisher.negligible(self.best.cost):
            raise _BetterOptimum(refitted)
        self.points[value] = float(np.sqrt(max(found.cost - self.best.cost, 0) / self.unit_cost))
        return self.points[value], refitted
