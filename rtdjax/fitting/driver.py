"""The one way from a model and data to an optimum, for single, joint and ranked fits of any kind of model."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rtdjax.data.findings import listed, warning
from rtdjax.data.quantities import check_field_options
from rtdjax.errors import InputError, check_choice, check_positive
from rtdjax.fitting.candidates import Contender
from rtdjax.fitting.inlet_history import with_inlet_history
from rtdjax.fitting.probe_terms import for_every_probe, with_needed_terms, with_terms_held
from rtdjax.fitting.terms import CORRECTIONS, with_best_terms, with_likely_terms, without_unseen_background
from rtdjax.fitting.trained import naming_held_arrays, trained
from rtdjax.models.weights import weights_of
from rtdjax.problems.constraints import by_entry
from rtdjax.problems.lengths import tied_by_length
from rtdjax.problems.losses import check_loss
from rtdjax.problems.observations import SCALES
from rtdjax.problems.posing import make_problem, observed, ready_to_search
from rtdjax.problems.priors import check_priors
from rtdjax.problems.problem import Problem
from rtdjax.search.budget import tell, timed_by
from rtdjax.search.meshes import on_sufficient_mesh
from rtdjax.search.optimise import calibrated, optimise, resumed
from rtdjax.search.own_refiner import name_of
from rtdjax.search.polish import METHODS, Solution
from rtdjax.search.rounds import Settings
from rtdjax.search.stiffness import with_fitting_solver
from rtdjax.simulation.engines import Diffrax, as_engine
from rtdjax.uncertainty.covariance import NOISE_MODELS

# The arguments of `fit` by name, and those of them that a result keeps, as plain values.
Arguments = Mapping[str, Any]
Options = dict[str, Any]
_AS_GIVEN = (
    "noise",
    "mass",
    "loss",
    "loss_scale",
    "level",
    "corrections",
    "calibration",
    "length",
    "area",
    "scale",
)


class CommonRows(NamedTuple):
    """The first row that counts for all candidates of a ranking, and one's solution on its own rows."""

    first: int
    earlier: Solution


def recorded_options(arguments: Arguments) -> Options:
    """Checks the arguments, and returns those that a result keeps."""
    check_choice("noise model", arguments["noise"], NOISE_MODELS)
    check_choice("level", arguments["level"], ("clock", "balance"))
    check_choice("kind of corrections", arguments["corrections"], CORRECTIONS)
    check_choice("scale", arguments["scale"], SCALES)
    check_field_options(**{name: arguments[name] for name in ("mass", "calibration", "length", "area")})
    check_loss(arguments["loss"], arguments["loss_scale"])
    check_priors(priors := arguments["priors"] or {})
    refine = arguments["refine"]
    settings = _settings({**arguments, "refine": refine if isinstance(refine, str) else METHODS[0]})
    return dataclasses.asdict(settings) | {
        "refine": refine if isinstance(refine, str) else name_of(refine),
        "priors": {
            name: "function" if callable(prior) else list(map(float, prior)) for name, prior in priors.items()
        },
        "fix": dict(arguments["fix"] or {}),
        "bounds": dict(arguments["bounds"] or {}),
        "order": list(arguments["order"] or ()),
        "engine": "auto" if arguments["engine"] == "auto" else "diffrax",
        **{name: arguments[name] for name in _AS_GIVEN},
    }


def _settings(arguments: Arguments) -> Settings:
    return Settings(**{field.name: arguments[field.name] for field in dataclasses.fields(Settings)})


