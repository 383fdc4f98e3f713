"""`rtdjax fit` and `rtdjax moments`."""

import dataclasses
from typing import Annotated

import rtdjax
from rtdjax.cli.after_fit import Analysis, Outputs
from rtdjax.cli.cache import use_cache
from rtdjax.cli.console import progress_bar, show
from rtdjax.cli.options import File, Fitting, Json, Mass, Reading, option, with_groups
from rtdjax.report.text import moments_text


@with_groups
def fit(
    file: File,
    *,
    model: Annotated[
        str | None, option("The fit", "Such as 'delay >> tanks'. Without it, several are ranked.", "EXPR")
    ] = None,
    fitting: Fitting,
    analysis: Analysis,
    outputs: Outputs,
    reading: Reading,
) -> None:
    """Fit a flow model to a tracer record. No starting guess is needed."""
    outputs.check([file, reading.inlet_file, analysis.validate])
    arguments, record = fitting.arguments(), reading.read(file)
    second = analysis.second_record(reading)
    use_cache()
    with progress_bar() as progress:
        if model is None:
            ranking = rtdjax.compare(record, progress=progress, **arguments)
        else:
            ranking = rtdjax.Ranking((rtdjax.fit(model, record, progress=progress, **arguments),), (0.0,))
        best, extras = analysis.run(ranking.best, second, not outputs.json, progress)
    ranking = dataclasses.replace(ranking, candidates=(best, *ranking[1:]))
    outputs.deliver(best, ranking if model is None else None, extras)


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
    show(estimate.to_dict, lambda: moments_text(estimate, warnings=False), json, estimate.warnings)
