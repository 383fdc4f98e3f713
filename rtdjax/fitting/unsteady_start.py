"""A record that is cut from a plant in motion: what the inlet did before it still comes out at first.

That past is a sum of a few shapes, whose sizes are further linear parameters. Readings that would
need more shapes, such as those within a dead time, hold nothing but the past and are left out.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from rtdjax.data.signals import count_crossings, noise_level, quiet_opening, resolution_of, usual_spacing
from rtdjax.fitting.evidence import beyond_parameters, pays
from rtdjax.fitting.result import Fit, problem_of
from rtdjax.problems.background import PASTS, Background
from rtdjax.problems.curvature import Curvature
from rtdjax.problems.problem import FLAT_COST
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.search.polish import Candidate, Optimum, Polisher, lower
from rtdjax.simulation.tabulation import step_table

# An opening shows a steady plant if it has this many readings, and lasts this share of the record.
_FEWEST_QUIET, _SHORTEST_QUIET = 5, 0.03
# A signal is at rest while it scatters by less than this many noise levels, or this share of its range.
_AT_REST, _STILL = 1.5, 0.01
# The past is free at this many times, ever further apart.
_KNOTS = 20
# No more than this share of the readings is left out, for the past or for a first look without it.
_MOST_LEFT_OUT = 0.4
# A shape counts if, at the size of the inlet's range, it would move the outlet by this many noise levels.
_VISIBLE = 3.0
# A fit that leaves less than this is in the right valley, whatever the start.
_CLOSE = 0.02 * FLAT_COST
# The inlet's first reading is replaced if its noise moves the outlet by this share of the residuals.
_NOTICEABLE = 0.5
_FEWEST_READINGS = 40
# The past no longer matters once this share of it has left.
_FORGOTTEN = 0.998


class _Past(NamedTuple):
    """The shapes at their times, the first row that they can account for, and their effects from there."""

    times: np.ndarray
    shapes: np.ndarray
    first: int
    effects: np.ndarray


def _at_rest(values: np.ndarray, count: int) -> bool:
    # Rounding makes a signal flicker between two levels, unless those are all that it has.
    flicker = resolution_of(values) / 2 if resolution_of(values) < np.ptp(values) / 10 else 0.0
    scatter = max(_AT_REST * noise_level(values), _STILL * np.ptp(values), flicker)
    return count < 2 or bool(np.std(values[:count]) <= scatter)


def _is_single_event(inlet: np.ndarray) -> bool:
    """One pulse or one step, with the inlet resting for much of the time."""
    if count_crossings(inlet) > 2:
        return False
    resting = np.abs(inlet - np.median(inlet)) < max(0.03 * np.ptp(inlet), 2 * noise_level(inlet))
    return bool(resting.mean() > 0.4)


def steady_readings(problem: TracerProblem) -> np.ndarray:
    """The inlet's opening readings, if it and the outlet are at rest there; or else none."""
    (time, inlet), series = problem.data.inlet_samples(), problem.series[0]
    count = quiet_opening(inlet)
    is_long = count >= _FEWEST_QUIET and time[count - 1] - time[0] >= _SHORTEST_QUIET * np.ptp(time)
    if not (is_long or (count and _is_single_event(inlet))) or not _at_rest(inlet, count):
        return inlet[:0]
    return (
        inlet[:count] if _at_rest(series.measured, int(np.sum(series.time <= time[count - 1]))) else inlet[:0]
    )


def noisy_level(problem: TracerProblem, local: Curvature) -> float | None:
    """The steady inlet's mean, where taking its first reading for all of the past would show."""
    if problem.background.inlet_drift or len(steady := steady_readings(problem)) < _FEWEST_QUIET:
        return None
    gain, residuals = local.values[problem.place("gain")], local.residuals[problem.rows]
    effect = abs(gain * (steady[0] - steady.mean())) * np.median(problem.series[0].root_weights)
    return (
        float(steady.mean())
        if effect > _NOTICEABLE * np.std(residuals) + 1e-9 * np.sqrt(problem.spread)
        else None
    )


def may_be_unsteady(problem: TracerProblem) -> bool:
    if len(problem.rows) < _FEWEST_READINGS or set(PASTS) & set(problem.model_names):
        return False
    return not (_is_single_event(problem.data.inlet_samples()[1]) and steady_readings(problem).size)


def with_steady_level(polisher: Polisher, optimum: Optimum) -> tuple[Polisher, Optimum]:
    problem = cast(TracerProblem, polisher.problem)
    if problem.background.past_shapes or (level := noisy_level(problem, optimum.curvature)) is None:
        return polisher, optimum
    said = (
        f"Took the inlet before the record as {level:.5g}, the mean of its quiet opening, since its first "
        "reading is noisy (--corrections)."
    )
    polisher = polisher.on(problem.with_background(inlet_level=level).noting(said))
    return polisher, polisher.refit(optimum)


