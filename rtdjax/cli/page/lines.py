"""Curves for the browser, which gets only as many points as its plot can show.

Times on the page are the file's own numbers, or for a clock the seconds since 1970 that it showed.
"""

import dataclasses
from typing import Any

import numpy as np

from rtdjax.data.signals import usual_spacing
from rtdjax.reading.inspection import SeenCurve
from rtdjax.reading.time_axis import TimeAxis
from rtdjax.report.curves import extremes

# The page asks for its view and as much again on each side, and so gets about two points to a pixel.
_MOST_POINTS, _THUMBNAIL_POINTS = 4500, 160


@dataclasses.dataclass(frozen=True, eq=False)
class Line:
    """Finite values in order of time."""

    time: np.ndarray
    values: np.ndarray

    def between(self, first: float, last: float, most: int = _MOST_POINTS) -> dict[str, Any]:
        """Return the points in a span and one beyond each end, and how many readings they stand for."""
        begin, end = np.searchsorted(self.time, [first, last])
        time, values = (column[max(begin - 1, 0) : end + 1] for column in (self.time, self.values))
        kept = extremes(values, most)
        return {"x": time[kept].tolist(), "y": values[kept].tolist(), "count": len(time)}

    def thumbnail(self) -> dict[str, Any]:
        return self.between(-np.inf, np.inf, _THUMBNAIL_POINTS)


def line_of(time: np.ndarray, values: np.ndarray) -> Line:
    present = np.isfinite(values)
    time, values = time[present], np.asarray(values)[present]
    order = np.argsort(time, kind="stable") if np.any(np.diff(time) < 0) else slice(None)
    return Line(time[order], values[order])


def offset_of(axis: TimeAxis) -> float:
    """Return how far the page's times are ahead of those on this axis."""
    first = axis.default_start
    return float(axis.stamps.shown(first)) - first if axis.stamps and axis.is_clock else 0.0


class Shown:
    """A curve of the file on the page's times, which are `offset` after its own."""

    def __init__(self, seen: SeenCurve, axis: TimeAxis) -> None:
        self.seen, self.axis = seen, axis
        self.offset = offset_of(axis)
        self.line = line_of(seen.time + self.offset, seen.readings)

    def as_typed(self, time: float, reach: float, marks: list[float]) -> str:
        """Spell a time on the page as an option. It snaps to a mark or a reading within `reach`."""
        rows = self.line.time
        after = int(np.searchsorted(rows, time))
        for candidates in (marks, rows[max(after - 1, 0) : after + 1]):
            near = [place for place in candidates if abs(place - time) <= reach]
            if near:
                return self.axis.as_text(min(near, key=lambda place: abs(place - time)) - self.offset)
        step = 10 ** np.floor(np.log10(reach or usual_spacing(rows) or 1.0))
        return self.axis.as_text(step * round(time / step) - self.offset)
