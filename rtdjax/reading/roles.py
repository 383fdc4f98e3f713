"""Which curve plays which role in a record, from the options of `read` and from the file."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rtdjax.data.units import UNKNOWN, kind_of, standard
from rtdjax.errors import InputError
from rtdjax.reading.cells import quantity_of, to_number
from rtdjax.reading.choosing import guess_sheet, named_columns
from rtdjax.reading.columns import Column, listing, matching_columns, number_clash, see_inspect
from rtdjax.reading.curves import Contents, Curve
from rtdjax.reading.log import Log
from rtdjax.reading.names import suggests
from rtdjax.reading.opening import Format, format_of, opened
from rtdjax.reading.table import Table
from rtdjax.reading.tags import rows_where

# A flow whose standard deviation is more than this share of its mean is worth using.
_VARYING_FLOW = 0.05


class Roles(NamedTuple):
    """By role, the outlet first.

    Curves on the same times share a log. `fields` are further ones of a record.
    """

    curves: dict[str, Curve]
    logs: dict[str, Log]
    fields: dict[str, Any]
    steps: list[str]
    warnings: list[str]


def table_in(source: Any, options: Mapping[str, Any]) -> Table:
    table = guess_sheet(opened(source).tables(format_of(options)), options.get("outlet"))
    return rows_where(table, options["where"]) if options.get("where") else table


def roles_in(source: Any, options: Mapping[str, Any], main: str) -> Roles:
    """The outlet is looked for as the curve in the `main` role."""
    table, written = table_in(source, options), format_of(options)
    wanted = {role: options[role] for role in ("outlet", "inlet", "weights", "flow", "volume")}
    if options["inlet_file"] is not None:
        del wanted["inlet"]
    constants = {role: own for role in ("flow", "volume") if (own := _constant(table, wanted[role], role))}
    named = {
        role: own
        for role, own in wanted.items()
        if role not in constants and own is not None and own is not True
    }
    contents = Contents(table, written, options["time"], options["dt"], list(named.values()))
    curves, steps, warnings = {role: contents.find(own, role) for role, own in named.items()}, [], []
    for role, curve in curves.items():
        warnings += number_clash(table, named[role], curve.column, f"--{role}") if curve.tag is None else []
        if role in ("flow", "volume") and not suggests(curve.name, role):
            steps.append(f"{role.title()}: {curve.described}. For a constant, write it with a point.")

    def take(role: str, curve: Curve | None, called: str = "") -> None:
        if curve is not None:
            curves[role] = curve
            contents.taken |= {curve.column} if curve.tag is None else set()
            steps.append(f"{(called or role).title()}: {curve.described} (--{called or role}).")

    for role in ("flow", "volume"):
        take(role, _by_name(contents, role) if wanted[role] is True else None)
    if "outlet" not in curves:
        take("outlet", contents.guess(main, list(curves.values())), main)
    is_ideal = options["input"] is not None or options["duration"] is not None
    if "inlet" in wanted and "inlet" not in curves and not is_ideal:
        take("inlet", contents.guess_inlet(curves["outlet"]))
    outlet = curves["outlet"]
    times = {role: one.contents.time_of(one.column, outlet.column) for role, one in curves.items()}
    _check_distinct(curves, times["outlet"])
    logs = {role: curves[role].contents.log(times[role]) for role in {"outlet": outlet} | curves}
    steps[:0] = [*table.steps, *_time_steps(outlet, times["outlet"], options["time"])]
    warnings += _other_time(outlet, times["outlet"])
    warnings += [] if "flow" in curves else _unused_flows(contents)
    sources = [table.path]
    if options["inlet_file"] is not None:
        curves["inlet"] = inlet = _inlet_in(options["inlet_file"], written, options)
        logs["inlet"] = inlet.log
        steps.append(
            f"Inlet: {inlet.described} of {inlet.contents.table.name}, aligned on time (--inlet-file)."
        )
        sources.append(inlet.contents.table.path)

    steps += [
        f"Took the {role} as constant, {value:g}{f' {unit}'.rstrip()}."
        for role, (value, unit) in constants.items()
    ]
    fields: dict[str, Any] = {role: value for role, (value, _) in constants.items()} | _units(
        curves, constants, logs["outlet"]
    )
    fields |= {f"{role}_name": curves[role].name for role in ("outlet", "inlet") if role in curves}
    fields["sources"] = tuple(filter(None, sources))
    return Roles({role: curves[role] for role in logs}, logs, fields, steps, warnings)


def _constant(table: Table, value: Any, role: str) -> tuple[float, str] | None:
    """With its unit: a float, a quantity, or a number too large or too broken to be that of a column."""
    if value is None or value is True or (isinstance(value, str) and value in table.names):
        return None
    if (quantity := quantity_of(value)) is not None and not matching_columns(table, value):
        if kind_of(quantity[1]) != role:
            raise InputError(f"'{quantity[1]}' is no unit of {role}. Correct --{role}.")
        return to_number(quantity[0], "," if "," in quantity[0] else "."), standard(quantity[1])
    try:
        number = float(value)
    except (ValueError, TypeError):
        return None
    is_column = (
        not isinstance(value, float) and str(value).strip().isdecimal() and 1 <= number <= len(table.names)
    )
    return None if is_column else (number, "")


def _by_name(contents: Contents, role: str) -> Curve | None:
    table = contents.table
    if contents.tags is None:
        found = [Curve(contents, column) for column in named_columns(table, contents.taken, role)]
    else:
        found = [contents.tagged(label) for label in contents.tags.labels if suggests(label, role)]
    if len(found) > 1:
        raise InputError(
            f"Several curves could be the {role}: {', '.join(curve.described for curve in found)}. Choose "
            f"with --{role}. {see_inspect(table)}"
        )
    return next(iter(found), None)


def _check_distinct(curves: dict[str, Curve], time: Any) -> None:
    used = [(curve.tag, curve.column) for curve in curves.values()]
    if len(set(used)) < len(used) or (isinstance(time, tuple) and any(column in time for _, column in used)):
        raise InputError(
            "One column is used for two things. Check --time, --outlet, --inlet, --flow and --volume. "
            f"{see_inspect(curves['outlet'].contents.table)}"
        )


def _time_steps(outlet: Curve, time: Any, given: Column | None) -> list[str]:
    is_guessed = given is None and isinstance(time, tuple)
    return [f"Time: column {listing(outlet.contents.table, time)} (--time)."] if is_guessed else []


def _other_time(outlet: Curve, time: Any) -> list[str]:
    if outlet.contents.times is None or (own := outlet.contents.times.own(outlet.column)) == time:
        return []
    table = outlet.contents.table
    return [
        f"The outlet stands beside other times, in column {listing(table, own)}, than those of --time, "
        f"{listing(table, time)}. If they are its own, the results are wrong: leave out --time."
    ]


def varying_flows(contents: Contents) -> list[int]:
    """The columns that are called a flow, vary, and are not in use."""
    readings = {c: contents.table.readable(c) for c in named_columns(contents.table, contents.taken, "flow")}
    return [c for c, own in readings.items() if np.nanstd(own) > _VARYING_FLOW * abs(np.nanmean(own))]


def _unused_flows(contents: Contents) -> list[str]:
    return [
        f"Column {listing(contents.table, [column])} looks like a flow that varies, and was not used. Give "
        "--flow to use it."
        for column in varying_flows(contents)
    ]


def _inlet_in(source: Any, written: Format, options: Mapping[str, Any]) -> Curve:
    wanted = options["inlet"]
    table, named = guess_sheet(opened(source).tables(written), wanted), [] if wanted is None else [wanted]
    try:
        contents = Contents(table, written, options["time"], options["dt"], named)
    except InputError:  # its time may be called otherwise
        contents = Contents(table, written, None, options["dt"], named)
    return contents.guess("inlet", []) if wanted is None else contents.find(wanted, "inlet")


def _units(curves: dict[str, Curve], constants: dict[str, tuple[float, str]], log: Log) -> dict[str, str]:
    stated = {role: unit for role, (_, unit) in constants.items()}
    stated |= {role: curves[role].unit for role in ("flow", "volume") if role in curves}
    flow, volume = stated.get("flow", ""), stated.get("volume", "")
    units = {"volume_unit": standard(volume) or volume}
    if kind_of(flow) == "flow":
        return units | {"flow_unit": standard(flow)}
    # A bare constant is in the unit of the file's own numbers. Seconds from a clock were not the user's
    # choice.
    is_unknown = "flow" in stated and (
        log.axis.stamps is not None or ("flow" in curves and bool(log.axis.unit))
    )
    return units | {"flow_unit": UNKNOWN * is_unknown}
