"""`read`: from a logger's file, as it was saved, to a record."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtdjax.data.preparation import prepare
from rtdjax.data.record import Note, Record
from rtdjax.data.throughput import check_forward_flow
from rtdjax.errors import InputError, shorten
from rtdjax.reading.columns import (
    Column,
    find_column,
    guess_inlet,
    guess_signal,
    listing,
    signal_columns,
    suggests,
)
from rtdjax.reading.log import Format, Log, read_table
from rtdjax.reading.table import Table
from rtdjax.reading.time_axis import SECONDS_IN
from rtdjax.reading.timestamps import DAY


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
    start: Any = None,
    window: Sequence[Any] | None = None,
    dt: float | None = None,
    input: str | None = None,
    duration: float | None = None,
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
    half_life: float | None = None,
) -> Record:
    """Read a tracer record. What was guessed or changed is listed in its `steps` and `warnings`.

    Args:
        source: A path to text or a workbook, "-" for standard input, an open file, or a pandas
            or polars frame.
        time, outlet, inlet, weights: A column: its name, a unique part of it, or its number from 1.
        flow, volume: A column, a float for a constant, or True for the column so named, if any.
        inlet_file: Where the inlet was logged, if separately.
        start: When the tracer went in: a time, a clock time, or the text of a note.
        window: (from, to), in the file's own times; None leaves a side open.
        dt: The time between rows, for a file without times.
        input, duration, hold: As in `Record`.
        sheet, encoding, separator, decimal, date_order, time_format: Settle what the file leaves open.
        missing: Further texts or numbers that stand for a missing reading.
        despike, drift, clip, half_life: As in `prepare`.
    """
    missing = [missing] if isinstance(missing, str | float | int) else missing
    written = Format(sheet, encoding, separator, decimal, date_order, time_format, missing)
    table = read_table(source, written)
    said = []
    if flow is True or volume is True:
        flow, volume = (
            _by_name(table, role, own, (time, outlet, inlet), said)
            for role, own in (("flow", flow), ("volume", volume))
        )
    wanted: dict[str, Any] = {
        "outlet": outlet,
        "inlet": inlet if inlet_file is None else None,
        "weights": weights,
    }
    constants: dict[str, Any] = {
        role: value for role, value in (("flow", flow), ("volume", volume)) if _is_constant(table, value)
    }
    wanted |= {role: value for role, value in (("flow", flow), ("volume", volume)) if role not in constants}
    columns = {
        role: find_column(table, name, f"--{role}") for role, name in wanted.items() if name is not None
    }
    log = Log(table, written, time, dt, set(columns.values()))
    _complete(
        log,
        columns,
        may_have_inlet=inlet_file is None and input is None and duration is None,
        has_time=dt is None,
    )
    signals: dict[str, Any] = {role: log.signal(column, role) for role, column in columns.items()}
    if log.censored is not None:
        signals["censored"] = log.censored
    log.steps += [f"Took the {role} as constant, {float(value):g}." for role, value in constants.items()]
    log.steps += said
    _mention_unused(log)

    notes, extras = log.notes(), dict[str, Any](outlet_name=table.names[columns["outlet"]])
    first, last = _window(log, window, notes)
    inside = (log.time >= first) & (log.time <= last)
    if not inside.any():
        raise InputError(f"No row lies in the window. {_extent(log)}")
    if "flow" in signals:
        check_forward_flow(signals["flow"][inside], table.lines[log.rows][inside], "line")
    if window is not None:
        log.steps.append(
            f"Used the {inside.sum()} of {len(inside)} rows from {window[0] or 'the start'} to "
            f"{window[1] or 'the end'} (--window)."
        )
    zero = _start(log, start, notes, log.time if window is None else log.time[inside])
    sources = [table.path]
    if inlet_file is not None:
        other, inlet_time, values, extras["inlet_name"] = _inlet_log(log, inlet_file, time, inlet, dt)
        kept = (inlet_time >= first) & (inlet_time <= last)
        _check_overlap(log, inlet_time[kept], log.time[inside])
        extras |= {"inlet": values[kept], "inlet_time": inlet_time[kept] - zero}
        sources.append(other.table.path)
    elif "inlet" in columns:
        extras["inlet_name"] = table.names[columns["inlet"]]
    chosen = slice(None) if window is None else inside
    record = Record(
        log.time[chosen] - zero,
        **{role: values[chosen] for role, values in signals.items()},
        **{role: float(value) for role, value in constants.items()},
        **extras,
        hold=hold,
        input=input,
        duration=duration,
        time_unit=log.axis.unit,
        sources=tuple(filter(None, sources)),
        notes=tuple(Note(note.time - zero, note.text) for note in notes if first <= note.time <= last),
        steps=tuple(log.steps),
        warnings=tuple(log.warnings),
    )
    return prepare(
        _spread_rounded_times(record), despike=despike, drift=drift, clip=clip, half_life=half_life
    )


def read_inlet(source: Any, *, inlet: Column | None = None, **options: Any) -> Record:
    """A record of a file that holds only an inlet, to simulate with; its outlet is zero."""
    written = Format(
        **{field.name: options[field.name] for field in dataclasses.fields(Format) if field.name in options}
    )
    table = read_table(source, written)
    if inlet is None:
        log = Log(table, written, options.get("time"), options.get("dt"), set())
        inlet = guess_signal(table, log.taken, "inlet") + 1
    record = read(table, **(options | {"outlet": inlet, "input": "pulse"}))
    steps = (f"Inlet: column '{record.outlet_name}' (--inlet).", *record.steps)
    return record.replace(
        inlet=record.outlet,
        outlet=np.zeros(len(record)),
        input=options.get("input"),
        steps=steps,
        censored=None,
    )


def _by_name(table: Table, role: str, given: Any, others: tuple[Any, ...], said: list[str]) -> Any:
    if given is not True:
        return given
    taken = {find_column(table, name, "a signal") for name in others if name is not None}
    named = [
        column
        for column in signal_columns(table, taken)
        if suggests(name := table.names[column], role) and not suggests(name, "reading")
    ]
    if len(named) > 1:
        raise InputError(
            f"Several columns could be the {role}: {listing(table, named)}. Choose with --{role}."
        )
    said += [f"{role.title()}: column {listing(table, named)} (--{role})."] * len(named)
    return table.names[named[0]] if named else None


def _is_constant(table: Table, value: Any) -> bool:
    """A float, or a number too large or too broken to be that of a column."""
    if value is None or isinstance(value, float):
        return value is not None
    try:
        number = float(value)
    except ValueError:
        return False
    return not (
        str(value) in table.names or (str(value).strip().isdecimal() and 1 <= number <= len(table.names))
    )


def _complete(log: Log, columns: dict[str, int], may_have_inlet: bool, has_time: bool) -> None:
    table = log.table
    if "outlet" not in columns:
        columns["outlet"] = guess_signal(table, log.taken, "outlet")
        log.steps.append(f"Outlet: column {listing(table, [columns['outlet']])} (--outlet).")
    if (
        may_have_inlet
        and "inlet" not in columns
        and (found := guess_inlet(table, log.taken | {columns["outlet"]})) is not None
    ):
        columns["inlet"] = found
        log.steps.append(f"Inlet: column {listing(table, [found])} (--inlet).")
    for role in ("flow", "volume"):
        if role in columns and not suggests(table.names[columns[role]], role):
            log.steps.append(
                f"{role.title()}: column {listing(table, [columns[role]])}. For a constant, write it with a "
                "point."
            )
    if len(set(columns.values())) < len(columns) or (
        has_time and len(log.taken - set(columns.values())) == 0
    ):
        raise InputError(
            "One column is used for two things. Check --time, --outlet, --inlet, --flow and --volume."
        )


def _mention_unused(log: Log) -> None:
    for column in range(len(log.table.names)):
        if (
            column not in log.taken
            and suggests(log.table.names[column], "flow")
            and column in signal_columns(log.table, log.taken)
        ):
            values = log.table.numbers(column)[0]
            if np.nanstd(values) > 0.05 * abs(np.nanmean(values)):
                log.warnings.append(
                    f"Column {listing(log.table, [column])} looks like a flow that varies, and was not "
                    "used. Give --flow to use it."
                )


def _extent(log: Log) -> str:
    if (stamps := log.axis.stamps) is None:
        return f"The times run from {log.time[0]:g} to {log.time[-1]:g}."
    ends = (
        str(np.datetime64(round(stamps.origin + end), "s")).replace("T", " ")[0 if stamps.has_date else 11 :]
        for end in log.time[[0, -1]]
    )
    return f"The times run from {' to '.join(ends)}, which is {np.ptp(log.time):g} s."


def _moment(log: Log, when: Any, notes: list[Note], option: str) -> float:
    """A note's exact text comes first, then a time, then a part of a note."""
    wanted = " ".join(str(when).lower().split())
    texts = [" ".join(note.text.lower().lstrip("#/%!* ").split()) for note in notes]
    matches = [note for note, text in zip(notes, texts, strict=True) if text == wanted.lstrip("#/%!* ")]
    if not matches and (located := log.axis.locate(when)) is not None:
        if np.isnan(located):
            raise InputError(f"{option} must be a time, not {when}.")
        return located
    matches = matches or [note for note, text in zip(notes, texts, strict=True) if wanted and wanted in text]
    shown = "; ".join(
        f"'{shorten(note.text, 30)}' at {note.time - log.axis.default_start:.6g}"
        for note in (matches or notes)[:12]
    )
    if len({note.time for note in matches}) > 1:
        raise InputError(
            f"{option} '{shorten(when)}' fits several notes: {shown}. Give one of those times instead."
        )
    if not matches:
        raise InputError(
            f"{option} '{shorten(when)}' is neither a time nor a note. The notes are: {shown or 'none'}."
        )
    return matches[0].time


