"""Two troubles with the baseline: it drifts, or it rises to take the place of a tail."""

import dataclasses
from typing import Any, cast

import numpy as np

from rtdjax.data.checks import is_single_pulse, signal_warnings
from rtdjax.data.decay import is_sampled_late
from rtdjax.data.signals import (
    SURE,
    count_crossings,
    error_of_mean,
    inflation_of,
    lag_one_of,
    late_noise,
    median,
    noise_level,
    quiet_opening,
    without_trend,
)
from rtdjax.data.surroundings import creep_of
from rtdjax.fitting.evidence import beyond_parameters, inlet_noise, pays
from rtdjax.problems.curvature import Curvature
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.search.polish import Optimum, Polisher

# A stretch with fewer readings has no slope or noise of its own to speak of.
_STRETCH = 10
# A drift of less than this share of the signal is left alone if it is the smaller part of a misfit:
# of residuals of which more than so many are worth one independent reading.
_SLIGHT_DRIFT, _MISFIT_INFLATION = 0.02, 8
# An inlet's pulse lasts while it is above this share of its peak.
_PULSE_FOOT = 0.2
# About this share of the inlet's noise is left in the level of a stretch of the outlet.
_PASSED_NOISE = 0.25
# A pulse is over where the fit has fallen to this share of its peak.
_OVER = 0.05
# A baseline this share of the peak above the quiet readings is left alone; one this high is no tail's doing.
_SLIGHT_RISE, _IMPLAUSIBLE_RISE = 0.01, 0.25
# Of many quiet readings, the last of this share give the baseline.
_LATEST = 0.25
# The held reading outweighs all others together by the square of this.
_FIRMNESS = 30
# In variances: what a free baseline gains by chance in one fit of a hundred.
_BACKGROUND_GAIN = 6.6


def _is_pulse(problem: TracerProblem) -> bool:
    kind = problem.test.input
    return is_single_pulse(problem.data.inlet_samples()[1]) if kind == "measured" else kind == "pulse"


def _has_free_baseline(problem: TracerProblem) -> bool:
    """One that the user has fixed or bounded is theirs."""
    return any(
        u.name == "baseline" and u.is_linear and u.high - u.low == np.inf == -u.low for u in problem.unknowns
    )


def without_inlet_drift(problem: TracerProblem) -> TracerProblem:
    """Under a short pulse, a slight drift of the inlet can hold more area than the tracer does."""
    if problem.test.input != "measured" or not (_has_free_baseline(problem) and _is_pulse(problem)):
        return problem
    time, inlet = problem.data.inlet_samples()
    peak = np.abs(inlet - median(inlet))
    first, last = time[np.flatnonzero(peak > _PULSE_FOOT * peak.max())[[0, -1]]]
    early, late = time < first - (last - first), time > (last + time[-1]) / 2
    quiet = early | late
    if not early.any() or late.sum() < _STRETCH or not np.ptp(time[late]):
        return problem
    slope, own = (np.polyfit(time[rows] - time[0], inlet[rows], 1)[0] for rows in (quiet, late))
    change = abs(slope) * np.ptp(time)
    # A tail would fall back instead of going on in the same direction.
    if change < max(_SLIGHT_DRIFT * peak.max(), SURE * late_noise(inlet)) or not 0.5 < own / slope < 2:
        return problem
    said = (
        f"The inlet does not return to its baseline, but moves by {slope * np.ptp(time):+.3g} over the "
        "record. That was taken for a drift of the sensors, and the mean depends on it. If tracer really "
        "comes back to the inlet, give --corrections none."
    )
    problem = problem.with_background(inlet_drift=float(slope)).withdrawing("end inlet")
    return dataclasses.replace(problem, warnings=(*problem.warnings, said))


def _can_drift(problem: TracerProblem) -> bool:
    is_new = problem.background.drift_from is None and "drift" not in problem.model_names
    return is_new and _has_free_baseline(problem)


def _may_be_tracer(problem: TracerProblem) -> bool:
    """An outlet also stays up while the flow stops, or while the inlet does."""
    record = problem.data
    if record.flow is not None and creep_of(problem.time, problem.series[0].measured) is None:
        return True
    if problem.test.input != "measured":
        return False
    return "end inlet" in signal_warnings(record) or creep_of(*record.inlet_samples()) is not None


