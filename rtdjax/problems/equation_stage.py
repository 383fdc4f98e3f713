"""Solving equations apart from the search, so that all its steps and tolerances share one program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.numerics.arrays import STATIC, AnyArray, light_module
from rtdjax.numerics.program import program, small_program
from rtdjax.numerics.tuning import is_for_accelerator
from rtdjax.problems.objective import Values, Weighted
from rtdjax.problems.space import Unknown
from rtdjax.simulation.ode.method import in_mode
from rtdjax.simulation.stages import Features, Stage

# The share of a parameter's value over which Jacobians are compared: the root of a grid's tolerance.
_DIFFERENCE = 1e-3


@light_module
class SolverStage(Stage):
    """Its features are the outputs with the linear parameters at their `anchors`, and the jacobian by those.

    `order` leads from the searched and then the linear parameters to the `names`.
    """

    predictor: Callable[[Values], Array]
    anchors: Any
    names: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    order: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    # On a grid, a program for second derivatives would take longer than the whole search.
    bends_by_differences: bool = dataclasses.field(metadata=STATIC)

    def features(self, values: AnyArray) -> Features:
        if not len(self.anchors):
            points = np.asarray(values)[:, list(self.order)]
            return (np.stack([_outputs(self.predictor, self.names, point) for point in points]),)
        outputs, jacobian = self._solved(values, self.anchors)
        return outputs, *jacobian[:, self.width :].swapaxes(0, 1)

    def with_jacobian(self, values: AnyArray) -> tuple[Features, Features]:
        outputs, jacobian = self._solved(values, self.anchors)
        changes = self._by_linear(lambda linear: self._solved(values, linear)[1], jacobian)
        return (outputs, *jacobian[:, self.width :].swapaxes(0, 1)), changes

    def second_derivatives(self, values: AnyArray, direction: np.ndarray) -> Features:
        def at(linear: np.ndarray) -> np.ndarray:
            point, towards = np.append(values[0], linear), np.append(direction, 0 * linear)
            differentiate = _difference_of_jacobians if self.bends_by_differences else _second_derivatives
            derivatives = differentiate(
                self.predictor, self.names, *(vector[list(self.order)] for vector in (point, towards))
            )
            return np.asarray(derivatives)[None, np.argsort(self.order)]

        return self._by_linear(at, at(self.anchors))

    def _by_linear(self, function: Callable[[np.ndarray], np.ndarray], anchored: np.ndarray) -> Features:
        """Something that is linear in those parameters, and its jacobian by each: a difference is exact."""
        strides = np.where(self.anchors == 0, 1.0, self.anchors)
        moved = (function(self.anchors + row) for row in np.diag(strides))
        changes = ((outputs - anchored) / stride for outputs, stride in zip(moved, strides, strict=True))
        return tuple(outputs[:, : self.width] for outputs in (anchored, *changes))

    def _solved(self, values: AnyArray, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.hstack([values, np.tile(linear, (len(values), 1))])[:, list(self.order)]
        outputs, jacobian = solved_with_jacobian(self.predictor, self.names, points)
        return outputs, jacobian[:, np.argsort(self.order)]


class _Affine(eqx.Module):
    anchors: Any

    def __call__(self, features: Features, linear: Array) -> Array:
        outputs, *jacobian = features
        return outputs + sum(
            (a - b) * slope for a, b, slope in zip(linear, self.anchors, jacobian, strict=True)
        )


def solver_stages(
    misfit: Weighted, names: tuple[str, ...], in_order: list[Unknown], has_grid: bool
) -> tuple[Stage, Weighted]:
    """The program takes the parameters as `names` has them, whichever turn out to be linear."""
    anchors, places = np.array([u.anchor for u in in_order if u.is_linear]), [u.name for u in in_order]
    order, predictor = tuple(map(places.index, names)), in_mode(misfit.predictor, "forward")
    stage = SolverStage(len(names) - len(anchors), predictor, anchors, names, order, has_grid, is_apart=True)
    return stage, Weighted(_Affine(anchors), misfit.readings, misfit.root_weights)


def solved_with_jacobian(
    predictor: Any, names: tuple[str, ...], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if is_for_accelerator():
        outputs, jacobian = _jacobians(predictor, names, points)
        return np.asarray(outputs), np.asarray(jacobian)
    outputs, jacobian = zip(*(_jacobian(predictor, names, point) for point in points), strict=True)
    return np.stack(outputs), np.stack(jacobian)


@program
def _outputs(predictor: Any, names: tuple[str, ...], point: Array) -> Array:
    return predictor(dict(zip(names, point, strict=True)))


def _linearised(predictor: Any, names: tuple[str, ...], point: Array) -> tuple[Array, Array]:
    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda moved: _outputs(predictor, names, moved), (point,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(names)))


_jacobian = program(_linearised)


@program
def _jacobians(predictor: Any, names: tuple[str, ...], points: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda point: _linearised(predictor, names, point))(points)


def _difference_of_jacobians(
    predictor: Any, names: tuple[str, ...], point: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """Step only upwards, since many parameters may not be negative."""
    step = _DIFFERENCE * (abs(point @ direction) or _DIFFERENCE)
    here, there = solved_with_jacobian(predictor, names, np.stack([point, point + step * direction]))[1]
    return (there - here) / step


@small_program
def _second_derivatives(predictor: Any, names: tuple[str, ...], point: Array, direction: Array) -> Array:
    return jax.jvp(lambda moved: _linearised(predictor, names, moved)[1], (point,), (direction,))[1]
