"""A network's response to a step, solved by Diffrax.

Dead times shift the times at which the solution is read, and any inlet is a sum of steps and
ramps. So the solver never meets a jump that it could step over or fail to differentiate.
"""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from rtdjax.models.base import Model
from rtdjax.models.paths import lag_behind, unmixed_response
from rtdjax.numerics.forward_mode import through_forward_mode
from rtdjax.numerics.inlet import RAMP, SPIKE
from rtdjax.simulation.linear_system import LinearSystem
from rtdjax.simulation.state_space import Sizes, has_enough_states, realise

_MOST_STEPS = 4096
_STENCIL = 8


def diffrax_kernel(model: Model, time: Array, order: int, sizes: Sizes, tolerance: float) -> Array:
    """Return the same as `models.base.kernel`, or NaN if the solve fails or `sizes` are too small."""

    def response(model: Model, time: Array) -> Array:
        horizon = jnp.maximum(jnp.max(stop_gradient(time)), 1e-100)
        system = realise(model, sizes)
        steps, outputs, is_solved = _solve(system, horizon, order == RAMP, tolerance)

        def tap_response(values: Array, feedthrough: Array, delay: Array) -> Array:
            lag = lag_behind(time, delay)
            scaled = jnp.where(lag >= 0, lag, 0) / horizon
            interpolant = functools.partial(_interpolate, steps, values)
            if order == SPIKE:
                _, mixed = jax.jvp(interpolant, (scaled,), (jnp.ones_like(scaled),))
            else:
                mixed = interpolant(scaled)
            through_states = jnp.where(lag >= 0, mixed * horizon ** (order - 1), 0)
            return through_states + feedthrough * unmixed_response(lag, order)

        taps = (outputs.T, system.taps.d, system.taps.delays)
        total, _ = jax.lax.scan(
            lambda total, row: (total + tap_response(*row), None), jnp.zeros_like(time), taps
        )
        is_solved &= has_enough_states(model, horizon, sizes)
        return jnp.where(is_solved, total, jnp.nan)

    return through_forward_mode(response, model, time)


def _solve(
    system: LinearSystem, horizon: Array, integrated: bool, tolerance: float
) -> tuple[Float[Array, " steps"], Float[Array, "steps taps"], Array]:
    """Solve for a unit step, with time in units of `horizon`.

    Returns the times of the solver's steps, the taps or their integrals there, and whether it succeeded.
    """
    a = system.a * horizon
    b = system.b * horizon
    c = system.taps.c
    if integrated or b.size == 0:
        count, size = c.shape
        a = jnp.block([[a, jnp.zeros((size, count))], [c, jnp.zeros((count, count))]])
        b = jnp.pad(b, (0, count))
        c = jnp.eye(count, size + count, size)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, args: args[0] @ x + args[1]),
        # The equations are linear, so the first Newton step is exact and needs no test.
        diffrax.Kvaerno5(root_finder=optimistix.Chord(rtol=1.0, atol=1e300)),
        t0=0.0,
        t1=4.0,  # well past the horizon, so that the last, shortened step is never read
        dt0=1e-10,
        y0=jnp.zeros_like(b),
        args=(a, b, c),
        saveat=diffrax.SaveAt(t0=True, steps=True, fn=lambda t, x, args: args[2] @ x),
        # Steps that grow gently keep the interpolation through them well conditioned.
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance, factormax=1.3),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MOST_STEPS,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None
    return stop_gradient(solution.ts), solution.ys, solution.result == diffrax.RESULTS.successful


def _interpolate(steps: Array, values: Array, time: Array) -> Array:
    """Interpolate through the nearest steps. Diffrax's cubic is too rough to differentiate twice."""
    last = jnp.sum(jnp.isfinite(steps)) - 1 - _STENCIL
    first = jnp.clip(jnp.searchsorted(steps, stop_gradient(time)) - _STENCIL // 2, 0, last)
    nodes = [steps[first + k] for k in range(_STENCIL)]
    differences = [values[first + k] for k in range(_STENCIL)]
    for level in range(1, _STENCIL):
        for k in np.arange(_STENCIL - 1, level - 1, -1):
            differences[k] = (differences[k] - differences[k - 1]) / (nodes[k] - nodes[k - level])
    total = differences[-1]
    for node, difference in zip(nodes[-2::-1], differences[-2::-1], strict=True):
        total = total * (time - node) + difference
    return total
