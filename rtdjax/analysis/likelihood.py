"""The log-likelihood of a fit as a plain JAX function, for samplers and other optimisers."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.errors import check_choice
from rtdjax.fitting.result import Fit, solution_of
from rtdjax.uncertainty.covariance import levels_of
from rtdjax.uncertainty.noise import NoiseCovariance


def log_likelihood(result: Fit) -> Callable[[Mapping[str, Any]], Float[Array, ""]]:
    """A function of parameters by name, under the fitted noise model; those left out keep their values.

    It works under jit, grad and vmap, and is -inf outside the fit's bounds and order constraints.
    """
    solved = solution_of(result, "Likelihoods")
    problem, residuals = solved.polisher.problem, solved.assessment.optimum.curvature.residuals
    noises = [
        NoiseCovariance(noise, one.time, levels_of(one, residuals))
        for one, noise in zip(problem.series, result.noise, strict=True)
    ]
    constant = sum(
        np.log(one.root_weights / noise.sizes).sum()
        for one, noise in zip(problem.series, noises, strict=True)
    )

    def function(parameters: Mapping[str, Any]) -> Float[Array, ""]:
        for name in parameters:
            check_choice("free parameter", name, result.free_parameters)
        values = {
            name: jnp.asarray(value, dtype=float)
            for name, value in (result.values | dict(parameters)).items()
        }
        within = [
            (u.low <= values[u.name]) & (values[u.name] <= u.high)
            for u in problem.unknowns
            if u.name in parameters
        ]
        within += [values[small] <= values[large] for small, large in problem.order]
        allowed = jnp.all(jnp.array([True, *within]))
        misses = problem.misfit(
            {name: jnp.where(allowed, value, result.values[name]) for name, value in values.items()}
        )
        parts = (
            _standard(misses[one.rows] / noise.sizes, noise)
            for one, noise in zip(problem.series, noises, strict=True)
        )
        return jnp.where(allowed, constant + sum(parts), -jnp.inf)

    return function


def _standard(misses: Array, covariance: NoiseCovariance) -> Array:
    """The log-density of residuals of unit variance; a Kalman filter takes out their correlation."""
    if not covariance.noise.is_correlated:
        return jnp.sum(jax.scipy.stats.norm.logpdf(misses))
    white = covariance.noise.white_share

    def step(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Array]:
        miss, kept, smoothed, driven, fresh = row
        onward, shock = jnp.array([[kept, driven * smoothed], [0, smoothed]]), fresh * jnp.array([driven, 1])
        mean = onward @ state[0]
        variance = onward @ state[1] @ onward.T + (1 - white) * jnp.outer(shock, shock)
        gain = variance[0] / (variance[0, 0] + white)
        density = jax.scipy.stats.norm.logpdf(miss, mean[0], jnp.sqrt(variance[0, 0] + white))
        return (mean + gain * (miss - mean[0]), variance - jnp.outer(gain, variance[0])), density

    rows: Any = misses, covariance.kept, covariance.smoothed, covariance.driven, covariance.fresh
    return jnp.sum(jax.lax.scan(step, (jnp.zeros(2), jnp.zeros((2, 2))), rows)[1])
