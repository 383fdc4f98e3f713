"""The passage of a reacting stream through a network, in which each element mixes in its own way.

A stream has a row for each species and a column for each time. A single column is a steady stream.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax.lax import stop_gradient

from rtdjax.errors import InputError
from rtdjax.models.base import Model, has_mean
from rtdjax.models.dispersion import AbstractDispersion
from rtdjax.models.elements import Bypass, Delay, Tank, Tanks
from rtdjax.models.flowsheet import Flowsheet
from rtdjax.models.networks import Assembly, Parallel, Recycle, Series
from rtdjax.numerics.arrays import AnyArray, Scalar, array_module, is_traced

_MOST_TANKS = 100
# Derivatives are taken at no less than this share of the feed.
_TRACE = 1e-30

# A rate law, from concentrations to their rates of change: an array, or a list with one for each species.
Rate = Callable[[Any], Any]


class Reactor(Protocol):
    """One chemistry in each way of mixing. SciPy does that for plain numbers, and JAX under a trace."""

    def plug_flow(self, stream: Any, delay: Scalar) -> Any: ...

    def mixed(self, element: Model, stream: Any) -> Any:
        """Return the outlet of an element's state-space form, whose states are reacting concentrations."""

    def segregated(self, model: Model, stream: Any) -> Any:
        """Return the outlet if each parcel reacts as a batch for as long as it stays."""

    def maximum_mixedness(self, model: Model, stream: Any) -> Any: ...

    def loop(self, model: Recycle, stream: Any) -> Any:
        """Return the outlet that `one_pass` leaves as it is."""


def through(model: Model, stream: Any, reactor: Reactor) -> Any:
    """Return the stream that leaves `model`."""
    match model:
        case Bypass():
            return stream
        case Flowsheet():
            raise InputError(
                "Reaction in a flowsheet is not supported. Write the network with >>, parallel and recycle."
            )
        case Assembly():
            return through(model.network(), stream, reactor)
        case Series():
            for part in model.parts:
                stream = through(part, stream, reactor)
            return stream
        case Parallel():
            branches = zip(model.shares(), model.branches, strict=True)
            return sum(_plain(share) * through(branch, stream, reactor) for share, branch in branches)
        case Recycle():
            return reactor.loop(model, stream)
        case Delay():
            return reactor.plug_flow(stream, model.delay)
    if (
        (isinstance(model, Tank | AbstractDispersion) and has_mean(model))
        or (isinstance(model, Tanks) and (is_traced(model.n) or float(model.n) <= _MOST_TANKS))
        or hasattr(model, "state_space")
    ):
        return reactor.mixed(model, stream)
    return reactor.segregated(model, stream)


def one_pass(loop: Recycle, outlet: Any, feed: Any, reactor: Reactor) -> Any:
    """Return the outlet of a recycle loop that follows from this one."""
    fraction = _plain(loop.fraction)
    back = outlet if loop.backward is None else through(loop.backward, outlet, reactor)
    return through(loop.forward, (1 - fraction) * feed + fraction * back, reactor)


def _plain(number: Any) -> Any:
    return number if is_traced(number) else float(number)


class Chemistry(NamedTuple):
    """A user's rate law for concentrations in units of their `scales`, so that each species counts alike.

    Nothing is used up faster than at first order with `fastest`, so even a law of order zero ends at zero.
    """

    law: Rate
    is_single: bool
    scales: AnyArray
    fastest: Scalar

    def __call__(self, c: AnyArray) -> Any:
        """Take a row for each species."""
        xp = array_module(c)
        change = self._change(xp.where(c > 0, c, 0))
        if xp is not np:  # a root has no derivative at zero
            smooth = self._change(xp.where(c > _TRACE, c, _TRACE))
            change = smooth + stop_gradient(change - smooth)
        # The two limits act in series. A switch from one to the other would make the solvers chatter.
        use, most = xp.where(change < 0, -change, 1), self.fastest * c
        return xp.where(change < 0, -use * most / xp.hypot(use, most), change)

    def _change(self, c: AnyArray) -> AnyArray:
        xp, scales = array_module(c), self.scales.reshape(-1, *[1] * (c.ndim - 1))
        rates = [self.law((scales * c)[0])] if self.is_single else self.law(scales * c)
        if len(rates) != len(c):
            raise InputError(f"The rate must give one value for each of the {len(c)} species.")
        return xp.array([xp.broadcast_to(rate, c.shape[1:]) for rate in rates], dtype=float) / scales


def scales_of(feeds: AnyArray) -> AnyArray:
    """Return the largest feed of each species, or for one that is not fed the smallest of those."""
    xp = array_module(feeds)
    largest = xp.max(feeds, axis=1)
    return xp.where(largest > 0, largest, xp.min(xp.where(largest > 0, largest, np.inf)))
