"""What the page shows, as plain values. All wording and rounding is that of the command line."""

import math
from collections.abc import Iterable
from pathlib import PurePath
from typing import Any

from rtdjax.cli.answer import Answer
from rtdjax.cli.page.choices import Choices, arguments, command, options_named_in, python
from rtdjax.cli.page.workbench import Workbench
from rtdjax.data.findings import Finding, findings_in
from rtdjax.data.output import quoted
from rtdjax.data.remedies import remedies_of
from rtdjax.errors import InputError, shorten
from rtdjax.fitting.result import problem_of
from rtdjax.report.numbers import error_text, interval_text, value_text
from rtdjax.report.text import (
    headline_rows,
    mean_rows,
    moment_rows,
    parameter_rows,
    ranking_rows,
    ranking_verdict,
    transport_rows,
)

# Each note is a button and a line in the plot, and more than these would only hide the curve.
_MOST_EVENTS = 200


def _offer(choices: Choices) -> dict[str, Any]:
    words = [*map(quoted, arguments({name: value for name, value in choices.items() if value}))]
    return {"label": shorten(" ".join(words), 90) or "As the file suggests", "changes": choices}


def _remedy(choices: Choices) -> dict[str, Any]:
    dropped = [f"Leave out --{name}" for name, value in choices.items() if not value]
    return {"label": dropped[0] if dropped else f"Apply {_offer(choices)['label']}", "changes": choices}


def _findings(findings: Iterable[Finding]) -> list[dict[str, Any]]:
    """Each has the options that are its remedy, and the other fields that it speaks of."""
    views, offered = [], []
    for finding in findings:
        remedies = remedies_of(finding)
        fields = [name for name in options_named_in(finding.message) if not any(name in r for r in remedies)]
        about = {"severity": finding.severity, "message": finding.message, "fields": fields}
        views.append(about | {"remedies": [_remedy(remedy) for remedy in remedies if remedy not in offered]})
        offered += remedies
    return views


def bench_view(bench: Workbench) -> dict[str, Any]:
    inspection, outlet, record = bench.inspection, bench.outlet, bench.record
    roles = {role: bench.curve_for(role) for role in ("outlet", "inlet", "flow")}
    curves = [
        {
            "name": curve.seen.name,
            "option": curve.seen.option,
            "role": next((role for role, chosen in roles.items() if chosen is curve), None),
            "thumbnail": curve.line.thumbnail(),
        }
        for curve in bench.on_sheet
    ]
    return {
        "file": PurePath(bench.file).name,
        "choices": bench.typed,
        "errors": bench.errors,
        "offers": list(map(_offer, bench.offers)),
        "proposals": list(map(_offer, bench.proposals)),
        "refusal_fields": options_named_in(bench.errors.get("", "").partition("\n")[0]),
        "sheets": inspection.sheets if inspection else (),
        "sheet": outlet and outlet.seen.sheet,
        "curves": curves,
        "plot": _plot_view(bench),
        "steps": record.steps if record else (),
        "moments": _moments_view(bench),
        "can_fit": record is not None and not bench.errors,
        "can_undo": bool(bench.history),
        "code": {
            "fit": command("fit", bench.file, bench.choices),
            "moments": command("moments", bench.file, bench.choices),
            "python": python(bench.file, bench.options) if bench.options else "",
        },
    }


def _plot_view(bench: Workbench) -> dict[str, Any] | None:
    """Times are the page's. Those in `typed` are what an empty field stands for."""
    if (outlet := bench.outlet) is None or not len(bench.lines["log"].time):
        return None
    seen, axis, offset, record = outlet.seen, outlet.axis, outlet.offset, bench.record
    used = bench.lines["used"].time[[0, -1]].tolist() if "used" in bench.lines else None
    zero = bench.zero if record is not None and record.inlet is None else None
    events = bench.events_beside(outlet)[:_MOST_EVENTS]
    tests = [
        {"number": test.number, "kind": test.kind, "span": (test.time[[0, -1]] + bench.offset).tolist()}
        for test in bench.tests
        if len(test.time)
    ]
    titles = {name: curve.seen.name for name in ("inlet", "flow") if (curve := bench.curve_for(name))}
    return {
        "span": bench.lines["log"].time[[0, -1]].tolist(),
        "clock": axis.is_clock and ("date" if axis.stamps and axis.stamps.has_date else "time"),
        "titles": titles | {"log": seen.name, "time": seen.time_name, "unit": seen.time_unit},
        "zero": zero,
        "has_inlet": record is not None and record.inlet is not None,
        "used": used,
        "events": [
            {"time": event.time + offset, "at": event.at, "text": shorten(event.text)} for event in events
        ],
        "tests": tests,
        "typed": {
            "start": axis.as_text(zero - offset) if zero is not None else "from the inlet" if record else "",
            "window": [axis.as_text(end - offset) for end in used or ()],
        },
    }


def _moments_view(bench: Workbench) -> dict[str, Any] | None:
    if bench.record is None:
        return None
    if isinstance(bench.moments, InputError):
        return {"refusal": str(bench.moments), "findings": _findings(findings_in(bench.record.warnings))}
    moments = bench.moments
    return {"rows": moment_rows(moments), "verdict": moments.verdict, "findings": _findings(moments.findings)}


def answer_view(answer: Answer) -> dict[str, Any]:
    result, ranking = answer.headed, answer.ranking
    figures = {"Mean residence time": (result.mean_residence_time, problem_of(result).time_unit)}
    figures["Discharge"] = result.flow, result.units.get("flow", "")
    figures["Tracer recovered"] = result.recovery and result.recovery.scaled(100), "%"
    figures["Velocity"] = (result.transport or {}).get("velocity"), result.units.get("velocity", "")
    leading = [
        {
            "name": name,
            "value": f"{value_text(estimate)} {unit}".rstrip(),
            "doubt": f"95 %: {interval}" if (interval := interval_text(estimate)) else error_text(estimate),
        }
        for name, (estimate, unit) in figures.items()
        if estimate is not None
    ]
    tables = [("Residence times", extra.first_rows) for extra in answer.extras]
    tables += [("Parameters", parameter_rows(result)), ("Transport", transport_rows(result))]
    tables += [("Mixing", extra.rows) for extra in answer.extras]
    view = {
        "verdict": result.verdict,
        "findings": _findings(result.findings),
        "leading": [] if result.verdict == "unusable" else leading,
        "about": [*headline_rows(result), *(mean_rows(ranking)[1:] if ranking else ())],
        "tables": [{"title": title, "rows": rows} for title, rows in tables if rows],
        "steps": result.steps,
    }
    if ranking is None:
        return view
    rows, unit = ranking_rows(ranking), problem_of(result).time_unit
    rows[0][-1] += f" ({unit})" if unit else ""
    models = [problem_of(fit).describe(dict.fromkeys(fit.values, math.nan), 4) for fit in ranking]
    return view | {"ranking": {"rows": rows, "models": models, "verdict": ranking_verdict(ranking)}}
