"""One loop for every search, whether its objective is compiled in stages or as a whole."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike

from rtdjax.numerics.arrays import is_traced
from rtdjax.numerics.program import program
from rtdjax.problems.objective import SearchObjective
from rtdjax.search.budget import count_step, is_out_of_time

State = TypeVar("State")
Result = TypeVar("Result")


def iterate(going: Callable[[State], ArrayLike], step: Callable[[State], State], state: State) -> State:
    """Apply `step` while `going` holds: as `lax.while_loop` under a trace, and as a Python loop otherwise.

    In the Python loop each step launches its own compiled programs, and the state stays on the device.
    That loop ends with the fit's budget, though not before its first step.
    """
    if is_traced(state):
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
        count_step()
        if is_out_of_time():
            break
    return state


def search_program(search: Callable[..., Result]) -> Callable[..., Result]:
    """Compile `search(objective, ...)` as one program, unless the objective's stage is compiled apart."""
    compiled = program(search)

    @functools.wraps(search)
    def run(objective: SearchObjective, *arguments: Any) -> Result:
        space = objective.space.padded(objective.stage.width)
        padded = SearchObjective(space, objective.stage, objective.projection)
        if objective.stage.is_apart:
            return search(padded, *arguments)
        return compiled(padded, *arguments)

    return run


def widened(array: Any, width: int) -> Any:
    """Pad the last axis with zeros, up to the number of parameters that a stage was compiled for."""
    if (count := array.shape[-1]) == width:
        return array
    wide = np.zeros((*array.shape[:-1], width), array.dtype)
    wide[..., :count] = array
    return wide


def narrowed(array: Any, count: int) -> Any:
    """Undo `widened` by keeping the first `count` parameters."""
    return (array if is_traced(array) else np.asarray(array))[..., :count]
