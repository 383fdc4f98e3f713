"""What a file holds, as a picture."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from rtdjax.data.output import FilePath, check_picture_name
from rtdjax.errors import InputError
from rtdjax.report.figures import ACCENT, FIT, dots, literal, new_figure, saved, tidy, time_label

if TYPE_CHECKING:
    from rtdjax.reading.inspection import Inspection

_MOST_PANELS, _MOST_EVENTS = 16, 12


def plot_inspection(found: "Inspection", path: FilePath | None) -> Figure:
    check_picture_name(path)
    if not found.curves:
        raise InputError(f"{found.file} has no curve to draw.")
    kept = sorted(found.curves, key=lambda curve: not curve.responds)[:_MOST_PANELS]
    curves = [curve for curve in found.curves if any(curve is one for one in kept)]
    columns = 1 + (len(curves) > 4)
    figure = new_figure(9 + 3 * (columns - 1), 0.6 + 2 * (rows := -(-len(curves) // columns)), path)
    for number, curve in enumerate(curves, 1):
        axes, is_clock = figure.add_subplot(rows, columns, number), ":" in curve.span[0]
        zero = curve.time.min() if is_clock else 0.0
        dots(axes, curve.time - zero, curve.readings)
        top = {"transform": axes.get_xaxis_transform(), "fontsize": 8, "va": "top", "clip_on": True}
        for event in [event for event in found.events if event.sheet == curve.sheet][:_MOST_EVENTS]:
            axes.axvline(event.time - zero, color=FIT, linewidth=0.8)
            axes.text(
                event.time - zero, 1, literal(event.text, 18), color=FIT, rotation=90, ha="right", **top
            )
        for test in found.tests if len(found.tests) > 1 else ():
            if np.isin(test.readings[:: len(test.readings) // 50 + 1], curve.readings).all():
                axes.axvspan(*(test.time[[0, -1]] - zero), color=ACCENT, alpha=0.1, linewidth=0)
                axes.text(test.time[-1] - zero, 1, f"test {test.number} ", color=ACCENT, ha="right", **top)
        since = f" after {curve.span[0]}" * is_clock
        tidy(axes, time_label(curve.time_unit, literal(curve.time_name, 30)) + since, literal(curve.unit))
        axes.set_title(literal(f"{curve.sheet}: " * bool(curve.sheet) + curve.name), fontsize=9.5, loc="left")
    figure.suptitle(literal(Path(found.file).name), fontsize=10)
    return saved(figure, path, [found.file])
