"""The range in which each parameter of a flow model is sought, from the times of a tracer record."""

import dataclasses

import numpy as np

from rtdjax.data.signals import usual_spacing
from rtdjax.models.base import Model
from rtdjax.models.elements import Laminar
from rtdjax.models.parameters import scalar_slots, scalars_of
from rtdjax.models.tracer_effects import Lossy
from rtdjax.numerics.inlet import Inlet
from rtdjax.problems.constraints import default_unknown
from rtdjax.problems.space import Unknown

# A loss rate, times the typical time, is sought up to the second of these, by its logarithm above the first.
_SLIGHT_LOSS, _MOST_LOSS = 0.05, 30.0


def tracer_unknowns(model: Model, inlet: Inlet, time: np.ndarray, typical: float) -> list[Unknown]:
    """The model's parameters, with the ranges that readings at these times could show."""
    gaps, gap, span = np.diff(time), usual_spacing(time), float(time[-1] - inlet.times[0])
    unknowns, hints = [], scalars_of(model)
    for slot in scalar_slots(model):
        u = default_unknown(slot.name, slot.declaration, float(hints[slot.name]), gap, span)
        if slot.declaration.domain == "time":
            low = min(u.low, float(gaps[gaps > 0].min()) / 10, typical / 100)
            u = dataclasses.replace(u, low=low, knee=low)
        elif slot.declaration.domain == "delay":
            u = dataclasses.replace(u, knee=max(gap, min(typical, span / 10)))
        elif isinstance(slot.owner, Lossy):
            u = dataclasses.replace(u, high=_MOST_LOSS / typical, knee=_SLIGHT_LOSS / typical)
        # Laminar flow has its front at half its mean.
        unknowns.append(dataclasses.replace(u, front_scale=2.0) if isinstance(slot.owner, Laminar) else u)
    return unknowns
