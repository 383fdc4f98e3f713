"""The problem of fitting differential equations or a function to one experiment."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from rtdjax.data.experiment import Experiment
from rtdjax.data.record import Record
from rtdjax.data.signals import guess_hold, usual_spacing
from rtdjax.errors import InputError, check_choice
from rtdjax.models.equations import ODE, Explicit, explicit_model
from rtdjax.models.parameters import slots, taking, time_parameters, values_of
from rtdjax.problems.constraints import default_unknown, model_constraints
from rtdjax.problems.equation_misfit import Decorrelated, Outputs, outputs_of, scatter_of, weighting
from rtdjax.problems.injection import settle_test
from rtdjax.problems.objective import Values, Weighted
from rtdjax.problems.problem import Look, Problem, Series, provenance
from rtdjax.simulation.engines import Diffrax

# The search gives up on a candidate after this many steps, and three more for each row, because all
# the others wait for it. Refinement is so many times more patient.
_SEARCH_STEPS, _PATIENCE = 600, 20
_SEARCH_TOLERANCE = 1e-5


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class EquationProblem(Problem):
    """`model` is None for a saved result that was opened without it. `summary` is what such a one keeps."""

    model: Any
    engine: Diffrax
    summary: dict[str, Any]
    experiment: Experiment = None  # type: ignore

    def rough(self, look: Look) -> Weighted:
        if not isinstance(self.model, ODE):
            return self.misfit
        outputs = outputs_of(
            self.model, self.experiment, _limited(self.engine, self.experiment, roughly=True)
        )
        return eqx.tree_at(lambda misfit: misfit.predictor.outputs, self.misfit, outputs)

    def stiffer(self, values: Mapping[str, float] | None) -> "EquationProblem | None":
        if not isinstance(self.model, ODE) or self.engine.solver != "auto":
            return None
        if values is not None:
            from rtdjax.simulation.ode_solve import solve

            rough: Any = self.rough(Look.FIRST).predictor
            schedule, engine = rough.outputs.schedule, rough.outputs.engine
            if solve(self.fitted(values), schedule, engine).steps < engine.max_steps / 3:
                return None
        stiff = equation_problem(self.model, self.data, dataclasses.replace(self.engine, solver="stiff"))
        return stiff.noting("The equations are stiff, so the implicit solver was used.")

    def unmixed(self, rows: np.ndarray) -> np.ndarray:
        predictor: Any = self.misfit.predictor
        if (mixing := predictor.mixing) is None:
            return rows
        return np.linalg.solve(mixing, rows.reshape(len(mixing), -1, 1)).ravel()

    @property
    def time_parameters(self) -> tuple[str, ...]:
        return time_parameters(self.model)

    def fitted(self, values: Mapping[str, Any]) -> Any:
        if self.model is None:
            raise InputError(
                "A saved result holds no code. Open it with rtdjax.load(path, "
                f"model={self.summary['name']}...)."
            )
        return taking(self.model, values)

    def predictor(self, data: Any = None, inlet: Any = None) -> Outputs:
        model = self.fitted({})
        if data is None and self.data is None:
            raise InputError("A saved result holds no data. Give predict an experiment, or times and inputs.")
        if data is None or isinstance(data, Record | Experiment):
            experiment = self.experiment if data is None else _as_experiment(self.model, data)[0]
        elif inlet is None and self.data is not None:
            own = self.experiment
            experiment = Experiment(data, {}, own.inputs, hold=own.hold, start=own.start)
        else:
            named = inlet if isinstance(inlet, Mapping) else dict.fromkeys(self.summary["inputs"][:1], inlet)
            experiment = Experiment(data, {}, named, start=None if named else self.summary.get("start"))
        return _Squeezed(outputs_of(model, experiment, self.engine))

    def describe(self, values: Mapping[str, float], digits: int) -> str:
        known = (
            f"{name}={values[name]:.{digits}g}"
            for name in self.summary["parameters"]
            if not np.isnan(values[name])
        )
        return f"{self.summary['name']}({', '.join(known)})".removesuffix("()")

    def to_dict(self) -> dict[str, Any]:
        return self.summary


def equation_problem(model: Any, data: Record | Experiment, engine: Diffrax) -> EquationProblem:
    experiment, steps = _as_experiment(model, data)
    origin: dict[str, Any] = provenance(data) if isinstance(data, Record) else {"time_unit": data.time_unit}
    origin["steps"] = (*steps, *_assumptions(model, experiment))
    model = _as_module(model, tuple(experiment.inputs))
    misfit, series = _readings(model, experiment, _limited(engine, experiment))
    span, hints = float(experiment.time[-1] - experiment.start) or 1.0, values_of(model)
    gap = usual_spacing(experiment.time) or span
    summary = {
        "kind": "equations",
        "inputs": list(experiment.inputs),
        "name": type(model).__name__,
        "parameters": list(hints),
        "start": experiment.start,
        "solver": engine.solver if isinstance(engine.solver, str) else "auto",
    }
    return EquationProblem(
        model=model,
        engine=engine,
        summary=summary,
        experiment=experiment,
        data=data,
        unknowns=tuple(
            default_unknown(slot.name, slot.declaration, float(hints[slot.name]), gap, span)
            for slot in slots(model)
        ),
        misfit=misfit,
        series=series,
        may_be_linear=True,
        **origin,
        **model_constraints(model),
    )


def saved_equation_problem(model: Any, summary: dict[str, Any]) -> EquationProblem:
    if model is not None:
        model = _as_module(model, tuple(summary["inputs"]))
        if list(values_of(model)) != summary["parameters"]:
            raise InputError(
                f"The result was saved with a model whose parameters are {', '.join(summary['parameters'])}. "
                "Give that model."
            )
    return EquationProblem(model=model, engine=Diffrax(solver=summary["solver"]), summary=summary)


def _as_module(model: Any, inputs: tuple[str, ...]) -> ODE | Explicit:
    return model if isinstance(model, ODE | Explicit) else explicit_model(model, inputs)


def _limited(engine: Diffrax, experiment: Experiment, roughly: bool = False) -> Diffrax:
    steps = (_SEARCH_STEPS + 3 * len(experiment.time)) * (1 if roughly else _PATIENCE)
    tolerance = max(_SEARCH_TOLERANCE, engine.tolerance) if roughly else engine.tolerance
    return dataclasses.replace(
        engine, max_steps=min(engine.max_steps, steps), tolerance=tolerance, adjoint="forward"
    )


def _readings(
    model: ODE | Explicit, experiment: Experiment, engine: Diffrax
) -> tuple[Weighted, tuple[Series, ...]]:
    names, time = list(experiment.outputs), experiment.time
    if not names or all(np.all(np.isnan(values)) for values in experiment.outputs.values()):
        raise InputError("The experiment has no output readings to fit.")
    known = model.output_names if isinstance(model, ODE) else names
    for name in names:
        check_choice("output", name, known)
    measured = np.column_stack(list(experiment.outputs.values()))
    roots, mixing = weighting(experiment, measured)
    readings = np.where(roots > 0, measured, 0)
    if mixing is not None:
        readings = np.einsum("rij,rj->ri", mixing, readings)

    predictor = Decorrelated(outputs_of(model, experiment, engine), tuple(map(known.index, names)), mixing)
    series = []
    for column, name in sorted(enumerate(names), key=lambda pair: known.index(pair[1])):
        if (used := np.flatnonzero(roots[:, column])).size:
            values, own_roots, as_measured = (part[used, column] for part in (readings, roots, measured))
            series.append(
                Series(name, time[used], values, own_roots, used * len(names) + column, as_measured)
            )
    return Weighted(predictor, readings.ravel(), roots.ravel()), tuple(series)


def _as_experiment(model: Any, data: Record | Experiment) -> tuple[Experiment, tuple[str, ...]]:
    """A record's inlet, flow and volume feed the inputs, and its outlet is the one output.

    Also gives the record's steps, with whatever had to be guessed.
    """
    if isinstance(data, Experiment):
        return data, ()
    signals = {name: values for name in ("flow", "volume") if (values := getattr(data, name)) is not None}
    hold, start, name = dict.fromkeys(signals, "zero"), None, data.outlet_name
    feeds, steps = ["inlet"] if data.inlet is not None else [], data.steps
    if isinstance(model, ODE):
        feeds = [own for own in model.inputs if own not in ("flow", "volume")]
        if len(model.output_names) != 1 or len(feeds) > 1:
            raise InputError(
                "A Record has one inlet and one outlet, and this model has more. Give an Experiment."
            )
        name = model.output_names[0]
        signals = {own: values for own, values in signals.items() if own in model.inputs}
    if feeds and data.inlet is not None:
        signals[feeds[0]] = data.inlet_samples()
        hold |= {feeds[0]: data.hold} if data.hold else {}
    elif feeds:
        from rtdjax.simulation.ode_simulation import ideal_input

        test, settled = settle_test(data.replace(flow=None, volume=None))
        signals[feeds[0]], hold[feeds[0]] = ideal_input(test.input, test.duration), "zero"
        steps = settled.steps
    elif data.inlet is None:
        start = 0.0
    hold = {own: kind for own, kind in hold.items() if own in signals}
    outputs = {name: data.outlet}
    return Experiment(data.time, outputs, signals, hold=hold, weights=data.weights, start=start), steps


def _assumptions(model: Any, experiment: Experiment) -> tuple[str, ...]:
    said = []
    for name, (_, values) in experiment.inputs.items() if isinstance(model, ODE) else ():
        if name not in experiment.hold and np.ptp(values) > 0:
            said.append(
                f"Took {name} as {'held' if guess_hold(values) == 'zero' else 'linear'} between samples "
                "(hold)."
            )
    if experiment.weights is None and len(experiment.outputs) > 1:
        sizes = ", ".join(
            f"{name} {size:.2g}"
            for name, size in zip(experiment.outputs, scatter_of(experiment), strict=True)
        )
        said.append(f"Weighted each output by its scatter from sample to sample: {sizes} (weights).")
    return tuple(said)


class _Squeezed(eqx.Module):
    """A single output needs no axis of its own."""

    outputs: Outputs

    def __call__(self, values: Values) -> Any:
        found = self.outputs(values)
        return found[:, 0] if found.shape[1] == 1 else found
