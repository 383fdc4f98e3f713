"""A tracked residence time as plain text."""

from typing import TYPE_CHECKING

import numpy as np

from rtdjax.report.numbers import in_a_line, number, table
from rtdjax.report.text import section

if TYPE_CHECKING:
    from rtdjax.tracking.offline import Track

_ROWS_SHOWN = 12


def track_rows(track: "Track") -> list[list[str]]:
    unit, (poles, inputs, dead) = track.record.time_unit, track.orders
    rows = [
        [
            "Model",
            f"ARX with {poles} pole(s), {inputs} input term(s) and {dead} dead sample(s); gain "
            f"{track.gain:.4g}",
        ],
        ["Free run", f"R² {track.validation:.3f} on data kept aside"],
    ]
    if np.isnan(track.mean_residence_time.value):
        return [["Residence time", "none can be given"], rows[1]]
    ends = (number(own) for own in (track.residence_time.min(), track.residence_time.max()))
    return [
        ["Residence time", f"{in_a_line(track.mean_residence_time, unit)} at the mean flow"],
        ["Of which", f"dead time {number(track.dead_time)}, mixing {number(track.mixing_time)}"],
        ["Over the record", f"{' to '.join(ends)} {unit}"],
        *rows,
    ]


def sample_rows(track: "Track") -> list[list[str]]:
    """A few rows from the whole record."""

    def shown(value: float, error: float) -> str:
        return f"{number(value, error)} ± {number(error, error)}"

    every = np.column_stack(list(track.columns().values()))
    chosen = every[np.unique(np.linspace(0, len(every) - 1, _ROWS_SHOWN).astype(int))]
    rows = ([f"{row[0]:.7g}", shown(*row[1:3]), shown(*row[3:])] for row in chosen if np.isfinite(row[1]))
    return [["time", "residence time at that flow", "age of what leaves"], *rows]


def track_text(track: "Track", warnings: bool = True) -> str:
    parts, rows = [table(track_rows(track))], sample_rows(track)
    parts += [
        f"{table(rows, right=[0])}\nFor all {len(track.time)} rows, give --output FILE.csv or --json."
    ] * (len(rows) > 1)
    return "\n\n".join(
        parts
        + section("What was assumed or done", track.steps)
        + section("Warnings", track.warnings if warnings else ())
    )
