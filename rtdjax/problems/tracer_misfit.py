"""The outlet of a flow model on the samples of a record: exactly, on a screen, or in stages."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.data.record import Record
from rtdjax.data.segments import Segments
from rtdjax.data.throughput import held_through_gaps
from rtdjax.models.base import Model
from rtdjax.models.parameters import taking
from rtdjax.models.tracer_effects import Decaying, Injected, with_effects
from rtdjax.numerics.arrays import pad
from rtdjax.numerics.inlet import Inlet, ideal_inlet, measured_inlet
from rtdjax.numerics.sampling import SteadyPast, interval_means
from rtdjax.numerics.superposition import DirectSum, Superposition
from rtdjax.problems.background import PASTS, Background, Several, combined
from rtdjax.problems.injection import TracerTest
from rtdjax.problems.objective import Values, Weighted
from rtdjax.problems.problem import Look
from rtdjax.problems.response_stage import Halves
from rtdjax.simulation.engines import Diffrax, outlet
from rtdjax.simulation.level import Balance, PipeAndTank
from rtdjax.simulation.network import Network
from rtdjax.simulation.ode.schedule import make_schedule
from rtdjax.simulation.ode.simulation import ideal_input
from rtdjax.simulation.screen import PERIOD, Screen, harmonics_needed
from rtdjax.simulation.stages import LAG_BLOCK, Features, Stage, kernel_stage, transfer_stage

# Each size is a compilation, so there are few. Only a fine look may take the last.
_HARMONICS = (256, 1024, 4096)
# How many harmonics a look takes for each one that the signal has.
_COARSE, _FINE = 0.4, 2.0
# A part of a record stands for the whole only if it lasts this many residence times.
_FEWEST_PASSAGES = 10
# A steady inlet began so many half-lives ago, or so many times the length of the record if that is less.
_ALL_DECAYED, _LONG_AGO = 50, 1e4


class TracerOutlet(eqx.Module):
    """baseline + gain · response, with any background: exactly, on a screen, or by the volume balance.

    The `columns` are those of `Background.columns`.
    """

    model: Model
    plan: Superposition | Screen | Balance
    engine: Diffrax | None = eqx.field(static=True, default=None)
    columns: np.ndarray | None = None
    linear: tuple[str, ...] = eqx.field(static=True, default=("gain", "baseline"))

    def __call__(self, values: Values) -> Array:
        return self.readings_of(self.outlets(values), values)

    def outlets(self, values: Values) -> Array:
        model, plan = taking(self.model, values), self.plan
        return outlet(model, plan, self.engine) if isinstance(plan, Superposition) else plan(model)

    def halves(self, rows: int) -> Halves:
        inlets = 1 + len(PASTS) if isinstance(self.plan, Several) else 1
        responses = _Outlets(dataclasses.replace(self, columns=None, linear=()))
        return Halves(responses, _Terms(self.columns, self.linear, inlets), inlets * rows)

    def readings_of(self, outlets: Any, values: Mapping[str, Any]) -> Any:
        return combined(outlets, self.columns, *(values.get(name, 0.0) for name in self.linear))


class _Outlets(eqx.Module):
    whole: TracerOutlet

    def __call__(self, values: Values) -> Array:
        return self.whole.outlets(values).ravel()


class _Terms(eqx.Module):
    columns: np.ndarray | None
    linear: tuple[str, ...] = eqx.field(static=True)
    inlets: int = eqx.field(static=True)

    def __call__(self, responses: Array, values: Values) -> Array:
        outlets = responses if self.inlets == 1 else responses.reshape(self.inlets, -1)
        return combined(outlets, self.columns, *(values.get(name, 0.0) for name in self.linear))


class _OutletOfFeatures(eqx.Module):
    """Gives the readings of a `TracerOutlet` from the features of a stage. It knows no model."""

    plan: Superposition | Screen
    columns: np.ndarray | None = None

    def __call__(self, features: Features, linear: Array) -> Array:
        plan, joined = self.plan, jnp.concatenate(features)
        if isinstance(plan, Screen):
            return combined(plan.outlet(joined[: plan.s.size]), self.columns, *linear)
        responses = list(joined.reshape(len(plan.orders), -1)[:, : plan.evaluations])
        return combined(plan.outlet(responses), self.columns, *linear)


def in_stages(network: Network, misfit: Weighted) -> tuple[Stage, Weighted] | None:
    """Cuts the misfit into stages; None for one that Diffrax solves."""
    predictor, readings, roots = misfit.predictor, misfit.readings, misfit.root_weights
    assert isinstance(predictor, TracerOutlet)
    plan, columns = predictor.plan, predictor.columns
    if isinstance(plan, Balance) or predictor.engine is not None:
        return None
    if isinstance(plan, Screen):
        return transfer_stage(network, plan.s), Weighted(_OutletOfFeatures(plan, columns), readings, roots)
    if isinstance(plan, DirectSum) and plan.evaluations < LAG_BLOCK:
        # Filling the block costs next to nothing, and records of all such lengths share their programs.
        size = LAG_BLOCK // plan.inlet.times.size
        plan = DirectSum(plan.inlet, pad(plan.time, size, repeat=True))
        readings, roots = pad(readings, size), pad(roots, size)
        columns = None if columns is None else pad(columns, size)
    stage = kernel_stage(network, np.asarray(plan.lags()), plan.orders)
    return stage, Weighted(_OutletOfFeatures(plan, columns), readings, roots)


def as_tested(model: Model, test: TracerTest) -> Model:
    """Adds the tracer's loss, sorption and decay to the model, and the injection whose length is sought."""
    pace = test.pace or 1.0
    model = with_effects(model, dict.fromkeys(test.effects), pace)
    if test.half_life is not None:
        model = Decaying(model, np.log(2) / np.float64(test.half_life * pace))
    return Injected(model) if test.fits_duration else model


