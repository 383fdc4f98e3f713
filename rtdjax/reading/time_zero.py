"""When the tracer went in, and which rows belong to its test."""

import contextlib
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtdjax.data.findings import warning
from rtdjax.data.output import quoted
from rtdjax.data.record import Note
from rtdjax.data.segments import Segments
from rtdjax.data.signals import median, noise_level, running_median
from rtdjax.errors import InputError, shorten
from rtdjax.reading.log import Log
from rtdjax.reading.names import tells_of_injection, tells_of_response
from rtdjax.reading.stretches import Test, stretch_starts
from rtdjax.reading.time_axis import When
from rtdjax.reading.timestamps import DAY

# The lead-in is the quiet time before the curve rises, as a share of the time up to the mean of the response.
# On a clock, time zero is in doubt after a lead-in of this share and this many readings.
_LEAD_ON_CLOCK = 0.15
_FEWEST_ON_CLOCK = 3
# A time that begins at zero needs a longer lead-in, since a long dead time is just as likely.
_LEAD_FROM_ZERO = 0.7
_FEWEST_FROM_ZERO = 20
# Dispersion alone gives a late but symmetric peak, so such a peak needs a longer lead-in still.
_LEAD_IF_SYMMETRIC = 0.95
# A peak is skewed if its mode precedes its mean by this share of the time from its foot to its mean.
_SKEWED = 0.04
# A lead-in of this share may as well be a dead time, so it is listed and not warned of.
_LEAD_WORTH_A_WORD = 0.25
# So many readings at rest before the start show the baseline well enough to leave out others.
_ENOUGH_AT_REST = 10
# Earlier readings are disturbed if they leave that level by this share of the peak, and so many noise levels.
_DISTURBED = 0.02
_NOISE_LEVELS = 5
_MOST_CANDIDATES = 5
# Times that begin this many lengths of the record after zero count from something else, such as a restart.
_FAR_FROM_ZERO = 5
# A pulse whose first reading is raised by this share of its height was under way before the log began.
_UNDER_WAY = 0.05
_MOST_BY_HAND = 100
# A noted injection lies at most this many lengths of the log before it.
_EARLIEST_NOTE = 5
_STATED_TIME = re.compile(
    r"(?<![\d:])\d\d?:[0-5]\d(?::[0-5]\d)?(?: ?[ap]\.?m\b)?(?![\d:])|\bat \d+(?:\.\d+)? ?(?:s|sec|min|h)\b",
    re.I,
)


class TimeZero(NamedTuple):
    """Time zero on a log's axis. If it is in doubt, `candidates` are values for --start, likeliest first."""

    time: float
    steps: Sequence[str] = ()
    warnings: Sequence[str] = ()
    candidates: Sequence[str] = ()


def describe_span(log: Log) -> str:
    """Say, for a message, from when to when the log runs."""
    ends = " to ".join(log.axis.as_text(end) for end in log.time[[0, -1]])
    length = f", which is {np.ptp(log.time):g} s" if log.axis.is_clock else ""
    return f"The times run from {ends}{length}."


