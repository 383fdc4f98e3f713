"""Conversion in a flow model, and the two extremes of mixing that share its E(t)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from rtdjax.analysis.mixing import bands_of
from rtdjax.analysis.plain_reactor import PlainReactor
from rtdjax.analysis.reacting_flow import Chemistry, Rate, Reactor, scales_of, through
from rtdjax.data.record import as_column, as_times
from rtdjax.data.signals import HOLDS
from rtdjax.errors import InputError, check_choice, shorten
from rtdjax.fitting.result import Fit, with_alternatives
from rtdjax.models.base import Model, dead_time
from rtdjax.models.expression import known_model
from rtdjax.models.parameters import scalar_slots, scalars_of
from rtdjax.numerics.arrays import array_module, is_traced
from rtdjax.numerics.forward_mode import through_forward_mode
from rtdjax.simulation.stages import mean_of
from rtdjax.simulation.state_space import sizes_within
from rtdjax.uncertainty.estimates import Band, Estimate
from rtdjax.uncertainty.uncertain_numbers import uncertain_array, uncertain_number

_FINE_GRID = 4000
# No species is used up in less than the mean residence time over this number.
_FASTEST = 1e6
# A rate law need not be JAX, so a fit's errors come from central differences over this share of each value.
_DIFFERENCE = 1e-3


class Reaction(NamedTuple):
    """The steady `outlet` and `conversion` of a network, and the conversions at both extremes of mixing.

    `segregated` mixes as late as the network's E(t) allows, and `maximum_mixedness` as early. With
    several species, each field is an array. For a fit, each also has a `stderr`, `low` and `high`.
    """

    outlet: Any
    conversion: Any
    segregated: Any
    maximum_mixedness: Any


def react(model: Model | str | Fit, rate: Rate, feed: ArrayLike) -> Reaction:
    """Compute the steady conversion of a reaction in a flow model or a fit.

    `rate(c)` is dc/dt in a batch, negative for a reactant: `lambda c: -k * c**2`. With several
    species `feed` is a list, and the first axis of `c` runs over them. `rate` must work on arrays.

    With a rate that JAX can trace, this works under jit, grad and vmap. Outside them, it warns of several
    steady states.
    """
    network, is_single = known_model(model), np.ndim(jnp.asarray(feed) if is_traced(feed) else feed) == 0
    if is_traced(feed):
        feeds = jnp.atleast_1d(jnp.asarray(feed, dtype=float))[:, None]
    else:
        feeds = as_column("feed", np.atleast_1d(np.asarray(feed)))[:, None]
        _check_feed(feeds)
    # Under jit even a sum of constants is traced, and the rate may hold a tracer of its own.
    if is_traced(network, feeds, jnp.zeros(()) + 0) or is_traced(_first_rates(rate, feeds, is_single)):
        fields = _traced_fields(network, rate, feeds, is_single)
        return Reaction(*(fields[:, 0] if is_single else fields))
    reactor = _plain_reactor(network, rate, feeds, is_single, np.zeros(1))
    fields = _fields(network, feeds, reactor, scales := reactor.rate.scales)
    if not isinstance(model, Fit):
        return Reaction(*(fields[:, 0].tolist() if is_single else fields))
    quiet = dataclasses.replace(reactor, looks_further=False)
    estimates = _estimates(model, fields, lambda network: _fields(network, feeds, quiet, scales))
    return Reaction(*(uncertain_number(row[0]) if is_single else uncertain_array(row) for row in estimates))


def _first_rates(rate: Rate, feeds: Any, is_single: bool) -> Any:
    try:
        return rate(np.repeat(feeds[0] if is_single else feeds, 2, axis=-1))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The rate must work on arrays, but failed: {shorten(error, 120)}. Use np.where, not if."
        ) from error


def _fields(model: Model, feeds: Any, reactor: Reactor, scales: Any) -> Any:
    """Return the fields of a `Reaction` as rows, with a column for each species."""
    feeds = feeds / scales[:, None]
    outlets = (
        through(model, feeds, reactor),
        reactor.segregated(model, feeds),
        reactor.maximum_mixedness(model, feeds),
    )
    xp = array_module(outlets)
    conversions = [
        xp.where(feeds != 0, 1 - outlet / xp.where(feeds != 0, feeds, 1), np.nan) for outlet in outlets
    ]
    return xp.stack([outlets[0] * scales[:, None], *conversions])[:, :, 0]


def _traced_fields(model: Model, rate: Rate, feeds: Any, is_single: bool) -> Array:
    from rtdjax.analysis.traced_reactor import TracedReactor, typical_time

    scales = jax.lax.stop_gradient(scales_of(jnp.asarray(feeds)))
    time = typical_time(model) + jax.lax.stop_gradient(dead_time(model))
    chemistry = Chemistry(rate, is_single, scales, _FASTEST / time)
    try:
        # This turns whatever the rate law closes over into arguments, which can be differentiated.
        law = eqx.filter_closure_convert(lambda c: chemistry(c[:, None])[:, 0], jnp.zeros(len(feeds)))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            "Under jit, grad or vmap the rate must be written with jax.numpy, and without Python's if."
        ) from error
    sizes = sizes_within(jax.lax.stop_gradient(model) if is_traced(model) else model)

    def fields(arguments: tuple[Model, Any, Array, Array], _: None) -> Array:
        model, law, feeds, scales = arguments
        # With constants alone, XLA would run the solves in its interpreter while it compiles.
        feeds = jax.lax.optimization_barrier(feeds)
        return _fields(model, feeds, TracedReactor(law, sizes), scales)

    return through_forward_mode(eqx.filter_jit(fields), (model, law, jnp.asarray(feeds), scales))


def _estimates(
    result: Fit, fields: np.ndarray, fields_of: Callable[[Model], np.ndarray]
) -> list[list[Estimate]]:
    """Return each of the `fields` with the error that the fitted flow model gives it."""
    jacobian = _differences(result, fields_of)

    def figures(fit: Fit) -> dict[str, Estimate]:
        band = bands_of(fit, fields if fit.values == result.values else fields_of(fit.model), jacobian)
        # No outlet is below zero, and so no conversion above one.
        limits = [(0.0, np.inf), *[(-np.inf, 1.0)] * 3]
        return {
            str(place): Band(*(part[place] for part in band)).estimate(*limits[place[0]])
            for place in np.ndindex(fields.shape)
        }

    by_place = with_alternatives(result, figures)
    return [[by_place[str((row, column))] for column in range(fields.shape[1])] for row in range(len(fields))]


def _differences(result: Fit, function: Callable[[Model], np.ndarray]) -> np.ndarray:
    """Return the derivatives by the model's parameters along a new last axis."""
    model, columns = result.model, []
    for slot in scalar_slots(model):
        value, estimate = float(scalars_of(model)[slot.name]), result.parameters.get(slot.name)
        error = estimate.stderr if estimate and math.isfinite(estimate.stderr) else 0.0
        step, (least, most) = _DIFFERENCE * (max(abs(value), error) or 1.0), slot.declaration.limits
        low, high = (value - step if value - step > least else value), min(value + step, most)
        below, above = (function(model.with_parameters({slot.name: end})) for end in (low, high))
        columns.append(np.nan_to_num(above - below) / (high - low))
    return np.stack(columns, axis=-1)


