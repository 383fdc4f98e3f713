"""Records of tracers that react or sorb, from the closed form of a stream with a fixed inlet."""

import numpy as np
from scipy import stats

import rtdjax

TIME = np.arange(-60, 2400, 10.0)
LENGTH, VELOCITY, DISPERSION = 120.0, 0.3, 0.9


def slug(time, loss_rate=0.0, retardation=1.0, length=LENGTH):
    """E(t) of the water, slowed by sorption, with what was lost on the way."""
    tau, peclet, age = length / VELOCITY, VELOCITY * length / DISPERSION, np.asarray(time) / retardation
    density = stats.invgauss.pdf(age, 2 / peclet, scale=tau * peclet / 2)
    return density * np.exp(-loss_rate * np.maximum(age, 0)) / retardation


def pair(rng, loss_rate=0.0, retardation=1.0, doses=(1000.0, 400.0), noise=0.01):
    """A conservative tracer and a reactive one, each with noise of that share of its peak."""
    curves = doses[0] * slug(TIME), doses[1] * slug(TIME, loss_rate, retardation)
    return [rtdjax.Record(TIME, rng.normal(c + 0.5, noise * c.max()), input="pulse") for c in curves]
