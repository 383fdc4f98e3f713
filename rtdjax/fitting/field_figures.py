"""What a field measures a tracer for: a discharge or a recovery, and transport along a length."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rtdjax.data.findings import warning
from rtdjax.data.quantities import METRES_IN, area_of, dose_of, lengths_of
from rtdjax.data.units import LITRES_IN, standard
from rtdjax.fitting.result import Fit, problem_of, propagate, with_alternatives, with_warnings
from rtdjax.models.dispersion import TwoRegion
from rtdjax.problems.joint_problem import JointProblem
from rtdjax.problems.lengths import is_dispersion
from rtdjax.problems.moment_method import recovery
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.simulation.figures import mean_figure, variance_of
from rtdjax.uncertainty.estimates import Estimate


class _Term(NamedTuple):
    """A value, with the slope of its logarithm by each parameter. All these figures are products of such."""

    value: float
    gradient: dict[str, float]


def _product(factor: float, *powers: tuple[_Term, float]) -> _Term:
    gradient: dict[str, float] = {}
    for term, power in powers:
        for name, slope in term.gradient.items():
            gradient[name] = gradient.get(name, 0.0) + power * slope
    with np.errstate(all="ignore"):
        return _Term(
            float(factor * math.prod(np.float64(term.value) ** power for term, power in powers)), gradient
        )


def _parameter(result: Fit, name: str) -> _Term:
    return _Term(result.values[name], {name: 1 / (result.values[name] or np.nan)})


def _estimate(result: Fit, term: _Term) -> Estimate:
    return propagate(
        result,
        term.value,
        {name: term.value * derivative for name, derivative in term.gradient.items()},
        low=0.0,
    )


def with_field_figures(result: Fit) -> Fit:
    if not (located := _at_own_optimum(result)).transport:
        return located
    transport = with_alternatives(
        result, lambda fit: _at_own_optimum(fit).transport or {}, located.flow is not None
    )
    return dataclasses.replace(located, transport=transport)


def _at_own_optimum(result: Fit) -> Fit:
    problem, has_length = problem_of(result), result.options.get("length") is not None
    # The records of a joint fit share their reference flow.
    first = problem.parts[0] if isinstance(problem, JointProblem) and has_length else problem
    if not isinstance(first, TracerProblem):
        return result
    throughput = first.test.throughput(first.time_unit)
    flow = None if throughput is None else _Term(throughput, {})
    volume_unit = standard(first.test.flow_unit).partition("/")[0]
    if result.options.get("mass") is not None:
        dose = dose_of(result.options["mass"], result.options.get("calibration"), first.data.outlet_name)
        area = _area(result, first)
        if flow is None:
            # A tracer may also lower the reading, as salt does a resistivity.
            flow, volume_unit = _product(math.copysign(dose.value, area.value), (area, -1)), dose.unit
            units = {"flow": f"{volume_unit or 'volume'}/{first.time_unit or 'time'}"}
            result = dataclasses.replace(result, flow=_estimate(result, flow), units=units)
        else:
            share = recovery(1.0, first.test, first.time_unit, dose)
            result = dataclasses.replace(result, recovery=_estimate(result, _product(share, (area, 1))))
    return _along(result, first, flow, volume_unit) if has_length else result


def _area(result: Fit, problem: TracerProblem) -> _Term:
    lasting = (
        _parameter(result, "duration")
        if problem.test.fits_duration
        else _Term(problem.test.duration or 1.0, {})
    )
    return _product(1, (_parameter(result, "gain"), 1), (lasting, 1))


def _along(result: Fit, problem: TracerProblem, flow: _Term | None, volume_unit: str) -> Fit:
    """Of a joint fit, `problem` is the first part."""
    (length, unit), steps, warnings = lengths_of(result.options["length"])[0], [], []
    is_joint, model = problem is not problem_of(result), problem.model
    if is_joint:
        speed = _parameter(result, "velocity")
        terms = _transport(speed, _parameter(result, "dispersion"))
    elif is_dispersion(model):
        speed = _product(length, (_parameter(result, "tau"), -1))
        terms = _transport(speed, _product(length, (speed, 1), (_parameter(result, "peclet"), -1)))
    else:
        model = result.model
        mean = mean_figure(model)
        travel, variance = (
            _Term(
                moment.value,
                dict(zip(problem.model_names, moment.gradient / (moment.value or np.nan), strict=True)),
            )
            for moment in (mean, variance_of(model, mean.value))
        )
        speed = _product(length, (travel, -1))
        terms = _transport(speed, _product(0.5 / length, (variance, 1), (speed, 3)))
        steps.append(
            "Took the velocity from the model's mean and the dispersion from its variance (--length)."
        )
    # A joint fit has no one storage zone if each record has its own `mobile` or `exchange`.
    exchange, factor = ("exchange_per_length", 1.0) if is_joint else ("exchange", 1 / length)
    if has_storage := isinstance(model, TwoRegion) and result.values.keys() >= {"mobile", exchange}:
        rate = _product(factor, (_parameter(result, exchange), 1), (speed, 1))
        terms |= _storage(terms, _parameter(result, "mobile"), rate)
    if flow is not None:
        cubed = 1.0
        if unit and volume_unit in LITRES_IN:
            cubed = LITRES_IN[volume_unit] / 1e3 / METRES_IN[unit] ** 3
        elif unit or volume_unit:
            warnings.append(warning("units_of_area"))
        terms |= _areas(result, _product(cubed, (flow, 1), (speed, -1)), unit, has_storage)
    elif result.options.get("area") is not None:
        warnings.append(warning("porosity_needs_flow"))
    result = with_warnings(dataclasses.replace(result, steps=(*result.steps, *steps)), warnings)
    result = _with_transport(result, terms, unit)
    lengths = _uptake_lengths(result, speed) if "loss_rate" in problem.test.effects else {}
    units = result.units | dict.fromkeys(lengths, unit or "length")
    return dataclasses.replace(result, transport=(result.transport or {}) | lengths, units=units)


def _uptake_lengths(result: Fit, speed: _Term) -> dict[str, Estimate]:
    """Velocity over loss rate, for each different rate. Its inverse is the more nearly normal."""
    problem, by_record = problem_of(result), dict[float, tuple[int, Estimate]]()
    for number in range(len(problem.tracer_parts)):
        rate, slopes = jax.value_and_grad(
            lambda values, number=number: jnp.asarray(problem.values_of(values, number)["loss_rate"])
        )(result.values)
        gradient = {
            name: (slopes[name] - rate * speed.gradient.get(name, 0)) / speed.value for name in slopes
        }
        inverse = propagate(result, float(rate) / speed.value, gradient, low=0.0)
        if inverse.high > 0:
            with np.errstate(divide="ignore"):
                value, low, high = np.divide(1.0, [inverse.value, inverse.high, inverse.low]).tolist()
            length = Estimate(value, inverse.stderr * value**2, low, high, inverse.fixed)
            by_record.setdefault(float(rate), (number + 1, length))
    return {
        f"uptake_length[{number}]" if len(by_record) > 1 else "uptake_length": length
        for number, length in by_record.values()
    }


def _transport(speed: _Term, spreading: _Term) -> dict[str, _Term]:
    return {
        "velocity": speed,
        "dispersion": spreading,
        "dispersivity": _product(1, (spreading, 1), (speed, -1)),
    }


def _stagnant(mobile: _Term) -> _Term:
    return _Term(1 - mobile.value, {"mobile": -1 / ((1 - mobile.value) or np.nan)})


def _storage(whole: dict[str, _Term], mobile: _Term, exchange: _Term) -> dict[str, _Term]:
    """The transient storage model of streams. `exchange` is per volume of channel and storage together."""
    return {
        "channel_velocity": _product(1, (whole["velocity"], 1), (mobile, -1)),
        "channel_dispersion": _product(1, (whole["dispersion"], 1), (mobile, -1)),
        "storage_ratio": _product(1, (_stagnant(mobile), 1), (mobile, -1)),
        "exchange_rate": _product(1, (exchange, 1), (mobile, -1)),
    }


def _areas(result: Fit, wet: _Term, unit: str, has_storage: bool) -> dict[str, _Term]:
    areas = {"flow_area": wet}
    if has_storage:
        mobile = _parameter(result, "mobile")
        areas["channel_area"] = _product(1, (wet, 1), (mobile, 1))
        areas["storage_area"] = _product(1, (wet, 1), (_stagnant(mobile), 1))
    if result.options.get("area") is not None:
        areas["porosity"] = _product(1 / area_of(result.options["area"], unit), (wet, 1))
    return areas


def _with_transport(result: Fit, terms: dict[str, _Term], length_unit: str) -> Fit:
    length, time = length_unit or "length", problem_of(result).time_unit or "time"
    by_ending: dict[str, Any] = {
        "velocity": f"{length}/{time}",
        "dispersion": f"{length}²/{time}",
        "dispersivity": length,
        "rate": f"1/{time}",
        "area": f"{length}²",
    }
    units = {name: by_ending.get(name.rpartition("_")[2], "") for name in terms}
    estimates = {name: _estimate(result, term) for name, term in terms.items()}
    is_impossible = "porosity" in estimates and estimates["porosity"].low > 1
    result = dataclasses.replace(result, transport=estimates, units=result.units | units)
    return with_warnings(result, [warning("porosity_above_one")] if is_impossible else [])
