"""What a thread or worker does with its share of a batch: fit records together, or one alone."""

import contextlib
import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rtdjax.batches.stack_search import Found, search_stack, solutions_of
from rtdjax.batches.stacking import Stack, stacks_of
from rtdjax.data.experiment import Experiment
from rtdjax.data.record import Record, limits_of
from rtdjax.errors import InputError
from rtdjax.fitting.candidates import Contender, usual_models
from rtdjax.fitting.conclusion import conclude_together
from rtdjax.fitting.driver import recorded_options
from rtdjax.fitting.fit import DEFAULTS, fit, fit_contender
from rtdjax.fitting.inlet_history import may_show_past, noisy_level
from rtdjax.fitting.ranking import HEADLINES, compare, headed
from rtdjax.fitting.result import Fit
from rtdjax.fitting.storage import from_dict
from rtdjax.fitting.terms import is_unfinished_share, with_likely_terms
from rtdjax.models.base import Model
from rtdjax.models.equations import ODE, argument_names
from rtdjax.models.parameters import taking
from rtdjax.models.plant import Plant
from rtdjax.models.plant_file import plant_to_dict
from rtdjax.models.tracer_effects import EFFECTS
from rtdjax.models.user_models import notice_code, numbers_in, users_parts
from rtdjax.numerics.lockstep import for_each
from rtdjax.numerics.user_code import noticed
from rtdjax.problems.constraints import array_entries
from rtdjax.problems.equation_problem import code_of_function, is_equations
from rtdjax.search.polish import Solution
from rtdjax.uncertainty.significance import explanations, residuals_are_correlated
from rtdjax.version import __version__

# "values", "errors", "sum_of_squares", "converged" and "alone", with "fit" once diagnosed; or else "error".
Entry = dict[str, Any]
# Any other option needs single fits.
_SHARED_OPTIONS = {"fix", "bounds", "order", "seed", "search", "reference_flow", "noise", "mass"}


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """`options` are those of `fit` that are not at their defaults."""

    model: Any
    options: Mapping[str, Any]

    @functools.cached_property
    def _signature(self) -> bytes:
        model = self.model.expression() if isinstance(self.model, Model) else None
        about = [__version__, model, self.options]
        if isinstance(self.model, Plant):
            about.append(plant_to_dict(self.model))
        if code := notice_code(self.model):
            about += [code, numbers_in(self.model)]
        return json.dumps(about, sort_keys=True, default=_described).encode()

    def key(self, record: Record | Experiment) -> str:
        """What a journal knows a result by. A user's code counts by what it computes."""
        signature = self._signature
        if callable(self.model) and not isinstance(self.model, ODE):
            signature += code_of_function(self.model, record).encode()
        if isinstance(record, Experiment):
            names = [*record.outputs], [*record.inputs], record.hold, record.start, record.time_unit
            names += (record.dose,) if record.dose else ()
            return hashlib.sha256(signature + f"{record.fingerprint()}{names}".encode()).hexdigest()
        test = (
            record.input,
            record.duration,
            record.hold,
            record.time_unit,
            record.sources,
            record.steps,
            record.warnings,
        )
        test += (record.half_life, record.fits_duration) if record.half_life or record.fits_duration else ()
        return hashlib.sha256(signature + f"{record.fingerprint()}{test}".encode()).hexdigest()

    @functools.cached_property
    def _recorded(self) -> dict[str, Any]:
        return recorded_options(DEFAULTS | dict(self.options))

    def _stacks(self, records: list[Record]) -> Iterable[Stack]:
        options = self._recorded
        if self.model is None or is_equations(self.model) or self.options.keys() - _SHARED_OPTIONS:
            return ()
        if array_entries(self.model) or {*options["fix"], *options["bounds"]}.intersection(EFFECTS):
            return ()
        notice_code(self.model)
        if options["search"] not in ("de", "none") or self.model.parameters.keys() <= options["fix"].keys():
            return ()
        return stacks_of(self.model, records, DEFAULTS | dict(self.options) | options)

    def together(self, records: list[Record], diagnose: bool) -> list[Entry | None]:
        """None for each record that the vectorised search leaves to a single fit."""
        entries: dict[int, Entry] = {}
        for stack in self._stacks(records):
            optima = search_stack(stack, self._recorded["search"] == "de", self._recorded["seed"])
            members = [records[place] for place in stack.places]
            is_suspect = optima.has_pattern | [
                record.inlet is not None or _needs_own_fit(record) for record in members
            ]
            rows = np.flatnonzero(optima.settled & (is_suspect | diagnose)).tolist()
            solutions = dict(zip(rows, map(_with_term_sets, solutions_of(stack, optima, rows)), strict=True))
            plain = np.flatnonzero(optima.settled).tolist()
            plain = [
                row
                for row in plain
                if not (row in solutions and _may_need_terms(solutions[row], members[row]))
            ]
            if any(users_parts(self.model)):
                plain = [row for row in plain if _passes_check(stack, optima, row)]
            if diagnose and plain:
                results = conclude_together([solutions[row] for row in plain], self._recorded)
                done = [_entry_of(result, alone=False) for result in results]
            else:
                done = _undiagnosed(stack, optima, plain)
            entries.update(zip((stack.places[row] for row in plain), done, strict=True))
        return [entries.get(place) for place in range(len(records))]

    def alone(self, record: Any) -> Entry:
        try:
            if self.model is None:
                return _entry_of(headed(compare(record, **self.options)), alone=True)
            return _entry_of(fit(self.model, record, **self.options), alone=True)
        except InputError as error:
            return {"error": str(error)}

    def each_alone(self, records: list[Any]) -> list[Entry]:
        """Give each record a whole fit. On an accelerator they run in step, and share their launches."""
        return for_each(self.alone, [(record,) for record in records])

    def whole_fit(self, record: Record, entry: Entry) -> Fit:
        """The same fit again, this time with its data. One from a stack starts where that ended."""
        if self.model is None:
            saved, arguments = from_dict(entry["fit"], None), DEFAULTS | dict(self.options)
            kind = jax.tree.structure(saved.model)
            usual = (
                contender
                for contender in usual_models(record, arguments)
                if jax.tree.structure(contender.model) == kind
            )
            result = fit_contender(next(usual, Contender(saved.model)), record, arguments)
            kept = (*HEADLINES, "warnings") if "verdict" in entry["fit"] else HEADLINES
            return dataclasses.replace(result, **{name: getattr(saved, name) for name in kept})
        if entry["alone"]:
            return fit(self.model, record, **self.options)
        refitted = fit(taking(self.model, entry["values"]), record, **{**self.options, "search": "none"})
        return dataclasses.replace(refitted, options=refitted.options | {"search": self._recorded["search"]})


