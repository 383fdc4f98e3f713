"""What the fit of a flow model adds to its parameters: the mean residence time, and the checks on it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rtdjax.data.findings import has_code, warning
from rtdjax.fitting.averaging import Average, averaged, least_mean, level_as_tracer
from rtdjax.fitting.candidates import late_peaks
from rtdjax.fitting.field_figures import with_field_figures
from rtdjax.fitting.result import (
    Fit,
    Workings,
    problem_of,
    propagate,
    solution_of,
    with_alternatives,
    with_warnings,
)
from rtdjax.fitting.tracer_checks import coarseness_warnings, mean_warnings, record_warnings, shares_left
from rtdjax.models.base import has_mean
from rtdjax.problems.joint_problem import JointProblem
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.simulation.figures import mean_figure
from rtdjax.simulation.stages import means_with_jacobian
from rtdjax.simulation.tabulation import step_table
from rtdjax.uncertainty.diagnosis import looks_like_misfit
from rtdjax.uncertainty.estimates import NORMAL_95, Estimate, spanning, within
from rtdjax.uncertainty.posterior import local_estimates

# An infinite mean comes out as a huge one. Only beyond this many typical times is the model asked.
_SUSPECT = 3
# A mean that misfit moves by less than the first share is as good as right. One that it moves by more than
# the second is wrong, however wide its interval.
_SLIGHT, _GROSS = 0.02, 0.1
# An interval that reaches further than this share below the mean is checked against the recorded part.
_WIDE = 0.15


def with_tracer_figures(results: Sequence[Fit], checks_structure: bool) -> list[Fit]:
    """Takes fits of one model."""
    problem = problem_of(first := results[0])
    if isinstance(problem, JointProblem) and problem.alone and problem.tracer_parts:
        mean = first.estimate(lambda values: problem.fitted(values).mean())
        return [with_warnings(dataclasses.replace(first, mean_residence_time=mean), record_warnings(first))]
    if not isinstance(problem, TracerProblem):
        return [with_field_figures(with_warnings(result, record_warnings(result))) for result in results]
    names, finished = problem.model_names, []
    values = np.array([[result.parameters[name].value for name in names] for result in results])
    each = zip(results, *means_with_jacobian(problem.network, values), shares_left(results), strict=True)
    for result, mean, gradient, left in each:
        estimate = propagate(result, mean, dict(zip(names, gradient, strict=True)), low=0.0)
        finished.append(with_field_figures(_with_mean(result, estimate, checks_structure, left)))
    return finished


def _with_mean(result: Fit, mean: Estimate, checks_structure: bool, left: np.ndarray | None) -> Fit:
    problem, posterior = problem_of(result), solution_of(result, "Means").posterior
    assert isinstance(problem, TracerProblem)
    if mean.value > _SUSPECT * problem.outline.typical and not has_mean(result.model):
        step = "The model's tail is so long that its mean is infinite. Go by t50, or by its own parameters."
        endless = Estimate(np.inf, np.inf, -np.inf, np.inf)
        result = dataclasses.replace(result, mean_residence_time=endless, steps=(*result.steps, step))
        return with_warnings(result, record_warnings(result, has_mean=False))
    if posterior.alternatives:
        mean = with_alternatives(result, _mean_of)["mean"]
    result, readings = dataclasses.replace(result, mean_residence_time=mean), None
    if posterior.surroundings.explains_nothing:
        return with_warnings(result, record_warnings(result))
    if problem.test.effects:  # the curve is not the water's E(t), with which the further checks compare it
        return with_warnings(result, [*record_warnings(result), *mean_warnings(problem, mean, None)])
    if mean.low < (1 - _WIDE) * mean.value and mean.stderr < np.inf:
        mean = within(mean, min(least_mean(result), mean.value))
    if "tail" in problem.free_terms:
        level, times = level_as_tracer(result, step_table(result.model, 1e-5, 0.999), result.values["tail"])
        readings = Average({}, mean.value, times.get("mean", mean.value), level)
        mean = spanning(mean, [readings.as_tracer])
    result = dataclasses.replace(result, mean_residence_time=mean)
    warnings = [
        *record_warnings(result, left=left),
        *mean_warnings(problem, mean, readings),
        *coarseness_warnings(result, problem),
    ]
    result = with_warnings(result, warnings)
    return _with_structure_checked(result, problem, mean) if checks_structure else result


def _mean_of(result: Fit) -> dict[str, Estimate]:
    value, gradient = mean_figure(model := result.model)
    return {"mean": propagate(result, value, dict(zip(model.parameters, gradient, strict=True)), low=0.0)}


def _with_structure_checked(result: Fit, problem: TracerProblem, mean: Estimate) -> Fit:
    """Compares the mean with the one that the free-form correction gives, where the record shows misfit."""
    solution, posterior, _ = solution_of(result, "Checks")
    if mean.fixed or not result.converged or has_code(result.warnings, "never_settles"):
        return result
    # A low, late hump passes for correlated noise or for a drift.
    may_hide_hump = problem.free_terms or posterior.errors.noise[0].is_correlated
    peaks = late_peaks(problem.data, problem.test) if may_hide_hump else None
    if not (peaks or "tail" in problem.free_terms or looks_like_misfit(solution, posterior)):
        return result
    if (corrected := averaged([result], [1.0], only_mean=True)) is None:
        return result
    result = _spanning_area(result, corrected)
    other, unit = corrected.as_background, f" {problem.time_unit}".rstrip()
    shift = other / mean.value - 1
    if abs(shift) > (_GROSS if mean.low <= other <= mean.high else _SLIGHT):
        return with_warnings(result, [warning("misfit_moves_mean", mean=other, unit=unit, shift=shift)])
    if peaks and "drift" in problem.free_terms:
        return with_warnings(result, [warning("late_hump", age=float(peaks[1].time), unit=unit)])
    step = f"With what the model misses of the curve, the mean is {other:.4g}{unit} ({shift:+.1%})."
    return dataclasses.replace(result, steps=(*result.steps, step))


def _spanning_area(result: Fit, corrected: Average) -> Fit:
    """The area and the baseline belong to the curve, so their errors allow for the model's misfit.

    That matters where the baseline has risen in place of a tail.
    """
    solution, posterior, traces = solution_of(result, "Checks")
    gain, errors = result.values["gain"], posterior.errors
    changes = {
        "gain": np.sign(gain) * corrected.figures["area"].value - gain,
        "baseline": corrected.baseline_change,
    }
    shift = np.array([changes.get(name, 0.0) for name in result.free_parameters])
    added = np.outer(shift, shift) / NORMAL_95**2
    errors = errors._replace(reported=errors.reported.plus(added), outside=errors.outside + added)
    widened = local_estimates(solution.problem, solution.curvature, errors.reported)
    return dataclasses.replace(
        result,
        parameters=result.parameters | {name: widened[name] for name in changes},
        _covariances=result._covariances | {"reported": errors.reported},
        _solved=Workings(solution, posterior._replace(errors=errors), traces),
    )
