"""Simulating equations for `simulate`: their inputs and start, the solver, and why a solve failed."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from rtdjax.data.signals import INPUTS
from rtdjax.errors import InputError, ModelWarning, check_choice
from rtdjax.models.equations import equations_in, ports_of
from rtdjax.numerics.arrays import is_traced
from rtdjax.numerics.program import program
from rtdjax.simulation.engines import Diffrax, suited
from rtdjax.simulation.ode.method import method_of
from rtdjax.simulation.ode.schedule import Schedule, make_schedule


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


def has_initial_state(model: Any) -> bool:
    return any(
        jax.eval_shape(lambda own=own: own.initial_state(jax.numpy.ones(len(own.inputs)))) is not None
        for own in equations_in(model)
    )


def simulate_ode(
    model: Any,
    time: Any,
    inlet: Any,
    hold: Any,
    inlet_time: Any,
    kind: str | None,
    duration: Any,
    start: float | None,
    engine: Diffrax,
) -> Array:
    if np.ndim(time) != 1 or (not is_traced(time) and np.any(np.diff(time) < 0)):
        raise InputError("An ODE model takes one row of times, in increasing order.")
    ports, knots = ports_of(model), time if inlet_time is None else np.asarray(inlet_time, dtype=float)
    if inlet is None and ports.inputs:
        inlet, hold = ideal_input(kind, duration), "zero"
    named = inlet if isinstance(inlet, Mapping) else dict.fromkeys(ports.inputs[:1], inlet)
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
    if start is None:
        start = 0.0 if is_traced(time, knots) else _first_time(model, time, inputs)
    elif not is_traced(start) and not np.isfinite(start):
        raise InputError(f"The start must be a time, not {start}.")
    outputs = _checked_solve(model, make_schedule(ports, time, inputs, holds, start), engine)[: len(time)]
    return outputs[:, 0] if outputs.shape[1] == 1 else outputs


def _first_time(model: Any, time: np.ndarray, inputs: Mapping[str, Any]) -> float:
    first = float(min([time[0], *(times[0] for times, _ in inputs.values())]))
    if first != 0 and not inputs and has_initial_state(model):
        warnings.warn(
            f"The initial state was taken to hold at the first time, {first:g}, whereas a fit to a Record "
            f"takes it at time zero. Say which you mean: start=0 or start={first:g}.",
            ModelWarning,
            stacklevel=4,
        )
    return first


@program
def _solved(model: Any, schedule: Schedule, method: Any) -> Any:
    from rtdjax.simulation.ode.solve import solve

    return solve(model, schedule, method)


def _checked_solve(model: Any, schedule: Schedule, engine: Diffrax) -> Array:
    """With the solver on "auto", equations that the explicit solver fails on go to the implicit one."""
    solution = _solved(model, schedule, method_of(suited(engine, model)))
    if is_traced(solution) or np.all(np.isfinite(solution.outputs)):
        return solution.outputs
    name = " and ".join(type(own).__name__ for own in equations_in(model))
    if not solution.began:
        raise InputError(
            f"{name} settles into no steady state at its first inputs. Give it an initial_state, or a "
            "steady_guess."
        )
    if engine.solver == "auto":
        return _checked_solve(model, schedule, dataclasses.replace(engine, solver="stiff"))
    raise InputError(
        f"Diffrax could not solve {name} in {engine.max_steps} steps. Check that its states stay finite, or "
        "give engine=Diffrax(...) with more max_steps, a looser tolerance or solver='stiff'."
    )
