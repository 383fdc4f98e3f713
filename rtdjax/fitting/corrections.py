"""What a fit does about the troubles of real records. Where none shows, it is left as it is."""

import dataclasses
from collections.abc import Callable

import numpy as np

from rtdjax.data.censoring import ABOVE, BELOW
from rtdjax.fitting.baseline import (
    may_drift,
    swallowed_tail,
    with_creeping_background,
    with_drift,
    with_quiet_baseline,
    without_inlet_drift,
    without_unseen_background,
)
from rtdjax.fitting.evidence import has_pattern
from rtdjax.fitting.unsteady_start import may_be_unsteady, noisy_level, with_steady_level, with_unknown_past
from rtdjax.problems.curvature import Curvature
from rtdjax.problems.problem import Problem
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.search.censored import make_censored
from rtdjax.search.polish import Optimum, Polisher

CORRECTIONS = ("auto", "none")


def before_search(problem: Problem, detect: bool, may_creep: bool = True) -> Problem:
    """What needs no model."""
    if not (detect and isinstance(problem, TracerProblem)):
        return problem
    problem = without_inlet_drift(problem) if _has_past(problem) else problem
    return with_creeping_background(problem) if may_creep else problem


def corrected(
    polisher: Polisher, optimum: Optimum, detect: bool, search: Callable[[Polisher], Optimum | None]
) -> tuple[Polisher, Optimum]:
    """Without `detect`, only for the readings that are marked as censored."""
    measured, sides = polisher.problem, polisher.problem.limits(detect)
    if sides.any():
        problem = measured.withdrawing("limit outlet").noting(_limit_step(sides))
        polisher = polisher.on(
            dataclasses.replace(problem, warnings=(*problem.warnings, *_only_the_top(measured)))
        )
        polisher, optimum = make_censored(polisher, optimum, measured, sides)
    if not (detect and isinstance(measured, TracerProblem)):
        return polisher, optimum
    before = polisher
    if measured.test.half_life and measured.test.input == "measured":
        polisher, optimum = without_unseen_background(polisher, optimum)
    if _has_past(measured):
        if has_pattern(polisher.problem, optimum.curvature):
            polisher, optimum = with_unknown_past(polisher, optimum, search)
        polisher, optimum = with_steady_level(polisher, optimum)
    if measured.background.inlet_drift or has_pattern(polisher.problem, optimum.curvature):
        polisher, optimum = with_drift(polisher, optimum)
    if sides.any() and polisher is not before:
        polisher, optimum = make_censored(polisher, optimum, measured, sides)
    if has_pattern(polisher.problem, optimum.curvature):
        polisher, optimum = with_quiet_baseline(polisher, optimum)
    return polisher, optimum


def may_need_correction(problem: Problem, local: Curvature) -> bool:
    """For a batch, which leaves such a record to a single fit."""
    assert isinstance(problem, TracerProblem)
    if (
        problem.test.half_life
        or problem.limits(True).any()
        or (_has_past(problem) and noisy_level(problem, local) is not None)
    ):
        return True
    if before_search(problem, True) is not problem:
        return True
    return has_pattern(problem, local) and (
        (_has_past(problem) and may_be_unsteady(problem))
        or may_drift(problem, local)
        or swallowed_tail(problem, local) is not None
    )


def _has_past(problem: TracerProblem) -> bool:
    is_plain = (
        problem.test.level == "clock" and problem.test.half_life is None and problem.data.interval is None
    )
    return problem.test.input == "measured" and is_plain


def _only_the_top(problem: Problem) -> list[str]:
    """A peak's top alone fits many shapes, each with another baseline, which local errors do not show."""
    below, readings = problem.limits(False) == BELOW, problem.misfit.readings
    has_baseline = any(u.name == "baseline" and not u.is_fixed for u in problem.unknowns)
    if not has_baseline or below.sum() < len(problem.rows) / 2 or readings[below].max() < readings.max() / 2:
        return []
    return [
        "Only the top of the curve is above the limit, so the mean may be far outside its interval. If the "
        "background is known, give it, as in --fix baseline=0."
    ]


def _limit_step(sides: np.ndarray) -> str:
    kinds = {BELOW: "at a lower limit", ABOVE: "at an upper limit, as of a saturated sensor,"}
    counts = [f"{np.sum(sides == side)} reading(s) {where}" for side, where in kinds.items() if side in sides]
    return f"Took {' and '.join(counts)} as censored: the truth lies somewhere beyond (--corrections)."
