"""`read`: from a logger's file, as it was saved, to a record."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rtdjax.data.decay import can_be_corrected
from rtdjax.data.findings import prefixed
from rtdjax.data.preparation import prepare
from rtdjax.data.quantities import is_bare_number, time_of
from rtdjax.data.record import Note, Record, WholeLog
from rtdjax.data.signals import usual_spacing
from rtdjax.data.throughput import check_forward_flow
from rtdjax.data.units import with_unit
from rtdjax.errors import InputError, check_positive
from rtdjax.reading.columns import Column, listing
from rtdjax.reading.intervals import to_other_end
from rtdjax.reading.log import Log
from rtdjax.reading.opening import Opened, opened
from rtdjax.reading.part import Part, PartOptions, Run, choose_part, rows_between, without_disturbances
from rtdjax.reading.roles import Roles
from rtdjax.reading.rounded_times import spread_rounded_times
from rtdjax.reading.runs import Runs, Signals
from rtdjax.reading.stretches import Test
from rtdjax.reading.time_axis import TimeAxis, When
from rtdjax.reading.time_zero import describe_span

# An interval below this share of the time between samples makes no difference that anyone would ask for.
_BRIEF_INTERVAL = 0.05


def read(
    source: Any,
    *,
    time: Column | None = None,
    outlet: Column | None = None,
    inlet: Column | None = None,
    flow: Column | float | None = None,
    volume: Column | float | None = None,
    weights: Column | None = None,
    inlet_file: Any = None,
    start: When | None = None,
    window: Sequence[When | None] | None = None,
    dt: float | None = None,
    input: str | None = None,
    duration: float | str | None = None,
    hold: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_format: str = "auto",
    missing: Sequence[str | float] = (),
    despike: bool = False,
    drift: bool = False,
    clip: bool = False,
    half_life: float | str | None = None,
    where: Mapping[Column, object] | None = None,
    test: int | None = None,
    time_zone: str | None = None,
    interval: float | str | None = None,
    time_unit: str | None = None,
    value: Column | None = None,
    inlet_amount: Column | None = None,
) -> Record:
    """Read a tracer record. What was guessed or changed is listed in its `steps` and `warnings`.

    Args:
        source: A path to text, a workbook or a MATLAB file, "-" for standard input, an open file, or a pandas
            or polars frame.
        time, outlet, inlet, weights: A column: its name, a unique part of it, or its number from 1.
            In a long table, a curve may be named by its tag.
        flow, volume: A column, a constant such as 2.0 or "6 L/min", or True for the column so named, if any.
        inlet_file: Where the inlet was logged, if separately.
        start: When the tracer went in: a time, a clock time, or the text of a note.
        window: (from, to), in the file's own times; None leaves a side open.
        dt: The time between rows, for a file without times.
        input, duration, hold: As in `Record`. A duration may have a unit, as in "5 min".
        sheet, encoding, separator, decimal, date_order, time_format: Settle what the file leaves open.
        missing: Further texts or numbers that stand for a missing reading.
        despike, drift, clip, half_life: As in `prepare`.
        where: Only the rows with these values, such as {"Tag": "probe A"}.
        test: Only this one of several tests in the log, from 1.
        time_zone: The zone of the clock times, such as "Europe/Berlin".
        interval: Each sample was collected for so long, such as 7.0 or "7 d", up to its time. Columns with a
            start and an end are found by themselves; 0 takes the samples at their times even so.
        time_unit: The unit of a time column that states none, or of `dt`, such as "min".
        value: The column with the readings of a long table.
        inlet_amount: The column that says what each sample of the inlet counts for, such as the rain.
    """
    return read_with_part(source, dict(locals()))[0]


DEFAULTS: dict[str, Any] = dict(read.__kwdefaults__ or {})


def read_with_part(source: Any, options: Mapping[str, Any], role: str = "outlet") -> tuple[Record, Part]:
    """Read a record as `read` does, and also return the part of the log that it was made from.

    The `role` "inlet" is for a file that has no outlet.
    """
    options = given = DEFAULTS | dict(options)
    if role == "inlet":  # it is found and cleaned as a lone outlet would be
        options = given | {"outlet": given["inlet"], "inlet": None, "input": "pulse", "half_life": None}
    layout = _laid_out(source := opened(source), options, role)
    options = options | {"test": _without_handling(source, layout, options, role)}
    roles, part_options = layout.roles, _part_options(options, layout.roles, role)
    # Each reading of the file has steps and warnings of its own.
    runs = [run._replace(log=run.log.forked()) for run in layout.runs]
    needs_tests = part_options.needs_zero or options["test"] is not None or len(runs) > 1
    part = choose_part(runs, layout.tests(part_options) if needs_tests else [], part_options)
    run = runs[part.run]
    record = _record(run, layout.signals[part.run], part, roles, options)
    record = _with_intervals(record, run.log, part, roles, options["interval"])
    cleaning = {name: options[name] for name in ("despike", "drift", "clip", "half_life")}
    record = prepare(spread_rounded_times(record), **cleaning)
    if role == "inlet":
        record = _as_inlet(record, given)
    if run.log.axis.stamps is not None:
        record = record.noting(warnings=_unlikely_in_seconds(record, given))
    return record, part


def _without_handling(source: Opened, layout: Runs, options: Mapping[str, Any], role: str) -> int | None:
    """Translate a number beyond the last test, if it counts the handling of the probe as tests.

    Release 3ec8b7e numbered them so.
    """
    number = options["test"]
    if not (isinstance(number, int) and any(run.disturbances for run in layout.runs)):
        return number
    part_options = _part_options(options, layout.roles, role)
    if number <= len(tests := layout.tests(part_options)):
        return number
    whole = Runs(source, {**options, "window": (None, None)}, role).tests(part_options)
    for index, meant in whole[number - 1 : number]:
        for found, (run, test) in enumerate(tests, 1):
            if run == index and meant.foot <= test.peak <= meant.last:
                return found
    return number


def tests_in(source: Any, options: Mapping[str, Any]) -> list[tuple[Run, Test]]:
    """Return the tests that the option `test` numbers, each with its run."""
    options = DEFAULTS | dict(options) | {"test": 1}
    layout = _laid_out(opened(source), options, "outlet")
    tests = layout.tests(_part_options(options, layout.roles, "outlet"))
    return [(layout.runs[index], test) for index, test in tests]


def axis_in(source: Opened, options: Mapping[str, Any]) -> TimeAxis:
    """Return the time axis of the outlet that these options give."""
    return _laid_out(source, DEFAULTS | dict(options), "outlet").runs[0].log.axis


def _part_options(options: Mapping[str, Any], roles: Roles, role: str) -> PartOptions:
    return PartOptions(
        options["start"],
        options["window"],
        options["test"],
        has_duration=options["duration"] is not None,
        needs_zero="inlet" not in roles.curves and role == "outlet",
        is_washout=options["input"] == "washout",
    )


def _laid_out(source: Opened, options: Mapping[str, Any], role: str) -> Runs:
    """Return the runs of a log. The source keeps them, since its next test is often read next."""
    shared = {name: value for name, value in options.items() if name not in ("test", "source")}
    key = repr(shared | {"inlet_file": id(options["inlet_file"])}), role
    if source.latest[0] != key:
        source.latest = key, Runs(source, options, role)
    return source.latest[1]


def read_inlet(source: Any, **options: Any) -> Record:
    """Read a file that holds only an inlet, to simulate with. The record's outlet is zero."""
    return read_with_part(source, options, "inlet")[0]


