"""Fitting several models to one record, and ranking them."""

import dataclasses
import functools
import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rtdjax.data.experiment import Experiment
from rtdjax.data.findings import Finding, finding_of, findings_in, gravest_first, judgement, verdict_of
from rtdjax.data.record import Record
from rtdjax.data.saved import strict
from rtdjax.errors import InputError, unknown
from rtdjax.fitting.averaging import Average, averaged, mixed
from rtdjax.fitting.candidates import Contender, usual_models
from rtdjax.fitting.conclusion import conclude
from rtdjax.fitting.driver import CommonRows
from rtdjax.fitting.fit import DEFAULTS, fit, known_names, solve_contender
from rtdjax.fitting.model_free import model_free
from rtdjax.fitting.result import Fit, problem_of
from rtdjax.fitting.scores import scores_of
from rtdjax.fitting.storage import field_figures
from rtdjax.fitting.tracer_checks import OF_THE_MEAN, mean_warnings
from rtdjax.models.base import Model
from rtdjax.models.expression import as_model
from rtdjax.numerics.devices import in_threads
from rtdjax.problems.equation_problem import is_equations
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.search.budget import Progress
from rtdjax.search.descent import PERFECT
from rtdjax.search.polish import Solution
from rtdjax.uncertainty.estimates import Estimate

# Fits of longer records run one at a time, since several would need too much memory.
_MOST_ROWS_IN_THREADS = 200_000
# A model with so many times the least misfit does not count in a ranking, and is not profiled.
_NO_CHANCE = 2
# What a ranking has from all its models.
HEADLINES = ("mean_residence_time", "transport", "flow")


@dataclasses.dataclass(frozen=True)
class Ranking(Sequence[Fit]):
    """Fits of one record, best first. `weights` are their shares of the evidence."""

    candidates: tuple[Fit, ...]
    scores: tuple[float, ...]

    @property
    def best(self) -> Fit:
        return self.candidates[0]

    @property
    def weights(self) -> tuple[float, ...]:
        evidence = np.exp(-np.array(self.scores) / 2)
        return tuple((evidence / evidence.sum()).tolist())

    @functools.cached_property
    def _average(self) -> Average | None:
        return averaged(self.candidates, self.weights, only_mean=True)

    @property
    def mean_residence_time(self) -> Estimate | None:
        """From all models that fit, by their weights, with what they miss of the curve or could miss."""
        return self.best.mean_residence_time if self._average is None else self._average.figures["mean"]

    @functools.cached_property
    def _warnings(self) -> tuple[str, ...]:
        """Those of the best fit, with the mean of all checked in place of its own."""
        problem = problem_of(self.best)
        if self._average is None or not isinstance(problem, TracerProblem) or self.best.verdict == "unusable":
            return self.best.warnings
        kept = [text for text in self.best.warnings if finding_of(text).code not in OF_THE_MEAN]
        return gravest_first([*kept, *mean_warnings(problem, self._average.figures["mean"], self._average)])

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What to beware of in the mean and in the best fit, the gravest first."""
        return findings_in(self._warnings)

    @property
    def verdict(self) -> str:
        """Whether the answer is "sound", "doubtful" or "unusable". The first of the `findings` says why."""
        return verdict_of(self.findings)

    @functools.cached_property
    def transport(self) -> dict[str, Estimate] | None:
        """With a length: the best model's figures, each from all models that fit and have it."""
        figures = {
            name: mixed(
                self.candidates, self.weights, lambda fitted, name=name: (fitted.transport or {}).get(name)
            )
            or of_best
            for name, of_best in (self.best.transport or {}).items()
        }
        if figures and (mean := self.mean_residence_time) and 0 < mean.low <= mean.high < np.inf:
            figures["velocity"] = _at_least(
                figures["velocity"], mean.value / mean.high, mean.value / mean.low
            )
        return figures or None

    @functools.cached_property
    def flow(self) -> Estimate | None:
        """With a mass and no flow: the discharge, from all models that fit."""
        flow, area = self.best.flow, self._average and self._average.figures["area"]
        if flow is None or not area or not area.low > 0 or "duration" in self.best.free_parameters:
            return mixed(self.candidates, self.weights, lambda fit: fit.flow)
        dose = flow.value * abs(self.best.values["gain"])
        return Estimate(
            dose / area.value,
            dose * area.stderr / area.value**2,
            dose / area.high,
            dose / area.low,
            area.fixed,
        )

    def __getitem__(self, index: Any) -> Any:
        return self.candidates[index]

    def __len__(self) -> int:
        return len(self.candidates)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self.candidates)

    def to_dict(self) -> dict[str, Any]:
        """The best fit with the mean of all, and each of them under "candidates"."""
        rows, mean = zip(self.candidates, self.scores, self.weights, strict=True), self.mean_residence_time
        each = [candidate.to_dict() | {"score": score, "weight": weight} for candidate, score, weight in rows]
        headline = {"mean_residence_time": mean, **judgement(self.findings), "warnings": self._warnings}
        headline = strict(
            headline | {"model_free": model_free(self.best, mean)} | field_figures(headed(self))
        )
        return headline | self.best.to_dict() | headline | {"candidates": each}

    def __str__(self) -> str:
        from rtdjax.report.text import ranking_text

        return ranking_text(self)


