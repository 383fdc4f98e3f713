"""A model with the data it is fitted to and the constraints: all that a fit needs to know of them."""

import abc
import dataclasses
import enum
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.data.record import Note
from rtdjax.data.signals import usual_spacing
from rtdjax.numerics.arrays import STATIC, light_module
from rtdjax.numerics.tuning import is_for_accelerator
from rtdjax.numerics.user_code import jitted
from rtdjax.problems.constraints import Bounds, constrained
from rtdjax.problems.equation_stage import solver_stages
from rtdjax.problems.fronts import Fronts
from rtdjax.problems.objective import ByName, Projection, SearchObjective, Values, Weighted, make_linear
from rtdjax.problems.observations import Calibration, Criterion, Observations
from rtdjax.problems.priors import Priors, with_prior_rows
from rtdjax.problems.response_stage import Halves, response_stages
from rtdjax.problems.space import Unknown, make_space
from rtdjax.simulation.engines import Diffrax
from rtdjax.simulation.ode.method import in_mode
from rtdjax.simulation.stages import Stage

if TYPE_CHECKING:
    from rtdjax.problems.equation_problem import EquationProblem
    from rtdjax.problems.tracer_problem import TracerProblem

# The scaled sum of squares of a flat line.
FLAT_COST = 1e4
# Beyond this many readings, exact evaluations are most of the cost of a fit.
_LONG = 2**14
# From this many records on, solving for all their gains and baselines is most of the cost of a candidate.
_CAMPAIGN = 5


class Look(enum.Enum):
    """How closely a rough misfit follows the readings. The first may leave out much of a long record."""

    FIRST = enum.auto()
    COARSE = enum.auto()
    FINE = enum.auto()


class OutputRows(NamedTuple):
    """The readings of one output in one experiment; `rows` are their places among the residuals."""

    name: str
    time: np.ndarray
    values: np.ndarray
    root_weights: np.ndarray
    rows: np.ndarray
    # As they were measured. The `values` differ where a weight matrix has mixed the outputs.
    measured: np.ndarray

    def only(self, kept: np.ndarray | slice) -> "OutputRows":
        return OutputRows(self.name, *(column[kept] for column in self[1:]))


class OptionalTerm(NamedTuple):
    """A probe's gain, baseline or drift, with its value without effect and the name of the baseline."""

    name: str
    kind: str
    probe: str
    usual: float
    baseline: str


