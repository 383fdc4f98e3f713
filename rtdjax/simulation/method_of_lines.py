"""Axial dispersion as ordinary differential equations, on spectral elements."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import legendre

from rtdjax.models.dispersion import (
    AbstractDispersion,
    DispersionClosedClosed,
    DispersionFixedInlet,
    DispersionOpenOpen,
    TwoRegion,
)
from rtdjax.simulation.linear_system import LinearSystem, undelayed

_PIECES = 5
# An open end is a pipe 20/peclet long, from which exp(-20) of a disturbance comes back.
_OPEN_END = 20 * 4.0 ** np.arange(-4, 1) * 0.75
_OPEN_END_DEGREE = 7


def degree_needed(peclet: Any) -> Any:
    """The polynomial degree in each piece of the vessel that resolves the front."""
    return 7 + 0.65 * peclet**0.5


def dispersion_system(element: AbstractDispersion, degree: int) -> LinearSystem:
    beyond = [(length / element.peclet, _OPEN_END_DEGREE) for length in _OPEN_END]
    upstream = beyond[::-1] if isinstance(element, DispersionOpenOpen) else []
    downstream = [] if isinstance(element, DispersionClosedClosed) else beyond
    volumes, flows = _assemble([*upstream, *[(1 / _PIECES, degree)] * _PIECES, *downstream], element.peclet)
    inlet = len(upstream) * _OPEN_END_DEGREE
    unit = np.eye(volumes.size)
    a, b, c = flows / volumes[:, None], unit[inlet] / volumes, unit[inlet + _PIECES * degree]
    if isinstance(element, DispersionFixedInlet | TwoRegion):
        a, b, c = a[1:, 1:], a[1:, 0], c[1:]
    if isinstance(element, TwoRegion):
        trade = element.exchange * np.eye(b.size)
        mobile, stagnant = element.mobile, 1 - element.mobile + 1e-12
        a = jnp.block([[(a - trade) / mobile, trade / mobile], [trade / stagnant, -trade / stagnant]])
        b, c = jnp.pad(b / mobile, (0, b.size)), np.pad(c, (0, c.size))
    return undelayed(a / element.tau, b / element.tau, c)


def _assemble(pieces: list[tuple[Any, int]], peclet: Array) -> tuple[Array, Array]:
    """Galerkin's lumped volumes and flows for pieces of (length, degree), with a closed outlet."""
    size = 1 + sum(degree for _, degree in pieces)
    volumes, flows, first = jnp.zeros(size), jnp.zeros((size, size)).at[-1, -1].set(-1.0), 0
    for length, degree in pieces:
        weights, derivative = _lobatto(degree)
        carried = derivative.T * weights
        nodes = slice(first, first + degree + 1)
        volumes = volumes.at[nodes].add(length * weights)
        flows = flows.at[nodes, nodes].add(carried - carried @ derivative / (peclet * length))
        first += degree
    return volumes, flows


@functools.cache
def _lobatto(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature weights and the differentiation matrix at the Gauss-Lobatto nodes of [0, 1]."""
    highest = legendre.Legendre.basis(degree)
    nodes = np.concatenate([[-1], np.sort(highest.deriv().roots().real), [1]])
    values = highest(nodes)
    gaps = nodes[:, None] - nodes + np.eye(degree + 1)
    derivative = 2 * values[:, None] / values / gaps
    derivative -= np.diag(derivative.sum(axis=1))
    return 1 / (degree * (degree + 1) * values**2), derivative
