"""`rtdjax fit` and `rtdjax moments`."""

from pathlib import Path
from typing import Annotated

import rtdjax
from rtdjax.cli.cache import use_cache
from rtdjax.cli.console import progress_bar, show
from rtdjax.cli.options import File, Fitting, Json, Mass, Plot, Reading, option, with_groups
from rtdjax.data.output import check_outputs, check_picture_name
from rtdjax.report.text import fit_text, moments_text, ranking_text


@with_groups
def fit(
    file: File,
    *,
    model: Annotated[
        str | None, option("The fit", "Such as 'delay >> tanks'. Without it, several are ranked.", "EXPR")
    ] = None,
    fitting: Fitting,
    json: Json = False,
    plot: Plot = None,
    save: Annotated[Path | None, option("Output", "Keep the result, for rtdjax.load.", "FILE.json")] = None,
    reading: Reading,
) -> None:
    """Fit a flow model to a tracer record. No starting guess is needed."""
    check_outputs([plot, save], [file, reading.inlet_file])
    check_picture_name(plot)
    arguments, record = fitting.arguments(), reading.read(file)
    use_cache()
    with progress_bar() as progress:
        if model is None:
            ranking = rtdjax.compare(record, progress=progress, **arguments)
            best, shown, text = ranking.best, ranking, lambda: ranking_text(ranking, warnings=False)
        else:
            best = shown = rtdjax.fit(model, record, progress=progress, **arguments)
            text = lambda: fit_text(best, warnings=False)  # noqa: E731
    show(shown, text, json, best.warnings)
    if save is not None:
        best.save(save)
    if plot is not None:
        best.plot(plot)


@with_groups
def moments(
    file: File,
    *,
    baseline: Annotated[float | None, option("Moments", "The reading without tracer.", "VALUE")] = None,
    extrapolate: Annotated[
        bool, option("Moments", "Continue a cut-off tail.", None, "--extrapolate")
    ] = False,
    mass: Mass = None,
    json: Json = False,
    reading: Reading,
) -> None:
    """Mean, variance and shape straight from the curve, with no model."""
    estimate = rtdjax.moments(reading.read(file), baseline=baseline, extrapolate=extrapolate, mass=mass)
    show(estimate, lambda: moments_text(estimate, warnings=False), json, estimate.warnings)
