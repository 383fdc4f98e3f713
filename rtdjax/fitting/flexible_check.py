"""Whether a flexible model would give another mean than the one that the user has named."""

import dataclasses
from collections.abc import Callable

import numpy as np

from rtdjax.errors import InputError
from rtdjax.fitting.candidates import Contender, flexible_models, with_late_path
from rtdjax.fitting.evidence import chance_gain, inlet_noise
from rtdjax.fitting.result import Fit, problem_of, solution_of, with_grave_warnings
from rtdjax.fitting.scores import TEN_TO_ONE, scores_of
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.uncertainty.diagnosis import looks_like_misfit

# A mean that moves by less than the first share is as good as right. One that moves by more than the
# second is wrong, however wide its interval.
_SLIGHT, _GROSS = 0.02, 0.1


def with_flexible_check(result: Fit, fit_other: Callable[[Contender], Fit]) -> Fit:
    """Only where the record shows misfit or a hump, since the second fit takes longer than the first."""
    problem, mean = problem_of(result), result.mean_residence_time
    if (
        not isinstance(problem, TracerProblem)
        or mean is None
        or mean.fixed
        or not result.converged
        or mean.value == np.inf
    ):
        return result
    assessment = solution_of(result, "Checks").assessment
    # A low, late hump passes for correlated noise or for a drift.
    may_hide_hump = "drift" in problem.background.names or assessment.errors.noise[0].is_correlated
    if problem.test.level != "clock" or not (
        looks_like_misfit(problem, assessment)
        or (may_hide_hump and with_late_path(problem.data, problem.test) is not None)
    ):
        return result
    others = flexible_models(problem.data, problem.test.reference_flow)
    if not others or len(others[-1].model.parameters) <= len(problem.model_names):
        return result
    try:
        flexible = fit_other(others[-1])
    except InputError:
        return result
    other = flexible.mean_residence_time
    if other is None or np.subtract(*scores_of([result, flexible])) < TEN_TO_ONE:
        return result
    # A slow path can also follow the waves that the inlet's noise makes.
    waves = inlet_noise(problem, assessment.optimum.curvature)
    added = len(flexible.free_parameters) - len(result.free_parameters)
    if (result.rmse**2 - flexible.rmse**2) * result.n_samples < chance_gain(added) * waves**2:
        return result
    shift, is_beyond = other.value / mean.value - 1, not mean.low <= other.value <= mean.high
    expression = problem_of(flexible).describe(dict.fromkeys(flexible.values, np.nan), 4)
    found = (
        f"flexible model, {expression}, fits better (RMSE {flexible.rmse:.3g}) and has a "
        f"mean of {other.value:.4g} {problem.time_unit}".rstrip()
        + f", {abs(shift):.1%} {'more' if shift > 0 else 'less'}"
        + (" and beyond this interval." if is_beyond else ".")
    )
    if abs(shift) > (_SLIGHT if is_beyond else _GROSS):
        remedy = "Fit without --model (rtdjax.compare) for a mean that allows for the structure."
        # It says more than the same finding from the residuals alone.
        others = tuple(own for own in result.warnings if "structure is probably wrong" not in own)
        said = f"The model's structure is probably wrong: a {found} {remedy}"
        return with_grave_warnings(dataclasses.replace(result, warnings=others), [said])
    return dataclasses.replace(result, steps=(*result.steps, f"A {found}"))
