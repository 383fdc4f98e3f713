"""What a thread or worker does with its share of a batch: fit records together, or one alone."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

from rtdjax.batches.stack_search import Found, optima_of, search_stack
from rtdjax.batches.stacking import Stack, stacks_of
from rtdjax.data.record import Record
from rtdjax.errors import InputError
from rtdjax.fitting.fit import DEFAULTS, conclude_together, fit, recorded_options
from rtdjax.fitting.ranking import compare
from rtdjax.fitting.result import Fit, with_data_of
from rtdjax.fitting.storage import from_dict
from rtdjax.models.base import Model
from rtdjax.models.parameters import taking
from rtdjax.version import __version__

# "values", "errors", "sum_of_squares", "converged" and "alone", with "fit" once diagnosed; or else "error".
Entry = dict[str, Any]
# Any other option needs single fits.
_SHARED_OPTIONS = {"fix", "bounds", "order", "seed", "search", "reference_flow", "noise", "mass"}


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """`options` are those of `fit` that are not at their defaults."""

    model: Model | None
    options: Mapping[str, Any]

    @functools.cached_property
    def _signature(self) -> bytes:
        model = self.model and self.model.expression()
        return json.dumps([__version__, model, self.options], sort_keys=True, default=repr).encode()

    def key(self, record: Record) -> str:
        """What a journal knows a result by."""
        test = (
            record.input,
            record.duration,
            record.hold,
            record.time_unit,
            record.sources,
            record.steps,
            record.warnings,
        )
        return hashlib.sha256(self._signature + f"{record.fingerprint()}{test}".encode()).hexdigest()

    @functools.cached_property
    def _recorded(self) -> dict[str, Any]:
        return recorded_options(DEFAULTS | dict(self.options))

    def _stacks(self, records: list[Record]) -> Iterable[Stack]:
        options = self._recorded
        if self.model is None or self.options.keys() - _SHARED_OPTIONS:
            return ()
        if options["search"] not in ("de", "none") or self.model.parameters.keys() <= options["fix"].keys():
            return ()
        return stacks_of(self.model, records, DEFAULTS | dict(self.options) | options)

    def together(self, records: list[Record], diagnose: bool) -> list[Entry | None]:
        """None for each record that the vectorised search leaves to a single fit."""
        entries: dict[int, Entry] = {}
        for stack in self._stacks(records):
            found = search_stack(stack, self._recorded["search"] == "de", self._recorded["seed"])
            if found.settled.any():
                done = self._diagnosed(stack, found) if diagnose else _undiagnosed(stack, found)
                entries.update(zip(compress(stack.places, found.settled), done, strict=True))
        return [entries.get(place) for place in range(len(records))]

    def _diagnosed(self, stack: Stack, found: Found) -> list[Entry]:
        problems = list(compress(stack.problems, found.settled))
        optima = list(compress(optima_of(stack, found), found.settled))
        return [_entry_of(one, alone=False) for one in conclude_together(problems, optima, self._recorded)]

    def alone(self, record: Record) -> Entry:
        try:
            if self.model is None:
                return _entry_of(compare(record, **self.options).best, alone=True)
            return _entry_of(fit(self.model, record, **self.options), alone=True)
        except InputError as error:
            return {"error": str(error)}

    def whole_fit(self, record: Record, entry: Entry) -> Fit:
        """From where the record's search ended, without searching again."""
        local = {**self.options, "search": "none"}
        if self.model is None:
            found = compare(record, [entry["fit"]["model"]], **local).best
        else:
            found = fit(taking(self.model, entry["values"]), record, **local)
        found = dataclasses.replace(found, options=found.options | {"search": self._recorded["search"]})
        if not entry["alone"]:
            return found
        # Only the search could know of rival optima, so all that was reported stays as it was.
        return with_data_of(found, from_dict(entry["fit"], self.model))


def _undiagnosed(stack: Stack, found: Found) -> list[Entry]:
    unknowns = stack.first.in_solving_order
    names, free = [u.name for u in unknowns], [u.name for u in unknowns if not u.is_fixed]
    rows = zip(found.values.tolist(), found.errors.tolist(), found.sum_of_squares.tolist(), strict=True)
    return [
        _entry(dict(zip(names, values, strict=True)), dict(zip(free, errors, strict=True)), total)
        for values, errors, total in compress(rows, found.settled)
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