def reacting_outlet(
    model: Model | str | Fit, rate: Rate, time: ArrayLike, feed: ArrayLike, hold: str = "linear"
) -> np.ndarray:
    """Simulate the outlet for a feed that varies, from steady state. Several species take a column each."""
    check_choice("hold", hold, HOLDS)
    times = as_times("time", time)
    feeds = np.atleast_2d(np.asarray(feed, dtype=float).T)
    if feeds.shape[1:] != times.shape or np.ptp(times) == 0:
        raise InputError("The feed needs a row for each of two or more times.")
    grid = np.linspace(times[0], times[-1], max(_FINE_GRID, 4 * len(times)))
    if hold == "linear":
        stream = np.array([np.interp(grid, times, row) for row in feeds])
    else:
        stream = _cell_means(grid, times, feeds)
    is_single = np.ndim(feed) == 1
    network = known_model(model)
    _check_feed(feeds)
    reactor = _plain_reactor(network, rate, feeds, is_single, grid)
    scales = reactor.rate.scales[:, None]
    outlet = scales * through(network, stream / scales, reactor)
    sampled = np.column_stack([np.interp(times, grid, row) for row in outlet])
    return sampled[:, 0] if is_single else sampled


def _cell_means(grid: np.ndarray, times: np.ndarray, feeds: np.ndarray) -> np.ndarray:
    """Average a held feed over the cell around each grid point, which conserves a narrow pulse."""
    edges = np.append(grid, 2 * grid[-1] - grid[-2]) - (grid[1] - grid[0]) / 2
    knots = np.r_[edges[0], times, edges[-1]]
    amounts = np.pad(feeds, ((0, 0), (1, 0)), mode="edge") * np.diff(knots)
    cumulative = np.cumsum(np.pad(amounts, ((0, 0), (1, 0))), axis=1)
    return np.array([np.diff(np.interp(edges, knots, row)) / np.diff(edges) for row in cumulative])


def _check_feed(feeds: np.ndarray) -> None:
    if not np.all(np.isfinite(feeds)) or np.any(feeds < 0) or not np.any(feeds):
        raise InputError("The feed must be concentrations of zero or more, not all zero.")


def _plain_reactor(model: Model, rate: Rate, feeds: Any, is_single: bool, time: np.ndarray) -> PlainReactor:
    return PlainReactor(
        Chemistry(rate, is_single, scales_of(feeds), _FASTEST / (mean_of(model) or 1.0)), time
    )
