"""Patel's pulp chests: the thesis's tables beside ours, and the recirculation that it left undone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.signal import lfilter

import rtdjax
from experiments.discrete import UNIT_GAIN, kammer, zero_order_hold
from experiments.study import Row, Study, main, panels, timed
from tests.records import recirculating_chest
from tests.reference import oracle

NAMES = oracle.CHEST_NAMES


def simulated(study: Study, truth: Sequence[float], dt: float, seed: int, noise: str = "") -> rtdjax.Record:
    """The noise, on the "inlet" or the "outlet", is not in the recorded inlet."""
    rng = np.random.default_rng(study["seed"] + seed)
    inlet, pole = oracle.binary_inlet(rng, study["samples"]), np.exp(-study["noise_cutoff"] * dt)
    filtered = np.asarray(
        lfilter([0, 1 - pole], [1, -pole], rng.normal(0, np.sqrt(study["noise_variance"]), len(inlet)))
    )
    outlet = oracle.chest(inlet + (noise == "inlet") * filtered, truth, dt) + (noise == "outlet") * filtered
    return rtdjax.Record(np.arange(len(inlet)) * dt, outlet, inlet, "zero", time_unit="s")


def fitted(record: rtdjax.Record, model: str = "chest", **options: Any) -> rtdjax.Fit:
    return rtdjax.fit(model, record, fix=UNIT_GAIN, **options)


def worst(values: Any, truth: Sequence[float]) -> float:
    values = [values.values[name] for name in NAMES] if isinstance(values, rtdjax.Fit) else values
    return float(np.max(np.abs(np.divide(values, truth) - 1)))


def errors_off(result: rtdjax.Fit, truth: Sequence[float]) -> float:
    estimates = (result.parameters[name] for name in NAMES)
    return max(abs(one.value - true) / one.stderr for one, true in zip(estimates, truth, strict=True))


def relative_rms(result: rtdjax.Fit, record: rtdjax.Record) -> float:
    """Eq 4.1."""
    return float(np.sqrt(np.mean((1 - result.predict(record) / record.outlet) ** 2)))


def compared(study: Study, case: str, number: int, record: rtdjax.Record) -> list[Row]:
    """Continuous against discrete, and each against the thesis's own."""
    truth, published = oracle.PATEL_SETS[number][1], study["published"].get(case.split()[0], {})
    results = {"continuous": timed(fitted, record)}
    results["discrete"] = timed(zero_order_hold, record, results["continuous"][0])
    if case != "coarse":
        results["kammer"] = timed(kammer, record, int(200 / record.time[1]))
    if case == "clean":
        results["genetic"] = timed(fitted, record, search="genetic")
    rows = []
    for method, (result, seconds) in results.items():
        row = {"set": number, "method": method} | {name: result.values[name] for name in NAMES}
        row |= {"I_rms": relative_rms(result, record), "worst error": worst(result, truth), "s": seconds}
        if len(theirs := published.get(method, ())) >= number:
            row["thesis's worst error"] = worst(theirs[number - 1], truth)
        if method == "continuous" and "seconds" in published:
            row["thesis's s"] = published["seconds"][number - 1]
        if method == "continuous" and case.startswith("noisy"):
            row["errors off"] = errors_off(result, truth)
            second = simulated(study, truth, record.time[1], 100 + number, case.split()[1])
            row["I_rms on a second record"] = relative_rms(result, second)
        rows.append(row)
    return rows


