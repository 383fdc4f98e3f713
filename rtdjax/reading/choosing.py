"""Which curve is the outlet and which the inlet: by their names, then their units, then their shapes."""

from collections.abc import Callable, Sequence

import numpy as np

from rtdjax.data.output import quoted
from rtdjax.errors import InputError, OpenChoice, shorten
from rtdjax.reading.columns import as_option, is_counter, listing, matching_columns, see_inspect
from rtdjax.reading.names import names_condition, names_tracer, suggests
from rtdjax.reading.shape import EVENT, MOVES, NOTHING, is_pulse, likeness_to_response, sparkline
from rtdjax.reading.table import Table
from rtdjax.reading.time_columns import behaves_like_time

# Two columns that agree this well are one curve in two units.
_SAME_CURVE = 0.99999
_MOST_SHOWN = 12


def offer(question: str, table: Table, rows: Sequence[tuple[dict, str, np.ndarray]]) -> OpenChoice:
    """A refusal that shows each candidate, from its options, its name and its readings."""
    shown = [
        (" ".join(arguments_for(options, quoted)), name, own) for options, name, own in rows[:_MOST_SHOWN]
    ]
    width = max(len(option) for option, _, _ in shown)
    lines = [
        f"  {option:<{width}}  {sparkline(own, width=30)}  {name}".rstrip() for option, name, own in shown
    ]
    lines += [f"  and {len(rows) - len(shown)} more"] * (len(rows) > len(shown))
    return OpenChoice("\n".join([question, *lines, see_inspect(table)])).offering(row[0] for row in rows)


def arguments_for(options: dict, written: Callable[[str], str] = str) -> list[str]:
    """Options of `read` as those of the command line."""
    arguments = []
    for name, value in options.items():
        if isinstance(value, dict):
            each = {column: own if isinstance(own, list) else [own] for column, own in value.items()}
            value = [f"{column}={wanted}" for column, own in each.items() for wanted in own]
        if value is True or isinstance(value, tuple):
            arguments += [
                f"--{name.replace('_', '-')}",
                *(() if value is True else map(written, map(str, value))),
            ]
            continue
        for one in value if isinstance(value, list) else [value]:
            flag, text = f"--{name.replace('_', '-')}", str(one).removesuffix(".0" * (name == "dt"))
            arguments += [written(f"{flag}={text}")] if text.startswith("-") else [flag, written(text)]
    return arguments


def signal_columns(table: Table, taken: set[int]) -> list[int]:
    """Columns of numbers that vary, and are neither a time nor a row counter."""
    signals = [
        column
        for column in range(len(table.names))
        if column not in taken and table.kind(column) == "number"
        if not (behaves_like_time(table, column) or is_counter(table, column))
    ]
    varying = [c for c in signals if len(set(table.sample(c))) > 1 or table.columns[c].nunique() > 1]
    return varying or signals[:1]


def tracer_columns(table: Table, columns: list[int]) -> list[int]:
    return [
        column
        for column in columns
        if not any(suggests(table.names[column], role) for role in ("flow", "volume", "other"))
        or suggests(table.names[column], "reading")
    ]


def _those(columns: list[int], test: Callable[[int], bool]) -> list[int]:
    """All of them if none passes."""
    return [column for column in columns if len(columns) == 1 or test(column)] or columns


def candidates_for(table: Table, taken: set[int], role: str) -> list[int]:
    """What could be the outlet, or in an inlet file the inlet, the likeliest first."""
    names, opposite = table.names, "inlet" if role == "outlet" else "outlet"
    every = signal_columns(table, taken)
    columns = _those(tracer_columns(table, every) or every, lambda c: not names_condition(names[c]))
    columns = _those(columns, lambda c: suggests(names[c], role))
    columns = _those(columns, lambda c: not suggests(names[c], opposite))
    if len(columns) < 2:
        return columns
    likeness = {column: likeness_to_response(table.readable(column)) for column in columns}
    columns = _those(columns, lambda column: likeness[column] > NOTHING)
    # Under a busy inlet the outlet is busy too, and a lone step is as likely a set point.
    clear = [
        c for c in columns if likeness[c] == EVENT and (names_tracer(names[c]) or is_pulse(table.readable(c)))
    ]
    if clear and not any(suggests(names[column], "inlet") for column in every):
        columns = [c for c in columns if likeness[c] > MOVES or names_tracer(names[c])]
    columns.sort(key=lambda c: (not names_tracer(names[c]), -likeness[c], not _rises(table.readable(c))))
    distinct: list[int] = []
    for column in columns:
        if not any(_is_same_curve(table, column, other) for other in distinct[:_MOST_SHOWN]):
            distinct.append(column)
    return distinct


