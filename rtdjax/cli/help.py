"""The text of --help: examples first, then the everyday options, then the rest by topic."""

import shutil
import textwrap
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

_EXAMPLES = {
    "rtdjax": ["demo", "open run.csv", "inspect run.csv", "fit run.csv --report run.html", "fit --help"],
    "demo": ["demo"],
    "open": ["open run.csv", "open --no-browser --port 8800"],
    "inspect": ["inspect run.csv", "inspect book.xlsx --plot book.png"],
    "fit": [
        "fit run.csv --report run.html",
        'fit run.csv --model "delay >> tanks" --start 10:15 --flow "6 L/min" --volume "2 m3"',
        'fit slug.csv --mass "2 kg" --calibration "0.47 mg/L" --length "120 m"',
        "fit *.csv --model tanks --output summary.csv",
    ],
    "discover": ["discover run.csv --report run.html"],
    "track": ["track line.csv --report line.html"],
    "moments": ["moments run.csv", "moments slug.csv --start 10:15 --mass 50000"],
    "deconvolve": ["deconvolve run.csv --inlet upstream --outlet downstream"],
    "simulate": ['simulate --model "delay(delay=3) >> tanks(tau=10, n=2)" --until 60'],
    "design": ['design --model "tanks(tau=60, n=3)" --samples 600 --output valve.csv'],
    "run": ["run configs/fit-pulse.toml"],
}
_EVERYDAY_TOPIC = "Everyday options"
_EVERYDAY = ("model", "outlet", "inlet", "start", "flow", "volume", "report", "plot", "json")
# Any other topic is the command's own, and comes before these.
_TOPICS = (
    "The test",
    "Columns",
    "Field figures",
    "Output",
    "After the fit",
    "Several files",
    "The fit",
    "Cleaning",
    "The file",
    "Other",
)
# In characters: where the explanations begin, and the most that a line may have.
_INDENT, _WIDEST = 30, 110


def _section(title: str, rows: list[tuple[str, str]]) -> str:
    """Lay out names and their explanations in two columns, wrapped to the terminal."""
    width = min(max(shutil.get_terminal_size().columns, 2 * _INDENT), _WIDEST)
    lines = [title]
    for name, text in rows:
        opening = f"  {name}  ".ljust(_INDENT)
        lines.append(
            textwrap.fill(text, width, initial_indent=opening, subsequent_indent=" " * _INDENT) or opening
        )
    return "\n".join(lines)


def _help(command: Any, context: Any, usage: str, commands: list[tuple[str, str]]) -> str:
    """Return the help of a command. `commands` are the names and summaries of its subcommands, if any."""
    topics: dict[str, list[tuple[str, str]]] = {}
    arguments = []
    for parameter in sorted(command.get_params(context), key=lambda parameter: _option_rank(parameter.name)):
        if parameter.param_type_name == "argument":
            arguments.append((parameter.metavar or parameter.name.upper(), parameter.help or ""))
        elif not parameter.hidden:
            panel = getattr(parameter, "rich_help_panel", None) or "Other"
            topic = _EVERYDAY_TOPIC if parameter.name in _EVERYDAY else panel
            value = "" if parameter.is_flag else parameter.metavar or "VALUE"
            topics.setdefault(topic, []).append((f"{parameter.opts[0]} {value}", parameter.help or ""))
    examples = _EXAMPLES["rtdjax" if commands else command.name]
    usage_line = " ".join([f"Usage: {usage}", *(name for name, _ in arguments), "[OPTIONS]"])
    parts = [
        " ".join((command.help or "").split()),
        "\n".join(["Examples", *(f"  rtdjax {example}" for example in examples)]),
        _section(usage_line, arguments + commands),
        *(_section(topic, topics[topic]) for topic in sorted(topics, key=_topic_rank)),
    ]
    return "\n\n".join(parts)


def _option_rank(name: str) -> int:
    return _EVERYDAY.index(name) if name in _EVERYDAY else 0


def _topic_rank(topic: str) -> int:
    if topic == _EVERYDAY_TOPIC:
        return -2
    return _TOPICS.index(topic) if topic in _TOPICS else -1


class Command(TyperCommand):
    """A command whose help has examples, and its options by topic."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        typer.echo(_help(self, ctx, ctx.command_path, []))


class Group(TyperGroup):
    """The top-level command, whose help lists the others."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        commands = [
            (name, " ".join((command.help or "").split("\n\n")[0].split()))
            for name, command in self.commands.items()
        ]
        typer.echo(_help(self, ctx, "rtdjax COMMAND", commands))
