"""Results go to standard output; progress, warnings and errors to standard error."""

import contextlib
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from rtdjax.data.output import pasteable
from rtdjax.data.saved import strict, to_json
from rtdjax.errors import OutputWarning

# The arguments of this run; `main` sets them.
typed: list[str] = []


def tell(prefix: str, message: str) -> None:
    """Lines after the first are a table, and stay as they are."""
    first, *more = message.split("\n")
    if sys.stderr.isatty():
        first = textwrap.fill(first, 100, subsequent_indent=" " * (len(prefix) + 2), break_on_hyphens=False)
    print(_printable("\n".join([f"{prefix}: {first}", *more]), sys.stderr), file=sys.stderr)


def _printable(text: str, stream: Any) -> str:
    """With small plots in ASCII, for a console that has no blocks."""
    is_unicode = "utf" in (getattr(stream, "encoding", None) or "utf").lower()
    return text if is_unicode else text.translate(str.maketrans("▁▂▃▄▅▆▇█", "_.-:=+*#"))


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Ours are told once, and without a line of source."""
    told, usual = set(), warnings.showwarning

    def tell_once(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if category is not OutputWarning:
            usual(message, category, *where)
        elif str(message) not in told:
            told.add(str(message))
            tell("Warning", str(message))

    with warnings.catch_warnings():
        warnings.showwarning = tell_once  # type: ignore
        yield


def show(
    data: Callable[[], dict[str, Any]], text: Callable[[], str], as_json: bool, warnings: Iterable[str] = ()
) -> None:
    print(to_json(strict(data())) if as_json else _printable(text(), sys.stdout), flush=True)
    for warning in warnings:
        tell("Warning", warning)


def command_line() -> str:
    """As it was typed, for a report."""
    return pasteable(typed)


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None] | None]:
    """A callback that draws a bar on a terminal; None elsewhere."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = (
        SpinnerColumn(),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda done, doing: bar.update(task, completed=done, description=doing)
