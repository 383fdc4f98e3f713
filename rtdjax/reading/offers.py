"""Asking the user to choose, with the options that settle the question."""

from collections.abc import Callable, Sequence

import numpy as np

from rtdjax.data.output import quoted
from rtdjax.errors import OpenChoice
from rtdjax.reading.columns import see_inspect
from rtdjax.reading.shape import sparkline
from rtdjax.reading.table import Table


def offer(question: str, table: Table, rows: Sequence[tuple[dict, str, np.ndarray]]) -> OpenChoice:
    """Return an error that asks the user to choose. A row holds a candidate's options, name and readings."""
    flags = [" ".join(arguments_for(options, quoted)) for options, _, _ in rows]
    width = max(map(len, flags))
    lines = [question]
    for flag, (_, name, readings) in zip(flags, rows, strict=True):
        lines.append(f"  {flag:<{width}}  {sparkline(readings, width=30)}  {name}".rstrip())
    lines.append(see_inspect(table))
    return OpenChoice("\n".join(lines)).offering(options for options, _, _ in rows)


def arguments_for(options: dict, written: Callable[[str], str] = str) -> list[str]:
    """Translate options of `read` into command-line arguments. `written` may quote each for a shell."""
    arguments = []
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if value is True:
            arguments.append(flag)
        elif isinstance(value, tuple):
            arguments += [flag, *(written(str(part)) for part in value)]
        else:
            for text in option_texts(value):
                if name == "dt":
                    text = text.removesuffix(".0")
                # A value that begins with a minus would otherwise be taken for another flag.
                arguments += [written(f"{flag}={text}")] if text.startswith("-") else [flag, written(text)]
    return arguments


def option_texts(value: object) -> list[str]:
    """Return the text for each use of an option. A list repeats the option, and a dict gives COLUMN=VALUE."""
    if isinstance(value, dict):
        return [f"{column}={text}" for column, wanted in value.items() for text in option_texts(wanted)]
    return [str(item) for item in value] if isinstance(value, list) else [str(value)]
