"""The weighted residuals of a candidate, with its linear parameters solved for directly."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.problems.space import Space, Unknown

Values = dict[str, Any]
# Weighted predictions minus readings, for parameters by name; a module, so its data are traced.
Misfit = Callable[[Values], Float[Array, " residuals"]]


class Linear(eqx.Module):
    """Parameters that enter the residuals linearly. `bounded` lists those with a free range to keep to."""

    low: Any
    high: Any
    anchor: Any
    names: tuple[str, ...] = eqx.field(static=True)
    bounded: tuple[int, ...] = eqx.field(static=True)


def make_linear(unknowns: Sequence[Unknown]) -> Linear:
    low, high = (
        np.array([u.low for u in unknowns], dtype=float),
        np.array([u.high for u in unknowns], dtype=float),
    )
    bounded = np.flatnonzero((low < high) & (np.isfinite(low) | np.isfinite(high)))
    return Linear(
        low,
        high,
        np.array([u.anchor for u in unknowns]),
        tuple(u.name for u in unknowns),
        tuple(bounded.tolist()),
    )


class Objective(eqx.Module):
    """What the search minimises: `scale` makes the size of the residuals independent of units."""

    misfit: Misfit
    space: Space
    linear: Linear
    scale: Any

    def solve(self, unit: Float[Array, " searched"]) -> tuple[Values, Float[Array, " residuals"]]:
        """All parameters, and the scaled residuals, at a point of the unit cube."""
        values = dict(zip(self.space.names, self.space.values(unit), strict=True))
        linear = self.linear
        if not linear.names:
            return values, self.scale * self.misfit(values)

        def residuals(*coefficients: Array) -> Array:
            return self.scale * self.misfit(values | dict(zip(linear.names, coefficients, strict=True)))

        directions = np.eye(len(linear.names))
        anchored, change = jax.linearize(residuals, *linear.anchor)
        columns = [change(*row) for row in directions]
        offset = anchored - sum(column * value for column, value in zip(columns, linear.anchor, strict=True))
        coefficients, remainder = _bounded_least_squares(columns, offset, linear)
        return values | dict(zip(linear.names, coefficients, strict=True)), remainder

    def residuals(self, unit: Float[Array, " searched"]) -> Float[Array, " residuals"]:
        return self.solve(unit)[1]

    def cost(self, unit: Float[Array, " searched"]) -> Float[Array, ""]:
        """The scaled sum of squares; infinite for a candidate that cannot be simulated."""
        residuals = self.residuals(unit)
        total = residuals @ residuals
        return jnp.where(jnp.isfinite(total), total, jnp.inf)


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
    allowed = jnp.all((coefficients >= linear.low) & (coefficients <= linear.high), axis=1)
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
