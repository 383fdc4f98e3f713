"""`fit`: from a model and data to a result, with no starting guess."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from rtdjax.data.record import Record
from rtdjax.errors import InputError, check_choice, shorten
from rtdjax.estimation.assessment import Assessment, assess
from rtdjax.estimation.covariance import NOISE_MODELS
from rtdjax.estimation.diagnosis import diagnose, noise_sentence
from rtdjax.estimation.polish import Polisher
from rtdjax.estimation.problem import Bounds, Problem
from rtdjax.estimation.result import Fit
from rtdjax.estimation.search import Optimum, Progress, Settings
from rtdjax.estimation.search import search as global_search
from rtdjax.estimation.subject import Subject
from rtdjax.estimation.tracer_subject import TracerSubject
from rtdjax.models.expression import as_model
from rtdjax.simulation.engines import Diffrax, as_engine
from rtdjax.version import __version__


class Solved(NamedTuple):
    """What later analysis of a fit needs beyond its result."""

    problem: Problem
    polisher: Polisher
    assessment: Assessment


def fit(
    model: Any,
    record: Any,
    *,
    fix: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    order: Sequence[tuple[str, str]] = (),
    weights: ArrayLike | None = None,
    seed: int = 0,
    engine: str | Diffrax = "auto",
    search: str = "de",
    refine: str = "levenberg-marquardt",
    effort: int = 1,
    max_steps: int = 200,
    noise: str = "auto",
    reference_flow: float | None = None,
    mass: float | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Fit a model to a record by least squares. Values in the model are hints; none is needed.

    Args:
        model: A model, or an expression such as "delay >> tanks".
        record: A `Record`.
        fix: Values to hold, by name; "gain" and "baseline" are parameters too.
        bounds: (low, high) by name, with None for an open side.
        order: Pairs of names (smaller, larger).
        weights: One for each row, multiplying its squared residual: 1/variance, up to a factor.
        seed: The same seed gives the same result.
        engine: "auto", "diffrax", or a `Diffrax` with settings.
        search: "de" for differential evolution, or "none" to refine hints and moments only.
        refine: "levenberg-marquardt", "bfgs" or "lbfgs".
        effort: Multiplies the rounds of the global search.
        max_steps: For each refinement.
        noise: "auto" corrects the errors for correlated or level-dependent noise; "white" does not.
        reference_flow: The flow at which times are reported; the record's mean by default.
        mass: The injected mass, for the tracer recovery.
        progress: Called with the share of the work done and a few words.
    """
    settings, chosen = Settings(seed, search, refine, max_steps, effort), as_engine(engine)
    check_choice("noise model", noise, NOISE_MODELS)
    if not isinstance(record, Record):
        raise InputError(
            f"fit takes a Record, not {shorten(repr(record))}. Make one with rtdjax.read or rtdjax.Record."
        )
    if weights is not None:
        record = record.replace(weights=weights)
    subject = TracerSubject.of(as_model(model), record, reference_flow, mass)
    constraints = (dict(fix or {}), dict(bounds or {}), list(order))

    problem = subject.problem().constrained(*constraints)
    _check_enough_readings(problem)
    polisher = Polisher(problem, refine, max_steps)
    optimum = global_search(polisher, settings, progress)
    found = dict(zip((u.name for u in problem.in_solving_order), optimum.curvature.values, strict=True))
    if chosen is not None and (final := subject.final_problem(found, chosen)) is not None:
        if progress is not None:
            progress(0.8, "refining with Diffrax")
        problem = final.constrained(*constraints)
        polisher = Polisher(problem, refine, max_steps)
        start = polisher.descend(optimum.best.unit)
        if not np.isfinite(start.cost):
            raise InputError(
                "Diffrax could not solve this model. Loosen its tolerance, or use the default engine."
            )
        optimum = Optimum(*polisher.polish(start), optimum.others)

    options = dataclasses.asdict(settings) | dict(zip(("fix", "bounds", "order"), constraints, strict=True))
    options |= {"engine": "auto" if chosen is None else "diffrax", "noise": noise, "mass": mass}
    return conclude(subject, polisher, optimum, options)


def conclude(subject: Subject, polisher: Polisher, optimum: Optimum, options: dict[str, Any]) -> Fit:
    """The result at an optimum."""
    problem = polisher.problem
    assessment = assess(problem, polisher, optimum, options["noise"] == "auto")
    errors, weighted = assessment.errors, assessment.optimum.curvature.residuals
    plain = np.concatenate([weighted[series.rows] / series.root_weights for series in problem.series])
    noise_steps = (
        noise_sentence(s.name, noise) for s, noise in zip(problem.series, errors.noise, strict=True)
    )
    result = Fit(
        parameters=assessment.estimates,
        mean_residence_time=None,
        rmse=float(np.sqrt(np.mean(plain**2))),
        n_samples=len(plain),
        converged=bool(optimum.converged),
        warnings=(*subject.warnings, *diagnose(problem, assessment)),
        steps=(*subject.steps, *filter(None, noise_steps)),
        notes=subject.notes,
        sum_of_squares=float(weighted @ weighted),
        r_squared=1 - float(weighted @ weighted) / problem.spread,
        log_likelihood=errors.log_likelihood
        + sum(float(np.log(s.root_weights).sum()) for s in problem.series),
        effective_samples=len(plain) / errors.inflation,
        noise=errors.noise,
        recovery=None,
        options=options,
        version=__version__,
        data_hash=subject.fingerprint(),
        _covariances={
            "reported": errors.reported,
            "hessian": errors.hessian,
            "gauss_newton": errors.gauss_newton,
        },
        _subject=subject,
        _solved=Solved(problem, polisher, assessment),
    )
    return subject.completed(result)


def _check_enough_readings(problem: Problem) -> None:
    free, readings = sum(not u.is_fixed for u in problem.unknowns), len(problem.rows)
    if readings <= free:
        raise InputError(
            f"The record is too short: {readings} readings cannot give {free} parameters and their errors. "
            "Fix some parameters, or choose a simpler model."
        )
