"""A table of raw cells with named columns."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rtdjax.data.units import ratio, standard, unit_of
from rtdjax.errors import InputError
from rtdjax.reading.cells import (
    SWITCHES,
    decimal_marks,
    is_missing,
    is_moment,
    is_value,
    quantity_of,
    to_number,
    to_numbers,
)
from rtdjax.reading.layout import HEAD_ROWS, filled, find_layout, header_names, opening_notes

# The share of a column's cells that must be switch positions, or have units, for it to be read so.
_MOSTLY = 0.8


@dataclasses.dataclass(eq=False)
class Table:
    """`lines` gives each row's line in the file; `notes` are lines of text with their own."""

    name: str
    names: list[str]
    columns: list[pd.Series]
    lines: np.ndarray
    notes: list[tuple[int, str]] = dataclasses.field(default_factory=list)
    steps: list[str] = dataclasses.field(default_factory=list)
    decimal: str | None = None
    usual_decimal: str | None = None
    has_header: bool = True
    path: str = ""
    # The lines with nothing on them, which are told from rows of missing readings only when asked.
    blank_lines: Callable[[], Sequence[int]] = tuple

    # Its name in a workbook of several.
    sheet: str | None = None
    # The columns by which its rows were picked from a longer table.
    picked: frozenset[int] = frozenset()

    def __post_init__(self) -> None:
        self.sample, self.numbers = functools.cache(self._sample), functools.cache(self._numbers)
        self.kind, self.readable = functools.cache(self._kind), functools.cache(self._readable)
        # The time axes that have been worked out, which for timestamps is slow.
        self.axes: dict[Any, Any] = {}

    def only(self, rows: np.ndarray) -> "Table":
        lines = self.lines[rows]
        return dataclasses.replace(
            self,
            columns=[cells.iloc[rows].reset_index(drop=True) for cells in self.columns],
            lines=lines,
            notes=[note for note in self.notes if lines[0] - 1 <= note[0] <= lines[-1]],
            steps=list(self.steps),
        )

    def with_plain_numbers(self) -> "Table":
        """ON and OFF become 1 and 0, and a unit in every cell moves to the header."""
        names, columns = list(self.names), list(self.columns)
        for column, cells in enumerate(self.columns):
            if pd.api.types.is_bool_dtype(cells.dtype):
                columns[column] = cells.astype(float)
            if self.kind(column) != "text":
                continue
            sample = self.sample(column)
            if np.mean([str(cell).strip().lower() in SWITCHES for cell in sample]) >= _MOSTLY:
                columns[column] = _mapped(cells, lambda cell: SWITCHES.get(str(cell).strip().lower(), cell))
            elif len(units := [one[1] for one in map(quantity_of, sample) if one]) >= max(
                _MOSTLY * len(sample), 3
            ):
                unit = Counter(units).most_common(1)[0][0]
                columns[column] = _mapped(cells, functools.partial(_in_unit, unit=unit))
                names[column] += f" ({unit})" * (not unit_of(names[column]))
        is_same = all(new is old for new, old in zip(columns, self.columns, strict=True))
        return self if is_same else dataclasses.replace(self, names=names, columns=columns)

    def _sample(self, column: int) -> list[Any]:
        cells = self.columns[column]
        spread = cells.iloc[:: len(cells) // 200 + 1]
        present = [cell for cell in spread if not is_missing(cell)]
        if len(present) < 20 and len(spread) < len(cells):
            cells = cells.dropna()
            present = [cell for cell in cells.iloc[:: len(cells) // 2000 + 1] if not is_missing(cell)]
        return present

    def _kind(self, column: int) -> str:
        """One of "number", "moment" (dates and times), "text" or "empty", by most of its cells."""
        if not (sample := self.sample(column)):
            return "empty"
        if pd.api.types.is_numeric_dtype(self.columns[column].dtype):
            return "number"
        kinds = Counter("moment" if is_moment(c) else "number" if is_value(c) else "text" for c in sample)
        return kinds.most_common(1)[0][0]

    def _numbers(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """As `cells.to_numbers`."""
        usual = self.usual_decimal
        if not pd.api.types.is_numeric_dtype(self.columns[column].dtype):
            marks = decimal_marks(cell for other in range(len(self.columns)) for cell in self.sample(other))
            usual = next(iter(marks)) if len(marks) == 1 else None if marks else usual
        return to_numbers(self.columns[column], self.names[column], self.lines, self.decimal, usual)

    def _readable(self, column: int) -> np.ndarray:
        """For a look at a column that may never be used: a bad cell is NaN, and stops nothing."""
        try:
            return self.numbers(column)[0]
        except InputError:
            texts = self.columns[column].astype(str).str.replace(",", ".")
            return np.asarray(pd.to_numeric(texts, errors="coerce"), dtype=float)


def _mapped(cells: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    codes, distinct = pd.factorize(cells.astype(object))
    return pd.Series(np.array([*map(function, distinct), np.nan], dtype=object)[codes]).infer_objects()


def _in_unit(cell: Any, unit: str) -> Any:
    """The bare number. One in a unit that does not convert stays as it is, and is refused if it is used."""
    if (found := quantity_of(cell)) is None:
        return cell
    number, own = found
    if own == unit:
        return number
    factor = ratio(standard(own), standard(unit))
    return cell if factor is None else factor * to_number(number, "," if "," in number else ".")


def no_numbers(name: str) -> InputError:
    return InputError(
        f"{name} holds no table of numbers. It needs a column of times and a column of readings."
    )


def table_from_rows(name: str, rows: list[list[Any]]) -> Table:
    """From the cells of a sheet."""
    if (layout := find_layout(rows[:HEAD_ROWS])) is None:
        raise no_numbers(name)
    names = header_names(rows, layout, max(map(len, rows)))
    notes, steps = opening_notes(rows, layout)
    frame = pd.DataFrame(rows[layout.first :], dtype=object)
    frame = frame.mask(frame == "").infer_objects()
    lines = np.arange(layout.first, len(rows)) + 1
    table = Table(
        name,
        names,
        [cells for _, cells in frame.items()],
        lines,
        notes,
        steps,
        has_header=bool(layout.header),
    )
    table.blank_lines = lambda: [line for line, row in enumerate(rows, 1) if not filled(row)]
    return table


def table_from_frame(frame: Any) -> Table:
    """From a pandas or polars frame, or a dict of columns. A pandas index that says something is a column."""
    if hasattr(frame, "collect"):
        frame = frame.collect()
    if hasattr(frame, "get_columns"):
        frame = dict(zip(frame.columns, map(_from_polars, frame.get_columns()), strict=True))
    try:
        frame = pd.DataFrame(frame)
    except ValueError as error:
        raise InputError(f"Cannot make a table of this: {error}.") from None
    index = frame.index
    if index.name is not None or not pd.api.types.is_integer_dtype(index.dtype):
        frame = frame.reset_index(
            names="time" if index.name is None and index.nlevels == 1 and "time" not in frame else None,
            allow_duplicates=True,
        )
    if frame.empty:
        raise InputError("The data frame is empty.")
    columns = [frame.iloc[:, column].reset_index(drop=True) for column in range(frame.shape[1])]
    has_header = not all(isinstance(name, int) for name in frame.columns)
    names = [str(name) if has_header else f"column {number}" for number, name in enumerate(frame.columns, 1)]
    return Table("the data frame", names, columns, np.arange(len(frame)) + 1, has_header=has_header)


def _from_polars(column: Any) -> Any:
    if not (column.dtype.is_numeric() or column.dtype.is_temporal()):
        return column.to_list()
    zone = getattr(column.dtype, "time_zone", None)
    return column.to_numpy() if zone is None else pd.to_datetime(column.to_numpy(), utc=True).tz_convert(zone)
