"""A table as curves, each with its own times, name and unit, and events."""

import functools
from typing import NamedTuple

import numpy as np

from rtdjax.data.record import Note
from rtdjax.data.units import ratio, unit_of
from rtdjax.errors import InputError, OpenChoice, shorten
from rtdjax.reading.choosing import candidates_for, guess_inlet, guess_signal, offer, signal_columns
from rtdjax.reading.columns import Column, as_option, find_column, listing, matching_columns, see_inspect
from rtdjax.reading.log import Log
from rtdjax.reading.names import names_condition, plain, suggests, tells_of_injection
from rtdjax.reading.opening import Format
from rtdjax.reading.table import Table
from rtdjax.reading.tags import Tags, find_tags, in_short, may_hold_tags
from rtdjax.reading.time_axis import time_axis
from rtdjax.reading.time_columns import TimeColumns, Times
from rtdjax.reading.timestamps import DAY

# A curve with so few rows that is named like an injection only marks when that was.
_FEW_MARKS = 10


class Curve(NamedTuple):
    """A column of a table, or in a long table the rows of one tag."""

    contents: "Contents"
    column: int
    tag: str | None = None

    @property
    def name(self) -> str:
        return self.tag or self.contents.table.names[self.column]

    @property
    def unit(self) -> str:
        table = self.contents.table
        stated = (
            table.sample(c) for c, name in enumerate(table.names) if plain(name) in ("unit", "units", "uom")
        )
        in_column = [str(cells[0]).strip() for cells in stated if len(set(cells)) == 1]
        return unit_of(self.name) or unit_of(table.names[self.column]) or next(iter(in_column), "")

    @property
    def option(self) -> str:
        return self.tag or as_option(self.contents.table, self.column)

    @property
    def log(self) -> Log:
        return self.contents.log(self.contents.time_of(self.column))

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and readings for a first look, without any that cannot be read."""
        readings = self.log.of_rows(self.contents.table.readable(self.column))
        present = np.isfinite(readings)
        return self.log.time[present], readings[present]

    @property
    def described(self) -> str:
        return (
            f"column {listing(self.contents.table, [self.column])}"
            if self.tag is None
            else f"tag '{self.tag}'"
        )


class Contents:
    """`named` are the user's names of curves, which therefore are no times."""

    def __init__(
        self, table: Table, written: Format, time: Column | None, dt: float | None, named: list[Column]
    ) -> None:
        if dt is not None and (time is not None or not 0 < dt < np.inf):
            raise InputError(
                "--dt must be above zero, and is only for a file without a time column (--time)."
            )
        self.table, self.written, self._given = table, written, (time, dt)
        self.taken = {found[0] for name in named if len(found := matching_columns(table, name)) == 1}
        self.times = None if dt is not None else Times(table, written, time, self.taken)
        self._logs: dict[TimeColumns | float, Log] = {}
        self._tagged: dict[str, Curve] = {}

    @property
    def _no_signals(self) -> set[int]:
        return {*self.table.picked, *(() if self.times is None else self.times.columns)}

    def time_of(self, column: int, outlet: int | None = None) -> TimeColumns | float:
        if self.times is None:
            return float(self._given[1] or 0)
        return self.times.of(column, column if outlet is None else outlet)

    def log(self, time: TimeColumns | float) -> Log:
        if time not in self._logs:
            members = list(range(len(self.table.names)))
            if self.times is not None:
                own = [c for c in members if c not in self.times.columns and self.times.own(c) == time]
                members = own or members
            self._logs[time] = Log(self.table, self.written, time, members)
        return self._logs[time]

    @functools.cached_property
    def tags(self) -> Tags | None:
        table = self.table
        labels = [c for c in range(len(table.names)) if c not in self._no_signals | self.taken]
        if not (labels := [column for column in labels if may_hold_tags(table, column)]):
            return None
        texts = {column for column in labels if table.kind(column) == "text"}
        numbers = sorted(self.taken) or candidates_for(table, self._no_signals | set(labels), "outlet")
        if not numbers or table.kind(numbers[0]) != "number":
            return None
        time = self.time_of(numbers[0])
        if isinstance(time, tuple):
            labels = [column for column in labels if self.time_of(column) == time]
            return find_tags(
                table, labels, time_axis(table, time, self.written).values, table.readable(numbers[0])
            )
        # Without times, only readings that take turns tell of several curves.
        return find_tags(table, sorted(texts), np.arange(len(table.lines)) * 1.0, table.readable(numbers[0]))

    def tagged(self, label: str) -> Curve:
        assert self.tags is not None
        if label not in self._tagged:
            table = self.table.only(self.tags.rows(label))
            table.picked |= {self.tags.column}
            own = Contents(table, self.written, *self._given, [])
            columns = candidates_for(table, own._no_signals, "outlet")
            self._tagged[label] = Curve(
                own, columns[0] if columns else guess_signal(table, own._no_signals, "outlet"), label
            )
        return self._tagged[label]

    def curves(self) -> list[Curve]:
        if self.tags is not None:
            return [self.tagged(label) for label in self.tags.labels]
        return [Curve(self, column) for column in signal_columns(self.table, self._no_signals)]

    def find(self, wanted: Column, role: str) -> Curve:
        """A column by its name or number, or else a tag."""
        labels = [] if self.tags is None else self.tags.matching(wanted)
        is_exact = (
            any(plain(label) == plain(str(wanted)) for label in labels) and wanted not in self.table.names
        )
        if len(labels) == 1 and (is_exact or not matching_columns(self.table, wanted)):
            return self.tagged(labels[0])
        if self.tags is not None:
            raise self._which_tag(role, f"--{role} '{shorten(wanted)}' does not say which.")
        return Curve(self, find_column(self.table, wanted, f"--{role}"))

    def guess(self, role: str, used: list[Curve]) -> Curve:
        """The outlet, or in an inlet file the inlet."""
        if self.tags is None:
            return Curve(self, guess_signal(self.table, self._no_signals | self.taken, role))
        labels = [label for label in self.tags.labels if label not in {curve.tag for curve in used}]
        named = [label for label in labels if suggests(label, role) and not is_condition(label)]
        if len(named) == 1 or (used and len(named := labels) == 1):
            return self.tagged(named[0])
        raise self._which_tag(role, "")

    def guess_inlet(self, outlet: Curve) -> Curve | None:
        if self.tags is None:
            column = guess_inlet(self.table, self._no_signals | self.taken | {outlet.column})
            return None if column is None else Curve(self, column)
        named = [one for one in self.tags.labels if suggests(one, "inlet") and not is_condition(one)]
        return self.tagged(named[0]) if len(named) == 1 and named[0] != outlet.tag else None

    def _which_tag(self, role: str, cause: str) -> OpenChoice:
        assert self.tags is not None
        table, column = self.table, as_option(self.table, self.tags.column)
        curves = sorted(self.curves()[:100], key=lambda curve: is_condition(curve.name))
        return offer(
            f"{table.name} holds several curves, told apart by the column '{table.names[self.tags.column]}': "
            f"{in_short(self.tags.labels)}. {cause + ' ' * bool(cause)}Choose one with --where, fit each "
            f"with --by {column}, or name them as --inlet and --outlet:",
            table,
            [({"where": {column: one.tag}}, "", one.contents.table.readable(one.column)) for one in curves],
        )

    def events(self, log: Log) -> list[Note]:
        """Those that are logged on times of their own, on the axis of this log."""
        if self.times is None or log.table is not self.table:
            return []
        table, events = self.table, []
        others = [column for column in range(len(table.names)) if column not in self.times.columns]
        for time in dict.fromkeys(map(self.times.own, others)):
            own = [column for column in others if self.times.own(column) == time]
            is_short = table.columns[time[-1]].count() <= _FEW_MARKS
            marks = [table.names[c] for c in own if is_short and tells_of_injection(table.names[c])]
            if self._logs.get(time) is log or not (marks or any(table.kind(c) == "text" for c in own)):
                continue
            try:
                other = self.log(time)
                has_readings = any(table.kind(column) == "number" for column in own)
                notes = other.notes(every_text=not has_readings)
                notes += [Note(float(at), name.split(" (")[0]) for name in marks[:1] for at in other.time]
                times = aligned(log, other, np.array([note.time for note in notes]))
            except InputError:  # it may never be needed
                continue
            events += [Note(float(at), note.text) for at, note in zip(times, notes, strict=True)]
        return events


