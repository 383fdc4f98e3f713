"""Finding a user's code in a model, and taking its fingerprint each time that the model is used."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from rtdjax.models.equations import ODE
from rtdjax.models.states import as_declared, size_of
from rtdjax.numerics.user_code import is_built_in, noticed


def users_parts(model: PyTree) -> Iterator[Any]:
    """Yield the elements and ODEs in a model whose code is not rtdjax's own."""
    if not isinstance(model, eqx.Module):
        for child in model if isinstance(model, tuple | list) else ():
            yield from users_parts(child)
    elif is_built_in(type(model)):
        for field in dataclasses.fields(model):
            yield from users_parts(getattr(model, field.name))
    elif isinstance(model, ODE) or hasattr(model, "transfer_function"):
        yield model


def notice_code(model: PyTree) -> str:
    """Return a fingerprint of the user's code in a model, or an empty string if there is none."""
    return "".join(map(_fingerprint, users_parts(model)))


def numbers_in(model: PyTree) -> list[Any]:
    """Return the values of a model's arrays, which a fingerprint of its code leaves out."""
    return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(model) if eqx.is_inexact_array(leaf)]


def _fingerprint(part: PyTree) -> str:
    if isinstance(part, ODE):
        evaluate = _evaluate_equations
        signals = [np.zeros(()), np.zeros(size_of(part.states)), np.zeros(len(part.inputs))]
    else:
        evaluate = _evaluate_element
        signals = [np.ones((), complex)]

    def as_arrays(*arguments: PyTree) -> PyTree:
        # Plain numbers would stay outside the trace.
        return jax.tree.map(jax.numpy.asarray, evaluate(*arguments))

    return noticed(type(part), as_arrays, part, *signals)


def _evaluate_equations(model: ODE, t: Array, x: Array, u: Array) -> PyTree:
    """Call every method of an ODE that a user may have written."""
    delays = model.input_delays(), model.output_delays(), model.switching_times()
    x = as_declared(model.states, x)
    return (
        model.vector_field(t, x, u),
        model.output(t, x, u),
        model.initial_state(u),
        model.steady_guess(u),
        delays,
    )


def _evaluate_element(element: Any, s: Array) -> PyTree:
    """Call every method of an element that a user may have written."""
    closed_forms = ()
    if hasattr(element, "closed_form"):
        closed_forms = [element.closed_form(s.real, order) for order in range(3)]
    transfer = element.transfer_function(s)
    state_space = element.state_space() if hasattr(element, "state_space") else ()
    return transfer, closed_forms, state_space
