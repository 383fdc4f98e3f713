"""`rtdjax design` and `rtdjax deconvolve`."""

from pathlib import Path
from typing import Annotated, Any

import rtdjax
from rtdjax.cli.console import show, tell
from rtdjax.cli.options import File, Json, Plot, Reading, option, with_groups
from rtdjax.data.output import check_outputs, check_picture_name, csv_text, write_text

_PANEL = "The test"


def design(
    model: Annotated[
        str, option(_PANEL, "A rough model with all values, such as 'tanks(tau=60, n=3)'.", "EXPR")
    ],
    samples: Annotated[int, option(_PANEL, "The most readings you can take; 600 by default.", "N")] = 600,
    until: Annotated[float | None, option(_PANEL, "The longest the test may last.", "T")] = None,
    dt: Annotated[float | None, option(_PANEL, "The shortest time between readings.", "STEP")] = None,
    shortest: Annotated[float | None, option(_PANEL, "The shortest time between two switches.", "T")] = None,
    noise: Annotated[
        float, option(_PANEL, "Of a reading, over the valve's step; 0.01 by default.", "SD")
    ] = 0.01,
    known: Annotated[
        list[str] | None, option(_PANEL, "A parameter that will be fixed in the fit.", "NAME")
    ] = None,
    seed: Annotated[int, option(_PANEL, "The same seed gives the same design.", "N")] = 0,
    output: Annotated[Path | None, option("Output", "Write the times and the inlet.", "FILE.csv")] = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Plan a test: the on-off inlet, length and sampling time that give the smallest errors."""
    check_outputs([output, plot])
    check_picture_name(plot)
    rtdjax.use_cache()
    limits: dict[str, Any] = {"until": until, "dt": dt, "shortest": shortest}
    plan = rtdjax.design(model, samples=samples, noise=noise, known=known or (), seed=seed, **limits)
    show(plan.to_dict, plan.__str__, json)
    if output is not None:
        write_text(output, csv_text({"time": plan.time, "inlet": plan.inlet}))
    if plot is not None:
        from rtdjax.report.plots import plot_simulation

        outlet = plan.model.response(plan.time, plan.inlet, "zero")
        plot_simulation(rtdjax.Record(plan.time, outlet, plan.inlet, "zero"), str(plan.model), plot)


@with_groups
def deconvolve(
    file: File,
    *,
    until: Annotated[
        float | None, option("E(t)", "Its length; chosen from the data by default.", "T")
    ] = None,
    smoothing: Annotated[
        float | None, option("E(t)", "From 0.001 to 1000; chosen by default.", "WEIGHT")
    ] = None,
    json: Json = False,
    plot: Plot = None,
    reading: Reading,
) -> None:
    """E(t) as CSV, straight from inlet and outlet, with no model."""
    check_outputs([plot], [file, reading.inlet_file])
    check_picture_name(plot)
    record = reading.read(file)
    rtdjax.use_cache()
    result = rtdjax.deconvolve(record, until=until, smoothing=smoothing)
    columns = {"time": result.time, "E": result.density}
    show(result.to_dict, lambda: csv_text(columns).rstrip(), json, result.warnings)
    for line in (*result.steps, f"Mean {result.mean:.4g}, gain {result.gain:.4g}, RMSE {result.rmse:.3g}."):
        tell("Note", line)
    if plot is not None:
        from rtdjax.report.plots import plot_deconvolution

        plot_deconvolution(result, record, plot)
