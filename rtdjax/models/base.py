"""What every flow model can do, given its transfer function."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from rtdjax.errors import InputError
from rtdjax.models.equations import ODE, equations_in
from rtdjax.models.parameters import Parameterised, keyword, own_parameters, require_values
from rtdjax.models.paths import Mixer, Onward, Path, Visits, closed_form, path_response
from rtdjax.models.user_models import notice_code, users_parts
from rtdjax.numerics.arrays import Scalar, array_module, as_float, is_traced, safe_log
from rtdjax.numerics.complex_math import complex_exp
from rtdjax.numerics.forward_mode import through_forward_mode, without_gradient
from rtdjax.numerics.inlet import SPIKE, STEP, measured_inlet
from rtdjax.numerics.inversion import inversion_error
from rtdjax.numerics.superposition import Superposition, superposition
from rtdjax.numerics.user_code import is_built_in, jitted

# The classes that expressions can name, filled as they are defined.
VOCABULARY: dict[str, type["Model"]] = {}

# Users had elements of these names before they were built in, so a user's class takes precedence.
_OVERRIDABLE = ("lognormal", "zusatz", "gaussian", "matrix_diffusion")
# Above this many paths, one compiled loop over them beats a compiled copy for each.
_MOST_UNROLLED_PATHS = 8
# The largest error of F(t) that is accepted. The built-in elements stay below 1e-8.
_MOST_INVERSION_ERROR = 1e-4


class Moments(NamedTuple):
    """The moments of a residence-time distribution. The kurtosis is the excess: zero for a Gaussian."""

    mean: Float[Array, ""]
    variance: Float[Array, ""]
    skewness: Float[Array, ""]
    kurtosis: Float[Array, ""]


class Model(Parameterised):
    """A linear flow model: an element, or a network of them."""

    takes_gain: ClassVar[bool] = True

    def __init_subclass__(cls, in_vocabulary: bool = True, **options: Any) -> None:
        super().__init_subclass__(**options)
        name = keyword(cls)
        existing = VOCABULARY.get(name)
        shadows_built_in = (
            existing is not None and is_built_in(existing) and existing.__module__ != cls.__module__
        )
        if shadows_built_in and name not in _OVERRIDABLE:
            raise InputError(f"'{name}' is a built-in model. Give the class another name.")
        if in_vocabulary and (existing is None or not is_built_in(cls)):
            VOCABULARY[name] = cls

    @abc.abstractmethod
    def transfer_function(self, s: ArrayLike) -> Inexact[Array, "..."]:
        """Return G(s), the Laplace transform of E(t), at real or complex `s`."""

    def frequency_response(self, angular_frequency: ArrayLike) -> Complex[Array, "..."]:
        """Return G(iω), for ω in radians per unit of time."""
        require_known(self)
        return self.transfer_function(1j * as_float(angular_frequency))

    def impulse_response(self, time: ArrayLike) -> Float[Array, "..."]:
        """Return E(t). Flow that passes plug flow alone is a spike of no width, and shows only in F(t)."""
        require_known(self)
        return inverted_well(self, kernel(self, as_float(time), SPIKE), time)

    def step_response(self, time: ArrayLike) -> Float[Array, "..."]:
        """Return F(t), the share of the fluid that stays no longer than `time`."""
        require_known(self)
        return inverted_well(self, kernel(self, as_float(time), STEP), time)

    def response(
        self, time: ArrayLike, inlet: ArrayLike, hold: str | None = None
    ) -> Float[Array, " samples"]:
        """Return the outlet for an inlet sampled at `time`, from steady state at its first value.

        `hold` is "zero" or "linear". By default it is zero for a valve-like signal, and else linear.
        """
        require_known(self)
        times = array_module(time).asarray(time, dtype=float)
        outlet = superpose(self, superposition(measured_inlet(times, inlet, hold), times))
        return inverted_well(self, outlet, times - times[0])

    def moments(self) -> Moments:
        """Return the exact mean, variance, skewness and excess kurtosis, any of which may be infinite."""
        require_known(self)
        mean, variance, third, fourth = cumulants(self, 4)
        skewness = third / variance**1.5
        kurtosis = fourth / variance**2
        is_infinite = jnp.isinf(variance)
        return Moments(
            mean,
            variance,
            jnp.where(is_infinite, jnp.inf, skewness),
            jnp.where(is_infinite, jnp.inf, kurtosis),
        )

    def mean(self) -> Float[Array, ""]:
        require_known(self)
        return cumulants(self, 1)[0]

    def variance(self) -> Float[Array, ""]:
        require_known(self)
        return cumulants(self, 2)[1]

    def skewness(self) -> Float[Array, ""]:
        return self.moments().skewness

    def kurtosis(self) -> Float[Array, ""]:
        """Return the excess kurtosis, which is zero for a Gaussian and 6 for a stirred tank."""
        return self.moments().kurtosis

    def __rshift__(self, other: "Model | ODE") -> "Model":
        from rtdjax.models.networks import Series

        return Series(self, other) if isinstance(other, Model | ODE) else NotImplemented

    def expression(self, digits: int | None = None) -> str:
        """Return the text that `parse_model` turns back into this model, exact unless `digits` is given."""
        arguments = [expression_of(part, digits) for part in self._parts()]
        return _call_expression(self, keyword(type(self)), arguments, digits)

    def __str__(self) -> str:
        printable = not is_traced(self) and all(np.ndim(value) == 0 for value in self.parameters.values())
        return self.expression(6) if printable else repr(self)

    def _parts(self) -> tuple["Model", ...]:
        """Return the models that an expression lists inside this one's brackets."""
        return ()

    def _flows(self) -> tuple[Scalar, ...]:
        """Return the flow through each of the parts, relative to that through the whole."""
        return (1.0,) * len(self._parts())

    def _log_transfer(self, s: Array) -> Array:
        return safe_log(self.transfer_function(s))

    def _dead_time(self) -> Scalar:
        """Return the dead time of the quickest path through the model."""
        return 0.0

    def _finite_moments(self) -> int:
        """Return how many of the first four moments are finite."""
        return min((part._finite_moments() for part in self._parts()), default=4)

    def _only_tanks(self) -> bool:
        """Return whether it holds only stirred tanks, whose paths are smooth enough to invert as one."""
        return bool(self._parts()) and all(part._only_tanks() for part in self._parts())

    @abc.abstractmethod
    def _path_count(self) -> float:
        """Return how many terms `_walk` adds up, which is infinite with a recycle."""

    @abc.abstractmethod
    def _walk(self, path: Path, visits: Visits, onward: Onward) -> Array:
        """Sum `onward` over every way in which `path` can pass this model `visits` times."""


