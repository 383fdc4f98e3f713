"""`fit`: from a model and data to a result, with no starting guess."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtdjax.data.quantities import check_field_options
from rtdjax.errors import InputError, check_choice
from rtdjax.fitting.candidates import Contender
from rtdjax.fitting.corrections import CORRECTIONS, before_search, corrected
from rtdjax.fitting.flexible_check import with_flexible_check
from rtdjax.fitting.result import Fit, solution_of
from rtdjax.fitting.tracer_figures import with_tracer_figures
from rtdjax.fitting.trained import naming_held_arrays, trained
from rtdjax.models.weights import weights_of
from rtdjax.problems.background import PASTS
from rtdjax.problems.constraints import Bounds, by_entry, parameter_names
from rtdjax.problems.equation_problem import is_equations
from rtdjax.problems.lengths import tied_by_length
from rtdjax.problems.posing import make_problem, ready_to_search
from rtdjax.problems.priors import Priors, check_priors
from rtdjax.problems.problem import Problem, Trace
from rtdjax.search.compiling_ahead import compiling_second_derivatives
from rtdjax.search.genetic import Genetic
from rtdjax.search.log_scale import SCALES, by_relative_errors, on_log_scale
from rtdjax.search.newton import sharpened
from rtdjax.search.own_refiner import name_of
from rtdjax.search.polish import METHODS, Optimum, Polisher
from rtdjax.search.robust import check_loss, make_robust
from rtdjax.search.rounds import Progress, Settings
from rtdjax.search.rounds import search as global_search
from rtdjax.search.stiffness import stiffer_at, with_fitting_solver
from rtdjax.search.widening import widened_as_needed
from rtdjax.search.with_priors import with_priors
from rtdjax.simulation.engines import Diffrax, as_engine
from rtdjax.uncertainty.assessment import Assessment, assess
from rtdjax.uncertainty.covariance import NOISE_MODELS, estimate_errors
from rtdjax.uncertainty.diagnosis import diagnose, listed, noise_sentence, parameter_sentences
from rtdjax.version import __version__

_LINEAR = {"gain", "baseline"}


class Solved(NamedTuple):
    """What later analysis of a fit needs beyond its result."""

    polisher: Polisher
    assessment: Assessment
    traces: tuple[Trace, ...]


def fit(
    model: Any,
    record: Any,
    *,
    fix: Mapping[str, Any] | None = None,
    bounds: Bounds | None = None,
    order: Sequence[tuple[str, str]] = (),
    weights: Any = None,
    separate: Sequence[str] | None = None,
    tie: Mapping[str, Callable[..., Any]] | None = None,
    loss: str = "squares",
    loss_scale: float | None = None,
    seed: int = 0,
    engine: str | Diffrax = "auto",
    search: str | Genetic = "de",
    refine: Any = "levenberg-marquardt",
    population: int | None = None,
    priors: Priors | None = None,
    effort: int = 1,
    max_steps: int = 200,
    noise: str = "auto",
    reference_flow: float | None = None,
    level: str = "clock",
    mass: float | str | None = None,
    calibration: float | str | None = None,
    length: Any = None,
    area: float | str | None = None,
    scale: str = "linear",
    corrections: str = "auto",
    progress: Progress | None = None,
) -> Fit:
    """Fit a model to a record by least squares. Values in the model are hints; none is needed.

    Args:
        model: A flow model, an expression such as "delay >> tanks", an `ODE` or a network with one,
            or a function.
        record: A `Record` or an `Experiment`, or a list of them to fit together.
        fix: Values to hold, by name; "gain" and "baseline" are parameters too. A list holds
            one value for each experiment.
        bounds: (low, high) by name, with None for an open side.
        order: Pairs of names (smaller, larger).
        weights: One for each row, multiplying its squared residual: 1/variance, up to a factor.
        separate: Parameters that each experiment has of its own; by default gain and baseline.
        tie: Parameters that are functions of others, named by the functions' arguments.
        loss: "squares", or "huber", "soft_l1" or "cauchy" to let wild readings count less.
        loss_scale: The noise level for those losses; by default estimated from the residuals.
        seed: The same seed gives the same result.
        engine: "auto", "diffrax", or a `Diffrax` with settings.
        search: "de" for differential evolution, "genetic" or a `Genetic` for Patel's algorithm, or "none"
            to refine hints and moments only.
        refine: "levenberg-marquardt", "bfgs", "lbfgs", or any Optax or Optimistix optimiser.
        population: How many candidates the global search evolves in each round.
        priors: By name, (mean, sd) or a JAX function that gives the log density.
        effort: Multiplies the rounds of the global search.
        max_steps: For each refinement.
        noise: "auto" corrects the errors for correlated or level-dependent noise; "white" does not.
        reference_flow: The flow at which times are reported; the record's mean by default.
        level: "clock" lets every part swell with the record's volume. "balance" is a pipe of fixed
            volume into a tank, by its true volume balance; the flow is the inflow.
        mass: The injected mass, such as 50.0 or "2 kg". Gives the discharge, or with a flow the recovery.
        calibration: The concentration for one unit of the outlet's reading, such as "0.47 mg/L".
        length: The distance travelled, such as 30.0 or "30 cm", for the velocity and the dispersion. Several
            records with one length each share those.
        area: The cross-section, which with a length and a flow gives the porosity.
        scale: "log" fits the logarithms of the readings, so that a low tail counts.
        corrections: "auto" allows for a drift, a baseline that would swallow a tail, an unsteady start,
            and a floor or ceiling, where the record shows them; "none" does not.
        progress: Called with the share of the work done and a few words.
    """
    arguments = dict(locals())
    return checked(_fit_as_given(Contender(model), record, arguments), arguments)


DEFAULTS: dict[str, Any] = dict(fit.__kwdefaults__ or {})


def checked(result: Fit, arguments: Mapping[str, Any]) -> Fit:
    """With what a flexible model says of it, for all the `arguments` of `fit`."""
    # Constraints on the named model's own parameters mean nothing to another.
    shared = {
        key: {n: own for n, own in (arguments[key] or {}).items() if n in _LINEAR}
        for key in ("fix", "bounds", "priors")
    }
    others = {
        **arguments,
        **shared,
        "order": (),
        "engine": "auto",
        "search": "de",
        "refine": DEFAULTS["refine"],
    }
    return with_flexible_check(result, lambda one: fit_contender(one, result.data, others))


def known_names(model: Any) -> set[str]:
    """Those that a constraint on this model may have."""
    return {*parameter_names(model), *(() if is_equations(model) else _LINEAR)}


def fit_contender(contender: Contender, record: Any, arguments: Mapping[str, Any]) -> Fit:
    """With those of the user's constraints that name its parameters, and unchecked."""
    names = known_names(contender.model)
    fix, bounds, priors = (
        {n: own for n, own in (arguments[key] or {}).items() if n in names}
        for key in ("fix", "bounds", "priors")
    )
    order = [pair for pair in arguments["order"] or () if names.issuperset(pair)]
    if not (fix.keys() | bounds.keys()) - _LINEAR and not order:
        bounds, order = {**contender.bounds, **bounds}, list(contender.order)
    own = {**arguments, "fix": fix, "bounds": bounds, "order": order, "priors": priors, "progress": None}
    result = _fit_as_given(contender, record, own)
    if not contender.is_flexible:
        return result
    # Such a model is there to follow the curve, and is expected to have parameters to spare.
    solved = solution_of(result, "Fits")
    spare = [
        own
        for own in parameter_sentences(solved.polisher.problem, solved.assessment)
        if own in result.warnings
    ]
    warnings = tuple(own for own in result.warnings if own not in spare)
    return dataclasses.replace(result, warnings=warnings, steps=(*result.steps, *spare))


