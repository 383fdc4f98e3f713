"""What the fit of a flow model adds to its parameters: the mean residence time, and more."""

import dataclasses
from typing import cast

import numpy as np

from rtdjax.fitting.field_figures import with_field_figures
from rtdjax.fitting.result import Fit, problem_of, propagate, solution_of, spanning_rival, with_grave_warnings
from rtdjax.models.base import has_mean
from rtdjax.models.parameters import scalar_slots
from rtdjax.numerics.inlet import STEP
from rtdjax.problems.joint_problem import JointProblem
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.simulation.network import network_of
from rtdjax.simulation.stages import kernel_with_slopes, mean_of, means_with_slopes
from rtdjax.uncertainty.estimates import Estimate

# A record that ends with this share of the tracer inside is too short. One of so many means seldom does.
_MUCH_INSIDE, _LONG_ENOUGH = 0.08, 2.6
# An infinite mean comes out as a huge one. Only beyond this many typical times is the model asked.
_SUSPECT = 3


def with_tracer_figures(results: list[Fit]) -> list[Fit]:
    """For fits of one model."""
    problem = problem_of(first := results[0])
    if isinstance(problem, JointProblem) and problem.alone and isinstance(problem.parts[0], TracerProblem):
        mean = first.estimate(lambda values: problem.fitted(values).mean())
        return [dataclasses.replace(first, mean_residence_time=mean)]
    if not isinstance(problem, TracerProblem):
        return list(map(with_field_figures, results))
    names = problem.model_names
    values = np.array([[one.parameters[name].value for name in names] for one in results])
    return [
        with_field_figures(
            _with_mean(one, propagate(one, mean, dict(zip(names, slopes, strict=True)), low=0.0))
        )
        for one, mean, slopes in zip(results, *means_with_slopes(problem.network, values), strict=True)
    ]


def _with_mean(result: Fit, mean: Estimate) -> Fit:
    problem = cast(TracerProblem, problem_of(result))
    if mean.value > _SUSPECT * problem.outline.typical and not has_mean(result.model):
        said = "The model's tail is so long that its mean is infinite. Go by t50, or by its own parameters."
        endless = Estimate(np.inf, np.inf, -np.inf, np.inf)
        return dataclasses.replace(result, mean_residence_time=endless, steps=(*result.steps, said))
    mean = _spanning_rival(result, mean)
    result = dataclasses.replace(result, mean_residence_time=mean)
    result = dataclasses.replace(result, warnings=(*result.warnings, *_too_coarse(problem, result)))
    if (inside := _still_inside(problem, result, mean.value)) < _MUCH_INSIDE:
        return result
    said = (
        f"The record is too short: it ends while {inside:.0%} of the tracer is still inside, so the mean "
        "residence time leans on the model's tail. Record for longer."
    )
    return with_grave_warnings(result, [said])


def _spanning_rival(result: Fit, mean: Estimate) -> Estimate:
    def figures(rival: Fit) -> dict[str, Estimate]:
        return {"mean": mean._replace(value=mean_of(rival.model))}

    return spanning_rival(result, {"mean": mean}, figures)["mean"]


def _still_inside(problem: TracerProblem, result: Fit, mean: float) -> float:
    """The share of the first tracer, at the end of the record; zero where that is plainly small."""
    span = problem.time[-1] - problem.inlet.times[0]
    if not span < _LONG_ENOUGH * mean or solution_of(result, "Fits").assessment.findings.explains_nothing:
        return 0.0
    values = np.array([result.values[name] for name in problem.model_names])
    return 1 - float(kernel_with_slopes(network_of(problem.model), values, np.array([span]), STEP, 0)[0][0])


def _too_coarse(problem: TracerProblem, result: Fit) -> list[str]:
    time, values, said = problem.time, result.values, []
    gaps = np.diff(time)
    gaps = np.sort(gaps[gaps > 0])
    gap = float(gaps[len(gaps) // 4])
    lags = [s.name for s in scalar_slots(problem.model) if s.declaration.domain == "time"]
    quick = [name for name in lags if values[name] < 0.7 * gap and not result.parameters[name].fixed]
    idle = solution_of(result, "Fits").assessment.findings.idle
    if quick := [name for name in quick if not any(name in names for names in idle.values())]:
        said.append(
            f"The record is too coarse for {' and '.join(quick)}: shorter than the time between "
            f"samples ({gap:.3g}), so its value is only a rough one. Sample faster."
        )
    return said
