"""`fit_many`: one model for each of many records."""

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rtdjax.batches.cluster import connected, run_tasks
from rtdjax.batches.job import Entry, Job
from rtdjax.batches.journal import Journal
from rtdjax.data.experiment import Experiment
from rtdjax.data.findings import findings_in, judgement, warning
from rtdjax.data.output import FilePath, csv_text, write_text
from rtdjax.data.record import Record
from rtdjax.data.saved import FORMAT, strict
from rtdjax.errors import InputError, check_choice, unknown
from rtdjax.fitting.driver import recorded_options
from rtdjax.fitting.fit import DEFAULTS, known_names
from rtdjax.fitting.result import Fit
from rtdjax.fitting.storage import field_estimates
from rtdjax.models.expression import as_model
from rtdjax.models.tracer_effects import EFFECTS
from rtdjax.numerics.tuning import tuning
from rtdjax.problems.equation_problem import is_equations
from rtdjax.search.budget import Progress

# So many records or readings are in memory at once, and so many in one task.
_WINDOW = 4096, 2**21
_TASK = 256, 2**17
# A record and its place in the batch.
_Placed = tuple[int, Record]


class Batch(Sequence[Fit]):
    """The fits of many records, in their order. `batch[i]` is a whole `Fit`, made when it is asked for.

    `values`, `sum_of_squares` and `textbook_errors` are at hand, with NaN for a record in `failures`.
    `table`, `to_dict` and printing give the errors and warnings of whole fits, and take their time once.
    """

    def __init__(
        self, job: Job, sources: list[Any], reading: Mapping[str, Any], entries: list[Entry]
    ) -> None:
        self._job, self._sources, self._reading, self._entries = job, sources, reading, entries

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[place] for place in range(len(self))[index]]
        if "error" in (entry := self._entries[index]):
            raise InputError(f"{self.names[index]} was not fitted. {entry['error']}")
        return self._job.whole_fit(_record_of(self._sources[index], self._reading), entry)

    @property
    def names(self) -> list[str]:
        """Of the files, or else the records' numbers from 1."""
        return [_name_of(source) or str(number) for number, source in enumerate(self._sources, 1)]

    @property
    def failures(self) -> dict[int, str]:
        """Why a record could not be read or fitted, by its index."""
        return {place: entry["error"] for place, entry in enumerate(self._entries) if "error" in entry}

    def _by_parameter(self, key: str) -> dict[str, np.ndarray]:
        names = dict.fromkeys(name for entry in self._entries for name in entry.get(key, ()))
        return {
            name: np.array([entry.get(key, {}).get(name, np.nan) for entry in self._entries])
            for name in names
        }

    @property
    def values(self) -> dict[str, np.ndarray]:
        return self._by_parameter("values")

    @property
    def textbook_errors(self) -> dict[str, np.ndarray]:
        """Gauss-Newton standard errors for white noise. They are too small where residuals are correlated."""
        return self._by_parameter("errors")

    @property
    def sum_of_squares(self) -> np.ndarray:
        return np.array([entry.get("sum_of_squares", np.nan) for entry in self._entries])

    @property
    def converged(self) -> np.ndarray:
        return np.array([entry.get("converged", False) for entry in self._entries])

    def to_dict(self) -> dict[str, Any]:
        """Under "results", for each record its "file" and either its fit or an "error"."""
        plain = (place for place, entry in enumerate(self._entries) if not entry.keys() & {"fit", "error"})
        records = ((place, _record_of(self._sources[place], self._reading)) for place in plain)
        for part, outcomes in _fitted(self._job, records, diagnose=True):
            for (place, _), entry in zip(part, outcomes, strict=True):
                self._entries[place] = entry
        rows = zip(self.names, self._entries, strict=True)
        return {
            "format": FORMAT,
            "results": [
                {"file": name} | (_judged(entry["fit"]) if "fit" in entry else entry) for name, entry in rows
            ],
        }

    def table(self) -> dict[str, list[Any]]:
        """Columns with a row for each record, as `pandas.DataFrame` takes them."""
        rows = []
        for entry in self.to_dict()["results"]:
            row = {key: entry.get(key) for key in ("file", "model", "n_samples", "rmse", "converged")}
            mean = {"mean_residence_time": entry.get("mean_residence_time")}
            for name, estimate in (mean | field_estimates(entry) | entry.get("parameters", {})).items():
                row |= {
                    name: estimate and estimate["value"],
                    f"{name}_stderr": estimate and estimate["stderr"],
                }
            row |= {"verdict": entry.get("verdict", ""), "warnings": " ".join(entry.get("warnings", ()))}
            rows.append(row | {"error": entry.get("error", "")})
        names = sorted(
            dict.fromkeys(name for row in rows for name in row),
            key=lambda name: name in ("verdict", "warnings", "error"),
        )
        return {name: [row.get(name) for row in rows] for name in names}

    def save_table(self, path: FilePath) -> None:
        write_text(
            path,
            csv_text(self.table()),
            [getattr(source, "path", name) for source, name in zip(self._sources, self.names, strict=True)],
        )

    def __str__(self) -> str:
        from rtdjax.report.batch_text import batch_text

        return batch_text(self)


