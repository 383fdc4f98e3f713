"""Choosing an ARX model by free-run simulation on data kept aside, and its residence time with its error."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import butter, correlate, lfilter

from rtdjax.data.signals import lag_one_of
from rtdjax.errors import InputError, check_choice, check_whole
from rtdjax.tracking.arx import METHODS, Arx, Orders, Regression, lagged, mean_lag
from rtdjax.tracking.resampling import Resampled
from rtdjax.uncertainty.noise import NoiseCovariance
from rtdjax.uncertainty.noise_estimation import noise_of

FEWEST_SAMPLES = 30
# Orders are chosen, and the noise is described, on a stretch about this long.
_STRETCH = 3000
_SHAPES = tuple(itertools.product((1, 2, 3), (1, 2, 3)))
# The best of many candidates for an unrelated outlet stays well below this many standard errors.
_RELATED = 5.5


class Method(NamedTuple):
    """`orders` are (poles, inputs, dead samples), with None for each that is to be chosen.

    `lowpass` is the shortest period, in time, that passes the filter.
    """

    name: str = "output-error"
    orders: Sequence[int | None] = (None, None, None)
    lowpass: float | None = None

    def checked(self) -> "Method":
        check_choice("method", self.name, METHODS)
        if len(self.orders) != 3:
            raise InputError("The orders are three numbers: poles, inputs and dead samples.")
        for name, value, least, most in zip(
            Orders._fields, self.orders, (0, 1, 0), (8, 50, 10**5), strict=True
        ):
            if value is not None:
                check_whole(f"The order '{name}'", value, least, most)
        return self._replace(orders=tuple(self.orders))

    def filter(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The same filter on both signals leaves the transfer function between them as it is."""
        if self.lowpass is None:
            return np.ones(1), np.ones(1)
        if not 2 * step < self.lowpass < np.inf:
            raise InputError(
                f"The low-pass period must exceed two samples, {2 * step:g}, not {self.lowpass}."
            )
        return butter(2, 2 * step / self.lowpass)  # type: ignore


class Identified(NamedTuple):
    """`lag` and `stderr` are in samples. `validation` is R² of the free run on the data kept aside."""

    model: Arx
    lag: float
    stderr: float
    # How many times larger the variance of `lag` is than white residuals would make it.
    inflation: float
    validation: float
    is_related: bool
    # After how many samples the inlet repeats itself or its mirror image; zero if it does not.
    repeat: int


