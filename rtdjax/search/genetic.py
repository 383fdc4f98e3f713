"""Patel's hybrid genetic algorithm (2007, chapter 3), as one compiled program.

It works in the unit cube, whose faces are all the bounds and order constraints of any model.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.errors import InputError, check_whole
from rtdjax.numerics.program import program
from rtdjax.problems.objective import Objective

_WIDEST = 0.5
_MOST_GRADIENTS = 200


@dataclasses.dataclass(frozen=True)
class Genetic:
    """The settings of the genetic algorithm in Patel (2007), Table 3.1; `search="genetic"` takes these.

    Args:
        bits, delay_bits: The length of the code of each parameter.
        population: By default, as many members as there are bits.
        generations: In each iteration.
        crossover, mutation: Their probabilities, for each parameter of each member.
        sites: Where two codes are cut to cross them.
        power: Selection goes by the sum of squares to minus this power.
        contraction: Of the domains, after each iteration, down to `smallest_domain` and back.
        penalty_reduction: Of the weight of the interior penalty, from 1 down to `tolerance`.
        step: The first step of steepest descent, as a share of the vector's length.
        iterations: The most; each has a logarithmic and a linear half.
    """

    bits: int = 7
    delay_bits: int = 10
    population: int | None = None
    generations: int = 10
    crossover: float = 0.98
    mutation: float = 0.2
    sites: int = 2
    power: float = 2.0
    contraction: float = 0.75
    smallest_domain: float = 1e-4
    penalty_reduction: float = 0.75
    step: float = 1e-4
    tolerance: float = 1e-6
    iterations: int = 120

    def __post_init__(self) -> None:
        for name, most in (
            ("bits", 30),
            ("delay_bits", 30),
            ("generations", 10**4),
            ("sites", 30),
            ("iterations", 10**6),
        ):
            check_whole(name, getattr(self, name), 1, most)
        check_whole("population", 2 if self.population is None else self.population, 2, 10**5)
        for name in ("contraction", "smallest_domain", "penalty_reduction", "step", "tolerance"):
            if not 0 < getattr(self, name) < 1:
                raise InputError(f"{name} must be between 0 and 1, not {getattr(self, name)}.")
        if not (0 <= self.crossover <= 1 and 0 <= self.mutation <= 1 and self.power > 0):
            raise InputError("crossover and mutation must be from 0 to 1, and power above zero.")


class _Best(NamedTuple):
    unit: Array
    cost: Array

    def or_better(self, unit: Array, cost: Array) -> "_Best":
        return _Best(jnp.where(cost < self.cost, unit, self.unit), jnp.minimum(cost, self.cost))


def genetic_search(
    objective: Objective, is_delay: np.ndarray, free: np.ndarray, settings: Genetic, rng: np.random.Generator
) -> np.ndarray:
    """The best point found, from a random mean."""
    bits = np.where(is_delay, settings.delay_bits, settings.bits)
    codes = rng.integers(2**bits, size=(settings.population or bits[free].sum(), len(bits)))
    return np.asarray(
        _search(objective, settings, rng.random(len(bits)), codes, bits, free, rng.integers(2**31, size=()))
    )


def mapped(mean: Array, codes: Array, bits: Array, domain: Array, logarithmic: Array) -> Array:
    """Eqs 3.2 and 3.3, with the deviation running from -1 to 1."""
    deviation = 2 * codes / (2**bits - 1)[None] - 1
    return jnp.where(logarithmic, mean[None] * domain**deviation, mean[None] + domain * deviation)


def offspring(codes: Array, costs: Array, bits: Array, settings: Genetic, key: Array) -> Array:
    """Selection by roulette, crossover between neighbours, and mutation of one bit."""
    luck = jax.random.uniform(key, (settings.sites + 4, *codes.shape))
    wheel = jnp.cumsum(jnp.nan_to_num(((costs.min() + 1e-300) / (costs + 1e-300)) ** settings.power) + 1e-300)
    parents = codes[jnp.minimum(jnp.searchsorted(wheel, luck[0, :, 0] * wheel[-1]), len(codes) - 1)]
    pairs = np.arange(len(codes))
    places = (luck[3:] * bits[None, None]).astype(int)
    swapped = jnp.bitwise_xor.reduce((1 << places[1:]) - 1, axis=0) * (luck[1] < settings.crossover)
    swapped, partners = swapped[pairs & ~1], parents[np.minimum(pairs ^ 1, len(codes) - 1)]
    return (parents & ~swapped | partners & swapped) ^ (1 << places[0]) * (luck[2] < settings.mutation)


def _gradient_stage(objective: Objective, best: _Best, free: Array, settings: Genetic) -> _Best:
    """Steepest descent with an interior penalty, whose weight falls whenever a step fails.

    The thesis keeps its step fixed; here it doubles while it succeeds.
    """

    def barrier(unit: Array) -> Array:
        return jnp.sum(free * (1 / (unit + settings.tolerance) + 1 / (1 + settings.tolerance - unit)))

    def attempt(state: Any) -> Any:
        count, weight, step, trial, (unit, cost, slope), best = state
        found_slope, found = jax.jacfwd(lambda own: (objective.cost(own),) * 2, has_aux=True)(trial)
        found = jnp.where(jnp.all((trial >= 0) & (trial <= 1) & jnp.isfinite(found_slope)), found, jnp.inf)
        lower = found + weight * barrier(trial) < cost + weight * barrier(unit)
        unit, cost, slope = (
            jnp.where(lower, new, old) for new, old in ((trial, unit), (found, cost), (found_slope, slope))
        )
        weight = jnp.where(lower, weight, weight * settings.penalty_reduction)
        step = step * jnp.where(lower, 2, 0.25)
        direction = free * (slope + weight * jax.grad(barrier)(unit))
        following = unit - step * jnp.linalg.norm(unit) * direction / (jnp.linalg.norm(direction) + 1e-300)
        return count + 1, weight, step, following, (unit, cost, slope), best.or_better(trial, found)

    start = (0, 1.0, settings.step / 2, best.unit, (best.unit, jnp.inf, 0 * best.unit), best)
    return jax.lax.while_loop(
        lambda s: (s[0] < _MOST_GRADIENTS) & (s[1] >= settings.tolerance), attempt, start
    )[-1]


@program
def _search(
    objective: Objective, settings: Genetic, mean: Array, codes: Array, bits: Array, free: Array, seed: Array
) -> Array:
    sweep = max(int(np.ceil(np.log(settings.smallest_domain / _WIDEST) / np.log(settings.contraction))), 1)

    def half_iteration(state: Any) -> Any:
        number, last_gain, codes, before = state
        contractions = sweep - jnp.abs(number // 2 % (2 * sweep) - sweep)
        domain = jnp.maximum(_WIDEST * settings.contraction**contractions, settings.smallest_domain)

        def generation(carry: tuple[Array, _Best], key: Array) -> tuple[Any, None]:
            codes, best = carry
            units = jnp.where(free[None], mapped(before.unit, codes, bits, domain, number % 2 == 0), 0.5)
            inside = jnp.all((units >= 0) & (units <= 1), axis=1)
            costs = jnp.where(inside, jax.vmap(objective.cost)(jnp.clip(units, 0, 1)), jnp.inf)
            return (
                offspring(codes, costs, bits, settings, key),
                best.or_better(units[costs.argmin()], costs.min()),
            ), None

        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), number), settings.generations)
        (codes, best), _ = jax.lax.scan(generation, (codes, before), keys)
        best = _gradient_stage(objective, best, free, settings)
        # What is left to gain in one valley is left to the refinement that follows.
        return number + 1, jnp.where(best.cost < 0.9 * before.cost, number, last_gain), codes, best

    def going(state: Any) -> Array:
        return (state[0] < 2 * settings.iterations) & (state[0] - state[1] <= 2 * sweep)

    return jax.lax.while_loop(going, half_iteration, (0, 0, codes, _Best(mean, jnp.asarray(jnp.inf))))[
        -1
    ].unit
