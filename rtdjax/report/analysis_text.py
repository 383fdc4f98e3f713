"""Engineering figures and test designs as plain text."""

import math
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
    "first": "the outlet goes off specification",
    "last": "it is back for good",
    "length": "time off specification",
    "peak": "share of the disturbance that gets through",
}


def estimate_rows(
    title: str, estimates: Mapping[str, "Estimate"], time_unit: str = "", volume_unit: str = ""
) -> list[list[str]]:
    meanings = _MEANINGS | (
        {"baffling_index": "t10 over volume/flow: 1 for plug flow"} if "dead_volume" in estimates else {}
    )
    units = dict.fromkeys(("mean", "t10", "t50", "t90", "first", "last", "length"), time_unit)
    units |= {name: volume_unit for name in estimates if name.endswith("_volume")}
    units["variance"] = time_unit and f"{time_unit}²"
    rows = [
        [
            name,
            value_text(one),
            units.get(name, ""),
            error_text(one),
            interval_text(one),
            meanings.get(name, ""),
        ]
        for name, one in estimates.items()
    ]
    rows.insert(0, [title, "value", "unit", "error", "95 % interval", ""])
    return rows if any(row[2] for row in rows[1:]) else [row[:2] + row[3:] for row in rows]


def design_text(design: "Design") -> str:
    def error(value: float) -> str:
        return f"± {number(value, value)}" if math.isfinite(value) else "undetermined"

    values = design.model.parameters | {"gain": 1.0, "baseline": 0.0}
    rows = [
        [name, f"{float(values[name]):.4g}", error(own), error(design.pulse_errors[name])]
        for name, own in design.errors.items()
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
