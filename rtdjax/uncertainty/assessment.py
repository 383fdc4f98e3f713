"""How far each estimate can be trusted, including where the local error bar would mislead."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from rtdjax.data.signals import lag_one_of
from rtdjax.problems.curvature import Curvature
from rtdjax.problems.problem import FLAT_COST, Problem
from rtdjax.search.descent import PERFECT
from rtdjax.search.polish import ON_FACE, Candidate, Optimum, Polisher
from rtdjax.uncertainty.covariance import Errors, estimate_errors, natural_scales
from rtdjax.uncertainty.estimates import Band, Covariance, Estimate, reaching
from rtdjax.uncertainty.outside_errors import with_outside_errors

# In standard errors: a fraction this near to 0 or 1 is tried there, and this near it cannot be told from it.
_NEAR_BOUND, _AS_ON_BOUND = 6, 3.5
# A spare branch fits noise: with its free delay and size it gains up to this many variances. On a short
# record it is allowed no more than this share of the misfit.
_SPARE_BRANCH, _SPARE_SHARE = 15, 0.05
# In variances: what a search gains on pure noise, and that again for each parameter.
_CHANCE_GAIN, _CHANCE_GAIN_EACH = 8, 4
# A rival optimum costs at most this many variances more, and lies at least this many standard errors away.
_AS_GOOD, _FAR = 4, 4
# Enough steps for one branch to take over from two.
_STEPS_WITHOUT = 15
# A share of the curve, or of a direction, that is only rounding.
_NO_EFFECT = 1e-9


class Findings(NamedTuple):
    """What the diagnosis puts into words; parameters are given by name."""

    on_bound: dict[str, str]
    combinations: list[dict[str, float]]
    between_samples: dict[str, float]
    # A fraction that may be 0 or 1, and the parameters that would then have no effect.
    idle: dict[str, list[str]]
    # Of an optimum that fits as well: the values that lie far from these, and below all the searched ones.
    rival: dict[str, float]
    explains_nothing: bool
    at_rival: dict[str, float]


class Assessment(NamedTuple):
    optimum: Optimum
    errors: Errors
    estimates: dict[str, Estimate]
    findings: Findings


def assess(
    polisher: Polisher, optimum: Optimum, detect_noise: bool, errors: Errors | None = None
) -> Assessment:
    """A batch passes the `errors` at the optimum, which it has found for all its records at once."""
    problem = polisher.problem
    unknowns, count = problem.in_solving_order, len(problem.rows)
    fractions = [
        i for i, u in enumerate(problem.searched) if u.declaration.domain == "fraction" and not u.is_fixed
    ]

    def errors_at(optimum: Optimum, held: tuple[int, ...] = ()) -> Errors:
        on_bound = bool(_on_bound(problem, optimum))
        found = estimate_errors([problem], [optimum.curvature], detect_noise, on_bound, held)[0]
        return with_outside_errors(problem, optimum.curvature, found, detect_noise)

    for index in fractions:
        # By the textbook errors, so that the choice of a noise model never moves the estimates.
        textbook = estimate_errors([problem], [optimum.curvature], detect_noise=False)[0].gauss_newton
        estimate = _estimates(problem, optimum.curvature, textbook)[unknowns[index].name]
        place = optimum.best.unit[index]
        is_near = min(estimate.value, 1 - estimate.value) < _NEAR_BOUND * estimate.stderr
        if is_near and place > 0 and (place < 1 or problem.order):
            allowance = min(_SPARE_BRANCH, _SPARE_SHARE * count) * _scatter(problem, optimum)
            simpler = _without_branch(polisher, optimum.best, index, allowance)
            if simpler is not optimum.best:
                optimum, errors = (
                    optimum._replace(best=simpler, curvature=polisher.curvature(simpler.unit)),
                    None,
                )
    if errors is None:
        errors = errors_at(optimum)
    else:
        errors = with_outside_errors(problem, optimum.curvature, errors, detect_noise)
    unconditional = _estimates(problem, optimum.curvature, errors.reported)
    optimum, gaps = _centre_fronts(problem, polisher, optimum, unconditional)
    absent = [index for index in fractions if optimum.best.unit[index] in (0, 1)]
    estimates = dict(unconditional)
    if gaps or absent:
        errors = _with_gaps(problem, optimum.curvature, errors_at(optimum, (*gaps, *absent)), gaps)
        estimates = _estimates(problem, optimum.curvature, errors.reported)
    for index in absent:
        estimates[unknowns[index].name] = unconditional[unknowns[index].name]
    unit_cost = (optimum.best.cost * errors.inflation + PERFECT) / errors.reported.freedom
    idle = _idle(problem, polisher, optimum, estimates, fractions, unit_cost)
    explained = FLAT_COST - optimum.best.cost
    nothing = bool(polisher.free.any()) and explained < min(
        unit_cost * (_CHANCE_GAIN + _CHANCE_GAIN_EACH * polisher.free.sum()), FLAT_COST / 2
    )
    lost = [u.name for u in problem.searched if not u.is_fixed] if nothing else sum(idle.values(), [])
    if nothing:
        rows = np.eye(len(errors.reported.names))[np.isin(errors.reported.names, lost)]
        errors = errors._replace(
            reported=dataclasses.replace(errors.reported, unseen=np.vstack([errors.reported.unseen, rows]))
        )
    for name in lost:
        estimates[name] = Estimate(estimates[name].value, np.inf, -np.inf, np.inf)
    rival, at_rival = _rival(problem, polisher, optimum, estimates, unit_cost)
    for name, value in rival.items():
        estimates[name] = reaching(estimates[name], value)
    findings = Findings(
        _on_bound(problem, optimum),
        _combinations(errors.reported),
        {unknowns[index].name: gap for index, gap in gaps.items()},
        idle,
        rival,
        nothing,
        # With a branch that is not there, the figures are those of the simpler model.
        {} if idle else at_rival,
    )
    return Assessment(optimum, errors, {u.name: estimates[u.name] for u in problem.unknowns}, findings)


def _scatter(problem: Problem, optimum: Optimum) -> float:
    """The cost of one reading's noise. Smooth misfit is no noise, and hardly shows in the differences."""
    residuals = optimum.curvature.residuals[problem.rows]
    return optimum.best.cost / len(residuals) * min(1 - lag_one_of(residuals), 1)


