"""The problem of fitting differential equations or a function to one experiment."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from rtdjax.data.conversion import in_units
from rtdjax.data.decay import corrected_for_decay
from rtdjax.data.experiment import Experiment
from rtdjax.data.record import Record, limits_of
from rtdjax.data.signals import guess_hold, usual_spacing
from rtdjax.errors import InputError, check_choice
from rtdjax.models.base import Model
from rtdjax.models.column import USUAL_CELLS, columns_in
from rtdjax.models.equations import ODE, Explicit, equations_in, explicit_model, ports_of, users_form
from rtdjax.models.parameters import Slot, scalar_slots, scalars_of, taking, time_parameters
from rtdjax.models.plant import Plant
from rtdjax.models.user_models import numbers_in
from rtdjax.models.weights import weights_of, with_weights
from rtdjax.numerics.arrays import pad
from rtdjax.problems.constraints import default_unknown, model_constraints
from rtdjax.problems.equation_misfit import Decorrelated, Outputs, code_of, outputs_of, scatter_of, weighting
from rtdjax.problems.injection import settle_test
from rtdjax.problems.objective import Values, Weighted
from rtdjax.problems.problem import Look, OutputRows, Problem, provenance
from rtdjax.problems.space import Unknown
from rtdjax.simulation.engines import Diffrax, has_grid, suited
from rtdjax.simulation.ode.method import Method, method_of, with_methods
from rtdjax.simulation.ode.schedule import padded_length
from rtdjax.simulation.ode.simulation import has_initial_state, ideal_input
from rtdjax.simulation.state_space import Sizes, has_stiff_elements, sizes_within

# The search gives up on a candidate after this many steps, and three more for each row, because all
# the others wait for it. A solver of the user's gets at least `max_steps` over the second number.
_SEARCH_STEPS, _PATIENCE = 600, 20
_SEARCH_TOLERANCE = 1e-5
# A grid's own error is seldom smaller than this, and each further digit doubles the work.
_TOLERANCE_ON_GRID = 1e-6
_FIRST_CELLS = 6
# Tanks and dispersion beside an ODE cost equations, so by default their ranges end here.
_MOST_IN_NETWORK = {"n": 13.0, "peclet": 100.0}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class EquationProblem(Problem):
    """`model` is None for a saved result that was opened without it. `summary` is what such a one keeps."""

    model: Any
    engine: Diffrax
    summary: dict[str, Any]
    experiment: Experiment = None  # type: ignore
    # Whether the number of equations for tanks or dispersion is left to the ranges of their parameters.
    needs_sizes: bool = False
    # Whether the search gives each candidate all of `max_steps`.
    is_patient: bool = False

    @property
    def is_solved(self) -> bool:
        return bool(equations_in(self.model))

    @property
    def weights(self) -> list[Any]:
        return weights_of(self.model)

    def rough(self, look: Look) -> Weighted:
        def loosened(method: Method) -> Method:
            tolerance = np.maximum(method.tolerance, _SEARCH_TOLERANCE)
            return dataclasses.replace(
                method, tolerance=tolerance, most_steps=np.minimum(method.most_steps, most)
            )

        most = np.inf if self.is_patient else _search_steps(self.engine, self.experiment)
        return dataclasses.replace(with_methods(self.misfit, loosened), root_weights=self.search_weights())

    def limits(self, detect: bool) -> np.ndarray:
        sides = np.zeros((len(self.experiment.time), len(self.experiment.outputs)), dtype=int)
        if isinstance(self.data, Record):
            sides[self.data.observed, 0] = limits_of(self.data, detect)
        for column, name in enumerate(self.experiment.outputs):
            sides[:, column] += self.experiment.censored.get(name, np.zeros(1)).astype(int)
        return pad(sides.ravel(), len(self.misfit.readings))

    def stiffer(self) -> "EquationProblem | None":
        if not self.is_solved or self.engine.solver != "auto":
            return None
        stiff = self._on(dataclasses.replace(self.engine, solver="stiff"))
        return stiff.noting("The equations are stiff, so the implicit solver was used.")

    def adjusted(self, change: Callable[["EquationProblem"], "EquationProblem"]) -> "EquationProblem":
        return change(self)

    @property
    def open_cells(self) -> int | None:
        if self.engine.cells is not None or not columns_in(self.model):
            return None
        return self.summary.get("cells", _FIRST_CELLS)

    def on_mesh(self, cells: int) -> "EquationProblem":
        misfit = with_methods(self.misfit, lambda method: dataclasses.replace(method, cells=cells))
        return dataclasses.replace(self, misfit=misfit, summary=self.summary | {"cells": cells})

    @property
    def predicting_engine(self) -> Diffrax:
        """Other inputs may make sharper fronts than the fitted ones, so a mesh is at least the usual one."""
        if self.open_cells is None:
            return self.engine
        return dataclasses.replace(self.engine, cells=max(self.open_cells, USUAL_CELLS))

    def _on(self, engine: Diffrax) -> "EquationProblem":
        misfit = with_methods(self.misfit, lambda _: method_of(for_fitting(engine, self.model)))
        summary = self.summary | {"solver": engine.solver if isinstance(engine.solver, str) else "auto"}
        if self.needs_sizes and engine.sizes:
            summary["sizes"] = vars(engine.sizes)
        return dataclasses.replace(self, engine=engine, misfit=misfit, summary=summary)

    def sized(self, highest: Mapping[str, float]) -> "EquationProblem":
        if not (self.is_solved and self.needs_sizes):
            return self
        sized = {
            slot.name: highest[slot.name]
            for slot in scalar_slots(self.model)
            if slot.name in highest and slot.own_name in _MOST_IN_NETWORK
        }
        return self._on(dataclasses.replace(self.engine, sizes=sizes_within(taking(self.model, sized))))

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
        return users_form(taking(self.model, values))

    def predictor(self, data: Any = None, inlet: Any = None) -> Callable[[Values], Any]:
        self.fitted({})  # refuses a result without its model
        if data is None and self.data is None:
            raise InputError("A saved result holds no data. Give predict an experiment, or times and inputs.")
        if isinstance(data, Record):
            units = (getattr(self.data, name, "") for name in ("flow_unit", "volume_unit"))
            data = in_units(data, self.time_unit, *units)
        if data is None or isinstance(data, Record | Experiment):
            experiment = self.experiment if data is None else _as_experiment(self.model, data)[0]
        elif inlet is None and self.data is not None:
            fitted_to = self.experiment
            experiment = Experiment(data, {}, fitted_to.inputs, hold=fitted_to.hold, start=fitted_to.start)
        else:
            named = inlet if isinstance(inlet, Mapping) else dict.fromkeys(self.summary["inputs"][:1], inlet)
            experiment = Experiment(data, {}, named, start=None if named else self.summary.get("start"))
        return _Squeezed(outputs_of(self.model, experiment, self.predicting_engine), len(experiment.time))

    def describe(self, values: Mapping[str, float], digits: int) -> str:
        if self.model is not None and "network" in self.summary:
            return self.fitted(values).expression(digits)
        if "network" in self.summary:
            return self.summary["network"]
        known = (
            f"{name}={values[name]:.{digits}g}"
            for name in self.summary["parameters"]
            if not np.isnan(values[name])
        )
        return f"{self.summary['name']}({', '.join(known)})".removesuffix("()")

    def to_dict(self) -> dict[str, Any]:
        return self.summary


def equation_problem(model: Any, data: Record | Experiment, engine: Diffrax | None) -> EquationProblem:
    engine = engine or usual_engine(model)
    experiment, origin = _as_experiment(model, data)
    origin["steps"] = (*origin["steps"], *assumptions(model, experiment))
    model, needs_sizes = _as_module(model, tuple(experiment.inputs)), False
    if equations_in(model):
        needs_sizes, engine = engine.sizes is None and has_stiff_elements(model), suited(engine, model)
    misfit, series = _readings(model, experiment, for_fitting(engine, model))
    span = float(experiment.time.max() - experiment.start) or 1.0
    gap, hints = usual_spacing(np.sort(experiment.time)) or span, scalars_of(model)
    summary = {
        "kind": "equations",
        "inputs": list(experiment.inputs),
        "name": type(model).__name__,
        "parameters": list(hints),
        "start": experiment.start,
        "solver": engine.solver if isinstance(engine.solver, str) else "auto",
    }
    if isinstance(model, Model):
        summary["network"] = taking(model, dict.fromkeys(hints, np.nan)).expression()
    if weights := weights_of(model):
        summary["weights"] = [np.asarray(array).tolist() for array in weights]
    return EquationProblem(
        model=model,
        engine=engine,
        summary=summary,
        experiment=experiment,
        needs_sizes=needs_sizes,
        data=data,
        unknowns=tuple(
            unknown_in_equations(slot, float(hints[slot.name]), gap, span) for slot in scalar_slots(model)
        ),
        misfit=misfit,
        series=series,
        is_on_grid=has_grid(model),
        may_be_linear=True,
        **origin,
        **model_constraints(model),
    )


def unknown_in_equations(slot: Slot, hint: float, gap: float, span: float) -> Unknown:
    declaration = slot.declaration
    if isinstance(slot.owner, Model) and declaration.bounds and slot.own_name in _MOST_IN_NETWORK:
        declaration = dataclasses.replace(
            declaration, bounds=(declaration.bounds[0], _MOST_IN_NETWORK[slot.own_name])
        )
    return default_unknown(slot.name, declaration, hint, gap, span)


def saved_equation_problem(model: Any, summary: dict[str, Any]) -> EquationProblem:
    engine = Diffrax(solver=summary["solver"])
    if model is not None:
        model = _as_module(model, tuple(summary["inputs"]))
        if list(scalars_of(model)) != summary["parameters"]:
            raise InputError(
                f"The result was saved with a model whose parameters are {', '.join(summary['parameters'])}. "
                "Give that model."
            )
        if weights := summary.get("weights"):
            if list(map(np.shape, weights)) != [array.shape for array in weights_of(model)]:
                raise InputError("The result was saved with trained arrays of other shapes. Give that model.")
            model = with_weights(model, weights)
        engine = dataclasses.replace(engine, sizes=Sizes(**summary.get("sizes", {})))
    return EquationProblem(model=model, engine=engine, summary=summary)


def is_equations(model: Any) -> bool:
    """Whether it is fitted here, and not as a flow model."""
    return callable(model) or isinstance(model, Plant) or bool(equations_in(model))


def code_of_function(function: Any, data: Record | Experiment) -> str:
    """A fingerprint of what it computes for these data, and of its own arrays."""
    try:
        experiment = _as_experiment(function, data)[0]
        outputs: Any = outputs_of(
            model := _as_module(function, tuple(experiment.inputs)), experiment, Diffrax()
        )
    except InputError:  # the fit will say so
        return ""
    return f"{code_of(outputs)}{numbers_in(model)}{list(scalars_of(model))}"


def _as_module(model: Any, inputs: tuple[str, ...]) -> Any:
    return model if isinstance(model, ODE | Model | Explicit) else explicit_model(model, inputs)


def _search_steps(engine: Diffrax, experiment: Experiment) -> float:
    """A solver of the user's choice may be of low order, or keep to a short step."""
    if engine.step is not None:
        return np.float64(engine.max_steps)
    usual = _SEARCH_STEPS + 3 * len(experiment.time)
    return np.float64(usual if isinstance(engine.solver, str) else max(usual, engine.max_steps / _PATIENCE))


