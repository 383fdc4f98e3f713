"""Plots of a record and its fit."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtdjax.data.output import FilePath
from rtdjax.data.record import Record
from rtdjax.report.figures import FIT, INLET, dots, literal, new_figure, saved, thinned, tidy, time_label
from rtdjax.report.numbers import in_a_line

if TYPE_CHECKING:
    from rtdjax.estimation.result import Fit


def plot_fit(result: "Fit", path: FilePath | None = None) -> Figure:
    """For each series its readings with the fit, and below them the residuals."""
    series, subject = result._require_data("Plots").traces, result._subject
    record = result.data if isinstance(result.data, Record) else None
    has_inlet = record is not None and record.inlet is not None
    heights = [1.0] * has_inlet + [3.0, 1.1] * len(series)
    figure = new_figure(9, 1.2 + sum(heights) * (0.95 if len(series) == 1 else 0.65), path)
    panels = list(figure.subplots(len(heights), height_ratios=heights, sharex=True))
    if record is not None and has_inlet:
        _draw_inlet(panels.pop(0), record)
    for one, above, below in zip(series, panels[::2], panels[1::2], strict=True):
        time, fitted = one.time, one.fitted
        if record is not None and len(time) < 400:
            time = np.union1d(time, np.linspace(time[0], time[-1], 600))
            fitted = result.predict(time)
        shown = thinned(fitted)
        dots(above, one.time, one.measured, label="measured")
        above.plot(time[shown], fitted[shown], color=FIT, linewidth=1.6, label="fit")
        dots(below, one.time, one.measured - one.fitted)
        below.axhline(0, color=FIT, linewidth=1)
        tidy(above, y=literal(one.name, 40))
        tidy(below, y="residual")
    panels[0].legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.98), borderaxespad=0)
    panels[-1].set_xlabel(time_label(subject.time_unit))
    summary = f"RMSE {result.rmse:.3g}" + ("" if result.converged else ", did not converge")
    if result.mean_residence_time is not None:
        summary = (
            f"mean residence time {in_a_line(result.mean_residence_time, subject.time_unit)};  {summary}"
        )
    figure.suptitle(
        f"{literal(subject.describe(result.values, 3), 118)}\n{literal(summary, 118)}", fontsize=9.5
    )
    return saved(figure, path, subject.sources)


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


def _draw_inlet(axes: Axes, record: Record) -> None:
    time, values = record.inlet_samples()
    shown, style = thinned(values), "steps-post" if record.hold == "zero" else "default"
    axes.plot(time[shown], values[shown], color=INLET, linewidth=1.1, drawstyle=style, label="inlet")
    tidy(axes, y="inlet")
