"""The models that are tried when none is named."""

from typing import Any, NamedTuple

import numpy as np

from rtdjax.data.record import Record
from rtdjax.models.base import Model
from rtdjax.models.expression import as_model
from rtdjax.problems.first_guesses import outline_of
from rtdjax.problems.injection import settle_test

# These follow most real vessels, whatever goes on inside: a peak with a tail, and two paths.
_PEAK_WITH_TAIL = "tanks >> parallel(bypass, tank)"
_TWO_PATHS = ("parallel(tanks, tanks)", "delay >> parallel(tanks, tanks)")
# A path of theirs may last as long as the record, or this many residence times. A slower one would
# only trade against the baseline.
_SLOWEST_PATH = 3


class Contender(NamedTuple):
    """A model, with constraints of its own and whether a brief search will do for it."""

    model: Model
    bounds: dict[str, tuple[float | None, float | None]] = {}  # noqa: RUF012
    order: tuple[tuple[str, str], ...] = ()
    briefly: bool = False


def usual_models(record: Record, options: dict[str, Any]) -> list[Contender]:
    """Those that the kind of test and the number of readings can support."""
    names = ["tank", "tanks", "delay >> tank", "delay >> tanks", "dispersion_fixed_inlet"]
    if settle_test(record)[0].hold != "linear":  # between two probes, the ends of the vessel play no part
        names += ["dispersion_closed_closed", "dispersion_open_open"]
    names += ["laminar"] * (options.get("engine", "auto") == "auto") + ["two_region", "chest"]
    simplest, *others = (Contender(as_model(name), briefly=True) for name in names)
    others = [one for one in others if _has_room(record, one.model)]
    return [simplest, *others, *flexible_models(record, options.get("reference_flow"))]


def flexible_models(record: Record, reference_flow: float | None) -> list[Contender]:
    """The most flexible last."""
    test, record = settle_test(record, reference_flow)
    span = np.ptp(
        test.on_clock(record, np.append(record.time, record.time[0] if record.inlet is not None else 0))
    )
    slowest = (None, float(max(span, _SLOWEST_PATH * outline_of(record, test).typical)))
    # Fewer tanks than one begin with a spike, which can fit any single reading.
    paths = {f"tanks{n}.{name}": own for n in (1, 2) for name, own in (("tau", slowest), ("n", (1.0, None)))}
    found = [Contender(as_model(_PEAK_WITH_TAIL), {"tank.tau": slowest, "n": (1.0, None)}, (), True)]
    found += [Contender(as_model(one), paths, (("tanks1.tau", "tanks2.tau"),), True) for one in _TWO_PATHS]
    return [one for one in found if _has_room(record, one.model)]


def _has_room(record: Record, model: Model) -> bool:
    """Two readings for each parameter; but five readings may have two besides gain and baseline."""
    readings = int(record.observed.sum())
    return 2 * (len(model.parameters) + 2) <= max(readings, 8 * (readings > 4))
