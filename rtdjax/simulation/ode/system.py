"""A user's equations in the form that the solver takes, checked for the mistakes that JAX lets pass."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.errors import ModelWarning, check_choice
from rtdjax.models.equations import ODE
from rtdjax.models.indices import check_indices
from rtdjax.models.states import as_declared, as_state, as_vector, size_of
from rtdjax.numerics.arrays import Scalar
from rtdjax.numerics.banded import MOST_DENSE
from rtdjax.numerics.dependence import compares
from rtdjax.simulation.ode.steady_state import steady_state


class Pipe(NamedTuple):
    """A dead time inside a network.

    `smoothing` is how many derivatives smoother a discontinuity gets with each trip round the pipe's loop, or
    None if the pipe is in no loop.
    """

    delay: Scalar
    smoothing: float | None


class System(NamedTuple):
    """The functions that the solver calls, with the dead times and switching times.

    `rates` and `watched` take the time, the states, the inputs and what leaves each pipe. The solver
    interpolates the watched signals between its steps, or the states if `watched` is None. The last of those
    signals are what enters each pipe, and `outputs` takes the others, after the time and before the inputs.

    `start` takes a time, the first inputs and the length of the record, and returns the first states and what
    fills the pipes. An input or output without a dead time has None for it.
    """

    rates: Callable[[Array, Array, Array, Array], Array]
    watched: Callable[[Array, Array, Array, Array], Array] | None
    outputs: Callable[[Array, Array, Array], Array]
    start: Callable[[Array, Array, Array], tuple[Array, Array]]
    input_delays: list[Scalar | None]
    output_delays: list[Scalar | None]
    switching_times: Array
    pipes: tuple[Pipe, ...] = ()

    def read(self, t: Array, x: Array, u: Array, leaving: Array) -> Array:
        """Return the outputs in a state, before their dead times."""
        if self.watched is None:
            return self.outputs(t, x, u)
        return self.outputs(t, self.watched(t, x, u, leaving)[: len(self.output_delays)], u)


def plain_system(model: ODE) -> System:
    """Return the system of one ODE. Its watched signals are its states, or its outputs if it is large."""
    _check(model)
    states = model.states

    def rates(t: Array, x: Array, u: Array, _: Array | None = None) -> Array:
        return as_state(states, model.vector_field(t, as_declared(states, x), u), "vector_field")

    def outputs(t: Array, x: Array, u: Array) -> Array:
        return as_vector(model.output(t, as_declared(states, x), u), model.output_names, "output")

    def start(t: Array, u: Array, span: Array) -> tuple[Array, Array]:
        if (given := model.initial_state(u)) is not None:
            return as_state(states, given, "initial_state"), jnp.zeros(0)
        guess = as_state(states, model.steady_guess(u), "steady_guess")
        return steady_state(lambda x: rates(t, x, u), guess, span), jnp.zeros(0)

    # Keeping every state at every reading would take most of the time and the memory of a large system.
    is_large = size_of(states) > MOST_DENSE
    return System(
        rates,
        (lambda t, x, u, _: outputs(t, x, u)) if is_large else None,
        (lambda t, watched, u: watched) if is_large else outputs,
        start,
        _delays("input", model.input_delays(), model.inputs),
        _delays("output", model.output_delays(), model.output_names),
        jnp.ravel(jnp.asarray(model.switching_times(), dtype=float)),
    )


def _delays(kind: str, given: Mapping[str, Scalar], names: tuple[str, ...]) -> list[Scalar | None]:
    for name in given:
        check_choice(f"delayed {kind}", name, names)
    return [given.get(name) for name in names]


def _check(model: ODE) -> None:
    """Refuse indices that are out of range, and warn of a switching time that is not declared."""
    cls = type(model)
    t = np.zeros(())
    x = as_declared(model.states, np.zeros(size_of(model.states)))
    u = np.zeros(len(model.inputs))
    for method in (cls.vector_field, cls.output):
        check_indices(f"{cls.__name__}.{method.__name__}", method, model, t, x, u)
    for method in (cls.initial_state, cls.steady_guess):
        check_indices(f"{cls.__name__}.{method.__name__}", method, model, u)
    arrays, static = eqx.partition(model, eqx.is_inexact_array)
    if cls.switching_times is ODE.switching_times and compares(
        lambda t, parameters, signals: eqx.combine(parameters, static).vector_field(t, *signals),
        t,
        arrays,
        (x, u),
    ):
        warnings.warn(
            f"The vector field of {cls.__name__} compares the time with a parameter. If it jumps there, the "
            "derivative by that parameter is wrong. Return the time from a method switching_times(self).",
            ModelWarning,
            stacklevel=1,
        )