class Element(Model, in_vocabulary=False):
    """A single flow element. Subclass it, declare `parameter` fields and give `transfer_function`.

    The transfer function must be 1 at s = 0 and hold no dead time: put a `Delay` in series instead.
    """

    def __check_init__(self) -> None:
        if not is_built_in(type(self)):
            self.check_transfer_function()

    def check_transfer_function(self) -> None:
        """Refuse a transfer function that would be inverted or fitted wrongly."""
        values = self.parameters.values()
        if is_traced(self) or any(np.ndim(value) or np.isnan(value) for value in values):
            return
        with jax.ensure_compile_time_eval():
            s = jnp.asarray([1e-30j, 1e9j, 1e10j])
            value, derivative = map(np.asarray, jax.jvp(self.transfer_function, (s,), (jnp.ones_like(s),)))
        name = keyword(type(self))
        if not abs(value[0] - 1) < 1e-6:
            raise InputError(
                f"The transfer function of {name} is {value[0].real:.6g} at s = 0, and must be 1: all that "
                "enters also leaves. Divide by that value; the fit's gain or a loss_rate takes up any loss."
            )
        with np.errstate(all="ignore"):
            group_delays = -(derivative / value).real[1:]
        if group_delays[1] > 1e-8 and abs(group_delays[0] / group_delays[1] - 1) < 1e-2:
            raise InputError(
                f"The transfer function of {name} holds a dead time of {group_delays[1]:.6g}, which cannot "
                f"be inverted exactly. Take exp(-s·delay) out of it and use delay >> {name}."
            )

    def closed_form(self, time: Array, order: int) -> Array | None:
        """Return E(t) for order 0, F(t) for 1 and its integral for 2, or None to invert numerically."""
        return None

    def _log_mixing(self, s: Array) -> Array:
        """Return the logarithm of the transfer function without the dead time."""
        return safe_log(self.transfer_function(s))

    def _log_transfer(self, s: Array) -> Array:
        return self._log_mixing(s) - s * self._dead_time()

    def _path_count(self) -> float:
        return 1

    def _walk(self, path: Path, visits: Visits, onward: Onward) -> Array:
        path = path._replace(delay=path.delay + visits * self._dead_time())
        return onward(path.through(Mixer(self._log_mixing, visits, self)))


class LogElement(Element, in_vocabulary=False):
    """An element given by the logarithm of its transfer function, which does not underflow."""

    @abc.abstractmethod
    def _log_mixing(self, s: Array) -> Array: ...

    def transfer_function(self, s: ArrayLike) -> Inexact[Array, "..."]:
        value = complex_exp(self._log_transfer(jnp.asarray(s, dtype=complex)))
        return value if jnp.iscomplexobj(s) else value.real


# Functions rather than methods, so that they stay out of what users may rely on.
def expression_of(model: Model | ODE, digits: int | None) -> str:
    if isinstance(model, Model):
        return model.expression(digits)
    return _call_expression(model, type(model).__name__, [], digits)


def _call_expression(module: Parameterised, name: str, arguments: list[str], digits: int | None) -> str:
    """Write `name(arguments, parameter=value, ...)` with those scalar parameters that have values."""
    for parameter_name, _, value in own_parameters(module):
        if np.ndim(value) or np.isnan(value):
            continue
        text = repr(float(value)) if digits is None else f"{float(value):.{digits}g}"
        arguments.append(f"{parameter_name}={text}")
    return f"{name}({', '.join(arguments)})" if arguments else name


