"""`rtdjax fit` and `rtdjax moments`."""

import functools
from typing import Annotated, Any

import typer

import rtdjax
from rtdjax.cli.after_fit import Analysis, Outputs
from rtdjax.cli.answer import Answer, ranking_of
from rtdjax.cli.batch import Batching
from rtdjax.cli.console import progress_bar, show
from rtdjax.cli.device import use_device
from rtdjax.cli.joint import Joining, joint_records
from rtdjax.cli.options import (
    By,
    Calibration,
    Device,
    File,
    Fitting,
    Json,
    Mass,
    Reading,
    as_given,
    option,
    with_groups,
)
from rtdjax.cli.plants import Dose, experiment_in, plant_named
from rtdjax.data.saved import FORMAT
from rtdjax.errors import InputError
from rtdjax.report.batch_text import batch_warnings
from rtdjax.report.text import moments_table, moments_text


@with_groups
def fit(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Text, xlsx, xls, ods or mat; - for standard input."),
    ],
    *,
    model: Annotated[
        str | None,
        option("The fit", "Such as 'delay >> tanks' or plant.toml. Without it, several are ranked.", "EXPR"),
    ] = None,
    fitting: Fitting,
    dose: Dose = None,
    device: Device = None,
    analysis: Analysis,
    outputs: Outputs,
    batching: Batching,
    joining: Joining,
    reading: Reading,
) -> None:
    """Fit a flow model to a tracer record, or to each of many. No starting guess is needed."""
    use_device(device)
    plant = plant_named(model, dose)
    fitted = model if plant is None else plant.plant
    arguments = joining.tied(fitting.arguments(), files, fitted)
    is_joint = joining.is_asked(arguments, files) or (plant is not None and len(files) > 1)
    if (is_joint or plant or joining.tie) and batching != Batching():
        raise InputError(
            "A joint fit, a tie or a plant has one result, so it takes no --by, --output or --resume."
        )
    analysis.check_fits(is_joint or bool(joining.tie), plant is not None)
    if not (is_joint or plant or joining.tie) and (
        len(files) > 1 or batching != Batching() or reading.is_several
    ):
        batching.run(files, model, fitting, analysis, outputs, reading)
        return
    outputs.check(
        [*files, reading.inlet_file, analysis.validate, model if plant else None, joining.conditions]
    )

    def read(options: Reading, file: str) -> Any:
        return options.read(file) if plant is None else experiment_in(file, plant, dose, options)

    record = joint_records(files, reading, model, read) if is_joint else read(reading, files[0])
    arguments = joining.arguments(arguments, record) if is_joint else arguments
    second = analysis.second_record(reading)
    rtdjax.use_cache()
    with progress_bar() as progress:
        ranking = ranking_of(fitted, record, progress=progress, **arguments)
        ranking, extras = analysis.run(ranking, model is not None, second, not outputs.json, progress)
    outputs.deliver(Answer(ranking, model is not None, extras))


@with_groups
def moments(
    file: File,
    *,
    baseline: Annotated[float | None, option("Moments", "The reading without tracer.", "VALUE")] = None,
    extrapolate: Annotated[
        bool, option("Moments", "Continue a cut-off tail.", None, "--extrapolate")
    ] = False,
    mass: Mass = None,
    calibration: Calibration = None,
    json: Json = False,
    by: By = None,
    reading: Reading,
) -> None:
    """Mean, variance and shape straight from the curve, with no model."""
    of = functools.partial(
        rtdjax.moments,
        baseline=baseline,
        extrapolate=extrapolate,
        mass=as_given(mass),
        calibration=as_given(calibration),
    )
    if by is None and not reading.is_several:
        estimate = of(reading.read(file))
        show(estimate.to_dict, lambda: moments_text(estimate, warnings=False), json, estimate.warnings)
        return
    selections, options = reading.sources([file], by)
    results, estimates = [], {}
    for selection in selections:
        try:
            estimate = of(selection.read(options))
        except InputError as error:
            results.append({"file": selection.name, "error": str(error)})
            continue
        results.append({"file": selection.name} | estimate.to_dict())
        estimates[selection.name] = estimate
    texts = (f"{name}\n{moments_text(estimate, warnings=False)}" for name, estimate in estimates.items())
    show(
        lambda: {"format": FORMAT, "results": results},
        lambda: "\n\n".join([moments_table(estimates), *texts]),
        json,
        batch_warnings(results),
    )
    if len(estimates) < len(results):
        raise typer.Exit(2)
