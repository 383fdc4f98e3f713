"""Groups of options that several commands share."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import rtdjax
from rtdjax.errors import InputError, shorten

if TYPE_CHECKING:
    from rtdjax.data.record import Record


def option(panel: str, help: str, metavar: str | None = None, *names: str) -> Any:
    """Declare an option, which the help lists under the topic `panel`."""
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


File = Annotated[
    str, typer.Argument(metavar="FILE", help="Text, xlsx, xls, ods or mat; - for standard input.")
]
Json = Annotated[bool, option("Output", "Print the result as JSON.", None, "--json")]
Plot = Annotated[Path | None, option("Output", "Draw it: .png, .svg or .pdf.", "FILE")]
Report = Annotated[Path | None, option("Output", "Write a self-contained HTML page.", "FILE.html")]
_FIELD = "Field figures"
Mass = Annotated[
    str | None,
    option(_FIELD, "Injected, such as 50 or '2 kg': gives the discharge, or with --flow the recovery.", "M"),
]
Calibration = Annotated[
    str | None, option(_FIELD, "What one unit of the outlet is, such as '0.47 mg/L'.", "C")
]
By = Annotated[str | None, option("Columns", "One result for each value in this column.", "COLUMN")]
Cluster = Annotated[str | None, option("The fit", "A Dask scheduler to spread the work over.", "ADDRESS")]
Device = Annotated[str | None, option("The fit", "JAX's own choice by default.", "cpu|gpu")]
Seed = Annotated[int, option("The fit", "The same seed gives the same result.", "N")]


@dataclasses.dataclass
class Reading:
    """The arguments of `rtdjax.read`."""

    time: Annotated[
        str | None, option("Columns", "Its name, a unique part of it, or its number.", "COLUMN")
    ] = None
    outlet: Annotated[str | None, option("Columns", "The measured response; all for each.", "COLUMN")] = None
    inlet: Annotated[str | None, option("Columns", "The measured inlet.", "COLUMN")] = None
    flow: Annotated[str | None, option("Columns", "A column, or a constant: 2.0 or '6 L/min'.", "COLUMN")] = (
        None
    )
    volume: Annotated[str | None, option("Columns", "A column, or a constant: 50.0 or '2 m3'.", "COLUMN")] = (
        None
    )
    weights: Annotated[str | None, option("Columns", "1/variance of each reading.", "COLUMN")] = None
    inlet_file: Annotated[
        str | None, option("Columns", "The inlet was logged here; align on time.", "FILE")
    ] = None
    inlet_amount: Annotated[
        str | None, option("Columns", "What each inlet sample counts for: the rain.", "COLUMN")
    ] = None
    value: Annotated[str | None, option("Columns", "The readings of a long table.", "COLUMN")] = None
    where: Annotated[
        list[str] | None, option("Columns", "Only these rows of a long table.", "COLUMN=VALUE")
    ] = None
    test: Annotated[str | None, option("The test", "One of several in the log, or each.", "N|all")] = None
    input: Annotated[
        str | None, option("The test", "Told from the curve if not given.", "pulse|step|washout")
    ] = None
    duration: Annotated[
        str | None, option("The test", "Of the pulse, such as 30 or '5 min'; fit estimates it.", "D|fit")
    ] = None
    interval: Annotated[
        str | None,
        option("The test", "Each sample was collected so long, such as '7 d', up to its time.", "D"),
    ] = None
    start: Annotated[
        str | None, option("The test", "When the tracer went in: a time, a clock time or a note.", "X")
    ] = None
    window: Annotated[tuple[str, str] | None, option("The test", "Use only this part.", "FROM TO")] = None
    hold: Annotated[str | None, option("The test", "The inlet between samples.", "zero|linear")] = None
    despike: Annotated[bool, option("Cleaning", "Leave out lone wild readings.", None, "--despike")] = False
    drift: Annotated[
        bool, option("Cleaning", "Subtract a straight baseline through both ends.", None, "--drift")
    ] = False
    clip: Annotated[bool, option("Cleaning", "Set negative readings to zero.", None, "--clip")] = False
    half_life: Annotated[
        str | None, option("The test", "Of a tracer that decays, such as '12.32 yr'.", "T")
    ] = None
    dt: Annotated[float | None, option("The file", "The time between rows, if it has no times.", "STEP")] = (
        None
    )
    sheet: Annotated[str | None, option("The file", "The sheet of a workbook.", "NAME")] = None
    encoding: Annotated[str | None, option("The file", "Such as cp1250.", "NAME")] = None
    separator: Annotated[str | None, option("The file", "One character, tab or space.", "CHAR")] = None
    decimal: Annotated[str | None, option("The file", "The decimal mark.", ".|,")] = None
    date_order: Annotated[str | None, option("The file", "For dates like 03/04/2025.", "dmy|mdy|ymd")] = None
    time_zone: Annotated[str | None, option("The file", "Such as Europe/Berlin.", "NAME")] = None
    time_unit: Annotated[str | None, option("The file", "Of times that state none: s, min, h.", "UNIT")] = (
        None
    )
    time_format: Annotated[str, option("The file", "number, days, epoch, epoch-ms or mm:ss.", "KIND")] = (
        "auto"
    )
    missing: Annotated[list[str] | None, option("The file", "What stands for a missing reading.", "TEXT")] = (
        None
    )

    def arguments(self) -> dict[str, Any]:
        """Convert the options to keyword arguments."""
        if self.test is not None and not self.test.isdecimal():
            reason = "is for fit and moments" if self.test == "all" else "is no number"
            raise InputError(f"--test {shorten(self.test)} {reason}. Give the number of one test, from 1.")
        where: dict[str, list[str]] = {}
        for text in self.where or ():
            for name, value in pairs_in("--where", [text], "=", "COLUMN=VALUE").items():
                where.setdefault(name, []).append(value)
        test = None if self.test is None else int(self.test)
        return dataclasses.asdict(self) | {
            "missing": self.missing or (),
            "where": where or None,
            "test": test,
            **{name: as_given(getattr(self, name)) for name in ("duration", "interval", "half_life")},
        }

    @property
    def is_several(self) -> bool:
        """Whether the options ask for several records of one file."""
        return "all" in (self.test, self.outlet)

    def sources(self, files: list[str], by: str | None) -> tuple[list[Any], dict[str, Any]]:
        """Return what a batch reads (each file, or its tags, outlets and tests), and the reading options."""
        from rtdjax.reading.selections import selections

        each_test = self.test == "all"
        options = (dataclasses.replace(self, test=None) if each_test else self).arguments()
        if by is None and not self.is_several:
            return files, options
        return [source for file in files for source in selections(file, options, by, each_test)], options

    def allow_only(self, names: tuple[str, ...], reason: str) -> None:
        """Refuse any option that was given but is not among the `names`, with `reason` in the message."""
        for name, value in dataclasses.asdict(self).items():
            if name not in names and value != getattr(Reading, name):
                raise InputError(f"--{name.replace('_', '-')} {reason}. Leave it out.")

    def read(self, file: str) -> "Record":
        return rtdjax.read(file, **self.arguments())


@dataclasses.dataclass
class Fitting:
    """The arguments of `rtdjax.fit`."""

    fix: Annotated[
        list[str] | None, option("The fit", "Hold a parameter; repeat for more.", "NAME=VALUE")
    ] = None
    bound: Annotated[
        list[str] | None, option("The fit", "Limit one; a side may be empty.", "NAME=LOW:HIGH")
    ] = None
    order: Annotated[list[str] | None, option("The fit", "Keep one below another.", "NAME<NAME")] = None
    prior: Annotated[
        list[str] | None, option("The fit", "What is known of one beforehand.", "NAME=MEAN:SD")
    ] = None
    seed: Seed = 0
    engine: Annotated[str, option("The fit", "How to simulate.", "auto|diffrax")] = "auto"
    search: Annotated[str, option("The fit", "The global search.", "de|genetic|none")] = "de"
    refine: Annotated[str, option("The fit", "levenberg-marquardt, bfgs or lbfgs.", "METHOD")] = (
        "levenberg-marquardt"
    )
    effort: Annotated[int, option("The fit", "Search this many times as long.", "N")] = 1
    population: Annotated[int | None, option("The fit", "Candidates in each round of the search.", "N")] = (
        None
    )
    max_steps: Annotated[int, option("The fit", "For each refinement; 200 by default.", "N")] = 200
    budget: Annotated[
        float | None, option("The fit", "Stop with the best so far after so long.", "SECONDS")
    ] = None
    noise: Annotated[str, option("The fit", "white gives the textbook errors.", "auto|white")] = "auto"
    corrections: Annotated[
        str, option("The fit", "For a drift, a tail, an unsteady start, a floor.", "auto|none")
    ] = "auto"
    loss: Annotated[str, option("The fit", "huber, soft_l1 or cauchy, against wild readings.", "KIND")] = (
        "squares"
    )
    reference_flow: Annotated[
        float | None, option("The fit", "Report times at this flow, not the mean.", "Q")
    ] = None
    level: Annotated[
        str, option("The fit", "balance: a fixed pipe, then a tank that fills.", "clock|balance")
    ] = "clock"
    scale: Annotated[str, option("The fit", "log lets a low tail count.", "linear|log")] = "linear"
    length: Annotated[
        list[str] | None,
        option(_FIELD, "Such as 30 or '30 cm': gives velocity and dispersion. One for each file.", "L"),
    ] = None
    area: Annotated[
        str | None, option(_FIELD, "The cross-section, such as '78.5 cm2': gives the porosity.", "A")
    ] = None
    mass: Mass = None
    calibration: Calibration = None

    def arguments(self) -> dict[str, Any]:
        """Parse the options into keyword arguments."""
        arguments = dataclasses.asdict(self)
        del arguments["bound"], arguments["prior"]
        if self.budget is None:  # a batch's journal knows a run by its options, and older ones lack this
            del arguments["budget"]
        bounds = {
            name: tuple(number_in(name, end) if end.strip() else None for end in ends)
            for name, ends in _sides("--bound", self.bound, "NAME=LOW:HIGH").items()
        }
        fix = {
            name: _one_or_each([value_or_free(name, part) for part in re.split("[,:]", text)])
            for name, text in pairs_in("--fix", self.fix, "=", "NAME=VALUE").items()
        }
        for name in (name for name, value in fix.items() if value is None):
            raise InputError(f"--fix {name} needs a number. To fit it, leave the option out.")
        order = [
            next(iter(pairs_in("--order", [text], "<", "NAME<NAME").items())) for text in self.order or ()
        ]
        priors = {
            name: tuple(number_in(name, side) for side in sides)
            for name, sides in _sides("--prior", self.prior, "NAME=MEAN:SD").items()
        }
        arguments |= {name: as_given(arguments[name]) for name in ("area", "mass", "calibration")}
        lengths = [as_given(part) for text in self.length or () for part in _listed_lengths(text)]
        arguments["length"] = _one_or_each(lengths)
        return arguments | {"fix": fix, "bounds": bounds, "order": order, "priors": priors}


def as_given(text: str | None) -> float | str | None:
    """Convert a bare number to a float, and leave a quantity with its unit as text."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _listed_lengths(text: str) -> list[str]:
    """Split a list such as "11,17,23" at its commas. The parser will refuse one like "1,000"."""
    return [text] if re.fullmatch(r"\d{1,3}(?:,0\d\d)+\D*", text.strip()) else text.split(",")