def require_linear(model: Model) -> None:
    if equations := equations_in(model):
        name = type(equations[0]).__name__
        raise InputError(
            f"A network with the equations of {name} in it has no transfer function, and "
            "so no E(t) or moments. Use rtdjax.simulate(model, time, inlet) and rtdjax.fit."
        )


def require_known(model: Model) -> None:
    """Refuse a model that is nonlinear or lacks a value, and note any change to a user's code in it."""
    require_linear(model)
    require_values(model)
    notice_code(model)


def parts_of(model: Model) -> tuple[Model, ...]:
    return model._parts()


def dead_time(model: Model) -> Scalar:
    return model._dead_time()


def has_only_tanks(model: Model) -> bool:
    return model._only_tanks()


def has_mean(model: Model) -> bool:
    return model._finite_moments() >= 1


def has_variance(model: Model) -> bool:
    return model._finite_moments() >= 2


def log_mixing(element: Element, s: Array) -> Array:
    return element._log_mixing(s)


def has_few_paths(model: Model) -> bool:
    """Return whether the model has so few paths that each is compiled as code of its own."""
    return model._path_count() <= _MOST_UNROLLED_PATHS


def forward_kernel(model: Model, time: Float[Array, "*shape"], order: int) -> Float[Array, "*shape"]:
    """Return `kernel` at finite times. With many paths it has derivatives in forward mode only."""
    visits: Any = 1 if has_few_paths(model) else np.ones(())
    return model._walk(Path(time), visits, functools.partial(path_response, order=order))


@jitted
def kernel(model: Model, time: Float[Array, "*shape"], order: int) -> Float[Array, "*shape"]:
    """Return the response to a unit spike (order 0), step (1) or ramp (2) at time zero."""
    is_infinite = jnp.isinf(time)
    finite_time = jnp.where(is_infinite, -1.0, time)
    if has_few_paths(model):
        response = forward_kernel(model, finite_time, order)
    else:
        response = through_forward_mode(functools.partial(forward_kernel, order=order), model, finite_time)
    response = jnp.where(is_infinite & (time > 0), (0.0, 1.0, np.inf)[order], response)
    return jnp.where(jnp.isnan(time), jnp.nan, response)


def inverted_well(model: Model, response: Array, lags: ArrayLike) -> Array:
    """Return the response after checking that a user's elements can be inverted up to these lags.

    If they cannot, this raises an error, or under a trace returns NaN.
    """
    if not any(users_parts(model)):
        return response
    xp = array_module(lags)
    lags = xp.asarray(lags)
    longest = xp.max(xp.where(xp.isfinite(lags), lags, 0.0), initial=0.0)
    error = _inversion_error(model, longest)
    if is_traced(error):
        return response * jnp.where(error > _MOST_INVERSION_ERROR, jnp.nan, 1)
    if error > _MOST_INVERSION_ERROR:
        names = " and ".join(dict.fromkeys(keyword(type(part)) for part in users_parts(model)))
        raise InputError(
            f"The response of {names} oscillates or bends too sharply to be found from its transfer "
            f"function: F(t) would be off by about {error:.1g}. Give it a closed_form, or a state_space and "
            "engine='diffrax', or write it as an ODE."
        )
    return response


@jitted
def _inversion_error(model: Model, longest: Array) -> Array:
    model = without_gradient(model)
    if not has_few_paths(model):
        log_transfers = [part._log_mixing for part in users_parts(model)]
    else:
        log_transfers = [
            path.log_mixing for path in paths_of(model) if closed_form(path, path.time, STEP) is None
        ]
    return jnp.max(
        jnp.array([0.0, *(inversion_error(log_transfer, longest) for log_transfer in log_transfers)])
    )


def paths_of(model: Model) -> list[Path]:
    """List every path through a model for which `has_few_paths` holds."""
    paths = []

    def collect(path: Path) -> Array:
        paths.append(path)
        return path.time

    model._walk(Path(jnp.zeros(1)), 1, collect)
    return paths


@jitted
def superpose(model: Model, plan: Superposition) -> Float[Array, " samples"]:
    return plan(functools.partial(kernel, model))


def cumulants(model: Model, count: int) -> list[Float[Array, ""]]:
    """Return the first `count` cumulants, which are the derivatives of log G(-s) at zero."""
    return _cumulants(model, count, model._finite_moments())


@jitted
def _cumulants(model: Model, count: int, finite: int) -> list[Float[Array, ""]]:
    def derivative(s: Array, order: int) -> Array:
        if order == 0:
            return model._log_transfer(-s + 0j).real
        return jax.jvp(functools.partial(derivative, order=order - 1), (s,), (jnp.ones(()),))[1]

    return [
        derivative(jnp.zeros(()), order) if order <= finite else jnp.asarray(jnp.inf)
        for order in range(1, count + 1)
    ]