class Trace(NamedTuple):
    """One output of one experiment, as measured and as fitted."""

    name: str
    time: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Problem(abc.ABC):
    """A problem that comes from a saved result has no `data`, unknowns or misfit. It can still predict."""

    data: Any = None
    time_unit: str = ""
    sources: tuple[str, ...] = ()
    steps: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()

    unknowns: tuple[Unknown, ...] = ()
    misfit: Weighted = None  # type: ignore
    series: tuple[OutputRows, ...] = ()
    # Pairs of names (smaller, larger), and groups of fractions that add up to at most 1.
    order: tuple[tuple[str, str], ...] = ()
    shared: tuple[tuple[str, ...], ...] = ()
    # The terms of a plant's probes. Once the problem is posed, only those that the fit may hold or free.
    optional_terms: tuple[OptionalTerm, ...] = ()
    drift_names: tuple[str, ...] = ()
    # Whether the curve may jump, as after a pulse into a delay and a tank.
    jumps: bool = False
    # Whether it holds a large, sparse system of equations.
    is_on_grid: bool = False
    # Whether to look for linear parameters beyond those marked so.
    may_be_linear: bool = False
    # How the readings count, as in `Observations`.
    sides: np.ndarray | None = None
    loss: str = "squares"
    loss_scale: float | None = None
    is_log: bool = False
    # An objective has a row for each, after those of the readings.
    priors: Priors = dataclasses.field(default_factory=dict)
    # Until a first fit has given this, the objective is least squares without limits or priors.
    calibration: Calibration | None = None

    # What the search needs.

    @functools.cached_property
    def searched(self) -> list[Unknown]:
        return [u for u in self.unknowns if not u.is_linear]

    @functools.cached_property
    def in_solving_order(self) -> list[Unknown]:
        return self.searched + [u for u in self.unknowns if u.is_linear]

    def place(self, name: str) -> int:
        """Returns the index of a parameter in the solving order."""
        return [u.name for u in self.in_solving_order].index(name)

    def named(self, values: np.ndarray) -> dict[str, Any]:
        """Names the values, which are in the solving order."""
        return dict(zip((u.name for u in self.in_solving_order), values, strict=True))

    def free_columns(self, jacobian: np.ndarray) -> np.ndarray:
        """Returns the rows of the readings, and the columns of the parameters that are not fixed."""
        return np.nan_to_num(jacobian[self.rows][:, [not u.is_fixed for u in self.in_solving_order]])

    @functools.cached_property
    def rows(self) -> np.ndarray:
        return np.concatenate([series.rows for series in self.series])

    @property
    def is_long(self) -> bool:
        return len(self.rows) > _LONG

    @property
    def is_dear_to_evolve(self) -> bool:
        """Whether a few descents should be tried before evolution."""
        return self.is_solved or (len(self.tracer_parts) >= _CAMPAIGN and not self.is_long)

    @functools.cached_property
    def spread(self) -> float:
        """The weighted sum of squares of the readings about their means."""
        total = 0.0
        for series in self.series:
            weights, values = series.root_weights**2, np.log(series.values) if self.is_log else series.values
            total += float(weights @ (values - weights @ values / weights.sum()) ** 2)
        return total

    @functools.cached_property
    def observations(self) -> Observations:
        numbers = np.zeros(len(self.misfit.readings), dtype=int)
        for number, series in enumerate(self.series):
            numbers[series.rows] = number
        readings, roots = self.misfit.readings, self.misfit.root_weights
        return Observations(readings, roots, self.sides, numbers, self.loss, self.is_log)

    @property
    def needs_calibration(self) -> bool:
        return self.sides is not None or self.loss != "squares" or bool(self.priors)

    def first_calibration(self) -> Calibration:
        unweighted = np.zeros(len(self.priors))
        return Calibration(np.full(len(self.series), float(self.loss_scale or 1)), unweighted, unweighted)

    @property
    def criterion(self) -> Criterion | None:
        """What turns the misses into residuals; None for plain least squares."""
        if self.calibration is not None:
            return Criterion(self.observations, self.calibration)
        if not self.is_log:
            return None
        squares = dataclasses.replace(self.observations, sides=None, loss="squares")
        return Criterion(squares, Calibration(np.ones(len(self.series)), np.zeros(0), np.zeros(0)))

    @property
    def prior_rows(self) -> tuple[str, ...]:
        """The parameters whose priors are in the objective."""
        return () if self.calibration is None else tuple(self.priors)

    def search_weights(self) -> np.ndarray:
        """Root weights for a rough misfit. On a log scale they make each error a relative one."""
        roots = self.misfit.root_weights
        return roots / np.where(roots > 0, self.misfit.readings, 1) if self.is_log else roots

    @functools.cached_property
    def fronts(self) -> Fronts:
        time = np.concatenate([series.time for series in self.series])
        jumps_at = np.unique(self.clock(time)) if self.jumps else time[:0]
        return Fronts(self.searched, usual_spacing(time), jumps_at)

    def objective(self, rough: Weighted | None = None, in_stages: bool | None = None) -> SearchObjective:
        """Is exact unless a rough misfit is given. Without stages it is one pure JAX function.

        By default it has stages on a CPU, and none on an accelerator.
        """
        if in_stages is None and not (in_stages := not is_for_accelerator()) and self.is_solved:
            rough, forward = rough and in_mode(rough, "forward"), in_mode(self.misfit, "forward")
            return dataclasses.replace(self, misfit=forward).objective(rough, in_stages=False)
        misfit, criterion = rough or self.misfit, self.criterion
        if rough is not None:
            criterion = Criterion(None, self.calibration) if self.calibration and self.priors else None
        if (stages := self.stages(misfit) if in_stages else None) is None:
            by_name = ByName(misfit.predictor, tuple(u.name for u in self.in_solving_order))
            stages = Stage(len(self.searched)), Weighted(by_name, misfit.readings, misfit.root_weights)
        if self.prior_rows:
            stages = with_prior_rows(*stages, len(misfit.readings), self.prior_rows, self.in_solving_order)
        linear = make_linear([u for u in self.unknowns if u.is_linear])
        projection = Projection(stages[1], linear, np.asarray(np.sqrt(FLAT_COST / self.spread)), criterion)
        return SearchObjective(make_space(self.searched, self.order, self.shared), stages[0], projection)

    def stages(self, misfit: Weighted) -> tuple[Stage, Weighted] | None:
        """The misfit cut into what depends on the model and what depends on the record, if it can be."""
        if any(not u.is_fixed for u in self.searched) and (halves := self.halves(misfit)) is not None:
            return response_stages(halves, misfit, self.in_solving_order)
        if not (self.is_solved and self.unknowns):
            return None
        return solver_stages(
            misfit, tuple(u.name for u in self.unknowns), self.in_solving_order, self.is_on_grid
        )

    def halves(self, misfit: Weighted) -> Halves | None:
        """The predictor cut into the model's responses and the linear terms, if it can be."""
        return None

    @property
    def is_solved(self) -> bool:
        """Whether the model holds a user's differential equations."""
        return False

    @property
    def weights(self) -> list[Any]:
        """The arrays of the model's trainable fields."""
        return []

    def check_posed(self, free: Collection[str] | None = None) -> None:
        """Refuse a model that cannot hold with these parameters free; by default, all that are not fixed."""
        return

    def check(self, values: Mapping[str, float]) -> None:
        """Refuse an optimum at which the simulation cannot be trusted."""
        return

    def doubts(self, values: Mapping[str, float]) -> list[str]:
        """Return findings about the simulation at an optimum."""
        return []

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
        """Returns for each row the side of a censored reading, or else 0: as marked, or also as detected."""
        return np.zeros(len(self.misfit.readings), dtype=int)

    def final_misfit(self, values: Mapping[str, float], engine: Diffrax | None) -> Weighted | None:
        """The misfit on the chosen engine, if the search used another, sized for these values."""
        return None

    def stiffer(self) -> "Problem | None":
        """Returns the problem with an implicit solver, if the choice is open."""
        return None

    def adjusted(self, change: Callable[["EquationProblem"], "EquationProblem"]) -> "Problem":
        """Returns the problem with this change to each experiment that is fitted by equations."""
        return self

    @property
    def open_cells(self) -> int | None:
        """The number of cells in each column, if there are any and the fit may change it."""
        return None

    def sized(self, highest: Mapping[str, float]) -> "Problem":
        """Returns the problem with enough equations for parameters up to these values."""
        return self

    # Changed copies.

    def constrained(self, fix: Mapping[str, float], bounds: Bounds, order: Sequence[tuple[str, str]]) -> Self:
        """Applies the user's fixed values, bounds and order constraints."""
        unknowns = constrained(self.unknowns, fix, bounds, order)
        pairs = self.order + tuple((small, large) for small, large in order)
        return dataclasses.replace(self, unknowns=unknowns, order=pairs)

    def observed_as(self, **likelihood: Any) -> Self:
        """Sets the fields that say how the readings count."""
        return dataclasses.replace(self, **likelihood)

    def noting(self, *steps: str) -> Self:
        return dataclasses.replace(self, steps=(*self.steps, *steps))

    def warning(self, *warnings: str) -> Self:
        return dataclasses.replace(self, warnings=(*self.warnings, *warnings))

    # The tracer records in it, by their numbers. Each has one series, with the same number.

    @property
    def tracer_parts(self) -> Sequence["TracerProblem"]:
        return ()

    def with_part(self, number: int, part: "TracerProblem") -> "Problem":
        """Replaces a record's problem by one with another background, or fewer readings."""
        raise NotImplementedError

    def public(self, name: str, number: int) -> str:
        """Returns the name that a record's parameter has in the fit."""
        return name

    def values_of(self, values: Mapping[str, Any], number: int) -> Mapping[str, Any]:
        """Returns a record's parameters under its own names."""
        return values

    def unknown(self, name: str) -> Unknown | None:
        return next((unknown for unknown in self.unknowns if unknown.name == name), None)

    # What a result needs.

    def clock(self, time: np.ndarray) -> np.ndarray:
        """From the times of the readings to the time that the model runs on."""
        return time

    def unmixed(self, rows: np.ndarray) -> np.ndarray:
        """Undoes the mixing of outputs by a weight matrix."""
        return rows

    def traces(self, misses: np.ndarray) -> tuple[Trace, ...]:
        fitted = self.unmixed(self.misfit.fitted(misses))
        return tuple(
            Trace(series.name, series.time, series.measured, fitted[series.rows]) for series in self.series
        )

    @property
    @abc.abstractmethod
    def time_parameters(self) -> tuple[str, ...]:
        """The parameters that have the unit of time."""

    @abc.abstractmethod
    def fitted(self, values: Mapping[str, Any]) -> Any:
        """The model with these values."""

    @abc.abstractmethod
    def predictor(self, data: Any = None, inlet: Any = None) -> Callable[[Values], Any]:
        """A module that gives the outputs for some parameters; by default for the fitted data."""

    def predict(self, values: Mapping[str, float], data: Any, inlet: Any) -> Any:
        return evaluate(self.predictor(data, inlet), values)

    def chained(self, values: Mapping[str, float], gradient: Mapping[str, Any]) -> Mapping[str, Any]:
        """Derivatives with respect to the fit's parameters, from those with respect to the model's."""
        return gradient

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


@light_module
class Residuals:
    """The residuals that a fit minimises, as a function of all parameters by name."""

    misfit: Weighted
    criterion: Criterion | None
    priors: tuple[str, ...] = dataclasses.field(metadata=STATIC)

    def __call__(self, values: Values) -> Array:
        misses = self.misfit(values)
        if self.criterion is None:
            return misses
        return self.criterion(jnp.append(misses, jnp.array([values[name] for name in self.priors])))


def provenance(record: Any) -> dict[str, Any]:
    """The fields of a problem that tell where its record came from and what was done to it."""
    return {name: getattr(record, name) for name in ("time_unit", "sources", "steps", "warnings", "notes")}


def evaluate(predictor: Callable[[Values], Any], values: Mapping[str, float]) -> Any:
    return jax.tree.map(
        np.asarray, _evaluate(predictor, {name: np.asarray(value) for name, value in values.items()})
    )


@jitted
def _evaluate(predictor: Callable[[Values], Any], values: Values) -> Any:
    return predictor(values)
