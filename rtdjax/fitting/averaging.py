"""Figures that allow for the doubt about the structure: from all models that fit, and a hidden tail."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rtdjax.fitting.result import Fit, problem_of, propagate, solution_of
from rtdjax.numerics.devices import in_threads
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.simulation.figures import Figure, quantile_table, times_of, with_indices
from rtdjax.simulation.tabulation import StepTable
from rtdjax.uncertainty.estimates import Estimate
from rtdjax.uncertainty.hidden_tail import HiddenTail, hidden_tail

# A model with less of the evidence moves no end of an interval.
_LEAST_WEIGHT = 0.02
# The half-width of a normal 95 % interval, in standard errors.
_NORMAL_95 = 1.96


def averaged(
    fits: Sequence[Fit], weights: Sequence[float], nominal: float | None = None
) -> dict[str, Estimate]:
    """The mean, t10, t50, t90 and both indices. `nominal` is the vessel's volume over the flow.

    There are none for joint or tied fits, or with an infinite mean.
    """
    if not all(isinstance(problem_of(one), TracerProblem) for one in fits):
        return {}
    kept = _that_count(fits, weights)
    if not all(one.mean_residence_time and one.mean_residence_time.value < np.inf for one, _ in kept):
        return {}
    each, shares = (
        list(in_threads(_with_and_without_tail, [(one, nominal) for one, _ in kept])),
        np.array([w for _, w in kept]),
    )
    found = {}
    for name in each[0]:
        plain, tailed = (_mixture([own[name][side] for own in each], shares) for side in (0, 1))
        low, high = min(plain.low, tailed.low), max(plain.high, tailed.high)
        found[name] = Estimate(plain.value, (high - low) / (2 * _NORMAL_95), max(low, 0.0), high, plain.fixed)
        if not np.isfinite(high):
            found[name] = plain
    return found


def _that_count(fits: Sequence[Fit], weights: Sequence[float]) -> list[tuple[Fit, float]]:
    least = min(_LEAST_WEIGHT, max(weights) / 2)
    return [(one, weight) for one, weight in zip(fits, weights, strict=True) if weight >= least]


def mixed(
    fits: Sequence[Fit], weights: Sequence[float], figure: Callable[[Fit], Estimate | None]
) -> Estimate | None:
    """Another figure, from the models that fit and have it."""
    pairs = [(own, weight) for one, weight in _that_count(fits, weights) if (own := figure(one)) is not None]
    return _mixture([own for own, _ in pairs], np.array([weight for _, weight in pairs])) if pairs else None


def _with_and_without_tail(result: Fit, nominal: float | None) -> dict[str, tuple[Estimate, Estimate]]:
    problem, table = problem_of(result), quantile_table(model := result.model, 1e-6)
    assert isinstance(problem, TracerProblem)
    times, tail = times_of(model, table), None
    if result.data is not None:
        width = times["t90"].value - times["t10"].value
        tail = hidden_tail(problem, solution_of(result, "Tails").assessment, times["mean"].value, width)
    # The share that is held back is one more parameter.
    lag = 0.0 if tail is None else tail.lag
    for name, (value, slopes) in times.items():
        times[name] = Figure(
            value, np.append(slopes, lag if name == "mean" else _delay_by_tail(table, value, lag))
        )

    def both(figure: Figure) -> tuple[Estimate, Estimate]:
        gradient = dict(zip(problem.model_names, figure.slopes[:-1], strict=True))
        plain = propagate(result, figure.value, gradient, low=0.0)
        return plain, plain if tail is None else _shifted(plain, gradient, figure.slopes[-1], tail)

    return {name: both(figure) for name, figure in with_indices(times, nominal).items()}


def _delay_by_tail(table: StepTable, time: float, lag: float) -> float:
    """How much later a quantile comes for each share that is held back by `lag` on average."""
    held = table(time + lag * np.log((np.arange(200) + 0.5) / 200)).mean()
    density = np.diff(table(time * np.array([0.99, 1.01])))[0] / (0.02 * time + 1e-300)
    return float((table(np.array(time)) - held) / density) if density > 0 else 0.0


def _shifted(plain: Estimate, gradient: dict[str, float], direct: float, tail: HiddenTail) -> Estimate:
    if plain.fixed or not np.isfinite(plain.stderr):
        return plain
    slope = direct + sum(own * tail.trade.get(name, 0.0) for name, own in gradient.items())
    reach = np.hypot(plain.high - plain.value, _NORMAL_95 * slope * tail.stderr)
    value = plain.value + slope * tail.share
    return Estimate(value, reach / _NORMAL_95, value - reach, value + reach)


def _mixture(estimates: list[Estimate], weights: np.ndarray) -> Estimate:
    """The median and the central 95 %. What is undetermined in most of the evidence stays so."""
    known = np.array([np.isfinite(one.stderr) for one in estimates])
    if weights[known].sum() < weights.sum() / 2 or len(estimates) == 1:
        return estimates[0] if len(estimates) == 1 else Estimate(estimates[0].value, np.inf, -np.inf, np.inf)
    values, _, _, highs, fixed = np.array(estimates, dtype=float)[known].T
    if fixed.all() and np.ptp(values) <= 1e-12 * values.max():
        return estimates[int(known.argmax())]
    scales, weights = (highs - values) / _NORMAL_95 + 1e-12 * np.abs(values) + 1e-300, weights[known]

    def below(value: float) -> float:
        return float(
            weights @ [math.erfc(z / math.sqrt(2)) / 2 for z in (values - value) / scales] / weights.sum()
        )

    ends = (values - 3 * scales).min(), (values + 3 * scales).max()
    low, middle, high = (_solved(below, share, *ends) for share in (0.025, 0.5, 0.975))
    return Estimate(middle, (high - low) / (2 * _NORMAL_95), low, high)


def _solved(rising: Callable[[float], float], target: float, low: float, high: float) -> float:
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < target else (low, middle)
    return float(high)
