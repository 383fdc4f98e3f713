"""The two ways to simulate: by transfer function and by Diffrax."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree

from rtdjax.errors import InputError, check_choice, check_positive, check_whole
from rtdjax.models.base import Model, kernel
from rtdjax.models.column import columns_in
from rtdjax.models.equations import ODE, equations_in
from rtdjax.models.states import size_of
from rtdjax.numerics.banded import MOST_DENSE, band_of
from rtdjax.numerics.superposition import Superposition
from rtdjax.numerics.user_code import jitted
from rtdjax.simulation.ode.system import plain_system
from rtdjax.simulation.state_space import Sizes, has_stiff_elements, sizes_for, sizes_within

ENGINES = ("auto", "diffrax")


@dataclasses.dataclass(frozen=True)
class Diffrax:
    """The Diffrax engine with settings of your own; `engine="diffrax"` takes the defaults.

    `solver` and `max_steps` apply to ODE models: "auto", "stiff", "nonstiff" or a Diffrax solver.
    So does `adjoint`: "forward" suits a few parameters and gives Hessians; "reverse" suits many,
    as in a neural network. With a `step`, the solver keeps to that length, whatever its error.
    With `cells`, each `Column` has that many, whatever its error.
    """

    tolerance: float = 1e-9
    solver: Any = "auto"
    max_steps: int = 100_000
    adjoint: str = "forward"
    sizes: Sizes | None = None
    step: float | None = None
    cells: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.solver, str):
            check_choice("solver", self.solver, ("auto", "stiff", "nonstiff"))
        check_choice("adjoint", self.adjoint, ("forward", "reverse"))
        check_positive(step=self.step)
        if self.cells is not None:
            check_whole("cells", self.cells, 2)
        if not 1e-14 <= self.tolerance < 1:
            raise InputError(f"The tolerance must be between 1e-14 and 1, not {self.tolerance}.")

    def sized_for(self, model: Model, horizon: float, margin: float = 1.0) -> "Diffrax":
        """Return this engine with enough equations for the model up to the time `horizon`.

        Under jit the parameters are unknown, and the default sizes cover 12 tanks, a Péclet number of 100 and
        12 passes of a recycle. Beyond its sizes the engine returns NaN.
        """
        return dataclasses.replace(self, sizes=sizes_for(model, horizon, margin))


def has_grid(model: PyTree) -> bool:
    """Return whether the model holds a large, sparse system, such as a discretised column."""
    return bool(columns_in(model)) or any(map(_is_large_and_sparse, equations_in(model)))


def _is_large_and_sparse(model: ODE) -> bool:
    if (size := size_of(model.states)) <= MOST_DENSE:
        return False
    rates = plain_system(model).rates
    signals = np.zeros(()), np.zeros(len(model.inputs)), np.zeros(0)
    return band_of(lambda x, t, *others: rates(t, x, *others), np.zeros(size), *signals) is not None


def suited(engine: Diffrax, model: PyTree) -> Diffrax:
    """Adapt an engine to a model with an ODE, in which tanks, dispersion and a grid add stiff equations."""
    if engine.solver == "auto" and (has_stiff_elements(model) or has_grid(model)):
        engine = dataclasses.replace(engine, solver="stiff")
    return engine if engine.sizes else dataclasses.replace(engine, sizes=sizes_within(model))


def as_engine(engine: str | Diffrax) -> Diffrax | None:
    """Return the Diffrax settings that an engine stands for, or None for transfer functions."""
    if isinstance(engine, Diffrax):
        return engine
    check_choice("engine", engine, ENGINES)
    return Diffrax() if engine == "diffrax" else None


@jitted
def outlet(model: Model, plan: Superposition, engine: Diffrax | None) -> Float[Array, " samples"]:
    """Return the outlet of a flow model for the inlet and the times in `plan`."""
    if engine is None:
        return plan(functools.partial(kernel, model))
    from rtdjax.simulation.diffrax_kernel import diffrax_kernel

    sizes = engine.sizes or Sizes()
    tolerance = engine.tolerance
    return plan(functools.partial(diffrax_kernel, model, sizes=sizes, tolerance=tolerance))
