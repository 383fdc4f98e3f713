"""Fitting several models to one record, and ranking them."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rtdjax.data.record import Record
from rtdjax.errors import InputError, unknown
from rtdjax.fitting.fit import fit
from rtdjax.fitting.result import Fit
from rtdjax.models.base import Model
from rtdjax.models.expression import as_model
from rtdjax.numerics.devices import in_threads
from rtdjax.problems.injection import settle_test
from rtdjax.search.rounds import Progress

# Fits of longer records run one at a time, since several would need too much memory.
_MOST_ROWS_IN_THREADS = 200_000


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

    def __getitem__(self, index: Any) -> Any:
        return self.candidates[index]

    def __len__(self) -> int:
        return len(self.candidates)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self.candidates)

    def to_dict(self) -> dict[str, Any]:
        """The best fit, with all of them under "candidates"."""
        rows = zip(self.candidates, self.scores, self.weights, strict=True)
        return self.best.to_dict() | {
            "candidates": [one.to_dict() | {"score": score, "weight": weight} for one, score, weight in rows]
        }

    def __str__(self) -> str:
        from rtdjax.report.text import ranking_text

        return ranking_text(self)


def criterion(misfit_share: Any, parameters: Any, independent: float, extra: float = 0.0) -> Any:
    """Schwarz's criterion on the number of independent readings that correlated ones amount to.

    `misfit_share` is 1 - R². Fits closer than a part in a million count as equally good.
    `extra` is a further penalty for each parameter.
    """
    spare = np.maximum(independent - parameters - 1, 1)
    penalty = parameters * (np.log(independent) + extra) + 2 * parameters * (parameters + 1) / spare
    return independent * np.log(np.maximum(misfit_share, 1e-12)) + penalty


def usable_readings(independent: float, readings: int) -> float:
    """However correlated, a curve has room for a few parameters."""
    return max(independent, min(readings, 20))


def rank(fits: Sequence[Fit], extra: float = 0.0, independent: float | None = None) -> Ranking:
    """The noise is judged from the closest fit, whose residuals hold the least misfit."""
    closest = min(fits, key=lambda one: one.sum_of_squares)
    independent = independent or usable_readings(closest.effective_samples, closest.n_samples)
    scores = [
        float(criterion(1 - one.r_squared, len(one.free_parameters), independent, extra)) for one in fits
    ]
    order = np.argsort(scores, kind="stable")
    return Ranking(tuple(fits[i] for i in order), tuple(scores[i] - scores[order[0]] for i in order))


def compare(
    record: Record,
    models: Sequence[Model | str] | None = None,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Ranking:
    """Fit several models and rank them; by default the named models that suit the record.

    `options` are those of `fit`. A fixed value, bound or order applies to each model that has the name.
    """
    candidates = [
        as_model(model) for model in (suitable_models(record, options) if models is None else models)
    ]
    if not candidates:
        raise InputError("There is no model to compare. Give at least one.")
    names = [{*model.parameters, "gain", "baseline"} for model in candidates]
    fix, bounds, order = (options.pop(key, None) or {} for key in ("fix", "bounds", "order"))
    for name in (*fix, *bounds, *(name for pair in order for name in pair)):
        if name not in (known := set[str]().union(*names)):
            raise unknown("parameter", name, sorted(known))

    def fit_one(model: Model, own: set[str]) -> Fit:
        return fit(
            model,
            record,
            fix={name: value for name, value in fix.items() if name in own},
            bounds={name: value for name, value in bounds.items() if name in own},
            order=[pair for pair in order if own.issuperset(pair)],
            **options,
        )

    tell, fits = progress or (lambda done, doing: None), []
    # A first fit is mostly compiling, which releases Python's lock.
    is_short = isinstance(record, Record) and len(record) <= _MOST_ROWS_IN_THREADS
    pending = in_threads(fit_one, list(zip(candidates, names, strict=True)), None if is_short else 1)
    for number, model in enumerate(candidates):
        tell(number / len(candidates), f"fitting {model.expression(3)}")
        fits.append(next(pending))
    return rank(fits)


def suitable_models(record: Record, options: dict[str, Any]) -> list[str]:
    """Those that the kind of test and the number of readings can support."""
    between_probes = settle_test(record)[0].hold == "linear"
    dispersion = (
        ["dispersion_fixed_inlet"] if between_probes else ["dispersion_closed_closed", "dispersion_open_open"]
    )
    models = [
        "tank",
        "tanks",
        "delay >> tank",
        "delay >> tanks",
        *dispersion,
        "laminar",
        "two_region",
        "chest",
    ]
    if options.get("engine", "auto") != "auto":
        models.remove("laminar")
    readings = int(record.observed.sum())
    return [
        m
        for m in models
        if m == "tank" or 2 * (len(as_model(m).parameters) + 2) <= max(readings, 8 * (readings > 4))
    ]
