"""The problem of fitting a flow model to one tracer record."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from rtdjax.data.conversion import in_units
from rtdjax.data.record import Record, limits_of
from rtdjax.data.signals import usual_spacing
from rtdjax.errors import InputError
from rtdjax.models.base import Model, inverted_well
from rtdjax.models.elements import Laminar
from rtdjax.models.parameters import Declaration, scalar_slots, scalars_of, taking, time_parameters
from rtdjax.models.user_models import users_parts
from rtdjax.numerics.arrays import pad, padded_size
from rtdjax.numerics.inlet import SPIKE, Inlet
from rtdjax.numerics.superposition import Superposition
from rtdjax.problems.background import PASTS, Background
from rtdjax.problems.constraints import default_unknown, model_constraints
from rtdjax.problems.first_guesses import Outline, first_guesses, outline_of
from rtdjax.problems.injection import TracerTest, settle_test, settle_with_decay
from rtdjax.problems.moment_method import MASS_NEEDS_PULSE
from rtdjax.problems.objective import Weighted
from rtdjax.problems.problem import Look, Problem, Series, evaluate, provenance
from rtdjax.problems.space import Unknown
from rtdjax.problems.tracer_misfit import (
    TracerOutlet,
    as_tested,
    balance_of,
    in_stages,
    inlet_of,
    plan_of,
    screen_size,
)
from rtdjax.simulation.engines import Diffrax
from rtdjax.simulation.level import pipe_and_tank
from rtdjax.simulation.network import Network, network_of
from rtdjax.simulation.screen import screen
from rtdjax.simulation.stages import MOST_LAGS, Stage, kernel_with_slopes

# Uneven samples beyond this many pairs of inlet change and reading are fitted on a fine grid.
MOST_PAIRS = 4e5
# A volume that varies by less than this share of its mean makes no difference between the two levels.
_STEADY_VOLUME = 0.05


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class TracerProblem(Problem):
    """`network` is the model in the form that its stages take."""

    model: Model
    network: Network
    test: TracerTest
    background: Background = Background()
    # The standard error of the level at which the first reading is held, if it is.
    held_error: float | None = None
    # On the throughput clock: the inlet, the times of the readings, and what they roughly show.
    inlet: Inlet = None  # type: ignore
    time: np.ndarray = None  # type: ignore
    outline: Outline = None  # type: ignore

    def rough(self, look: Look) -> Weighted:
        readings = self.series[0]
        size = screen_size(self.time, readings.values, self.inlet, self.outline.typical, look, self.is_long)
        binned = screen(self.inlet, self.time, readings.root_weights**2, *size)
        own = binned.screen.with_losses() if self.test.half_life and self.inlet.level else binned.screen
        elapsed = self.background.elapsed(readings.time)
        elapsed = None if elapsed is None else binned.mean_of(elapsed)
        outlet = TracerOutlet(as_tested(self.model, self.test), own, None, elapsed, self.background.linear)
        return Weighted(outlet, binned.mean_of(readings.values), np.sqrt(binned.weights))

    def stages(self, misfit: Weighted) -> tuple[Stage, Weighted] | None:
        both_linear = all(u.is_linear for u in self.unknowns if u.name in ("gain", "baseline"))
        tested = as_tested(self.model, self.test)
        network = self.network if tested is self.model else self.network.as_tested(tested)
        return in_stages(network, misfit) if both_linear and self.searched else None

    def guesses(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        return first_guesses(as_tested(self.model, self.test), self.outline, rng, count)

    def clock(self, time: np.ndarray) -> np.ndarray:
        return self.test.on_clock(self.data, time)

    @functools.cached_property
    def _inlet_changes(self) -> np.ndarray:
        inlet = np.interp(self.series[0].time, *self.data.inlet_samples())
        return np.diff(inlet, prepend=inlet[0])

    def echoes_inlet(self, residuals: np.ndarray) -> bool:
        if self.test.input != "measured" or (count := len(self.rows)) < 100:
            return False
        pair = self._inlet_changes, residuals[self.rows]
        before, after = (np.fft.rfft(own, 2 * padded_size(count)) for own in pair)
        agreement = np.abs(np.fft.irfft(after * before.conj())[: count // 2])
        chance = np.linalg.norm(pair[0]) * np.linalg.norm(pair[1]) / np.sqrt(count)
        # The largest of so many chance agreements, and a margin that white noise seldom exceeds.
        return bool(agreement.max() > (np.sqrt(2 * np.log(count)) + 1.2) * chance)

    def limits(self, detect: bool) -> np.ndarray:
        return pad(limits_of(self.data, detect), len(self.misfit.readings))

    def _row_times(self) -> np.ndarray:
        return pad(self.data.outlet_samples()[0], len(self.misfit.readings), repeat=True)

    def from_row(self, first: int) -> "TracerProblem":
        """Without the readings before this one."""
        roots = np.where(np.arange(len(self.misfit.readings)) < self.rows[first], 0, self.misfit.root_weights)
        misfit, series = (
            dataclasses.replace(self.misfit, root_weights=roots),
            self.series[0].only(slice(first, None)),
        )
        return dataclasses.replace(self, misfit=misfit, series=(series,), time=self.time[first:])

    def with_background(self, **changes: Any) -> "TracerProblem":
        background = dataclasses.replace(self.background, fingerprint=self.fingerprint(), **changes)
        unused = PASTS[len(background.past_shapes) :]
        own = [u for u in self.unknowns if u.name not in self.background.names]
        added = [_linear(name, 0.0 if name in unused else np.inf) for name in background.names]
        interval = _row_intervals(self.data, len(self.misfit.readings))
        predictor = _outlet(
            self.model, self.data, self.test, self._row_times(), interval, background, MOST_PAIRS
        )
        misfit = dataclasses.replace(self.misfit, predictor=predictor)
        inlet = inlet_of(self.data, self.test, background)
        return dataclasses.replace(
            self, background=background, unknowns=(*own, *added), misfit=misfit, inlet=inlet
        )

    def check(self, values: Mapping[str, float]) -> None:
        predictor: Any = self.misfit.predictor
        if predictor.engine is None and any(users_parts(self.model)):
            inverted_well(self.fitted(values), self.misfit.readings, self.time - self.inlet.times[0])

    def final_misfit(self, values: Mapping[str, float], engine: Diffrax | None) -> Weighted | None:
        exact: Any = self.misfit.predictor
        if self.test.level == "balance":
            time = self._row_times()
            predictor = dataclasses.replace(exact, plan=balance_of(self.data, self.test, time, engine))
        elif engine is not None and as_tested(self.model, self.test) is not self.model:
            raise InputError(
                "The Diffrax engine takes no half-life and no fitted duration. Use the default one."
            )
        elif engine is not None:
            horizon = np.ptp(np.r_[0, self.clock(self.data.time)])
            sized = (
                engine if engine.sizes else engine.sized_for(self.fitted(values), 1.6 * horizon, margin=1.1)
            )
            predictor = dataclasses.replace(exact, engine=sized)
        else:
            return None
        return dataclasses.replace(self.misfit, predictor=predictor)

    @property
    def time_parameters(self) -> tuple[str, ...]:
        return time_parameters(as_tested(self.model, self.test))

    def fitted(self, values: Mapping[str, Any]) -> Model:
        return taking(self.model, values)

    def predictor(self, data: Any = None, inlet: Any = None) -> TracerOutlet:
        """For a record; or for times, with this inlet or else the fitted test's."""
        data = self.in_own_units(data) if isinstance(data, Record) else data
        flow_varies = isinstance(data, Record) and data.flow is not None and np.ptp(data.flow) != 0
        if flow_varies and self.test.reference_flow is None:
            raise InputError(
                "The fit was made without a flow, so it cannot follow one. Fit again with --flow."
            )
        record, test, time = (data if isinstance(data, Record) else self.data), self.test, None
        if data is not None and not isinstance(data, Record):
            time = np.atleast_1d(np.asarray(data, dtype=float))
            if inlet is not None or record is None:
                ordered = time if inlet is not None else np.sort(time)
                record = Record(ordered, np.zeros(len(time)), inlet)
        elif inlet is not None:
            raise InputError("Give the inlet together with its times: predict(time, inlet).")
        if record is None:
            raise InputError("A saved result holds no data. Give predict a record, or times.")
        if record is not self.data:
            test = self._test_for(record)
        time, interval = (record.time, record.interval) if time is None else (time, None)
        background = self.background
        if inlet is not None or (isinstance(data, Record) and data.fingerprint() != background.fingerprint):
            background = Background()
        predictor = _outlet(self.model, record, test, time, interval, background)
        if test.level == "balance":
            return dataclasses.replace(predictor, plan=balance_of(record, test, time, None))
        return predictor

    def in_own_units(self, record: Record) -> Record:
        return in_units(record, self.time_unit, self.test.flow_unit, self.test.volume_unit)

    def _test_for(self, record: Record) -> TracerTest:
        """What another record says of its own test; the rest is as in the fitted one."""
        test = self.test
        if record.inlet is not None:
            hold = record.hold or test.hold
            return dataclasses.replace(test, input="measured", duration=None, hold=hold, fits_duration=False)
        if record.input is not None or record.duration is not None:
            fits = test.fits_duration and record.fits_duration
            return dataclasses.replace(
                test, input=record.input or "pulse", duration=record.duration, fits_duration=fits
            )
        if test.input == "measured":
            raise InputError(
                "This model was fitted to a measured inlet. Give an inlet, or a record with an input."
            )
        return test

    def predict(self, values: Mapping[str, float], data: Any, inlet: Any) -> np.ndarray:
        """By the programs of the fit, where the times are few enough for them."""
        plan, own = (predictor := self.predictor(data, inlet)).plan, [values[n] for n in self.model_names]
        if not (own and isinstance(plan, Superposition) and 0 < plan.evaluations <= MOST_LAGS):
            return evaluate(predictor, values)
        if predictor.model is not self.model or not np.all(np.isfinite(lags := np.asarray(plan.lags()))):
            return evaluate(predictor, values)
        network = network_of(self.model)  # not that of discovery, which is slower
        responses = [kernel_with_slopes(network, np.array(own), lags, n, 0)[0] for n in plan.orders]
        return predictor.readings_of(np.asarray(plan.outlet(responses)), values)

    @functools.cached_property
    def model_names(self) -> list[str]:
        return [slot.name for slot in scalar_slots(self.model)]

    def describe(self, values: Mapping[str, float], digits: int) -> str:
        leaves, structure = jax.tree.flatten(self.model)
        for slot in scalar_slots(self.model):  # as plain numbers, since making JAX arrays would take longer
            if not slot.entry:
                leaves[slot.leaf] = float(values[slot.name])
        return jax.tree.unflatten(structure, leaves).expression(digits)

    def describe_test(self) -> str:
        return self.test.describe(self.time_unit)

    def to_dict(self) -> dict[str, Any]:
        background = {"background": vars(self.background)} if self.background.fingerprint else {}
        test = {
            name: own
            for name, own in vars(self.test).items()
            if own or name not in ("half_life", "fits_duration")
        }
        return {"kind": "tracer", **test, **background}


