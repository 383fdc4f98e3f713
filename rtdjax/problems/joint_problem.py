"""Several experiments in one fit, whose parameters are shared, separate, or tied by functions."""

import dataclasses
import hashlib
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.data.findings import prefixed
from rtdjax.errors import InputError, check_choice
from rtdjax.models.parameters import Declaration, scalars_of
from rtdjax.problems.equation_problem import EquationProblem
from rtdjax.problems.links import Links
from rtdjax.problems.objective import Values, Weighted
from rtdjax.problems.problem import Look, OutputRows, Problem
from rtdjax.problems.response_stage import Halves
from rtdjax.problems.space import Unknown
from rtdjax.problems.tracer_problem import TracerProblem


class _Joined(eqx.Module):
    predictors: tuple[Callable[[Values], Array], ...]
    links: Links = eqx.field(static=True)
    flat: bool = eqx.field(static=True, default=True)
    # How many readings each predictor gives, where they are those of a fit.
    rows: tuple[int, ...] = eqx.field(static=True, default=())

    def __call__(self, values: Values) -> Any:
        """Experiments of one shape run as a batch, and so are compiled once."""
        each = [(predictor, self.links.own_values(values, n)) for n, predictor in enumerate(self.predictors)]
        groups, predictions = dict[Any, list[int]](), {}
        for number, pair in enumerate(each):
            leaves, structure = jax.tree.flatten(pair)
            shapes = tuple(leaf.shape if eqx.is_array(leaf) else (None, leaf) for leaf in leaves)
            groups.setdefault((structure, shapes), []).append(number)
        for numbers in groups.values():
            predictions.update(zip(numbers, _together([each[number] for number in numbers]), strict=True))
        parts = [predictions[number] for number in range(len(each))]
        return jnp.concatenate(parts) if self.flat else parts


class Tied(eqx.Module):
    """A predictor of one experiment, as a function of the parameters that its own are tied to."""

    predictor: Callable[[Values], Any]
    links: Links = eqx.field(static=True)

    def __call__(self, values: Values) -> Any:
        return self.predictor(self.links.own_values(values, 0))


class _JoinedTerms(eqx.Module):
    """Makes the readings of all experiments from their responses, which have these `sizes`."""

    terms: tuple[Callable[[Array, Values], Array], ...]
    sizes: tuple[int, ...] = eqx.field(static=True)
    links: Links = eqx.field(static=True)

    def __call__(self, responses: Array, values: Values) -> Array:
        each = zip(self.terms, jnp.split(responses, np.cumsum(self.sizes)[:-1]), strict=True)
        return jnp.concatenate(
            [terms(part, self.links.own_values(values, number)) for number, (terms, part) in enumerate(each)]
        )


