"""Which column is which: as the user names them, or where the table leaves no doubt."""

import re
import unicodedata

import numpy as np

from rtdjax.errors import InputError, shorten
from rtdjax.reading.table import Table
from rtdjax.reading.timestamps import clock_seconds

Column = str | int
_WORDS = {
    "time": (
        "time t times timestamp datetime date timestep elapsed zeit temps tiempo tempo tijd czas theta pv "
        "seconds sec secs minutes hours days epoch clock"
    ),
    "outlet": "outlet out output downstream effluent exit response y cout ausgang auslauf sortie salida",
    "inlet": "inlet in input upstream influent feed u cin eingang zulauf einlauf entree entrada",
    "reading": (
        "concentration conc c tracer dye signal conductivity cond absorbance fluorescence konzentration"
    ),
    "flow": "flow flowrate q discharge durchfluss debit caudal",
    "volume": "volume vol level holdup",
    "other": "temp temperature pressure ph pump battery weight weights error sd std",
    "index": "index idx row no nr id sample n unnamed record scan",
}


def _plain(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def _words(name: str) -> set[str]:
    """The words of a name, without its unit: "C_in (mg/L)" has c and in."""
    bare = re.sub(r"[(\[].*|\bin \S+$", "", name) or name
    spaced = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare))
    return set(re.findall(r"[a-z]+", spaced.encode("ascii", "ignore").decode().lower()))


def suggests(name: str, role: str) -> bool:
    return bool(_words(name) & set(_WORDS[role].split())) or (
        role == "time" and bool(re.search(r"day ?fraction|pore ?vol", name, re.I))
    )


def listing(table: Table, columns: list[int] | range) -> str:
    shown = ", ".join(f"{column + 1} '{shorten(table.names[column], 45)}'" for column in columns[:30])
    return shown + (", ..." if len(columns) > 30 else "")


def find_column(table: Table, wanted: Column, option: str) -> int:
    """By its exact name, else a unique part of it, else its number from 1."""
    text, everything = str(wanted), range(len(table.names))
    number = int(text) - 1 if text.strip().isdecimal() and len(text) < 9 else -1
    if isinstance(wanted, str) and text.strip():
        tests = (
            lambda name: name == text,
            lambda name: _plain(name) == _plain(text),
            lambda name: _plain(re.sub(r"[(\[].*", "", name)) == _plain(text),
            lambda name: _plain(text) in _plain(name) and table.has_header,
        )
        for test in tests:
            matches = [column for column in everything if test(table.names[column])]
            if len(matches) == 1:
                return matches[0]
            if matches and number not in everything:
                raise InputError(
                    f"{option} '{shorten(text)}' fits several columns: {listing(table, matches)}. Give its "
                    "number."
                )
    if number not in everything:
        raise InputError(
            f"{table.name} has no column '{shorten(text)}' for {option}. Its columns are: "
            f"{listing(table, everything)}."
        )
    return number


def _is_counter(table: Table, column: int) -> bool:
    values = table.numbers(column)[0]
    values = values[~np.isnan(values)]
    return (
        len(values) > 2
        and values.min() in (0, 1)
        and bool(np.all(np.abs(np.diff(values)) == 1))
        and np.ptp(values) == len(values) - 1
    )


def _is_unnamed(table: Table, column: int) -> bool:
    name = table.names[column]
    return name == f"column {column + 1}" or not _words(name) or _words(name) <= set(_WORDS["index"].split())


def _runs_one_way(table: Table, column: int) -> bool:
    values = table.numbers(column)[0]
    changes = np.diff(values[~np.isnan(values)])
    return max(np.sum(changes > 0), np.sum(changes < 0)) > 0.9 * max(np.sum(changes != 0), 0.2 * len(changes))


def with_partner(table: Table, column: int) -> list[int]:
    """A column of bare dates and one of bare clock times belong together: [date, clock]."""

    def part(other: int) -> str:
        if table.kind(other) != "moment":
            return ""
        sample = table.sample(other)
        if np.mean([not np.isnan(clock_seconds(cell)) for cell in sample]) > 0.5:
            return "clock"
        return "stamp" if any(":" in str(cell).replace("00:00:00", "") for cell in sample) else "date"

    own = part(column)
    wanted = {"date": "clock", "clock": "date"}.get(own)
    near = sorted(range(len(table.names)), key=lambda other: abs(other - column))
    partner = next((other for other in near if wanted and part(other) == wanted), None)
    return [column] if partner is None else [column, partner] if own == "date" else [partner, column]


