"""What was known of parameters before the test, as further rows of the residuals."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.errors import InputError, shorten
from rtdjax.numerics.arrays import AnyArray, light_module
from rtdjax.problems.objective import Weighted
from rtdjax.problems.space import Unknown
from rtdjax.simulation.stages import Features, Stage

# A mean and a standard deviation, or a function that gives the log density.
Priors = Mapping[str, tuple[float, float] | Callable[[Any], Any]]
# A density whose logarithm is straight stands in as a normal one with its mean this many deviations away.
_FARTHEST = 5.0
_SCANNED = 4001


class Normal(NamedTuple):
    """A prior as a row: weight · (value - mean)."""

    name: str
    mean: float
    weight: float


def check_priors(priors: Priors) -> None:
    for name, prior in priors.items():
        if not callable(prior) and not (
            np.shape(prior) == (2,) and abs(prior[0]) < np.inf and 0 < prior[1] < np.inf
        ):
            raise InputError(
                f"The prior of {name} must be (mean, sd) with sd above zero, or a function that gives the "
                f"log density, not {shorten(prior)}."
            )


def _as_number(prior: Any) -> Callable[[Any], Array]:
    return lambda value: jnp.sum(prior(value), dtype=float)


def log_density(name: str, prior: Callable[[Any], Any], values: np.ndarray) -> np.ndarray:
    try:
        return np.nan_to_num(jax.vmap(_as_number(prior))(values), nan=-np.inf, neginf=-np.inf)
    except jax.errors.JAXTypeError:
        raise InputError(
            f"Write the prior of {name} with jax.numpy or jax.scipy.stats, for its derivatives."
        ) from None


def within_support(u: Unknown, prior: Any) -> Unknown:
    """A density of zero is a bound, which no derivative would show."""
    if not callable(prior) or u.is_fixed:
        return u
    sizes = np.logspace(-12, 12, _SCANNED)
    evenly = np.linspace(u.low, u.high, _SCANNED) if np.isfinite(u.high - u.low) else [0.0]
    values = np.unique(np.clip(np.r_[-sizes, sizes, evenly], u.low, u.high))
    if not (possible := np.flatnonzero(log_density(u.name, prior, values) > -np.inf)).size:
        raise InputError(
            f"The prior of {u.name} allows no value from {u.low:g} to {u.high:g}. Change its bounds."
        )

    def edge(inside: int, outside: int, otherwise: float) -> float:
        if not 0 <= outside < len(values):
            return otherwise
        between = np.linspace(values[inside], values[outside], len(values))
        return float(between[np.argmin(log_density(u.name, prior, between) > -np.inf) - 1])

    first, last = possible[0], possible[-1]
    return dataclasses.replace(u, low=edge(first, first - 1, u.low), high=edge(last, last + 1, u.high))


def as_normal(name: str, prior: Any, value: float, noise: float) -> Normal:
    """With the slope and the curvature of the prior at this value. `noise` is that of a weighted reading."""
    if not callable(prior):
        return Normal(name, float(prior[0]), noise / prior[1])
    slope, bend = map(float, jax.value_and_grad(jax.grad(_as_number(prior)))(float(value)))
    precision = max(-bend, (slope / _FARTHEST) ** 2)
    if not 0 < precision < np.inf:
        return Normal(name, value, 0.0)
    return Normal(name, value + slope / precision, noise * precision**0.5)


@light_module
class _ValuesToo(Stage):
    """Hands the parameters themselves on, as a last block of features."""

    inner: Stage

    @property
    def can_bend(self) -> bool:
        return self.inner.can_bend

    def features(self, values: AnyArray) -> Features:
        return *self.inner.features(values), values

    def with_slopes(self, values: AnyArray) -> tuple[Features, Features]:
        both = zip(self.inner.with_slopes(values), Stage.with_slopes(self, values), strict=True)
        features, slopes = (inner + own for inner, own in both)
        return features, slopes

    def bends(self, values: AnyArray, direction: np.ndarray) -> Features:
        return self.inner.bends(values, direction) + Stage.bends(self, values, direction)


class _WithValues(eqx.Module):
    """Puts the values at `places` after the first `rows` predictions; any beyond those are padding."""

    predictor: Callable[..., Array]
    places: Any
    rows: int = eqx.field(static=True)

    def __call__(self, features: Features, linear: Any) -> Array:
        values = jnp.append(features[-1], jnp.array(linear))
        return jnp.append(self.predictor(features[:-1], linear)[: self.rows], values[self.places])


def with_prior_rows(
    stage: Stage, misfit: Weighted, rows: int, priors: tuple[Normal, ...], in_order: list[Unknown]
) -> tuple[Stage, Weighted]:
    searched, linear = ([u.name for u in in_order if u.is_linear == kind] for kind in (False, True))
    names = [*searched, *[""] * (stage.width - len(searched)), *linear]
    own_names, means, weights = zip(*priors, strict=True)
    predictor = _WithValues(misfit.predictor, np.array(list(map(names.index, own_names))), rows)
    extended = Weighted(
        predictor, np.append(misfit.readings[:rows], means), np.append(misfit.root_weights[:rows], weights)
    )
    return _ValuesToo(stage.width, stage, is_apart=stage.is_apart), extended