def _without_branch(polisher: Polisher, best: Candidate, index: int, allowance: float) -> Candidate:
    """With the fraction at `index` on a bound, if that costs no more than `allowance`."""
    held = np.arange(len(best.unit)) == index
    # Of an ordered pair the larger takes over, as a chest's mixed zone does, and the smaller steps back.
    names, values = [u.name for u in polisher.problem.searched], polisher.values(best)
    for small, large in (map(names.index, pair) for pair in polisher.problem.order):
        if best.unit[index] > 0.5:
            values[large] = values[small]
        values[small] /= 2
    starts = [np.where(held, 0.0, polisher.objective.space.locate(values))]
    if best.unit[index] < 1:
        starts.append(np.where(held, 1.0, best.unit))
    for start in starts:
        simpler = polisher.descend(start, held)
        if simpler.cost <= best.cost + allowance + polisher.negligible(best.cost):
            return simpler
    return best


def _estimates(problem: Problem, local: Curvature, covariance: Covariance) -> dict[str, Estimate]:
    free = np.array([not u.is_fixed for u in problem.in_solving_order])
    bands, estimates = zip(*covariance.band(local.values[free], np.eye(free.sum())), strict=True), {}
    for u in problem.in_solving_order:
        if u.is_fixed:
            estimates[u.name] = Estimate(u.low, 0.0, u.low, u.low, fixed=True)
        else:
            estimates[u.name] = Band(*next(bands)).estimate(*u.declaration.limits)
    return estimates


