"""Simulating equations for `simulate`: their inputs and start, the solver, and why a solve failed."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from rtdjax.data.findings import warning
from rtdjax.data.signals import INPUTS
from rtdjax.errors import InputError, ModelWarning, check_choice
from rtdjax.models.column import MOST_CELLS, USUAL_CELLS, Column, cells_of, columns_in, on_mesh
from rtdjax.models.equations import ODE, equations_in, ports_of
from rtdjax.models.states import as_arrays, as_state
from rtdjax.numerics.arrays import array_module, is_traced
from rtdjax.numerics.forward_mode import without_gradient
from rtdjax.numerics.program import program
from rtdjax.simulation.engines import Diffrax, suited
from rtdjax.simulation.ode.assembly import Opened
from rtdjax.simulation.ode.method import Method, method_of, skewed
from rtdjax.simulation.ode.schedule import Schedule, make_schedule

# A mesh is refined until its error is below the first share of the output. Above the second it is poor.
_GOOD_MESH, _POOR_MESH = 1e-5, 1e-3
# So many cells resolve a front that dispersion alone spreads.
_CELLS_PER_ROOT_PECLET = 3


def ideal_input(kind: str | None, duration: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the knots and held values of a step, a washout or a finite pulse at time zero."""
    check_choice("input", kind or "pulse", INPUTS)
    if kind in ("step", "washout"):
        return np.zeros(2), np.array([0.0, 1.0] if kind == "step" else [1.0, 0.0])
    if duration is None or not (is_traced(duration) or 0 < duration < np.inf):
        raise InputError(
            "An ODE model takes no pulse of zero length. Give its inputs, a step, or the pulse's duration; "
            "or put the tracer into its initial_state."
        )
    return array_module(duration).array([0.0, 0.0, duration]), np.array([0.0, 1.0, 0.0])


def has_initial_state(model: PyTree) -> bool:
    """Return whether any ODE in the model gives its initial state instead of starting steady."""
    return any(
        jax.eval_shape(lambda ode=ode: ode.initial_state(jax.numpy.ones(len(ode.inputs)))) is not None
        for ode in equations_in(model)
    )


class States(NamedTuple):
    """The state to start from, if any, and whether to return the states too."""

    initial: Any = None
    are_wanted: bool = False


def simulate_ode(
    model: PyTree,
    time: Any,
    inlet: Any,
    hold: Any,
    inlet_time: Any,
    kind: str | None,
    duration: Any,
    start: Any,
    engine: Diffrax,
    states: States,
) -> Any:
    """Do the work of `simulate` for an ODE or a network that holds one."""
    if np.ndim(time) != 1 or (not is_traced(time) and np.any(np.diff(time) < 0)):
        raise InputError("An ODE model takes one row of times, in increasing order.")
    ports = ports_of(model)
    knots = time if inlet_time is None else array_module(inlet_time).asarray(inlet_time, dtype=float)
    if inlet is None and ports.inputs:
        inlet = ideal_input(kind, duration)
        hold = "zero"
    named = inlet if isinstance(inlet, Mapping) else dict.fromkeys(ports.inputs[:1], inlet)
    inputs = timed_inputs(named, knots)
    holds = dict.fromkeys(inputs, hold) if isinstance(hold, str) else hold or {}
    if start is None:
        start = 0.0 if is_traced(time) else _first_time(model, time, inputs, states.initial is None)
    elif not is_traced(start) and not np.isfinite(start):
        raise InputError(f"The start must be a time, not {start}.")
    schedule = make_schedule(ports, time, inputs, holds, start)
    moves_inputs = is_traced([times for times, _ in inputs.values()])
    solved = model
    if states.initial is not None or states.are_wanted or moves_inputs:
        engine = suited(engine, model)
        if columns_in(model) and states.initial is not None:
            engine = dataclasses.replace(engine, cells=engine.cells or cells_of(model, states.initial))
        meshed = on_mesh(model, engine.cells or USUAL_CELLS)
        initial = None if states.initial is None else _as_initial_state(meshed, states.initial)
        solved = Opened(model, initial, states.are_wanted, moves_inputs)
    count = len(ports.outputs)
    columns = resolved_solve(solved, schedule, engine, count)[: len(time)]
    outputs = columns[:, 0] if count == 1 else columns[:, :count]
    return (outputs, _as_given(model, columns[:, count:])) if states.are_wanted else outputs


def _as_initial_state(model: PyTree, given: Any) -> Array:
    if isinstance(model, ODE):
        state = as_state(model.states, given, "initial_state")
    else:
        state = jnp.atleast_1d(jnp.asarray(given, dtype=float))
    if not is_traced(state) and not np.all(np.isfinite(state)):
        raise InputError("The initial state must be finite numbers.")
    return state