def _fit_as_given(contender: Contender, record: Any, arguments: Mapping[str, Any]) -> Fit:
    model = contender.model
    arguments = tied_by_length(model, record, arguments)
    options, progress = recorded_options(arguments), arguments["progress"]
    settings, engine = _settings(arguments), as_engine(arguments["engine"])
    given = {
        name: arguments[name] for name in ("weights", "reference_flow", "mass", "level", "separate", "tie")
    }
    fix, priors = by_entry(model, options["fix"]), by_entry(model, arguments["priors"] or {}, are_pairs=True)
    options["bounds"], detect = (
        by_entry(model, options["bounds"], are_pairs=True),
        options["corrections"] == "auto" and options["scale"] == "linear",
    )

    def pose(model: Any) -> Problem:
        problem, options["fix"] = make_problem(model, record, fix, engine=engine, **given)
        problem = ready_to_search(naming_held_arrays(problem, model), options, priors)
        problem = by_relative_errors(problem) if options["scale"] == "log" else problem
        problem = before_search(problem, detect, may_creep=not contender.has_late_path)
        return with_fitting_solver(problem, settings.seed)

    def search_briefly(polisher: Polisher) -> Optimum | None:
        return global_search(polisher, settings, None, True)

    if weights_of(model):
        # The parameters that suit the first weights are only a start, for which the usual method will do.
        first = dataclasses.replace(settings, refine=METHODS[0])
        polisher, optimum = trained(*_searched(pose(model), first, progress, True), model, settings, pose)
    else:
        polisher, optimum = _searched(pose(model), settings, progress, contender.briefly)
    if options["scale"] == "log":
        polisher, optimum = on_log_scale(polisher, optimum)
    else:
        polisher, optimum = corrected(polisher, optimum, detect, search_briefly)
    if (
        final := polisher.problem.final_misfit(polisher.problem.named(optimum.curvature.values), engine)
    ) is not None:
        if progress is not None:
            progress(0.8, "refining with Diffrax")
        polisher = polisher.on(dataclasses.replace(polisher.problem, misfit=final))
        start = polisher.descend(optimum.best.unit)
        if not np.isfinite(start.cost):
            raise InputError(
                "Diffrax could not solve this model. Loosen its tolerance, or use the default engine."
            )
        optimum = polisher.polish(start)._replace(others=optimum.others)
    linear = [u.name for u in polisher.problem.unknowns if u.is_linear and not u.is_fixed]
    if polisher.problem.may_be_linear and linear:
        said = f"Solved directly for {listed(linear)}, in which the model is linear."
        polisher = polisher.on(polisher.problem.noting(said))
    if options["loss"] != "squares":
        polisher, optimum = make_robust(polisher, optimum, options["loss"], options["loss_scale"])
    if priors:
        polisher, optimum = with_priors(polisher, optimum, priors, search_briefly)
    polisher.problem.check(polisher.problem.named(optimum.curvature.values))
    return conclude(polisher, optimum, options)


