"""A model with the data it is fitted to and the constraints: all that a fit needs to know of them."""

import abc
import dataclasses
import enum
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from rtdjax.data.checks import signal_warnings
from rtdjax.data.record import Note, Record
from rtdjax.data.signals import usual_spacing
from rtdjax.numerics.user_code import jitted
from rtdjax.problems.constraints import Bounds, constrained
from rtdjax.problems.equation_stage import solver_stages
from rtdjax.problems.fronts import Fronts
from rtdjax.problems.objective import ByName, Objective, Projection, Values, Weighted, make_linear
from rtdjax.problems.priors import Normal, with_prior_rows
from rtdjax.problems.space import Unknown, make_space
from rtdjax.simulation.engines import Diffrax
from rtdjax.simulation.stages import Stage

# The scaled sum of squares of a flat line.
FLAT_COST = 1e4
# Beyond this many readings, exact evaluations are most of the cost of a fit.
_LONG = 2**14
# A censored reading with less than this share of an exact one's weight says nothing of the noise.
_TELLS_OF_NOISE = 0.25


class Look(enum.Enum):
    """How closely a rough misfit follows the readings. The first may leave out much of a long record."""

    FIRST = enum.auto()
    COARSE = enum.auto()
    FINE = enum.auto()


class Series(NamedTuple):
    """The readings of one output in one experiment; `rows` are their places among the residuals."""

    name: str
    time: np.ndarray
    values: np.ndarray
    root_weights: np.ndarray
    rows: np.ndarray
    # As they were measured, where `values` have been transformed.
    measured: np.ndarray
    # If some are censored: how much each tells, as a share of what an exact one does.
    shares: np.ndarray | None = None

    @property
    def information(self) -> float:
        """As a number of exact readings."""
        return len(self.rows) if self.shares is None else float(self.shares.sum())

    def telling(self) -> "Series":
        """The readings that say something of the noise."""
        return self if self.shares is None else self.only(self.shares > _TELLS_OF_NOISE)

    def only(self, kept: Any) -> "Series":
        return Series(self.name, *(None if own is None else own[kept] for own in self[1:]))  # type: ignore


