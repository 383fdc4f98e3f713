"""Refining with the user's own Optax or Optimistix optimiser.

Parameters are preconditioned by the Gauss-Newton Hessian and the loss is scaled to start at 1, so
default learning rates and tolerances suit any model in any units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from rtdjax.errors import InputError, shorten
from rtdjax.numerics.program import program
from rtdjax.search.quasi_newton import AngleOptimiser, Angles, angle_residuals

# A first-order step gains far less than a Gauss-Newton step, so this many are allowed for each of those.
STEPS_FOR_EACH = 10
# The loss, which starts at 1, has stopped falling if it gains less than this in so many steps.
_NO_GAIN = 1e-10
_PATIENCE = 300


class _OptaxLoop(NamedTuple):
    """The state of `optax_descent`. `last_gain` is the number of the last step that lowered the loss."""

    number: int | Array
    last_gain: int | Array
    point: PyTree
    optimiser_state: PyTree
    best: PyTree
    best_loss: float | Array
    earlier_loss: float | Array


def is_optax(refiner: object) -> bool:
    return isinstance(refiner, tuple) and hasattr(refiner, "init") and hasattr(refiner, "update")


def name_of(refiner: object) -> str:
    """Return the name under which a result records this optimiser, and refuse anything that is not one."""
    if is_optax(refiner):
        return "optax"
    import optimistix

    if not isinstance(refiner, optimistix.AbstractMinimiser | optimistix.AbstractLeastSquaresSolver):
        raise InputError(
            f"Cannot refine with {shorten(repr(refiner))}. Give a name, an Optax optimiser such as "
            "optax.adam(1e-2), or an Optimistix minimiser or least-squares solver."
        )
    return f"optimistix.{type(refiner).__name__}"


def _for_plain_parameters(optimiser: Any, start: PyTree) -> Any:
    """Lookahead has fast and slow parameters. The slow ones are moved into its state."""
    import optax

    if not isinstance(jax.eval_shape(optimiser.init, start), optax.LookaheadState):
        return optimiser

    def init(params: PyTree) -> PyTree:
        return params, optimiser.init(optax.LookaheadParams.init_synced(params))

    def update(updates: PyTree, state: PyTree, params: PyTree = None, **extras: Any) -> tuple[PyTree, PyTree]:
        slow, inner = state
        both, inner = optimiser.update(updates, inner, optax.LookaheadParams(params, slow), **extras)
        return both.fast, (optax.apply_updates(slow, both.slow), inner)

    return optax.GradientTransformationExtraArgs(init, update)


def optax_descent(
    optimiser: Any,
    loss: Callable[[PyTree], Array],
    start: PyTree,
    most_steps: int | Array,
    patience: int | Array,
) -> tuple[PyTree, Array, Array]:
    """Minimise `loss` with an Optax optimiser, stopping early after `patience` steps without a gain.

    Returns the best point visited, its loss, and the lowest loss before the last tenth of the steps.
    """
    import optax

    optimiser = _for_plain_parameters(optax.with_extra_args_support(optimiser), start)

    def going(loop: _OptaxLoop) -> bool | Array:
        return (loop.number < most_steps) & (loop.number - loop.last_gain < patience)

    def step(loop: _OptaxLoop) -> _OptaxLoop:
        number, last_gain, point, state, best, best_loss, earlier_loss = loop
        value, gradient = jax.value_and_grad(loss)(point)
        is_usable = jnp.isfinite(value + optax.tree.norm(gradient))
        gradient = optax.tree.where(is_usable, gradient, optax.tree.zeros_like(gradient))
        try:
            updates, state = optimiser.update(
                gradient, state, point, value=value, grad=gradient, value_fn=loss, obj_fn=loss
            )
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"This Optax optimiser needs more than the loss and its gradient ({shorten(error)}). Use one "
                "such as optax.adam(1e-2) or optax.lbfgs()."
            ) from error
        last_gain = jnp.where(value < best_loss * (1 - _NO_GAIN), number, last_gain)
        best, best_loss = optax.tree.where(value < best_loss, (point, value), (best, best_loss))
        # Where the model cannot be solved, retreat half way to the best point.
        retreat = jax.tree.map(lambda here, there: (here + there) / 2, point, best)
        point = optax.tree.where(is_usable, optax.apply_updates(point, updates), retreat)
        earlier_loss = jnp.where(number < 0.9 * most_steps, best_loss, earlier_loss)
        return _OptaxLoop(number + 1, last_gain, point, state, best, best_loss, earlier_loss)

    first = _OptaxLoop(0, 0, start, optimiser.init(start), start, jnp.inf, jnp.inf)
    last = jax.lax.while_loop(going, step, first)
    return last.best, jnp.asarray(last.best_loss), jnp.asarray(last.earlier_loss)


@program
def _refine(refiner: Any, problem: Angles, angle: Array, most_steps: int) -> tuple[Array, Array]:
    """Run the user's optimiser. Return the better of its end and its start, with the cost there."""

    def residuals_with_aux(angle: Array) -> tuple[Array, Array]:
        residuals = angle_residuals(angle, problem)
        return residuals, residuals

    jacobian, first_residuals = jax.jacfwd(residuals_with_aux, has_aux=True)(angle)
    scale = jnp.linalg.norm(first_residuals) + 1e-150
    gradient = first_residuals @ jacobian / scale**2
    jacobian = jacobian / scale
    # Near a bound, sin² adds curvature. The 1 keeps an insensitive parameter from leaping across its range.
    curvature = jnp.abs(2 * gradient / jnp.tan(2 * angle)) + 1
    eigenvalues, eigenvectors = jnp.linalg.eigh(jacobian.T @ jacobian + jnp.diag(curvature))
    preconditioner = eigenvectors / jnp.sqrt(jnp.maximum(eigenvalues, 1))[None]

    def residuals(point: Array, _: object = None) -> Array:
        return angle_residuals(angle + preconditioner @ point, problem) / scale

    def loss(point: Array) -> Array:
        return jnp.sum(residuals(point) ** 2)

    origin = jnp.zeros_like(angle)
    if is_optax(refiner):
        point, final_loss, _ = optax_descent(refiner, loss, origin, most_steps, _PATIENCE)
    else:
        import optimistix

        point = optimistix.least_squares(residuals, refiner, origin, max_steps=most_steps, throw=False).value
        final_loss = loss(point)
    improved = final_loss < 1
    point = jnp.where(improved, point, origin)
    return problem.unit(angle + preconditioner @ point), jnp.where(improved, final_loss, 1) * scale**2


def own_refinement(refiner: object, most_steps: int) -> AngleOptimiser:
    """Return the user's optimiser in the form that `in_angles` takes."""
    return lambda problem, angle: _refine(refiner, problem, angle, STEPS_FOR_EACH * most_steps)