def tracer_problem(
    model: Model,
    record: Record,
    reference_flow: float | None = None,
    mass: Any = None,
    level: str = "clock",
) -> TracerProblem:
    test, record = settle_with_decay(record, reference_flow)
    test, record = dataclasses.replace(test, level=level), record.noting(_level_steps(model, record, level))
    if mass is not None and test.input != "pulse":
        raise InputError(MASS_NEEDS_PULSE)
    if (mass is not None or record.volume is not None) and (doubt := test.conversion(record.time_unit).doubt):
        record = record.noting(warnings=[doubt])
    inlet, (time, values) = inlet_of(record, test), record.outlet_samples()
    check_informative(record, test, test.on_clock(record, time), values, inlet)
    size = padded_size(len(values))
    rows = pad(time, size, repeat=True), _row_intervals(record, size)
    sampled = _sampled(record, test, inlet, _outlet(model, record, test, *rows, Background(), MOST_PAIRS))
    outline = outline_of(record, test)
    return TracerProblem(
        model=model,
        network=network_of(model),
        outline=outline,
        unknowns=(
            *tracer_unknowns(as_tested(model, test), inlet, sampled["time"], outline.typical),
            _linear("gain"),
            _linear("baseline"),
        ),
        **sampled,
        **model_constraints(model),
    )