class Trace(NamedTuple):
    """One output of one experiment, as measured and as fitted."""

    name: str
    time: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Problem(abc.ABC):
    """One that comes from a saved result has no `data`, unknowns or misfit. It can still predict."""

    data: Any = None
    time_unit: str = ""
    sources: tuple[str, ...] = ()
    steps: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()

    unknowns: tuple[Unknown, ...] = ()
    misfit: Weighted = None  # type: ignore
    series: tuple[Series, ...] = ()
    # Pairs of names (smaller, larger), and groups of fractions that add up to at most 1.
    order: tuple[tuple[str, str], ...] = ()
    shared: tuple[tuple[str, ...], ...] = ()
    # Whether the curve may jump, as after a pulse into a delay and a tank.
    jumps: bool = False
    # Whether to look for linear parameters beyond those marked so.
    may_be_linear: bool = False
    # An objective has a row for each, after those of the readings.
    priors: tuple[Normal, ...] = ()

    # What the search needs.

    @functools.cached_property
    def searched(self) -> list[Unknown]:
        return [u for u in self.unknowns if not u.is_linear]

    @functools.cached_property
    def in_solving_order(self) -> list[Unknown]:
        return self.searched + [u for u in self.unknowns if u.is_linear]

    def place(self, name: str) -> int:
        """Of a parameter, in the solving order."""
        return [u.name for u in self.in_solving_order].index(name)

    def named(self, values: np.ndarray) -> dict[str, Any]:
        """From the solving order."""
        return dict(zip((u.name for u in self.in_solving_order), values, strict=True))

    def free_columns(self, jacobian: np.ndarray) -> np.ndarray:
        """For the readings, and the parameters that are not fixed."""
        return np.nan_to_num(jacobian[self.rows][:, [not u.is_fixed for u in self.in_solving_order]])

    @functools.cached_property
    def rows(self) -> np.ndarray:
        return np.concatenate([series.rows for series in self.series])

    @property
    def is_long(self) -> bool:
        return len(self.rows) > _LONG

    @functools.cached_property
    def spread(self) -> float:
        """The weighted sum of squares of the readings about their means."""
        total = 0.0
        for series in self.series:
            weights = series.root_weights**2
            total += float(weights @ (series.values - weights @ series.values / weights.sum()) ** 2)
        return total

    @functools.cached_property
    def fronts(self) -> Fronts:
        time = np.concatenate([one.time for one in self.series])
        return Fronts(
            self.searched, usual_spacing(time), np.unique(self.clock(time)) if self.jumps else time[:0]
        )

    def objective(self, misfit: Weighted | None = None, in_stages: bool = True) -> Objective:
        """Of the exact misfit by default. Without stages it is one pure function, for use under JAX."""
        misfit = misfit or self.misfit
        if (stages := self.stages(misfit) if in_stages else None) is None:
            by_name = ByName(misfit.predictor, tuple(u.name for u in self.in_solving_order))
            stages = Stage(len(self.searched)), Weighted(by_name, misfit.readings, misfit.root_weights)
        if self.priors:
            stages = with_prior_rows(*stages, len(misfit.readings), self.priors, self.in_solving_order)
        linear = make_linear([u for u in self.unknowns if u.is_linear])
        projection = Projection(stages[1], linear, np.asarray(np.sqrt(FLAT_COST / self.spread)))
        return Objective(make_space(self.searched, self.order, self.shared), stages[0], projection)

    def stages(self, misfit: Weighted) -> tuple[Stage, Weighted] | None:
        """The misfit cut into what depends on the model and what depends on the record, if it can be."""
        if not (self.is_solved and self.unknowns):
            return None
        return solver_stages(misfit, tuple(u.name for u in self.unknowns), self.in_solving_order)

    @property
    def is_solved(self) -> bool:
        """Whether the model holds a user's differential equations."""
        return False

    @property
    def weights(self) -> list[Any]:
        """The arrays of the model's trainable fields."""
        return []

    def check(self, values: Mapping[str, float]) -> None:
        """Refuse an optimum at which the simulation cannot be trusted."""
        return

    @abc.abstractmethod
    def rough(self, look: Look) -> Weighted:
        """A cheaper misfit, for the global search."""

    def guesses(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        """Plausible values for this many candidates, by name; NaN leaves one to chance."""
        return {}

    def echoes_inlet(self, residuals: np.ndarray) -> bool:
        """Whether the residuals recur at some lag after each change of the inlet."""
        return False

    def limits(self, detect: bool) -> np.ndarray:
        """For each residual, the side of a censored reading, or else 0."""
        return np.zeros(len(self.misfit.readings), dtype=int)

    def final_misfit(self, values: Mapping[str, float], engine: Diffrax | None) -> Weighted | None:
        """The misfit on the chosen engine, if the search used another, sized for these values."""
        return None

    def stiffer(self) -> "Problem | None":
        """With an implicit solver, if the choice is open."""
        return None

    def sized(self, highest: Mapping[str, float]) -> "Problem":
        """With enough equations for parameters up to these values."""
        return self

    # Changed copies.

    def constrained(self, fix: Mapping[str, float], bounds: Bounds, order: Sequence[tuple[str, str]]) -> Self:
        """With the user's fixed values, bounds and order constraints."""
        unknowns = constrained(self.unknowns, fix, bounds, order)
        pairs = self.order + tuple((small, large) for small, large in order)
        return dataclasses.replace(self, unknowns=unknowns, order=pairs)

    def with_readings(self, readings: np.ndarray, root_weights: np.ndarray) -> Self:
        """For other readings or weights on the same samples, which needs no new compilation."""
        series = tuple(
            one._replace(values=readings[one.rows], root_weights=root_weights[one.rows])
            for one in self.series
        )
        misfit = Weighted(self.misfit.predictor, readings, root_weights)
        return dataclasses.replace(self, misfit=misfit, series=series)

    def noting(self, *steps: str) -> Self:
        return dataclasses.replace(self, steps=(*self.steps, *steps))

    def withdrawing(self, trouble: str) -> Self:
        """Without the warning, among `signal_warnings`, of a trouble that has been dealt with."""
        records = self.data if isinstance(self.data, tuple) else (self.data,)
        said = tuple(
            filter(None, (signal_warnings(one).get(trouble) for one in records if isinstance(one, Record)))
        )
        return dataclasses.replace(
            self, warnings=tuple(own for own in self.warnings if not own.endswith(said))
        )

    # What a result needs.

    def clock(self, time: np.ndarray) -> np.ndarray:
        """From the times of the readings to the time that the model runs on."""
        return time

    def unmixed(self, rows: np.ndarray) -> np.ndarray:
        """Undoes the mixing of outputs by a weight matrix."""
        return rows

    def traces(self, residuals: np.ndarray) -> tuple[Trace, ...]:
        fitted = self.unmixed(self.misfit.fitted(residuals))
        return tuple(Trace(one.name, one.time, one.measured, fitted[one.rows]) for one in self.series)

    @property
    @abc.abstractmethod
    def time_parameters(self) -> tuple[str, ...]:
        """Those that have the unit of time."""

    @abc.abstractmethod
    def fitted(self, values: Mapping[str, Any]) -> Any:
        """The model with these values."""

    @abc.abstractmethod
    def predictor(self, data: Any = None, inlet: Any = None) -> Callable[[Values], Any]:
        """A module that gives the outputs for some parameters; by default for the fitted data."""

    def predict(self, values: Mapping[str, float], data: Any, inlet: Any) -> Any:
        return evaluate(self.predictor(data, inlet), values)

    def chained(self, values: Mapping[str, float], slopes: Mapping[str, Any]) -> Mapping[str, Any]:
        """Derivatives with respect to the fit's parameters, from those with respect to the model's."""
        return slopes

    @abc.abstractmethod
    def describe(self, values: Mapping[str, float], digits: int) -> str: ...

    def describe_test(self) -> str:
        return ""

    def fingerprint(self) -> str:
        return self.data.fingerprint()

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """What a saved result needs in order to predict, with its "kind"."""

    def experiments(self, values: Mapping[str, float]) -> list[dict[str, Any]]:
        """What a saved result keeps of each experiment of a joint fit."""
        return []


def provenance(record: Any) -> dict[str, Any]:
    """The fields of a problem that tell where its record came from and what was done to it."""
    return {name: getattr(record, name) for name in ("time_unit", "sources", "steps", "warnings", "notes")}


def evaluate(predictor: Callable[[Values], Any], values: Mapping[str, float]) -> Any:
    return jax.tree.map(
        np.asarray, _evaluate(predictor, {name: np.asarray(own) for name, own in values.items()})
    )


@jitted
def _evaluate(predictor: Callable[[Values], Any], values: Values) -> Any:
    return predictor(values)
