"""When the tracer went in, and which rows belong to its test."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rtdjax.data.output import quoted
from rtdjax.data.record import UNKNOWN_START, Note
from rtdjax.data.signals import median, noise_level, running_median
from rtdjax.errors import InputError, shorten
from rtdjax.reading.log import Log
from rtdjax.reading.names import tells_of_injection
from rtdjax.reading.stretches import Test, stretch_starts
from rtdjax.reading.timestamps import DAY

# The share of the time up to the tracer's arrival that is quiet, from which the start is in doubt: by a
# clock, and by a time that begins at zero, where a long dead time is as likely.
_LEAD_ON_CLOCK, _LEAD_FROM_ZERO = 0.15, 0.7
_FEWEST_ON_CLOCK, _FEWEST_FROM_ZERO = 3, 20
# A lead-in of this share may as well be a dead time, so it is listed and not warned of.
_LEAD_WORTH_A_WORD = 0.25
# Dispersion alone gives a late peak, but a symmetric one: its top is within this share of the rise of its
# mean.
_LEAD_IF_SYMMETRIC, _SKEWED = 0.95, 0.04
# So many readings at rest before the start show the baseline well enough to leave out others.
_ENOUGH_AT_REST = 10
# Earlier readings are disturbed if they leave that level by this share of the peak, and so many noise levels.
_DISTURBED, _NOISE_LEVELS = 0.02, 5
_MOST_CANDIDATES = 5


class Zero(NamedTuple):
    """`candidates` are values for --start where it is in doubt, the likeliest first."""

    time: float
    steps: Sequence[str] = ()
    warnings: Sequence[str] = ()
    candidates: Sequence[str] = ()


def extent(log: Log) -> str:
    ends = " to ".join(log.axis.written(end) for end in log.time[[0, -1]])
    return f"The times run from {ends}" + f", which is {np.ptp(log.time):g} s" * log.axis.is_clock + "."


def moment(log: Log, when: Any, notes: list[Note], option: str) -> float:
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
        f"'{shorten(note.text, 30)}' at {log.axis.written(note.time)}" for note in (matches or notes)[:12]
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


def window_of(log: Log, window: Sequence[Any] | None, notes: list[Note]) -> tuple[float, float]:
    if window is None:
        return -np.inf, np.inf
    if isinstance(window, str) or len(window) != 2:
        raise InputError("The window must be a pair: from and to.")
    first, last = (
        side * np.inf if end is None else moment(log, end, notes, "--window")
        for end, side in zip(window, (-1, 1), strict=True)
    )
    if first >= last:
        raise InputError(f"The window ends before it begins. Give the earlier time first. {extent(log)}")
    slack = 1e-4 if log.axis.stamps else 0.0
    return first - slack, last + slack


def given_zero(log: Log, start: Any, notes: list[Note], time: np.ndarray) -> float:
    zero = moment(log, start, notes, "--start")
    if not zero < time[-1] or (log.axis.stamps is not None and zero < time[0] - max(DAY, 10 * np.ptp(time))):
        raise InputError(f"--start '{shorten(start)}' lies outside the record. {extent(log)}")
    return zero


def guessed_zero(log: Log, notes: list[Note], time: np.ndarray, test: Test, is_later: bool) -> Zero:
    """For readings at these times. To a test that `is_later` than another, the file's zero means nothing."""
    axis, first = log.axis, float(time[0])
    is_arbitrary = axis.is_clock or is_later
    if is_arbitrary and test.first - first > test.last - test.first:  # the rows of another day
        first = test.first
    zero = first if is_arbitrary or axis.stamps is not None else 0.0
    before = [note for note in notes if time[0] < note.time <= test.rise]
    opening = [note for note in notes if note.time == time[0] and tells_of_injection(note.text)]
    # Someone who knew the start has set it, unless an injection is noted after that.
    if not is_arbitrary and time[0] < 0:
        before = [note for note in before if note.time > 0 and tells_of_injection(note.text)]
    if not is_arbitrary and ((time[0] < 0 and not before) or (opening and time[0] == zero)):
        return Zero(zero)
    is_doubtful = is_later or _has_lead_in(time[time >= first], test, zero, is_arbitrary)
    telling = [note for note in before if tells_of_injection(note.text)] or (opening if is_arbitrary else [])
    likely = telling or [note for note in before if (is_arbitrary or is_doubtful) and note.time >= first]
    if len({note.time for note in likely}) == 1:
        at, text = likely[0].time, shorten(likely[0].text)
        said = f"Took the note '{text}', at {axis.written(at)}, for time zero, since the curve rises after it"
        if telling:
            return Zero(at, [f"{said} (--start)."])
        return Zero(at, [], [f"{said}. If the tracer went in at another time, give --start."])
    origin = f"the first row, at {axis.written(zero)}" if zero == first else "the file's own zero"
    lead = f"{test.foot - zero:.4g} {axis.unit}".rstrip()
    if not (is_doubtful or telling):
        if test.foot - zero > _LEAD_WORTH_A_WORD * (test.centre - zero):
            return Zero(
                zero,
                [
                    f"Time zero is {origin}. The mean includes a wait of {lead} before the curve rises "
                    f"(--start)."
                ],
            )
        return Zero(zero, [f"Time zero is {origin} (--start)."] if is_arbitrary else [])

    texts, starts = [note.text for note in notes], []
    for note in sorted(before, key=lambda note: (note not in telling, -note.time))[:_MOST_CANDIDATES]:
        is_unique = texts.count(note.text) == 1 and len(note.text) < 40 and note.text.isprintable()
        starts.append(note.text if is_unique else axis.written(note.time))
    offered = "".join(f"--start {quoted(start)}, " for start in dict.fromkeys(starts))
    said = (
        f"{UNKNOWN_START}: the mean counts from {origin}, and so includes the {lead} before the curve rises. "
        f"Say when the tracer went in: {offered}or any time from --start {quoted(axis.written(zero))} to "
        f"--start {quoted(axis.written(test.foot))}."
    )
    return Zero(zero, [], [said.replace("in: or any", "in: any")], starts)