def locate_time(log: Log, when: When, notes: list[Note], option: str) -> float:
    """Find the time that the user means by `when`: a note's exact text, else a time, else part of a note."""
    wanted = " ".join(str(when).lower().split())
    texts = [" ".join(note.text.lower().lstrip("#/%!* ").split()) for note in notes]
    matches = [note for note, text in zip(notes, texts, strict=True) if text == wanted.lstrip("#/%!* ")]
    if not matches and (located := log.axis.locate(when)) is not None:
        if np.isnan(located):
            raise InputError(f"{option} must be a time, not {when}.")
        return located
    matches = matches or [note for note, text in zip(notes, texts, strict=True) if wanted and wanted in text]
    shown = "; ".join(
        f"'{shorten(note.text, 30)}' at {log.axis.as_text(note.time)}" for note in (matches or notes)[:12]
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


def window_of(log: Log, window: Sequence[When | None] | None, notes: list[Note]) -> tuple[float, float]:
    """Return the first and last time of the user's window. An open side is infinite."""
    if window is None:
        return -np.inf, np.inf
    if isinstance(window, str) or len(window) != 2:
        raise InputError("The window must be a pair: from and to.")
    first, last = (
        side * np.inf if end is None else locate_time(log, end, notes, "--window")
        for end, side in zip(window, (-1, 1), strict=True)
    )
    if first >= last:
        raise InputError(
            f"The window ends before it begins. Give the earlier time first. {describe_span(log)}"
        )
    slack = 1e-4 if log.axis.stamps else 0.0
    return first - slack, last + slack


def given_zero(log: Log, start: When, notes: list[Note], time: np.ndarray) -> float:
    """Return the time that --start means, and refuse one that lies outside the record."""
    zero = locate_time(log, start, notes, "--start")
    if not zero < time[-1] or (log.axis.stamps is not None and zero < time[0] - max(DAY, 10 * np.ptp(time))):
        raise InputError(f"--start '{shorten(start)}' lies outside the record. {describe_span(log)}")
    return zero


def at_stated_time(log: Log, note: Note) -> Note:
    """Move a note of an injection to the time that its text gives, as in "dye in at 09:00"."""
    stated = _STATED_TIME.search(note.text) if tells_of_injection(note.text) else None
    if stated is None or (":" in stated[0] and not log.axis.is_clock):
        return note
    with contextlib.suppress(InputError):
        time = log.axis.locate(stated[0].removeprefix("at ").strip())
        # It is written down after the event. Anything far off is another kind of number, such as a ratio.
        if time is not None and log.time[0] - _EARLIEST_NOTE * np.ptp(log.time) <= time <= log.time[-1]:
            # A clock time without seconds says less than the row of that same minute.
            is_same_minute = stated[0].count(":") == 1 and 0 <= note.time - time < 60
            return note if is_same_minute and note.time > log.time[0] else Note(time, note.text)
    return note


def guessed_zero(
    log: Log, notes: list[Note], time: np.ndarray, readings: np.ndarray, test: Test, is_later: bool
) -> TimeZero:
    """Guess when the tracer of this test went in, from the notes and from the wait before the curve rises.

    If the test `is_later` than another in its run, the file's own zero says nothing about it.
    """
    axis = log.axis
    first = float(time[0])
    is_arbitrary = axis.is_clock or is_later
    if is_arbitrary and test.first - first > test.last - test.first:  # the rows of another day
        first = test.first
    zero = first if is_arbitrary or axis.stamps is not None else 0.0
    # A note fits the curve only if it comes before the rise.
    fitting = [note for note in notes if note.time <= test.rise and not tells_of_response(note.text)]
    fitting = [note for note in fitting if note.time > time[0] or tells_of_injection(note.text)]
    injections = [note for note in notes if note.time <= test.rise and tells_of_injection(note.text)]
    opening = [note for note in injections if note.time == time[0]]
    injections = [note for note in injections if note.time != time[0]]
    # Someone who knew the start has set it, unless an injection is noted after that.
    if not is_arbitrary and time[0] < 0:
        injections = [note for note in injections if note.time > 0]
    if not (is_arbitrary or injections) and (time[0] < 0 or (opening and time[0] == zero)):
        return TimeZero(zero)
    injections = injections or (opening if is_arbitrary else [])
    if len({note.time for note in injections}) == 1:
        at, text = injections[0]
        step = f"Took the note '{shorten(text)}', at {axis.as_text(at)}, for time zero (--start)."
        return TimeZero(at, [step])

    origin = f"the first row, at {axis.as_text(zero)}" if zero == first else "the file's own zero"
    lead = f"{test.foot - zero:.4g} {axis.unit}".rstrip()
    is_far_from_zero = first - zero > _FAR_FROM_ZERO * (time[-1] - first)
    if (
        is_later
        or injections
        or is_far_from_zero
        or _has_lead_in(time[time >= first], test, zero, is_arbitrary)
    ):
        starts = _likely_starts(log, [*injections[::-1], *fitting[::-1]], notes)
        if is_far_from_zero:
            starts.append(axis.as_text(first))
        offered = "".join(f"--start {quoted(start)}, " for start in starts)
        earliest, latest = quoted(axis.as_text(zero)), quoted(axis.as_text(test.foot))
        choices = f"{offered}{'or ' if offered else ''}any time from --start {earliest} to --start {latest}"
        unknown = warning("time_zero_unknown", origin=origin, lead=lead, choices=choices, starts=starts)
        return TimeZero(zero, [], [unknown], starts)
    if axis.is_clock and (cause := _begins_late(time[time >= first], readings[time >= first], test)):
        return TimeZero(zero, [], [warning("time_zero_earlier", origin=origin, cause=cause)])
    if test.foot - zero > _LEAD_WORTH_A_WORD * (test.centre - zero):
        step = f"Time zero is {origin}. The mean includes a wait of {lead} before the curve rises (--start)."
        return TimeZero(zero, [step])
    return TimeZero(zero, [f"Time zero is {origin} (--start)."] if is_arbitrary else [])


def _likely_starts(log: Log, likely: list[Note], notes: list[Note]) -> list[str]:
    """Spell the first few notes as values for --start: by their text if that is handy, else by their time."""
    texts = [note.text for note in notes]
    starts = [
        text if texts.count(text) == 1 and len(text) < 40 and text.isprintable() else log.axis.as_text(time)
        for time, text in list(dict.fromkeys(likely))[:_MOST_CANDIDATES]
    ]
    return list(dict.fromkeys(starts))


def _begins_late(time: np.ndarray, readings: np.ndarray, test: Test) -> str:
    """Say why the first row of a log by the clock need not be the injection. Else return nothing."""
    segments = Segments(time, readings)
    opening, ending = segments.end_levels
    # A stirred tank begins at its peak, and has the same mean from any later start.
    is_rising = test.kind == "pulse" and segments.peak > 2
    if is_rising and (opening - ending) / (segments.height or np.inf) > _UNDER_WAY:
        return "the tracer has already arrived"
    gaps = np.diff(time)
    is_by_hand = (
        1 < len(time) < _MOST_BY_HAND and np.mean(np.abs(gaps - median(gaps)) > 0.2 * median(gaps)) > 0.1
    )
    return "samples by hand often begin after the injection" if is_by_hand else ""


def _has_lead_in(time: np.ndarray, test: Test, zero: float, is_arbitrary: bool) -> bool:
    """Whether the curve is quiet for so long after `zero` that the tracer may have gone in later."""
    quiet_count = np.count_nonzero(time <= test.foot)
    share = (test.foot - zero) / (test.centre - zero or 1)
    if is_arbitrary:
        return bool(quiet_count >= _FEWEST_ON_CLOCK and share > _LEAD_ON_CLOCK)
    # Whoever began to sample shortly before the rise knew when to expect it.
    begins_at_zero = time[0] - zero < (test.foot - zero) / 2
    is_skewed = test.centre - test.peak > _SKEWED * (test.centre - test.foot)
    least_share = _LEAD_FROM_ZERO if is_skewed else _LEAD_IF_SYMMETRIC
    return bool(begins_at_zero and quiet_count >= _FEWEST_FROM_ZERO and share > least_share)


def baseline_begins(time: np.ndarray, readings: np.ndarray, zero: float, trim: bool) -> tuple[float, str]:
    """Return the first time that shows the baseline before `zero`, and why earlier readings do not.

    Earlier stretches of logging never count. With `trim`, nor do readings at another level. If all readings
    count, the time is minus infinity.
    """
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
        latest = early[-_ENOUGH_AT_REST:]
        level = median(latest)
        band = max(
            _DISTURBED * np.abs(readings[before:] - level).max(initial=0),
            _NOISE_LEVELS * noise_level(readings[first:before]),
        )
        disturbed = np.flatnonzero(np.abs(early - level) > band)
        if disturbed.size and np.ptp(latest) < band / 2:
            rest_count = len(early) - disturbed[-1]
            # What disturbed them takes a while to die away.
            first += disturbed[-1] + int(max(min(rest_count // 2, rest_count - _ENOUGH_AT_REST), 1))
            reason = "another level"
    return (float(time[first]), reason) if first else (-np.inf, "")
