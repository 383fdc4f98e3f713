"""What can be told about a signal by looking at it: its noise, its ends, and the kind of test."""

from typing import Any

import numpy as np

HOLDS = ("zero", "linear")
INPUTS = ("pulse", "step", "washout")
# In standard errors: a difference that is no chance.
SURE = 3.5


def median(values: np.ndarray) -> float:
    """Of values without NaN. On a short record NumPy's own takes ten times as long."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def usual_spacing(time: np.ndarray) -> float:
    """The median gap between distinct times; zero if there is none."""
    gaps = time[1:] - time[:-1]
    return median(gaps[gaps > 0]) if np.any(gaps > 0) else 0.0


def noise_level(values: np.ndarray) -> float:
    """The scatter from sample to sample, unmoved by the signal's few large changes."""
    if len(values) < 8:
        return 0.0
    return float(1.4826 * median(np.abs(np.diff(values, 2))) / np.sqrt(6))


def resolution_of(values: np.ndarray) -> float:
    """A logger's step: a small gap between levels, but not the least, which one odd reading would set."""
    gaps = np.sort(np.diff(np.unique(values)))
    return float(gaps[len(gaps) // 4]) if gaps.size else 0.0


def late_noise(values: np.ndarray) -> float:
    """The noise with its slow wandering, which shows only over a longer stretch: the last quarter."""
    noise = noise_level(values)
    if len(values) < 100:
        return noise
    return max(noise, min(float(np.std(without_trend(values[-len(values) // 4 :], 2))), 4 * noise))


def without_trend(values: np.ndarray, degree: int) -> np.ndarray:
    rows = np.linspace(-1, 1, len(values))
    return values - np.polyval(np.polyfit(rows, values, degree), rows)


def inflation_of(residuals: np.ndarray) -> float:
    """Roughly how many readings are worth one independent one, from the scatter of their running sums."""
    sums, count = np.append(0, np.cumsum(residuals)), len(residuals)
    widths = [4**power for power in range(1, 12) if 4**power < count // 8] + [max(count // 8, 1)]
    largest = max(np.mean((sums[width:] - sums[:-width]) ** 2) / width for width in widths)
    return max(float(largest / max(np.mean(residuals**2), 1e-300)), 1.0)


def error_of_mean(noise: np.ndarray, count: int) -> float:
    """Of so many readings in a row that have such noise."""
    return float(np.std(noise) * np.sqrt(min(inflation_of(noise) / count, 1)))


def quiet_opening(values: np.ndarray) -> int:
    """How many readings come before a signal first leaves its level."""
    smooth = running_median(values, 5) if len(values) >= 60 else values
    change = smooth - median(smooth[:3] if len(values) >= 60 else values[:1])
    band = max(0.05 * np.ptp(values), 4 * noise_level(values) if len(values) >= 30 else 0.0)
    if not (onset := int(np.argmax(np.abs(change) > band))):
        return len(values) if np.abs(change).max() <= band else 0
    # Back from there to the foot of the rise: the last reading that is no further out than the earlier ones.
    early = (values[:onset] - values[0]) * np.sign(change[onset])
    return int(np.flatnonzero(early <= np.cumsum(early) / np.arange(1, onset + 1))[-1]) + 1


def opening_noise(values: np.ndarray) -> tuple[float, int]:
    """The white noise of a signal's quiet opening, and its length. Zero if it is short, or wanders."""
    opening = values[: quiet_opening(values)]
    if len(opening) < 10 or np.std(opening) > 1.5 * (noise := np.std(np.diff(opening)) / np.sqrt(2)):
        return 0.0, len(opening)
    return float(noise), len(opening)


def slow_pattern(residuals: Any) -> Any:
    """The largest running sum of residuals along the last axis; near 1 for white noise."""
    return abs(residuals.cumsum(-1)).max(-1) / ((residuals**2).sum(-1) + 1e-300) ** 0.5


def lag_one_of(residuals: np.ndarray) -> float:
    """The correlation of each residual with the next."""
    return float(residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-300))


def whiteness(count: Any, lag_one: Any, kurtosis: Any) -> Any:
    """The lag-one correlation of residuals in standard deviations of white noise; infinite with spikes."""
    return np.where((kurtosis - 3) * np.sqrt(count / 24) < 4, lag_one * np.sqrt(count), np.inf)


def running_median(values: np.ndarray, width: int) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, width // 2, mode="edge"), width)
    return np.median(windows, axis=1)


def turning_points(values: np.ndarray, least: float) -> list[int]:
    """The ends of the moves up and down, in turn, that are larger than `least`."""
    turns, low, high, direction = [], 0, 0, 0
    points = values.tolist()
    for index, value in enumerate(points):
        low, high = (index if value < points[low] else low), (index if value > points[high] else high)
        if direction <= 0 and value - points[low] > least:
            turns.append(low)
            direction, high = 1, index
        elif direction >= 0 and points[high] - value > least:
            turns.append(high)
            direction, low = -1, index
    return turns + [high if direction > 0 else low] * bool(turns)


def end_count(values: np.ndarray) -> int:
    """How many samples make up an end of a record."""
    return min(max(len(values) // 30, 1), 200)


def end_levels(values: np.ndarray) -> tuple[float, float]:
    """The levels at which a signal starts and ends."""
    count, band = end_count(values), 4 * noise_level(values)

    def level(edge: np.ndarray) -> float:
        first = median(edge[:3]) if np.ptp(edge[:3]) <= 2 * band else edge[0]
        left = np.abs(edge - first) > band
        return float(np.mean(edge[: np.argmax(left)]) if left[1:].any() and not left[0] else median(edge))

    return level(values[:count]), level(values[::-1][:count])


def guess_hold(inlet: np.ndarray) -> str:
    """The hold is "zero" for a valve-like signal, which has two or three levels or moves in lone jumps."""
    if len(np.unique(inlet[:1000])) <= 3 and len(np.unique(inlet)) <= 3:
        return "zero"
    changes = np.pad(np.abs(np.diff(inlet)), 1)
    lone = np.maximum(changes[:-2], changes[2:]) < 0.2 * changes[1:-1]
    # A valve also rests at its levels, where a sharp peak passes through them.
    away = np.abs(inlet - np.median(inlet))
    rests = np.sum(away > 0.8 * away.max()) > 0.5 * np.sum(away > 0.2 * away.max())
    return "zero" if rests and np.sum(changes[1:-1][lone] ** 2) > 0.8 * np.sum(changes**2) else "linear"


def guess_input(time: np.ndarray, outlet: np.ndarray) -> tuple[str, bool]:
    """Pulse, step or washout, and whether the curve leaves no doubt of it."""
    count, top = end_count(outlet), int(outlet.argmax())
    rise = outlet[max(top - 2, 0) : top + 3].min() - max(outlet[:count].max(), outlet[-count:].max())
    if rise > 0.1 * (outlet[top] - outlet.min()) and rise > 10 * np.abs(outlet[1:] - outlet[:-1]).sum() / len(
        outlet
    ):
        return "pulse", True  # what follows would say so too, but slowly
    noise = noise_level(outlet) if len(outlet) >= 30 else 0.0
    smooth = running_median(outlet, 5) if len(outlet) >= 60 else outlet
    first, last = end_levels(outlet)
    rise, dip = smooth.max() - max(first, last), min(first, last) - smooth.min()
    if max(rise, dip) > max(0.1 * np.ptp(smooth), 4 * noise) or abs(last - first) <= 0.3 * np.ptp(outlet):
        return "pulse", True
    if last > first:
        return "step", True
    if np.sum(time < 0) >= 2:
        return "washout", True
    # A washout lingers before it falls. A pulse into a stirred tank falls fastest at once.
    left = (smooth - last) / (first - last)
    begun, half = time[np.argmax(left < 0.85)], time[np.argmax(left < 0.5)]
    earlier = time[max(np.argmax(left < 0.85) - 1, 0)]
    return (
        ("washout", True) if (begun + earlier) / 2 - time[0] > 0.33 * (half - time[0]) else ("pulse", False)
    )


def count_crossings(values: np.ndarray) -> int:
    """How often a signal leaves or regains its first level: 1 for a step, 2 for a pulse."""
    away = np.abs(values - end_levels(values)[0])
    decided = away[(away > 0.6 * away.max()) | (away < 0.2 * away.max())] > 0.6 * away.max()
    return int(np.sum(decided[1:] != decided[:-1]))
