"""The reference's Langmuir column, written out by hand as a researcher would."""

import jax
import jax.numpy as jnp
import numpy as np

import rtdjax
from tests.reference import plants

TIME = np.arange(121) * 0.5
FEED = 1.0 * (TIME < 25)
BOUNDS = plants.COLUMN_BOUNDS


def by_hand(cells=50):
    class ByHand(rtdjax.ODE):
        peclet: jax.Array = rtdjax.parameter("positive", BOUNDS["peclet"])
        capacity: jax.Array = rtdjax.parameter("positive", BOUNDS["capacity"])
        affinity: jax.Array = rtdjax.parameter("positive", BOUNDS["affinity"])
        transfer: jax.Array = rtdjax.parameter("positive", BOUNDS["transfer"])
        states, inputs, outputs = {"c": cells, "q": cells}, ("feed",), ("outlet",)

        def vector_field(self, t, x, u):
            c, q = x
            flux = jnp.concatenate([u, (c[1:] + c[:-1]) / 2 - jnp.diff(c) * cells / self.peclet, c[-1:]])
            uptake = self.transfer * (self.capacity * self.affinity * c / (1 + self.affinity * c) - q)
            return {"c": -jnp.diff(flux) * cells / 2.0 - 1.5 * uptake, "q": uptake}

        def output(self, t, x, u):
            return x["c"][-1]

        def initial_state(self, u):
            return {"c": 0.0, "q": 0.0}

    return ByHand


class Langmuir(rtdjax.Column):
    peclet: jax.Array = rtdjax.parameter("positive", BOUNDS["peclet"])
    capacity: jax.Array = rtdjax.parameter("positive", BOUNDS["capacity"])
    affinity: jax.Array = rtdjax.parameter("positive", BOUNDS["affinity"])
    transfer: jax.Array = rtdjax.parameter("positive", BOUNDS["transfer"])
    mobile, immobile = ("c",), ("q",)

    def reaction(self, c, q):
        uptake = self.transfer * (self.capacity * self.affinity * c / (1 + self.affinity * c) - q)
        return -1.5 * uptake, uptake


def breakthrough(seed, cells=50, noise=0.01):
    """The column is clean at first, fed until 25, and then flushed."""
    outlet = np.random.default_rng(seed).normal(
        plants.langmuir_column(TIME, **plants.COLUMN, cells=cells), noise
    )
    return rtdjax.Record(TIME, outlet, input="pulse", duration=25.0)
