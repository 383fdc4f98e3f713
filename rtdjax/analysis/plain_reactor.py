"""Reaction with SciPy, which takes any rate law, follows a varying feed and finds further steady states."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline
from scipy.optimize import root

from rtdjax.analysis.reacting_flow import Chemistry, one_pass
from rtdjax.errors import InputError, ModelWarning
from rtdjax.models.base import Model
from rtdjax.models.networks import Recycle
from rtdjax.numerics.arrays import Scalar
from rtdjax.simulation.stages import mean_of
from rtdjax.simulation.state_space import realise, sizes_for
from rtdjax.simulation.tabulation import step_table

_MOST_PASSES = 500
# Other steady states are sought from so many points on the course of a batch. Its feed is seeded with this
# share of every species, for a reaction that needs its own product.
_STARTS, _SEED = 12, 1e-3
# As shares of the feed: a state that is off balance by less is steady, and two so close are one.
_BALANCED, _SAME = 1e-6, 1e-4


@dataclasses.dataclass(frozen=True)
class PlainReactor:
    """Its streams are in the chemistry's scales, and `time` has one entry if they are steady.

    One that `looks_further` warns of several steady states, and of none.
    """

    rate: Chemistry
    time: np.ndarray
    looks_further: bool = True

    def plug_flow(self, stream: np.ndarray, delay: Scalar) -> np.ndarray:
        delay = float(delay)
        return self._batch(self._delayed(stream, delay), [0, delay])[..., -1] if delay else stream

    def segregated(self, model: Model, stream: np.ndarray) -> np.ndarray:
        edges, cumulative = step_table(model, 1e-8 if len(self.time) == 1 else 1e-5)
        ages = np.append(0, (edges[1:] + edges[:-1]) / 2)
        shares = np.diff(cumulative, prepend=0)
        shares[-1] += 1 - cumulative[-1]
        reacted = self._batch(stream, ages)
        if len(self.time) == 1:
            return reacted @ shares
        parcels = [share * self._delayed(reacted[..., k], ages[k]) for k, share in enumerate(shares)]
        return np.sum(parcels, axis=0)

    def maximum_mixedness(self, model: Model, stream: np.ndarray) -> np.ndarray:
        """Solve Zwietering's equation for the amount (1 - F)·(c - feed), which needs no E(t)."""
        table = step_table(model)

        def change(age: float, amount: np.ndarray) -> np.ndarray:
            survival = max(1 - float(np.interp(age, *table)), 1e-12)
            return -survival * self.rate(stream + amount / survival)

        # A tighter tolerance would only follow the corners of the table.
        amount = np.zeros_like(stream)
        # In legs, so that the solver cannot stride from the empty tail over the whole curve.
        stops = np.unique([0, table.ages[-1], *map(table.quantile, 1 - np.geomspace(1e-8, 1, 9))])[::-1]
        # At a jump of F(t), they lie closer than the solver can step.
        stops = stops[np.append(-np.diff(stops) > 1e-9 * stops[:-1], True)]
        for older, younger in zip(stops[:-1], stops[1:], strict=True):
            amount = self._integrate(change, amount, [older, younger], rtol=1e-7, atol=1e-14)[..., -1]
        return stream + amount

    def mixed(self, element: Model, stream: np.ndarray) -> np.ndarray:
        system = realise(element, sizes_for(element, 0.0))
        a, b, c, d = (np.asarray(part) for part in (system.a, system.b, system.taps.c[0], system.taps.d[0]))
        first = stream[:, 0]

        def change(states: np.ndarray, feed: np.ndarray) -> np.ndarray:
            return states @ a.T + np.outer(feed, b) + self.rate(states)

        # The steady state is reached by integrating for a long time at the first feed.
        slowest = 1 / np.abs(np.linalg.eigvals(a).real).min() + mean_of(element)
        filled = np.repeat(stream[:, :1], b.size, axis=1)
        states = self._integrate(lambda _, x: change(x, first), filled, [0, 100 * slowest])[..., -1:]
        if self.looks_further:
            # The imbalance of each state, as the change that flow alone would need to make up for it.
            inverse = np.linalg.inv(a).T
            self._check_steady_states(
                element,
                first,
                states[..., 0],
                lambda x: change(x, first) @ inverse,
                lambda x: x @ c + d * first,
            )
        if len(time := self.time) > 1:
            feed = make_interp_spline(time, stream.T, k=1)
            options = {"rtol": 1e-7, "atol": 1e-9, "max_step": time[1] - time[0]}
            states = self._integrate(lambda t, x: change(x, feed(t)), states[..., 0], time, **options)
        return np.einsum("snt,n->st", states, c) + d * stream

    def loop(self, model: Recycle, stream: np.ndarray) -> np.ndarray:
        """Solve for the steady state, then iterate the whole outlet to a fixed point."""
        steady, first = dataclasses.replace(self, time=self.time[:1], looks_further=False), stream[:, :1]

        def imbalance(outlet: np.ndarray) -> np.ndarray:
            return one_pass(model, outlet, first, steady) - outlet

        outlet = np.repeat(_root(imbalance, first + imbalance(first)), len(self.time), axis=1)
        quiet = dataclasses.replace(self, looks_further=False)
        for _ in range(_MOST_PASSES):
            outlet, previous = one_pass(model, outlet, stream, quiet), outlet
            if _share(outlet - previous, outlet) < 1e-5 * (1 - float(model.fraction)):
                break
        else:
            raise InputError(
                "The reacting recycle loop does not settle. Check the rate, or lower the recycled fraction."
            )
        if self.looks_further:
            one_pass(model, outlet[:, :1], first, dataclasses.replace(steady, looks_further=True))
            self._check_steady_states(model, first[:, 0], outlet[:, :1], imbalance, lambda x: x[:, 0])
        return outlet

    def _check_steady_states(
        self,
        model: Model,
        feed: np.ndarray,
        reached: np.ndarray,
        imbalance: Callable[[np.ndarray], np.ndarray],
        outlet_of: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """Warn unless the state that was `reached` is steady, and the only one that can be found."""
        if _share(imbalance(reached), reached) > _SAME:
            message = f"The reaction in {model} does not settle, so its outlet is that of one moment."
            warnings.warn(f"{message} Follow it in time with reacting_outlet.", ModelWarning, stacklevel=2)
            return
        outlets = [outlet_of(reached)]
        for start in self._course_of_batch(feed, mean_of(model)):
            with contextlib.suppress(InputError), np.errstate(all="ignore"):
                state = _root(imbalance, np.broadcast_to(start[:, None], reached.shape))
                outlet = outlet_of(state)
                is_steady = _share(imbalance(state), state) < _BALANCED
                if is_steady and all(_share(outlet - other, other) > _SAME for other in outlets):
                    outlets.append(outlet)
        if len(outlets) > 1:
            ordered = outlets[0], *sorted(outlets[1:], key=tuple)
            texts = [_in_words(outlet * self.rate.scales) for outlet in ordered]
            warnings.warn(
                f"There are several steady states in {model}: {len(outlets)} were found. The one shown has "
                f"the outlet {texts[0]}; the others, stable or not, have {' and '.join(texts[1:])}. Which "
                "one a reactor runs in depends on how it was started.",
                ModelWarning,
                stacklevel=2,
            )

    def _course_of_batch(self, feed: np.ndarray, mean: float) -> np.ndarray:
        """Return compositions at even distances along the way of a batch, from the feed to its end."""
        ages = np.append(0, mean * np.geomspace(1e-6, 1e3, 400))
        try:
            course = self._batch(feed[:, None] + _SEED, ages)[:, 0].T
        except InputError:  # a batch may run away where a vessel does not
            return feed[None]
        way = np.cumsum(np.append(0, np.linalg.norm(np.diff(course, axis=0), axis=1)))
        return np.column_stack([np.interp(np.linspace(0, way[-1], _STARTS), way, row) for row in course.T])

    def _delayed(self, stream: np.ndarray, delay: float) -> np.ndarray:
        return np.array([np.interp(self.time - delay, self.time, row) for row in stream])

    def _batch(self, stream: np.ndarray, ages: Sequence[float] | np.ndarray) -> np.ndarray:
        """React each column of the stream as a batch. Return it at each of the `ages`, which start at 0."""
        # With the species of a column side by side, the Jacobian is banded.
        band = {"lband": len(stream) - 1, "uband": len(stream) - 1}
        return self._integrate(lambda _, c: self.rate(c.T).T, stream.T, ages, **band).swapaxes(0, 1)

    def _integrate(
        self,
        change: Callable[[float, np.ndarray], np.ndarray],
        start: np.ndarray,
        times: Sequence[float] | np.ndarray,
        **options: Any,
    ) -> np.ndarray:
        """Solve d(state)/dt = change(t, state), and return the state at `times` along a new last axis."""
        options = {"method": "LSODA", "rtol": 1e-9, "atol": 1e-12} | options
        solved = solve_ivp(
            lambda t, flat: change(t, flat.reshape(start.shape)).ravel(),
            (times[0], times[-1]),
            start.ravel(),
            t_eval=times,
            **options,
        )
        if not (solved.success and np.all(np.isfinite(solved.y))):
            raise InputError(
                "The reaction could not be integrated. Check that the rate stays finite, and its sign."
            )
        return solved.y.reshape(*start.shape, -1)


def _share(difference: np.ndarray, concentrations: np.ndarray) -> float:
    """Return the largest difference as a share of the feed, or of a concentration that has outgrown it."""
    return float(np.max(np.abs(difference) / np.maximum(np.abs(concentrations), 1)))


def _root(function: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    found = root(
        lambda flat: function(flat.reshape(start.shape)).ravel(), start.ravel(), options={"eps": 1e-10}
    )
    return found.x.reshape(start.shape)


def _in_words(outlet: np.ndarray) -> str:
    numbers = ", ".join(f"{value:.4g}" for value in outlet)
    return numbers if len(outlet) == 1 else f"({numbers})"
