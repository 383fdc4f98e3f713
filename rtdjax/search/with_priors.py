"""The most probable parameters under priors, by reweighted least squares.

A prior counts against the noise of the readings, which only a fit can tell. So the fit comes first.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from rtdjax.problems.priors import Priors, as_normal
from rtdjax.search.polish import Optimum, Polisher, lower

_MOST_PASSES = 40
# A pass that changes the noise by this share, and each parameter by this share of its prior, is the last.
_SETTLED = 1e-3
# Readings without noise still leave to a prior what they cannot show.
_LEAST_NOISE = 1e-6
# In variances. An optimum that the priors dislike more than this may no longer be the best one.
_DISLIKED = 4


def with_priors(
    polisher: Polisher, optimum: Optimum, priors: Priors, search: Callable[[Polisher], Optimum | None]
) -> tuple[Polisher, Optimum]:
    problem, best, local = polisher.problem, optimum.best, optimum.curvature
    names = [u.name for u in problem.in_solving_order if u.name in priors and not u.is_fixed]
    if not names:
        return polisher, optimum
    places, others, settled = list(map(problem.place, names)), optimum.others, False
    freedom = max(len(problem.rows) - sum(not u.is_fixed for u in problem.unknowns), 1)

    def noise_of(residuals: np.ndarray) -> float:
        return float(
            np.sqrt(np.sum(residuals[problem.rows] ** 2) / freedom + _LEAST_NOISE**2 * problem.spread)
        )

    values, stride, last_move = local.values[places], 1.0, 0.0
    for number in range(_MOST_PASSES):
        noise = noise_of(local.residuals)
        normals = tuple(
            as_normal(name, priors[name], own, noise) for name, own in zip(names, values, strict=True)
        )
        polisher = polisher.on(dataclasses.replace(problem, priors=normals))
        _, means, weights = map(np.array, zip(*normals, strict=True))
        best, weights = polisher.descend(best.unit), weights / noise
        if (
            number == 0
            and np.sum(((values - means) * weights) ** 2) > _DISLIKED
            and (again := search(polisher))
        ):
            best, others = lower(best, again.best), again.others
        local = polisher.curvature(best.unit, bending=False)
        move = local.values[places] - values
        if (
            settled := max(*np.abs(stride * move * weights), abs(noise_of(local.residuals) / noise - 1))
            < _SETTLED
        ):
            break
        # Across a kink of a density, the passes would swing to and fro.
        stride /= 2 if np.sum(move * last_move * weights**2) < 0 else 1
        values, last_move = values + stride * move, move
    said = f"Used the priors of {', '.join(names)}, in the estimates and their errors (--prior)."
    polisher = polisher.on(polisher.problem.noting(said))
    optimum = polisher.refit(optimum._replace(best=best, others=others))
    return polisher, optimum._replace(converged=optimum.converged and bool(settled))
