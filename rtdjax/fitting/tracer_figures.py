"""What the fit of a flow model adds to its parameters: the mean residence time and the recovery."""

import dataclasses

import numpy as np

from rtdjax.fitting.result import Fit, problem_of, propagate, solution_of
from rtdjax.models.parameters import slots
from rtdjax.problems.joint_subject import JointSubject
from rtdjax.problems.moment_method import recovery
from rtdjax.problems.tracer_problem import inlet_of
from rtdjax.problems.tracer_subject import TracerSubject


def with_tracer_figures(result: Fit) -> Fit:
    subject = problem_of(result)
    if isinstance(subject, JointSubject) and subject.alone and hasattr(result.model, "mean"):
        mean = result.estimate(lambda values: subject.fitted(values).mean())
        return dataclasses.replace(result, mean_residence_time=mean)
    if not isinstance(subject, TracerSubject):
        return result
    value, slopes = subject.mean_and_slopes(subject.fitted(result.values))
    mean = propagate(result, float(value), {name: float(slope) for name, slope in slopes.items()}, low=0.0)
    recovered = None
    if subject.mass is not None:
        factor = recovery(
            subject.test.duration or 1.0, subject.test.reference_flow, subject.mass, subject.test.input
        )
        recovered = propagate(result, factor * result.values["gain"], {"gain": factor})
    warnings = (*result.warnings, *_coverage_warnings(subject, result, mean.value))
    return dataclasses.replace(result, mean_residence_time=mean, recovery=recovered, warnings=warnings)


def _coverage_warnings(subject: TracerSubject, result: Fit, mean: float) -> list[str]:
    """Whether the record is long and fine enough for the model that came out."""
    time, readings = subject.data.outlet_samples()
    time, values, said = subject.test.on_clock(subject.data, time), result.values, []
    change = readings - result.residuals - values["baseline"]
    left = 0.0
    if subject.test.input != "measured" and values["gain"] != 0 and np.any(change != 0):
        final = values["gain"] * (subject.test.input == "step")
        left = abs(change[-1] - final) / (
            np.abs(change).max() if subject.test.input == "pulse" else abs(values["gain"])
        )
    if left > 0.1 or np.ptp(np.r_[time, inlet_of(subject.data, subject.test).times[0]]) < 1.2 * mean:
        said.append(
            "The record is too short: it ends while much of the tracer is still inside, so the mean "
            "residence time leans on the model's tail. Record for at least three times the mean."
        )
    gap = float(np.percentile(np.diff(np.unique(time)), 25))
    lags = [s.name for s in slots(subject.model) if s.declaration.domain == "time"]
    quick = [name for name in lags if values[name] < 0.7 * gap and not result.parameters[name].fixed]
    idle = solution_of(result, "Fits").assessment.findings.idle
    if quick := [name for name in quick if not any(name in names for names in idle.values())]:
        said.append(
            f"The record is too coarse for {' and '.join(quick)}: shorter than the time between "
            f"samples ({gap:.3g}). Sample faster."
        )
    return said
