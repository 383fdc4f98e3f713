"""Following an optimum beyond a range that was only made up from a hint."""

import dataclasses
from collections.abc import Callable

import numpy as np

from rtdjax.problems.space import Unknown
from rtdjax.search.polish import ON_FACE, Optimum, Polisher, lower

_MOST_WIDENINGS = 4
# Each adds this many times the range.
_WIDENING = 9


def widened_as_needed(
    polisher: Polisher, optimum: Optimum, search: Callable[[Polisher], Optimum | None]
) -> tuple[Polisher, Optimum]:
    for _ in range(_MOST_WIDENINGS):
        problem = polisher.problem
        wider = {
            u.name: _wider(u, place) for u, place in zip(problem.searched, optimum.best.unit, strict=True)
        }
        if all(wider[u.name] == u for u in problem.searched):
            break
        again = polisher.on(
            dataclasses.replace(problem, unknowns=tuple(wider.get(u.name, u) for u in problem.unknowns))
        )
        onward = again.descend(again.objective.space.locate(polisher.values(optimum.best)))
        found = search(again)
        best = again.polish(lower(onward, found.best) if found else onward)
        if not again.improves(best.best, optimum.best):
            break
        polisher, optimum = again, best
    return polisher, optimum


def _wider(u: Unknown, place: float) -> Unknown:
    if u.widest is None or ON_FACE < place < 1 - ON_FACE:
        return u
    reach = _WIDENING * (u.high - u.low) * np.array([place < 0.5, place > 0.5])
    low, high = np.clip([u.low - reach[0], u.high + reach[1]], *u.widest).tolist()
    return u if (low, high) == (u.low, u.high) else dataclasses.replace(u, low=low, high=high)
