"""A network with equations among its parts, as one system.

Dead times at its two ends shift the inlet and the readings. Any other is a pipe, whose outlet is what
entered it earlier. Flow elements take part by their linear equations.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from rtdjax.models.base import Model, parts_of
from rtdjax.models.elements import Delay, Tanks
from rtdjax.models.equations import ODE
from rtdjax.models.networks import Assembly, Parallel, Recycle, Series
from rtdjax.models.states import as_state, size_of
from rtdjax.numerics.arrays import Scalar
from rtdjax.numerics.dependence import depends_on_first
from rtdjax.simulation.ode.steady_state import steady_state
from rtdjax.simulation.ode.system import Pipe, System, plain_system
from rtdjax.simulation.state_space import Sizes, realise, sizes_needed

# A jump that goes round a loop unmixed stays one. It is followed until nothing is left of it.
_UNMIXED = 1 / 64
# For a loop with neither states nor dead time on its way. One is enough if that way is linear.
NEWTON_STEPS = 8
# In the search for the steady state, what has no dynamics of its own settles this much faster than the
# record.
_RELAXATION_RATE = 1e6


class Evaluation(NamedTuple):
    """One evaluation of the network, in which each part records its rates and each pipe what enters it.

    `settling` is the length of the record while the steady state is sought, and else None.
    """

    time: Array
    states: Array
    leaving: Array | list[Array]
    rates: dict[int, Array]
    entering: dict[int, Array]
    settling: Array | None = None

    def trial(self) -> "Evaluation":
        """Return a copy whose records are thrown away."""
        return self._replace(rates={}, entering={})


# A part of the network, as a function from what enters it to what leaves it.
_Part = Callable[[Evaluation, Array], Array]


def network_system(network: Model, sizes: Sizes) -> System:
    """Return the system of a network, with its outlet and what enters each pipe as watched signals."""
    chain = chain_of(network)
    wiring = Wiring(sizes)
    before = list(itertools.takewhile(_is_delay, chain))
    after = list(itertools.takewhile(_is_delay, reversed(chain)))
    whole = wiring.series(chain[len(before) : len(chain) - len(after)])
    return wiring.system(
        lambda now, u: whole(now, u[0])[None],
        lambda u: u,
        [sum(part.delay for part in before) if before else None],
        [sum(part.delay for part in after) if after else None],
    )


def _is_delay(part: Model | ODE) -> bool:
    return isinstance(part, Delay)


def chain_of(part: Model | ODE) -> list[PyTree]:
    """Flatten a part into a list of parts in series. The dead times of an ODE become separate parts."""
    if isinstance(part, Series):
        return [link for inner in part.parts for link in chain_of(inner)]
    if isinstance(part, Assembly):
        return chain_of(part.network())
    if isinstance(part, ODE):
        return [*map(Delay, part.input_delays().values()), part, *map(Delay, part.output_delays().values())]
    return [part]


class Wiring:
    """A builder that turns each part into a function, and allocates its states and pipes."""

    def __init__(self, sizes: Sizes) -> None:
        self.sizes = sizes
        self.states = 0
        self.pipes: list[Pipe] = []
        self.guesses: list[Callable[[Array], Array]] = []
        self.switching_times: list[Array] = []

    def system(
        self,
        outputs: Callable[[Evaluation, Array], Array],
        usual_level: Callable[[Array], Array],
        input_delays: Sequence[Scalar | None],
        output_delays: Sequence[Scalar | None],
    ) -> System:
        """Finish the system, given a function that evaluates all parts for some inputs.

        `usual_level` takes the inputs to the one signal from which the steady state is sought.
        """

        def evaluate(
            t: Array, x: Array, u: Array, leaving: Array, span: Array | None = None
        ) -> tuple[Array, Array]:
            evaluation = Evaluation(t, x, leaving, {}, {}, span)
            readings = outputs(evaluation, u)
            rates = [evaluation.rates[index] for index in sorted(evaluation.rates)]
            entering = [evaluation.entering[index] for index in sorted(evaluation.entering)]
            return jnp.concatenate(rates or [-x]), jnp.append(readings, jnp.array(entering))

        def start(t: Array, u: Array, span: Array) -> tuple[Array, Array]:
            def field(unknowns: Array) -> Array:
                x, leaving = jnp.split(unknowns, [self.states])
                rates, watched = evaluate(t, x, u, leaving, span)
                return jnp.append(rates, (watched[len(output_delays) :] - leaving) * _RELAXATION_RATE / span)

            level = usual_level(u)
            guess = jnp.concatenate(
                [*(guess_for(level) for guess_for in self.guesses), jnp.full(len(self.pipes), level[0])]
            )
            states, filling = jnp.split(steady_state(field, guess, span), [self.states])
            return states, filling

        if not self.states:  # the solver needs one, though pipes and junctions have none
            self._allocate(1, lambda _: jnp.zeros(1))
        return System(
            lambda *signals: evaluate(*signals)[0],
            lambda *signals: evaluate(*signals)[1],
            lambda t, watched, u: watched,
            start,
            list(input_delays),
            list(output_delays),
            jnp.concatenate([jnp.zeros(0), *self.switching_times]),
            tuple(self.pipes),
        )

    def passes_at_once(self, part: _Part, through_pipes: bool = False) -> bool:
        """Return whether some of what enters a part leaves it without passing a state."""

        def leaving_for(entering: Array) -> Array:
            now = Evaluation(jnp.zeros(()), jnp.zeros(self.states), [jnp.zeros(())] * len(self.pipes), {}, {})
            outlet = part(now, entering)
            for _ in range(len(now.entering) if through_pipes else 0):
                leaving = [now.entering.get(index, signal) for index, signal in enumerate(now.leaving)]
                now = now._replace(leaving=leaving)
                outlet = part(now, entering)
            return outlet

        return depends_on_first(leaving_for, np.zeros(()))

    def mark_loop(self, first: int, last: int, is_unmixed: bool) -> None:
        """Note that these pipes lie in a loop, so that a sharp change comes round again."""
        inside = self.pipes[first:last]
        smoothing = (_UNMIXED if is_unmixed else 1) / max(len(inside), 1)
        self.pipes[first:last] = [Pipe(pipe.delay, min(pipe.smoothing or 1, smoothing)) for pipe in inside]

    def series(self, chain: Sequence[Model | ODE]) -> _Part:
        parts = [self._part(link) for link in chain]
        return lambda now, inlet: functools.reduce(lambda signal, part: part(now, signal), parts, inlet)

    def _part(self, part: Model | ODE) -> _Part:
        match part:
            case ODE():
                return self._equations(part)
            case Delay():
                return self._pipe(part.delay)
            case Parallel():
                branches = [self.series(chain_of(branch)) for branch in part.branches]
                pairs = list(zip(part.shares(), branches, strict=True))
                return lambda now, inlet: jnp.asarray(
                    sum(share * branch(now, inlet) for share, branch in pairs)
                )
            case Recycle():
                return self._loop(part)
        return self._linear(part)

    def _allocate(self, count: int, guess: Callable[[Array], Array]) -> slice:
        """Reserve `count` states, with a function of the inputs that guesses their steady values."""
        self.guesses.append(guess)
        self.states += count
        return slice(self.states - count, self.states)

    def _equations(self, model: ODE) -> _Part:
        system = plain_system(model)
        self.switching_times.append(system.switching_times)
        indices = self._allocate(
            size_of(model.states), lambda u: as_state(model.states, model.steady_guess(u), "steady_guess")
        )

        def part(now: Evaluation, inlet: Array) -> Array:
            x = now.states[indices]
            u = inlet[None]
            if now.settling is not None and (given := model.initial_state(u)) is not None:
                initial = as_state(model.states, given, "initial_state")
                rates = (initial - x) * _RELAXATION_RATE / now.settling
            else:
                rates = system.rates(now.time, x, u, now.leaving)  # type: ignore
            now.rates[indices.start] = rates
            return system.read(now.time, x, u, jnp.zeros(0))[0]

        return part

    def _linear(self, element: Model) -> _Part:
        a, b, taps = realise(element, self.sizes)
        for name, needed in sizes_needed(element, 0.0).items():
            b = jnp.where(needed <= getattr(self.sizes, name), b, jnp.nan)
        if not b.size:
            return lambda now, inlet: taps.d[0] * inlet
        indices = self._allocate(b.size, lambda u: jnp.full(b.size, u[0]))
        has_feedthrough = _has_feedthrough(element)

        def part(now: Evaluation, inlet: Array) -> Array:
            now.rates[indices.start] = a @ now.states[indices] + b * inlet
            return taps.c[0] @ now.states[indices] + (taps.d[0] * inlet if has_feedthrough else 0)

        return part

    def _pipe(self, delay: Array) -> _Part:
        index = len(self.pipes)
        self.pipes.append(Pipe(delay, None))

        def part(now: Evaluation, inlet: Array) -> Array:
            now.entering[index] = inlet
            return now.leaving[index]

        return part

    def _loop(self, loop: Recycle) -> _Part:
        first = len(self.pipes)
        fraction = loop.fraction
        forward, *backward = (self.series(chain_of(leg)) for leg in parts_of(loop))

        def returning(now: Evaluation, outlet: Array) -> Array:
            return backward[0](now, outlet) if backward else outlet

        def way_round(now: Evaluation, mixed: Array) -> Array:
            return returning(now, forward(now, mixed))

        is_algebraic = self.passes_at_once(way_round)
        self.mark_loop(first, len(self.pipes), self.passes_at_once(way_round, through_pipes=True))

        def part(now: Evaluation, inlet: Array) -> Array:
            def mixture(mixed: Array) -> Array:
                return (1 - fraction) * inlet + fraction * way_round(now.trial(), mixed)

            outlet = forward(now, _fixed_point(mixture, inlet) if is_algebraic else mixture(inlet))
            returning(now, outlet)
            return outlet

        return part


def _has_feedthrough(element: Model) -> bool:
    """Return whether some of the inlet may leave at once, as it does from a fraction of a tank."""
    return isinstance(element, Tanks) or hasattr(element, "state_space")


def _fixed_point(function: Callable[[Array], Array], guess: Array) -> Array:
    """Solve x = function(x) by Newton's method, or return NaN if that does not converge."""

    def newton_step(_: Array, x: Array) -> Array:
        value, derivative = jax.jvp(function, (x,), (jnp.ones(()),))
        return x + (value - x) / (1 - derivative)

    root = jax.lax.fori_loop(0, NEWTON_STEPS, newton_step, guess)
    has_converged = jnp.abs(function(root) - root) <= 1e-9 * (jnp.abs(root) + jnp.abs(guess))
    return jnp.where(has_converged, root, jnp.nan)