def with_creeping_background(problem: TracerProblem) -> TracerProblem:
    """Before the search, or a slow path of the model would take the place of the background."""
    series = problem.series[0]
    if not (_can_drift(problem) and _is_pulse(problem)):
        return problem
    if (creep := creep_of(series.time, series.measured)) is None or _may_be_tracer(problem):
        return problem
    curve = {} if creep.is_straight else {"drift_curve": [creep.times.tolist(), creep.levels.tolist()]}
    problem = problem.with_background(drift_from=float(series.time[0]), **curve).withdrawing("end outlet")
    said = (
        f"Fitted a {'curved ' * bool(curve)}drift of the baseline, since the readings before and after the "
        f"pulse move by {creep.levels[-1] - creep.levels[0]:+.3g} (--corrections)."
    )
    doubt = (
        "The outlet does not return to its baseline, but stays beyond it. That was taken for a shift of the "
        "background. If it is tracer that leaves very slowly, the mean is too short; give --corrections none."
    )
    is_plain = creep.is_straight or creep.began_early
    return dataclasses.replace(problem.noting(said), warnings=(*problem.warnings, *[doubt] * (not is_plain)))


def may_drift(problem: TracerProblem, local: Curvature) -> bool:
    """After a single step, a drift could not be told from a slow tail."""
    is_pulse = _is_pulse(problem)
    is_busy = problem.test.input == "measured" and count_crossings(problem.data.inlet_samples()[1]) > 2
    if not (is_busy or is_pulse) or len(problem.rows) < 3 * _STRETCH:
        return False
    if not _can_drift(problem):
        return False
    if problem.background.inlet_drift:  # then a late hump that looks like a drift is no second path
        return True
    series = problem.series[0]
    line = beyond_parameters(problem, local, series.root_weights * (series.time - series.time.mean()))
    before = beyond_parameters(problem, local, local.residuals[problem.rows])
    slope = float(before @ line / (line @ line + 1e-300))
    after = before - slope * line
    is_slight = abs(slope) * np.ptp(series.time) < _SLIGHT_DRIFT * np.ptp(series.measured)
    is_beside_misfit = after @ after > before @ before / 2 and inflation_of(after) > _MISFIT_INFLATION
    slow_noise = inlet_noise(problem, local) * float(np.median(series.root_weights))
    if (is_slight and is_beside_misfit) or not pays(before, after, 1, slow_noise):
        return False
    return is_busy or _ends_follow(problem, local, after / series.root_weights, slope)


def with_drift(polisher: Polisher, optimum: Optimum) -> tuple[Polisher, Optimum]:
    """A straight drift, if it pays and the readings without tracer follow it."""
    plain = cast(TracerProblem, polisher.problem)
    if not may_drift(plain, optimum.curvature):
        return polisher, optimum
    time = plain.series[0].time
    problem = plain.with_background(drift_from=float(time[0]))
    found = (drifting := polisher.on(problem)).refit(optimum)
    residuals, slope = found.curvature.residuals[problem.rows], found.curvature.values[-1]
    if not (plain.background.inlet_drift or pays(optimum.curvature.residuals[problem.rows], residuals, 1)):
        return polisher, optimum
    said = (
        f"Fitted a drift of the baseline, {slope * np.ptp(time):+.3g} over the record, since the readings "
        "show one (--corrections)."
    )
    return drifting.on(problem.withdrawing("end outlet").noting(said)), found


