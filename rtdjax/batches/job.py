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

from rtdjax.batches.stack_search import Found, optima_of, search_stack
from rtdjax.batches.stacking import Stack, stacks_of
from rtdjax.data.experiment import Experiment
from rtdjax.data.record import Record, limits_of
from rtdjax.errors import InputError
from rtdjax.fitting.candidates import Contender, usual_models
from rtdjax.fitting.corrections import may_need_correction
from rtdjax.fitting.fit import DEFAULTS, checked, conclude_together, fit, fit_contender, recorded_options
from rtdjax.fitting.ranking import HEADLINES, compare, headed
from rtdjax.fitting.result import Fit
from rtdjax.fitting.storage import from_dict
from rtdjax.models.base import Model
from rtdjax.models.equations import ODE, argument_names
from rtdjax.models.parameters import taking
from rtdjax.models.user_models import notice_code, numbers_in, users_parts
from rtdjax.numerics.user_code import noticed
from rtdjax.problems.constraints import array_entries
from rtdjax.problems.equation_problem import code_of_function, is_equations
from rtdjax.problems.problem import Problem
from rtdjax.search.polish import Optimum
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
        if array_entries(self.model):
            return ()
        notice_code(self.model)
        if options["search"] not in ("de", "none") or self.model.parameters.keys() <= options["fix"].keys():
            return ()
        return stacks_of(self.model, records, DEFAULTS | dict(self.options) | options)

    def together(self, records: list[Record], diagnose: bool) -> list[Entry | None]:
        """None for each record that the vectorised search leaves to a single fit."""
        entries: dict[int, Entry] = {}
        for stack in self._stacks(records):
            found = search_stack(stack, self._recorded["search"] == "de", self._recorded["seed"])
            own = [records[place] for place in stack.places]
            suspect = found.has_pattern | [one.inlet is not None or limits_of(one).any() for one in own]
            rows = np.flatnonzero(found.settled & (suspect | diagnose)).tolist()
            optima = dict(zip(rows, optima_of(stack, found, rows), strict=True))
            problems = {row: stack.problem(row) for row in rows}
            troubled = {
                r for r in rows if suspect[r] and may_need_correction(problems[r], optima[r].curvature)
            }
            if any(users_parts(self.model)):
                troubled |= {
                    row
                    for row in np.flatnonzero(found.settled).tolist()
                    if not _passes_check(stack, found, row)
                }
            plain = [row for row in np.flatnonzero(found.settled).tolist() if row not in troubled]
            if diagnose and plain:
                done = self._diagnosed([problems[row] for row in plain], [optima[row] for row in plain])
            else:
                done = _undiagnosed(stack, found, plain)
            entries.update(zip((stack.places[row] for row in plain), done, strict=True))
        return [entries.get(place) for place in range(len(records))]

    def _diagnosed(self, problems: list[Problem], optima: list[Optimum]) -> list[Entry]:
        results, arguments = (
            conclude_together(problems, optima, self._recorded),
            DEFAULTS | dict(self.options),
        )
        return [_entry_of(checked(one, arguments), alone=False) for one in results]

    def alone(self, record: Any) -> Entry:
        try:
            if self.model is None:
                return _entry_of(headed(compare(record, **self.options)), alone=True)
            return _entry_of(fit(self.model, record, **self.options), alone=True)
        except InputError as error:
            return {"error": str(error)}

    def whole_fit(self, record: Record, entry: Entry) -> Fit:
        """The same fit again, this time with its data. One from a stack starts where that ended."""
        if self.model is None:
            saved, arguments = from_dict(entry["fit"], None), DEFAULTS | dict(self.options)
            kind = jax.tree.structure(saved.model)
            usual = (one for one in usual_models(record, arguments) if jax.tree.structure(one.model) == kind)
            found = fit_contender(next(usual, Contender(saved.model)), record, arguments)
            return dataclasses.replace(found, **{name: getattr(saved, name) for name in HEADLINES})
        if entry["alone"]:
            return fit(self.model, record, **self.options)
        found = fit(taking(self.model, entry["values"]), record, **{**self.options, "search": "none"})
        return dataclasses.replace(found, options=found.options | {"search": self._recorded["search"]})


def _described(option: Any) -> str:
    """A tie or a prior by what it computes."""
    if not callable(option) or isinstance(option, eqx.Module):
        return repr(option)
    with contextlib.suppress(Exception):  # the fit will say what is wrong with it
        arguments = [np.ones(()) for hint in argument_names(option).values() if hint is np.nan]
        return noticed(option, option, *arguments)
    return repr(option)


def _passes_check(stack: Stack, found: Found, row: int) -> bool:
    try:
        stack.problem(row).check(stack.first.named(found.values[row]))
    except InputError:
        return False
    return True


def _undiagnosed(stack: Stack, found: Found, rows: list[int]) -> list[Entry]:
    unknowns = stack.first.in_solving_order
    names, free = [u.name for u in unknowns], [u.name for u in unknowns if not u.is_fixed]
    each = (own[rows].tolist() for own in (found.values, found.errors, found.sum_of_squares))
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
