"""A plant as one system of differential equations, for flows that vary and for units that are ODEs."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from rtdjax.errors import InputError
from rtdjax.models.equations import Ports, equations_in
from rtdjax.models.flow_graph import reached_from
from rtdjax.models.plant import Plant, layout_of, mixing_shares, quantities_of, sized_units, stream_flows
from rtdjax.numerics.arrays import AnyArray, array_module, is_traced
from rtdjax.numerics.elimination import linear_solver
from rtdjax.simulation.ode.schedule import Schedule, make_schedule
from rtdjax.simulation.ode.system import System
from rtdjax.simulation.ode.wiring import NEWTON_STEPS, Evaluation, Wiring, chain_of
from rtdjax.simulation.plant_run import Run
from rtdjax.simulation.state_space import Sizes

# A dose goes in during this share of the record, which ends at time zero.
_DOSING = 1e-7
# The input that is 1 while it does. No inlet can have this name.
_DOSE = "<dose>"


class DrivenPlant(eqx.Module):
    """A plant with its probes. Its inputs are the inlets, the quantities that vary, and the dosing."""

    plant: Plant
    # For each unit, the mass that enters in a unit of time while the dosing lasts.
    dose_rates: Float[AnyArray, " units"]
    varying: tuple[str, ...] = eqx.field(static=True)
    probes: tuple[str, ...] = eqx.field(static=True)


def driven(
    run: Run, time: np.ndarray, probes: Sequence[str], size: float = np.inf
) -> tuple[DrivenPlant, Schedule]:
    """Return what a solve needs. `size` is that of the smallest output."""
    layout = layout_of(run.plant)
    dosing = _DOSING * (max(np.max(time) - min(run.start, 0), 0) or 1.0)
    pulse = np.array([-dosing, -dosing, 0]), np.array([0, 1.0 if run.dose else 0, 0])
    inputs = run.inlets | run.varying | {_DOSE: pulse}
    start = min(run.start, -2 * dosing) if run.dose else run.start
    if run.dose and not is_traced(run.dose, run.plant):  # about the least that a dose can raise the level by
        largest = np.nanmax([*run.plant.flows.values(), 0.0])
        size = min(size, sum(run.dose.values()) * _DOSING / dosing / largest if largest else np.inf) or size
    schedule = make_schedule(Ports(tuple(inputs), ()), time, inputs, run.hold | {_DOSE: "zero"}, start, size)
    rates = array_module(run.dose).array([run.dose.get(unit, 0.0) / dosing for unit in layout.units])
    return DrivenPlant(run.plant, rates, tuple(run.varying), tuple(probes)), schedule


def plant_system(model: DrivenPlant, sizes: Sizes) -> System:
    """Return the system, with the probes and what enters each pipe as watched signals.

    A unit with a volume is built for the mean flows, and runs faster or slower with its throughput.
    """
    layout, wiring = layout_of(model.plant), Wiring(sizes)
    count, inlets = len(layout.units), len(layout.inlets)
    targets = [*layout.units, *(name for name in model.probes if name not in layout.units)]
    usual = jnp.asarray(quantities_of(model.plant))
    varying = np.array([layout.names.index(name) for name in model.varying], dtype=int)
    volumes = np.array([place or 0 for place in layout.volumes])
    usual_rates = layout.entering @ stream_flows(layout, usual) / usual[volumes]
    parts, paced = [], {}
    for number, unit in enumerate(sized_units(model.plant)):
        first_state, first_pipe = wiring.states, len(wiring.pipes)
        parts.append(wiring.series(chain_of(unit)))
        if layout.volumes[number] is not None and _changes_pace(model, number):
            _check_can_be_paced(layout.units[number], unit, len(wiring.pipes) > first_pipe)
            paced |= dict.fromkeys(range(first_state, wiring.states), number)
        if _is_in_loop(model.plant, layout.units[number]):
            wiring.mark_loop(
                first_pipe, len(wiring.pipes), wiring.passes_at_once(parts[-1], through_pipes=True)
            )

    def outlets_of(now: Evaluation, entering: Array) -> Array:
        return jnp.stack([part(now, signal) for part, signal in zip(parts, entering, strict=True)])

    passing = [wiring.passes_at_once(part) for part in parts]
    is_linear = not any(
        equations_in(unit) for unit, on in zip(model.plant.units.values(), passing, strict=True) if on
    )

    def evaluate(now: Evaluation, u: Array) -> Array:
        quantities = usual.at[varying].set(u[inlets:-1])
        flows = stream_flows(layout, quantities)
        shares, throughputs = mixing_shares(layout, flows, targets), layout.entering @ flows
        among, fed = shares[:count, :count], shares[:count, count:] @ u[:inlets]
        fed += u[-1] * model.dose_rates / throughputs

        def newton_step(_: int | Array, entering: Array) -> Array:
            leaving, slopes = jax.jvp(lambda at: outlets_of(now.trial(), at), (entering,), (jnp.ones(count),))
            return entering + linear_solver(np.eye(count) - among * slopes[None])(
                among @ leaving + fed - entering
            )

        if any(passing):  # what leaves some units depends at once on what enters them
            entering = jax.lax.fori_loop(0, 1 if is_linear else NEWTON_STEPS, newton_step, fed)
        else:
            entering = among @ outlets_of(now.trial(), fed) + fed
        leaving = outlets_of(now, entering)
        paces = throughputs / quantities[volumes] / usual_rates
        now.rates.update(
            {first: now.rates[first] * paces[paced[first]] for first in now.rates if first in paced}
        )
        readings = jnp.append(leaving, shares[count:] @ jnp.append(leaving, u[:inlets]))
        return readings[np.array([targets.index(name) for name in model.probes])]

    def usual_level(u: Array) -> Array:
        return jnp.mean(u[:inlets], keepdims=True) if inlets else jnp.zeros(1)

    delays = [None] * (inlets + len(varying) + 1), [None] * len(model.probes)
    return wiring.system(evaluate, usual_level, *delays)


def _changes_pace(model: DrivenPlant, number: int) -> bool:
    """Return whether a unit's throughput or volume is among those that vary."""
    layout = layout_of(model.plant)
    places = [layout.names.index(name) for name in model.varying]
    return layout.volumes[number] in places or bool(
        (layout.entering @ layout.flow_matrix)[number, places].any()
    )


def _check_can_be_paced(unit: str, model: PyTree, has_pipe: bool) -> None:
    if equations_in(model):
        raise InputError(
            f"The column '{unit}' has a volume and a varying flow, which would change the pace of its "
            "reaction too. Keep its flow constant, or write it as an ODE with the flow as an input."
        )
    if has_pipe:
        raise InputError(
            f"The unit '{unit}' has a volume and a dead time, which would change with its varying flow. Use "
            "tanks for the plug flow, or leave its volume out so that its times are constant."
        )


def _is_in_loop(plant: Plant, unit: str) -> bool:
    layout = layout_of(plant)
    inner = [link[:2] for link in layout.links if link.target in layout.units]
    return unit in reached_from([target for source, target in inner if source == unit], inner)
