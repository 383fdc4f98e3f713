"""The one exception for bad input, and the wording shared by its messages."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Sequence
from typing import Any


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and a remedy."""


class OutputWarning(UserWarning):
    """Something was written, but not quite as it should be."""


class ModelWarning(UserWarning):
    """A model can be simulated, but perhaps not as its author means."""


class OpenChoice(InputError):
    """A file leaves something open. Each of `choices` has options of `read` that would settle it."""

    choices: Sequence[dict[str, Any]] = ()

    def offering(self, choices: Iterable[dict[str, Any]]) -> "OpenChoice":
        """The likeliest first."""
        self.choices = list(choices)
        return self


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among the valid ones, which it lists."""
    choices = list(valid)
    close = difflib.get_close_matches(str(name)[:100].lower(), choices, n=1)
    guess = f" Did you mean '{close[0]}'?" if close else ""
    return InputError(f"Unknown {kind} '{shorten(name)}'.{guess} Valid: {', '.join(choices) or 'none'}.")


def check_choice(kind: str, name: object, valid: Collection[str]) -> None:
    if not isinstance(name, str) or name not in valid:
        raise unknown(kind, name, valid)


def check_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{name} must be above zero, not {value}.")


def check_whole(name: str, value: object, least: int, most: int = 2**63 - 1) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limit = "up" if most == 2**63 - 1 else f"to {most:,}"
        raise InputError(f"{name} must be a whole number from {least} {limit}, not {value!r}.")


def shorten(text: object, length: int = 60) -> str:
    """User text cut to fit on a line of a message."""
    line = "".join(c if c.isprintable() else " " for c in str(text)[: length + 1])
    return line if len(line) <= length else line[: length - 3] + "..."
