"""A flow model as a function of a vector, with the small programs that give its derivatives."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.models.base import Model, forward_kernel, has_few_paths, paths_of
from rtdjax.models.elements import Delay, Tank, Tanks
from rtdjax.models.networks import Parallel
from rtdjax.models.parameters import scalar_slots, scalars_of
from rtdjax.models.paths import closed_form, lag_behind
from rtdjax.numerics.arrays import STATIC, AnyArray, as_float, light_module
from rtdjax.numerics.inversion import Marks, nodes_for, read_table, tabulate
from rtdjax.numerics.program import program, small_program

Vector = Float[Array, " width"]
# A value, and as far as they were asked for its slopes and how those change in one direction.
Expansion = Sequence[Any]

# By the structure of a model: counting its paths takes a twentieth of a fit.
_FEW_PATHS: dict[Any, bool] = {}


class Network(abc.ABC):
    """A flow model as a function of the first `size` values of a vector."""

    # Whether second derivatives can be had.
    can_bend: ClassVar[bool] = True
    # Whether one compiled program serves every network of this class. The search is then compiled with it.
    is_universal: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def transfer_function(self, values: Vector, s: Array) -> Array: ...

    @abc.abstractmethod
    def kernel(self, values: Vector, lags: Array, order: int) -> Array:
        """As `models.base.kernel`."""

    def as_tested(self, tested: Model) -> "Network":
        """For its model within one of the `tracer_effects`."""
        return network_of(tested)

    def responses(
        self, values: AnyArray, direction: np.ndarray, blocks: Sequence[Any], order: int, derivatives: int
    ) -> list[Expansion]:
        """The kernel on each block of lags, with at least so many derivatives, for one row of values."""
        return [_responses(self, values, direction, lags, order, derivatives) for lags in blocks]


@light_module
class ModelNetwork(Network):
    structure: Any = dataclasses.field(metadata=STATIC)
    has_few_paths: bool = dataclasses.field(metadata=STATIC)
    # The model's leaves that are not parameters, with None in the places of those that are.
    others: tuple[Any, ...]
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata=STATIC)
    # For each parameter, its place among the values; -1 for one that is zero.
    places: np.ndarray

    @property
    def size(self) -> int:
        return len(self.places)

    def model(self, values: Vector) -> Model:
        supply = iter(jnp.append(values, 0.0)[self.places])

        def drawn(shape: tuple[int, ...]) -> Array:
            return jnp.stack([drawn(shape[1:]) for _ in range(shape[0])]) if shape else next(supply)

        pairs = zip(self.others, self.shapes, strict=True)
        leaves = [drawn(shape) if leaf is None else leaf for leaf, shape in pairs]
        return jax.tree.unflatten(self.structure, leaves)

    def transfer_function(self, values: Vector, s: Array) -> Array:
        return self.model(values).transfer_function(s)

    def kernel(self, values: Vector, lags: Array, order: int) -> Array:
        return forward_kernel(self.model(values), lags, order)

    def has_closed_form(self, order: int) -> bool:
        return self.has_few_paths and bool(np.all(_closed_paths(self, order)))

    def responses(
        self, values: AnyArray, direction: np.ndarray, blocks: Sequence[Any], order: int, derivatives: int
    ) -> list[Expansion]:
        if not self.has_few_paths:
            return Network.responses(self, values, direction, blocks, order, derivatives)
        # For a closed form, second derivatives are so cheap that one program serves all needs.
        if np.all(_closed_paths(self, order)):
            return Network.responses(self, values, direction, blocks, order, 2)
        # The inversion is most of the work of compiling, and is the same for every model.
        longest, found = np.float64(max(lags.max() for lags in blocks)), []
        about = direction, np.int64(order), longest
        # Second derivatives would double the work of each step, and a fit needs them only at its end.
        parts = 3 if derivatives > 1 else 2
        paths = [_tabulated(own[:parts], *about) for own in _expanded_paths(self, values, direction, longest)]
        for lags in blocks:
            total = [
                np.zeros((1, *rows, len(lags))) for rows in ((), direction.shape, direction.shape)[:parts]
            ]
            for path in paths:
                total = _with_path(total, *path, lags, *about)
            found.append(total)
        return found


def network_of(model: Model, shared: bool = True) -> ModelNetwork:
    """If `shared`, stirred tanks get a dead time of zero, and so need no programs of their own."""
    places = np.arange(len(scalar_slots(model)))
    if shared and all(
        type(part) in (Tank, Tanks) for part in (model.branches if isinstance(model, Parallel) else [model])
    ):
        model, places = Delay(as_float(0.0)) >> model, np.append(-1, places)
    leaves, structure = jax.tree.flatten(model)
    own = {slot.leaf for slot in scalar_slots(model)}
    if structure not in _FEW_PATHS:
        _FEW_PATHS[structure] = has_few_paths(model)
    others = tuple(None if number in own else leaf for number, leaf in enumerate(leaves))
    return ModelNetwork(
        structure, _FEW_PATHS[structure], others, tuple(getattr(leaf, "shape", ()) for leaf in leaves), places
    )


def vector_of(model: Model) -> np.ndarray:
    return np.array([np.asarray(value) for value in scalars_of(model).values()], dtype=float)


def linearised(function: Callable[[Vector], Any], values: Vector, size: int) -> tuple[Any, Any]:
    """The function, and a row of derivatives for each value: zeros beyond the first `size`."""
    value, slopes = jax.vmap(lambda row: jax.jvp(function, (values[:size],), (row,)), out_axes=(None, 0))(
        jnp.eye(size)
    )
    widths = (0, len(values) - size)
    return value, jax.tree.map(lambda own: jnp.pad(own, [widths] + [(0, 0)] * (own.ndim - 1)), slopes)


def _expanded(function: Callable[[Vector], Any], values: Vector, size: int, direction: Vector) -> Expansion:
    first, (_, bends) = jax.jvp(lambda own: linearised(function, own, size), (values,), (direction,))
    return *first, bends


@small_program
def _closed_paths(network: ModelNetwork, order: int) -> Array:
    """Which paths have a closed form. As a program, the answer is kept on disk with the others."""
    paths = paths_of(network.model(jnp.ones(network.size)))
    return jnp.array([closed_form(path, path.time, order) is not None for path in paths])


@program
def _responses(
    network: Network, values: Array, direction: Vector, lags: Array, order: int, derivatives: int
) -> Expansion:
    kernel = functools.partial(network.kernel, lags=lags, order=order)
    if derivatives == 0:
        return [kernel(values[0])[None]]
    if derivatives == 1:
        return [part[None] for part in linearised(kernel, values[0], network.size)]
    return [part[None] for part in _expanded(kernel, values[0], network.size, direction)]


@program
def _expanded_paths(
    network: ModelNetwork, values: Array, direction: Vector, longest: Array
) -> list[Expansion]:
    """Of each path's share of the flow, its dead time, and the log of the rest of its transfer function."""

    def paths(own: Vector) -> list[tuple[Array, ...]]:
        s = nodes_for(longest)
        return [
            (jnp.asarray(path.weight, float), jnp.asarray(path.delay, float), path.log_mixing(s))
            for path in paths_of(network.model(own))
        ]

    return list(zip(*_expanded(paths, values[0], network.size, direction), strict=True))


