"""The expression language: text such as `delay(delay=3) >> tanks` becomes a model.

Only names in the vocabulary and plain numbers are understood; nothing is ever evaluated.
"""

import dataclasses
import re
from typing import Any

from rtdjax.errors import InputError, shorten, unknown
from rtdjax.models import chests, densities, dispersion, elements  # noqa: F401  (they fill the vocabulary)
from rtdjax.models.base import VOCABULARY, Model, require_known
from rtdjax.models.flowsheet import Flowsheet
from rtdjax.models.networks import Parallel, Recycle, Series
from rtdjax.models.parameters import is_parameter

MOST_NESTING = 50
MOST_PARTS = 200
_TOKEN = re.compile(
    r"\s*(?:(?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d]\w*)|(?P<mark>>>|[()\[\],=])|$)"
)


def parse_model(expression: str) -> Model:
    """Return the model that an expression describes. Parameters without a value are left to a fit."""
    parser = _Parser(expression)
    model = parser.series(depth=0)
    parser.expect("", "'>>' or the end")
    return model


def as_model(model: Model | str) -> Model:
    if isinstance(model, str):
        return parse_model(model)
    if hasattr(model, "outlets"):
        raise InputError(
            "This takes one way through a plant, and not the whole. Give it between(inlet, unit)."
        )
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model such as Tanks() or an expression such as 'tanks', not {shorten(repr(model))}."
        )
    return model


def known_model(model: Any) -> Model:
    """Return a flow model that has all its values, given the model, its expression or its fit."""
    given = model if isinstance(model, Model) else getattr(model, "model", model)
    if isinstance(given, tuple):
        raise InputError("A joint fit has a model for each record. Take one of them with Fit.at(...).")
    if hasattr(given, "candidates"):
        raise InputError("This takes one fit, and not a ranking of several. Give it ranking.best.")
    network = as_model(given)
    require_known(network)
    return network


class _Parser:
    """A recursive-descent parser. `series`, `part` and `value` are the rules of the grammar."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0
        self.part_count = 0

    def peek(self, ahead: int = 0) -> re.Match[str]:
        token = _TOKEN.match(self.text, self.peek(ahead - 1).end() if ahead else self.position)
        if token is None:
            if ahead:
                self.position = self.peek(ahead - 1).end()
            raise self.failure("a name, a number, a bracket or '>>'")
        return token

    def accept(self, mark: str) -> bool:
        """Consume the next token if it is this mark, and return whether it was."""
        token = self.peek()
        if token.group().strip() != mark:
            return False
        self.position = token.end()
        return True

    def expect(self, mark: str, description: str = "") -> None:
        if not self.accept(mark):
            raise self.failure(description or f"'{mark}'")

    def take(self, kind: str, description: str) -> str:
        """Consume and return the next token, which must be of this kind: "name" or "number"."""
        token = self.peek()
        if token[kind] is None:
            raise self.failure(description)
        self.position = token.end()
        return token[kind]

    def failure(self, expected: str) -> InputError:
        rest = self.text[self.position :].strip()
        where = f"at '{shorten(rest, 24)}'" if rest else "at its end"
        return InputError(
            f"Cannot read the model '{shorten(self.text)}': expected {expected} {where}. "
            "Write it like 'delay >> tanks(tau=10, n=2.5)'."
        )

    def series(self, depth: int) -> Model:
        if depth > MOST_NESTING:
            raise InputError(f"The model is nested more than {MOST_NESTING} levels deep. Simplify it.")
        parts = [self.part(depth)]
        while self.accept(">>"):
            parts.append(self.part(depth))
        return parts[0] if len(parts) == 1 else Series(*parts)

    def part(self, depth: int) -> Model:
        if self.accept("("):
            inner = self.series(depth + 1)
            self.expect(")")
            return inner
        self.part_count += 1
        if self.part_count > MOST_PARTS:
            raise InputError(f"The model has more than {MOST_PARTS} parts. Simplify it.")
        name = self.take("name", "the name of a model").lower()
        if name not in VOCABULARY:
            raise unknown("model", name, sorted(VOCABULARY))
        inner = []
        values = {}
        if self.accept("("):
            while not self.accept(")"):
                if self.peek()["number"]:
                    raise self.failure("a parameter's name and '=' before the number")
                if self.peek(1)["mark"] == "=":
                    self.value(values)
                else:
                    inner.append(self.series(depth + 1))
                if self.peek()["mark"] != ")":
                    self.expect(",", "',' or ')'")
        return _build(name, inner, values)

    def value(self, values: dict[str, Any]) -> None:
        """Read `name=number` or `name=[numbers]` into `values`."""
        name = self.take("name", "the name of a parameter")
        if name in values:
            raise InputError(f"{name} is given twice in '{shorten(self.text)}'. Keep one.")
        self.expect("=")
        if name not in ("fractions", "links"):
            values[name] = float(self.take("number", "a number"))
            return
        self.expect("[")
        values[name] = [float(self.take("number", "a number"))]
        while self.accept(","):
            values[name].append(float(self.take("number", "a number")))
        self.expect("]")


def _build(name: str, inner: list[Model], values: dict[str, Any]) -> Model:
    """Construct the named model from the models and values in its brackets."""
    cls: Any = VOCABULARY[name]
    valid = [field.name for field in dataclasses.fields(cls) if is_parameter(field)]
    numbered = [f"fraction{number}" for number in range(1, len(inner))]
    if cls is Parallel:
        valid = ["fractions", *(["fraction"] if len(inner) == 2 else numbered)]
    if cls is Flowsheet:
        valid.append("links")
    for key in values:
        if key not in valid:
            raise unknown(f"{name} parameter", key, valid)
    if cls is Parallel and values.keys() & numbered:
        if "fractions" in values:
            raise InputError("parallel takes fractions=[...] or numbered fractions, not both.")
        values = {"fractions": [values.get(key, float("nan")) for key in numbered]}
    if cls is Recycle and len(inner) not in (1, 2):
        raise InputError(
            "recycle takes one model, or two with the second on the way back: recycle(tank, delay)."
        )
    if inner and cls not in (Parallel, Recycle, Flowsheet):
        raise InputError(f"{name} holds no other model. Join models with >>, parallel(...) or recycle(...).")
    return cls(*inner, **values)  # type: ignore
