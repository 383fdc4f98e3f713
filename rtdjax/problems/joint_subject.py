"""Several experiments in one fit, whose parameters are shared, separate, or tied by functions."""

import dataclasses
import graphlib
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.errors import InputError, check_choice
from rtdjax.models.equations import argument_names
from rtdjax.models.parameters import Declaration
from rtdjax.problems.objective import Values
from rtdjax.problems.problem import Problem, Weighted
from rtdjax.problems.space import Unknown
from rtdjax.problems.subject import Subject


@dataclasses.dataclass(frozen=True)
class Links:
    """How each experiment gets its parameters from those of the fit. Separate ones are name[1], name[2]."""

    separate: frozenset[str]
    # Each tied parameter with its function and that function's arguments, in the order to compute them.
    ties: tuple[tuple[str, Callable[..., Any], tuple[str, ...]], ...]

    def public(self, name: str, number: int) -> str:
        return f"{name}[{number + 1}]" if name in self.separate else name

    def tied_names(self) -> list[str]:
        return [name for name, _, _ in self.ties]

    def own_values(self, values: Mapping[str, Any], number: int) -> Values:
        suffix = f"[{number + 1}]"
        own = {name.removesuffix(suffix): value for name, value in values.items()}
        for name, function, arguments in self.ties:
            own[name] = function(**{argument: own[argument] for argument in arguments})
        return own


def make_links(separate: Sequence[str], tie: Mapping[str, Callable[..., Any]]) -> Links:
    for name, function in tie.items():
        if not callable(function):
            raise InputError(f"Tie {name} with a function of other parameters, such as lambda x, v: x / v.")
    arguments = {name: tuple(argument_names(function)) for name, function in tie.items()}
    try:
        order = [name for name in graphlib.TopologicalSorter(arguments).static_order() if name in tie]
    except graphlib.CycleError as error:
        raise InputError(f"The ties go round in a circle: {', '.join(error.args[1])}. Remove one.") from None
    return Links(
        frozenset(separate) - tie.keys(), tuple((name, tie[name], arguments[name]) for name in order)
    )


class _Joined(eqx.Module):
    predictors: tuple[Callable[[Values], Array], ...]
    links: Links = eqx.field(static=True)
    flat: bool = eqx.field(static=True, default=True)

    def __call__(self, values: Values) -> Any:
        parts = [one(self.links.own_values(values, number)) for number, one in enumerate(self.predictors)]
        return jnp.concatenate(parts) if self.flat else parts


