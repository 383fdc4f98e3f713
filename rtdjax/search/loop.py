"""One loop for every search, whether its objective is compiled in stages or as a whole."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from rtdjax.numerics.arrays import is_traced
from rtdjax.numerics.program import program
from rtdjax.problems.objective import Objective

State = TypeVar("State")


def iterate(going: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    """Inside a program this is a compiled loop. Outside, each step launches the programs of its stages,
    and the state stays on the device between them.
    """
    if is_traced(state):
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def search_program(search: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles `search(objective, ...)` as a whole, unless the objective's stage is compiled apart."""
    whole = program(search)

    @functools.wraps(search)
    def run(objective: Objective, *arguments: Any) -> Any:
        padded = Objective(
            objective.space.padded(objective.stage.width), objective.stage, objective.projection
        )
        return (search if objective.stage.is_apart else whole)(padded, *arguments)

    return run


def widened(array: Any, width: int) -> Any:
    """With zeros for the parameters that only pad a stage."""
    if (count := array.shape[-1]) == width:
        return array
    wide = np.zeros((*array.shape[:-1], width), array.dtype)
    wide[..., :count] = array
    return wide


def narrowed(array: Any, count: int) -> Any:
    return (array if is_traced(array) else np.asarray(array))[..., :count]
