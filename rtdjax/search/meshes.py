"""Checking a column's mesh at the optimum, and refining it until its error is lost in the noise."""

import dataclasses

import numpy as np

from rtdjax.data.findings import warning
from rtdjax.models.column import MOST_CELLS
from rtdjax.search.budget import is_out_of_time
from rtdjax.search.optimise import resumed
from rtdjax.search.polish import Solution
from rtdjax.simulation.ode.method import skewed, with_methods

# The estimated error may add up to so many variances. The true one is several times less, and the parameters
# follow only a part of it.
_LOST_IN_NOISE = 1.0
# On readings without noise, an error of this share of their spread will do.
_LEAST_ERROR = 1e-4
# Each mesh is a compilation, so one that would gain too little is skipped. Halving the cells gains this.
_GAIN_BY_HALVING = 30


def on_sufficient_mesh(solution: Solution) -> Solution:
    while (cells := solution.problem.open_cells) is not None:
        problem, residuals = solution.problem, solution.curvature.residuals[solution.problem.rows]
        worse = dataclasses.replace(problem, misfit=with_methods(problem.misfit, skewed))
        there = solution.polisher.on(worse).curvature(solution.best.unit, is_exact=False)
        squares = np.sum((there.residuals[problem.rows] - residuals) ** 2)
        error = float(np.sqrt(squares / problem.spread))
        allowed = max(np.sqrt(_LOST_IN_NOISE * np.mean(residuals**2) / problem.spread), _LEAST_ERROR)
        if error <= allowed:
            return solution.noting(
                f"Took {cells} cells for the column, whose error does not show in the readings."
            )
        if cells >= MOST_CELLS or is_out_of_time():
            return solution.warning(warning("coarse_mesh", cells=cells, error=error))
        finer = min(cells * (4 if error > _GAIN_BY_HALVING * allowed else 2), MOST_CELLS)
        solution = resumed(solution, problem.adjusted(lambda part, cells=finer: part.on_mesh(cells)))
    return solution
