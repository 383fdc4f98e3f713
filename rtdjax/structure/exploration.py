"""The search over networks, by size: exhaustive for the small ones, then a beam search."""

import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from rtdjax.batches.cluster import run_tasks
from rtdjax.fitting.scores import criterion
from rtdjax.numerics.inlet import SPIKE
from rtdjax.numerics.lockstep import for_each
from rtdjax.numerics.tuning import is_for_accelerator
from rtdjax.search.budget import Progress
from rtdjax.structure.network_fits import NetworkFits, Trial
from rtdjax.structure.shapes import Shape, has_unmixed_path, is_needed, networks, sorted_form, variations

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")

# There are about four times as many networks for each further parameter, and so many more ways to fit noise.
CHOICE_PENALTY = 2 * np.log(4)
# However correlated its readings, a curve has room for a few parameters.
_FEWEST_INDEPENDENT = 20
_BEAM = 3
_MOST_VARIATIONS = 100
_SECOND_LOOKS = 12
_FINALISTS = 5
_PATIENCE = 2
_CHUNK = 6
# An accelerator fits so many networks in step.
_IN_STEP = 128
# A rough fit is abandoned at this many times the misfit of the best smaller network.
_HOPELESS = 2.0


class _OutOfTime(Exception):
    pass


class Exploration:
    """One search over networks. `rough` and `exact` hold the trials of each size, best first.

    All networks of up to `exhaustive` parameters are tried. `screen` holds the trend outline that a
    network must be able to give, and the time up to which it is compared.
    """

    def __init__(
        self,
        fits: NetworkFits,
        exhaustive: int,
        screen: tuple[tuple[bool, int], float] | None,
        deadline: float,
        cluster: "Client | None",
        progress: Progress | None,
    ) -> None:
        self.fits = fits
        self.exhaustive = exhaustive
        self.screen = screen
        self.deadline = deadline
        self.cluster = cluster
        self.progress = progress
        self.rough: dict[int, list[Trial]] = {}
        self.exact: dict[int, list[Trial]] = {}
        # The effective number of independent readings.
        self.independent = float(len(fits.empty.time))
        self.tried = self.screened_out = 0
        self._size = self._largest = 1
        # The rough misfit at which each form was last refined.
        self._refined: dict[Shape, float] = {}

    def run(self, largest: int) -> str:
        """Search networks of up to `largest` parameters. Return why the search was cut short, if it was."""
        self._largest = largest
        try:
            for size in range(1, largest + 1):
                self._size = size
                self._explore(size)
                ranked = self.ranked()
                # While much is unexplained, a small network can lead for several sizes.
                if size >= self.exhaustive and ranked and size >= ranked[0].shape.size + _PATIENCE:
                    break
        except _OutOfTime:
            return "ran out of its time budget"
        except KeyboardInterrupt:
            return "was interrupted"
        return ""

    def ranked(self) -> list[Trial]:
        """Return the exactly fitted networks, ordered by the information criterion."""

        def score(trial: Trial) -> float:
            return float(criterion(trial.misfit, trial.shape.size + 2, self.independent, CHOICE_PENALTY))

        trials = [trial for trials in self.exact.values() for trial in trials if np.isfinite(trial.misfit)]
        return sorted(trials, key=score)

    def _explore(self, size: int) -> None:
        self._fit_roughly(size)
        self._try_neighbours(size)
        self._refine_finalists(size)
        closest = min(self.ranked(), key=_misfit, default=None)
        if closest is not None and closest.shape.size == size:
            independent, is_white = self.fits.noise_left(closest)
            self.independent = max(independent, min(len(self.fits.empty.time), _FEWEST_INDEPENDENT))
            if is_white:  # only an addition to the best could still stand out of the noise
                self.exhaustive = min(self.exhaustive, max(size, 3))

    def _fit_roughly(self, size: int) -> None:
        """Fit every candidate of this size briefly, and the best of them again from further starts."""
        shapes = self._candidates(size)
        rough = self.rough.setdefault(size, [])
        if self.screen is not None:
            wanted, horizon = self.screen
            may_give = functools.partial(NetworkFits.may_give, wanted=wanted, horizon=horizon)
            verdicts = list(self._map(may_give, shapes, "screening"))
            self.screened_out += len(shapes) - sum(verdicts)
            shapes = list(itertools.compress(shapes, verdicts))
        best_smaller = min((trials[0].misfit for trials in self.rough.values() if trials), default=np.inf)
        roughly = functools.partial(NetworkFits.roughly, hopeless=_HOPELESS * best_smaller)
        for trial in self._map(roughly, shapes, "searching"):
            rough.append(trial)
            self.tried += 1
        rough.sort(key=_misfit)
        _merge(self.rough, self._map(NetworkFits.thoroughly, rough[:_SECOND_LOOKS], "a second look", chunk=1))

    def _try_neighbours(self, size: int) -> None:
        """Vary the best networks, since one that was missed is often a single step from a good one."""
        neighbours = self._distinct(
            shape
            for trial in self.rough[size][:_BEAM]
            for shape in variations(trial.shape, self.fits.elements.sizes)
            if size - 2 <= shape.size <= size
        )
        roughly = functools.partial(NetworkFits.roughly, attempt=4)
        _merge(self.rough, self._map(roughly, neighbours, "neighbours", chunk=2))

    def _refine_finalists(self, size: int) -> None:
        """Fit exactly the best of this size and the two below, if they are new or have improved."""
        finalists = [
            trial
            for finalist_size, count in ((size, _FINALISTS), (size - 1, 2), (size - 2, 2))
            for trial in self.rough.get(finalist_size, [])[:count]
            if trial.misfit < 0.97 * self._refined.get(sorted_form(trial.shape), np.inf)
        ]
        self._refined |= {sorted_form(trial.shape): trial.misfit for trial in finalists}
        _merge(self.exact, self._map(NetworkFits.exactly, finalists, "refining", chunk=1))

    def _candidates(self, size: int) -> list[Shape]:
        """List the networks to try. Variations of the best smaller ones come first, with their values."""
        sizes = self.fits.elements.sizes
        parents = [
            trial for smaller in range(size - 4, size) for trial in self.exact.get(smaller, [])[:_BEAM]
        ]
        parents.sort(key=_misfit)
        grown = (
            shape for parent in parents for shape in variations(parent.shape, sizes) if shape.size == size
        )
        listed = networks(size, sizes) if size <= self.exhaustive else []
        return self._distinct(itertools.chain(grown, listed), None if listed else _MOST_VARIATIONS)

    def _distinct(self, shapes: Iterable[Shape], most: int | None = None) -> list[Shape]:
        """Keep the first network of each form, unless it is redundant or the samples could not show it."""
        by_form: dict[Shape, Shape] = {}
        for shape in shapes:
            if len(by_form) == most:
                break
            form = sorted_form(shape)
            is_unobservable = SPIKE in self.fits.empty.inlet.sizes and has_unmixed_path(shape)
            if form not in by_form and shape.size and not is_unobservable and is_needed(shape):
                by_form[form] = shape
        return list(by_form.values())

    def _map(
        self,
        method: Callable[[NetworkFits, Item], Result],
        items: list[Item],
        doing: str,
        chunk: int = _CHUNK,
    ) -> Iterator[Result]:
        """Apply a method of `NetworkFits` to each item, reporting progress and keeping to the deadline."""
        size = _IN_STEP if is_for_accelerator() else chunk
        tasks = [(method, self.fits, items[first : first + size]) for first in range(0, len(items), size)]
        for number, results in enumerate(run_tasks(_apply, tasks, self.cluster), 1):
            yield from results
            if self.progress is not None:
                share_of_size = number / len(tasks) if chunk > 1 else 1
                done = (self._size - 1 + share_of_size) / self._largest
                self.progress(done, f"{len(items)} networks of {self._size} parameter(s): {doing}")
            if time.monotonic() > self.deadline:
                raise _OutOfTime


def _apply(
    method: Callable[[NetworkFits, Item], Result], fits: NetworkFits, items: list[Item]
) -> list[Result]:
    return for_each(method, [(fits, item) for item in items])


def _misfit(trial: Trial) -> float:
    return trial.misfit


def _merge(by_size: dict[int, list[Trial]], trials: Iterable[Trial]) -> None:
    """Add trials to the sorted lists, keeping only the best trial of each form."""
    for new in trials:
        best: dict[Shape, Trial] = {}
        for trial in sorted([*by_size.get(new.shape.size, []), new], key=_misfit):
            best.setdefault(sorted_form(trial.shape), trial)
        by_size[new.shape.size] = list(best.values())
