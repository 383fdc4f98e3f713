"""How the tracer went in: what a record says of it, completed by what its curves show."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rtdjax.data.decay import as_measured, is_fed_from_stock, with_decay_undone
from rtdjax.data.findings import warning
from rtdjax.data.record import Record, outlet_segments, with_fields
from rtdjax.data.signals import guess_hold
from rtdjax.data.throughput import throughput_clock
from rtdjax.data.units import FlowConversion, flow_conversion, standard, with_unit


@dataclasses.dataclass(frozen=True)
class TracerTest:
    """`input` is "pulse", "step", "washout", or "measured" with a `hold`."""

    input: str
    duration: float | None = None
    hold: str | None = None
    reference_flow: float | None = None
    reference_volume: float | None = None
    level: str = "clock"
    flow_unit: str = ""
    volume_unit: str = ""
    # Of a tracer whose decay is in the model.
    half_life: float | None = None
    fits_duration: bool = False
    # Which of `EFFECTS` the tracer has.
    effects: Sequence[str] = ()
    # How much faster than real time the throughput clock runs, if not as fast and the tracer is lost.
    pace: float | None = None

    @property
    def loses_tracer(self) -> bool:
        return self.half_life is not None or "loss_rate" in self.effects

    def paced_by(self, record: Record) -> "TracerTest":
        """Returns the test with the mean pace of this record's clock, since a loss goes by real time."""
        ends = record.time[[0, -1]]
        pace = float(np.ptp(self.on_clock(record, ends)) / np.ptp(ends)) if np.ptp(ends) else 1.0
        is_other = self.loses_tracer and pace > 0 and abs(pace - 1) > 1e-12
        return dataclasses.replace(self, pace=pace if is_other else None)

    def conversion(self, time_unit: str) -> FlowConversion:
        return flow_conversion(self.flow_unit, time_unit, self.volume_unit)

    def throughput(self, time_unit: str) -> float | None:
        """The reference flow per unit of the record's time, in its own unit of volume."""
        factor = flow_conversion(self.flow_unit, time_unit, "").factor
        return None if self.reference_flow is None else self.reference_flow * factor

    def describe(self, unit: str = "") -> str:
        if self.input == "measured":
            return f"measured inlet, {'held' if self.hold == 'zero' else 'linear'} between samples"
        length = "" if self.duration is None else f" lasting {with_unit(self.duration, unit)}"
        description = f"{self.input} at time 0{length}"
        return f"{description}, of unknown length" if self.fits_duration else description

    def on_clock(self, record: Record, time: np.ndarray) -> np.ndarray:
        """Times as they would be at the reference flow."""
        clock = throughput_clock(
            record, None if record.flow is None else self.reference_flow, self.reference_volume
        )
        return time if clock is None else clock(time)


def settle_with_decay(record: Record, reference_flow: float | None) -> tuple[TracerTest, Record]:
    """Settles the test for a fit, whose model takes the decay wherever that is the better way."""
    if record.half_life is None:
        return settle_test(record, reference_flow)
    if record.inlet is None:
        test, record = settle_test(with_decay_undone(record), reference_flow)
        # The correction is exact for tracer that was all made at one time, whatever the flow does.
        is_stock = test.input == "washout" or (test.input == "step" and is_fed_from_stock(record))
        if is_stock or has_varying_pace(record):
            return test, record
        record = as_measured(record)
    else:
        test, record = settle_test(as_measured(record), reference_flow)
    half_life = with_unit(record.half_life or 0.0, record.time_unit)
    step = f"The tracer decays in the model, with a half-life of {half_life} (--half-life)."
    warnings = [warning("decay_at_steady_flow")] if has_varying_pace(record) else []
    return dataclasses.replace(test, half_life=record.half_life), record.noting([step], warnings)


def settle_effects(test: TracerTest, record: Record, effects: Sequence[str]) -> tuple[TracerTest, Record]:
    is_rough = "loss_rate" in effects and has_varying_pace(record) and test.half_life is None
    warnings = [warning("decay_at_steady_flow")] if is_rough else []
    return dataclasses.replace(test, effects=effects).paced_by(record), record.noting([], warnings)


def has_varying_pace(record: Record) -> bool:
    return any(
        signal is not None and np.nanmax(signal) > np.nanmin(signal)
        for signal in (record.flow, record.volume)
    )


def settle_test(record: Record, reference_flow: float | None = None) -> tuple[TracerTest, Record]:
    """The test, and the record with whatever had to be guessed written into its steps."""
    clock = throughput_clock(record, reference_flow)
    references = (None, None) if clock is None else (clock.reference_flow, clock.reference_volume)
    steps, warnings = [], []
    if record.inlet is not None:
        test = TracerTest("measured", None, record.hold or guess_hold(record.inlet_samples()[1]), *references)
        if record.hold is None:
            steps.append(
                f"Took the inlet as {'held' if test.hold == 'zero' else 'linear'} between samples (--hold)."
            )
        record = with_fields(record, hold=test.hold)
    else:
        kind, sure = record.input or "pulse", True
        if record.input is None and record.duration is None:
            kind, sure = outlet_segments(record).kind
            steps.append(f"Took the test for a {kind}, from the shape of the curve (--input).")
        if not sure:
            warnings.append(warning("pulse_or_washout"))
        test = TracerTest(kind, record.duration, None, *references, fits_duration=record.fits_duration)
        record = with_fields(record, input=kind)
    if record.flow_unit or record.volume_unit:
        test = dataclasses.replace(test, flow_unit=record.flow_unit, volume_unit=record.volume_unit)
    if clock is not None and np.ptp(clock.pace) > 0:
        units = standard(record.flow_unit), record.volume_unit
        named = zip(("flow", "volume"), references, units, strict=True)
        at = " and ".join(
            f"{name} of {value:.5g} {unit}".rstrip() for name, value, unit in named if value is not None
        )
        steps.append(f"Time runs with the throughput: all times are those at a {at}.")
    return test, record.noting(steps, warnings)