def _has_lead_in(time: np.ndarray, test: Test, zero: float, is_arbitrary: bool) -> bool:
    quiet, share = np.count_nonzero(time <= test.foot), (test.foot - zero) / (test.centre - zero or 1)
    if is_arbitrary:
        return bool(quiet >= _FEWEST_ON_CLOCK and share > _LEAD_ON_CLOCK)
    # Whoever began to sample shortly before the rise knew when to expect it.
    begins_at_zero = time[0] - zero < (test.foot - zero) / 2
    is_skewed = test.centre - test.peak > _SKEWED * (test.centre - test.foot)
    least = _LEAD_FROM_ZERO if is_skewed else _LEAD_IF_SYMMETRIC
    return bool(begins_at_zero and quiet >= _FEWEST_FROM_ZERO and share > least)


def baseline_begins(time: np.ndarray, readings: np.ndarray, zero: float, trim: bool) -> tuple[float, str]:
    """The first time that shows the baseline of a test that starts at `zero`, and why no earlier one does."""
    before = int(np.searchsorted(time, zero))
    if not before:
        return -np.inf, ""
    starts = stretch_starts(time)
    first = int(starts[starts <= before].max(initial=0))
    # The tracer may have gone in just as the logger paused.
    if first == before and zero - time[first - 1] < (time[first] - time[first - 1]) / 10:
        first = int(starts[starts < before].max(initial=0))
    reason = "an earlier stretch of logging"
    if trim and before - first > 2 * _ENOUGH_AT_REST:
        early = running_median(readings[first:before], 5)
        level = median(latest := early[-_ENOUGH_AT_REST:])
        band = max(
            _DISTURBED * np.abs(readings[before:] - level).max(initial=0),
            _NOISE_LEVELS * noise_level(readings[first:before]),
        )
        away = np.flatnonzero(np.abs(early - level) > band)
        if away.size and np.ptp(latest) < band / 2:
            rest = len(early) - away[-1]
            # What disturbed them takes a while to die away.
            first, reason = (
                first + away[-1] + int(max(min(rest // 2, rest - _ENOUGH_AT_REST), 1)),
                "another level",
            )
    return (float(time[first]), reason) if first else (-np.inf, "")
