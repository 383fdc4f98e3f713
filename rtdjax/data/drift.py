"""A background that creeps under a pulse, as the readings before and long after it show without a model."""

from typing import NamedTuple

import numpy as np

from rtdjax.data.signals import SURE, end_levels, error_of_mean, median, running_median

# A pulse lasts while it is above this share of its peak, which a creeping background does not reach.
_FOOT = 0.1
# It is over after so many more of its falls from the peak to there: a stirred tank is then down to 0.1 %.
_FURTHER_FALLS = 2
# The background is known by its median over parts of about this share of the record, and of so many readings.
_PART, _FEWEST_READINGS = 1 / 12, 10
# A background that moves by less than this share of the pulse's area is no matter for a model.
_SLIGHT_AREA = 0.05
# A tail falls back. A background ends at this share of its highest at least, or at the second if it
# moves before the pulse too, by the third share of all that it does.
_STAYS, _MOSTLY_STAYS, _EARLY_SHARE = 0.8, 0.5, 0.1


class Creep(NamedTuple):
    """The background's levels at some times. It `began_early` if it moves before any tracer arrives."""

    times: np.ndarray
    levels: np.ndarray
    is_straight: bool
    began_early: bool


def creep_of(time: np.ndarray, values: np.ndarray) -> Creep | None:
    """Only one that ends on the side of the peak, where a model could take it for slow tracer."""
    if len(values) < 6 * _FEWEST_READINGS:
        return None
    pulse = running_median(values, 5) - np.interp(time, time[[0, -1]], end_levels(values))
    top = int(np.argmax(np.abs(pulse)))
    side, busy = np.sign(pulse[top]), time[np.abs(pulse) >= _FOOT * abs(pulse[top])]
    begins, ends = 2 * busy[0] - time[top], busy[-1] + _FURTHER_FALLS * (busy[-1] - time[top])
    early, late = _parts(time, time < begins), _parts(time, time > ends)
    if not (early and late):
        return None
    parts = early + late
    times, levels = (np.array([median(own[rows]) for rows in parts]) for own in (time, values))
    if np.any(np.diff(times) <= 0):
        return None
    raised, slope = side * (levels - levels[0]), np.polyfit(times, levels, 1)
    # What wanders about the straight line counts as noise only within each part.
    level = values - np.polyval(slope, time)
    noise = np.concatenate([level[rows] - level[rows].mean() for rows in parts])
    chance = SURE * np.sqrt(2) * error_of_mean(noise, min(map(len, parts)))
    began_early = raised[len(early) - 1] > max(chance, _EARLY_SHARE * raised.max())
    is_busy = (time >= begins) & (time <= ends)
    slight = _SLIGHT_AREA * abs(np.trapezoid(pulse * is_busy, time)) / np.ptp(time)
    if raised[-1] <= max(chance, slight, (_MOSTLY_STAYS if began_early else _STAYS) * raised.max()):
        return None
    is_straight = np.abs(levels - np.polyval(slope, times)).max() < max(chance, slight) / 2
    return Creep(times, levels, bool(is_straight), bool(began_early))


def _parts(time: np.ndarray, is_quiet: np.ndarray) -> list[np.ndarray]:
    """The rows of each. None unless there are two, which it takes to see a slope."""
    rows = np.flatnonzero(is_quiet)
    if (most := len(rows) // _FEWEST_READINGS) < 2:
        return []
    return np.array_split(rows, np.clip(round(np.ptp(time[rows]) / np.ptp(time) / _PART), 2, most))
