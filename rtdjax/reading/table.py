"""A table of raw cells with named columns, and where in a sheet of rows it begins."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rtdjax.errors import InputError, shorten
from rtdjax.reading.cells import decimal_marks, is_missing, is_moment, is_value, to_numbers
from rtdjax.reading.source import MOST_COLUMNS

HEAD_ROWS = 1000
_COMMENT = ("#", "//", "%", "!", "*")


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

    def __post_init__(self) -> None:
        self.sample, self.numbers = functools.cache(self._sample), functools.cache(self._numbers)

    def _sample(self, column: int) -> list[Any]:
        cells = self.columns[column]
        spread = cells.iloc[:: len(cells) // 200 + 1]
        present = [cell for cell in spread if not is_missing(cell)]
        if len(present) < 20 and len(spread) < len(cells):
            cells = cells.dropna()
            present = [cell for cell in cells.iloc[:: len(cells) // 2000 + 1] if not is_missing(cell)]
        return present

    def kind(self, column: int) -> str:
        """ "number", "moment" (dates and times), "text" or "empty", by most of its cells."""
        if not (sample := self.sample(column)):
            return "empty"
        if pd.api.types.is_bool_dtype(self.columns[column].dtype):
            return "text"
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


class Layout(NamedTuple):
    """The index of the first row of data, the header's rows, and how many cells a row of data has."""

    first: int
    header: list[int]
    width: int


def filled(row: Sequence[Any]) -> list[Any]:
    return [cell for cell in row if not (cell.strip() == "" if isinstance(cell, str) else pd.isna(cell))]


def is_comment(row: Sequence[Any]) -> bool:
    if row and isinstance(row[0], str) and row[0][:1].isdigit():
        return False
    cells = filled(row)
    return (
        bool(cells)
        and isinstance(cells[0], str)
        and cells[0].lstrip().startswith(_COMMENT)
        and not is_missing(cells[0])
    )


def find_layout(rows: Sequence[Sequence[Any]]) -> Layout | None:
    """Where the data begin in the first rows of a sheet: the first row like the common run of them."""
    places = [
        frozenset() if is_comment(row) else frozenset(i for i, c in enumerate(row) if is_value(c))
        for row in rows
    ]
    if not any(places):
        return None
    tally = Counter(place for own in places for place in own)
    usual = {place for place, count in tally.items() if count >= 0.5 * max(tally.values())}
    width = Counter(len(row) for row, own in zip(rows, places, strict=True) if own & usual).most_common(1)[0][
        0
    ]

    def is_data(index: int) -> bool:
        words = [p for p in usual - places[index] if p < len(rows[index]) and not is_missing(rows[index][p])]
        lone_title = len(rows[index]) == 1 < width and not any(map(is_data, range(max(index - 1, 0), index)))
        return bool(places[index] & usual) and not words and not lone_title

    def is_header(index: int) -> bool:
        if places[index] >= usual:
            return False
        named = [p for p in usual if p < len(rows[index]) and filled(rows[index][p : p + 1])]
        words = [p for p in named if not is_value(rows[index][p]) and not is_missing(rows[index][p])]
        return len(named) >= max(len(usual) - 1, min(2, len(usual))) and len(words) >= 0.5 * len(named)

    data = [index for index in range(len(rows)) if is_data(index)]
    if not data:
        return None
    # Numbers in a block of settings above the header are not data: take the header that most data follow.
    first = data[0]
    above = [i for i in range(data[0], data[len(data) // 2]) if is_header(i) and not is_comment(rows[i])]
    before = [i for i in data if above and i < above[0]]
    is_settings = (len(before) < 2 and not any(map(is_header, range(first)))) or any(
        len(rows[i]) != width for i in before
    )
    if above and (is_settings or any(len(places[i]) < len(usual) for i in before)):
        first = next(index for index in data if index > above[0])
    return Layout(first, _header_rows(rows, first, is_header), width)


def _header_rows(rows: Sequence[Sequence[Any]], first: int, is_header: Any) -> list[int]:
    """The row of names nearest the data, with a row of units if there is one."""
    candidates = [index for index in range(first) if is_header(index)]
    plain = [
        index
        for index in candidates
        if not is_comment(rows[index]) or str(filled(rows[index])[0]).strip() in ("#", "%")
    ]
    candidates = plain if plain and not all(_is_units(rows[index]) for index in plain) else candidates
    if not candidates:
        return []
    names = next((index for index in reversed(candidates) if not _is_units(rows[index])), candidates[0])
    if candidates[-1] - names > 3:
        return [candidates[-1]]
    units = [i for i in range(names + 1, first) if filled(rows[i]) and _is_units(rows[i])]
    return [names, *units[:1]]


_UNITS = (
    "- s sec secs second seconds ms min mins minute minutes h hr hrs hour hours d day days v mv volt volts "
    "a ma ppm ppb % au a.u. ntu k °c degc l ml m3 m³ kg g pa bar counts cps ts rn smp avg utc unit units 1"
)


def _is_units(row: Sequence[Any]) -> bool:
    def is_unit(cell: Any) -> bool:
        text = str(cell).strip().lower()
        bracketed = text[:1] in "([" and text[-1:] in ")]"
        ratio = (
            " " not in text
            and "/" in text
            and len(text) <= 9
            and text not in ("c/c0", "date/time")
            and text[-1] not in ")]"
        )
        return (
            bracketed
            or ratio
            or text.lstrip("# ") in _UNITS.split()
            or text.startswith(("hh:", "yyyy", "dd.", "dd/", "mm/"))
        )

    cells = filled(row)
    return sum(map(is_unit, cells)) > 0.6 * len(cells)


def header_names(rows: Sequence[Sequence[Any]], layout: Layout, width: int) -> list[str]:
    """One name for each column: "name (unit)", or its number where it has none."""
    if width > MOST_COLUMNS:
        raise InputError(
            f"The table has {width:,} columns; the limit is {MOST_COLUMNS:,}. Put one signal in each column."
        )
    names = []
    for column in range(width):
        cells = (rows[index][column] if column < len(rows[index]) else "" for index in layout.header)
        name, unit = [*(" ".join(str(cell).split()) if filled([cell]) else "" for cell in cells), "", ""][:2]
        name = name.lstrip("#%/!* ") or name if column == 0 else name
        unit = unit.lstrip("# ").strip("()[]")
        names.append((f"{name} ({unit})" if name and unit else name) or f"column {column + 1}")
    return names


def opening_notes(rows: Sequence[Sequence[Any]], layout: Layout) -> tuple[list[tuple[int, str]], list[str]]:
    """Notes between the header and the data, and what was skipped above."""
    others = [index for index in range(layout.first) if filled(rows[index]) and index not in layout.header]
    notes = [
        (index + 1, row_text(rows[index])) for index in others if layout.header and index > layout.header[0]
    ]
    titles = others[: len(others) - len(notes)]
    steps = (
        [f"Skipped {len(titles)} line(s) above the table, from '{shorten(row_text(rows[titles[0]]))}'."]
        if titles
        else []
    )
    return notes, steps + ([] if layout.header else ["Found no header; the columns go by their numbers."])


def row_text(row: Sequence[Any]) -> str:
    return " ".join(str(cell).strip() for cell in filled(row))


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
        plain = (
            c.to_numpy() if c.dtype.is_numeric() or c.dtype.is_temporal() else c.to_list()
            for c in frame.get_columns()
        )
        frame = dict(zip(frame.columns, plain, strict=True))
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