def _at_least(estimate: Estimate, below: float, above: float) -> Estimate:
    """With an interval that spans these multiples of the value."""
    low, high = min(estimate.low, below * estimate.value), max(estimate.high, above * estimate.value)
    return estimate._replace(stderr=max(estimate.stderr, (high - low) / 4), low=low, high=high)


def headed(ranking: Ranking) -> Fit:
    """Returns the best fit, for showing, with the figures and findings of all in place of its own."""
    figures = {name: getattr(ranking, name) for name in HEADLINES}
    return dataclasses.replace(ranking.best, warnings=ranking._warnings, **figures)


def rank(fits: Sequence[Fit], extra: float = 0.0, independent: float | None = None) -> Ranking:
    scores = scores_of(fits, extra, independent)
    order = np.argsort(scores, kind="stable")
    return Ranking(tuple(fits[i] for i in order), tuple((scores[order] - scores.min()).tolist()))


def compare(
    record: Any,
    models: Sequence[Any] | None = None,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Ranking:
    """Fit several models and rank them; by default the named and flexible ones that suit the record.

    `models` may also be ODEs and functions. `options` are those of `fit`. A fixed value, bound, prior or
    order applies to each model that has the name.
    """
    inspect.signature(fit).bind(None, record, **options)  # refuses an unknown option as `fit` would
    arguments = DEFAULTS | options
    if models is None and not isinstance(record, Record):
        raise InputError("The usual models are for one Record. For other data, give the models to compare.")
    if isinstance(models, Record | Experiment):
        raise InputError("compare takes the record first, and then the models.")
    if models is None:
        candidates = usual_models(record, options)
    else:
        candidates = [Contender(entry if is_equations(entry) else as_model(entry)) for entry in models]
    if not candidates:
        raise InputError("There is no model to compare. Give at least one.")
    known = set().union(*(known_names(entry.model) for entry in candidates))
    fix, bounds, priors, order = (arguments[key] or {} for key in ("fix", "bounds", "priors", "order"))
    for name in (*fix, *bounds, *priors, *(name for pair in order for name in pair)):
        if name not in known:
            raise unknown("parameter", name, sorted(known))

    # A first fit is mostly compiling, which releases Python's lock.
    threads = None if isinstance(record, Record) and len(record) <= _MOST_ROWS_IN_THREADS else 1
    pending, solved = (
        in_threads(solve_contender, [(candidate, record, arguments) for candidate in candidates], threads),
        [],
    )
    for number, candidate in enumerate(candidates):
        if progress is not None:
            name = (
                candidate.model.expression(3) if isinstance(candidate.model, Model) else f"model {number + 1}"
            )
            progress(number / len(candidates), f"fitting {name}")
        solved.append(next(pending))
    firsts = [_first_row(solution) for solution, _ in solved]
    if len(set(firsts)) > 1:
        # An unsteady start has cost some their first readings. All get the rows of the closest.
        first = firsts[int(np.argmin([_misfit_from(solution, max(firsts)) for solution, _ in solved]))]
        others = np.flatnonzero(np.not_equal(firsts, first)).tolist()
        again = [(candidates[n], record, arguments, CommonRows(first, solved[n][0])) for n in others]
        for number, outcome in zip(others, in_threads(solve_contender, again, threads), strict=True):
            solved[number] = outcome
    least = min(solution.best.cost for solution, _ in solved)
    tasks = [
        (solution, options, True, candidate.is_flexible, solution.best.cost > _NO_CHANCE * least + PERFECT)
        for (solution, options), candidate in zip(solved, candidates, strict=True)
    ]
    return rank(list(in_threads(conclude, tasks, threads)))


def _first_row(solution: Solution) -> int:
    return int(solution.problem.rows[0]) if isinstance(solution.problem, TracerProblem) else 0


def _misfit_from(solution: Solution, first_row: int) -> float:
    residuals = solution.curvature.residuals[first_row : solution.problem.rows[-1] + 1]
    return float(residuals @ residuals)
