"""The figures that engineers judge a vessel by, from a flow model or its fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from rtdjax.errors import InputError, check_positive
from rtdjax.fitting.result import Fit, band_of, problem_of
from rtdjax.models.base import Model, cumulants, dead_time, kernel, log_transfer
from rtdjax.models.chests import AbstractChest
from rtdjax.models.compartments import compartments
from rtdjax.models.elements import Delay, Tank, Tanks
from rtdjax.models.expression import known_model
from rtdjax.numerics.inlet import RAMP, STEP
from rtdjax.simulation.tabulation import step_table
from rtdjax.uncertainty.estimates import Band, Estimate

_SHARES = {"t10": 0.1, "t50": 0.5, "t90": 0.9}
_AROUND = np.array([1 - 1e-4, 1 + 1e-4])


class Attenuation(NamedTuple):
    """The share of a sinusoid's amplitude that reaches the outlet, and what an ideal tank lets through."""

    angular_frequency: np.ndarray
    passed: Band
    ideal: np.ndarray


class OffSpecification(NamedTuple):
    """When the outlet first and last exceeds the limit, the time between, and its peak."""

    first: Estimate
    last: Estimate
    length: Estimate
    peak: Estimate


@eqx.filter_jit
def _with_slopes(function: Callable[..., Any], model: Model, *arguments: Any) -> tuple[Any, Any]:
    return jax.jacfwd(lambda model: (function(model, *arguments),) * 2, has_aux=True)(model)


