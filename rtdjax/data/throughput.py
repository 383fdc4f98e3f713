"""A clock that runs with the flow, on which a vessel with varying flow behaves as at a steady one."""

from typing import NamedTuple

import numpy as np

from rtdjax.data.record import Record
from rtdjax.data.signals import noise_level
from rtdjax.errors import InputError

# As shares of the usual flow: the zero of any meter may be off by the first, and a noisy one by the second.
_METER_ERROR, _LARGEST_METER_NOISE = 0.02, 0.15
# In standard deviations.
_NOISE_REACH = 5


class Clock(NamedTuple):
    """`pace` is flow over volume relative to the reference, held from each of `time` to the next."""

    time: np.ndarray
    pace: np.ndarray
    reference_flow: float | None
    reference_volume: float | None

    def __call__(self, time: np.ndarray) -> np.ndarray:
        """The time that the same throughput would take at the reference flow; zero at time zero."""
        return self._elapsed(time) - self._elapsed(np.zeros(1))[0]

    def _elapsed(self, time: np.ndarray) -> np.ndarray:
        passed = np.concatenate([[0], np.cumsum(self.pace[:-1] * np.diff(self.time))])
        row = np.maximum(np.searchsorted(self.time, time, side="right") - 1, 0)
        return passed[row] + self.pace[row] * (time - self.time[row])


def held_through_gaps(values: np.ndarray) -> np.ndarray:
    """Each missing value replaced by the last one before it, or by the first there is."""
    present = ~np.isnan(values)
    return values[np.maximum.accumulate(np.where(present, np.arange(len(values)), np.argmax(present)))]


def without_meter_noise(flow: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """If a flow dips below zero by no more than its meter's noise, all that is as near zero is zero."""
    if not (dip := -np.fmin.reduce(flow)) > 0:
        return flow, []
    readings = flow[~np.isnan(flow)]
    usual = np.quantile(readings, 0.9)
    noise = _NOISE_REACH * noise_level(readings[np.abs(readings) < _LARGEST_METER_NOISE * usual])
    if dip > np.clip(noise, _METER_ERROR * usual, _LARGEST_METER_NOISE * usual):
        return flow, []
    still = (np.abs(flow) <= dip) & (flow != 0)
    said = f"Took {still.sum()} flow(s) within {dip:g} of zero for zero: that is the meter's noise."
    return np.where(still, 0.0, flow), [said]


def check_forward_flow(flow: np.ndarray, places: np.ndarray | None = None, kind: str = "row") -> None:
    if np.any(reverse := flow < 0):
        row = int(np.argmax(reverse))
        raise InputError(
            f"The flow is {flow[row]:g} in {kind} {row + 1 if places is None else places[row]}. Reverse "
            "flow is not modelled, and this is more than a meter's noise. Leave that part out with --window."
        )


def throughput_clock(
    record: Record, reference_flow: float | None = None, reference_volume: float | None = None
) -> Clock | None:
    """The record's clock, against its mean flow and volume by default; None without either."""
    if record.flow is None and reference_flow is not None:
        raise InputError("A reference flow needs the flow of the record. Give it with --flow.")
    if record.flow is None and record.volume is None:
        return None
    pace, references = np.ones(len(record)), []
    for values, reference, power in ((record.flow, reference_flow, 1), (record.volume, reference_volume, -1)):
        if values is not None:
            values = held_through_gaps(without_meter_noise(values)[0])
            check_forward_flow(values)
            if reference is None:
                steady = np.ptp(values) == 0 or np.ptp(record.time) == 0
                reference = float(
                    values[0] if steady else np.average(values[:-1], weights=np.diff(record.time))
                )
            if not 0 < reference < np.inf:
                raise InputError(f"The flow must be above zero on average, not {reference:g}.")
            pace *= (values / reference) ** power
        references.append(None if values is None else reference)
    return Clock(record.time - (0 if record.interval is None else record.interval / 2), pace, *references)