def is_condition(label: str) -> bool:
    is_other = any(suggests(label, role) for role in ("flow", "volume", "other"))
    return names_condition(label) or (is_other and not suggests(label, "reading"))


def aligned(log: Log, other: Log, time: np.ndarray) -> np.ndarray:
    """Times of the other log, on the axis of the first."""
    own, theirs = log.axis, other.axis
    if (own.stamps is None) != (theirs.stamps is None):
        raise InputError(
            "One curve has timestamps and the other plain numbers, so they cannot be aligned. Give both the "
            f"same kind of time. {see_inspect(other.table)}"
        )
    if own.stamps is None or theirs.stamps is None:
        factor = ratio(theirs.unit, own.unit) if own.unit and theirs.unit else 1.0
        if factor is None:
            raise InputError(
                f"One curve goes by {own.unit} and the other by {theirs.unit}, so they cannot be aligned. "
                "Export both by time."
            )
        return time * factor
    shifts = [
        b - a
        for a in (own.stamps.origin, *own.stamps.other_origins)
        for b in (theirs.stamps.origin, *theirs.stamps.other_origins)
    ]
    shift = min(shifts, key=abs)
    if own.stamps.utc_offset is not None and theirs.stamps.utc_offset is not None:
        shift += own.stamps.utc_offset - theirs.stamps.utc_offset
    if not (own.stamps.has_date and theirs.stamps.has_date):
        shift -= DAY * round((other.time[0] + shift - log.time[0]) / DAY)
    return time + shift
