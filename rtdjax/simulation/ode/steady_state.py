"""Where a system settles under constant inputs."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from rtdjax.numerics.banded import band_of, implicit_solver
from rtdjax.numerics.forward_mode import without_gradient

# The implicit steps grow by this factor, from a tiny share of the record to far beyond its length.
_FIRST_STEP = 1e-7
_GROWTH = 1.4
_STEPS = 110
_LAST_STEP = 1e10
# A rate below this share of the terms that cancel in it is rounding.
_ROUNDING = 1e-13
# The search has few steps, so up to this size a banded solver would cost more to compile than it saves.
_MOST_DENSE = 128


def steady_state(field: Callable[[Array], Array], guess: Array, span: Array) -> Array:
    """Return the state that is reached from `guess`, or NaN if it does not settle.

    This is pseudo-transient continuation: implicit Euler steps that grow ever longer. They end once the
    state is at rest, since in a closed vessel longer ones would let rounding move the total.
    """
    span, guess = stop_gradient(span), stop_gradient(guess)
    band = band_of(field, guess) if guess.size > _MOST_DENSE else None
    uneven = np.cos(1.0 + np.arange(guess.size) ** 2)
    # The search has no derivatives. With its parameters held, JAX does not even trace them.
    held = without_gradient(eqx.filter_closure_convert(field, guess))

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, _ = carry
        # Uneven changes keep the terms in the rates from cancelling, and so show their size.
        rates, terms = jax.jvp(held, (x,), (uneven * x,))
        is_at_rest = jnp.all(jnp.abs(rates) <= _ROUNDING * jnp.abs(terms))
        moved = x + implicit_solver(held, x, 1 / (span * _FIRST_STEP * _GROWTH**count), band)(rates)
        return count + 1, jnp.where(jnp.all(jnp.isfinite(moved)) & ~is_at_rest, moved, x), is_at_rest

    first = jnp.zeros(()), guess, jnp.zeros((), bool)
    _, settled, is_at_rest = jax.lax.while_loop(lambda carry: (carry[0] < _STEPS) & ~carry[2], step, first)
    # From the root itself, each Newton step with its Jacobian makes one more derivative exact.
    solve = implicit_solver(held, settled, 1 / (span * _LAST_STEP), band)

    def newton_step(_: Array, x: Array) -> Array:
        rates = field(x)
        return x + solve(rates - jnp.where(is_at_rest, stop_gradient(rates), 0))

    state = jax.lax.fori_loop(0, 3, newton_step, settled)
    has_settled = jnp.abs(state - settled) <= 1e-6 * jnp.abs(state) + 1e-12 * jnp.max(jnp.abs(state)) + 1e-100
    return jnp.where(jnp.all(has_settled), state, jnp.nan)
