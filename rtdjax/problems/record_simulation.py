"""The outlet that a flow model gives for a record's inlet and flow, as a fit would model it."""

import numpy as np

from rtdjax.data.record import Record
from rtdjax.errors import InputError
from rtdjax.models.base import Model, require_known
from rtdjax.problems.background import Background
from rtdjax.problems.injection import settle_with_decay
from rtdjax.problems.problem import evaluate
from rtdjax.problems.tracer_misfit import TracerOutlet, as_tested, plan_of
from rtdjax.simulation.engines import Diffrax, as_engine
from rtdjax.simulation.simulate import simulate


def simulate_record(model: Model, record: Record, engine: str | Diffrax) -> tuple[np.ndarray, Record]:
    """Also the record, with what had to be guessed."""
    test, record = settle_with_decay(record, None)
    if test.half_life is not None or record.interval is not None:
        if as_engine(engine) is not None:
            raise InputError("Here the Diffrax engine takes no half-life or intervals. Use the default one.")
        require_known(model)
        plan = plan_of(record, test, record.time, record.interval, Background())
        return evaluate(TracerOutlet(as_tested(model, test), plan), {"gain": 1.0}), record
    time, inlet = test.on_clock(record, record.time), {}
    if test.input == "measured":
        inlet_time, values = record.inlet_samples()
        inlet = {"inlet": values, "inlet_time": test.on_clock(record, inlet_time), "hold": test.hold}
    ideal = {} if inlet else {"input": test.input, "duration": test.duration}
    return np.asarray(simulate(model, time, **inlet, **ideal, engine=engine)), record  # type: ignore