def _ends_follow(problem: TracerProblem, local: Curvature, left: np.ndarray, drift: float) -> bool:
    """Whether the pulse ends, and what a drift leaves is level before and after it."""
    series = problem.series[0]
    response = np.abs(
        local.jacobian[problem.rows, problem.place("gain")] / series.root_weights - problem.inlet.level
    )
    busy = np.flatnonzero(response >= _OVER * response.max())
    if len(left) - busy[-1] < _STRETCH:
        return False
    late = slice(min((busy[-1] + len(left)) // 2, len(left) - _STRETCH), None)
    for rows in (slice(min(quiet_opening(series.measured), busy[0])), late):
        time, misses = series.time[rows], left[rows]
        if len(time) >= _STRETCH and np.ptp(time) > 0:
            centred = time - time.mean()
            slope = centred @ misses / (centred @ centred)
            error = error_of_mean(misses - misses.mean() - slope * centred, len(time)) / centred.std()
            if abs(slope) > max(0.5 * abs(drift), SURE * error):
                return False
    return True


def swallowed_tail(problem: TracerProblem, local: Curvature) -> tuple[float, float, float] | None:
    """If the fit begins above the quiet readings: their level, its standard error, and the fit's level."""
    if problem.background.past_shapes or not (_has_free_baseline(problem) and _is_pulse(problem)):
        return None
    series, fitted = problem.series[0], problem.misfit.fitted(local.residuals)[problem.rows]
    peak = fitted[np.argmax(np.abs(fitted - fitted[0]))] - fitted[0]
    baseline, count = local.values[problem.place("baseline")], quiet_opening(series.measured)
    has_begun = problem.test.input == "pulse" and abs(fitted[0] - baseline) > 1e-3 * abs(peak)
    if has_begun or not count or not peak:
        return None
    elapsed = problem.background.elapsed(series.time)
    quiet = (series.measured - (0.0 if elapsed is None else local.values[-1] * elapsed))[:count]
    # A long lead-in may wander, and the baseline is where it ends.
    quiet = quiet[-max(int(_LATEST * count), 3 * _STRETCH) :]
    level, misses, count = median(quiet), series.values - fitted, len(quiet)
    late = misses[-len(misses) // 3 :]
    error = _error_of_level(without_trend(late, 2), count) if len(late) >= _STRETCH else noise_level(misses)
    error = max(error, float(np.std(quiet) / np.sqrt(count)), _PASSED_NOISE * inlet_noise(problem, local))
    rise = (fitted[0] - level) * np.sign(peak)
    if not max(SURE * error, _SLIGHT_RISE * abs(peak)) < rise < _IMPLAUSIBLE_RISE * abs(peak):
        return None
    # One or two low readings may be a logger's first glitch, unless a tail is there to be seen.
    ending = series.measured[-max(len(misses) // 3, 2) :]
    if count < 3 and (ending[0] - ending[-1]) * np.sign(peak) < rise / 2:
        return None
    return level, error, float(fitted[0])


def _error_of_level(noise: np.ndarray, count: int) -> float:
    """Of so many readings in a row. A short stretch shows slow noise better from one reading to the next."""
    lag_one = np.clip(lag_one_of(noise), 0, 1)
    share = min((1 + lag_one) / (count * (1 - lag_one) + 1e-300), 1)
    return max(error_of_mean(noise, count), float(np.std(noise) * np.sqrt(share)))


def with_quiet_baseline(polisher: Polisher, optimum: Optimum) -> tuple[Polisher, Optimum]:
    """The fit is held by one heavy reading, which unlike a bound also works for an inlet with an offset."""
    problem = cast(TracerProblem, polisher.problem)
    if (found := swallowed_tail(problem, optimum.curvature)) is None:
        return polisher, optimum
    level, error, risen = found
    readings, roots = problem.misfit.readings.copy(), problem.misfit.root_weights.copy()
    readings[0], roots[0] = level, _FIRMNESS * np.linalg.norm(roots)
    misfit = dataclasses.replace(problem.misfit, readings=readings, root_weights=roots)
    said = (
        f"Held the baseline to the quiet readings before the tracer, at {level:.5g}. Left free, it rose to "
        f"{risen:.5g} in place of a tail (--corrections)."
    )
    polisher = polisher.on(dataclasses.replace(problem, misfit=misfit, held_error=error).noting(said))
    return polisher, polisher.refit(optimum)


def without_unseen_background(polisher: Polisher, optimum: Optimum) -> tuple[Polisher, Optimum]:
    """Where a decaying tracer is sampled only after it has arrived, a free baseline would just trade against
    the age. Such readings are given net of their background, so it is zero unless they show otherwise.
    """
    problem: Any = polisher.problem
    baseline = problem.in_solving_order[problem.place("baseline")]
    if not is_sampled_late(problem.data) or np.isfinite([baseline.low, baseline.high]).any():
        return polisher, optimum
    said = "Held the baseline at zero: no reading shows a background to the decaying tracer (--corrections)."
    held = polisher.on(problem.constrained({"baseline": 0}, {}, ()).noting(said))
    found = held.refit(optimum)
    is_as_good = found.best.cost < optimum.best.cost * (1 + _BACKGROUND_GAIN / len(problem.rows))
    return (held, found) if is_as_good else (polisher, optimum)
