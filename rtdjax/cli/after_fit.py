"""What `rtdjax fit` does with its result: further analysis, and the outputs."""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import rtdjax
from rtdjax.cli.answer import Answer, Extra
from rtdjax.cli.console import command_line, show
from rtdjax.cli.options import Cluster, Json, Plot, Reading, Report, numbers_by_name, option
from rtdjax.data.findings import has_code
from rtdjax.data.output import check_outputs, check_picture_name, write_text
from rtdjax.data.record import Record
from rtdjax.errors import InputError, check_positive, check_whole, shorten
from rtdjax.fitting.result import problem_of
from rtdjax.report.analysis_text import estimate_rows
from rtdjax.report.first_screen import first_figures
from rtdjax.report.plant_text import probe_rows
from rtdjax.report.text import parameter_rows

if TYPE_CHECKING:
    from rtdjax import Fit, Ranking

_PANEL = "After the fit"
_KINDS = ("log", "fit", "residuals", "network", "distribution", "frequency", "funnel")


def pictures_named(path: Path) -> list[tuple[Path, str]]:
    """List the file and the kind of each picture that --plots draws."""
    return [(path.with_stem(f"{path.stem}-{kind}"), kind) for kind in _KINDS]


@dataclasses.dataclass
class Analysis:
    indices: Annotated[
        bool, option(_PANEL, "Put t10, t50, t90 and the indices in the JSON too.", None, "--indices")
    ] = False
    quantiles: Annotated[str | None, option(_PANEL, "Further times by their percentages: 20,80.", "P,P")] = (
        None
    )
    profile: Annotated[bool, option(_PANEL, "Intervals from the profile likelihood.", None, "--profile")] = (
        False
    )
    bootstrap: Annotated[int | None, option(_PANEL, "Refit this many simulated records.", "N")] = None
    validate: Annotated[
        str | None, option(_PANEL, "Predict a second record with the same columns.", "FILE")
    ] = None
    disturbance: Annotated[
        tuple[float, float] | None,
        option(
            _PANEL, "How long the outlet exceeds this share of a disturbance that long.", "DURATION SHARE"
        ),
    ] = None
    at: Annotated[
        list[str] | None, option("Several files", "Give the joint fit at these conditions.", "NAME=VALUE")
    ] = None
    between: Annotated[
        tuple[str, str] | None, option("A plant", "Give the residence times of this way.", "INLET UNIT")
    ] = None
    cluster: Cluster = None

    def check_fits(self, is_joint: bool, is_plant: bool) -> None:
        """Refuse what this kind of fit cannot give."""
        numbers_by_name("--at", self.at, "NAME=VALUE")
        if self.at and not is_joint:
            raise InputError("--at is for a joint fit. Give several files with --tie and --conditions.")
        if self.between and not is_plant:
            raise InputError("--between is for a plant. Give --model plant.toml.")
        if (
            is_plant
            and not self.between
            and (self.indices or self.quantiles or self.disturbance or self.validate)
        ):
            raise InputError(
                "--indices, --quantiles, --disturbance and --validate need one way: add --between."
            )

    def _percentages(self) -> list[float]:
        try:
            return [float(part) for part in self.quantiles.split(",")] if self.quantiles else []
        except ValueError:
            raise InputError(
                f"Cannot read --quantiles '{shorten(self.quantiles)}'. Write it as 20,80."
            ) from None

    def second_record(self, reading: Reading) -> Record | None:
        """Also refuses bad options, before the fit is waited for."""
        from rtdjax.analysis.mixing import shares_of

        shares_of(self._percentages())
        if self.bootstrap is not None:
            check_whole("--bootstrap", self.bootstrap, 20)
        check_positive(**dict(zip(("duration", "share"), self.disturbance or (), strict=False)))
        return (
            None
            if self.validate is None
            else dataclasses.replace(reading, window=None, inlet_file=None, test=None).read(self.validate)
        )

    def run(
        self,
        ranking: "Ranking",
        is_named: bool,
        second: Record | None,
        for_people: bool,
        progress: Callable | None,
    ) -> tuple["Ranking", list[Extra]]:
        """On the best fit, which a profile replaces."""
        extras, result = [], ranking.best
        is_joint, time_unit = isinstance(result.data, tuple), problem_of(result).time_unit
        if is_joint and not self.at and (self.indices or self.quantiles or self.disturbance or second):
            raise InputError(
                "--indices, --quantiles, --disturbance and --validate are for one record, or for --at."
            )

        def add(key: str, title: str, estimates: dict[str, Any]) -> None:
            extras.append(Extra(key, estimates, estimate_rows(title, estimates, time_unit)))

        if self.profile:
            result = rtdjax.profile(result, progress=progress).fit
            ranking = dataclasses.replace(ranking, candidates=(result, *ranking[1:]))
        whole = result
        if self.at:
            result = result.at(**numbers_by_name("--at", self.at, "NAME=VALUE"))
            extras += _derived("at", result, whole)
        if result.streams is not None:
            extras += _of_plant(result)
        if self.between:
            result = result.between(*self.between)
            extras += _derived("between", result, whole)
        has_volume = getattr(result.data, "volume", None) is not None
        is_wanted = for_people or self.indices or self.quantiles or has_volume or result is not whole
        if result.mean_residence_time is not None and is_wanted:
            from rtdjax.analysis.mixing import volume_conversion

            figures = rtdjax.indices(result if is_named else ranking, quantiles=self._percentages())
            _, unit, doubt = volume_conversion(result)
            first = first_figures(figures)
            others = {name: figure for name, figure in figures.items() if name not in first}
            rows = estimate_rows("mixing", others, time_unit, unit)
            if result is whole:
                extras.append(
                    Extra("indices", figures, rows, doubt, estimate_rows("figure", first, time_unit))
                )
            else:
                extras.append(
                    Extra("indices", figures, estimate_rows("there", first | others, time_unit, unit), doubt)
                )
            extras += [Extra("volume_unit", unit, [])] * bool(unit)
        if self.bootstrap is not None:
            seed = whole.options["seed"]
            add(
                "bootstrap",
                "bootstrap",
                rtdjax.bootstrap(
                    whole, self.bootstrap, seed=seed, cluster=self.cluster, progress=progress
                ).parameters,
            )
        if self.disturbance is not None:
            add(
                "off_specification",
                "disturbance",
                rtdjax.off_specification(result, *self.disturbance)._asdict(),
            )
        if second is not None:
            validation = rtdjax.validate(result, second)
            extras.append(
                Extra(
                    "validation",
                    validation.to_dict(),
                    [["Validation"], *([part] for part in str(validation).split(". ", 1))],
                )
            )
        return ranking, extras


