"""What trained weights add to the errors of the parameters: they could have taken a part of their work."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from rtdjax.models.weights import WEIGHTS
from rtdjax.numerics.program import program
from rtdjax.problems.curvature import Curvature
from rtdjax.problems.objective import Values, Weighted
from rtdjax.problems.problem import Problem
from rtdjax.simulation.ode.method import in_mode
from rtdjax.uncertainty.covariance import Errors

# So many random changes of the weights show all that they can do to a smooth curve.
_MOST_CHANGES = 256


@program
def _effects(misfit: Weighted, values: Values, weights: list[Array], changes: Array) -> Array:
    flat, unflatten = ravel_pytree(weights)

    def residuals(own: Array) -> Array:
        return misfit(values | {WEIGHTS: unflatten(own)})

    return jax.lax.map(lambda change: jax.jvp(residuals, (flat,), (change,))[1], jnp.asarray(changes))


def with_weights_free(problem: Problem, local: Curvature, errors: Errors) -> Errors:
    """To first order, with each array of weights taken as unknown by about its own size."""
    plain, free = errors.gauss_newton, [not u.is_fixed for u in problem.in_solving_order]
    if not problem.weights or not any(free):
        return errors
    sizes = np.concatenate([np.full(own.size, np.sqrt(np.mean(np.square(own)))) for own in problem.weights])
    count = min(len(sizes), _MOST_CHANGES)
    changes = np.eye(count)
    if count < len(sizes):
        changes = np.random.default_rng(0).normal(size=(count, len(sizes))) / np.sqrt(count)
    values = {u.name: np.asarray(own) for u, own in zip(problem.in_solving_order, local.values, strict=True)}
    effects = _effects(in_mode(problem.misfit, "forward"), values, problem.weights, changes * sizes)
    effects = np.pad(np.nan_to_num(effects), ((0, 0), (0, len(problem.priors))))
    variance = np.sum(local.residuals[problem.rows] ** 2) / plain.freedom + 1e-300
    _, strengths, shapes = np.linalg.svd(effects, full_matrices=False)
    columns = np.nan_to_num(local.jacobian[:, free]) * plain.scales
    # What the weights can mimic tells nothing of the parameters.
    mimicked = 1 - np.sqrt(variance / (variance + strengths**2))
    telling = columns - shapes.T @ (mimicked[:, None] * (shapes @ columns))
    with_free, with_held = (np.linalg.pinv(own) @ np.linalg.pinv(own).T for own in (telling, columns))
    added = errors.inflation * variance * (with_free - with_held) * np.outer(plain.scales, plain.scales)
    return errors._replace(reported=errors.reported.plus(added))
