"""Online resampling and recursive least squares with forgetting, on any number of rows at a time.

In its information form the recursion is a linear filter, so a block gives the same numbers as its
rows one by one. It forgets towards a faint copy of the first model rather than towards nothing,
and rests while the inlet does; so it stays bounded without excitation.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from rtdjax.data.signals import usual_spacing
from rtdjax.data.throughput import held_through_gaps
from rtdjax.errors import InputError
from rtdjax.tracking.arx import Orders, mean_lag
from rtdjax.tracking.identification import Identified, Method
from rtdjax.tracking.resampling import (
    STOPPED,
    Resampled,
    between,
    in_gap,
    is_staircase,
    positions,
    whole_positions,
    without_repeats,
)

# The first model's information, against that of one usual sample.
_PRIOR = 0.02
_START = 10
# The inlet rests when it moves by less than this share of its usual power.
_RESTING = 1e-3


class Rows(NamedTuple):
    time: np.ndarray
    inlet: np.ndarray
    outlet: np.ndarray
    influence: np.ndarray


class Estimates(NamedTuple):
    """At each row: the residence time if its flow lasted, and the age of what is leaving.

    While the flow stands still the first has no finite value, and the age stands in for it.
    """

    time: np.ndarray
    residence_time: np.ndarray
    residence_time_stderr: np.ndarray
    age: np.ndarray
    age_stderr: np.ndarray


def in_time(
    time: np.ndarray, pace: np.ndarray, step: float, position: np.ndarray, lag: Any, stderr: Any, when: Any
) -> Estimates:
    """Reverse resampling. `when` gives the time at which a position was passed."""
    age = time - when(position - lag)
    age_stderr = (when(position - lag + np.minimum(stderr, lag)) - when(position - lag - stderr)) / 2
    moving = pace * step > STOPPED
    speed = np.where(moving, pace, 1)
    return Estimates(
        time,
        np.where(moving, lag / speed, age),
        np.where(moving, stderr / speed, age_stderr),
        age,
        age_stderr,
    )


@dataclasses.dataclass
class Recursion:
    """Every field is a number or an array whose size does not grow."""

    orders: Any
    forgetting: float
    # The influence times the time that makes one sample, and the usual time between complete rows.
    per_sample: float
    spacing: float
    step: float
    # Taken off the lag, in samples.
    offset: float
    inflation: float
    numerator: np.ndarray
    denominator: np.ndarray
    levels: np.ndarray
    first_model: np.ndarray
    prior: np.ndarray
    usual_power: float
    # Time, position and influence of the last row; time, position, inlet and outlet of the last complete one.
    last_row: np.ndarray
    last_complete: np.ndarray
    # The positions last passed, and when.
    passed: np.ndarray
    filter_state: np.ndarray
    history: np.ndarray
    power: np.ndarray
    # The last outlet reading, if repeats of it count as missing.
    held: np.ndarray
    last_inlet: float
    since_gap: float
    sums: np.ndarray
    squares: np.ndarray
    estimate: np.ndarray

    @classmethod
    def starting(
        cls,
        found: Identified,
        signals: Resampled,
        rows: Rows,
        method: Method,
        forgetting: float,
        offset: float,
    ) -> "Recursion":
        """Ready for `rows`, which `found` was identified from."""
        model, (numerator, denominator) = found.model, method.filter(signals.step)
        if method.name == "output-error":  # filtered by 1/A, the one-step error is the free-run error
            denominator = np.convolve(denominator, np.append(1, model.a))
        is_held = is_staircase(rows.outlet)
        complete = np.flatnonzero(
            ~np.isnan(rows.inlet + (without_repeats(rows.outlet) if is_held else rows.outlet))
        )
        spacing = usual_spacing(rows.time[complete])
        if not 0 < spacing <= max(1.5, found.lag / 4) * signals.step:
            raise InputError(
                "Rows with fresh readings of both inlet and outlet are too far apart for the recursion. "
                "Track a file of them, without --forgetting."
            )
        levels = np.array([signals.inlet.mean(), signals.outlet.mean()])
        size = len(model.a) + len(model.b) + 1
        memory, before = int(10 * abs(found.lag)) + 20, rows.time[0]
        pace = (rows.influence[0] or signals.mean_influence) / (signals.mean_influence * signals.step)
        new = cls(
            orders=model.orders,
            forgetting=forgetting,
            per_sample=signals.mean_influence * signals.step,
            spacing=spacing,
            step=signals.step,
            offset=offset,
            inflation=max(found.inflation, 1.0),
            numerator=numerator,
            denominator=denominator,
            levels=levels,
            first_model=np.concatenate([model.a, model.b, [0.0]]),
            prior=np.zeros((size, size)),
            usual_power=float(np.mean(np.diff(signals.inlet) ** 2)),
            last_row=np.array([before, 0.0, rows.influence[0]]),
            last_complete=np.array([before, 0.0, signals.inlet[0], signals.outlet[0]]),
            passed=np.array([np.arange(-memory, 1.0), before + np.arange(-memory, 1.0) / pace]),
            filter_state=np.zeros((max(len(numerator), len(denominator), 2) - 1, 2)),
            history=np.zeros((model.orders.dead + size, 2)),
            power=np.zeros(1),
            held=np.full(int(is_held), np.nan),
            last_inlet=float(signals.inlet[0]),
            since_gap=0.0,
            sums=np.zeros((1, size, size + 1)),
            squares=np.zeros((1, 2)),
            estimate=np.array([found.lag - offset, found.stderr]),
        )
        columns, target = dataclasses.replace(new)._regressors(np.column_stack(signals[1:3]))
        new.first_model[-1] = np.median(target - columns @ new.first_model)
        information = columns.T @ columns / len(columns)
        new.prior = _PRIOR * information + 1e-13 * np.diag(np.diag(information)) + 1e-200 * np.eye(size)
        # As if the first model had been learnt from a few usual samples, so that the start is calm.
        new.sums = _START * np.column_stack([information, information @ new.first_model])[None]
        return new

    def advance(self, rows: Rows) -> Estimates:
        time = np.append(self.last_row[0], rows.time)
        pace = np.append(self.last_row[2], rows.influence) / self.per_sample
        position = positions(time, pace, self.last_row[1])
        grid = whole_positions(position)
        passed = np.hstack([self.passed, [grid, between(grid, position, time)]])
        newest = np.searchsorted(passed[0], position[1:] + 1e-6, side="right") - 1
        limits = passed[0][newest - self.passed.shape[1] + 1], passed[0][newest]
        self.last_row = np.array([time[-1], position[-1], rows.influence[-1]])
        self.passed = passed[:, -self.passed.shape[1] :]

        if self.held.size:
            outlet = without_repeats(rows.outlet, self.held[0])
            self.held = held_through_gaps(np.append(self.held, rows.outlet))[-1:]
            rows = rows._replace(outlet=outlet)
        complete = ~np.isnan(rows.inlet + rows.outlet)
        knots = np.vstack(
            [self.last_complete, np.column_stack([rows.time, position[1:], *rows[1:3]])[complete]]
        )
        self.last_complete, grid, known = knots[-1], whole_positions(knots[:, 1]), self.estimate[None]
        if grid.size:
            samples = np.column_stack([between(grid, knots[:, 1], own) for own in knots.T[2:]])
            known = self._learn(samples, in_gap(grid, knots[:, 1], knots[:, 0], self.spacing))
        lag, stderr = known[np.searchsorted(grid, knots[np.cumsum(complete), 1] + 1e-6, side="right")].T
        return in_time(
            rows.time,
            pace[1:],
            self.step,
            position[1:],
            lag,
            stderr,
            lambda at: np.interp(np.clip(at, *limits), *passed),
        )

    def _regressors(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (poles, inputs, dead), kept = self.orders, len(self.history)
        denominator = np.pad(self.denominator, (0, int(len(self.denominator) == 1)))
        filtered, self.filter_state = lfilter(
            self.numerator, denominator, samples - self.levels, 0, self.filter_state
        )
        inlet, outlet = (both := np.vstack([self.history, filtered])).T
        self.history, now = both[-kept:], np.arange(kept, len(both))[:, None]
        columns = (
            -outlet[now - 1 - np.arange(poles)],
            inlet[now - dead - np.arange(inputs)],
            np.ones(now.shape),
        )
        return np.hstack(columns), outlet[kept:]

    def _learn(self, samples: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The lag and its error before the first sample and after each."""
        orders, keep, settling = Orders(*self.orders), [1, -self.forgetting], self.passed.shape[1] / 3
        fading, order = 1 - 10 / self.passed.shape[1], np.arange(len(samples))
        moves = np.diff(np.append(self.last_inlet, samples[:, 0])) ** 2
        power, self.power = lfilter([1 - fading], [1, -fading], moves + 1e-200, zi=self.power)
        since_gap = order - np.maximum.accumulate(np.where(gaps, order, -1 - self.since_gap))
        self.last_inlet, self.since_gap = float(samples[-1, 0]), float(since_gap[-1])
        informative = (power > _RESTING * self.usual_power) & (since_gap > settling)
        columns, target = (part[informative] for part in self._regressors(samples))
        found = np.vstack([self.estimate, np.full((len(samples), 2), np.nan)])
        if informative.any():
            products = columns[:, :, None] * np.column_stack([columns, target])[:, None, :]
            sums, self.sums = lfilter([1], keep, products, 0, self.sums)
            information = sums[..., :-1] + self.prior
            models = np.linalg.solve(information, sums[..., -1:] + (self.prior @ self.first_model)[:, None])[
                ..., 0
            ]
            misses = target - (columns * models).sum(axis=1)
            squares, self.squares = lfilter(
                [1], keep, np.column_stack([misses**2, np.ones(len(misses))]), 0, self.squares
            )
            with np.errstate(all="ignore"):
                lag, gradient = mean_lag(models[:, : orders.poles], models[:, orders.poles : -1], orders.dead)
                gradient = np.pad(gradient, ((0, 0), (0, 1)))
                spread = (gradient * np.linalg.solve(information, gradient[..., None])[..., 0]).sum(axis=1)
                freedom = squares[:, 1] - models.shape[1] / 2
                # Weights that fade halve the variance that their sum suggests, once they have faded.
                faded = 1 + self.forgetting * (1 - self.forgetting) * squares[:, 1]
                stderr = np.sqrt(self.inflation * spread * squares[:, 0] / freedom / faded)
            lag -= self.offset
            sound = (lag > 0) & (lag < 3 * settling) & np.isfinite(stderr) & (freedom > 3)
            found[1:][informative] = np.where(sound[:, None], np.column_stack([lag, stderr]), np.nan)
        found = np.column_stack([held_through_gaps(own) for own in found.T])
        self.estimate = found[-1]
        return found
