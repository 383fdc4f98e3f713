"""The unit cube that the search works in, and its map to parameters that meet every constraint."""

import dataclasses
import graphlib
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from rtdjax.errors import InputError
from rtdjax.models.parameters import Declaration
from rtdjax.numerics.arrays import array_module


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

    @property
    def is_fixed(self) -> bool:
        return self.low == self.high


class Space(eqx.Module):
    """Each parameter spans what its bounds and the parameters before it leave open."""

    low: Any
    high: Any
    curvature: Any
    names: tuple[str, ...] = eqx.field(static=True)
    # Per parameter, in the order of mapping: its index, those it must exceed, and the fractions
    # before and after it that share a total of 1 with it.
    steps: tuple[tuple[int, tuple[int, ...], tuple[int, ...], tuple[int, ...]], ...] = eqx.field(static=True)

    def values(self, unit: Any) -> list[Any]:
        """The parameters at points of the unit cube, whose last axis runs over the parameters."""
        xp = array_module(self, unit)
        values: list[Any] = [None] * len(self.names)
        for step in self.steps:
            index = step[0]
            low, high = _open_range(self, step, values, xp)
            values[index] = _between(low, high, self.curvature[index], unit[..., index], xp)
        return values

    def locate(self, values: np.ndarray, otherwise: Any = 0.5) -> np.ndarray:
        """The points of the unit cube nearest to these parameters; `otherwise` stands in for NaN."""
        unit = np.zeros_like(values) + otherwise
        placed: list[Any] = [None] * len(self.names)
        for step in self.steps:
            index = step[0]
            (low, high), bend = _open_range(self, step, placed, np), self.curvature[index]
            share = np.clip((values[..., index] - low) / np.where(high > low, high - low, np.inf), 0, 1)
            unit[..., index] = np.where(
                np.isnan(share), unit[..., index], np.log1p(share * np.expm1(bend)) / bend
            )
            placed[index] = _between(low, high, bend, unit[..., index], np)
        return np.clip(unit, 0, 1)

    def slopes(self, unit: np.ndarray) -> np.ndarray:
        """The derivative of each parameter (rows) along each axis of the cube (columns)."""
        nudge = 1e-6 * np.eye(len(unit))
        return (np.array(self.values(unit + nudge)) - np.array(self.values(unit - nudge))).reshape(
            nudge.shape
        ) / 2e-6


def _open_range(space: Space, step: tuple, values: list[Any], xp: Any) -> tuple[Any, Any]:
    """Not a method, because Equinox makes each look-up of one cost more than this does."""
    index, above, before, after = step
    low, high = space.low[index], space.high[index]
    for other in above:
        low = xp.where(values[other] > low, values[other], low)
    if before or after:
        left = 1 - sum(values[other] for other in before) - sum(space.low[other] for other in after)
        high = xp.where(left < high, left, high)
    return low, high


def _between(low: Any, high: Any, bend: Any, unit: Any, xp: Any) -> Any:
    return low + (high - low) * (xp.expm1(bend * unit) / xp.expm1(bend))


def make_space(
    unknowns: Sequence[Unknown], order: Sequence[tuple[str, str]], shared: Sequence[Sequence[str]]
) -> Space:
    """`order` holds pairs (smaller, larger); each group in `shared` adds up to at most 1."""
    index = {unknown.name: number for number, unknown in enumerate(unknowns)}
    low, high = (
        np.array([u.low for u in unknowns], dtype=float),
        np.array([u.high for u in unknowns], dtype=float),
    )
    above = {number: [index[a] for a, b in order if index[b] == number] for number in index.values()}
    groups = {index[name]: [index[other] for other in group] for group in shared for name in group}
    sequence = _mapping_order(above, index)
    for number in reversed(sequence):
        for other in above[number]:
            high[other] = min(high[other], high[number])
            if high[other] < low[other]:
                small, large = unknowns[other].name, unknowns[number].name
                raise InputError(
                    f"{small} must stay below {large}, which their bounds or fixed values rule out. Change "
                    "one."
                )
    for group in shared:
        if sum(low[index[name]] for name in group) > 1 + 1e-12:
            raise InputError(
                f"{' and '.join(group)} add up to more than 1. Lower their bounds or fixed values."
            )
    steps = []
    for place, number in enumerate(sequence):
        group = groups.get(number, [])
        before, after = (
            tuple(n for n in part if n in group) for part in (sequence[:place], sequence[place + 1 :])
        )
        steps.append((number, tuple(above[number]), before, after))
    curvature = np.maximum(np.log1p((high - low) / np.array([u.knee for u in unknowns])), 1e-9)
    return Space(low, high, curvature, tuple(index), tuple(steps))


def _mapping_order(above: Mapping[int, list[int]], index: Mapping[str, int]) -> list[int]:
    try:
        return list(graphlib.TopologicalSorter(above).static_order())
    except graphlib.CycleError as error:
        circle = " < ".join(list(index)[number] for number in error.args[1])
        raise InputError(f"The order constraints go round in a circle: {circle}. Remove one.") from None
