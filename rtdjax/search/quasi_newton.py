"""BFGS and L-BFGS, for those who prefer them to the damped Gauss-Newton step.

These methods know no bounds, so they move an angle whose sine squared is the place in the unit
cube. Each runs in a loop of ours that stops on measures free of units; whether the result is an
optimum is judged afterwards, in `polish`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.numerics.forward_mode import through_forward_mode
from rtdjax.numerics.program import program
from rtdjax.numerics.user_code import jitted
from rtdjax.problems.objective import Objective

_SMALLEST_STEP = 1e-10
_SMALLEST_GAIN = 1e-10
# On a face of the cube the angle has no slope. It starts this far off, and ends on the face if it is closer.
_OFF_FACE = 1e-7


class Angles(eqx.Module):
    objective: Objective
    start: Array
    moving: Array

    def unit(self, angle: Array) -> Array:
        return jnp.where(self.moving, jnp.sin(angle) ** 2, self.start)


@jitted
def angle_residuals(angle: Array, problem: Angles) -> Array:
    # One Jacobian per evaluation, however often a method multiplies by it or transposes it.
    return through_forward_mode(
        lambda both, _: both[0].objective.residuals(both[0].unit(both[1])), (problem, angle)
    )


def _cost(angle: Array, problem: Angles) -> Array:
    return jnp.sum(angle_residuals(angle, problem) ** 2)


def _iterate(step: Callable[[Any], tuple[Any, Array]], state: Any, most_steps: Array) -> Any:
    """Repeat `step`, which also says whether it is done. The state may hold more than arrays."""
    arrays, rest = eqx.partition(state, eqx.is_array)

    def body(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, done = step(eqx.combine(carry[0], rest))
        return eqx.filter(state, eqx.is_array), carry[1] + 1, done

    start = (arrays, jnp.zeros((), int), jnp.zeros((), bool))
    return eqx.combine(jax.lax.while_loop(lambda c: (c[1] < most_steps) & ~c[2], body, start)[0], rest)


def _bfgs(angle: Array, problem: Angles, most_steps: Array) -> tuple[Array, Array]:
    import optimistix

    solver = optimistix.BFGS(0.0, 0.0)

    def cost(angle: Array, problem: Angles) -> tuple[Array, None]:
        return _cost(angle, problem), None

    def step(carry: tuple[Array, Any]) -> tuple[Any, Array]:
        angle, state, _ = solver.step(cost, carry[0], problem, {}, carry[1], frozenset())
        move, known = state.y_eval - angle, state.f_info
        gains = jnp.abs(known.grad @ move) > _SMALLEST_GAIN * known.f
        return (angle, state), ~((jnp.max(jnp.abs(move)) > _SMALLEST_STEP) & gains)

    state = solver.init(cost, angle, problem, {}, jax.ShapeDtypeStruct((), float), None, frozenset())
    angle, state = _iterate(step, (angle, state), 10 * most_steps)
    return angle, state.f_info.f


def _lbfgs(angle: Array, problem: Angles, most_steps: Array) -> tuple[Array, Array]:
    import optax

    def cost(angle: Any) -> Array:
        return _cost(angle, problem)

    solver, value_and_grad = optax.lbfgs(memory_size=20), optax.value_and_grad_from_state(cost)

    def step(carry: tuple[Array, Array, Any]) -> tuple[Any, Array]:
        angle, _, state = carry
        value, grad = value_and_grad(angle, state=state)
        move, state = solver.update(grad, state, angle, value=value, grad=grad, value_fn=cost)
        lower = optax.tree.get(state, "value")
        better = lower < value
        going = better & (value - lower > 1e-3 * _SMALLEST_GAIN * value)
        return (
            jnp.where(better, angle + jnp.asarray(move), angle),
            jnp.where(better, lower, value),
            state,
        ), ~going

    return _iterate(step, (angle, jnp.asarray(jnp.inf), solver.init(angle)), 5 * most_steps)[:2]


QUASI_NEWTON = {"bfgs": _bfgs, "lbfgs": _lbfgs}


@program
def _refine(method: str, problem: Angles, angle: Array, most_steps: Array) -> tuple[Array, Array]:
    angle, cost = QUASI_NEWTON[method](angle, problem, most_steps)
    return problem.unit(angle), cost


def quasi_newton(method: str, most_steps: int) -> Any:
    return lambda problem, angle: _refine(method, problem, angle, np.asarray(most_steps))


def in_angles(
    refine: Any, objective: Objective, start: Float[np.ndarray, " searched"], moving: np.ndarray
) -> tuple[np.ndarray, float]:
    """Move the `moving` coordinates downhill from `start`. Gives the end and its cost."""
    angle = np.arcsin(np.sqrt(np.clip(start, _OFF_FACE, 1 - _OFF_FACE)))
    unit, cost = refine(Angles(objective, start, moving), angle)  # type: ignore
    unit = np.asarray(unit)
    unit = np.where(moving & (np.abs(unit - np.round(unit)) < _OFF_FACE), np.round(unit), unit)
    return unit, float(cost) if np.isfinite(cost) else np.inf
