"""Plots of a record and its fit."""

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtdjax.analysis.prediction import fitted_reaches
from rtdjax.data.output import FilePath, check_picture_name
from rtdjax.data.record import Record
from rtdjax.errors import check_choice
from rtdjax.fitting.result import problem_of, solution_of
from rtdjax.problems.background import BASELINE_TERMS, Background
from rtdjax.report.curves import smooth_curve
from rtdjax.report.figures import (
    ACCENT,
    FIT,
    INLET,
    SMALL,
    dots,
    literal,
    new_figure,
    saved,
    thinned,
    tidy,
    time_label,
)
from rtdjax.report.numbers import in_a_line

if TYPE_CHECKING:
    from rtdjax.analysis.deconvolution import Deconvolution
    from rtdjax.fitting.result import Fit
    from rtdjax.problems.problem import Trace


def kinds_for(result: "Fit") -> list[str]:
    """The plots that this result has what it takes for."""
    of_model = ["network", "distribution", "frequency", "funnel"] if result.mean_residence_time else []
    of_model = of_model if result.streams is None else ["network"]
    of_log = ["log"] if isinstance(result.data, Record) else []
    return of_log + (["fit", "residuals"] if result.data is not None else []) + of_model


def plot(result: "Fit", path: FilePath | None, kind: str) -> Figure:
    check_picture_name(path or None)
    if kind in ("fit", "residuals"):
        draw = plot_fit if kind == "fit" else plot_residuals
    else:
        from rtdjax.report import model_plots

        check_choice("kind of plot", kind, kinds_for(result))
        draw = plot_log if kind == "log" else getattr(model_plots, f"plot_{kind}")
    return saved(draw(result, path), path, problem_of(result).sources)


def plot_log(result: "Fit", path: FilePath | None) -> Figure:
    """All that the file holds of the outlet, so that a wrong guess about it is seen at a glance."""
    record, figure = result.data, new_figure(9, 2.8, path)
    time, outlet, zero = record.whole_log or (record.time, record.outlet, 0.0)
    axes, used = figure.subplots(), solution_of(result, "Plots").traces[0].time
    present = ~np.isnan(outlet)
    dots(axes, time[present] - zero, outlet[present], label="readings")
    axes.axvspan(used[0], used[-1], color=ACCENT, alpha=0.12, linewidth=0, label="part used")
    if record.inlet is None:
        axes.axvline(0, color="black", linewidth=1, linestyle="--", label="time zero")
    # Cleaning, and an inlet's own level, come between the raw readings and the fitted baseline.
    if "baseline" in result.values and record.baseline is None:
        level = np.full(len(used), result.values["baseline"])
        if (columns := getattr(problem_of(result), "background", Background()).columns(used)) is not None:
            level += columns @ [result.values.get(name, 0.0) for name in BASELINE_TERMS]
        if record.inlet is not None:
            problem = problem_of(result)
            values = problem.values_of(result.values, 0)
            surviving = math.prod(part.share_surviving(values) for part in problem.tracer_parts)
            level += result.values["gain"] * record.inlet_samples()[1][0] * surviving
        axes.plot(used, level, color=FIT, linewidth=1.2, label="baseline")
    tidy(axes, time_label(record.time_unit), literal(record.outlet_name, 28))
    axes.legend(frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 0.98), borderaxespad=0)
    return figure


def _misses(result: "Fit", trace: "Trace") -> np.ndarray:
    """On the scale that was fitted."""
    is_log = result.options.get("scale") == "log"
    return trace.measured / trace.fitted - 1 if is_log else trace.measured - trace.fitted


