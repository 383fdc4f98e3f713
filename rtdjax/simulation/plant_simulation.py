"""Simulating a plant for `simulate`."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.data.experiment import checked_dose
from rtdjax.data.findings import warning
from rtdjax.errors import InputError, ModelWarning
from rtdjax.models.base import has_only_tanks, inverted_well
from rtdjax.models.parameters import require_values
from rtdjax.models.plant import Plant, layout_of, sized_units
from rtdjax.models.user_models import notice_code, users_parts
from rtdjax.numerics.arrays import AnyArray, array_module, is_traced
from rtdjax.numerics.program import program, small_program
from rtdjax.numerics.user_code import jitted
from rtdjax.simulation.engines import Diffrax, suited
from rtdjax.simulation.linear_plant import ExactProbes, exact_probes
from rtdjax.simulation.ode.plant_system import driven
from rtdjax.simulation.ode.simulation import resolved_solve, timed_inputs
from rtdjax.simulation.plant_run import Run, check_balance, make_run

# The estimate of the error compares with a series of half the length, and so is far above the true one.
MOST_ERROR = 1e-3


def simulate_plant(
    plant: Plant,
    time: Any,
    inputs: Any,
    hold: Any,
    inlet_time: Any,
    dose: Mapping[str, Any] | None,
    start: float | None,
    engine: Diffrax | None,
) -> dict[str, Array]:
    """Return the outlet of each unit by its name."""
    layout = layout_of(plant)
    if not isinstance(inputs, Mapping | None) and len(layout.inlets) != 1:
        raise InputError(
            f"Give the plant's inputs by name. Its inlets are: {', '.join(layout.inlets) or 'none'}."
        )
    named = inputs if isinstance(inputs, Mapping) else {} if inputs is None else {layout.inlets[0]: inputs}
    flat = time.ravel()
    signals = timed_inputs(named, flat if inlet_time is None else np.asarray(inlet_time, dtype=float))
    signals = {name: (times, array_module(v).asarray(v, float)) for name, (times, v) in signals.items()}
    holds = dict.fromkeys(signals, hold) if isinstance(hold, str) else hold or {}
    if start is None and not is_traced(flat, [times for times, _ in signals.values()]):
        start = min([flat.min(), *(np.min(times) for times, _ in signals.values())])
    masses = dose if dose is not None and is_traced(dose) else checked_dose(dose)
    run = make_run(plant, signals, holds, masses, start)
    require_values(run.plant)
    notice_code(plant)
    check_balance(run)
    if run.is_linear and engine is None:
        outputs = _by_transfer_functions(run, flat)
    elif is_traced(flat) or time.ndim != 1 or np.any(np.diff(flat) < 0):
        raise InputError("A plant with equations or varying flows takes one row of known times, in order.")
    else:
        solved = resolved_solve(
            *driven(run, flat, layout.units), suited(engine or Diffrax(), plant), len(layout.units)
        )
        outputs = solved[: len(flat)]
    columns = outputs.T if is_traced(outputs) else np.asarray(outputs).T
    return {unit: column.reshape(time.shape) for unit, column in zip(layout.units, columns, strict=True)}


@program
def _outputs(probes: ExactProbes, plant: Plant) -> Array:
    return probes(plant)


@jitted
def _traced_outputs(probes: ExactProbes, plant: Plant) -> Array:
    """Under a plain grad or vmap, a `program` would run one operation at a time."""
    return probes(plant)


@small_program
def _error(probes: ExactProbes, plant: Plant) -> Array:
    return probes.error(plant)


def inversion_error(probes: ExactProbes, plant: Plant) -> float:
    """Estimate the largest error of the response to a unit step. Stirred tanks alone have none."""
    return 0.0 if all(has_only_tanks(unit) for unit in plant.units.values()) else float(_error(probes, plant))


def _by_transfer_functions(run: Run, time: Any) -> Array:
    probes = exact_probes(run, time, layout_of(run.plant).units)
    if is_traced(probes, run.plant):
        return _traced_outputs(probes, run.plant)
    outputs = _outputs(probes, run.plant)
    if not np.all(np.isfinite(outputs)):
        raise InputError(no_room(run.plant))
    check_users_units(run.plant, outputs, max((np.max(plan.lags()) for plan in probes.plans), default=0.0))
    if (error := inversion_error(probes, run.plant)) > MOST_ERROR:
        warnings.warn(str(warning("sharp_loop", error=error)), ModelWarning, stacklevel=4)
    return outputs


def check_users_units(plant: Plant, outputs: AnyArray, longest: float) -> None:
    """Refuse a user's element whose transfer function cannot be inverted up to this lag."""
    for unit in sized_units(plant) if any(users_parts(plant)) else ():
        inverted_well(unit, jnp.asarray(outputs), longest)


def no_room(plant: Plant) -> str:
    """Say why a plant with all its values gives no numbers."""
    for name, unit in zip(layout_of(plant).units, sized_units(plant), strict=True):
        if np.isnan(list(unit.parameters.values())).any():
            return (
                f"The other times of the unit '{name}' exceed its volume over its throughput. Shorten them, "
                "or correct the volume."
            )
    return "The plant cannot be simulated with these values. Check its flows and times."
