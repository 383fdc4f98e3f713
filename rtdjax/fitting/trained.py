"""The fit of a model with trainable fields, and what a fit says of the arrays that it holds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from rtdjax.errors import InputError
from rtdjax.models.parameters import taking
from rtdjax.models.weights import WEIGHTS, other_arrays
from rtdjax.problems.problem import Problem
from rtdjax.search.polish import METHODS, Optimum, Polisher
from rtdjax.search.rounds import Settings
from rtdjax.search.training import train
from rtdjax.uncertainty.diagnosis import listed


def naming_held_arrays(problem: Problem, model: Any) -> Problem:
    held = [one for one in other_arrays(model) if not one.is_trained and one.name]
    networks, plain = ([one.name for one in held if one.is_network == kind] for kind in (True, False))
    if plain:
        problem = problem.noting(
            f"Held the arrays {listed(plain)} as they were given: they are no parameters."
        )
    if not networks:
        return problem
    said = (
        f"The weights of {listed(networks)} were held, and not trained. To train them, declare the field as "
        "rtdjax.trainable()."
    )
    return dataclasses.replace(problem, warnings=(said, *problem.warnings))


def trained(
    polisher: Polisher, optimum: Optimum, model: Any, settings: Settings, pose: Callable[[Any], Problem]
) -> tuple[Polisher, Optimum]:
    """From the best parameters for the first weights. `pose` makes the problem for another model."""
    before = polisher.problem
    if not before.weights:
        raise InputError(
            "Trainable fields need an ODE or a callable module. A flow element cannot have them."
        )
    found = train(before, optimum.curvature.values, before.weights, settings.refine, settings.max_steps)
    problem = pose(taking(model, {WEIGHTS: found.values[WEIGHTS]}))
    names = listed([one.name for one in other_arrays(model) if one.is_trained])
    said = (
        f"Trained the {sum(own.size for own in before.weights)} weights of {names}, which have no errors of "
        "their own. The errors of the parameters allow, to first order, for what other weights could mimic."
    )
    polisher = Polisher(problem.noting(said), METHODS[0], settings.max_steps)
    start = polisher.objective.space.locate(np.array([float(found.values[u.name]) for u in problem.searched]))
    optimum = polisher.polish(polisher.descend(start))
    return polisher, optimum._replace(converged=optimum.converged and found.is_level)
