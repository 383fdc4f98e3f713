"""The benchmark's part on differential equations, beside SciPy's LSODA and least_squares."""

import collections
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import rtdjax
from experiments import kinetics
from experiments.processes import python
from experiments.study import CERTIFIED, Study, timed
from experiments.yardstick import yardstick_chest
from tests.reference import scipy_chest

# A fit has succeeded if its sum of squares is within this share of the least.
_CLOSE = 1e-3
_TIME = np.arange(120.0)
_FEED = 1.0 + 2 * (_TIME // 20 % 2)


class Case(NamedTuple):
    """`simulate` is SciPy's version of the model, and the bounds are those that rtdjax searches."""

    model: Any
    experiment: rtdjax.Experiment
    simulate: Callable[[np.ndarray], np.ndarray] | None
    bounds: Any


def _lsoda(field: Callable[..., Any], span: Any, state: Any, time: Any, *arguments: Any) -> np.ndarray:
    return solve_ivp(field, span, state, "LSODA", time, args=arguments, rtol=1e-8, atol=1e-10).y.T


def _dimeriser(values: Any) -> np.ndarray:
    """From each change of the feed to the next."""
    tau, k, lag = values
    a = (np.sqrt(1 + 8 * k * tau) - 1) / (4 * k * tau)
    state, found = [a, (1 - a) / 2], []
    ends = np.minimum(np.r_[0, np.arange(20, 120, 20) + lag, 120], 120)
    for begin, end, feed in zip(ends, ends[1:], _FEED[::20], strict=False):
        if end > begin:
            time = np.append(_TIME[(begin <= _TIME) & (end > _TIME)], end)
            *rows, state = _lsoda(
                lambda t, x, *p: kinetics.dimeriser(x, *p), (begin, end), state, time, feed, tau, k
            )
            found += rows
    return np.array(found)[:, 1:]


def case(name: str) -> Case:
    if name == "dimeriser":
        product = np.random.default_rng(0).normal(_dimeriser((8, 0.1, 3.4))[:, 0], 0.01)
        experiment = rtdjax.Experiment(_TIME, {"b": product}, {"feed": _FEED})
        return Case(kinetics.Dimeriser(), experiment, _dimeriser, ([0.01, 1e-3, 0.1], [11900, 10, 119]))
    model, experiment = kinetics.PROBLEMS[name].model, kinetics.PROBLEMS[name].experiment()
    if name == "Boehm":
        return Case(model, experiment, None, None)
    field, ends = {"pinene": (kinetics.pinene, (1e-8, 1e-2)), "methanol": (kinetics.methanol, (1e-6, 1e2))}[
        name
    ]
    time, state = experiment.time, model.initial_state(None)
    return Case(
        model, experiment, lambda p: _lsoda(field, (0, time[-1]), state, time, p), np.outer(ends, np.ones(5))
    )


def with_one_more_row(experiment: rtdjax.Experiment) -> rtdjax.Experiment:
    outputs = {name: np.append(values, values[-1]) for name, values in experiment.outputs.items()}
    weights = None if experiment.weights is None else experiment.weights[0]
    return experiment.replace(
        time=np.append(experiment.time, 1.001 * experiment.time[-1]), outputs=outputs, weights=weights
    )


def scipy_start(one: Case, rng: np.random.Generator) -> float:
    """The sum of squares from one random start, in the logarithms of the parameters."""
    readings, limits = np.column_stack(list(one.experiment.outputs.values())), np.log(one.bounds)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = least_squares(
                lambda logs: (one.simulate(np.exp(logs)) - readings).ravel(),  # type: ignore
                rng.uniform(*limits),
                bounds=limits,
                diff_step=1e-6,
            )
    except ValueError:
        return np.inf
    return 2 * found.cost


_FIRST_FIT = """
import time, jax, rtdjax
from experiments.equations_benchmark import case, with_one_more_row
one, compiled, begun = case({name!r}), [], time.perf_counter()
rtdjax.fit(one.model, one.experiment)
first = time.perf_counter() - begun
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
rtdjax.fit(one.model, with_one_more_row(one.experiment))
print(first, sum("backend_compile" in event for event in compiled))
"""


def equations(study: Study) -> None:
    """The first fit is timed in a new process, with the imports that it sets off and no cache."""
    names = ["dimeriser", *(["pinene", "methanol", "Boehm"] if CERTIFIED.is_dir() else [])]
    runs, rows = collections.defaultdict(list), []
    with tempfile.TemporaryDirectory() as folder:
        chest = yardstick_chest(Path(folder))
        for name in names * study["repeats"]:
            runs["yardstick"].append(python(scipy_chest.__file__, chest).seconds)
            runs[name].append(
                list(map(float, python("-c", _FIRST_FIT.format(name=name)).printed[-1].split()))
            )
    for name in names:
        one, (first, compiled) = case(name), np.median(runs[name], axis=0)
        rtdjax.fit(one.model, one.experiment)
        ours = [
            timed(rtdjax.fit, one.model, one.experiment, seed=study["seed"] + n)
            for n in range(study["starts"])
        ]
        sums, warm = np.array([result.sum_of_squares for result, _ in ours]), np.mean([s for _, s in ours])
        least = kinetics.PROBLEMS[name].least_squares if name in kinetics.PROBLEMS else sums.min()
        row = {"model": name, "first s": first, "in yardsticks": first / np.median(runs["yardstick"])}
        row |= {
            "compiled for one more row": compiled,
            "warm s": warm,
            "successes": np.sum(sums < least * (1 + _CLOSE)),
        }
        if one.simulate is not None:
            rng = np.random.default_rng(study["seed"])
            sums, seconds = np.array([timed(scipy_start, one, rng) for _ in range(study["starts"])]).T
            each = seconds.sum() / max(successes := np.sum(sums < least * (1 + _CLOSE)), 1)
            row |= {"SciPy's successes": successes, "SciPy's s for each": each, "times SciPy": warm / each}
        rows.append(row | {"of": study["starts"]})
    study.table("equations", rows)
