"""`fit`: from a model and data to a result, with no starting guess."""

from collections.abc import Mapping, Sequence
from typing import Any

from rtdjax.fitting.candidates import Contender
from rtdjax.fitting.conclusion import conclude
from rtdjax.fitting.driver import Arguments, CommonRows, Options, solved
from rtdjax.fitting.result import Fit
from rtdjax.problems.constraints import Bounds, parameter_names
from rtdjax.problems.equation_problem import is_equations
from rtdjax.problems.links import Ties
from rtdjax.problems.priors import Priors
from rtdjax.search.budget import Progress
from rtdjax.search.genetic import Genetic
from rtdjax.search.polish import Solution
from rtdjax.simulation.engines import Diffrax

_LINEAR = {"gain", "baseline"}


def fit(
    model: Any,
    record: Any,
    *,
    fix: Mapping[str, Any] | None = None,
    bounds: Bounds | None = None,
    order: Sequence[tuple[str, str]] = (),
    weights: Any = None,
    separate: Sequence[str] | None = None,
    tie: Ties | None = None,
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
    budget: float | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Fit a model to a record by least squares. Values in the model are hints; none is needed.

    Args:
        model: A flow model, an expression such as "delay >> tanks", a `Plant`, an `ODE` or a network
            with one, or a function.
        record: A `Record` or an `Experiment`, or a list of them to fit together.
        fix: Values to hold, by name; "gain" and "baseline" are parameters too. A list holds
            one value for each experiment, with None where it is fitted.
        bounds: (low, high) by name, with None for an open side.
        order: Pairs of names (smaller, larger).
        weights: One for each row, multiplying its squared residual: 1/variance, up to a factor.
        separate: Parameters that each experiment has of its own; by default gain and baseline.
        tie: Parameters that follow from others: a formula such as "V / Q", or a function whose arguments
            name them.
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
        corrections: "auto" allows for a drift, a level left behind, an unsteady start, lone spikes and
            a floor or ceiling, where the record shows them; "none" does not.
        budget: Seconds after which the search stops with the best so far. A compilation is not interrupted.
        progress: Called with the share of the work done and a few words.
    """
    arguments = dict(locals())
    return conclude(*solved(Contender(model), record, arguments))


DEFAULTS: dict[str, Any] = dict(fit.__kwdefaults__ or {})


def known_names(model: object) -> set[str]:
    """Returns the names that a constraint on this model may have."""
    return {*parameter_names(model), *(() if is_equations(model) else _LINEAR)}


def solve_contender(
    contender: Contender, record: object, arguments: Arguments, common_rows: CommonRows | None = None
) -> tuple[Solution, Options]:
    """Applies only those of the user's constraints that name the contender's parameters."""
    names = known_names(contender.model)
    fix, bounds, priors = (
        {name: given for name, given in (arguments[key] or {}).items() if name in names}
        for key in ("fix", "bounds", "priors")
    )
    order = [pair for pair in arguments["order"] or () if names.issuperset(pair)]
    if not (fix.keys() | bounds.keys()) - _LINEAR and not order:
        bounds, order = {**contender.bounds, **bounds}, list(contender.order)
    constraints = {"fix": fix, "bounds": bounds, "order": order, "priors": priors}
    return solved(contender, record, {**arguments, **constraints, "progress": None}, common_rows)


def fit_contender(contender: Contender, record: object, arguments: Arguments) -> Fit:
    return conclude(*solve_contender(contender, record, arguments), True, contender.is_flexible)
