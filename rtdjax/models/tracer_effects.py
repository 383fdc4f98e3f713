"""A flow model as one tracer test sees it: with a tracer that decays, or an injection of unknown length."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from rtdjax.models.base import Model
from rtdjax.models.parameters import parameter
from rtdjax.models.paths import Mixer, Onward, Path, Visits


class Decaying(Model, in_vocabulary=False):
    """G(s + rate). It must be the whole model, and no part of one."""

    vessel: Model
    rate: Any

    def transfer_function(self, s: Any) -> Inexact[Array, "..."]:
        return self.vessel.transfer_function(s + self.rate)

    def _path_count(self) -> float:
        return self.vessel._path_count()

    def _walk(self, path: Path, visits: Visits, onward: Onward) -> Array:
        def shifted(mixer: Mixer) -> Mixer:
            return Mixer(lambda s: mixer.log_transfer(s + self.rate), mixer.visits)

        def decayed(path: Path) -> Array:
            weight = path.weight * jnp.exp(-self.rate * path.delay)
            return onward(path._replace(weight=weight, mixers=tuple(map(shifted, path.mixers))))

        return self.vessel._walk(path, visits, decayed)


class Injected(Model, in_vocabulary=False):
    """Its response to a step is that of the vessel to a pulse of this `duration`."""

    vessel: Model
    duration: Float[Array, ""] = parameter("time")

    def transfer_function(self, s: Any) -> Inexact[Array, "..."]:
        return -jnp.expm1(-s * self.duration) * self.vessel.transfer_function(s)

    def _path_count(self) -> float:
        return 2 * self.vessel._path_count()

    def _walk(self, path: Path, visits: Visits, onward: Onward) -> Array:
        def both_edges(path: Path) -> Array:
            return onward(path) + onward(path._replace(weight=-path.weight, delay=path.delay + self.duration))

        return self.vessel._walk(path, visits, both_edges)