def _rises(readings: np.ndarray) -> bool:
    present = readings[np.isfinite(readings)]
    return bool(present.size and present.max() - present[0] >= present[0] - present.min())


def _is_same_curve(table: Table, column: int, other: int) -> bool:
    """With a time between them, the same readings may still be another curve."""
    if any(
        table.names[c] in table.names[:c] or behaves_like_time(table, c)
        for c in range(*sorted((column, other)))
    ):
        return False
    pair = np.array([table.readable(column), table.readable(other)])
    pair = pair[:, np.isfinite(pair).all(axis=0)]
    return pair.shape[1] > 5 and bool(
        np.ptp(pair, axis=1).all() and abs(np.corrcoef(pair)[0, 1]) > _SAME_CURVE
    )


def guess_signal(table: Table, taken: set[int], role: str) -> int:
    if not (found := candidates_for(table, taken, role)):
        raise InputError(
            f"{table.name} has no column of numbers left for the {role}: {listing(table)}. "
            f"{see_inspect(table)}"
        )
    if len(found) > 1:
        raise _several(table, found, role, f"Choose with --{role}:")
    name = table.names[found[0]]
    if role == "outlet" and suggests(name, "inlet") and not suggests(name, "outlet"):
        raise OpenChoice(
            f"The only readings in {table.name} look like the inlet: {listing(table, found)}. If they are "
            f"the outlet, say so with --outlet. {see_inspect(table)}"
        ).offering([{"outlet": as_option(table, found[0])}])
    return found[0]


def _several(table: Table, columns: list[int], role: str, remedy: str) -> OpenChoice:
    rows = [({role: as_option(table, c)}, shorten(table.names[c], 45), table.readable(c)) for c in columns]
    rows = [(option, name * (name != option[role]), readings) for option, name, readings in rows]
    question = f"Several columns of {table.name} could be the {role}: {listing(table, sorted(columns))}."
    return offer(f"{question} {remedy}", table, rows)


def guess_inlet(table: Table, taken: set[int]) -> int | None:
    """Only a name can make a column the inlet."""
    columns = tracer_columns(table, signal_columns(table, taken))
    named = [column for column in columns if suggests(table.names[column], "inlet")]
    if len(named := _those(named, lambda column: not names_condition(table.names[column]))) > 1:
        raise _several(table, named, "inlet", "Choose with --inlet, or give --input:")
    return next(iter(named), None)


def named_columns(table: Table, taken: set[int], role: str) -> list[int]:
    """Those called like a flow or a volume."""
    names = table.names
    return [
        c
        for c in signal_columns(table, taken)
        if suggests(names[c], role) and not suggests(names[c], "reading")
    ]


def guess_sheet(tables: list[Table], outlet: str | int | None) -> Table:
    """The only one with the outlet that is named, or else with a response to a tracer."""
    if len(tables) == 1:
        return tables[0]
    named = [table for table in tables if isinstance(outlet, str) and matching_columns(table, outlet)]
    if len(named) == 1 and not str(outlet).isdecimal():
        return named[0]
    best = [(table, next(iter(candidates_for(table, set(), "outlet")), None)) for table in named or tables]
    curves = [(table, np.zeros(0) if c is None else table.readable(c), c) for table, c in best]
    if len(lively := [one for one in curves if likeness_to_response(one[1]) > NOTHING]) == 1:
        return lively[0][0]
    lively = sorted(lively or curves, key=lambda one: -likeness_to_response(one[1]))
    raise offer(
        f"{tables[0].name} has data on several sheets: {', '.join(str(table.sheet) for table in tables)}. "
        "Choose one with --sheet:",
        tables[0],
        [
            ({"sheet": table.sheet}, "" if c is None else shorten(table.names[c], 45), own)
            for table, own, c in lively
        ],
    )
