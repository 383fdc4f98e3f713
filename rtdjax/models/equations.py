"""Models that a user writes as differential equations, or as a plain function."""

import abc
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float

from rtdjax.errors import InputError, check_choice
from rtdjax.models.parameters import Parameterised, parameter


class ODE(Parameterised):
    """dx/dt = vector_field(t, x, u). Subclass it, name its signals and declare `parameter` fields.

    `x` and `u` are vectors in the order of `states` and `inputs`; a method may return a list.
    The outputs are the states, unless `outputs` names some of them or `output` is given.
    """

    states: ClassVar[tuple[str, ...]] = ()
    inputs: ClassVar[tuple[str, ...]] = ()
    outputs: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        for kind in ("states", "inputs", "outputs"):
            names = getattr(self, kind)
            if isinstance(names, str) or len(set(names)) < len(names) or not self.states:
                raise InputError(
                    f"Name the {kind} of {type(self).__name__} in a tuple, each once: {kind} = ('a',)."
                )
        if type(self).output is ODE.output:
            for name in self.outputs:
                check_choice("state", name, self.states)

    @abc.abstractmethod
    def vector_field(
        self, t: Float[Array, ""], x: Float[Array, " states"], u: Float[Array, " inputs"]
    ) -> Any:
        """The rate of change of each state."""

    def output(self, t: Float[Array, ""], x: Float[Array, " states"], u: Float[Array, " inputs"]) -> Any:
        """What is measured, in the order of `outputs`."""
        return [x[self.states.index(name)] for name in self.output_names]

    def initial_state(self, u: Float[Array, " inputs"]) -> Any:
        """Numbers, or parameters to estimate. None means steady at the first inputs, `u`."""
        return None

    def steady_guess(self, u: Float[Array, " inputs"]) -> Any:
        """The state from which the model settles into its steady state; it matters if there are several."""
        return np.ones(len(self.states))

    def input_delays(self) -> Mapping[str, Any]:
        """Dead times by input name."""
        return {}

    def output_delays(self) -> Mapping[str, Any]:
        """Dead times by output name."""
        return {}

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.outputs or self.states)


class Explicit(Parameterised):
    """y = function(variables, parameters); call it with its variables."""

    function: ClassVar[Callable[..., Any]]
    variables: ClassVar[tuple[str, ...]]

    def __call__(self, *variables: Any, **named: Any) -> Any:
        named |= dict(zip(self.variables, variables, strict=False))
        return type(self).function(**named, **self.parameters)


def argument_names(function: Callable[..., Any]) -> dict[str, Any]:
    """A function's arguments, with their defaults or NaN."""
    arguments = inspect.signature(function).parameters.values()
    if any(one.kind not in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY) for one in arguments):
        raise InputError(
            "Give the function one named argument for each variable and parameter, without * or **."
        )
    return {one.name: np.nan if one.default is one.empty else one.default for one in arguments}


@functools.lru_cache(maxsize=64)
def explicit_model(function: Callable[..., Any], inputs: tuple[str, ...]) -> Explicit:
    """The first argument and those named in `inputs` are variables. The rest are parameters."""
    arguments = argument_names(function)
    variables = tuple(name for place, name in enumerate(arguments) if place == 0 or name in inputs)
    fields = {
        name: parameter("real", default=hint) for name, hint in arguments.items() if name not in variables
    }
    members = {"function": function, "variables": variables, "__annotations__": dict.fromkeys(fields, Array)}
    name = getattr(function, "__name__", "")
    metaclass: Any = type(Explicit)
    return metaclass(name if name.isidentifier() else "function", (Explicit,), members | fields)()