def for_fitting(engine: Diffrax, model: Any) -> Diffrax:
    """A column starts on a coarse mesh, which is checked at the optimum."""
    cells = engine.cells or (_FIRST_CELLS if columns_in(model) else None)
    return dataclasses.replace(engine, adjoint="forward", cells=cells)


def usual_engine(model: Any) -> Diffrax:
    return Diffrax(_TOLERANCE_ON_GRID) if has_grid(model) else Diffrax()


def measured_rows(
    experiment: Experiment, known: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, tuple[OutputRows, ...]]:
    """Return the readings and root weights by row and output, their mixing, and each output's series."""
    names, time = list(experiment.outputs), experiment.time
    if not names or all(np.all(np.isnan(values)) for values in experiment.outputs.values()):
        raise InputError("The experiment has no output readings to fit.")
    for name in names:
        check_choice("output", name, known)
    measured = np.column_stack(list(experiment.outputs.values()))
    roots, mixing = weighting(experiment, measured)
    readings = np.where(roots > 0, measured, 0)
    if mixing is not None:
        readings = np.einsum("rij,rj->ri", mixing, readings)

    series, order = [], np.argsort(time, kind="stable")
    for column, name in sorted(enumerate(names), key=lambda pair: known.index(pair[1])):
        if (used := order[roots[order, column] > 0]).size:
            values, own_roots, as_measured = (part[used, column] for part in (readings, roots, measured))
            series.append(
                OutputRows(name, time[used], values, own_roots, used * len(names) + column, as_measured)
            )
    return readings, roots, mixing, tuple(series)


