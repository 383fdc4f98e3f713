"""Engineering figures and test designs as plain text."""

import math
import re
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

from rtdjax.report.numbers import error_text, interval_text, number, table, value_text
from rtdjax.report.text import WIDTH

if TYPE_CHECKING:
    from rtdjax.analysis.excitation import Design
    from rtdjax.uncertainty.estimates import Estimate

_MEANINGS = {
    "mean": "mean residence time",
    "variance": "spread of the residence times, squared",
    "first_arrival": "1 % has left by then",
    "peak_time": "the likeliest residence time",
    "number_of_tanks": "in series, with this mean and variance",
    "peclet_number": "of a closed vessel, with this mean and variance",
    "t10": "a tenth has left by then",
    "t50": "half has left",
    "t90": "nine tenths have left",
    "morrill_index": "t90/t10: 1 for plug flow, 22 for a stirred tank",
    "baffling_index": "t10 over the mean: 1 for plug flow, 0.1 for a tank",
    "mixed_volume": "in stirred zones",
    "plug_volume": "in plug flow",
    "dispersed_volume": "in dispersed or laminar flow",
    "bypass_volume": "stirred, in the short circuit",
    "dead_volume": "not reached; below zero, check volume, flow and units",
    "mixing_time": "after it, every unit is within 5 % of the end",
    "first": "the outlet goes off specification",
    "last": "it is back for good",
    "length": "time off specification",
    "peak": "share of the disturbance that gets through",
}


def is_quantile(name: str) -> bool:
    return bool(re.fullmatch(r"t[\d.]+", name))


def estimate_rows(
    title: str, estimates: Mapping[str, "Estimate"], time_unit: str = "", volume_unit: str = ""
) -> list[list[str]]:
    """Return a header and a row for each engineering figure. The unit column is left out if it is empty."""
    meanings = dict(_MEANINGS)
    if "dead_volume" in estimates:
        meanings["baffling_index"] = "t10 over volume/flow: 1 for plug flow"
    quantiles = [name for name in estimates if is_quantile(name)]
    meanings = {name: f"{name[1:]} % has left" for name in quantiles} | meanings
    times = ("mean", "first_arrival", "peak_time", *quantiles, "first", "last", "length", "mixing_time")
    units = dict.fromkeys(times, time_unit)
    units |= {name: volume_unit for name in estimates if name.endswith("_volume")}
    units["variance"] = f"{time_unit}²" if time_unit else ""
    rows = [[title, "value", "unit", "error", "95 % interval", ""]]
    for name, estimate in estimates.items():
        value, error, interval = value_text(estimate), error_text(estimate), interval_text(estimate)
        rows.append([name, value, units.get(name, ""), error, interval, meanings.get(name, "")])
    if any(units.get(name) for name in estimates):
        return rows
    return [row[:2] + row[3:] for row in rows]


def design_text(design: "Design") -> str:
    """Describe a planned test: its sampling, its switching times and the errors to expect."""
    from rtdjax.models.parameters import scalars_of

    def error(value: float) -> str:
        return f"± {number(value, value)}" if math.isfinite(value) else "undetermined"

    values = {"gain": 1.0, "baseline": 0.0} | scalars_of(design.model)
    rows = [
        [name, f"{float(values[name]):.4g}", error(stderr), error(design.pulse_errors[name])]
        for name, stderr in design.errors.items()
    ]
    switches = ", ".join(f"{time:.5g}" for time in design.switches)
    return "\n\n".join(
        [
            f"Read the outlet every {design.dt:.4g}, {len(design.time)} times, until {design.length:.5g}.",
            textwrap.fill(f"Start steady with the valve closed, and switch it at: {switches}.", WIDTH),
            f"Errors to expect with white noise of {design.noise:.2%} of the valve's step:",
            table([["parameter", "value", "this inlet", "best single pulse"], *rows], right=[1]),
        ]
    )
