"""The settings of a solve, in the form that compiled programs take."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from rtdjax.models.column import USUAL_CELLS
from rtdjax.numerics.arrays import STATIC, Scalar, light_module
from rtdjax.simulation.engines import Diffrax
from rtdjax.simulation.state_space import Sizes

T = TypeVar("T")
# Cells that are in turn this share wider and narrower make several times the error of even ones.
_SKEW = 0.5


@light_module
class Method:
    """An engine whose numbers are arrays, so that another tolerance needs no new program."""

    tolerance: Scalar
    most_steps: Scalar
    step: Scalar | None
    solver: Any = dataclasses.field(metadata=STATIC)
    # How it is differentiated: "forward", "reverse", or "either" way by the whole Jacobian.
    mode: str = dataclasses.field(metadata=STATIC)
    sizes: Sizes = dataclasses.field(metadata=STATIC)
    # The mesh of each column, as `on_mesh` takes it.
    cells: int = dataclasses.field(metadata=STATIC)
    skew: Scalar


def method_of(engine: Diffrax) -> Method:
    return Method(
        np.float64(engine.tolerance),
        np.float64(engine.max_steps),
        None if engine.step is None else np.float64(engine.step),
        "nonstiff" if engine.solver == "auto" else engine.solver,
        "reverse" if engine.adjoint == "reverse" else "either",
        engine.sizes or Sizes(),
        engine.cells or USUAL_CELLS,
        np.float64(0),
    )


def with_methods(tree: T, change: Callable[[Method], Method]) -> T:
    """Apply `change` to every `Method` in a pytree."""

    def is_method(node: object) -> bool:
        return isinstance(node, Method)

    return jax.tree.map(lambda node: change(node) if is_method(node) else node, tree, is_leaf=is_method)


def methods_in(tree: PyTree) -> list[Method]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Method))
    return [node for node in nodes if isinstance(node, Method)]


def skewed(method: Method) -> Method:
    """Return a worse mesh for the same program. What that changes is a cautious estimate of the error."""
    return dataclasses.replace(method, skew=np.float64(_SKEW))


def in_mode(tree: T, mode: str) -> T:
    """Set the mode of differentiation of every `Method` in a pytree."""
    return with_methods(tree, lambda method: dataclasses.replace(method, mode=mode))