def _derived(key: str, derived: "Fit", whole: "Fit") -> list[Extra]:
    """Show a fit that was derived from the `whole` one, with the findings that it adds."""
    added = [Extra("", None, [], text) for text in derived.warnings if text not in whole.warnings]
    return [Extra(key, derived.to_dict(), parameter_rows(derived), title=derived.steps[0]), *added]


def _of_plant(result: "Fit") -> list[Extra]:
    """Give the mixing time of a closed vessel, and the best place for a probe if a flow is undetermined."""
    extras = []
    if not result.model.inlets and result.verdict != "unusable":
        with contextlib.suppress(InputError):  # it never mixes, or holds equations
            figure = rtdjax.mixing_time(result)
            rows = estimate_rows("figure", {"mixing_time": figure}, problem_of(result).time_unit)
            extras.append(Extra("mixing_time", figure, [], first_rows=rows))
    if has_code(result.warnings, "flows_undetermined"):
        with contextlib.suppress(InputError):  # every unit has a probe
            plan = rtdjax.design(result)
            extras.append(Extra("next_probe", plan.to_dict(), probe_rows(plan)))
    return extras


@dataclasses.dataclass
class Outputs:
    json: Json = False
    report: Report = None
    plot: Plot = None
    plots: Annotated[
        Path | None, option("Output", "Draw all: run.pdf gives run-fit.pdf and so on.", "FILE")
    ] = None
    save: Annotated[Path | None, option("Output", "Keep the result, for rtdjax.load.", "FILE.json")] = None

    def _pictures(self) -> list[tuple[Path, str]]:
        each = pictures_named(self.plots) if self.plots else []
        return each + ([(self.plot, "fit")] if self.plot else [])

    def check(self, inputs: list[Any]) -> None:
        for path in (self.plot, self.plots):
            check_picture_name(path)
        check_outputs([self.report, self.save, *(path for path, _ in self._pictures())], inputs)

    def deliver(self, answer: Answer) -> None:
        findings = (answer.ranking or answer.best).findings
        show(answer.to_dict, answer.text, self.json, [finding.message for finding in findings])
        if self.save is not None:
            answer.best.save(self.save)
        for path, kind in self._pictures():
            from rtdjax.report.plots import kinds_for

            if kind in kinds_for(answer.headed):
                answer.headed.plot(path, kind)
        if self.report is not None:
            write_text(self.report, answer.report(command_line()))
