"""Curves as they are drawn, whatever draws them."""

from typing import TYPE_CHECKING

import numpy as np

from rtdjax.data.record import Record

if TYPE_CHECKING:
    from rtdjax.fitting.result import Fit
    from rtdjax.problems.problem import Trace

# Below the first number of readings, a fitted curve gets the second number of further points.
_FEW_READINGS, _FURTHER_POINTS = 400, 600


def smooth_curve(result: "Fit", trace: "Trace") -> tuple[np.ndarray, np.ndarray]:
    """Return the times and values of a fitted curve, also between readings that are far apart."""
    if not isinstance(result.data, Record) or len(trace.time) >= _FEW_READINGS:
        return trace.time, trace.fitted
    time = np.union1d(trace.time, np.linspace(trace.time[0], trace.time[-1], _FURTHER_POINTS))
    return time, result.predict(time)


def extremes(values: np.ndarray, most: int) -> slice | np.ndarray:
    """Return at most so many indices of a long signal, which keep the extremes of each block."""
    if len(values) <= most:
        return slice(None)
    width = -(-2 * len(values) // most)
    blocks = np.pad(np.nan_to_num(values), (0, -len(values) % width), mode="edge").reshape(-1, width)
    kept = np.arange(len(blocks)) * width + np.array([blocks.argmin(axis=1), blocks.argmax(axis=1)])
    return np.unique(np.minimum(kept, len(values) - 1))
