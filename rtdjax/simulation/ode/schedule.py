"""What a solve needs to know of an experiment: its inputs and its times, counted from the start."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from rtdjax.data.signals import guess_hold
from rtdjax.errors import InputError, check_choice
from rtdjax.numerics.arrays import array_module, is_traced, pad, padded_size

# A time that is never reached. Unlike infinity it does no harm in derivatives.
NEVER = 1e300
# Lengths go up by fours as far as this. Padding costs no steps, so few lengths share few programs.
_COARSELY_PADDED = 8192


class Signals(NamedTuple):
    """A row for each input, with a column for each piece. The first is its steady value before the record."""

    knots: Any
    values: Any
    slopes: Any

    def piece(self, passed: Any) -> "Signals":
        """That of each input which holds after so many of its changes."""
        return Signals(*(jnp.asarray(part)[np.arange(len(part)), passed] for part in self))

    def at(self, time: Any) -> Any:
        return self.values + self.slopes * (time - self.knots)


class Schedule(NamedTuple):
    """`times` are padded by repeating the last. `size` is that of the smallest signal."""

    times: Any
    signals: Signals
    start: Any
    size: Any


def padded_length(length: int) -> int:
    padded = 32
    while padded < min(length, _COARSELY_PADDED):
        padded *= 4
    return padded if length <= padded else padded_size(length)


def make_schedule(
    model: Any,
    time: Any,
    inputs: Mapping[str, tuple[Any, Any]],
    hold: Mapping[str, str],
    start: float,
    size: float = np.inf,
) -> Schedule:
    """`inputs` are pairs of times and values. The times must be known, not traced."""
    if is_traced(time, start, [times for times, _ in inputs.values()]):
        raise InputError(
            "An ODE model needs known times. Close over them, and trace the model or the input values."
        )
    for name in inputs:
        check_choice("input", name, model.inputs)
    if missing := [name for name in model.inputs if name not in inputs]:
        raise InputError(f"The model needs the input {', '.join(missing)}. Give it by name.")
    signals = [_signal(*inputs[name], hold.get(name), start) for name in model.inputs]
    sizes = [np.abs(signal.values).max() for signal in signals if not is_traced(signal)]
    smallest = min((one for one in (size, *sizes) if one > 0), default=np.inf)
    times = pad(np.asarray(time, dtype=float) - start, padded_length(len(time)), repeat=True)
    return Schedule(times, _stacked(signals), np.asarray(start, dtype=float), np.asarray(smallest))


def _signal(times: Any, values: Any, hold: str | None, start: float) -> Signals:
    xp, knots = array_module(values), np.asarray(times, dtype=float) - start
    levels, gaps = xp.broadcast_to(xp.asarray(values, dtype=float), knots.shape), np.diff(knots)
    if hold is None and xp is not np:
        raise InputError("An input that is traced by JAX cannot be inspected. Give hold='zero' or 'linear'.")
    slopes = np.zeros(len(knots))
    if (hold or guess_hold(levels)) == "linear":
        slopes = xp.append(xp.where(gaps > 0, xp.diff(levels) / np.where(gaps > 0, gaps, 1), 0), 0)
    whole = Signals(np.append(knots[0], knots), xp.append(levels[0], levels), xp.append(0.0, slopes))
    if xp is not np:
        return whole
    acting = np.append(True, (np.diff(whole.values) != 0) | (np.diff(whole.slopes) != 0))
    return Signals(*(part[acting] for part in whole))


def _stacked(signals: list[Signals]) -> Signals:
    length = padded_length(max((len(one.knots) for one in signals), default=0) + 1)
    if not signals:
        return Signals(*np.zeros((3, 0, length)))
    xp = array_module(signals)
    return Signals(
        *(
            xp.stack([xp.pad(row, (0, length - len(row)), constant_values=filler) for row in part])
            for part, filler in zip(zip(*signals, strict=True), (NEVER, 0.0, 0.0), strict=True)
        )
    )
