"""Where in a sheet of rows the data begin, and what their columns are called."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from rtdjax.data.units import kind_of
from rtdjax.errors import InputError, shorten
from rtdjax.reading.cells import is_missing, is_value, quantity_of
from rtdjax.reading.source import MOST_COLUMNS

HEAD_ROWS = 1000
_COMMENT = ("#", "//", "%", "!", "*")


class Layout(NamedTuple):
    """The index of the first row of data, the header's rows, and how many cells a row of data has."""

    first: int
    header: list[int]
    width: int
    # The row above the header that names groups of columns, such as each curve with its time.
    titles: int | None = None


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


def without_units(rows: Sequence[Any]) -> Sequence[Any]:
    """If most rows have cells such as "30 s", those as bare numbers. A lone one is a note."""
    sample = rows[:: len(rows) // 40 + 1]
    if sum(any(map(quantity_of, row)) for row in sample) < len(sample) / 2:
        return rows
    return [[(quantity_of(cell) or [cell])[0] for cell in row] for row in rows]


def find_layout(rows: Sequence[Sequence[Any]]) -> Layout | None:
    """Where the data begin in the first rows of a sheet: the first row like the common run of them."""
    rows = without_units(rows)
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
    header = _header_rows(rows, first, is_header)
    # Rows without a reading are rows too, where they are counted for the time.
    while header and first - 1 > header[-1] and _has_no_reading(rows[first - 1], usual, width):
        first -= 1
    return Layout(first, header, width, _title_row(rows, header[0]) if header else None)


def _has_no_reading(row: Sequence[Any], places: set[int], width: int) -> bool:
    is_whole = len(row) >= width and (width > 1 or bool(filled(row)))
    return is_whole and not is_comment(row) and all(is_missing(row[p]) for p in places if p < len(row))


def _title_row(rows: Sequence[Sequence[Any]], header: int) -> int | None:
    """The row above the header, if it has a title over each repeat of a name."""
    if not header or is_comment(rows[header - 1]):
        return None
    names = [str(cell).strip() for cell in rows[header]]
    titled = [place for place, cell in enumerate(rows[header - 1][: len(names)]) if filled([cell])]
    for shift in (0, 1):  # a title may stand over the second column of its pair
        below = [names[place - shift] for place in titled if place >= shift]
        if len(below) == len(titled) > 1 and below[0] and len(set(below)) == 1:
            return header - 1
    return None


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
            or kind_of(text) not in ("", "other")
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
    return names if layout.titles is None else _with_titles(names, rows[layout.titles])


def _with_titles(names: list[str], row: Sequence[Any]) -> list[str]:
    """ "min" and "mAU" under "UV" become "time (min)" and "UV (mAU)"; "conc" under "Run 1", "Run 1 conc"."""
    titles = {place: " ".join(str(cell).split()) for place, cell in enumerate(row) if filled([cell])}
    shift = int(
        min(titles) > 0
        and names.count(names[min(titles) - 1]) >= len(titles)
        and (
            kind_of(names[min(titles) - 1]) in ("time", "volume") or "time" in names[min(titles) - 1].lower()
        )
    )
    titled, title, is_unit_row = [], "", bool(kind_of(names[min(titles) - shift]))
    for place, name in enumerate(names):
        title = titles.get(place + shift, title)
        if title and is_unit_row and place + shift in titles:
            name = f"time ({name})"
        elif title and is_unit_row:
            name = title if name in (title, f"column {place + 1}") else f"{title} ({name})"
        elif title and names.count(name) > 1:
            name = f"{title} {name}"
        titled.append(name)
    return titled


def opening_notes(rows: Sequence[Sequence[Any]], layout: Layout) -> tuple[list[tuple[int, str]], list[str]]:
    """Notes between the header and the data, and what was skipped above."""
    named = (*layout.header, layout.titles)
    others = [index for index in range(layout.first) if filled(rows[index]) and index not in named]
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
