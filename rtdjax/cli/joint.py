"""`rtdjax fit` on several files in one fit."""

import dataclasses
from typing import Annotated, Any

from rtdjax.cli.options import Reading, option
from rtdjax.errors import InputError

_PANEL = "Several files"


@dataclasses.dataclass
class Joining:
    joint: Annotated[bool, option(_PANEL, "One fit of all, with shared parameters.", None, "--joint")] = False
    separate: Annotated[
        list[str] | None,
        option(_PANEL, "A parameter that each has of its own, as gain and baseline.", "NAME"),
    ] = None

    def is_asked(self, arguments: dict[str, Any]) -> bool:
        lists = (arguments["length"], *arguments["fix"].values())
        return self.joint or bool(self.separate) or any(isinstance(own, list) for own in lists)

    def arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        own = [name for name in ("gain", "baseline") if name not in arguments["fix"]]
        return arguments | {"separate": list(dict.fromkeys([*own, *(self.separate or ())]))}


def joint_records(files: list[str], reading: Reading, model: str | None) -> list[Any]:
    """Options that list one value for each file, with commas between, are dealt out."""
    if model is None or reading.test == "all":
        raise InputError("A joint fit takes a --model, and one test from each file.")
    each = [reading] * len(files)
    for name in ("flow", "volume", "start", "outlet", "inlet", "test"):
        if len(parts := (getattr(reading, name) or "").split(",")) == len(files) > 1:
            each = [
                dataclasses.replace(one, **{name: part.strip()})
                for one, part in zip(each, parts, strict=True)
            ]
    return [one.read(file) for one, file in zip(each, files, strict=True)]
