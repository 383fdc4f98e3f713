"""The four textbook systems, simulated with SciPy or by formula, and identified with no guess."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import rtdjax
from experiments.study import Row, Study, main
from experiments.systems import CooledReactor, StorageTank, batch_reactor, first_order_step


def by_radau(p: dict[str, float], time: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The reactor from steady state, for held inputs with a row for each time."""

    def change(_: float, x: np.ndarray, u: np.ndarray) -> list[float]:
        rate = p["k0"] * np.exp(-p["activation"] / x[1]) * x[0]
        cooling = p["capacity"] * u[2] * (1 - np.exp(-p["alpha"] / u[2])) * (x[1] - u[3])
        washing = (u[:2] - x) / p["residence_time"]
        return [washing[0] - rate, washing[1] + p["heating"] * rate - cooling]

    states = [inputs[0, :2]]
    for length, held in zip(
        [200 * p["residence_time"], *np.diff(time)], [inputs[0], *inputs[:-1]], strict=True
    ):
        states.append(
            solve_ivp(change, (0, length), states[-1], "Radau", args=(held,), rtol=1e-11, atol=1e-13).y[:, -1]
        )
    return np.array(states[1:])


def compared(system: str, result: rtdjax.Fit, truth: dict[str, float]) -> Iterator[Row]:
    for name, true in truth.items():
        found = result.parameters[name]
        errors_off = abs(found.value - true) / found.stderr
        yield {
            "system": system,
            "parameter": name,
            "true": true,
            "found": found.value,
            "stderr": found.stderr,
            "errors off": errors_off,
        }


def reactor(study: Study, rng: np.random.Generator) -> Iterator[Row]:
    truth, known, count = study["reactor"], study["known"], study["samples"]
    time, levels = (
        np.arange(count) * study["dt"],
        np.array([study["inputs"][name] for name in CooledReactor.inputs]),
    )
    inputs = np.repeat(rng.uniform(levels[:, 0], levels[:, 1], (count // 15 + 1, 4)), 15, axis=0)[:count]
    named: dict[str, Any] = dict(zip(CooledReactor.inputs, inputs.T, strict=True))
    exact = by_radau(truth | known, time, inputs)
    simulated = rtdjax.simulate(CooledReactor(**truth, **known), time, named, hold="zero")
    study.table(
        "radau", [{"largest relative difference": float(np.max(np.abs(np.asarray(simulated) / exact - 1)))}]
    )
    readings = dict(zip(CooledReactor.states, rng.normal(exact, study["noise"]).T, strict=True))
    experiment = rtdjax.Experiment(time, readings, named, hold="zero", time_unit="min")
    result = rtdjax.fit(CooledReactor(), experiment, fix=known, bounds=study["bounds"])
    result.plot(study.folder / "reactor.png")
    return compared("cooled reactor", result, truth)


def small_systems(rng: np.random.Generator) -> Iterator[Row]:
    time = np.linspace(0, 20, 60)
    runs = [rtdjax.Record(time, rng.normal(charge * np.exp(-0.2 * time), 0.02)) for charge in (1.0, 2.5)]
    batches = rtdjax.fit(batch_reactor, runs, separate=["charge"], bounds={"k": (1e-3, 10)})
    yield from compared("batch reactor", batches, {"k": 0.2, "charge[1]": 1.0, "charge[2]": 2.5})
    filling = rtdjax.Experiment(
        time, {"level": rng.normal(1.5 + 0.25 * time, 0.03)}, {"inflow": 3.0, "outflow": 2.0}
    )
    yield from compared(
        "storage tank", rtdjax.fit(StorageTank(), filling), {"inverse_area": 0.25, "first_level": 1.5}
    )
    step = rtdjax.Record(time, rng.normal(3 - 3 * np.exp(-time / 4), 0.05))
    yield from compared(
        "first-order step",
        rtdjax.fit(first_order_step, step, bounds={"tau": (0.1, 100)}),
        {"gain": 3.0, "tau": 4.0},
    )


def run(study: Study) -> None:
    """Identify a cooled reactor, a batch reactor, a storage tank and a first-order step."""
    rng = np.random.default_rng(study["seed"])
    study.table("estimates", [*reactor(study, rng), *small_systems(rng)])


if __name__ == "__main__":
    main("lecture", run)
