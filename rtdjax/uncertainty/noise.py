"""What kind of noise the residuals are: white, correlated in time, or growing with the signal.

The covariance of readings i and j is sᵢ·sⱼ·(w·δᵢⱼ + (1 - w)·exp(-|tᵢ - tⱼ|/length)), with sᵢ² in
proportion to (floor + levelᵢ)^power. Smooth noise, such as has passed the vessel, gets a second
exponential lag. All is estimated by restricted likelihood, which allows for the part of the noise
that the fitted parameters have absorbed. The inverse of the correlated part is banded on any
samples, so this takes time in proportion to their number.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from rtdjax.data.signals import lag_one_of

# Each coordinate of a noise model: where it starts, and its limits. `length` is in sampling gaps.
_LOG_LENGTH, _WHITE, _POWER, _LOG_FLOOR, _LOG_SMOOTHING = range(5)
_PLAIN = np.array([-np.inf, 0.0, 0.0, 0.0, -np.inf])
_FEWEST = 20


@dataclasses.dataclass(frozen=True)
class Noise:
    """The noise of one series, in the units of its weighted residuals."""

    deviation: float
    correlation_time: float = 0.0
    white_share: float = 0.0
    power: float = 0.0
    floor: float = 1.0
    lag_one: float = 0.0
    smoothing_time: float = 0.0

    @property
    def is_correlated(self) -> bool:
        return self.correlation_time > 0

    @property
    def is_level_dependent(self) -> bool:
        return self.power != 0

    @property
    def parameter_count(self) -> int:
        return (
            1
            + self.is_correlated
            + (self.white_share > 0)
            + (self.smoothing_time > 0)
            + 2 * self.is_level_dependent
        )


class NoiseCovariance:
    """A noise model on the samples of a series. `levels` run from 0 to 1."""

    def __init__(self, noise: Noise, time: np.ndarray, levels: np.ndarray) -> None:
        self.noise, self.time = noise, time
        shape = (noise.floor + levels) ** noise.power
        self.sizes = noise.deviation * np.sqrt(shape / shape.mean())
        if noise.is_correlated:
            # xᵢ = kept·xᵢ₋₁ + driven·eᵢ, and eᵢ = smoothed·eᵢ₋₁ + fresh·(white noise of unit variance).
            gaps, is_smooth = np.append(np.inf, np.diff(time)), noise.smoothing_time > 0
            gaps = np.maximum(
                gaps, 0.1 * np.ptp(time) / len(time) if is_smooth else 1e-7 * noise.correlation_time
            )
            self.kept = np.exp(-gaps / noise.correlation_time)
            self.smoothed = np.exp(-gaps / noise.smoothing_time) if is_smooth else np.zeros(len(time))
            both = self.kept * self.smoothed
            self.driven, self.fresh = (
                np.sqrt((1 - self.kept**2) * (1 - both) / (1 + both)),
                np.sqrt(1 - self.smoothed**2),
            )
            # The diagonals of B, which turns x into that white noise, and those of its precision BᵀB.
            own, earlier = (
                1 / (self.driven * self.fresh),
                self.smoothed[1:] / (self.fresh[1:] * self.driven[:-1]),
            )
            self.whitening = b = [own, -(self.kept * own)[1:] - earlier, (earlier * self.kept[:-1])[1:]][
                : 2 + is_smooth
            ]
            self.bands = np.zeros((len(b), len(time)))
            for near, far in itertools.combinations_with_replacement(range(len(b)), 2):
                self.bands[far - near, : len(b[far])] += b[far] * b[near][far - near :]

    def times(self, columns: np.ndarray) -> np.ndarray:
        """The covariance matrix times some columns."""
        scaled, white = self.sizes[:, None] * columns, self.noise.white_share
        if self.noise.is_correlated:
            scaled = white * scaled + (1 - white) * _banded(self.bands, scaled)[0]
        return self.sizes[:, None] * scaled

    def solve(self, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """Its inverse times some columns, and the logarithm of its determinant."""
        scaled, white = columns / self.sizes[:, None], self.noise.white_share
        log_determinant = 2 * float(np.log(self.sizes).sum())
        if self.noise.is_correlated:
            whitened = self.whitening[0][:, None] * scaled
            for lag, diagonal in enumerate(self.whitening[1:], 1):
                whitened[lag:] += diagonal[:, None] * scaled[:-lag]
            bands = white * self.bands
            bands[0] += 1 - white
            scaled, own = _banded(bands, self._transposed(whitened))
            log_determinant += own - 2 * float(np.log(self.whitening[0]).sum())
        return scaled / self.sizes[:, None], log_determinant

    def _transposed(self, columns: np.ndarray) -> np.ndarray:
        """Bᵀ times some columns."""
        product = self.whitening[0][:, None] * columns
        for lag, diagonal in enumerate(self.whitening[1:], 1):
            product[:-lag] += diagonal[:, None] * columns[lag:]
        return product

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Random noise of this kind, a column for each draw."""
        first, second = rng.standard_normal((2, len(self.time), count))
        if self.noise.is_correlated:
            white = self.noise.white_share
            first = (
                np.sqrt(1 - white) * _banded(self.bands, self._transposed(first))[0] + np.sqrt(white) * second
            )
        return self.sizes[:, None] * first

    def log_likelihood(self, residuals: np.ndarray) -> float:
        solved, log_determinant = self.solve(residuals[:, None])
        return -0.5 * float(residuals @ solved[:, 0] + log_determinant + len(residuals) * np.log(2 * np.pi))


