"""One file on the page: what it holds, what the user has chosen, and the record and moments that follow."""

import collections
import contextlib
import json
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import rtdjax
from rtdjax.cli.page.choices import (
    DOSE,
    READING,
    Choices,
    Parsed,
    as_choices,
    changed,
    options_named_in,
    parsed,
)
from rtdjax.cli.page.imports import import_fitting
from rtdjax.cli.page.lines import Line, Shown, line_of, offset_of
from rtdjax.data.quantities import check_field_options
from rtdjax.data.record import Record
from rtdjax.errors import InputError, OpenChoice
from rtdjax.reading.inspection import Inspection, SeenEvent, SeenTest, axes_of, seen_tests
from rtdjax.reading.opening import Opened
from rtdjax.reading.read import axis_in

# These say how the file is written, so a change of one is a new look at it.
_LAYOUT = (
    *("time", "dt", "value", "encoding", "separator", "decimal", "missing"),
    *("date_order", "time_format", "time_zone", "time_unit"),
)
_PART = ("start", "window", "test")
# Choosing one of these outdates what was chosen for the others.
_OUTDATES = {
    "sheet": ("time", "dt", "value", "outlet", "inlet", "weights", "where", "input", *_PART),
    "time": ("dt", "start", "window"),
    "dt": ("time", "start", "window"),
    "time_format": ("start", "window"),
    "inlet": ("input", "duration"),
    "input": ("inlet",),
}
_SIZE = ("length", "area")
_MOST_UNDONE = 30


# A refusal, and the options that may have caused it.
_Fault = tuple[InputError, Collection[str]]


class _Step(NamedTuple):
    """What it takes to undo a change."""

    typed: Choices
    inspection: Inspection | None
    curves: list[Shown]
    proposals: list[Choices]