def _on_bound(problem: Problem, optimum: Optimum) -> dict[str, str]:
    """Either "lower" or "upper", or the name of the parameter that this one has run into."""
    values = problem.named(optimum.curvature.values)
    found = {}
    for u, place in zip(problem.searched, optimum.best.unit, strict=True):
        if not u.is_fixed and min(place, 1 - place) < ON_FACE:
            others = [b if a == u.name else a for a, b in problem.order if u.name in (a, b)]
            met = [other for other in others if np.isclose(values[other], values[u.name], rtol=1e-3, atol=0)]
            found[u.name] = met[0] if met and values[u.name] > u.low else ("lower", "upper")[round(place)]
    for u in problem.unknowns:
        if u.is_linear and not u.is_fixed and values[u.name] in (u.low, u.high):
            found[u.name] = "lower" if values[u.name] == u.low else "upper"
    return found


def _centre_fronts(
    problem: Problem, polisher: Polisher, optimum: Optimum, estimates: dict[str, Estimate]
) -> tuple[Optimum, dict[int, float]]:
    """A jump in the curve fits equally well anywhere between two samples: put it half way."""
    if not problem.fronts.moving.any():
        return optimum, {}
    best, gaps = optimum.best, {}
    times = np.unique(np.concatenate([[0], *(problem.clock(series.time) for series in problem.series)]))
    fronts = np.flatnonzero(problem.fronts.moving)
    for index in fronts.tolist():
        u, columns = problem.searched[index], optimum.curvature.jacobian[:, fronts]
        own = optimum.curvature.jacobian[:, index]
        twins = np.sum(
            np.abs(own @ columns) > (1 - _NO_EFFECT) * np.linalg.norm(own) * np.linalg.norm(columns, axis=0)
        )
        after = int(np.searchsorted(times, optimum.curvature.values[index] / u.front_scale * (1 - 1e-12)))
        if estimates[u.name].stderr < np.inf or twins > 1 or not 0 < after < len(times):
            continue
        low, high = times[after - 1 : after + 1] * u.front_scale
        centred = polisher.descend(polisher.moved(best, index, (low + high) / 2), problem.fronts.moving)
        beyond = polisher.evaluate(polisher.moved(centred, index, high + (high - low) / 2))
        if abs(centred.cost - best.cost) <= polisher.negligible(best.cost) < beyond.cost - best.cost:
            best, gaps[index] = centred, float(high - low)
    if gaps:
        optimum = optimum._replace(best=best, curvature=polisher.curvature(best.unit))
    return optimum, gaps


def _with_gaps(problem: Problem, local: Curvature, errors: Errors, gaps: dict[int, float]) -> Errors:
    """Add the variance of a front that lies anywhere in its gap, and of all that moves with it."""
    free = [index for index, u in enumerate(problem.in_solving_order) if not u.is_fixed]
    plain, added = errors.gauss_newton, 0.0
    others = np.diag(plain.matrix) > 0
    for index, gap in gaps.items():
        direction = (np.array(free) == index).astype(float)
        columns = (local.jacobian[:, free] * plain.scales)[:, others]
        direction[others] = (
            -np.linalg.lstsq(columns, local.jacobian[:, index], rcond=1e-9)[0] * plain.scales[others]
        )
        added = added + np.outer(direction, direction) * gap**2 / 12
    widened = [covariance.plus(added) for covariance in errors[:4]]
    return errors._replace(reported=widened[0], white=widened[1], gauss_newton=widened[2], exact=widened[3])


