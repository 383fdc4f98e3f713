"""Which streams join the compartments: fit them all, prune those that do not pay, and add a compartment."""

import itertools
import time
from collections.abc import Iterator

import numpy as np

from rtdjax.data.signals import inflation_of
from rtdjax.fitting.scores import criterion
from rtdjax.numerics.lockstep import for_each
from rtdjax.problems.problem import FLAT_COST
from rtdjax.search.budget import Progress
from rtdjax.structure.exploration import CHOICE_PENALTY
from rtdjax.structure.rate_matrix import Network, RateFits

# For each number of compartments: random starts, and how many of all starts go on beyond their first steps.
_RANDOM_STARTS, _FINALISTS, _PRUNED = 8, 4, 2
_FIRST_STEPS, _STEPS, _PRUNING_STEPS = 25, 120, 30
# So many of the weakest streams are tried for removal before pruning ends.
_REMOVALS_TRIED = 4
# Smooth misfit is no noise, so the readings count as at least so many independent ones.
_FEWEST_INDEPENDENT = 60
# Residuals of which fewer than these are worth an independent one leave nothing for a further compartment.
_WHITE = 1.3


class StreamSearch:
    """`found` has the best network for each number of compartments that was tried."""

    def __init__(self, fits: RateFits, seed: int, deadline: float, progress: Progress | None) -> None:
        self.fits, self.rng, self.deadline, self.progress = (
            fits,
            np.random.default_rng(seed),
            deadline,
            progress,
        )
        self.found: dict[int, Network] = {}
        self.tried = 0
        self.inflation = np.inf

    def run(self) -> str:
        """Search until further compartments stop paying. Return why it ended early, if it did."""
        try:
            dense, fruitless = None, 0
            for count in range(len(self.fits.named), self.fits.size + 1):
                if self.progress is not None:
                    self.progress(count / (self.fits.size + 1), f"plants of {count} compartments")
                finalists = self._dense(count, dense)
                dense = finalists[0]
                self.inflation = min(self.inflation, self._inflation_of(dense))
                self.found[count] = dense
                self.found[count] = min(map(self._pruned, finalists[:_PRUNED]), key=self.score)
                fruitless = (
                    0 if min(self.found.values(), key=self.score) is self.found[count] else fruitless + 1
                )
                if fruitless >= (1 if self.inflation < _WHITE else 2):
                    break
        except TimeoutError:
            return "ran out of time"
        except KeyboardInterrupt:
            return "was interrupted"
        return ""

    @property
    def independent(self) -> float:
        return max(self.fits.count / self.inflation, min(self.fits.count, _FEWEST_INDEPENDENT))

    def score(self, network: Network) -> float:
        return float(
            criterion(network.cost / FLAT_COST, int(network.in_use.sum()), self.independent, CHOICE_PENALTY)
        )

    def _inflation_of(self, network: Network) -> float:
        residuals, _ = self.fits.linearised(network)
        return float(np.mean([inflation_of(residuals[rows]) for rows in self.fits.rows]))

    def _fitted(self, values: np.ndarray, in_use: np.ndarray, steps: int) -> Network:
        if time.monotonic() > self.deadline and self.found:
            raise TimeoutError
        self.tried += 1
        return self.fits.fitted(values, in_use, steps)

    def _allowed(self, count: int) -> np.ndarray:
        """Mark the rates among the first `count` compartments and from the inlets, and the doses."""
        fits = self.fits
        allowed = np.ones(len(fits.objective.space.low), dtype=bool)
        rates = fits.rates_in(allowed)
        rates[count:], rates[:, count : fits.size] = False, False
        rates[np.diag_indices(fits.size)] = False
        return allowed

    def _dense(self, count: int, smaller: Network | None) -> list[Network]:
        """Fit with all streams allowed, from many starts, and return the best few."""
        allowed = self._allowed(count)
        starts = [self._random() for _ in range(_RANDOM_STARTS * (2 if smaller is None else 1))]
        if smaller is not None:
            starts += self._grown(self.found[count - 1], count - 1)
            starts += itertools.islice(self._grown(smaller, count - 1), count - 1)
        ends = for_each(self._fitted, [(start, allowed, _FIRST_STEPS) for start in starts])
        ends.sort(key=lambda end: end.cost)
        finished = (self._fitted(self.fits.values(end), allowed, _STEPS) for end in ends[:_FINALISTS])
        return sorted(finished, key=lambda end: end.cost)

    def _random(self) -> np.ndarray:
        fits, rng = self.fits, self.rng
        size = len(fits.objective.space.low)
        values = fits.highest * 2 ** rng.uniform(0, 2, size)
        rates = fits.rates_in(values)
        typical = 2 / fits.span * (fits.span / fits.gap / 8) ** rng.uniform(0, 0.7)
        rates[:] = (
            typical * 2 ** rng.standard_normal(rates.shape) * np.where(rng.random(rates.shape) < 0.5, 1, 0.05)
        )
        return values

    def _grown(self, network: Network, new: int) -> Iterator[np.ndarray]:
        """Yield starts with the compartment `new` beside each of the others, and within each stream."""
        fits, values = self.fits, self.fits.values(network)
        old = fits.rates_in(values)
        paces = old.sum(axis=1) + 1 / fits.span
        for other in range(new):
            rates = fits.rates_in(start := values.copy())
            rates[new, other] = paces[other] * 10 ** self.rng.uniform(-1, 0)
            rates[other, new] = 0.2 * rates[new, other]
            yield start
        strongest = np.argsort(-old, axis=None)[: min(2 * new, np.count_nonzero(old))]
        for target, source in zip(*np.unravel_index(strongest, old.shape), strict=True):
            rates = fits.rates_in(start := values.copy())
            rates[new, source], rates[target, new], rates[target, source] = (
                3 * paces[target],
                old[target, source],
                0,
            )
            yield start

    def _pruned(self, network: Network) -> Network:
        """Remove one stream after another, for as long as that improves the score."""
        while True:
            for place in self._weakest(network)[:_REMOVALS_TRIED]:
                in_use = network.in_use & (np.arange(len(network.unit)) != place)
                smaller = self._fitted(self.fits.values(network), in_use, _PRUNING_STEPS)
                if self.score(smaller) < self.score(network):
                    network = smaller
                    break
            else:
                return self._fitted(self.fits.values(network), network.in_use, _STEPS)

    def _weakest(self, network: Network) -> np.ndarray:
        """Order the rates by how little the misfit would rise without each, once the others have adjusted."""
        fits, (residuals, jacobian) = self.fits, self.fits.linearised(network)
        places = np.flatnonzero(network.in_use)
        columns = jacobian[:, places] * fits.values(network)[places]
        # The others may change by about their own size.
        information = columns.T @ columns / (residuals @ residuals / fits.count + 1e-300) + np.eye(
            len(places)
        )
        ranked = places[np.argsort(-np.diag(np.linalg.pinv(information, hermitian=True)))]
        return ranked[ranked < len(network.unit) - len(fits.dosed)]
