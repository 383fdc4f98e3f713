"""The search over networks, from small to large: all of the small ones, then a beam."""

import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from rtdjax.batches.cluster import run_tasks
from rtdjax.fitting.scores import criterion
from rtdjax.numerics.inlet import SPIKE
from rtdjax.search.rounds import Progress
from rtdjax.structure.network_fits import NetworkFits, Trial
from rtdjax.structure.shapes import Shape, has_unmixed_path, is_needed, networks, sorted_form, variations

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
# Times the misfit of the best smaller network.
_HOPELESS = 2.0


class _OutOfTime(Exception):
    pass


class Exploration:
    """`rough` and `exact` hold the trials of each size, best first."""

    def __init__(
        self,
        fits: NetworkFits,
        exhaustive: int,
        screen: tuple[tuple[bool, int], float] | None,
        deadline: float,
        cluster: Any,
        progress: Progress | None,
    ) -> None:
        self.fits, self.exhaustive, self.screen = fits, exhaustive, screen
        self.deadline, self.cluster, self.progress = deadline, cluster, progress
        self.rough: dict[int, list[Trial]] = {}
        self.exact: dict[int, list[Trial]] = {}
        self.independent = float(len(fits.empty.time))
        self.tried = self.screened_out = 0
        self._size = self._largest = 1
        # The rough misfit at which each form was last refined.
        self._refined: dict[Shape, float] = {}

    def run(self, largest: int) -> str:
        """Returns why the search was cut short, if it was."""
        self._largest = largest
        try:
            for size in range(1, largest + 1):
                self._size = size
                self._explore(size)
                # While much is unexplained, a small network can lead for several sizes.
                if (
                    size >= self.exhaustive
                    and (best := self.ranked())
                    and size >= best[0].shape.size + _PATIENCE
                ):
                    break
        except _OutOfTime:
            return "ran out of its time budget"
        except KeyboardInterrupt:
            return "was interrupted"
        return ""

    def ranked(self) -> list[Trial]:
        trials = [trial for trials in self.exact.values() for trial in trials if np.isfinite(trial.misfit)]
        return sorted(
            trials,
            key=lambda one: criterion(one.misfit, one.shape.size + 2, self.independent, CHOICE_PENALTY),
        )

    def _explore(self, size: int) -> None:
        shapes, rough = self._candidates(size), self.rough.setdefault(size, [])
        if self.screen is not None:
            verdicts = list(self._each(_may_give, [(shape, *self.screen) for shape in shapes], "screening"))
            self.screened_out += len(shapes) - sum(verdicts)
            shapes = list(itertools.compress(shapes, verdicts))
        smaller = [trials[0].misfit for trials in self.rough.values() if trials]
        roughly = functools.partial(NetworkFits.roughly, hopeless=_HOPELESS * min(smaller, default=np.inf))
        for trial in self._each(roughly, shapes, "searching"):
            rough.append(trial)
            self.tried += 1
        rough.sort(key=lambda trial: trial.misfit)
        self._keep(self.rough, self._each(NetworkFits.thoroughly, rough[:_SECOND_LOOKS], "a second look", 1))
        # A network that the first look missed is often one step from a good one, of this size or larger.
        near = [
            one
            for trial in self.rough[size][:_BEAM]
            for one in variations(trial.shape, self.fits.elements.sizes)
        ]
        near = self._distinct(one for one in near if size - 2 <= one.size <= size)
        self._keep(
            self.rough, self._each(functools.partial(NetworkFits.roughly, attempt=4), near, "neighbours", 2)
        )
        finalists = [
            trial
            for own in range(size, size - 3, -1)
            for trial in self.rough.get(own, [])[: _FINALISTS if own == size else 2]
            if trial.misfit < 0.97 * self._refined.get(sorted_form(trial.shape), np.inf)
        ]
        self._refined |= {sorted_form(trial.shape): trial.misfit for trial in finalists}
        self._keep(self.exact, self._each(NetworkFits.exactly, finalists, "refining", 1))
        closest = min(self.ranked(), key=lambda trial: trial.misfit, default=None)
        if closest is not None and closest.shape.size == size:
            independent, explained = self.fits.noise_left(closest)
            self.independent = max(independent, min(len(self.fits.empty.time), _FEWEST_INDEPENDENT))
            if explained:  # only an addition to the best could still stand out of the noise
                self.exhaustive = min(self.exhaustive, max(size, 3))

    def _candidates(self, size: int) -> list[Shape]:
        """Variations of the best smaller networks start from their values."""
        sizes = self.fits.elements.sizes
        parents = sorted(
            (trial for own in range(size - 4, size) for trial in self.exact.get(own, [])[:_BEAM]),
            key=lambda trial: trial.misfit,
        )
        grown = (
            shape for parent in parents for shape in variations(parent.shape, sizes) if shape.size == size
        )
        listed = networks(size, sizes) if size <= self.exhaustive else []
        return self._distinct(itertools.chain(grown, listed), None if listed else _MOST_VARIATIONS)

    def _distinct(self, shapes: Iterable[Shape], most: int | None = None) -> list[Shape]:
        """The first of each form, leaving out those that are not needed or that the samples could not
        show.
        """
        found: dict[Shape, Shape] = {}
        for shape in shapes:
            if len(found) == most:
                break
            unseen = SPIKE in self.fits.empty.inlet.sizes and has_unmixed_path(shape)
            if (form := sorted_form(shape)) not in found and shape.size and not unseen and is_needed(shape):
                found[form] = shape
        return list(found.values())

    @staticmethod
    def _keep(table: dict[int, list[Trial]], trials: Iterable[Trial]) -> None:
        """The better trial of each form."""
        for trial in trials:
            best: dict[Shape, Trial] = {}
            for one in sorted([*table.get(trial.shape.size, []), trial], key=lambda one: one.misfit):
                best.setdefault(sorted_form(one.shape), one)
            table[trial.shape.size] = list(best.values())

    def _each(
        self, method: Callable[[NetworkFits, Any], Any], items: list, doing: str, chunk: int = _CHUNK
    ) -> Iterator[Any]:
        tasks = [(method, self.fits, items[first : first + chunk]) for first in range(0, len(items), chunk)]
        for number, results in enumerate(run_tasks(_apply, tasks, self.cluster), 1):
            yield from results
            if self.progress is not None:
                done = (self._size - 1 + (number / len(tasks) if chunk > 1 else 1)) / self._largest
                self.progress(done, f"{len(items)} networks of {self._size} parameter(s): {doing}")
            if time.monotonic() > self.deadline:
                raise _OutOfTime


def _apply(method: Callable[[NetworkFits, Any], Any], fits: NetworkFits, items: list) -> list:
    return [method(fits, item) for item in items]


def _may_give(fits: NetworkFits, item: tuple) -> bool:
    return fits.may_give(*item)
