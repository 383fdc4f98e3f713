"""The unit cube that the search works in, and its map to parameters that meet every constraint."""

import dataclasses
import graphlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rtdjax.errors import InputError
from rtdjax.models.parameters import Declaration
from rtdjax.numerics.arrays import STATIC, array_module, light_module

# Enough for one parameter that must exceed another, so that most models share their programs.
_FEWEST_PASSES = 2
# The curvature of an axis that is as good as straight.
_STRAIGHT = 1e-9


@dataclasses.dataclass(frozen=True)
class Unknown:
    """A parameter to estimate between `low` and `high`; fixed where the two are equal.

    The search is even in the logarithm of the distance from `low - knee`.
    """

    name: str
    declaration: Declaration
    low: float
    high: float
    knee: float = np.inf
    hint: float = np.nan
    is_linear: bool = False
    # For a parameter that moves a front along the samples: its change per unit of time moved.
    front_scale: float = 0.0
    # For a linear one: where to take its slope. An adaptive solver needs a lifelike value.
    anchor: float = 0.0
    # Where the range only stands in for an open one: how far it may be widened.
    widest: tuple[float, float] | None = None

    @property
    def is_fixed(self) -> bool:
        return self.low == self.high


@light_module
class Space:
    """Each parameter spans what its bounds and the parameters before it leave open.

    Parameter i must exceed those in row i of `above`. With the fractions in row i of `before` it
    shares `room`. Each pass over all parameters settles one more link of such chains.
    """

    low: Any
    high: Any
    curvature: Any
    room: Any
    above: Any
    before: Any
    passes: int = dataclasses.field(metadata=STATIC)

    def values(self, unit: Any) -> Any:
        """The parameters at points of the unit cube, whose last axis runs over the parameters."""
        xp = array_module(self, unit)
        if not unit.size:
            return unit
        low, high, bend = (xp.broadcast_to(own, unit.shape) for own in (self.low, self.high, self.curvature))
        share = xp.expm1(bend * unit) / xp.expm1(bend)
        values = low + (high - low) * share
        for _ in range(self.passes - 1):
            low, high = self._open_range(values, xp)
            values = low + (high - low) * share
        return values

    def locate(self, values: Any, otherwise: Any = 0.5) -> np.ndarray:
        """The points of the unit cube nearest to these parameters; `otherwise` stands in for NaN."""
        low, high, bend, unit, xp = self.low, self.high, self.curvature, values, array_module(self, values)
        for number in range(self.passes):
            if number and unit.size:
                low, high = self._open_range(self.values(unit), xp)
            share = xp.clip((values - low) / xp.where(high > low, high - low, np.inf), 0, 1)
            unit = xp.where(xp.isnan(share), otherwise, xp.log1p(share * xp.expm1(bend)) / bend)
        return xp.clip(unit, 0, 1)

    def _open_range(self, values: Any, xp: Any) -> tuple[Any, Any]:
        def spread(own: Any, shape: tuple[int, ...] = values.shape) -> Any:
            return xp.broadcast_to(own, shape)

        pairs, others = (*values.shape, values.shape[-1]), values[..., None, :]
        largest = xp.where(spread(self.above, pairs), others, -np.inf)
        # JAX's derivative of a plain max is NaN where XLA rounds two copies of a value differently.
        largest = xp.take_along_axis(largest, largest.argmax(axis=-1, keepdims=True), axis=-1)[..., 0]
        left = spread(self.room) - xp.sum(xp.where(spread(self.before, pairs), others, 0), axis=-1)
        low, high = spread(self.low), spread(self.high)
        return xp.where(largest > low, largest, low), xp.where(left < high, left, high)

    def padded(self, width: int) -> "Space":
        """With further parameters that are fixed and have no effect."""
        if not (extra := width - len(self.low)):
            return self
        added = (0.5, 0.5, _STRAIGHT, np.inf)
        own = (self.low, self.high, self.curvature, self.room)
        low, high, curvature, room = (np.append(a, [b] * extra) for a, b in zip(own, added, strict=True))
        above, before = np.zeros((2, width, width), dtype=bool)
        above[:-extra, :-extra], before[:-extra, :-extra] = self.above, self.before
        return Space(low, high, curvature, room, above, before, self.passes)


def make_space(
    unknowns: Sequence[Unknown], order: Sequence[tuple[str, str]], shared: Sequence[Sequence[str]]
) -> Space:
    """`order` holds pairs (smaller, larger); each group in `shared` adds up to at most 1."""
    index = {u.name: number for number, u in enumerate(unknowns)}
    low, high, knee = np.array([(u.low, u.high, u.knee) for u in unknowns], dtype=float).reshape(-1, 3).T
    above, before = np.zeros((2, len(index), len(index)), dtype=bool)
    for small, large in order:
        above[index[large], index[small]] = True
    sequence = _mapping_order(above, index) if order else list(index.values())
    for large in reversed(sequence):
        for small in np.flatnonzero(above[large]).tolist():
            high[small] = min(high[small], high[large])
            if high[small] < low[small]:
                raise InputError(
                    f"{unknowns[small].name} must stay below {unknowns[large].name}, which their bounds or "
                    "fixed values rule out. Change one."
                )
    room = np.full(len(index), np.inf)
    for group in shared:
        members = sorted((index[name] for name in group), key=sequence.index)
        if low[members].sum() > 1 + 1e-12:
            raise InputError(
                f"{' and '.join(group)} add up to more than 1. Lower their bounds or fixed values."
            )
        for place, number in enumerate(members):
            before[number, members[:place]] = True
            room[number] = 1 - low[members[place + 1 :]].sum()
    depths = np.zeros(len(index), dtype=int)
    for number in sequence if order or shared else ():
        depths[number] = 1 + depths[above[number] | before[number]].max(initial=0)
    high = np.minimum(high, room)
    curvature = np.maximum(np.log1p((high - low) / knee), _STRAIGHT)
    return Space(low, high, curvature, room, above, before, int(depths.max(initial=_FEWEST_PASSES)))


def _mapping_order(above: np.ndarray, index: Mapping[str, int]) -> list[int]:
    graph = {number: np.flatnonzero(row).tolist() for number, row in enumerate(above)}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = " < ".join(list(index)[number] for number in error.args[1])
        raise InputError(f"The order constraints go round in a circle: {circle}. Remove one.") from None