def with_unknown_past(
    polisher: Polisher, optimum: Optimum, search: Callable[[Polisher], Optimum | None]
) -> tuple[Polisher, Optimum]:
    plain = cast(TracerProblem, polisher.problem)
    if not may_be_unsteady(plain):
        return polisher, optimum
    late, start = polisher.on(plain.from_row(int(_MOST_LEFT_OUT * len(plain.rows)))), optimum.best
    if start.cost > _CLOSE and not steady_readings(plain).size:
        start = (search(late) or optimum).best
    before, local = optimum.curvature.residuals[plain.rows], late.curvature(start.unit, bending=False)
    noise = float(np.std(beyond_parameters(late.problem, local, local.residuals[late.problem.rows])))
    if (past := _likely_past(plain, local.values, noise)) is None:
        return polisher, optimum
    whole, kept = polisher.curvature(start.unit, bending=False), plain.from_row(past.first)
    promised = beyond_parameters(kept, whole, whole.residuals[kept.rows], past.effects)
    if not pays(before, promised, len(past.shapes)):
        return polisher, optimum

    def fitted_with(past: _Past, start: Candidate) -> tuple[Polisher, Optimum]:
        problem = plain.with_background(past_times=past.times.tolist(), past_shapes=past.shapes.tolist())
        longer = polisher.on(problem.from_row(past.first))
        return longer, longer.polish(lower(longer.attempt(start.unit), longer.attempt(optimum.best.unit)))

    longer, found = fitted_with(past, start)
    # The shapes that matter depend on the model, so they are chosen again for the fitted one.
    noise = float(np.std(found.curvature.residuals[longer.problem.rows]))
    past = _likely_past(plain, found.curvature.values, noise) or past
    longer, found = fitted_with(past, found.best)
    if not pays(before, found.curvature.residuals[longer.problem.rows], len(past.shapes)):
        return polisher, optimum
    left_out = f", and left out the first {past.first} readings, which show little else" * bool(past.first)
    said = (
        f"The record does not start steady. Estimated what the inlet's unknown past adds to the outlet"
        f"{left_out}. The errors allow for that (--corrections)."
    )
    return dataclasses.replace(longer, problem=longer.problem.noting(said)), found


def _likely_past(problem: TracerProblem, values: np.ndarray, noise: float) -> _Past | None:
    """The shapes that would show most through the model with these values, by singular values."""
    named = problem.named(values[: len(problem.unknowns)])  # without those of an earlier past
    table, (clock_time, inlet) = step_table(problem.fitted(named), 1e-5), problem.data.inlet_samples()
    time = problem.clock(clock_time)
    gap, reach = usual_spacing(time), min(table.quantile(0.99), np.ptp(time))
    times = time[0] - gap * np.append(
        np.unique(np.round(np.geomspace(1, max(reach / gap, 2), _KNOTS)))[::-1], 0
    )
    # Each knot's value acts through the mean of F(t) over the intervals either side of it.
    parts = (1.0,) if problem.test.hold == "zero" else (0.1, 0.3, 0.5, 0.7, 0.9)
    shown = problem.time[problem.time - time[0] < table.quantile(1 - 1e-5)]
    means = np.mean([table(shown[:, None] - times[:-1] - part * np.diff(times)) for part in parts], axis=0)
    effects = -np.diff(means, axis=1, prepend=1.0)
    weighted, size = (
        effects * problem.series[0].root_weights[: len(shown), None],
        abs(named["gain"]) * np.ptp(inlet),
    )
    most = min(int(_MOST_LEFT_OUT * len(problem.time)), len(shown) - 1)
    if most < 0 or not np.all(np.isfinite(weighted)):
        return None
    for first in np.unique(np.round(np.geomspace(1, most + 1, 25)).astype(int) - 1).tolist():
        _, strengths, shapes = np.linalg.svd(weighted[first:], full_matrices=False)
        if (count := int(np.sum(strengths * size > _VISIBLE * noise + 1e-4 * size))) <= len(PASTS):
            break
    if not (count or first):  # type: ignore
        return None
    shapes = shapes[: np.clip(count, 1, len(PASTS))]  # type: ignore
    columns = np.pad(effects @ shapes.T, ((0, len(problem.time) - len(shown)), (0, 0)))
    return _Past(times, np.pad(shapes, ((0, 0), (0, 1))), first, columns[first:])  # type: ignore


def rows_of_past(result: Fit, time: np.ndarray) -> int:
    """How many of the readings at these times, on the model's clock, such a past would still reach."""
    if not getattr(problem_of(result), "background", Background()).past_shapes:
        return 0
    reached = time - time[0] < step_table(result.model, 1e-5).quantile(_FORGOTTEN)
    return min(int(reached.sum()), len(time) // 2)
