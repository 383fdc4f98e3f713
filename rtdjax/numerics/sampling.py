"""Two ways of reading an outlet that any superposition can be put inside."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from rtdjax.numerics.arrays import array_module
from rtdjax.numerics.inlet import RAMP, Inlet
from rtdjax.numerics.superposition import Superposition, superposition

# Under an inlet of straight lines, an interval gets this many points for each of those, within these limits.
_POINTS_PER_PIECE, _POINTS = 2, (4, 64)
# As a share of the record. The mean over a shorter interval would be lost in rounding.
_SHORTEST = 1e-6


class _Around(Superposition):
    inner: Superposition

    @property
    def evaluations(self) -> int:
        return self.inner.evaluations

    @property
    def orders(self) -> tuple[int, ...]:
        return self.inner.orders

    def lags(self) -> Float[Array, " evaluations"]:
        return self.inner.lags()


class IntervalMeans(_Around):
    """Each reading is `level` and a row of `weights` times as many outlets of the inner plan."""

    weights: Any
    level: Any

    def outlet(self, responses: Sequence[Any]) -> Float[Array, " samples"]:
        return self.level + (self.inner.outlet(responses).reshape(self.weights.shape) * self.weights).sum(
            axis=1
        )


def interval_means(inlet: Inlet, begin: np.ndarray, end: np.ndarray, *most_pairs: float) -> IntervalMeans:
    """Exact from the outlet's integral, where the kernels reach that far; else by Gauss's rule."""
    lengths = np.maximum(end - begin, _SHORTEST * (end.max() - begin.min()))[:, None]
    sizes = {order + 1: own for order, own in inlet.sizes.items()}
    shares, weights = np.array([0.0, 1.0]), np.array([-1, 1]) / lengths
    if RAMP in inlet.sizes:
        pieces = np.max(np.searchsorted(inlet.times, end) - np.searchsorted(inlet.times, begin))
        nodes, weights = np.polynomial.legendre.leggauss(int(np.clip(_POINTS_PER_PIECE * pieces, *_POINTS)))
        sizes, shares, weights = inlet.sizes, (nodes + 1) / 2, np.tile(weights / 2, (len(begin), 1))
    times = (begin[:, None] + lengths * shares).ravel()
    return IntervalMeans(
        superposition(Inlet(np.zeros(()), inlet.times, sizes), times, *most_pairs), weights, inlet.level
    )


class SteadyPast(_Around):
    """For a model that loses tracer, so that a steady inlet at `level` leaves lower. The kernel `long_ago`
    tells by how much.
    """

    level: Any
    long_ago: Any

    @property
    def evaluations(self) -> int:
        return self.inner.evaluations + 2

    def lags(self) -> Float[Array, " evaluations"]:
        xp = array_module(self)
        return xp.append(self.inner.lags(), self.long_ago * xp.arange(1.0, 3.0))

    def outlet(self, responses: Sequence[Any]) -> Float[Array, " samples"]:
        earlier, later = responses[-1][-2], responses[-1][-1]
        kept = (later - earlier) / self.long_ago if self.orders[-1] == RAMP else later
        return self.inner.outlet([own[:-2] for own in responses]) + self.level * (kept - 1)
