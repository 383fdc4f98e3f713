"""The global search: rounds of evolution on a rough misfit, each ending in exact refinement."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rtdjax.errors import InputError, check_choice
from rtdjax.estimation.curvature import Curvature
from rtdjax.estimation.evolution import evolve
from rtdjax.estimation.polish import PERFECT, Polisher
from rtdjax.estimation.problem import FLAT_COST, Problem
from rtdjax.estimation.refinement import REFINERS, Candidate

SEARCHES = ("de", "none")
# Told the share of the work that is done, and what is going on.
Progress = Callable[[float, str], None]

_ISLANDS = 4
_MOST_ROUNDS = 6


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = 0
    search: str = "de"
    refine: str = "levenberg-marquardt"
    max_steps: int = 200
    effort: int = 1

    def __post_init__(self) -> None:
        check_choice("search", self.search, SEARCHES)
        check_choice("refinement", self.refine, REFINERS)
        for name, least in (("seed", 0), ("max_steps", 1), ("effort", 1)):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or not least <= value < 2**63:
                raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")


class Optimum(NamedTuple):
    best: Candidate
    curvature: Curvature
    converged: bool
    others: tuple[Candidate, ...]


def search(polisher: Polisher, settings: Settings, progress: Progress | None = None) -> Optimum:
    """Rounds go on until the residuals are mere noise, or further rounds find nothing better."""
    tell = progress or (lambda done, doing: None)
    rng = np.random.default_rng(settings.seed)
    problem = polisher.problem
    found: list[Candidate] = []
    optimum, fruitless = None, 0
    global_search = settings.search != "none" and polisher.free.any()
    rounds = _MOST_ROUNDS * settings.effort if global_search else 1
    for number in range(rounds):
        tell(1 - 0.5**number, f"searching, round {number + 1}")
        population = _first_population(problem, polisher, rng)
        starts = [population[0, 0]] if not global_search or (number == 0 and _has_hints(problem)) else []
        if global_search:
            starts += _champions(problem, polisher, population, number, rng)
        tell(1 - 0.75 * 0.5**number, f"refining, round {number + 1}")
        found += [polisher.descend(start) for start in starts]
        best = min(found, key=lambda candidate: candidate.cost, default=None)
        if best is None or not np.isfinite(best.cost):
            continue
        if optimum is None or best.cost < optimum.best.cost - polisher.negligible(optimum.best.cost):
            optimum, fruitless = Optimum(*polisher.polish(best), ()), 0
        else:
            fruitless += 1
        explained = _is_noise(problem, optimum) and number + 1 >= settings.effort
        if explained or fruitless >= settings.effort * (1 + (polisher.free.sum() > 3)):
            break
    if optimum is None:
        raise InputError(
            "The model could not be simulated for any candidate. Check its equations, its fixed values and its bounds."
        )
    return optimum._replace(others=tuple(sorted(found, key=lambda candidate: candidate.cost)))


def _has_hints(problem: Problem) -> bool:
    return any(not np.isnan(u.hint) and not u.is_fixed for u in problem.searched)


def _first_population(problem: Problem, polisher: Polisher, rng: np.random.Generator) -> np.ndarray:
    """Two thirds are plausible guesses, the user's hints first; the rest are drawn evenly."""
    searched = problem.searched
    members = max(10, 3 * len(searched))
    guessed = _ISLANDS * (2 * members // 3)
    guesses = problem.guesses(rng, guessed)
    values = np.full((_ISLANDS * members, len(searched)), np.nan)
    for column, u in enumerate(searched):
        values[:guessed, column] = guesses.get(u.name, np.nan)
        values[0, column] = values[0, column] if np.isnan(u.hint) else u.hint
    strata = np.argsort(rng.random(values.shape), axis=0) + rng.random(values.shape)
    strata[0] = len(values) / 2
    unit = polisher.objective.space.locate(values, strata / len(values))
    return np.where(polisher.free, unit, 0.5).reshape(members, _ISLANDS, len(searched)).swapaxes(0, 1)


def _champions(
    problem: Problem, polisher: Polisher, population: np.ndarray, number: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """The best of each island, best first, without those that are alike or far behind."""
    rough = problem.objective(problem.rough(number))
    for _ in range(1 + min(number, 2)):
        population, costs = evolve(rough, population, 6 + 6 * len(problem.searched), rng)
    ranked = sorted(zip(costs.min(axis=1), range(_ISLANDS), costs.argmin(axis=1), strict=True))
    chosen: list[np.ndarray] = []
    for cost, island, member in ranked:
        unit = population[island, member]
        alike = any(np.max(np.abs(unit - other)[polisher.free]) < 0.02 for other in chosen)
        if np.isfinite(cost) and not alike and (number > 0 or cost < 3 * ranked[0][0] + 1e-3 * FLAT_COST):
            chosen.append(unit)
    return chosen


def _is_noise(problem: Problem, optimum: Optimum) -> bool:
    """Whether nothing is left to explain: the fit is perfect, or its many residuals are uncorrelated."""
    if optimum.best.cost < PERFECT:
        return True
    residuals = optimum.curvature.residuals[problem.rows]
    lag_one = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    return optimum.converged and len(residuals) >= 50 and lag_one * np.sqrt(len(residuals)) < 2
