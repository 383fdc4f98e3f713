"""The rows of a table that go by one time, in its order, with their readings and notes."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rtdjax.data.censoring import BELOW
from rtdjax.data.record import Note
from rtdjax.errors import InputError, OpenChoice, shorten
from rtdjax.reading.cells import decimal_marks, is_missing, is_value, limit_of, to_numbers
from rtdjax.reading.columns import listing, see_inspect
from rtdjax.reading.layout import is_comment, row_text
from rtdjax.reading.opening import Format
from rtdjax.reading.table import Table
from rtdjax.reading.time_axis import TimeAxis, time_axis

# What loggers write for a missing reading.
SENTINELS = (-999, -999.9, -999.25, -999.99, -9999, -9999.9, -99999, 9999, 99999)
_LEAST_SENTINEL = min(map(abs, SENTINELS))
_MOST_NOTES = 1000


class Readings(NamedTuple):
    """NaN where there is none. `censored` is as in `Record`; `remarks` stood in the place of a reading."""

    values: np.ndarray
    censored: np.ndarray | None
    remarks: list[Note]


class Log:
    """`rows` picks the table's rows that have a time, earliest first. `members` are its columns.

    Where the time starts again, the rows are left in the file's order, and `runs` gives a log for each run.
    """

    def __init__(
        self, table: Table, written: Format, time: tuple[int, ...] | float, members: Sequence[int]
    ) -> None:
        self.table, self.written, self.steps, self.warnings = table, written, [], []
        self._notes, self.members = list(table.notes), list(members)
        if isinstance(time, tuple):
            self.members = sorted({*members, *time})
            self.axis = time_axis(table, time, written)
            self._sort_out_timeless(time)
        else:
            self.axis = self._evenly_spaced(time)
        self.steps += self.axis.steps
        self.warnings += self.axis.warnings
        timed = ~np.isnan(self.axis.values)
        self._take(np.arange(len(timed)) if timed.all() else np.flatnonzero(timed))

    def _take(self, rows: np.ndarray, may_restart: bool = True) -> None:
        self.restarts: list[int] = []
        self.rows = self._in_order(rows, may_restart)
        self._is_every_row = self.rows is rows and len(rows) == len(self.table.lines)
        self.time = self.of_rows(self.axis.values)

    def runs(self) -> list["Log"]:
        if not self.restarts:
            return [self]
        runs, after = [], 0
        for rows in map(np.sort, np.split(self.rows, self.restarts)):
            run, last = copy.copy(self), self.table.lines[rows[-1]]
            run._notes = [note for note in self._notes if after < note[0] <= last]
            run.steps, run.warnings, after = list(self.steps), list(self.warnings), last
            run._take(rows, may_restart=False)
            runs.append(run)
        return runs

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        return values if self._is_every_row else values[self.rows]

    def _row(self, row: int) -> list[Any]:
        return [self.table.columns[column].iat[row] for column in self.members]

    def _empty_rows(self) -> np.ndarray:
        return np.all([self.table.columns[column].isna().to_numpy() for column in self.members], axis=0)

    def _evenly_spaced(self, dt: float) -> TimeAxis:
        table = self.table
        has_number, has_text = np.zeros((2, len(table.lines)), dtype=bool)
        for column, cells in enumerate(table.columns):
            if table.kind(column) == "number":
                has_number |= ~np.isnan(table.readable(column))
                if not pd.api.types.is_numeric_dtype(cells.dtype):
                    has_text |= ~cells.map(is_missing).to_numpy(dtype=bool)
            elif table.kind(column) == "moment":
                has_number |= cells.map(is_value).to_numpy(dtype=bool)
        has_text &= ~has_number
        for row in np.flatnonzero(has_text).tolist():
            has_number[row] = any(limit_of(cell)[0] for cell in self._row(row))
        is_note = has_text & ~has_number
        self._notes += [
            (table.lines[row], row_text(self._row(row))) for row in np.flatnonzero(is_note)[:_MOST_NOTES]
        ]
        blank, used = np.array(table.blank_lines(), dtype=int), table.lines[has_number]
        is_sample = ~is_note & ~np.isin(table.lines, blank) & (table.lines <= used.max(initial=0))
        if used.size and (blank := blank[(blank > used[0]) & (blank < used[-1])]).size:
            self.warnings.append(
                f"Skipped {blank.size} empty line(s), first line {blank[0]}. If they stand for missing "
                "readings, every later time is wrong: write NaN in them."
            )
        return TimeAxis(np.where(is_sample, (np.cumsum(is_sample) - 1) * dt, np.nan), "", None, [])

    def _sort_out_timeless(self, columns: tuple[int, ...]) -> None:
        """A row without a time is empty, a note, or a reading that has to be left out."""
        table, left_out = self.table, []
        timeless = np.flatnonzero(np.isnan(self.axis.values))
        timeless = timeless[~self._empty_rows()[timeless]] if timeless.size else timeless
        if len(timeless) > max(_MOST_NOTES * 10, len(table.lines) // 2):
            raise InputError(
                f"Most rows have no readable time in column {listing(table, columns)}. Choose another with "
                f"--time. {see_inspect(table)}"
            )
        for row in timeless.tolist():
            cells = self._row(row)
            stamp, placed = table.columns[columns[-1]].iat[row], zip(self.members, cells, strict=True)
            readings = any(is_value(cell) for column, cell in placed if column not in columns)
            if is_comment(cells) or not (readings or is_value(stamp)):
                if any(not is_missing(cell) for cell in cells):
                    self._notes.append((table.lines[row], row_text(cells)))
            elif is_missing(stamp):
                left_out.append(table.lines[row])
            elif str(stamp).strip().lstrip("+-")[:1].isdigit() or is_value(stamp):
                raise InputError(
                    f"Cannot read the time '{shorten(stamp)}' in line {table.lines[row]} of {table.name}. "
                    "Correct it, or check --date-order."
                )
            else:
                self._notes.append((table.lines[row], row_text(cells)))
                self.warnings.append(
                    f"Line {table.lines[row]} has no time, and was kept only as a note: "
                    f"'{shorten(row_text(cells))}'."
                )
        if left_out:
            self.warnings.append(
                f"Left out {len(left_out)} row(s) with readings but no time, first line {left_out[0]}."
            )

    def _in_order(self, rows: np.ndarray, may_restart: bool) -> np.ndarray:
        if rows.size == 0:
            raise InputError(f"{self.table.name} has no row with a time. Check --time.")
        if np.any(endless := np.isinf(self.axis.values)):
            raise InputError(
                f"The time in line {self.table.lines[endless][0]} of {self.table.name} is infinite. Correct "
                "it."
            )
        changes = np.diff(self.axis.values if rows.size == len(self.axis.values) else self.axis.values[rows])
        self.newest_first = bool(
            (backwards := np.count_nonzero(changes < 0)) and backwards > np.sum(changes > 0)
        )
        if self.newest_first:
            rows, changes = rows[::-1], -changes[::-1]
            self.steps.append("The newest row comes first; reversed the rows.")
        if np.any(back := changes < 0):
            line, time = self.table.lines[rows[1:][back][0]], self.axis.values[rows]
            order = np.argsort(time, kind="stable")
            overlap = np.sum(time < np.maximum.accumulate(time))
            interleave = overlap > 3 * back.sum() and np.sum(np.diff(order) != 1) > 3 * back.sum()
            if may_restart and back.sum() <= 0.15 * len(rows) and interleave:
                # A step back of a few rows is disorder within a run.
                far = -changes > min(3 * np.median(np.abs(changes)), -changes.min() / 2)
                self.restarts = (np.flatnonzero(far) + 1).tolist()
                return rows
            self.warnings.append(
                f"The time goes backwards {back.sum()} time(s), first in line {line}; sorted the rows by "
                "time."
            )
            rows = rows[order]
        return rows

    def signal(self, column: int, role: str) -> Readings:
        """A column's readings in order of time."""
        table, name, remarks, censored = self.table, self.table.names[column], [], None
        if table.kind(column) != "number":
            example = f", such as '{shorten(table.sample(column)[0])}'" if table.sample(column) else ""
            raise InputError(
                f"Column '{name}' holds no numbers but is "
                f"{table.kind(column).replace('moment', 'times')}{example}. Choose another for --{role}. "
                f"{see_inspect(table)}"
            )
        values, is_text = map(self.of_rows, table.numbers(column))
        lines = self.of_rows(table.lines)
        declared = {str(word).strip().lower() for word in self.written.missing}
        limited = {}
        for row in np.flatnonzero(is_text):
            text = str(table.columns[column].iat[self.rows[row]]).strip()
            if text.lower() in declared:
                continue
            if role in ("outlet", "inlet") and limit_of(text)[0]:
                limited[row] = text
                continue
            if text.lstrip("<>≤≥~+-.( ")[:1].isdigit() and sum(c.isalpha() for c in text) < 6:
                raise InputError(
                    f"'{shorten(text)}' in column '{name}', line {lines[row]}, is not a plain number. "
                    f"Correct it, or give --missing '{shorten(text)}' to leave such readings out."
                )
            remarks.append(Note(float(self.time[row]), text))
        if declared:
            values = np.where(np.isin(values, [_as_number(word) for word in declared]), np.nan, values)
        if limited:
            values, censored = self._with_limits(values, limited, column, role)
        _check_numbers(name, values, lines)
        if np.any(absent := np.isnan(values)):
            self.steps.append(
                f"'{shorten(name)}' has no reading in {absent.sum()} of {len(values)} rows, first line "
                f"{lines[absent][0]}."
            )
        return Readings(values, censored, remarks[:_MOST_NOTES])

    def _with_limits(
        self, values: np.ndarray, cells: dict[int, str], column: int, role: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Each of these `cells` becomes its limit: by default, the least reading above zero."""
        table, rows, values, sides = self.table, list(cells), values.copy(), np.zeros(len(values))
        name, lines = table.names[column], self.of_rows(table.lines)[rows]
        sides[rows], texts = zip(*map(limit_of, cells.values()), strict=True)
        usual = next(iter(decimal_marks(table.sample(column))), table.usual_decimal)
        limits = to_numbers(pd.Series(texts, dtype=object), name, lines, table.decimal, usual)[0]
        values[rows] = np.where(np.isnan(limits), np.min(values[values > 0], initial=np.inf), limits)
        values[np.isinf(values) & (sides != 0)] = np.nan
        said = f"{len(rows)} reading(s) of '{shorten(name)}', such as '{shorten(cells[rows[0]])}',"
        if role == "outlet":
            self.steps.append(f"{said} are known only to lie beyond a limit; --missing leaves them out.")
            return values, sides
        self.steps.append(f"{said} were taken at half of a lower limit, or at an upper one.")
        return np.where(sides == BELOW, values / 2, values), None

    def notes(self, every_text: bool = False) -> list[Note]:
        """Lines of text, and the odd remark in a column of text, each at the first row from it on.

        In a log of events, `every_text` is one.
        """
        table, found = self.table, [] if every_text else list(self._notes)
        for column in self.members:
            if table.kind(column) in ("text", "empty"):
                cells = table.columns[column].iloc[self.rows]
                lines, cells = table.lines[self.rows][cells.notna().to_numpy()], cells.dropna()
                if len(cells) <= (
                    _MOST_NOTES if every_text else max(3, min(len(self.rows) // 5, _MOST_NOTES))
                ):
                    placed = zip(lines, cells, strict=True)
                    found += [(line, str(cell).strip()) for line, cell in placed if not is_missing(cell)]
        if not found:
            return []
        direction = -1 if self.newest_first else 1
        by_line = np.argsort(direction * table.lines[self.rows], kind="stable")
        lines, time = direction * table.lines[self.rows][by_line], self.time[by_line]
        ordered = sorted(set(found), key=lambda note: direction * note[0])
        return [
            Note(float(time[min(np.searchsorted(lines, direction * line), len(time) - 1)]), text)
            for line, text in ordered
        ]


def _check_numbers(name: str, values: np.ndarray, lines: np.ndarray) -> None:
    if not (np.fmax.reduce(values) >= _LEAST_SENTINEL or np.fmin.reduce(values) <= -_LEAST_SENTINEL):
        return
    if np.any(endless := np.isinf(values)):
        raise InputError(
            f"Column '{name}' is infinite in line {lines[endless][0]}. Correct it, or give --missing inf."
        )
    suspect = np.isin(values, SENTINELS)
    others = np.abs(values[~suspect & ~np.isnan(values)])
    if suspect.any() and others.size and others.max() < np.abs(values[suspect]).min() / 2:
        raise OpenChoice(
            f"{values[suspect][0]:g} in column '{name}', line {lines[suspect][0]}, looks like a code "
            f"for a missing reading. Give --missing={values[suspect][0]:g} to leave those out, or "
            "correct it."
        ).offering([{"missing": [f"{code:g}" for code in np.unique(values[suspect])]}])


def _as_number(word: str) -> float:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return np.nan