def plot_residuals(result: "Fit", path: FilePath | None) -> Figure:
    """Their autocorrelation, and the band that white noise stays in."""
    traces, figure = solution_of(result, "Plots").traces, new_figure(*SMALL, path)
    axes = figure.subplots()
    for trace in traces:
        misses, lags = _misses(result, trace), np.arange(1, max(min(len(trace.time) // 3, 60), 2))
        alike = [misses[lag:] @ misses[:-lag] / (misses @ misses or 1) for lag in lags]
        axes.plot(lags, alike, "o-", markersize=3, linewidth=1, label=literal(trace.name, 30))
    reach = 2 / np.sqrt(min(len(trace.time) for trace in traces))
    axes.axhspan(-reach, reach, color=INLET, alpha=0.25, linewidth=0)
    axes.set_ylim(-1, 1)
    axes.legend(frameon=False, loc="lower right")
    tidy(axes, "readings apart", "correlation of the residuals")
    return figure


def plot_fit(result: "Fit", path: FilePath | None) -> Figure:
    """For each series its readings with the fit, and below them the residuals."""
    series, problem = solution_of(result, "Plots").traces, problem_of(result)
    record = result.data if isinstance(result.data, Record) else None
    has_inlet = record is not None and record.inlet is not None
    heights = [1.0] * has_inlet + [3.0, 1.1] * len(series)
    figure = new_figure(9, 1.2 + sum(heights) * (0.95 if len(series) == 1 else 0.65), path)
    panels = list(figure.subplots(len(heights), height_ratios=heights, sharex=True))
    if record is not None and has_inlet:
        _draw_inlet(panels.pop(0), record)
    for trace, reach, above, below in zip(
        series, fitted_reaches(result), panels[::2], panels[1::2], strict=True
    ):
        time, fitted = smooth_curve(result, trace)
        shown = thinned(fitted)
        dots(above, trace.time, trace.measured, label="measured")
        above.plot(time[shown], fitted[shown], color=FIT, linewidth=1.6, label="fit")
        reach = np.minimum(np.interp(time, trace.time, reach), np.ptp(trace.measured))[shown]
        above.fill_between(
            time[shown],
            fitted[shown] - reach,
            fitted[shown] + reach,
            color=FIT,
            alpha=0.25,
            linewidth=0,
            label="95 % band",
        )
        is_log = result.options.get("scale") == "log"
        if is_log:
            above.set(yscale="log", ylim=(trace.measured.min() / 3, trace.measured.max() * 2))
        dots(below, trace.time, _misses(result, trace))
        below.axhline(0, color=FIT, linewidth=1)
        tidy(above, y=literal(trace.name, 40))
        tidy(below, y="relative miss" if is_log else "residual")
    panels[0].legend(frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 0.98), borderaxespad=0)
    panels[-1].set_xlabel(time_label(problem.time_unit))
    summary = f"RMSE {result.rmse:.3g}" + ("" if result.converged else ", did not converge")
    if result.mean_residence_time is not None:
        summary = (
            f"mean residence time {in_a_line(result.mean_residence_time, problem.time_unit)};  {summary}"
        )
    figure.suptitle(
        f"{literal(problem.describe(result.values, 3), 118)}\n{literal(summary, 118)}", fontsize=9.5
    )
    return figure


def plot_simulation(record: Record, title: str, path: FilePath | None = None) -> Figure:
    figure = new_figure(9, 4.5, path)
    axes = figure.subplots()
    if record.inlet is not None:
        _draw_inlet(axes, record)
    shown = thinned(record.outlet)
    axes.plot(record.time[shown], record.outlet[shown], color=FIT, label="outlet")
    tidy(axes, time_label(record.time_unit), "concentration")
    axes.legend(frameon=False)
    axes.set_title(literal(title, 118), fontsize=9.5)
    return saved(figure, path, record.sources)


def plot_deconvolution(
    deconvolution: "Deconvolution", record: Record, path: FilePath | None = None
) -> Figure:
    figure = new_figure(9, 6, path)
    above, below = figure.subplots(2)
    above.plot(deconvolution.time, deconvolution.density, color=FIT)
    time, outlet = record.outlet_samples()
    dots(below, time, outlet)
    below.plot(
        time[thinned(deconvolution.fitted)], deconvolution.fitted[thinned(deconvolution.fitted)], color=FIT
    )
    tidy(above, time_label(record.time_unit, "residence time"), "E(t)")
    tidy(below, time_label(record.time_unit), literal(record.outlet_name, 40))
    return saved(figure, path, record.sources)


def _draw_inlet(axes: Axes, record: Record) -> None:
    time, values = record.inlet_samples()
    shown, style = thinned(values), "steps-post" if record.hold == "zero" else "default"
    axes.plot(time[shown], values[shown], color=INLET, linewidth=1.1, drawstyle=style, label="inlet")
    tidy(axes, y="inlet")