def _one_or_each(values: list[Any]) -> Any:
    """Return several values as a list, a single one as itself, and none as None."""
    return values if len(values) > 1 else next(iter(values), None)


def pairs_in(flag: str, texts: list[str] | None, mark: str, form: str) -> dict[str, str]:
    """Split each text at `mark` into a name and a value. `flag` and `form` are for the error message."""
    pairs = {}
    for text in texts or ():
        name, separator, value = (part.strip() for part in text.partition(mark))
        if not (name and separator and value):
            raise InputError(f"Cannot read {flag} '{shorten(text)}'. Write it as {form}.")
        if pairs.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} twice. Keep one.")
    return pairs


def number_in(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"'{shorten(text)}' for {name} is not a number. Write it like 2.5 or 1e-3."
        ) from None


def value_or_free(name: str, text: str) -> float | None:
    """Read one file's value of a parameter, which is None where it is to be fitted."""
    return None if text.strip().lower() in ("", "none", "free") else number_in(name, text)


def numbers_by_name(flag: str, texts: list[str] | None, form: str) -> dict[str, float]:
    """Parse texts like A=1, or A=1,B=2."""
    parts = [part for text in texts or () for part in text.split(",")]
    return {name: number_in(name, text) for name, text in pairs_in(flag, parts, "=", form).items()}


def _sides(flag: str, texts: list[str] | None, form: str) -> dict[str, list[str]]:
    """Parse texts like NAME=A:B into the two sides of the colon, by name."""
    by_name = {name: text.split(":") for name, text in pairs_in(flag, texts, "=", form).items()}
    for name, sides in by_name.items():
        if len(sides) != 2:
            raise InputError(f"Cannot read {flag} '{name}={shorten(':'.join(sides))}'. Write it as {form}.")
    return by_name


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each field of a dataclass argument as an option, and hand the command the dataclass."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        group: Any = parameter.annotation
        if isinstance(group, type) and dataclasses.is_dataclass(group):
            groups[name] = group
            parameters += inspect.signature(group).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def flat(**given: Any) -> None:
        built = {
            name: group(**{field: given.pop(field) for field in inspect.signature(group).parameters})
            for name, group in groups.items()
        }
        command(**built, **given)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    flat.__signature__ = inspect.Signature(keywords)  # type: ignore
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat
