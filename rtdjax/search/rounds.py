"""The global search: rounds of evolution on a rough misfit, each ending in exact refinement."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rtdjax.data.signals import lag_one_of, whiteness
from rtdjax.errors import check_choice, check_whole
from rtdjax.problems.problem import FLAT_COST, Look, Problem
from rtdjax.problems.space import Space, Unknown
from rtdjax.search.budget import is_out_of_time, tell
from rtdjax.search.descent import PERFECT, descend
from rtdjax.search.evolution import MEMBERS, draws_for, search_islands
from rtdjax.search.genetic import Genetic, genetic_search
from rtdjax.search.multistart import multistart
from rtdjax.search.polish import METHODS, Candidate, Polisher, Solution, lower
from rtdjax.simulation.stages import ISLANDS, WIDTH

SEARCHES = ("de", "genetic", "none")

GENERATIONS_PER_PARAMETER = 2
# Ends closer than this along every axis of the unit cube are one local minimum.
SAME_MINIMUM = 0.03
_MOST_ROUNDS, _MOST_POPULATION = 10, 10**6
# A misfit this small is what is left of a solver's tolerance.
_SOLVER_ERROR = 1e-10 * FLAT_COST
# Differences in cost below this may be the screen's own error.
_ROUGHNESS = 1e-4 * FLAT_COST
# Guesses for a parameter that may have either sign go down to this share of its range.
_SMALLEST_SHARE = 1e-4
# In standard deviations of the lag-one correlation. Residuals below the first are taken for noise, and
# below the second if a further round would be dear. Below the third they get just one more round.
WHITE, _WHITE_WHEN_DEAR, _NEARLY_WHITE = 2.0, 2.6, 4.0
_DEAR_READINGS = 2000
# Fewer readings than these cannot show that nothing is left, for a simple model and for any other.
ENOUGH_READINGS, _ENOUGH_FOR_ANY = 100, 300


@dataclasses.dataclass(frozen=True)
class _Round:
    """How much a round does. Valleys up to `cost_ratio` times the lowest may be among the finalists."""

    look: Look
    populations: int
    rough_steps: int
    cost_ratio: float
    finalists: int
    exact_steps: int | None


# Most records are settled by the first round, so it is brief. A start that needs more steps is seldom
# the best; if it is, polishing takes it on.
_FIRST = _Round(Look.FIRST, populations=1, rough_steps=14, cost_ratio=1.3, finalists=2, exact_steps=20)
_LATER = _Round(Look.COARSE, populations=2, rough_steps=20, cost_ratio=3.0, finalists=3, exact_steps=None)
_BRIEF = dataclasses.replace(_FIRST, look=Look.COARSE)


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int = 0
    search: str | Genetic = "de"
    refine: Any = METHODS[0]
    max_steps: int = 200
    effort: int = 1
    population: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.search, Genetic):
            check_choice("search", self.search, SEARCHES)
        if isinstance(self.refine, str):
            check_choice("refinement", self.refine, METHODS)
        if self.population is not None:
            check_whole("population", self.population, 1, _MOST_POPULATION)
        for name, least in (("seed", 0), ("max_steps", 1), ("effort", 1)):
            check_whole(name, getattr(self, name), least)


def search(polisher: Polisher, settings: Settings, briefly: bool = False) -> Solution | None:
    """Rounds go on until the residuals are mere noise, or further rounds find nothing better.

    A search that only needs a good fit, and not the very best, may go `briefly`.
    """
    problem, rng = polisher.problem, np.random.default_rng(settings.seed)
    is_global = settings.search != "none" and bool(polisher.free.any())
    minima, refined = list[Candidate](), list[float]()
    if not is_global or any(not np.isnan(u.hint) and not u.is_fixed for u in problem.searched):
        hinted = first_population(problem, polisher.objective.space, problem.guesses, rng)[0, 0]
        minima.append(polisher.attempt(hinted, steps=_FIRST.exact_steps if is_global else None))
    if not is_global:
        return polisher.polish(minima[0]) if np.isfinite(minima[0].cost) else None

    optimum, fruitless, work = None, 0, _FIRST
    if problem.is_dear_to_evolve and settings.search == "de" and settings.population is None:
        starts = first_population(problem, polisher.objective.space, problem.guesses, rng, ISLANDS // 2)
        ends, is_agreed = multistart(polisher, starts.reshape(-1, len(polisher.free)))
        minima += [
            polisher.attempt(finalist.unit, steps=_FIRST.exact_steps)
            for finalist in _finalists(polisher, ends, _FIRST)
        ]
        if minima and np.isfinite(lower(*minima).cost):
            tell(0.6, "refining")
            optimum = polisher.polish(lower(*minima))
            is_plain = is_agreed and _whiteness_left(problem, optimum) < _NEARLY_WHITE
            if (settings.effort == 1 and (briefly or is_plain)) or is_out_of_time():
                return _among(optimum, minima)
    if problem.is_long:
        work = dataclasses.replace(work, finalists=1)
    for number in range(_MOST_ROUNDS * settings.effort):
        tell(1 - 0.5**number, f"searching, round {number + 1}")
        if settings.search == "de":
            ends = _lowest_minima(polisher, work, rng, briefly, settings.population)
            # A brief search does not refine the very same end twice.
            starts = [
                end.unit for end in ends if not (briefly and np.isclose(end.cost, refined, 1e-5, 0).any())
            ]
            refined += [end.cost for end in ends]
        else:
            starts = [_genetic_start(polisher, work, settings, rng)]
        tell(1 - 0.75 * 0.5**number, f"refining, round {number + 1}")
        refine = polisher.attempt if minima or len(starts) > 1 else polisher.descend
        minima += [refine(start, steps=work.exact_steps) for start in starts]
        work = _LATER if number % 2 else dataclasses.replace(_LATER, look=Look.FINE)
        if not minima or not np.isfinite((best := lower(*minima)).cost):
            continue
        if optimum is None or polisher.improves(best, optimum.best):
            optimum, fruitless = polisher.polish(best), 0
        else:
            fruitless += 1
        pattern = _pattern_left(problem, optimum)
        is_noise = pattern < (WHITE if len(problem.rows) < _DEAR_READINGS else _WHITE_WHEN_DEAR)
        patience = np.clip(polisher.free.sum() - 2, 1, 3)
        if problem.is_solved:
            work, patience = _BRIEF, 1
        elif briefly:
            work, patience = _BRIEF, int(not _is_simple(problem) or settings.effort > 1)
        elif pattern < _NEARLY_WHITE:  # a finer look costs a compilation, and next to nothing is left
            work, patience = _LATER, 1
        if (is_noise and number + 1 >= settings.effort) or fruitless >= settings.effort * patience:
            break
        if is_out_of_time():
            break
    return optimum and _among(optimum, minima)


def _among(optimum: Solution, minima: list[Candidate]) -> Solution:
    return optimum._replace(others=tuple(sorted(minima, key=lambda candidate: candidate.cost)))


def first_population(
    problem: Problem,
    space: Space,
    guesses: Callable[[np.random.Generator, int], Mapping[str, np.ndarray]],
    rng: np.random.Generator,
    islands: int = ISLANDS,
) -> np.ndarray:
    """Most islands hold plausible guesses, the user's hints first; the rest are drawn evenly.

    Guesses with a leading axis over records give a population for each.
    """
    searched, size, guessed = problem.searched, islands * MEMBERS, MEMBERS * max(3 * islands // 4, 1)
    plausible = guesses(rng, guessed)
    records = max((array.shape[:-1] for array in plausible.values()), default=())
    values, names = np.full((*records, size, len(searched)), np.nan), [u.name for u in searched]
    for column, name in enumerate(names):
        values[..., :guessed, column] = plausible.get(name, np.nan)
    for column, u in enumerate(searched):
        if u.declaration.domain == "real" and u.knee == np.inf and not u.is_fixed:
            values[..., :guessed, column] = _of_any_size(u, rng, guessed)
    for pair in problem.order:
        columns = [names.index(name) for name in pair]
        both = values[..., columns]
        values[..., columns] = np.where(both[..., :1] > both[..., 1:], both[..., ::-1], both)
    hints = np.array([u.hint for u in searched])
    values[..., 0, :] = np.where(np.isnan(hints), values[..., 0, :], hints)
    strata = np.argsort(rng.random((size, len(names))), axis=0) + rng.random((size, len(names)))
    strata[0] = size / 2
    unit = np.where([u.is_fixed for u in searched], 0.5, space.locate(values, strata / size))
    return unit.reshape(*records, islands, MEMBERS, len(names))


def _of_any_size(u: Unknown, rng: np.random.Generator, count: int) -> np.ndarray:
    """A wide range around zero seldom means that a large value is likelier. NaN for one outside the range."""
    signs = np.sign(np.where(rng.random(count) < 0.5, u.hint, np.nan))
    signs = np.where(np.isnan(signs), np.sign(rng.uniform(u.low, u.high, count)), signs)
    drawn = signs * max(-u.low, u.high) * _SMALLEST_SHARE ** rng.random(count)
    return np.where((u.low < drawn) & (drawn < u.high), drawn, np.nan)


def _lowest_minima(
    polisher: Polisher, work: _Round, rng: np.random.Generator, briefly: bool, size: int | None
) -> list[Candidate]:
    problem, count = polisher.problem, len(polisher.free)
    rough, minima = problem.objective(problem.rough(work.look)), list[Candidate]()
    islands = ISLANDS if rough.stage.is_apart else islands_for(problem)
    populations = 1 if _is_simple(problem) and islands == ISLANDS else work.populations
    if size is not None:
        # Whole islands, and beyond the usual number whole populations, which need no program of their own.
        islands, populations = min(-(-size // MEMBERS), ISLANDS), -(-size // (MEMBERS * ISLANDS))
    for _ in range(populations):
        population = first_population(problem, rough.space, problem.guesses, rng, islands)
        # Evolution costs a program for each model, and a brief search needs it only to tell fronts apart.
        if briefly and problem.fronts.moving.sum() < 2:
            ends = descend(rough, _one_from_each(population), work.rough_steps, moving=polisher.free)
        else:
            # A fixed parameter needs no search, but up to the usual width all count, to share programs.
            generations = GENERATIONS_PER_PARAMETER * min(count, max(int(polisher.free.sum()), WIDTH))
            draws = draws_for(islands, count, generations, rng)
            ends = search_islands(rough, population, draws, np.nan, work.rough_steps, polisher.free)
        minima += map(Candidate, ends.unit, ends.cost)
    return _finalists(polisher, minima, work)


def _finalists(polisher: Polisher, minima: list[Candidate], work: _Round) -> list[Candidate]:
    minima = sorted(minima, key=lambda candidate: candidate.cost)
    chosen: list[Candidate] = []
    for candidate in minima:
        is_known = any(
            np.max(np.abs(candidate.unit - other.unit)[polisher.free]) < SAME_MINIMUM
            or candidate.cost < 1.001 * other.cost
            for other in chosen
        )
        if not is_known and candidate.cost < work.cost_ratio * minima[0].cost + _ROUGHNESS:
            chosen.append(candidate)
    return chosen[: work.finalists]


def _one_from_each(population: np.ndarray) -> np.ndarray:
    """The guesses by moments, which come first, and then a member of each other island."""
    return np.concatenate([population[0, : MEMBERS // 2], population[MEMBERS // 2 :, 0]])


def _genetic_start(
    polisher: Polisher, work: _Round, settings: Settings, rng: np.random.Generator
) -> np.ndarray:
    problem = polisher.problem
    is_delay = np.array([u.declaration.domain == "delay" for u in problem.searched])
    objective = problem.objective(problem.rough(work.look), in_stages=False)
    chosen = settings.search if isinstance(settings.search, Genetic) else Genetic()
    if settings.population is not None:
        chosen = dataclasses.replace(chosen, population=settings.population)
    return genetic_search(objective, is_delay, polisher.free, chosen, rng)


def _is_simple(problem: Problem) -> bool:
    """Two parameters of a flow model without a front leave few local minima to search."""
    free = sum(not u.is_fixed for u in problem.searched)
    return free <= 2 and not problem.may_be_linear and not problem.fronts.moving.any()


def islands_for(problem: Problem) -> int:
    """For a search that is compiled as a whole. One in stages shares the programs of a fixed number."""
    return ISLANDS // 4 if _is_simple(problem) else ISLANDS


def _pattern_left(problem: Problem, optimum: Solution) -> float:
    """How far the residuals are from white noise, as `whiteness` has it; infinite if that cannot be told."""
    if optimum.best.cost < PERFECT:
        return 0.0
    if len(problem.rows) < (ENOUGH_READINGS if _is_simple(problem) else _ENOUGH_FOR_ANY):
        return np.inf
    return _whiteness_left(problem, optimum)


def leaves_pattern(solution: Solution) -> bool:
    return _whiteness_left(solution.problem, solution) >= _NEARLY_WHITE


def _whiteness_left(problem: Problem, optimum: Solution) -> float:
    each = [optimum.curvature.residuals[series.rows] for series in problem.series]
    residuals = np.concatenate([part / (np.linalg.norm(part) / np.sqrt(len(part)) or 1) for part in each])
    if not optimum.converged:
        return np.inf
    if optimum.best.cost < _SOLVER_ERROR and problem.is_solved:
        return 0.0
    kurtosis = np.mean((residuals**2 / np.mean(residuals**2)) ** 2)
    pattern = float(whiteness(len(residuals), lag_one_of(residuals), kurtosis))
    if pattern < _NEARLY_WHITE and problem.echoes_inlet(optimum.curvature.residuals):
        return np.inf
    return pattern