def plan_of(
    record: Record,
    test: TracerTest,
    time: np.ndarray,
    interval: np.ndarray | None,
    background: Background,
    *most_pairs: float,
) -> Superposition:
    """Plans readings at these times of the record, each the mean over its `interval` if there is one."""
    inlet, clock = inlet_of(record, test, background), functools.partial(test.on_clock, record)
    if interval is None:
        plan = background.plan(inlet, test.hold, clock(time), *most_pairs)
    else:
        plan = interval_means(inlet, clock(time - interval / 2), clock(time + interval / 2), *most_pairs)
    if not (test.loses_tracer and inlet.level):
        return plan
    span = np.max(clock(time)) - inlet.times[0]
    decayed = _ALL_DECAYED * (test.half_life or np.inf) * (test.pace or 1.0)
    return SteadyPast(plan, inlet.level, np.float64(min(decayed, _LONG_AGO * abs(span))))


def inlet_of(record: Record, test: TracerTest, background: Background | None = None) -> Inlet:
    """The inlet, on the record's throughput clock."""
    if test.input == "measured":
        time, values = record.inlet_samples()
        values = values if background is None else background.net_inlet(time, values)
        return measured_inlet(test.on_clock(record, time), values, test.hold)
    if test.fits_duration:
        return ideal_inlet("step")
    duration = None if test.duration is None else test.on_clock(record, np.array([test.duration]))[0]
    return ideal_inlet(test.input, duration)


def balance_of(record: Record, test: TracerTest, time: np.ndarray, engine: Diffrax | None) -> Balance:
    """The balance runs on the clock of the flow alone, with the volume as an input."""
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
    holds = {"inlet": test.hold or "zero", "level": "linear"}
    start = clock(np.array([min(knots[0], time[0], record.time[0])]))[0]
    return Balance(
        make_schedule(PipeAndTank(), clock(time), inputs, holds, start), engine or Diffrax(), len(time)
    )


def screen_size(
    time: np.ndarray, segments: Segments, inlet: Inlet, typical: float, look: Look, is_long: bool
) -> tuple[float, int]:
    """Returns where the screen ends, and its harmonics. `time` has the segments' rows on the clock."""
    values = segments.values
    start, end, repeats_itself = inlet.times[0], time[-1], inlet.times.size > 2
    if not repeats_itself and len(time) >= 60:  # leave out most of a long, quiet end
        moving = np.abs(segments.smooth - segments.end_levels[1])
        busy = time[moving > max(5 * segments.noise, 0.01 * np.ptp(values))]
        if busy.size and busy[-1] > start:
            end = min(end, start + 3 * (busy[-1] - start))
    inside = (time >= start) & (time <= end)
    if inside.sum() < 3:
        return time[-1], _HARMONICS[0]
    frequency = harmonics_needed(time[inside], values[inside]) / max(np.ptp(time[inside]), 1e-300)
    density = PERIOD * frequency * (_FINE if look is Look.FINE else _COARSE)
    wanted, shortest = density * (end - start), _FEWEST_PASSAGES * typical
    if look is Look.FIRST and is_long and repeats_itself:
        opening = start + _HARMONICS[0] / density
        early = values[(time >= start) & (time <= opening)]
        if start + shortest < opening < end and early.size > 1000 and early.std() > 0.7 * values.std():
            return opening, _HARMONICS[0]
    allowed = _HARMONICS if look is Look.FINE else _HARMONICS[:-1]
    harmonics = next((count for count in allowed if count >= wanted), allowed[-1])
    if harmonics < wanted and repeats_itself:
        end = min(end, max(time[inside][0], start) + max(harmonics / density, shortest))
    return end, harmonics
