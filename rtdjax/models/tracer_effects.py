"""A flow model as one tracer test sees it: a tracer may decay, react or sorb, and its injection may last.

Each of these wraps the whole model, and cannot be a part of a network.
"""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from rtdjax.models.base import Model
from rtdjax.models.parameters import parameter
from rtdjax.models.paths import Mixer, Onward, Path, Visits
from rtdjax.numerics.arrays import Scalar

# The parameters that a reactive tracer adds to any flow model.
EFFECTS = ("loss_rate", "retardation")


def _mixers_at(path: Path, argument: Callable[[Array], Array]) -> tuple[Mixer, ...]:
    """Return the path's mixers with `argument(s)` in the place of s."""

    def changed(mixer: Mixer) -> Mixer:
        return Mixer(lambda s: mixer.log_transfer(argument(s)), mixer.visits, None, mixer.fineness)

    return tuple(map(changed, path.mixers))


class _FirstOrderLoss(Model, in_vocabulary=False):
    """A vessel whose tracer vanishes at a first-order rate, which gives G(s + rate)."""

    vessel: Model

    @abc.abstractmethod
    def _rate(self) -> Scalar: ...

    def transfer_function(self, s: ArrayLike) -> Inexact[Array, "..."]:
        return self.vessel.transfer_function(s + self._rate())

    def _path_count(self) -> float:
        return self.vessel._path_count()

    def _walk(self, path: Path, visits: Visits, onward: Onward) -> Array:
        def decayed(path: Path) -> Array:
            weight = path.weight * jnp.exp(-self._rate() * path.delay)
            return onward(path._replace(weight=weight, mixers=_mixers_at(path, lambda s: s + self._rate())))

        return self.vessel._walk(path, visits, decayed)


class Decaying(_FirstOrderLoss, in_vocabulary=False):
    """A vessel whose tracer decays at a known `rate`."""

    rate: Scalar

    def _rate(self) -> Scalar:
        return self.rate


class Lossy(_FirstOrderLoss, in_vocabulary=False):
    """A vessel whose dissolved tracer is lost. The model's clock runs `pace` times as fast as real time."""

    pace: Scalar
    loss_rate: Float[Array, ""] = parameter("nonnegative")

    def _rate(self) -> Scalar:
        return self.loss_rate / self.pace


class Retarded(Model, in_vocabulary=False):
    """A vessel whose tracer sorbs at equilibrium, which gives G(retardation·s)."""

    vessel: Model
    # Below 1, the tracer is kept out of a part of the water, as an anion is in clay.
    retardation: Float[Array, ""] = parameter("positive", bounds=(0.2, 500.0))

    def transfer_function(self, s: ArrayLike) -> Inexact[Array, "..."]:
        return self.vessel.transfer_function(self.retardation * jnp.asarray(s))

    def _path_count(self) -> float:
        return self.vessel._path_count()

    def _walk(self, path: Path, visits: Visits, onward: Onward) -> Array:
        def slowed(inner: Path) -> Array:
            mixers = _mixers_at(inner, lambda s: self.retardation * s)
            return onward(Path(path.time, inner.weight, self.retardation * inner.delay, mixers))

        return self.vessel._walk(path._replace(time=path.time / self.retardation), visits, slowed)


def with_effects(model: Model, effects: Mapping[str, Any], pace: float = 1.0) -> Model:
    """Return G(retardation·s + loss_rate), with those of the two that are named. None is no value."""
    if "loss_rate" in effects:
        model = Lossy(model, np.float64(pace), effects["loss_rate"])
    return Retarded(model, effects["retardation"]) if "retardation" in effects else model


class Injected(Model, in_vocabulary=False):
    """A model whose response to a step is that of the vessel to a pulse of this `duration`."""

    vessel: Model
    duration: Float[Array, ""] = parameter("time")

    def transfer_function(self, s: ArrayLike) -> Inexact[Array, "..."]:
        return -jnp.expm1(-jnp.asarray(s) * self.duration) * self.vessel.transfer_function(s)

    def _path_count(self) -> float:
        return 2 * self.vessel._path_count()

    def _walk(self, path: Path, visits: Visits, onward: Onward) -> Array:
        def both_edges(path: Path) -> Array:
            return onward(path) + onward(path._replace(weight=-path.weight, delay=path.delay + self.duration))

        return self.vessel._walk(path, visits, both_edges)
