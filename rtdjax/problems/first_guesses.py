"""Plausible first candidates for a flow model, from the moments and the lag of a record."""

import functools

import numpy as np

from rtdjax.data.record import Record
from rtdjax.errors import InputError
from rtdjax.models.base import Model
from rtdjax.models.parameters import keyword, slots
from rtdjax.numerics.arrays import padded_size
from rtdjax.problems.injection import TracerTest
from rtdjax.problems.matching import matching_parameters
from rtdjax.problems.moment_method import MomentEstimate, moments


@functools.lru_cache(maxsize=1)
def _usable_moments(record: Record) -> MomentEstimate | None:
    try:
        with np.errstate(all="ignore"):
            estimate = moments(record)
    except InputError:
        return None
    return estimate if estimate.models else None


def typical_time(record: Record, test: TracerTest) -> float:
    """Roughly the residence time: the mean by moments, or the lag at which the signals agree best."""
    if (estimate := _usable_moments(record)) is not None:
        return estimate.mean
    time, outlet = record.outlet_samples()
    time = test.on_clock(record, time)
    if test.input != "measured":
        return float(time[-1]) / 4
    inlet_time, inlet = record.inlet_samples()
    grid = np.linspace(time[0], time[-1], min(len(time), 2**20))
    signals = np.interp(grid, test.on_clock(record, inlet_time), inlet), np.interp(grid, time, outlet)
    before, after = (np.fft.rfft(signal - signal.mean(), 2 * padded_size(len(grid))) for signal in signals)
    agreement = np.abs(np.fft.irfft(after * before.conj())[: len(grid) * 3 // 4 + 1])
    return float(max(np.argmax(agreement), 1) * (grid[1] - grid[0]))


def plausible_values(
    domain: str, typical: float, gap: float, rng: np.random.Generator, count: int
) -> np.ndarray:
    """NaN for a parameter that is not a time."""
    if domain == "time":
        return np.exp(rng.uniform(np.log(typical / 50), np.log(4 * max(typical, 3 * gap)), count))
    if domain == "delay":
        return max(typical, 2 * gap) * rng.uniform(0, 1.3, count) ** 2
    return np.full(count, np.nan)


def first_guesses(
    model: Model, record: Record, typical: float, gap: float, rng: np.random.Generator, count: int
) -> dict[str, np.ndarray]:
    """Times drawn around the typical one. The first few candidates match the record's moments."""
    parameters = slots(model)
    guesses = {
        slot.name: plausible_values(slot.declaration.domain, typical, gap, rng, count) for slot in parameters
    }
    if (estimate := _usable_moments(record)) is None:
        return guesses
    delays = [slot for slot in parameters if slot.declaration.domain == "delay"]
    mixers = max(sum(slot.declaration.domain == "time" for slot in parameters), 1)
    # The dead time by Bártová's eq 14, by the same rule for tanks, for one tank, and none.
    deviation, skewness = np.sqrt(estimate.variance), max(estimate.skewness, 0.1)
    spreads = (3 * deviation / skewness, 2 * deviation / skewness, deviation, estimate.mean)
    for row, spread in enumerate(spreads[:count] if delays else spreads[-1:]):
        spread = min(spread, estimate.mean)
        matches = matching_parameters(spread / mixers, estimate.variance / mixers)
        for slot in parameters:
            own = matches.get(keyword(type(slot.owner))) or matches.get("dispersion_fixed_inlet", {})
            if slot.declaration.domain == "delay":
                guesses[slot.name][row] = (estimate.mean - spread) / len(delays)
            elif slot.own_name in own:
                guesses[slot.name][row] = own[slot.own_name]
    return guesses
