"""The part of a log that a record is made of: the window, the test, and time zero."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rtdjax.data.record import Note
from rtdjax.errors import InputError, OpenChoice, check_whole, shorten
from rtdjax.reading.columns import see_inspect
from rtdjax.reading.log import Log
from rtdjax.reading.names import tells_of_injection
from rtdjax.reading.stretches import Test, find_tests
from rtdjax.reading.time_zero import Zero, baseline_begins, extent, given_zero, guessed_zero, window_of

_MOST_LISTED = 6


class Run(NamedTuple):
    """The readings that show where tests begin: the inlet's if there is one. They have no NaN.

    `remarks` stand in the place of readings, and mostly say why those are missing. If the readings are the
    inlet's, `outlet` has one for each row of the log, or NaN.
    """

    log: Log
    notes: list[Note]
    remarks: list[Note]
    time: np.ndarray
    readings: np.ndarray
    outlet: np.ndarray | None = None


class Asked(NamedTuple):
    """The options of `read` that say which part, and whether the injection's time is of any matter."""

    start: Any
    window: Sequence[Any] | None
    test: int | None
    lasts: bool
    needs_zero: bool


class Part(NamedTuple):
    """The rows of one of the runs from `first` to `last`. `tests` are all that the window holds."""

    run: int
    first: float
    last: float
    zero: Zero
    tests: list[Test]


def numbered_tests(runs: list[Run], asked: Asked) -> list[tuple[int, Test]]:
    """Within the window, each with the number of its run."""
    within = [_within(run, *_window(run, asked)) for run in runs]
    tests = [(n, test) for n, run in enumerate(within) for test in _tests_of(run, asked, len(runs) > 1)]
    if asked.test is None or len(tests) <= len(runs):
        return tests
    return [
        (n, test)
        for n, run in enumerate(runs)
        for test in _ended([own for m, own in tests if m == n], run, asked)
    ]


def _ended(tests: list[Test], run: Run, asked: Asked) -> list[Test]:
    """Each for as long as it lasts at the outlet, where it may end long after it has at the inlet."""
    if run.outlet is None:
        return [test._replace(last=min(test.last, test.over)) for test in tests]
    rows = rows_between(run.log.time, *_window(run, asked))
    time, outlet, ended = run.log.time[rows], run.outlet[rows], []
    responses = find_tests(time[~np.isnan(outlet)], outlet[~np.isnan(outlet)], asked.lasts)
    for test, following in itertools.zip_longest(tests, tests[1:]):
        latest = np.inf if following is None else max(test.last, following.first)
        own = [one for one in responses if test.foot <= one.peak and one.foot < latest]
        if not own:
            ended.append(test._replace(last=min(latest, test.last)))
            continue
        # The outlet's earlier readings belong to another test, if they can go without the inlet's rise.
        first = max(test.first, own[0].first) if own[0].first < test.foot else test.first
        ended.append(test._replace(first=first, last=min(latest, own[-1].last, own[-1].over)))
    return ended


def _window(run: Run, asked: Asked) -> tuple[float, float]:
    return window_of(run.log, asked.window, run.notes + run.remarks)


