"""The moments at which an ODE's inputs change or its outputs are read, dead times included."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.data.signals import guess_hold
from rtdjax.errors import InputError, check_choice
from rtdjax.models.equations import ODE
from rtdjax.numerics.arrays import array_module, is_traced


class Signal(NamedTuple):
    """From each knot on, value + slope · (time - knot). Steady at its first value before."""

    knots: Any
    values: Any
    slopes: Any


class Timeline(NamedTuple):
    """Events in order of time. Each input has the piece that holds from each event to the next."""

    times: Array
    inputs: Signal
    # For each output, the events at which it is read.
    readings: list[Array]


class Schedule(eqx.Module):
    """`places` tells where in `events` the knots of each input lie, and then the times of each output.

    Signals without a dead time share their events. `size` is that of the smallest signal.
    """

    events: Any
    places: tuple[Any, ...]
    signals: tuple[Signal, ...]
    start: Any
    size: Any

    def timeline(self, model: ODE) -> Timeline:
        count = len(model.inputs)
        shifts = [model.input_delays().get(name, 0.0) for name in model.inputs]
        shifts += [-model.output_delays().get(name, 0.0) for name in model.output_names]
        events = jnp.asarray(self.events)
        for places, shift in zip(self.places, shifts, strict=True):
            events = events.at[places].set(jnp.asarray(self.events)[places] + shift)
        end = jnp.max(jnp.stack([events[places[-1]] for places in self.places[count:]]))
        order = jnp.argsort(events, stable=True)
        times = jnp.where(events <= end, events, end)[order]
        rank = jnp.argsort(order)
        pieces = []
        for signal, places, shift in zip(self.signals, self.places, shifts, strict=False):
            # By rank, not by time: of two events at one time, the order decides the derivative.
            piece = jnp.searchsorted(rank[places], jnp.arange(-1, rank.size), side="right") - 1
            knots, values, slopes = (jnp.asarray(part)[jnp.maximum(piece, 0)] for part in signal)
            pieces.append(jnp.stack([knots + shift, values, jnp.where(piece < 0, 0, slopes)]))
        stacked = jnp.stack(pieces, axis=-1) if pieces else jnp.zeros((3, rank.size + 1, 0))
        times = jnp.append(self.start, jnp.where(times >= self.start, times, self.start))
        return Timeline(times, Signal(*stacked), [rank[places] + 1 for places in self.places[count:]])


def make_schedule(
    model: ODE,
    time: Any,
    inputs: Mapping[str, tuple[Any, Any]],
    hold: Mapping[str, str],
    start: Any,
    size: float = np.inf,
) -> Schedule:
    """`inputs` are pairs of times and values. The times must be known, not traced."""
    if is_traced(time, [times for times, _ in inputs.values()]):
        raise InputError(
            "An ODE model needs known times. Close over them, and trace the model or the input values."
        )
    for name in inputs:
        check_choice("input", name, model.inputs)
    if missing := [name for name in model.inputs if name not in inputs]:
        raise InputError(f"{type(model).__name__} needs the input {', '.join(missing)}. Give it by name.")
    delayed_inputs, delayed_outputs = model.input_delays(), model.output_delays()
    for kind, delays, names in (
        ("input", delayed_inputs, model.inputs),
        ("output", delayed_outputs, model.output_names),
    ):
        for name in delays:
            check_choice(f"delayed {kind}", name, names)
    signals = tuple(_signal(*inputs[name], hold.get(name)) for name in model.inputs)
    moments = [signal.knots for signal in signals] + [np.asarray(time, dtype=float)] * len(model.output_names)
    delayed = [name in delayed_inputs for name in model.inputs] + [
        name in delayed_outputs for name in model.output_names
    ]

    # Delayed inputs come first and delayed outputs last, so that a reading sees a change at its own time.
    shared = np.unique(
        np.concatenate([[], *(own for own, late in zip(moments, delayed, strict=True) if not late)])
    )
    events, places = np.zeros(0), {}
    for number in [
        *np.flatnonzero(delayed[: len(signals)]),
        None,
        *np.flatnonzero(delayed[len(signals) :]) + len(signals),
    ]:
        added = shared if number is None else moments[number]
        places[number], events = len(events) + np.arange(len(added)), np.append(events, added)
    where = [
        places[n] if delayed[n] else places[None][np.searchsorted(shared, own)]
        for n, own in enumerate(moments)
    ]
    sizes = [np.abs(signal.values).max() for signal in signals if not is_traced(signal)]
    smallest = min((one for one in (size, *sizes) if one > 0), default=np.inf)
    return Schedule(events, tuple(where), signals, np.asarray(start, dtype=float), np.asarray(smallest))


def _signal(times: Any, values: Any, hold: str | None) -> Signal:
    xp, knots = array_module(values), np.asarray(times, dtype=float)
    levels, gaps = xp.broadcast_to(xp.asarray(values, dtype=float), knots.shape), np.diff(knots)
    if hold is None and xp is not np:
        raise InputError("An input that is traced by JAX cannot be inspected. Give hold='zero' or 'linear'.")
    slopes = np.zeros(len(knots))
    if (hold or guess_hold(levels)) == "linear":
        slopes = xp.append(xp.where(gaps > 0, xp.diff(levels) / np.where(gaps > 0, gaps, 1), 0), 0)
    if xp is not np:
        return Signal(knots, levels, slopes)
    acting = np.append(True, (np.diff(levels) != 0) | (np.diff(slopes) != 0))
    return Signal(knots[acting], levels[acting], slopes[acting])
