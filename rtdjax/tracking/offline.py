"""`track`: the residence time at every row of a record."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rtdjax.data.decay import corrected_for_decay
from rtdjax.data.output import FilePath, write_text
from rtdjax.data.record import Record
from rtdjax.data.saved import FORMAT, strict
from rtdjax.data.signals import guess_hold
from rtdjax.errors import InputError
from rtdjax.tracking.arx import Orders
from rtdjax.tracking.identification import Identified, Method, identify
from rtdjax.tracking.recursion import Estimates, Recursion, Rows, in_time
from rtdjax.tracking.resampling import (
    STOPPED,
    Resampled,
    influence_of,
    is_staircase,
    positions,
    resample,
    without_repeats,
)
from rtdjax.tracking.tracker import BLOCK, check_forgetting, hold_offset
from rtdjax.uncertainty.estimates import Estimate, student_95

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUMMARY = (
    "is_related",
    "mean_residence_time",
    "dead_time",
    "mixing_time",
    "gain",
    "validation",
    "forgetting",
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Track:
    """The fields of `Estimates` for each row, and the model behind them.

    `mean_residence_time` is `dead_time` plus `mixing_time`, all at the mean influence. `validation`
    is R² of the free run on data kept aside. If the outlet does not follow the inlet, times are NaN.
    """

    time: np.ndarray
    residence_time: np.ndarray
    residence_time_stderr: np.ndarray
    age: np.ndarray
    age_stderr: np.ndarray
    is_related: bool
    mean_residence_time: Estimate
    dead_time: float
    mixing_time: float
    gain: float
    validation: float
    forgetting: float | None
    orders: Orders
    a: np.ndarray
    b: np.ndarray
    resampled: Resampled
    free_run: np.ndarray
    influence: np.ndarray
    record: Record

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.record.warnings

    @property
    def steps(self) -> tuple[str, ...]:
        return self.record.steps

    def columns(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in Estimates._fields}

    def to_dict(self) -> dict[str, Any]:
        model = {
            "orders": self.orders,
            "a": self.a,
            "b": self.b,
            "step": self.resampled.step,
            "mean_influence": self.resampled.mean_influence,
        }
        said = {"time_unit": self.record.time_unit, "warnings": self.warnings, "steps": self.steps}
        return strict(
            {"format": FORMAT}
            | {name: getattr(self, name) for name in _SUMMARY}
            | model
            | said
            | self.columns()
        )

    def plot(self, path: FilePath | None = None) -> "Figure":
        from rtdjax.report.track_page import plot_track

        return plot_track(self, path)

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page."""
        from rtdjax.report.track_page import track_page

        write_text(path, track_page(self), self.record.sources)

    def __str__(self) -> str:
        from rtdjax.report.track_text import track_text

        return track_text(self)


def track(
    record: Record,
    *,
    influence: str | ArrayLike = "flow/volume",
    mean_influence: float | None = None,
    method: str = "output-error",
    orders: Any = None,
    lowpass: float | None = None,
    forgetting: float | None = None,
) -> Track:
    """Resample by throughput, identify an ARX model, and turn its mean lag back into time.

    Args:
        influence, mean_influence: As in `resample`.
        method: "output-error", or the paper's "least-squares", which noise on the outlet biases.
        orders: (poles, inputs, dead samples); None chooses one or all by free-run simulation.
        lowpass: Filter periods shorter than this out of both signals first.
        forgetting: Follow changes that the influence does not explain, by recursive least squares.
    """
    if not isinstance(record, Record):
        raise InputError("track takes a Record. Make one with rtdjax.read or rtdjax.Record.")
    as_given = record = corrected_for_decay(record)
    if is_staircase(record.outlet):
        said = "The outlet is held between readings, as from a slow analyser; took its repeats for missing."
        record = record.replace(outlet=without_repeats(record.outlet)).noting([said])
    if (
        is_staircase(inlet := record.inlet_samples()[1])
        and len(np.unique(inlet)) > 10
        and record.hold is None
    ):
        said = (
            "The inlet moves in even steps. If they are a slow analyser's held readings, the residence "
            "time is short by half a step: leave the repeats empty. If they are real, give --hold zero."
        )
        record = record.noting(warnings=[said])
    check_forgetting(1 if forgetting is None else forgetting)
    how = Method(method, orders or (None,) * 3, lowpass).checked()
    signals = resample(record, influence, mean_influence)
    found, values = identify(signals, how), influence_of(record, influence)
    offset = hold_offset(record.hold or guess_hold(record.inlet_samples()[1]))
    lag, stderr, model = found.lag - offset, found.stderr, found.model
    if not (found.is_related and lag > 0):
        lag = stderr = np.nan
    if forgetting is None or np.isnan(lag):
        estimates = _constant_model(
            record.time, values / (signals.mean_influence * signals.step), lag, stderr, signals.step
        )
    else:
        inlet = record.inlet if record.inlet_time is None else np.interp(record.time, *record.inlet_samples())
        rows = np.array([record.time, inlet, np.where(as_given.observed, as_given.outlet, np.nan), values])
        recursion = Recursion.starting(found, signals, Rows(*rows), how, forgetting, offset)
        blocks = (Rows(*rows[:, first : first + BLOCK]) for first in range(0, len(record), BLOCK))
        estimates = Estimates(*np.hstack([recursion.advance(block) for block in blocks]))
    dead = min(lag, max(model.orders.dead - 2 * offset, 0)) * signals.step
    reach = float(student_95(len(record))) * stderr
    return Track(
        *estimates,
        is_related=found.is_related,
        mean_residence_time=Estimate(lag, stderr, lag - reach, lag + reach).scaled(signals.step),
        dead_time=dead,
        mixing_time=lag * signals.step - dead,
        gain=float(model.b.sum() / (1 + model.a.sum())),
        validation=found.validation,
        forgetting=forgetting,
        orders=model.orders,
        a=model.a,
        b=model.b,
        resampled=signals,
        free_run=model.free_run,
        influence=values,
        record=record.noting(
            _steps(signals, values, how, offset, forgetting), _warnings(found, lag, how, signals.step)
        ),
    )


