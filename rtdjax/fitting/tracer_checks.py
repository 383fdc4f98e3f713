"""The checks behind the verdict on a tracer test. They report, and change no fit.

They ask whether the rows are one whole test, and whether the answer is determined and possible.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rtdjax.data.censoring import BELOW
from rtdjax.data.checks import (
    BACK_AT_BASELINE,
    end_warnings,
    inlet_warnings,
    is_pulse_test,
    outlet_limit_warnings,
)
from rtdjax.data.findings import has_code, prefixed, warning
from rtdjax.data.record import inlet_segments, outlet_segments
from rtdjax.fitting.averaging import Average
from rtdjax.fitting.result import Fit, problem_of, solution_of
from rtdjax.models.parameters import scalar_slots
from rtdjax.numerics.inlet import STEP
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.simulation.network import network_of
from rtdjax.simulation.stages import kernel_with_jacobian, steps_of_each
from rtdjax.uncertainty.estimates import Estimate

# These findings are about one figure for the mean, so a ranking makes its own.
OF_THE_MEAN = ("mean_undetermined", "tail_or_background", "exceeds_vessel")
# A record is cut off if it ends with this share of the tracer inside: after a pulse, a step or a busy inlet.
_INSIDE = {"pulse": 0.05, "step": 0.03, "busy": 0.08}
# With this share inside, the outlet shows no sign of settling.
_NEVER_SETTLES = 0.8
# Readings that begin after this share has left have missed the rise.
_MISSED = 0.25
# Half of a mean's interval may be this share of it, and two readings of a level may differ by the second.
_UNDETERMINED, _APART = 0.35, 0.1
# A mean may exceed the volume over the flow by this factor, since both are seldom known better.
_LARGEST_RATIO = 1.25


def record_warnings(result: Fit, has_mean: bool = True, left: np.ndarray | None = None) -> list[str]:
    """`left` is from `shares_left`, if that is at hand."""
    problem, warnings = problem_of(result), []
    is_void = solution_of(result, "Checks").posterior.surroundings.explains_nothing
    for number, part in enumerate(problem.tracer_parts):
        of_part = inlet_warnings(part.data, with_end=not part.background.inlet_drift)
        is_inlet_back = not has_code(of_part, "cut_off_pulse", "not_at_baseline")
        of_part += (
            outlet_limit_warnings(part.data) if problem.sides is None else _only_the_top(result, number)
        )
        if not is_void:
            of_part = (
                _whole_test(result, number, has_mean, is_inlet_back, left)
                + of_part
                + _impossible(result, number)
            )
        prefix = f"Experiment {number + 1}: " if len(problem.tracer_parts) > 1 else ""
        warnings += [prefixed(prefix, text) for text in of_part]
    return warnings


def _whole_test(
    result: Fit, number: int, has_mean: bool, is_inlet_back: bool, left: np.ndarray | None
) -> list[str]:
    problem, local = problem_of(result), solution_of(result, "Checks").solution.curvature
    part, record = problem.tracer_parts[number], problem.tracer_parts[number].data
    values = problem.values_of(result.values, number)
    kind = "pulse" if is_pulse_test(record) else "step"
    if kind == "step" and record.inlet is not None and inlet_segments(record).crossings > 1:
        kind = "busy"
    gain = problem.unknown(problem.public("gain", number))
    if part.test.half_life and kind != "pulse" and not (gain and gain.is_fixed) and record.inlet is not None:
        # The level tells the age, unless the gain takes it.
        if not (result.mean_residence_time and result.mean_residence_time.value < part.test.half_life / 10):
            return [warning("age_needs_gain", gain=float(values["gain"]))]
    elif part.test.half_life and kind != "pulse" and record.inlet is not None:
        return []  # the level tells the age, however little of the response the record holds
    missed, inside = _shares_outside(result, part, values, left)
    warnings: list[str] = (
        [warning("late_start", missed=missed)] if missed > _MISSED and kind == "pulse" else []
    )
    if inside > _NEVER_SETTLES and has_mean and kind != "busy":
        return [warning("never_settles")]
    is_cut_off = inside >= _INSIDE[kind]
    outlet = outlet_segments(record)
    is_seen_back = outlet.starts_at_rest and np.ptp(outlet.end_levels) < BACK_AT_BASELINE / 2 * abs(
        outlet.height
    )
    if kind == "pulse" and gain is not None and is_inlet_back and not is_seen_back:
        response = np.abs(part.response(local, problem.place(gain.name), problem.series[number].rows))
        is_cut_off |= inside > 0 and response[-1] >= BACK_AT_BASELINE * response.max()
    if is_cut_off and has_mean:
        return [warning("cut_off", inside=inside), *warnings]
    if kind == "pulse" and is_inlet_back:
        ends = end_warnings("outlet", outlet)
        # A term explains a level that differs. So does the rise itself, if there is no lead-in to speak of.
        is_explained = part.free_terms or outlet.lead_in < 3
        warnings += [] if is_explained and has_code(ends, "not_at_baseline") else ends
    return warnings


def _ends_of(part: TracerProblem) -> np.ndarray:
    """Returns the ages of the first and the last reading."""
    return np.array([max(part.horizon - float(np.ptp(part.time)), 0), part.horizon])


def shares_left(results: Sequence[Fit]) -> list[np.ndarray | None]:
    """Returns for fits of one model the shares that have left by the first and the last reading.

    That is one program for all of them. A lone fit gets None, and uses the programs that it has.
    """
    parts: list[Any] = list(map(problem_of, results))
    if len(parts) == 1:
        return [None]
    values = np.array([[result.values[name] for name in parts[0].model_names] for result in results])
    return list(steps_of_each(network_of(parts[0].model), values, np.array(list(map(_ends_of, parts)))))


def _shares_outside(
    result: Fit, part: TracerProblem, values: Mapping[str, float], left: np.ndarray | None
) -> tuple[float, float]:
    """Returns the shares of the tracer that leave before the first reading, and after the last."""
    (first, last), mean = _ends_of(part) / part.retardation(values), result.mean_residence_time
    # By Markov's inequality, and for the usual tails by far, little is outside so long and early a record.
    if mean is not None and last > 6 * mean.value and first < 0.05 * mean.value:
        return 0.0, 0.0
    if left is None:
        vector = np.array([values[name] for name in part.model_names], dtype=float)
        left = kernel_with_jacobian(network_of(part.model), vector, np.array([first, last]), STEP, 0)[0]
    return float(left[0]) if first > 0 else 0.0, 1 - float(left[1])


def _impossible(result: Fit, number: int) -> list[str]:
    problem = problem_of(result)
    part = problem.tracer_parts[number]
    outlet = outlet_segments(part.data)
    if part.test.input != "pulse" or not (outlet.is_single_pulse and outlet.starts_at_rest):
        return []
    return (
        [warning("wrong_sign")]
        if problem.values_of(result.values, number)["gain"] * outlet.height < 0
        else []
    )


def _only_the_top(result: Fit, number: int) -> list[str]:
    """A peak's top alone fits many shapes, each with another baseline, which local errors do not show."""
    problem = problem_of(result)
    series = problem.series[number]
    assert problem.sides is not None
    is_below = problem.sides[series.rows] == BELOW
    if problem.public("baseline", number) not in result.free_parameters or is_below.mean() < 0.5:
        return []
    return [warning("only_the_top")] if series.values[is_below].max() >= series.values.max() / 2 else []


