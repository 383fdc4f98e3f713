"""The problems of many records as one, with a leading axis over the records."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from rtdjax.data.record import Record
from rtdjax.data.signals import guess_input
from rtdjax.models.base import Model, has_closed_form
from rtdjax.numerics.arrays import padded_size
from rtdjax.numerics.inlet import SPIKE
from rtdjax.problems.first_guesses import first_guesses, outline_of_pulses
from rtdjax.problems.objective import Objective
from rtdjax.problems.posing import ready_to_search
from rtdjax.problems.problem import FLAT_COST, Look, Problem
from rtdjax.problems.tracer_problem import tracer_problem
from rtdjax.search.rounds import first_population, islands_for

# Up to this many evaluations of a closed form, the exact model is as quick as the screen.
_SHORT = 512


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
    problem = ready_to_search(tracer_problem(model, record, options["reference_flow"]), options)
    exact = problem.objective(in_stages=False)
    rough = problem.objective(problem.rough(Look.FIRST), in_stages=False)
    return Stack(problem, exact, rough, _population(problem, exact, problem.guesses, options))


def _population(problem: Problem, exact: Objective, guesses: Any, options: Mapping[str, Any]) -> np.ndarray:
    islands = 1 if options["search"] == "none" else islands_for(problem)
    return first_population(problem, exact.space, guesses, np.random.default_rng(options["seed"]), islands)


def short_pulse_key(record: Record) -> tuple[int, float] | None:
    """Short, plain pulse records of like length and duration share a key, and with it their bounds.

    Posing each on its own would take longer than fitting it.
    """
    size, time, outlet = padded_size(len(record)), record.time, record.outlet
    extras = record.inlet, record.flow, record.volume, record.weights, record.duration
    if size > _SHORT or len(time) < 12 or any(one is not None for one in extras):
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
    size, count = key[0], len(records)
    typical = np.linspace(0, 2 ** key[1], size)
    template = single_stack(
        model, Record(typical, typical * np.exp(-8 * typical / typical[-1]), input="pulse"), options
    )
    time, readings, roots = np.zeros((3, count, size))
    for row, record in enumerate(records):
        own = len(record.time)
        time[row, :own], time[row, own:] = record.time, record.time[-1]
        readings[row, :own], roots[row, :own] = record.outlet, 1
    centred = roots * (readings - readings.sum(axis=1, keepdims=True) / roots.sum(axis=1, keepdims=True))

    def own_parts(objective: Objective) -> tuple:
        misfit: Any = objective.projection.misfit
        return (
            misfit.predictor.predictor.plan.time,
            misfit.readings,
            misfit.root_weights,
            objective.projection.scale,
        )

    repeated = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), template.exact)
    scales = np.sqrt(FLAT_COST / np.sum(centred**2, axis=1))
    exact = eqx.tree_at(own_parts, repeated, (time, readings, roots, scales))
    guesses = functools.partial(first_guesses, model, outline_of_pulses(time, readings, roots > 0))
    return Stack(
        template.problem, exact, None, _population(template.problem, template.exact, guesses, options)
    )
