"""The problem of fitting a plant to the readings of its probes."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, cast

import numpy as np

from rtdjax.data.experiment import Experiment
from rtdjax.data.findings import warning
from rtdjax.data.record import Record
from rtdjax.data.signals import usual_spacing
from rtdjax.errors import InputError, check_choice
from rtdjax.models.parameters import Declaration, scalar_slots, scalars_of, taking
from rtdjax.models.plant import Plant, layout_of, with_inputs
from rtdjax.models.plant_file import plant_from_dict, plant_to_dict
from rtdjax.models.user_models import notice_code
from rtdjax.models.weights import weights_of
from rtdjax.problems.constraints import default_unknown, model_constraints
from rtdjax.problems.equation_problem import (
    EquationProblem,
    assumptions,
    for_fitting,
    measured_rows,
    unknown_in_equations,
    usual_engine,
)
from rtdjax.problems.objective import Weighted
from rtdjax.problems.plant_misfit import TERMS, ByProbe, ProbeReadings, ProbeTerms, responses_at, rough_misfit
from rtdjax.problems.plant_ranges import Scales, plant_guesses, scales_of, with_plant_range
from rtdjax.problems.problem import Look, OptionalTerm
from rtdjax.problems.response_stage import Halves
from rtdjax.problems.space import Unknown
from rtdjax.simulation.engines import Diffrax, has_grid, suited
from rtdjax.simulation.linear_plant import ExactProbes
from rtdjax.simulation.plant_run import Run, check_balance, make_run, varies
from rtdjax.simulation.plant_simulation import MOST_ERROR, check_users_units, inversion_error
from rtdjax.simulation.state_space import Sizes, has_stiff_elements


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class PlantProblem(EquationProblem):
    """The `model` has the values of its named inputs. A saved problem has no `run` or `scales`."""

    run: Run = None  # type: ignore
    scales: Scales = None  # type: ignore

    @property
    def is_solved(self) -> bool:
        return self.summary["is_solved"]

    @property
    def probes(self) -> list[str]:
        return list(self.summary["probes"])

    def term_names(self, probe: str) -> tuple[str, ...]:
        """Return the names of the `TERMS` of a probe. A unit without one gets names that no fit has."""
        return tuple(self.summary["probes"].get(probe, [""] * len(TERMS)))

    def rough(self, look: Look) -> Weighted:
        if self.is_solved:
            return super().rough(look)
        names = tuple(self.term_names(series.name) for series in self.series)
        return rough_misfit(self.run, self.series, self.search_weights(), names, look)

    def guesses(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        return plant_guesses(self.model, self.searched, self.scales, rng, count)

    def halves(self, misfit: Weighted) -> Halves:
        return cast(ProbeReadings, misfit.predictor).halves(len(misfit.readings))

    def check_posed(self, free: Collection[str] | None = None) -> None:
        check_balance(
            self.run, [u.name for u in self.unknowns if not u.is_fixed] if free is None else [*free]
        )

    def check(self, values: Mapping[str, float]) -> None:
        if not self.is_solved:
            check_users_units(self.fitted(values), self.misfit.readings, self.scales.span)

    def doubts(self, values: Mapping[str, float]) -> list[str]:
        predictor: Any = self.misfit.predictor
        if not isinstance(probes := predictor.responses.probes, ExactProbes):
            return []
        error = inversion_error(probes, self.fitted(values))
        return [warning("sharp_loop", error=error)] if error > MOST_ERROR else []

    def fitted(self, values: Mapping[str, Any]) -> Plant:
        if self.model is None:
            raise InputError(
                "This plant has units written in code, which a saved result does not hold. Open it with "
                "rtdjax.load(path, model=plant)."
            )
        return taking(self.model, values)

    def predictor(self, data: Any = None, inlet: Any = None) -> ByProbe:
        """Predicts every unit, for an experiment or for some times. Only the fitted data have a drift."""
        self.fitted({})  # refuses a result without its model
        is_fitted = inlet is None and not isinstance(data, Experiment | Record) or data is self.data
        experiment = self._experiment_for(data, inlet)
        for name in experiment.inputs.keys() & set(self.summary["parameters"]):
            raise InputError(
                f"{name} was fitted as a parameter, so it cannot be an input here. Leave it out."
            )
        run = _run_of(self.model, experiment)
        check_balance(run, self.summary["parameters"])
        probes = tuple(dict.fromkeys([*layout_of(self.model).units, *self.probes]))
        engine = None if run.is_linear and not self.is_solved else suited(self.predicting_engine, self.model)
        elapsed = np.tile((experiment.time - self.summary["start"])[:, None] * is_fitted, (1, len(probes)))
        terms = ProbeTerms(tuple(map(self.term_names, probes)), elapsed)
        return ByProbe(ProbeReadings(responses_at(run, experiment.time, probes, engine), terms), probes)

    def _experiment_for(self, data: Any, inlet: Any) -> Experiment:
        if isinstance(data, Experiment | Record):
            return _as_experiment(data)
        if inlet is not None and not isinstance(inlet, Mapping):
            raise InputError("Give the inputs of a plant by name, as in predict(time, {'feed': values}).")
        if inlet is not None:
            return Experiment(data, {}, inlet)
        if self.data is not None:
            fitted = self.experiment
            time = fitted.time if data is None else np.atleast_1d(data)
            return Experiment(time, {}, fitted.inputs, hold=fitted.hold, start=fitted.start, dose=fitted.dose)
        if data is None or self.summary["constant_inputs"].keys() != set(self.summary["inputs"]):
            raise InputError("A saved result holds no data. Give predict an experiment, or times and inputs.")
        return Experiment(np.atleast_1d(data), {}, self.summary["constant_inputs"], dose=self.summary["dose"])

    @property
    def time_parameters(self) -> tuple[str, ...]:
        return () if self.model is None else super().time_parameters

    def describe(self, values: Mapping[str, float], digits: int) -> str:
        units = list(self.summary["plant"]["units"])
        return f"plant({', '.join(units)})" if len(units) <= 6 else f"plant of {len(units)} units"

    def describe_test(self) -> str:
        doses = [f"{mass:g} into {unit}" for unit, mass in self.summary["dose"].items()]
        dose = f", a dose of {' and '.join(doses)}" if doses else ""
        return f"{len(self.probes)} probe{'s' if len(self.probes) > 1 else ''}{dose}"


def plant_problem(plant: Plant, data: Experiment | Record, engine: Diffrax | None) -> PlantProblem:
    """Without an engine, transfer functions are used wherever they can be."""
    experiment, layout = _as_experiment(data), layout_of(plant)
    if weights_of(plant):
        raise InputError(
            "The units of a plant cannot be trained. Train that ODE alone, and then use it here."
        )
    notice_code(plant)
    for name in experiment.outputs:
        check_choice("probe", name, (*layout.units, *layout.outlets))
    run = _run_of(plant, experiment)
    slots = [slot for slot in scalar_slots(plant) if slot.name not in experiment.inputs]
    names = [slot.name for slot in slots]
    _check_informative(run, experiment)
    is_solved = engine is not None or not run.is_linear
    needs_sizes = is_solved and (engine or Diffrax()).sizes is None and has_stiff_elements(plant)
    engine = suited(engine or usual_engine(plant), plant)

    probes = {
        probe: [f"{probe}.{'probe_' if f'{probe}.{term}' in names else ''}{term}" for term in TERMS]
        for probe in experiment.outputs
    }
    readings, roots, mixing, series = measured_rows(experiment, list(probes))
    sizes = [np.abs(rows.measured).max() for rows in series if rows.measured.any()]
    solver = for_fitting(engine, plant) if is_solved else None
    responses = responses_at(run, experiment.time, list(probes), solver, min(sizes, default=np.inf))
    elapsed = np.tile((experiment.time - run.start)[:, None], (1, len(probes)))
    terms = ProbeTerms(tuple(map(tuple, probes.values())), elapsed, mixing)

    span = float(experiment.time.max() - run.start) or 1.0
    scales = scales_of(run.plant, min(usual_spacing(rows.time) or span for rows in series), span)
    hints, unknowns = scalars_of(run.plant), []
    for slot in slots:
        about = float(hints[slot.name]), scales.gap, span
        unknown = (
            unknown_in_equations(slot, *about)
            if is_solved
            else default_unknown(slot.name, slot.declaration, *about)
        )
        unknowns.append(with_plant_range(unknown, run.plant, scales, names))
    measured = {rows.name: probes[rows.name] for rows in series}
    for term_names in measured.values():
        unknowns += [
            Unknown(name, Declaration("real"), -np.inf, np.inf, is_linear=True) for name in term_names
        ]
    summary = {
        "kind": "plant",
        "plant": plant_to_dict(plant, with_values=False),
        "parameters": names,
        "probes": measured,
        "inputs": list(experiment.inputs),
        "constant_inputs": {name: float(v[0]) for name, (_, v) in experiment.inputs.items() if not varies(v)},
        "named_inputs": {name: float(hints[name]) for name in layout.names if name in experiment.inputs},
        "dose": experiment.dose,
        "start": run.start,
        "is_solved": is_solved,
        "solver": engine.solver if isinstance(engine.solver, str) else "auto",
    }
    return PlantProblem(
        model=run.plant,
        engine=engine,
        summary=summary,
        experiment=experiment,
        needs_sizes=needs_sizes,
        is_on_grid=has_grid(plant),
        run=run,
        scales=scales,
        data=data,
        time_unit=experiment.time_unit,
        sources=experiment.sources,
        steps=(*experiment.steps, *assumptions(plant, experiment, has_holds=True)),
        warnings=experiment.warnings,
        unknowns=tuple(unknowns),
        optional_terms=tuple(
            OptionalTerm(term_names[place], kind, probe, TERMS[kind], term_names[1])
            for probe, term_names in measured.items()
            for place, kind in enumerate(TERMS)
        ),
        drift_names=tuple(term_names[-1] for term_names in measured.values()),
        misfit=Weighted(ProbeReadings(responses, terms), readings.ravel(), roots.ravel()),
        series=series,
        jumps=bool(run.dose) and any(unknown.front_scale for unknown in unknowns),
        **model_constraints(plant),
    )


def saved_plant_problem(model: Plant | None, summary: dict[str, Any]) -> PlantProblem:
    if model is None:
        try:
            model = plant_from_dict(summary["plant"])
        except InputError:  # a unit of the user's own, which the figures do not need
            return PlantProblem(model=None, engine=Diffrax(), summary=summary)
    if not isinstance(model, Plant) or not set(summary["parameters"]) <= scalars_of(model).keys():
        raise InputError(
            f"The result was saved with a plant whose parameters are {', '.join(summary['parameters'])}. "
            "Give that plant."
        )
    sizes = Sizes(**summary["sizes"]) if "sizes" in summary else None
    engine = Diffrax(solver=summary["solver"], sizes=sizes)
    return PlantProblem(model=with_inputs(model, summary["named_inputs"]), engine=engine, summary=summary)


def _as_experiment(data: Experiment | Record) -> Experiment:
    if isinstance(data, Record):
        raise InputError(
            "A plant takes an Experiment, whose outputs are named after the units that they probe: "
            "Experiment(time, {'unit': readings}, {'inlet': values})."
        )
    return data


def _run_of(plant: Plant, experiment: Experiment) -> Run:
    start = min(experiment.start, 0.0) if experiment.dose else experiment.start
    run = make_run(plant, experiment.inputs, experiment.hold, experiment.dose, start)
    input_times = [times for times, _ in experiment.inputs.values()]
    if any(np.any(np.diff(times) < 0) for times in (experiment.time, *input_times)):
        raise InputError("The times of an experiment for a plant must be in increasing order. Sort the rows.")
    return run


def _check_informative(run: Run, experiment: Experiment) -> None:
    changes = [times[0] for times, values in run.inlets.values() if varies(values)]
    changes += [0.0] if any(run.dose.values()) else []
    if run.is_linear and min(changes, default=np.inf) >= experiment.time.max():
        raise InputError(
            "No tracer enters during the readings: every inlet is flat, and there is no dose before their "
            "end. Check the inputs and the times, or give a dose (--dose)."
        )
