"""A model with equations, one of whose inputs is switched between two levels while the others are held."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from rtdjax.errors import InputError, check_choice
from rtdjax.fitting.result import Fit
from rtdjax.models.equations import ODE, equations_in, ports_of
from rtdjax.models.parameters import require_values, scalars_of, taking
from rtdjax.models.plant import Plant
from rtdjax.numerics.program import program
from rtdjax.simulation.engines import Diffrax, suited
from rtdjax.simulation.linearisation import state_space
from rtdjax.simulation.ode.method import Method, in_mode, method_of
from rtdjax.simulation.ode.schedule import Schedule, make_schedule
from rtdjax.simulation.ode.simulation import resolved_solve

# Errors and crossing times need far fewer digits than a fit.
_TOLERANCE = 1e-7


@program
def _with_jacobian(model: PyTree, values: dict[str, Array], schedule: Schedule, method: Method) -> PyTree:
    from rtdjax.simulation.ode.solve import solve

    return jax.jacfwd(
        lambda values: (solve(taking(model, values), schedule, method).outputs,) * 2, has_aux=True
    )(values)


@dataclasses.dataclass(frozen=True)
class Disturbed:
    """The input `name` rests at the first of the `levels`, and the `others` keep their values."""

    model: Any
    name: str
    levels: tuple[float, float]
    others: Mapping[str, float]

    def _schedule(self, time: np.ndarray, knots: np.ndarray, on: np.ndarray) -> Schedule:
        levels = self.levels[0] + np.append(0, on) * (self.levels[1] - self.levels[0])
        inputs = {name: (np.zeros(1), np.array([value])) for name, value in self.others.items()}
        inputs[self.name] = np.append(0, knots), levels
        return make_schedule(ports_of(self.model), time, inputs, dict.fromkeys(inputs, "zero"), 0.0)

    def outputs(
        self, time: np.ndarray, knots: np.ndarray, on: np.ndarray
    ) -> Float[np.ndarray, "time outputs"]:
        """Return the outputs if the input is `on`, 0 or 1, from each of the `knots`."""
        count, schedule = len(ports_of(self.model).outputs), self._schedule(time, knots, on)
        return np.asarray(resolved_solve(self.model, schedule, Diffrax(_TOLERANCE), count))[: len(time)]

    def jacobian(self, time: np.ndarray, knots: np.ndarray, on: np.ndarray) -> dict[str, np.ndarray]:
        """Return the derivatives of `outputs` by each parameter."""
        method = in_mode(method_of(suited(Diffrax(_TOLERANCE), self.model)), "forward")
        values = {name: np.asarray(value) for name, value in scalars_of(self.model).items()}
        for solver in dict.fromkeys([method.solver, "stiff"]):
            method = dataclasses.replace(method, solver=solver)
            jacobian, outputs = _with_jacobian(self.model, values, self._schedule(time, knots, on), method)
            if np.all(np.isfinite(outputs)):
                return {name: np.asarray(jacobian[name])[: len(time)] for name in values}
        raise InputError("Diffrax could not solve the equations at these levels. Check them and the inputs.")

    def response_time(self) -> float | None:
        """Return the longest mean time of a small response at either level; None if nothing settles."""
        means = []
        for level in self.levels:
            try:
                a, b, c, _, delay = state_space(self.model, {**self.others, self.name: level})
                once = np.linalg.solve(a, b[:, ports_of(self.model).inputs.index(self.name)])
                twice = np.linalg.solve(a, once)
            except (InputError, np.linalg.LinAlgError):
                continue
            is_moved = np.abs(c @ once) > 1e-9 * np.abs(c) @ np.abs(once)
            means += list(np.abs((c @ twice)[is_moved] / (c @ once)[is_moved]) + np.max(delay))
        return float(max(means)) if means and 0 < max(means) < np.inf else None


def disturbed(
    source: Any, levels: Sequence[float] | None, inputs: Mapping[str, float] | None
) -> Disturbed | None:
    """Check the arguments for a model or a fit. A flow model gives None."""
    model = source.model if isinstance(source, Fit) else source
    if isinstance(model, Plant | tuple) or not (isinstance(model, ODE) or equations_in(model)):
        if levels is not None or inputs is not None:
            raise InputError(
                "The levels and inputs are for equations. A flow model is linear, and needs none."
            )
        return None
    require_values(model)
    names, others = ports_of(model).inputs, dict(inputs or {})
    for name in others:
        check_choice("input", name, names)
    if len(moving := [name for name in names if name not in others]) != 1:
        raise InputError(
            f"Give inputs= a constant value for each input but the one that is switched. The model has: "
            f"{', '.join(names) or 'none'}."
        )
    pair = np.asarray((0.0, 1.0) if levels is None else levels, dtype=float)
    if pair.shape != (2,) or not np.all(np.isfinite([*pair, *others.values()])) or pair[0] == pair[1]:
        raise InputError("The levels are two different numbers: the input at rest, and when it is switched.")
    return Disturbed(model, moving[0], (float(pair[0]), float(pair[1])), others)
