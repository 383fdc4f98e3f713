"""The problem of fitting a flow model to one tracer record."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from rtdjax.data.record import Record
from rtdjax.data.signals import end_levels, noise_level, running_median
from rtdjax.errors import InputError
from rtdjax.estimation.first_guesses import first_guesses, typical_time
from rtdjax.estimation.objective import Values
from rtdjax.estimation.problem import Problem, Series, Weighted, default_unknown, model_constraints
from rtdjax.estimation.space import Unknown
from rtdjax.estimation.tracer_test import TracerTest
from rtdjax.models.base import Model, has_closed_form
from rtdjax.models.elements import Laminar
from rtdjax.models.parameters import Declaration, slots, taking, values_of
from rtdjax.numerics.arrays import pad, padded_size
from rtdjax.numerics.inlet import SPIKE, Inlet, ideal_inlet, measured_inlet
from rtdjax.numerics.superposition import Superposition, superposition
from rtdjax.simulation.engines import Diffrax, outlet
from rtdjax.simulation.screen import PERIOD, Screen, harmonics_needed, screen

# Uneven samples beyond this many pairs of inlet change and reading are fitted on a fine grid.
MOST_PAIRS = 4e5
# Up to this many evaluations of a closed form, the exact model is as quick as the screen.
_QUICK_ENOUGH = 512
_HARMONICS = (256, 1024, 4096)


class TracerOutlet(eqx.Module):
    """baseline + gain · response, exactly or on a screen."""

    model: Model
    plan: Superposition | Screen
    engine: Diffrax | None = eqx.field(static=True, default=None)

    def __call__(self, values: Values) -> Array:
        model = taking(self.model, values)
        response = (
            self.plan(model) if isinstance(self.plan, Screen) else outlet(model, self.plan, self.engine)
        )
        return values["baseline"] + values["gain"] * response


def inlet_of(record: Record, test: TracerTest) -> Inlet:
    """The inlet, on the record's throughput clock."""
    if test.input == "measured":
        time, values = record.inlet_samples()
        return measured_inlet(test.on_clock(record, time), values, test.hold)
    duration = None if test.duration is None else test.on_clock(record, np.array([test.duration]))[0]
    return ideal_inlet(test.input, duration)


def tracer_problem(model: Model, record: Record, test: TracerTest, engine: Diffrax | None = None) -> Problem:
    clock_time, values = record.outlet_samples()
    time, inlet = test.on_clock(record, clock_time), inlet_of(record, test)
    weights = np.ones(len(time)) if record.weights is None else record.weights[record.observed]
    check_informative(record, test, time, values, inlet)
    gaps = np.diff(time)
    gap, span = float(np.median(gaps[gaps > 0])), float(time[-1] - inlet.times[0])
    typical = typical_time(record, test)

    unknowns, hints = [], values_of(model)
    for slot in slots(model):
        u = default_unknown(slot.name, slot.declaration, float(hints[slot.name]), gap, span)
        if slot.declaration.domain == "time":
            u = dataclasses.replace(
                u, low=(low := min(u.low, gaps[gaps > 0].min() / 10, typical / 100)), knee=low
            )
        elif slot.declaration.domain == "delay":
            u = dataclasses.replace(u, knee=max(gap, min(typical, span / 10)))
        unknowns.append(dataclasses.replace(u, front_scale=2.0) if isinstance(slot.owner, Laminar) else u)
    unknowns += [
        Unknown(name, Declaration("real"), -np.inf, np.inf, is_linear=True) for name in ("gain", "baseline")
    ]

    size = padded_size(len(time))
    plan = superposition(inlet, pad(time, size, repeat=True), MOST_PAIRS)
    readings, root_weights = pad(values, size), pad(np.sqrt(weights), size)
    exact = Weighted(TracerOutlet(model, plan), readings, root_weights)

    @functools.cache
    def rough(round_number: int) -> Weighted:
        if plan.evaluations <= _QUICK_ENOUGH and has_closed_form(model, tuple(inlet.sizes)):
            return exact
        binned = screen(
            inlet, time, values, weights, *_screen_size(time, values, inlet, typical, round_number)
        )
        return Weighted(TracerOutlet(model, binned.screen), binned.means, np.sqrt(binned.weights))

    return Problem(
        tuple(unknowns),
        exact if engine is None else Weighted(TracerOutlet(model, plan, engine), readings, root_weights),
        (Series(record.outlet_name, clock_time, values, np.sqrt(weights), np.arange(len(time)), values),),
        rough,
        functools.partial(first_guesses, model, record, typical, gap),
        jumps=SPIKE in inlet.sizes,
        clock=functools.partial(test.on_clock, record),
        **model_constraints(model),
    )


def check_informative(record: Record, test: TracerTest, time: Any, values: Any, inlet: Inlet) -> None:
    if len(np.unique(time)) < 3:
        raise InputError(
            f"The record has readings at only {len(np.unique(time))} times, and is too short to fit."
        )
    if np.ptp(values) == 0:
        raise InputError(
            f"The outlet is flat: '{record.outlet_name}' is {values[0]:g} throughout. Check --outlet."
        )
    if test.input == "measured" and np.ptp(record.inlet_samples()[1]) == 0:
        raise InputError(
            f"The inlet is flat: '{record.inlet_name}' never changes. Check --inlet, or for a step at time "
            "zero leave the inlet out and give --input step."
        )
    if np.sum(time > inlet.times[0]) < 2:
        raise InputError(
            "The outlet readings end before the tracer goes in. Check --start, --window and the inlet."
        )


def _screen_size(
    time: Any, values: Any, inlet: Inlet, typical: float, round_number: int
) -> tuple[float, int]:
    """Where the screen ends, and its harmonics. Odd rounds look at the record more finely."""
    start, end = inlet.times[0], time[-1]
    if inlet.times.size <= 2 and len(time) >= 60:
        moving = np.abs(running_median(values, 5) - end_levels(values)[1])
        busy = time[moving > max(5 * noise_level(values), 0.01 * np.ptp(values))]
        if busy.size and busy[-1] > start:
            end = min(end, start + 3 * (busy[-1] - start))
    inside = (time >= start) & (time <= end)
    if inside.sum() < 3:
        return time[-1], _HARMONICS[0]
    cycles = (
        harmonics_needed(time[inside], values[inside]) * (end - start) / max(np.ptp(time[inside]), 1e-300)
    )
    wanted = PERIOD * cycles * (2 if round_number % 2 else 0.4)
    harmonics = next((count for count in _HARMONICS[: 2 + round_number % 2] if count >= wanted), None)
    if harmonics is None:
        harmonics = _HARMONICS[1 + round_number % 2]
        if inlet.times.size > 2:  # a long record repeats itself, so its beginning will do
            end = min(
                end, max(time[inside][0], start) + max((end - start) * harmonics / wanted, 10 * typical)
            )
    return end, harmonics
