"""`state_space`: any model as the matrices that control design takes."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from rtdjax.errors import InputError, check_choice
from rtdjax.models.base import Model
from rtdjax.models.equations import ODE, equations_in, ports_of
from rtdjax.models.expression import known_model
from rtdjax.models.parameters import require_values
from rtdjax.models.plant import Plant, layout_of
from rtdjax.models.states import as_state
from rtdjax.numerics.arrays import is_traced
from rtdjax.numerics.user_code import jitted
from rtdjax.simulation.engines import Diffrax, suited
from rtdjax.simulation.ode.assembly import Opened, system_of
from rtdjax.simulation.ode.method import Method, method_of
from rtdjax.simulation.ode.plant_system import DrivenPlant
from rtdjax.simulation.state_space import has_enough_states, realise, sizes_for

# In place of a record's length. The search for a steady state spans 16 powers of ten around it.
_LONGEST_TIME = 100.0
_SEVERAL_DEAD_TIMES = (
    "The model has dead times inside a branch, a loop or between its parts, which matrices and one dead time "
    "cannot hold. Put tanks in their place, or take its frequency_response."
)


class StateSpace(NamedTuple):
    """dx/dt = A·x + B·u and y = C·x + D·u, with the input late by `delay`.

    Where dead times differ by input or output, `delay` has the shape of D.
    """

    A: Float[Array, "states states"]
    B: Float[Array, "states inputs"]
    C: Float[Array, "outputs states"]
    D: Float[Array, "outputs inputs"]
    delay: Any


class LinearEquations(ODE):
    """A flow model's matrices as an ODE, whose states can be set and read."""

    a: Array
    b: Array
    c: Array
    d: Array
    delay: Array
    inputs: ClassVar[tuple[str, ...]] = ("inlet",)
    outputs: ClassVar[tuple[str, ...]] = ("outlet",)

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore
        return tuple(f"x{number}" for number in range(len(self.a)))

    def vector_field(self, t: Array, x: Array, u: Array) -> Array:
        return self.a @ x + self.b @ u

    def output(self, t: Array, x: Array, u: Array) -> Array:
        return self.c @ x + self.d @ u

    def input_delays(self) -> dict[str, Array]:
        return {"inlet": self.delay}


def state_space(model: Any, inputs: Mapping[str, Any] | float | None = None, state: Any = None) -> StateSpace:
    """Return A, B, C, D and the dead time of a model or its fit. This works under jit, grad and vmap.

    Equations are linearised at constant `inputs`, zero by default, and at `state` or else their first state.
    A plant has a column for each inlet and a row for each unit.
    """
    bare = model if isinstance(model, Model | ODE | Plant) else getattr(model, "model", model)
    if isinstance(bare, Plant) or equations_in(bare):
        require_values(bare)
        matrices = _of_equations(bare, inputs, state)
    else:
        matrices = _of_flow_model(known_model(model))
    if is_traced(matrices):
        return matrices
    if not all(np.all(np.isfinite(part)) for part in matrices):
        raise InputError(
            "The model has no steady state with finite slopes at these inputs. Give other inputs, or a state."
        )
    *arrays, delay = map(np.asarray, matrices)
    return StateSpace(*arrays, delay if delay.ndim and np.ptp(delay) else float(delay.max(initial=0)))  # type: ignore


def _of_flow_model(model: Model) -> StateSpace:
    # A loop with a dead time is refused, so none needs copies.
    sizes = dataclasses.replace(sizes_for(model, 0.0), passes=0)
    a, b, taps = realise(model, sizes, has_fewest_states=True)
    if len(taps.keys) > 1:
        raise InputError(_SEVERAL_DEAD_TIMES)
    is_enough = has_enough_states(model, 0.0, sizes)
    return StateSpace(a, jnp.where(is_enough, b, jnp.nan)[:, None], taps.c, taps.d[:, None], taps.delays[0])


def _of_equations(model: PyTree, inputs: Any, state: Any) -> StateSpace:
    is_plant = isinstance(model, Plant)
    names = layout_of(model).inlets if is_plant else ports_of(model).inputs
    levels = (
        inputs if isinstance(inputs, Mapping) else dict.fromkeys(names, 0.0 if inputs is None else inputs)
    )
    for name in levels:
        check_choice("input", name, names)
    u = jnp.array([levels.get(name, 0.0) for name in names], dtype=float)
    method = method_of(suited(Diffrax(), model))
    if is_plant:
        units = layout_of(model).units
        model, u = DrivenPlant(model, np.zeros(len(units)), (), tuple(units)), jnp.append(u, 0.0)
    if state is not None:
        state = (
            as_state(model.states, state, "The state")
            if isinstance(model, ODE)
            else jnp.asarray(state, float)
        )
    a, b, c, d, delay = _linearised(Opened(model, state, False, False), u, method)
    return StateSpace(a, b[:, : len(names)], c, d[:, : len(names)], delay[:, : len(names)])


@jitted
def _linearised(model: Opened, u: Array, method: Method) -> StateSpace:
    system, zero = system_of(model, method), jnp.zeros(())
    if system.pipes:
        raise InputError(_SEVERAL_DEAD_TIMES)
    x, leaving = system.start(zero, u, jnp.asarray(_LONGEST_TIME))
    a, b = jax.jacfwd(lambda x, u: system.rates(zero, x, u, leaving), (0, 1))(x, u)
    c, d = jax.jacfwd(lambda x, u: system.read(zero, x, u, leaving), (0, 1))(x, u)
    before, after = (
        jnp.array([0.0 if delay is None else delay for delay in delays])
        for delays in (system.input_delays, system.output_delays)
    )
    return StateSpace(a, b, c, d, after[:, None] + before[None])
