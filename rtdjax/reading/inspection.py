"""`inspect`: what is in this file, and how could it be fitted?"""

import contextlib
import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rtdjax.data.output import FilePath
from rtdjax.data.record import Record
from rtdjax.data.saved import FORMAT, strict
from rtdjax.errors import InputError, OpenChoice
from rtdjax.reading.columns import as_option
from rtdjax.reading.curves import Curve, TableContents
from rtdjax.reading.marks import marks_in
from rtdjax.reading.offers import arguments_for
from rtdjax.reading.opening import Opened, format_of, opened
from rtdjax.reading.part import rows_between
from rtdjax.reading.proposals import Options, Proposer
from rtdjax.reading.read import DEFAULTS, tests_in
from rtdjax.reading.shape import MOVES, NOTHING, likeness_to_response
from rtdjax.reading.table import Table
from rtdjax.reading.tags import rows_where
from rtdjax.reading.time_axis import TimeAxis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COMMANDS = 6
_MOST_CURVES = 60


class SeenCurve(NamedTuple):
    """A curve that `inspect` found.

    `option` selects it as --outlet or --inlet. `span` holds its first and last time, as they would be typed.
    `responds` says whether it looks like a response to a tracer.
    """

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
    """A note or mark that `inspect` found. `at` is its `time` as it would be typed."""

    sheet: str | None
    at: str
    text: str
    time: float


class SeenTest(NamedTuple):
    """A test in the curve that the first command fits. The curve begins to move at the time `rises`."""

    number: int
    kind: str
    rises: str
    ends: str
    time: np.ndarray
    readings: np.ndarray


