"""An estimation problem: the unknowns, the misfit, and what the search needs to know of them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.errors import InputError, unknown
from rtdjax.models.networks import Parallel
from rtdjax.models.parameters import Declaration, slots
from rtdjax.numerics.arrays import padded_size
from rtdjax.problems.objective import Misfit, Objective, Values, make_linear
from rtdjax.problems.space import Unknown, make_space

Bounds = Mapping[str, tuple[float | None, float | None]]
# The scaled sum of squares of a flat line. Large against the unit damping that refinement starts with.
FLAT_COST = 1e4
# Beyond this many readings, exact evaluations are most of the cost of a fit.
LONG = 2**14


class Series(NamedTuple):
    """The readings of one output in one experiment; `rows` are their places among the residuals."""

    name: str
    time: np.ndarray
    values: np.ndarray
    root_weights: np.ndarray
    rows: np.ndarray
    # As they were measured, where `values` have been transformed.
    measured: np.ndarray


class Trace(NamedTuple):
    """One output of one experiment, as measured and as fitted."""

    name: str
    time: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray


class Weighted(eqx.Module):
    """The misfit of a predictor. Padding has zero weight."""

    predictor: Callable[[Values], Array]
    readings: Any
    root_weights: Any

    def __call__(self, values: Values) -> Array:
        misses = self.predictor(values) - self.readings
        return jnp.where(self.root_weights > 0, self.root_weights * misses, 0)


@dataclasses.dataclass(frozen=True)
class Problem:
    unknowns: tuple[Unknown, ...]
    misfit: Weighted
    series: tuple[Series, ...]
    # A cheaper misfit for each round of the global search.
    rough: Callable[[int], Weighted]
    # Plausible values for this many candidates, by name; NaN leaves one to chance.
    guesses: Callable[[np.random.Generator, int], dict[str, np.ndarray]] = lambda rng, count: {}
    order: tuple[tuple[str, str], ...] = ()
    shared: tuple[tuple[str, ...], ...] = ()
    # Whether the curve may jump, as after a pulse into a delay and a tank.
    jumps: bool = False
    # From the times of the readings to the time that the model runs on.
    clock: Callable[[np.ndarray], np.ndarray] = np.asarray
    # Undoes the mixing of outputs by a weight matrix.
    unmix: Callable[[np.ndarray], np.ndarray] = np.asarray
    # Whether to look for linear parameters beyond those marked so.
    may_be_linear: bool = False
    # Whether the misfit takes parameters by their place, "0", "1" and so on, so that models with
    # other names share its compiled programs. Names that begin with "_" only fill places.
    by_place: bool = False
    # The change of the inlet since each reading before, where there is one such series.
    inlet_changes: np.ndarray | None = None

    @property
    def searched(self) -> list[Unknown]:
        return [u for u in self.unknowns if not u.is_linear]

    @property
    def in_solving_order(self) -> list[Unknown]:
        return self.searched + [u for u in self.unknowns if u.is_linear]

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate([series.rows for series in self.series])

    @property
    def spread(self) -> float:
        """The weighted sum of squares of the readings about their means."""
        total = 0.0
        for series in self.series:
            weights = series.root_weights**2
            total += float(weights @ (series.values - np.average(series.values, weights=weights)) ** 2)
        return total

    def objective(self, misfit: Misfit | None = None) -> Objective:
        unknowns = self.in_solving_order
        if self.by_place:
            unknowns = [dataclasses.replace(u, name=str(place)) for place, u in enumerate(unknowns)]
        space = make_space([u for u in unknowns if not u.is_linear], self.order, self.shared)
        linear = make_linear([u for u in unknowns if u.is_linear])
        return Objective(misfit or self.misfit, space, linear, np.asarray(np.sqrt(FLAT_COST / self.spread)))

    def misfit_at(self, values: Values) -> Array:
        if self.by_place:
            values = {str(place): values.get(u.name, u.low) for place, u in enumerate(self.in_solving_order)}
        return self.misfit(values)

    def with_readings(self, readings: np.ndarray, root_weights: np.ndarray) -> "Problem":
        """For other readings or weights on the same samples, which needs no new compilation."""
        series = (
            one._replace(values=readings[one.rows], root_weights=root_weights[one.rows])
            for one in self.series
        )
        return dataclasses.replace(
            self, misfit=Weighted(self.misfit.predictor, readings, root_weights), series=tuple(series)
        )

    def traces(self, residuals: np.ndarray) -> tuple[Trace, ...]:
        roots = self.misfit.root_weights
        fitted = self.unmix(self.misfit.readings + residuals / np.where(roots > 0, roots, 1))
        return tuple(Trace(one.name, one.time, one.measured, fitted[one.rows]) for one in self.series)

    def follows_inlet(self, residuals: np.ndarray) -> bool:
        """Whether residuals that look white recur at some lag after each change of the inlet."""
        if self.inlet_changes is None or (count := len(self.inlet_changes)) < 100:
            return False
        pair = self.inlet_changes, residuals[self.rows]
        before, after = (np.fft.rfft(own, 2 * padded_size(count)) for own in pair)
        agreement = np.abs(np.fft.irfft(after * before.conj())[: count // 2]).max()
        chance = np.linalg.norm(pair[0]) * np.linalg.norm(pair[1]) / np.sqrt(count)
        return bool(agreement > (np.sqrt(2 * np.log(count)) + 1.2) * chance)

    def with_ranges(self) -> "Problem":
        """Every searched parameter needs a range. A hint can stand in for an open side."""
        unknowns = []
        for u in self.unknowns:
            if not u.is_linear and not np.isfinite(u.high - u.low):
                if np.isnan(u.hint) or u.hint == 0:
                    raise InputError(
                        f"The search needs a range for {u.name}. Give bounds={{'{u.name}': (low, high)}}."
                    )
                centre, reach = float(np.clip(u.hint, u.low, u.high)), 10 * abs(u.hint)
                u = dataclasses.replace(u, low=max(u.low, centre - reach), high=min(u.high, centre + reach))
            wide = u.declaration.domain == "real" and 0 < 30 * u.low < u.high < np.inf
            unknowns.append(dataclasses.replace(u, knee=u.low) if wide else u)
        return dataclasses.replace(self, unknowns=tuple(unknowns))

    def constrained(
        self, fix: Mapping[str, float], bounds: Bounds, order: Sequence[tuple[str, str]]
    ) -> "Problem":
        """With the user's fixed values, bounds and order constraints."""
        by_name = {u.name: u for u in self.unknowns}
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in order):
            raise InputError("Give order constraints as pairs of names: order=[('smaller', 'larger')].")
        for name in (*fix, *bounds, *(name for pair in order for name in pair)):
            if name not in by_name:
                raise unknown("parameter", name, (own for own in by_name if own[0] != "_"))
        for name, limits in bounds.items():
            by_name[name] = _bounded(by_name[name], limits)
        for name, value in fix.items():
            by_name[name] = _fixed(by_name[name], value, name in bounds)
        for name in {name for pair in order for name in pair}:
            by_name[name] = dataclasses.replace(by_name[name], is_linear=False)
        pairs = self.order + tuple((small, large) for small, large in order)
        return dataclasses.replace(self, unknowns=tuple(by_name.values()), order=pairs)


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
    for slot in slots(model):
        owners.setdefault(slot.owner_number, (slot.owner, {}))[1][slot.own_name] = slot.name
    order = [(names[a], names[b]) for owner, names in owners.values() for a, b in owner.ordered_parameters()]
    shared = [tuple(names.values()) for owner, names in owners.values() if isinstance(owner, Parallel)]
    return {"order": tuple(order), "shared": tuple(group for group in shared if len(group) > 1)}
