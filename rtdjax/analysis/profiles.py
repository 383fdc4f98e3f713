"""Intervals from the profile likelihood, which follow the sum of squares where it is not a parabola."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtdjax.data.findings import gravest_first, warning
from rtdjax.errors import check_choice
from rtdjax.fitting.conclusion import conclude
from rtdjax.fitting.result import Fit, solution_of
from rtdjax.numerics.lockstep import for_each
from rtdjax.search.budget import Progress
from rtdjax.search.optimise import calibrated
from rtdjax.uncertainty.profiling import EXACTLY, BetterOptimumError, Profiler

_MOST_RESTARTS = 5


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


def profile(result: Fit, names: Sequence[str] | None = None, *, progress: Progress | None = None) -> Profiles:
    """95 % profile-likelihood intervals, by default of every free parameter.

    With correlated noise the threshold is raised by the factor by which the errors were.
    """
    solution_of(result, "Profiles")
    wanted = list(result.free_parameters if names is None else [names] if isinstance(names, str) else names)
    for name in wanted:
        check_choice("free parameter", name, result.free_parameters)
    steps, profiles = ["The intervals are from the profile likelihood (--profile)."], {}
    may_improve = True

    def follow(name: str, may_improve: bool) -> None:
        if progress is not None:
            progress(len(profiles) / len(wanted), f"profiling {name}")
        profiles[name] = _profile_of(result, name, may_improve)

    for attempt in range(_MOST_RESTARTS + 1):
        try:
            profiles.clear()
            for_each(follow, [(name, may_improve and attempt < _MOST_RESTARTS) for name in wanted])
            break
        except BetterOptimumError as better:
            polisher, earlier = (solution := solution_of(result, "Profiles").solution).polisher, solution.best
            start = polisher.descend(polisher.objective.space.locate(better.args[0]))
            again = conclude(calibrated(polisher.polish(start)), result.options)
            best = polisher.evaluate(solution_of(again, "Profiles").solution.best.unit)
            if may_improve := best.cost < earlier.cost * (1 - 1e-6):
                result, steps[1:] = again, ["Profiling found a better optimum, which replaced the first."]
    profiles = {name: profiles[name] for name in wanted}
    ends = {
        name: result.parameters[name]._replace(low=ends.low, high=ends.high)
        for name, ends in profiles.items()
    }
    warnings = [
        warning("open_interval", side=side, name=name)
        for name, ends in profiles.items()
        for side, is_open in zip(("lower", "upper"), ends.is_open, strict=True)
        if is_open
    ]
    changes = {"steps": (*result.steps, *steps), "warnings": gravest_first((*result.warnings, *warnings))}
    return Profiles(dataclasses.replace(result, parameters=result.parameters | ends, **changes), profiles)


def _profile_of(result: Fit, name: str, may_improve: bool) -> Profile:
    solution, posterior, _ = solution_of(result, "Profiles")
    profiler = Profiler(solution, posterior.errors, name, may_improve)
    profiler.held_at(
        result.values[name], solution.polisher.values(solution.best)
    )  # the fit may have stopped short
    lower, upper = profiler.end(-1, EXACTLY), profiler.end(1, EXACTLY)
    values, deviations = np.array(sorted(profiler.deviations.items())).T
    return Profile(lower.value, upper.value, (lower.is_open, upper.is_open), values, deviations)
