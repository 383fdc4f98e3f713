"""Numerical inversion of the Laplace transform of a residence-time distribution.

Time is cut into octaves. Each octave has one filtered Fourier series on a Bromwich line, which
a constant matrix turns into short polynomials, so the cost hardly depends on how many times
are asked for. Two things keep a fixed number of terms enough:

- the filter makes the series blind to the kink or jump at time zero;
- a narrow peak is first moved close to time zero, by a delay before which Chernoff's bound
  shows that nothing arrives.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from rtdjax.numerics.complex_math import complex_exp

_OCTAVES = 36
_TERMS = 112
_PIECES = 16
_COEFFICIENTS = 10
# Aliasing falls as exp(-2 * _DAMPING) and rounding grows as exp(_DAMPING).
_DAMPING = 12.5
_LOG_NOTHING = math.log(1e-19)
# A check takes so many times the terms. An oscillation that they miss shows in an earlier octave.
_FINER, _CHECKED_TIMES = 4, 41
_NODES = _DAMPING + 1j * np.pi * np.arange(_TERMS)


def _filter(terms: int, stretch: int = 1) -> np.ndarray:
    weights = np.array([math.erfc((k / stretch - 66) / 7.8) / 2 for k in range(terms)])
    weights[0] /= 2
    return weights


@functools.cache
def _series_to_polynomials() -> np.ndarray:
    """Maps the real and imaginary parts at `_NODES` to polynomial pieces on [1/2, 1]."""
    weights = _filter(_TERMS)
    local = np.cos(np.pi * (np.arange(_COEFFICIENTS) + 0.5) / _COEFFICIENTS)
    centres = 0.5 + (np.arange(_PIECES) + 0.5) / (2 * _PIECES)
    across_piece = np.exp(np.outer(local, _NODES) / (4 * _PIECES))
    polynomials = np.linalg.solve(np.vander(local), across_piece)
    matrix = np.einsum("k,kp,ck->kpc", weights, np.exp(np.outer(_NODES, centres)), polynomials)
    return np.concatenate([matrix.real, -matrix.imag]).reshape(2 * _TERMS, -1)


def _octaves(longest: Array) -> Array:
    """Where each ends, the latest first."""
    top = jnp.exp2(jnp.floor(jnp.log2(jnp.maximum(stop_gradient(longest), 1e-30))) + 1)
    return (top * 0.5 ** np.arange(_OCTAVES))[:, None]


def nodes_for(longest: Any) -> Complex[Array, "octaves terms"]:
    """Where `invert` needs the transfer function, for times up to `longest`."""
    return jnp.asarray(_NODES)[None, :] / _octaves(longest)


class Marks(NamedTuple):
    """When the first tracer arrives, the earliest octave in use, and in which ones most has arrived."""

    onset: Array
    lowest: Array
    late: Array


def invert(
    logs: Complex[Array, "octaves terms"], time: Float[Array, "*shape"], order: Any, longest: Array
) -> Float[Array, "*shape"]:
    """The inverse of `exp(logs) / s**order`: E(t), F(t) or the integral of F. The order may be traced."""
    return read_table(*tabulate(logs, order, longest), time, order, longest)


def tabulate(logs: Complex[Array, "octaves terms"], order: Any, longest: Array) -> tuple[Array, Marks]:
    """The polynomials. They take most of the work, and serve any number of times."""
    tops, s = _octaves(longest), nodes_for(longest)
    onsets = stop_gradient((_LOG_NOTHING - logs[:, 0].real) / s[:, 0].real)
    onset = jnp.maximum(jnp.max(onsets), 0)
    lowest = jnp.where(onset > 0, jnp.argmax(onsets), _OCTAVES - 1)
    logs = jnp.where((np.arange(_OCTAVES) <= lowest)[:, None], logs + s * onset, _LOG_NOTHING)

    # Once most has arrived, invert what is still missing: it is the smaller of the two.
    late = (logs[:, :1].real > -0.7) & (order > 0)
    integrating = jnp.asarray(_NODES ** -np.arange(3.0)[:, None])[order][None] * tops ** (order - 1.0)
    values = (complex_exp(logs) - late) * integrating
    table = jnp.concatenate([values.real, values.imag], axis=1) @ _series_to_polynomials()
    return table, Marks(onset, lowest, late)


def read_table(
    table: Array, marks: Marks, time: Float[Array, "*shape"], order: Any, longest: Array
) -> Float[Array, "*shape"]:
    (onset, lowest, late), tops = marks, _octaves(longest)
    top = tops[0, 0]
    elapsed = time - onset
    earliest = 0.5 * tops[lowest, 0]
    arrived = jnp.where(onset > 1e-9 * top, elapsed > earliest, time >= 0)
    elapsed = jnp.where(elapsed > earliest, elapsed, earliest)
    octave = jnp.clip(jnp.floor(jnp.log2(top / stop_gradient(elapsed))).astype(int), 0, lowest)
    position = (elapsed / tops[octave, 0] - 0.5) * 2 * _PIECES
    piece = jnp.clip(jnp.floor(stop_gradient(position)).astype(int), 0, _PIECES - 1)
    coefficients = table.reshape(-1, _COEFFICIENTS)[octave * _PIECES + piece]
    local = 2 * (position - piece) - 1
    value = coefficients[..., 0]
    for power in range(1, _COEFFICIENTS):
        value = value * local + coefficients[..., power]
    value += jnp.where(late[octave, 0], jnp.where(order == 2, elapsed, 1), 0)
    return jnp.where(arrived, value, 0)


def inversion_error(log_transfer: Callable[[Array], Array], longest: Array) -> Array:
    """How far F(t) is from a much longer series, at the worst time up to `longest`."""
    nodes, tops = _DAMPING + 1j * np.pi * np.arange(_FINER * _TERMS), _octaves(longest)
    logs, shares = (
        log_transfer(jnp.asarray(nodes)[None] / tops),
        np.linspace(0.5, 1, _CHECKED_TIMES, endpoint=False),
    )
    table, marks = tabulate(logs[:, :_TERMS], 1, longest)
    time = marks.onset + tops * shares[None]
    series = (_filter(len(nodes), _FINER) / nodes)[:, None] * np.exp(np.outer(nodes, shares))
    finer = (complex_exp(logs + nodes[None] / tops * marks.onset) @ series).real
    counts = (np.arange(_OCTAVES)[:, None] < marks.lowest) & (time <= longest)
    return jnp.max(jnp.where(counts, jnp.abs(finer - read_table(table, marks, time, 1, longest)), 0))