def _as_given(model: PyTree, states: Array) -> Any:
    """Return a column for each state, or a dict of arrays if the model declares its states so."""
    if not (isinstance(model, ODE) and isinstance(model.states, Mapping)):
        return states
    if isinstance(model, Column):
        return as_arrays(dict.fromkeys(model.states, states.shape[1] // len(model.states)), states)
    return as_arrays(model.states, states)


def timed_inputs(named: Mapping[str, Any], knots: Any) -> dict[str, Any]:
    """Check each input, and pair it with its times, which are the `knots` unless it brings its own."""
    inputs = {name: given if isinstance(given, tuple) else (knots, given) for name, given in named.items()}
    inputs = {
        name: tuple(array_module(part).asarray(part, dtype=float) for part in pair)
        for name, pair in inputs.items()
    }
    for name, (times, values) in inputs.items():
        has_right_shape = np.shape(values) in ((), np.shape(times))
        if not has_right_shape or not (is_traced(values) or np.all(np.isfinite(values))):
            raise InputError(f"The input {name} needs one finite value for each of its times, or a constant.")
        if not is_traced(times) and not np.all(np.diff(times) >= 0):
            raise InputError(f"The times of the input {name} must be in increasing order. Sort them.")
    return inputs


def _first_time(model: PyTree, time: np.ndarray, inputs: Mapping[str, Any], may_warn: bool) -> Any:
    """Return the default start, with a warning if a fit would place the initial state elsewhere."""
    firsts = [time[0], *(times[0] for times, _ in inputs.values())]
    if is_traced(firsts):
        return jax.lax.stop_gradient(jnp.min(jnp.array(firsts)))
    first = float(min(firsts))
    if may_warn and first != 0 and not inputs and has_initial_state(model):
        warnings.warn(
            f"The initial state was taken to hold at the first time, {first:g}, whereas a fit to a Record "
            f"takes it at time zero. Say which you mean: start=0 or start={first:g}.",
            ModelWarning,
            stacklevel=4,
        )
    return first


@program
def _solved(model: PyTree, schedule: Schedule, method: Method) -> PyTree:
    from rtdjax.simulation.ode.solve import solve

    return solve(model, schedule, method)


def checked_solve(model: PyTree, schedule: Schedule, engine: Diffrax) -> Array:
    """Solve, or explain the failure. On "auto", the stiff solver is tried after the explicit one."""
    bare = model.model if isinstance(model, Opened) else model
    method = method_of(suited(engine, bare))
    solution = _solved(model, schedule, method)
    if is_traced(solution) or np.all(np.isfinite(solution.outputs)):
        return solution.outputs
    name = " and ".join(type(ode).__name__ for ode in equations_in(model)) or "the plant"
    if not solution.began:
        raise InputError(
            f"{name} settles into no steady state at its first inputs. Give it an initial_state, or a "
            "steady_guess."
        )
    if engine.solver == "auto" and method.solver != "stiff":
        return checked_solve(model, schedule, dataclasses.replace(engine, solver="stiff"))
    if solution.is_out_of_steps:
        raise InputError(
            f"Diffrax could not solve {name} in {engine.max_steps} steps. Check that its states stay finite, "
            "or give engine=Diffrax(...) with more max_steps, a looser tolerance or solver='stiff'."
        )
    raise InputError(
        f"Diffrax could not solve {name}: its steps shrank to nothing. Check that its states and their "
        "derivatives stay finite, as a root's does not at zero."
    )


def resolved_solve(model: PyTree, schedule: Schedule, engine: Diffrax, count: int) -> Array:
    """Solve with as many cells as the first `count` outputs need. Under a trace, too few give NaN."""
    if engine.cells is not None or not (columns := columns_in(model)):
        return checked_solve(model, schedule, engine)
    peclet = max((float(column.peclet) for column in columns if not is_traced(column.peclet)), default=0.0)
    cells = USUAL_CELLS
    while cells < min(_CELLS_PER_ROOT_PECLET * np.sqrt(peclet), MOST_CELLS):
        cells *= 2
    while True:
        finer = suited(dataclasses.replace(engine, cells=cells), model)
        outputs = checked_solve(model, schedule, finer)
        *held, even = without_gradient((model, schedule, outputs))
        error = _mesh_error(even[:, :count], _solved(*held, skewed(method_of(finer))).outputs[:, :count])
        if is_traced(error):
            return outputs * jnp.where(error <= _POOR_MESH, 1, jnp.nan)
        if error <= max(_GOOD_MESH, engine.tolerance) or cells >= MOST_CELLS:
            break
        cells *= 2
    if not error <= _POOR_MESH:
        warnings.warn(str(warning("coarse_mesh", cells=cells, error=error)), ModelWarning, stacklevel=4)
    return outputs


def _mesh_error(outputs: Array, on_skewed: Array) -> Any:
    """Return the largest difference, as a share of the largest output."""
    xp = array_module(outputs, on_skewed)
    return xp.max(xp.abs(xp.asarray(outputs) - xp.asarray(on_skewed))) / (
        xp.max(xp.abs(xp.asarray(outputs))) + 1e-300
    )
