"""Plots of what a fitted flow model does."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from rtdjax.analysis.mixing import attenuation
from rtdjax.data.output import FilePath
from rtdjax.fitting.result import problem_of
from rtdjax.models.expression import known_model
from rtdjax.report.diagram import draw_network
from rtdjax.report.figures import ACCENT, FIT, INLET, SMALL, new_figure, tidy, time_label
from rtdjax.simulation.tabulation import StepTable, step_table

if TYPE_CHECKING:
    from rtdjax.fitting.result import Fit


def _end_of(table: StepTable) -> float:
    """When nearly all has left; but a tail that falls as a power would squeeze the peak out of sight."""
    return min(1.1 * table.quantile(0.99), max(8 * table.quantile(0.5), 1.5 * table.quantile(0.9)))


def plot_network(result: "Fit", path: FilePath | None) -> Figure:
    return draw_network(known_model(result), path)


def plot_distribution(result: "Fit", path: FilePath | None) -> Figure:
    """E(t) as the slope of F(t) over short cells, so that a spike of plug flow shows too."""
    table, figure = step_table(known_model(result), 1e-6), new_figure(*SMALL, path)
    above, below = figure.subplots(2, sharex=True)
    time = np.linspace(0, _end_of(table), 1000)
    above.plot((time[1:] + time[:-1]) / 2, np.diff(np.append(0, table(time[1:]))) / np.diff(time), color=FIT)
    below.plot(time, table(time), color=FIT)
    for share in (0.1, 0.5, 0.9):
        below.plot(table.quantile(share), share, "o", color=ACCENT, markersize=4)
        below.annotate(
            f"t{100 * share:.0f}", (table.quantile(share), share), (7, -8), textcoords="offset points"
        )
    tidy(above, y="E(t)")
    tidy(below, time_label(problem_of(result).time_unit, "residence time"), "F(t)")
    return figure


def plot_frequency(result: "Fit", path: FilePath | None) -> Figure:
    (frequency, passed, ideal), figure = attenuation(result), new_figure(*SMALL, path)
    axes, unit = figure.subplots(), problem_of(result).time_unit
    axes.fill_between(
        frequency, np.clip(passed.low, 1e-9, 2), np.clip(passed.high, 0, 2), color=FIT, alpha=0.2, linewidth=0
    )
    axes.loglog(frequency, passed.value, color=FIT, label="this vessel")
    axes.loglog(frequency, ideal, "--", color=INLET, label="ideal tank of the same size")
    axes.set_ylim(3e-3, 1.5)
    axes.legend(frameon=False, loc="lower left")
    tidy(axes, time_label(unit and f"rad/{unit}", "angular frequency"), "share of the amplitude passed")
    return figure


def plot_funnel(result: "Fit", path: FilePath | None) -> Figure:
    """The outlet's share of a disturbance, over the disturbance's length and the time since it began."""
    table, figure = step_table(known_model(result), 1e-6), new_figure(*SMALL, path)
    longest = 1.5 * (table.quantile(0.9) - table.quantile(0.02)) or table.quantile(0.5)
    durations = np.linspace(0, longest, 150)
    time = np.linspace(0, _end_of(table) + 1.1 * longest, 300)[:, None]
    axes, unit = figure.subplots(), problem_of(result).time_unit
    levels = [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 1.0001]
    colours = ["#fdeee0", "#fbd3b0", "#f7ab76", "#ec7c47", "#cf4a2c", "#8f2418"]
    filled = axes.contourf(
        durations, time[:, 0], table(time) - table(time - durations), levels, colors=colours
    )
    figure.colorbar(filled, label="share of it at the outlet", format="{x:.0%}")
    tidy(axes, time_label(unit, "length of the disturbance"), time_label(unit, "time since it began"))
    return figure
