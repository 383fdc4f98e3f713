"""From the arguments of `fit` to the problem that they describe."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from rtdjax.data.censoring import ABOVE, BELOW
from rtdjax.data.conversion import in_units
from rtdjax.data.experiment import Experiment
from rtdjax.data.record import Record, outlet_segments
from rtdjax.data.units import standard
from rtdjax.errors import InputError, check_choice, shorten
from rtdjax.models.expression import as_model
from rtdjax.models.parameters import scalar_slots, taking, time_parameters
from rtdjax.models.plant import Plant
from rtdjax.models.tracer_effects import EFFECTS
from rtdjax.models.user_models import notice_code
from rtdjax.numerics.user_code import is_built_in
from rtdjax.problems.constraints import by_entry, with_range
from rtdjax.problems.equation_problem import equation_problem, is_equations
from rtdjax.problems.flow_clocks import Clocks, clocks_of, mean_flows
from rtdjax.problems.joint_problem import joint_problem
from rtdjax.problems.linearity import with_linear_parameters
from rtdjax.problems.links import Ties, make_links
from rtdjax.problems.plant_problem import plant_problem
from rtdjax.problems.priors import Priors, under_prior
from rtdjax.problems.problem import Problem
from rtdjax.problems.tracer_problem import TracerProblem, tracer_problem
from rtdjax.simulation.engines import Diffrax

# A smooth record counts as having noise of this share of its range.
_LEAST_NOISE = 1e-3


def make_problem(
    model: Any,
    data: Any,
    fix: Mapping[str, Any],
    separate: Sequence[str] | None,
    tie: Ties | None,
    named: Collection[str] = (),
    **options: Any,
) -> tuple[Problem, dict[str, Any]]:
    """Returns the problem, and the fixed values with each list of them spread over the experiments.

    `named` are the parameters that have bounds or priors.
    """
    options["effects"] = _effects_asked(model, [*fix, *named], separate, tie or {})
    if isinstance(model, Plant):  # a fixed flow or volume sets the ranges of the others
        model = taking(model, {name: value for name, value in fix.items() if isinstance(value, int | float)})
    if not isinstance(data, tuple | list):
        if separate or any(np.ndim(value) for value in fix.values()):
            raise InputError("Separate parameters and lists of fixed values need a list of experiments.")
        problem = _single(model, data, **options)
        return (joint_problem([problem], make_links((), tie), alone=True) if tie else problem), dict(fix)
    if not data or options["mass"] is not None or options["weights"] is not None:
        raise InputError(
            "A joint fit takes one experiment or more, each with weights of its own, and no mass."
        )
    return _joint(model, _in_one_unit_of_flow(data), fix, separate, tie or {}, options)


def _effects_asked(
    model: Any, named: Sequence[str], separate: Sequence[str] | None, tie: Ties
) -> tuple[str, ...]:
    """A tracer has a loss or a retardation if the fit names it, unless the model or a tie has that name."""
    named = [*named, *tie, *([separate] if isinstance(separate, str) else separate or ())]
    asked = {str(name).partition("[")[0] for name in named}.intersection(EFFECTS)
    if not asked or isinstance(model, type) or is_equations(model):
        return ()
    arguments = (name for *_, names in make_links((), tie).ties for name in names if name not in tie)
    taken = {*as_model(model).parameters, *arguments}
    return tuple(name for name in EFFECTS if name in asked - taken)


def _joint(
    model: Any,
    data: Sequence[Any],
    fix: Mapping[str, Any],
    separate: Sequence[str] | None,
    tie: Ties,
    options: dict[str, Any],
) -> tuple[Problem, dict[str, Any]]:
    flows = mean_flows(data)
    data = _weighted_by_noise(data) if options["effects"] else data
    listed = {name: list(values) for name, values in fix.items() if np.ndim(values)}
    for name, values in listed.items():
        if len(values) != len(data):
            raise InputError(
                f"{name} has {len(values)} fixed values for {len(data)} experiments. Give one for each."
            )
    links, clocks = make_links((), tie), Clocks()
    if not is_equations(model):
        clocks = clocks_of(flows, time_parameters(as_model(model)), links, listed, options["reference_flow"])
    shared = options["reference_flow"] or (float(np.mean(flows)) if flows else None)
    references = flows if clocks.condition else [shared] * len(data)
    others = {name: value for name, value in options.items() if name != "reference_flow"}
    parts = [
        _single(model, record, reference_flow=reference, **others)
        for record, reference in zip(data, references, strict=True)
    ]
    if separate is None:
        terms = [term.name for part in parts for term in part.optional_terms if term.kind not in fix]
        separate = ["gain", "baseline"] if isinstance(parts[0], TracerProblem) else terms
        separate = [name for name in separate if name not in fix]
    separated = by_entry(model, dict.fromkeys([separate] if isinstance(separate, str) else separate))
    links = make_links([*separated, *listed], tie)
    spread = {
        links.public(name, number): value
        for name, values in listed.items()
        for number, value in enumerate(values)
        if value is not None
    }
    plain = {name: value for name, value in fix.items() if name not in listed}
    problem = dataclasses.replace(joint_problem(parts, links), flows=flows, flow_condition=clocks.condition)
    if "loss_rate" in options["effects"] and "gain" in links.separate and "gain" not in listed:
        problem = problem.noting(
            "Each record has a gain of its own, so a loss shows only in the shape of its curve. If the doses "
            "are known, the lost mass tells more: divide each record by its dose, and share the gain."
        )
    return problem.noting(*clocks.steps).warning(*clocks.warnings), plain | spread


def _weighted_by_noise(data: Sequence[Any]) -> Sequence[Any]:
    """Different tracers come in different units, and the one with the larger numbers would decide the fit."""
    if not all(isinstance(record, Record) and record.weights is None for record in data):
        return data
    outlets = map(outlet_segments, data)
    levels = [max(outlet.noise, _LEAST_NOISE * np.ptp(outlet.values)) or 1.0 for outlet in outlets]
    step = "Weighted each record by its noise, so that their units do not matter (--weights)."
    return [
        record.replace(weights=np.full(len(record), (max(levels) / level) ** 2)).noting([step])
        for record, level in zip(data, levels, strict=True)
    ]


def _in_one_unit_of_flow(data: Sequence[Any]) -> list[Any]:
    """Converts to the unit of the first record which names one, since all share a reference flow."""
    units = [standard(record.flow_unit) if isinstance(record, Record) else "" for record in data]
    unit, converted = next(filter(None, units), ""), []
    for record, record_unit in zip(data, units, strict=True):
        if isinstance(record, Record) and record.flow is not None and record_unit != unit:
            done = "Converted the flow to" if record_unit else "Took the flow to be in"
            step = f"{done} {unit}, the unit of another record."
            record = in_units(record, flow_unit=unit).replace(flow_unit=unit).noting([step])
        converted.append(record)
    return converted


def observed(
    problem: Problem, loss: str, loss_scale: float | None, scale: str, priors: Priors, detect_limits: bool
) -> Problem:
    """Gives a constrained problem its likelihood and priors."""
    for name in priors:
        check_choice("parameter", name, [unknown.name for unknown in problem.unknowns])
    unknowns = tuple(under_prior(u, priors[u.name]) if u.name in priors else u for u in problem.unknowns)
    priors = {u.name: priors[u.name] for u in unknowns if u.name in priors and not u.is_fixed}
    sides, steps = problem.limits(detect_limits), []
    is_mixed = any(not np.array_equal(series.values, series.measured) for series in problem.series)
    if is_mixed and (scale == "log" or sides.any()):
        raise InputError(
            "A weight matrix mixes the outputs, so it takes no limits or log scale. Weight each alone."
        )
    if scale == "log":
        if below := np.sum(problem.misfit.readings[problem.rows] <= 0):
            raise InputError(
                f"A logarithmic scale needs readings above zero, and {below} are not. Leave them out, as "
                "with --window or --missing 0."
            )
        steps.append(
            "Fitted the logarithms of the readings, so that each counts by its relative error (--scale)."
        )
    if sides.any():
        kinds = {BELOW: "at a lower limit", ABOVE: "at an upper limit, as of a saturated sensor,"}
        counts = [
            f"{np.sum(sides == side)} reading(s) {where}" for side, where in kinds.items() if side in sides
        ]
        steps.append(
            f"Took {' and '.join(counts)} as censored: the truth lies somewhere beyond (--corrections)."
        )
    if priors:
        steps.append(f"Used the priors of {', '.join(priors)}, in the estimates and their errors (--prior).")
    likelihood = {"sides": sides if sides.any() else None, "loss": loss, "loss_scale": loss_scale}
    return problem.observed_as(unknowns=unknowns, priors=priors, is_log=scale == "log", **likelihood).noting(
        *steps
    )


def ready_to_search(problem: Problem) -> Problem:
    """Finds the linear parameters of a constrained problem, and gives each other one a range."""
    if problem.spread == 0:
        raise InputError("The readings are flat, so there is nothing to fit. Check the outputs.")
    free, readings = sum(not u.is_fixed for u in problem.unknowns), len(problem.rows)
    if readings <= free:
        raise InputError(
            f"The record is too short: {readings} readings cannot give {free} parameters and their errors. "
            "Fix some parameters, or choose a simpler model."
        )
    problem.check_posed()
    problem = with_linear_parameters(problem.sized({u.name: u.high for u in problem.unknowns}))
    return dataclasses.replace(problem, unknowns=tuple(map(with_range, problem.unknowns)))


def _single(
    model: Any,
    data: Any,
    engine: Diffrax | None,
    weights: Any,
    reference_flow: float | None,
    mass: float | None,
    level: str,
    effects: Sequence[str],
) -> Problem:
    if not isinstance(data, Record | Experiment):
        raise InputError(
            f"fit takes a Record, an Experiment or a list of them, not {shorten(repr(data))}. Make one with "
            "rtdjax.read or rtdjax.Record."
        )
    if isinstance(model, type):
        raise InputError(f"fit takes a model, not its class. Write {model.__name__}().")
    data = data if weights is None else data.replace(weights=weights)
    if is_equations(model):
        if mass is not None or level != "clock":
            raise InputError("The mass and the level are options for flow models. Leave them out.")
        if isinstance(model, Plant):
            return plant_problem(model, data, engine)
        return equation_problem(model, data, engine)
    if isinstance(data, Experiment):
        raise InputError(
            "A flow model is fitted to a Record. An Experiment is for a Plant, an ODE or a function."
        )
    notice_code(model := as_model(model))
    if arrays := [slot for slot in scalar_slots(model) if slot.entry and is_built_in(type(slot.owner))]:
        raise InputError(f"{arrays[0].own_name} is one number, not an array. For many records use fit_many.")
    return tracer_problem(model, data, reference_flow, mass, level, effects)
