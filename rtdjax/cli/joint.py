"""`rtdjax fit` on several files in one fit."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from rtdjax.cli.console import tell
from rtdjax.cli.options import Reading, option, pairs_in, value_or_free
from rtdjax.errors import InputError, shorten

_PANEL = "Several files"


@dataclasses.dataclass
class Joining:
    """The options for fitting several records jointly."""

    joint: Annotated[bool, option(_PANEL, "One fit of all, with shared parameters.", None, "--joint")] = False
    separate: Annotated[
        list[str] | None,
        option(_PANEL, "A parameter that each has of its own, as gain and baseline.", "NAME"),
    ] = None
    tie: Annotated[
        list[str] | None, option(_PANEL, "A parameter as a formula of others: 'tau=V/Q'.", "NAME=FORMULA")
    ] = None
    conditions: Annotated[
        Path | None, option(_PANEL, "A table of what was set in each test, such as Q.", "FILE")
    ] = None

    def tied(self, arguments: dict[str, Any], files: list[str], model: Any) -> dict[str, Any]:
        """Add the ties to the arguments of `fit`, and those conditions that the model or a tie names."""
        ties = pairs_in("--tie", self.tie, "=", "NAME=FORMULA")
        if not (ties or self.conditions):
            return arguments
        if model is None:
            raise InputError("--tie and --conditions take a --model.")
        from rtdjax.fitting.fit import known_names
        from rtdjax.models.tracer_effects import EFFECTS
        from rtdjax.problems.formulas import Formula
        from rtdjax.reading.experiments import read_conditions

        used = known_names(model).union(EFFECTS, *(Formula(text).arguments for text in ties.values()))
        fix = {}
        for name, cells in (read_conditions(self.conditions, files) if self.conditions else {}).items():
            if name in used:
                fix[name] = [value_or_free(name, cell) for cell in cells]
            else:
                tell(
                    "Note",
                    f"The condition '{shorten(name)}' is in no tie and is no parameter, so it is unused.",
                )
        return arguments | {"tie": ties, "fix": fix | arguments["fix"]}

    def is_asked(self, arguments: dict[str, Any], files: list[str]) -> bool:
        """Tell whether a joint fit is wanted. Ties, and a list of lengths or of fixed values, imply one."""
        settings = (arguments["length"], *arguments["fix"].values())
        is_tied = bool(self.tie) and len(files) > 1
        return (
            self.joint
            or bool(self.separate)
            or is_tied
            or any(isinstance(setting, list) for setting in settings)
        )

    def arguments(self, arguments: dict[str, Any], records: list[Any]) -> dict[str, Any]:
        """Add `separate` to the arguments of `fit`, with the gains and baselines unless they are fixed."""
        terms = ["gain", "baseline"]
        if probes := [probe for record in records for probe in getattr(record, "outputs", ())]:
            kinds = [kind for kind in (*terms, "drift") if kind not in arguments["fix"]]
            terms = [f"{probe}.{kind}" for probe in probes for kind in kinds]
        by_default = [name for name in terms if name not in arguments["fix"]]
        return arguments | {"separate": list(dict.fromkeys([*by_default, *(self.separate or ())]))}


def joint_records(
    files: list[str], reading: Reading, model: str | None, read: Callable[[Reading, str], Any]
) -> list[Any]:
    """Read each file. An option with one comma-separated value for each file is dealt out among them."""
    if model is None or reading.test == "all":
        raise InputError("A joint fit takes a --model, and one test from each file.")
    readings = [reading] * len(files)
    for name in ("flow", "volume", "start", "outlet", "inlet", "test"):
        if len(parts := (getattr(reading, name) or "").split(",")) == len(files) > 1:
            readings = [
                dataclasses.replace(file_reading, **{name: part.strip()})
                for file_reading, part in zip(readings, parts, strict=True)
            ]
    return [read(file_reading, file) for file_reading, file in zip(readings, files, strict=True)]
