"""A record that is cut from a plant in motion: what the inlet did before it still comes out at first.

That past is a sum of a few shapes, whose sizes are further linear parameters. Readings that would
need more shapes, such as those within a dead time, hold nothing but the past and are left out.
"""

from typing import NamedTuple

import numpy as np

from rtdjax.data.record import inlet_segments
from rtdjax.data.segments import Segments
from rtdjax.data.signals import lag_one_of, noise_level, resolution_of, usual_spacing
from rtdjax.fitting.result import Fit, problem_of
from rtdjax.problems.background import PASTS
from rtdjax.problems.curvature import Curvature
from rtdjax.problems.problem import FLAT_COST, Problem
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.search.optimise import calibrated, refit
from rtdjax.search.polish import Candidate, Solution, lower
from rtdjax.search.rounds import Settings, search
from rtdjax.simulation.tabulation import step_table
from rtdjax.uncertainty.significance import (
    is_significant,
    may_hold_pattern,
    regression,
    residuals_are_correlated,
)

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
# A fit that leaves less than this is at the right minimum, whatever the start.
_CLOSE = 0.02 * FLAT_COST
# The inlet's first reading is replaced if its noise moves the outlet by this share of the residuals.
_NOTICEABLE = 0.5
_FEWEST_READINGS = 40
# The readings that are kept hold at least this share of the variance, or the signal itself has been dropped.
_LEAST_KEPT = 0.25
# In standard errors of the mean of the first so many residuals. A past that is worth fitting shows more.
_OFF_TO_ONE_SIDE = 2.7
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


def _is_single_event(inlet: Segments) -> bool:
    """Says whether it is one pulse or one step, with the inlet resting for much of the time."""
    values = inlet.values
    is_resting = np.abs(values - np.median(values)) < max(0.03 * np.ptp(values), 2 * inlet.noise)
    return inlet.crossings <= 2 and bool(is_resting.mean() > 0.4)


def steady_readings(part: TracerProblem) -> np.ndarray:
    """Returns the inlet's opening readings, if it and the outlet are at rest there; or else none."""
    inlet, series = inlet_segments(part.data), part.series[0]
    time, values, count = inlet.time, inlet.readings, inlet.lead_in
    is_long = count >= _FEWEST_QUIET and time[count - 1] - time[0] >= _SHORTEST_QUIET * np.ptp(time)
    if not (is_long or (count and _is_single_event(inlet))) or not _at_rest(values, count):
        return values[:0]
    is_outlet_at_rest = _at_rest(series.measured, int(np.sum(series.time <= time[count - 1])))
    return values[: count if is_outlet_at_rest else 0]


def may_be_unsteady(part: TracerProblem) -> bool:
    if not part.has_inlet_history or len(part.rows) < _FEWEST_READINGS or set(PASTS) & set(part.model_names):
        return False
    return not (_is_single_event(inlet_segments(part.data)) and steady_readings(part).size)


def may_show_past(problem: Problem, local: Curvature, number: int) -> bool:
    """Says whether the residuals are correlated, or their opening is off to one side."""
    if not (
        may_be_unsteady(problem.tracer_parts[number]) and residuals_are_correlated(problem, local, number)
    ):
        return False
    residuals = local.residuals[problem.series[number].rows]
    counts = np.arange(1, len(residuals) + 1)
    opening = np.max(np.abs(np.cumsum(residuals)) / np.sqrt(counts)) / np.std(residuals)
    return bool(may_hold_pattern(len(residuals), lag_one_of(residuals), 0) or opening > _OFF_TO_ONE_SIDE)


def noisy_level(problem: Problem, local: Curvature, number: int) -> float | None:
    """Returns the steady inlet's mean, where taking its first reading for all of the past would show."""
    part, series = problem.tracer_parts[number], problem.series[number]
    if not part.has_inlet_history or part.background.inlet_drift or part.background.past_shapes:
        return None
    if len(steady := steady_readings(part)) < _FEWEST_QUIET:
        return None
    gain = problem.values_of(problem.named(local.values), number)["gain"]
    effect = abs(gain * (steady[0] - steady.mean())) * np.median(
        series.root_weights * local.scales[series.rows]
    )
    least = _NOTICEABLE * np.std(local.residuals[series.rows]) + 1e-9 * np.sqrt(problem.spread)
    return float(steady.mean()) if effect > least else None


def with_inlet_history(
    solution: Solution, number: int, settings: Settings, earlier: Solution | None
) -> Solution:
    """Refits one record with the inlet's past, if its start shows one.

    Given an `earlier` solution on other rows, the rows stay as they are, and its optimum replaces a search.
    """
    if may_show_past(solution.problem, solution.curvature, number):
        solution = _with_unknown_past(solution, number, settings, earlier)
    problem, part = solution.problem, solution.problem.tracer_parts[number]
    if (level := noisy_level(problem, solution.curvature, number)) is not None:
        step = (
            f"Took the inlet before the record as {level:.5g}, the mean of its quiet opening, since its "
            "first reading is noisy (--corrections)."
        )
        part = part.with_background(part.free_terms, inlet_level=level)
        return refit(solution, problem.with_part(number, part.noting(step)))
    left_out = f"eft out the first {part.rows[0]} readings, which show little but the past"
    if part.background.past_shapes:
        step = "The record does not start steady. Estimated what the inlet's unknown past adds to the outlet"
        step += f", and l{left_out}" if part.rows[0] else ""
        step += ". The errors allow for that (--corrections)."
    elif part.rows[0]:
        step = f"The record does not start steady. L{left_out} (--corrections)."
    else:
        return solution
    return solution._replace(polisher=solution.polisher.on(problem.with_part(number, part.noting(step))))


