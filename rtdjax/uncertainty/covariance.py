"""The covariance of the estimates, from the curvature at an optimum and the noise left there."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtdjax.problems.curvature import Curvature
from rtdjax.problems.problem import Problem, Series
from rtdjax.uncertainty.estimates import Covariance
from rtdjax.uncertainty.noise import Noise, NoiseCovariance, NoiseEstimator

NOISE_MODELS = ("auto", "white")
# Crossing a parameter's whole range must move the curve by this share of its spread to count.
_SEEN = 2e-7


class Errors(NamedTuple):
    """The covariance that is reported, the two textbook ones, and the noise behind them."""

    reported: Covariance
    hessian: Covariance
    gauss_newton: Covariance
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
        else:
            scales.append(min(u.high - u.low, 10 * (value - u.low + u.knee)))
    return np.array(scales)


def split_directions(problem: Problem, scaled_jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows for the directions that move the curve, and for those that do not."""
    if not scaled_jacobian.size:
        return np.zeros((0, 0)), np.zeros((0, 0))
    _, strengths, directions = np.linalg.svd(np.linalg.qr(scaled_jacobian, mode="r"))
    seen = int(np.sum(strengths > _SEEN * np.sqrt(problem.spread)))
    return directions[:seen], directions[seen:]


def levels_of(series: Series, residuals: np.ndarray) -> np.ndarray:
    """The fitted curve, scaled to run from 0 to 1."""
    fitted = series.values + residuals[series.rows] / series.root_weights
    return (fitted - fitted.min()) / (np.ptp(fitted) or 1)


def estimate_errors(
    problem: Problem, local: Curvature, detect_noise: bool, on_bound: bool, held: Sequence[int] = ()
) -> Errors:
    """`held` parameters, by their place in the solving order, are treated as known."""
    unknowns = problem.in_solving_order
    free = [index for index, u in enumerate(unknowns) if not u.is_fixed]
    scales = natural_scales(problem, local)[free]
    jacobian = np.nan_to_num(local.jacobian[:, free] * scales, posinf=0, neginf=0)
    varied = np.eye(len(free))[~np.isin(free, held)]
    seen, unseen = (directions @ varied for directions in split_directions(problem, jacobian @ varied.T))
    # From here on in coordinates in which the Gauss-Newton matrix is the identity.
    basis, triangle = np.linalg.qr(jacobian @ seen.T)
    to_physical = scales[:, None] * np.linalg.solve(triangle.T, seen).T
    exact = to_physical.T @ local.hessian[np.ix_(free, free)] @ to_physical / 2
    identity = np.eye(len(seen))
    # Off a smooth, inner optimum the exact Hessian says nothing about the scatter.
    trusted = (
        not on_bound and np.all(np.isfinite(exact)) and np.all(np.abs(np.linalg.eigvalsh(exact) - 1) < 0.75)
    )
    inverse = np.linalg.inv(exact) if trusted else identity

    count, residuals = len(problem.rows), local.residuals
    freedom = max(count - len(seen), 1)
    variance = float(residuals @ residuals) / freedom
    names = tuple(unknowns[index].name for index in free)

    def covariance(inner: np.ndarray, doubts: Sequence = ()) -> Covariance:
        pairs = np.array([[to_physical @ side @ to_physical.T for side in pair] for pair in doubts])
        pairs = pairs.reshape(len(doubts), 2, len(free), len(free))
        return Covariance(names, to_physical @ inner @ to_physical.T, scales, unseen, freedom, pairs)

    worth_detecting = detect_noise and variance * count > 1e-14 * problem.spread
    noises, scatter, changes, log_likelihood = [], 0 * identity, [], 0.0
    for series in problem.series:
        own, levels = basis[series.rows], levels_of(series, residuals)
        estimator = NoiseEstimator(series.time, levels, residuals[series.rows], _absorbed(own))
        noise = estimator.detect() if worth_detecting else estimator.white()
        if not detect_noise or noise.deviation == 0:
            noise = dataclasses.replace(noise, deviation=max(np.sqrt(variance), 1e-150))
        noises.append(noise)
        log_likelihood += NoiseCovariance(noise, series.time, levels).log_likelihood(residuals[series.rows])
        sides = [noise, *(side for pair in estimator.doubts() for side in pair)]
        shares = [own.T @ NoiseCovariance(side, series.time, levels).times(own) for side in sides]
        scatter = scatter + shares[0]
        changes += [
            (below - shares[0], above - shares[0])
            for below, above in zip(shares[1::2], shares[2::2], strict=True)
        ]

    reported = plain = covariance(variance * inverse)
    if changes or (detect_noise and len(noises) > 1):
        doubts = [[inverse @ (scatter + change) @ inverse for change in pair] for pair in changes]
        reported = covariance(inverse @ scatter @ inverse, doubts)
    inflation = float(np.median(np.diag(scatter))) / variance if variance > 0 and len(seen) else 1.0
    return Errors(
        reported, plain, covariance(variance * identity), tuple(noises), log_likelihood, max(inflation, 1.0)
    )


def _absorbed(own: np.ndarray) -> np.ndarray:
    """The directions in one series' residuals that the parameters mostly take up."""
    if not own.size:
        return own
    directions, strengths, _ = np.linalg.svd(own, full_matrices=False)
    return directions[:, : min(round(float(np.sum(strengths**2))), len(own) - 1)]
