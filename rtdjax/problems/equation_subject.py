"""Differential equations or a function, and the experiment they are fitted to."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from rtdjax.data.experiment import Experiment
from rtdjax.data.record import Record
from rtdjax.data.signals import guess_hold
from rtdjax.errors import InputError
from rtdjax.models.equations import ODE, Explicit, explicit_model
from rtdjax.models.parameters import slots, taking
from rtdjax.problems.equation_problem import (
    Outputs,
    SolvedOutputs,
    equation_problem,
    outputs_of,
    scatter_of,
)
from rtdjax.problems.injection import settle_test
from rtdjax.problems.objective import Values
from rtdjax.problems.problem import Problem
from rtdjax.problems.subject import Subject
from rtdjax.simulation.engines import Diffrax

# The search gives up on a candidate after this many steps, and three more for each row.
_SEARCH_STEPS = 600


class EquationSubject(Subject):
    """`model` is None for a saved result that was opened without it; `saved` then describes it."""

    def __init__(
        self, model: Any, data: Any, engine: Diffrax, saved: Mapping[str, Any] | None = None
    ) -> None:
        self.data, self.engine, self.saved = data, engine, dict(saved or {})
        if isinstance(data, Record):
            self.sources, self.notes, self.steps, self.warnings = (
                data.sources,
                data.notes,
                data.steps,
                data.warnings,
            )
        if data is not None:
            self.experiment = self._as_experiment(model, data)
            self.time_unit, self.saved["inputs"] = data.time_unit, list(self.experiment.inputs)
            self.steps += self._assumptions(model)
        if model is not None and not isinstance(model, ODE | Explicit):
            model = explicit_model(model, tuple(self.saved["inputs"]))
        self.model: Any = model
        self.time_parameters = tuple(
            s.name for s in slots(model) if s.declaration.domain in ("time", "delay")
        )
        if model is not None:
            self.saved |= {"name": type(model).__name__, "parameters": [slot.name for slot in slots(model)]}

    def _as_experiment(self, model: Any, data: Record | Experiment) -> Experiment:
        """A record's inlet, flow and volume feed the inputs, and its outlet is the one output."""
        if isinstance(data, Experiment):
            return data
        signals = {name: values for name in ("flow", "volume") if (values := getattr(data, name)) is not None}
        hold, start, name = dict.fromkeys(signals, "zero"), None, data.outlet_name
        feeds = ["inlet"] if data.inlet is not None else []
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
            self.steps = settled.steps if data is self.data else self.steps
        elif data.inlet is None:
            start = 0.0
        hold = {own: kind for own, kind in hold.items() if own in signals}
        return Experiment(
            data.time, {name: data.outlet}, signals, hold=hold, weights=data.weights, start=start
        )

    def _assumptions(self, model: Any) -> tuple[str, ...]:
        experiment, said = self.experiment, []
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

    def problem(self) -> Problem:
        return equation_problem(self.model, self.experiment, self._limited(20), self._limited(1, 1e-5))

    def _limited(self, patience: int, tolerance: float = 0.0) -> Diffrax:
        """A hopeless candidate must fail soon, because all the others wait for it."""
        steps = min(self.engine.max_steps, patience * (_SEARCH_STEPS + 3 * len(self.experiment.time)))
        tolerance = max(tolerance, self.engine.tolerance)
        return dataclasses.replace(self.engine, max_steps=steps, tolerance=tolerance, adjoint="forward")

    def stiffer(self, values: Mapping[str, float] | None) -> "EquationSubject | None":
        if not isinstance(self.model, ODE) or self.engine.solver != "auto":
            return None
        if values is not None:
            from rtdjax.simulation.ode_solve import solve

            engine = self._limited(1, 1e-5)
            outputs = outputs_of(self.model, self.experiment, engine)
            assert isinstance(outputs, SolvedOutputs)
            if solve(self.fitted(values), outputs.schedule, engine).steps < engine.max_steps / 3:
                return None
        stiff = EquationSubject(self.model, self.data, dataclasses.replace(self.engine, solver="stiff"))
        stiff.steps += ("The equations are stiff, so the implicit solver was used.",)
        return stiff

    def fitted(self, values: Mapping[str, Any]) -> Any:
        if self.model is None:
            raise InputError(
                "A saved result holds no code. Open it with rtdjax.load(path, "
                f"model={self.saved['name']}...)."
            )
        return taking(self.model, values)

    def predictor(self, data: Any = None, inlet: Any = None) -> Outputs:
        model = self.fitted({})
        if data is None and self.data is None:
            raise InputError("A saved result holds no data. Give predict an experiment, or times and inputs.")
        if data is None or isinstance(data, Record | Experiment):
            experiment = self.experiment if data is None else self._as_experiment(self.model, data)
        elif inlet is None and self.data is not None:
            own = self.experiment
            experiment = Experiment(data, {}, own.inputs, hold=own.hold, start=own.start)
        else:
            named = inlet if isinstance(inlet, Mapping) else dict.fromkeys(self.saved["inputs"][:1], inlet)
            experiment = Experiment(data, {}, named, start=None if named else self.saved.get("start"))
        return _Squeezed(outputs_of(model, experiment, self.engine))

    def describe(self, values: Mapping[str, float], digits: int) -> str:
        known = (
            f"{name}={values[name]:.{digits}g}"
            for name in self.saved["parameters"]
            if not np.isnan(values[name])
        )
        return f"{self.saved['name']}({', '.join(known)})".removesuffix("()")

    def fingerprint(self) -> str:
        return self.data.fingerprint()

    def to_dict(self) -> dict[str, Any]:
        if self.data is None:
            return self.saved
        solver = self.engine.solver if isinstance(self.engine.solver, str) else "auto"
        return {"kind": "equations", **self.saved, "start": self.experiment.start, "solver": solver}


class _Squeezed(eqx.Module):
    """A single output needs no axis of its own."""

    outputs: Outputs

    def __call__(self, values: Values) -> Any:
        found = self.outputs(values)
        return found[:, 0] if found.shape[1] == 1 else found
