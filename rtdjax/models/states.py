"""The states of an ODE: by name for the user, and as one vector for the solver."""

import collections
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.errors import InputError
from rtdjax.numerics.arrays import AnyArray

# The names of single numbers, or the shape of each array by its name.
Declared = Sequence[str] | Mapping[str, int | tuple[int, ...]]


def shapes_of(states: Declared) -> dict[str, tuple[int, ...]]:
    if not isinstance(states, Mapping):
        return dict.fromkeys(states, ())
    shapes = {name: tuple(np.ravel(shape).tolist()) for name, shape in states.items()}
    for name, shape in shapes.items():
        if not all(isinstance(length, int) and length > 0 for length in shape):
            raise InputError(
                f"Give the state {name} a length or a shape, or () for a number, not {states[name]!r}."
            )
    return shapes


def entry_names(states: Declared) -> tuple[str, ...]:
    """Name each number of the state, as in c[0] and c[1]."""
    return tuple(
        f"{name}[{','.join(map(str, entry))}]" if shape else name
        for name, shape in shapes_of(states).items()
        for entry in itertools.product(*map(range, shape))
    )


def size_of(states: Declared) -> int:
    return sum(map(math.prod, shapes_of(states).values()))


@functools.cache
def _named_arrays(names: tuple[str, ...]) -> Any:
    """Create a tuple of arrays that can also be indexed by their names."""

    class States(collections.namedtuple("States", names, rename=True)):
        def __getitem__(self, key: Any) -> Any:
            if isinstance(key, str) and key not in names:
                raise InputError(f"There is no state '{key}'. The states are: {', '.join(names)}.")
            return tuple.__getitem__(self, names.index(key) if isinstance(key, str) else key)

    return States


def as_arrays(states: Declared, vector: AnyArray) -> dict[str, AnyArray]:
    """Split the last axis among the states."""
    arrays, first = {}, 0
    for name, shape in shapes_of(states).items():
        arrays[name] = vector[..., first : first + math.prod(shape)].reshape((*vector.shape[:-1], *shape))
        first += math.prod(shape)
    return arrays


def as_declared(states: Declared, vector: AnyArray) -> Any:
    """Return the `x` that a user's methods take."""
    if not isinstance(states, Mapping):
        return vector
    return _named_arrays(tuple(states))(*as_arrays(states, vector).values())


def as_state(states: Declared, given: Any, method: str) -> Array:
    """Flatten what a user's `method` gave for each state, by name or in order. A number fills an array."""
    shapes = shapes_of(states)
    if isinstance(given, Mapping):
        if given.keys() != shapes.keys():
            raise InputError(f"{method} must give {', '.join(shapes)}, but gave {', '.join(given)}.")
        given = [given[name] for name in shapes]
    if not isinstance(states, Mapping):
        return as_vector(given, tuple(states), method)
    if not isinstance(given, tuple | list):
        if np.shape(given) == (size_of(states),):
            return jnp.asarray(given, dtype=float)
        given = given if len(shapes) > 1 and np.ndim(given) else [given] * len(shapes)
    if len(given) != len(shapes):
        raise InputError(
            f"{method} must give an array for each of {', '.join(shapes)}, but gave {len(given)}."
        )
    arrays = [jnp.asarray(array, dtype=float) for array in given]
    for (name, shape), array in zip(shapes.items(), arrays, strict=True):
        if array.shape not in (shape, ()):
            raise InputError(f"{method} must give {name} the shape {shape}, but gave {array.shape}.")
    return jnp.concatenate(
        [jnp.broadcast_to(array, shape).ravel() for array, shape in zip(arrays, shapes.values(), strict=True)]
    )


def as_vector(values: Any, names: tuple[str, ...], method: str) -> Array:
    """Convert what a user's `method` returned to a vector, which must have one entry for each name."""
    vector = jnp.atleast_1d(jnp.asarray(values, dtype=float))
    if vector.shape != (len(names),):
        listed = ", ".join(names) if len(names) < 10 else f"{names[0]} to {names[-1]}"
        raise InputError(
            f"{method} must return one number for each of {listed}, but gave the shape {vector.shape}."
        )
    return vector
