"""One step by a Diffrax solver, whichever the user chose."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array

from rtdjax.errors import InputError, shorten
from rtdjax.numerics.arrays import Scalar
from rtdjax.numerics.banded import Band
from rtdjax.simulation.ode.pieces import NODES
from rtdjax.simulation.ode.rosenbrock import Rodas

# A solver is asked for no more than it gains by steps of this share of the quickest change. Euler's would
# otherwise need millions of them.
_FINEST = 3e-4
# The marker that a root finder holds in place of a tolerance which it leaves to the step-size controller.
_FROM_CONTROLLER = diffrax.with_stepsize_controller_tols(optimistix.Chord)().rtol


class Step(NamedTuple):
    """The states at the nodes of a step, and the error of the last, which is infinite if the step failed."""

    states: Array
    error: Array


class Stepper:
    """A Diffrax solver, set up to take single steps. With `has_fixed_step` it need not estimate errors."""

    def __init__(
        self, chosen: Any, in_reverse: bool, has_fixed_step: bool, tolerance: Scalar, band: Band | None = None
    ) -> None:
        self.is_user_solver = not isinstance(chosen, str)
        solver: Any = chosen
        if not self.is_user_solver:
            solver = Rodas(band) if chosen == "stiff" else diffrax.Tsit5()
        if not isinstance(solver, diffrax.AbstractSolver):
            raise InputError(
                f"The solver must be one of Diffrax's, such as diffrax.Dopri8(), not {shorten(solver)}."
            )
        inner = _innermost(solver)
        _check_supported(inner)
        self.is_explicit = not isinstance(inner, Rodas | diffrax.AbstractImplicitSolver)
        if isinstance(inner, diffrax.AbstractRungeKutta) and inner.scan_kind is None and not in_reverse:
            solver = eqx.tree_at(
                lambda node: _innermost(node).scan_kind, solver, "lax", is_leaf=lambda node: node is None
            )
        if not (has_fixed_step or isinstance(solver, diffrax.AbstractAdaptiveSolver)):
            solver = diffrax.HalfSolver(solver)
        self.error_order = solver.error_order(_terms(solver, lambda t, y: y)) or 2
        self.tolerance = jnp.maximum(tolerance, _FINEST**self.error_order)
        self._solver: Any = solver

    def __call__(
        self, field: Callable[[Array, Array], Array], state: Array, absolute_tolerance: Array
    ) -> Step:
        """Take one step. `field` is the derivative of the state by the share of the step that is done."""
        solver = self._with_tolerances(absolute_tolerance)
        terms = _terms(solver, field)
        t0 = jnp.zeros(())
        t1 = jnp.ones(())
        solver_state = solver.init(terms, t0, t1, state, None)
        end, error, dense, _, result = solver.step(
            terms, t0, t1, state, None, solver_state, jnp.asarray(True)
        )
        between = jax.vmap(solver.interpolation_cls(t0=t0, t1=t1, **dense).evaluate)(jnp.asarray(NODES[1:-1]))
        error = jnp.zeros_like(end) if error is None else error
        states = jnp.concatenate([state[None], between, end[None]])
        return Step(states, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf))

    def _with_tolerances(self, absolute_tolerance: Array) -> Any:
        """Return the solver with its root finder's tolerances set, which Diffrax leaves to a controller."""
        solver = self._solver
        for name, value in (
            ("rtol", self.tolerance),
            ("atol", absolute_tolerance),
            ("norm", optimistix.rms_norm),
        ):
            if getattr(getattr(_innermost(solver), "root_finder", None), name, None) is _FROM_CONTROLLER:
                solver = eqx.tree_at(
                    lambda node, name=name: getattr(_innermost(node).root_finder, name), solver, value
                )
        return solver


def _innermost(solver: Any) -> Any:
    """Return the solver that does the work, inside any such as `HalfSolver`."""
    return _innermost(solver.solver) if isinstance(solver, diffrax.AbstractWrappedSolver) else solver


def _is_split(solver: Any) -> bool:
    """Return whether a solver takes an explicit and an implicit term."""
    return isinstance(getattr(_innermost(solver), "tableau", None), diffrax.MultiButcherTableau)


def _terms(solver: Any, field: Callable[[Array, Array], Array]) -> Any:
    """An implicit-explicit solver gets the whole field as its implicit part."""
    whole = diffrax.ODETerm(lambda t, y, _: field(t, y))  # type: ignore
    nothing = diffrax.ODETerm(lambda t, y, _: jnp.zeros_like(y))
    return diffrax.MultiTerm(nothing, whole) if _is_split(solver) else whole


def _check_supported(solver: Any) -> None:
    if isinstance(solver, diffrax.LeapfrogMidpoint | diffrax.ReversibleHeun):
        reason = "needs its earlier steps, whereas rtdjax starts each step afresh"
    elif solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm) and not _is_split(solver):
        reason = "is for stochastic or Hamiltonian systems, whose equations come in parts"
    else:
        return
    raise InputError(
        f"{type(solver).__name__} {reason}. Use a Runge-Kutta solver, such as diffrax.Tsit5() or Kvaerno5()."
    )