def _as_inlet(record: Record, options: Mapping[str, Any]) -> Record:
    """Move the curve that was read as an outlet to the record's inlet."""
    record = record.replace(
        inlet=record.outlet, outlet=np.zeros(len(record)), input=options["input"], censored=None
    )
    return prepare(_inlet_held(record), half_life=options["half_life"])


def _record(run: Run, signals: Signals, part: Part, roles: Roles, options: Mapping[str, Any]) -> Record:
    """Build the record from the chosen part of a run, with its times counted from time zero."""
    log = run.log
    zero = part.zero.time
    rows = rows_between(log.time, part.first, part.last)
    time = log.time[rows]
    fields = dict(roles.fields)
    fields.update({name: values[rows] for name, values in signals.on_rows.items()})
    fields["outlet"] = without_disturbances(run, part, time, fields["outlet"])
    if "flow" in signals.on_rows:
        check_forward_flow(fields["flow"], log.of_rows(log.table.lines)[rows], "line")
    if (window := options["window"]) is not None:
        log.steps.append(
            f"Used the {len(time)} of {len(log.time)} rows from {window[0] or 'the start'} to "
            f"{window[1] or 'the end'} (--window)."
        )
    if signals.inlet is not None:
        kept = rows_between(signals.inlet[0], part.first, part.last)
        _check_overlap(log, signals.inlet[0][kept], time)
        fields |= {"inlet_time": signals.inlet[0][kept] - zero, "inlet": signals.inlet[1][kept]}
    steps = [*roles.steps, *log.steps]
    warnings = [*log.warnings, *roles.warnings]
    for role, other in roles.logs.items():
        if other is not roles.logs["outlet"]:
            source = "Inlet file" if role == "inlet" and options["inlet_file"] is not None else role.title()
            steps += [f"{source}: {step}" for step in (*other.table.steps, *other.steps) if step not in steps]
            warnings += [prefixed(f"{source}: ", warning) for warning in other.warnings]
    notes = sorted((*run.notes, *run.remarks), key=lambda note: note.time)
    duration = options["duration"]
    return Record(
        time - zero if zero else time,
        **fields,
        hold=options["hold"] or (None if options["inlet_amount"] is None else "linear"),
        input=options["input"],
        duration=duration if duration in (None, "fit") else time_of("duration", duration, log.axis.unit),
        time_unit=log.axis.unit,
        notes=tuple(
            Note(note.time - zero, note.text)
            for note in notes
            if min(part.first, zero) <= note.time <= part.last
        ),
        steps=tuple(dict.fromkeys(steps)),
        warnings=tuple(dict.fromkeys(warnings)),
        whole_log=WholeLog(log.time, signals.on_rows["outlet"], zero),
    )


