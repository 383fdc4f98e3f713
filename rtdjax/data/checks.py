"""Warnings about the signals themselves, whatever model is fitted to them."""

import numpy as np

from rtdjax.data.censoring import ABOVE, at_limits
from rtdjax.data.record import Record, limits_of
from rtdjax.data.signals import count_crossings, end_levels, late_noise

# As shares of a pulse's peak: an end this close to the start is back, and one this far began at its peak.
_BACK, _BEGAN_AT_PEAK = 0.02, 0.9
# An inlet that ends further than this share of its peak from its start has been set to a new level.
_NEW_LEVEL = 0.2


def signal_warnings(record: Record) -> dict[str, str]:
    """By trouble and signal, as in "limit outlet", so that a fit can take back those that it deals with."""
    signals, warnings = {"outlet": record.outlet_samples()[1]}, {}
    is_pulse = record.input == "pulse"
    if record.inlet is not None:
        signals["inlet"] = inlet = record.inlet_samples()[1]
        is_pulse = is_single_pulse(inlet)
    for name, values in signals.items():
        if len(values) < 8 or np.ptp(values) == 0:
            continue
        if is_pulse and (said := _unreturned(name, values)):
            warnings[f"end {name}"] = said
        if name == "outlet" or record.hold != "zero":
            sides = limits_of(record) if name == "outlet" else at_limits(values)
            # An inlet that rests at its floor is merely switched off.
            if np.any(sides == ABOVE) or (name == "outlet" and sides.any()):
                warnings[f"limit {name}"] = _at_limit(name, values, sides)
    return warnings


def is_single_pulse(inlet: np.ndarray) -> bool:
    if count_crossings(inlet) != 2:
        return False
    first, last = end_levels(inlet)
    return abs(last - first) < _NEW_LEVEL * np.abs(inlet - first).max()


def _unreturned(name: str, values: np.ndarray) -> str | None:
    first, last = end_levels(values)
    peak = values[np.argmax(np.abs(values - first))] - first
    if not _BACK <= abs(left := (last - first) / peak) <= _BEGAN_AT_PEAK:
        return None
    if abs(last - first) < 3 * (noise := late_noise(values) if len(values) >= 30 else 0.0):
        return None
    earlier, later = np.array_split(values[-max(len(values) // 3, 2) :], 2)
    fall = (earlier.mean() - later.mean()) * np.sign(peak)
    said = (
        f"The {name} does not return to its baseline: it ends {abs(left):.0%} of its peak away from its start"
    )
    if left > 0 and fall > max(noise / 2, abs(last - first) / 5):
        return (
            f"{said}, and is still falling. The mean depends on the tail that is missing. Record for longer."
        )
    return f"{said}, which shifts the mean. If the sensor drifted, give --drift."


def _at_limit(name: str, values: np.ndarray, sides: np.ndarray) -> str:
    remedy = "rtdjax fit with a flow model allows for that." if name == "outlet" else "Use less tracer."
    if np.any(cut := sides == ABOVE):
        return (
            f"The {name} stays at exactly {values[cut].max():g} for {cut.sum()} readings, as a saturated "
            f"sensor would. The missing peak lowers its area and shifts the mean. {remedy}"
        )
    return (
        f"The {name} has {np.count_nonzero(sides)} readings at a floor of {values[sides != 0].max():g}. "
        f"Taken as they stand, they raise the baseline and shorten the tail. {remedy}"
    )
