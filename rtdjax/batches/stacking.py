"""The problems of many records as one, with a leading axis over the records."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from rtdjax.data.record import Record
from rtdjax.data.signals import guess_input
from rtdjax.fitting.fit import posed
from rtdjax.models.base import Model, has_closed_form
from rtdjax.models.parameters import slots
from rtdjax.numerics.arrays import padded_size
from rtdjax.numerics.inlet import SPIKE
from rtdjax.problems.first_guesses import plausible_values
from rtdjax.problems.objective import Objective
from rtdjax.problems.problem import FLAT_COST, Problem
from rtdjax.problems.tracer_problem import QUICK_ENOUGH
from rtdjax.problems.tracer_subject import TracerSubject
from rtdjax.search.rounds import MEMBERS, first_population


class Stack(NamedTuple):
    """`problem` is that of one of the records. The first member of each population is its best guess."""

    problem: Problem
    exact: Objective
    rough: Objective | None
    population: np.ndarray


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def layout_of(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(np.shape, leaves))


def single_stack(model: Model, record: Record, options: Mapping[str, Any]) -> Stack:
    """Without the leading axis; those with the same layout can be `stacked`."""
    problem = posed(TracerSubject.of(model, record, options["reference_flow"], None, "clock"), options)
    exact, rough = problem.objective(), problem.rough(0)
    population = first_population(problem, exact.space, np.random.default_rng(options["seed"]))
    return Stack(problem, exact, None if rough is problem.misfit else problem.objective(rough), population)


def short_pulse_key(record: Record) -> tuple[int, float] | None:
    """Short, plain pulse records of like length and duration share a key, and with it their bounds.

    Posing each on its own would take longer than fitting it.
    """
    size, time, outlet = padded_size(len(record)), record.time, record.outlet
    extras = record.inlet, record.flow, record.volume, record.weights, record.duration
    if size > QUICK_ENOUGH or len(time) < 12 or any(one is not None for one in extras):
        return None
    if not (outlet.max() > outlet.min() and time[-1] > time[-2] > time[-3] > 0):
        return None
    is_pulse = (record.input or guess_input(time, outlet)[0]) == "pulse"
    return (size, float(np.ceil(np.log2(time[-1])))) if is_pulse else None


@functools.lru_cache(maxsize=8)
def suits_short_pulses(model: Model) -> bool:
    return has_closed_form(model, (SPIKE,))


def pulse_stack(
    model: Model, records: Sequence[Record], key: tuple[int, float], options: Mapping[str, Any]
) -> Stack:
    size, count, rng = key[0], len(records), np.random.default_rng(options["seed"])
    typical = np.linspace(0, 2 ** key[1], size)
    template = single_stack(
        model, Record(typical, typical * np.exp(-8 * typical / typical[-1]), input="pulse"), options
    )
    time, readings, roots = np.zeros((3, count, size))
    for row, record in enumerate(records):
        own = len(record.time)
        time[row, :own], time[row, own:], readings[row, :own], roots[row, :own] = (
            record.time,
            record.time[-1],
            record.outlet,
            1,
        )
    centred = roots * (readings - readings.sum(axis=1, keepdims=True) / roots.sum(axis=1, keepdims=True))
    exact = eqx.tree_at(
        lambda own: (own.misfit.predictor.plan.time, own.misfit.readings, own.misfit.root_weights, own.scale),
        jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), template.exact),
        (time, readings, roots, np.sqrt(FLAT_COST / np.sum(centred**2, axis=1))),
    )
    members = 1 if options["search"] == "none" else template.population[..., 0].size
    mean, variance = _moments(time, readings, roots)
    guesses = {}
    mixers = max(sum(slot.declaration.domain == "time" for slot in slots(model)), 1)
    for slot in slots(model):
        domain = slot.declaration.domain
        guesses[slot.name] = mean[:, None] * plausible_values(domain, 1.0, 0.0, rng, members)[None]
        by_moments = {"n": mean**2 / variance, "peclet": 2 * mean**2 / variance}.get(slot.own_name, np.nan)
        guesses[slot.name][:, 0] = {"time": mean / mixers, "delay": mean / 4}.get(domain, by_moments)
    values = np.stack(
        [guesses.get(u.name, np.full((count, members), np.nan)) for u in template.problem.searched], axis=-1
    )
    hints = np.array([u.hint for u in template.problem.searched])
    values[:, 0] = np.where(np.isnan(hints), values[:, 0], hints)
    otherwise = np.vstack([np.full(len(hints), 0.5), rng.random((members - 1, len(hints)))])
    population = template.exact.space.locate(values, otherwise).reshape(
        count, -1, min(members, MEMBERS), len(hints)
    )
    return Stack(template.problem, exact, None, population)


def _moments(time: np.ndarray, readings: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of what stands clear of the baseline, where noise cannot swamp them."""
    low, high = (
        extreme(np.where(present > 0, readings, readings[:, :1]), axis=1, keepdims=True)
        for extreme in (np.min, np.max)
    )
    mass = (
        np.maximum(readings - low - 0.08 * (high - low), 0) * present * (time > 0) * np.gradient(time, axis=1)
        + 1e-300
    )
    mass /= mass.sum(axis=1, keepdims=True)
    mean = np.abs(np.sum(mass * time, axis=1))
    return mean, 1.5 * np.sum(mass * (time - mean[:, None]) ** 2, axis=1) + (1e-3 * time[:, -1]) ** 2
