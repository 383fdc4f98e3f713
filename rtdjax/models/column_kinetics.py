"""Columns with the usual laws of sorption and reaction.

The sorbed amount q is per volume of fluid, and moves towards its isotherm at the rate `transfer`.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from rtdjax.models.column import Column
from rtdjax.models.parameters import parameter


class _SorbingColumn(Column):
    transfer: Float[Array, ""] = parameter("rate")
    immobile: ClassVar[tuple[str, ...]] = ("q",)

    @abc.abstractmethod
    def isotherm(self, c: Array) -> Array:
        """Return the sorbed amount at equilibrium, also for the slightly negative c ahead of a front."""

    def reaction(self, c: Array, q: Array) -> tuple[Array, Array]:
        uptake = self.transfer * (self.isotherm(c) - q)
        return -uptake, uptake


class LinearSorptionColumn(_SorbingColumn):
    """At equilibrium q = partition·c, so the retardation is 1 + partition."""

    partition: Float[Array, ""] = parameter("positive", bounds=(1e-3, 1e3))

    def isotherm(self, c: Array) -> Array:
        return self.partition * c


class LangmuirColumn(_SorbingColumn):
    """At equilibrium q = capacity·affinity·c / (1 + affinity·c)."""

    capacity: Float[Array, ""] = parameter("positive")
    affinity: Float[Array, ""] = parameter("positive")

    def isotherm(self, c: Array) -> Array:
        return self.capacity * _saturation(self.affinity * c)


class FreundlichColumn(_SorbingColumn):
    """At equilibrium q = coefficient·c^exponent. It is linear below `linear_below`, for a finite slope."""

    coefficient: Float[Array, ""] = parameter("positive")
    exponent: Float[Array, ""] = parameter("positive", bounds=(0.2, 2.0))
    linear_below: float = eqx.field(default=1e-3, static=True)

    def isotherm(self, c: Array) -> Array:
        return self.coefficient * c * (c**2 + self.linear_below**2) ** ((self.exponent - 1) / 2)


class FirstOrderColumn(Column):
    """The solute is used up at rate·c."""

    rate: Float[Array, ""] = parameter("rate")

    def reaction(self, c: Array, q: Array) -> Array:
        return -self.rate * c


class MonodColumn(Column):
    """The solute is used up at max_rate·c / (half_saturation + c)."""

    max_rate: Float[Array, ""] = parameter("positive")
    half_saturation: Float[Array, ""] = parameter("positive")

    def reaction(self, c: Array, q: Array) -> Array:
        return -self.max_rate * _saturation(c / self.half_saturation)


def _saturation(x: Array) -> Array:
    """Return x / (1 + x), continued below zero by its tangent, which has no pole."""
    return x / (1 + jnp.where(x > 0, x, 0))
