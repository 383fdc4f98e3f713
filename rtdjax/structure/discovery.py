"""`discover`: the smallest network of compartments that explains a record."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rtdjax.batches.cluster import connected
from rtdjax.data.decay import corrected_for_decay
from rtdjax.data.experiment import Experiment
from rtdjax.data.findings import Finding, findings_in, judgement, warning
from rtdjax.data.output import FilePath, write_text
from rtdjax.data.record import Record
from rtdjax.data.saved import FORMAT, strict
from rtdjax.errors import InputError, check_choice, check_positive, check_whole
from rtdjax.fitting.candidates import Contender
from rtdjax.fitting.driver import recorded_options
from rtdjax.fitting.fit import DEFAULTS, fit, fit_contender
from rtdjax.fitting.inlet_history import may_be_unsteady, rows_of_past, steady_readings
from rtdjax.fitting.ranking import Ranking, headed, rank
from rtdjax.fitting.result import problem_of
from rtdjax.models.base import Element
from rtdjax.models.compartments import compartment_table
from rtdjax.models.elements import Bypass
from rtdjax.models.expression import as_model
from rtdjax.models.plant import Plant
from rtdjax.models.user_models import notice_code
from rtdjax.problems.constraints import Bounds
from rtdjax.problems.injection import has_varying_pace
from rtdjax.problems.tracer_problem import TracerProblem, tracer_problem
from rtdjax.search.budget import Progress
from rtdjax.structure.exploration import CHOICE_PENALTY, Exploration
from rtdjax.structure.network_fits import NetworkFits
from rtdjax.structure.plant_building import plant_of
from rtdjax.structure.rate_matrix import rate_fits
from rtdjax.structure.stream_search import StreamSearch
from rtdjax.structure.trends import outline
from rtdjax.structure.wiring import ElementSet

ELEMENTS = ("tank", "delay", "tanks", "dispersion_closed_closed", "two_region", "bypass")
# The search of a plant has a rate for each pair of units, so its work grows fast with them.
_MOST_UNITS = 12
_FEWEST_READINGS = 10
# So many plants are fitted at most, and only those whose score is this close to the best.
_MOST_PLANTS, _CLOSE = 2, 6.0


@dataclasses.dataclass(frozen=True)
class Discovery(Ranking):
    """The best few networks, as a `Ranking`.

    `trade` has the closest network of each size, as (parameters, RMSE, expression). `tried` counts
    the networks fitted, and `screened_out` those that the trend screen spared.
    """

    trade: tuple[tuple[int, float, str], ...]
    tried: int
    screened_out: int
    warnings: tuple[str, ...]

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What to beware of in the search, the mean and the best network, the gravest first."""
        return findings_in((*self.warnings, *headed(self).warnings))

    def to_dict(self) -> dict[str, Any]:
        candidates = super().to_dict()["candidates"]
        for saved, candidate in zip(candidates, self.candidates, strict=True):
            if not isinstance(candidate.model, Plant):
                saved["compartments"] = compartment_table(candidate.model)
        trade = [dict(zip(("parameters", "rmse", "model"), row, strict=True)) for row in self.trade]
        return strict(
            {
                "format": FORMAT,
                **judgement(self.findings),
                "mean_residence_time": self.mean_residence_time,
                "candidates": candidates,
                "trade": trade,
                "tried": self.tried,
                "warnings": self.warnings,
            }
        )

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page that compares the candidates."""
        from rtdjax.report.discovery_page import discovery_page

        write_text(path, discovery_page(self), problem_of(self.best).sources)

    def __str__(self) -> str:
        from rtdjax.report.discovery_text import discovery_text

        return discovery_text(self)


def discover(
    record: Record | Experiment,
    *,
    elements: Sequence[Any] = ELEMENTS,
    size: int = 7,
    exhaustive: int = 5,
    keep: int = 5,
    budget: float | None = None,
    screen: bool = False,
    fix: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    seed: int = 0,
    reference_flow: float | None = None,
    cluster: Any = None,
    progress: Progress | None = None,
) -> Discovery:
    """Search networks from small to large, until larger ones stop paying. Ctrl-C gives the best so far.

    An `Experiment` with several probes gives a `Plant` of stirred compartments: one at each probe and each
    dose, and unmeasured ones where they pay. Its inputs are the concentrations at the inlets.

    Args:
        elements: Names or instances, your own included. "bypass" allows a branch with nothing in it.
        size: The most parameters of a network, gain and baseline aside; or the most units of a plant.
        exhaustive: Up to this size every network is tried; beyond it, variations of the best.
        keep: How many candidates to return.
        budget: Seconds after which the search stops and reports what it has.
        screen: Skip networks that cannot show the record's sequence of trends.
        fix, bounds: For "gain" and "baseline".
        seed, reference_flow, progress: As in `fit`.
        cluster: A Dask client or a scheduler's address.
    """
    deadline = time.monotonic() + (budget or np.inf)
    check_positive(budget=budget)
    for name, value, least, most in (
        ("size", size, 1, 127),
        ("exhaustive", exhaustive, 0, 7),
        ("keep", keep, 1, 50),
    ):
        check_whole(name, value, least, most)
    if isinstance(record, Experiment):
        if elements is not ELEMENTS or screen or cluster is not None or reference_flow is not None:
            raise InputError(
                "A plant is built of tanks, and takes no elements, screen, cluster or reference flow."
            )
        return _discover_plant(
            record, size, keep, deadline, {"fix": fix, "bounds": bounds, "seed": seed}, progress
        )
    if not isinstance(record, Record):
        raise InputError(
            "discover takes a Record or an Experiment. Make one with rtdjax.read or rtdjax.Record."
        )
    if record.fits_duration:
        raise InputError(
            "Discovery cannot estimate the duration. Give it, as from a fit with --duration fit."
        )
    # Under a measured inlet at a steady flow the networks take the decay, as a fit's model does.
    if record.inlet is None or has_varying_pace(record):
        record = corrected_for_decay(record).replace(half_life=None, decay_undone_above=None)
    arguments = DEFAULTS | {"fix": fix, "bounds": bounds, "seed": seed}
    options = recorded_options(arguments | {"corrections": "none"})
    empty = tracer_problem(Bypass(), record, reference_flow).constrained(fix or {}, bounds or {}, ())
    empty = _after_the_past(empty, arguments | {"reference_flow": reference_flow})
    fits = NetworkFits(empty, _element_set(elements), options)
    largest = min(size, max(len(empty.time) // 2 - 2, 1))
    if len(empty.time) < 5:
        raise InputError("The record is too short: discovery needs at least 5 readings.")
    with connected(cluster) as client:
        search = Exploration(
            fits,
            max(exhaustive, min(filter(None, fits.elements.sizes.values()))),
            _outline(empty.data) if screen else None,
            deadline,
            client,
            progress,
        )
        stopped = search.run(largest)
    unfinished = [
        trial
        for size_tried, trials in search.rough.items()
        if size_tried not in search.exact
        for trial in trials
    ]
    for trial in sorted(unfinished, key=lambda trial: trial.misfit)[:2]:
        search.exact.setdefault(trial.shape.size, []).append(fits.exactly(trial))
    if not (trials := search.ranked()):
        raise InputError(
            f"The search {stopped or 'found no network of these elements and this size'} before it had a "
            "candidate. Allow more."
        )
    if progress is not None:
        progress(1.0, "error bars of the best")
    ranking = rank([fits.result(trial) for trial in trials[:keep]], CHOICE_PENALTY, search.independent)
    spread = ranking.best.rmse / np.sqrt(max(1 - ranking.best.r_squared, 1e-300))
    trade = tuple(
        (size_tried, float(spread * np.sqrt(best.misfit)), fits.elements.model(best.shape).expression(3))
        for size_tried, (best, *_) in sorted(search.exact.items())
    )
    warnings = [warning("search_stopped", how=stopped, size=max(search.rough))] if stopped else []
    if len(ranking.best.model.parameters) == largest:
        warnings.append(warning("largest_network"))
    return Discovery(
        ranking.candidates,
        ranking.scores,
        trade,
        search.tried,
        search.screened_out,
        tuple(warnings),
    )


def _discover_plant(
    experiment: Experiment,
    size: int,
    keep: int,
    deadline: float,
    options: dict[str, Any],
    progress: Progress | None,
) -> Discovery:
    check_whole("size", size, 1, _MOST_UNITS)
    _check_probed(experiment, options)
    fits = rate_fits(experiment, size, (options["fix"] or {}).get("baseline"))
    search = StreamSearch(fits, options["seed"], deadline, progress)
    stopped = search.run()
    if not search.found:
        raise InputError(f"The search {stopped} before it had a candidate. Allow more.")
    if progress is not None:
        progress(1.0, "error bars of the best")
    built = {count: plant_of(network, fits, experiment) for count, network in search.found.items()}
    scores = {count: search.score(network) for count, network in search.found.items()}
    # Each plant is compiled anew, so only one that has a chance is fitted. One with an idle unit is a repeat.
    close = [
        count
        for count in sorted(scores, key=scores.__getitem__)
        if scores[count] < min(scores.values()) + _CLOSE
    ]
    chosen = list({len(built[count].plant.units): count for count in reversed(close)}.values())
    results = []
    for count in sorted(chosen, key=scores.__getitem__)[: min(keep, _MOST_PLANTS)]:
        noted = experiment.replace(steps=(*experiment.steps, *built[count].steps))
        results.append(fit(built[count].plant, noted, search="none", **options))
    ranking = rank(results, CHOICE_PENALTY, search.independent)
    least = min(search.found.values(), key=search.score).cost
    trade = tuple(
        (
            int(network.in_use.sum()),
            float(results[0].rmse * np.sqrt(network.cost / least)),
            _outlined(built[count].plant),
        )
        for count, network in search.found.items()
    )
    warnings = [warning("search_stopped", how=stopped, size=max(row[0] for row in trade))] if stopped else []
    if len(ranking.best.model.units) == fits.size:
        warnings.append(warning("largest_network"))
    if len(ranking.best.model.units) > len(fits.named):
        warnings.append(warning("hidden_units"))
    return Discovery(ranking.candidates, ranking.scores, trade, search.tried, 0, tuple(warnings))


def _outlined(plant: Plant) -> str:
    return f"{len(plant.units)} units and {len(plant.streams)} streams"


def _check_probed(experiment: Experiment, options: dict[str, Any]) -> None:
    for name in (*(options["fix"] or {}), *(options["bounds"] or {})):
        check_choice("parameter", name, ("gain", "baseline", "drift"))
    if not (any(experiment.dose.values()) or any(np.ptp(values) for _, values in experiment.inputs.values())):
        raise InputError(
            "Discovery needs to know where the tracer went in. Give a dose, or an inlet that changes."
        )
    for name, values in experiment.outputs.items():
        if np.count_nonzero(~np.isnan(values)) < _FEWEST_READINGS or np.nanmax(values) == np.nanmin(values):
            raise InputError(
                f"The probe '{name}' is flat, or has under {_FEWEST_READINGS} readings. Leave it out."
            )
    if not experiment.outputs or experiment.outputs.keys() & experiment.inputs.keys():
        raise InputError("Discovery needs at least one probe, and probes and inlets with names of their own.")


def _after_the_past(empty: TracerProblem, arguments: dict[str, Any]) -> TracerProblem:
    """A past for each of a thousand networks would take too long, so what it reaches is left out."""
    if empty.test.input != "measured" or not may_be_unsteady(empty) or steady_readings(empty).size:
        return empty
    rough = fit_contender(Contender(as_model("delay >> tanks"), briefly=True), empty.data, arguments)
    if not (first := rows_of_past(rough, empty.time)):
        return empty
    return empty.from_row(first).noting(
        f"The record does not start steady. Left out the first {first} readings."
    )


def _element_set(elements: Sequence[Any]) -> ElementSet:
    given = [
        as_model(entry() if isinstance(entry, type) else entry)
        for entry in ([elements] if isinstance(elements, str) else elements)
    ]
    singles = [entry for entry in given if isinstance(entry, Element)]
    if len(singles) < len(given) or not any(entry.parameters for entry in singles):
        raise InputError(f"Networks are built from single elements, such as {', '.join(ELEMENTS)}.")
    notice_code(singles)
    for entry in singles:
        if not entry.parameters and str(entry) != "bypass":
            raise InputError(f"{entry} has no parameter. Declare at least one.")
    return ElementSet(singles)


def _outline(record: Record) -> tuple[tuple[bool, int], float]:
    """Of E(t), and how far it reaches."""
    time, density = record.outlet_samples()
    if record.input != "pulse" or record.duration is not None:
        from rtdjax.analysis.deconvolution import deconvolve

        deconvolution = deconvolve(record)
        time, density = deconvolution.time, deconvolution.density
    return outline(time[time >= 0], density[time >= 0]), float(time[-1])
