"""Which curve plays which role in a record, from the options of `read` and from the file."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rtdjax.data.findings import Message, finding_of
from rtdjax.data.quantities import Quantity, in_known_unit, number_of, split_quantity
from rtdjax.data.units import UNKNOWN, bracketed, kind_of, with_unit
from rtdjax.errors import InputError, shorten
from rtdjax.reading.choosing import choose_inlet, choose_outlet, choose_sheet
from rtdjax.reading.columns import (
    Column,
    as_option,
    find_column,
    listing,
    matching_columns,
    number_clash,
    see_inspect,
)
from rtdjax.reading.curves import Curve, TableContents
from rtdjax.reading.log import Log
from rtdjax.reading.names import names_tracer, suggests
from rtdjax.reading.opening import Format, format_of, opened
from rtdjax.reading.table import Table
from rtdjax.reading.tags import rows_where
from rtdjax.reading.time_columns import TimeColumns

# A flow whose standard deviation is more than this share of its mean is worth using.
_VARYING_FLOW = 0.05
_LONGEST_SYMBOL = 5
_EXAMPLES = {"flow": "L/min, m3/h or MGD", "volume": "L, m3 or ML"}


class Roles(NamedTuple):
    """The curve and the log for each role, with the outlet first.

    Curves on the same times share a log. `fields` holds further fields of the record, such as constants,
    names and units. `factors` convert the curves of flow and volume to those units.
    """

    curves: dict[str, Curve]
    logs: dict[str, Log]
    fields: dict[str, Any]
    factors: dict[str, float]
    steps: list[str]
    warnings: list[str]


def table_in(source: Any, options: Mapping[str, Any]) -> Table:
    """Return the table to read: the right sheet, with only the rows that `where` selects."""
    file_format = format_of(options)
    table = choose_sheet(opened(source).tables(file_format), file_format, options, "outlet")
    return rows_where(table, options["where"]) if options.get("where") else table


def roles_in(source: Any, options: Mapping[str, Any], main: str) -> Roles:
    """Find the curve for each role, as the options name it or as the file suggests.

    `main` is "outlet", or "inlet" for a file without an outlet. The main curve is stored as the outlet either
    way.
    """
    table = table_in(source, options)
    file_format = format_of(options)
    wanted = {role: options[role] for role in ("outlet", "inlet", "weights", "flow", "volume")}
    if options["inlet_file"] is not None:
        del wanted["inlet"]
    constants = {
        role: constant for role in ("flow", "volume") if (constant := _constant(table, wanted[role], role))
    }
    named = {
        role: name
        for role, name in wanted.items()
        if role not in constants and name is not None and name is not True
    }
    contents = TableContents(table, file_format, options["time"], options["dt"], list(named.values()))
    curves = {role: contents.find(name, role) for role, name in named.items()}
    has_own_amount = options["inlet_amount"] is not None and options["inlet_file"] is None
    amounts = [_amount_in(contents, options)] if has_own_amount else []
    steps, warnings = [], []
    for role, curve in curves.items():
        if curve.tag is None:
            warnings += number_clash(table, named[role], curve.column, f"--{role}")
        if role in ("flow", "volume") and not suggests(curve.name, role):
            steps.append(f"{role.title()}: {curve.described}. For a constant, write it with a point.")

    def assign(role: str, curve: Curve | None, option: str = "") -> None:
        if curve is not None:
            curves[role] = curve
            if curve.tag is None:
                contents.taken.add(curve.column)
            steps.append(f"{(option or role).title()}: {curve.described} (--{option or role}).")

    for role in ("flow", "volume"):
        if wanted[role] is True:
            assign(role, _by_name(contents, role))
    has_ideal_input = options["input"] is not None or options["duration"] is not None
    lacks_inlet = "inlet" in wanted and "inlet" not in curves and not has_ideal_input
    if "outlet" not in curves:
        assign("outlet", _main_curve(contents, [*curves.values(), *amounts], main, lacks_inlet), main)
    if lacks_inlet:
        # Whoever gives the start has an ideal injection in mind.
        others = unused_curves(contents, [*curves.values(), *amounts])
        assign("inlet", choose_inlet(curves["outlet"], others, may_be_switch=options["start"] is None))
    outlet = curves["outlet"]
    times = {role: curve.contents.time_of(curve.column, outlet.column) for role, curve in curves.items()}
    _check_distinct(curves, times["outlet"])
    logs = {role: curves[role].contents.log(times[role]) for role in {"outlet": outlet} | curves}
    steps[:0] = [*table.steps, *_time_steps(outlet, times["outlet"], options["time"])]
    warnings += _other_time_warnings(outlet, times["outlet"])
    if "flow" not in curves:
        warnings += _unused_flow_warnings(contents)
    sources = [table.path]
    if options["inlet_file"] is not None:
        curves["inlet"] = inlet = _inlet_in(options["inlet_file"], file_format, options)
        logs["inlet"] = inlet.log
        steps.append(
            f"Inlet: {inlet.described} of {inlet.contents.table.name}, aligned on time (--inlet-file)."
        )
        sources.append(inlet.contents.table.path)

    if options["inlet_amount"] is not None and "inlet" not in curves:
        raise InputError("--inlet-amount weights a measured inlet. Give --inlet or --inlet-file too.")
    steps += [
        f"Took the {role} as constant, {with_unit(value, unit)}." for role, (value, unit) in constants.items()
    ]
    fields: dict[str, Any] = {role: value for role, (value, _) in constants.items()}
    units = {role: _unit_of_curve(curves[role], role) for role in ("flow", "volume") if role in curves}
    factors = {role: unit.value for role, unit in units.items() if unit.value != 1}
    steps += [f"Converted the {role} to {units[role].unit}." for role in factors]
    fields |= _unit_fields(
        {role: one.unit for role, one in (constants | units).items()}, curves, logs["outlet"]
    )
    fields |= {f"{role}_name": curves[role].name for role in ("outlet", "inlet") if role in curves}
    fields["sources"] = tuple(filter(None, sources))
    return Roles({role: curves[role] for role in logs}, logs, fields, factors, steps, warnings)


def unused_curves(contents: TableContents, used: Iterable[Curve]) -> list[Curve]:
    taken = {(curve.tag, curve.column) for curve in used}
    return [curve for curve in contents.curves() if (curve.tag, curve.column) not in taken]


def _main_curve(contents: TableContents, used: Iterable[Curve], role: str, may_pair: bool) -> Curve:
    if contents.file_format.value is not None and contents.tags is None:
        return contents.find(contents.file_format.value, "value")
    return choose_outlet(contents, unused_curves(contents, used), role, may_pair)


def _named_columns(contents: TableContents, role: str) -> list[int]:
    """List the unused columns whose names suggest a flow or a volume."""
    names = contents.table.names
    columns = [c for c, name in enumerate(names) if suggests(name, role) and not names_tracer(name)]
    return sorted(set(columns) & set(contents.signal_columns(contents.taken))) if columns else []


def _constant(table: Table, value: Column | float | None, role: str) -> Quantity | None:
    """Return the number and unit of a constant flow or volume, or None if `value` means a column.

    A whole number means a column if the table has that many. A float, or a quantity such as "6 L/min", is a
    constant.
    """
    if value is None or value is True or (isinstance(value, str) and value in table.names):
        return None
    if (parts := split_quantity(str(value))) is None:
        return Quantity(value) if isinstance(value, float) else None
    digits, unit = parts
    if unit and matching_columns(table, str(value)):
        return None
    if np.isnan(number := number_of(f"--{role}", digits)):
        return None
    if not unit:
        return None if digits.isdecimal() and 1 <= number <= len(table.names) else Quantity(number)
    if (one := in_known_unit(unit, role)) is None:
        raise InputError(f"'{shorten(unit)}' is no unit of {role}. Write it like {_EXAMPLES[role]}.")
    return Quantity(number * one.value, one.unit)


def _by_name(contents: TableContents, role: str) -> Curve | None:
    """Return the one curve that is named like a flow or a volume, if there is any."""
    table = contents.table
    if contents.tags is None:
        candidates = [Curve(contents, column) for column in _named_columns(contents, role)]
    else:
        candidates = [contents.tagged(label) for label in contents.tags.labels if suggests(label, role)]
    if len(candidates) > 1:
        raise InputError(
            f"Several curves could be the {role}: {', '.join(curve.described for curve in candidates)}. "
            f"Choose with --{role}. {see_inspect(table)}"
        )
    return next(iter(candidates), None)


def _check_distinct(curves: dict[str, Curve], time: TimeColumns | float) -> None:
    used = [(curve.tag, curve.column) for curve in curves.values()]
    if len(set(used)) < len(used) or (isinstance(time, tuple) and any(column in time for _, column in used)):
        raise InputError(
            "One column is used for two things. Check --time, --outlet, --inlet, --flow and --volume. "
            f"{see_inspect(curves['outlet'].contents.table)}"
        )


def _time_steps(outlet: Curve, time: TimeColumns | float, given: Column | None) -> list[str]:
    if given is None and isinstance(time, tuple):
        return [f"Time: column {listing(outlet.contents.table, time)} (--time)."]
    return []


def _other_time_warnings(outlet: Curve, time: TimeColumns | float) -> list[str]:
    """Warn if the outlet stands beside another time column than the one that --time names."""
    times = outlet.contents.times
    if times is None or not isinstance(time, tuple) or (beside := times.beside(outlet.column)) == time:
        return []
    table = outlet.contents.table
    return [
        f"The outlet stands beside other times, in column {listing(table, beside)}, than those of --time, "
        f"{listing(table, time)}. If they are its own, the results are wrong: leave out --time."
    ]


def varying_flows(contents: TableContents) -> list[int]:
    """Return the columns that are named like a flow, vary, and are not in use."""
    columns = _named_columns(contents, "flow")
    flows = {column: contents.table.readable(column) for column in columns}
    return [
        column for column, flow in flows.items() if np.nanstd(flow) > _VARYING_FLOW * abs(np.nanmean(flow))
    ]


def _unused_flow_warnings(contents: TableContents) -> list[str]:
    table, warnings = contents.table, []
    for column in varying_flows(contents):
        text = (
            f"Column {listing(table, [column])} looks like a flow that varies, and was not used. Give "
            "--flow to use it."
        )
        warnings.append(Message(finding_of(text)._replace(data={"flow": as_option(table, column)})))
    return warnings


def _inlet_in(source: Any, file_format: Format, options: Mapping[str, Any]) -> Curve:
    """Find the inlet in a file of its own."""
    wanted = options["inlet"]
    table = choose_sheet(opened(source).tables(file_format), file_format, options, "inlet")
    named = [] if wanted is None else [wanted]
    try:
        contents = TableContents(table, file_format, options["time"], options["dt"], named)
    except InputError:  # its time may be called otherwise
        contents = TableContents(table, file_format, None, options["dt"], named)
    if wanted is not None:
        return contents.find(wanted, "inlet")
    return _main_curve(
        contents, [_amount_in(contents, options)] if options["inlet_amount"] else [], "inlet", False
    )


def _amount_in(contents: TableContents, options: Mapping[str, Any]) -> Curve:
    """Find the column that says what each sample of the inlet counts for."""
    return Curve(contents, find_column(contents.table, options["inlet_amount"], "--inlet-amount"))


def _unit_of_curve(curve: Curve, role: str) -> Quantity:
    """Express the unit of a flow or a volume in a known one. One in brackets that is unknown is refused."""
    in_brackets = bracketed(curve.name) or bracketed(curve.contents.table.names[curve.column])
    stated = in_brackets[-1] if in_brackets and curve.unit not in in_brackets else curve.unit
    if stated and (one := in_known_unit(stated, role)):
        return one
    # A level in per cent has no volume, and is warned of. A longer word is a remark, as in "Q (measured)".
    is_remark = role == "flow" and "/" not in stated and len(stated) > _LONGEST_SYMBOL
    if stated.strip("-") and not (kind_of(stated) or is_remark):
        raise InputError(
            f"'{shorten(stated)}' in '{shorten(curve.name)}' is no known unit of {role}. Write it like "
            f"{_EXAMPLES[role]} in the header, or give --{role} as a constant."
        )
    return Quantity(1.0, curve.unit)


def _unit_fields(stated: dict[str, str], curves: dict[str, Curve], log: Log) -> dict[str, str]:
    """Return the record's `flow_unit` and `volume_unit`, from the unit that each role states."""
    flow, volume = stated.get("flow", ""), stated.get("volume", "")
    # A bare constant is taken to be per unit of the file's own time. That cannot be assumed of seconds from
    # timestamps, which were not the user's choice, nor of a column without a unit beside a time that has one.
    is_unknown = "flow" in stated and (
        log.axis.stamps is not None or ("flow" in curves and bool(log.axis.unit))
    )
    if kind_of(flow) != "flow":
        flow = UNKNOWN if is_unknown else ""
    return {"flow_unit": flow, "volume_unit": volume}
