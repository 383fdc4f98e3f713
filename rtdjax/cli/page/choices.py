"""What the user has chosen on the page: options of `rtdjax fit`, as they would be typed.

They go through the command line's own parser, so that the command on the page gives the page's numbers.
"""

import dataclasses
import functools
import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import typer

from rtdjax.cli.fit import fit
from rtdjax.cli.options import Fitting, Reading
from rtdjax.data.output import pasteable
from rtdjax.errors import InputError, check_choice
from rtdjax.reading.offers import arguments_for, option_texts

# A text, True for a flag, or a list of texts for an option that is repeated or takes two.
Choices = dict[str, Any]

# The page reads no file but its own.
READING = tuple(field.name for field in dataclasses.fields(Reading) if field.name != "inlet_file")
FITTING = tuple(field.name for field in dataclasses.fields(Fitting))
NAMES = (*READING, "model", *FITTING)
# The moments take these too.
DOSE = ("mass", "calibration")
_LONGEST_TEXT = 2000


class Parsed(NamedTuple):
    """The model, and those keyword arguments of `read` and `fit` that are not at their defaults."""

    model: str | None
    reading: dict[str, Any]
    fitting: dict[str, Any]


@functools.cache
def _command() -> Any:
    app = typer.Typer(add_completion=False)
    app.command()(fit)
    return typer.main.get_command(app)


@functools.cache
def described() -> dict[str, dict[str, Any]]:
    """Return the help, an example and the kind of each option, from which the page makes its fields."""
    options = {option.name: option for option in _command().params}
    return {
        name: {
            "help": options[name].help,
            "example": options[name].metavar or "",
            "kind": "flag" if options[name].is_flag else "list" if options[name].multiple else "text",
            "topic": options[name].rich_help_panel,
        }
        for name in NAMES
    }


def as_choices(options: Mapping[str, Any]) -> Choices:
    """Translate keyword arguments of `read`, such as `inspect` proposes."""
    kinds, choices = described(), {}
    for name, value in options.items():
        texts = option_texts(list(value) if isinstance(value, tuple) else value)
        is_list = kinds[name]["kind"] == "list" or name == "window"
        choices[name] = True if value is True else texts if is_list else texts[0]
    return choices


def changed(choices: Choices, changes: Any) -> Choices:
    """Apply changes that came from the page, in which anything empty leaves an option out."""
    if not isinstance(changes, dict):
        raise InputError("The changes must be options by their names.")
    kinds = described()
    for name, value in changes.items():
        check_choice("option", name, NAMES)
        kind = "list" if name == "window" else kinds[name]["kind"]
        texts = value if isinstance(value, list) else [value]
        is_right = isinstance(value, {"flag": bool, "list": list, "text": str}[kind]) and (
            kind == "flag" or all(isinstance(text, str) and len(text) < _LONGEST_TEXT for text in texts)
        )
        if value not in (None, "", []) and not (is_right and (name != "window" or len(texts) == 2)):
            raise InputError(f"Cannot take that value for --{name.replace('_', '-')}.")
    merged = choices | changes
    return {name: merged[name] for name in NAMES if merged.get(name) not in (None, False, "", [], ["", ""])}


def arguments(choices: Choices) -> list[str]:
    return arguments_for(
        {name: tuple(value) if name == "window" else value for name, value in choices.items()}
    )


def parsed(choices: Choices) -> Parsed:
    try:
        given = _command().make_context("fit", ["FILE", *arguments(choices)]).params
    except typer.BadParameter as error:
        raise InputError(error.format_message()) from None
    lists = {name: value for name, value in choices.items() if described()[name]["kind"] == "list"}
    given = {name: given[name] for name in choices} | lists

    def set_arguments(group: Any, names: tuple[str, ...]) -> dict[str, Any]:
        usual = group().arguments()
        chosen = group(**{name: given[name] for name in names if name in given}).arguments()
        return {name: value for name, value in chosen.items() if value != usual.get(name)}

    return Parsed(given.get("model"), set_arguments(Reading, READING), set_arguments(Fitting, FITTING))


def options_named_in(message: str) -> list[str]:
    names = (flag.replace("-", "_") for flag in re.findall(r"--([a-z][a-z-]*)", message))
    return list(dict.fromkeys(name for name in names if name in NAMES))


def command(verb: str, file: str, choices: Choices) -> str:
    if verb == "moments":
        choices = {name: value for name, value in choices.items() if name in (*READING, *DOSE)}
    return pasteable(
        [verb, f"./{file}" if file.startswith("-") and file != "-" else file, *arguments(choices)]
    )


def python(file: str, options: Parsed) -> str:
    def call(function: str, first: list[str], keywords: Mapping[str, Any]) -> str:
        written = [*first, *(f"{name}={value!r}" for name, value in keywords.items())]
        return f"rtdjax.{function}({', '.join(written)})"

    dose = {name: value for name, value in options.fitting.items() if name in DOSE}
    function, first = (
        ("compare", ["record"]) if options.model is None else ("fit", [repr(options.model), "record"])
    )
    lines = [
        "import rtdjax",
        f"record = {call('read', [repr(file)], options.reading)}",
        f"result = {call(function, first, options.fitting)}",
        f"print(result)  # or with no model: {call('moments', ['record'], dose)}",
    ]
    return "\n".join(lines)


def config(file: str, choices: Choices) -> str:
    """Return the TOML for `rtdjax run`. JSON's strings and lists are TOML's too."""
    settings = {"command": "fit", "file": file} | choices
    lines = (f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in settings.items())
    return "".join(lines).replace("\x7f", "\\u007f")
