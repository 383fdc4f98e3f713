"""Fitting a Langmuir column, beside SciPy with a banded LSODA; and the intervals of reactive results."""

from collections.abc import Callable

import numpy as np
from scipy import stats

import rtdjax
from experiments.processes import python
from experiments.study import Study, main, timed
from tests import columns, reactive_trials
from tests.reference import plants

# A fit has reached the optimum if its RMSE is within this share of the least that any found.
_CLOSE = 1e-3
_FIRST_FIT = """
import jax, rtdjax
from experiments.columns import fit_of
from experiments.study import timed
from tests import columns
print(timed(fit_of({kind!r}, {cells}), columns.breakthrough({seed}))[1])
"""


def fit_of(kind: str, cells: int = 50) -> Callable[..., rtdjax.Fit]:
    """Return a function that fits a record, with the equations "by hand" or as a "Column"."""
    model, fix = (columns.by_hand(cells)(), {}) if kind == "by hand" else (columns.Langmuir(), {"tau": 2.0})
    return lambda record, seed=0: rtdjax.fit(model, record, fix=fix, seed=seed)


def _first_seconds(kind: str, cells: int, seed: int) -> float:
    return float(python("-c", _FIRST_FIT.format(kind=kind, cells=cells, seed=seed)).printed[-1])


def _speeds(study: Study) -> None:
    """A first fit has a new process without a cache. SciPy has one random start for each seed."""
    seeds = [study["seed"] + number for number in range(study["seeds"])]
    records = list(map(columns.breakthrough, seeds))
    theirs = [
        timed(plants.fit_column, columns.TIME, record.outlet, np.random.default_rng(seed))
        for record, seed in zip(records, seeds, strict=True)
    ]
    yardstick = np.mean([seconds for _, seconds in theirs])
    errors, rows = {"SciPy": [rmse for (_, rmse), _ in theirs]}, {"SciPy": {"warm s": yardstick}}
    for kind in ("by hand", "Column"):
        first = np.median([_first_seconds(kind, 50, seed) for seed in seeds[: study["repeats"]]])
        (fit := fit_of(kind))(records[0])
        ours = [timed(fit, record, seed) for record, seed in zip(records, seeds, strict=True)]
        errors[kind], warm = [result.rmse for result, _ in ours], np.mean([seconds for _, seconds in ours])
        rows[kind] = {"first s": first, "first / SciPy": first / yardstick}
        rows[kind] |= {"warm s": warm, "warm / SciPy": warm / yardstick}
    # The Column has no error of 50 cells, as the records have, so its optimum is a little off theirs.
    least = np.minimum(errors["SciPy"], errors["by hand"])
    allowed = {"Column": least * (1 + 20 * _CLOSE)}
    study.table(
        "speeds",
        [
            {"fit": kind, **row, "optima": np.sum(errors[kind] < allowed.get(kind, least * (1 + _CLOSE)))}
            for kind, row in rows.items()
        ],
    )
    fit, cells = fit_of("by hand", study["many_cells"]), study["many_cells"]
    first, warm = _first_seconds("by hand", cells, seeds[0]), [timed(fit, records[0])[1] for _ in range(2)][1]
    times = {"first": first / rows["by hand"]["first s"], "warm": warm / rows["by hand"]["warm s"]}
    study.table(
        "cells", [{"cells": cells, "times 50, first": times["first"], "times 50, warm": times["warm"]}]
    )


def _intervals(study: Study) -> None:
    """The second-order conversion in a delay and three tanks, and two tracers in a stream."""
    time, rate, held = np.linspace(0, 40, 160), 2e-3, {}
    outlet = 1 / (1 / 1.5 + 0.2 * 2)
    for _ in range(3):
        outlet = (np.sqrt(1 + 4 * 0.2 * 3 * outlet) - 1) / (2 * 0.2 * 3)
    effects = {"loss_rate": [0, None], "retardation": [1, None]}
    dosed = {"tie": {"gain": "dose / flow"}, "bounds": {"flow": (0.01, 100)}}
    for trial in range(study["trials"]):
        rng = np.random.default_rng([study["seed"], trial])
        pulse = rtdjax.Record(time, rng.normal(stats.gamma.pdf(time, 3, 2, 3), 0.002), input="pulse")
        reaction = rtdjax.react(rtdjax.fit("delay >> tanks", pulse), lambda c: -0.2 * c**2, 1.5)
        records, model = reactive_trials.pair(rng, rate, 1.5), "dispersion_fixed_inlet"
        known = rtdjax.fit(model, records, fix=effects | {"dose": [1000, 400]}, length=120, **dosed)
        unknown = rtdjax.fit(model, records, fix={"loss_rate": [0, None], "retardation": [1, 1.5]})
        for name, estimate, true in (
            ("conversion", reaction.conversion, 1 - outlet / 1.5),
            ("loss rate, known doses", known.parameters["loss_rate[2]"], rate),
            ("retardation", known.parameters["retardation[2]"], 1.5),
            ("uptake length", (known.transport or {})["uptake_length"], reactive_trials.VELOCITY / rate),
            ("loss rate, by shape alone", unknown.parameters["loss_rate[2]"], rate),
        ):
            reach = (estimate.high - estimate.low) / 2 / true
            held.setdefault(name, []).append((estimate.low <= true <= estimate.high, reach))
    study.table(
        "intervals",
        [
            {"figure": name, "held %": 100 * np.mean(rows, 0)[0], "half-width %": 100 * np.median(rows, 0)[1]}
            for name, rows in held.items()
        ],
    )


def run(study: Study) -> None:
    """The time of a column's fit, and how often the intervals of reactive results hold."""
    for part in study["parts"]:
        {"speeds": _speeds, "intervals": _intervals}[part](study)


if __name__ == "__main__":
    main("columns", run)
