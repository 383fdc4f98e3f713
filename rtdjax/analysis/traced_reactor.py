"""Steady reaction in JAX, so that it works under jit, grad and vmap. A solve that fails gives NaN."""

import dataclasses
import functools
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from rtdjax.analysis.reacting_flow import one_pass
from rtdjax.models.base import Model, cumulants, dead_time, forward_kernel, has_mean
from rtdjax.models.networks import Recycle
from rtdjax.numerics.arrays import Scalar
from rtdjax.numerics.inlet import RAMP
from rtdjax.simulation.ode.rosenbrock import Rodas
from rtdjax.simulation.ode.steady_state import steady_state
from rtdjax.simulation.state_space import Sizes, has_enough_states, realise

# Relative and absolute. Mixing cell by cell has a larger error of its own, and each may be a stiff solve.
_TOLERANCES, _IN_MIXED_CELL = (1e-9, 1e-12), (1e-6, 1e-8)
_MOST_STEPS = 10_000
# A mixed element runs for so many mean times before its steady state is sought.
_START_UP = 100
# The edges of the cells of age after the dead time, in mean times. They are closest where most fluid leaves.
_EDGES = np.concatenate(
    [[0], np.geomspace(1e-7, 0.02, 300)[:-1], np.geomspace(0.02, 10, 1600)[:-1], np.geomspace(10, 1e4, 300)]
)
# Less than this share of the fluid is rounding in F(t).
_NONE_LEFT = 1e-9


@dataclasses.dataclass(frozen=True)
class TracedReactor:
    """`rate` takes the species at one place. Streams are in the chemistry's scales."""

    rate: Callable[[Float[Array, " species"]], Float[Array, " species"]]
    sizes: Sizes

    def plug_flow(self, stream: Array, delay: Scalar) -> Array:
        return _advanced(self.rate, stream[:, 0], delay)[:, None]

    def segregated(self, model: Model, stream: Array) -> Array:
        """What a batch gains in each cell of age counts for the fluid that is still there."""

        def cell(c: Array, width_and_share: tuple[Array, Array]) -> tuple[Array, Array]:
            width, share = width_and_share
            later = self.plug_flow(c, jnp.where(share > 0, width, 0))
            return later, share * (later - c)

        return stream + jax.lax.scan(cell, stream, _cells_of(model))[1].sum(axis=0)

    def maximum_mixedness(self, model: Model, stream: Array) -> Array:
        """From the oldest cell to the youngest, feed is mixed in, and the mixture reacts."""

        def cell(older: tuple[Array, Array], width_and_share: tuple[Array, Array]) -> tuple[tuple, None]:
            (c, older_share), (width, share) = older, width_and_share
            mixture = stream + (c - stream) * older_share / jnp.where(share > 0, share, 1)
            reacted = _advanced(self.rate, mixture[:, 0], jnp.where(share > 0, width, 0), _IN_MIXED_CELL)
            return (reacted[:, None], share), None

        (c, share), _ = jax.lax.scan(cell, (stream, jnp.zeros(())), _cells_of(model), reverse=True)
        return stream + (c - stream) * share

    def mixed(self, element: Model, stream: Array) -> Array:
        a, b, taps = realise(element, self.sizes)

        def change(flat: Array) -> Array:
            states = flat.reshape(len(stream), b.size)
            return (states @ a.T + stream * b[None] + jax.vmap(self.rate, 1, 1)(states)).ravel()

        # As in a start-up, since the search alone may leap past an ignition.
        mean = typical_time(element)
        started = stop_gradient(_advanced(change, jnp.repeat(stream[:, 0], b.size), _START_UP * mean))
        states = steady_state(change, started, mean)
        outlet = states.reshape(len(stream), b.size) @ taps.c.T + taps.d[0] * stream
        return outlet * jnp.where(has_enough_states(element, 0.0, self.sizes), 1, jnp.nan)

    def loop(self, model: Recycle, stream: Array) -> Array:
        # Compiled as a call, a pass is traced once however often the solver asks for it.
        passed = jax.jit(functools.partial(one_pass, model, feed=stream, reactor=self))
        return steady_state(lambda c: passed(c[:, None])[:, 0] - c, stream[:, 0], jnp.ones(()))[:, None]


def _advanced(
    change: Callable[[Array], Array],
    state: Array,
    length: Scalar,
    tolerances: tuple[float, float] = _TOLERANCES,
) -> Array:
    is_finite = jnp.all(jnp.isfinite(state))  # a solve from NaN would take all its steps to fail
    state, length = jnp.where(is_finite, state, 0), jnp.where(is_finite, length, 0)
    solved = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, c, _: length * change(c)),  # type: ignore
        Rodas(),
        0.0,
        1.0,
        1.0,
        state,
        stepsize_controller=diffrax.PIDController(*tolerances),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MOST_STEPS,
        throw=False,
    )
    return jnp.where(is_finite & (solved.result == diffrax.RESULTS.successful), solved.ys[0], jnp.nan)  # type: ignore


def typical_time(model: Model) -> Array:
    """Return the mean time after the dead time, or the like for a tail without a mean."""
    model = stop_gradient(model)
    if has_mean(model):
        mean = cumulants(model, 1)[0]
    else:
        rates = np.geomspace(1e-12, 1e12, 100)
        mean = 1 / jnp.asarray(rates)[jnp.argmax(model.transfer_function(rates + 0j).real < 1 / np.e)]
    return jnp.maximum(mean - dead_time(model), 1e-9 * mean + 1e-300)


def _cells_of(model: Model) -> tuple[Array, Array]:
    """Return the width of each cell of age, and the mean of 1 - F(t) in it. The first is the dead time.

    Those means come from the integral of F(t), which has a derivative even where F(t) jumps.
    """
    delay, later = dead_time(model), typical_time(model) * _EDGES
    widths = jnp.diff(later)
    shares = 1 - jnp.diff(forward_kernel(model, delay + later, RAMP)) / widths
    is_left = jnp.cumprod(shares > _NONE_LEFT) > 0
    return jnp.append(delay, widths), jnp.append(1.0, jnp.where(is_left, shares, 0))
