"""The outputs at the times of the readings, from the steps in which those lie."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from rtdjax.simulation.ode.pieces import Pieces, last_not_after
from rtdjax.simulation.ode.schedule import NEVER, Schedule, Signals
from rtdjax.simulation.ode.system import System

# A reading counts as this share later than it is, so that it sees a change at its own time.
_LATER = 1e-12


class Readings:
    """Each output with a dead time has a row of times of its own, and the others share one."""

    def __init__(self, system: System, schedule: Schedule) -> None:
        delays, times = system.output_delays, jnp.asarray(schedule.times)
        owners = [None if delay is None else number for number, delay in enumerate(delays)]
        distinct = list(dict.fromkeys(owners))
        self.times = [times if number is None else times - delays[number] for number in distinct]
        self._placed = [stop_gradient(own + _LATER * jnp.abs(times)) for own in self.times]
        self._rows, self._system, self._start = list(map(distinct.index, owners)), system, schedule.start
        self.count = len(distinct) * len(times)
        self.last = stop_gradient(jnp.max(jnp.stack([own[-1] for own in self.times])))

    def before(self, time: Array) -> Array:
        return jnp.asarray(sum(last_not_after(own, time) + 1 for own in self._placed))

    def next_after(self, time: Array) -> Array:
        times = []
        for own in stop_gradient(self.times):
            place = last_not_after(own, time * (1 + _LATER)) + 1
            times.append(jnp.where(place < len(own), own[jnp.minimum(place, len(own) - 1)], NEVER))
        return jnp.min(jnp.stack(times))

    def outputs(self, steps: Pieces, signals: Signals) -> Float[Array, "times outputs"]:
        """The first of the steps stands for all time before the start."""

        def read(time: Array, placed: Array) -> Array:
            time = jnp.where(placed >= 0, time, 0)
            watched = steps.one(last_not_after(steps.start, placed, 1)).at(time)
            passed = jax.vmap(lambda knots: last_not_after(knots, placed, 1))(signals.knots)
            return self._system.outputs(self._start + time, watched, signals.piece(passed).at(time))

        found = [jax.vmap(read)(*pair) for pair in zip(self.times, self._placed, strict=True)]
        return jnp.stack([found[row][:, number] for number, row in enumerate(self._rows)], axis=1)