def _described(option: Any) -> str:
    """A tie or a prior by what it computes."""
    if not callable(option) or isinstance(option, eqx.Module):
        return repr(option)
    with contextlib.suppress(Exception):  # the fit will say what is wrong with it
        arguments = [np.ones(()) for hint in argument_names(option).values() if hint is np.nan]
        return noticed(option, option, *arguments)
    return repr(option)


def _with_term_sets(solution: Solution) -> Solution:
    """Gives the problem what a single fit's has before any term is fitted."""
    return solution._replace(
        polisher=solution.polisher.on(with_likely_terms(solution.problem, may_shift=False))
    )


def _needs_own_fit(record: Record) -> bool:
    return bool(limits_of(record).any()) or is_unfinished_share(record)


def _may_need_terms(solution: Solution, record: Record) -> bool:
    """Says whether a single fit might add a term, censor a reading or leave one out."""
    problem, local = solution.problem, solution.curvature
    part = problem.tracer_parts[0]
    if part.test.half_life or part.background.inlet_drift or len(part.rows) < record.observed.sum():
        return True
    if _needs_own_fit(record) or noisy_level(problem, local, 0) is not None:
        return True
    if not residuals_are_correlated(problem, local, 0):
        return False
    ranked = explanations(problem, local, 0)
    return (
        may_show_past(problem, local, 0)
        or bool(ranked and ranked[0].terms)
        or bool(with_likely_terms(problem).tracer_parts[0].free_terms)
    )


def _passes_check(stack: Stack, optima: Found, row: int) -> bool:
    try:
        stack.problem(row).check(stack.first.named(optima.values[row]))
    except InputError:
        return False
    return True


def _undiagnosed(stack: Stack, optima: Found, rows: list[int]) -> list[Entry]:
    unknowns = stack.first.in_solving_order
    names, free = [u.name for u in unknowns], [u.name for u in unknowns if not u.is_fixed]
    each = (column[rows].tolist() for column in (optima.values, optima.errors, optima.sum_of_squares))
    return [
        _entry(dict(zip(names, values, strict=True)), dict(zip(free, errors, strict=True)), total)
        for values, errors, total in zip(*each, strict=True)
    ]


def _entry(values: dict[str, float], errors: dict[str, float], sum_of_squares: float) -> Entry:
    return {
        "values": values,
        "errors": errors,
        "sum_of_squares": sum_of_squares,
        "converged": True,
        "alone": False,
    }


def _entry_of(result: Fit, alone: bool) -> Entry:
    entry = _entry(result.values, result.standard_errors("gauss_newton"), result.sum_of_squares)
    return entry | {"converged": result.converged, "alone": alone, "fit": result.to_dict()}
