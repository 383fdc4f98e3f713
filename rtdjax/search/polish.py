"""From a good candidate to a verified optimum, across bounds, kinks and jumps."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from rtdjax.problems.curvature import Curvature, curvature, linearise
from rtdjax.problems.fronts import Restart, changed
from rtdjax.problems.objective import SearchObjective
from rtdjax.problems.problem import Problem
from rtdjax.search.budget import is_out_of_time
from rtdjax.search.descent import BOLD, PERFECT, TOLERANCE, descend
from rtdjax.search.own_refiner import own_refinement
from rtdjax.search.quasi_newton import QUASI_NEWTON, in_angles, quasi_newton

METHODS = ("levenberg-marquardt", *QUASI_NEWTON)
# This close to a face of the unit cube, a parameter is on its bound.
ON_FACE = 1e-5
# An attempt ends when the next step would be shorter than this many standard errors.
_ATTEMPT_ERRORS = 0.02
# A restart that has neither overtaken the best nor halved its cost in this many steps is stuck on a kink.
_RESTART_STEPS = 30
# A brief refinement looks after so many steps whether it still gains. A regular minimum needs fewer.
_BRIEF_STEPS = 25
# Each of these loops ends sooner as soon as it gains nothing.
_MOST_RESTARTS, _MOST_HOPS, _MOST_CYCLES = 5, 20, 6
# A refit tries this many of the local minima that the search found.
_VALLEYS_RETRIED = 3
# A user who allows fewer steps than this is not given more by further cycles.
_FEW_STEPS = 10


class Candidate(NamedTuple):
    unit: np.ndarray
    cost: float
    # What a further step promises to gain, if the descent that ended here could tell.
    gain: float = np.inf


class Solution(NamedTuple):
    """An optimum of the polisher's problem."""

    polisher: "Polisher"
    best: Candidate
    curvature: Curvature
    converged: bool
    # All other local minima that were found, the lowest first.
    others: tuple[Candidate, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.polisher.problem

    def at(self, best: Candidate) -> "Solution":
        return self._replace(best=best, curvature=self.polisher.curvature(best.unit))

    def noting(self, *steps: str) -> "Solution":
        return self._replace(polisher=self.polisher.on(self.problem.noting(*steps))) if steps else self

    def warning(self, *warnings: str) -> "Solution":
        return self._replace(polisher=self.polisher.on(self.problem.warning(*warnings)))


def lower(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.cost)


@dataclasses.dataclass(frozen=True, eq=False)
class Polisher:
    """Local refinement of one problem."""

    problem: Problem
    # A name, or a user's own optimiser.
    method: Any = METHODS[0]
    max_steps: int = 200
    # One of many models in a ranking need not follow a valley that is level to within the noise.
    is_brief: bool = False

    @functools.cached_property
    def objective(self) -> SearchObjective:
        return self.problem.objective()

    @functools.cached_property
    def free(self) -> np.ndarray:
        return np.array([not u.is_fixed for u in self.problem.searched], dtype=bool)

    def on(self, problem: Problem) -> "Polisher":
        return dataclasses.replace(self, problem=problem)

    def values(self, candidate: Candidate) -> np.ndarray:
        return self.objective.space.values(candidate.unit)

    def curvature(self, unit: np.ndarray, is_exact: bool = True) -> Curvature:
        rows = len(self.problem.misfit.readings) + len(self.problem.prior_rows)
        return curvature(self.objective, unit, rows, is_exact)

    def negligible(self, cost: float) -> float:
        """The change of cost that a tenth of a standard error makes."""
        return 0.01 * cost / len(self.problem.rows) + PERFECT

    @property
    def _modest(self) -> float:
        """A damping with which a step across the whole cube must gain ten standard errors to be taken."""
        return 100 / len(self.problem.rows)

    def improves(self, new: Candidate, old: Candidate) -> bool:
        return new.cost < old.cost - self.negligible(old.cost)

    def attempt(
        self, start: np.ndarray, held: np.ndarray | bool = False, steps: int | None = None
    ) -> Candidate:
        """A descent that goes only as far as it takes to tell one local minimum from another."""
        return self.descend(start, held, steps, _ATTEMPT_ERRORS**2 / len(self.problem.rows))

    def descend(
        self,
        start: np.ndarray,
        held: np.ndarray | bool = False,
        steps: int | None = None,
        tolerance: float = TOLERANCE,
    ) -> Candidate:
        if not self.free.size:  # every parameter is linear
            stage = self.objective.stage
            local = linearise(self.objective.projection, *stage.with_jacobian(np.zeros((1, stage.width))))
            return Candidate(start, float(np.nan_to_num(np.asarray(local.products)[0, -1, -1], nan=np.inf)))
        moving, steps = self.free & ~np.asarray(held), min(steps or self.max_steps, self.max_steps)
        if not (isinstance(self.method, str) and self.method == METHODS[0]) and moving.any():
            objective, is_named = self.problem.objective(in_stages=False), isinstance(self.method, str)
            refine = (
                quasi_newton(self.method, steps) if is_named else own_refinement(self.method, self.max_steps)
            )
            return Candidate(*in_angles(refine, objective, start, moving))
        ends = descend(self.objective, start[None], steps, BOLD, moving, tolerance)
        can_tell = np.array_equal(moving, self.free) and ends.damping[0] <= self._modest
        return Candidate(ends.unit[0], float(ends.cost[0]), float(ends.gain[0]) if can_tell else np.inf)

    def evaluate(self, unit: np.ndarray) -> Candidate:
        return self.descend(unit, held=True)

    def attempt_from(self, restart: Restart, steps: int | None = None) -> Candidate:
        held = np.arange(len(restart.values)) == restart.held
        return self.attempt(self.objective.space.locate(restart.values), held, steps)

    def moved(self, candidate: Candidate, index: int, value: float) -> np.ndarray:
        """The point at which one parameter has another value, and the others theirs as far as allowed."""
        return self.objective.space.locate(changed(self.values(candidate), index, value))

    def polish(self, best: Candidate) -> Solution:
        """Gradient methods stop too readily, so the result counts as converged only if it is level."""
        if not self.free.size:
            return Solution(self, best, self.curvature(best.unit), True)
        best, fronts = self._finished(self._restarted(best)), self.problem.fronts
        for cycles_left in reversed(range(_MOST_CYCLES if self.max_steps >= _FEW_STEPS else 1)):
            local = self.curvature(best.unit, is_exact=not is_out_of_time())
            if (self.problem.jumps or fronts.any_is_sharp(local.jacobian)) and (
                hop := self.hop(best)
            ) is not best:
                best = self._finished(hop)
                local = self.curvature(best.unit)
            if self._is_level(best):
                return Solution(self, best, local, True)
            if not cycles_left or is_out_of_time():
                break
            # On a kink, only the parameters that move no front can be level.
            settled = lower(best, self.descend(best.unit, fronts.moving))
            if self.improves(onward := self.attempt(settled.unit), settled):
                settled = self._finished(onward)
            if not self.improves(settled, best) and self._is_level(best, fronts.moving):
                return Solution(self, best, local, True)
            best = settled
        return Solution(self, best, self.curvature(best.unit, is_exact=not is_out_of_time()), False)

    def refit(self, earlier: Solution) -> Solution:
        """Starts from the optimum of a problem that differs little, and from its other local minima."""
        others = self.attempt_other_minima(earlier)
        return self.polish(lower(self.descend(earlier.best.unit), *others))._replace(others=tuple(others))

    def attempt_other_minima(self, earlier: Solution) -> list[Candidate]:
        return [
            self.attempt(other.unit, steps=_RESTART_STEPS) for other in earlier.others[1:_VALLEYS_RETRIED]
        ]

    def _restarted(self, best: Candidate) -> Candidate:
        for _ in range(_MOST_RESTARTS if best.cost > PERFECT else 0):
            before = best
            for restart in self.problem.fronts.restarts(self.values(best)):
                candidate = self.attempt_from(restart, _RESTART_STEPS)
                if restart.held is not None:
                    candidate = self._while_halving(candidate, best)
                best = lower(best, candidate)
            if not self.improves(best, before):
                break
        return best

    def _while_halving(self, candidate: Candidate, best: Candidate) -> Candidate:
        """With little noise, the way to the best may be a long and narrow valley."""
        for _ in range(_MOST_RESTARTS):
            before, candidate = candidate, self.attempt(candidate.unit, steps=_RESTART_STEPS)
            if not best.cost < candidate.cost < before.cost / 2:
                break
        return candidate

    def hop(self, best: Candidate) -> Candidate:
        """Move each front by whole samples for as long as that helps."""
        fronts, space = self.problem.fronts, self.objective.space
        for _ in range(_MOST_HOPS if fronts.moving.any() and best.cost > PERFECT else 0):
            hopped = lower(
                *(self.evaluate(space.locate(values)) for values in fronts.hops(self.values(best)))
            )
            if not self.improves(hopped, best):
                break
            best = lower(hopped, self.attempt(hopped.unit, fronts.moving))
            best = lower(best, self.attempt(best.unit))
        return best

    def _finished(self, best: Candidate) -> Candidate:
        """Descends until the minimum is reached to full precision."""
        steps = _BRIEF_STEPS if self.is_brief else self.max_steps
        for _ in range(max(self.max_steps // steps, 1)):
            if best.gain <= TOLERANCE * best.cost:
                break
            before, best = best, lower(self.descend(best.unit, steps=steps), best)
            if not self.improves(best, before):
                break
        return best

    def _is_level(self, best: Candidate, held: np.ndarray | bool = False) -> bool:
        """Whether a modest Gauss-Newton step within the bounds would gain next to nothing."""
        if best.gain < self.negligible(best.cost) < np.inf or best.cost < PERFECT:
            return True
        ends = descend(self.objective, best.unit[None], 1, self._modest, self.free & ~np.asarray(held))
        return bool(np.isfinite(ends.cost[0]) and ends.gain[0] < self.negligible(best.cost))