def _with_unknown_past(
    plain: Solution, number: int, settings: Settings, earlier: Solution | None
) -> Solution:
    most_left_out = _MOST_LEFT_OUT if earlier is None else 0.0
    problem, polisher, start = plain.problem, plain.polisher, plain.best
    part, series = problem.tracer_parts[number], problem.series[number]

    def left_by(local: Curvature, first: int, effects: np.ndarray | None = None) -> np.ndarray:
        """Returns the residuals from this reading on that, to first order, no parameter or shape takes up."""
        rows, is_free = series.rows[first:], [not unknown.is_fixed for unknown in problem.in_solving_order]
        columns = np.nan_to_num(local.jacobian[rows][:, is_free])
        if effects is not None:
            columns = np.column_stack(
                [columns, (series.root_weights[first:] * local.scales[rows])[:, None] * effects]
            )
        return regression(columns, local.residuals[rows])[1]

    def past_at(at: Problem, local: Curvature, residuals: np.ndarray) -> _Past | None:
        values = dict(at.values_of(at.named(local.values), number))
        noise = float(np.std(residuals) / np.median(local.scales[series.rows]))
        return _likely_past(part, values, noise, most_left_out)

    def fitted_with(past: _Past, start: Candidate) -> Solution:
        free = [*part.free_terms, *PASTS[: len(past.shapes)]]
        longer = part.with_background(free, past_times=past.times.tolist(), past_shapes=past.shapes.tolist())
        refiner = polisher.on(problem.with_part(number, longer.from_row(part.rows[past.first])))
        return calibrated(
            refiner.polish(lower(refiner.attempt(start.unit), refiner.attempt(plain.best.unit)))
        )

    # A first look leaves out the start, which may have led the search astray.
    skipped = int(_MOST_LEFT_OUT * len(part.rows))
    late = polisher.on(problem.with_part(number, part.from_row(part.rows[skipped])))
    if earlier is not None:
        start = late.evaluate(late.objective.space.locate(earlier.polisher.values(earlier.best)))
    elif start.cost > _CLOSE and not steady_readings(part).size:
        start = (search(late, settings, True) or plain).best
    before, local = plain.curvature.residuals[series.rows], late.curvature(start.unit, is_exact=False)
    if (past := past_at(late.problem, local, left_by(local, skipped))) is None:
        return plain
    promised = left_by(polisher.curvature(start.unit, is_exact=False), past.first, past.effects)
    if not is_significant(before, promised, len(past.shapes)):
        return plain
    solution = fitted_with(past, start)
    # The shapes that matter depend on the model, so they are chosen again for the fitted one.
    after = solution.curvature.residuals[series.rows[past.first :]]
    past = past_at(solution.problem, solution.curvature, after) or past
    solution = fitted_with(past, solution.best)
    after = solution.curvature.residuals[series.rows[past.first :]]
    keeps_signal = series.values[past.first :].var() > _LEAST_KEPT * series.values.var()
    return solution if keeps_signal and is_significant(before, after, len(past.shapes)) else plain


def _likely_past(
    problem: TracerProblem, named: dict[str, float], noise: float, most_left_out: float
) -> _Past | None:
    """Returns the shapes that would show most through the model with these values, by singular values."""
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
    most = min(int(most_left_out * len(problem.time)), len(shown) - 1)
    if most < 0 or not np.all(np.isfinite(weighted)):
        return None
    for first in np.unique(np.round(np.geomspace(1, most + 1, 25)).astype(int) - 1).tolist():
        squares, shapes = np.linalg.eigh(weighted[first:].T @ weighted[first:])
        strengths, shapes = np.sqrt(np.maximum(squares[::-1], 0)), shapes.T[::-1]
        if (count := int(np.sum(strengths * size > _VISIBLE * noise + 1e-4 * size))) <= len(PASTS):
            break
    if not (count or first):  # type: ignore
        return None
    shapes = shapes[: np.clip(count, 1, len(PASTS))]  # type: ignore
    columns = np.pad(effects @ shapes.T, ((0, len(problem.time) - len(shown)), (0, 0)))
    return _Past(times, np.pad(shapes, ((0, 0), (0, 1))), first, columns[first:])  # type: ignore


def rows_of_past(result: Fit, time: np.ndarray) -> int:
    """How many of the readings at these times, on the model's clock, such a past would still reach."""
    if not any(part.background.past_shapes for part in problem_of(result).tracer_parts):
        return 0
    reached = time - time[0] < step_table(result.model, 1e-5).quantile(_FORGOTTEN)
    return min(int(reached.sum()), len(time) // 2)
