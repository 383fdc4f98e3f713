"""Samples at equal steps of throughput, at which a vessel with varying flow has constant dynamics."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtdjax.data.record import Record, as_column
from rtdjax.data.signals import usual_spacing
from rtdjax.data.throughput import check_forward_flow, held_through_gaps, without_meter_noise
from rtdjax.errors import InputError, check_choice, check_positive

INFLUENCES = ("flow/volume", "flow", "none")
# Readings further apart than this many usual spacings have a gap between them.
GAP = 5
# Below this share of the usual flow, the flow counts as stopped.
STOPPED = 0.01
# Of a longer gap only the end is resampled.
_LONGEST_GAP = 2000


class Resampled(NamedTuple):
    """The signals at `time`, the paper's w. `step` is the time between samples at the mean influence.

    `inlet_gaps` and `outlet_gaps` mark the samples that lie in a gap of the readings; for an outlet
    that is read only now and then, all but the nearest to each reading.
    """

    time: np.ndarray
    inlet: np.ndarray
    outlet: np.ndarray
    step: float
    mean_influence: float
    inlet_gaps: np.ndarray
    outlet_gaps: np.ndarray


def influence_of(record: Record, influence: str | ArrayLike) -> np.ndarray:
    """The dynamic influence function at each row: what the speed of the dynamics is in proportion to."""
    if not isinstance(influence, str):
        own = as_column("influence", influence, len(record), may_be_constant=True)
        return influence_of(record.replace(flow=own), "flow")
    check_choice("influence", influence, INFLUENCES)
    if influence == "flow" and record.flow is None:
        raise InputError("The influence 'flow' needs the flow of the record. Give it with --flow.")
    values = np.ones(len(record))
    if record.flow is not None and influence != "none":
        check_forward_flow(flow := without_meter_noise(record.flow)[0])
        values = values * held_through_gaps(flow)
    if record.volume is not None and influence == "flow/volume":
        values = values / held_through_gaps(record.volume)
    return values


def is_staircase(values: np.ndarray) -> bool:
    """Whether readings are mostly repeats of the last, as a historian stores a slow analyser."""
    readings = values[~np.isnan(values)]
    runs = np.diff(np.flatnonzero(np.diff(readings)))
    # Coarse rounding repeats readings too, but irregularly.
    return (
        len(runs) >= 4
        and np.median(runs) >= 2
        and bool(np.mean(np.abs(runs / np.median(runs) - 1) < 0.35) > 0.7)
    )


def without_repeats(values: np.ndarray, before: float = np.nan) -> np.ndarray:
    return np.where(values == held_through_gaps(np.append(before, values))[:-1], np.nan, values)


def positions(time: np.ndarray, pace: np.ndarray, first: float = 0.0) -> np.ndarray:
    """The throughput at each time, in samples, for a `pace` in samples per unit of time that is held."""
    return np.cumsum(np.concatenate([[first], pace[:-1] * np.diff(time)]))


def whole_positions(position: np.ndarray) -> np.ndarray:
    """The whole numbers that `position` passes after its first entry."""
    passed = np.floor(position + 1e-6)
    counts = np.minimum(np.diff(passed), _LONGEST_GAP).astype(int)
    return np.repeat(passed[1:] - np.cumsum(counts), counts) + np.arange(1, counts.sum() + 1)


def between(at: np.ndarray, position: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear interpolation that takes the first of the rows of a stop, and so needs no later row."""
    after = np.clip(np.searchsorted(position, at - 1e-6), 1, len(position) - 1)
    width = position[after] - position[after - 1]
    share = np.clip((at - position[after - 1]) / np.where(width > 0, width, 1), 0, 1)
    return values[after - 1] + share * (values[after] - values[after - 1])


def in_gap(at: np.ndarray, position: np.ndarray, time: np.ndarray, spacing: float) -> np.ndarray:
    """Whether readings at these positions and times, usually `spacing` apart, leave a gap at `at`."""
    wide = (np.diff(time) > GAP * spacing) & (np.diff(position) > 1)
    return np.concatenate([[True], wide, [True]])[np.searchsorted(position, np.maximum(at - 1e-6, 1e-9))]


def resample(
    record: Record, influence: str | ArrayLike = "flow/volume", mean_influence: float | None = None
) -> Resampled:
    """The inlet and outlet at equal steps of the integral of the influence, which is held between rows.

    `influence` is "flow/volume" (as far as the record has them), "flow", "none", or your own values.
    """
    check_positive(mean_influence=mean_influence)
    values, step = influence_of(record, influence), usual_spacing(record.time)
    signals = record.inlet_samples(), record.outlet_samples()
    if step == 0 or not values[:-1].any() or min(len(time) for time, _ in signals) < 2:
        raise InputError("Nothing flows between the readings of this record. Check the times and the flow.")
    mean = mean_influence or float(values[values > STOPPED * values.mean()].mean())
    if not 1e-3 < mean / values.mean() < 1e3:
        raise InputError(
            f"The mean influence is given as {mean:g}, but is {values.mean():g}. Check its unit."
        )
    position = positions(record.time, values / (mean * step))
    grid = np.append(0, whole_positions(position))
    places = [np.interp(time, record.time, position) for time, _ in signals]
    inlet, outlet = (between(grid, own, signal) for own, (_, signal) in zip(places, signals, strict=True))
    gaps = (
        in_gap(grid, own, time, usual_spacing(time)) for own, (time, _) in zip(places, signals, strict=True)
    )
    inlet_gaps, outlet_gaps = gaps
    if usual_spacing(signals[1][0]) > 2.5 * step:
        outlet_gaps = ~np.isin(grid, np.round(places[1]))
    return Resampled(between(grid, position, record.time), inlet, outlet, step, mean, inlet_gaps, outlet_gaps)
