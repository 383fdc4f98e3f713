"""From an optimum to its result: the posterior, the figures and the findings."""

from collections.abc import Sequence

import numpy as np

from rtdjax.data.findings import gravest_first, has_code
from rtdjax.fitting.driver import Options
from rtdjax.fitting.plant_figures import with_flows_checked
from rtdjax.fitting.result import Fit, Workings
from rtdjax.fitting.tracer_figures import with_tracer_figures
from rtdjax.search.polish import Solution
from rtdjax.uncertainty.assessment import assess
from rtdjax.uncertainty.covariance import estimate_errors
from rtdjax.uncertainty.diagnosis import diagnose, noise_steps, parameter_warnings
from rtdjax.uncertainty.likelihood import Likelihood
from rtdjax.uncertainty.posterior import Posterior
from rtdjax.version import __version__


def conclude(
    solution: Solution,
    options: Options,
    is_ranked: bool = False,
    is_flexible: bool = False,
    briefly: bool = False,
) -> Fit:
    """A model that `is_ranked` leaves the doubt about its structure to the ranking.

    One that `is_flexible` is there to follow the curve, and is expected to have parameters to spare.
    One that has no chance in a ranking is assessed `briefly`.
    """
    solution, posterior = assess(solution, options["noise"] == "auto", None, briefly, is_flexible)
    result = with_flows_checked(_result(solution, posterior, options, is_flexible))
    return with_tracer_figures([result], not is_ranked)[0]


def conclude_together(solutions: Sequence[Solution], options: Options) -> list[Fit]:
    """Takes one model on records of one padded length, at optima inside the bounds."""
    detect_noise, problems = options["noise"] == "auto", [solution.problem for solution in solutions]
    errors = estimate_errors(problems, [solution.curvature for solution in solutions], detect_noise)
    assessed = (
        assess(solution, detect_noise, known) for solution, known in zip(solutions, errors, strict=True)
    )
    return with_tracer_figures([_result(*pair, options) for pair in assessed], True)


def _result(solution: Solution, posterior: Posterior, options: Options, is_flexible: bool = False) -> Fit:
    problem, local, errors = solution.problem, solution.curvature, posterior.errors
    traces, rows = problem.traces(local.misses), problem.rows
    misses = np.concatenate([trace.measured - trace.fitted for trace in traces])
    if problem.sides is not None:  # a fit beyond the limit of a censored reading misses nothing
        misses = np.where(problem.sides[rows] * misses < 0, 0, misses)
    sum_of_squares = float(local.information[rows] @ local.residuals[rows] ** 2)
    steps = [*problem.steps]
    for series, noise in zip(problem.series, errors.noise, strict=True):
        steps += noise_steps(series.name, noise)
    warnings = diagnose(solution, posterior)
    if has_code(warnings, "out_of_time"):  # an unfinished search says nothing against the record
        warnings = [text for text in warnings if not has_code([text], "no_response")]
    spare = (
        [text for text in parameter_warnings(problem, posterior) if text in warnings] if is_flexible else []
    )
    unused = {
        problem.public(name, number)
        for number, part in enumerate(problem.tracer_parts)
        for name in part.background.names
        if name not in part.free_terms
    }
    unused |= {name for name in problem.drift_names if posterior.estimates[name][:2] == (0, 0)}
    return Fit(
        parameters={name: estimate for name, estimate in posterior.estimates.items() if name not in unused},
        mean_residence_time=None,
        rmse=float(np.sqrt(np.mean(misses**2))),
        n_samples=len(misses),
        converged=bool(solution.converged),
        warnings=gravest_first(text for text in warnings if text not in spare),
        steps=(*steps, *map(str, spare)),
        notes=problem.notes,
        sum_of_squares=sum_of_squares,
        r_squared=1 - sum_of_squares / problem.spread,
        log_likelihood=float(Likelihood(problem, local, errors)(local.misses)),
        effective_samples=len(misses) / errors.inflation,
        noise=errors.noise,
        recovery=None,
        options=options,
        version=__version__,
        data_hash=problem.fingerprint(),
        _covariances={
            "reported": errors.reported,
            "hessian": errors.exact,
            "gauss_newton": errors.gauss_newton,
        },
        _problem=problem,
        _solved=Workings(solution, posterior, traces),
    )
