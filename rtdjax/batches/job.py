"""The share of a batch that one thread or worker does: read, search together, finish one by one."""

import dataclasses
import functools
import hashlib
import json
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

from rtdjax.batches.stack_search import search_stack
from rtdjax.batches.stacking import (
    Stack,
    layout_of,
    pulse_stack,
    short_pulse_key,
    single_stack,
    stacked,
    suits_short_pulses,
)
from rtdjax.data.record import Record
from rtdjax.errors import InputError
from rtdjax.fitting.fit import fit
from rtdjax.fitting.ranking import compare
from rtdjax.fitting.result import Fit
from rtdjax.models.base import Model
from rtdjax.models.parameters import taking
from rtdjax.version import __version__

# "values", "errors", "sum_of_squares", "converged" and "alone", with "fit" once diagnosed; or else "error".
Entry = dict[str, Any]
# For fewer records of one shape, compiling the vectorised search costs more than it saves.
FEWEST_TOGETHER = 8
_DEFAULTS = {"fix": {}, "bounds": {}, "order": (), "seed": 0, "search": "de", "reference_flow": None}
# Other options than these change the search, and need single fits.
_AFTERWARDS = {"noise", "mass"}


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

    def whole_fit(self, record: Record, entry: Entry | None = None) -> Fit:
        """From where the vectorised search ended, if it settled the record."""
        if self.model is None:
            return compare(record, **self.options).best
        if entry is None or entry["alone"]:
            return fit(self.model, record, **self.options)
        found = fit(taking(self.model, entry["values"]), record, **{**self.options, "search": "none"})
        return dataclasses.replace(
            found, options=found.options | {"search": self.options.get("search", "de")}
        )

    def finished(self, record: Record, entry: Entry | None) -> Entry:
        try:
            result = self.whole_fit(record, entry)
        except InputError as error:
            return {"error": str(error)}
        return {
            "values": result.values,
            "errors": result.standard_errors("gauss_newton"),
            "sum_of_squares": result.sum_of_squares,
            "converged": result.converged,
            "alone": entry is None or entry["alone"],
            "fit": result.to_dict(),
        }

    def searched(self, records: list[Record]) -> list[Entry | None]:
        """None for each record that the vectorised search leaves to a single fit."""
        entries: list[Entry | None] = [None] * len(records)
        options = _DEFAULTS | dict(self.options)
        if (
            self.model is None
            or options.keys() - _AFTERWARDS > _DEFAULTS.keys()
            or options["search"] not in ("de", "none")
        ):
            return entries
        for places, stack in self._stacks(self.model, records, options):
            unknowns = stack.problem.in_solving_order
            found = search_stack(stack, options["search"] == "de", options["seed"])
            names, free = [u.name for u in unknowns], [not u.is_fixed for u in unknowns]
            for place, values, errors, total, settled in zip(
                places, *(own.tolist() for own in found), strict=True
            ):
                if settled:
                    entries[place] = {
                        "values": dict(zip(names, values, strict=True)),
                        "errors": {
                            name: own for name, own, varies in zip(names, errors, free, strict=True) if varies
                        },
                        "sum_of_squares": total,
                        "converged": True,
                        "alone": False,
                    }
        return entries

    @staticmethod
    def _stacks(
        model: Model, records: list[Record], options: dict[str, Any]
    ) -> Iterator[tuple[list[int], Stack]]:
        if not model.parameters.keys() - options["fix"].keys() or len(records) < FEWEST_TOGETHER:
            return
        pulses: dict[Any, list[int]] = defaultdict(list)
        others: dict[Hashable, dict[int, Stack]] = defaultdict(dict)
        plain = suits_short_pulses(model) and options["reference_flow"] is None
        for place, record in enumerate(records):
            if plain and (key := short_pulse_key(record)) is not None:
                pulses[key].append(place)
                continue
            try:
                stack = single_stack(model, record, options)
            except InputError:  # the single fit reports it
                continue
            others[layout_of(stack[1:])][place] = stack
        for key, places in pulses.items():
            yield places, pulse_stack(model, [records[place] for place in places], key, options)
        for group in others.values():
            if len(stacks := list(group.values())) >= FEWEST_TOGETHER:
                yield list(group), Stack(stacks[0].problem, *stacked([one[1:] for one in stacks]))