_Contents = tuple[list[tuple[SeenCurve, TimeAxis]], list[SeenEvent]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """What a file holds, and how it could be fitted.

    `commands` are lists of arguments for `rtdjax`, the likeliest first. `options` gives the same as arguments
    of `read`, for those commands that make a single record. `faults` says what speaks against each of those,
    and `remarks` concern the first.
    """

    file: str
    sheets: tuple[str, ...]
    curves: tuple[SeenCurve, ...]
    events: tuple[SeenEvent, ...]
    tests: tuple[SeenTest, ...]
    commands: tuple[list[str], ...]
    options: tuple[dict[str, Any], ...]
    remarks: tuple[str, ...]
    faults: tuple[tuple[str, ...], ...] = ()
    _axes: tuple[TimeAxis, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        listed = {name: list(map(_summary, getattr(self, name))) for name in ("curves", "events", "tests")}
        public = {name: value for name, value in vars(self).items() if name != "_axes"}
        return strict({"format": FORMAT} | public | listed)

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot each curve with its events and tests. With a `path`, the figure is also saved there."""
        from rtdjax.report.inspection_plot import plot_inspection

        return plot_inspection(self, path)

    def __str__(self) -> str:
        from rtdjax.report.inspection_text import inspection_text

        return inspection_text(self)

    __repr__ = __str__


def axes_of(inspection: Inspection) -> tuple[TimeAxis, ...]:
    """Return the time axis of each curve."""
    return inspection._axes


def _summary(seen: SeenCurve | SeenEvent | SeenTest) -> dict[str, Any]:
    """Return the fields for JSON, with a count of the readings in place of the arrays."""
    fields = {name: value for name, value in seen._asdict().items() if not isinstance(value, np.ndarray)}
    return fields if isinstance(seen, SeenEvent) else fields | {"readings": len(seen.readings)}


def inspect(source: Any, **options: Any) -> Inspection:
    """List the sheets, curves, events and tests of a file or data frame. `options` are those of `read`."""
    if unknown := options.keys() - DEFAULTS.keys():
        raise TypeError(f"inspect() got an unexpected keyword argument '{min(unknown)}'")
    given = {
        name: value for name, value in options.items() if value != DEFAULTS[name] and value not in ((), [])
    }
    file = source if isinstance(source, str) else None
    source = opened(source)
    file = file or source.name
    tables = source.tables(format_of(given))

    proposer = Proposer(source)
    proposals = proposer.ranked(given)[:_MOST_COMMANDS]
    likeliest = proposals[0].options if proposals else given

    curves, axes, events = [], [], []
    for table in tables:
        applies = likeliest.get("sheet") in (None, table.sheet)
        table_curves, table_events = _seen_in(table, given, likeliest if applies else given)
        curves += [seen for seen, _ in table_curves]
        axes += [axis for _, axis in table_curves]
        events += table_events
    tests = seen_tests(source, likeliest, proposals[0].record) if proposals else []

    fits = [proposal.options for proposal in proposals]
    if len(tests) > 1:
        fits.append(_without(likeliest, "start") | {"test": "all"})
    if len(likeliest.get("where", ())) == 1 and "where" not in given:
        fits.append(_without(likeliest, "where", "test", "start") | {"by": next(iter(likeliest["where"]))})
    if (
        "outlet" not in given
        and len({fit["outlet"] for fit in fits if "outlet" in fit and "inlet" not in fit}) > 1
    ):
        fits.append(_without(likeliest, "inlet", "test", "start") | {"outlet": "all"})
    remarks = list(proposals[0].evidence.faults if proposals else dict.fromkeys(proposer.refusals[:3]))
    if "dt" in likeliest and "dt" not in given:
        remarks.insert(0, "The file has no times. Put the time between its rows in the place of --dt 1.")
    if "date_order" in likeliest and "date_order" not in given:
        remarks.insert(0, "The dates can be read in several ways. Check --date-order.")
    return Inspection(
        file,
        sheets=tuple(table.sheet for table in tables if table.sheet is not None),
        curves=tuple(curves),
        events=tuple(events),
        tests=tuple(tests),
        commands=tuple(["fit", file, *arguments_for(fit)] for fit in fits),
        options=tuple(proposal.options for proposal in proposals),
        remarks=tuple(remarks),
        faults=tuple(proposal.evidence.faults for proposal in proposals),
        _axes=tuple(axes),
    )


def _without(options: Options, *names: str) -> Options:
    return {name: value for name, value in options.items() if name not in names}


def _seen_in(table: Table, given: Options, options: Options) -> _Contents:
    """Return a table's curves and events. If its times cannot be read, the rows are numbered instead."""
    table = rows_where(table, given["where"]) if "where" in given else table
    try:
        return _curves_and_events(
            TableContents(table, format_of(options), options.get("time"), options.get("dt"), [])
        )
    except OpenChoice as refusal:
        if refusal.choices and not refusal.choices[0].keys() <= options.keys():
            return _seen_in(table, {}, options | refusal.choices[0])
    except InputError:
        pass
    with contextlib.suppress(InputError):
        return _curves_and_events(TableContents(table, format_of(options), None, 1.0, []))
    return [], []


def _curves_and_events(contents: TableContents) -> _Contents:
    curves = contents.curves()[:_MOST_CURVES]
    sheet = contents.table.sheet
    events: list[SeenEvent] = []
    for log in dict.fromkeys(curve.log for curve in curves):
        notes = log.notes() + marks_in(log) + (contents.events(log) if log is curves[0].log else [])
        events += [SeenEvent(sheet, log.axis.as_text(note.time), note.text, note.time) for note in notes]
    seen = [(_seen_curve(curve, sheet), curve.log.axis) for curve in curves if len(curve.samples()[0])]
    return seen, sorted(dict.fromkeys(events), key=lambda event: event.time)


def _seen_curve(curve: Curve, sheet: str | None) -> SeenCurve:
    time, readings = curve.samples()
    axis = curve.log.axis
    columns = curve.contents.time_of(curve.column)
    time_name = as_option(curve.contents.table, columns[-1]) if isinstance(columns, tuple) else "row"
    span = axis.as_text(time.min()), axis.as_text(time.max())
    responds = likeness_to_response(readings) > NOTHING
    return SeenCurve(
        sheet, curve.name, curve.option, curve.unit, time_name, axis.unit, span, responds, time, readings
    )


def seen_tests(source: Opened, options: Options, record: Record) -> list[SeenTest]:
    """Return the tests in the outlet of a record that these options give. A busy inlet has none."""
    if record.inlet is not None and likeness_to_response(record.inlet) == MOVES:
        return []
    seen = []
    for number, (run, test) in enumerate(tests_in(source, options), 1):
        rows = rows_between(run.time, test.first, test.last)
        rises, ends = map(run.log.axis.as_text, (test.foot, test.last))
        seen.append(SeenTest(number, test.kind, rises, ends, run.time[rows], run.readings[rows]))
    return seen
