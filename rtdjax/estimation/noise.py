"""What kind of noise the residuals are: white, correlated in time, or growing with the signal.

The covariance of readings i and j is sᵢ·sⱼ·(w·δᵢⱼ + (1 - w)·exp(-|tᵢ - tⱼ|/length)), with sᵢ² in
proportion to (floor + levelᵢ)^power. It is estimated by restricted likelihood, which allows for
the part of the noise that the fitted parameters have absorbed. The inverse of the exponential
part is tridiagonal on any samples, so all of this takes time in proportion to their number.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from rtdjax.data.signals import lag_one_of

# Each coordinate of a noise model: where it starts, and its limits. `length` is in sampling gaps.
_LOG_LENGTH, _WHITE, _POWER, _LOG_FLOOR = range(4)
_PLAIN = np.array([-np.inf, 0.0, 0.0, 0.0])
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

    @property
    def is_correlated(self) -> bool:
        return self.correlation_time > 0

    @property
    def is_level_dependent(self) -> bool:
        return self.power != 0

    @property
    def parameter_count(self) -> int:
        return 1 + self.is_correlated + (self.white_share > 0) + 2 * self.is_level_dependent


class NoiseCovariance:
    """A noise model on the samples of a series. `levels` run from 0 to 1."""

    def __init__(self, noise: Noise, time: np.ndarray, levels: np.ndarray) -> None:
        self.noise, self.time = noise, time
        shape = (noise.floor + levels) ** noise.power
        self.sizes = noise.deviation * np.sqrt(shape / shape.mean())
        if noise.is_correlated:
            steps = np.maximum(np.diff(time) / noise.correlation_time, 1e-7)
            self.kept, self.fresh = np.exp(-steps), -np.expm1(-2 * steps)
            extra = self.kept**2 / self.fresh
            self.diagonal, self.beside = (
                1 + np.pad(extra, (0, 1)) + np.pad(extra, (1, 0)),
                -self.kept / self.fresh,
            )

    def times(self, columns: np.ndarray) -> np.ndarray:
        """The covariance matrix times some columns."""
        scaled, white = self.sizes[:, None] * columns, self.noise.white_share
        if self.noise.is_correlated:
            scaled = white * scaled + (1 - white) * _tridiagonal(self.diagonal, self.beside, scaled)[0]
        return self.sizes[:, None] * scaled

    def solve(self, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """Its inverse times some columns, and the logarithm of its determinant."""
        scaled, white = columns / self.sizes[:, None], self.noise.white_share
        log_determinant = 2 * float(np.log(self.sizes).sum())
        if self.noise.is_correlated:
            product = self.diagonal[:, None] * scaled
            product[1:] += self.beside[:, None] * scaled[:-1]
            product[:-1] += self.beside[:, None] * scaled[1:]
            scaled, own = _tridiagonal(white * self.diagonal + 1 - white, white * self.beside, product)
            log_determinant += own + float(np.log(self.fresh).sum())
        return scaled / self.sizes[:, None], log_determinant

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Random noise of this kind, a column for each draw."""
        first, second = rng.standard_normal((2, len(self.time), count))
        if self.noise.is_correlated:
            # With Q = BᵀB the inverse of the correlation, Q⁻¹Bᵀz has that correlation.
            first[1:] /= np.sqrt(self.fresh)[:, None]
            first[:-1] -= self.kept[:, None] * first[1:].copy()
            white = self.noise.white_share
            first = (
                np.sqrt(1 - white) * _tridiagonal(self.diagonal, self.beside, first)[0]
                + np.sqrt(white) * second
            )
        return self.sizes[:, None] * first

    def log_likelihood(self, residuals: np.ndarray) -> float:
        solved, log_determinant = self.solve(residuals[:, None])
        return -0.5 * float(residuals @ solved[:, 0] + log_determinant + len(residuals) * np.log(2 * np.pi))


def _tridiagonal(diagonal: np.ndarray, beside: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
    from scipy.linalg import get_lapack_funcs

    (solve,) = get_lapack_funcs(("ptsv",), (diagonal,))
    pivots, _, solution, _ = solve(diagonal, beside, columns)
    return solution, float(np.log(pivots).sum())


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
        self.limits = np.array([(-1.5, longest), (0.0, 0.999), (-2.0, 2.5), (-7.0, 2.0)])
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
            if self._looks_level_dependent():
                self._extend([_POWER, _LOG_FLOOR], itertools.product((-1, 1, 2), (-4, -1)), gain=9)
                if _LOG_LENGTH not in self.active and self._looks_correlated(self._innovations()):
                    self._extend([_LOG_LENGTH], [(0.0,), (2.0,)], gain=4)
        return self._noise(self.point) if self.active else self.white()

    def doubts(self) -> Iterator[tuple[Noise, Noise]]:
        """Pairs of noise models one standard error either side of the estimate, in each direction."""
        step, count = 0.02, len(self.active)
        moves = np.eye(4)[self.active] * step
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
        length, white, power, floor = map(float, point)
        deviation = self._score(point)[1] if deviation is None else deviation
        return Noise(
            deviation, self.gap * np.exp(length), white, power, np.exp(floor), lag_one_of(self.residuals)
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
        return float(score), float(np.sqrt(pivots[-1] / self.freedom))

    def _extend(self, added: list[int], starts: object, gain: float) -> None:
        from scipy.optimize import minimize

        active = sorted({*self.active, *added})

        def placed(indices: list[int], values: object, base: np.ndarray) -> np.ndarray:
            point = base.copy()
            point[indices] = values
            return point

        start = min((placed(added, values, self.point) for values in starts), key=lambda p: self._score(p)[0])  # type: ignore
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
