"""The global search: rounds of evolution on a rough misfit, each ending in exact refinement."""

import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rtdjax.data.signals import lag_one_of, looks_white
from rtdjax.errors import check_choice, check_whole
from rtdjax.problems.curvature import Curvature
from rtdjax.problems.problem import FLAT_COST, LONG, Problem
from rtdjax.problems.space import Space
from rtdjax.search.descent import descend_all
from rtdjax.search.evolution import evolve
from rtdjax.search.genetic import Genetic, genetic_search
from rtdjax.search.polish import PERFECT, Polisher
from rtdjax.search.refinement import REFINERS, Candidate

SEARCHES = ("de", "genetic", "none")
# Told the share of the work that is done, and what is going on.
Progress = Callable[[float, str], None]

MEMBERS = 6
_ROUGH_STEPS = 20
_FIRST_ROUGH_STEPS = 14
_MOST_ROUNDS = 10
# Differences in cost below this may be the screen's own error.
_ROUGHNESS = 1e-4 * FLAT_COST


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = 0
    search: str | Genetic = "de"
    refine: str = "levenberg-marquardt"
    max_steps: int = 200
    effort: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.search, Genetic):
            check_choice("search", self.search, SEARCHES)
        check_choice("refinement", self.refine, REFINERS)
        for name, least in (("seed", 0), ("max_steps", 1), ("effort", 1)):
            check_whole(name, getattr(self, name), least)


class Optimum(NamedTuple):
    best: Candidate
    curvature: Curvature
    converged: bool
    others: tuple[Candidate, ...]


def search(polisher: Polisher, settings: Settings, progress: Progress | None = None) -> Optimum | None:
    """Rounds go on until the residuals are mere noise, or further rounds find nothing better."""
    tell = progress or (lambda done, doing: None)
    rng = np.random.default_rng(settings.seed)
    problem = polisher.problem
    found: list[Candidate] = []
    optimum, fruitless, nearly_white = None, 0, False
    global_search = settings.search != "none" and bool(polisher.free.any())
    rounds = _MOST_ROUNDS * settings.effort if global_search else 1
    for number in range(rounds):
        tell(1 - 0.5**number, f"searching, round {number + 1}")
        from_hints = not global_search or (number == 0 and _has_hints(problem))
        starts = [first_population(problem, polisher.objective.space, rng)[0, 0]] if from_hints else []
        if global_search and settings.search == "de":
            # Finer screens cost a compilation, and are of no use where next to nothing is left.
            starts += _champions(polisher, 2 if nearly_white else number, optimum and optimum.best, rng)
        elif global_search:
            chosen = settings.search if isinstance(settings.search, Genetic) else Genetic()
            is_delay = np.array([u.declaration.domain == "delay" for u in problem.searched])
            starts.append(
                genetic_search(problem.objective(problem.rough(number)), is_delay, polisher.free, chosen, rng)
            )
        tell(1 - 0.75 * 0.5**number, f"refining, round {number + 1}")
        # A start that needs many steps is seldom the best; if it is, polishing takes it on.
        brief = copy.copy(polisher)
        brief.max_steps = min(polisher.max_steps, 20) if number == 0 and global_search else polisher.max_steps
        found += [brief.descend(start) for start in starts]
        best = min(found, key=lambda candidate: candidate.cost, default=None)
        if best is None or not np.isfinite(best.cost):
            continue
        if optimum is None or best.cost < optimum.best.cost - polisher.negligible(optimum.best.cost):
            optimum, fruitless = Optimum(*polisher.polish(best), ()), 0
        else:
            fruitless += 1
        if (
            _is_noise(problem, optimum, 2.0 if len(problem.rows) < 2000 else 2.6)
            and number + 1 >= settings.effort
        ):
            break
        # A record may look less than white by chance, and gets just one more round.
        nearly_white = _is_noise(problem, optimum, 4)
        patience = 1 if nearly_white else np.clip(polisher.free.sum() - 2, 1, 3)
        if fruitless >= settings.effort * patience:
            break
    return optimum and optimum._replace(others=tuple(sorted(found, key=lambda candidate: candidate.cost)))