def identify(signals: Resampled, method: Method) -> Identified:
    numerator, denominator = method.filter(signals.step)
    inlet, outlet = (own[0] + lfilter(numerator, denominator, own - own[0]) for own in signals[1:3])
    for name, values in (("inlet", inlet), ("outlet", outlet)):
        if np.ptp(values) == 0:
            raise InputError(f"The {name} is flat, so it says nothing of the residence time. Check --{name}.")
    lag = _lag_of(inlet, outlet)
    longest = method.orders[2] if method.orders[2] is not None else min(lag + 4 + lag // 4, len(inlet) // 3)
    start = longest + (method.orders[1] or 3)
    # What entered during a gap is unknown until it has left.
    lost = np.cumsum(signals.inlet_gaps)
    used = ~signals.outlet_gaps & (lost == lagged(lost, 3 * lag + 5, 1)[:, 0])
    if (count := used[start:].sum()) < FEWEST_SAMPLES - 10:
        raise InputError(
            f"The record is too short: {count} resampled readings are left after the dead time and any "
            f"gaps. Tracking needs {FEWEST_SAMPLES} at the very least."
        )
    stretch = _liveliest(inlet, used, max(_STRETCH, 30 * start))
    chosen, validation = _choose(inlet[stretch], outlet[stretch], used[stretch], method, lag, longest, start)
    whole = Regression(inlet, outlet, used, chosen.orders.dead + max(chosen.orders[:2]))
    model = whole.fit(chosen.orders, method.name, lag, 30)
    if method.name == "output-error":
        model = whole.output_error(chosen.orders, [chosen.a, model.a], 30)
    while method.orders[1:] == (None, None) and _acts_sooner(whole, model):
        poles, inputs, dead = model.orders
        model = whole.fit(Orders(poles, inputs + 1, dead - 1), method.name, lag, 30)
    if not np.all(np.isfinite(model.free_run)):
        raise InputError("Least squares gives no stable model. Use the output-error method, or other orders.")
    mean, gradient = mean_lag(model.a, model.b, model.orders.dead)
    stderr, inflation = _error(whole, model, gradient, method.name)
    related = _significance(whole, model) > _RELATED and validation > 0
    return Identified(
        model._replace(free_run=model.free_run + outlet.mean()),
        float(mean),
        stderr,
        inflation,
        validation,
        bool(related),
        _repeat(inlet),
    )


def _lag_of(inlet: np.ndarray, outlet: np.ndarray) -> int:
    """Where the signals agree best: an upper limit for the dead time. Drifts and cycles are whitened away."""
    inlet, outlet = inlet - inlet.mean(), outlet - outlet.mean()
    # Half way between the plain signals and their changes.
    whitening = [1, -(min(lag_one_of(inlet), 1 - 20 / len(inlet)) ** 4)]
    before, after = (lfilter(whitening, 1, own)[1:] for own in (inlet, outlet))
    agreement = np.abs(correlate(after, before, method="fft")[len(before) - 1 :][: len(inlet) // 3 + 1])
    near_top = np.append(agreement >= 0.9 * agreement.max(), False)
    first = int(np.argmax(near_top))
    return first + int(np.argmin(near_top[first:]))


def _repeat(inlet: np.ndarray) -> int:
    centred, count = inlet[: 10 * _STRETCH] - inlet[: 10 * _STRETCH].mean(), min(len(inlet), 10 * _STRETCH)
    alike = correlate(centred, centred, method="fft")[count - 1 :][: count // 3] / (
        count - np.arange(count // 3)
    )
    again = (np.abs(alike) > 0.95 * alike[0]) & np.maximum.accumulate(np.abs(alike) < 0.5 * alike[0])
    first = int(np.argmax(again))
    return first + int(np.argmax(np.abs(alike[first : first * 3 // 2 + 1]))) if again.any() else 0


def _liveliest(inlet: np.ndarray, used: np.ndarray, length: int) -> slice:
    moved = np.cumsum(used * (inlet - inlet[np.maximum(np.arange(len(inlet)) - 5, 0)]) ** 2)
    first = int(np.argmax(moved[length:] - moved[:-length])) if len(inlet) > length else 0
    return slice(first, first + length)


def _choose(
    inlet: np.ndarray,
    outlet: np.ndarray,
    used: np.ndarray,
    method: Method,
    lag: int,
    longest: int,
    start: int,
) -> tuple[Arx, float]:
    """Each half of the data is simulated by a model of the other. The first few samples belong to both."""
    rows = np.flatnonzero(used & (np.arange(len(used)) >= start))
    first_half, opening = (np.arange(len(used)) < rows[len(rows) // share] for share in (2, 12))
    folds = [Regression(inlet, outlet, used & half, start) for half in (first_half, ~first_half | opening)]
    aside = [folds[1].used & ~opening, folds[0].used & ~opening]
    tried: dict[Orders, tuple[np.ndarray, Arx]] = {}

    def misses(orders: Orders) -> np.ndarray:
        if orders not in tried:
            models = [fold.fit(orders, method.name, lag, 6) for fold in folds]
            each = [
                (fold.outlet - one.free_run)[own] for fold, one, own in zip(folds, models, aside, strict=True)
            ]
            tried[orders] = np.concatenate(each[::-1]), models[0]
        return tried[orders][0]

    def error(orders: Orders) -> float:
        return float(np.mean(misses(orders) ** 2)) + 1e-14 * float(outlet.var())

    def candidates(shapes: Sequence[tuple[int, int]], deads: Sequence[int]) -> list[Orders]:
        every = ((*shape, dead) for shape in shapes for dead in deads if 0 <= dead <= longest)
        fixed = (
            Orders(*(own if given is None else given for own, given in zip(one, method.orders, strict=True)))
            for one in every
        )
        return list(dict.fromkeys(fixed))

    stride, deads = longest // 12 + 1, range(longest + 1)
    while True:
        best = min(candidates([(1, 2), (2, 2)], deads[::stride]), key=error)
        if stride == 1:
            break
        deads, stride = range(best.dead - stride, best.dead + stride + 1), stride // 4 + 1
    best = min(candidates(_SHAPES, range(best.dead - 2, best.dead + 3)), key=error)
    if not np.isfinite(error(best)):
        return tried[best][1], 0.0
    alike = min(max(lag_one_of(misses(best)), 0), 0.999)
    independent = max(len(misses(best)) * (1 - alike**2) / (1 + alike**2), 10)
    best = min(
        tried,
        key=lambda one: independent * np.log(error(one)) + np.log(independent) * (one.poles + one.inputs),
    )
    return tried[best][1], 1 - error(best) / float(outlet[rows].var() or 1)


def _shares(columns: np.ndarray) -> np.ndarray:
    """How much of the last column's sum of squares each of the others explains in turn, and the rest."""
    return np.asarray(np.linalg.qr(columns, mode="r"))[:, -1] ** 2


def _acts_sooner(whole: Regression, model: Arx) -> bool:
    """Slow noise hides a small early response from the free run, but not once it is filtered out."""
    (poles, inputs, dead), residuals = model.orders, whole.outlet - model.free_run
    if dead == 0 or inputs >= 4 or not np.all(np.isfinite(residuals)):
        return False
    rows = np.flatnonzero(np.convolve(whole.used, np.ones(5))[:-4] == 5)[: 3 * _STRETCH]
    if len(rows) < 100:
        return False
    whitening = np.append(1, -np.linalg.lstsq(lagged(residuals, 1, 4)[rows], residuals[rows])[0])
    columns = whole.free_run_columns(Orders(poles, inputs + 2, dead - 1), model.a)
    # The earlier term goes last, so that it is credited only with what the others cannot explain.
    both = np.column_stack([np.delete(columns, poles, axis=1), columns[:, poles], residuals])
    gained, left = _shares(lfilter(whitening, 1, both, axis=0)[rows])[-2:]
    return bool(gained > 16 * left / len(rows) + 1e-10 * len(rows) * whole.outlet.var())


def _error(whole: Regression, model: Arx, gradient: np.ndarray, method: str) -> tuple[float, float]:
    """A sandwich estimate, with the noise model of every other fit."""
    if method == "output-error":
        columns, residuals = whole.free_run_columns(model.orders, model.a), whole.outlet - model.free_run
    else:
        columns = whole.equation_columns(model.orders)
        residuals = whole.outlet - columns[:, :-1] @ np.concatenate([model.a, model.b])
        residuals -= residuals[whole.used].mean()
    columns, residuals, time = columns[whole.used], residuals[whole.used], np.flatnonzero(whole.used) * 1.0
    sizes = np.linalg.norm(columns, axis=0) + 1e-150
    inverse = np.linalg.pinv(np.linalg.qr(columns / sizes, mode="r"), 1e-10)
    effect = (
        columns
        / sizes
        @ (inverse @ (inverse.T @ (np.pad(gradient, (0, len(sizes) - len(gradient))) / sizes)))
    )
    white = float(effect @ effect * residuals.var())
    if residuals.var() < 1e-16 * whole.outlet.var():
        return np.sqrt(white), 1.0
    part = slice(-min(len(time), 3 * _STRETCH), None)
    absorbed = np.linalg.qr(columns[part])[0]
    noise = noise_of(time[part], residuals[part], absorbed.T)
    variance = float(effect @ NoiseCovariance(noise, time, 0 * time).times(effect))
    return float(np.sqrt(variance)), variance / (white or 1)


def _significance(whole: Regression, model: Arx) -> float:
    """How many standard errors the inlet adds to what the outlet's own past predicts."""
    forced = lfilter(model.b, np.append(1, model.a), lagged(whole.inlet, model.orders.dead, 1)[:, 0])
    outlet, forced = whole.outlet[whole.used], np.asarray(forced)[whole.used]
    memory = min(8, len(outlet) // 10)
    own_past = np.column_stack([lagged(outlet, 1, memory), np.ones(len(outlet))])
    both = np.column_stack([own_past, lagged(forced, 0, memory + 1), outlet])[memory:]
    parts = _shares(both)[own_past.shape[1] :]
    left = parts[-1] / (len(both) - both.shape[1]) + 1e-20 * whole.outlet.var()
    return float(np.sqrt(max(parts[:-1].sum() / left - memory, 0)))
