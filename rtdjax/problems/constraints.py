"""The range of each parameter: by default, from the model, and as the user narrows it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rtdjax.errors import InputError, unknown
from rtdjax.models.equations import ODE, Explicit, explicit_model
from rtdjax.models.expression import parse_model
from rtdjax.models.networks import Parallel
from rtdjax.models.parameters import Declaration, entries_of, scalar_slots, scalars_of
from rtdjax.problems.space import Unknown

Bounds = Mapping[str, tuple[float | None, float | None]]
# An open side reaches this many times the size of the hint beyond it.
_HINT_REACH = 10
# A real parameter whose range spans a larger ratio than this is searched by its logarithm.
_WIDE_RATIO = 30


def constrained(
    unknowns: Sequence[Unknown], fix: Mapping[str, float], bounds: Bounds, order: Sequence[tuple[str, str]]
) -> tuple[Unknown, ...]:
    """Apply the user's fixed values and bounds. A parameter in an order constraint is no longer linear."""
    by_name = {parameter.name: parameter for parameter in unknowns}
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in order):
        raise InputError("Give order constraints as pairs of names: order=[('smaller', 'larger')].")
    for name in (*fix, *bounds, *(name for pair in order for name in pair)):
        if name not in by_name:
            raise unknown("parameter", name, by_name)
    for name, limits in bounds.items():
        by_name[name] = _bounded(by_name[name], limits)
    for name, value in fix.items():
        by_name[name] = _fixed(by_name[name], value, name in bounds)
    for name in {name for pair in order for name in pair}:
        by_name[name] = dataclasses.replace(by_name[name], is_linear=False)
    return tuple(by_name.values())


def _with_parameters(model: object) -> object:
    """Return a form of anything that `fit` takes from which the names of its parameters can be read.

    All arguments of a function after the first count as parameters here.
    """
    if isinstance(model, str):
        return parse_model(model)
    if isinstance(model, type):
        return None
    if callable(model) and not isinstance(model, ODE | Explicit):
        return explicit_model(model, ())
    return model


def array_entries(model: object) -> dict[str, list[str]]:
    """Return the names of the entries of each array parameter."""
    return entries_of(_with_parameters(model))


def parameter_names(model: object) -> list[str]:
    """List the parameters of anything that `fit` takes. An array is listed both whole and by its entries."""
    return [*array_entries(model), *scalars_of(_with_parameters(model))]


def by_entry(model: object, given: Mapping[str, Any], are_pairs: bool = False) -> dict[str, Any]:
    """Expand a setting for a whole array parameter into one for each entry that has none of its own.

    With `are_pairs`, each setting is a pair such as (low, high), and both sides are expanded.
    """
    entries = array_entries(model) if given else {}
    expanded = {}
    for name, value in given.items():
        if name not in entries:
            expanded[name] = value
            continue
        is_pair = are_pairs and not callable(value)
        if is_pair and not (isinstance(value, tuple | list | np.ndarray) and len(value) == 2):
            raise InputError(f"Give {name} a pair, each of which is one number or one for each entry.")
        parts: Any = value if is_pair else [value]
        sides = [np.ravel(np.array(part, dtype=object)) for part in parts]
        count = len(entries[name])
        if any(len(side) not in (1, count) for side in sides):
            raise InputError(f"{name} has {count} entries. Give one number for all, or one for each.")
        columns = [np.resize(side, count) for side in sides]
        settings = zip(*columns, strict=True) if is_pair else columns[0]
        expanded = dict(zip(entries[name], settings, strict=True)) | expanded
    return expanded


def with_range(parameter: Unknown) -> Unknown:
    """Give a searched parameter the finite range that it needs, closing an open side around its hint."""
    name, low, high, hint = parameter.name, parameter.low, parameter.high, parameter.hint
    if not parameter.is_linear and not np.isfinite(high - low):
        if np.isnan(hint) or hint == 0:
            raise InputError(f"The search needs a range for {name}. Give bounds={{'{name}': (low, high)}}.")
        centre = float(np.clip(hint, low, high))
        reach = _HINT_REACH * abs(hint)
        parameter = dataclasses.replace(
            parameter, low=max(low, centre - reach), high=min(high, centre + reach), widest=(low, high)
        )
    if parameter.declaration.domain == "real" and 0 < _WIDE_RATIO * parameter.low < parameter.high < np.inf:
        return dataclasses.replace(parameter, knee=parameter.low)
    return parameter


