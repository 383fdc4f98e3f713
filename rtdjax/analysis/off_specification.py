"""How long a disturbance of the inlet keeps the outlet beyond a limit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rtdjax.analysis.disturbed_equations import Disturbed, disturbed
from rtdjax.analysis.mixing import bands_of
from rtdjax.errors import InputError, check_choice, check_positive
from rtdjax.models.base import Model, dead_time
from rtdjax.models.equations import ports_of
from rtdjax.models.expression import known_model
from rtdjax.numerics.inlet import STEP
from rtdjax.numerics.program import program
from rtdjax.simulation.network import ModelNetwork, network_of, vector_of
from rtdjax.simulation.tabulation import crossing_jacobian, step_table
from rtdjax.uncertainty.estimates import Estimate

# Equations are read at so many times, up to so many response times after the disturbance. If the outlet is
# not yet back, that is made four times as long, at most so often.
_READINGS, _RESPONSE_TIMES, _MOST_EXTENSIONS = 2000, 8, 8
# The outlet is back once it is within this share of the limit, or of its peak.
_BACK = 0.1


class OffSpecification(NamedTuple):
    """When the outlet first and last exceeds the limit, the time between, and its peak."""

    first: Estimate
    last: Estimate
    length: Estimate
    peak: Estimate


class _Excursion(NamedTuple):
    """The first and the last crossing and the peak, with a row of derivatives for each."""

    values: np.ndarray
    jacobian: np.ndarray
    is_beyond: bool


def off_specification(
    model: Any,
    duration: float,
    limit: float,
    *,
    levels: Sequence[float] | None = None,
    inputs: Mapping[str, float] | None = None,
    output: str | None = None,
) -> OffSpecification:
    """For a disturbance of the inlet that starts at time zero and lasts for `duration`.

    `limit` is the deviation that the outlet may have, as a share of the disturbance. If the outlet
    stays within it, the length is zero and the two times are NaN.

    For equations, the input goes from the first of the `levels` to the second and back, by default 0 and 1.
    Any other `inputs` need constant values, and of several outputs one is named as the `output`.
    """
    check_positive(duration=duration, limit=limit)
    if (equations := disturbed(model, levels, inputs)) is None:
        values, jacobian, is_beyond = _of_flow_model(known_model(model), duration, limit)
    else:
        values, jacobian, is_beyond = _of_equations(equations, output, duration, limit)
    figures = bands_of(model, [*values, values[1] - values[0]], [*jacobian, jacobian[1] - jacobian[0]])
    first, last, peak, length = (figure.estimate(low=0.0) for figure in figures)
    if not is_beyond:
        first = last = Estimate(np.nan, np.nan, np.nan, np.nan)
        length = Estimate(0.0, 0.0, 0.0, 0.0) if peak.high < limit else Estimate(0.0, np.inf, 0.0, np.inf)
    return OffSpecification(first, last, length, peak)


def _brackets(response: np.ndarray, limit: float) -> np.ndarray | None:
    """Return the rows around the first and the last crossing, each with the one inside the limit first."""
    if not (above := np.flatnonzero(response > limit)).size:
        return None
    return np.array([[max(above[0] - 1, 0), above[0]], [min(above[-1] + 1, len(response) - 1), above[-1]]])


def _crossings(time: np.ndarray, response: np.ndarray, limit: float, brackets: np.ndarray) -> np.ndarray:
    return np.array([np.interp(limit, response[pair], time[pair]) for pair in brackets])


@program
def _peak_with_jacobian(
    network: ModelNetwork, values: Array, summit: Array, duration: Array
) -> tuple[Array, Array]:
    def peak(point: Array) -> tuple[Array, ...]:
        model = network.model(point)
        # At a peak on a kink, the time of the peak moves with the model's dead time.
        moved = summit + dead_time(model) - jax.lax.stop_gradient(dead_time(model))
        steps = network.kernel(point, jnp.stack([moved, moved - duration]), STEP)
        return (steps[0] - steps[1],) * 2

    return jax.jacfwd(peak, has_aux=True)(values)[::-1]


def _of_flow_model(model: Model, duration: float, limit: float) -> _Excursion:
    table = step_table(model)

    def pulse(time: np.ndarray) -> np.ndarray:
        return table(time) - table(time - duration)

    time = np.union1d(table.ages, table.ages + duration)
    response = pulse(time)
    brackets = _brackets(response, limit)
    times = np.ones(2) if brackets is None else _crossings(time, response, limit, brackets)
    jacobian, summit = crossing_jacobian(model, pulse, times, duration), time[np.argmax(response)]
    top, top_gradient = _peak_with_jacobian(network_of(model), vector_of(model), summit, np.float64(duration))
    return _Excursion(np.append(times, top), np.vstack([jacobian, top_gradient]), brackets is not None)


def _until_back(
    deviation: Callable[[np.ndarray], np.ndarray], duration: float, response_time: float, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return times that reach until the outlet is back, and the size of its deviation at each."""
    during = np.linspace(0, duration, _READINGS // 2, endpoint=False)
    for wait in _RESPONSE_TIMES * response_time * 4.0 ** np.arange(_MOST_EXTENSIONS):
        time = np.append(during, duration + wait * np.linspace(0, 1, _READINGS // 2) ** 2)
        size = np.abs(deviation(time))
        if size[time > time[-1] - wait / 4].max() <= _BACK * min(limit, size.max()):
            return time, size
    raise InputError(
        "The outlet does not come back after this disturbance, as in a closed vessel or with a second steady "
        "state. Follow it with rtdjax.simulate."
    )


def _of_equations(equations: Disturbed, output: str | None, duration: float, limit: float) -> _Excursion:
    """The deviation is from the course without the disturbance, to either side."""
    names = list(ports_of(equations.model).outputs)
    if output is None and len(names) > 1:
        raise InputError(f"Name the output that has the limit: output='{names[0]}'.")
    check_choice("output", output or names[0], names)
    column, knots = names.index(output or names[0]), np.array([0.0, duration])
    step, inlets = abs(equations.levels[1] - equations.levels[0]), (np.array([1, 0]), np.zeros(2))

    def deviation(time: np.ndarray) -> np.ndarray:
        with_it, without = (equations.outputs(time, knots, on)[:, column] for on in inlets)
        return (with_it - without) / step

    time, size = _until_back(deviation, duration, equations.response_time() or duration, limit)
    # A second look, with all readings around the crossings and the peak.
    brackets, summit = _brackets(size, limit), int(np.argmax(size))
    rows = [np.clip([summit - 1, summit + 1], 0, len(time) - 1), *(() if brackets is None else brackets)]
    closer = [np.linspace(time[first], time[last], _READINGS // 3) for first, last in rows]
    time = np.sort(np.concatenate([*closer, time[[summit]]]))
    signed = deviation(time)
    size, sides = np.abs(signed), np.sign(signed)
    with_it, without = (equations.jacobian(time, knots, on) for on in inlets)
    slopes = np.array([sides * (with_it[name] - without[name])[:, column] / step for name in with_it])
    slopes, summit = slopes.reshape(-1, len(time)).T, int(np.argmax(size))
    if (brackets := _brackets(size, limit)) is None:
        return _Excursion(np.array([1, 1, size[summit]]), slopes[[summit] * 3], False)
    # Where the outlet jumps at a switch, the time of the crossing depends on nothing.
    gaps = np.diff(time[brackets]) / np.where(np.diff(size[brackets]) != 0, np.diff(size[brackets]), np.inf)
    jacobian = np.vstack([-slopes[brackets[:, 1]] * gaps, slopes[summit]])
    return _Excursion(np.append(_crossings(time, size, limit, brackets), size[summit]), jacobian, True)