def mean_warnings(problem: TracerProblem, mean: Estimate, readings: Average | None) -> list[str]:
    """`readings` has the means for both readings of a level that the pulse leaves behind."""
    warnings = []
    if readings is not None and readings.as_tracer > (1 + _APART) * readings.as_background:
        means = {"background": readings.as_background, "tracer": readings.as_tracer}
        warnings.append(warning("tail_or_background", share=readings.level, **means))
    elif mean.value < np.inf and not mean.high - mean.low <= 2 * _UNDETERMINED * mean.value:
        width = f"{mean.low:.3g} to {mean.high:.3g}" if np.isfinite(mean.high) else "open"
        warnings.append(warning("mean_undetermined", width=width))
    test = problem.test
    flow, conversion = test.throughput(problem.time_unit), test.conversion(problem.time_unit)
    if flow and test.reference_volume and test.level == "clock" and not conversion.doubt:
        nominal = test.reference_volume / (conversion.factor * (test.reference_flow or 1))
        if mean.low > _LARGEST_RATIO * nominal:
            warnings.append(warning("exceeds_vessel", ratio=mean.value / nominal))
    return warnings


def coarseness_warnings(result: Fit, problem: TracerProblem) -> list[str]:
    gaps = np.diff(problem.time)
    gaps = np.sort(gaps[gaps > 0])
    gap = float(gaps[len(gaps) // 4])
    idle = {
        name
        for names in solution_of(result, "Checks").posterior.surroundings.spare.values()
        for name in names
    }
    lags = [slot.name for slot in scalar_slots(problem.model) if slot.declaration.domain == "time"]
    quick = [name for name in lags if name in result.free_parameters and result.values[name] < 0.7 * gap]
    quick = [name for name in quick if name not in idle]
    return [warning("too_coarse", names=quick, gap=gap)] if quick else []
