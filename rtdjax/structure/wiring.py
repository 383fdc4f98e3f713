"""A network as arrays, so that one compiled program simulates them all.

Its nodes are steps that each fill a register: with an element's transfer function, or with two
earlier registers combined. For the exact response, the network is also multiplied out into
terms that each have a single dead time, which is taken out before the term is inverted.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.models.base import Element, Model, dead_time, log_mixing
from rtdjax.models.elements import Bypass
from rtdjax.models.networks import Parallel, Recycle, Series
from rtdjax.models.parameters import keyword, own_parameters, with_values
from rtdjax.models.paths import lag_behind
from rtdjax.models.tracer_effects import Decaying
from rtdjax.numerics.arrays import light_module, pad, safe_log
from rtdjax.numerics.complex_math import complex_exp, reciprocal
from rtdjax.numerics.inlet import SPIKE
from rtdjax.numerics.inversion import invert, nodes_for
from rtdjax.simulation.network import Network
from rtdjax.structure.shapes import BYPASS, PARALLEL, RECYCLE, SERIES, Shape

_JOINS = (SERIES, PARALLEL, RECYCLE)
# Later passes of a loop than these are smooth, and are inverted together.
_MOST_TERMS = 16
# A product of registers and shares, as sorted pairs of what and how often, and the number of ways to it.
_Terms = dict[tuple[tuple[tuple[str, int], int], ...], float]


class ElementSet:
    """The elements that networks are built from."""

    def __init__(self, elements: Sequence[Element]) -> None:
        self.elements = {keyword(type(element)): element for element in elements}
        self.sizes = {kind: len(element.parameters) for kind, element in self.elements.items()}
        self.mixers = {kind: element for kind, element in self.elements.items() if kind != "bypass"}
        self._delays = {
            kind for kind, element in self.mixers.items() if not isinstance(dead_time(element), float)
        }

    def model(self, shape: Shape) -> Model:
        parts = [self.model(part) for part in shape.parts]
        if shape.kind == SERIES:
            return Series(*parts)
        if shape.kind == PARALLEL:
            return Parallel(*parts, fraction=shape.values[0])
        if shape.kind == RECYCLE:
            return Recycle(parts[0], None if shape.parts[1] == BYPASS else parts[1], shape.values[0])  # type: ignore
        element = self.elements.get(shape.kind, Bypass())
        return with_values(element, dict(zip(element.parameters, shape.values, strict=True)))

    def wiring(self, shape: Shape, exact: bool = False) -> "Wiring":
        """Register 0 holds the bypass. A program has room for 7, 15, 31 and so on parameters."""
        capacity = max((1 << shape.size.bit_length()) - 1, 7)
        steps, kinds, used = [(0, 0, 0, 0)], list(self.mixers), 0
        has_delay, plain = [False], [True]
        own_terms: list[_Terms] = [{(): 1.0}]

        def step(kind: str, first: int = 0, second: int = 0, count: int = 0) -> int:
            nonlocal used
            joins, register = kind in _JOINS, len(steps)
            steps.append(
                (_JOINS.index(kind) if joins else len(_JOINS) + kinds.index(kind), first, second, used)
            )
            has_delay.append(has_delay[first] or has_delay[second] or kind in self._delays)
            plain.append(plain[first] and plain[second] and (joins or kind in ("tank", "delay")))
            if exact:
                whole: _Terms = {((("register", register), 1),): 1.0}
                own_terms.append(
                    _joined(kind, own_terms[first], own_terms[second], used)
                    if joins and has_delay[-1]
                    else whole
                )
            used += count
            return register

        def walk(node: Shape) -> int:
            if node == BYPASS:
                return 0
            parts = [walk(part) for part in node.parts]
            if node.kind == SERIES:
                return functools.reduce(functools.partial(step, SERIES), parts)
            return step(node.kind, *parts, count=len(node.values))

        last, registers = walk(shape), 2 * capacity + 1
        terms = np.zeros((_MOST_TERMS + 1, registers + 2 * capacity + 2))
        offsets = {"register": 0, "taken": registers, "left": registers + capacity}
        chosen = list(own_terms[last].items())[:_MOST_TERMS] if exact else []
        for row, (factors, ways) in zip(terms, chosen, strict=False):
            for (what, index), power in factors:
                row[offsets[what] + index] = power
            row[-2:] = np.log(ways), all(plain[index] for (what, index), _ in factors if what == "register")
        has_rest = exact and len(own_terms[last]) > _MOST_TERMS
        counts = np.array([len(steps), len(chosen), has_rest])
        return Wiring(tuple(self.mixers.values()), pad(np.array(steps), registers), terms, counts)


def _times(first: _Terms, second: _Terms) -> _Terms:
    product: Counter = Counter()
    for one, ways in first.items():
        for other, more in second.items():
            product[tuple(sorted((Counter(dict(one)) + Counter(dict(other))).items()))] += ways * more  # type: ignore
    return _fewest_passes(product)


def _fewest_passes(terms: Any) -> _Terms:
    """One more than are used, to show that there is a rest."""
    return dict(sorted(terms.items(), key=lambda term: sum(power for _, power in term[0]))[: _MOST_TERMS + 1])


def _joined(kind: str, first: _Terms, second: _Terms, fraction: int) -> _Terms:
    taken, left = ({(((what, fraction), 1),): 1.0} for what in ("taken", "left"))
    if kind == SERIES:
        return _times(first, second)
    if kind == PARALLEL:
        return _fewest_passes(_times(taken, first) | _times(left, second))
    way_round, passes = _times(taken, _times(first, second)), _times(left, first)
    total = dict(passes)
    for _ in range(_MOST_TERMS):
        total |= (passes := _times(passes, way_round))
    return _fewest_passes(total)


@light_module
class Wiring(Network):
    """Each of `steps` is an operation, two registers and its first parameter. Each of `terms` holds the
    powers of the registers, the fractions and their complements, the log of its multiplicity, and
    whether it has a value at a lag of exactly zero. `counts` are those of both, and of the rest.
    """

    elements: tuple[Element, ...]
    steps: Any
    terms: Any
    counts: Any
    # The rate at which the tracer decays, if it does.
    decay: Any = None

    # Second derivatives would take longer to compile than a whole search takes.
    can_bend: ClassVar[bool] = False
    is_universal: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return len(self.steps) // 2

    def as_tested(self, tested: Model) -> "Wiring":
        assert isinstance(tested, Decaying)
        return dataclasses.replace(self, decay=tested.rate)

    def registers(self, values: Array, s: Array, with_delays: bool) -> tuple[Array, Array]:
        """Every node's transfer function, and every element's dead time."""
        s = s if self.decay is None else s + self.decay
        spare = jnp.pad(values, (0, max(len(one.parameters) for one in self.elements)))

        def of_element(template: Element, first: Array, second: Array, offset: Array) -> tuple[Array, Array]:
            element = with_values(
                template, {name: spare[offset + k] for k, (name, *_) in enumerate(own_parameters(template))}
            )
            delay = jnp.asarray(dead_time(element), dtype=float)
            bare = not with_delays and not isinstance(dead_time(template), float)
            return complex_exp(log_mixing(element, s)) if bare else element.transfer_function(s), delay

        operations = [
            lambda a, b, offset: (a * b, jnp.zeros(())),
            lambda a, b, offset: (b + spare[offset] * (a - b), jnp.zeros(())),
            lambda a, b, offset: (
                (1 - spare[offset]) * a * reciprocal(1 - spare[offset] * a * b),
                jnp.zeros(()),
            ),
            *(functools.partial(of_element, element) for element in self.elements),
        ]

        def fill(register: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            operation, first, second, offset = jnp.asarray(self.steps)[register]
            value, delay = jax.lax.switch(operation, operations, state[0][first], state[0][second], offset)
            return state[0].at[register].set(value), state[1].at[register].set(delay)

        count = len(self.steps)
        return jax.lax.fori_loop(
            1, self.counts[0], fill, (jnp.ones((count, *s.shape), complex), jnp.zeros(count))
        )

    def transfer_function(self, values: Array, s: Array) -> Array:
        return self.registers(values, s, with_delays=True)[0][self.counts[0] - 1]

    def kernel(self, values: Array, lags: Array, order: int) -> Array:
        """As `models.base.kernel`."""
        count, terms, longest = len(self.steps), jnp.asarray(self.terms), jnp.max(lags)
        s = nodes_for(longest)
        registers, dead_times = self.registers(values, s, with_delays=False)
        shares = jnp.clip(values, 1e-12, 1 - 1e-12)
        weights = terms[:, count:-2] @ jnp.log(jnp.concatenate([shares, 1 - shares])) + terms[:, -2]
        if self.decay is not None:
            weights -= self.decay * (terms[:, :count] @ dead_times)

        def add_term(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            powers, delay = terms[number, :count], terms[number, :count] @ dead_times

            def multiply(register: Array, product: Array) -> Array:
                return jax.lax.fori_loop(
                    0, powers[register].astype(int), lambda _, p: p * registers[register], product
                )

            def rest() -> Array:
                whole = self.transfer_function(values, s)
                return whole - sums[1] + 1e-15 * jnp.abs(jax.lax.stop_gradient(whole))

            def one_term() -> Array:
                return jax.lax.fori_loop(
                    1, self.counts[0], multiply, jnp.full_like(s, jnp.exp(weights[number]))
                )

            transfer, lag = jax.lax.cond(number == self.counts[1], rest, one_term), lag_behind(lags, delay)
            response = invert(safe_log(transfer), lag, order, longest)
            response = jnp.where((order == SPIKE) & (lag == 0) & (terms[number, -1] == 0), 0, response)
            covered = jax.lax.cond(
                self.counts[2] > 0, lambda: sums[1] + transfer * complex_exp(-s * delay), lambda: sums[1]
            )
            return sums[0] + response, covered

        return jax.lax.fori_loop(
            0, self.counts[1] + self.counts[2], add_term, (jnp.zeros_like(lags), jnp.zeros_like(s))
        )[0]