def on_like_record(problem: TracerProblem, record: Record) -> TracerProblem:
    """For another plain pulse of the same padded length.

    The ranges, guesses and plan are kept, which take longer to work out than a fit in a batch does.
    """
    test, record = settle_test(record)
    predictor: Any = problem.misfit.predictor
    own = predictor.plan.time
    time = pad(record.outlet_samples()[0], len(own), repeat=True)
    predictor = jax.tree.map(lambda leaf: time if leaf is own else leaf, predictor)
    return dataclasses.replace(problem, **_sampled(record, test, problem.inlet, predictor))


def _sampled(record: Record, test: TracerTest, inlet: Inlet, predictor: TracerOutlet) -> dict[str, Any]:
    """The fields of a problem that hold its record."""
    clock_time, values = record.outlet_samples()
    time, size = test.on_clock(record, clock_time), padded_size(len(values))
    roots = np.ones(len(time)) if record.weights is None else np.sqrt(record.weights[record.observed])
    return provenance(record) | {
        "data": record,
        "test": test,
        "inlet": inlet,
        "time": time,
        "misfit": Weighted(predictor, pad(values, size), pad(roots, size)),
        "series": (Series(record.outlet_name, clock_time, values, roots, np.arange(len(time)), values),),
        "jumps": SPIKE in inlet.sizes and record.interval is None,
    }


