"""The plausible readings of a file, ranked by evidence. The best is taken only if it is clearly ahead."""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtdjax.data.signals import noise_level
from rtdjax.data.units import kind_of
from rtdjax.errors import InputError, OpenChoice, shorten
from rtdjax.reading.columns import Column, as_option, listing, matching_columns, see_inspect
from rtdjax.reading.curves import Curve, TableContents
from rtdjax.reading.evidence import (
    CLEAR_LEAD,
    WITH_INLET,
    Evidence,
    by_name,
    evidence_for,
    follows_sensor,
    follows_switch,
    without_ends,
)
from rtdjax.reading.marks import is_mark
from rtdjax.reading.names import names_condition, suggests, words_of
from rtdjax.reading.offers import offer
from rtdjax.reading.opening import Format
from rtdjax.reading.shape import EVENT, is_switch, likeness_to_response
from rtdjax.reading.table import Table
from rtdjax.reading.tags import in_short

# Two columns that agree this well are one curve in two units.
_SAME_CURVE = 0.9999
_MOST_CANDIDATES = 12
# More curves than this are likelier several tracers, of which some are retarded, than inlet and outlet.
_MOST_PAIRED = 5
# Pure noise spans fewer of its standard deviations than this.
_SPAN_OF_NOISE = 12
_WITHOUT_TIMES = -3.0


class Candidate(NamedTuple):
    """One reading of a table. In a file that holds only an inlet, that takes the place of the outlet."""

    outlet: Curve
    inlet: Curve | None
    evidence: Evidence

    def options(self, role: str = "outlet") -> dict[str, Any]:
        """Return the options of `read` that select it."""
        if self.inlet is not None:
            return {"inlet": self.inlet.option, "outlet": self.outlet.option}
        if self.outlet.tag is not None and role == "outlet":
            table = self.outlet.contents.table
            return {"where": {as_option(table, self.outlet.contents.tag_column): self.outlet.tag}}
        return {role: self.outlet.option}


def ranked_outlets(curves: Sequence[Curve], role: str = "outlet") -> list[Candidate]:
    """Weigh each curve as the outlet, and return them all, the best first."""
    weighed = [Candidate(curve, None, evidence_for(curve.label, curve.readings, role)) for curve in curves]
    return sorted(weighed, key=lambda candidate: -candidate.evidence.points)


