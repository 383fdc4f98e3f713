"""What the readings before and long after a pulse show without a model: a creeping background, or a hump."""

from typing import Any, NamedTuple

import numpy as np

from rtdjax.data.signals import SURE, end_levels, error_of_mean, median, running_median, usual_spacing

# A pulse lasts while it is above this share of its peak, which a creeping background does not reach.
_FOOT = 0.1
# It is over after so many more of its falls from the peak to there: a stirred tank is then down to 0.1 %.
# A hump is sought sooner, so that its rise shows.
_FURTHER_FALLS, _FALLS_BEFORE_HUMP = 2, 1
# The background is known by its median over parts of about this share of the record, and of so many readings.
_PART, _FEWEST_READINGS = 1 / 12, 10
# A background that moves by less than this share of the pulse's area is no matter for a model.
_SLIGHT_AREA = 0.05
# A tail falls back. A background ends at this share of its highest at least, or at the second if it
# moves before the pulse too, by the third share of all that it does.
_STAYS, _MOSTLY_STAYS, _EARLY_SHARE = 0.8, 0.5, 0.1
# A hump with less than this share of the pulse's area is mostly a bump of the noise.
_SLIGHT_HUMP = 0.02
# A hump is sought on means over so many bins of each part, with these widths as shares of the late stretch.
_BINS_IN_PART, _HUMP_WIDTHS = 4, np.geomspace(0.02, 0.4, 10)
# So many widths of its rise must lie in that stretch, or it could be the rest of a tail.
_LEAST_FLANK = 1.0


class Creep(NamedTuple):
    """The background's levels at some times. It `began_early` if it moves before any tracer arrives."""

    times: np.ndarray
    levels: np.ndarray
    is_straight: bool
    began_early: bool


class Peak(NamedTuple):
    """`width` is its standard deviation."""

    area: Any
    time: Any
    width: Any


class _Surroundings(NamedTuple):
    """The pulse, turned upwards and zero outside its span; and the rows of each part before and after it."""

    pulse: np.ndarray
    side: float
    early: list[np.ndarray]
    late: list[np.ndarray]


def _surroundings_of(time: np.ndarray, values: np.ndarray, falls: float) -> _Surroundings:
    if len(values) < 6 * _FEWEST_READINGS:
        return _Surroundings(values, 1.0, [], [])
    pulse = running_median(values, 5) - np.interp(time, time[[0, -1]], end_levels(values))
    top = int(np.argmax(np.abs(pulse)))
    side, busy = np.sign(pulse[top]), time[np.abs(pulse) >= _FOOT * abs(pulse[top])]
    early, late = time < 2 * busy[0] - time[top], time > busy[-1] + falls * (busy[-1] - time[top])
    return _Surroundings(side * pulse * ~(early | late), side, _parts(time, early), _parts(time, late))


def peak_and_hump(time: np.ndarray, values: np.ndarray) -> tuple[Peak, Peak] | None:
    """If the readings rise again after the pulse is over. The hump may be no higher than the noise."""
    pulse, side, early, late = _surroundings_of(time, values, _FALLS_BEFORE_HUMP)
    if not late or not (mass := pulse * (pulse > _FOOT * pulse.max()) * np.gradient(time)).sum() > 0:
        return None
    if (found := _closest_bell(time, side * values, early, late)) is None:
        return None
    (centre, width), quiet = found, np.concatenate(early + late)
    bell = _bell(time[quiet], centre, width)
    height, level = np.polyfit(bell, side * values[quiet], 1)
    error = error_of_mean(side * values[quiet] - level - height * bell, len(quiet)) / bell.std()
    hump = Peak(np.sqrt(2 * np.pi) * height * width, centre, width)
    if height <= SURE * error or hump.area < _SLIGHT_HUMP * mass.sum():
        return None
    mean = np.average(time, weights=mass)
    deviation = max(np.sqrt(np.average((time - mean) ** 2, weights=mass)), usual_spacing(time))
    return Peak(mass.sum(), mean, deviation), hump


def _bell(time: np.ndarray, centre: Any, width: Any) -> np.ndarray:
    return np.exp(-(((time - centre) / width) ** 2) / 2)


def _closest_bell(
    time: np.ndarray, values: np.ndarray, early: list[np.ndarray], late: list[np.ndarray]
) -> tuple[float, float] | None:
    """Its centre and width. None for a mere tail, which a bell follows the better the earlier it lies."""
    bins = [rows for part in early + late for rows in np.array_split(part, _BINS_IN_PART)]
    times, levels = (np.array([own[rows].mean() for rows in bins]) for own in (time, values))
    centres = times[_BINS_IN_PART * len(early) :]
    if not (widths := np.ptp(centres) * _HUMP_WIDTHS).all():  # the clock stands while the flow does
        return None
    bells = _bell(times, centres[:, None, None], widths[:, None])
    bells -= bells.mean(axis=-1, keepdims=True)
    agreement = bells @ levels / np.linalg.norm(bells, axis=-1)
    best, widths = agreement.max(axis=1), widths[agreement.argmax(axis=1)]
    is_hump = np.append(False, np.diff(best) > 0) & (centres - centres[0] > _LEAST_FLANK * widths)
    place = np.argmax(np.where(is_hump, best, -np.inf))
    return (centres[place], widths[place]) if is_hump.any() else None


def creep_of(time: np.ndarray, values: np.ndarray) -> Creep | None:
    """Only one that ends on the side of the peak, where a model could take it for slow tracer."""
    pulse, side, early, late = _surroundings_of(time, values, _FURTHER_FALLS)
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
    slight = _SLIGHT_AREA * abs(np.trapezoid(pulse, time)) / np.ptp(time)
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