def choose_part(runs: list[Run], asked: Asked) -> Part:
    """What is decided goes into the steps and warnings of the run's log."""
    tests = numbered_tests(runs, asked) if asked.needs_zero or asked.test is not None or len(runs) > 1 else []
    if asked.test is None and len(runs) > 1:
        raise _restarted(runs, len(tests))
    number, own, is_later = 0, [test for _, test in tests], False
    if asked.test is not None:
        number, test = _numbered(tests, asked.test, runs[0].log)
        is_later, own = (number, test) != next(one for one in tests if one[0] == number), [test]
    run = _within(runs[number], *(window := _window(runs[number], asked)))
    first, last = window
    log, notes = run.log, run.notes
    if not len(log.time[rows_between(log.time, first, last)]):
        raise InputError(f"No row lies in the window. {extent(log)}")
    if asked.test is not None and len(tests) > 1:
        after = tests[asked.test - 2][1].centre if is_later else -np.inf
        notes = [note for note in notes if after < note.time <= own[0].last]
        first, last = max(first, own[0].first) if is_later else first, min(last, own[0].last)
        log.steps.append(
            f"Used test {asked.test} of {len(tests)}, up to {log.axis.written(own[0].last)} (--test)."
        )
    elif own and own[-1].last < run.time[-1]:
        last = own[-1].last
        log.steps.append(
            f"Left out the rows after {log.axis.written(last)}, a later stretch of logging without tracer."
        )

    run = _within(run, first, last)
    rows = log.time[rows_between(log.time, first, last)]
    zero = _zero(run._replace(notes=notes), rows, own, asked, is_later)
    begins, reason = baseline_begins(
        run.time, run.readings, zero.time, asked.needs_zero and asked.window is None
    )
    if begins > first and (asked.needs_zero or asked.start is not None):
        first = begins
        log.steps.append(
            f"Left out the {np.count_nonzero(rows < first)} row(s) before {log.axis.written(first)}, which "
            f"are of {reason} and say nothing of the baseline."
        )
    if asked.start is not None:
        early = np.count_nonzero((rows < zero.time) & (rows >= first))
        log.steps.append(
            f"Time zero is '{shorten(asked.start)}'; the {early} row(s) before it show the baseline "
            "(--start)."
        )
    if asked.test is None and asked.needs_zero and sum(test.centre > first for test in own) > 1:
        log.warnings.append(_several(log, own))
    log.steps += zero.steps
    log.warnings[:0] = zero.warnings
    return Part(number, first, last, zero, [test for _, test in tests])


def rows_between(time: np.ndarray, first: float, last: float) -> slice:
    return slice(int(np.searchsorted(time, first)), int(np.searchsorted(time, last, side="right")))


def _within(run: Run, first: float, last: float) -> Run:
    rows = rows_between(run.time, first, last)
    return run._replace(time=run.time[rows], readings=run.readings[rows])


def _tests_of(run: Run, asked: Asked, is_one_of_several: bool) -> list[Test]:
    """A run counts even if it shows nothing, and so does a whole log that a test is asked of."""
    found = find_tests(run.time, run.readings, asked.lasts)
    if found or not len(run.time) or not (is_one_of_several or asked.test):
        return found
    first, last = float(run.time[0]), float(run.time[-1])
    return [Test(first, last, first, first, (first + last) / 2, first, 0.0, "run")]


def _zero(run: Run, rows: np.ndarray, tests: list[Test], asked: Asked, is_later: bool) -> Zero:
    if asked.start is not None:
        return Zero(given_zero(run.log, asked.start, run.notes + run.remarks, rows))
    if asked.needs_zero and tests:
        notes = run.notes + [remark for remark in run.remarks if tells_of_injection(remark.text)]
        zero = guessed_zero(run.log, notes, run.time, tests[0], is_later)
        # Rows without a reading count too.
        is_first = zero.time == run.time[0] and run.log.axis.stamps is not None
        return zero._replace(time=float(rows[0])) if is_first else zero
    return Zero(0.0 if run.log.axis.stamps is None else float(rows[0]))


def _numbered(tests: list[tuple[int, Test]], number: int, log: Log) -> tuple[int, Test]:
    check_whole("--test", number, 1)
    if number > len(tests):
        raise InputError(
            f"{log.table.name} shows {len(tests)} test(s), so there is no --test {number}. Pick its part "
            f"with --window instead. {see_inspect(log.table)}"
        )
    return tests[number - 1]


def _restarted(runs: list[Run], count: int) -> OpenChoice:
    table = runs[0].log.table
    return OpenChoice(
        f"The time starts again in line {table.lines[runs[1].log.rows].min()} of {table.name}, as in a "
        f"second run or when a clock is put back. Choose with --test 1 to {count}, or --test all; or correct "
        f"the times. {see_inspect(table)}"
    ).offering({"test": number + 1} for number in range(count))


def _several(log: Log, tests: list[Test]) -> str:
    listed = "; ".join(f"a {test.kind} from {log.axis.written(test.foot)}" for test in tests[:_MOST_LISTED])
    is_long_pulse = len(tests) == 2 and tests[0].height * tests[1].height < 0
    return (
        f"The log may hold {len(tests)} tests: {listed}{'; ...' * (len(tests) > _MOST_LISTED)}. They were "
        "taken as one, so the mean is wrong if they are not. Choose with --test N, or fit each with --test "
        "all." + " If it is one long injection, give its --duration." * is_long_pulse
    )
