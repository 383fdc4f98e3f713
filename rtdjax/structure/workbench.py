"""Fitting any network to one record with the same few compiled programs: roughly, then exactly."""

import dataclasses
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from rtdjax.data.record import Record
from rtdjax.fitting.fit import conclude
from rtdjax.fitting.result import Fit
from rtdjax.models.base import Model
from rtdjax.models.parameters import Declaration
from rtdjax.numerics.inlet import ideal_inlet
from rtdjax.numerics.program import program
from rtdjax.problems.first_guesses import plausible_values
from rtdjax.problems.injection import TracerTest
from rtdjax.problems.problem import FLAT_COST, Problem, Weighted
from rtdjax.problems.space import Unknown
from rtdjax.problems.tracer_problem import TracerSetup
from rtdjax.problems.tracer_subject import TracerSubject
from rtdjax.search.descent import descend_all
from rtdjax.search.evolution import evolve
from rtdjax.search.polish import FirstOrderPolisher, Polisher
from rtdjax.search.refinement import Candidate
from rtdjax.search.rounds import Optimum, Settings
from rtdjax.simulation.screen import Screen, screen
from rtdjax.structure.shapes import PARALLEL, RECYCLE, Shape, sorted_form
from rtdjax.structure.trends import outline
from rtdjax.structure.wiring import Kit, WiredOutlet, Wiring
from rtdjax.uncertainty.covariance import estimate_errors

_ISLANDS = 6
_MEMBERS = 6
_DRAWS = 48
_FRACTIONS = {
    PARALLEL: Unknown("fraction", Declaration("fraction"), 1e-4, 1 - 1e-4),
    RECYCLE: Unknown("fraction", Declaration("fraction"), 1e-4, 0.99),
}


class Trial(NamedTuple):
    """A network with values, and the share of the outlet's variation that it leaves unexplained."""

    misfit: float
    shape: Shape


