"""The manual's sample files and pictures. All the files are simulated, by SciPy."""

import contextlib
import itertools
import re
import shlex
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats

from experiments.study import ROOT, Study, main
from rtdjax.cli.main import main as command_line
from tests import plant_trials, reactive_trials
from tests.reference import plants, trials

PAGES = ("walk-through.md", "gallery.md", "gallery-plants.md", "gallery-reactions.md")


def _clock(first: str, seconds: np.ndarray) -> pd.Index:
    return pd.DatetimeIndex(np.datetime64(first) + seconds.astype("timedelta64[s]")).strftime(
        "%Y-%m-%d %H:%M:%S"
    )


def contact_tank(rng: np.random.Generator) -> pd.DataFrame:
    """Of 150 m³ at 300 m³/h. The mean is 1,500 s, and t10 is 747 s."""
    time = np.arange(-900, 7200, 20.0)
    dye = 9e4 * stats.gamma.pdf(time, 2.5, loc=390, scale=444) + rng.normal(2.1, 0.3, len(time))
    return pd.DataFrame(
        {
            "Timestamp": _clock("2025-06-11 09:30", time),
            "Temperature (°C)": np.round(14.2 + time / 2e4 + rng.normal(0, 0.02, len(time)), 2),
            "Rhodamine (ppb)": dye.round(2),
            "Note": np.where(time == 0, "dye in", ""),
        }
    )


def salt_slug(rng: np.random.Generator) -> pd.DataFrame:
    """2 kg of salt in 85 L/s, 120 m upstream, at 0.47 mg/L for each µS/cm."""
    time, tau, peclet = np.arange(-120, 1100, 5.0), 400, 45
    salt = 2e6 / 85 / 0.47 * stats.invgauss.pdf(time, 2 / peclet, scale=tau * peclet / 2)
    readings = salt + rng.normal(212, 0.6, len(time))
    return pd.DataFrame({"Time": _clock("2025-08-20 14:05", time), "Conductivity (µS/cm)": readings.round(1)})


def soil_column(rng: np.random.Generator) -> pd.DataFrame:
    """A step into 30 cm of sand, at 0.25 cm/min and with a dispersivity of 0.6 cm."""
    starts = np.arange(0, 260, 10)
    left = stats.invgauss.cdf(starts[:, None] + np.linspace(0.05, 9.95, 100), 2 / 50, scale=120 * 25).mean(
        axis=1
    )
    readings = rng.normal(80 * left, 0.5).round(2)
    return pd.DataFrame({"start (min)": starts, "end (min)": starts + 10, "bromide (mg/L)": readings})


def historian(rng: np.random.Generator) -> pd.DataFrame:
    """Ordinary swings of a feed, through a pipe of 4 min and a tank of 15 min, as a table of tags."""
    fine = np.arange(-300, 600, 0.1)
    feed = 4 + np.interp(fine, np.arange(-300, 601, 12), rng.normal(0, 0.4, 76))
    outlet = 4 + signal.lsim(([1], [15, 1]), np.interp(fine - 4, fine, feed) - 4, fine - fine[0])[1]
    stamps, rows = _clock("2025-03-04 06:00", 60 * np.arange(600)), slice(3000, None, 10)
    curves = {"AI-101 feed": feed[rows], "AI-102 product": rng.normal(outlet[rows], 0.01)}
    tables = [
        pd.DataFrame({"Timestamp": stamps, "Tag": tag, "Value": own.round(4)}) for tag, own in curves.items()
    ]
    return pd.concat(tables).sort_values("Timestamp", kind="stable")


def recycled_reactor(rng: np.random.Generator) -> pd.DataFrame:
    time = np.arange(-5, 60, 0.25)
    product = rng.normal(trials.recycled_reactor(time, 3, 0.1, 9, 0.6, 1, 3), 0.005)
    return pd.DataFrame({"time (min)": time, "inlet": np.where(time < 0, 1, 3), "outlet": product.round(4)})


def tablet_line(rng: np.random.Generator) -> pd.DataFrame:
    experiment = plant_trials.line(rng).data
    inlets = {name: experiment.inputs[name][1] for name in ("api", "side")}
    return pd.DataFrame({"time (s)": experiment.time} | inlets | experiment.outputs).round(3)


