"""Warnings about the signals themselves, whatever model is fitted to them."""

import numpy as np

from rtdjax.data.record import Record
from rtdjax.data.signals import count_crossings, end_levels, noise_level


def signal_warnings(record: Record) -> list[str]:
    signals = {"outlet": record.outlet_samples()[1]}
    is_pulse = record.input == "pulse"
    if record.inlet is not None:
        inlet = record.inlet_samples()[1]
        is_pulse = count_crossings(inlet) == 2
        signals["inlet"] = inlet
    warnings = []
    for name, values in signals.items():
        if len(values) < 8 or np.ptp(values) == 0:
            continue
        if is_pulse and (left := _left_at_end(values)):
            warnings.append(
                f"The {name} does not return to its baseline: it ends {left:.0%} of its peak away from "
                "where it began. If the sensor drifted, give --drift; if tracer was still coming, record "
                "for longer."
            )
        for level, count in _plateaus(values) if name == "outlet" or record.hold != "zero" else ():
            warnings.append(
                f"The {name} stays at exactly {level:g} for {count} readings, as a saturated sensor would. "
                "Leave those readings empty, or repeat the test with less tracer."
            )
    return warnings


def _left_at_end(values: np.ndarray) -> float:
    first, last = end_levels(values)
    peak = np.abs(values - first).max()
    if not 0.02 * peak <= abs(last - first) <= 0.9 * peak:  # it is back, or it began at its peak
        return 0.0
    noise = noise_level(values) if len(values) >= 30 else 0.0
    if len(values) >= 100:  # noise that wanders shows only over a longer stretch
        tail = values[-len(values) // 4 :]
        rows = np.linspace(-1, 1, len(tail))
        noise = max(noise, min(float(np.std(tail - np.polyval(np.polyfit(rows, tail, 2), rows))), 4 * noise))
    return 0.0 if abs(last - first) < 3 * noise else abs(last - first) / peak


def _plateaus(values: np.ndarray) -> list[tuple[float, int]]:
    """Extremes away from the baseline that a signal runs into at speed and then does not leave."""
    if np.count_nonzero((values == values.min()) | (values == values.max())) <= 3:
        return []
    levels, found = np.unique(values), []
    if len(levels) <= 5:
        return []
    resolution, span, (first, last) = np.diff(levels).min(), np.ptp(values), end_levels(values)
    for level in (levels[0], levels[-1]):
        there = values == level
        edges = np.flatnonzero(np.diff(there.astype(int), prepend=0, append=0)).reshape(-1, 2)
        start, stop = edges[np.argmax(edges[:, 1] - edges[:, 0])]
        approach = np.abs(values[max(start - 2, 0) : stop + 2] - level).max()
        is_baseline = abs(level - first) < 0.1 * span or (
            level == levels[0] and abs(level - last) < 0.1 * span
        )
        if stop - start >= 3 and approach > max(3.5 * resolution, 0.01 * span) and not is_baseline:
            found.append((float(level), int(there.sum())))
    return found