def _judged(saved: dict[str, Any]) -> dict[str, Any]:
    """A journal of an earlier release holds fits without a verdict."""
    if "verdict" in saved:
        return saved
    return saved | strict(judgement(findings_in([*saved["warnings"], warning("not_judged")])))


def has_one_model(batch: Batch) -> bool:
    return batch._job.model is not None


def fit_many(
    model: Any,
    records: Iterable[Record | Experiment | FilePath],
    *,
    reading: Mapping[str, Any] | None = None,
    diagnose: bool = False,
    resume: FilePath | None = None,
    cluster: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Batch:
    """Fit each record on its own, as vectorised work in bounded memory. A bad one does not stop the rest.

    Args:
        model: Any that `fit` takes. None takes for each record the best that `compare` finds.
        records: Records or experiments of any lengths, or paths to read with the `reading` options of `read`.
        diagnose: Work out the errors and warnings of whole fits now, rather than when asked for.
        resume: A journal of finished records, which a later call with the same one does not fit again.
        cluster: A Dask client or a scheduler's address.
        progress, options: As in `fit`. `search="none"` refines moment estimates only.
    """
    if isinstance(records, Record | Experiment | str | os.PathLike):
        raise InputError("fit_many takes a list of records or files. For one, use rtdjax.fit.")
    job = Job(model if model is None or is_equations(model) else as_model(model), _checked(model, options))
    sources, reading, journal = list(records), reading or {}, None if resume is None else Journal(resume)
    entries: list[Any] = [None] * len(sources)

    def readable() -> Iterator[_Placed]:
        for place, source in enumerate(sources):
            try:
                record = _record_of(source, reading)
            except InputError as error:
                entries[place] = {"error": str(error)}
                continue
            entries[place] = journal and journal.entries.get(job.key(record))
            if entries[place] is None:
                yield place, record

    with connected(cluster) as client:
        for part, outcomes in _fitted(job, readable(), diagnose, client):
            for (place, _), entry in zip(part, outcomes, strict=True):
                entries[place] = entry
            if journal is not None:
                journal.add({job.key(record): entries[place] for place, record in part})
            if progress is not None:
                done = sum(entry is not None for entry in entries)
                progress(done / len(entries), f"{done} of {len(entries)} records")
    return Batch(job, sources, reading, entries)


def _fitted(
    job: Job, records: Iterable[_Placed], diagnose: bool, client: Any = None
) -> Iterator[tuple[list[_Placed], list[Entry]]]:
    """Some records at a time with their entries, as they are finished."""
    layout = tuning()
    in_task = (layout.most_records, layout.readings_at_once) if layout.is_whole else _TASK
    for window in _portions(records, *map(max, _WINDOW, in_task)):
        parts, left = list(_portions(sorted(window, key=lambda pair: len(pair[1].time)), *in_task)), []
        tasks = [(job, [record for _, record in part], diagnose) for part in parts]
        for part, outcomes in zip(parts, run_tasks(Job.together, tasks, client), strict=True):
            left += [pair for pair, entry in zip(part, outcomes, strict=True) if entry is None]
            if any(outcomes):
                yield list(itertools.compress(part, outcomes)), list(filter(None, outcomes))
        parts = list(_portions(left, *(in_task if layout.is_whole else (1, 1))))
        tasks = [(job, [record for _, record in part]) for part in parts]
        yield from zip(parts, run_tasks(Job.each_alone, tasks, client), strict=True)


def _name_of(source: Any) -> str:
    if isinstance(source, Record):
        return next(iter(source.sources), "")
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    from rtdjax.reading.selections import Selection

    return source.name if isinstance(source, Selection) else ""


def _record_of(source: Any, reading: Mapping[str, Any]) -> Any:
    if isinstance(source, Record | Experiment):
        return source
    from rtdjax.reading.read import read
    from rtdjax.reading.selections import Selection

    return source.read(reading) if isinstance(source, Selection) else read(source, **reading)


def _portions(records: Iterable[_Placed], most: int, most_readings: int) -> Iterator[list[_Placed]]:
    portion, readings = [], 0
    for pair in records:
        portion.append(pair)
        readings += len(pair[1].time)
        if len(portion) == most or readings >= most_readings:
            yield portion
            portion, readings = [], 0
    if portion:
        yield portion


def _checked(model: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options that are not at their defaults. A mistake in them is not the fault of any record."""
    valid = [name for name in DEFAULTS if name not in ("weights", "separate", "progress")]
    for name in options:
        check_choice("option", name, valid)
    options = {name: value for name, value in options.items() if value not in (DEFAULTS[name], None, {}, [])}
    recorded_options(DEFAULTS | options)  # checks them
    if model is not None and "tie" not in options:
        names = known_names(model) | (set() if is_equations(model) else set(EFFECTS))
        for name in {name for key in ("fix", "bounds", "priors") for name in options.get(key, ())} - names:
            raise unknown("parameter", name, sorted(names))
    return options
