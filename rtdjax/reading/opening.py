"""The tables in a file or frame: one, or one for each sheet."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from rtdjax.data.record import MOST_ROWS
from rtdjax.errors import InputError, check_choice
from rtdjax.reading.daylight import zone_named
from rtdjax.reading.delimited import table_from_text
from rtdjax.reading.encodings import decode
from rtdjax.reading.matlab import is_matlab, matlab_tables
from rtdjax.reading.source import Source, find_sheet, is_workbook, open_source, too_many_rows, workbook_cells
from rtdjax.reading.table import Table, no_numbers, table_from_frame, table_from_rows
from rtdjax.reading.timestamps import DATE_ORDERS

TIME_FORMATS = ("auto", "number", "days", "epoch", "epoch-ms", "mm:ss")
# A sheet with fewer rows holds settings, if there is any other.
_FEWEST_ROWS = 3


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
    time_zone: str | None = None

    def __post_init__(self) -> None:
        check_choice("time format", self.time_format, TIME_FORMATS)
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))
        if self.date_order is not None:
            check_choice("date order", self.date_order, DATE_ORDERS)
        if self.time_zone is not None:
            zone_named(self.time_zone)


def format_of(options: Mapping[str, Any]) -> Format:
    """From those among the options of `read` that are its fields."""
    given = {field.name: options[field.name] for field in dataclasses.fields(Format) if field.name in options}
    if isinstance(missing := given.get("missing"), str | float | int):
        given["missing"] = [missing]
    return Format(**given)


class Opened:
    """A source that can be read again with other options, though it was a stream, and is parsed only once."""

    def __init__(self, source: Any) -> None:
        is_frame = isinstance(source, dict) or hasattr(source, "iloc") or hasattr(source, "lazy")
        self._source: Any = source if is_frame else open_source(source)
        self._tables: dict[Any, list[Table]] = {}
        self._sheets: list[str] = []
        self.path = "" if is_frame else self._source.path
        self.name = "the data frame" if is_frame else self._source.name

    def tables(self, written: Format) -> list[Table]:
        if (key := (written.encoding, written.separator, written.decimal)) not in self._tables:
            self._tables[key] = [self._finished(table, written) for table in self._parsed(written)]
        tables = self._tables[key]
        if written.sheet is None or not self._sheets:
            return [table for table in tables if len(table.lines) >= _FEWEST_ROWS] or tables[:1]
        sheet = find_sheet(self._sheets, written.sheet)
        if not (chosen := [table for table in tables if table.sheet in (sheet, None)]):
            raise no_numbers(f"The sheet '{sheet}' of {self.name}")
        return chosen

    def _parsed(self, written: Format) -> list[Table]:
        source, tables = self._source, {}
        if not isinstance(source, Source):
            return [table_from_frame(source)]
        if is_matlab(source):
            self._sheets = list(tables := matlab_tables(source))
        elif is_workbook(source):
            self._sheets = list(sheets := workbook_cells(source))
            for name, rows in sheets.items():
                with contextlib.suppress(*[InputError] * (len(sheets) > 1)):  # a sheet of remarks
                    tables[name] = table_from_rows(source.name, rows)
        else:
            text, steps = decode(source, written.encoding)
            table = table_from_text(source.name, text, source.content, written.separator, written.decimal)
            table.steps[:0] = steps
            return [table]
        if not tables:
            raise no_numbers(source.name)
        for name, table in tables.items() if len(self._sheets) > 1 else ():
            table.sheet = name
            table.steps.insert(0, f"Read the sheet '{name}' (--sheet).")
        return list(tables.values())

    def _finished(self, table: Table, written: Format) -> Table:
        if len(table.lines) > MOST_ROWS:
            raise too_many_rows(table.name)
        table.decimal, table.path = written.decimal, self.path
        return table.with_plain_numbers()


def opened(source: Any) -> Opened:
    return source if isinstance(source, Opened) else Opened(source)