def _window(log: Log, window: Sequence[Any] | None, notes: list[Note]) -> tuple[float, float]:
    if window is None:
        return -np.inf, np.inf
    if isinstance(window, str) or len(window) != 2:
        raise InputError("The window must be a pair: from and to.")
    first, last = (
        side * np.inf if end is None else _moment(log, end, notes, "--window")
        for end, side in zip(window, (-1, 1), strict=True)
    )
    if first >= last:
        raise InputError(f"The window ends before it begins. Give the earlier time first. {_extent(log)}")
    slack = 1e-4 if log.axis.stamps else 0.0
    return first - slack, last + slack


def _start(log: Log, start: Any, notes: list[Note], time: np.ndarray) -> float:
    if start is None:
        return 0.0 if log.axis.stamps is None else float(time[0])
    zero = _moment(log, start, notes, "--start")
    if not zero < time[-1] or (log.axis.stamps is not None and zero < time[0] - max(DAY, 10 * np.ptp(time))):
        raise InputError(f"--start '{shorten(start)}' lies outside the record. {_extent(log)}")
    log.steps.append(
        f"Time zero is '{shorten(start)}'; the {np.sum(time < zero)} row(s) before it show the baseline "
        "(--start)."
    )
    return zero


def _inlet_log(
    log: Log, source: Any, time: Column | None, inlet: Column | None, dt: float | None
) -> tuple[Log, np.ndarray, np.ndarray, str]:
    """The other file's log, its times on the first one's axis, its inlet, and that column's name."""
    table = read_table(source, log.written)
    taken = set() if inlet is None else {find_column(table, inlet, "--inlet")}
    try:
        other = Log(table, log.written, time, dt, set(taken))
    except InputError:
        if time is None:
            raise
        other = Log(table, log.written, None, dt, set(taken))
    column = taken.pop() if taken else guess_signal(table, other.taken, "inlet")
    values, (own, theirs) = other.signal(column, "inlet"), (log.axis, other.axis)
    if (own.stamps is None) != (theirs.stamps is None):
        raise InputError(
            "One file has timestamps and the other plain numbers, so they cannot be aligned. Give both the "
            "same kind of time."
        )
    if own.stamps is None or theirs.stamps is None:
        aligned = other.time * (
            SECONDS_IN[theirs.unit] / SECONDS_IN[own.unit] if own.unit and theirs.unit else 1
        )
    else:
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
        aligned = other.time + shift
    log.steps += [
        f"Inlet: column {listing(table, [column])} of {table.name}, aligned on time (--inlet-file)."
    ]
    log.steps += [f"Inlet file: {step}" for step in other.steps if step not in log.steps]
    log.warnings += [f"Inlet file: {warning}" for warning in other.warnings]
    return other, aligned, values, table.names[column]


