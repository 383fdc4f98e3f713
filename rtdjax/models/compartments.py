"""The elements of a network, each with the flow through it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from rtdjax.models.base import Model, cumulants
from rtdjax.models.elements import Bypass
from rtdjax.models.networks import Assembly


class Compartment(NamedTuple):
    """`flow` is relative to the feed; in a loop it exceeds 1."""

    element: Model
    flow: Any

    @property
    def volume(self) -> Any:
        """Over the flow of the feed, so that all volumes add up to the mean residence time."""
        return self.flow * cumulants(self.element, 1)[0]


def compartments(model: Model, flow: Any = 1.0) -> Iterator[Compartment]:
    if isinstance(model, Assembly):
        yield from compartments(model.network(), flow)
    elif not model._parts() and not isinstance(model, Bypass):
        yield Compartment(model, flow)
    for part, share in zip(model._parts(), model._flows(), strict=True):
        yield from compartments(part, flow * share)


def compartment_table(model: Model) -> list[dict[str, Any]]:
    parts = list(compartments(model))
    volumes = [float(part.volume) for part in parts]
    return [
        {
            "element": part.element.expression(4),
            "flow": float(part.flow),
            "volume_share": volume / (sum(volumes) or 1),
        }
        for part, volume in zip(parts, volumes, strict=True)
    ]
