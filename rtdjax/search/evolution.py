"""Differential evolution on several islands at once, in the unit cube.

Islands never mix, so each can settle on an optimum of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.numerics.program import program
from rtdjax.problems.objective import Objective

_CROSSOVER = 0.9


class Draws(NamedTuple):
    """The random choices of all generations. Drawn beforehand, they cost nothing to compile."""

    partners: Any
    stride: Any
    greedy: Any
    crossed: Any


def evolve(
    objective: Objective,
    population: Float[np.ndarray, "islands members searched"],
    generations: int,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "islands members searched"], Float[np.ndarray, "islands members"]]:
    """The population after some generations, and its costs."""
    population, costs = _evolve(objective, population, draws_for(population.shape, generations, rng))
    return np.asarray(population), np.asarray(costs)


def draws_for(population: tuple[int, ...], generations: int, rng: np.random.Generator) -> Draws:
    islands, members, searched = population
    shape = (generations + 1, islands, members)
    crossed = (rng.random((*shape, searched)) < _CROSSOVER) | (
        rng.integers(searched, size=(*shape, 1)) == np.arange(searched)
    )
    crossed[0] = False  # the first pass only prices the starting population
    others = np.argsort(rng.random((*shape, members - 1)), axis=-1)[..., :3]
    return Draws(
        partners=(np.arange(members)[:, None] + 1 + others) % members,
        stride=rng.uniform(0.4, 0.9, (*shape, 1)),
        greedy=rng.random((*shape, 1)) < np.linspace(0.2, 0.9, generations + 1)[:, None, None, None],
        crossed=crossed,
    )


def evolved(objective: Objective, population: Array, draws: Draws) -> tuple[Array, Array]:
    def propose(members: Array, costs: Array, draw: Draws) -> Array:
        base, plus, minus = (members[draw.partners[:, k]] for k in range(3))
        towards_best = members + draw.stride * (members[None, jnp.argmin(costs)] - members)
        mutant = jnp.where(draw.greedy, towards_best, base) + draw.stride * (plus - minus)
        mutant = jnp.where(mutant < 0, members / 2, jnp.where(mutant > 1, (members + 1) / 2, mutant))
        return jnp.where(draw.crossed, mutant, members)

    def generation(state: tuple[Array, Array], draw: Draws) -> tuple[tuple[Array, Array], None]:
        members, costs = state
        trials = jax.vmap(propose)(members, costs, draw)
        trial_costs = jax.vmap(objective.cost)(trials.reshape(costs.size, -1)).reshape(costs.shape)
        better = trial_costs <= costs
        return (jnp.where(better[..., None], trials, members), jnp.minimum(trial_costs, costs)), None

    return jax.lax.scan(generation, (population, jnp.full(population.shape[:2], jnp.inf)), draws)[0]


_evolve = program(evolved)
