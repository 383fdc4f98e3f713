"""A network of any shape, also one that no nesting of series, parallel and recycle describes."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from rtdjax.errors import InputError
from rtdjax.models.base import Model
from rtdjax.models.elements import Bypass
from rtdjax.models.networks import Assembly, Parallel, Recycle, Series
from rtdjax.models.parameters import parameter
from rtdjax.models.paths import Mixer, Onward, Path, Visits
from rtdjax.numerics.arrays import as_float

FEED, OUTLET = 0, -1
# Keeps the derived fractions defined where a stream has no flow.
_TRICKLE = 1e-14


class Flowsheet(Assembly):
    """`links` lists each stream as from, to: 0 is the feed, -1 the outlet, 1, 2, ... the elements,
    and higher numbers are junctions. Where several streams leave a place, each but the last takes
    one of the `fractions` of what the earlier ones left.
    """

    elements: tuple[Model, ...]
    fractions: tuple[Float[Array, ""], ...] = parameter("fraction", bounds=(0.001, 0.999))
    links: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())

    def __init__(
        self, *elements: Model, links: Sequence[Any] = (), fractions: Sequence[Any] | None = None
    ) -> None:
        ends = np.ravel(links)
        if ends.size % 2 or ends.size == 0 or np.any(ends % 1) or ends.min() < OUTLET:
            raise InputError("flowsheet takes links=[from, to, from, to, ...], in whole numbers.")
        self.elements = elements
        self.links = tuple((int(start), int(end)) for start, end in ends.reshape(-1, 2))
        check_connected(
            self.links, {n: f"Place {n}" for n in {*range(1, len(elements) + 1), *ends.astype(int).tolist()}}
        )
        needed = len(self.links) - len({start for start, _ in self.links})
        given: Any = [np.nan] * needed if fractions is None else fractions
        if len(given) != needed:
            raise InputError(
                f"This flowsheet splits its flow {needed} time(s), but has {len(given)} fractions."
            )
        self.fractions = tuple(given)

    def shares(self) -> list[Any]:
        """For each link, its share of what leaves its start."""
        fractions, left, shares = iter(self.fractions), {}, []
        for number, (start, _) in enumerate(self.links):
            is_last = all(later != start for later, _ in self.links[number + 1 :])
            shares.append(left.get(start, 1.0) * (1.0 if is_last else next(fractions)))
            left[start] = left.get(start, 1.0) - shares[-1]
        return shares

    def network(self) -> Model:
        """One with the same transfer function, by eliminating each place in turn.

        Elements may recur in it.
        """
        ways: dict[tuple[int, int], tuple[Any, list[Model]]] = {}

        def add(start: int, end: int, share: Any, passed: list[Model]) -> None:
            if (start, end) in ways:
                other, beside = ways[start, end]
                passed = [Parallel(_chain(beside), _chain(passed), fraction=other / (other + share))]
                share = other + share
            ways[start, end] = share, passed

        for (start, end), share in zip(self.links, self.shares(), strict=True):
            add(
                start,
                end,
                share + _TRICKLE,
                [self.elements[end - 1]] if 0 < end <= len(self.elements) else [],
            )
        while places := sorted({place for pair in ways for place in pair} - {FEED, OUTLET}):
            place = min(
                places, key=lambda p: sum(a == p != b for a, b in ways) * sum(a != p == b for a, b in ways)
            )
            returning, loop = ways.pop((place, place), (0.0, None))
            arriving = {start: ways.pop((start, end)) for start, end in list(ways) if end == place}
            leaving = {end: ways.pop((start, end)) for start, end in list(ways) if start == place}
            onward = sum(share for share, _ in leaving.values())
            circling = (
                []
                if loop is None
                else [Recycle(Bypass(), _chain(loop), as_float(returning / (returning + onward)))]
            )
            for start, (share_in, before) in arriving.items():
                for end, (share_out, after) in leaving.items():
                    add(start, end, share_in * share_out / onward, [*before, *circling, *after])
        return _chain(ways[FEED, OUTLET][1])

    def expression(self, digits: int | None = None) -> str:
        arguments = [element.expression(digits) for element in self.elements]
        arguments.append(f"links={[end for link in self.links for end in link]}")
        if self.fractions and not np.any(np.isnan(self.fractions)):
            numbers = (repr(float(one)) if digits is None else f"{one:.{digits}g}" for one in self.fractions)
            arguments.append(f"fractions=[{', '.join(numbers)}]")
        return f"flowsheet({', '.join(arguments)})"

    def _only_tanks(self) -> bool:
        return all(element._only_tanks() for element in self.elements)

    def _path_count(self) -> float:
        return 1 if self._only_tanks() else super()._path_count()

    def _walk(self, path: Path, visits: Visits, onward: Onward) -> Array:
        if self._only_tanks():
            return onward(path.through(Mixer(self._log_transfer, visits)))
        return super()._walk(path, visits, onward)


def _chain(parts: list[Model]) -> Model:
    return Series(*parts) if parts else Bypass()


def check_connected(links: Sequence[tuple[int, int]], names: dict[int, str]) -> None:
    """Every place in `names` must lie on a way from the feed to the outlet."""
    if any(start == OUTLET or end == FEED for start, end in links):
        raise InputError("No stream may leave the outlet or enter the feed. Add a distributor or a mixer.")
    for origin, pairs, fault in (
        (FEED, links, "gets no flow from the feed"),
        (OUTLET, [link[::-1] for link in links], "has no way to the outlet, so flow would pile up in it"),
    ):
        reached = {origin}
        while more := {end for start, end in pairs if start in reached} - reached:
            reached |= more
        for place in sorted({*names, FEED, OUTLET} - reached, reverse=True):
            raise InputError(f"{names.get(place, 'The feed or the outlet')} {fault}. Check its streams.")
