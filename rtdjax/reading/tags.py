"""Long tables, in which a column says whose reading each row is: a probe's tag, or the label of a run."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rtdjax.errors import InputError, shorten
from rtdjax.reading.cells import is_missing
from rtdjax.reading.columns import Column, find_column, see_inspect
from rtdjax.reading.names import is_label_name, plain, suggests
from rtdjax.reading.table import Table

# A curve has at least so many rows.
_FEWEST_ROWS = 4
# Rows are of several curves if this many share each time, or if apart they are this much smoother.
_SHARING, _SMOOTHER = 1.3, 0.4
# Curves on times of their own take turns in at least this share of the rows.
_TURNS = 0.05
# A label that is written in fewer rows than this share holds until the next.
_SPARSE = 0.3


class Tags(NamedTuple):
    """For each row, its place among the `labels`; -1 for none."""

    column: int
    labels: list[str]
    codes: np.ndarray

    def rows(self, label: str) -> np.ndarray:
        return np.flatnonzero(self.codes == self.labels.index(label))

    def matching(self, wanted: Any) -> list[str]:
        """Exactly, else but for case and spaces, else by a part."""
        text = _label(wanted)
        tests = (lambda label: label == text, lambda label: plain(label) == plain(text))
        for test in (*tests, lambda label: not text.isdecimal() and plain(text) in plain(label)):
            if found := list(filter(test, self.labels)):
                return found
        return []


def _label(cell: Any) -> str:
    if isinstance(cell, float | np.floating):
        return f"{cell:.15g}"
    text = str(cell).strip()
    return f"{float(text):.15g}" if text.replace(".", "", 1).isdecimal() and "." in text else text


def tags_in(table: Table, column: int) -> Tags:
    cells = table.columns[column]
    if cells.notna().mean() < _SPARSE:
        cells = cells.ffill()
    codes, distinct = pd.factorize(cells.astype(object))
    merged, labels = pd.factorize(
        np.array([None if is_missing(c) else _label(c) for c in distinct], dtype=object)
    )
    return Tags(column, list(labels), np.append(merged, -1)[codes])


def rows_where(table: Table, where: Mapping[Column, Any]) -> Table:
    """A list of values picks the rows with any of them."""
    if not isinstance(where, Mapping):
        raise InputError("where takes a column and its value, as in where={'Tag': 'probe A'}.")
    for name, wanted in where.items():
        tags, labels = tags_in(table, find_column(table, name, "--where")), []
        for one in wanted if isinstance(wanted, list | tuple | set) else [wanted]:
            if len(found := tags.matching(one)) != 1:
                raise InputError(
                    f"'{shorten(one)}' is {'several' if found else 'none'} of the values in column "
                    f"'{shorten(table.names[tags.column])}': {in_short(found or tags.labels)}. Correct "
                    f"--where. {see_inspect(table)}"
                )
            labels += found
        rows = np.unique(np.concatenate([tags.rows(label) for label in labels]))
        said = (
            f"Used the {len(rows)} rows in which '{table.names[tags.column]}' is {' or '.join(labels)} "
            "(--where)."
        )
        table = table.only(rows)
        table.steps.append(said)
        table.picked |= {tags.column}
    return table


def in_short(labels: list[str]) -> str:
    return ", ".join(shorten(label, 40) for label in labels[:20]) + ", ..." * (len(labels) > 20)


def may_hold_tags(table: Table, column: int) -> bool:
    name, kind = table.names[column], table.kind(column)
    if not (kind == "text" or (kind == "number" and is_label_name(name))):
        return False
    distinct = len(set(table.sample(column)))
    is_few = distinct <= len(table.sample(column)) / 2 or table.columns[column].notna().mean() < _SPARSE
    return is_few and column not in table.picked and not suggests(name, "replicate")


def find_tags(table: Table, columns: list[int], time: np.ndarray, readings: np.ndarray) -> Tags | None:
    """Among these columns, one that sorts the rows into curves whose times overlap."""
    found = []
    for column in columns:
        tags = tags_in(table, column)
        rows = np.flatnonzero((tags.codes >= 0) & ~np.isnan(time) & ~np.isnan(readings))
        if np.sum(np.bincount(tags.codes[rows], minlength=1) >= _FEWEST_ROWS) >= 2:
            found += [tags] * _separates(tags.codes[rows], time[rows], readings[rows])
    return max(
        found, key=lambda tags: (suggests(table.names[tags.column], "tag"), len(tags.labels)), default=None
    )


def _separates(codes: np.ndarray, time: np.ndarray, readings: np.ndarray) -> bool:
    by_label, by_time = np.lexsort((time, codes)), np.argsort(time, kind="stable")
    within = np.diff(codes[by_label]) == 0
    repeats = np.count_nonzero(within & (np.diff(time[by_label]) == 0))
    if len(time) - repeats > _SHARING * len(np.unique(time)):
        return True
    steps, changes = np.diff(time), np.flatnonzero(np.diff(codes))
    if len(changes) < 2 * len(np.unique(codes)):  # stacked runs start again, and phases of one run do not
        return bool(np.sum(np.sign(steps[changes])) * np.median(steps) < 0)
    takes_turns = np.mean(np.diff(codes[by_time]) != 0) > _TURNS
    apart, together = (
        np.abs(np.diff(readings[by_label]))[within].sum(),
        np.abs(np.diff(readings[by_time])).sum(),
    )
    return bool(takes_turns and apart < _SMOOTHER * together)