def _check_overlap(log: Log, inlet_time: np.ndarray, time: np.ndarray) -> None:
    if len(inlet_time) < 2 or inlet_time[0] >= time[-1] or inlet_time[-1] < time[0] - np.ptp(time):
        raise InputError(
            "The inlet file does not overlap the outlet's times. Check both clocks and --window. "
            f"{_extent(log)}"
        )
    if inlet_time[-1] < time[-1] - 0.05 * np.ptp(time) or inlet_time[0] > time[0] + 0.05 * np.ptp(time):
        log.warnings.append(
            "The inlet file covers only part of the outlet's time; the inlet was taken as steady beyond "
            "its ends."
        )


def _spread_rounded_times(record: Record) -> Record:
    """Timestamps coarser than the sampling repeat all the way through, though the samples are even."""
    distinct, first, counts = (
        np.unique(record.time, return_index=True, return_counts=True)
        if np.any(np.diff(record.time) == 0)
        else ([], [], [])
    )
    if len(distinct) < 5 or len(distinct) > 0.9 * len(record) or np.ptp(counts[1:-1]) > 1:
        return record
    tick, rows = float(np.min(np.diff(distinct))), np.arange(len(record))
    if np.ptp(np.diff(distinct)) > 1e-3 * tick:
        return record
    middles = (np.asarray(first) + (np.asarray(counts) - 1) / 2)[1:-1]
    gap = np.polyfit(middles, distinct[1:-1], 1)[0]
    if np.ptp(record.time - gap * rows) > 1.2 * tick or not _moves_within_ticks(record):
        return record
    step = (
        f"The times are rounded to {tick:g}, which several rows share; spaced the rows evenly, {gap:.6g} "
        "apart (--dt)."
    )
    return record.replace(time=record.time[0] + gap * rows).noting([step])


def _moves_within_ticks(record: Record) -> bool:
    """Rows that share a rounded time follow the curve's slope among themselves. Replicates do not."""
    time, values = record.outlet_samples()
    changes, shared = np.diff(values), np.diff(time) == 0
    distinct, group = np.unique(time, return_inverse=True)
    if len(distinct) < 3 or not shared.any():
        return False
    slope = (
        np.gradient(np.bincount(group, values) / np.bincount(group))[group[1:]] * len(distinct) / len(time)
    )
    return bool(changes[shared] @ slope[shared] > 0.5 * slope[shared] @ slope[shared])
