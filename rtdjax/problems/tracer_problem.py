"""The problem of fitting a flow model to one tracer record."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from rtdjax.data.conversion import in_units
from rtdjax.data.record import Record, inlet_segments, limits_of, outlet_segments
from rtdjax.errors import InputError
from rtdjax.models.base import Element, Model, inverted_well
from rtdjax.models.parameters import Declaration, scalar_slots, taking, time_parameters
from rtdjax.models.user_models import users_parts
from rtdjax.numerics.arrays import pad, padded_size
from rtdjax.numerics.inlet import SPIKE, Inlet
from rtdjax.numerics.superposition import Superposition
from rtdjax.problems.background import Background
from rtdjax.problems.constraints import model_constraints
from rtdjax.problems.curvature import Curvature
from rtdjax.problems.first_guesses import Outline, first_guesses, outline_of
from rtdjax.problems.injection import TracerTest, settle_effects, settle_test, settle_with_decay
from rtdjax.problems.moment_method import MASS_NEEDS_PULSE
from rtdjax.problems.objective import SearchObjective, Weighted
from rtdjax.problems.problem import Look, OutputRows, Problem, evaluate, provenance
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
from rtdjax.problems.tracer_ranges import tracer_unknowns
from rtdjax.simulation.engines import Diffrax
from rtdjax.simulation.level import Balance, pipe_and_tank
from rtdjax.simulation.network import Network, network_of
from rtdjax.simulation.screen import Screen, screen
from rtdjax.simulation.stages import MOST_LAGS, Stage, kernel_with_jacobian

# Uneven samples beyond this many pairs of inlet change and reading are fitted on a fine grid.
MOST_PAIRS = 4e5
# A volume that varies by less than this share of its mean makes no difference between the two levels.
_STEADY_VOLUME = 0.05
# A screen reaches at least this many readings, also where the first are left out.
_FEWEST_ON_SCREEN = 10
# A level that the pulse leaves behind follows its running area, given at so many points.
_TAIL_POINTS = 21


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class TracerProblem(Problem):
    """`network` is the model in the form that its stages take."""

    model: Model
    network: Network
    test: TracerTest
    background: Background = Background()
    # On the throughput clock: the inlet, the times of the readings, and what they roughly show.
    inlet: Inlet = None  # type: ignore
    time: np.ndarray = None  # type: ignore
    outline: Outline = None  # type: ignore
    # The sets of terms that the baseline may have, whichever of them is fitted.
    term_sets: tuple[tuple[str, ...], ...] = ()

    @property
    def plan(self) -> Superposition | Screen | Balance:
        return cast(TracerOutlet, self.misfit.predictor).plan

    @functools.cached_property
    def horizon(self) -> float:
        """The greatest age that the readings show: the time from the injection to the last of them."""
        start = self.inlet.times[0]
        if self.test.input == "measured" and (inlet := inlet_segments(self.data)).crossings <= 2:
            change = np.abs(inlet.values - inlet.end_levels[0])
            start = self.clock(inlet.time)[np.argmax(change > change.max() / 2)]
        return float(self.time[-1] - start)

    @property
    def shows_arrival(self) -> bool:
        """Whether the readings of a pulse test begin before any tracer has arrived."""
        return self.test.input == "pulse" and outlet_segments(self.data).starts_at_rest

    @property
    def has_inlet_history(self) -> bool:
        """Whether the inlet before the record can be estimated."""
        is_plain = self.test.level == "clock" and self.data.interval is None
        is_plain = is_plain and not (self.test.half_life or self.test.effects)
        return self.test.input == "measured" and is_plain

    def share_surviving(self, values: Mapping[str, Any]) -> float:
        """Returns the share of a steady inlet that reaches the outlet."""
        if not self.test.loses_tracer:
            return 1.0
        tested = as_tested(self.model, dataclasses.replace(self.test, fits_duration=False))
        return float(taking(tested, values).transfer_function(np.float64(1e-300)))

    def retardation(self, values: Mapping[str, Any]) -> float:
        return float(values["retardation"]) if "retardation" in self.test.effects else 1.0

    def response(self, local: Curvature, gain_place: int, rows: np.ndarray | None = None) -> np.ndarray:
        """Returns the fitted change of the outlet for a gain of 1. A joint fit gives this record's `rows`."""
        rows = self.rows if rows is None else rows
        scales = self.series[0].root_weights * local.scales[rows]
        return local.jacobian[rows, gain_place] / np.where(scales > 0, scales, np.inf) - self.inlet.level

    def baseline_shape(self, terms: Collection[str]) -> dict[str, Any]:
        """Returns the fields of a `Background` that has these terms."""
        outlet, curve = outlet_segments(self.data), ()
        if "tail" in terms:
            passed = np.cumsum(outlet.pulse * np.gradient(outlet.time))
            rows = np.unique(np.searchsorted(passed, passed[-1] * np.linspace(1e-9, 1 - 1e-9, _TAIL_POINTS)))
            rows = np.append(max(rows[0] - 1, 0), rows)
            curve = [outlet.time[rows].tolist(), (passed[rows] / (passed[-1] or 1)).tolist()]
        first, last = outlet.time[[0, -1]].tolist()
        return {
            "drift_from": first if terms else None,
            "drift_until": last if terms else None,
            "tail_curve": curve,
        }

    def baseline_columns(self) -> np.ndarray:
        """Returns what each of the `BASELINE_TERMS` would multiply, at the readings that count."""
        shape = self.baseline_shape({"drift", *(name for terms in self.term_sets for name in terms)})
        return cast(np.ndarray, Background(**shape).columns(self.series[0].time))

    def rough(self, look: Look) -> Weighted:
        readings, segments = self.series[0], outlet_segments(self.data)
        time = self.time if len(self.time) == len(segments.time) else self.clock(segments.time)
        size = screen_size(time, segments, self.inlet, self.outline.typical, look, self.is_long)
        end = max(size[0], self.time[min(len(self.time) - 1, _FEWEST_ON_SCREEN)])
        binned = screen(self.inlet, self.time, self.search_weights()[self.rows] ** 2, end, size[1])
        plan = binned.screen.with_losses() if self.test.loses_tracer and self.inlet.level else binned.screen
        if (columns := self.background.columns(readings.time)) is not None:
            columns = np.column_stack([binned.mean_of(column) for column in columns.T])
        outlet = TracerOutlet(as_tested(self.model, self.test), plan, None, columns, self.background.linear)
        return Weighted(outlet, binned.mean_of(readings.values), np.sqrt(binned.weights))

    def objective(self, rough: Weighted | None = None, in_stages: bool | None = None) -> SearchObjective:
        # Discovery's networks exist only as stages, on any backend.
        return super().objective(rough, True if self.network.is_universal else in_stages)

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
        before, after = (np.fft.rfft(signal, 2 * padded_size(count)) for signal in pair)
        agreement = np.abs(np.fft.irfft(after * before.conj())[: count // 2])
        chance = np.linalg.norm(pair[0]) * np.linalg.norm(pair[1]) / np.sqrt(count)
        # The largest of so many chance agreements, and a margin that white noise seldom exceeds.
        return bool(agreement.max() > (np.sqrt(2 * np.log(count)) + 1.2) * chance)

    def limits(self, detect: bool) -> np.ndarray:
        return pad(limits_of(self.data, detect), len(self.misfit.readings))

    def _row_times(self) -> np.ndarray:
        return pad(self.data.outlet_samples()[0], len(self.misfit.readings), repeat=True)

    @property
    def tracer_parts(self) -> Sequence["TracerProblem"]:
        return (self,)

    def with_part(self, number: int, part: "TracerProblem") -> "TracerProblem":
        return part

    def without_rows(self, is_left_out: np.ndarray) -> "TracerProblem":
        """Gives no weight to these, by a mask over all the readings that count in the record."""
        roots = self.misfit.root_weights * ~pad(is_left_out, len(self.misfit.readings))
        misfit, kept = dataclasses.replace(self.misfit, root_weights=roots), ~is_left_out[self.rows]
        return dataclasses.replace(
            self, misfit=misfit, series=(self.series[0].only(kept),), time=self.time[kept]
        )

    def from_row(self, first: int) -> "TracerProblem":
        """Gives no weight to the readings before this one."""
        return self.without_rows(np.arange(self.rows[-1] + 1) < first)

    @property
    def free_terms(self) -> tuple[str, ...]:
        """The terms of the background that are estimated."""
        return tuple(u.name for u in self.unknowns if u.name in self.background.names and not u.is_fixed)

    def with_background(self, free: Collection[str] = (), **changes: Any) -> "TracerProblem":
        """Changes these fields of the background. Of its terms, all but the `free` ones are held at zero."""
        background = dataclasses.replace(self.background, fingerprint=self.fingerprint(), **changes)
        kept = [unknown for unknown in self.unknowns if unknown.name not in self.background.names]
        added = [_linear(name, np.inf if name in free else 0.0) for name in background.names]
        interval = _row_intervals(self.data, len(self.misfit.readings))
        predictor = _outlet(
            self.model, self.data, self.test, self._row_times(), interval, background, MOST_PAIRS
        )
        misfit = dataclasses.replace(self.misfit, predictor=predictor)
        inlet = inlet_of(self.data, self.test, background)
        return dataclasses.replace(
            self, background=background, unknowns=(*kept, *added), misfit=misfit, inlet=inlet
        )

    def check(self, values: Mapping[str, float]) -> None:
        predictor: Any = self.misfit.predictor
        for part in users_parts(self.fitted(values)):
            if isinstance(part, Element):
                part.check_transfer_function()
        if predictor.engine is None and any(users_parts(self.model)):
            inverted_well(
                self.fitted(values), jnp.asarray(self.misfit.readings), self.time - self.inlet.times[0]
            )

    def final_misfit(self, values: Mapping[str, float], engine: Diffrax | None) -> Weighted | None:
        exact: Any = self.misfit.predictor
        if self.test.level == "balance":
            time = self._row_times()
            predictor = dataclasses.replace(exact, plan=balance_of(self.data, self.test, time, engine))
        elif engine is not None and as_tested(self.model, self.test) is not self.model:
            raise InputError(
                "The Diffrax engine takes no half-life, loss, retardation or fitted duration. Use the "
                "default one."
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
        """Predicts a record; or some times, with this inlet or else the fitted test's."""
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
            test = self._test_for(record).paced_by(record)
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
        """Uses the programs of the fit, where the times are few enough for them."""
        predictor = self.predictor(data, inlet)
        plan, vector = predictor.plan, [values[name] for name in self.model_names]
        if not (vector and isinstance(plan, Superposition) and 0 < plan.evaluations <= MOST_LAGS):
            return evaluate(predictor, values)
        if predictor.model is not self.model or not np.all(np.isfinite(lags := np.asarray(plan.lags()))):
            return evaluate(predictor, values)
        network = network_of(self.model)  # not that of discovery, which is slower
        responses = [kernel_with_jacobian(network, np.array(vector), lags, n, 0)[0] for n in plan.orders]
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
            name: value
            for name, value in vars(self.test).items()
            if value or name not in ("half_life", "fits_duration", "effects", "pace")
        }
        return {"kind": "tracer", **test, **background}


def tracer_problem(
    model: Model,
    record: Record,
    reference_flow: float | None = None,
    mass: Any = None,
    level: str = "clock",
    effects: Sequence[str] = (),
) -> TracerProblem:
    if effects and level == "balance":
        raise InputError("The volume balance takes no loss or retardation. Use --level clock.")
    test, record = settle_effects(*settle_with_decay(record, reference_flow), effects)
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
    """Poses the same problem for another plain pulse of the same padded length.

    The ranges, guesses and plan are kept, which take longer to work out than a fit in a batch does.
    """
    test, record = settle_test(record)
    predictor: Any = problem.misfit.predictor
    earlier = predictor.plan.time
    time = pad(record.outlet_samples()[0], len(earlier), repeat=True)
    predictor = jax.tree.map(lambda leaf: time if leaf is earlier else leaf, predictor)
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
        "series": (OutputRows(record.outlet_name, clock_time, values, roots, np.arange(len(time)), values),),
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
    return TracerOutlet(as_tested(model, test), plan, None, background.columns(time), background.linear)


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
