"""Dead times inside a network: what is on its way through each, and when a sharp change comes out.

The solver stops at those moments as at a change of the input, which makes derivatives by a dead time exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from rtdjax.simulation.ode.pieces import Pieces, constant, last_not_after, room_for
from rtdjax.simulation.ode.schedule import NEVER
from rtdjax.simulation.ode.system import Pipe

# A change that first shows in a higher derivative than this is smooth to a solver of fifth order.
_SMOOTH = 4
# Each dead time is shortened by this share, and is at least the second share of the record. So a change
# never comes out at the very moment of another, when their order would be undecided.
_SOONER, _SHORTEST = 1e-10, 1e-11
# A step looks up the past from this share of the record inside its ends, to be on its own side of a jump.
_INSIDE = 1e-9


class Contents(NamedTuple):
    """`past` holds the latest of the `steps`. `ahead` is a guess for the step under way.

    Each pipe has a row of sharp `changes`, with the derivative in which each shows. `entered` of them have
    gone in so far, and `left` have come out.
    """

    past: Pieces
    steps: Array
    ahead: Pieces
    changes: Array
    orders: Array
    entered: Array
    left: Array


class Pipes:
    """`capacity` is the most steps that fit into one dead time. Beyond it, what leaves is NaN."""

    def __init__(self, pipes: tuple[Pipe, ...], span: Array, capacity: int) -> None:
        given = jnp.stack([pipe.delay for pipe in pipes])
        self.delays = given + stop_gradient(jnp.maximum(given * (1 - _SOONER), _SHORTEST * span) - given)
        self.shortest = stop_gradient(self.delays.min())
        self._span, self._capacity, self._rows = span, capacity, np.arange(len(pipes))
        self._smoothing = np.array([np.inf if pipe.smoothing is None else pipe.smoothing for pipe in pipes])

    def filled(self, filling: Array) -> Contents:
        """The start of the solve counts as a sharp change."""
        age, size = stop_gradient(2 * self.delays.max()), (len(self._rows), self._capacity)
        past, counts = room_for(self._capacity, constant(-age, age, filling)), jnp.zeros(size[0], int)
        ahead = constant(jnp.zeros(()), self._span, filling)
        return Contents(past, jnp.ones((), int), ahead, jnp.zeros(size), jnp.zeros(size), counts + 1, counts)

    def arrivals(self, contents: Contents) -> Array:
        """When the next sharp change comes out of each."""
        entry = contents.changes[self._rows, contents.left % self._capacity]
        return jnp.where(contents.left < contents.entered, entry + self.delays, NEVER)

    def leaving(self, contents: Contents, time: Array, begin: Array, length: Array) -> Array:
        """At a time within the step of this length from `begin`."""
        margin = jnp.minimum(length / 2, _INSIDE * self._span)
        inside = stop_gradient(jnp.clip(time, begin + margin, begin + length - margin))
        oldest, found = jnp.maximum(contents.steps - self._capacity, 0), []
        for row, delay in enumerate(self.delays):
            place = last_not_after(contents.past.start, inside - delay, oldest, contents.steps)
            is_ahead = inside - delay > contents.ahead.start
            piece = jax.tree.map(
                lambda *both, is_ahead=is_ahead: jnp.where(is_ahead, *both),
                contents.ahead,
                contents.past.one(place % self._capacity),
            )
            found.append(jnp.where(place >= oldest, piece.at(time - delay)[row], jnp.nan))
        return jnp.stack(found)

    def after_step(self, contents: Contents, piece: Pieces, is_taken: Array) -> Contents:
        """With what entered during a step. That of a step which is tried again becomes the guess."""
        is_real = piece.length > 0
        place, counts = contents.steps % self._capacity, is_taken & is_real
        kept = jax.tree.map(lambda *both: jnp.where(counts, *both), piece, contents.past.one(place))
        onward = constant(piece.start + piece.length, self._span, piece.values[-1])
        is_usable = is_real & jnp.all(jnp.isfinite(piece.values))
        ahead = jax.tree.map(
            lambda new, again, old: jnp.where(is_taken, new, jnp.where(is_usable, again, old)),
            onward,
            piece,
            contents.ahead,
        )
        return contents._replace(
            past=contents.past.holding(place, kept), steps=contents.steps + counts, ahead=ahead
        )

    def after_event(self, contents: Contents, time: Array, happened: Array, source: Array) -> Contents:
        """A change that came out of the pipe `source`, or from outside if that is negative, enters others.

        Dead times add up in any order, so it is enough that it enters the same and the later ones.
        """
        is_source = happened & (self._rows == source)
        order = jnp.sum(jnp.where(is_source, contents.orders[self._rows, contents.left % self._capacity], 0))
        gained = np.where(np.isfinite(self._smoothing), self._smoothing, 0)
        may_enter = (self._rows > source) | (is_source & np.isfinite(self._smoothing))
        enters = happened & may_enter & (order + gained <= _SMOOTH)
        changes, orders = contents.changes, contents.orders
        for row, place in enumerate(contents.entered % self._capacity):
            changes = changes.at[row, place].set(time)
            orders = orders.at[row, place].set(order + gained[row])
        return contents._replace(
            changes=changes, orders=orders, entered=contents.entered + enters, left=contents.left + is_source
        )

    def overflow(self, contents: Contents) -> Array:
        return jnp.any(contents.entered - contents.left >= self._capacity)
