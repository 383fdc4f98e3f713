"""A curve as a sequence of trend episodes, and a screen of networks by that sequence.

A rises and B falls, both concave; C falls and D rises, both convex; E rises and F falls, both
straight; G is flat.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from rtdjax.data.record import Record
from rtdjax.data.signals import noise_level, turning_points
from rtdjax.errors import InputError

_POINTS = 200


class Episode(NamedTuple):
    letter: str
    start: float
    end: float


def episodes(time: ArrayLike, values: ArrayLike) -> list[Episode]:
    """The episodes of a noisy curve. Join their letters for its sequence.

    A change counts if it exceeds the noise and 2 % of the curve's range. A jump up is an A, and a
    decay stays a C while it fades into the noise.
    """
    time, values = Record(time, values).outlet_samples()
    if len(time) < 5:
        raise InputError("Trend episodes need at least 5 readings.")
    width = -(-len(time) // _POINTS)
    t, y = (part[: len(part) // width * width].reshape(-1, width).mean(axis=1) for part in (time, values))
    tolerance = max(5 * noise_level(values) / np.sqrt(width) * (len(time) >= 30), 0.02 * np.ptp(y))
    found, reached = [], 0
    for first, last in itertools.pairwise(turning_points(y, 1.5 * tolerance)):
        begin = first + int(np.flatnonzero(np.abs(y[first : last + 1] - y[first]) <= tolerance)[-1])
        end = begin + 1 + int(np.argmax(np.abs(y[begin + 1 : last + 1] - y[last]) <= tolerance))
        if t[begin] - t[reached] > max(0.02 * np.ptp(t), 0.7 * (t[end] - t[begin]) * bool(found)):
            found.append(Episode("G", t[reached], t[begin]))
        elif found and begin - first < 0.35 * (end - begin):
            begin = first
        # A rounded peak belongs to both its flanks.
        rounded = last - end < 0.35 * (end - begin) and last + 2 * (last - end) < len(y)
        end = last if rounded and abs(y[last + 2 * (last - end)] - y[last]) > tolerance else end
        found += _bends(t[begin : end + 1], y[begin : end + 1], tolerance / 1.6)
        reached = end
    if not found or (t[-1] - t[reached] > 0.05 * np.ptp(t) and found[-1].letter != "C"):
        found.append(Episode("G", t[reached], t[-1]))
    ends = [time[0], *(one.start for one in found[1:]), time[-1]]
    return [
        Episode(one.letter, float(start), float(end))
        for one, start, end in zip(found, ends, ends[1:], strict=False)
    ]


def _bends(t: np.ndarray, y: np.ndarray, tolerance: float) -> list[Episode]:
    """A stretch that moves one way, by the side of its chord on which it lies."""
    concave, convex, straight = "ADE" if y[-1] > y[0] else "BCF"
    if len(t) <= 3:
        return [Episode("A" if y[-1] > y[0] else "C", t[0], t[-1])]
    smooth = np.polynomial.Polynomial.fit(t, y, min(len(t) // 4, 4) or 1)(t)
    y = smooth if np.abs(smooth - y).max() < 1.4 * tolerance and len(t) > 11 else y
    off = y - np.interp(t, t[[0, -1]], y[[0, -1]])
    sides = sorted(
        (int(np.argmax(side * off)), letter)
        for side, letter in ((1, concave), (-1, convex))
        if np.max(side * off) > tolerance
    )
    if len(sides) < 2:
        return [Episode(sides[0][1] if sides else straight, t[0], t[-1])]
    turn = t[(sides[0][0] + sides[1][0]) // 2]
    return [Episode(sides[0][1], t[0], turn), Episode(sides[1][1], turn, t[-1])]


def outline(time: np.ndarray, density: np.ndarray) -> tuple[bool, int]:
    """What the screen compares of a sequence: whether it starts flat, and how often it falls.

    Bends come and go with the parameters and the noise too easily to rule a network out.
    """
    sequence = "".join(episode.letter for episode in episodes(time, density))
    return sequence.startswith("G"), len(re.findall("[BCF]+", sequence))
