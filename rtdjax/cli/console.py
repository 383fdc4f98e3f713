"""Results go to standard output; progress, warnings and errors to standard error."""

import contextlib
import shlex
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from rtdjax.data.saved import strict, to_json

# The arguments of this run; `main` sets them.
typed: list[str] = []


def tell(prefix: str, message: str) -> None:
    if sys.stderr.isatty():
        message = textwrap.fill(
            message, 100, subsequent_indent=" " * (len(prefix) + 2), break_on_hyphens=False
        )
    print(f"{prefix}: {message}", file=sys.stderr)


def show(
    data: Callable[[], dict[str, Any]], text: Callable[[], str], as_json: bool, warnings: Iterable[str] = ()
) -> None:
    print(to_json(strict(data())) if as_json else text(), flush=True)
    for warning in warnings:
        tell("Warning", warning)


def command_line() -> str:
    """As it was typed, for a report."""
    return shlex.join(["rtdjax", *typed])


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