class JointSubject(Subject):
    """`alone` is for a single experiment that is here only for its ties."""

    def __init__(self, parts: Sequence[Subject], links: Links, alone: bool = False) -> None:
        self.parts, self.links, self.alone = tuple(parts), links, alone
        self.data = None if parts[0].data is None else self._as_given([part.data for part in parts])
        self.time_unit = parts[0].time_unit
        if len({part.time_unit for part in parts} - {""}) > 1:
            raise InputError("The experiments have different units of time. Convert them to one.")
        self.sources = tuple(source for part in parts for source in part.sources)
        self.time_parameters = tuple(
            links.public(name, n) for n, part in enumerate(parts) for name in part.time_parameters
        )
        self.steps, self.warnings = self._gathered("steps"), self._gathered("warnings")

    def _as_given(self, each: Sequence[Any]) -> Any:
        return each[0] if self.alone else tuple(each)

    def _gathered(self, kind: str) -> tuple[str, ...]:
        lines = [getattr(part, kind) for part in self.parts]
        said = (
            line if all(line in other for other in lines) else f"Experiment {n}: {line}"
            for n, own in enumerate(lines, 1)
            for line in own
        )
        return tuple(dict.fromkeys(said))

    def problem(self) -> Problem:
        return self._joined([part.problem() for part in self.parts])

    def final_problem(self, values: Mapping[str, float], engine: Any) -> Problem | None:
        finals = [
            part.final_problem(self.links.own_values(values, n), engine) for n, part in enumerate(self.parts)
        ]
        return None if finals[0] is None else self._joined([final for final in finals if final is not None])

    def stiffer(self, values: Mapping[str, float] | None) -> "JointSubject | None":
        each = [
            part.stiffer(values and self.links.own_values(values, n)) for n, part in enumerate(self.parts)
        ]
        if not any(each):
            return None
        return JointSubject(
            [new or old for new, old in zip(each, self.parts, strict=True)], self.links, self.alone
        )

    def _unknowns(self, problems: list[Problem]) -> dict[str, Unknown]:
        """A shared parameter ranges over what any of the experiments could show."""
        tied, used = set(self.links.tied_names()), [name for *_, names in self.links.ties for name in names]
        own = [u.name for problem in problems for u in problem.unknowns]
        for name in sorted(tied | self.links.separate):
            check_choice("parameter", name, dict.fromkeys(own + used))
        added = [
            Unknown(name, Declaration("real"), -np.inf, np.inf)
            for name in dict.fromkeys(used)
            if name not in own
        ]
        unknowns: dict[str, Unknown] = {}
        for number, problem in enumerate(problems):
            for u in (*added, *problem.unknowns):
                if u.name not in tied:
                    other = unknowns.get(name := self.links.public(u.name, number), u)
                    wider = {
                        "low": min(u.low, other.low),
                        "high": max(u.high, other.high),
                        "knee": min(u.knee, other.knee),
                    }
                    unknowns[name] = dataclasses.replace(
                        u, name=name, is_linear=u.is_linear and u.name not in used, **wider
                    )
        return dict(sorted(unknowns.items(), key=lambda item: "[" in item[0]))

    def _joined(self, problems: list[Problem]) -> Problem:
        unknowns, public = self._unknowns(problems), self.links.public
        offsets = np.cumsum([0, *(problem.misfit.readings.size for problem in problems)])

        def misfit(parts: list[Weighted]) -> Weighted:
            readings, roots = (
                np.concatenate([getattr(part, name) for part in parts])
                for name in ("readings", "root_weights")
            )
            return Weighted(_Joined(tuple(part.predictor for part in parts), self.links), readings, roots)

        def guesses(rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
            return {
                public(name, n): row
                for n, one in enumerate(problems)
                for name, row in one.guesses(rng, count).items()
            }

        def renamed(kind: str) -> Any:
            groups = [
                tuple(public(name, n) for name in group)
                for n, one in enumerate(problems)
                for group in getattr(one, kind)
            ]
            return tuple(group for group in dict.fromkeys(groups) if unknowns.keys() >= set(group))

        def unmix(flat: np.ndarray) -> np.ndarray:
            return np.concatenate(
                [one.unmix(part) for one, part in zip(problems, np.split(flat, offsets[1:-1]), strict=True)]
            )

        series = tuple(
            one._replace(name=one.name if self.alone else f"{one.name}[{n + 1}]", rows=one.rows + offsets[n])
            for n, problem in enumerate(problems)
            for one in problem.series
        )
        return Problem(
            tuple(unknowns.values()),
            misfit([problem.misfit for problem in problems]),
            series,
            lambda number: misfit([problem.rough(number) for problem in problems]),
            guesses,
            renamed("order"),
            renamed("shared"),
            jumps=any(problem.jumps for problem in problems),
            unmix=unmix,
            may_be_linear=bool(self.links.ties) or problems[0].may_be_linear,
        )

    def fitted(self, values: Mapping[str, Any]) -> Any:
        return self._as_given(
            [part.fitted(self.links.own_values(values, n)) for n, part in enumerate(self.parts)]
        )

    def predictor(self, data: Any = None, inlet: Any = None) -> Callable[[Values], Any]:
        if self.alone:
            return _Joined((self.parts[0].predictor(data, inlet),), self.links)
        each = [[None] * len(self.parts) if given is None else given for given in (data, inlet)]
        if not all(isinstance(given, tuple | list) and len(given) == len(self.parts) for given in each):
            raise InputError(f"This fit has {len(self.parts)} experiments. Give a list with data for each.")
        return _Joined(
            tuple(part.predictor(*own) for part, *own in zip(self.parts, *each, strict=True)),
            self.links,
            flat=False,
        )

    def chained(self, values: Mapping[str, float], slopes: Mapping[str, Any]) -> Mapping[str, Any]:
        inner = jax.jacfwd(lambda values: self.fitted(values).parameters)(dict(values))
        return {name: sum(slopes[own] * inner[own][name] for own in slopes) for name in values}

    def describe(self, values: Mapping[str, float], digits: int) -> str:
        if self.alone:
            return self.parts[0].describe(self.links.own_values(values, 0), digits)
        blank = self.links.own_values(dict.fromkeys(values, np.nan), 0)
        return " and ".join(
            dict.fromkeys(part.describe(dict.fromkeys(blank, np.nan), digits) for part in self.parts)
        )

    def describe_test(self) -> str:
        return self.parts[0].describe_test() if self.alone else f"{len(self.parts)} experiments"

    def fingerprint(self) -> str:
        return hashlib.sha256("".join(part.fingerprint() for part in self.parts).encode()).hexdigest()

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "joint", "alone": self.alone, "separate": sorted(self.links.separate)}

    def experiments(self, values: Mapping[str, float]) -> list[dict[str, Any]]:
        """What a saved result keeps of each experiment. A tie is code, so only its value is kept."""
        saved = []
        for number, part in enumerate(self.parts):
            own = self.links.own_values(values, number)
            tied = {name: float(own[name]) for name in self.links.tied_names()}
            saved.append({"model": part.describe(own, 10), "test": part.to_dict(), "tied": tied})
        return saved


@dataclasses.dataclass(frozen=True)
class SavedLinks(Links):
    """Links whose ties are known only by their values in each experiment."""

    tied: tuple[tuple[tuple[str, float], ...], ...] = ()

    def tied_names(self) -> list[str]:
        return [name for name, _ in self.tied[0]]

    def own_values(self, values: Mapping[str, Any], number: int) -> Values:
        return super().own_values(values, number) | dict(self.tied[number])
