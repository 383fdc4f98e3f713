"""The outputs of differential equations or a function on the rows of an experiment, and their weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.data.experiment import Experiment
from rtdjax.data.signals import noise_level
from rtdjax.errors import InputError, check_choice
from rtdjax.models.equations import Explicit, ports_of
from rtdjax.models.indices import check_indices
from rtdjax.models.parameters import taking
from rtdjax.models.user_models import notice_code
from rtdjax.numerics.user_code import noticed
from rtdjax.problems.objective import Values
from rtdjax.simulation.engines import Diffrax
from rtdjax.simulation.ode.method import Method, method_of
from rtdjax.simulation.ode.schedule import Schedule, make_schedule

# The model's outputs for some parameters: a row for each time.
Outputs = Callable[[Values], Array]


class SolvedOutputs(eqx.Module):
    """With further rows of padding."""

    model: Any
    schedule: Schedule
    method: Method

    def __call__(self, values: Values) -> Array:
        from rtdjax.simulation.ode.solve import solve

        return solve(taking(self.model, values), self.schedule, self.method).outputs


class ExplicitOutputs(eqx.Module):
    model: Explicit
    variables: tuple[Any, ...]

    def __call__(self, values: Values) -> Array:
        found = taking(self.model, values)(*map(jnp.asarray, self.variables))
        columns = [
            jnp.asarray(one, dtype=float) for one in (found if isinstance(found, tuple | list) else [found])
        ]
        if any(column.shape not in ((), self.variables[0].shape) for column in columns):
            raise InputError(
                "The function must return one value for each row; for several outputs, a tuple of such."
            )
        return jnp.stack([jnp.broadcast_to(column, self.variables[0].shape) for column in columns], axis=1)


def outputs_of(model: Any, experiment: Experiment, engine: Diffrax) -> Outputs:
    time = experiment.time
    if isinstance(model, Explicit):
        for name in model.variables[1:]:
            check_choice("input", name, experiment.inputs)
        pairs = (experiment.inputs.get(name, (time, time)) for name in model.variables)
        variables = tuple(v if np.array_equal(t, time) else np.interp(time, *_sorted(t, v)) for t, v in pairs)
        outputs = ExplicitOutputs(model, variables)
        check_indices(type(model).__name__, type(model).__call__, model, *variables)
        code_of(outputs)
        return outputs
    if any(np.any(np.diff(own) < 0) for own in (time, *(times for times, _ in experiment.inputs.values()))):
        raise InputError("The times of an experiment for an ODE must be in increasing order. Sort the rows.")
    notice_code(model)
    sizes = [np.nanmax(np.abs(values), initial=0) for values in experiment.outputs.values()]
    size = min((size for size in sizes if size > 0), default=np.inf)
    schedule = make_schedule(
        ports_of(model), time, experiment.inputs, experiment.hold, experiment.start, size
    )
    return SolvedOutputs(model, schedule, method_of(engine))


def code_of(outputs: ExplicitOutputs) -> str:
    return noticed(type(outputs), lambda own: own({}), outputs)


def _sorted(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(time, kind="stable")
    return time[order], values[order]


class Decorrelated(eqx.Module):
    """The measured outputs, each row mixed so that its weight matrix becomes diagonal."""

    outputs: Outputs
    columns: Any
    mixing: Any

    def __call__(self, values: Values) -> Array:
        found = self.outputs(values)
        if found.shape[1] <= max(self.columns):
            raise InputError(
                f"The model gives {found.shape[1]} output(s), but the experiment has {len(self.columns)}."
            )
        found = found[:, np.array(self.columns)]
        return (found if self.mixing is None else jnp.sum(self.mixing * found[:, None, :], axis=2)).ravel()


class Weighting(NamedTuple):
    """Each row's weight matrix is mixingᵀ·diag(roots²)·mixing. Missing readings have a root of zero."""

    roots: np.ndarray
    mixing: np.ndarray | None


def weighting(experiment: Experiment, readings: np.ndarray) -> Weighting:
    present, weights = ~np.isnan(readings), experiment.weights
    if weights is None:
        return Weighting(present / np.array(scatter_of(experiment)), None)
    diagonals, identity = np.diagonal(weights, axis1=1, axis2=2), np.eye(readings.shape[1])
    present &= diagonals > 0
    if not np.any(weights * (1 - identity)):
        return Weighting(present * np.sqrt(diagonals), None)
    # A missing reading drops out of the covariance, not of its inverse.
    covariances = np.linalg.inv(weights + (diagonals == 0)[:, :, None] * identity)
    covariances = np.where(present[:, :, None] & present[:, None, :], covariances, identity)
    whitening = np.linalg.inv(np.linalg.cholesky(covariances))
    roots = np.diagonal(whitening, axis1=1, axis2=2)
    return Weighting(present * roots, whitening / roots[:, :, None])


def scatter_of(experiment: Experiment) -> list[float]:
    """Outputs in different units are weighted by their scatter from sample to sample."""
    if len(experiment.outputs) == 1:
        return [1.0]
    ordered = (_sorted(experiment.time, values)[1] for values in experiment.outputs.values())
    columns = (values[~np.isnan(values)] for values in ordered)
    return [
        max(noise_level(v), (1e-3 if len(v) >= 8 else 0.02) * float(np.ptp(v))) or 1.0 if len(v) else 1.0
        for v in columns
    ]
