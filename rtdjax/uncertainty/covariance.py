"""The covariance of the estimates, from the curvature at an optimum and the noise left there."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtdjax.data.signals import usual_spacing
from rtdjax.numerics.arrays import pad
from rtdjax.problems.curvature import Curvature
from rtdjax.problems.problem import Problem, Series
from rtdjax.uncertainty.estimates import Covariance
from rtdjax.uncertainty.noise import Noise
from rtdjax.uncertainty.noise_estimation import NoiseEstimator, Residuals

NOISE_MODELS = ("auto", "white")
# Crossing a parameter's whole range must move the curve by this share of its spread to count.
_SEEN = 2e-7
# A change of this share of the spread is plain to see.
_PLAIN = 1e-2
# The exact Hessian is used where it is within this share of Gauss-Newton's in every direction.
_TRUSTED = 0.75
# Residuals with less than this share of the spread are rounding, and have no noise to model.
_ROUNDING = 1e-14


class Errors(NamedTuple):
    """The covariance that is reported, those for white noise, and the noise behind them.

    `exact` is from the Hessian, and NaN where that has no inverse. `white` is the same where that can be
    trusted, and else Gauss-Newton's.
    """

    reported: Covariance
    white: Covariance
    gauss_newton: Covariance
    exact: Covariance
    noise: tuple[Noise, ...]
    log_likelihood: float
    # How many readings carry the information of one independent reading.
    inflation: float


def natural_scales(problem: Problem, local: Curvature) -> np.ndarray:
    """For each parameter a change of the size of its range; for a linear one, of the curve."""
    scales = []
    for u, value, column in zip(problem.in_solving_order, local.values, local.jacobian.T, strict=True):
        if u.is_linear:
            size = np.linalg.norm(column)
            scales.append(np.sqrt(problem.spread) / size if size > 1e-200 else 1.0)
            continue
        scale = 10 * (value - u.low + u.knee)
        if u.declaration.domain not in ("time", "delay"):
            # Near a tiny lower bound, a change that the data would show is many times the value.
            scale = max(scale, _PLAIN * np.sqrt(problem.spread) / (np.linalg.norm(column) + 1e-200))
        scales.append(min(u.high - u.low, scale))
    return np.array(scales)


def levels_of(series: Series, residuals: np.ndarray) -> np.ndarray:
    """The fitted curve, scaled to run from 0 to 1."""
    fitted = series.values + residuals[series.rows] / series.root_weights
    return (fitted - fitted.min()) / (np.ptp(fitted) or 1)


def estimate_errors(
    problems: Sequence[Problem],
    optima: Sequence[Curvature],
    detect_noise: bool,
    on_bound: bool = False,
    held: Sequence[int] = (),
) -> list[Errors]:
    """For problems with the same parameters and padding, all at once.

    `held` parameters, by their place in the solving order, are treated as known.
    """
    unknowns, pairs = problems[0].in_solving_order, list(zip(problems, optima, strict=True))
    free = [index for index, u in enumerate(unknowns) if not u.is_fixed]
    spreads = np.array([problem.spread for problem in problems])
    scales = np.array([natural_scales(*pair) for pair in pairs])[:, free]
    varied = np.eye(len(free))[~np.isin(free, held)]
    bases, strengths, directions = _decomposed(
        optima, np.eye(len(unknowns))[free].T * scales[:, None] @ varied.T
    )
    ranks = np.sum(strengths > _SEEN * np.sqrt(spreads)[:, None], axis=1)
    if np.ptp(ranks):
        return [estimate_errors([one], [local], detect_noise, on_bound, held)[0] for one, local in pairs]

    # From here on in coordinates in which the Gauss-Newton matrix is the identity.
    rank, identity = int(ranks[0]), np.eye(ranks[0])
    seen, unseen = np.split(directions @ varied, [rank], axis=1)
    from_physical = seen * scales[:, None] / strengths[:, :rank, None]
    to_physical = np.swapaxes(from_physical, 1, 2)
    exact = (
        from_physical @ np.array([local.hessian for local in optima])[:, free][..., free] @ to_physical / 2
    )
    # Off a smooth, inner optimum the exact Hessian says nothing about the scatter.
    exact = np.where(np.isfinite(exact).all(axis=(1, 2), keepdims=True), exact, 0)
    bends = np.linalg.eigvalsh(exact)
    trusted, is_bowl = (
        np.all(np.abs(bends - 1) < _TRUSTED, axis=1) & (not on_bound),
        np.all(bends > 1e-9, axis=1),
    )
    inverses = to_physical @ np.linalg.inv(np.where(is_bowl[:, None, None], exact, identity)) @ from_physical
    inverses[~is_bowl] = np.nan
    sandwich = to_physical @ np.linalg.inv(np.where(trusted[:, None, None], exact, identity))

    counts = np.array([sum(one.information for one in problem.series) for problem in problems])
    freedoms = np.maximum(counts - rank, 1)
    rows = len(problems[0].misfit.readings)
    variances = np.array([local.residuals[:rows] @ local.residuals[:rows] for local in optima]) / freedoms
    wanted = variances * counts > _ROUNDING * spreads if detect_noise else None
    each = [
        _series_noise(number, pairs, bases[..., :rank], variances, wanted)
        for number in range(len(problems[0].series))
    ]
    scatters, names, found = sum(one.scatters for one in each), tuple(unknowns[i].name for i in free), []
    of_priors = bases[:, rows:, :rank]
    scatters = scatters + variances[:, None, None] * (of_priors.swapaxes(1, 2) @ of_priors)
    inflations = np.median(np.einsum("rii->ri", scatters), axis=1) if rank else variances
    inflations = np.maximum(inflations / (variances + 1e-300), 1)
    textbook = variances[:, None, None] * np.stack(
        [sandwich @ from_physical, to_physical @ from_physical, inverses]
    )
    for row, (outer, scatter) in enumerate(zip(sandwich, scatters, strict=True)):  # type: ignore
        changes = np.concatenate([one.changes[row] for one in each])
        sides = outer @ (scatter + changes) @ outer.T
        white, gauss_newton, by_hessian = (
            Covariance(names, own, scales[row], unseen[row], int(freedoms[row]), sides[:0])
            for own in textbook[:, row]
        )
        reported = white
        if len(changes) or (detect_noise and len(each) > 1):
            reported = dataclasses.replace(white, matrix=outer @ scatter @ outer.T, sides=sides)
        noises, likelihood = tuple(one.noises[row] for one in each), sum(one.likelihoods[row] for one in each)
        found.append(
            Errors(
                reported, white, gauss_newton, by_hessian, noises, float(likelihood), float(inflations[row])
            )
        )
    return found


def _decomposed(optima: Sequence[Curvature], mixing: np.ndarray) -> tuple[np.ndarray, ...]:
    """The singular values and vectors of each Jacobian, for combinations of its columns."""
    jacobians = np.nan_to_num(np.array([one.jacobian for one in optima]), copy=False, posinf=0, neginf=0)
    jacobians = jacobians @ mixing
    return np.linalg.svd(jacobians, full_matrices=False)


class _SeriesNoise(NamedTuple):
    """For each problem: the noise, its log-likelihood, the scatter of the estimates that it causes, and
    how that changes for noise models either side.
    """

    noises: list[Noise]
    likelihoods: np.ndarray
    scatters: np.ndarray
    changes: list[np.ndarray]


def _series_noise(
    number: int,
    pairs: list[tuple[Problem, Curvature]],
    bases: np.ndarray,
    variances: np.ndarray,
    wanted: np.ndarray | None,
) -> _SeriesNoise:
    """Of the series with this number in each problem. Without `wanted` all noise is white and of one size."""
    series = [problem.series[number].telling() for problem, _ in pairs]
    size, everyone = max(len(one.rows) for one in series), np.arange(len(series))
    time, levels, present, values = np.zeros((4, len(series), size))
    basis = np.zeros((bases.shape[-1], len(series), size))
    for row, (one, (_, local)) in enumerate(zip(series, pairs, strict=True)):
        own = slice(len(one.rows))
        time[row], levels[row, own] = pad(one.time, size, repeat=True), levels_of(one, local.residuals)
        present[row, own], values[row, own], basis[:, row, own] = (
            1,
            local.residuals[one.rows],
            bases[row, one.rows].T,
        )
    absorbed = basis if len(pairs[0][0].series) == 1 else _absorbed(basis[:, 0])[:, None]
    gaps = np.array([usual_spacing(one.time) for one in series])
    estimator = NoiseEstimator(Residuals(time, levels, present > 0, values, absorbed, gaps))
    if wanted is not None:
        estimator.detect(wanted)
    noise, pooled = estimator.noise(), np.maximum(np.sqrt(variances), 1e-150)[:, None]
    deviations = pooled if wanted is None else np.where(noise.deviation > 0, noise.deviation, pooled)
    noise = dataclasses.replace(noise, deviation=deviations)

    def scatter(rows: slice, noise: Noise) -> np.ndarray:
        spread = estimator.covariance(rows, noise).times(basis[:, rows])
        return basis[:, rows].transpose(1, 0, 2) @ spread.transpose(1, 2, 0)

    scatters, (owners, sides) = scatter(slice(None), noise), estimator.sides()
    changes = np.zeros((len(owners), *scatters.shape[1:]))
    for place, owner in enumerate(owners):  # one at a time, which bounds the memory on a long record
        side = Noise(*(own[place, 0] for own in vars(sides).values()))
        changes[place] = scatter(slice(owner, owner + 1), side)[0] - scatters[owner]
    changes = changes.reshape(len(owners) // 2, 2, *scatters.shape[1:])
    return _SeriesNoise(
        [Noise(*own) for own in np.hstack(list(vars(noise).values())).tolist()],
        estimator.covariance(everyone, noise).log_likelihood(values),
        scatters,
        [changes[owners[::2] == row] for row in everyone],
    )


def _absorbed(basis: np.ndarray) -> np.ndarray:
    """The directions in one of several series' residuals that the parameters mostly take up."""
    _, strengths, directions = np.linalg.svd(basis, full_matrices=False)
    return directions[: min(round(float(np.sum(strengths**2))), basis.shape[1] - 1)]
