"""Gauss-Lobatto nodes, on which spectral elements are built."""

import functools

import numpy as np
from numpy.polynomial import legendre


@functools.cache
def lobatto(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the quadrature weights and the differentiation matrix at the Gauss-Lobatto nodes of [0, 1]."""
    highest = legendre.Legendre.basis(degree)
    nodes = np.concatenate([[-1], np.sort(highest.deriv().roots().real), [1]])
    values = highest(nodes)
    gaps = nodes[:, None] - nodes + np.eye(degree + 1)
    derivative = 2 * values[:, None] / values / gaps
    derivative -= np.diag(derivative.sum(axis=1))
    return 1 / (degree * (degree + 1) * values**2), derivative