def stirred_vessel(rng: np.random.Generator) -> pd.DataFrame:
    """Two impellers, each with a loop of four cells of 25 L, which pump 12 and 8 L/s and exchange 2 L/s."""
    volumes, streams = plants.stirred_vessel((12.0, 8.0), (2.0,), 2, 4)
    time = np.arange(-10, 150, 0.5)
    curves = plants.compartments(dict.fromkeys(volumes, 25.0), streams, np.maximum(time, 0), {"s0c0": 200.0})
    probes = {"upper2": "s0c1", "lower2": "s1c1"}
    readings = {name: rng.normal(curves[cell], 0.005) for name, cell in probes.items()}
    return pd.DataFrame({"time (s)": time} | readings).round(3)


def adsorption_column(rng: np.random.Generator) -> pd.DataFrame:
    """A bed with Langmuir sorption, fed for 25 min and then flushed. Its capacity is 7.5."""
    time = np.arange(0, 60.1, 0.25)
    outlet = rng.normal(plants.langmuir_column(time, **plants.COLUMN, cells=400), 0.005)
    return pd.DataFrame({"time (min)": time, "outlet (mmol/L)": outlet.round(4)})


def nutrient_addition(rng: np.random.Generator) -> pd.DataFrame:
    """1,500 g of chloride and 20 g of nitrate's nitrogen in 85 L/s. The nitrate is taken up at 0.001/s."""
    time = np.arange(-120, 1100, 15.0)
    chloride = rng.normal(6 + 1500e3 / 85 * reactive_trials.slug(time), 0.4)
    nitrate = rng.normal(0.15 + 20e3 / 85 * reactive_trials.slug(time, 1e-3), 0.01)
    return pd.DataFrame(
        {"time (s)": time, "chloride (mg/L)": chloride.round(2), "nitrate (mg/L)": nitrate.round(3)}
    )


def write_campaign(rng: np.random.Generator, folder: Path) -> None:
    """Six pulses through the vessel of tests/reference/plants.py, and the table of their conditions."""
    conditions = list(itertools.product((2.0, 5.0, 12.0), (100.0, 500.0)))
    folder.mkdir(exist_ok=True)
    for number, record in enumerate(plant_trials.campaign(rng, conditions).data, 1):
        table = pd.DataFrame({"time (min)": record.time, "tracer (mg/L)": record.outlet}).round(4)
        table.to_csv(folder / f"run{number}.csv", index=False, lineterminator="\n")
    rows = [f"run{number}.csv,{flow:g},{speed:g}\n" for number, (flow, speed) in enumerate(conditions, 1)]
    (folder / "conditions.csv").write_text("file,Q (L/min),N (rpm)\n" + "".join(rows), encoding="utf-8")


def write_sample(sample: Callable[[np.random.Generator], pd.DataFrame], rng: np.random.Generator) -> None:
    name = sample.__name__.replace("_", "-")
    sample(rng).to_csv(ROOT / "docs" / "samples" / f"{name}.csv", index=False, lineterminator="\n")


def commands_in(page: Path) -> list[list[str]]:
    """The arguments of each rtdjax command in a page's shell blocks."""
    blocks = "".join(re.findall(r"^```sh\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M))
    lines = blocks.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("rtdjax ")]


def run(study: Study) -> None:
    """Write docs/samples, and run the pages' examples for docs/pictures."""
    rng = np.random.default_rng(study["seed"])
    for sample in (
        contact_tank,
        salt_slug,
        soil_column,
        historian,
        recycled_reactor,
        tablet_line,
        stirred_vessel,
    ):
        write_sample(sample, rng)
    write_campaign(rng, ROOT / "docs" / "samples" / "campaign")
    for sample in (adsorption_column, nutrient_addition):
        write_sample(sample, rng)
    with contextlib.chdir(ROOT):
        for page in (ROOT / "docs" / name for name in PAGES):
            for arguments in commands_in(page):
                with contextlib.suppress(SystemExit):
                    command_line(arguments)
            names = {"__name__": "gallery"}
            for block in re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M):
                exec(block, names)
        for picture in ROOT.glob("*.png"):
            if any(f"pictures/{picture.name}" in (ROOT / "docs" / name).read_text("utf-8") for name in PAGES):
                picture.replace(ROOT / "docs" / "pictures" / picture.name)


if __name__ == "__main__":
    main("gallery", run)
