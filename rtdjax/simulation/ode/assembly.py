"""From any model with equations to the system that the solver takes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from rtdjax.errors import InputError
from rtdjax.models.column import on_mesh
from rtdjax.models.equations import ODE
from rtdjax.numerics.arrays import STATIC, AnyArray, light_module
from rtdjax.simulation.ode.method import Method
from rtdjax.simulation.ode.plant_system import DrivenPlant, plant_system
from rtdjax.simulation.ode.system import System, plain_system
from rtdjax.simulation.ode.wiring import network_system


@light_module
class Opened:
    """A model that starts in a given `state`, if any, and may give its states as further outputs.

    With `moves_inputs` the inputs' times are traced, so changes at one time must come singly.
    """

    model: Any
    state: AnyArray | None
    shows_states: bool = dataclasses.field(metadata=STATIC)
    moves_inputs: bool = dataclasses.field(metadata=STATIC)


def system_of(model: PyTree, method: Method) -> System:
    """Take an ODE, a network that holds one, or a plant."""
    if isinstance(model, Opened):
        return _opened(system_of(model.model, method), model)
    model = on_mesh(model, method.cells, method.skew)
    if isinstance(model, DrivenPlant):
        return plant_system(model, method.sizes)
    return plain_system(model) if isinstance(model, ODE) else network_system(model, method.sizes)


def _opened(system: System, options: Opened) -> System:
    if options.moves_inputs:
        system = system._replace(
            input_delays=[0.0 if delay is None else delay for delay in system.input_delays]
        )
    if (state := options.state) is not None:
        if system.pipes:
            raise InputError(
                "A dead time inside a network holds a past that no state describes. Start steady instead, "
                "and give the inputs from earlier on."
            )
        size = state_count(system)
        if state.shape != (size,):
            raise InputError(f"The initial state needs {size} numbers, but has the shape {state.shape}.")
        system = system._replace(start=lambda *_: (jnp.asarray(state), jnp.zeros(0)))
    return _showing_states(system) if options.shows_states else system


def state_count(system: System) -> int:
    inputs = jnp.zeros(len(system.input_delays))
    return jax.eval_shape(system.start, jnp.zeros(()), inputs, jnp.ones(()))[0].size


def _showing_states(system: System) -> System:
    count = len(system.output_delays)
    delays = [*system.output_delays, *[None] * state_count(system)]
    if (watch := system.watched) is None:
        return system._replace(
            outputs=lambda t, x, u: jnp.append(system.outputs(t, x, u), x), output_delays=delays
        )

    def watched(t: Array, x: Array, u: Array, leaving: Array) -> Array:
        signals = watch(t, x, u, leaving)
        return jnp.concatenate([signals[:count], x, signals[count:]])

    return system._replace(watched=watched, output_delays=delays)