def _with_intervals(record: Record, log: Log, part: Part, roles: Roles, given: float | str | None) -> Record:
    """Move each sample to the middle of the interval over which it was collected, if that is known."""
    contents = roles.curves["outlet"].contents
    times = contents.times
    if given is not None:
        length = time_of("interval", given, record.time_unit)
        check_positive(interval=length or None)
        to_end = np.full(len(record), -length)
        description = f"the {with_unit(length, record.time_unit)} before its time"
    elif (
        times is not None
        and times.other_end
        and contents.time_of(roles.curves["outlet"].column) == times.main
    ):
        of_table = to_other_end(contents.table, contents.file_format, times.main, times.other_end)
        to_end = np.nan_to_num(log.of_rows(of_table)[rows_between(log.time, part.first, part.last)])
        description = (
            f"the time between column {listing(contents.table, sorted({*times.main, *times.other_end}))}"
        )
    else:
        return record
    if not to_end.any():
        return record
    record = _inlet_held(record.replace(time=record.time + to_end / 2, interval=np.abs(to_end)))
    return record.noting([f"Took each sample as the mean over {description} (--interval)."])


def _inlet_held(record: Record) -> Record:
    """Hold an inlet that was collected with the samples from the start of each interval."""
    if record.interval is None or record.inlet is None or record.inlet_time is not None:
        return record
    return record.replace(inlet_time=record.time - record.interval / 2, hold=record.hold or "zero")


def _unlikely_in_seconds(record: Record, options: Mapping[str, Any]) -> list[str]:
    """Warn of a half-life or interval without a unit that is implausibly short in seconds.

    Timestamps become seconds, which a user who thinks in days or years has no reason to expect.
    """
    bare = {name for name in ("half_life", "interval") if is_bare_number(options[name])}
    warnings = []
    if "half_life" in bare and not can_be_corrected(record):
        warnings.append(
            f"--half-life {record.half_life:g} was taken for seconds, and is far shorter than the record. "
            'Give its unit, as in --half-life "12.32 yr".'
        )
    if "interval" in bare and 0 < float(options["interval"]) < _BRIEF_INTERVAL * usual_spacing(record.time):
        warnings.append(
            f"--interval {options['interval']} was taken for seconds, and is far shorter than the time "
            'between samples. Give its unit, as in --interval "7 d".'
        )
    return warnings


def _check_overlap(log: Log, inlet_time: np.ndarray, time: np.ndarray) -> None:
    """Refuse an inlet that misses the outlet's times, and warn of one that covers only some of them."""
    if len(inlet_time) < 2 or inlet_time[0] >= time[-1] or inlet_time[-1] < time[0] - np.ptp(time):
        raise InputError(
            "The inlet does not overlap the outlet's times. Check both clocks and --window. "
            f"{describe_span(log)}"
        )
    if inlet_time[-1] < time[-1] - 0.05 * np.ptp(time) or inlet_time[0] > time[0] + 0.05 * np.ptp(time):
        log.warnings.append(
            "The inlet covers only part of the outlet's time, and was taken as steady beyond its ends."
        )
