"""A network with equations among its parts, as one system.

Dead times at its two ends shift the inlet and the readings. Any other is a pipe, whose outlet is what
entered it earlier. Flow elements take part by their linear equations.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.models.base import Model, parts_of
from rtdjax.models.elements import Delay, Tanks
from rtdjax.models.equations import ODE
from rtdjax.models.networks import Assembly, Parallel, Recycle, Series
from rtdjax.numerics.dependence import depends_on_first
from rtdjax.simulation.ode.steady_state import steady_state
from rtdjax.simulation.ode.system import Pipe, System, as_vector, plain_system
from rtdjax.simulation.state_space import Sizes, realise, sizes_needed

# A jump that goes round a loop unmixed stays one. It is followed until nothing is left of it.
_UNMIXED = 1 / 64
# For a loop with neither states nor dead time on its way. One is enough if that way is linear.
_NEWTON_STEPS = 8
# In the search for the steady state, what has no dynamics of its own settles this much faster than the
# record.
_PROMPT = 1e6


class _Pass(NamedTuple):
    """One evaluation of the network. Each part notes its rates, and each pipe what enters it, by place.

    `settling` is the length of the record while the steady state is sought, and else None.
    """

    time: Array
    states: Array
    leaving: Any
    rates: dict[int, Array]
    entering: dict[int, Array]
    settling: Array | None = None

    def trial(self) -> "_Pass":
        return self._replace(rates={}, entering={})


# From what enters a part to what leaves it.
_Part = Callable[[_Pass, Array], Array]


def network_system(network: Model, sizes: Sizes) -> System:
    chain, wiring = _chain(network), _Wiring(sizes)
    before = list(itertools.takewhile(_is_delay, chain))
    after = list(itertools.takewhile(_is_delay, reversed(chain)))
    whole = wiring.series(chain[len(before) : len(chain) - len(after)])

    def evaluated(t: Array, x: Array, u: Array, w: Array, span: Array | None = None) -> tuple[Array, Array]:
        outlet = whole(noted := _Pass(t, x, w, {}, {}, span), u[0])
        rates, entering = ([own[key] for key in sorted(own)] for own in (noted.rates, noted.entering))
        return jnp.concatenate(rates), jnp.stack([outlet, *entering])

    def start(t: Array, u: Array, span: Array) -> tuple[Array, Array]:
        def field(both: Array) -> Array:
            x, w = jnp.split(both, [wiring.states])
            rates, watched = evaluated(t, x, u, w, span)
            return jnp.append(rates, (watched[1:] - w) * _PROMPT / span)

        guess = jnp.concatenate([*(own(u) for own in wiring.guesses), jnp.full(len(wiring.pipes), u[0])])
        states, filling = jnp.split(steady_state(field, guess, span), [wiring.states])
        return states, filling

    return System(
        lambda *signals: evaluated(*signals)[0],
        lambda *signals: evaluated(*signals)[1],
        lambda t, watched, u: watched,
        start,
        [sum(one.delay for one in before) if before else None],
        [sum(one.delay for one in after) if after else None],
        jnp.concatenate(wiring.switching_times),
        tuple(wiring.pipes),
    )


def _is_delay(part: Any) -> bool:
    return isinstance(part, Delay)


def _chain(part: Any) -> list[Any]:
    """Parts in series. The dead times of an ODE become parts of their own."""
    if isinstance(part, Series):
        return [link for own in part.parts for link in _chain(own)]
    if not isinstance(part, ODE):
        return _chain(part.network()) if isinstance(part, Assembly) else [part]
    before, after = (list(map(Delay, own.values())) for own in (part.input_delays(), part.output_delays()))
    return [*before, part, *after]


class _Wiring:
    """Gives each part its place among the states and pipes as it builds it."""

    def __init__(self, sizes: Sizes) -> None:
        self.sizes, self.states = sizes, 0
        self.pipes: list[Pipe] = []
        self.guesses: list[Callable[[Array], Array]] = []
        self.switching_times: list[Array] = []

    def series(self, chain: list[Any]) -> _Part:
        parts = [self._part(link) for link in chain]
        return lambda now, inlet: functools.reduce(lambda signal, part: part(now, signal), parts, inlet)

    def _part(self, part: Any) -> _Part:
        match part:
            case ODE():
                return self._equations(part)
            case Delay():
                return self._pipe(part.delay)
            case Parallel():
                branches = [self.series(_chain(branch)) for branch in part.branches]
                pairs = list(zip(part.shares(), branches, strict=True))
                return lambda now, inlet: jnp.asarray(sum(share * own(now, inlet) for share, own in pairs))
            case Recycle():
                return self._loop(part)
        return self._linear(part)

    def _place(self, count: int, guess: Callable[[Array], Array]) -> slice:
        self.guesses.append(guess)
        self.states += count
        return slice(self.states - count, self.states)

    def _equations(self, model: ODE) -> _Part:
        system = plain_system(model)
        self.switching_times.append(system.switching_times)
        place = self._place(
            len(model.states), lambda u: as_vector(model.steady_guess(u), model.states, "steady_guess")
        )

        def part(now: _Pass, inlet: Array) -> Array:
            x, u = now.states[place], inlet[None]
            if now.settling is not None and (given := model.initial_state(u)) is not None:
                rates = (as_vector(given, model.states, "initial_state") - x) * _PROMPT / now.settling
            else:
                rates = system.rates(now.time, x, u, now.leaving)
            now.rates[place.start] = rates
            return system.outputs(now.time, x, u)[0]

        return part

    def _linear(self, element: Model) -> _Part:
        a, b, taps = realise(element, self.sizes)
        for name, needed in sizes_needed(element, 0.0).items():
            b = jnp.where(needed <= getattr(self.sizes, name), b, jnp.nan)
        if not b.size:
            return lambda now, inlet: taps.d[0] * inlet
        place, is_tapped = self._place(b.size, lambda u: jnp.full(b.size, u[0])), _has_feedthrough(element)

        def part(now: _Pass, inlet: Array) -> Array:
            now.rates[place.start] = a @ now.states[place] + b * inlet
            return taps.c[0] @ now.states[place] + (taps.d[0] * inlet if is_tapped else 0)

        return part

    def _pipe(self, delay: Array) -> _Part:
        place = len(self.pipes)
        self.pipes.append(Pipe(delay, None))

        def part(now: _Pass, inlet: Array) -> Array:
            now.entering[place] = inlet
            return now.leaving[place]

        return part

    def _loop(self, loop: Recycle) -> _Part:
        first, fraction = len(self.pipes), loop.fraction
        forward, *backward = (self.series(_chain(leg)) for leg in parts_of(loop))

        def returning(now: _Pass, outlet: Array) -> Array:
            return backward[0](now, outlet) if backward else outlet

        def way_round(mixed: Array, dead_times: int) -> Array:
            """What comes back without passing a state, after at most so many pipes."""
            now = _Pass(jnp.zeros(()), jnp.zeros(self.states), [jnp.zeros(())] * len(self.pipes), {}, {})
            back = mixed
            for _ in range(dead_times + 1):
                back = returning(now, forward(now, mixed))
                now = now._replace(leaving=[now.entering.get(n, own) for n, own in enumerate(now.leaving)])
            return back

        inside = self.pipes[first:]
        is_instant, is_unmixed = (depends_on_first(way_round, np.zeros(()), n) for n in (0, len(inside)))
        smoothing = (_UNMIXED if is_unmixed else 1) / max(len(inside), 1)
        self.pipes[first:] = [Pipe(one.delay, min(one.smoothing or 1, smoothing)) for one in inside]

        def part(now: _Pass, inlet: Array) -> Array:
            def mixture(mixed: Array) -> Array:
                return (1 - fraction) * inlet + fraction * returning(now.trial(), forward(now.trial(), mixed))

            outlet = forward(now, _fixed_point(mixture, inlet) if is_instant else mixture(inlet))
            returning(now, outlet)
            return outlet

        return part


def _has_feedthrough(element: Model) -> bool:
    """Of the built-in elements with states, only a fraction of a tank lets a little through at once."""
    return isinstance(element, Tanks) or hasattr(element, "state_space")


def _fixed_point(function: Callable[[Array], Array], guess: Array) -> Array:
    def improve(_: Array, x: Array) -> Array:
        value, slope = jax.jvp(function, (x,), (jnp.ones(()),))
        return x + (value - x) / (1 - slope)

    found = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, guess)
    return jnp.where(
        jnp.abs(function(found) - found) <= 1e-9 * (jnp.abs(found) + jnp.abs(guess)), found, jnp.nan
    )
