"""Solving a user's differential equations with Diffrax, from each event to the next.

Each stretch between two events is mapped onto [0, 1]. So the solver cannot step over a change of
the input, and a dead time enters as the length of a stretch, with exact derivatives of any order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from rtdjax.errors import InputError
from rtdjax.models.equations import ODE
from rtdjax.numerics.forward_mode import through_forward_mode
from rtdjax.simulation.engines import Diffrax
from rtdjax.simulation.schedule import Schedule, Signal


class Solution(NamedTuple):
    """The outputs are NaN if the solve failed. `steps` counts those beyond one for each stretch."""

    outputs: Float[Array, "times outputs"]
    steps: Array
    began: Array


@eqx.filter_jit
def solve(model: ODE, schedule: Schedule, engine: Diffrax) -> Solution:
    if engine.adjoint == "reverse":
        return _solve(model, schedule, engine)
    return through_forward_mode(lambda both, _: _solve(both[0], both[1], engine), (model, schedule))


def _vector(values: Any, names: tuple[str, ...], method: str) -> Array:
    vector = jnp.atleast_1d(jnp.asarray(values, dtype=float))
    if vector.shape != (len(names),):
        raise InputError(
            f"{method} must return one number for each of {', '.join(names)}, but gave the shape "
            f"{vector.shape}."
        )
    return vector


def _field(model: ODE, t: Array, x: Array, u: Array) -> Array:
    return _vector(model.vector_field(t, x, u), model.states, "vector_field")


def _input_at(time: Array, piece: Signal) -> Array:
    return piece.values + piece.slopes * (time - piece.knots)


def _scaled_field(share: Any, x: Array, args: Any) -> Array:
    model, begin, length, piece, alive = args
    time = begin + share * length
    return jnp.where(alive, length * _field(model, time, x, _input_at(time, piece)), 0)


def _solve(model: ODE, schedule: Schedule, engine: Diffrax) -> Solution:
    times, inputs, readings = schedule.timeline(model)
    first = inputs.values[0]
    if (given := model.initial_state(first)) is None:
        guess = _vector(model.steady_guess(first), model.states, "steady_guess")
        initial = steady_state(lambda x: _field(model, times[0], x, first), guess, times[-1] - times[0])
    else:
        initial = _vector(given, model.states, "initial_state")
    # The absolute tolerance follows the smallest signal, so that units do not matter.
    size = jnp.minimum(schedule.size, jnp.max(jnp.abs(stop_gradient(initial))))
    size = jnp.where(size > 0, size, jnp.where(jnp.isfinite(schedule.size), schedule.size, 1e-3))
    controller = diffrax.PIDController(rtol=engine.tolerance, atol=0.1 * engine.tolerance * size)  # type: ignore
    solver = engine.solver
    if isinstance(solver, str):
        solver = diffrax.Kvaerno5() if solver == "stiff" else diffrax.Tsit5()

    def stretch(carry: tuple[Array, Array], ahead: tuple[Array, Array, Signal]) -> tuple[Any, Array]:
        state, steps = carry
        alive = (steps <= engine.max_steps) & jnp.all(jnp.isfinite(state))
        solved = diffrax.diffeqsolve(
            diffrax.ODETerm(_scaled_field),
            solver,
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=jnp.where(alive, state, 0),
            args=(model, *ahead, alive),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode()
            if engine.adjoint == "forward"
            else diffrax.RecursiveCheckpointAdjoint(checkpoints=8),
            max_steps=engine.max_steps,
            throw=False,
        )
        assert solved.ys is not None
        state = jnp.where(alive & (solved.result == diffrax.RESULTS.successful), solved.ys[0], jnp.nan)
        return (state, steps + solved.stats["num_steps"] - 1), state

    stretches = (times[:-1], jnp.diff(times), Signal(*(part[:-1] for part in inputs)))
    (_, steps), states = jax.lax.scan(stretch, (initial, jnp.zeros(())), stretches)

    def output(time: Array, state: Array, piece: Signal) -> Array:
        return _vector(model.output(time, state, _input_at(time, piece)), model.output_names, "output")

    everywhere = jax.vmap(output)(times, jnp.concatenate([initial[None], states]), inputs)
    outputs = jnp.stack([everywhere[events, number] for number, events in enumerate(readings)], axis=1)
    return Solution(outputs, steps, jnp.all(jnp.isfinite(initial)).astype(float))


def steady_state(field: Callable[[Array], Array], guess: Array, span: Array) -> Array:
    """Where the state settles from `guess`, by ever longer implicit steps; NaN if it does not."""
    span = jnp.where(span > 0, stop_gradient(span), 1.0)

    def move(x: Array, step: Array) -> Array:
        return jnp.linalg.solve(jnp.eye(x.size) / step - jax.jacfwd(field)(x), field(x))

    def settle(count: Array, x: Array) -> Array:
        moved = x + move(x, span * 1e-7 * 1.4**count)
        return stop_gradient(jnp.where(jnp.all(jnp.isfinite(moved)), moved, x))

    settled = jax.lax.fori_loop(0, 110, settle, stop_gradient(guess))
    # Two Newton steps from the root itself carry its first three derivatives.
    state = jax.lax.fori_loop(0, 2, lambda _, x: x + move(x, span * 1e10), settled)
    still = jnp.abs(state - settled) <= 1e-6 * jnp.abs(state) + 1e-12 * jnp.max(jnp.abs(state)) + 1e-100
    return jnp.where(jnp.all(still), state, jnp.nan)
