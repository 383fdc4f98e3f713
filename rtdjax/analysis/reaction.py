"""Conversion in a flow model, and the two extremes of mixing that share its E(t)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from rtdjax.analysis.reacting_flow import Chemistry, segregated, through
from rtdjax.data.record import as_column, as_times
from rtdjax.data.signals import HOLDS
from rtdjax.errors import InputError, check_choice
from rtdjax.models.base import Model
from rtdjax.models.expression import known_model
from rtdjax.simulation.tabulation import step_table

_FINE_GRID = 4000


class Reaction(NamedTuple):
    """The steady `outlet` and `conversion` of the network as it is built, and the conversions with
    the latest and the earliest mixing. With several species each is an array."""

    outlet: Any
    conversion: Any
    segregated: Any
    maximum_mixedness: Any


def react(model: Any, rate: Callable[[Any], Any], feed: ArrayLike) -> Reaction:
    """Steady reaction in a flow model or a fit.

    `rate(c)` is dc/dt in a batch, negative for a reactant: `lambda c: -k * c**2`. With several
    species `feed` is a list, and the first axis of `c` runs over them. `rate` must work on arrays.
    """
    network, feeds = known_model(model), as_column("feed", np.atleast_1d(np.asarray(feed)))[:, None]
    chemistry, steady = _chemistry(rate, feeds, np.ndim(feed) == 0), np.zeros(1)
    outlet = through(network, feeds, steady, chemistry)
    outlets = (
        outlet,
        segregated(network, feeds, steady, chemistry),
        _maximum_mixedness(network, feeds, chemistry),
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = [outlet, *(np.where(feeds != 0, 1 - one / feeds, np.nan) for one in outlets)]
    return Reaction(*(float(part[0, 0]) if np.ndim(feed) == 0 else part[:, 0] for part in parts))


def reacting_outlet(
    model: Any, rate: Callable[[Any], Any], time: ArrayLike, feed: ArrayLike, hold: str = "linear"
) -> np.ndarray:
    """The outlet for a feed that varies, from steady state. Several species take a column each."""
    check_choice("hold", hold, HOLDS)
    times, feeds = as_times("time", time), np.atleast_2d(np.asarray(feed, dtype=float).T)
    if feeds.shape[1:] != times.shape or np.ptp(times) == 0:
        raise InputError("The feed needs a row for each of two or more times.")
    grid = np.linspace(times[0], times[-1], max(_FINE_GRID, 4 * len(times)))
    if hold == "linear":
        stream = np.array([np.interp(grid, times, row) for row in feeds])
    else:  # the mean over each cell keeps the amount of a narrow pulse
        edges = np.append(grid, 2 * grid[-1] - grid[-2]) - (grid[1] - grid[0]) / 2
        knots = np.r_[edges[0], times, edges[-1]]
        amounts = np.cumsum(
            np.pad(np.pad(feeds, ((0, 0), (1, 0)), mode="edge") * np.diff(knots), ((0, 0), (1, 0))), axis=1
        )
        stream = np.array([np.diff(np.interp(edges, knots, row)) / np.diff(edges) for row in amounts])
    outlet = through(known_model(model), stream, grid, _chemistry(rate, feeds, np.ndim(feed) == 1))
    sampled = np.column_stack([np.interp(times, grid, row) for row in outlet])
    return sampled[:, 0] if np.ndim(feed) == 1 else sampled


def _chemistry(rate: Callable[[Any], Any], feeds: np.ndarray, single: bool) -> Chemistry:
    if not np.all(np.isfinite(feeds)) or np.any(feeds < 0) or not np.any(feeds):
        raise InputError("The feed must be concentrations of zero or more, not all zero.")
    size = float(feeds.max())

    def safe_rate(c: np.ndarray) -> np.ndarray:
        present = np.maximum(c, 0)
        rates = [rate(present[0])] if single else rate(present)
        if len(rates) != len(c):
            raise InputError(f"The rate must give one value for each of the {len(c)} species.")
        found = np.array([np.broadcast_to(one, c.shape[1:]) for one in rates], dtype=float)
        # What has run out cannot be used up further, even by a law of order zero.
        return np.where(found < 0, found * np.minimum(present / (1e-9 * size), 1), found)

    return Chemistry(safe_rate, size)


def _maximum_mixedness(model: Model, feed: np.ndarray, chemistry: Chemistry) -> np.ndarray:
    """Zwietering's equation in the amount (1 - F)·(c - feed), which needs no E(t) and allows jumps."""
    table = step_table(model)

    def change(age: float, amount: np.ndarray) -> np.ndarray:
        share = max(1 - float(np.interp(age, *table)), 1e-12)
        return -share * chemistry.rate(feed + amount / share)

    amount = np.zeros_like(feed)
    # In legs, so that the solver cannot stride from the empty tail over the whole curve.
    stops = np.unique([0, table.ages[-1], *map(table.quantile, 1 - np.geomspace(1e-8, 1, 9))])[::-1]
    for older, younger in zip(stops[:-1], stops[1:], strict=True):
        amount = chemistry.integrate(change, amount, [older, younger], atol=1e-14 * chemistry.size)[..., -1]
    return feed + amount
