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
    by_name = {u.name: u for u in unknowns}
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


def _with_parameters(model: Any) -> Any:
    """A function's arguments after the first are parameters, as far as their names go."""
    if isinstance(model, str | type):
        return parse_model(model) if isinstance(model, str) else None
    return explicit_model(model, ()) if callable(model) and not isinstance(model, ODE | Explicit) else model


def array_entries(model: Any) -> dict[str, list[str]]:
    return entries_of(_with_parameters(model))


def parameter_names(model: Any) -> list[str]:
    """Of anything that `fit` takes. An array counts as a whole and by its entries."""
    return [*array_entries(model), *scalars_of(_with_parameters(model))]


def by_entry(model: Any, given: Mapping[str, Any], are_pairs: bool = False) -> dict[str, Any]:
    """With what is said of a whole array said of each of its entries, unless that has its own."""
    entries, found = array_entries(model) if given else {}, {}
    for name, value in given.items():
        if name not in entries:
            found[name] = value
            continue
        is_pair, count = are_pairs and not callable(value), len(entries[name])
        if is_pair and not (isinstance(value, tuple | list | np.ndarray) and len(value) == 2):
            raise InputError(f"Give {name} a pair, each of which is one number or one for each entry.")
        parts: Any = value if is_pair else [value]
        sides = [np.ravel(np.array(own, dtype=object)) for own in parts]
        if any(len(own) not in (1, count) for own in sides):
            raise InputError(f"{name} has {count} entries. Give one number for all, or one for each.")
        each = zip(*(np.resize(own, count) for own in sides), strict=True)
        found = {
            key: own if is_pair else own[0] for key, own in zip(entries[name], each, strict=True)
        } | found
    return found


def with_range(u: Unknown) -> Unknown:
    """Every searched parameter needs a range. A hint can stand in for an open side."""
    if not u.is_linear and not np.isfinite(u.high - u.low):
        if np.isnan(u.hint) or u.hint == 0:
            raise InputError(
                f"The search needs a range for {u.name}. Give bounds={{'{u.name}': (low, high)}}."
            )
        centre, reach = float(np.clip(u.hint, u.low, u.high)), _HINT_REACH * abs(u.hint)
        low, high = max(u.low, centre - reach), min(u.high, centre + reach)
        u = dataclasses.replace(u, low=low, high=high, widest=(u.low, u.high))
    if u.declaration.domain == "real" and 0 < _WIDE_RATIO * u.low < u.high < np.inf:
        return dataclasses.replace(u, knee=u.low)
    return u


def _number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if np.isnan(number):
        raise InputError(f"{name} must be a number, not {value!r}.")
    return number


def _fixed(u: Unknown, value: Any, has_bounds: bool) -> Unknown:
    number = _number(f"The fixed value of {u.name}", value)
    u.declaration.check(u.name, number)
    if has_bounds and not u.low <= number <= u.high:
        raise InputError(f"{u.name} is fixed at {number:g}, outside its bounds. Keep one of the two.")
    return dataclasses.replace(u, low=number, high=number)


def _bounded(u: Unknown, limits: Any) -> Unknown:
    if not isinstance(limits, tuple | list | np.ndarray) or len(limits) != 2:
        raise InputError(f"The bounds of {u.name} must be a pair (low, high), with None for no limit.")
    low, high = (
        side * np.inf if limit is None else _number(f"A bound of {u.name}", limit)
        for limit, side in zip(limits, (-1, 1), strict=True)
    )
    least, most = u.declaration.limits
    if low > high or high < least or low > most or (high == least and u.declaration.is_scale):
        raise InputError(
            f"The bounds of {u.name}, {low:g} to {high:g}, leave it no possible value. Give the lower one "
            f"first, within {least:g} to {most:g}."
        )
    if not u.is_linear:
        # An open side keeps the range that was taken from the data, moved if it is in the way.
        width = u.high - u.low
        if low == -np.inf or (low <= 0 and u.declaration.is_scale):
            low = min(u.low, high / 1e4 if u.declaration.is_scale else high - width)
        if high == np.inf or high >= most:
            high = u.high if np.isfinite(most) and u.high > low else max(u.high, low + width)
    low, high = max(low, least), min(high, most)
    return dataclasses.replace(
        u, low=low, high=high, knee=low if u.declaration.is_scale and low > 0 else u.knee
    )


def default_unknown(name: str, declaration: Declaration, hint: float, gap: float, span: float) -> Unknown:
    """A parameter with the range that a record of this length and sampling gap could show."""
    low, high = (
        declaration.bounds
        or {
            "time": (gap / 100, 100 * span),
            "delay": (0.0, span),
            "rate": (0.01 / span, 100 / gap),
            "fraction": (0.0, 1.0),
            "positive": (1e-4, 1e4) if np.isnan(hint) else (hint / 1e4, hint * 1e4),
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


def model_constraints(model: Any) -> dict[str, Any]:
    """The `order` and `shared` of a problem, as the model's own parts declare them."""
    owners: dict[int, tuple[Any, dict[str, str]]] = {}
    for slot in scalar_slots(model):
        owners.setdefault(slot.owner_number, (slot.owner, {}))[1][slot.own_name] = slot.name
    order = [
        (names[a], names[b])
        for owner, names in owners.values()
        for a, b in getattr(owner, "ordered_parameters", tuple)()
    ]
    shared = [tuple(names.values()) for owner, names in owners.values() if isinstance(owner, Parallel)]
    return {"order": tuple(order), "shared": tuple(group for group in shared if len(group) > 1)}
