"""Choosing between the explicit and the implicit solver for a user's equations, and its number of steps."""

import dataclasses
import itertools

import numpy as np

from rtdjax.problems.problem import Look, Problem
from rtdjax.simulation.ode.method import Method, methods_in, with_methods

# They leave out the ends of each range, which are wide on purpose.
_CANDIDATES, _MIDDLE = 16, (0.15, 0.85)
# The implicit solver takes over if the explicit one fails on this share of them, and it on at most half as
# many.
_MANY = 0.3
# An optimum that needs this share of the steps that a search allows lies next to candidates that were lost.
_NEAR_THE_LIMIT = 1 / 3
# So many candidates that failed are tried with more steps: with all that are allowed, and so many times that.
_RETRIED, _FAR_MORE = 3, 5.0


def with_fitting_solver(problem: Problem, seed: int) -> Problem:
    """Before the search, by how many random candidates each solver fails on."""
    if (stiff := problem.stiffer()) is None or not problem.searched:
        return problem
    unit = _candidates(problem, seed)
    failing = _share_failing(problem, unit)
    is_stiff = failing > _MANY and _share_failing(stiff, unit) <= failing / 2
    return stiff if is_stiff else problem


def stiffer_at(problem: Problem, unit: np.ndarray | None) -> Problem | None:
    """After the search, if the explicit solver struggled at its optimum or found none."""
    if (stiff := problem.stiffer()) is None or unit is None:
        return stiff
    return stiff if problem.unknowns and _share_failing(problem, unit[None], _NEAR_THE_LIMIT) else None


def more_patient(problem: Problem) -> Problem | None:
    """Returns the problem with all of `max_steps` for the search, if that solves more candidates."""
    patient = _patient(problem)
    return patient if _solves_more(problem, patient, 1.0) else None


def limit_that_binds(problem: Problem) -> int | None:
    """Returns `max_steps` if more candidates could be solved with more."""
    patient = _patient(problem)
    return (
        int(methods_in(problem.misfit)[0].most_steps) if _solves_more(patient, patient, _FAR_MORE) else None
    )


def _patient(problem: Problem) -> Problem:
    return problem.adjusted(lambda part: dataclasses.replace(part, is_patient=True))


def _solves_more(problem: Problem, other: Problem, patience: float) -> bool:
    if not problem.searched:
        return False
    failed = (
        point[None] for point in _candidates(problem, 0, (0, 1)) if _share_failing(problem, point[None])
    )
    return any(not _share_failing(other, point, patience) for point in itertools.islice(failed, _RETRIED))


def _candidates(problem: Problem, seed: int, within: tuple[float, float] = _MIDDLE) -> np.ndarray:
    return np.random.default_rng(seed).uniform(*within, (_CANDIDATES, len(problem.searched)))


def _share_failing(problem: Problem, unit: np.ndarray, patience: float = 1.0) -> float:
    def hurried(method: Method) -> Method:
        return dataclasses.replace(method, most_steps=method.most_steps * patience)

    objective = problem.objective(with_methods(problem.rough(Look.FIRST), hurried), in_stages=True)
    outputs = objective.stage.with_jacobian(objective.space.values(unit))[0][0]
    return float(np.mean(np.isnan(outputs[:, problem.rows]).any(axis=1)))
