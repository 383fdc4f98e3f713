"""The problem of fitting a flow model to one tracer record."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from rtdjax.data.record import Record
from rtdjax.data.signals import end_levels, noise_level, running_median
from rtdjax.data.throughput import held_through_gaps
from rtdjax.errors import InputError
from rtdjax.models.base import Model, has_closed_form
from rtdjax.models.elements import Laminar
from rtdjax.models.parameters import Declaration, slots, taking, values_of
from rtdjax.numerics.arrays import pad, padded_size
from rtdjax.numerics.inlet import SPIKE, Inlet, ideal_inlet, measured_inlet
from rtdjax.numerics.superposition import Superposition, superposition
from rtdjax.problems.first_guesses import first_guesses, typical_time
from rtdjax.problems.injection import TracerTest
from rtdjax.problems.objective import Values
from rtdjax.problems.problem import LONG, Problem, Series, Weighted, default_unknown, model_constraints
from rtdjax.problems.space import Unknown
from rtdjax.simulation.engines import Diffrax, outlet
from rtdjax.simulation.level import Balance, PipeAndTank
from rtdjax.simulation.schedule import make_schedule
from rtdjax.simulation.screen import PERIOD, Binned, Screen, harmonics_needed, screen

# Uneven samples beyond this many pairs of inlet change and reading are fitted on a fine grid.
MOST_PAIRS = 4e5
# Up to this many evaluations of a closed form, the exact model is as quick as the screen.
QUICK_ENOUGH = 512
_HARMONICS = (256, 1024, 4096)


class TracerOutlet(eqx.Module):
    """baseline + gain · response: exactly, on a screen, or by the volume balance."""

    model: Model
    plan: Superposition | Screen | Balance
    engine: Diffrax | None = eqx.field(static=True, default=None)

    def __call__(self, values: Values) -> Array:
        model = taking(self.model, values)
        response = (
            outlet(model, self.plan, self.engine)
            if isinstance(self.plan, Superposition)
            else self.plan(model)
        )
        return values["baseline"] + values["gain"] * response


def inlet_of(record: Record, test: TracerTest) -> Inlet:
    """The inlet, on the record's throughput clock."""
    if test.input == "measured":
        time, values = record.inlet_samples()
        return measured_inlet(test.on_clock(record, time), values, test.hold)
    duration = None if test.duration is None else test.on_clock(record, np.array([test.duration]))[0]
    return ideal_inlet(test.input, duration)


def balance_of(record: Record, test: TracerTest, time: np.ndarray, engine: Diffrax | None) -> Balance:
    """On the clock of the flow alone, with the volume as an input."""
    from rtdjax.simulation.ode_simulation import ideal_input

    clock = functools.partial(test.on_clock, record.replace(volume=None))
    knots, values = (
        record.inlet_samples() if test.input == "measured" else ideal_input(test.input, test.duration)
    )
    level = (
        np.ones(len(record))
        if record.volume is None
        else held_through_gaps(record.volume) / test.reference_volume
    )
    inputs = {"inlet": (clock(knots), values), "level": (clock(record.time), level)}
    holds, start = (
        {"inlet": test.hold or "zero", "level": "linear"},
        clock(np.array([min(knots[0], time[0], record.time[0])]))[0],
    )
    return Balance(make_schedule(PipeAndTank(), clock(time), inputs, holds, start), engine or Diffrax())