def _banded(bands: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
    """Solve a positive definite system, given by its lower diagonals; also its log-determinant."""
    from scipy.linalg import get_lapack_funcs

    tridiagonal, general = get_lapack_funcs(("ptsv", "pbsv"), (bands,))
    if len(bands) == 2:
        pivots, _, solution, failed = tridiagonal(bands[0], bands[1, :-1], columns)
    else:
        factor, solution, failed = general(bands, columns, lower=1)
        pivots = factor[0] ** 2
    return solution, np.inf if failed else float(np.log(pivots).sum())


class NoiseEstimator:
    """Chooses and fits the noise model of one series. `basis` spans its Jacobian, orthonormally."""

    def __init__(
        self, time: np.ndarray, levels: np.ndarray, residuals: np.ndarray, basis: np.ndarray
    ) -> None:
        self.time, self.levels, self.residuals = time, levels, residuals
        self.columns = np.asfortranarray(np.column_stack([basis, residuals]))
        self.freedom = max(len(time) - basis.shape[1], 1)
        gaps = np.diff(time)
        self.gap = float(np.median(gaps[gaps > 0])) if np.any(gaps > 0) else 0.0
        longest = np.log(max(np.ptp(time) / (self.gap or 1), 2))
        self.limits = np.array(
            [(-1.5, longest), (0.0, 0.999), (-2.0, 2.5), (-7.0, 2.0), (-1.5, min(longest, 5))]
        )
        self.point, self.active = _PLAIN, []
        self.score = self._score(_PLAIN)[0]

    def white(self) -> Noise:
        return Noise(
            float(np.sqrt(self.residuals @ self.residuals / self.freedom)), lag_one=lag_one_of(self.residuals)
        )

    def detect(self) -> Noise:
        """Each extension must gain enough likelihood that white noise would seldom be given it."""
        if len(self.time) >= _FEWEST and self.gap > 0:
            if self._looks_correlated(self.residuals):
                lengths = np.linspace(self.limits[_LOG_LENGTH, 0], self.limits[_LOG_LENGTH, 1], 7)
                self._extend([_LOG_LENGTH], [(length,) for length in lengths], gain=4)
                self._extend(
                    [_LOG_LENGTH, _WHITE],
                    itertools.product(lengths[1:], (0.05, 0.5, 0.9)),
                    3 if self.active else 8,
                )
            if self.active and self._looks_correlated(self._surprises()):
                starts = itertools.product(
                    self.point[_LOG_LENGTH] - np.array([0, 1.5, 3]),
                    (0, 0.002, self.point[_WHITE]),
                    (0, 1.5, 3),
                )
                self._extend([_LOG_LENGTH, _WHITE, _LOG_SMOOTHING], starts, gain=7)
            if self._looks_level_dependent():
                self._extend([_POWER, _LOG_FLOOR], itertools.product((-1, 1, 2), (-4, -1)), gain=9)
                if _LOG_LENGTH not in self.active and self._looks_correlated(self._innovations()):
                    self._extend([_LOG_LENGTH], [(0.0,), (2.0,)], gain=4)
        return self._noise(self.point) if self.active else self.white()

    def doubts(self) -> Iterator[tuple[Noise, Noise]]:
        """Pairs of noise models one standard error either side of the estimate, in each direction."""
        step, count = 0.02, len(self.active)
        moves = np.eye(5)[self.active] * step
        centre = np.where(np.isfinite(self.point), self.point, -np.inf)
        centre[self.active] = np.clip(centre, self.limits[:, 0] + 2 * step, self.limits[:, 1] - 2 * step)[
            self.active
        ]
        information = np.zeros((count, count))
        for i, j in itertools.combinations_with_replacement(range(count), 2):
            corners = itertools.product((1, -1), repeat=2)
            second = sum(a * b * self._score(centre + a * moves[i] + b * moves[j])[0] for a, b in corners)
            information[i, j] = information[j, i] = second / (8 * step**2)
        strengths, directions = np.linalg.eigh(information)
        for strength, direction in zip(strengths, directions.T, strict=True):
            sides = np.array([self.point, self.point])
            sides[:, self.active] += np.outer((-1, 1), direction) / np.sqrt(max(strength, 0.25))
            sides[:, self.active] = np.clip(sides, *self.limits.T)[:, self.active]
            yield self._noise(sides[0]), self._noise(sides[1])

    def _noise(self, point: np.ndarray, deviation: float | None = None) -> Noise:
        length, white, power, floor, smoothing = map(float, point)
        deviation = self._score(point)[1] if deviation is None else deviation
        return Noise(
            deviation,
            self.gap * np.exp(length),
            white,
            power,
            np.exp(floor),
            lag_one_of(self.residuals),
            self.gap * np.exp(smoothing),
        )

    def _score(self, point: np.ndarray) -> tuple[float, float]:
        """Minus twice the restricted log-likelihood at its best deviation, and that deviation."""
        solved, log_determinant = NoiseCovariance(self._noise(point, 1.0), self.time, self.levels).solve(
            self.columns
        )
        gram = self.columns.T @ solved
        try:
            pivots = np.diag(np.linalg.cholesky(gram)) ** 2
        except np.linalg.LinAlgError:
            return 1e300, 0.0
        score = self.freedom * np.log(pivots[-1]) + log_determinant + np.log(pivots[:-1]).sum()
        return min(float(score), 1e300), float(np.sqrt(pivots[-1] / self.freedom))

    def _extend(self, added: list[int], starts: object, gain: float) -> None:
        from scipy.optimize import minimize

        active = sorted({*self.active, *added})

        def placed(indices: list[int], values: object, base: np.ndarray) -> np.ndarray:
            point = base.copy()
            point[indices] = values
            return point

        start = min((placed(added, values, self.point) for values in starts), key=lambda p: self._score(p)[0])  # type: ignore
        start[active] = np.clip(start, *self.limits.T)[active]
        found = minimize(
            lambda values: self._score(placed(active, values, start))[0] - self.score,
            start[active],
            method="L-BFGS-B",
            bounds=self.limits[active],
            options={"eps": 1e-5, "ftol": 1e-5, "gtol": 0.02, "maxiter": 40},
        )
        if found.fun < -gain:
            self.point, self.active, self.score = (
                placed(active, found.x, start),
                active,
                self.score + found.fun,
            )

    def _looks_correlated(self, residuals: np.ndarray) -> bool:
        """Sums over stretches of several lengths scatter more than those of independent readings would."""
        count, sums = len(residuals), np.concatenate([[0], np.cumsum(residuals)])
        absorbed = count - self.freedom
        for width in (2, 8, 32):
            if count >= 10 * width or width == 2:
                ratio = np.mean((sums[width:] - sums[:-width]) ** 2) / width / np.mean(residuals**2)
                if ratio - 1 + absorbed * (width - 1) / count > (1.8 if count < 1000 else 2.2) * np.sqrt(
                    (4 * width / 3 - 5 / 3) / count
                ):
                    return True
        return False

    def _surprises(self) -> np.ndarray:
        """What the readings before each one do not predict of it, by the steady Kalman filter."""
        from scipy.signal import lfilter

        kept, white = np.exp(-np.exp(-self.point[_LOG_LENGTH])), self.point[_WHITE]
        ratio = kept * white / ((1 - white) * (1 - kept**2) + white * (1 + kept**2))
        return np.asarray(
            lfilter([1, -kept], [1, -2 * ratio / (1 + np.sqrt(1 - 4 * ratio**2))], self.residuals)
        )[1:]

    def _innovations(self) -> np.ndarray:
        covariance = NoiseCovariance(self._noise(self.point, 1.0), self.time, self.levels)
        return covariance.solve(self.residuals[:, None])[0][:, 0] * covariance.sizes

    def _looks_level_dependent(self) -> bool:
        sizes = np.abs(self._innovations())
        if np.ptp(self.levels) == 0 or np.ptp(sizes) == 0:
            return False
        return abs(np.corrcoef(sizes, self.levels)[0, 1]) * np.sqrt(len(sizes)) > (
            2.5 if len(sizes) < 1000 else 3
        )
