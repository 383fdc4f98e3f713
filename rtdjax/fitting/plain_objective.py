"""`objective`: what a fit minimises, as plain JAX for any optimiser or sampler."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.errors import InputError, unknown
from rtdjax.models.weights import WEIGHTS
from rtdjax.numerics.user_code import jitted
from rtdjax.problems.constraints import Bounds, array_entries, by_entry
from rtdjax.problems.objective import Weighted
from rtdjax.problems.posing import make_problem
from rtdjax.problems.space import Space, Unknown, make_space
from rtdjax.simulation.engines import Diffrax, as_engine
from rtdjax.simulation.ode.method import in_mode

# A value on its bound maps to a finite variable, as if it lay this share of its range inside.
_INSIDE = 1e-12


class Objective(eqx.Module):
    """The misfit of a model, as a function of a dict of its free parameters.

    All of it works under jit, grad, hessian and vmap. With trainable fields, the dict may also hold
    their arrays, as `start` does.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _misfit: Weighted
    _rows: Any
    _held: dict[str, Any]
    _space: Space
    # The parameters with two bounds, which the space maps, and the others with their one bound and its side.
    _bounded: tuple[str, ...] = eqx.field(static=True)
    _open: tuple[tuple[str, float, int], ...] = eqx.field(static=True)
    _entries: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)
    _start: dict[str, Any]

    @property
    def start(self) -> dict[str, Any]:
        """The model's own values, or else the middle of each range."""
        return dict(self._start)

    def residuals(self, values: Mapping[str, Any]) -> Float[Array, " readings"]:
        """Weighted predictions minus readings, output by output, without the missing ones."""
        return _residuals(self._misfit, self._rows, self._held | self._checked(values))

    def loss(self, values: Mapping[str, Any]) -> Float[Array, ""]:
        """The sum of their squares."""
        return jnp.sum(self.residuals(values) ** 2)

    def to_unconstrained(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Variables, by the same names, of which any value meets all bounds and order constraints."""
        found = self._checked(values)
        if self._bounded:
            unit = self._space.locate(jnp.array([(self._held | found)[name] for name in self._bounded]))
            logits = jax.scipy.special.logit(jnp.clip(unit, _INSIDE, 1 - _INSIDE))
            found |= {name: own for name, own in zip(self._bounded, logits, strict=True) if name in found}
        return found | {name: jnp.log(side * (found[name] - bound)) for name, bound, side in self._open}

    def from_unconstrained(self, variables: Mapping[str, Any]) -> dict[str, Any]:
        found = self._checked(variables)
        if self._bounded:
            values = self._space.values(
                jax.nn.sigmoid(jnp.array([found.get(name, 0.0) for name in self._bounded]))
            )
            found |= {name: own for name, own in zip(self._bounded, values, strict=True) if name in found}
        return found | {name: bound + side * jnp.exp(found[name]) for name, bound, side in self._open}

    def __hash__(self) -> int:
        # Arrays have no hash, and jax.jit(objective.loss) asks for one.
        return id(self._misfit)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Objective) and other._misfit is self._misfit

    def _checked(self, values: Mapping[str, Any]) -> dict[str, Any]:
        found = dict(values)
        for name, entries in self._entries:
            if name in found:
                found.update(zip(entries, jnp.ravel(found.pop(name)), strict=True))
        for name in found.keys() - {*self.names, *self._held, WEIGHTS}:
            raise unknown("parameter", name, self.names)
        if missing := [name for name in self.names if name not in found]:
            raise InputError(f"The objective needs a value for {', '.join(missing)}. Give it, or fix it.")
        weights = {WEIGHTS: found[WEIGHTS]} if WEIGHTS in found else {}
        return {name: jnp.asarray(found[name], dtype=float) for name in self.names} | weights


@jitted
def _residuals(misfit: Weighted, rows: Array, values: dict[str, Any]) -> Array:
    return misfit(values)[rows]


def objective(
    model: Any,
    data: Any,
    fix: Mapping[str, Any] | None = None,
    bounds: Bounds | None = None,
    *,
    order: Sequence[tuple[str, str]] = (),
    weights: Any = None,
    separate: Sequence[str] | None = None,
    tie: Mapping[str, Callable[..., Any]] | None = None,
    engine: str | Diffrax = "auto",
    reference_flow: float | None = None,
    level: str = "clock",
) -> Objective:
    """The least-squares problem that `fit` solves for the same arguments, before any correction or prior."""
    chosen, fix = as_engine(engine), by_entry(model, fix or {})
    options = {
        "engine": chosen,
        "weights": weights,
        "reference_flow": reference_flow,
        "mass": None,
        "level": level,
    }
    problem, fix = make_problem(model, data, fix, separate, tie, **options)
    problem = problem.constrained(fix, by_entry(model, bounds or {}, are_pairs=True), order)
    problem = problem.sized({u.name: u.high for u in problem.unknowns})
    bounded = [u for u in problem.unknowns if np.isfinite(u.high - u.low)]
    for name in {name for pair in problem.order for name in pair} - {u.name for u in bounded}:
        raise InputError(
            f"An order constraint needs a range for {name}. Give bounds={{'{name}': (low, high)}}."
        )
    space = make_space(bounded, problem.order, problem.shared)
    middles = space.values(space.locate(np.array([u.hint for u in bounded])))
    start = {u.name: _first_value(u) for u in problem.unknowns} | dict(
        zip((u.name for u in bounded), middles, strict=True)
    )
    misfit = problem.final_misfit(start, chosen) or problem.misfit
    free = [u for u in problem.unknowns if not u.is_fixed]
    in_reverse = bool(problem.weights) or (chosen is not None and chosen.adjoint == "reverse")
    return Objective(
        tuple(u.name for u in free),
        in_mode(misfit, "reverse") if in_reverse else misfit,
        problem.rows,
        {u.name: np.float64(u.low) for u in problem.unknowns if u.is_fixed},
        space,
        tuple(u.name for u in bounded),
        tuple(
            (u.name, u.low, 1) if np.isfinite(u.low) else (u.name, u.high, -1)
            for u in free
            if np.isfinite(u.low) != np.isfinite(u.high)
        ),
        tuple((name, tuple(own)) for name, own in array_entries(model).items()),
        {u.name: np.float64(start[u.name]) for u in free}
        | ({WEIGHTS: problem.weights} if problem.weights else {}),
    )


def _first_value(u: Unknown) -> float:
    value = float(u.name.partition("[")[0] != "baseline") if np.isnan(u.hint) else u.hint
    return value if u.low < value < u.high else u.low + 1 if value <= u.low else u.high - 1