class Workbench:
    def __init__(self, record: Record, test: TracerTest, kit: Kit, options: dict[str, Any]) -> None:
        self.setup, self.kit, self.options = TracerSetup(record, test), kit, options
        self.unknowns = {kind: self.setup.unknowns(element)[:-2] for kind, element in kit.mixers.items()}
        self.unknowns |= {kind: [u] for kind, u in _FRACTIONS.items()}
        self.binned = self.setup.binned(0)
        self.problem(Shape("bypass"))  # refuses a bad constraint before any work

    def problem(self, shape: Shape, exact: bool = False) -> Problem:
        """Padded with fixed parameters to one of a few sizes."""
        own = [u for node in shape.nodes() for u in self.unknowns.get(node.kind, ())]
        capacity = max((1 << len(own).bit_length()) - 1, 7)
        names = self.kit.model(shape).parameters if exact else map(str, range(len(own)))
        unknowns = [
            dataclasses.replace(u, name=name, hint=np.nan) for u, name in zip(own, names, strict=True)
        ]
        unknowns += [
            Unknown(f"_{place}", Declaration("real"), 0.5, 0.5) for place in range(len(own), capacity)
        ]
        wiring, setup = self.kit.wiring(shape, capacity, exact), self.setup
        if exact:
            misfit = Weighted(WiredOutlet(wiring, setup.plan), setup.readings, setup.root_weights)
        else:
            misfit = Weighted(
                WiredOutlet(wiring, self.binned.screen), self.binned.means, np.sqrt(self.binned.weights)
            )
        problem = dataclasses.replace(setup.problem([*unknowns, *setup.linear], misfit), by_place=True)
        return problem.constrained(self.options["fix"], self.options["bounds"], ())

    def _rng(self, shape: Shape, attempt: int) -> np.random.Generator:
        """A network's own, so that its result does not depend on where or when it is tried."""
        return np.random.default_rng(
            [self.options["seed"], attempt, zlib.crc32(repr(sorted_form(shape)).encode())]
        )

    def _draws(self, problem: Problem, rng: np.random.Generator, count: int) -> np.ndarray:
        columns = (
            plausible_values(u.declaration.domain, self.setup.typical, self.setup.gap, rng, count)
            for u in problem.searched
        )
        values = np.column_stack(list(columns))
        shapes = [u.declaration.domain == "positive" and u.low < 1 and u.high > 100 for u in problem.searched]
        return np.where(shapes, np.exp(rng.uniform(0, 5, values.shape)), values)

    def roughly(self, shape: Shape, attempt: int = 0, hopeless: float = np.inf) -> Trial:
        """A short search on the screen. Half the islands start near the values that `shape` has.

        It ends early if a few steps leave the misfit above `hopeless`.
        """
        problem, rng = self.problem(shape), self._rng(shape, attempt)
        objective, values = problem.objective(), self._draws(problem, rng, _ISLANDS * _MEMBERS)
        known = np.pad(shape.all_values(), (0, values.shape[1] - shape.size), constant_values=np.nan)
        kept = (rng.random(values.shape) < 0.75) & (np.arange(len(values)) < len(values) // 2)[:, None]
        kept[0] = True
        values = np.where(kept & ~np.isnan(known), known, values)
        population = objective.space.locate(values, rng.random(values.shape)).reshape(_ISLANDS, _MEMBERS, -1)
        evolved, costs = evolve(objective, population, 5, rng)
        starts = evolved[np.arange(_ISLANDS), costs.argmin(axis=1)]
        starts[attempt % 2 :: 4] = population[attempt % 2 :: 4, 0]
        units, costs = descend_all(objective, starts, 5)
        if costs.min() < hopeless * FLAT_COST:
            units, costs = descend_all(objective, units, 9 if attempt == 0 else 25)
        found = objective.space.values(units[np.argmin(costs)])
        return Trial(float(costs.min()) / FLAT_COST, shape.with_values(iter(found)))

    def thoroughly(self, trial: Trial) -> Trial:
        for attempt in (1, 2, 3):
            trial = min(trial, self.roughly(trial.shape, attempt), key=lambda one: one.misfit)
        return trial

    def _refined(self, shape: Shape) -> tuple[Polisher, Candidate]:
        polisher = FirstOrderPolisher(self.problem(shape, exact=True), Settings.refine, 25)
        values = np.pad(shape.all_values(), (0, len(polisher.free) - shape.size))
        best = polisher.descend(polisher.objective.space.locate(values))
        return polisher, polisher.hop(best) if polisher.problem.jumps else best

    def exactly(self, trial: Trial) -> Trial:
        polisher, best = self._refined(trial.shape)
        return Trial(
            best.cost / FLAT_COST, trial.shape.with_values(iter(polisher.objective.space.values(best.unit)))
        )

    def noise_left(self, trial: Trial) -> tuple[float, bool]:
        """How many independent readings this network's residuals are worth, and whether they are white."""
        polisher, best = self._refined(trial.shape)
        local = polisher.curvature(best.unit)
        errors = estimate_errors(polisher.problem, local, True, False)
        white = polisher.count >= 100 and not (
            errors.noise[0].is_correlated or polisher.problem.follows_inlet(local.residuals)
        )
        return polisher.count / errors.inflation, white or best.cost < 1e-12 * FLAT_COST

    def result(self, trial: Trial) -> Fit:
        polisher, best = self._refined(trial.shape)
        subject = _WiredSubject(self.kit.model(trial.shape), self.setup.test, self.setup.record)
        subject.steps += ("The errors take Gauss-Newton's Hessian; rtdjax fit takes the exact one.",)
        subject.wiring = self.kit.wiring(trial.shape, len(polisher.free))
        return conclude(subject, polisher, Optimum(*polisher.polish(best), ()), self.options)

    def may_give(self, shape: Shape, wanted: tuple[bool, int], horizon: float) -> bool:
        """Whether E(t) has the `wanted` outline for any of some plausible values."""
        problem, rng, time = self.problem(shape), self._rng(shape, 0), np.linspace(0, horizon, 512)
        space, values = problem.objective().space, self._draws(problem, rng, _DRAWS)
        values = np.column_stack(space.values(space.locate(values, rng.random(values.shape))))
        binned = screen(ideal_inlet("pulse"), time, time, np.ones(len(time)), horizon, 256)
        curves = np.asarray(_densities(self.kit.wiring(shape, values.shape[1]), binned.screen, values))[
            :, binned.weights > 0
        ]
        times = binned.means[binned.weights > 0]
        return any(outline(times[1:], curve[1:]) == wanted for curve in curves if np.all(np.isfinite(curve)))


@program
def _densities(wiring: Wiring, on: Screen, values: Array) -> Array:
    return jax.vmap(lambda own: on.outlet(wiring.transfer_function(own, on.s)))(values)


@program
def _mean_and_slopes(wiring: Wiring, values: Array) -> tuple[Array, Array]:
    def mean(values: Array) -> tuple[Array, ...]:
        return (-wiring.transfer_function(values, jax.numpy.array([1e-40j]))[0].imag / 1e-40,) * 2

    return jax.jacfwd(mean, has_aux=True)(values)


class _WiredSubject(TracerSubject):
    """Takes the mean from the wiring, which spares a compilation for each network."""

    wiring: Wiring

    def mean_and_slopes(self, model: Model) -> tuple[Any, dict[str, Any]]:
        values = np.array(list(model.parameters.values()))
        slopes, mean = _mean_and_slopes(
            self.wiring, np.pad(values, (0, len(self.wiring.steps) // 2 - len(values)))
        )
        return mean, dict(zip(model.parameters, np.asarray(slopes), strict=False))