def _searched(
    problem: Problem, settings: Settings, progress: Progress | None, briefly: bool
) -> tuple[Polisher, Optimum]:
    def search(polisher: Polisher) -> Optimum | None:
        return global_search(polisher, settings, progress, briefly)

    with compiling_second_derivatives(problem):
        optimum = search(polisher := Polisher(problem, settings.refine, settings.max_steps))
    if (stiff := stiffer_at(problem, optimum and optimum.best.unit)) is not None:
        optimum = search(polisher := polisher.on(stiff))
    if optimum is None:
        raise InputError(
            "The model could not be simulated for any candidate. Check its equations, its initial state, "
            "its fixed values and its bounds."
        )
    polisher, optimum = widened_as_needed(polisher, optimum, search)
    if problem.may_be_linear and settings.refine == METHODS[0] and not problem.jumps:
        optimum = sharpened(polisher, optimum)
    return polisher, optimum


def _settings(arguments: Mapping[str, Any]) -> Settings:
    return Settings(**{field.name: arguments[field.name] for field in dataclasses.fields(Settings)})


def recorded_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those arguments of `fit` that a result keeps, checked and as plain values."""
    check_choice("noise model", arguments["noise"], NOISE_MODELS)
    check_choice("level", arguments["level"], ("clock", "balance"))
    check_choice("kind of corrections", arguments["corrections"], CORRECTIONS)
    check_choice("scale", arguments["scale"], SCALES)
    check_field_options(**{name: arguments[name] for name in ("mass", "calibration", "length", "area")})
    check_loss(arguments["loss"], arguments["loss_scale"])
    check_priors(priors := arguments["priors"] or {})
    refine = arguments["refine"]
    settings = dataclasses.asdict(
        _settings({**arguments, "refine": refine if isinstance(refine, str) else METHODS[0]})
    )
    return settings | {
        "refine": refine if isinstance(refine, str) else name_of(refine),
        "priors": {
            name: "function" if callable(own) else list(map(float, own)) for name, own in priors.items()
        },
        "fix": dict(arguments["fix"] or {}),
        "bounds": dict(arguments["bounds"] or {}),
        "order": list(arguments["order"] or ()),
        "engine": "auto" if arguments["engine"] == "auto" else "diffrax",
        **{name: arguments[name] for name in ("noise", "mass", "loss", "loss_scale", "level", "corrections")},
        **{name: arguments[name] for name in ("calibration", "length", "area", "scale")},
    }


def conclude(polisher: Polisher, optimum: Optimum, options: dict[str, Any]) -> Fit:
    """The result at an optimum."""
    assessment = assess(polisher, optimum, options["noise"] == "auto")
    return with_tracer_figures([_result(polisher, assessment, options)])[0]


def conclude_together(problems: list[Problem], optima: list[Optimum], options: dict[str, Any]) -> list[Fit]:
    """For one model on records of one padded length, at optima inside the bounds."""
    detect_noise, results = options["noise"] == "auto", []
    errors = estimate_errors(problems, [optimum.curvature for optimum in optima], detect_noise)
    for polisher, optimum, own in zip(map(Polisher, problems), optima, errors, strict=True):
        results.append(_result(polisher, assess(polisher, optimum, detect_noise, own), options))
    return with_tracer_figures(results)


def _result(polisher: Polisher, assessment: Assessment, options: dict[str, Any]) -> Fit:
    problem = polisher.problem
    errors, weighted = (
        assessment.errors,
        assessment.optimum.curvature.residuals[: len(problem.misfit.readings)],
    )
    traces = problem.traces(weighted)
    plain = np.concatenate([trace.measured - trace.fitted for trace in traces])
    # A fit beyond the limit of a censored reading misses nothing.
    plain = np.where(problem.limits(options.get("corrections") == "auto")[problem.rows] * plain < 0, 0, plain)
    noise_steps = (
        noise_sentence(s.name, noise) for s, noise in zip(problem.series, errors.noise, strict=True)
    )
    return Fit(
        parameters={
            name: own for name, own in assessment.estimates.items() if not (own.fixed and name in PASTS)
        },
        mean_residence_time=None,
        rmse=float(np.sqrt(np.mean(plain**2))),
        n_samples=len(plain),
        converged=bool(assessment.optimum.converged),
        warnings=tuple(diagnose(problem, assessment)),
        steps=(*problem.steps, *filter(None, noise_steps)),
        notes=problem.notes,
        sum_of_squares=float(weighted @ weighted),
        r_squared=1 - float(weighted @ weighted) / problem.spread,
        log_likelihood=errors.log_likelihood
        + sum(float(np.log(s.root_weights).sum()) for s in problem.series),
        effective_samples=len(plain) / errors.inflation,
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
        _solved=Solved(polisher, assessment, traces),
    )
