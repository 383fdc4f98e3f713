"""Four textbook systems: two as differential equations, and two by their solutions."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

import rtdjax


class CooledReactor(rtdjax.ODE):
    """An exothermic first-order reaction in a stirred tank, cooled by Aris' coil.

    `activation` is E/R, `heating` is -ΔH/(ρ·Cp), and `capacity` is ρc·Cpc/(ρ·Cp·V).
    """

    k0: Array = rtdjax.parameter("positive")
    activation: Array = rtdjax.parameter("positive")
    alpha: Array = rtdjax.parameter("positive")
    residence_time: Array = rtdjax.parameter("time")
    heating: Array = rtdjax.parameter("real")
    capacity: Array = rtdjax.parameter("positive")
    states = ("concentration", "temperature")
    inputs = ("feed", "feed_temperature", "coolant_flow", "coolant_temperature")

    def vector_field(self, t: Array, x: Array, u: Array) -> Any:
        (concentration, temperature), (feed, feed_temperature, coolant_flow, coolant_temperature) = x, u
        rate = self.k0 * jnp.exp(-self.activation / temperature) * concentration
        coil = -self.capacity * coolant_flow * jnp.expm1(-self.alpha / coolant_flow)
        return [
            (feed - concentration) / self.residence_time - rate,
            (feed_temperature - temperature) / self.residence_time
            + self.heating * rate
            - coil * (temperature - coolant_temperature),
        ]

    def steady_guess(self, u: Array) -> Any:
        return u[:2]


class StorageTank(rtdjax.ODE):
    """The level rises with the difference of two metered flows."""

    inverse_area: Array = rtdjax.parameter("real")
    first_level: Array = rtdjax.parameter("real")
    states = ("level",)
    inputs = ("inflow", "outflow")

    def vector_field(self, t: Array, x: Array, u: Array) -> Any:
        return self.inverse_area * (u[0] - u[1])

    def initial_state(self, u: Array) -> Any:
        return self.first_level


def batch_reactor(t: Array, charge: Array, k: Array) -> Array:
    return charge * jnp.exp(-k * t)


def first_order_step(t: Array, gain: Array, tau: Array) -> Array:
    return -gain * jnp.expm1(-t / tau)
