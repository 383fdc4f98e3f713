"""Reading off a traced function what depends on what. In doubt, it does depend."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

_COMPARISONS = {"lt", "le", "gt", "ge"}


def depends_on_first(function: Callable[..., Any], first: Any, *others: Any) -> bool:
    """Whether the result depends on the first argument."""
    program = jax.make_jaxpr(lambda own: function(own, *others))(first).jaxpr
    reached = _reached(program, program.invars)
    return any(id(result) in reached for result in program.outvars)


def compares(function: Callable[..., Any], first: Any, second: Any, apart_from: Any) -> bool:
    """Whether it asks which is larger of things that are made of both, and of nothing in `apart_from`."""
    program, supply = jax.make_jaxpr(function)(first, second, apart_from).jaxpr, []
    variables: Iterator[Any] = iter(program.invars)
    for argument in (first, second, apart_from):
        supply.append(_reached(program, [next(variables) for _ in jax.tree.leaves(argument)]))
    found = {id(step.outvars[0]) for step in program.eqns if step.primitive.name in _COMPARISONS}
    return bool(found & supply[0] & supply[1] - supply[2])


def _reached(program: Any, sources: Sequence[Any]) -> set[int]:
    reached = set(map(id, sources))
    for step in program.eqns:
        if any(id(variable) in reached for variable in step.invars):
            reached.update(map(id, step.outvars))
    return reached