def _row_intervals(record: Record, size: int) -> np.ndarray | None:
    return None if record.interval is None else pad(record.interval[record.observed], size, repeat=True)


def _linear(name: str, reach: float = np.inf) -> Unknown:
    return Unknown(name, Declaration("real"), -reach, reach, is_linear=True)


def _outlet(
    model: Model,
    record: Record,
    test: TracerTest,
    time: np.ndarray,
    interval: np.ndarray | None,
    background: Background,
    *most_pairs: float,
) -> TracerOutlet:
    plan = plan_of(record, test, time, interval, background, *most_pairs)
    return TracerOutlet(as_tested(model, test), plan, None, background.elapsed(time), background.linear)


def _level_steps(model: Model, record: Record, level: str) -> list[str]:
    if level == "balance":
        if record.volume is None:
            raise InputError("The volume balance needs the volume or level. Give it with --volume.")
        if record.half_life or record.fits_duration or record.interval is not None:
            raise InputError(
                "The volume balance takes no half-life, intervals or fitted duration. Use --level clock."
            )
        pipe_and_tank(model)
        return ["Refined with the true volume balance: the delay follows the flow alone (--level)."]
    volume = record.volume
    if (
        volume is not None
        and np.nanstd(volume) > _STEADY_VOLUME * np.nanmean(volume)
        and len(scalar_slots(model)) > 1
    ):
        return [
            "Took the whole vessel to swell with the volume; for a fixed pipe before a tank give "
            "--level balance."
        ]
    return []


def tracer_unknowns(model: Model, inlet: Inlet, time: np.ndarray, typical: float) -> list[Unknown]:
    """The model's parameters, with the ranges that readings at these times could show."""
    gaps, gap, span = np.diff(time), usual_spacing(time), float(time[-1] - inlet.times[0])
    unknowns, hints = [], scalars_of(model)
    for slot in scalar_slots(model):
        u = default_unknown(slot.name, slot.declaration, float(hints[slot.name]), gap, span)
        if slot.declaration.domain == "time":
            low = min(u.low, float(gaps[gaps > 0].min()) / 10, typical / 100)
            u = dataclasses.replace(u, low=low, knee=low)
        elif slot.declaration.domain == "delay":
            u = dataclasses.replace(u, knee=max(gap, min(typical, span / 10)))
        # Laminar flow has its front at half its mean.
        unknowns.append(dataclasses.replace(u, front_scale=2.0) if isinstance(slot.owner, Laminar) else u)
    return unknowns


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
