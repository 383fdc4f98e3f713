"""The search for one problem's optimum, as the host runs it: global, then calibrated and verified."""

import dataclasses
from collections.abc import Callable

import numpy as np

from rtdjax.data.findings import warning
from rtdjax.errors import InputError
from rtdjax.problems.problem import Problem
from rtdjax.search.budget import is_out_of_time
from rtdjax.search.compiling_ahead import compiling_second_derivatives
from rtdjax.search.newton import sharpened
from rtdjax.search.polish import METHODS, Candidate, Polisher, Solution, lower
from rtdjax.search.rounds import Settings, leaves_pattern, search
from rtdjax.search.solve import Calibrator, calibrate
from rtdjax.search.stiffness import limit_that_binds, more_patient, stiffer_at
from rtdjax.search.widening import widened_as_needed

# The first search is by least squares. If calibration then raises its sum of squares by more than so many
# variances, the criterion differs enough for another local minimum to be the best.
_DIFFERENT_CRITERION = 4


def optimise(problem: Problem, settings: Settings, briefly: bool) -> Solution:
    """Finds the optimum with no guess. Limits, robust losses and priors come in once the noise is known."""

    def global_search(polisher: Polisher) -> Solution | None:
        return search(polisher, settings, briefly)

    polisher = Polisher(problem, settings.refine, settings.max_steps, briefly)
    with compiling_second_derivatives(problem):
        solution = global_search(polisher)
    if (
        not (solution and is_out_of_time())
        and (stiff := stiffer_at(problem, solution and solution.best.unit)) is not None
    ):
        solution = global_search(polisher.on(stiff))
    if problem.is_solved and (solution is None or (leaves_pattern(solution) and not is_out_of_time())):
        solution = _with_more_steps(solution, polisher, global_search)
    if solution is None:
        raise InputError(
            "The model could not be simulated for any candidate. Check its equations, its initial state, "
            "its fixed values and its bounds."
            + (
                " If it needs very many steps, raise max_steps in engine=Diffrax(...)."
                if problem.is_solved
                else ""
            )
        )
    solution = widened_as_needed(solution, global_search)
    if not problem.needs_calibration:
        is_smooth = problem.may_be_linear and settings.refine == METHODS[0] and not problem.jumps
        return sharpened(solution) if is_smooth else solution
    first, solution = solution, calibrated(solution)
    rise = first.polisher.evaluate(solution.best.unit).cost / (first.best.cost + 1e-300) - 1
    if rise * len(problem.rows) > _DIFFERENT_CRITERION and not problem.is_solved:
        again = search(solution.polisher, settings, True)
        if again is not None and solution.polisher.improves(again.best, solution.best):
            return calibrated(again)
    return solution


def _with_more_steps(
    solution: Solution | None, polisher: Polisher, search: Callable[[Polisher], Solution | None]
) -> Solution | None:
    """Searches again if the fit is poor, and candidates were given up that more steps would solve."""
    problem = polisher.problem if solution is None else solution.problem
    if (patient := more_patient(problem)) is not None:
        again = search(polisher.on(patient))
        if solution is None or (again is not None and polisher.improves(again.best, solution.best)):
            solution = again
    if solution is not None and leaves_pattern(solution) and (limit := limit_that_binds(solution.problem)):
        return solution.warning(warning("step_limit", steps=limit))
    return solution


def resumed(earlier: Solution, problem: Problem) -> Solution:
    """Fits the same model, posed anew on other rows, from the values at the earlier optimum."""
    polisher = earlier.polisher.on(problem)
    start = polisher.objective.space.locate(earlier.polisher.values(earlier.best))
    return calibrated(polisher.polish(polisher.attempt(start)))


def refit(earlier: Solution, problem: Problem) -> Solution:
    """Fits a problem that differs little, from the earlier optimum or another of its local minima."""
    return calibrated(earlier.polisher.on(problem).refit(earlier))


def calibrated(solution: Solution) -> Solution:
    """Moves to the optimum under the noise levels and priors that hold there, if the criterion has any."""
    problem, polisher = solution.problem, solution.polisher
    if not problem.needs_calibration:
        return solution
    values = problem.named(solution.curvature.values)
    readings = solution.curvature.misses[: len(problem.misfit.readings)]
    misses = np.append(readings, [values[name] for name in problem.priors])
    free_count = sum(not unknown.is_fixed for unknown in problem.unknowns)
    calibrator = Calibrator(tuple(problem.priors.values()), free_count, problem.loss_scale)
    problem = dataclasses.replace(problem, calibration=problem.calibration or problem.first_calibration())
    about = solution.best.unit, misses, calibrator, polisher.free, polisher.max_steps
    calibration, ends, is_settled = calibrate(problem.objective(), *about)
    polisher = polisher.on(dataclasses.replace(problem, calibration=calibration))
    others = tuple(polisher.attempt_other_minima(solution))
    best = lower(Candidate(ends.unit[0], float(ends.cost[0])), *others)
    polished = polisher.polish(best)
    return polished._replace(converged=polished.converged and bool(is_settled), others=others)