def _idle(
    problem: Problem,
    polisher: Polisher,
    optimum: Optimum,
    estimates: dict[str, Estimate],
    fractions: list[int],
    unit_cost: float,
) -> dict[str, list[str]]:
    idle = {}
    for index in fractions:
        u = problem.searched[index]
        estimate, face = estimates[u.name], round(optimum.best.unit[index])
        if (u.low, u.high)[face] != face or abs(
            estimate.value - face
        ) > _AS_ON_BOUND * estimate.stderr + _NO_EFFECT:
            continue
        there = optimum.curvature
        if optimum.best.unit[index] != face:
            if estimate.stderr == np.inf:
                continue
            # A wide local error may only mean that two needed branches trade their shares.
            start = polisher.moved(optimum.best, index, face)
            without = polisher.attempt(start, np.arange(len(start)) == index, _STEPS_WITHOUT)
            if without.cost > optimum.best.cost + _NEAR_BOUND**2 * unit_cost:
                continue
            there = polisher.curvature(start, bending=False)
        effects = np.linalg.norm(there.jacobian * natural_scales(problem, there), axis=0) / np.sqrt(
            problem.spread
        )
        others = [o for o, effect in zip(problem.searched, effects, strict=False) if effect < _NO_EFFECT]
        idle[u.name] = [other.name for other in others if other is not u and not other.is_fixed]
    return idle


def _rival(
    problem: Problem, polisher: Polisher, optimum: Optimum, estimates: dict[str, Estimate], unit_cost: float
) -> tuple[dict[str, float], dict[str, float]]:
    """Of the farthest optimum that fits as well: its values outside the error bars, and all of them."""
    if not (optimum.others or problem.fronts.moving.any()):
        return {}, {}
    space, searched = polisher.objective.space, problem.searched
    own = polisher.values(optimum.best)
    errors = np.array([estimates[u.name].stderr for u in searched])
    reach = np.where(
        np.isfinite(errors), _FAR * errors + 1e-4 * np.abs(own) + 1e-9 * (space.high - space.low), np.inf
    )
    domains = np.array([u.declaration.domain for u in searched])
    sizes = domains != "fraction"

    def ranked(values: np.ndarray) -> np.ndarray:
        """A dead time can take the place only of another dead time."""
        return np.lexsort((values[sizes], domains[sizes]))

    rivals = []
    for other in (*optimum.others, *map(polisher.attempt_from, problem.fronts.nudges(own))):
        values = polisher.values(other)
        far = np.abs(values - own) > reach
        # Two like branches may simply have changed places.
        slack = (reach + 0.01 * np.abs(own) + 1e-300)[sizes]
        moves = np.abs(values[sizes][ranked(values)] - own[sizes][ranked(own)]) / slack[ranked(own)]
        relabelled = far[sizes].any() and moves.max() < np.max(np.abs(values - own)[sizes] / slack) / _FAR
        if other.cost <= optimum.best.cost + _AS_GOOD * unit_cost + PERFECT and far.any() and not relabelled:
            rivals.append((np.max(np.abs(values - own) / (reach + 1e-300)), values, far))
    _, values, far = max(rivals, key=lambda rival: rival[0], default=(0, own, np.zeros(len(own), bool)))
    every = {u.name: float(value) for u, value in zip(searched, values, strict=True)} if rivals else {}
    return dict(itertools.compress(every.items(), far)), every


def _combinations(covariance: Covariance) -> list[dict[str, float]]:
    """The changes that leave the curve as it is, each among as few parameters as can be."""
    rows = covariance.unseen.copy()
    for row in range(len(rows)):
        pivot = np.argmax(np.abs(rows[row]))
        if abs(rows[row, pivot]) < _NO_EFFECT:  # it repeats the others
            continue
        rows[row] /= rows[row, pivot]
        others = np.arange(len(rows)) != row
        rows[others] -= np.outer(rows[others, pivot], rows[row])
    return [
        {
            name: float(share * scale)
            for name, share, scale in zip(covariance.names, row, covariance.scales, strict=True)
            if abs(share) > 1e-4
        }
        for row in rows
        if np.abs(row).max() >= _NO_EFFECT
    ]
