"""What must be checked of a model that a user wrote, each time it is used."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rtdjax.models.equations import ODE
from rtdjax.numerics.user_code import is_built_in, noticed


def users_parts(model: Any) -> Iterator[Any]:
    """The elements and ODEs in a model whose code is not rtdjax's own."""
    if not isinstance(model, eqx.Module):
        for own in model if isinstance(model, tuple | list) else ():
            yield from users_parts(own)
    elif is_built_in(type(model)):
        for field in dataclasses.fields(model):
            yield from users_parts(getattr(model, field.name))
    elif isinstance(model, ODE) or hasattr(model, "transfer_function"):
        yield model


def notice_code(model: Any) -> str:
    """A fingerprint of the user's code in a model; empty if there is none."""
    return "".join(map(_fingerprint, users_parts(model)))


def numbers_in(model: Any) -> list[Any]:
    """The values of its arrays, which a fingerprint of its code leaves out."""
    return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(model) if eqx.is_inexact_array(leaf)]


def _fingerprint(part: Any) -> str:
    def as_arrays(*arguments: Any) -> Any:
        # Plain numbers would stay outside the trace.
        found = (_equations if isinstance(part, ODE) else _element)(*arguments)
        return jax.tree.map(jax.numpy.asarray, found)

    signals = [np.ones((), complex)]
    if isinstance(part, ODE):
        signals = [np.zeros(()), np.zeros(len(part.states)), np.zeros(len(part.inputs))]
    return noticed(type(part), as_arrays, part, *signals)


def _equations(model: ODE, t: Any, x: Any, u: Any) -> Any:
    delays = model.input_delays(), model.output_delays(), model.switching_times()
    return (
        model.vector_field(t, x, u),
        model.output(t, x, u),
        model.initial_state(u),
        model.steady_guess(u),
        delays,
    )


def _element(element: Any, s: Any) -> Any:
    closed = (
        [element.closed_form(s.real, order) for order in range(3)] if hasattr(element, "closed_form") else ()
    )
    return element.transfer_function(s), closed, getattr(element, "state_space", tuple)()
