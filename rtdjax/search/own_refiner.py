"""Refining with a user's own Optax or Optimistix object.

It moves variables in which the misfit is a round bowl of about unit size, so that the usual learning rates
and tolerances suit any model in any units.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from rtdjax.errors import InputError, shorten
from rtdjax.numerics.program import program
from rtdjax.search.quasi_newton import Angles, angle_residuals

# A step of such a method gains far less than one of Gauss and Newton, so it gets this many for each.
STEPS_FOR_EACH = 10
# The loss, which starts at 1, has stopped falling if it gains less than this in so many steps.
_NO_GAIN, _PATIENCE = 1e-10, 300


def is_optax(refiner: Any) -> bool:
    return isinstance(refiner, tuple) and hasattr(refiner, "init") and hasattr(refiner, "update")


def name_of(refiner: Any) -> str:
    """For a saved result. Refuses what is no optimiser."""
    if is_optax(refiner):
        return "optax"
    import optimistix

    if not isinstance(refiner, optimistix.AbstractMinimiser | optimistix.AbstractLeastSquaresSolver):
        raise InputError(
            f"Cannot refine with {shorten(repr(refiner))}. Give a name, an Optax optimiser such as "
            "optax.adam(1e-2), or an Optimistix minimiser or least-squares solver."
        )
    return f"optimistix.{type(refiner).__name__}"


def optax_descent(
    optimiser: Any, loss: Any, start: Any, most_steps: Any, patience: Any
) -> tuple[Any, Array, Array]:
    """The best point on the way, its loss, and the lowest loss before the last tenth of the steps."""
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def step(carry: Any) -> Any:
        number, gained, point, state, best, least, earlier = carry
        value, gradient = jax.value_and_grad(loss)(point)
        is_usable = jnp.isfinite(value + optax.tree.norm(gradient))
        gradient = optax.tree.where(is_usable, gradient, optax.tree.zeros_like(gradient))
        change, state = optimiser.update(gradient, state, point, value=value, grad=gradient, value_fn=loss)
        gained = jnp.where(value < least * (1 - _NO_GAIN), number, gained)
        best, least = optax.tree.where(value < least, (point, value), (best, least))
        # From where the model cannot be solved, half way back to the best.
        back = jax.tree.map(lambda here, there: (here + there) / 2, point, best)
        point = optax.tree.where(is_usable, optax.apply_updates(point, change), back)
        return (
            number + 1,
            gained,
            point,
            state,
            best,
            least,
            jnp.where(number < 0.9 * most_steps, least, earlier),
        )

    first = (0, 0, start, optimiser.init(start), start, jnp.inf, jnp.inf)
    return jax.lax.while_loop(lambda own: (own[0] < most_steps) & (own[0] - own[1] < patience), step, first)[
        -3:
    ]


@program
def _refine(refiner: Any, problem: Angles, angle: Array, most_steps: int) -> tuple[Array, Array]:
    def twice(angle: Array) -> tuple[Array, Array]:
        return (angle_residuals(angle, problem),) * 2

    jacobian, first = jax.jacfwd(twice, has_aux=True)(angle)
    size = jnp.linalg.norm(first) + 1e-150
    jacobian, pull = jacobian / size, first @ jacobian / size**2
    # Near a bound the angle itself bends. The 1 keeps an idle parameter from leaping across its range.
    bending = jnp.abs(2 * pull / jnp.tan(2 * angle)) + 1
    strengths, directions = jnp.linalg.eigh(jacobian.T @ jacobian + jnp.diag(bending))
    to_angles = directions / jnp.sqrt(jnp.maximum(strengths, 1))[None]

    def residuals(point: Array, _: Any = None) -> Array:
        return angle_residuals(angle + to_angles @ point, problem) / size

    def loss(point: Array) -> Array:
        return jnp.sum(residuals(point) ** 2)

    origin = jnp.zeros_like(angle)
    if is_optax(refiner):
        point, least, _ = optax_descent(refiner, loss, origin, most_steps, _PATIENCE)
    else:
        import optimistix

        point = optimistix.least_squares(residuals, refiner, origin, max_steps=most_steps, throw=False).value
        least = loss(point)
    point, least = jnp.where(least < 1, point, origin), jnp.where(least < 1, least, 1)
    return problem.unit(angle + to_angles @ point), least * size**2


def own_refinement(refiner: Any, most_steps: int) -> Any:
    """As the methods of `quasi_newton` are called."""
    return lambda problem, angle: _refine(refiner, problem, angle, STEPS_FOR_EACH * most_steps)
