"""A network of flow elements as one system of linear differential equations."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, PyTree

from rtdjax.errors import InputError
from rtdjax.models.base import Model, dead_time, has_mean, parts_of
from rtdjax.models.dispersion import AbstractDispersion
from rtdjax.models.elements import Bypass, Delay, Tank, Tanks
from rtdjax.models.networks import Assembly, Parallel, Recycle, Series
from rtdjax.models.parameters import keyword
from rtdjax.models.plant import Plant
from rtdjax.numerics.arrays import Scalar, is_traced
from rtdjax.simulation.linear_system import (
    LinearSystem,
    closed_loop,
    in_parallel,
    in_series,
    joined,
    plug_flow,
    undelayed,
)
from rtdjax.simulation.method_of_lines import degree_needed, dispersion_system

_LOST_IN_LOOP = 1e-9


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The numbers of equations for tanks, dispersion and recycles, which JAX needs before the parameters."""

    tanks: int = 12
    degree: int = 14
    passes: int = 12


def sizes_needed(model: Model, horizon: Scalar) -> dict[str, Array]:
    """Return the least of each of `Sizes` that is exact for these parameters up to the time `horizon`."""
    needed = {"tanks": jnp.zeros(()), "degree": jnp.zeros(()), "passes": jnp.zeros(())}
    for part in _every_part(stop_gradient(model)):
        if isinstance(part, Tanks):
            needed["tanks"] = jnp.maximum(needed["tanks"], _whole_tanks(part.n))
        elif isinstance(part, AbstractDispersion):
            needed["degree"] = jnp.maximum(needed["degree"], degree_needed(part.peclet))
        elif isinstance(part, Recycle) and any(isinstance(inner, Delay) for inner in _every_part(part)):
            until_empty = math.log(_LOST_IN_LOOP) / jnp.log(part.fraction + 1e-100)
            until_the_end = horizon / (sum(map(dead_time, parts_of(part))) + 1e-100)
            needed["passes"] = jnp.maximum(needed["passes"], jnp.minimum(until_empty, until_the_end))
    return needed


def sizes_for(model: Model, horizon: Scalar, margin: float = 1.0) -> Sizes:
    """Return whole sizes that are enough, or the default ones if the parameters are traced."""
    needed = sizes_needed(model, horizon)
    if is_traced(needed):
        return Sizes()
    return Sizes(**{name: math.ceil(size * margin) for name, size in needed.items()})


def has_enough_states(model: Model, horizon: Scalar, sizes: Sizes) -> Array:
    """Return whether these sizes are exact for the model up to the time `horizon`."""
    needed = sizes_needed(model, horizon)
    return jnp.all(jnp.array([size <= getattr(sizes, name) for name, size in needed.items()]))


def sizes_within(model: PyTree) -> Sizes:
    """Return the sizes for the flow elements in a network with an ODE. Unknown values get the default.

    Such a network has true pipes, so its recycles need no copies.
    """
    tanks = []
    degrees = []
    for part in _every_part(model):
        if isinstance(part, Tanks):
            tanks.append(Sizes.tanks if _is_unknown(part.n) else math.ceil(float(part.n) - 1.01))
        elif isinstance(part, AbstractDispersion):
            degrees.append(
                Sizes.degree if _is_unknown(part.peclet) else math.ceil(degree_needed(float(part.peclet)))
            )
    return Sizes(max([0, *tanks]), max([0, *degrees]), 0)


def _is_unknown(value: Scalar) -> bool:
    return is_traced(value) or bool(np.isnan(value))


def has_stiff_elements(model: PyTree) -> bool:
    return any(isinstance(part, Tanks | AbstractDispersion) for part in _every_part(model))


def _every_part(model: PyTree) -> Iterator[PyTree]:
    yield model
    if isinstance(model, Plant):
        parts = model.units.values()
    elif isinstance(model, Model):
        parts = (model.network(),) if isinstance(model, Assembly) else parts_of(model)
    else:
        return
    for part in parts:
        yield from _every_part(part)