class TracerSetup:
    """What the fits of all models to one record share."""

    linear = tuple(
        Unknown(name, Declaration("real"), -np.inf, np.inf, is_linear=True) for name in ("gain", "baseline")
    )

    def __init__(self, record: Record, test: TracerTest) -> None:
        self.record, self.test, self.inlet = record, test, inlet_of(record, test)
        clock_time, self.values = record.outlet_samples()
        self.time = time = test.on_clock(record, clock_time)
        self.weights = np.ones(len(time)) if record.weights is None else record.weights[record.observed]
        check_informative(record, test, time, self.values, self.inlet)
        gaps = np.diff(time)
        self.gap, self.least_gap = float(np.median(gaps[gaps > 0])), float(gaps[gaps > 0].min())
        self.span, self.typical = float(time[-1] - self.inlet.times[0]), typical_time(record, test)
        size, roots = padded_size(len(time)), np.sqrt(self.weights)
        self.plan = superposition(self.inlet, pad(time, size, repeat=True), MOST_PAIRS)
        self.readings, self.root_weights = pad(self.values, size), pad(roots, size)
        self.inlet_changes = None
        if test.input == "measured":
            inlet = np.interp(clock_time, *record.inlet_samples())
            self.inlet_changes = np.diff(inlet, prepend=inlet[0])
        self.series = Series(
            record.outlet_name, clock_time, self.values, roots, np.arange(len(time)), self.values
        )

    def unknowns(self, model: Model) -> list[Unknown]:
        """The model's own, then gain and baseline."""
        unknowns, hints = [], values_of(model)
        for slot in slots(model):
            u = default_unknown(slot.name, slot.declaration, float(hints[slot.name]), self.gap, self.span)
            if slot.declaration.domain == "time":
                low = min(u.low, self.least_gap / 10, self.typical / 100)
                u = dataclasses.replace(u, low=low, knee=low)
            elif slot.declaration.domain == "delay":
                u = dataclasses.replace(u, knee=max(self.gap, min(self.typical, self.span / 10)))
            unknowns.append(dataclasses.replace(u, front_scale=2.0) if isinstance(slot.owner, Laminar) else u)
        return [*unknowns, *self.linear]

    def binned(self, round_number: int) -> Binned:
        size = _screen_size(self.time, self.values, self.inlet, self.typical, round_number)
        return screen(self.inlet, self.time, self.values, self.weights, *size)

    def problem(self, unknowns: Sequence[Unknown], misfit: Weighted) -> Problem:
        clock = functools.partial(self.test.on_clock, self.record)
        return Problem(
            tuple(unknowns),
            misfit,
            (self.series,),
            lambda _: misfit,
            jumps=SPIKE in self.inlet.sizes,
            clock=clock,
            inlet_changes=self.inlet_changes,
        )


def tracer_problem(model: Model, record: Record, test: TracerTest, engine: Diffrax | None = None) -> Problem:
    setup = TracerSetup(record, test)

    def exact(engine: Diffrax | None) -> Weighted:
        return Weighted(TracerOutlet(model, setup.plan, engine), setup.readings, setup.root_weights)

    problem = setup.problem(setup.unknowns(model), exact(engine))

    @functools.cache
    def rough(round_number: int) -> Weighted:
        if setup.plan.evaluations <= QUICK_ENOUGH and has_closed_form(model, tuple(setup.inlet.sizes)):
            return problem.misfit if engine is None else exact(None)
        binned = setup.binned(round_number)
        return Weighted(TracerOutlet(model, binned.screen), binned.means, np.sqrt(binned.weights))

    guesses = functools.partial(first_guesses, model, record, setup.typical, setup.gap)
    return dataclasses.replace(problem, rough=rough, guesses=guesses, **model_constraints(model))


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
    # A long record repeats itself, so its beginning will do for a first look.
    opening = start + (end - start) * _HARMONICS[0] / wanted
    if round_number == 0 and len(time) > LONG and opening < end and opening - start > 10 * typical:
        early = values[(time >= start) & (time <= opening)]
        if inlet.times.size > 2 and early.size > 1000 and early.std() > 0.7 * values.std():
            return opening, _HARMONICS[0]
    harmonics = next((count for count in _HARMONICS[: 2 + round_number % 2] if count >= wanted), None)
    if harmonics is None:
        harmonics = _HARMONICS[1 + round_number % 2]
        if inlet.times.size > 2:  # a long record repeats itself, so its beginning will do
            end = min(
                end, max(time[inside][0], start) + max((end - start) * harmonics / wanted, 10 * typical)
            )
    return end, harmonics