def _number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if np.isnan(number):
        raise InputError(f"{name} must be a number, not {value!r}.")
    return number


def _fixed(parameter: Unknown, value: float, has_bounds: bool) -> Unknown:
    number = _number(f"The fixed value of {parameter.name}", value)
    parameter.declaration.check(parameter.name, number)
    if has_bounds and not parameter.low <= number <= parameter.high:
        raise InputError(f"{parameter.name} is fixed at {number:g}, outside its bounds. Keep one of the two.")
    return dataclasses.replace(parameter, low=number, high=number)


def _bounded(parameter: Unknown, limits: tuple[float | None, float | None]) -> Unknown:
    """Replace the default range by the user's, within what the parameter's domain allows."""
    name, is_scale = parameter.name, parameter.declaration.is_scale
    if not isinstance(limits, tuple | list | np.ndarray) or len(limits) != 2:
        raise InputError(f"The bounds of {name} must be a pair (low, high), with None for no limit.")
    low, high = (
        unlimited if limit is None else _number(f"A bound of {name}", limit)
        for limit, unlimited in zip(limits, (-np.inf, np.inf), strict=True)
    )
    least, most = parameter.declaration.limits
    if low > high or high < least or low > most or (high == least and is_scale):
        raise InputError(
            f"The bounds of {name}, {low:g} to {high:g}, leave it no possible value. Give the lower one "
            f"first, within {least:g} to {most:g}."
        )
    if not parameter.is_linear:
        # An open side keeps the range that was taken from the data, moved if it is in the way.
        width = parameter.high - parameter.low
        if low == -np.inf or (low <= 0 and is_scale):
            low = min(parameter.low, high / 1e4 if is_scale else high - width)
        if high == np.inf or high >= most:
            keeps_default = np.isfinite(most) and parameter.high > low
            high = parameter.high if keeps_default else max(parameter.high, low + width)
    low, high = max(low, least), min(high, most)
    knee = low if is_scale and low > 0 else parameter.knee
    return dataclasses.replace(parameter, low=low, high=high, knee=knee)


def default_unknown(name: str, declaration: Declaration, hint: float, gap: float, span: float) -> Unknown:
    """Return a parameter with the range that a record of length `span`, sampled every `gap`, could show."""
    low, high = (
        declaration.bounds
        or {
            "time": (gap / 100, 100 * span),
            "delay": (0.0, span),
            "rate": (0.01 / span, 100 / gap),
            "fraction": (0.0, 1.0),
            "positive": (1e-4, 1e4) if np.isnan(hint) else (hint / 1e4, hint * 1e4),
            "nonnegative": (0.0, np.inf),
            "real": (-np.inf, np.inf),
        }[declaration.domain]
    )
    if not low <= hint <= high and not np.isnan(hint):
        margin = 10.0 if declaration.is_scale else 1.0
        low, high = min(low, hint / margin), max(high, hint * margin)
    if declaration.is_scale:
        low = low if low > 0 else high * 1e-8
        return Unknown(name, declaration, low, high, low, hint)
    is_delay = declaration.domain == "delay"
    knee = max(gap, span / 50) if is_delay else np.inf
    return Unknown(name, declaration, low, high, knee, hint, front_scale=float(is_delay))


def model_constraints(model: object) -> dict[str, Any]:
    """Return the `order` and `shared` constraints of a problem, as the model's parts declare them."""
    # Each part of the model, with the full name of each of its parameters.
    owners: dict[int, tuple[object, dict[str, str]]] = {}
    for slot in scalar_slots(model):
        _, names = owners.setdefault(slot.owner_number, (slot.owner, {}))
        names[slot.own_name] = slot.name
    order = [
        (names[smaller], names[larger])
        for owner, names in owners.values()
        for smaller, larger in getattr(owner, "ordered_parameters", tuple)()
    ]
    shared = [tuple(names.values()) for owner, names in owners.values() if isinstance(owner, Parallel)]
    return {"order": tuple(order), "shared": tuple(group for group in shared if len(group) > 1)}
