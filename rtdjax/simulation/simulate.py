"""The outlet of a flow model for any kind of tracer test."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from rtdjax.errors import InputError
from rtdjax.models.base import Model, inverted_well
from rtdjax.models.equations import ODE, equations_in
from rtdjax.models.expression import as_model
from rtdjax.models.parameters import require_values
from rtdjax.models.plant import Plant
from rtdjax.models.tracer_effects import with_effects
from rtdjax.models.user_models import notice_code
from rtdjax.numerics.arrays import array_module, as_float, is_traced
from rtdjax.numerics.inlet import ideal_inlet, measured_inlet
from rtdjax.numerics.superposition import superposition
from rtdjax.simulation.engines import Diffrax, as_engine, outlet
from rtdjax.simulation.linearisation import LinearEquations, state_space
from rtdjax.simulation.ode.simulation import States, simulate_ode
from rtdjax.simulation.plant_simulation import simulate_plant


def simulate(
    model: Model | ODE | Plant | str,
    time: ArrayLike,
    inlet: Any = None,
    *,
    hold: Any = None,
    inlet_time: ArrayLike | None = None,
    input: str | None = None,
    duration: ArrayLike | None = None,
    start: float | None = None,
    engine: str | Diffrax = "auto",
    dose: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    initial_state: Any = None,
    return_states: bool = False,
    loss_rate: ArrayLike | None = None,
    retardation: ArrayLike | None = None,
) -> Any:
    """Return the outlet at `time`. This works under jit, vmap, grad and hessian.

    Give a measured `inlet` (sampled at `inlet_time`, or else at `time`, and steady before), or an `input` at
    time zero: "pulse" (the default, optionally with a `duration`), "step" or "washout". An `ODE` takes its
    inputs by name, as `Experiment` does, and gives a column for each output. It is in its initial state at
    `start`, by default the first time of the outlet or an input.

    In a flow model, the tracer may have a first-order `loss_rate` and a `retardation`.

    With `initial_state` it starts there instead. With `return_states` the result is a pair: the outlet, and
    the states at each time. A flow model's states are those of `state_space`.

    A `Plant` takes its inlets and its varying flows by name too, as `inlet` or `inputs`, and a `dose`: a mass
    by unit, put in at time zero. It gives a dict with the outlet of each unit.
    """
    model = model if isinstance(model, ODE | Plant) else as_model(model)
    settings = as_engine(engine)
    if inputs is not None and inlet is not None:
        raise InputError("Give the inlet or the inputs, not both.")
    inlet = inlet if inputs is None else inputs
    times = array_module(time).asarray(time, dtype=float)
    if not is_traced(times) and not (times.size and np.all(np.isfinite(times))):
        raise InputError("The times to simulate at must be finite numbers, at least one.")
    states = States(initial_state, return_states)
    has_states = initial_state is not None or return_states
    given = {"loss_rate": loss_rate, "retardation": retardation}
    effects = {name: value for name, value in given.items() if value is not None}
    if effects and (isinstance(model, Plant) or equations_in(model) or has_states or settings is not None):
        raise InputError(
            "A loss_rate and a retardation are for a flow model on the default engine, without states. In "
            "equations, write them as terms."
        )
    if isinstance(model, Plant):
        if has_states:
            raise InputError(
                "A plant starts steady, with any dose, and gives every unit. It takes no states."
            )
        if input is not None or duration is not None:
            raise InputError("A plant takes its inlets by name, or a dose, and no input or duration.")
        return simulate_plant(model, times, inlet, hold, inlet_time, dose, start, settings)
    if dose is not None:
        raise InputError("A dose is for a Plant. A flow model takes input='pulse', which is the default.")
    require_values(model)
    notice_code(model)
    if has_states and not equations_in(model):
        model = LinearEquations(*state_space(model))
    if isinstance(model, ODE) or equations_in(model):
        return simulate_ode(
            model, times, inlet, hold, inlet_time, input, duration, start, settings or Diffrax(), states
        )
    if start is not None:
        raise InputError("A flow model has no initial state, and so no start. Shift the times instead.")
    if inlet is None:
        signal = ideal_inlet(input or "pulse", duration)
    elif input is not None or duration is not None:
        raise InputError("A measured inlet needs no input or duration. Leave out one or the other.")
    else:
        signal = measured_inlet(times if inlet_time is None else inlet_time, inlet, hold)
    if settings is not None and settings.sizes is None:
        settings = settings.sized_for(model, times.max() - signal.times.min())
    tested = with_effects(model, effects)
    result = outlet(tested, superposition(signal, times.ravel()), settings)
    if loss_rate is not None:  # less than the steady level gets through
        result += signal.level * (model.transfer_function(as_float(loss_rate) + 1e-300) - 1)
    if settings is not None and not is_traced(result) and not np.all(np.isfinite(result)):
        raise InputError(
            "Diffrax could not solve this model. Loosen its tolerance, or use the default engine."
        )
    if settings is None:
        result = inverted_well(model, result, times - signal.times.min())
    return result.reshape(times.shape)
