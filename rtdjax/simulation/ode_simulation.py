"""Simulating an ODE model for `simulate`: its inputs, the choice of solver, and why a solve failed."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from rtdjax.data.signals import INPUTS
from rtdjax.errors import InputError, check_choice
from rtdjax.models.equations import ODE
from rtdjax.numerics.arrays import is_traced
from rtdjax.simulation.engines import Diffrax
from rtdjax.simulation.ode_solve import solve
from rtdjax.simulation.schedule import Schedule, make_schedule


def ideal_input(kind: str | None, duration: Any) -> tuple[np.ndarray, np.ndarray]:
    """Knots and held values of a step, a washout or a finite pulse at time zero."""
    check_choice("input", kind or "pulse", INPUTS)
    if kind in ("step", "washout"):
        return np.zeros(2), np.array([0.0, 1.0] if kind == "step" else [1.0, 0.0])
    if duration is None or not 0 < duration < np.inf:
        raise InputError(
            "An ODE model takes no pulse of zero length. Give its inputs, a step, or the pulse's duration; "
            "or put the tracer into its initial_state."
        )
    return np.array([0.0, 0.0, duration]), np.array([0.0, 1.0, 0.0])


def simulate_ode(
    model: ODE,
    time: Any,
    inlet: Any,
    hold: Any,
    inlet_time: Any,
    kind: str | None,
    duration: Any,
    engine: Diffrax,
) -> Array:
    if np.ndim(time) != 1 or (not is_traced(time) and np.any(np.diff(time) < 0)):
        raise InputError("An ODE model takes one row of times, in increasing order.")
    knots = time if inlet_time is None else np.asarray(inlet_time, dtype=float)
    if inlet is None and model.inputs:
        inlet, hold = ideal_input(kind, duration), "zero"
    named = inlet if isinstance(inlet, Mapping) else dict.fromkeys(model.inputs[:1], inlet)
    inputs: dict[str, Any] = {
        name: given if isinstance(given, tuple) else (knots, given) for name, given in named.items()
    }
    for name, (times, values) in inputs.items():
        if np.shape(values) not in ((), np.shape(times)) or not (
            is_traced(values) or np.all(np.isfinite(values))
        ):
            raise InputError(f"The input {name} needs one finite value for each of its times, or a constant.")
        if not is_traced(times) and not np.all(np.diff(times) >= 0):
            raise InputError(f"The times of the input {name} must be in increasing order. Sort them.")
    holds = dict.fromkeys(inputs, hold) if isinstance(hold, str) else hold or {}
    start = 0.0 if is_traced(time, knots) else min([time[0], *(times[0] for times, _ in inputs.values())])
    outputs = checked_solve(model, make_schedule(model, time, inputs, holds, start), engine)
    return outputs[:, 0] if outputs.shape[1] == 1 else outputs


def checked_solve(model: ODE, schedule: Schedule, engine: Diffrax) -> Array:
    """With the solver on "auto", equations that the explicit solver fails on go to the implicit one."""
    solution = solve(model, schedule, engine)
    if is_traced(solution) or np.all(np.isfinite(solution.outputs)):
        return solution.outputs
    if not solution.began:
        raise InputError(
            f"{type(model).__name__} settles into no steady state at its first inputs. Give it an "
            "initial_state, or a steady_guess."
        )
    if engine.solver == "auto":
        return checked_solve(model, schedule, dataclasses.replace(engine, solver="stiff"))
    raise InputError(
        f"Diffrax could not solve {type(model).__name__} in {engine.max_steps} steps. Check that its states "
        "stay finite, or give engine=Diffrax(...) with more max_steps, a looser tolerance or "
        "solver='stiff'."
    )