def realise(model: Model, sizes: Sizes, has_fewest_states: bool = False) -> LinearSystem:
    """Return a state-space realisation of a flow model.

    With `has_fewest_states`, a known whole number of tanks has just so many, and no derivative by it.
    """
    keys = itertools.count()

    def build(part: Model) -> LinearSystem:
        match part:
            case Delay():
                return plug_flow(part.delay, next(keys))
            case Bypass():
                return undelayed([], [], [], 1.0)
            case Tank():
                return undelayed(-1 / part.tau, 1 / part.tau, 1.0)
            case Tanks() if has_fewest_states and not is_traced(part.n) and float(part.n).is_integer():
                count, rate = int(part.n), part.n / part.tau
                identity = np.eye(count)
                return undelayed(rate * (np.eye(count, k=-1) - identity), rate * identity[0], identity[-1])
            case Tanks():
                return _tanks(part, sizes.tanks)
            case AbstractDispersion() if has_mean(part):
                return dispersion_system(part, sizes.degree)
            case Assembly():
                return build(part.network())
            case Series():
                return functools.reduce(in_series, map(build, part.parts))
            case Parallel():
                return in_parallel([build(branch) for branch in part.branches], part.shares())
            case Recycle():
                return _recycle([build(leg) for leg in parts_of(part)], part.fraction, sizes.passes)
        if (state_space := getattr(part, "state_space", None)) is None:
            raise InputError(
                f"{keyword(type(part))} has no state-space form, so the diffrax engine cannot simulate it. "
                "Use the default engine, or give your own element a state_space method."
            )
        return undelayed(*state_space())

    return build(model)


def _whole_tanks(n: Scalar) -> Array:
    """Return the number of whole tanks. It leaves 0.01 to 1.01, so that a whole `n` is no edge case."""
    return jnp.maximum(jnp.ceil(n - 1.01), 0)


def _tanks(element: Tanks, most: int) -> LinearSystem:
    """Realise tanks in series as a fraction of a tank, then a chain of whole ones read at the right one.

    The fraction is a mixture of quicker tanks: (1 + w)^-p = sin(πp)/π ∫ x^-p / (1 + w + x) dx.
    """
    whole = _whole_tanks(stop_gradient(element.n))
    rate = element.n / element.tau
    power = element.n - whole
    step = 0.6
    x = np.exp(np.arange(-13, 13, step))
    scale = step * jnp.sin(jnp.pi * power) / jnp.pi
    shares = scale * x ** (1 - power) / (1 + x)
    feedthrough = scale * x[-1] ** -power / jnp.expm1(power * step)
    rates = rate * np.append(1 + x, 1)
    fraction = undelayed(
        -jnp.diag(rates), rates, jnp.append(shares, 1 - shares.sum() - feedthrough), feedthrough
    )
    if most == 0:
        return fraction
    chain = rate * (np.eye(most, k=-1) - np.eye(most))
    selector = (np.arange(most + 1) == whole).astype(float)
    return in_series(fraction, undelayed(chain, rate * np.eye(most)[0], selector[1:], selector[0]))


def _recycle(legs: list[LinearSystem], fraction: Scalar, passes: int) -> LinearSystem:
    """Close a loop that has no dead time. With one, make a copy for each pass, as in the method of steps."""
    loop = functools.reduce(in_series, legs)
    if loop.taps.keys == ((),):
        return closed_loop(loop, legs[0].taps, fraction)
    system = legs[0]
    leaving = [legs[0].taps.scaled(1 - fraction)]
    way_round = functools.reduce(in_series, legs[::-1])
    for _ in range(max(passes, 2)):
        system = in_series(system._replace(taps=system.taps.scaled(fraction)), way_round)
        leaving.append(system.taps.scaled(1 - fraction))
    return system._replace(taps=joined(leaving, system.b.size))
