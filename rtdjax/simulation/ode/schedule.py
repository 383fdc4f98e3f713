"""What a solve needs to know of an experiment: its inputs and its times, counted from the start."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.data.signals import guess_hold
from rtdjax.errors import InputError, check_choice
from rtdjax.numerics.arrays import AnyArray, array_module, is_traced, pad, padded_size

# A time that is never reached. Unlike infinity it does no harm in derivatives.
NEVER = 1e300
# Lengths go up by fours as far as this. Padding costs no steps, so few lengths share few programs.
_COARSELY_PADDED = 8192


class Signals(NamedTuple):
    """Piecewise linear inputs, with a row for each input and a column for each piece.

    The first piece is the steady value before the record.
    """

    knots: Float[AnyArray, "..."]
    values: Float[AnyArray, "..."]
    slopes: Float[AnyArray, "..."]

    def piece(self, passed: Array) -> "Signals":
        """Return the piece of each input that holds after `passed` of its changes."""
        return Signals(*(jnp.asarray(part)[np.arange(len(part)), passed] for part in self))

    def at(self, time: Any) -> Any:
        return self.values + self.slopes * (time - self.knots)


class Schedule(NamedTuple):
    """The times to read, the inputs, the start, and the size of the smallest signal.

    `times` count from `start`, and are padded by repeating the last.
    """

    times: Float[AnyArray, " times"]
    signals: Signals
    start: Float[AnyArray, ""]
    size: Float[AnyArray, ""]


def padded_length(length: int) -> int:
    """Round a length up to one of a few standard ones, so that experiments share compiled programs."""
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
    """Build the schedule of a solve. `inputs` are pairs of times and values. `time` may not be traced."""
    if is_traced(time):
        raise InputError(
            "An ODE model is read at known times. Close over them, and trace the model or its inputs."
        )
    for name in inputs:
        check_choice("input", name, model.inputs)
    if missing := [name for name in model.inputs if name not in inputs]:
        raise InputError(f"The model needs the input {', '.join(missing)}. Give it by name.")
    signals = [_signal(*inputs[name], hold.get(name), start) for name in model.inputs]
    sizes = [np.abs(values).max() for _, values in inputs.values() if not is_traced(values)]
    smallest = min((magnitude for magnitude in (size, *sizes) if magnitude > 0), default=np.inf)
    times = pad(np.asarray(time, dtype=float), padded_length(len(time)), repeat=True) - start
    return Schedule(
        times, _stacked(signals), array_module(start).asarray(start, dtype=float), np.asarray(smallest)
    )


def _signal(times: Any, values: Any, hold: str | None, start: float) -> Signals:
    """Return one input as linear pieces, leaving out the knots at which nothing changes."""
    xp = array_module(times, values, start)
    knots = xp.asarray(times, dtype=float) - start
    levels = xp.broadcast_to(xp.asarray(values, dtype=float), knots.shape)
    gaps = xp.diff(knots)
    if hold is None and is_traced(values):
        raise InputError("An input that is traced by JAX cannot be inspected. Give hold='zero' or 'linear'.")
    slopes = np.zeros(len(knots))
    if (hold or guess_hold(np.broadcast_to(values, knots.shape))) == "linear":
        slopes = xp.append(xp.where(gaps > 0, xp.diff(levels) / xp.where(gaps > 0, gaps, 1), 0), 0)
    signal = Signals(xp.append(knots[0], knots), xp.append(levels[0], levels), xp.append(0.0, slopes))
    if xp is not np:
        return signal
    has_change = np.append(True, (np.diff(signal.values) != 0) | (np.diff(signal.slopes) != 0))
    return Signals(*(part[has_change] for part in signal))


def _stacked(signals: list[Signals]) -> Signals:
    """Stack the inputs as rows, padded with knots that are never reached."""
    length = padded_length(max((len(signal.knots) for signal in signals), default=0) + 1)
    if not signals:
        return Signals(*np.zeros((3, 0, length)))
    xp = array_module(signals)

    def stack(rows: list[AnyArray], filler: float) -> AnyArray:
        return xp.stack([xp.pad(row, (0, length - len(row)), constant_values=filler) for row in rows])

    return Signals(
        knots=stack([signal.knots for signal in signals], NEVER),
        values=stack([signal.values for signal in signals], 0.0),
        slopes=stack([signal.slopes for signal in signals], 0.0),
    )
