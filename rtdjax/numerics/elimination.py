"""Small systems of linear equations inside compiled loops."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Up to this size, elimination is quicker than a call to LAPACK, which would also break up the loop around it.
_SMALL = 24


def eliminated(both: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
    """By Gauss and Jordan, without pivoting: the left square becomes the identity."""

    def eliminate(pivot: Array, both: Array) -> Array:
        row = both[pivot] / both[pivot, pivot]
        return (both - jnp.outer(both[:, pivot], row)).at[pivot].set(row)

    return jax.lax.fori_loop(0, len(both), eliminate, both)


def linear_solver(matrix: Float[Array, "size size"]) -> Callable[[Array], Array]:
    """For a matrix with a strong diagonal. Its derivatives reuse the one inverse."""
    size, known = len(matrix), jax.lax.stop_gradient(matrix)
    inverse = (
        eliminated(jnp.hstack([known, np.eye(size)]))[:, size:] if size <= _SMALL else jnp.linalg.inv(known)
    )
    return lambda right: jax.lax.custom_linear_solve(
        lambda x: matrix @ x, right, lambda _, own: inverse @ own, lambda _, own: own @ inverse
    )
