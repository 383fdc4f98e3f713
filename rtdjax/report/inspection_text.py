"""What a file holds, as plain text with small plots."""

from typing import TYPE_CHECKING

from rtdjax.data.output import pasteable
from rtdjax.errors import shorten
from rtdjax.reading.shape import sparkline
from rtdjax.report.numbers import table
from rtdjax.report.text import section

if TYPE_CHECKING:
    from rtdjax.reading.inspection import Inspection, SeenCurve

_MOST_ROWS = 12


def inspection_text(found: "Inspection") -> str:
    parts = []
    for sheet in found.sheets or [None]:
        curves = [curve for curve in found.curves if curve.sheet == sheet]
        title = found.file if sheet is None else f"{found.file}, sheet '{sheet}'"
        parts.append(f"{title}: {len(curves)} curve(s)")
        for key in dict.fromkeys(map(_clock, curves)):
            parts.append(_curves([curve for curve in curves if _clock(curve) == key]))
        events = [[event.at, shorten(event.text, 70)] for event in found.events if event.sheet == sheet]
        parts += _listed("Events", events)
    tests = [
        [
            f"{one.number}",
            sparkline(one.readings, one.time, 30),
            f"{one.kind} from {one.rises}, until {one.ends}",
        ]
        for one in found.tests
    ]
    parts += _listed("Tests in the curve of the first command", tests)
    if found.commands:
        parts.append("\n  ".join(["Commands, the likeliest first", *map(pasteable, found.commands)]))
    return "\n\n".join(
        parts + section("Mind" if found.commands else "No command could read it", found.remarks)
    )


def _clock(curve: "SeenCurve") -> tuple:
    return curve.time_name, curve.time_unit, curve.span


def _curves(curves: list["SeenCurve"]) -> str:
    name, unit, (first, last) = _clock(curves[0])
    rows = [
        [
            f"  {shorten(curve.option, 30)}",
            sparkline(curve.readings, curve.time, 30),
            f"{curve.readings.min():.4g} to {curve.readings.max():.4g} {curve.unit}",
            f"{len(curve.time)} readings",
            shorten(curve.name, 30) if curve.option not in curve.name else "",
        ]
        for curve in curves
    ]
    return f"By '{name}', from {first} to {last} {unit * (':' not in last)}".rstrip() + f"\n{table(rows)}"


def _listed(title: str, rows: list[list[str]]) -> list[str]:
    more = f"\n  and {len(rows) - _MOST_ROWS} more, listed in the JSON" * (len(rows) > _MOST_ROWS)
    return [f"{title}\n{table([['', *row] for row in rows[:_MOST_ROWS]])}{more}"] if rows else []
