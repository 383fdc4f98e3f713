"""Networks as light trees, so that thousands can be listed, compared and varied.

Egedy's four rules hold for all that are listed: each has a reactor; splits and joins come in
pairs, as a parallel or a loop; plug flows in series are one; and no split is joined again with
nothing on either leg.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

SERIES, PARALLEL, RECYCLE = "series", "parallel", "recycle"
# The number of parameters of each element that may be used.
Sizes = Mapping[str, int]


class Shape(NamedTuple):
    """An element, or two or more `parts` combined. `values` are the node's own parameters, or NaN."""

    kind: str
    parts: tuple["Shape", ...] = ()
    values: tuple[float, ...] = ()

    def nodes(self) -> Iterator["Shape"]:
        """Parts before the whole, which is also the order of a model's parameters."""
        for part in self.parts:
            yield from part.nodes()
        yield self

    def all_values(self) -> list[float]:
        return [value for node in self.nodes() for value in node.values]

    @property
    def size(self) -> int:
        return len(self.all_values())

    def with_values(self, values: Iterator[float]) -> "Shape":
        parts = tuple(part.with_values(values) for part in self.parts)
        return Shape(self.kind, parts, tuple(float(next(values)) for _ in self.values))


BYPASS, _DELAY, _TANK = Shape("bypass"), Shape("delay"), Shape("tank")


def element(kind: str, sizes: Sizes) -> Shape:
    return Shape(kind, (), (np.nan,) * sizes[kind])


def series(*parts: Shape) -> Shape:
    flat = tuple(inner for part in parts if part != BYPASS for inner in _in_series(part))
    flat = tuple(sorted(flat, key=lambda part: part.kind != "delay"))
    return BYPASS if not flat else flat[0] if len(flat) == 1 else Shape(SERIES, flat)


def split(kind: str, first: Shape, second: Shape) -> Shape:
    return Shape(kind, (first, second), (np.nan,))


def _in_series(shape: Shape) -> tuple[Shape, ...]:
    return shape.parts if shape.kind == SERIES else (shape,)


@functools.lru_cache(maxsize=2**13)
def sorted_form(shape: Shape) -> Shape:
    """Without values, and with whatever commutes in one order."""
    return _combined(shape.kind, [sorted_form(part) for part in shape.parts])


def _combined(kind: str, parts: list[Shape]) -> Shape:
    if kind in (SERIES, PARALLEL):
        parts = sorted(inner for part in parts for inner in (part.parts if part.kind == kind else (part,)))
    return series(*parts) if kind == SERIES else Shape(kind, tuple(parts))


def canonical(shape: Shape) -> Shape:
    """A sorted form that has every transfer function of `shape`, with no more parameters."""
    form = _combined(shape.kind, [canonical(part) for part in shape.parts])
    simpler = _rewritten(form)
    return form if simpler is None else canonical(simpler)


def _delayed(shape: Shape) -> bool:
    return _DELAY in _in_series(shape)


def _undelayed(shape: Shape) -> Shape:
    return series(*(part for part in _in_series(shape) if part != _DELAY))


def _sole_leg(shape: Shape) -> Shape | None:
    """What a split holds, if its other leg is empty."""
    legs = [part for part in shape.parts if part != BYPASS]
    return legs[0] if shape.kind != SERIES and len(legs) == 1 else None


def _rewritten(form: Shape) -> Shape | None:
    parts = form.parts
    if form.kind == PARALLEL and parts.count(BYPASS) > 1:
        return BYPASS if len(parts) == 2 else Shape(PARALLEL, parts[1:])
    # Any two splits with empty legs round one part pass it none or a geometric number of times.
    if (outer := _sole_leg(form)) and (inner := _sole_leg(outer)):
        general = _combined(PARALLEL, [BYPASS, Shape(RECYCLE, (inner, BYPASS))])
        if form != general and not (form.parts[1] == BYPASS == outer.parts[1] and form.kind == RECYCLE):
            return general
    if form.kind == RECYCLE:
        forward, back = parts
        # Mixing a loop's outlet back in again changes nothing that its fraction could not.
        if back == BYPASS and forward in (BYPASS, _TANK, series(_TANK, _TANK)):
            return forward
        if forward.kind == RECYCLE:  # two ways back are one with two branches
            return Shape(RECYCLE, (forward.parts[0], Shape(PARALLEL, (forward.parts[1], back))))
        if back == _TANK and forward in (BYPASS, _TANK):  # a stagnant zone acts as a second path
            return Shape(PARALLEL, parts)
        if _delayed(forward) and _delayed(back):
            return series(_DELAY, Shape(RECYCLE, (_undelayed(forward), back)))
    if form.kind == SERIES and _DELAY in parts:
        others = [part for part in parts if part != _DELAY]
        if len(others) < len(parts) - 1:
            return series(_DELAY, *others)
        for index, part in enumerate(others):
            rest = others[:index] + others[index + 1 :]
            if part.kind == PARALLEL and sum(map(_delayed, part.parts)) >= len(part.parts) - 1:
                return series(*rest, Shape(PARALLEL, tuple(series(_DELAY, branch) for branch in part.parts)))
            if part.kind == RECYCLE and _delayed(part.parts[0]):
                return series(
                    _DELAY, *rest, Shape(RECYCLE, (_undelayed(part.parts[0]), series(_DELAY, part.parts[1])))
                )
    return None


