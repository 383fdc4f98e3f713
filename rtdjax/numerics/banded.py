"""Jacobians whose entries lie near the diagonal once the states are reordered, and systems with them.

Such a matrix is block tridiagonal. A few directional derivatives give all of it, and the work of solving
with it grows only in proportion to its size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from rtdjax.numerics.arrays import AnyArray
from rtdjax.numerics.elimination import eliminated, linear_solver
from rtdjax.numerics.sparsity import jacobian_pattern

# A system of up to so many equations is not searched for a structure.
MOST_DENSE = 24
# With fewer blocks than these, inverting the whole matrix is as quick.
_FEWEST_BLOCKS = 5
_MOST_PROFILES = 8

Solver = Callable[[Array], Array]


class Band(NamedTuple):
    """A Jacobian's structure. `order` lists the states, padded to whole blocks, as (within a block, block).

    States of one colour share no row, so one derivative along each of the `seeds` tells them apart. `sources`
    has, for each entry of the three diagonals of blocks, its place among those derivatives.
    """

    order: Int[np.ndarray, "width blocks"]
    seeds: Float[np.ndarray, "colours size"]
    sources: Int[np.ndarray, "3 width width blocks"]


def band_of(function: Callable[..., Array], state: AnyArray, *others: PyTree) -> Band | None:
    """Return the structure of the Jacobian by the first argument, or None if it is small or dense."""
    return None if len(state) <= MOST_DENSE else _band_of(jacobian_pattern(function, state, *others))


def _band_of(pattern: Bool[np.ndarray, "size size"]) -> Band | None:
    """Return the structure in the best of a few orderings, or None if the band is too wide to pay."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = len(pattern)
    symmetric = csr_array(pattern | pattern.T | np.eye(size, dtype=bool))
    rows, columns = symmetric.nonzero()

    def width_of(order: np.ndarray) -> int:
        """Return the smallest size of a block for which entries reach no further than the next block."""
        place = np.argsort(order)
        reach = max(int(np.abs(place[rows] - place[columns]).max()), 1)
        widths = range(max(reach // 2, 1), reach + 1)
        return next(w for w in widths if np.abs(place[rows] // w - place[columns] // w).max() <= 1)

    ordered = reverse_cuthill_mckee(symmetric, symmetric_mode=True)
    # Several profiles on one grid are best taken point by point, which that order only comes close to.
    profiles = (count for count in range(1, _MOST_PROFILES + 1) if size % count == 0)
    by_point = (np.arange(size).reshape(count, -1).T.ravel() for count in profiles)
    order = min((*by_point, ordered, ordered[::-1]), key=width_of)
    width = width_of(order)
    blocks = -(-size // width)
    if blocks < _FEWEST_BLOCKS:
        return None
    colours = _colours(pattern, order)
    order = np.append(order, np.arange(size, width * blocks)).reshape(blocks, width).T
    # Index `size` stands for a row or column of zeros.
    states = np.pad(np.minimum(order, size), ((0, 0), (1, 1)), constant_values=size)
    row = states[None, :, None, 1:-1]
    column = np.stack([states[:, :-2], states[:, 1:-1], states[:, 2:]])[:, None]
    count = colours.max() + 1
    sources = np.where(
        np.pad(pattern, (0, 1))[row, column], np.append(colours, 0)[column] * size + row, count * size
    )
    return Band(order, np.equal.outer(np.arange(count), colours).astype(float), sources)


def _colours(pattern: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Give each column in turn the first colour that none of its rows has yet."""
    taken, colours = list[np.ndarray](), np.zeros(len(order), dtype=int)
    for column in order:
        rows = pattern[:, column]
        colours[column] = next((n for n, used in enumerate(taken) if not used[rows].any()), len(taken))
        if colours[column] == len(taken):
            taken.append(np.zeros(len(rows), dtype=bool))
        taken[colours[column]] |= rows
    return colours


def implicit_solver(
    field: Callable[[Array], Array], state: Array, shift: Array | float, band: Band | None
) -> Solver:
    """Return a function that solves (shift·I - J) x = b, where J is the Jacobian of `field` at `state`."""
    size = state.size
    if band is None:
        return linear_solver(shift * np.eye(size) - jax.jacfwd(field)(state))
    compressed = jax.vmap(lambda seed: jax.jvp(field, (state,), (seed,))[1])(band.seeds)
    width = len(band.order)
    identity = (np.arange(3) == 1)[:, None, None, None] * np.eye(width)[:, :, None]
    blocks = shift * identity - _taken(jnp.append(compressed, 0.0), band.sources)
    solve, places = _block_solver(blocks), np.argsort(band.order, axis=None)[:size]
    return lambda b: _taken(
        solve(_taken(jnp.pad(b, (0, band.order.size - size)), band.order)).ravel(), places
    )


def _taken(vector: Array, places: np.ndarray) -> Array:
    return vector.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _shifted(array: Array, by: int) -> Array:
    """Move the blocks, which lie along the last axis, so many places on. Zeros come in."""
    return jax.lax.pad(array, 0.0, [*[(0, 0, 0)] * (array.ndim - 1), (by, -by, 0)])


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[None], axis=1)


def _product(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def _block_solver(blocks: Float[Array, "3 width width blocks"]) -> Solver:
    def multiplied(x: Array) -> Array:
        return _times(blocks[0], _shifted(x, 1)) + _times(blocks[1], x) + _times(blocks[2], _shifted(x, -1))

    solve = _factored(jax.lax.stop_gradient(blocks))

    def transposed(_: Solver, b: Array) -> Array:
        lower, diagonal, upper = jax.lax.stop_gradient(blocks).swapaxes(1, 2)
        return _factored(jnp.stack([_shifted(upper, 1), diagonal, _shifted(lower, -1)]))(b)

    return lambda b: jax.lax.custom_linear_solve(multiplied, b, lambda _, b: solve(b), transposed)


def _factored(blocks: Float[Array, "3 width width blocks"]) -> Solver:
    """Factor by block elimination from the first block to the last, without pivoting."""
    width = blocks.shape[1]

    def eliminate(carried: Array, row: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        lower, diagonal, upper = row
        reduced = eliminated(jnp.hstack([diagonal - _product(lower, carried), np.eye(width), lower, upper]))
        _, inverse, lower, upper = jnp.split(reduced, 4, axis=1)
        return upper, (inverse, lower, upper)

    _, (inverses, lowers, uppers) = jax.lax.scan(
        eliminate, jnp.zeros((width, width)), blocks.transpose(3, 0, 1, 2)
    )

    def substitute(neighbour: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = row[1] - _times(row[0], neighbour)
        return x, x

    def solve(b: Array) -> Array:
        _, forward = jax.lax.scan(substitute, jnp.zeros(width), (lowers, jax.vmap(_times)(inverses, b.T)))
        return jax.lax.scan(substitute, jnp.zeros(width), (uppers, forward), reverse=True)[1].T

    return solve
