"""Where else to look when a model has fronts: the sharp rises that follow its dead times.

A front that crosses a sample puts a kink or a jump in the sum of squares, at which a gradient
method stalls or finds an optimum between every two samples.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtdjax.problems.space import Unknown

# In sampling gaps: a lag this short makes a front look like a jump, and is restarted at the second length.
_SHARP_LAG, _RESTARTED_LAG = 1.5, 1 / 3
# A lag this short can hide behind a kink that one side of a front's optimum is level.
_HIDDEN_LAG = 0.7
# In sampling gaps: how far to move a front across samples, and within its own gap.
_HOPS, _NUDGES = (-2, -1, -0.4, 0.4, 1, 2), (-0.4, -0.15, 0.15, 0.4)
_JUST_BEFORE = 1e-3
# In lags: how far behind a strong front to try a weak one, so that it stands clear.
_CLEAR = 6


class Restart(NamedTuple):
    """Values to descend from, at first with the parameter number `held` kept as it is."""

    values: np.ndarray
    held: int | None = None


class Fronts:
    """`moving` marks the searched parameters that move a front, and `lags` the time constants.

    `jumps_at` are the times of the samples, if the curve may jump.
    """

    def __init__(self, searched: Sequence[Unknown], gap: float, jumps_at: np.ndarray) -> None:
        self.jumps_at = jumps_at
        self.gap, self.scales = gap, np.array([u.front_scale for u in searched])
        self.cells = gap * self.scales
        self.moving = np.array([u.front_scale > 0 and not u.is_fixed for u in searched], dtype=bool)
        self._indices = np.flatnonzero(self.moving).tolist()
        self.lags = np.array([u.declaration.domain == "time" for u in searched], dtype=bool)
        self.free_lags = self.lags & np.array([not u.is_fixed for u in searched], dtype=bool)

    def _shorter(self, values: np.ndarray, gaps: float) -> np.ndarray:
        return self.free_lags & (values < gaps * self.gap)

    def restarts(self, values: np.ndarray) -> Iterator[Restart]:
        yield from self._hidden_fronts(values)
        yield from self._other_cells(values)
        yield from self._ends_of_cells(values)

    def _hidden_fronts(self, values: np.ndarray) -> Iterator[Restart]:
        """A weak front that has slid in behind a strong one hides there."""
        if not self.lags.any():
            return
        lag = values[self.lags].min()
        for earlier, later in itertools.pairwise(sorted(self._indices, key=values.item)):
            if values[later] - values[earlier] < 1.5 * lag + 2 * self.gap:
                yield Restart(changed(values, later, values[later] + _CLEAR * max(lag, self.gap)))

    def _other_cells(self, values: np.ndarray) -> Iterator[Restart]:
        """A sharp front has an optimum between each two samples. Try its own gap and those beside it."""
        if not (sharp := self._shorter(values, _SHARP_LAG)).any():
            return
        for index, cells in itertools.product(self._indices, (-0.5, 0.5, 1.5)):
            middle = (values[index] // self.cells[index] + cells) * self.cells[index]
            if middle > 0:
                yield Restart(
                    changed(np.where(sharp, _RESTARTED_LAG * self.gap, values), index, middle), index
                )

    def _ends_of_cells(self, values: np.ndarray) -> Iterator[Restart]:
        """A curve that begins with a spike, as fewer than one tank does, can fit its first sample alone.

        That may also be the sample before, which a hop misses because all else must move with it.
        """
        for index in self._indices:
            later = self.jumps_at * self.scales[index]
            following = int(np.searchsorted(later, values[index], side="right"))
            for time in later[max(following - 1, 1) : following + 1]:
                yield Restart(changed(values, index, time - _JUST_BEFORE * self.cells[index]), index)

    def hops(self, values: np.ndarray) -> list[np.ndarray]:
        """With each front moved by a sample or two."""
        moves = itertools.product(self._indices, _HOPS)
        return [changed(values, index, values[index] + gaps * self.cells[index]) for index, gaps in moves]

    def nudges(self, values: np.ndarray) -> list[Restart]:
        """With each front a little earlier or later, where that may fit as well."""
        if not self._shorter(values, _HIDDEN_LAG).any():
            return []
        moves = itertools.product(self._indices, _NUDGES)
        return [Restart(changed(values, i, values[i] + gaps * self.gap), i) for i, gaps in moves]

    def any_is_sharp(self, jacobian: np.ndarray) -> bool:
        """Whether a front rises within about a sample: its derivative is then missing or lopsided."""
        slopes = np.abs(jacobian[:, self._indices])
        return bool(np.any(np.abs(np.diff(slopes, axis=0)).sum(axis=0) >= 0.5 * slopes.sum(axis=0)))


def changed(values: np.ndarray, index: int, value: float) -> np.ndarray:
    return np.where(np.arange(len(values)) == index, value, values)
