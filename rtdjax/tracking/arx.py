"""ARX models A(q)·y = B(q)·u + constant: by least squares, and refined on their free-run error."""

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

METHODS = ("output-error", "least-squares")
_LARGEST_POLE = 0.99995


class Orders(NamedTuple):
    """The paper's na, nb and nk: the inlet acts on the outlet `dead` samples later."""

    poles: int
    inputs: int
    dead: int


class Arx(NamedTuple):
    """`a` are the coefficients of A after its leading 1. `free_run` is the outlet from the inlet alone."""

    orders: Orders
    a: np.ndarray
    b: np.ndarray
    free_run: np.ndarray


def lagged(values: Any, first: int, count: int) -> np.ndarray:
    """Columns of `values` delayed by `first`, `first + 1`, ... samples, and zero before."""
    columns = np.zeros((len(values), count), order="F")
    for column, lag in enumerate(range(first, min(first + count, len(values)))):
        columns[lag:, column] = values[: len(values) - lag]
    return columns


def mean_lag(a: np.ndarray, b: np.ndarray, dead: int) -> tuple[np.ndarray, np.ndarray]:
    """-H'(1)/H(1) in samples, and its gradient by `a` and `b`. Their last axis runs over coefficients."""
    parts = []
    for coefficients, leading in ((a, 1), (b, 0)):
        lags = np.arange(coefficients.shape[-1]) + leading
        total = leading + coefficients.sum(axis=-1, keepdims=True)
        centre = (lags * coefficients).sum(axis=-1, keepdims=True) / total
        parts.append((centre[..., 0], (lags - centre) / total))
    return dead + parts[1][0] - parts[0][0], np.concatenate([-parts[0][1], parts[1][1]], axis=-1)


def slowest_pole(a: np.ndarray) -> float:
    return float(np.abs(np.roots(np.append(1, a))).max(initial=0)) if np.all(np.isfinite(a)) else np.inf


def _solve(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    gram = columns.T @ columns
    sizes = np.sqrt(np.diag(gram)) + 1e-150
    scaled = gram / sizes / sizes[:, None] + 1e-14 * np.eye(len(sizes))
    return np.linalg.lstsq(np.nan_to_num(scaled), columns.T @ target / sizes, rcond=1e-15)[0] / sizes


class Regression:
    """One pair of resampled signals. Only the samples that are `used` count in a fit.

    The state in which the record begins is unknown, and is fitted as a transient from `start` on.
    """

    def __init__(self, inlet: np.ndarray, outlet: np.ndarray, used: np.ndarray, start: int) -> None:
        self.inlet, self.outlet, self.start = inlet - inlet[0], outlet - outlet.mean(), start
        self.used = used & (np.arange(len(used)) >= start)

    def equation_columns(self, orders: Orders) -> np.ndarray:
        """The paper's regressors, and a constant."""
        past = -lagged(self.outlet, 1, orders.poles), lagged(self.inlet, orders.dead, orders.inputs)
        return np.column_stack([*past, np.ones(len(self.outlet))])

    def _linear_columns(self, orders: Orders, a: np.ndarray) -> np.ndarray:
        denominator, kick = np.append(1, a), np.zeros(len(self.inlet))
        kick[0] = 1
        forced = lagged(lfilter([1], denominator, self.inlet), orders.dead, orders.inputs)
        # The added constant keeps a decay out of the subnormal numbers, which are very slow.
        transient = lagged(lfilter([1], denominator, kick + 1e-100), self.start, orders.poles)
        return np.column_stack([forced, transient, np.ones(len(kick))])

    def _given_poles(self, orders: Orders, a: np.ndarray) -> tuple[Arx, np.ndarray, float]:
        """All else enters the free run linearly."""
        columns = self._linear_columns(orders, a)
        coefficients = _solve(columns[self.used], self.outlet[self.used])
        model = Arx(orders, a, coefficients[: orders.inputs], columns @ coefficients)
        return model, columns, float(coefficients[-1])

    def cost(self, model: Arx) -> float:
        return float(np.sum((self.outlet - model.free_run)[self.used] ** 2))

    def least_squares(self, orders: Orders) -> Arx:
        """One step ahead, as in the paper. Noise on the outlet biases it."""
        found = _solve(self.equation_columns(orders)[self.used], self.outlet[self.used])
        a, b = found[: orders.poles], found[orders.poles : -1]
        if slowest_pole(a) > _LARGEST_POLE:
            return Arx(orders, a, b, np.full(len(self.outlet), np.inf))
        columns = self._linear_columns(orders, a)
        forced, rest = columns[:, : orders.inputs] @ b, columns[:, orders.inputs :]
        return Arx(orders, a, b, forced + rest @ _solve(rest[self.used], (self.outlet - forced)[self.used]))

    def free_run_columns(self, orders: Orders, a: np.ndarray) -> np.ndarray:
        """The derivatives of the free run: by `a`, by `b`, and by the transient and the level."""
        return self._with_slopes(*self._given_poles(orders, a))

    def _with_slopes(self, model: Arx, columns: np.ndarray, level: float) -> np.ndarray:
        again = lfilter([1], np.append(1, model.a), model.free_run - level)
        return np.column_stack([-lagged(again, 1, model.orders.poles), columns])

    def output_error(self, orders: Orders, starts: list[np.ndarray], steps: int = 12) -> Arx:
        """Gauss-Newton on the free-run error, from the best of some guesses at `a`."""
        stable = (self._given_poles(orders, a) for a in starts if slowest_pole(a) < _LARGEST_POLE)
        best = min(stable, key=lambda trial: self.cost(trial[0]))
        for _ in range(steps if orders.poles else 0):
            cost, misses = self.cost(best[0]), self.outlet - best[0].free_run
            move = _solve(self._with_slopes(*best)[self.used], misses[self.used])[: orders.poles]
            shorter = (best[0].a + move / 3**halving for halving in range(6))
            trials = (self._given_poles(orders, a) for a in shorter if slowest_pole(a) < _LARGEST_POLE)
            best = next((trial for trial in trials if self.cost(trial[0]) < cost), best)
            if self.cost(best[0]) > cost * (1 - 0.1 / self.used.sum()):
                break
        return best[0]

    def fit(self, orders: Orders, method: str, lag: float, steps: int = 12) -> Arx:
        """`lag` is a guess at the mean lag in samples."""
        plain = self.least_squares(orders)
        if method == "least-squares":
            return plain
        each = max(lag - orders.dead, 0.5) / max(orders.poles, 1)
        equal_tanks = [
            np.atleast_1d(np.poly([own / (1 + own)] * orders.poles))[1:]
            for own in (min(each, 1e3), min(5 * each, 1e3), 1.0)
        ]
        return self.output_error(orders, [plain.a, *equal_tanks, np.zeros(orders.poles)], steps)
