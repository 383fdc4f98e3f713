"""Results as plain text."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rtdjax.data.findings import Finding, has_code, verdict_of
from rtdjax.errors import shorten
from rtdjax.fitting.result import problem_of
from rtdjax.fitting.storage import rate_per_hour
from rtdjax.report.numbers import (
    error_text,
    in_a_line,
    in_larger_unit,
    interval_text,
    number,
    table,
    value_text,
)
from rtdjax.report.plant_text import stream_rows

if TYPE_CHECKING:
    from rtdjax.fitting.ranking import Ranking
    from rtdjax.fitting.result import Fit
    from rtdjax.problems.moment_method import MomentEstimate
    from rtdjax.uncertainty.estimates import Estimate

WIDTH = 100
_MEAN, _DISCHARGE = "Mean residence time", "Discharge"
_MEANINGS = {
    "delay": "dead time",
    "tau": "residence time",
    "n": "number of tanks in series",
    "peclet": "Péclet number; high is near plug flow",
    "mobile": "share of the volume that flows",
    "exchange": "exchange with the stagnant part",
    "fraction": "share of the flow",
    "bypass": "share of the flow that short-circuits",
    "bypass_delay": "dead time of the short circuit",
    "bypass_tau": "mixing time of the short circuit",
    "mixed_delay": "dead time of the mixed zone",
    "mixed_tau": "mixing time of the mixed zone",
    "recirculation": "share that passes the mixed zone again",
    "sigma": "standard deviation of the log of the time",
    "diffusion": "strength of the diffusion into the matrix",
    "duration": "length of the injection",
    "drift": "change of the baseline per unit of time",
    "drift2": "bend of the drift",
    "drift3": "second bend of the drift",
    "tail": "level that the pulse leaves behind",
    "baseline": "offset of the outlet",
}
_TRANSPORT = {
    "velocity": "length over the travel time",
    "dispersion": "dispersion coefficient",
    "dispersivity": "dispersion over velocity",
    "channel_velocity": "of the part that flows",
    "channel_dispersion": "within the part that flows",
    "storage_ratio": "storage area over channel area",
    "exchange_rate": "α, from the channel into storage",
    "flow_area": "flow over velocity",
    "channel_area": "A, the section that flows",
    "storage_area": "As, the stagnant section",
    "porosity": "share of the section that the tracer reaches",
    "uptake_length": "velocity over the loss rate",
}
_GAINS = {"pulse": "area under the curve", "measured": "change of outlet per change of inlet"}


def section(title: str, lines: Iterable[str]) -> list[str]:
    wrapped = [
        textwrap.fill(line, WIDTH, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False)
        for line in lines
    ]
    return ["\n".join([title, *wrapped])] if wrapped else []


def shown(names: Iterable[str]) -> list[str]:
    """Without the sizes of an unknown past, which mean nothing by themselves."""
    return [name for name in names if not re.fullmatch(r"past\d(\[\d+\])?", name)]


def parameter_rows(result: "Fit") -> list[list[str]]:
    """A header and a row for each parameter."""
    problem, test = problem_of(result), problem_of(result).to_dict()
    gain = _GAINS.get(test.get("input", ""), "height of the step")
    if test.get("duration") or test.get("fits_duration"):
        gain = "height of the pulse as it went in"
    meanings = _MEANINGS | {"gain": gain} if test["kind"] == "tracer" else {}
    if test["kind"] == "plant":
        meanings = {name: meaning for name, meaning in _MEANINGS.items() if name not in test["parameters"]}
        meanings |= {"baseline": "offset of the probe", "gain": "of the probe"}
    rows = [["parameter", "value", "unit", "error", "95 % interval", ""]]
    for name in shown(result.parameters) if problem.tracer_parts else result.parameters:
        estimate = result.parameters[name]
        unit = problem.time_unit if name in problem.time_parameters else result.units.get(name, "")
        if name.partition("[")[0] == "loss_rate" and problem.tracer_parts and problem.time_unit:
            unit = f"1/{problem.time_unit}"
        meaning = meanings.get(name.rpartition(".")[2].rstrip("0123456789"), "")
        rows.append(
            [name, value_text(estimate), unit, error_text(estimate), interval_text(estimate), meaning]
        )
    return rows if any(row[2] for row in rows[1:]) else [row[:2] + row[3:] for row in rows]


def transport_rows(result: "Fit") -> list[list[str]]:
    rows = [
        [
            name,
            value_text(estimate),
            result.units[name],
            error_text(estimate),
            interval_text(estimate),
            _TRANSPORT[name.partition("[")[0]],
        ]
        for name, estimate in (result.transport or {}).items()
    ]
    return rows and [["transport", "value", "unit", "error", "95 % interval", ""], *rows]


def mean_text(mean: "Estimate", unit: str) -> str:
    return in_a_line(mean, unit) + in_larger_unit(mean.value, unit, mean.stderr)


def counted_from(warnings: Iterable[str]) -> str:
    """To stand beside a mean whose time zero is in doubt."""
    is_unknown = has_code(warnings, "time_zero_unknown", "time_zero_earlier")
    return ", counted from the first row, since time zero is unknown (--start)" if is_unknown else ""


def verdict_text(findings: Sequence[Finding], mean: str = "") -> str:
    """Returns the verdict with its cause and remedy. The mean is left out where it is unusable."""
    verdict, figure = verdict_of(findings), f" The mean residence time is {mean}." if mean else ""
    if verdict == "sound":
        return f"Verdict: sound.{figure}"
    return f"Verdict: {verdict}.{figure if verdict == 'doubtful' else ''} {findings[0].message}"


def verdict_of_fit(result: "Fit", findings: Sequence[Finding] | None = None) -> str:
    mean, unit = result.mean_residence_time, problem_of(result).time_unit
    figure = in_a_line(mean, unit) if mean is not None and mean.stderr < math.inf else ""
    return verdict_text(result.findings if findings is None else findings, figure)


def file_names(sources: Sequence[str]) -> str:
    names = [Path(source).name for source in sources]
    return " and ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1} more files"


def headline_rows(result: "Fit") -> list[list[str]]:
    problem = problem_of(result)
    names = file_names(problem.sources)
    state = "converged" if result.converged else "DID NOT CONVERGE"
    rows = [
        ["Model", problem.describe(result.values, 4)],
        ["Data", ", ".join(filter(None, (names, f"{result.n_samples} readings", problem.describe_test())))],
        ["Fit", f"RMSE {result.rmse:.4g}, R² {result.r_squared:.4f}, {state}"],
    ]
    if result.mean_residence_time is not None:
        rows.append(
            [_MEAN, mean_text(result.mean_residence_time, problem.time_unit) + counted_from(result.warnings)]
        )
    if (rate := rate_per_hour(result)) is not None:
        rows.append(["Changes per hour", in_a_line(rate)])
    if result.flow is not None:
        rows.append([_DISCHARGE, in_a_line(result.flow, result.units["flow"])])
    if (recovery := result.recovery) is not None:
        rows.append(
            [
                "Tracer recovered",
                in_a_line(recovery.scaled(100), "%"),
            ]
        )
    return rows


def note_lines(result: "Fit") -> list[str]:
    lines = [
        f"at {note.time:.6g} {problem_of(result).time_unit}".rstrip() + f": {shorten(note.text, 200)}"
        for note in result.notes
    ]
    return lines if len(lines) <= 12 else [*lines[:10], f"and {len(lines) - 10} more, listed in the JSON"]


def _labelled(rows: list[list[str]]) -> str:
    indent = {"subsequent_indent": " " * 21, "break_on_hyphens": False}
    return "\n".join(
        textwrap.fill(text, WIDTH, initial_indent=f"{name:<21}", **indent) for name, text in rows
    )


def fit_text(
    result: "Fit", warnings: bool = True, tables: Iterable[str] = (), lead: Iterable[str] = ()
) -> str:
    """The `lead` follows the verdict, and the `tables` follow the parameters."""
    return "\n\n".join([verdict_of_fit(result), *lead, fit_details(result, warnings, tables)])


def fit_details(result: "Fit", warnings: bool, tables: Iterable[str], with_mean: bool = True) -> str:
    rows = [row for row in headline_rows(result) if with_mean or row[0] != _MEAN]
    parts = [_labelled(rows), table(parameter_rows(result), right=[1])]
    parts += [table(streams, right=[1])] if (streams := stream_rows(result)) else []
    parts += [*([table(transport_rows(result), right=[1])] if result.transport else []), *tables]
    parts += section("Notes in the file", note_lines(result)) + section(
        "What was assumed or done", result.steps
    )
    return "\n\n".join(parts + section("Warnings", result.warnings if warnings else ()))


def ranking_rows(ranking: "Ranking") -> list[list[str]]:
    rows = [["", "model", "parameters", "RMSE", "weight", "mean residence time"]]
    for place, (candidate, weight) in enumerate(zip(ranking, ranking.weights, strict=True), 1):
        mean = candidate.mean_residence_time
        rows.append(
            [
                str(place),
                problem_of(candidate).describe(dict.fromkeys(candidate.values, math.nan), 4)
                + ("" if candidate.converged else " (not converged)"),
                str(len(candidate.free_parameters)),
                f"{candidate.rmse:.4g}",
                f"{weight:.0%}",
                "" if mean is None else f"{value_text(mean)} {error_text(mean)}",
            ]
        )
    return rows


def ranking_verdict(ranking: "Ranking") -> str:
    close = sum(weight > 0.1 * ranking.weights[0] for weight in ranking.weights)
    return (
        f"The data cannot tell the first {close} apart."
        if close > 1
        else "The first is clearly the best of these."
    )


def mean_rows(ranking: "Ranking") -> list[list[str]]:
    """The mean of all models, and beside it that of none."""
    from rtdjax.fitting.model_free import model_free

    mean, unit = ranking.mean_residence_time, problem_of(ranking.best).time_unit
    if mean is None:
        return []
    rows = [[_MEAN, f"{mean_text(mean, unit)}, allowing for doubt about the model"]]
    if (free := model_free(ranking.best, mean)) is not None:
        rows.append(
            [
                "From the curve alone",
                f"{number(free.mean)} {unit}".rstrip() + f". {free.reason}" * bool(free.reason),
            ]
        )
    return rows


def ranking_text(
    ranking: "Ranking", warnings: bool = True, tables: Iterable[str] = (), lead: Iterable[str] = ()
) -> str:
    heading = f"Models, best first, by their fit and their size. {ranking_verdict(ranking)}"
    from rtdjax.fitting.ranking import headed

    best = fit_details(headed(ranking), warnings, tables, with_mean=False)
    means = mean_rows(ranking)
    for row in means[:1]:
        row[1] += counted_from(ranking.best.warnings)
    parts = [
        verdict_of_fit(headed(ranking)),
        *lead,
        _labelled(means),
        heading,
        table(ranking_rows(ranking), right=[2, 3, 4]),
        best,
    ]
    return "\n\n".join(filter(None, parts))


def moments_table(estimates: dict[str, "MomentEstimate"]) -> str:
    """Lay out the moments of several records, with a row for each by its name."""
    rows = [
        ["file", "mean", "unit", "variance", "number of tanks", "area", "discharge", "recovered", "verdict"]
    ]
    for name, estimate in estimates.items():
        figures = estimate.mean, estimate.variance, estimate.area
        mean, variance, area = map(number, figures)
        tanks = number(estimate.models.get("tanks", {}).get("n", math.nan))
        flow = "" if estimate.flow is None else f"{number(estimate.flow)} {estimate.flow_unit}"
        recovered = "" if estimate.recovery is None else f"{number(100 * estimate.recovery)} %"
        rows.append(
            [name, mean, estimate.time_unit, variance, tanks, area, flow, recovered, estimate.verdict]
        )
    filled = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return table(list(zip(*filled, strict=True))) if estimates else ""


def moment_rows(estimate: "MomentEstimate") -> list[list[str]]:
    """Return the name and the text of each figure, with the mean first."""
    unit = estimate.time_unit
    rows = [
        [_MEAN, f"{number(estimate.mean)} {unit}".rstrip() + in_larger_unit(estimate.mean, unit)],
        ["Variance", f"{number(estimate.variance)} {unit and unit + '²'}"],
        ["Skewness", number(estimate.skewness)],
        ["Excess kurtosis", number(estimate.kurtosis)],
        ["Area or step height", number(estimate.area)],
        ["Baseline", number(estimate.baseline)],
    ]
    if estimate.flow is not None:
        rows.append([_DISCHARGE, f"{number(estimate.flow)} {estimate.flow_unit}"])
    if estimate.recovery is not None:
        rows.append(["Tracer recovered", f"{number(100 * estimate.recovery)} %"])
    return rows


def moments_text(estimate: "MomentEstimate", warnings: bool = True) -> str:
    (_, mean), *others = moment_rows(estimate)
    rows = [[_MEAN, mean + counted_from(estimate.warnings)], *others]
    models = [
        f"{name}({', '.join(f'{k}={v:.4g}' for k, v in values.items())})"
        for name, values in estimate.models.items()
    ]
    parts = [
        verdict_text(estimate.findings, mean),
        table(rows),
        *section("Models with this mean and variance", models),
        *section("What was assumed or done", estimate.steps),
    ]
    return "\n\n".join(parts + section("Warnings", estimate.warnings if warnings else ()))
