"""`rtdjax track -`: a line out for each line in."""

import io
import itertools
import json
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rtdjax.cli.console import tell
from rtdjax.cli.options import Reading
from rtdjax.data.output import csv_text
from rtdjax.data.saved import strict
from rtdjax.errors import InputError, check_choice, check_positive
from rtdjax.reading.opening import Format
from rtdjax.reading.stream import ROLES, LineReader
from rtdjax.tracking.recursion import Estimates
from rtdjax.tracking.resampling import INFLUENCES
from rtdjax.tracking.tracker import Tracker

_SECONDS_BETWEEN_SAVES = 10
_MOST_TITLES = 20
# So many unusable lines in a row end the stream: before the first usable one, and after.
_PATIENCE = 5, 200
_Lines = Iterator[tuple[int, str]]


def follow(
    reading: Reading, influence: str, options: dict[str, Any], state: Path | None, as_json: bool
) -> None:
    """A line that cannot be used gets a warning and an empty answer: a stream must go on."""
    check_choice("influence", influence, INFLUENCES)
    check_positive(dt=reading.dt)
    understood = (*ROLES, "dt", "hold", "encoding", "separator", "decimal", "date_order", "missing")
    reading.allow_only(understood, "needs the whole file, not a live stream")
    tracker = _tracker(options | {"hold": reading.hold}, state)
    try:
        text = io.TextIOWrapper(sys.stdin.buffer, reading.encoding or "utf-8-sig", "replace")
    except LookupError:
        raise InputError(f"Unknown encoding '{reading.encoding}'. Give one such as cp1252.") from None
    reader, lines = _opened(enumerate((line.rstrip("\n") for line in text), 1), reading)
    if reader.has_header and not as_json:
        print(",".join(Estimates._fields), flush=True)
    feed = _Feed(tracker, reader, {"flow": ["volume"], "none": ["flow", "volume"]}.get(influence, []))
    said, saved, stopping = "", time.monotonic(), _Stopping()
    try:
        with stopping:
            for number, line in lines:
                stopping.is_busy = True
                answer = feed.answer(number, line)
                row = csv_text({name: [value] for name, value in answer.items()}, False).rstrip()
                print(json.dumps(strict(answer)) if as_json else row, flush=True)
                if tracker.status != said:
                    tell("Note", said := tracker.status)
                if state is not None and time.monotonic() > saved + _SECONDS_BETWEEN_SAVES:
                    tracker.save(state)
                    saved = time.monotonic()
                stopping.between_rows()
    finally:
        if state is not None:
            tracker.save(state)
    if feed.failures and not feed.has_begun:
        raise InputError("No line of the stream could be used; the reasons are above.")


def _opened(lines: _Lines, reading: Reading) -> tuple[LineReader, _Lines]:
    """Titles are passed over, up to the header or the first row."""
    written = Format(
        separator=reading.separator,
        decimal=reading.decimal,
        date_order=reading.date_order,
        missing=reading.missing or (),
    )
    wanted, passed = {role: getattr(reading, role) for role in ROLES}, []
    for number, line in itertools.islice(
        (pair for pair in lines if pair[1].strip() and pair[1][0] != "#"), _MOST_TITLES
    ):
        try:
            reader = LineReader(line, wanted, written, reading.dt)
        except InputError as error:
            passed.append((line, error))
            continue
        if passed and not reader.has_header and reader.separator in passed[-1][0]:
            break  # that was the header, and its columns are in doubt
        tell(
            "Note",
            f"Columns: {reader.description}."
            + f" Passed over {len(passed)} line(s) before them." * bool(passed),
        )
        return reader, itertools.chain([] if reader.has_header else [(number, line)], lines)
    raise (
        passed[-1][1]
        if passed
        else InputError("The stream is empty. Pipe rows of time, inlet, outlet and flow into it.")
    )


class _Feed:
    def __init__(self, tracker: Tracker, reader: LineReader, ignored: list[str]) -> None:
        self.tracker, self.reader, self.ignored = tracker, reader, dict.fromkeys(ignored, 1.0)
        self.failures, self.has_begun, self.spacing, self.leap = 0, False, float("inf"), float("inf")
        self.resumed_at = reader.last_time = tracker.time

    def answer(self, number: int, line: str) -> dict[str, Any]:
        try:
            found = self._estimates(self.reader.row(line) | self.ignored)
        except InputError as error:
            tell("Warning", f"Skipped line {number}: {error}")
            found, self.failures = None, self.failures + 1
            if self.failures == _PATIENCE[self.has_begun]:
                raise InputError(f"Stopped after {self.failures} unusable lines in a row. {error}") from None
        else:
            self.failures, self.has_begun = 0, True
        return found._asdict() if found else dict.fromkeys(Estimates._fields)

    def _estimates(self, row: dict[str, float]) -> Estimates | None:
        """None for a row from before the saved state."""
        if row["time"] <= self.resumed_at:
            return None
        step, leap, self.leap = row["time"] - self.tracker.time, self.leap, float("inf")
        # One wrong time far ahead would put all later rows in the past.
        if step > 100 * self.spacing and row["time"] < leap:
            self.leap = row["time"]
            raise InputError("The time leaps ahead. If the next line agrees, the stream goes on from there.")
        found = self.tracker.update(**row)
        self.spacing, self.resumed_at = step if step > 0 else self.spacing, float("nan")
        self.reader.last_time = row["time"]
        return found


def _tracker(options: dict[str, Any], state: Path | None) -> Tracker:
    given = {name: value for name, value in options.items() if value is not None}
    if state is None or not state.exists():
        return Tracker(**given)
    tracker = Tracker.load(state)
    saved = tracker.to_dict()["settings"]
    for name, value in strict(given).items():
        if value not in (saved[name], "output-error"):
            raise InputError(
                f"{state} was saved with {name} = {saved[name]}. Leave that option out, or use a new state."
            )
    tell("Note", f"Resuming from {state}, after {tracker.rows} rows.")
    return tracker


class _Stopping:
    """Ctrl-C, a request to terminate or a closed pipe ends the stream between two rows, with its state
    whole.
    """

    is_busy = is_asked = False

    def __enter__(self) -> None:
        self._before = {kind: signal.signal(kind, self._ask) for kind in (signal.SIGINT, signal.SIGTERM)}

    def _ask(self, *_: Any) -> None:
        self.is_asked = True
        if not self.is_busy:
            raise KeyboardInterrupt

    def between_rows(self) -> None:
        self.is_busy = False
        if self.is_asked:
            raise KeyboardInterrupt

    def __exit__(self, kind: Any, *_: Any) -> bool:
        for number, handler in self._before.items():
            signal.signal(number, handler)
        return kind in (KeyboardInterrupt, BrokenPipeError)