def _composed(function: Callable[..., Any], inner: Expansion, direction: Vector) -> Expansion:
    """The expansion of a function of something whose expansion is known."""

    def with_slopes(value: Any, slopes: Any) -> tuple[Any, Any]:
        return jax.vmap(lambda slope: jax.jvp(function, value, slope), out_axes=(None, 0))(slopes)

    if len(inner) == 2:
        return with_slopes(*inner)
    value, slopes, bends = inner
    moved = tuple(jnp.tensordot(direction, own, 1) for own in slopes)
    first, (_, second) = jax.jvp(with_slopes, (value, slopes), (moved, bends))
    return *first, second


@program
def _tabulated(path: Expansion, direction: Vector, order: Array, longest: Array) -> tuple[Expansion, Marks]:
    """With the polynomials of its response in place of the logarithms."""

    def with_table(weight: Array, delay: Array, logs: Array) -> tuple[Array, ...]:
        return weight, delay, tabulate(logs, order, longest)[0]

    return _composed(with_table, path, direction), tabulate(path[0][2], order, longest)[1]


@program
def _with_path(
    total: Expansion,
    path: Expansion,
    marks: Marks,
    lags: Array,
    direction: Vector,
    order: Array,
    longest: Array,
) -> Expansion:
    def response(weight: Array, delay: Array, table: Array) -> Array:
        return weight * read_table(table, marks, lag_behind(lags, delay), order, longest)

    return [
        before + own[None] for before, own in zip(total, _composed(response, path, direction), strict=True)
    ]
