"""A model together with the data it is fitted to. `fit` knows nothing else of either."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rtdjax.data.record import Note
from rtdjax.problems.problem import Problem
from rtdjax.simulation.engines import Diffrax


@eqx.filter_jit
def _evaluate(predictor: Callable[[dict[str, Any]], Any], values: dict[str, Any]) -> Any:
    return predictor(values)


class Subject(abc.ABC):
    """`data` is None when the subject comes from a saved result."""

    data: Any
    time_unit: str = ""
    time_parameters: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    steps: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()

    @abc.abstractmethod
    def problem(self) -> Problem:
        """The problem that the search solves."""

    def final_problem(self, values: Mapping[str, float], engine: Diffrax | None) -> Problem | None:
        """The problem on the chosen engine, if the search used another, sized for these values."""
        return None

    @abc.abstractmethod
    def fitted(self, values: Mapping[str, Any]) -> Any:
        """The model with these values."""

    @abc.abstractmethod
    def predictor(self, data: Any = None, inlet: Any = None) -> Callable[[dict[str, Any]], Any]:
        """A module that gives the outputs for some parameters; by default for the fitted data."""

    def predict(self, values: Mapping[str, float], data: Any, inlet: Any) -> Any:
        arrays = {name: np.asarray(value) for name, value in values.items()}
        return jax.tree.map(np.asarray, _evaluate(self.predictor(data, inlet), arrays))

    def chained(self, values: Mapping[str, float], slopes: Mapping[str, Any]) -> Mapping[str, Any]:
        """Derivatives with respect to the fit's parameters, from those with respect to the model's."""
        return slopes

    def stiffer(self, values: Mapping[str, float] | None) -> "Subject | None":
        """With an implicit solver, if the explicit one struggled at these values or found none."""
        return None

    def experiments(self, values: Mapping[str, float]) -> list[dict[str, Any]]:
        """What a saved result keeps of each experiment of a joint fit."""
        return []

    @abc.abstractmethod
    def describe(self, values: Mapping[str, float], digits: int) -> str: ...

    def describe_test(self) -> str:
        return ""

    @abc.abstractmethod
    def fingerprint(self) -> str: ...

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """What a saved result needs in order to predict, with its "kind"."""
