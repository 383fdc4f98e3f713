"""One way through a network, and its response with the dead time taken out exactly."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from rtdjax.numerics.inversion import invert, nodes_for

if TYPE_CHECKING:
    from rtdjax.models.base import Element

# How often a path passes a part of the network: 1 as a Python int, or any number as an array.
Visits = Any


class Mixer(NamedTuple):
    """A part without dead time that spreads the tracer."""

    log_transfer: Callable[[Array], Array]
    visits: Visits
    element: "Element | None" = None


class Path(NamedTuple):
    """A share of the flow, its dead time, and what it has passed so far."""

    time: Array
    weight: Any = 1.0
    delay: Any = 0.0
    mixers: tuple[Mixer, ...] = ()

    def through(self, mixer: Mixer) -> "Path":
        return self._replace(mixers=(*self.mixers, mixer))

    def log_mixing(self, s: Array) -> Array:
        return sum((mixer.visits * mixer.log_transfer(s) for mixer in self.mixers), jnp.zeros_like(s))

    def is_in_time(self) -> Array:
        return self.delay <= jnp.max(self.time) * (1 + 1e-12)


# What happens to a path after the part being walked: ends in its share of the response.
Onward = Callable[[Path], Array]


def is_once(visits: Visits) -> bool:
    return isinstance(visits, int)


def lag_behind(time: Array, delay: Any) -> Array:
    """`time - delay`, with a difference of rounding size made zero so that it cannot hide a jump."""
    lag = time - delay
    return lag - stop_gradient(jnp.where(jnp.abs(lag) < 1e-12 * delay, lag, 0))


def unmixed_response(lag: Array, order: int) -> Array:
    """Plug flow. Its E(t) is a spike of no width, which has no value to sample."""
    return jnp.where((lag >= 0) & (order > 0), lag if order == 2 else 1.0, 0.0)


def closed_form(path: Path, lag: Array, order: int) -> Array | None:
    if not path.mixers:
        return unmixed_response(lag, order)
    first = path.mixers[0]
    alone = len(path.mixers) == 1 and is_once(first.visits)
    return first.element.closed_form(lag, order) if alone and first.element is not None else None


def path_response(path: Path, order: int) -> Array:
    lag = lag_behind(path.time, path.delay)
    if (known := closed_form(path, lag, order)) is not None:
        return path.weight * known

    longest = jnp.max(lag, initial=0.0)
    response = invert(path.log_mixing(nodes_for(longest)), lag, order, longest)
    if not any(is_once(mixer.visits) for mixer in path.mixers):
        mixed = sum(mixer.visits for mixer in path.mixers) > 0
        response = jnp.where(mixed, response, unmixed_response(lag, order))
    return path.weight * response


def power_times(log_factor: Any, *powers: tuple[Array, Array]) -> Array:
    """exp(log_factor) times each base**exponent, with two exact derivatives also at a base of zero."""
    product = 1.0
    for base, exponent in powers:
        log_factor += jnp.maximum(exponent - 2, 0) * jnp.log(base + 1e-100)
        product *= jnp.where(exponent >= 1, base, 1) * jnp.where(exponent >= 2, base, 1)
    return jnp.exp(log_factor) * product


def log_binomial(total: Any, chosen: Any) -> Array:
    return jax.lax.lgamma(total + 1.0) - jax.lax.lgamma(chosen + 1.0) - jax.lax.lgamma(total - chosen + 1.0)


def sum_while(keep_going: Callable[[Array], Array], term: Callable[[Array], Array], like: Array) -> Array:
    """term(0) + term(1) + ... for as long as `keep_going` says so of the count."""
    return jax.lax.while_loop(
        lambda state: keep_going(state[0]),
        lambda state: (state[0] + 1, state[1] + term(state[0])),
        (jnp.zeros(()), jnp.zeros_like(like)),
    )[1]
