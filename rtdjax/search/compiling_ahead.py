"""Compiling what the end of a fit of equations needs, while its search runs."""

import contextlib
import dataclasses
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rtdjax.numerics.tuning import is_for_accelerator
from rtdjax.problems.problem import Problem
from rtdjax.simulation.ode.method import with_methods


@contextlib.contextmanager
def compiling_second_derivatives(problem: Problem) -> Iterator[None]:
    """On another core while the search runs, once the solver is chosen. A solve of no steps is enough."""
    with ThreadPoolExecutor(1) as pool:
        if problem.is_solved and problem.searched and not (problem.is_on_grid or is_for_accelerator()):
            at_once = with_methods(
                problem.misfit, lambda method: dataclasses.replace(method, most_steps=np.float64(-1))
            )
            objective, middle = problem.objective(at_once), np.full((1, len(problem.searched)), 0.5)
            pool.submit(objective.stage.second_derivatives, objective.space.values(middle), middle[0])
        yield