def _constant_model(time: np.ndarray, pace: np.ndarray, lag: float, stderr: float, step: float) -> Estimates:
    """Before the record the first flow is taken to have lasted, or the mean one if it stood still."""
    position, first = positions(time, pace), pace[0] or 1 / step
    return in_time(
        time,
        pace,
        step,
        position,
        lag,
        stderr,
        lambda at: np.interp(at, position, time) + np.minimum(at, 0) / first,
    )


def _steps(
    signals: Resampled, influence: np.ndarray, method: Method, offset: float, forgetting: float | None
) -> list[str]:
    steps = []
    gaps = np.sum(signals.inlet_gaps | signals.outlet_gaps)
    stops = np.sum(influence <= STOPPED * signals.mean_influence)
    if np.ptp(influence) > 0:
        steps.append(
            f"Resampled at equal steps of throughput, {signals.step:.4g} apart at the mean influence of "
            f"{signals.mean_influence:.5g}."
        )
    else:
        steps.append("Took the flow as constant (--flow, --volume).")
    if method.lowpass is not None:
        steps.append(f"Filtered periods below {method.lowpass:g} out of both signals (--lowpass).")
    if forgetting is not None:
        steps.append(
            f"Each row has its own model, with a forgetting factor of {forgetting:g}; the summary is of one "
            "model for all."
        )
    if offset:
        steps.append(
            "Took the inlet as held between samples, which takes half a sample off the lag (--hold)."
        )
    if gaps:
        steps.append(f"{gaps} resampled point(s) lie between readings or in gaps, and were not fitted.")
    if stops:
        steps.append(
            f"The flow stands still in {stops} row(s); there the age stands in for the residence time."
        )
    return steps


def _warnings(found: Identified, lag: float, method: Method, step: float) -> list[str]:
    if not found.is_related:
        return [
            "The outlet is unrelated to the inlet, as far as this record shows: simulated from the inlet "
            "alone, no model follows it. There is no residence time to give. Check --inlet, --outlet and "
            "--flow."
        ]
    if np.isnan(lag):
        return [
            "The outlet follows the inlet without a positive lag, which is no residence time. Check that "
            "the columns are not swapped."
        ]
    said = []
    if found.validation < 0.7:
        said.append(
            f"The inlet explains only {found.validation:.0%} of the outlet on data kept aside, so trust the "
            "residence time little. Check the flow and the volume, or let the model change (--forgetting)."
        )
    if found.stderr > 0.3 * lag:
        said.append(
            "The residence time is practically undetermined. Record for longer, or vary the inlet more."
        )
    if found.repeat:
        said.append(
            "The inlet is periodic, so the residence time is undetermined: it may be longer by any "
            f"multiple of {found.repeat * step:.4g}. Use a stretch in which the inlet varies irregularly."
        )
    if lag < 2:
        said.append("The residence time is under two samples, and may be off by half of one. Sample faster.")
    if method.name == "least-squares":
        said.append(
            "Noise on the outlet biases least squares, and the errors do not include that bias (--method)."
        )
    return said
