"""Losses that let wild readings count less, by reweighted least squares.

The result is handed on as a least-squares problem on Huber's pseudo-readings. That has the same
optimum, and its covariance is the robust estimate's own, so all later analysis applies unchanged.
"""

from collections.abc import Callable

import numpy as np

from rtdjax.errors import InputError, check_choice
from rtdjax.search.polish import Optimum, Polisher

# The weight of a residual of z noise levels, tuned to lose 5 % of the precision on normal noise.
_WEIGHTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "huber": lambda z: 1.345 / np.maximum(np.abs(z), 1.345),
    "soft_l1": lambda z: 1 / np.sqrt(1 + (z / 1.287) ** 2),
    "cauchy": lambda z: 1 / (1 + (z / 2.385) ** 2),
}
LOSSES = ("squares", *_WEIGHTS)
_MOST_PASSES = 100


def check_loss(loss: str, scale: float | None) -> None:
    check_choice("loss", loss, LOSSES)
    if scale is not None and (loss == "squares" or not 0 < scale < np.inf):
        raise InputError(
            "loss_scale is the noise level for a robust loss. Give a loss, and a scale above zero."
        )


def make_robust(
    polisher: Polisher, optimum: Optimum, loss: str, scale: float | None
) -> tuple[Polisher, Optimum]:
    """From the least-squares optimum to the robust one."""
    problem, best, weight_of = polisher.problem, optimum.best, _WEIGHTS[loss]
    readings, roots, rows = problem.misfit.readings, problem.misfit.root_weights, problem.rows
    residuals, weights, sizes = optimum.curvature.residuals, np.ones(len(roots)), np.ones(len(roots))
    settled = False
    for _ in range(_MOST_PASSES):
        for series in problem.series:
            typical = 1.4826 * np.median(np.abs(residuals[series.telling().rows]))
            sizes[series.rows] = scale or max(typical, 1e-9 * np.sqrt(problem.spread / len(rows)))
        earlier, weights = weights, weight_of(residuals / sizes)
        if settled := bool(np.max(np.abs(weights - earlier)) < 1e-5):
            break
        reweighted = polisher.on(problem.with_readings(readings, roots * np.sqrt(weights)))
        best = reweighted.descend(best.unit)
        residuals = reweighted.curvature(best.unit, bending=False).residuals / np.sqrt(weights)

    pseudo, z = np.zeros(len(roots)), residuals / sizes
    slopes = ((z + 1e-4) * weight_of(z + 1e-4) - (z - 1e-4) * weight_of(z - 1e-4)) / 2e-4
    pseudo[rows] = (residuals * (1 - weight_of(z) / max(slopes[rows].mean(), 0.05)))[rows] / roots[rows]
    said = (
        f"Used the {loss} loss, which gave {np.sum(weights[rows] < 0.5)} of {len(rows)} readings less than "
        "half their weight (--loss)."
    )
    final = polisher.on(problem.with_readings(readings + pseudo, roots).noting(said))
    optimum = final.polish(final.evaluate(best.unit))
    return final, optimum._replace(converged=optimum.converged and settled)