def _is_simple(problem: Problem) -> bool:
    """Two parameters of a flow model without a front leave few valleys to search."""
    free = [u for u in problem.searched if not u.is_fixed]
    return len(free) <= 2 and not problem.may_be_linear and not any(u.front_scale for u in free)


def _has_hints(problem: Problem) -> bool:
    return any(not np.isnan(u.hint) and not u.is_fixed for u in problem.searched)


def first_population(problem: Problem, space: Space, rng: np.random.Generator) -> np.ndarray:
    """Most islands hold plausible guesses, the user's hints first; the rest are drawn evenly."""
    islands = 4 if _is_simple(problem) else 16
    guessed = MEMBERS * (3 * islands // 4)
    guesses = problem.guesses(rng, guessed)
    values = np.full((islands * MEMBERS, len(space.names)), np.nan)
    for column, u in enumerate(problem.searched):
        values[:guessed, column] = guesses.get(u.name, np.nan)
    for pair in problem.order:
        columns = [space.names.index(name) for name in pair]
        both = values[:, columns]
        values[:, columns] = np.where(both[:, :1] > both[:, 1:], both[:, ::-1], both)
    hints = np.array([u.hint for u in problem.searched])
    values[0] = np.where(np.isnan(hints), values[0], hints)
    strata = np.argsort(rng.random(values.shape), axis=0) + rng.random(values.shape)
    strata[0] = len(values) / 2
    unit = np.where(
        [not u.is_fixed for u in problem.searched], space.locate(values, strata / len(values)), 0.5
    )
    return unit.reshape(islands, MEMBERS, len(space.names))


def _mutated(polisher: Polisher, best: Candidate, fresh: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The best candidate so far, with some of its parameters taken from fresh ones."""
    space = polisher.objective.space
    redrawn = rng.random(fresh.shape) < 0.3
    redrawn |= rng.choice(np.flatnonzero(polisher.free), (len(fresh), 1)) == np.arange(fresh.shape[1])
    return space.locate(np.where(redrawn, np.array(space.values(fresh)).T, np.array(space.values(best.unit))))


def _champions(
    polisher: Polisher, number: int, best: Candidate | None, rng: np.random.Generator
) -> list[np.ndarray]:
    """Islands evolve, and the best of each descends into its valley. The deepest few go on."""
    problem = polisher.problem
    rough, found = problem.objective(problem.rough(number)), []
    for _ in range(1 if number == 0 else 4 if rough.misfit is problem.misfit else 2):
        population = first_population(problem, rough.space, rng)
        islands, fresh = len(population), population[:, 1]
        population, costs = evolve(rough, population, 2 * len(problem.searched), rng)
        starts = population[np.arange(islands), costs.argmin(axis=1)]
        # Evolution favours wide valleys. Candidates that have not evolved find the narrow ones.
        if best is None:
            starts[1::2] = fresh[: islands // 2]
        else:
            starts[1::4], starts[::2] = (
                fresh[: islands // 4],
                _mutated(polisher, best, fresh[: islands // 2], rng),
            )
        found += map(Candidate, *descend_all(rough, starts, _ROUGH_STEPS if number else _FIRST_ROUGH_STEPS))
    found.sort(key=lambda candidate: candidate.cost)
    chosen: list[Candidate] = []
    for candidate in found:
        alike = any(
            np.max(np.abs(candidate.unit - other.unit)[polisher.free]) < 0.03
            or candidate.cost < 1.001 * other.cost
            for other in chosen
        )
        if not alike and candidate.cost < (1.3 if number == 0 else 3) * found[0].cost + _ROUGHNESS:
            chosen.append(candidate)
    return [candidate.unit for candidate in chosen[: 3 if number else 1 if polisher.count > LONG else 2]]


def _is_noise(problem: Problem, optimum: Optimum, deviations: float) -> bool:
    """Whether nothing is left to explain: the fit is perfect, or its many residuals are white."""
    if optimum.best.cost < PERFECT:
        return True
    residuals = optimum.curvature.residuals[problem.rows]
    enough = len(residuals) >= (100 if _is_simple(problem) else 300)
    kurtosis = np.mean((residuals**2 / np.mean(residuals**2)) ** 2)
    white = enough and looks_white(len(residuals), lag_one_of(residuals), kurtosis, deviations)
    return optimum.converged and white and not problem.follows_inlet(optimum.curvature.residuals)
