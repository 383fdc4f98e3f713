"""The passage of a reacting stream through a network, in which each element mixes in its own way.

A stream has a row for each species and a column for each time. A single column is a steady stream.
"""

from collections.abc import Callable
from typing import Any, Protocol

from rtdjax.errors import InputError
from rtdjax.models.base import Model, has_mean
from rtdjax.models.dispersion import AbstractDispersion
from rtdjax.models.elements import Bypass, Delay, Tank, Tanks
from rtdjax.models.flowsheet import Flowsheet
from rtdjax.models.networks import Assembly, Parallel, Recycle, Series
from rtdjax.numerics.arrays import AnyArray, Scalar, array_module, is_traced

_MOST_TANKS = 100
# Below this share of the feed a species has run out, and its use fades.
_RUN_OUT = 1e-9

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


def safe_rate(rate: Rate, is_single: bool, size: Scalar, c: AnyArray) -> AnyArray:
    """Apply the user's rate law to a row for each species, so that it drives none below zero."""
    xp = array_module(c, size)
    present = xp.where(c >= 0, c, 0)
    rates = [rate(present[0])] if is_single else rate(present)
    if len(rates) != len(c):
        raise InputError(f"The rate must give one value for each of the {len(c)} species.")
    change = xp.array([xp.broadcast_to(species_rate, c.shape[1:]) for species_rate in rates], dtype=float)
    # What has run out cannot be used up further, even by a law of order zero.
    return xp.where(change < 0, change * xp.minimum(present / (_RUN_OUT * size), 1), change)
