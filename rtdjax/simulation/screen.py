"""A rough outlet from a few hundred damped harmonics, cheap enough to try thousands of models."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.models.base import Model
from rtdjax.numerics.inlet import RAMP, SPIKE, Inlet
from rtdjax.numerics.superposition import read_grid, spread, stencil

# The series repeats after this many windows, and each repeat is weaker by exp(-_DAMPING).
PERIOD = 1.25
_DAMPING = 6.0
_OVERSAMPLING = 4


class Screen(eqx.Module):
    """The mean outlet over short bins of time."""

    s: Any
    spectrum: Any
    level: Any
    nodes: Any
    shares: Any
    # Whether the model loses tracer. Then `s` begins with a zero, for what is left of the steady level.
    has_losses: bool = eqx.field(static=True, default=False)

    def with_losses(self) -> "Screen":
        return Screen(np.append(0, self.s), self.spectrum, self.level, self.nodes, self.shares, True)

    def __call__(self, model: Model) -> Float[Array, " bins"]:
        return self.outlet(model.transfer_function(self.s))

    def outlet(self, transfer: Array) -> Float[Array, " bins"]:
        """For the values of a transfer function at `s`."""
        kept, transfer = (transfer[0].real, transfer[1:]) if self.has_losses else (1.0, transfer)
        damped = jnp.fft.irfft(transfer[:-1] * self.spectrum, 2 * self.spectrum.size)
        outlet = kept * self.level + read_grid(damped, self.nodes, self.shares)
        # What arrives after the window wraps round into it, faintly; a free gain could fit that.
        too_late = jnp.abs(transfer[-1]) <= np.exp(-_DAMPING / PERIOD) * jnp.abs(transfer[0])
        return jnp.where(too_late, jnp.nan, outlet)


class Binned(NamedTuple):
    """A screen, what gives the weighted mean of a column in each of its bins, and their weights."""

    screen: Screen
    mean_of: Callable[[np.ndarray], np.ndarray]
    weights: np.ndarray


def screen(inlet: Inlet, time: np.ndarray, weights: np.ndarray, end: float, harmonics: int) -> Binned:
    """A screen for the readings up to the time `end`."""
    cells = 2 * harmonics
    spacing = PERIOD * (end - inlet.times[0]) / (cells - 8)
    origin, period = inlet.times[0] - 4 * spacing, cells * spacing
    s = (_DAMPING + 2j * np.pi * np.arange(harmonics)) / period

    used = time <= end
    position = np.maximum((time[used] - origin) / spacing, 0)
    bins = np.round(position / 2).astype(int)
    totals = np.bincount(bins, weights[used], harmonics)

    def mean(of: np.ndarray) -> np.ndarray:
        return np.bincount(bins, weights[used] * of, harmonics) / np.where(totals > 0, totals, 1)

    nodes, shares = stencil(mean(position), width=2)
    shares *= np.exp(_DAMPING * nodes / cells) / spacing
    spectrum = _transform(inlet, origin, period, s) * np.sinc(np.arange(harmonics) / harmonics)
    return Binned(
        Screen(np.append(s, 2 * s[0]), spectrum, inlet.level, nodes, shares),
        lambda own: mean(own[used]),
        totals,
    )


def _transform(inlet: Inlet, origin: float, period: float, s: np.ndarray) -> np.ndarray:
    """The Laplace transform of the inlet's change, with the inlet held after one period."""
    size = 2 * _OVERSAMPLING * len(s)
    spacing, total = period / size, np.zeros_like(s)
    for order, sizes in spread(inlet, origin, spacing, size, width=2).items():
        part = np.fft.rfft(sizes * np.exp(-_DAMPING * np.arange(size) / size))[: len(s)]
        if order == RAMP:
            part *= -np.expm1(-s * spacing) / s
        total += part if order == SPIKE else part / s
    return total


def harmonics_needed(time: np.ndarray, values: np.ndarray) -> int:
    """How many cycles over the record it takes to draw nearly all of a signal, its noise aside."""
    count = min(len(time), 2**17)
    even = np.interp(np.linspace(time[0], time[-1], count), time, values)
    power = np.abs(np.fft.rfft(even - np.linspace(even[0], even[-1], count))[1:]) ** 2
    if len(power) < 16:
        return len(power)
    signal = np.cumsum(power - 1.5 * np.median(power[len(power) // 2 :]))
    return int(np.argmax(signal >= 0.995 * signal.max())) + 1
