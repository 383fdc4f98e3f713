"""A fit or a ranking with its further figures, as text, as JSON and as a report."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import rtdjax
from rtdjax.data.record import Record
from rtdjax.report.first_screen import log_plot
from rtdjax.report.numbers import table
from rtdjax.report.text import fit_text, ranking_rows, ranking_text

if TYPE_CHECKING:
    from rtdjax import Fit, Ranking


class Extra(NamedTuple):
    """An addition to a result: its key and value in the JSON, and its table for people."""

    key: str
    value: Any
    rows: list[list[str]]
    warning: str = ""
    # A table for the first screen.
    first_rows: Sequence[list[str]] = ()
    title: str = ""


class Answer:
    """The `ranking` is None if the model was named. The warnings of the `extras` join those of the `best`."""

    def __init__(self, ranking: "Ranking", is_named: bool, extras: list[Extra]) -> None:
        warnings = dict.fromkeys(
            (*ranking.best.warnings, *(extra.warning for extra in extras if extra.warning))
        )
        self.best = dataclasses.replace(ranking.best, warnings=tuple(warnings))
        self.ranking = (
            None if is_named else dataclasses.replace(ranking, candidates=(self.best, *ranking[1:]))
        )
        self.extras = extras

    @functools.cached_property
    def headed(self) -> "Fit":
        """The best fit, with the figures and findings of the whole ranking."""
        from rtdjax.fitting.ranking import headed

        return self.best if self.ranking is None else headed(self.ranking)

    def to_dict(self) -> dict[str, Any]:
        further = {extra.key: extra.value for extra in self.extras if extra.key}
        return (self.ranking or self.best).to_dict() | further

    def text(self) -> str:
        best, extras = self.best, self.extras
        tables = [
            f"{extra.title}\n{table(extra.rows, right=[1])}".lstrip("\n") for extra in extras if extra.rows
        ]
        lead = [log_plot(best.data)] if isinstance(best.data, Record) else []
        lead += [table(extra.first_rows, right=[1]) for extra in extras if extra.first_rows]
        if self.ranking is None:
            return fit_text(best, False, tables, lead)
        return ranking_text(self.ranking, False, tables, lead)

    def report(self, command: str) -> str:
        from rtdjax.report.fit_page import fit_page
        from rtdjax.report.page import grid, tag, titled

        # The page has the indices of a fit with a mean of its own.
        has_indices = bool(self.headed.mean_residence_time)
        shown = [
            extra for extra in self.extras if extra.rows and not (extra.key == "indices" and has_indices)
        ]
        tables = [(extra.title and tag("p", extra.title)) + grid(extra.rows) for extra in shown]
        tables += [grid(extra.first_rows) for extra in self.extras if extra.key == "mixing_time"]
        tables += [grid(ranking_rows(self.ranking))] if self.ranking else []
        return fit_page(self.headed, command, [titled("Further checks", *tables)], self.ranking)


def ranking_of(model: Any, record: Any, **arguments: Any) -> "Ranking":
    """Fit one model, or rank the usual ones if it is None."""
    if model is None:
        return rtdjax.compare(record, **arguments)
    return rtdjax.Ranking((rtdjax.fit(model, record, **arguments),), (0.0,))
