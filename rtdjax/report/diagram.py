"""A network drawn as boxes and pipes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from rtdjax.data.output import FilePath
from rtdjax.models.base import Model
from rtdjax.models.elements import Bypass, Delay, Tank, Tanks
from rtdjax.models.networks import Assembly, Parallel, Recycle, Series
from rtdjax.models.parameters import keyword, own_parameters
from rtdjax.report.figures import literal, new_figure

_PIPE = "#444444"
_GAP = 0.3


class _Block(NamedTuple):
    """Sizes are in inches.

    `draw(axes, x, y, way)` starts at its inlet, and runs right for `way` 1, left for -1.
    """

    width: float
    above: float
    below: float
    draw: Callable[[Axes, float, float, int], None]


def _pipe(axes: Axes, xs: list[float], ys: list[float], label: str = "") -> None:
    """With an arrow on its last leg, and a label above that."""
    axes.plot(xs, ys, color=_PIPE, linewidth=1.1, solid_capstyle="projecting", zorder=1)
    if xs[-1] != xs[-2]:
        middle = (xs[-1] + xs[-2]) / 2
        axes.plot(middle, ys[-1], ">" if xs[-1] > xs[-2] else "<", color=_PIPE, markersize=4)
        axes.text(middle, ys[-1] + 0.06, label, ha="center", va="bottom", fontsize=8)


def _box(lines: list[str], colour: str, rounded: bool) -> _Block:
    width, half = 0.25 + 0.07 * max(map(len, lines)), 0.08 + 0.075 * len(lines)

    def draw(axes: Axes, x: float, y: float, way: int) -> None:
        style = f"round,pad=0,rounding_size={0.12 if rounded else 0.001}"
        axes.add_patch(
            FancyBboxPatch(
                (min(x, x + way * width), y - half), width, 2 * half, style, facecolor=colour, edgecolor=_PIPE
            )
        )
        axes.text(x + way * width / 2, y, "\n".join(lines), ha="center", va="center", fontsize=8)

    return _Block(width, half, half, draw)


def _element(model: Model) -> _Block:
    values = [f"{name} {float(value):.3g}" for name, _, value in own_parameters(model) if not np.isnan(value)]
    if isinstance(model, Delay):
        return _box(["plug flow", *values], "#f3e3c3", rounded=False) if model.delay != 0 else _series([])
    is_tank = isinstance(model, Tank | Tanks)
    return _box(
        [literal(keyword(type(model)).replace("_", " ")), *values],
        "#d5e3f4" if is_tank else "#d8ecdf",
        is_tank,
    )


def _series(blocks: list[_Block]) -> _Block:
    def draw(axes: Axes, x: float, y: float, way: int) -> None:
        for number, block in enumerate(blocks):
            if number:
                _pipe(axes, [x, x + way * _GAP], [y, y])
                x += way * _GAP
            block.draw(axes, x, y, way)
            x += way * block.width

    width = sum(block.width for block in blocks) + _GAP * max(len(blocks) - 1, 0)
    return _Block(
        width, max([0.15, *(b.above for b in blocks)]), max([0.1, *(b.below for b in blocks)]), draw
    )


def _stack(legs: list[tuple[_Block, float, int]], centred: bool) -> _Block:
    """Legs one below the other, each with its share of the flow and its direction."""
    width, drops = max(block.width for block, _, _ in legs) + 4 * _GAP, [0.0]
    for (upper, _, _), (lower, _, _) in zip(legs, legs[1:], strict=False):
        drops.append(drops[-1] + upper.below + 0.15 + lower.above)
    lift = drops[-1] / 2 if centred else 0.0

    def draw(axes: Axes, x: float, y: float, way: int) -> None:
        for (block, share, direction), drop in zip(legs, drops, strict=True):
            start, end = (x, x + way * width)[::direction]
            level, own = y + lift - drop, way * direction
            inlet = start + own * (width - block.width) / 2
            _pipe(
                axes,
                [start, start, inlet],
                [y, level, level],
                "" if np.isnan(share) else f"{100 * share:.3g} %",
            )
            block.draw(axes, inlet, level, own)
            _pipe(axes, [inlet + own * block.width, end, end], [level, level, y])
        axes.plot([x, x + way * width], [y, y], "o", color=_PIPE, markersize=4)

    return _Block(width, lift + legs[0][0].above, drops[-1] - lift + legs[-1][0].below, draw)


def _layout(model: Model) -> _Block:
    match model:
        case Bypass():
            return _series([])
        case Assembly():
            return _layout(model.network())
        case Series():
            return _series([_layout(part) for part in model.parts])
        case Parallel():
            return _stack(
                [
                    (_layout(b), float(share), 1)
                    for b, share in zip(model.branches, model.shares(), strict=True)
                ],
                True,
            )
        case Recycle():
            back = _series([]) if model.backward is None else _layout(model.backward)
            return _stack([(_layout(model.forward), np.nan, 1), (back, float(model.fraction), -1)], False)
    return _element(model)


def draw_network(model: Model, path: FilePath | None) -> Figure:
    block = _layout(model)
    width, height = block.width + 1.4, block.above + block.below + 0.3
    figure = new_figure(width, height, path)
    figure.set_layout_engine("none")
    axes = figure.add_axes(
        (0, 0, 1, 1), xlim=(-0.7, width - 0.7), ylim=(-block.below - 0.15, block.above + 0.15)
    )
    axes.set_axis_off()
    _pipe(axes, [-0.6, 0], [0, 0], "in")
    block.draw(axes, 0, 0, 1)
    _pipe(axes, [block.width, block.width + 0.6], [0, 0], "out")
    return figure