def _together(pairs: list[tuple[Callable[[Values], Array], Values]]) -> Any:
    if len(pairs) == 1:
        return [pairs[0][0](pairs[0][1])]

    def is_shared(first: Any, *others: Any) -> bool:
        return not eqx.is_array(first) or all(other is first for other in others)

    axes = jax.tree.map(lambda *leaves: None if is_shared(*leaves) else 0, *pairs)
    stacked = jax.tree.map(lambda *leaves: leaves[0] if is_shared(*leaves) else jnp.stack(leaves), *pairs)
    results = eqx.filter_vmap(lambda pair: pair[0](pair[1]), in_axes=(axes,), axis_size=len(pairs))(stacked)
    return [jax.tree.map(operator.itemgetter(number), results) for number in range(len(pairs))]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class JointProblem(Problem):
    """`alone` is for a single experiment that is here only for its ties."""

    parts: tuple[Problem, ...]
    links: Links
    alone: bool
    # The mean flow of each record, if all have one. With a `flow_condition`, each runs on its own clock.
    flows: tuple[float, ...] = ()
    flow_condition: str = ""

    def _as_given(self, each: Sequence[Any]) -> Any:
        return each[0] if self.alone else tuple(each)

    def rough(self, look: Look) -> Weighted:
        return _joined([part.rough(look) for part in self.parts], self.links)

    def halves(self, misfit: Weighted) -> Halves | None:
        joined: Any = misfit.predictor
        of_model = self.links.sources_of(
            u.name for part in self.parts for u in part.unknowns if not u.is_linear
        )
        linear = {unknown.name for unknown in self.unknowns if unknown.is_linear}
        is_inside = any(self.public(name, n) in linear for name in of_model for n in range(len(self.parts)))
        if is_inside or not all(hasattr(predictor, "halves") for predictor in joined.predictors):
            return None
        each = (
            predictor.halves(rows) for predictor, rows in zip(joined.predictors, joined.rows, strict=True)
        )
        responses, terms, sizes = zip(*each, strict=True)
        return Halves(_Joined(responses, self.links), _JoinedTerms(terms, sizes, self.links), sum(sizes))

    def check_posed(self, free: Collection[str] | None = None) -> None:
        fixed = {unknown.name for unknown in self.unknowns if unknown.is_fixed}
        for part in self.parts:
            part.check_posed([unknown.name for unknown in part.unknowns if unknown.name not in fixed])

    def doubts(self, values: Mapping[str, float]) -> list[str]:
        each = (part.doubts(self.values_of(values, number)) for number, part in enumerate(self.parts))
        return list(_gathered(list(map(tuple, each))))

    def guesses(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        return {
            self.links.public(name, n): row
            for n, part in enumerate(self.parts)
            for name, row in part.guesses(rng, count).items()
        }

    def limits(self, detect: bool) -> np.ndarray:
        return np.concatenate([part.limits(detect) for part in self.parts])

    def final_misfit(self, values: Mapping[str, float], engine: Any) -> Weighted | None:
        each = [
            part.final_misfit(self.links.own_values(values, n), engine) for n, part in enumerate(self.parts)
        ]
        finals = [final for final in each if final is not None]
        return _joined(finals, self.links) if finals else None

    @property
    def is_solved(self) -> bool:
        return self.parts[0].is_solved

    @property
    def weights(self) -> list[Any]:
        return self.parts[0].weights

    def check(self, values: Mapping[str, float]) -> None:
        for number, part in enumerate(self.parts):
            part.check(self.links.own_values(values, number))

    def stiffer(self) -> "JointProblem | None":
        parts = [stiff for part in self.parts if (stiff := part.stiffer()) is not None]
        return self._of(parts).noting(parts[0].steps[-1]) if parts else None

    def adjusted(self, change: Callable[[EquationProblem], EquationProblem]) -> "JointProblem":
        return self._of([part.adjusted(change) for part in self.parts])

    @property
    def open_cells(self) -> int | None:
        return self.parts[0].open_cells

    def sized(self, highest: Mapping[str, float]) -> "JointProblem":
        if not self.is_solved:
            return self
        names = [u.name for u in self.parts[0].unknowns if u.name not in self.links.tied_names()]
        most = {
            name: max(highest[self.links.public(name, n)] for n in range(len(self.parts))) for name in names
        }
        return self._of([part.sized(most) for part in self.parts])

    def _of(self, parts: Sequence[Problem]) -> "JointProblem":
        return dataclasses.replace(
            self, parts=tuple(parts), misfit=_joined([part.misfit for part in parts], self.links)
        )

    def observed_as(self, **likelihood: Any) -> "JointProblem":
        is_log = likelihood.get("is_log", self.is_log)
        parts = tuple(part.observed_as(is_log=is_log) for part in self.parts)  # for their screens
        return dataclasses.replace(self, parts=parts, **likelihood)

    @property
    def tracer_parts(self) -> Sequence[TracerProblem]:
        return [part for part in self.parts if isinstance(part, TracerProblem)]

    def public(self, name: str, number: int) -> str:
        return self.links.public(name, number)

    def values_of(self, values: Mapping[str, Any], number: int) -> Mapping[str, Any]:
        return self.links.own_values(values, number)

    def with_part(self, number: int, part: TracerProblem) -> "JointProblem":
        earlier, names = self.tracer_parts[number], part.background.names
        links = (
            self.links
            if self.alone
            else dataclasses.replace(self.links, separate=self.links.separate | {*names})
        )
        dropped = {links.public(name, number) for name in earlier.background.names}
        unknowns = [unknown for unknown in self.unknowns if unknown.name not in dropped]
        terms = (unknown for unknown in part.unknowns if unknown.name in names)
        unknowns += [dataclasses.replace(term, name=links.public(term.name, number)) for term in terms]
        parts = [*self.parts[:number], part, *self.parts[number + 1 :]]
        prefix = "" if self.alone else f"Experiment {number + 1}: "
        changed = dataclasses.replace(
            self, links=links, unknowns=tuple(unknowns), series=_series(parts, self.alone)
        )
        changed = changed.noting(*(prefix + step for step in part.steps[len(earlier.steps) :]))
        return changed.warning(
            *(prefixed(prefix, text) for text in part.warnings[len(earlier.warnings) :])
        )._of(parts)

    def unmixed(self, rows: np.ndarray) -> np.ndarray:
        each = np.split(rows, _offsets(self.parts)[1:])
        return np.concatenate([part.unmixed(of_part) for part, of_part in zip(self.parts, each, strict=True)])

    @property
    def time_parameters(self) -> tuple[str, ...]:
        each = enumerate(part.time_parameters for part in self.parts)
        return tuple(self.links.public(name, n) for n, names in each for name in names)

    def fitted(self, values: Mapping[str, Any]) -> Any:
        return self._as_given(
            [part.fitted(self.links.own_values(values, n)) for n, part in enumerate(self.parts)]
        )

    def predictor(self, data: Any = None, inlet: Any = None) -> Callable[[Values], Any]:
        if self.alone:
            return Tied(self.parts[0].predictor(data, inlet), self.links)
        each = [[None] * len(self.parts) if given is None else given for given in (data, inlet)]
        if not all(isinstance(given, tuple | list) and len(given) == len(self.parts) for given in each):
            raise InputError(f"This fit has {len(self.parts)} experiments. Give a list with data for each.")
        return _Joined(
            tuple(part.predictor(*arguments) for part, *arguments in zip(self.parts, *each, strict=True)),
            self.links,
            flat=False,
        )

    def chained(self, values: Mapping[str, float], gradient: Mapping[str, Any]) -> Mapping[str, Any]:
        inner = jax.jacfwd(lambda values: scalars_of(self.fitted(values)))(dict(values))
        return {name: sum(gradient[key] * inner[key][name] for key in gradient) for name in values}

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
        further = {"ties": self.links.formulas(), "flows": self.flows, "flow_condition": self.flow_condition}
        saved = {"kind": "joint", "alone": self.alone, "separate": sorted(self.links.separate)}
        return saved | {key: value for key, value in further.items() if value}

    def experiments(self, values: Mapping[str, float]) -> list[dict[str, Any]]:
        """What a saved result keeps of each experiment. A tie may be code, so its value is kept."""
        saved = []
        for number, part in enumerate(self.parts):
            of_part = self.links.own_values(values, number)
            tied = {name: float(of_part[name]) for name in self.links.tied_names()}
            saved.append({"model": part.describe(of_part, 10), "test": part.to_dict(), "tied": tied})
        return saved


def joint_problem(parts: Sequence[Problem], links: Links, alone: bool = False) -> JointProblem:
    if len({part.time_unit for part in parts} - {""}) > 1:
        raise InputError("The experiments have different units of time. Convert them to one.")
    unknowns = _unknowns(parts, links)

    def renamed(each: list[Sequence[Sequence[str]]]) -> Any:
        groups = (
            tuple(links.public(name, n) for name in group)
            for n, of_part in enumerate(each)
            for group in of_part
        )
        return tuple(group for group in dict.fromkeys(groups) if unknowns.keys() >= set(group))

    return JointProblem(
        parts=tuple(parts),
        links=links,
        alone=alone,
        data=parts[0].data if alone else tuple(part.data for part in parts),
        time_unit=parts[0].time_unit,
        sources=tuple(source for part in parts for source in part.sources),
        steps=_gathered([part.steps for part in parts]),
        warnings=_gathered([part.warnings for part in parts]),
        unknowns=tuple(unknowns.values()),
        misfit=_joined([part.misfit for part in parts], links),
        series=_series(parts, alone),
        order=renamed([part.order for part in parts]),
        shared=renamed([part.shared for part in parts]),
        optional_terms=tuple(
            dict.fromkeys(
                term._replace(name=links.public(term.name, n), baseline=links.public(term.baseline, n))
                for n, part in enumerate(parts)
                for term in part.optional_terms
                if term.name not in links.sources_of(links.tied_names())
            )
        ),
        drift_names=tuple(links.public(name, n) for n, part in enumerate(parts) for name in part.drift_names),
        jumps=any(part.jumps for part in parts),
        is_on_grid=parts[0].is_on_grid,
        may_be_linear=bool(links.ties) or parts[0].may_be_linear,
    )


def _series(parts: Sequence[Problem], alone: bool) -> tuple[OutputRows, ...]:
    return tuple(
        series._replace(name=series.name if alone else f"{series.name}[{number}]", rows=series.rows + offset)
        for number, (part, offset) in enumerate(zip(parts, _offsets(parts), strict=True), 1)
        for series in part.series
    )


def _offsets(parts: Sequence[Problem]) -> np.ndarray:
    """Where the residuals of each experiment begin."""
    return np.cumsum([0, *(part.misfit.readings.size for part in parts[:-1])])


def _joined(misfits: Sequence[Weighted], links: Links) -> Weighted:
    return Weighted(
        _Joined(
            tuple(misfit.predictor for misfit in misfits), links, rows=tuple(len(m.readings) for m in misfits)
        ),
        np.concatenate([misfit.readings for misfit in misfits]),
        np.concatenate([misfit.root_weights for misfit in misfits]),
    )


def _gathered(lines: list[tuple[str, ...]]) -> tuple[str, ...]:
    """A line that not all experiments have names its experiment."""
    gathered = (
        line if all(line in other for other in lines) else prefixed(f"Experiment {number}: ", line)
        for number, of_part in enumerate(lines, 1)
        for line in of_part
    )
    return tuple(dict.fromkeys(gathered))


def _unknowns(problems: Sequence[Problem], links: Links) -> dict[str, Unknown]:
    """A shared parameter ranges over what any of the experiments could show."""
    tied, used = set(links.tied_names()), [name for *_, names in links.ties for name in names]
    part_names = [u.name for problem in problems for u in problem.unknowns]
    for name in sorted(tied | links.separate):
        check_choice("parameter", name, dict.fromkeys(part_names + used))
    added = [
        Unknown(name, Declaration("real"), -np.inf, np.inf)
        for name in dict.fromkeys(used)
        if name not in part_names
    ]
    unknowns: dict[str, Unknown] = {}
    for number, problem in enumerate(problems):
        for u in (*added, *problem.unknowns):
            if u.name not in tied:
                other = unknowns.get(name := links.public(u.name, number), u)
                wider = {
                    "low": min(u.low, other.low),
                    "high": max(u.high, other.high),
                    "knee": min(u.knee, other.knee),
                }
                unknowns[name] = dataclasses.replace(
                    u, name=name, is_linear=u.is_linear and u.name not in used, **wider
                )
    return dict(sorted(unknowns.items(), key=lambda item: "[" in item[0]))
