"""One logger's file: rows in order of time, with the notes between them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rtdjax.data.censoring import BELOW
from rtdjax.data.record import MOST_ROWS, Note
from rtdjax.errors import InputError, check_choice, shorten
from rtdjax.reading.cells import decimal_marks, is_missing, is_value, limit_of, to_numbers
from rtdjax.reading.columns import Column, find_column, guess_time, listing, with_partner
from rtdjax.reading.delimited import table_from_text
from rtdjax.reading.source import decode, is_workbook, open_source, too_many_rows, workbook_cells
from rtdjax.reading.table import Table, is_comment, row_text, table_from_frame, table_from_rows
from rtdjax.reading.time_axis import TIME_FORMATS, TimeAxis, time_axis
from rtdjax.reading.timestamps import DATE_ORDERS

# What loggers write for a missing reading.
SENTINELS = (-999, -999.9, -999.25, -999.99, -9999, -9999.9, -99999, 9999, 99999)
_MOST_NOTES = 1000


@dataclasses.dataclass(frozen=True)
class Format:
    """How a file is written, where the user has said so."""

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_format: str = "auto"
    missing: Sequence[str | float] = ()

    def __post_init__(self) -> None:
        check_choice("time format", self.time_format, TIME_FORMATS)
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))
        if self.date_order is not None:
            check_choice("date order", self.date_order, DATE_ORDERS)


def read_table(source: Any, written: Format) -> Table:
    if isinstance(source, Table):
        return source
    if isinstance(source, dict) or hasattr(source, "iloc") or hasattr(source, "lazy"):
        table = table_from_frame(source)
    else:
        opened = open_source(source)
        if is_workbook(opened):
            rows, steps = workbook_cells(opened, written.sheet)
            table = table_from_rows(opened.name, rows)
        else:
            text, steps = decode(opened, written.encoding)
            table = table_from_text(opened.name, text, written.separator, written.decimal)
        table.steps[:0], table.path = steps, opened.path
    if len(table.lines) > MOST_ROWS:
        raise too_many_rows(table.name)
    table.decimal = written.decimal
    return table


class Log:
    """`rows` picks the table's rows that have a time, earliest first; `taken` are the columns in use."""

    def __init__(
        self, table: Table, written: Format, time: Column | None, dt: float | None, taken: set[int]
    ) -> None:
        self.table, self.written, self.steps, self.warnings = table, written, list(table.steps), []
        self._notes = list(table.notes)
        # Of the outlet, as in `Record`, once it has been read.
        self.censored: np.ndarray | None = None
        if dt is not None:
            if time is not None or not 0 < dt < np.inf:
                raise InputError(
                    "--dt must be above zero, and is only for a file without a time column (--time)."
                )
            self.taken, self.axis = set(taken), self._evenly_spaced(dt)
        else:
            columns = (
                guess_time(table, taken)
                if time is None
                else with_partner(table, find_column(table, time, "--time"))
            )
            if table.kind(columns[0]) not in ("number", "moment"):
                raise InputError(
                    f"Column {listing(table, columns)} holds no times that can be read. Choose another with "
                    "--time."
                )
            if time is None:
                self.steps.append(f"Time: column {listing(table, columns)} (--time).")
            self.taken = taken | set(columns)
            self.axis = time_axis(table, columns, written.time_format, written.date_order)
            self._sort_out_timeless(columns)
        self.steps += self.axis.steps
        self.rows = self._in_order(np.flatnonzero(~np.isnan(self.axis.values)))
        self._is_every_row = len(self.rows) == len(table.lines) and bool(
            np.all(self.rows[1:] > self.rows[:-1])
        )
        self.time = self.of_rows(self.axis.values)

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        return values if self._is_every_row else values[self.rows]

    def _row(self, row: int) -> list[Any]:
        return [cells.iat[row] for cells in self.table.columns]

    def _empty_rows(self) -> np.ndarray:
        return np.all([cells.isna().to_numpy() for cells in self.table.columns], axis=0)

    def _evenly_spaced(self, dt: float) -> TimeAxis:
        table = self.table
        numeric = [column for column in range(len(table.names)) if table.kind(column) == "number"]
        read = [table.numbers(column) for column in numeric]
        has_number = (
            np.any([~np.isnan(values) for values, _ in read], axis=0)
            if read
            else np.zeros(len(table.lines), bool)
        )
        has_text = ~has_number & np.any([text for _, text in read] or [False], axis=0)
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

    def _sort_out_timeless(self, columns: list[int]) -> None:
        """A row without a time is empty, a note, or a reading that has to be left out."""
        table, left_out = self.table, []
        timeless = np.flatnonzero(np.isnan(self.axis.values))
        timeless = timeless[~self._empty_rows()[timeless]] if timeless.size else timeless
        if len(timeless) > max(_MOST_NOTES * 10, len(table.lines) // 2):
            raise InputError(
                f"Most rows have no readable time in column {listing(table, columns)}. Choose another with "
                "--time."
            )
        for row in timeless.tolist():
            cells = self._row(row)
            stamp = cells[columns[-1]]
            readings = any(is_value(cell) for column, cell in enumerate(cells) if column not in columns)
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

    def _in_order(self, rows: np.ndarray) -> np.ndarray:
        if rows.size == 0:
            raise InputError(f"{self.table.name} has no row with a time. Check --time.")
        if np.any(endless := np.isinf(self.axis.values)):
            raise InputError(
                f"The time in line {self.table.lines[endless][0]} of {self.table.name} is infinite. Correct "
                "it."
            )
        changes = np.diff(self.axis.values if rows.size == len(self.axis.values) else self.axis.values[rows])
        self.newest_first = bool(np.sum(changes < 0) > np.sum(changes > 0))
        if self.newest_first:
            rows, changes = rows[::-1], -changes[::-1]
            self.steps.append("The newest row comes first; reversed the rows.")
        if np.any(back := changes < 0):
            line, time = self.table.lines[rows[1:][back][0]], self.axis.values[rows]
            order = np.argsort(time, kind="stable")
            overlap = np.sum(time < np.maximum.accumulate(time))
            if (
                back.sum() <= 0.1 * len(rows)
                and overlap > 3 * back.sum()
                and np.sum(np.diff(order) != 1) > 3 * back.sum()
            ):
                raise InputError(
                    f"The time starts again in line {line} of {self.table.name}, as in a second run or when "
                    "a clock is put back. Split the file there, or correct the times."
                )
            self.warnings.append(
                f"The time goes backwards {back.sum()} time(s), first in line {line}; sorted the rows by "
                "time."
            )
            rows = rows[order]
        return rows

    def signal(self, column: int, role: str) -> np.ndarray:
        """A column's readings in order of time, NaN where there is none."""
        table, name = self.table, self.table.names[column]
        self.taken.add(column)
        if table.kind(column) != "number":
            example = f", such as '{shorten(table.sample(column)[0])}'" if table.sample(column) else ""
            raise InputError(
                f"Column '{name}' holds no numbers but is "
                f"{table.kind(column).replace('moment', 'times')}{example}. Choose another for --{role}."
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
            if text.lstrip("<>≤≥~+-. ")[:1].isdigit() and sum(c.isalpha() for c in text) < 6:
                raise InputError(
                    f"'{shorten(text)}' in column '{name}', line {lines[row]}, is not a plain number. "
                    f"Correct it, or give --missing '{shorten(text)}' to leave such readings out."
                )
            self._notes.append((lines[row], text))
        if declared:
            values = np.where(np.isin(values, [_as_number(word) for word in declared]), np.nan, values)
        if limited:
            values = self._with_limits(values, limited, column, role)
        if np.any(endless := np.isinf(values)):
            raise InputError(
                f"Column '{name}' is infinite in line {lines[endless][0]}. Correct it, or give --missing inf."
            )
        suspect = np.isin(values, SENTINELS)
        if (
            suspect.any()
            and not suspect.all()
            and np.nanmax(np.abs(values[~suspect])) < np.abs(values[suspect]).min() / 2
        ):
            raise InputError(
                f"{values[suspect][0]:g} in column '{name}', line {lines[suspect][0]}, looks like a code "
                f"for a missing reading. Give --missing={values[suspect][0]:g} to leave those out, or "
                "correct it."
            )
        if np.any(absent := np.isnan(values)):
            self.steps.append(
                f"'{shorten(name)}' has no reading in {absent.sum()} of {len(values)} rows, first line "
                f"{lines[absent][0]}."
            )
        return values

    def _with_limits(self, values: np.ndarray, cells: dict[int, str], column: int, role: str) -> np.ndarray:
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
            self.censored = sides
            self.steps.append(f"{said} are known only to lie beyond a limit; --missing leaves them out.")
            return values
        self.steps.append(f"{said} were taken at half of a lower limit, or at an upper one.")
        return np.where(sides == BELOW, values / 2, values)

    def notes(self) -> list[Note]:
        """Lines of text, and the odd remark in a column of text, each at the first row from it on."""
        table, found = self.table, list(self._notes)
        for column in range(len(table.names)):
            if column not in self.taken and table.kind(column) in ("text", "empty"):
                cells = table.columns[column].iloc[self.rows].dropna()
                if len(cells) <= max(3, min(len(self.rows) // 5, _MOST_NOTES)):
                    lines = table.lines[self.rows][table.columns[column].iloc[self.rows].notna().to_numpy()]
                    found += [
                        (line, str(cell).strip())
                        for line, cell in zip(lines, cells, strict=True)
                        if not is_missing(cell)
                    ]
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


def _as_number(word: str) -> float:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return np.nan
