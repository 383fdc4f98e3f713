"""The two discrete-time methods that Patel compares with. Both take delays in whole samples.

For a held inlet, a chest with such delays is exactly the zero-order-hold model.
"""

import functools
import itertools
from typing import Any

import numpy as np

import rtdjax

UNIT_GAIN = {"gain": 1.0, "baseline": 0.0}


def _with_delays(
    record: rtdjax.Record, samples: tuple[int, int], model: Any = "chest", **options: Any
) -> rtdjax.Fit:
    delays = (own * float(record.time[1] - record.time[0]) for own in samples)
    fix = UNIT_GAIN | dict(zip(("bypass_delay", "mixed_delay"), delays, strict=True))
    return rtdjax.fit(model, record, fix=fix, noise="white", **options)


def _whole_samples(record: rtdjax.Record, result: rtdjax.Fit) -> tuple[int, int]:
    dt = record.time[1] - record.time[0]
    return round(result.values["bypass_delay"] / dt), round(result.values["mixed_delay"] / dt)


def zero_order_hold(record: rtdjax.Record, continuous: rtdjax.Fit) -> rtdjax.Fit:
    """The best pair of delays, by descent over neighbouring pairs from those of the continuous fit."""
    fitted = functools.cache(functools.partial(_with_delays, record, model=continuous.model))
    best, visited = _whole_samples(record, continuous), set()
    while best not in visited:
        visited.add(best)
        around = itertools.product(*(range(own - 1, own + 2) for own in best))
        best = min(((a, b) for a, b in around if 0 <= a <= b), key=lambda pair: fitted(pair).sum_of_squares)
    return fitted(best)


def kammer(record: rtdjax.Record, longest: int = 200) -> rtdjax.Fit:
    """First linear least squares for every pair of delays, then a gradient search for all parameters.

    The first stage regresses A(q)·y on two inlet terms behind each delay, where A holds both poles.
    Both signals first pass the same low-pass filter, or noise would swamp the equation error.
    """
    window = np.hanning(min(longest // 5, 40) + 3)[1:-1]
    inlet, outlet = (
        np.convolve(own - record.inlet_samples()[1][0], window)[: len(record)]
        for own in (record.inlet_samples()[1], record.outlet)
    )
    lags = [(outlet, lag) for lag in range(3)] + [(inlet, lag) for lag in range(1, longest + 3)]
    columns = np.column_stack([np.pad(signal, (lag, 0))[: len(record)] for signal, lag in lags])
    gram, pairs = columns.T @ columns, np.array(list(itertools.combinations(range(longest + 1), 2)))
    used = np.column_stack([np.broadcast_to([1, 2], pairs.shape), pairs + 3, pairs + 4])
    normal, target = gram[used[:, :, None], used[:, None, :]], gram[used, 0]
    models = np.linalg.solve(normal * (1 + 1e-13 * np.eye(6)), target[..., None])[..., 0]
    best = np.argmax(np.sum(models * target, axis=1))
    poles = np.sort(np.clip(np.roots(np.append(1, -models[best, :2])).real, 1e-3, 1 - 1e-4))
    quick, slow = -(record.time[1] - record.time[0]) / np.log(poles)
    start = f"chest(bypass=0.5, bypass_tau={quick}, mixed_tau={1.01 * slow})"
    first = _with_delays(record, (int(pairs[best, 0]), int(pairs[best, 1])), start, search="none")
    second = rtdjax.fit(first.model, record, fix=UNIT_GAIN, noise="white", search="none")
    return _with_delays(record, _whole_samples(record, second), second.model, search="none")
