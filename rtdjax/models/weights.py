"""The arrays of a model that are no parameters: those that a fit trains, and those that it holds."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax

from rtdjax.numerics.arrays import as_float
from rtdjax.numerics.user_code import is_built_in

M = TypeVar("M")
# Among values by name, the key of the list of trained arrays.
WEIGHTS = "trainable weights"
_TRAINED = "rtdjax trainable"
# Marks the fields that `parameter` declares.
DECLARATION = "rtdjax"


def trainable(**options: Any) -> Any:
    """Declare a field of a model, such as a neural network, whose arrays a fit trains.

    `options` are those of `equinox.field`.
    """
    return eqx.field(metadata={_TRAINED: True}, **options)


class Arrays(NamedTuple):
    """The floating-point arrays of one field, by their places among the model's leaves."""

    name: str
    leaves: list[int]
    is_trained: bool
    is_network: bool


def other_arrays(model: Any) -> list[Arrays]:
    leaves, structure = jax.tree.flatten(model)
    found = []
    for name, node, is_trained in _fields(jax.tree.unflatten(structure, range(len(leaves))), ""):
        if places := [place for place in jax.tree.leaves(node) if eqx.is_inexact_array(leaves[place])]:
            found.append(Arrays(name, places, is_trained, isinstance(node, eqx.Module)))
    return found


def _fields(node: Any, name: str) -> Iterator[tuple[str, Any, bool]]:
    if isinstance(node, eqx.Module) and not type(node).__module__.startswith("equinox."):
        for field in dataclasses.fields(node):
            is_ours = is_built_in(type(node))
            own, path = getattr(node, field.name), name if is_ours else f"{name}.{field.name}".lstrip(".")
            if _TRAINED in field.metadata:
                yield path, own, True
            elif DECLARATION not in field.metadata and not field.metadata.get("static"):
                yield from _fields(own, path)
    elif isinstance(node, tuple | list | Mapping):
        for key, own in node.items() if isinstance(node, Mapping) else enumerate(node):
            yield from _fields(own, name and f"{name}[{key!r}]")
    else:
        yield name, node, False


def _trained_places(model: Any) -> list[int]:
    return [place for one in other_arrays(model) if one.is_trained for place in one.leaves]


def weights_of(model: Any) -> list[Any]:
    leaves = jax.tree.leaves(model)
    return [leaves[place] for place in _trained_places(model)]


def with_weights(model: M, weights: Sequence[Any]) -> M:
    leaves, structure = jax.tree.flatten(model)
    for place, own in zip(_trained_places(model), weights, strict=True):
        leaves[place] = as_float(own)
    return jax.tree.unflatten(structure, leaves)
