"""What the fit of a flow model adds to its parameters: the mean residence time and the recovery."""

import dataclasses
from typing import cast

import numpy as np

from rtdjax.fitting.result import Fit, problem_of, propagate, solution_of
from rtdjax.models.parameters import slots
from rtdjax.problems.joint_problem import JointProblem
from rtdjax.problems.moment_method import recovery
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.simulation.stages import means_with_slopes
from rtdjax.uncertainty.estimates import Estimate


def with_tracer_figures(results: list[Fit]) -> list[Fit]:
    """For fits of one model."""
    problem = problem_of(first := results[0])
    if isinstance(problem, JointProblem) and problem.alone and hasattr(first.model, "mean"):
        mean = first.estimate(lambda values: problem.fitted(values).mean())
        return [dataclasses.replace(first, mean_residence_time=mean)]
    if not isinstance(problem, TracerProblem):
        return results
    names = problem.model_names
    values = np.array([[one.parameters[name].value for name in names] for one in results])
    return [
        _with_mean(one, propagate(one, mean, dict(zip(names, slopes, strict=True)), low=0.0))
        for one, mean, slopes in zip(results, *means_with_slopes(problem.network, values), strict=True)
    ]


def _with_mean(result: Fit, mean: Estimate) -> Fit:
    problem = cast(TracerProblem, problem_of(result))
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
    time, values, said = problem.time, result.values, []
    change = solution_of(result, "Fits").traces[0].fitted - values["baseline"]
    left = 0.0
    if problem.test.input != "measured" and values["gain"] != 0 and np.any(change != 0):
        final = values["gain"] * (problem.test.input == "step")
        left = abs(change[-1] - final) / (
            np.abs(change).max() if problem.test.input == "pulse" else abs(values["gain"])
        )
    if left > 0.1 or time[-1] - min(time[0], problem.inlet.times[0]) < 1.2 * mean:
        said.append(
            "The record is too short: it ends while much of the tracer is still inside, so the mean "
            "residence time leans on the model's tail. Record for at least three times the mean."
        )
    gaps = np.sort(np.diff(np.unique(time)))
    gap = float(gaps[len(gaps) // 4])
    lags = [s.name for s in slots(problem.model) if s.declaration.domain == "time"]
    quick = [name for name in lags if values[name] < 0.7 * gap and not result.parameters[name].fixed]
    idle = solution_of(result, "Fits").assessment.findings.idle
    if quick := [name for name in quick if not any(name in names for names in idle.values())]:
        said.append(
            f"The record is too coarse for {' and '.join(quick)}: shorter than the time between "
            f"samples ({gap:.3g}). Sample faster."
        )
    return said
