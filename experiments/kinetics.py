"""Four reaction systems with certified optima, and the manual's dimeriser."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

import rtdjax
from experiments.study import CERTIFIED


class Pinene(rtdjax.ODE):
    p: Array = rtdjax.parameter("positive", (1e-8, 1e-2), shape=5)
    states = ("a", "b", "c", "d", "e")

    def vector_field(self, t: Array, x: Array, u: Array) -> Any:
        return pinene(t, x, self.p)

    def initial_state(self, u: Array) -> Any:
        return [100, 0, 0, 0, 0]


def pinene(t: Any, x: Any, p: Any) -> list[Any]:
    a, _, c, _, e = x
    return [
        -(p[0] + p[1]) * a,
        p[0] * a,
        p[1] * a - (p[2] + p[3]) * c + p[4] * e,
        p[2] * c,
        p[3] * c - p[4] * e,
    ]


class GasOil(rtdjax.ODE):
    p: Array = rtdjax.parameter("positive", (1e-3, 1e3), shape=3)
    states = ("a", "b")

    def vector_field(self, t: Array, x: Array, u: Array) -> Any:
        return [-(self.p[0] + self.p[2]) * x[0] ** 2, self.p[0] * x[0] ** 2 - self.p[1] * x[1]]

    def initial_state(self, u: Array) -> Any:
        return [1, 0]


class Methanol(rtdjax.ODE):
    p: Array = rtdjax.parameter("positive", (1e-6, 1e2), shape=5)
    states = ("a", "b", "c")

    def vector_field(self, t: Array, x: Array, u: Array) -> Any:
        return methanol(t, x, self.p)

    def initial_state(self, u: Array) -> Any:
        return [1, 0, 0]


def methanol(t: Any, x: Any, p: Any) -> list[Any]:
    a, b, _ = x
    share = p[0] / ((p[1] + p[4]) * a + b)
    return [
        -(2 * p[1] - share * b + p[2] + p[3]) * a,
        share * a * (p[1] * a - b) + p[2] * a,
        share * a * (b + p[4] * a) + p[3] * a,
    ]


class Boehm(rtdjax.ODE):
    """Two proteins pair up, enter the nucleus of a cell and leave it again."""

    p: Array = rtdjax.parameter("positive", (1e-5, 1e5), shape=6)
    states = ("A", "B", "AB", "AA", "BB", "nAB", "nAA", "nBB")
    outputs = ("pSTAT5A_rel", "pSTAT5B_rel", "rSTAT5A_rel")

    def vector_field(self, t: Array, x: Array, u: Array) -> Any:
        (a, b), pairs, inside, p, ratio = x[:2], x[2:5], x[5:], self.p, 0.45 / 1.4
        formed = 1.25e-7 * p[5] * jnp.exp(-p[0] * t) * jnp.array([a * b, a**2, b**2])
        entering, leaving = p[np.array([3, 4, 4])] * pairs, p[np.array([1, 2, 2])] * inside
        freed = ratio * leaving - formed
        return jnp.concatenate([freed[0] + 2 * freed[1:], formed - entering, entering / ratio - leaving])

    def output(self, t: Array, x: Array, u: Array) -> Any:
        a, b, mixed, both_a, both_b = x[:5] * np.array([0.107, 0.893, 1, 2 * 0.107, 2 * 0.893])
        all_a, all_b = mixed + a + both_a, mixed + b + both_b
        return [100 * (mixed + both_a) / all_a, 100 * (mixed + both_b) / all_b, 100 * all_a / (all_a + all_b)]

    def initial_state(self, u: Array) -> Any:
        return [143.8668, 63.7332, 0, 0, 0, 0, 0, 0]


class Dimeriser(rtdjax.ODE):
    tau: Array = rtdjax.parameter("time")
    k: Array = rtdjax.parameter("positive", bounds=(1e-3, 10))
    lag: Array = rtdjax.parameter("delay")
    states, inputs, outputs = ("a", "b"), ("feed",), ("b",)

    def vector_field(self, t: Array, x: Array, u: Array) -> Any:
        return dimeriser(x, u[0], self.tau, self.k)

    def input_delays(self) -> Any:
        return {"feed": self.lag}


def dimeriser(x: Any, feed: Any, tau: Any, k: Any) -> list[Any]:
    rate = k * x[0] ** 2
    return [(feed - x[0]) / tau - 2 * rate, rate - x[1] / tau]


class Certified(NamedTuple):
    model: Any
    file: str
    least_squares: float
    deviations: Any = 1.0

    def experiment(self) -> rtdjax.Experiment:
        names, path = list(self.model.output_names), CERTIFIED / self.file
        if path.suffix == ".tsv":
            wide = pd.read_csv(path, sep="\t").pivot(
                index="time", columns="observableId", values="measurement"
            )
            table = wide[names].reset_index().to_numpy()
        else:
            table = np.loadtxt(path)
        weights = np.diag(np.ones(len(names)) / np.square(self.deviations))
        return rtdjax.Experiment(
            table[:, 0], dict(zip(names, table[:, 1:].T, strict=True)), weights=weights, start=0
        )


PROBLEMS = {
    "pinene": Certified(Pinene(), "pinene.txt", 19.8721),
    "gas oil": Certified(GasOil(), "gasoil.txt", 5.2366e-3),
    "methanol": Certified(Methanol(), "methanol.txt", 9.02229e-3),
    "Boehm": Certified(Boehm(), "boehm.tsv", 47.9765, (3.852612, 6.591478, 3.152713)),
}