def distinct(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Keep the first few candidates, without those that repeat an earlier one in another unit."""
    kept: list[Candidate] = []
    for candidate in candidates[: 4 * _MOST_CANDIDATES]:
        if not any(_is_copy(candidate.outlet, earlier.outlet) for earlier in kept):
            kept.append(candidate)
    return kept[:_MOST_CANDIDATES]


def _is_copy(curve: Curve, other: Curve) -> bool:
    contents = curve.contents
    if contents is not other.contents or contents.table.names[curve.column] == other.name:
        return False
    if contents.times is not None and not contents.times.are_in_one_table(curve.column, other.column):
        return False
    pair = np.array([curve.readings, other.readings])
    pair = without_ends(pair[:, np.isfinite(pair).all(axis=0)])
    if pair.shape[1] <= 5 or not np.ptp(pair, axis=1).all():
        return False
    return bool(abs(np.corrcoef(pair)[0, 1]) > _SAME_CURVE)


def _rivals(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Return the best of ranked candidates, with those that it is not clearly ahead of."""
    least = candidates[0].evidence.points - CLEAR_LEAD
    return [candidate for candidate in candidates if candidate.evidence.points > least]


def choose_outlet(contents: TableContents, curves: Sequence[Curve], role: str, may_pair: bool) -> Curve:
    """Return the curve that is clearly the outlet, or in an inlet file the inlet. Otherwise ask.

    With `may_pair`, the question also offers two of the curves as inlet and outlet.
    """
    table = contents.table
    if not curves:
        raise InputError(
            f"{table.name} has no column of numbers left for the {role}: {listing(table)}. "
            f"{see_inspect(table)}"
        )
    rivals = [Candidate(curves[0], None, Evidence(0))]
    if len(curves) > 1:
        rivals = distinct(_rivals(ranked_outlets(curves, role)))
    if len(rivals) > 1:
        # Among many curves, some two will look related by chance.
        is_plausible = len(curves) <= 2 * _MOST_PAIRED or all(rival.outlet.unit for rival in rivals)
        pairs = _inlet_and_outlet(rivals) if may_pair and is_plausible else []
        raise _which(contents, [*pairs, *rivals], role)
    curve = rivals[0].outlet
    if role == "outlet" and suggests(curve.name, "inlet") and not suggests(curve.name, "outlet"):
        raise OpenChoice(
            f"The only readings in {table.name} that respond look like the inlet: {curve.described}. If they "
            f"are the outlet, say so with --outlet. {see_inspect(table)}"
        ).offering([{"outlet": curve.option}])
    return curve


def _which(contents: TableContents, candidates: list[Candidate], role: str) -> OpenChoice:
    """Build the error that asks the user to choose among these."""
    table = contents.table
    if contents.tags is None:
        columns = sorted({candidate.outlet.column for candidate in candidates})
        question = f"Several columns of {table.name} could be the {role}: {listing(table, columns)}."
        remedy = f"Choose with --{role}{', or give --outlet all' if role == 'outlet' else ''}:"
    else:
        question = (
            f"{table.name} holds several curves, told apart by the column "
            f"'{table.names[contents.tags.column]}': {in_short(contents.tags.labels)}."
        )
        option = as_option(table, contents.tags.column)
        remedy = f"Choose one with --where, fit each with --by {option}, or name --inlet and --outlet:"
    rows = []
    for candidate in candidates:
        name = shorten(candidate.outlet.name, 45)
        rows.append(
            (
                candidate.options(role),
                "" if name == candidate.outlet.option else name,
                candidate.outlet.readings,
            )
        )
    return offer(f"{question} {remedy}", table, rows)


def _inlet_and_outlet(rivals: Sequence[Candidate]) -> list[Candidate]:
    """Propose two rivals as inlet and outlet if one is a delayed and smoothed copy of the other."""
    if len(rivals) > _MOST_PAIRED:
        return []
    pairs = []
    for inlet, outlet in itertools.permutations(rivals, 2):
        with contextlib.suppress(InputError):
            samples = inlet.outlet.samples(), outlet.outlet.samples()
            is_comparable = inlet.outlet.unit == outlet.outlet.unit and min(len(t) for t, _ in samples) >= 20
            if is_comparable and (r_squared := follows_sensor(*samples)):
                pairs.append(
                    (r_squared, Candidate(outlet.outlet, inlet.outlet, outlet.evidence.plus(WITH_INLET)))
                )
    return [max(pairs, key=lambda pair: pair[0])[1]] if pairs else []


def choose_inlet(outlet: Curve, others: Sequence[Curve], may_be_switch: bool) -> Curve | None:
    """Return the inlet of this outlet, if any: a curve so named, or a switch that the outlet follows."""
    is_heat = names_condition(outlet.label)
    named = [
        curve
        for curve in others
        if suggests(curve.name, "inlet") and (is_heat or not names_condition(curve.label))
        if not any(suggests(curve.name, role) for role in ("flow", "volume"))
        and not _is_background(curve, outlet)
    ]
    if not named and may_be_switch:
        switches = itertools.islice(filter(_may_be_valve, others), _MOST_CANDIDATES)
        named = [curve for curve in switches if follows_switch(curve.samples(), outlet.samples())]
    # Of several tracers' inlets, the outlet's own is named most like it.
    shared = [len(words_of(curve.name) & words_of(outlet.name)) for curve in named]
    named = [curve for curve, count in zip(named, shared, strict=True) if count == max(shared)]
    if len(named) < 2:
        return next(iter(named), None)
    rivals = distinct(_rivals(ranked_outlets(named, "inlet")))
    if len(rivals) > 1:
        raise _which(outlet.contents, rivals, "inlet")
    return rivals[0].outlet


def _is_background(curve: Curve, outlet: Curve) -> bool:
    """Whether a curve shows only noise while the outlet shows a test, as a probe above the injection does."""
    readings = curve.readings[np.isfinite(curve.readings)]
    is_noise = len(readings) > 0 and np.ptp(readings) < _SPAN_OF_NOISE * noise_level(readings)
    return is_noise and not is_switch(readings) and likeness_to_response(outlet.readings) == EVENT


def _may_be_valve(curve: Curve) -> bool:
    readings = curve.readings[np.isfinite(curve.readings)]
    if not is_switch(readings) or kind_of(curve.unit) not in ("", "raw", "tracer"):
        return False
    # What looks like a mark in the first rows may be the position before an early step.
    is_early = readings[0] != readings[-1]
    return not suggests(curve.name, "flow") and (is_early or not is_mark(readings))


def choose_sheet(tables: list[Table], file_format: Format, options: Mapping[str, Any], role: str) -> Table:
    """Return the only sheet that has the curve which the user named, or else the one clearly the best."""
    wanted: Column | None = options.get(role)
    named = [table for table in tables if isinstance(wanted, str) and matching_columns(table, wanted)]
    if len(tables) == 1 or (len(named) == 1 and not str(wanted).isdecimal()):
        return (named or tables)[0]
    best = [
        candidate for table in named or tables for candidate in _best_in(table, file_format, options, role)
    ]
    rivals = _rivals(sorted(best, key=lambda candidate: -candidate.evidence.points)) if best else []
    sheets = [candidate.outlet.contents.table.sheet for candidate in rivals]
    if len(rivals) <= 1:
        return next((table for table in tables if table.sheet in sheets), tables[0])
    rows = [
        ({"sheet": sheet}, shorten(candidate.outlet.name, 45), candidate.outlet.readings)
        for sheet, candidate in zip(sheets[:_MOST_CANDIDATES], rivals, strict=False)
    ]
    names = in_short([str(table.sheet) for table in tables])
    raise offer(
        f"{tables[0].name} has data on several sheets: {names}. Choose one with --sheet:", tables[0], rows
    )


def _best_in(table: Table, file_format: Format, options: Mapping[str, Any], role: str) -> list[Candidate]:
    """Return a sheet's best outlet, if it has any curve. The sheet's name alone never decides."""
    for time, dt, points in ((options.get("time"), options.get("dt"), 0.0), (None, 1.0, _WITHOUT_TIMES)):
        with contextlib.suppress(InputError):
            ranked = ranked_outlets(TableContents(table, file_format, time, dt, []).curves(), role)
            points += by_name(table.sheet or "").points / 3
            return [best._replace(evidence=best.evidence.plus(points)) for best in ranked[:1]]
    return []
