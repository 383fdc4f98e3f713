"""Signals between the solver's steps, as a polynomial for each step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from rtdjax.simulation.ode.schedule import NEVER

# Chebyshev's points on [0, 1], for one degree more than the solvers' own interpolation has.
NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))[1:, 1:]
# The size of the highest Chebyshev term, from the values at the nodes.
HIGHEST_TERM = np.array([1, -2, 2, -2, 2, -1]) / 10


class Pieces(NamedTuple):
    """One piece, or several along a first axis. `values` has a row for each node."""

    start: Any
    length: Any
    values: Any

    def at(self, time: Array) -> Array:
        """Of one piece."""
        share, first = (time - self.start) / self.length, self.values[0]
        total = jnp.zeros_like(first)
        for coefficient in (_TO_POWERS @ (self.values[1:] - self.values[:1]))[::-1]:
            total = (total + coefficient) * share
        return first + total

    def one(self, place: Array) -> "Pieces":
        return Pieces(*(part[place] for part in self))

    def holding(self, place: Any, piece: "Pieces") -> "Pieces":
        return Pieces(*(part.at[place].set(own) for part, own in zip(self, piece, strict=True)))


def constant(start: Any, length: Any, values: Array) -> Pieces:
    return Pieces(jnp.asarray(start), jnp.asarray(length), jnp.tile(values, (len(NODES), 1)))


def room_for(count: int, first: Pieces) -> Pieces:
    empty = Pieces(jnp.full(count, NEVER), jnp.ones(count), jnp.zeros((count, *first.values.shape)))
    return empty.holding(0, first)


def last_not_after(times: Array, time: Array, first: Any = 0, stop: Any = None) -> Array:
    """By bisection from `first` to `stop`, which may count round and round `times`; first - 1 if none."""
    times, time = stop_gradient((jnp.asarray(times), time))
    stop = len(times) if stop is None else stop

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high + 1) >> 1
        is_past = (times[middle % len(times)] <= time) | (low == high)
        return jnp.where(is_past, middle, low), jnp.where(is_past, high, middle - 1)

    ends = jnp.asarray(first - 1, dtype=int), jnp.asarray(stop - 1, dtype=int)
    return jax.lax.fori_loop(0, len(times).bit_length(), halve, ends)[0]