def coarse_sampling(study: Study) -> None:
    rows, dt = [], study["coarse_sampling"]
    for number in study["sets"]:
        truth, seeds = oracle.PATEL_SETS[number][1], range(study["coarse_seeds"] if number > 3 else 3)
        results = [fitted(simulated(study, truth, dt, seed), seed=seed) for seed in seeds]
        noisy = fitted(simulated(study, truth, dt, 0, "outlet"))
        row = {
            "set": number,
            "seeds": len(seeds),
            "within 1e-3": sum(worst(one, truth) < 1e-3 for one in results),
        }
        rows.append(
            row
            | {
                "largest RMSE": max(one.rmse for one in results),
                "stderr of bypass_tau with noise": noisy.parameters["bypass_tau"].stderr,
            }
        )
    study.table("coarse-seeds", rows)

    figure, (axes,) = panels(1, 1)
    time, samples = np.linspace(0, 300, 601), np.arange(0, 301, dt)
    true = rtdjax.Chest(**dict(zip(NAMES, oracle.PATEL_SETS[2][1], strict=True)))  # type: ignore
    rival = rtdjax.fit(
        "chest", simulated(study, oracle.PATEL_SETS[2][1], dt, 0), fix=UNIT_GAIN | {"bypass_tau": 18}
    )
    for model, label in ((true, "set 2"), (rival.model, f"bypass_tau held at 18: RMSE {rival.rmse:.0e}")):
        axes.plot(time, model.step_response(time), label=label)
    axes.plot(samples, true.step_response(samples), "ko", label="all that the samples show")
    axes.set(xlabel="time (s)", ylabel="F(t)", title="Why sets 1 to 3 are not determined at 50 s")
    axes.legend()
    study.figure("coarse-sampling", figure)


def searches(study: Study) -> None:
    rows = []
    for sampling in ("as published", "50 s"):
        for search in ("de", "genetic"):
            right, times = [], []
            for number in (own for own in study["sets"] if sampling != "50 s" or own > 3):
                dt, truth = oracle.PATEL_SETS[number]
                for seed in range(study["search_seeds"]):
                    record = simulated(study, truth, 50 if sampling == "50 s" else dt, seed)
                    result, seconds = timed(fitted, record, search=search, seed=seed)
                    right.append(worst(result, truth) < 1e-3)
                    times.append(seconds)
            rows.append(
                {
                    "sampling": sampling,
                    "search": search,
                    "within 1e-3": sum(right),
                    "of": len(right),
                    "median s": np.median(times),
                }
            )
    study.table("searches", rows)


def recirculation(study: Study) -> None:
    rows, truth, (figure, (step, frequency)) = [], oracle.PATEL_SETS[1][1], panels(1, 2)
    record, time, omega = (
        simulated(study, truth, 1, 0),
        np.linspace(0, 1000, 1001),
        np.geomspace(1e-4, 1, 600),
    )
    for share in study["recirculations"]:
        result = fitted(
            record.replace(outlet=recirculating_chest(record.inlet, truth, share)), "chest_recirculating"
        )
        error = max(worst(result, truth), abs(result.values["recirculation"] / share - 1))
        rows.append({"recirculation": share, "worst error": error})
        (line,) = step.plot(time, result.model.step_response(time), label=f"R = {share}")
        ideal = rtdjax.Tank(result.model.mean())
        step.plot(time, ideal.step_response(time), ":", color=line.get_color())
        for model, style in ((result.model, "-"), (ideal, ":")):
            frequency.loglog(omega, np.abs(model.frequency_response(omega)), style, color=line.get_color())
    step.set(xlabel="time (s)", ylabel="F(t)", title="Dotted: an ideal tank of the same size")
    frequency.set(
        xlabel="angular frequency (rad/s)", ylabel="share of the amplitude passed", ylim=(1e-3, 1.5)
    )
    if rows:
        step.legend()
        study.table("recirculation", rows)
        study.figure("recirculation", figure)


def run(study: Study) -> None:
    """Patel's simulations, with rtdjax."""
    for search in ("de", "genetic"):  # so that the times are without compilation
        fitted(simulated(study, oracle.PATEL_SETS[1][1], 1, 0), search=search)
    for case in ("clean", "noisy inlet", "noisy outlet", "coarse"):
        rows = []
        for number in study["sets"]:
            dt, truth = oracle.PATEL_SETS[number]
            record = simulated(
                study,
                truth,
                study["coarse_sampling"] if case == "coarse" else dt,
                number,
                case.partition(" ")[2],
            )
            rows += compared(study, case, number, record)
        study.table(case.replace(" ", "-"), rows)
    coarse_sampling(study)
    searches(study)
    rows = []
    for number, (dt, *truth) in enumerate(study["laboratory"], 1):
        result = fitted(simulated(study, truth, dt, number, "outlet"))
        found = {name: result.values[name] for name in NAMES}
        rows.append(
            {"simulated test": number}
            | found
            | {"errors off": errors_off(result, truth), "warnings": len(result.warnings)}
        )
    study.table("laboratory-simulated", rows)
    recirculation(study)


if __name__ == "__main__":
    main("patel", run)
