"""Differential evolution on several islands at once, in the unit cube.

Islands never mix, so each can settle on an optimum of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.numerics.arrays import AnyArray, array_module
from rtdjax.numerics.program import program
from rtdjax.problems.objective import Objective, Projection
from rtdjax.problems.space import Space
from rtdjax.search.descent import Ends, descend
from rtdjax.search.loop import iterate, narrowed, search_program, widened
from rtdjax.simulation.stages import Features

# On each island: the fewest that leave a member three partners and some choice among them.
MEMBERS = 6
# High, because the parameters of a flow model trade against each other and must move together.
_CROSSOVER = 0.9
_STRIDES = (0.4, 0.9)
# The share of moves that head for the island's best, in the first and the last generation.
_GREED = (0.2, 0.9)


class Draws(NamedTuple):
    """The random choices of all generations. Drawn beforehand, they cost nothing to compile."""

    partners: Any
    stride: Any
    greedy: Any
    crossed: Any


def draws_for(islands: int, searched: int, generations: int, rng: np.random.Generator) -> Draws:
    """The last generation's proposals are never tried."""
    shape = (generations + 1, islands, MEMBERS)
    surely = rng.integers(searched, size=(*shape, 1)) == np.arange(searched)
    others = np.argsort(rng.random((*shape, MEMBERS - 1)), axis=-1)[..., :3]
    return Draws(
        partners=(np.arange(MEMBERS)[:, None] + 1 + others) % MEMBERS,
        stride=rng.uniform(*_STRIDES, (*shape, 1)),
        greedy=rng.random((*shape, 1)) < np.linspace(*_GREED, generations + 1)[:, None, None, None],
        crossed=surely | (rng.random((*shape, searched)) < _CROSSOVER),
    )


def search_islands(
    objective: Objective,
    population: Float[AnyArray, "islands members searched"],
    draws: Draws,
    starts: Float[AnyArray, "islands searched"] | float,
    steps: int,
    moving: Any = True,
) -> Ends:
    """The islands evolve, and the best of each descends into its valley.

    Each row of `starts` that is not NaN, such as a known good guess, descends in place of its island's best.
    """
    width = objective.stage.width
    best = _evolve(
        objective, widened(population, width), draws._replace(crossed=widened(draws.crossed, width))
    )
    xp = array_module(best)
    chosen = xp.where(xp.isnan(starts), narrowed(best, population.shape[-1]), starts)
    return descend(objective, chosen, steps, moving=moving)


@search_program
def _evolve(objective: Objective, population: Any, draws: Draws) -> Float[Array, "islands width"]:
    space, stage, projection = objective.space, objective.stage, objective.projection

    def step(carry: Any) -> Any:
        number, _, values, state = carry
        draw = Draws(*(own[number] for own in draws))
        return number + 1, *_generation(space, projection, *state, stage.features(values), draw)

    state = (population, np.full(population.shape[:2], np.inf), population)
    start = (0, population[:, 0], space.values(population.reshape(-1, stage.width)), state)
    return iterate(lambda carry: carry[0] < len(draws.stride), step, start)[1]


@program
def _generation(
    space: Space,
    projection: Projection,
    members: Array,
    costs: Array,
    trials: Array,
    features: Features,
    draw: Draws,
) -> tuple[Array, Array, tuple[Array, ...]]:
    """Each island's best, the parameters to try next, and the members with their costs and next trials."""

    def propose(members: Array, best: Array, draw: Draws) -> Array:
        base, plus, minus = (members[draw.partners[:, k]] for k in range(3))
        towards_best = members + draw.stride * (best[None] - members)
        mutant = jnp.where(draw.greedy, towards_best, base) + draw.stride * (plus - minus)
        mutant = jnp.where(mutant < 0, members / 2, jnp.where(mutant > 1, (members + 1) / 2, mutant))
        return jnp.where(draw.crossed, mutant, members)

    trial_costs = jax.vmap(projection.cost)(features).reshape(costs.shape)
    members = jnp.where((trial_costs <= costs)[..., None], trials, members)
    costs = jnp.minimum(trial_costs, costs)
    best = members[np.arange(len(members)), costs.argmin(axis=1)]
    trials = jax.vmap(propose)(members, best, draw)
    return best, space.values(trials.reshape(costs.size, -1)), (members, costs, trials)