class Workbench:
    """`file` is the name that a command would give. `errors` has a message for each option that is at fault.

    An error that belongs to no option is under "". It may come with `offers`, which would settle it.
    """

    def __init__(self, source: Opened, file: str) -> None:
        self.source, self.file = source, file
        # As in the fields, and with an open side of the window closed, which a command needs.
        self.typed: Choices = {}
        self.choices: Choices = {}
        self.inspection: Inspection | None = None
        self.curves: list[Shown] = []
        self.errors: dict[str, str] = {}
        self.offers: list[Choices] = []
        self.proposals: list[Choices] = []
        self.history = collections.deque[_Step](maxlen=_MOST_UNDONE)
        self.options: Parsed | None = None
        self.record: Record | None = None
        # How far the page's times are ahead of those of the record's log.
        self.offset = 0.0
        self.moments: Any = None
        self.tests: list[SeenTest] = []
        self.lines: dict[str, Line] = {}
        self._tests_of = self._read_with = ""
        self._adopt_proposal()
        self._follow(())

    @property
    def key(self) -> str:
        return json.dumps(self.choices)

    def choose(self, changes: Any) -> None:
        before = _Step(self.typed, self.inspection, self.curves, self.proposals)
        self.typed = changed(self.typed, changes)
        moved = {name for name in changes if before.typed.get(name) != self.typed.get(name)}
        outdated = (name for cause in moved for name in _OUTDATES.get(cause, ()) if self.typed.get(cause))
        self._drop(name for name in outdated if name not in changes)
        if "sheet" in moved and len(changes) == 1:
            columns, proposed = {curve.seen.option for curve in self.curves}, next(iter(self.proposals), {})
            self._drop(name for name in ("flow", "volume") if self.typed.get(name) in columns)
            self._drop(name for name in proposed.keys() - moved if self.typed.get(name) == proposed[name])
            self._adopt_proposal()
        elif moved.intersection(_LAYOUT) and self.record is None:
            self._adopt_proposal()
        elif moved.intersection(_LAYOUT):
            self._inspect(_LAYOUT)
        if self.typed != before.typed:
            self.history.append(before)
        self._follow(moved)

    def point(self, name: str, times: list[float], reach: float) -> None:
        """Set time zero or the window from places in the plot, each of which may be off by `reach`."""
        if (outlet := self.outlet) is None or not times:
            raise InputError("There is no curve to point at.")
        marks = [event.time + outlet.offset for event in self.events_beside(outlet)]
        texts = [outlet.as_typed(place, reach, marks) for place in sorted(times)]
        if name == "start":
            self.choose({"start": texts[0], "test": self._test_at(times[0])})
            return
        # A window says which test is meant, unless the time starts again.
        test = self.typed.get("test")
        self.choose({"window": texts, "test": None})
        if test and self.record is None:
            self.undo()
            self.choose({"window": texts})

    def events_beside(self, curve: Shown) -> list[SeenEvent]:
        events = self.inspection.events if self.inspection else ()
        return [event for event in events if event.sheet == curve.seen.sheet]

    def _test_at(self, time: float) -> str | None:
        """With a test chosen, return that one or else another, whichever has this time in it."""
        spans = {str(test.number): test.time[[0, -1]] + self.offset for test in self.tests if len(test.time)}
        around = [number for number, (first, last) in spans.items() if first <= time < last]
        chosen = self.typed.get("test")
        return around[-1] if chosen and around and chosen not in around else chosen

    def undo(self) -> None:
        if self.history:
            self.typed, self.inspection, self.curves, self.proposals = self.history.pop()
            self._follow(())

    def _drop(self, names: Iterable[str]) -> None:
        self.typed = changed(self.typed, dict.fromkeys(list(names)))

    def curve_for(self, role: str) -> Shown | None:
        """Return the curve that the record has in a role, or else the one that was chosen for it."""
        name, option = getattr(self.record, f"{role}_name", None), self.choices.get(role)
        if role == "inlet" and self.record is not None and self.record.inlet is None:
            return None
        named = [curve for curve in self.on_sheet if curve.seen.name == name]
        chosen = [curve for curve in self.on_sheet if option in (curve.seen.option, curve.seen.name)]
        tags = {text.partition("=")[2] for text in self.choices.get("where", ()) if role == "outlet"}
        tagged = [curve for curve in self.on_sheet if curve.seen.option in tags]
        return next(iter(chosen or named or tagged), None)

    @property
    def on_sheet(self) -> list[Shown]:
        sheet = self.choices.get("sheet")
        if sheet is None and self.record is not None:
            sheets = (curve.seen.sheet for curve in self.curves if curve.seen.name == self.record.outlet_name)
            sheet = next(sheets, None)
        sheet = sheet or next((curve.seen.sheet for curve in self.curves), None)
        return [curve for curve in self.curves if curve.seen.sheet in (sheet, None)]

    @property
    def outlet(self) -> Shown | None:
        """The curve whose times the plot has."""
        others = sorted(self.on_sheet, key=lambda curve: not curve.seen.responds)
        return self.curve_for("outlet") or next(iter(others), None)

    @property
    def zero(self) -> float | None:
        """The time on the page from which the record's times count."""
        if self.record is None or self.record.whole_log is None:
            return None
        return self.record.whole_log.zero + self.offset

    def _inspect(self, names: Collection[str]) -> Inspection | None:
        given = {name: value for name, value in self.typed.items() if name in names}
        try:
            inspection = rtdjax.inspect(self.source, **parsed(given).reading)
        except InputError:  # reading it will give the same reason
            return None
        if self.inspection is None or "sheet" not in given or len(self.inspection.sheets) < 2:
            self.inspection = inspection
            self.curves = list(map(Shown, inspection.curves, axes_of(inspection)))
        return inspection

    def _adopt_proposal(self) -> None:
        inspection = self._inspect((*_LAYOUT, "sheet"))
        self.proposals = list(map(as_choices, inspection.options)) if inspection else []
        self.typed = changed(next(iter(self.proposals), {}), self.typed)

    def _follow(self, moved: Collection[str]) -> None:
        """Work out all that the choices give, and whose fault each refusal is."""
        self.choices, self.options = self._with_closed_window(), None
        with contextlib.suppress(InputError):
            self.options = parsed(self.choices)
        earlier, self.errors = self.errors, {}
        for error, among in self._reading_faults() + self._option_faults():
            self.errors[_at_fault(str(error), among, self.choices, moved, earlier)] = str(error)
        if (error := self._update_moments()) is not None:
            self.errors[_at_fault(str(error), DOSE, self.choices, moved, earlier)] = str(error)
        self.lines = self._lines()

    def _with_closed_window(self) -> Choices:
        if not (window := self.typed.get("window")) or all(window):
            return self.typed
        ends = self.outlet.seen.span if self.outlet else ()
        return changed(
            self.typed, {"window": [typed or end for typed, end in zip(window, ends, strict=False)]}
        )

    def _reading_faults(self) -> list[_Fault]:
        """Read the record. A choice that the file leaves open is no option's fault."""
        self.offers = []
        try:
            self._read({name: value for name, value in self.choices.items() if name in READING})
        except InputError as error:
            self.record, self._read_with = None, ""
            if isinstance(error, OpenChoice):
                self.offers = list(map(as_choices, error.choices))
            return [(error, () if self.offers else READING)]
        return []

    def _option_faults(self) -> list[_Fault]:
        """Check the options of the fit in groups, so that one mistake does not hide another."""
        faults: list[_Fault] = []
        for names in (DOSE, _SIZE, self.choices.keys() - {*READING, *DOSE, *_SIZE}):
            try:
                _check(parsed({name: self.choices[name] for name in names if name in self.choices}))
            except InputError as error:
                faults.append((error, names))
        return faults

    def _update_moments(self) -> InputError | None:
        """The moments do without a dose that they refuse. That refusal is returned."""
        dose = {}
        if "mass" in self.choices and self.options and self.errors.keys().isdisjoint(DOSE):
            dose = {name: self.options.fitting.get(name) for name in DOSE}
        self.moments = self._moments(dose)
        if not (dose and isinstance(refusal := self.moments, InputError)):
            return None
        self.moments = self._moments({})
        return None if isinstance(self.moments, InputError) else refusal

    def _read(self, reading: Choices) -> None:
        if (key := json.dumps(reading)) == self._read_with:
            return
        options = parsed(reading).reading
        self.record, self._read_with = rtdjax.read(self.source, **options), key
        self.offset = offset_of(axis_in(self.source, options))
        whole = {name: value for name, value in options.items() if name not in _PART}
        if repr(whole) != self._tests_of:
            self.tests, self._tests_of = [], repr(whole)
            with contextlib.suppress(InputError):
                self.tests = seen_tests(self.source, whole, self.record)

    def _moments(self, dose: dict[str, Any]) -> Any:
        try:
            return self.record and rtdjax.moments(self.record, **dose)
        except InputError as error:
            return error

    def _lines(self) -> dict[str, Line]:
        curves = {"log": self.outlet, "inlet": self.curve_for("inlet"), "flow": self.curve_for("flow")}
        lines = {name: curve.line for name, curve in curves.items() if curve is not None}
        if self.record is not None and (log := self.record.whole_log) and (zero := self.zero) is not None:
            time, readings = self.record.outlet_samples()
            lines["log"] = line_of(log.time + (zero - log.zero), log.outlet)
            lines["used"] = line_of(time + zero, readings)
        return lines


def _at_fault(
    message: str, among: Collection[str], choices: Choices, moved: Collection[str], earlier: dict[str, str]
) -> str:
    """Return the option at whose field a refusal belongs, or "" for none. The likeliest are listed first."""
    named = options_named_in(message)
    suspects = [
        *(name for name, text in earlier.items() if text == message),
        *(name for name in named if name in moved),
        *(name for name in choices if f"unit of {name}" in message),
        *(name for name in (*named[:1], *moved, *named) if name in choices),
    ]
    return next((name for name in suspects if name in among), "")


def _check(options: Parsed) -> None:
    """Refuse a mistake in the options of a fit before it is waited for. Only some of them need JAX."""
    field = {name: options.fitting.get(name) for name in (*DOSE, *_SIZE)}
    check_field_options(**field)
    if options.model is not None:
        import_fitting()
        rtdjax.parse_model(options.model)
    if options.fitting.keys() - field.keys():
        import_fitting()
        from rtdjax.fitting.driver import recorded_options
        from rtdjax.fitting.fit import DEFAULTS

        recorded_options(DEFAULTS | options.fitting)
