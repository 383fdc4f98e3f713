"""The Laplace transform of a density that is known only by its values.

The density becomes a polynomial on each of a few cells, and each of those is transformed exactly. So the
cost and the accuracy do not depend on how fast exp(-st) turns.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex
from numpy.polynomial import legendre

from rtdjax.numerics.complex_math import complex_exp, reciprocal

_CELLS, _DEGREE, _SCANNED = 48, 9, 1024
# The logarithms of the earliest and the latest time at which tracer is looked for.
_EARLIEST, _LATEST = math.log(1e-14), math.log(1e18)
# Where this share of the most tracer for each factor of time is left, there is none.
_NOTHING = 1e-22
# A cell is transformed by a power series up to this |s|·half-width, and beyond it by parts.
_NEAR, _TERMS = 1.5, 18


@functools.cache
def _from_values() -> tuple[np.ndarray, ...]:
    """The nodes on [-1, 1], and maps from the values there to the terms of the series and to the derivatives
    at both ends.
    """
    nodes, fine, weights = legendre.leggauss(_DEGREE + 1)[0], *legendre.leggauss(_TERMS + _DEGREE)
    to_series = np.linalg.inv(legendre.legvander(nodes, _DEGREE))
    powers = np.array([weights * (-fine) ** m / math.factorial(m) for m in range(_TERMS)])
    ends = np.array([legendre.legval([-1, 1], legendre.legder(to_series, k)) for k in range(_DEGREE + 1)])
    return nodes, powers @ legendre.legvander(fine, _DEGREE) @ to_series, ends[..., 0], ends[..., 1]


def _edges(density: Callable[[Array], Array]) -> Array:
    """Closer together where there is much tracer, and where the density bends."""
    low, high = _EARLIEST, _LATEST
    for _ in range(3):
        logs = jnp.linspace(low, high, _SCANNED)
        masses = jnp.nan_to_num(stop_gradient(density(jnp.exp(logs))) * jnp.exp(logs), posinf=0)
        masses, spacing = masses / masses.max(), logs[1] - logs[0]
        low = jnp.min(jnp.where(masses > _NOTHING, logs, np.inf)) - spacing
        high = jnp.max(jnp.where(masses > _NOTHING, logs, -np.inf)) + spacing
    heights = jnp.log(jnp.maximum(masses, _NOTHING))  # type: ignore
    slopes = jnp.gradient(heights, spacing)  # type: ignore
    pace = 1 + jnp.abs(slopes) / 2 + 2 * jnp.sqrt(jnp.abs(jnp.gradient(slopes, spacing)))  # type: ignore
    need = jnp.cumsum(jnp.exp(heights / (_DEGREE + 3)) * pace)
    return stop_gradient(jnp.exp(jnp.interp(jnp.linspace(need[0], need[-1], _CELLS + 1), need, logs)))  # type: ignore


def _polynomial(coefficients: Array, z: Array) -> Array:
    total = coefficients[-1] + 0 * z
    for coefficient in coefficients[-2::-1]:
        total = total * z + coefficient
    return total


def _cells(density: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
    edges = _edges(density)
    starts, halves = edges[:-1], jnp.diff(edges) / 2
    times = starts[:, None] + halves[:, None] * (_from_values()[0][None] + 1)
    return starts, halves, density(times.ravel()).reshape(times.shape) * halves[:, None]


def area_of(density: Callable[[Array], Array]) -> Array:
    return jnp.sum(_cells(density)[2] @ _from_values()[1][0])


def laplace_transform(
    density: Callable[[Array], Array], s: Complex[Array, "*shape"]
) -> Complex[Array, "*shape"]:
    """Of the density over its area."""
    (starts, halves, values), maps = _cells(density), _from_values()[1:]
    series, at_start, at_end = (values @ own.T for own in maps)

    def add(total: Array, cell: tuple[Array, ...]) -> tuple[Array, None]:
        start, half, series, at_start, at_end = cell
        z = s * half
        is_near, across = z.real**2 + z.imag**2 < _NEAR**2, complex_exp(-z)
        inverse = reciprocal(jnp.where(is_near, 1, z))
        by_parts = inverse * (_polynomial(at_start, inverse) - across**2 * _polynomial(at_end, inverse))
        near = across * _polynomial(series, jnp.where(is_near, z, 0))
        return total + complex_exp(-s * start) * jnp.where(is_near, near, by_parts), None

    return (
        jax.lax.scan(add, jnp.zeros_like(s), (starts, halves, series, at_start, at_end))[0]
        / series[:, 0].sum()
    )
