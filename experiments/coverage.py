"""How often 95 % intervals hold the truth, for rtdjax and for lmfit on the same records."""

from collections.abc import Callable
from typing import Any, NamedTuple

import lmfit
import numpy as np

import rtdjax
from experiments.study import Study, main
from tests.records import gamma_pulse, noise
from tests.reference import oracle


class Case(NamedTuple):
    truth: dict[str, float]
    curve: Callable[..., np.ndarray]
    record: Callable[[np.ndarray], rtdjax.Record]
    deviation: float


def cases(samples: int) -> dict[str, Case]:
    time, steps = np.linspace(0, 50, samples), np.arange(float(samples))
    inlet = oracle.binary_inlet(np.random.default_rng(0), samples, 20, 90)

    def tanks(baseline: float, **shape: float) -> np.ndarray:
        return baseline + gamma_pulse(time, **shape)

    def chest(gain: float, baseline: float, **shape: float) -> np.ndarray:
        return baseline + gain * oracle.chest(inlet, [shape[name] for name in oracle.CHEST_NAMES])

    parts = dict(zip(oracle.CHEST_NAMES, (10.4, 35.7, 5.0, 30.0, 0.35), strict=True))
    return {
        "tanks": Case(
            {"tau": 10.0, "n": 3.0, "gain": 50.0, "baseline": 0.2},
            tanks,
            lambda y: rtdjax.Record(time, y),
            0.08,
        ),
        "chest": Case(
            parts | {"gain": 1.0, "baseline": 0.2}, chest, lambda y: rtdjax.Record(steps, y, inlet), 0.02
        ),
    }


def lmfit_covers(case: Case, outlet: np.ndarray) -> list[bool]:
    """lmfit starts from the truth."""
    found: Any = lmfit.minimize(
        lambda p: case.curve(**p.valuesdict()) - outlet, lmfit.create_params(**case.truth)
    )
    return [
        abs(found.params[name].value - true) <= 1.964 * (found.params[name].stderr or 0)
        for name, true in case.truth.items()
    ]


def run(study: Study) -> None:
    """The coverage of default intervals, with white and with correlated noise."""
    rows = []
    for model, case in cases(study["samples"]).items():
        for lag_one in study["correlations"] if model in study["models"] else ():
            ours, theirs, warned = [], [], 0
            for trial in range(study["trials"]):
                outlet = case.curve(**case.truth) + noise(
                    study["seed"] + trial, study["samples"], case.deviation, lag_one
                )
                result = rtdjax.fit(model, case.record(outlet))
                ours.append(
                    [
                        result.parameters[name].low <= true <= result.parameters[name].high
                        for name, true in case.truth.items()
                    ]
                )
                theirs.append(lmfit_covers(case, outlet))
                warned += bool(result.warnings)
            each = 100 * np.mean(ours, axis=0)
            rows.append(
                {
                    "model": model,
                    "correlation": lag_one,
                    "rtdjax %": each.mean(),
                    "worst parameter": each.min(),
                    "best parameter": each.max(),
                }
                | {"lmfit %": 100 * np.mean(theirs), "warned %": 100 * warned / study["trials"]}
            )
    study.table("coverage", rows)


if __name__ == "__main__":
    main("coverage", run)