def _bands(source: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(model, *arguments)` with errors by autodiff; those of a plain model are zero."""
    slopes, values = _with_slopes(function, known_model(source), *arguments)

    def one(value: Array, slope: Model) -> Band:
        if isinstance(source, Fit):
            return band_of(source, value, problem_of(source).chained(source.values, slope.parameters))
        exact = np.asarray(value)
        return Band(exact, np.zeros_like(exact), exact, exact)

    return jax.tree.map(one, values, slopes)


def _crossing(model: Model, time: Array, change: Array, duration: Any) -> Array:
    """`time`, with the derivative of the moment at which the response to a pulse crosses its level there.

    `change` is that of the response around `time`. Going by its integral lets it jump there too.
    """
    ends = time * _AROUND
    ramps = kernel(model, jnp.stack([ends, ends - duration]), RAMP)
    area = (ramps[0, 1] - ramps[0, 0]) - (ramps[1, 1] - ramps[1, 0])
    return time - (area - jax.lax.stop_gradient(area)) / jnp.where(change != 0, change, jnp.inf)


def _figures(model: Model, times: Array, changes: Array, volume: Array, flow: Array) -> dict[str, Array]:
    mean, variance = cumulants(model, 2)
    t10, t50, t90 = jax.vmap(lambda t, change: _crossing(model, t, change, jnp.inf))(times, changes)
    nominal = jnp.where(volume > 0, volume / flow, mean)
    found = {"mean": mean, "variance": variance, "t10": t10, "t50": t50, "t90": t90}
    found |= {"morrill_index": t90 / t10, "baffling_index": t10 / nominal}
    for number, part in enumerate(compartments(model)):
        kind = (
            "plug"
            if isinstance(part.element, Delay)
            else "mixed"
            if isinstance(part.element, Tank | Tanks)
            else "dispersed"
        )
        # Patel's eq 4.2 counts only the mixed zone of a chest as mixed.
        name = "bypass_volume" if isinstance(model, AbstractChest) and number == 1 else f"{kind}_volume"
        found[name] = found.get(name, 0) + flow * part.volume
    return found | {"dead_volume": volume - flow * mean}


def _vessel(source: Any, volume: float | None, flow: float | None) -> tuple[float | None, float | None]:
    """What is given, or else what the fitted record said."""
    test = getattr(problem_of(source), "test", None) if isinstance(source, Fit) else None
    if flow is not None and getattr(test, "reference_flow", None) not in (None, flow):
        raise InputError(
            "The fit's times hold at its own reference flow. Leave the flow out, or fit again with it."
        )
    if volume is not None and flow is None and getattr(test, "reference_flow", None) is None:
        raise InputError("Volumes need the flow too, in volume per unit of the record's time.")
    if (
        volume is None
        and (volume := getattr(test, "reference_volume", None))
        and getattr(test, "level", "") == "balance"
    ):
        # There the record's volume is that of the tank, without the pipe.
        volume += source.values.get("delay", 0.0) * (getattr(test, "reference_flow", None) or 0.0)
    flow = getattr(test, "reference_flow", None) if flow is None else flow
    check_positive(volume=volume, flow=flow)
    return volume if flow else None, flow


def indices(model: Any, *, volume: float | None = None, flow: float | None = None) -> dict[str, Estimate]:
    """Mean, variance, t10, t50, t90, and the Morrill (t90/t10) and baffling indices of a fit or model.

    The baffling index is t10 over volume/flow, or over the mean if those are unknown. With the
    `flow` there are also the volumes in use, and with the vessel's `volume` the dead rest.
    """
    (volume, flow), table = _vessel(model, volume, flow), step_table(known_model(model))
    times = np.array([table.quantile(share) for share in _SHARES.values()])
    changes = np.diff(table(np.outer(times, _AROUND)))[:, 0]
    found = _bands(model, _figures, times, changes, np.asarray(volume or 0.0), np.asarray(flow or 1.0))
    names = ["mean", "variance", *_SHARES, "morrill_index", "baffling_index"]
    names += [f"{kind}_volume" for kind in ("mixed", "plug", "dispersed", "bypass")] * bool(flow)
    estimates = {name: found[name].estimate(low=0.0) for name in names if name in found}
    return estimates | ({"dead_volume": found["dead_volume"].estimate()} if volume else {})


def _amplitude(model: Model, angular_frequency: Array) -> Array:
    return jnp.exp(log_transfer(model, 1j * angular_frequency).real)


def attenuation(
    model: Any,
    angular_frequency: ArrayLike | None = None,
    *,
    volume: float | None = None,
    flow: float | None = None,
) -> Attenuation:
    """Against an ideal tank of the vessel's volume, or of the same mean residence time if that is unknown."""
    volume, flow = _vessel(model, volume, flow)
    tau = volume / flow if volume and flow else float(known_model(model).mean())
    frequency = (
        np.geomspace(0.03, 100, 400) / tau
        if angular_frequency is None
        else np.asarray(angular_frequency, dtype=float)
    )
    return Attenuation(frequency, _bands(model, _amplitude, frequency), 1 / np.hypot(1, frequency * tau))


def _excursion(model: Model, times: Array, changes: Array, duration: Array, summit: Array) -> list[Array]:
    first, last = jax.vmap(lambda t, change: _crossing(model, t, change, duration))(times, changes)
    # At a peak on a kink, the time of the peak moves with the model's dead time.
    moved = summit + dead_time(model) - jax.lax.stop_gradient(dead_time(model))
    steps = kernel(model, jnp.stack([moved, moved - duration]), STEP)
    return [first, last, last - first, steps[0] - steps[1]]


def off_specification(model: Any, duration: float, limit: float) -> OffSpecification:
    """For a disturbance of the inlet that starts at time zero and lasts for `duration`.

    `limit` is the deviation that the outlet may have, as a share of the disturbance. If the outlet
    stays within it, the length is zero and the two times are NaN.
    """
    check_positive(duration=duration, limit=limit)
    table = step_table(known_model(model))
    time = np.union1d(table.ages, table.ages + duration)
    response = table(time) - table(time - duration)
    above, times = np.flatnonzero(response > limit), np.ones(2)
    if above.size:
        rising, falling = [max(above[0] - 1, 0), above[0]], [min(above[-1] + 1, len(time) - 1), above[-1]]
        times = np.array([np.interp(limit, response[pair], time[pair]) for pair in (rising, falling)])
    around = np.outer(times, _AROUND)
    changes = np.diff(table(around) - table(around - duration))[:, 0]
    found = _bands(
        model,
        _excursion,
        times,
        changes,
        np.asarray(float(duration)),
        time[None, np.argmax(response)].reshape(()),
    )
    first, last, length, peak = (one.estimate(low=0.0) for one in found)
    if not above.size:
        first = last = Estimate(np.nan, np.nan, np.nan, np.nan)
        length = Estimate(0.0, 0.0, 0.0, 0.0) if peak.high < limit else Estimate(0.0, np.inf, 0.0, np.inf)
    return OffSpecification(first, last, length, peak)
