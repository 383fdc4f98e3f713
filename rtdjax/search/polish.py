"""From a good candidate to a verified optimum, across bounds, kinks and jumps.

A front that crosses a sample puts a kink or a jump in the sum of squares, where gradient
methods stall. They also report success too readily. So the result is checked by its gradient.
"""

import itertools

import numpy as np

from rtdjax.numerics.program import program
from rtdjax.problems.curvature import Curvature, curvature, gauss_newton_curvature
from rtdjax.problems.objective import Objective
from rtdjax.problems.problem import FLAT_COST, Problem
from rtdjax.search.refinement import Candidate, refine

# A cost this small is the rounding of the simulation.
PERFECT = 1e-17 * FLAT_COST
ON_FACE = 1e-5
_MOST_CYCLES = 6
_cost = program(Objective.cost)


class Polisher:
    def __init__(self, problem: Problem, method: str, max_steps: int) -> None:
        self.problem, self.method, self.max_steps = problem, method, max_steps
        self.objective = problem.objective()
        self.free = np.array([not u.is_fixed for u in problem.searched], dtype=bool)
        self.fronts = self.free & np.array([u.front_scale > 0 for u in problem.searched], dtype=bool)
        gaps = np.concatenate([np.diff(series.time) for series in problem.series])
        self.gap = float(np.median(gaps[gaps > 0])) if np.any(gaps > 0) else 0.0
        self.count = len(problem.rows)

    def on(self, problem: Problem) -> "Polisher":
        return type(self)(problem, self.method, self.max_steps)

    def curvature(self, unit: np.ndarray) -> Curvature:
        return curvature(self.objective, unit)

    def negligible(self, cost: float) -> float:
        """A change of cost worth a tenth of a standard error."""
        return 0.01 * cost / self.count + PERFECT

    def descend(self, start: np.ndarray, held: np.ndarray | bool = False) -> Candidate:
        if not self.free.size:  # every parameter is linear
            residuals = self.objective.scale * self.curvature(start).residuals
            return Candidate(start, float(np.nan_to_num(residuals @ residuals, nan=np.inf)))
        moving = self.free & ~np.asarray(held)
        return refine(self.objective, self.method, start, moving, self.max_steps if moving.any() else 1)

    def price(self, unit: np.ndarray) -> Candidate:
        return self.descend(unit, held=True)

    def moved(self, unit: np.ndarray, index: int, value: float) -> np.ndarray:
        """The point at which one parameter has another value, and the others theirs as far as allowed."""
        values = np.array(self.objective.space.values(unit))
        values[index] = value
        return self.objective.space.locate(values)

    def polish(self, best: Candidate) -> tuple[Candidate, Curvature, bool]:
        """The optimum, the derivatives there, and whether it is one."""
        if not self.free.size:
            return best, self.curvature(best.unit), True
        best = self._other_cells(self._part_fronts(self._revive(best)))
        cycles = _MOST_CYCLES if self.max_steps >= 10 else 1
        for cycle in range(cycles):
            best = self._onto_faces(best)
            local = self.curvature(best.unit)
            if self._may_jump(local) and (hopped := self.hop(best)) is not best:
                best = self._onto_faces(hopped)
                local = self.curvature(best.unit)
            if self._is_level(best, local, held=False):
                return best, local, True
            if cycle == cycles - 1:
                break
            on_face = (best.unit == 0) | (best.unit == 1)
            settled = self._lower(best, self.descend(best.unit, on_face))
            settled = self._lower(settled, self.descend(settled.unit, on_face | self.fronts))
            settled = self._lower(settled, self.descend(settled.unit))
            stuck = settled.cost > best.cost - self.negligible(best.cost)
            if stuck and self._is_level(best, local, held=self.fronts):
                return best, local, True
            best = settled
        return best, self.curvature(best.unit), False

    def without_branch(self, best: Candidate, index: int, allowance: float) -> Candidate:
        """With the fraction at `index` on a bound, if that costs no more than `allowance`."""
        held = np.arange(len(best.unit)) == index
        # Of an ordered pair the larger takes over, as a chest's mixed zone does, and the smaller steps back.
        names, values = (
            [u.name for u in self.problem.searched],
            np.array(self.objective.space.values(best.unit)),
        )
        for small, large in (map(names.index, pair) for pair in self.problem.order):
            values[large], values[small] = (
                values[small if best.unit[index] > 0.5 else large],
                values[small] / 2,
            )
        for face, start in ((0.0, self.objective.space.locate(values)), (1.0, best.unit))[
            : 1 + (best.unit[index] < 1)
        ]:
            simpler = self.descend(np.where(held, face, start), held)
            if simpler.cost <= best.cost + allowance + self.negligible(best.cost):
                return simpler
        return best

    @staticmethod
    def _lower(one: Candidate, other: Candidate) -> Candidate:
        return other if other.cost < one.cost else one

    def _revive(self, best: Candidate) -> Candidate:
        """A time constant far below the sampling gap has no slope left to climb back by."""
        for index, u in enumerate(self.problem.searched):
            too_quick = (
                u.declaration.domain == "time"
                and self.objective.space.values(best.unit)[index] < self.gap / 3
            )
            if too_quick and self.free[index] and best.cost > PERFECT:
                best = self._lower(best, self.descend(self.moved(best.unit, index, self.gap)))
        return best

    def _part_fronts(self, best: Candidate) -> Candidate:
        """A weak front that has slid in behind a strong one hides there; try it from further out."""
        searched, values = self.problem.searched, np.array(self.objective.space.values(best.unit))
        lags = [value for u, value in zip(searched, values, strict=True) if u.declaration.domain == "time"]
        fronts = sorted(np.flatnonzero(self.fronts).tolist(), key=values.__getitem__)
        for earlier, later in itertools.pairwise(fronts if lags and best.cost > PERFECT else ()):
            if values[later] - values[earlier] < 1.5 * min(lags) + 2 * self.gap:
                further = values[later] + 6 * max(min(lags), self.gap)
                best = self._lower(best, self.descend(self.moved(best.unit, later, further)))
        return best

    def _quick(self, best: Candidate, gaps: float) -> np.ndarray:
        """Which lags are shorter than so many sampling gaps."""
        lags = self.free & np.array(
            [u.declaration.domain == "time" for u in self.problem.searched], dtype=bool
        )
        return lags & (np.array(self.objective.space.values(best.unit)) < gaps * self.gap)

    def beside(self, best: Candidate) -> list[Candidate]:
        """The best with each front a little earlier or later. A kink can hide that one side is level."""
        values, found = self.objective.space.values(best.unit), []
        for index in np.flatnonzero(self.fronts).tolist() if self._quick(best, 0.7).any() else ():
            for shift in np.array([-0.4, -0.15, 0.15, 0.4]) * self.gap:
                found.append(
                    self.descend(
                        self.moved(best.unit, index, values[index] + shift), np.arange(len(values)) == index
                    )
                )
        return found

    def _other_cells(self, best: Candidate) -> Candidate:
        """Where a lag is no longer than the sampling gap, a front has an optimum between each two samples."""
        searched, space = self.problem.searched, self.objective.space
        for _ in range(5):
            values, before = np.array(space.values(best.unit)), best
            quick = self._quick(best, 1.5)
            if not quick.any() or best.cost < PERFECT:
                break
            for index, cells in itertools.product(np.flatnonzero(self.fronts), (-0.5, 0.5, 1.5)):
                start, cell = np.where(quick, self.gap / 3, values), self.gap * searched[index].front_scale
                start[index] = (values[index] // cell + cells) * cell
                if start[index] > 0:
                    settled = self.descend(space.locate(start), held=np.arange(len(start)) == index)
                    best = self._lower(best, self.descend(settled.unit))
            if best.cost > before.cost - self.negligible(before.cost):
                break
        return best

    def _may_jump(self, local: Curvature) -> bool:
        """Whether a front rises within about a sample: its derivative is then missing or lopsided."""
        slopes = np.abs(local.jacobian[:, : len(self.fronts)][:, self.fronts])
        return (
            bool(np.any(np.abs(np.diff(slopes, axis=0)).sum(axis=0) >= 0.5 * slopes.sum(axis=0)))
            or self.problem.jumps
        )

    def hop(self, best: Candidate) -> Candidate:
        """Move each front by whole samples for as long as that helps."""
        for _ in range(20 if self.fronts.any() and best.cost > PERFECT else 0):
            values = self.objective.space.values(best.unit)
            trials = [
                self.price(self.moved(best.unit, index, values[index] + samples * self.gap * u.front_scale))
                for index, u in enumerate(self.problem.searched)
                if self.fronts[index]
                for samples in (-2, -1, -0.4, 0.4, 1, 2)
            ]
            hopped = min(trials, key=lambda trial: trial.cost)
            if hopped.cost >= best.cost - self.negligible(best.cost):
                break
            best = self._lower(hopped, self.descend(hopped.unit, self.fronts))
            best = self._lower(best, self.descend(best.unit))
        return best

    def _onto_faces(self, best: Candidate) -> Candidate:
        """Put what has crept up to a bound exactly on it."""
        near = self.free & (np.minimum(best.unit, 1 - best.unit) < ON_FACE)
        if not near.any():
            return best
        snapped = self.descend(np.where(near, np.round(best.unit), best.unit), held=near)
        return snapped if snapped.cost <= best.cost + self.negligible(best.cost) / 100 else best

    def _is_level(self, best: Candidate, local: Curvature, held: np.ndarray | bool) -> bool:
        """Whether a modest Gauss-Newton step within the bounds would gain next to nothing."""
        if best.cost < PERFECT:
            return True
        if not np.all(np.isfinite(local.jacobian)):
            return False
        return self.gauss_newton_step(best.unit, local, held, 100 / self.count)[1] < self.negligible(
            best.cost
        )

    def gauss_newton_step(
        self, unit: np.ndarray, local: Curvature, held: np.ndarray | bool, damping: float
    ) -> tuple[np.ndarray, float]:
        """The move in the unit cube, and the fall in cost that it promises. `damping` multiplies the cost."""
        count, linear, scale = len(unit), self.objective.linear, self.objective.scale
        inside = (local.values[count:] > linear.low) & (local.values[count:] < linear.high)
        residuals, solved = scale * local.residuals, local.jacobian[:, count:][:, inside]
        columns = local.jacobian[:, :count] @ (scale * self.objective.space.slopes(unit))
        if solved.size:
            basis = solved / np.maximum(np.linalg.norm(solved, axis=0), 1e-300)
            columns = columns - basis @ np.linalg.lstsq(basis, columns)[0]
        slope, move = columns.T @ residuals, np.zeros(count)
        blocked = ((unit < ON_FACE) & (slope > 0)) | ((unit > 1 - ON_FACE) & (slope < 0))
        if (moving := self.free & ~blocked & ~np.asarray(held)).any():
            normal = columns.T @ columns + damping * (residuals @ residuals) * np.eye(count)
            move[moving] = -np.linalg.lstsq(normal[np.ix_(moving, moving)], slope[moving])[0]
        return move, float(-slope @ move)


class FirstOrderPolisher(Polisher):
    """Steps on the host with Gauss-Newton's Hessian, so that a costly misfit compiles quickly."""

    def curvature(self, unit: np.ndarray) -> Curvature:
        return gauss_newton_curvature(self.objective, unit)

    def price(self, unit: np.ndarray) -> Candidate:
        return Candidate(unit, float(_cost(self.objective, unit)))

    def descend(self, start: np.ndarray, held: np.ndarray | bool = False) -> Candidate:
        def priced(unit: np.ndarray) -> tuple[Candidate, Curvature]:
            local = self.curvature(unit)
            cost = np.sum((self.objective.scale * local.residuals) ** 2)
            return Candidate(
                unit, float(cost) if np.all(np.isfinite(local.hessian + cost)) else np.inf
            ), local

        (best, local), damping = priced(start), 0.1
        for _ in range(self.max_steps if np.isfinite(best.cost) else 0):
            move, gain = self.gauss_newton_step(best.unit, local, held, damping)
            if gain < self.negligible(best.cost) / 30:
                break
            trial = priced(np.clip(best.unit + move, 0, 1))
            (best, local), damping = (
                (trial, damping / 7) if trial[0].cost < best.cost else ((best, local), damping * 10)
            )
        return best
