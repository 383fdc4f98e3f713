"""How the experiments of a joint fit share their parameters, or tie them by functions."""

import dataclasses
import graphlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from rtdjax.errors import InputError
from rtdjax.models.equations import argument_names
from rtdjax.numerics.user_code import noticed
from rtdjax.problems.objective import Values


@dataclasses.dataclass(frozen=True)
class Links:
    """How each experiment gets its parameters from those of the fit. Separate ones are name[1], name[2]."""

    separate: frozenset[str]
    # Each tied parameter with its function and that function's arguments, in the order to compute them.
    ties: tuple[tuple[str, Callable[..., Any], tuple[str, ...]], ...]

    def public(self, name: str, number: int) -> str:
        return f"{name}[{number + 1}]" if name in self.separate else name

    def tied_names(self) -> list[str]:
        return [name for name, _, _ in self.ties]

    def own_values(self, values: Mapping[str, Any], number: int) -> Values:
        public = {name: self.public(name, number) for name in self.separate}
        own = dict(values) | {name: values[key] for name, key in public.items() if key in values}
        for name, function, arguments in self.ties:
            own[name] = function(**{argument: own[argument] for argument in arguments})
        return own


def make_links(separate: Sequence[str], tie: Mapping[str, Callable[..., Any]]) -> Links:
    for name, function in tie.items():
        if not callable(function):
            raise InputError(f"Tie {name} with a function of other parameters, such as lambda x, v: x / v.")
    arguments = {name: tuple(argument_names(function)) for name, function in tie.items()}
    for name, function in tie.items():
        noticed(
            function,
            lambda own, function=function: jnp.asarray(function(**own)),
            {one: np.ones(()) for one in arguments[name]},
        )
    try:
        order = [name for name in graphlib.TopologicalSorter(arguments).static_order() if name in tie]
    except graphlib.CycleError as error:
        raise InputError(f"The ties go round in a circle: {', '.join(error.args[1])}. Remove one.") from None
    return Links(
        frozenset(separate) - tie.keys(), tuple((name, tie[name], arguments[name]) for name in order)
    )


@dataclasses.dataclass(frozen=True)
class SavedLinks(Links):
    """Links whose ties are known only by their values in each experiment."""

    tied: tuple[tuple[tuple[str, float], ...], ...] = ()

    def tied_names(self) -> list[str]:
        return [name for name, _ in self.tied[0]]

    def own_values(self, values: Mapping[str, Any], number: int) -> Values:
        return super().own_values(values, number) | dict(self.tied[number])
