"""A flow model and a tracer record."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from rtdjax.data.record import Record
from rtdjax.errors import InputError
from rtdjax.models.base import Model, cumulants
from rtdjax.models.parameters import slots, taking, values_of, with_values
from rtdjax.numerics.arrays import pad
from rtdjax.numerics.program import program
from rtdjax.numerics.superposition import Superposition, superposition
from rtdjax.problems.injection import TracerTest, settle_test
from rtdjax.problems.moment_method import recovery
from rtdjax.problems.problem import Problem
from rtdjax.problems.subject import Subject
from rtdjax.problems.tracer_problem import TracerOutlet, balance_of, inlet_of, tracer_problem
from rtdjax.simulation.engines import Diffrax
from rtdjax.simulation.level import Balance, pipe_and_tank
from rtdjax.simulation.simulate import simulate


class TracerSubject(Subject):
    def __init__(
        self, model: Model, test: TracerTest, record: Record | None, mass: float | None = None
    ) -> None:
        self.model, self.test, self.data, self.mass = model, test, record, mass
        self.time_parameters = tuple(
            s.name for s in slots(model) if s.declaration.domain in ("time", "delay")
        )
        if record is not None:
            self.time_unit, self.sources, self.notes = record.time_unit, record.sources, record.notes
            self.steps, self.warnings = record.steps, record.warnings
        if mass is not None:
            recovery(1.0, test.reference_flow, mass, test.input)

    @classmethod
    def of(
        cls, model: Model, record: Record, reference_flow: float | None, mass: float | None, level: str
    ) -> "TracerSubject":
        test, record = settle_test(record, reference_flow)
        if level == "balance":
            if record.volume is None:
                raise InputError("The volume balance needs the volume or level. Give it with --volume.")
            pipe_and_tank(model)
            record = record.noting(
                ["Refined with the true volume balance: the delay follows the flow alone (--level)."]
            )
        elif (
            record.volume is not None
            and np.nanstd(record.volume) > 0.05 * np.nanmean(record.volume)
            and len(slots(model)) > 1
        ):
            record = record.noting(
                [
                    "Took the whole vessel to swell with the volume; for a fixed pipe before a tank give "
                    "--level balance."
                ]
            )
        return cls(model, dataclasses.replace(test, level=level), record, mass)

    def problem(self) -> Problem:
        return tracer_problem(self.model, self.data, self.test)

    def final_problem(self, values: Mapping[str, float], engine: Diffrax | None) -> Problem | None:
        if self.test.level == "balance":
            problem, time = self.problem(), self.data.outlet_samples()[0]
            balance = balance_of(
                self.data, self.test, pad(time, len(problem.misfit.readings), repeat=True), engine
            )
            return dataclasses.replace(
                problem,
                misfit=dataclasses.replace(problem.misfit, predictor=TracerOutlet(self.model, balance)),
            )
        if engine is None:
            return None
        horizon = np.ptp(np.r_[0, self.test.on_clock(self.data, self.data.time)])
        sized = engine if engine.sizes else engine.sized_for(self.fitted(values), 1.6 * horizon, margin=1.1)
        return tracer_problem(self.model, self.data, self.test, sized)

    def fitted(self, values: Mapping[str, Any]) -> Model:
        return taking(self.model, values)

    def plan(self, data: Any = None, inlet: Any = None) -> Superposition | Balance:
        """For a record; or for times, with this inlet or else the fitted test's."""
        record, test, time = (data if isinstance(data, Record) else self.data), self.test, None
        if data is not None and not isinstance(data, Record):
            time = np.atleast_1d(np.asarray(data, dtype=float))
            if inlet is not None or record is None:
                ordered = time if inlet is not None else np.sort(time)
                record = Record(ordered, np.zeros(len(time)), inlet)
        elif inlet is not None:
            raise InputError("Give the inlet together with its times: predict(time, inlet).")
        if record is None:
            raise InputError("A saved result holds no data. Give predict a record, or times.")
        if record is not self.data:
            test = self._test_for(record)
        time = record.time if time is None else time
        if test.level == "balance":
            return balance_of(record, test, time, None)
        return superposition(inlet_of(record, test), test.on_clock(record, time))

    def _test_for(self, record: Record) -> TracerTest:
        """What another record says of its own test; the rest is as in the fitted one."""
        test = self.test
        if record.inlet is not None:
            return dataclasses.replace(test, input="measured", duration=None, hold=record.hold or test.hold)
        if record.input is not None or record.duration is not None:
            return dataclasses.replace(test, input=record.input or "pulse", duration=record.duration)
        if test.input == "measured":
            raise InputError(
                "This model was fitted to a measured inlet. Give an inlet, or a record with an input."
            )
        return test

    def predictor(self, data: Any = None, inlet: Any = None) -> TracerOutlet:
        if (
            isinstance(data, Record)
            and data.flow is not None
            and self.test.reference_flow is None
            and np.ptp(data.flow) != 0
        ):
            raise InputError(
                "The fit was made without a flow, so it cannot follow one. Fit again with --flow."
            )
        return TracerOutlet(self.model, self.plan(data, inlet))

    def describe(self, values: Mapping[str, float], digits: int) -> str:
        return with_values(self.model, {name: values[name] for name in values_of(self.model)}).expression(
            digits
        )

    def describe_test(self) -> str:
        return self.test.describe(self.time_unit)

    def fingerprint(self) -> str:
        return self.data.fingerprint()

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "tracer", **dataclasses.asdict(self.test)}

    def mean_and_slopes(self, model: Model) -> tuple[Any, dict[str, Any]]:
        value, slopes = _mean_and_slopes(model)
        return value, {slot.name: slopes[slot.leaf] for slot in slots(model)}


def simulate_record(model: Model, record: Record, engine: str | Diffrax) -> tuple[np.ndarray, Record]:
    """The response to a record's inlet and flow, and the record with what had to be guessed."""
    test, record = settle_test(record)
    time, inlet = test.on_clock(record, record.time), {}
    if test.input == "measured":
        inlet_time, values = record.inlet_samples()
        inlet = {"inlet": values, "inlet_time": test.on_clock(record, inlet_time), "hold": test.hold}
    ideal = {} if inlet else {"input": test.input, "duration": test.duration}
    return np.asarray(simulate(model, time, **inlet, **ideal, engine=engine)), record  # type: ignore


@program
def _mean_and_slopes(model: Model) -> tuple[Any, list[Any]]:
    value, slopes = jax.value_and_grad(lambda model: cumulants(model, 1)[0])(model)
    return value, jax.tree.leaves(slopes)
