"""Fitting any network to one record with the same few compiled programs: roughly, then exactly."""

import dataclasses
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from rtdjax.fitting.conclusion import conclude
from rtdjax.fitting.result import Fit
from rtdjax.models.parameters import Declaration
from rtdjax.numerics.inlet import ideal_inlet
from rtdjax.numerics.program import program
from rtdjax.problems.first_guesses import plausible_values
from rtdjax.problems.problem import FLAT_COST, Look
from rtdjax.problems.space import Unknown
from rtdjax.problems.tracer_misfit import TracerOutlet, as_tested
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.problems.tracer_ranges import tracer_unknowns
from rtdjax.search.descent import descend
from rtdjax.search.evolution import MEMBERS, draws_for, search_islands
from rtdjax.search.loop import widened
from rtdjax.search.polish import Candidate, Polisher
from rtdjax.search.rounds import ENOUGH_READINGS
from rtdjax.simulation.screen import Screen, screen
from rtdjax.structure.shapes import PARALLEL, RECYCLE, Shape, sorted_form
from rtdjax.structure.trends import outline
from rtdjax.structure.wiring import ElementSet, Wiring
from rtdjax.uncertainty.covariance import estimate_errors

# A search far smaller than that of a single fit, because there are a thousand networks to try.
_ISLANDS, _GENERATIONS = 6, 5
# Steps of descent: to see whether there is hope, then on a first and on a later attempt, and exactly.
_GLANCE, _FIRST_STEPS, _LATER_STEPS, _EXACT_STEPS = 5, 9, 25, 25
# On the islands that start near known values, the chance that each value is kept.
_KEPT = 0.75
# How many sets of plausible values the trend screen tries.
_DRAWS = 48
_FRACTIONS = {
    PARALLEL: Unknown("fraction", Declaration("fraction"), 1e-4, 1 - 1e-4),
    RECYCLE: Unknown("fraction", Declaration("fraction"), 1e-4, 0.99),
}


class Trial(NamedTuple):
    """A network with values, and the share of the outlet's variation that it leaves unexplained."""

    misfit: float
    shape: Shape


