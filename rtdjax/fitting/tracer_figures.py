"""What the fit of a flow model adds to its parameters: the mean residence time and the recovery."""

import dataclasses

import numpy as np

from rtdjax.fitting.result import Fit, problem_of, propagate, solution_of
from rtdjax.models.parameters import slots
from rtdjax.problems.joint_problem import JointProblem
from rtdjax.problems.moment_method import recovery
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.simulation.stages import mean_with_slopes


def with_tracer_figures(result: Fit) -> Fit:
    problem = problem_of(result)
    if isinstance(problem, JointProblem) and problem.alone and hasattr(result.model, "mean"):
        mean = result.estimate(lambda values: problem.fitted(values).mean())
        return dataclasses.replace(result, mean_residence_time=mean)
    if not isinstance(problem, TracerProblem):
        return result
    names = problem.model_names
    value, slopes = mean_with_slopes(problem.network, np.array([result.values[name] for name in names]))
    mean = propagate(result, value, dict(zip(names, slopes, strict=True)), low=0.0)
    recovered = None
    if problem.mass is not None:
        factor = recovery(
            problem.test.duration or 1.0, problem.test.reference_flow, problem.mass, problem.test.input
        )
        recovered = propagate(result, factor * result.values["gain"], {"gain": factor})
    warnings = (*result.warnings, *_coverage_warnings(problem, result, mean.value))
    return dataclasses.replace(result, mean_residence_time=mean, recovery=recovered, warnings=warnings)


def _coverage_warnings(problem: TracerProblem, result: Fit, mean: float) -> list[str]:
    """Whether the record is long and fine enough for the model that came out."""
    time, readings = problem.data.outlet_samples()
    time, values, said = problem.test.on_clock(problem.data, time), result.values, []
    change = readings - result.residuals - values["baseline"]
    left = 0.0
    if problem.test.input != "measured" and values["gain"] != 0 and np.any(change != 0):
        final = values["gain"] * (problem.test.input == "step")
        left = abs(change[-1] - final) / (
            np.abs(change).max() if problem.test.input == "pulse" else abs(values["gain"])
        )
    if left > 0.1 or np.ptp(np.r_[time, problem.inlet.times[0]]) < 1.2 * mean:
        said.append(
            "The record is too short: it ends while much of the tracer is still inside, so the mean "
            "residence time leans on the model's tail. Record for at least three times the mean."
        )
    gap = float(np.percentile(np.diff(np.unique(time)), 25))
    lags = [s.name for s in slots(problem.model) if s.declaration.domain == "time"]
    quick = [name for name in lags if values[name] < 0.7 * gap and not result.parameters[name].fixed]
    idle = solution_of(result, "Fits").assessment.findings.idle
    if quick := [name for name in quick if not any(name in names for names in idle.values())]:
        said.append(
            f"The record is too coarse for {' and '.join(quick)}: shorter than the time between "
            f"samples ({gap:.3g}). Sample faster."
        )
    return said
