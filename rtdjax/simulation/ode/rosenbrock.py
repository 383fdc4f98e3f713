"""Hairer and Wanner's Rodas as a Diffrax solver: of fourth order, L-stable, and without iterations.

Diffrax's own implicit solvers find a root in every stage, which takes several times as long to compile
and to run.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from rtdjax.numerics.banded import Band, implicit_solver


def _lower(*rows: tuple[float, ...]) -> np.ndarray:
    """Build a strictly lower triangular matrix of size six from its rows."""
    return np.array([np.pad(row, (0, 6 - len(row))) for row in ((0.0,), *rows)])


# From Solving Ordinary Differential Equations II, in the form that needs no product with the Jacobian.
_GAMMA = 0.25
_TIMES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_TIME_COEFFICIENTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_STATES = _lower(
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_COUPLING = _lower(
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_DENSE_OUTPUT = np.array(
    [
        [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662, 0],
        [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872, 0],
    ]
)


class _Cubic(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore
    t1: Any  # type: ignore
    y0: Array
    y1: Array
    cubic_terms: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        share = (t0 - self.t0) / (self.t1 - self.t0)
        correction = (1 - share) * (self.cubic_terms[0] + share * self.cubic_terms[1])
        return self.y0 + share * (self.y1 - self.y0 + correction)


class Rodas(diffrax.AbstractAdaptiveSolver):
    """The Rodas method, for a state that is one vector. `band` is the structure of its Jacobian, if known."""

    band: Band | None = None
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Cubic

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        length = t1 - t0
        time_derivative = jax.jacfwd(lambda t: length * terms.vf(t, y0, args))(t0)
        solve = implicit_solver(lambda y: length * terms.vf(t0, y, args), y0, 1 / _GAMMA, self.band)

        def stage(stages: Array, row: PyTree) -> tuple[Array, None]:
            index, time, time_coefficient, states, coupling = row
            rates = length * terms.vf(t0 + time * length, y0 + states @ stages, args)
            increment = solve(rates + coupling @ stages + time_coefficient * length * time_derivative)
            return stages.at[index].set(increment), None

        rows = np.arange(len(_TIMES)), _TIMES, _TIME_COEFFICIENTS, _STATES, _COUPLING
        stages = jax.lax.scan(stage, jnp.zeros((len(_TIMES), y0.size)), rows)[0]
        y1 = y0 + _STATES[-1] @ stages + stages[-1]
        dense = {"y0": y0, "y1": y1, "cubic_terms": _DENSE_OUTPUT @ stages}
        return y1, stages[-1], dense, None, diffrax.RESULTS.successful
