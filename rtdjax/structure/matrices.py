"""Networks as incidence matrices: a row for each unit, a column for each stream, -1 where it leaves and
+1 where it enters.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from rtdjax.errors import InputError
from rtdjax.models.base import Model
from rtdjax.models.elements import Bypass
from rtdjax.models.expression import as_model
from rtdjax.models.flowsheet import FEED, OUTLET, Flowsheet, check_connected
from rtdjax.models.networks import Assembly, Parallel, Recycle, Series

_JUNCTIONS = ("mixer", "distributor")


class Incidence(NamedTuple):
    """`units` are expressions, "mixer" or "distributor".

    `flows` are relative to the feed; NaN where unknown.
    """

    matrix: np.ndarray
    units: tuple[str, ...]
    flows: np.ndarray


class _Drawing:
    """Units, numbered from 1, and streams as (from, to, share of what leaves there)."""

    def __init__(self) -> None:
        self.units: list[str] = []
        self.streams: list[tuple[int, int, float]] = []

    def unit(self, name: str, *feeds: tuple[int, float]) -> int:
        self.units.append(name)
        self.streams += [(start, len(self.units), share) for start, share in feeds]
        return len(self.units)

    def add(self, model: Model, feed: tuple[int, float]) -> tuple[int, float]:
        """Attach a model to an open stream, and return the one that leaves it."""
        match model:
            case Bypass():
                return feed
            case Flowsheet():
                return self._add_flowsheet(model, feed)
            case Assembly():
                return self.add(model.network(), feed)
            case Series():
                for part in model.parts:
                    feed = self.add(part, feed)
                return feed
            case Parallel():
                split = self.unit("distributor", feed)
                ends = [
                    self.add(branch, (split, float(share)))
                    for branch, share in zip(model.branches, model.shares(), strict=True)
                ]
                return self.unit("mixer", *ends), 1.0
            case Recycle():
                join = self.unit("mixer", feed)
                split = self.unit("distributor", self.add(model.forward, (join, 1.0)))
                start, share = self.add(model.backward or Bypass(), (split, float(model.fraction)))
                self.streams.append((start, join, share))
                return split, 1 - float(model.fraction)
        return self.unit(model.expression(), feed), 1.0

    def _add_flowsheet(self, model: Flowsheet, feed: tuple[int, float]) -> tuple[int, float]:
        # Each place gets a mixer before and a distributor behind; `simplified` drops the needless ones.
        entries, exits = {}, {}
        for place in dict.fromkeys(end for link in model.links for end in link):
            entries[place] = self.unit("mixer", *[feed] * (place == FEED))
            inside = model.elements[place - 1] if 0 < place <= len(model.elements) else Bypass()
            exits[place] = self.unit("distributor", self.add(inside, (entries[place], 1.0)))
        self.streams += [
            (exits[a], entries[b], float(share))
            for (a, b), share in zip(model.links, model.shares(), strict=True)
        ]
        return exits[OUTLET], 1.0

    def simplified(self) -> list[int]:
        """The units that remain once junctions with one stream in and one out are bridged."""
        kept = []
        for number, name in enumerate(self.units, 1):
            arriving, leaving = ([one for one in self.streams if one[side] == number] for side in (1, 0))
            if name in _JUNCTIONS and len(arriving) == len(leaving) == 1:
                self.streams[self.streams.index(arriving[0])] = (
                    arriving[0][0],
                    leaving[0][1],
                    arriving[0][2],
                )
                self.streams.remove(leaving[0])
            else:
                kept.append(number)
        return kept


def incidence(model: Any) -> Incidence:
    """Of a model, its expression or its fit."""
    drawing = _Drawing()
    start, share = drawing.add(as_model(getattr(model, "model", model)), (FEED, 1.0))
    drawing.streams.append((start, OUTLET, share))
    kept = np.array(drawing.simplified())[:, None]
    starts, ends, shares = np.array(drawing.streams).T
    matrix = (ends == kept).astype(int) - (starts == kept)
    onward = shares[:, None] * (starts[:, None] == ends)
    flows = (
        np.linalg.solve(np.eye(len(shares)) - onward, starts == FEED)
        if np.all(np.isfinite(shares))
        else np.full(len(shares), np.nan)
    )
    return Incidence(matrix, tuple(drawing.units[number - 1] for number in kept[:, 0]), flows)


def from_incidence(
    matrix: ArrayLike, units: Sequence[Model | str], flows: ArrayLike | None = None
) -> Flowsheet:
    """The model of an incidence matrix. Without `flows`, one for each stream, a fit finds the splits."""
    table = np.asarray(matrix)
    if table.ndim != 2 or len(table) != len(units) or not np.all(np.isin(table, (-1, 0, 1))):
        raise InputError("An incidence matrix holds -1, 0 and 1, in one row for each unit.")
    kinds = [unit if isinstance(unit, str) and unit in _JUNCTIONS else "reactor" for unit in units]
    names = [f"Unit {row} ({unit})" for row, unit in enumerate(units, 1)]
    _check_streams(table, kinds, names)
    order = np.argsort([kind != "reactor" for kind in kinds], kind="stable")
    place = np.argsort(order) + 1
    links = [(int(place @ (column < 0)) or FEED, int(place @ (column > 0)) or OUTLET) for column in table.T]
    check_connected(links, dict(zip(place.tolist(), names, strict=True)))
    elements = [as_model(unit) for unit, kind in zip(units, kinds, strict=True) if kind == "reactor"]
    if flows is None or np.all(np.isnan(rates := np.asarray(flows, dtype=float))):
        return Flowsheet(*elements, links=links)
    if rates.shape != table.shape[1:] or not (np.all(rates >= 0) and rates.any()):
        raise InputError(f"Give a flow of zero or more for each of the {table.shape[1]} streams.")
    for name, row in zip(names, table, strict=True):
        if abs(row @ rates) > 1e-6 * (np.abs(row) @ rates):
            raise InputError(
                f"{name} breaks the flow balance: {rates[row > 0].sum():g} enters and "
                f"{rates[row < 0].sum():g} leaves. Correct the flows."
            )
    later = [
        [k for k in range(number, len(links)) if links[k][0] == start]
        for number, (start, _) in enumerate(links)
    ]
    return Flowsheet(
        *elements,
        links=links,
        fractions=[rates[own[0]] / (rates[own].sum() or 1) for own in later if len(own) > 1],
    )


def _check_streams(table: np.ndarray, kinds: list[str], names: list[str]) -> None:
    leaves, enters = table < 0, table > 0
    for column in np.flatnonzero((leaves.sum(axis=0) > 1) | (enters.sum(axis=0) > 1) | ~table.any(axis=0)):
        raise InputError(
            f"Stream {column + 1} breaks the flow balance: it must leave one unit and enter one. Split or "
            "join it in a distributor or mixer."
        )
    for what, count in (("feed", np.sum(~leaves.any(axis=0))), ("outlet", np.sum(~enters.any(axis=0)))):
        if count != 1:
            raise InputError(f"The flow balance needs exactly one {what} stream, and the matrix has {count}.")
    for name, kind, ins, outs in zip(names, kinds, enters.sum(axis=1), leaves.sum(axis=1), strict=True):
        if min(ins, outs) == 0 or (ins > 1) != (kind == "mixer") or (outs > 1) != (kind == "distributor"):
            raise InputError(
                f"{name} breaks the flow balance, with {ins} stream(s) in and {outs} out. A mixer has "
                "several in, a distributor several out, and otherwise there is one of each."
            )
