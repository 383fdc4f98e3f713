"""Gradient refinement of one candidate: Levenberg-Marquardt, BFGS or L-BFGS.

These methods know no bounds, so they move an angle whose sine squared is the place in the unit
cube. Each runs in a loop of ours that stops on measures free of units; whether the result is an
optimum is judged afterwards, in `search`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.numerics.forward_mode import through_forward_mode
from rtdjax.numerics.program import program
from rtdjax.problems.objective import Objective

_SMALLEST_STEP = 1e-10
_SMALLEST_GAIN = 1e-10


class Candidate(NamedTuple):
    unit: np.ndarray
    cost: float


class _Problem(eqx.Module):
    objective: Objective
    start: Array
    moving: Array

    def unit(self, angle: Array) -> Array:
        return jnp.where(self.moving, jnp.sin(angle) ** 2, self.start)


@eqx.filter_jit
def _residuals(angle: Array, problem: _Problem) -> Array:
    # One Jacobian per evaluation, however often a method multiplies by it or transposes it.
    return through_forward_mode(
        lambda both, _: both[0].objective.residuals(both[0].unit(both[1])), (problem, angle)
    )


def _cost(angle: Array, problem: _Problem) -> Array:
    return jnp.sum(_residuals(angle, problem) ** 2)


def _iterate(step: Callable[[Any], tuple[Any, Array]], state: Any, most_steps: Array) -> Any:
    """Repeat `step`, which also says whether it is done. The state may hold more than arrays."""
    arrays, rest = eqx.partition(state, eqx.is_array)

    def body(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, done = step(eqx.combine(carry[0], rest))
        return eqx.filter(state, eqx.is_array), carry[1] + 1, done

    start = (arrays, jnp.zeros((), int), jnp.zeros((), bool))
    return eqx.combine(jax.lax.while_loop(lambda c: (c[1] < most_steps) & ~c[2], body, start)[0], rest)


def _optimistix(solver: Any, function: Callable, angle: Array, problem: _Problem, most_steps: Array) -> Any:
    def with_aux(angle: Array, problem: _Problem) -> tuple[Array, None]:
        return function(angle, problem), None

    shape = jax.eval_shape(lambda: function(angle, problem))

    def step(carry: tuple[Array, Any]) -> tuple[Any, Array]:
        angle, state, _ = solver.step(with_aux, carry[0], problem, {}, carry[1], frozenset())
        move, known = state.y_eval - angle, state.f_info
        if shape.ndim:
            gain, cost = jnp.sum(known.jac.mv(move) ** 2), jnp.sum(known.residual**2)
        else:
            gain, cost = jnp.abs(known.grad @ move), known.f
        return (angle, state), ~((jnp.max(jnp.abs(move)) > _SMALLEST_STEP) & (gain > _SMALLEST_GAIN * cost))

    state = solver.init(with_aux, angle, problem, {}, shape, None, frozenset())
    angle, state = _iterate(step, (angle, state), most_steps)
    return angle, jnp.sum(state.f_info.residual**2) if shape.ndim else state.f_info.f


def _levenberg_marquardt(angle: Array, problem: _Problem, most_steps: Array) -> tuple[Array, Array]:
    import optimistix

    return _optimistix(optimistix.LevenbergMarquardt(0.0, 0.0), _residuals, angle, problem, most_steps)


def _bfgs(angle: Array, problem: _Problem, most_steps: Array) -> tuple[Array, Array]:
    import optimistix

    return _optimistix(optimistix.BFGS(0.0, 0.0), _cost, angle, problem, 10 * most_steps)


def _lbfgs(angle: Array, problem: _Problem, most_steps: Array) -> tuple[Array, Array]:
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


REFINERS = {"levenberg-marquardt": _levenberg_marquardt, "bfgs": _bfgs, "lbfgs": _lbfgs}


@program
def _refine(method: str, problem: _Problem, angle: Array, most_steps: Array) -> tuple[Array, Array]:
    angle, cost = REFINERS[method](angle, problem, most_steps)
    return problem.unit(angle), cost


def refine(
    objective: Objective,
    method: str,
    start: Float[np.ndarray, " searched"],
    moving: np.ndarray,
    most_steps: int,
) -> Candidate:
    """Move the `moving` coordinates downhill from `start`. With none moving, this only prices it."""
    # On a face of the cube the angle has no slope, and could never leave.
    angle = np.arcsin(np.sqrt(np.clip(start, 1e-7, 1 - 1e-7)))
    unit, cost = _refine(method, _Problem(objective, start, moving), angle, np.asarray(most_steps))  # type: ignore
    return Candidate(np.asarray(unit), float(cost) if np.isfinite(cost) else np.inf)
