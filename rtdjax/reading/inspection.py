"""`inspect`: what is in this file, and how could it be fitted?"""

import contextlib
import dataclasses
import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rtdjax.data.output import FilePath
from rtdjax.data.saved import FORMAT, strict
from rtdjax.errors import InputError, OpenChoice
from rtdjax.reading.choosing import arguments_for
from rtdjax.reading.columns import as_option
from rtdjax.reading.curves import Contents, Curve
from rtdjax.reading.marks import marks_in
from rtdjax.reading.opening import Opened, format_of, opened
from rtdjax.reading.proposals import Options, Proposal, Proposer
from rtdjax.reading.read import DEFAULTS, tests_in
from rtdjax.reading.shape import MOVES, NOTHING, likeness_to_response
from rtdjax.reading.table import Table
from rtdjax.reading.tags import rows_where

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COMMANDS, _MOST_CURVES = 6, 60


class SeenCurve(NamedTuple):
    """`option` picks it as --outlet or --inlet. `span` is its first and last time, as they would be typed."""

    sheet: str | None
    name: str
    option: str
    unit: str
    time_name: str
    time_unit: str
    span: tuple[str, str]
    responds: bool
    time: np.ndarray
    readings: np.ndarray


class SeenEvent(NamedTuple):
    sheet: str | None
    at: str
    text: str
    time: float


class SeenTest(NamedTuple):
    """Of the curve that the first command fits, which begins to move at `rises`."""

    number: int
    kind: str
    rises: str
    ends: str
    time: np.ndarray
    readings: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """What a file holds. `commands` are lists of arguments for `rtdjax`, the likeliest first.

    `options` are the same for `read`, as far as a command makes one record. `remarks` are about the first.
    """

    file: str
    sheets: tuple[str, ...]
    curves: tuple[SeenCurve, ...]
    events: tuple[SeenEvent, ...]
    tests: tuple[SeenTest, ...]
    commands: tuple[list[str], ...]
    options: tuple[dict[str, Any], ...]
    remarks: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        def plain(one: Any) -> dict[str, Any]:
            fields = {name: own for name, own in one._asdict().items() if not isinstance(own, np.ndarray)}
            return fields | ({"readings": len(one.readings)} if hasattr(one, "readings") else {})

        listed = {name: list(map(plain, getattr(self, name))) for name in ("curves", "events", "tests")}
        return strict({"format": FORMAT} | vars(self) | listed)

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Each curve with its events and tests. With a `path`, it is also saved there."""
        from rtdjax.report.inspection_plot import plot_inspection

        return plot_inspection(self, path)

    def __str__(self) -> str:
        from rtdjax.report.inspection_text import inspection_text

        return inspection_text(self)

    __repr__ = __str__


def inspect(source: Any, **options: Any) -> Inspection:
    """The sheets, curves, events and tests of a file or frame. `options` are those of `read`."""
    if unknown := options.keys() - DEFAULTS.keys():
        raise TypeError(f"inspect() got an unexpected keyword argument '{min(unknown)}'")
    given = {name: own for name, own in options.items() if own != DEFAULTS[name] and own not in ((), [])}
    file = source if isinstance(source, str) else None
    proposer = Proposer(source := opened(source))
    tables, file = source.tables(format_of(given)), file or source.name
    found: list[Proposal] = []
    for one in itertools.islice(proposer.proposals(given), _MOST_COMMANDS):
        found += [one] * all(one.options != other.options for other in found)
    first = found[0].options if found else given
    curves, events = [], []
    for table in tables:
        own, notes = _seen_in(table, given, first if first.get("sheet") in (None, table.sheet) else given)
        curves, events = curves + own, events + notes
    inlet = found[0].record.inlet if found else None
    is_busy = inlet is not None and likeness_to_response(inlet) == MOVES
    tests = _tests(source, first) if found and not is_busy else []
    commands = [["fit", file, *arguments_for(one.options)] for one in found]
    if len(tests) > 1:
        commands.append(["fit", file, *arguments_for(_without(first, "start") | {"test": "all"})])
    if len(first.get("where", ())) == 1 and "where" not in given:
        commands.append(
            [
                "fit",
                file,
                *arguments_for(
                    _without(first, "where", "test", "start") | {"by": next(iter(first["where"]))}
                ),
            ]
        )
    remarks = list(found[0].record.warnings if found else dict.fromkeys(proposer.refusals[:3]))
    if "dt" in first and "dt" not in given:
        remarks.insert(0, "The file has no times. Put the time between its rows in the place of --dt 1.")
    if "date_order" in first and "date_order" not in given:
        remarks.insert(0, "The dates can be read in several ways. Check --date-order.")
    sheets = tuple(table.sheet for table in tables if table.sheet is not None)
    each = (curves, events, tests, commands, [one.options for one in found], remarks)
    return Inspection(file, sheets, *map(tuple, each))  # type: ignore


def _without(options: Options, *names: str) -> Options:
    return {name: own for name, own in options.items() if name not in names}


def _seen_in(table: Table, given: Options, options: Options) -> tuple[list[SeenCurve], list[SeenEvent]]:
    """By the rows' numbers, if their times cannot be read."""
    table = rows_where(table, given["where"]) if "where" in given else table
    try:
        return _seen(Contents(table, format_of(options), options.get("time"), options.get("dt"), []))
    except OpenChoice as refusal:
        if refusal.choices and not refusal.choices[0].keys() <= options.keys():
            return _seen_in(table, {}, options | refusal.choices[0])
    except InputError:
        pass
    with contextlib.suppress(InputError):
        return _seen(Contents(table, format_of(options), None, 1.0, []))
    return [], []


def _seen(contents: Contents) -> tuple[list[SeenCurve], list[SeenEvent]]:
    curves, sheet = contents.curves()[:_MOST_CURVES], contents.table.sheet
    events: list[SeenEvent] = []
    for log in dict.fromkeys(curve.log for curve in curves):
        notes = log.notes() + marks_in(log) + (contents.events(log) if log is curves[0].log else [])
        events += [SeenEvent(sheet, log.axis.written(note.time), note.text, note.time) for note in notes]
    seen = [_seen_curve(curve, sheet) for curve in curves if len(curve.samples()[0])]
    return seen, sorted(dict.fromkeys(events), key=lambda event: event.time)


def _seen_curve(curve: Curve, sheet: str | None) -> SeenCurve:
    (time, readings), axis, columns = curve.samples(), curve.log.axis, curve.contents.time_of(curve.column)
    table = curve.contents.table
    name = as_option(table, columns[-1]) if isinstance(columns, tuple) else "row"
    span, responds = (
        (axis.written(time.min()), axis.written(time.max())),
        likeness_to_response(readings) > NOTHING,
    )
    return SeenCurve(
        sheet, curve.name, curve.option, curve.unit, name, axis.unit, span, responds, time, readings
    )


def _tests(source: Opened, options: Options) -> list[SeenTest]:
    seen = []
    for number, (run, test) in enumerate(tests_in(source, options), 1):
        rows, written = (run.time >= test.first) & (run.time <= test.last), run.log.axis.written
        seen.append(
            SeenTest(
                number, test.kind, written(test.foot), written(test.last), run.time[rows], run.readings[rows]
            )
        )
    return seen
