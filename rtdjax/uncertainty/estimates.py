"""Values with their errors, and the covariance that gives the error of any function of them."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """A value, its standard error, and the ends of its 95 % interval.

    The error is infinite where the data do not determine the value.
    """

    value: float
    stderr: float
    low: float
    high: float
    fixed: bool = False

    def scaled(self, factor: float) -> "Estimate":
        """In another unit."""
        low, high = sorted((factor * self.low, factor * self.high))
        return Estimate(factor * self.value, abs(factor) * self.stderr, low, high, self.fixed)


def reaching(estimate: Estimate, value: float) -> Estimate:
    """With an interval that holds this value too."""
    if not (value < estimate.low or value > estimate.high) or not np.isfinite(value):
        return estimate
    stderr = max(estimate.stderr, abs(value - estimate.value) / 2)
    return Estimate(estimate.value, stderr, min(estimate.low, value), max(estimate.high, value))


class Band(NamedTuple):
    """As `Estimate`, for a curve: each field is an array."""

    value: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def estimate(self, low: float = -np.inf, high: float = np.inf) -> Estimate:
        """Of a single number, whose interval is cut off at what it can be."""
        if self.stderr == np.inf:
            return Estimate(float(self.value), np.inf, -np.inf, np.inf)
        return Estimate(
            float(self.value), float(self.stderr), float(max(self.low, low)), float(min(self.high, high))
        )


@dataclasses.dataclass(frozen=True)
class Covariance:
    """Over the free parameters `names`, in physical units.

    `matrix` covers what the data determine. Each row of `unseen` is a direction that they do not,
    in parameters divided by `scales`. `sides` pairs the matrices for noise models one standard
    error either side of the estimated one; they widen the intervals as few samples would.
    """

    names: tuple[str, ...]
    matrix: np.ndarray
    scales: np.ndarray
    unseen: np.ndarray
    freedom: float
    sides: np.ndarray

    def plus(self, added: np.ndarray | float) -> "Covariance":
        """With the covariance from a further, independent cause."""
        return dataclasses.replace(self, matrix=self.matrix + added, sides=self.sides + added)

    def stderr(self, gradient: np.ndarray) -> np.ndarray:
        """Of functions with these gradients along the last axis."""
        seen = np.sqrt(np.maximum(_quadratic(gradient, self.matrix), 0))
        if not self.unseen.size:
            return seen
        scaled = gradient * self.scales
        lost = np.linalg.norm(scaled @ self.unseen.T, axis=-1) > 1e-4 * np.linalg.norm(scaled, axis=-1)
        return np.where(lost, np.inf, seen)

    def coverage_factor(self, gradient: np.ndarray) -> np.ndarray:
        """Student's t for 95 %, with Satterthwaite's degrees of freedom."""
        if not self.sides.size:
            return np.full(gradient.shape[:-1], _white_95(self.freedom))
        wobble = np.full(gradient.shape[:-1], 2 / self.freedom)
        variance = np.maximum(_quadratic(gradient, self.matrix), 1e-300)
        for pair in self.sides:  # only that the noise may be larger widens an interval
            largest = np.max([variance, *(_quadratic(gradient, side) for side in pair)], axis=0)
            wobble = wobble + (np.log(largest) - np.log(variance)) ** 2
        return student_95(np.maximum(2 / wobble, min(self.freedom, 3)))

    def band(self, value: np.ndarray, gradient: np.ndarray) -> Band:
        usable = np.isfinite(value) & np.all(np.isfinite(gradient), axis=-1)
        gradient = np.where(usable[..., None], gradient, 0)
        stderr = np.where(usable, self.stderr(gradient), np.inf)
        reach, centre = stderr * self.coverage_factor(gradient), np.where(usable, value, 0)
        return Band(value, stderr, centre - reach, centre + reach)

    def full(self) -> np.ndarray:
        """The matrix, with an infinite variance and no covariances for what is undetermined."""
        if not self.unseen.size and not np.isinf(self.matrix).any():
            return self.matrix.copy()
        lost = np.isinf(self.stderr(np.eye(len(self.names))))
        return np.where(lost[:, None] | lost, np.where(np.eye(len(lost)), np.inf, np.nan), self.matrix)


def student_95(freedom: np.ndarray | float) -> np.ndarray:
    if np.min(freedom, initial=100) >= 100:  # spares most commands the import of SciPy
        return 1.959963985 + 2.37227123 / np.asarray(freedom) + 2.82249862 / np.asarray(freedom) ** 2
    from scipy.special import stdtrit

    return stdtrit(freedom, 0.975)


@functools.lru_cache(maxsize=256)
def _white_95(freedom: float) -> float:
    return float(student_95(freedom))


def _quadratic(gradient: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (gradient @ matrix * gradient).sum(axis=-1)