class NetworkFits:
    """`empty` is the record's problem for a model without parameters, under the user's constraints."""

    def __init__(self, empty: TracerProblem, elements: ElementSet, options: dict[str, Any]) -> None:
        self.empty, self.elements, self.options = empty, elements, options
        self._screen = empty.rough(Look.FIRST)
        self._unknowns = {kind: [u] for kind, u in _FRACTIONS.items()}
        for kind, element in elements.mixers.items():
            unknowns = tracer_unknowns(element, empty.inlet, empty.time, empty.outline.typical)
            self._unknowns[kind] = [dataclasses.replace(u, hint=np.nan) for u in unknowns]

    def _problem(self, shape: Shape, exact: bool = False) -> TracerProblem:
        """Only an exact one has the model and its names, which take long to make."""
        part_unknowns = [u for node in shape.nodes() for u in self._unknowns.get(node.kind, ())]
        problem, names = self.empty, map(str, range(len(part_unknowns)))
        if exact:
            model, predictor = self.elements.model(shape), problem.misfit.predictor
            assert isinstance(predictor, TracerOutlet)
            predictor = TracerOutlet(as_tested(model, problem.test), predictor.plan)
            misfit = dataclasses.replace(problem.misfit, predictor=predictor)
            problem, names = dataclasses.replace(problem, model=model, misfit=misfit), model.parameters
        named = [dataclasses.replace(u, name=name) for u, name in zip(part_unknowns, names, strict=True)]
        network = self.elements.wiring(shape, exact)
        return dataclasses.replace(problem, network=network, unknowns=(*named, *problem.unknowns))

    def _rng(self, shape: Shape, attempt: int) -> np.random.Generator:
        """A network's own, so that its result does not depend on where or when it is tried."""
        form = zlib.crc32(repr(sorted_form(shape)).encode())
        return np.random.default_rng([self.options["seed"], attempt, form])

    def _plausible(self, problem: TracerProblem, rng: np.random.Generator, count: int) -> np.ndarray:
        searched = problem.searched
        columns = [plausible_values(u.declaration.domain, problem.outline, rng, count) for u in searched]
        # A number of tanks or a Péclet number is mostly between 1 and 150.
        shapes = [u.declaration.domain == "positive" and u.low < 1 and u.high > 100 for u in searched]
        return np.where(shapes, np.exp(rng.uniform(0, 5, (count, len(searched)))), np.column_stack(columns))

    def roughly(self, shape: Shape, attempt: int = 0, hopeless: float = np.inf) -> Trial:
        """A short search on the screen. Half the islands start near the values that `shape` has.

        It ends early if a few steps leave the misfit above `hopeless`.
        """
        problem, rng, known = self._problem(shape), self._rng(shape, attempt), np.array(shape.all_values())
        objective, values = problem.objective(self._screen), self._plausible(problem, rng, _ISLANDS * MEMBERS)
        kept = (rng.random(values.shape) < _KEPT) & (np.arange(len(values)) < len(values) // 2)[:, None]
        kept[0] = True
        values = np.where(kept & ~np.isnan(known), known, values)
        population = objective.space.locate(values, rng.random(values.shape)).reshape(_ISLANDS, MEMBERS, -1)
        starts = np.full((_ISLANDS, shape.size), np.nan)
        starts[attempt % 2 :: 4] = population[attempt % 2 :: 4, 0]
        draws = draws_for(_ISLANDS, shape.size, _GENERATIONS, rng)
        ends = search_islands(objective, population, draws, starts, _GLANCE)
        if ends.cost.min() < hopeless * FLAT_COST:
            ends = descend(objective, ends.unit, _LATER_STEPS if attempt else _FIRST_STEPS)
        rough_values = objective.space.values(ends.unit[np.argmin(ends.cost)])
        return Trial(float(ends.cost.min()) / FLAT_COST, shape.with_values(iter(rough_values)))

    def thoroughly(self, trial: Trial) -> Trial:
        for attempt in (1, 2, 3):
            trial = min(trial, self.roughly(trial.shape, attempt), key=lambda attempted: attempted.misfit)
        return trial

    def _refined(self, shape: Shape) -> tuple[Polisher, Candidate]:
        problem = self._problem(shape, exact=True)
        polisher = Polisher(problem, max_steps=_EXACT_STEPS)
        best = polisher.attempt(polisher.objective.space.locate(np.array(shape.all_values())))
        return polisher, polisher.hop(best) if problem.jumps else best

    def exactly(self, trial: Trial) -> Trial:
        polisher, best = self._refined(trial.shape)
        return Trial(best.cost / FLAT_COST, trial.shape.with_values(iter(polisher.values(best))))

    def noise_left(self, trial: Trial) -> tuple[float, bool]:
        """How many independent readings this network's residuals hold, and whether they are white."""
        polisher, best = self._refined(trial.shape)
        problem, local = polisher.problem, polisher.curvature(best.unit)
        errors, count = estimate_errors([problem], [local], True)[0], len(problem.rows)
        has_pattern = errors.noise[0].is_correlated or problem.echoes_inlet(local.residuals)
        is_white = count >= ENOUGH_READINGS and not has_pattern
        return count / errors.inflation, is_white or best.cost < 1e-12 * FLAT_COST

    def result(self, trial: Trial) -> Fit:
        polisher, best = self._refined(trial.shape)
        step = "The errors take Gauss-Newton's Hessian; rtdjax fit takes the exact one."
        polisher = polisher.on(polisher.problem.noting(step))
        return conclude(polisher.polish(best), self.options, is_ranked=True)

    def may_give(self, shape: Shape, wanted: tuple[bool, int], horizon: float) -> bool:
        """Whether E(t) has the `wanted` outline for any of some plausible values."""
        problem, rng, time = self._problem(shape), self._rng(shape, 0), np.linspace(0, horizon, 512)
        space, values = problem.objective(self._screen).space, self._plausible(problem, rng, _DRAWS)
        values = widened(space.values(space.locate(values, rng.random(values.shape))), problem.network.size)
        binned = screen(ideal_inlet("pulse"), time, np.ones(len(time)), horizon, 256)
        used = binned.weights > 0
        curves = np.asarray(_densities(problem.network, binned.screen, values))[:, used]
        times = binned.mean_of(time)[used]
        return any(outline(times[1:], curve[1:]) == wanted for curve in curves if np.all(np.isfinite(curve)))


@program
def _densities(wiring: Wiring, on: Screen, values: Array) -> Array:
    return jax.vmap(lambda point: on.outlet(wiring.transfer_function(point, on.s)))(values)