def _readings(model: Any, experiment: Experiment, engine: Diffrax) -> tuple[Weighted, tuple[OutputRows, ...]]:
    names, time = list(experiment.outputs), experiment.time
    known = names if isinstance(model, Explicit) else ports_of(model).outputs
    readings, roots, mixing, series = measured_rows(experiment, known)
    # A function may look at all its rows at once, and so gets no padding.
    rows = len(time) if isinstance(model, Explicit) else padded_length(len(time))
    mixing = None if mixing is None else pad(mixing, rows, repeat=True)
    predictor = Decorrelated(outputs_of(model, experiment, engine), tuple(map(known.index, names)), mixing)
    return Weighted(predictor, pad(readings, rows).ravel(), pad(roots, rows).ravel()), series


def _as_experiment(model: Any, data: Record | Experiment) -> tuple[Experiment, dict[str, Any]]:
    """A record's inlet, flow and volume feed the inputs, and its outlet is the one output.

    Also gives its provenance, with whatever had to be guessed among the steps.
    """
    if isinstance(data, Experiment):
        if data.dose:
            raise InputError("A dose is for a Plant. Put the tracer into the initial_state of an ODE.")
        return data, {name: getattr(data, name) for name in ("time_unit", "sources", "steps", "warnings")}
    if data.fits_duration:
        raise InputError(
            "Equations take no fitted duration. Put the injection into them, with switching_times."
        )
    data = corrected_for_decay(data)
    if data.interval is not None:
        data = data.noting(["Took each sample at the middle of its interval."])
    signals = {name: values for name in ("flow", "volume") if (values := getattr(data, name)) is not None}
    hold, start, name = dict.fromkeys(signals, "zero"), None, data.outlet_name
    feeds, steps = ["inlet"] if data.inlet is not None else [], data.steps
    if equations_in(model):
        ports = ports_of(model)
        feeds = [port for port in ports.inputs if port not in ("flow", "volume")]
        if len(ports.outputs) != 1 or len(feeds) > 1:
            raise InputError(
                "A Record has one inlet and one outlet, and this model has more. Give an Experiment."
            )
        name = ports.outputs[0]
        signals = {port: values for port, values in signals.items() if port in ports.inputs}
    if feeds and data.inlet is not None:
        signals[feeds[0]] = data.inlet_samples()
        hold |= {feeds[0]: data.hold} if data.hold else {}
    elif feeds:
        test, settled = settle_test(data.replace(flow=None, volume=None))
        signals[feeds[0]], hold[feeds[0]] = ideal_input(test.input, test.duration), "zero"
        steps = settled.steps
    elif data.inlet is None:
        start = 0.0
    hold = {port: kind for port, kind in hold.items() if port in signals}
    outputs = {name: data.outlet}
    experiment = Experiment(data.time, outputs, signals, hold=hold, weights=data.weights, start=start)
    return experiment, provenance(data) | {"steps": steps}


def assumptions(model: Any, experiment: Experiment, has_holds: bool = False) -> tuple[str, ...]:
    """Say what had to be guessed about an experiment."""
    assumptions = []
    for name, (_, values) in experiment.inputs.items() if has_holds or equations_in(model) else ():
        if name not in experiment.hold and np.ptp(values) > 0:
            assumptions.append(
                f"Took {name} as {'held' if guess_hold(values) == 'zero' else 'linear'} between samples "
                "(hold)."
            )
    if experiment.weights is None and len(experiment.outputs) > 1:
        sizes = ", ".join(
            f"{name} {size:.2g}"
            for name, size in zip(experiment.outputs, scatter_of(experiment), strict=True)
        )
        assumptions.append(f"Weighted each output by its scatter from sample to sample: {sizes} (weights).")
    if equations_in(model) and not experiment.inputs and experiment.start and has_initial_state(model):
        assumptions.append(f"The initial state holds at time {experiment.start:g} (start).")
    return tuple(assumptions)


class _Squeezed(eqx.Module):
    """Without padding. A single output needs no axis of its own."""

    outputs: Outputs
    rows: int = eqx.field(static=True)

    def __call__(self, values: Values) -> Any:
        outputs = self.outputs(values)[: self.rows]
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs
