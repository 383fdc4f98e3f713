"""The moments at which the equations change: the knots of the inputs, switching times, and the end."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from rtdjax.simulation.ode.schedule import NEVER, Schedule, Signals
from rtdjax.simulation.ode.system import System

# A change of this share before the end is left out, so that the last readings have a whole step to lie in.
_AT_THE_END = 1e-9
# The equations see a time at least this share away from a switching time, and so on the right side of it.
_ASIDE = 1e-14


class Passed(NamedTuple):
    """How many changes of each input, and which of the switching times."""

    changes: Array
    switches: Array


class Next(NamedTuple):
    """The next event, and what will have passed after it. `pipe` is the one it comes out of, or negative."""

    time: Array
    passed: Passed
    pipe: Array
    is_end: Array


class Events:
    def __init__(self, system: System, schedule: Schedule, end: Array) -> None:
        delays = jnp.array([0.0 if own is None else own for own in system.input_delays]).reshape(-1, 1)
        knots = schedule.signals.knots + delays
        self.signals = schedule.signals._replace(knots=knots)
        self._undelayed = np.array([own is None for own in system.input_delays], dtype=bool)
        self._switches, self._start, self._end = system.switching_times, schedule.start, end

    def none_passed(self) -> Passed:
        return Passed(jnp.zeros(len(self._undelayed), int), jnp.zeros(len(self._switches), bool))

    def inputs(self, passed: Passed) -> Signals:
        return self.signals.piece(passed.changes)

    def next(self, passed: Passed, now: Array, arrivals: Array) -> Next:
        """Events of one moment come one by one, since each may move with a parameter of its own."""
        knots = self.signals.piece(passed.changes + 1).knots
        switches = jnp.where(passed.switches, NEVER, self._switches - self._start)
        times = jnp.concatenate([knots, switches, arrivals, jnp.full(1, NEVER)])
        first = jnp.argmin(stop_gradient(times))
        time, is_first = times[first], np.arange(len(times)) == first
        is_end = time >= self._end * (1 - _AT_THE_END)
        of_inputs, of_switches = jnp.split(is_first, [len(knots), len(knots) + len(switches)])[:2]
        of_inputs |= jnp.any(of_inputs & self._undelayed) & self._undelayed & (knots == time)
        return Next(
            jnp.where(is_end, self._end, jnp.where(time >= now, time, now)),
            Passed(passed.changes + of_inputs, passed.switches | of_switches),
            first - len(knots) - len(switches),
            is_end,
        )

    def clock(self, passed: Passed, elapsed: Array) -> Array:
        """The time as the equations see it."""
        time = self._start + elapsed
        if not len(self._switches):
            return time
        aside = _ASIDE * (jnp.abs(self._switches) + self._end)
        earliest = jnp.max(jnp.where(passed.switches, self._switches + aside, -NEVER))
        latest = jnp.min(jnp.where(passed.switches, NEVER, self._switches - aside))
        return time + stop_gradient(jnp.clip(time, earliest, latest) - time)
