"""Axial dispersion as ordinary differential equations, on spectral elements."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.models.dispersion import (
    AbstractDispersion,
    DispersionClosedClosed,
    DispersionFixedInlet,
    DispersionOpenOpen,
    TwoRegion,
)
from rtdjax.numerics.arrays import Scalar
from rtdjax.numerics.lobatto import lobatto
from rtdjax.simulation.linear_system import LinearSystem, undelayed

_PIECES = 5
# An open end is a pipe 20/peclet long, from which exp(-20) of a disturbance comes back.
_OPEN_END = 20 * 4.0 ** np.arange(-4, 1) * 0.75
_OPEN_END_DEGREE = 7


def degree_needed(peclet: Scalar) -> Scalar:
    """Return the polynomial degree that each piece of the vessel needs to resolve the front."""
    return 7 + 0.65 * peclet**0.5


def dispersion_system(element: AbstractDispersion, degree: int) -> LinearSystem:
    """Discretise a dispersion element, with polynomials of this degree inside the vessel."""
    open_end = [(length / element.peclet, _OPEN_END_DEGREE) for length in _OPEN_END]
    upstream = open_end[::-1] if isinstance(element, DispersionOpenOpen) else []
    downstream = [] if isinstance(element, DispersionClosedClosed) else open_end
    volumes, flows = _assemble([*upstream, *[(1 / _PIECES, degree)] * _PIECES, *downstream], element.peclet)
    inlet = len(upstream) * _OPEN_END_DEGREE
    unit = np.eye(volumes.size)
    a = flows / volumes[:, None]
    b = unit[inlet] / volumes
    c = unit[inlet + _PIECES * degree]
    if isinstance(element, DispersionFixedInlet | TwoRegion):
        a, b, c = a[1:, 1:], a[1:, 0], c[1:]
    if isinstance(element, TwoRegion):
        exchange = element.exchange * np.eye(b.size)
        mobile = element.mobile
        stagnant = 1 - element.mobile + 1e-12
        a = jnp.block(
            [[(a - exchange) / mobile, exchange / mobile], [exchange / stagnant, -exchange / stagnant]]
        )
        b = jnp.pad(b / mobile, (0, b.size))
        c = np.pad(c, (0, c.size))
    return undelayed(a / element.tau, b / element.tau, c)


def _assemble(pieces: list[tuple[Scalar, int]], peclet: Array) -> tuple[Array, Array]:
    """Return Galerkin's lumped volumes and flows for pieces of (length, degree), with a closed outlet."""
    size = 1 + sum(degree for _, degree in pieces)
    volumes = jnp.zeros(size)
    flows = jnp.zeros((size, size)).at[-1, -1].set(-1.0)
    first = 0
    for length, degree in pieces:
        weights, derivative = lobatto(degree)
        advection = derivative.T * weights
        nodes = slice(first, first + degree + 1)
        volumes = volumes.at[nodes].add(length * weights)
        flows = flows.at[nodes, nodes].add(advection - advection @ derivative / (peclet * length))
        first += degree
    return volumes, flows
