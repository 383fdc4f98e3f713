"""The weighted residuals of a candidate, with its linear parameters solved for directly."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.numerics.arrays import STATIC, light_module
from rtdjax.problems.space import Space, Unknown
from rtdjax.simulation.stages import Features, Stage

Values = dict[str, Any]


@light_module
class Weighted:
    """The misfit of a predictor: weighted predictions minus readings. Padding has zero weight."""

    predictor: Callable[..., Array]
    readings: Any
    root_weights: Any

    def __call__(self, *parameters: Any) -> Float[Array, " residuals"]:
        misses = self.predictor(*parameters) - self.readings
        return jnp.where(self.root_weights > 0, self.root_weights * misses, 0)

    def fitted(self, residuals: np.ndarray) -> np.ndarray:
        """The predictions that leave these residuals."""
        return self.readings + residuals[: len(self.readings)] / np.where(
            self.root_weights > 0, self.root_weights, 1
        )


class ByName(eqx.Module):
    """Hands the searched and the linear parameters to a predictor that takes them by name."""

    predictor: Callable[[Values], Array]
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, searched: Features, linear: Array) -> Array:
        return self.predictor(dict(zip(self.names, (*searched[0], *linear), strict=True)))


@light_module
class Linear:
    """Parameters that enter the residuals linearly. `bounded` lists those with a free range to keep to."""

    low: Any
    high: Any
    anchor: Any
    bounded: tuple[int, ...] = dataclasses.field(metadata=STATIC)


def make_linear(unknowns: Sequence[Unknown]) -> Linear:
    low, high, anchor = np.array([(u.low, u.high, u.anchor) for u in unknowns], dtype=float).reshape(-1, 3).T
    bounded = np.flatnonzero((low < high) & (np.isfinite(low) | np.isfinite(high)))
    return Linear(low, high, anchor, tuple(bounded.tolist()))


class Projected(NamedTuple):
    """The best linear parameters, the scaled residuals, and a row of their slopes for each of those."""

    linear: Array
    residuals: Array
    slopes: Array


@light_module
class Projection:
    """From a stage's features to the best linear parameters, and the residuals that they leave.

    `scale` makes the size of those residuals independent of units.
    """

    misfit: Weighted
    linear: Linear
    scale: Any

    def __call__(self, features: Features) -> Projected:
        anchor = self.linear.anchor
        if not len(anchor):
            residuals = self.misfit(features, anchor)
            return Projected(anchor, self.scale * residuals, jnp.zeros((0, residuals.size)))
        anchored, change = jax.linearize(lambda *linear: self.scale * self.misfit(features, linear), *anchor)
        columns = [change(*row) for row in np.eye(len(anchor))]
        offset = anchored - sum(column * value for column, value in zip(columns, anchor, strict=True))
        return Projected(*_bounded_least_squares(columns, offset, self.linear), jnp.stack(columns))

    def cost(self, features: Features) -> Float[Array, ""]:
        """The scaled sum of squares; infinite for a candidate that cannot be simulated."""
        residuals = self(features).residuals
        total = residuals @ residuals
        return jnp.where(jnp.isfinite(total), total, jnp.inf)


@light_module
class Objective:
    """What the search minimises: from the unit cube to parameters, to features, to residuals."""

    space: Space
    stage: Stage
    projection: Projection

    def features(self, unit: Float[Array, " searched"]) -> Features:
        return tuple(block[0] for block in self.stage.features(self.space.values(unit)[None]))

    def residuals(self, unit: Float[Array, " searched"]) -> Float[Array, " residuals"]:
        return self.projection(self.features(unit)).residuals

    def cost(self, unit: Float[Array, " searched"]) -> Float[Array, ""]:
        return self.projection.cost(self.features(unit))


def _bounded_least_squares(columns: list[Array], offset: Array, linear: Linear) -> tuple[Array, Array]:
    """Tries each bounded parameter free, at its lower and at its upper bound, and keeps the best."""
    fixed = linear.low == linear.high
    trials = []
    for sides in itertools.product((None, linear.low, linear.high), repeat=len(linear.bounded)):
        held, start = jnp.asarray(fixed), jnp.where(fixed, linear.low, 0.0)
        for index, side in zip(linear.bounded, sides, strict=True):
            if side is not None:
                held = held.at[index].set(True)
                start = start.at[index].set(jnp.where(jnp.isfinite(side[index]), side[index], 0.0))
        shifted = offset + sum(column * value for column, value in zip(columns, start, strict=True))
        change, remainder = _least_squares([c * ~h for c, h in zip(columns, held, strict=True)], shifted)
        trials.append((start + change, remainder))
    if len(trials) == 1:
        return trials[0]
    coefficients, remainders = (jnp.stack(part) for part in zip(*trials, strict=True))
    allowed = jnp.all((coefficients >= linear.low[None]) & (coefficients <= linear.high[None]), axis=1)
    best = jnp.argmin(jnp.where(allowed, jnp.sum(remainders**2, axis=1), jnp.inf))
    return coefficients[best], remainders[best]


def _least_squares(columns: list[Array], offset: Array) -> tuple[Array, Array]:
    """Gram-Schmidt, written out: for a few columns it is far quicker than a batch of LAPACK calls.

    A column that adds nothing to the earlier ones gets a coefficient of zero.
    """
    count = len(columns)
    work, recipes = list(columns), list(np.eye(count))
    coefficients = jnp.zeros(count)
    for index in range(count):
        direction, size = work[index], work[index] @ work[index]
        useful = size > 1e-22 * (columns[index] @ columns[index]) + 1e-250
        inverse = jnp.where(useful, 1 / jnp.where(useful, size, 1), 0)
        for later in range(index + 1, count):
            overlap = (direction @ work[later]) * inverse
            work[later] -= overlap * direction
            recipes[later] = recipes[later] - overlap * recipes[index]
        amount = -(direction @ offset) * inverse
        offset, coefficients = offset + amount * direction, coefficients + amount * recipes[index]
    return coefficients, offset
