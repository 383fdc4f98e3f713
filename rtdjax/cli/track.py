"""`rtdjax track`."""

import dataclasses
import itertools
import json as jsonlib
import signal
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import rtdjax
from rtdjax.cli.console import command_line, show, tell
from rtdjax.cli.options import File, Json, Plot, Reading, Report, option, with_groups
from rtdjax.data.output import check_outputs, check_picture_name, csv_text, write_text
from rtdjax.errors import InputError, check_choice, check_positive
from rtdjax.estimation.storage import strict

if TYPE_CHECKING:
    from rtdjax.tracking.tracker import Tracker

_PANEL = "Tracking"
_SECONDS_BETWEEN_SAVES = 10


@dataclasses.dataclass
class Tracking:
    """The arguments that `rtdjax.track` and `rtdjax.Tracker` share."""

    forgetting: Annotated[
        float | None, option(_PANEL, "Let the model change; 0.995 in a stream.", "0.8..1")
    ] = None
    mean_influence: Annotated[float | None, option(_PANEL, "The usual flow over volume.", "F")] = None
    method: Annotated[str, option(_PANEL, "Or the paper's least-squares.", "output-error")] = "output-error"
    orders: Annotated[
        tuple[int, int, int] | None, option(_PANEL, "Poles, input terms, dead samples.", "NA NB NK")
    ] = None
    lowpass: Annotated[float | None, option(_PANEL, "Filter out shorter periods first.", "PERIOD")] = None


@with_groups
def track(
    file: File,
    *,
    influence: Annotated[str, option(_PANEL, "What sets the pace.", "flow/volume|flow|none")] = "flow/volume",
    tracking: Tracking,
    state: Annotated[
        Path | None, option(_PANEL, "A stream resumes from it, and keeps it.", "FILE.json")
    ] = None,
    output: Annotated[Path | None, option("Output", "Write every row.", "FILE.csv")] = None,
    json: Json = False,
    report: Report = None,
    plot: Plot = None,
    reading: Reading,
) -> None:
    """Residence time while the flow varies, from a signal at both ends. With - it follows a live stream."""
    check_outputs([output, report, plot, state], [file, reading.inlet_file])
    check_picture_name(plot)
    if file == "-":
        if output or report or plot:
            raise InputError(
                "A live stream writes to standard output only. Give a file for --output, --report or --plot."
            )
        return _follow(reading, influence, dataclasses.asdict(tracking), state, json)
    if state is not None:
        raise InputError("--state is for a live stream. Give - as the file, and pipe the rows in.")
    from rtdjax.report.track_text import track_text

    named: dict[str, Any] = {
        role: getattr(reading, role) or (influence != "none" or None) for role in ("flow", "volume")
    }
    found = rtdjax.track(
        rtdjax.read(file, **reading.arguments() | named), influence=influence, **dataclasses.asdict(tracking)
    )
    show(found.to_dict, lambda: track_text(found, False), json, found.warnings)
    if output is not None:
        write_text(output, csv_text(found.columns()))
    if plot is not None:
        found.plot(plot)
    if report is not None:
        from rtdjax.report.track_page import track_page

        write_text(report, track_page(found, command_line()))
    return None


def _tracker(options: dict[str, Any], state: Path | None) -> "Tracker":
    given = {name: value for name, value in options.items() if value is not None}
    if state is None or not state.exists():
        return rtdjax.Tracker(**given)
    tracker = rtdjax.Tracker.load(state)
    saved = tracker.to_dict()["settings"]
    for name, value in strict(given).items():
        if value not in (saved[name], getattr(Tracking, name, None)):
            raise InputError(
                f"{state} was saved with {name} = {saved[name]}. Leave that option out, or use a new state."
            )
    tell("Note", f"Resuming from {state}, after {tracker.rows} rows.")
    return tracker


def _follow(
    reading: Reading, influence: str, options: dict[str, Any], state: Path | None, as_json: bool
) -> None:
    """A line that cannot be used gets a warning and an empty answer: a stream must go on."""
    from rtdjax.data.log import Format
    from rtdjax.data.stream import ROLES, LineReader
    from rtdjax.tracking.recursion import Estimates
    from rtdjax.tracking.resampling import INFLUENCES

    check_choice("influence", influence, INFLUENCES)
    check_positive(dt=reading.dt)
    understood = (*ROLES, "dt", "hold", "encoding", "separator", "decimal", "date_order", "missing")
    for name, value in dataclasses.asdict(reading).items():
        if name not in understood and value != getattr(Reading, name):
            raise InputError(
                f"--{name.replace('_', '-')} needs the whole file, not a live stream. Leave it out."
            )
    tracker = _tracker(options | {"hold": reading.hold}, state)
    lines = enumerate(
        (line.decode(reading.encoding or "utf-8-sig", "replace").rstrip("\r\n") for line in sys.stdin.buffer),
        1,
    )
    first = next((pair for pair in lines if pair[1].strip() and not pair[1].startswith("#")), None)
    if first is None:
        raise InputError("The stream is empty. Pipe rows of time, inlet, outlet and flow into it.")
    written = Format(
        separator=reading.separator,
        decimal=reading.decimal,
        date_order=reading.date_order,
        missing=reading.missing or (),
    )
    reader = LineReader(first[1], {role: getattr(reading, role) for role in ROLES}, written, reading.dt)
    reader.last_time = tracker.time
    tell("Note", f"Columns: {reader.description}.")
    if reader.has_header and not as_json:
        print(",".join(Estimates._fields), flush=True)
    ignored, said, saved = (
        {"flow": ["volume"], "none": ["flow", "volume"]}.get(influence, []),
        "",
        time.monotonic(),
    )
    stopping = _Stopping()
    with stopping:
        for number, line in itertools.chain([] if reader.has_header else [first], lines):
            stopping.is_busy = True
            try:
                answer = tracker.update(**reader.row(line) | dict.fromkeys(ignored, 1.0))._asdict()
            except InputError as error:
                tell("Warning", f"Skipped line {number}: {error}")
                answer = dict.fromkeys(Estimates._fields)
            print(
                jsonlib.dumps(strict(answer))
                if as_json
                else csv_text({k: [v] for k, v in answer.items()}, False).rstrip(),
                flush=True,
            )
            if tracker.status != said:
                tell("Note", said := tracker.status)
            if state is not None and time.monotonic() > saved + _SECONDS_BETWEEN_SAVES:
                tracker.save(state)
                saved = time.monotonic()
            stopping.between_rows()
    if state is not None:
        tracker.save(state)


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
