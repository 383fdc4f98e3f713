"""The `rtdjax` command."""

import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from rtdjax.__main__ import launch as launch  # where an installed script of release 3126f62 looks for it
from rtdjax.cli.analysis import deconvolve, design
from rtdjax.cli.config import arguments_from
from rtdjax.cli.console import plain_warnings, put, tell, typed
from rtdjax.cli.demo import demo
from rtdjax.cli.discover import discover
from rtdjax.cli.fit import fit, moments
from rtdjax.cli.help import Command, Group
from rtdjax.cli.inspect import inspect
from rtdjax.cli.open import open_page
from rtdjax.cli.overwriting import sparing_other_files
from rtdjax.cli.simulate import simulate
from rtdjax.cli.track import track
from rtdjax.errors import InputError
from rtdjax.version import __version__

app = typer.Typer(cls=Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        put(f"rtdjax {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """How fluid really moves through a vessel, pipe or stream, from a tracer record."""


def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="A command and its options.")],
) -> None:
    """Run the command that a TOML file describes."""
    group: Any = typer.main.get_command(app)
    arguments, outputs = arguments_from(config, group.commands)
    with sparing_other_files(config, outputs):
        group.main(arguments, prog_name="rtdjax")


for _command in (demo, inspect, fit, discover, track, moments, deconvolve, simulate, design, run):
    app.command(cls=Command)(_command)
app.command("open", cls=Command)(open_page)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Bad input ends it with a message and the exit code 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    typed[:] = sys.argv[1:] if arguments is None else arguments
    try:
        with plain_warnings():
            app(arguments, prog_name="rtdjax")
    except InputError as error:
        tell("Error", str(error))
        sys.exit(2)
    except MemoryError:
        tell(
            "Error",
            "There is not enough memory for this. Use a part of the record (--window), or a simpler model.",
        )
        sys.exit(2)