def posed(model: object, data: object, arguments: Arguments) -> tuple[Problem, Options]:
    """Returns the problem with its constraints, likelihood and priors, but no further terms."""
    options = recorded_options(arguments)
    given = {
        name: arguments[name] for name in ("weights", "reference_flow", "mass", "level", "separate", "tie")
    }
    fix, engine = by_entry(model, options["fix"]), as_engine(arguments["engine"])
    named = [*options["bounds"], *options["priors"]]
    problem, options["fix"] = make_problem(model, data, fix, named=named, engine=engine, **given)
    options["bounds"] = by_entry(model, options["bounds"], are_pairs=True)
    priors = by_entry(model, arguments["priors"] or {}, are_pairs=True)
    fix, bounds, priors = (
        for_every_probe(problem, given) for given in (options["fix"], options["bounds"], priors)
    )
    problem = naming_held_arrays(problem, model).constrained(fix, bounds, options["order"])
    problem = with_terms_held(problem, {*fix, *bounds, *priors})
    likelihood = options["loss"], options["loss_scale"], options["scale"], priors
    return observed(problem, *likelihood, options["corrections"] == "auto"), options


def solved(
    contender: Contender,
    data: object,
    arguments: Arguments,
    common_rows: CommonRows | None = None,
    adds_terms: bool = True,
) -> tuple[Solution, Options]:
    """Finds the optimum, with the terms that the record calls for."""
    check_positive(budget=arguments["budget"])
    with timed_by(arguments["budget"], arguments["progress"]) as clock:
        tell(0.0, "preparing")
        solution, options = _solved(contender, data, arguments, common_rows, adds_terms)
    if not clock.has_stopped:
        return solution, options
    stopped = solution.warning(warning("out_of_time", budget=arguments["budget"]))
    return stopped._replace(converged=False), options


def _solved(
    contender: Contender, data: object, arguments: Arguments, common_rows: CommonRows | None, adds_terms: bool
) -> tuple[Solution, Options]:
    first_row, earlier = common_rows or (None, None)
    arguments = tied_by_length(contender.model, data, arguments)
    problem, options = posed(contender.model, data, arguments)
    settings = _settings(arguments)
    adds_terms = adds_terms and options["corrections"] == "auto"

    def prepared(problem: Problem) -> Problem:
        problem = ready_to_search(problem)
        problem = with_likely_terms(problem, not contender.has_late_path) if adds_terms else problem
        if first_row:
            problem = problem.with_part(0, problem.tracer_parts[0].from_row(first_row))
        return with_fitting_solver(problem, settings.seed)

    if weights_of(contender.model):
        # The parameters that suit the first weights are only a start, for which the usual method will do.
        first = optimise(prepared(problem), dataclasses.replace(settings, refine=METHODS[0]), True)
        solution = trained(
            first, contender.model, settings, lambda model: prepared(posed(model, data, arguments)[0])
        )
    elif earlier is not None:
        solution = resumed(earlier, prepared(problem))
    else:
        solution = optimise(prepared(problem), settings, contender.briefly)
    solution = on_sufficient_mesh(solution)
    for number in range(len(problem.tracer_parts) if adds_terms else 0):
        solution = without_unseen_background(solution, number)
        solution = with_inlet_history(solution, number, settings, earlier)
        solution = with_best_terms(solution, number)
    if adds_terms and problem.optional_terms:
        solution = with_needed_terms(solution, lambda freed: optimise(freed, settings, True))
    solution = _on_final_engine(solution, as_engine(arguments["engine"]))
    problem = solution.problem
    problem.check(problem.named(solution.curvature.values))
    linear = [unknown.name for unknown in problem.unknowns if unknown.is_linear and not unknown.is_fixed]
    if problem.may_be_linear and not (problem.tracer_parts or problem.drift_names) and linear:
        solution = solution.noting(f"Solved directly for {listed(linear)}, in which the model is linear.")
    return solution, options


def _on_final_engine(solution: Solution, engine: Diffrax | None) -> Solution:
    problem = solution.problem
    if (misfit := problem.final_misfit(problem.named(solution.curvature.values), engine)) is None:
        return solution
    tell(0.8, "refining with Diffrax")
    polisher = solution.polisher.on(dataclasses.replace(problem, misfit=misfit))
    if not np.isfinite((start := polisher.descend(solution.best.unit)).cost):
        raise InputError(
            "Diffrax could not solve this model. Loosen its tolerance, or use the default engine."
        )
    return calibrated(polisher.polish(start))._replace(others=solution.others)
