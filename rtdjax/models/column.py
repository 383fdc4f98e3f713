"""A column with axial dispersion, for which the user writes only the local rates."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from rtdjax.errors import InputError, check_choice
from rtdjax.models.equations import ODE, equations_in
from rtdjax.models.indices import check_indices
from rtdjax.models.parameters import parameter
from rtdjax.models.states import as_vector
from rtdjax.numerics.arrays import Scalar
from rtdjax.numerics.lobatto import lobatto

T = TypeVar("T")

# Each cell holds a polynomial of this degree. The outlet's error falls as the eighth power of its width.
DEGREE = 4
USUAL_CELLS, MOST_CELLS = 32, 256


class Column(ODE):
    """A packed bed, pipe or stream with Danckwerts' conditions at both ends. Subclass it and give `reaction`.

    The `mobile` species flow and disperse, and the `immobile` ones stay. Each mobile species is an input, its
    feed, and an output, unless `inputs` or `outputs` names only some. The column starts steady.
    """

    tau: Float[Array, ""] = parameter("time")
    peclet: Float[Array, ""] = parameter("positive", bounds=(0.1, 1e3))
    # The widths of the cells. They are set only inside a solve.
    _widths: Any = eqx.field(default=None, kw_only=True, repr=False)
    mobile: ClassVar[tuple[str, ...]] = ("c",)
    immobile: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        species = (*self.mobile, *self.immobile)
        is_text = isinstance(self.mobile, str) or isinstance(self.immobile, str)
        if is_text or not self.mobile or len(set(species)) < len(species):
            raise InputError(
                f"Name the species of {type(self).__name__} in tuples, each once and at least one mobile: "
                "mobile, immobile = ('c',), ('q',)."
            )
        for name in (*self.inputs, *(self.outputs if type(self).output is Column.output else ())):
            check_choice("mobile species", name, self.mobile)

    def reaction(self, c: Float[Array, " mobile"], q: Float[Array, " immobile"]) -> Any:
        """Return dc/dt and dq/dt at one place, without the flow. With no immobile species, dc/dt will do."""
        return jnp.zeros_like(c), jnp.zeros_like(q)

    @property
    def states(self) -> dict[str, int]:  # type: ignore
        """The profile of each species, from the inlet to the outlet."""
        return dict.fromkeys((*self.mobile, *self.immobile), DEGREE * len(self._cell_widths()) + 1)

    @property
    def inputs(self) -> tuple[str, ...]:  # type: ignore
        return tuple(self.mobile)

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.outputs or self.mobile)

    def vector_field(self, t: Array, x: Any, u: Array) -> Any:
        profiles, count = jnp.stack(list(x)), len(self.mobile)
        of_mobile, of_immobile = jax.vmap(self._local_rates, 1, 1)(profiles[:count], profiles[count:])
        carried = _transport(profiles[:count], self._feeds(u), self._cell_widths(), self.peclet)
        return [*(carried / self.tau + of_mobile), *of_immobile]

    def output(self, t: Array, x: Any, u: Array) -> Any:
        return [x[name][-1] for name in self.output_names]

    def steady_guess(self, u: Array) -> Any:
        return [*self._feeds(u), *[0.0] * len(self.immobile)]

    def _cell_widths(self) -> Any:
        return np.full(USUAL_CELLS, 1 / USUAL_CELLS) if self._widths is None else self._widths

    def _feeds(self, u: Array) -> Array:
        return jnp.array([u[self.inputs.index(name)] if name in self.inputs else 0.0 for name in self.mobile])

    def _local_rates(self, c: Array, q: Array) -> tuple[Array, Array]:
        rates, method = self.reaction(c, q), f"{type(self).__name__}.reaction"
        is_pair = isinstance(rates, tuple | list) and len(rates) == 2
        if not self.immobile:
            is_pair = is_pair and (
                len(self.mobile) == 1 or rates[1] is None or not jnp.asarray(rates[1]).size
            )
            return as_vector(_flat(rates[0] if is_pair else rates), self.mobile, method), q
        if not is_pair:
            raise InputError(f"{method} must return two things: the rates of c, and those of q.")
        return as_vector(_flat(rates[0]), self.mobile, method), as_vector(
            _flat(rates[1]), self.immobile, method
        )


def _flat(rates: Any) -> Array:
    return jnp.hstack(rates) if isinstance(rates, tuple | list) and rates else jnp.asarray(rates)


def _transport(profiles: Float[Array, "species nodes"], feeds: Array, widths: Array, peclet: Array) -> Array:
    """Return the change by flow and dispersion in one residence time, by Galerkin's method."""
    weights, derivative = lobatto(DEGREE)
    advection = derivative.T * weights
    flows = advection[None] - (advection @ derivative)[None] / (peclet * widths[:, None, None])
    count = len(profiles)
    cells = jnp.concatenate(
        [profiles[:, :-1].reshape(count, -1, DEGREE), profiles[:, DEGREE::DEGREE, None]], axis=2
    )
    gains = jnp.sum(flows[None] * cells[:, :, None, :], axis=3)
    volumes = (widths[:, None] * weights[None])[None]
    zero = jnp.zeros((1, 1))
    return _assembled(gains, feeds[:, None], -profiles[:, -1:]) / _assembled(volumes, zero, zero)


def _assembled(by_cell: Float[Array, "rows cells nodes"], first: Array, last: Array) -> Array:
    """Add up at each node what the cells around it give, and what the two ends do."""
    from_before = jnp.concatenate([first, by_cell[:, :-1, -1]], axis=1)[:, :, None]
    inner = jnp.concatenate([by_cell[:, :, :1] + from_before, by_cell[:, :, 1:-1]], axis=2)
    return jnp.concatenate([inner.reshape(len(by_cell), -1), by_cell[:, -1, -1:] + last], axis=1)


def columns_in(model: PyTree) -> list[Column]:
    return [part for part in equations_in(model) if isinstance(part, Column)]


def cells_of(model: PyTree, state: Any) -> int | None:
    """Return the number of cells of the mesh that a column's given profiles lie on, if they tell."""
    if not isinstance(model, Column):
        return None
    profiles = (
        state.values() if isinstance(state, Mapping) else state if isinstance(state, tuple | list) else ()
    )
    nodes = max(map(jnp.size, profiles), default=1)
    return (nodes - 1) // DEGREE if nodes > 2 * DEGREE else None


def on_mesh(model: T, cells: int, skew: Scalar = 0.0) -> T:
    """Give each column so many cells. With a `skew`, they are in turn that share wider and narrower."""

    def meshed(part: Any) -> Any:
        if not isinstance(part, Column):
            return part
        species = np.zeros(len(part.mobile)), np.zeros(len(part.immobile))
        check_indices(f"{type(part).__name__}.reaction", type(part).reaction, part, *species)
        widths = 1 + skew * (-1.0) ** np.arange(cells)
        return eqx.tree_at(
            lambda column: column._widths, part, widths / jnp.sum(widths), is_leaf=lambda node: node is None
        )

    return (
        jax.tree.map(meshed, model, is_leaf=lambda node: isinstance(node, ODE))
        if columns_in(model)
        else model
    )
