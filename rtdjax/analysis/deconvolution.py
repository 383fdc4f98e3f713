"""E(t) straight from inlet and outlet, with no model: non-negative, smoothed least squares."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import nnls

from rtdjax.data.decay import corrected_for_decay
from rtdjax.data.record import Record
from rtdjax.data.saved import FORMAT, strict
from rtdjax.data.signals import lag_one_of
from rtdjax.errors import check_positive
from rtdjax.numerics.program import program
from rtdjax.numerics.superposition import Superposition, superposition
from rtdjax.problems.first_guesses import outline_of
from rtdjax.problems.injection import settle_test
from rtdjax.problems.tracer_misfit import inlet_of
from rtdjax.problems.tracer_problem import MOST_PAIRS, check_informative

_KNOTS = 120
_MOST_READINGS = 20_000


@dataclasses.dataclass(frozen=True)
class Deconvolution:
    """`density` is E(t) at `time`, of unit area; `gain` is the area it had.

    `fitted` is the outlet it gives.
    """

    time: np.ndarray
    density: np.ndarray
    gain: float
    baseline: float
    mean: float
    rmse: float
    smoothing: float
    fitted: np.ndarray
    steps: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return strict({"format": FORMAT, **dataclasses.asdict(self)})


class _Trial(NamedTuple):
    score: float
    spacing: float
    smoothing: float
    amounts: np.ndarray
    misses: np.ndarray


@program
def _responses(plan: Superposition, spacing: Array) -> Array:
    """To each triangle of unit area that E(t) is built of. The first is half a triangle, at time zero."""

    def triangle(knot: Array) -> Array:
        def kernel(lag: Array, order: int) -> Array:
            x = jnp.clip(lag / spacing - knot, -1, 1)
            beyond = jnp.maximum(lag / spacing - knot - 1, 0)
            whole = (
                1 - jnp.abs(x),
                0.5 + x - x * jnp.abs(x) / 2,
                1 / 6 + x / 2 + x**2 / 2 - jnp.abs(x) ** 3 / 6 + beyond,
            )
            half = 2 * whole[order] - (0, 1, 1 / 3 + x + beyond)[order]
            return jnp.where(knot > 0, whole[order], jnp.where(lag >= 0, half, 0)) * spacing ** (order - 1)

        return plan(kernel)

    return jax.lax.map(triangle, jnp.arange(float(_KNOTS))).T


def deconvolve(
    record: Record, *, until: float | None = None, smoothing: float | None = None
) -> Deconvolution:
    """The length `until` of E(t) and the weight `smoothing` on its curvature are chosen from the data if
    not given.
    """
    check_positive(until=until, smoothing=smoothing)
    test, record = settle_test(corrected_for_decay(record))
    (time, readings), inlet = record.outlet_samples(), inlet_of(record, test)
    time = test.on_clock(record, time)
    check_informative(record, test, time, readings, inlet)
    kept = slice(None, None, -(-len(time) // _MOST_READINGS))
    roots = np.ones(len(time)) if record.weights is None else np.sqrt(record.weights[record.observed])
    plan, span = superposition(inlet, time[kept], MOST_PAIRS), time[-1] - inlet.times[0]
    lengths = (
        [until]
        if until
        else np.unique(np.minimum(outline_of(record, test).typical * 1.3 ** np.arange(1, 16), span))
    )
    weights = [smoothing] if smoothing else np.geomspace(1e-3, 1e3, 13)

    def best(independent: float, drift: np.ndarray | None = None) -> _Trial:
        each = (
            _trials(plan, length / _KNOTS, readings[kept], roots[kept], weights, independent, drift)
            for length in lengths
        )
        return min((trial for trials in each for trial in trials), key=lambda trial: trial.score)

    found = best(independent := len(time[kept]))
    lag_one = lag_one_of(found.misses)
    if lag_one > 0.2:
        found = best(independent := max(len(found.misses) * (1 - lag_one) / (1 + lag_one), 30))
    gain, ages = float(found.amounts.sum()), found.spacing * np.arange(_KNOTS + 1)
    density = np.append(found.amounts, 0) / (gain or 1) / found.spacing + 0.0
    density[0] *= 2
    fitted = (
        np.asarray(_responses(superposition(inlet, time, MOST_PAIRS), np.asarray(found.spacing)))
        @ found.amounts
    )
    baseline = float(np.average(readings - fitted, weights=roots**2))
    warnings = list(record.warnings)
    if (
        density[-_KNOTS // 10 :].mean() > 0.05 * density.max()
        or np.var(readings - fitted) > 0.5 * readings.var()
    ):
        warnings.append(
            "E(t) has not died away at its end, or explains little of the outlet, so its mean is unsure. "
            "Record for longer, and check the columns."
        )
    if test.input == "measured" and best(independent, time[kept]).score < found.score - 20:
        warnings.append(
            "The outlet drifts, and E(t) has taken the drift for a tail, so its mean is wrong. Subtract "
            "the drift first (--drift), or use a shorter part (--window)."
        )
    mean = float(np.maximum(ages[:-1], found.spacing / 3) @ found.amounts / gain) if gain else np.nan
    rmse = float(np.std(readings - fitted))
    return Deconvolution(
        ages,
        density,
        gain,
        baseline,
        mean,
        rmse,
        found.smoothing,
        fitted + baseline,
        record.steps,
        tuple(warnings),
    )


def _trials(
    plan: Superposition,
    spacing: float,
    readings: np.ndarray,
    roots: np.ndarray,
    weights: Any,
    independent: float,
    drift: np.ndarray | None,
) -> list[_Trial]:
    """Scored by Schwarz's criterion, on the parameters that the smoothing leaves free. `drift` is
    fitted too.
    """
    both = np.column_stack([_responses(plan, np.asarray(spacing)), readings])
    both = roots[:, None] * (both - np.average(both, axis=0, weights=roots**2))
    size, height = np.linalg.norm(both[:, :-1]) / _KNOTS**0.5 or 1.0, np.linalg.norm(both[:, -1])
    if drift is not None:
        ramp = roots * (drift - np.average(drift, weights=roots**2))
        both -= np.outer(ramp, ramp @ both / (ramp @ ramp))
    triangle: Any = np.linalg.qr(both / np.append(np.full(_KNOTS, size), height), mode="r")
    bending = np.diff(np.eye(_KNOTS + 2, _KNOTS), 2, axis=0) * np.append(2, np.ones(_KNOTS - 1))
    rising = bool(
        np.linalg.lstsq(triangle[:, :-1].reshape(len(triangle), 12, -1).sum(axis=2), triangle[:, -1])[0].sum()
        > 0
    )
    sign, trials = 1 if rising else -1, []
    for weight in weights:
        matrix = np.vstack([triangle[:, :-1], weight * bending])
        amounts = nnls(matrix, np.pad(sign * triangle[:, -1], (0, len(bending))), maxiter=100 * _KNOTS)[0]
        freedom = np.sum(np.linalg.qr(matrix[:, amounts > 0])[0][: len(triangle)] ** 2)
        amounts *= sign * height / size
        misses = both[:, -1] - both[:, :-1] @ amounts
        score = independent * np.log(misses @ misses / height**2 + 1e-12) + np.log(
            independent
        ) * freedom / max(1 - freedom / independent, 0.01)
        trials.append(_Trial(float(score), spacing, float(weight), amounts, misses))
    return trials