def guess_time(table: Table, taken: set[int]) -> list[int]:
    """Elapsed time by name, else timestamps, else a first column that runs one way."""
    free = [column for column in range(len(table.names)) if column not in taken]
    numeric = [column for column in free if table.kind(column) == "number"]
    named = [column for column in numeric if suggests(table.names[column], "time")]
    if (
        named := [column for column in named if _runs_one_way(table, column)]
        or named[: not any(table.kind(c) == "moment" for c in free)]
    ):
        return named[:1]
    if moments := [column for column in free if table.kind(column) == "moment"]:
        return with_partner(table, moments[0])
    if (
        len(numeric) > 2
        and _is_unnamed(table, numeric[0])
        and _is_counter(table, numeric[0])
        and _runs_one_way(table, numeric[1])
    ):
        if not table.has_header:
            raise InputError(
                f"Both of the first two columns of {table.name} could be the time. Choose with --time."
            )
        numeric = numeric[1:]
    is_index = (
        bool(numeric)
        and table.has_header
        and _is_unnamed(table, numeric[0])
        and _is_counter(table, numeric[0])
    )
    is_signal = bool(numeric) and any(
        suggests(table.names[numeric[0]], role) for role in ("inlet", "outlet", "reading")
    )
    if (
        numeric
        and (len(numeric) > 1 or taken)
        and not is_index
        and not is_signal
        and _runs_one_way(table, numeric[0])
    ):
        return numeric[:1]
    for column in free:
        if (sample := table.sample(column)) and all(
            re.fullmatch(r"[\d.,]+ ?[^\W\d]+", str(c)) for c in sample
        ):
            raise InputError(
                f"Column {listing(table, [column])} has a unit in each cell, as in '{shorten(sample[0])}'. "
                "Move the unit to the header."
            )
    raise InputError(
        f"{table.name} has no column that is clearly the time. Name it with --time, or give the time "
        f"between rows with --dt. Its columns are: {listing(table, range(len(table.names)))}."
    )


def signal_columns(table: Table, taken: set[int]) -> list[int]:
    """Columns of numbers that vary, and are neither a time nor a row counter."""
    numeric = [
        column for column in range(len(table.names)) if column not in taken and table.kind(column) == "number"
    ]
    signals = []
    for column in numeric:
        is_time = (
            suggests(table.names[column], "time")
            and not suggests(table.names[column], "reading")
            and _runs_one_way(table, column)
        )
        if not is_time and not (_is_unnamed(table, column) and _is_counter(table, column)):
            signals.append(column)
    varying = [c for c in signals if len(set(table.sample(c))) > 1 or table.columns[c].nunique() > 1]
    return varying or signals[:1]


def _tracers(table: Table, columns: list[int]) -> list[int]:
    return [
        c
        for c in columns
        if not any(suggests(table.names[c], role) for role in ("flow", "volume", "other"))
        or suggests(table.names[c], "reading")
    ]


def guess_signal(table: Table, taken: set[int], role: str) -> int:
    """The one column that could be the outlet, or in an inlet file the inlet."""
    candidates = signal_columns(table, taken)
    if not candidates:
        raise InputError(
            f"{table.name} has no column of numbers left for the {role}: "
            f"{listing(table, range(len(table.names)))}."
        )
    tracers = _tracers(table, candidates) or candidates
    opposite = "inlet" if role == "outlet" else "outlet"
    named = [column for column in tracers if suggests(table.names[column], role)]
    tracers = (
        named or [column for column in tracers if not suggests(table.names[column], opposite)] or tracers
    )
    if len(tracers) > 1:
        raise InputError(
            f"Several columns of {table.name} could be the {role}: {listing(table, tracers)}. Choose with "
            f"--{role}."
        )
    if role == "outlet" and not named and suggests(table.names[tracers[0]], "inlet"):
        raise InputError(
            f"The only readings in {table.name} look like the inlet: {listing(table, tracers)}. If they are "
            "the outlet, say so with --outlet."
        )
    return tracers[0]


def guess_inlet(table: Table, taken: set[int]) -> int | None:
    """Only a name can make a column the inlet."""
    named = [
        column
        for column in _tracers(table, signal_columns(table, taken))
        if suggests(table.names[column], "inlet")
    ]
    if len(named) > 1:
        raise InputError(
            f"Several columns of {table.name} could be the inlet: {listing(table, named)}. Choose with "
            "--inlet, or give --input."
        )
    return named[0] if named else None
