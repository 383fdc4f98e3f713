"""Andersson and Pucar's study on a simulated pulp line, whose true residence time is 300/flow."""

from typing import Any

import numpy as np

import rtdjax
from experiments.study import MEASURED, Study, main, panels
from tests.records import filling_tank
from tests.reference import oracle


def pulp_line(seed: int, samples: int) -> tuple[rtdjax.Record, np.ndarray]:
    time, inlet, outlet, flow = oracle.pulp_line(np.random.default_rng(seed), samples)
    return rtdjax.Record(time, outlet, inlet, flow=flow), 300 / flow


def variants(study: Study) -> dict[str, dict[str, Any]]:
    each: dict[str, dict[str, Any]] = {
        "default": {},
        "least squares": {"method": "least-squares"},
        "least squares, low-pass": {"method": "least-squares", "lowpass": 2.0},
        "not resampled": {"influence": "none"},
    }
    for factor in study["forgetting"]:
        each[f"forgetting {factor}"] = {"forgetting": factor}
        each[f"forgetting {factor}, not resampled"] = {"forgetting": factor, "influence": "none"}
    return each


def draw(study: Study, tracks: dict[str, rtdjax.Track], truth: np.ndarray) -> None:
    figure, axes = panels(5, 1)
    time, default, (short, long) = tracks["default"].time, tracks["default"], study["forgetting"]
    for own, name in zip(axes, ("default", "not resampled"), strict=False):
        late = slice(-300, None)
        own.plot(
            tracks[name].resampled.time[late], tracks[name].resampled.outlet[late], "--", label="measured"
        )
        own.plot(tracks[name].resampled.time[late], tracks[name].free_run[late], label="simulated")
    in_samples = default.influence / default.resampled.mean_influence / default.resampled.step
    for factor in (short, long):
        axes[2].plot(
            time, tracks[f"forgetting {factor}"].residence_time * in_samples, label=f"forgetting {factor}"
        )
        axes[4].plot(
            time, tracks[f"forgetting {factor}, not resampled"].residence_time, label=f"forgetting {factor}"
        )
    axes[2].plot(time, truth * in_samples, "k", label="true")
    axes[3].plot(time, tracks[f"forgetting {short}"].residence_time, label=f"recursive, {short}")
    for own in axes[3:]:
        own.plot(time, default.residence_time, "k", linewidth=1, label="off-line, resampled")
    titles = (
        "8: the free run with resampling",
        "9: and without",
        "10: recursive residence time, in resampled samples",
        "11: residence time after reverse resampling",
        "12: recursive residence time without resampling",
    )
    for own, title in zip(axes, titles, strict=True):
        own.set(title=f"As figure {title}", xlabel="time")
        own.margins(y=0.2)
        own.legend(ncols=3, loc="upper right")
    axes[4].set_ylim(0, 2.5 * truth.max())
    study.figure("figures-8-to-12", figure)


def changing_level(study: Study) -> None:
    rows = []
    for swing in study["swings"]:
        record, truth = filling_tank(swing)
        for level in ("clock", "balance"):
            result = rtdjax.fit("delay >> tank", record, level=level, fix={"gain": 1, "baseline": 0})
            errors = {
                f"{name} error %": 100 * (result.values[name] / true - 1) for name, true in truth.items()
            }
            rows.append(
                {"swing": swing, "level": level, "RMSE % of range": 100 * result.rmse / np.ptp(record.outlet)}
                | errors
            )
    study.table("level", rows)


def measured_records(study: Study) -> None:
    columns: dict[str, Any] = {"time": "timestep", "inlet": "C_J", "outlet": "C_Q"}
    stream = rtdjax.read(MEASURED / "stream-varying-flow.csv", flow="Q", **columns)
    furnace = rtdjax.track(rtdjax.read(MEASURED / "gas-furnace.csv", dt=9))
    row = {
        "stream RMSE with the flow": rtdjax.fit("delay >> tanks", stream).rmse,
        "without": rtdjax.fit("delay >> tanks", stream.replace(flow=None)).rmse,
        "furnace dead samples": furnace.orders.dead,
        "furnace gain": furnace.gain,
    }
    study.table("measured", [row])


def run(study: Study) -> None:
    """Residence time under varying flow and volume."""
    signal = [2, 4, 6, 8, 10, 8, 6, 4, 2, 0]
    example = rtdjax.resample(
        rtdjax.Record(np.arange(1, 11), signal, signal), [2] * 3 + [0.5] * 7, mean_influence=1
    )
    study.table("section-3.1", [{"w": example.time.tolist(), "u_w": example.inlet.tolist()}])
    errors = {name: [] for name in variants(study)}
    for seed in study["seeds"]:
        record, truth = pulp_line(seed, study["samples"])
        tracks = {name: rtdjax.track(record, **options) for name, options in variants(study).items()}
        for name, found in tracks.items():
            errors[name].append(100 * np.median(np.abs(found.residence_time / truth - 1)))
        if seed == study["seeds"][0]:
            draw(study, tracks, truth)
    study.table(
        "pulp-line",
        (
            {"method": name, "median error %": np.median(own), "worst seed %": max(own)}
            for name, own in errors.items()
        ),
    )
    changing_level(study)
    if study["measured"] and MEASURED.is_dir():
        measured_records(study)


if __name__ == "__main__":
    main("tracking", run)
