"""What all plots share: their look, and saving them."""

import io
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtdjax.data.output import SIGNATURE, FilePath, check_picture_name, write_bytes
from rtdjax.errors import OutputWarning, shorten
from rtdjax.report.curves import extremes

DATA, FIT, INLET, ACCENT = "#4a6fa5", "#c8412f", "#9a9a9a", "#2a8a62"
SMALL = (5.4, 3.8)
# The path of a figure that goes neither to a file nor to the screen.
UNSAVED = ""
_MOST_POINTS = 6000


def new_figure(width: float, height: float, path: FilePath | None) -> Figure:
    """Make a figure. Without a `path` it belongs to pyplot, so that `pyplot.show` shows it."""
    if path is not None:
        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def literal(text: str, length: int = 60) -> str:
    """Escape a user's text, so that Matplotlib takes it neither for a formula nor for a hidden label."""
    text = shorten(text, length).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def time_label(unit: str, what: str = "time") -> str:
    return f"{what} ({literal(unit)})" if unit else what


def tidy(axes: Axes, x: str = "", y: str = "") -> None:
    """Label the axes, and give them the common style."""
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8", linewidth=0.6)
    axes.set_axisbelow(True)


def thinned(values: np.ndarray) -> slice | np.ndarray:
    """Return the indices that downsample a long signal for drawing, keeping the extremes of each block."""
    return extremes(values, _MOST_POINTS)


def dots(axes: Axes, time: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Plot readings as dots, which are smaller and fainter if there are many."""
    shown = thinned(values)
    many = len(time) > 400
    style = {"color": DATA, "markersize": 1.8 if many else 4.5, "alpha": 0.5 if many else 0.85} | style
    axes.plot(time[shown], values[shown], "o", markeredgewidth=0, rasterized=many, **style)


def rendered(figure: Figure, kind: str, dpi: int = 150) -> bytes:
    """Render a figure in the format `kind`. All warnings of missing glyphs are gathered into one."""
    buffer = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(
            buffer, format=kind, dpi=dpi, metadata={"Software" if kind == "png" else "Creator": SIGNATURE}
        )
    characters = []
    for warning in caught:
        if glyph := re.match(r"Glyph (\d+) .*missing", str(warning.message)):
            characters.append(chr(int(glyph[1])))
        else:
            warnings.warn(warning.message, stacklevel=2)
    if missing := "".join(dict.fromkeys(characters)):
        warnings.warn(
            f"The plot's font lacks the characters '{missing}', which show as boxes. Rename the column, or "
            "name a font that has them as font.family in a matplotlibrc file.",
            OutputWarning,
            stacklevel=2,
        )
    return buffer.getvalue()


def saved(figure: Figure, path: FilePath | None, inputs: Iterable[FilePath] = ()) -> Figure:
    """Write the figure if there is a `path`, but never over one of the `inputs`, and return it."""
    if path:
        check_picture_name(path)
        write_bytes(path, rendered(figure, Path(path).suffix[1:].lower()), inputs)
    return figure
