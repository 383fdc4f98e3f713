"""Whether `discover` finds known networks, what the trend screen is worth, and its winners on real
records.
"""

from typing import Any

import numpy as np

import rtdjax
from experiments.study import MEASURED, Study, main, timed
from tests.reference import oracle

_MEASURED: dict[str, dict[str, Any]] = {
    "baffled-tank.xls": {"outlet": "Concentration", "start": "dye"},
    "pipe.csv": {"inlet": "Upstream", "outlet": "Downstream"},
    "stream-downstream.csv": {
        "time": "Date Time",
        "outlet": "Full Range",
        "inlet": "Full Range",
        "inlet_file": MEASURED / "stream-upstream.csv",
        "window": ("2023-05-25 13:25", "2023-05-25 14:20"),
    },
}


def simulated(study: Study, network: str, kind: str, rng: np.random.Generator) -> tuple[rtdjax.Record, float]:
    """A noisy record, and the RMSE of the true network on it."""
    time = np.arange(float(study["samples"]))
    # No sample catches a pulse through a direct bypass, so that network gets a valve instead.
    valve = kind == "binary" or "bypass" in network
    inlet = oracle.binary_inlet(rng, len(time), 15, 90) if valve else None
    curve = np.asarray(rtdjax.simulate(network, time, inlet))
    noise = rng.normal(0, study["noise"] * np.ptp(curve), len(time))
    return rtdjax.Record(time, curve + noise, inlet, input=None if valve else "pulse"), float(
        np.sqrt(np.mean(noise**2))
    )


def bare(model: rtdjax.Model) -> str:
    return model.with_parameters(dict.fromkeys(model.parameters, np.nan)).expression()


def known_networks(study: Study, rng: np.random.Generator) -> None:
    rows = []
    for network in study["networks"]:
        truth = rtdjax.parse_model(network)
        for number, kind in enumerate(study["inlets"]):
            record, rmse = simulated(study, network, kind, rng)
            row: dict[str, Any] = {"true": bare(truth), "inlet": record.input or "binary"}
            for screen in (False, True)[: 1 + (study["screen"] and number < 2)]:
                found, seconds = timed(rtdjax.discover, record, size=study["size"], keep=1, screen=screen)
                best, name = found.best, "screened" if screen else "default"
                right = best.rmse <= 1.005 * rmse and len(best.model.parameters) <= len(truth.parameters)
                row |= {} if screen else {"winner": bare(best.model), "RMSE over true": best.rmse / rmse}
                row |= {f"{name} right": right, f"{name} tried": found.tried, f"{name} s": seconds}
            rows.append(row)
    study.table("networks", rows)
    both = [row for row in rows if "screened s" in row]
    study.table(
        "summary",
        (
            {"search": name, "records": len(own)}
            | {
                f"mean {key}": float(np.mean([row[f"{name} {key}"] for row in own]))
                for key in ("right", "tried", "s")
            }
            for name, own in (("default", rows), ("default", both), ("screened", both))
            if own
        ),
    )


def paper_example(study: Study, rng: np.random.Generator) -> None:
    def figures(model: rtdjax.Model) -> str:
        found = {name.rpartition(".")[2]: float(value) for name, value in model.parameters.items()}
        saved = rtdjax.incidence(model)
        flows = {
            unit.partition("(")[0]: saved.flows[row > 0].sum()
            for unit, row in zip(saved.units, saved.matrix, strict=True)
        }
        if found.keys() != {"delay", "tau", "fraction"}:
            return "another network"
        return f"{flows['delay']:.3f}, {flows['delay'] * found['delay'] / (flows['tank'] * found['tau']):.3f}"

    rows = []
    for network in study["paper"]:
        best = rtdjax.discover(
            simulated(study, network, "binary", rng)[0], size=study["size"], keep=1
        ).best.model
        rows.append(
            {
                "winner": bare(best),
                "flow through the plug flow, volume ratio": figures(best),
                "true": figures(rtdjax.parse_model(network)),
            }
        )
    study.table("paper", rows)


def measured_records(study: Study) -> None:
    rows = []
    for name, options in _MEASURED.items():
        found = rtdjax.discover(rtdjax.read(MEASURED / name, **options))
        found.report(study.folder / f"{name}.html")
        best = found.best
        rows.append(
            {
                "record": name,
                "winner": best.model.expression(3),
                "parameters": len(best.free_parameters),
                "RMSE": best.rmse,
                "weight": found.weights[0],
            }
        )
    study.table("measured", rows)


def run(study: Study) -> None:
    """Discovery on simulated and measured records."""
    rng = np.random.default_rng(study["seed"])
    paper_example(study, rng)
    if study["measured"] and MEASURED.is_dir():
        measured_records(study)
    known_networks(study, rng)


if __name__ == "__main__":
    main("discovery", run)
