"""The search over networks, from small to large: all of the small ones, then a beam."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rtdjax.estimation.cluster import run_tasks
from rtdjax.estimation.ranking import criterion
from rtdjax.estimation.search import Progress
from rtdjax.numerics.inlet import SPIKE
from rtdjax.structure.shapes import Shape, has_unmixed_path, is_needed, networks, sorted_form, variations
from rtdjax.structure.workbench import Trial, Workbench

# There are about four times as many networks for each further parameter, and so many more ways to fit noise.
CHOICE_PENALTY = 2 * np.log(4)
_BEAM = 3
_MOST_VARIATIONS = 100
_SECOND_LOOKS = 10
_FINALISTS = 5
_PATIENCE = 2
_CHUNK = 6


class _OutOfTime(Exception):
    pass


class Exploration:
    """`rough` and `exact` hold the trials of each size, best first."""

    def __init__(
        self,
        bench: Workbench,
        exhaustive: int,
        screen: tuple[tuple[bool, int], float] | None,
        deadline: float,
        cluster: Any,
        progress: Progress | None,
    ) -> None:
        self.bench, self.exhaustive, self.screen = bench, exhaustive, screen
        self.deadline, self.cluster, self.progress = deadline, cluster, progress
        self.rough: dict[int, list[Trial]] = {}
        self.exact: dict[int, list[Trial]] = {}
        self.independent = float(len(bench.setup.time))
        self.tried = self.screened_out = 0
        self._size = self._largest = 1

    def run(self, largest: int) -> str:
        """Returns why the search was cut short, if it was."""
        self._largest = largest
        try:
            for size in range(1, largest + 1):
                self._size = size
                self._explore(size)
                if (best := self.ranked()) and size >= best[0].shape.size + _PATIENCE + (
                    size > self.exhaustive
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
        for trial in self._each(Workbench.roughly, shapes, "searching"):
            rough.append(trial)
            self.tried += 1
        rough.sort(key=lambda trial: trial.misfit)
        rough[:_SECOND_LOOKS] = sorted(
            self._each(Workbench.thoroughly, rough[:_SECOND_LOOKS], "a second look", 1),
            key=lambda trial: trial.misfit,
        )
        for trial in self._each(Workbench.exactly, rough[:_FINALISTS], "refining", 1):
            self.exact[size] = sorted([*self.exact.get(size, []), trial], key=lambda one: one.misfit)
        closest = min(self.ranked(), key=lambda trial: trial.misfit, default=None)
        if closest is not None and closest.shape.size == size:
            self.independent = max(
                self.bench.independent_readings(closest), min(len(self.bench.setup.time), 30)
            )

    def _candidates(self, size: int) -> list[Shape]:
        """Variations of the best smaller networks start from their values."""
        sizes = self.bench.kit.sizes
        parents = sorted(
            (trial for own in range(size - 4, size) for trial in self.exact.get(own, [])[:_BEAM]),
            key=lambda trial: trial.misfit,
        )
        grown = (
            shape for parent in parents for shape in variations(parent.shape, sizes) if shape.size == size
        )
        listed = networks(size, sizes) if size <= self.exhaustive else []
        found: dict[Shape, Shape] = {}
        for shape in itertools.chain(grown, listed):
            if not listed and len(found) == _MOST_VARIATIONS:
                break
            unseen = SPIKE in self.bench.setup.inlet.sizes and has_unmixed_path(shape)
            if (form := sorted_form(shape)) not in found and not unseen and is_needed(shape):
                found[form] = shape
        return list(found.values())

    def _each(
        self, method: Callable[[Workbench, Any], Any], items: list, doing: str, chunk: int = _CHUNK
    ) -> Iterator[Any]:
        tasks = [(method, self.bench, items[first : first + chunk]) for first in range(0, len(items), chunk)]
        for number, results in enumerate(run_tasks(_apply, tasks, self.cluster), 1):
            yield from results
            if self.progress is not None:
                done = (self._size - 1 + (number / len(tasks) if chunk > 1 else 1)) / self._largest
                self.progress(done, f"{len(items)} networks of {self._size} parameter(s): {doing}")
            if time.monotonic() > self.deadline:
                raise _OutOfTime


def _apply(method: Callable[[Workbench, Any], Any], bench: Workbench, items: list) -> list:
    return [method(bench, item) for item in items]


def _may_give(bench: Workbench, item: tuple) -> bool:
    return bench.may_give(*item)