def _orders(shape: Shape) -> tuple[int, int] | None:
    """The poles and zeros of a network of single tanks; None for any other."""
    if not shape.parts:
        return {"tank": (1, 0), "bypass": (0, 0)}.get(shape.kind)
    orders = [order for part in shape.parts if (order := _orders(part)) is not None]
    if len(orders) < len(shape.parts):
        return None
    poles = sum(own for own, _ in orders)
    lags = [own - zeros for own, zeros in orders]
    return poles, poles - {SERIES: sum(lags), PARALLEL: min(lags), RECYCLE: lags[0]}[shape.kind]


def is_needed(shape: Shape) -> bool:
    """Whether no other listed network does all that this one does, with as few parameters."""
    spare = (
        orders is not None and node.size > sum(orders) for node in shape.nodes() for orders in [_orders(node)]
    )
    return canonical(shape) == sorted_form(shape) and not any(spare)


def has_unmixed_path(shape: Shape) -> bool:
    """After an ideal pulse, what takes such a path is a spike that no sample catches."""
    if not shape.parts:
        return shape.kind in ("bypass", "delay")
    paths = [has_unmixed_path(part) for part in shape.parts]
    return {SERIES: all(paths), PARALLEL: any(paths), RECYCLE: paths[0]}[shape.kind]


def networks(size: int, sizes: Sizes) -> list[Shape]:
    """Every needed network with exactly `size` parameters."""
    return list(_networks(size, tuple(sizes.items())))


@functools.cache
def _networks(size: int, items: tuple[tuple[str, int], ...]) -> tuple[Shape, ...]:
    sizes = dict(items)

    def pairs(total: int) -> Iterator[tuple[Shape, ...]]:
        for first in range(total + 1):
            yield from itertools.product(
                *(_networks(own, items) if own else (BYPASS,) for own in (first, total - first))
            )

    found = [element(kind, sizes) for kind in sizes if sizes[kind] == size]
    for first in range(1, size):
        found += itertools.starmap(
            series, itertools.product(_networks(first, items), _networks(size - first, items))
        )
    for first, second in pairs(size - 1):
        if "bypass" in sizes or first != BYPASS:
            found += [split(RECYCLE, first, second)] + [split(PARALLEL, first, second)] * (
                "bypass" in sizes or second != BYPASS
            )
    return tuple(
        shape
        for shape in {sorted_form(shape): shape for shape in reversed(found)}.values()
        if is_needed(shape)
    )[::-1]


def variations(shape: Shape, sizes: Sizes) -> Iterator[Shape]:
    """Networks one step away: a part replaced, added or dropped, or a branch or a loop put round it."""
    fresh = [element(kind, sizes) for kind in sizes if sizes[kind]]
    legs = fresh + [
        series(element("delay", sizes), one) for one in fresh if "delay" in sizes and one.kind != "delay"
    ]
    for one in fresh:
        yield series(shape, one)
        if not shape.parts:  # the new element takes over the old one's time
            yield one._replace(values=(*shape.values[:1], *one.values[len(shape.values[:1]) :]))
    for leg in legs + [BYPASS] * ("bypass" in sizes):
        yield split(PARALLEL, shape, leg)
    for leg in (*legs, BYPASS):
        yield split(RECYCLE, shape, leg)
    for index, part in enumerate(shape.parts):
        yield series(*shape.parts[:index], *shape.parts[index + 1 :])
        for changed in variations(part, sizes):
            parts = (*shape.parts[:index], changed, *shape.parts[index + 1 :])
            yield series(*parts) if shape.kind == SERIES else shape._replace(parts=parts)
