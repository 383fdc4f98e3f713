"""Models that a user writes as differential equations, or as a plain function."""

import abc
import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from rtdjax.errors import InputError, check_choice
from rtdjax.models.parameters import Parameterised, own_parameters, parameter
from rtdjax.models.states import Declared, as_state, entry_names, size_of


class ODE(Parameterised):
    """dx/dt = vector_field(t, x, u). Subclass it, name its signals and declare `parameter` fields.

    `x` and `u` are vectors in the order of `states` and `inputs`; a method may return a list.
    The outputs are the states, unless `outputs` names some of them or `output` is given.

    With `states = {"c": 50, "q": 50}`, `x` holds an array for each, as `x["c"]` or `c, q = x`. A method
    then returns arrays, by name or in order.
    """

    states: ClassVar[Declared] = ()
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
                check_choice("state", name, entry_names(self.states))

    @abc.abstractmethod
    def vector_field(self, t: Float[Array, ""], x: Any, u: Float[Array, " inputs"]) -> Any:
        """Return the rate of change of each state."""

    def output(self, t: Float[Array, ""], x: Any, u: Float[Array, " inputs"]) -> Any:
        """Return what is measured, in the order of `outputs`."""
        vector, names = as_state(self.states, x, "The state"), entry_names(self.states)
        return [vector[names.index(name)] for name in self.outputs] if self.outputs else vector

    def initial_state(self, u: Float[Array, " inputs"]) -> Any:
        """Return numbers, or parameters to estimate. None means steady at the first inputs, `u`."""
        return None

    def steady_guess(self, u: Float[Array, " inputs"]) -> Any:
        """Return the state from which the steady state is sought. It matters if there are several."""
        return np.ones(size_of(self.states))

    def input_delays(self) -> Mapping[str, Any]:
        """Return the dead times of the inputs, by name."""
        return {}

    def output_delays(self) -> Mapping[str, Any]:
        """Return the dead times of the outputs, by name."""
        return {}

    def switching_times(self) -> Any:
        """Return the times at which the vector field jumps. They may be parameters."""
        return ()

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.outputs or entry_names(self.states))

    def __rshift__(self, other: Any) -> Any:
        from rtdjax.models.networks import Series

        return Series(self, other) if isinstance(other, Parameterised) else NotImplemented


class Ports(NamedTuple):
    """The names of a model's signals."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


def equations_in(model: PyTree) -> list[ODE]:
    """List the ODEs in a model in the direction of the flow. An ODE lists itself."""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, ODE))
    return [node for node in nodes if isinstance(node, ODE)]


def ports_of(model: PyTree) -> Ports:
    """Return a model's signals. A network has the input of its first ODE and the output of its last."""
    equations = equations_in(model)
    return Ports(tuple(equations[0].inputs), equations[-1].output_names)


class Explicit(Parameterised):
    """A model y = function(variables, parameters), which is called with its variables."""

    _function: Callable[..., Any]
    variables: ClassVar[tuple[str, ...]]

    def __call__(self, *variables: Any, **named: Any) -> Any:
        named |= dict(zip(self.variables, variables, strict=False))
        return self._function(**named, **{name: value for name, _, value in own_parameters(self)})


def users_form(model: PyTree) -> PyTree:
    """Return the model as the user gave it, unwrapping a callable module that holds all the parameters."""
    is_module = isinstance(model, Explicit) and isinstance(model._function, eqx.Module)
    return model._function if is_module and not any(own_parameters(model)) else model


def argument_names(function: Callable[..., Any]) -> dict[str, Any]:
    """Return a function's arguments by name, each with its default, or NaN if it has none."""
    arguments = inspect.signature(function).parameters.values()
    if any(
        argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY) for argument in arguments
    ):
        raise InputError(
            "Give the function one named argument for each variable and parameter, without * or **."
        )
    return {
        argument.name: np.nan if argument.default is argument.empty else argument.default
        for argument in arguments
    }


def explicit_model(function: Callable[..., Any], inputs: tuple[str, ...]) -> Explicit:
    """Wrap a function as a model, with a parameter for each argument that is not a variable.

    The variables are the first argument and those named in `inputs`.
    """
    arguments = argument_names(function)
    variables = tuple(name for position, name in enumerate(arguments) if position == 0 or name in inputs)
    defaults = {name: default for name, default in arguments.items() if name not in variables}
    name = getattr(function, "__name__", type(function).__name__)
    cls = explicit_class(name if name.isidentifier() else "function", variables, tuple(defaults))
    if not isinstance(function, eqx.Module) and not isinstance(function, Hashable):
        function = functools.partial(function)
    return cls(function, **defaults)


@functools.cache
def explicit_class(name: str, variables: tuple[str, ...], parameters: tuple[str, ...]) -> Any:
    """Create the subclass of `Explicit` with these variables and parameters, once for each signature."""
    fields = {field_name: parameter("real") for field_name in parameters}
    members = {
        "variables": variables,
        "__annotations__": dict.fromkeys(fields, Array),
        "__module__": __name__,
    }
    metaclass: Any = type(Explicit)
    return metaclass(name, (Explicit,), members | fields)
