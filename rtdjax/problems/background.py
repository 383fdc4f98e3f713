"""What a record holds besides the response to its inlet: a drift, and the inlet's unknown past."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.numerics.arrays import is_traced
from rtdjax.numerics.inlet import Inlet, measured_inlet
from rtdjax.numerics.superposition import Superposition, superposition

# The sizes of the shapes that make up the past. Their number is fixed, so that all share their programs.
PASTS = tuple(f"past{number}" for number in range(1, 5))


@dataclasses.dataclass(frozen=True)
class Background:
    """It belongs to the record with this `fingerprint`, and is left out of predictions for others."""

    fingerprint: str = ""
    # The time from which the baseline drifts.
    drift_from: float | None = None
    # Times, and the levels of the baseline there, if that drift is not straight.
    drift_curve: Sequence[Sequence[float]] = ()
    # The inlet's level before the record, where that is not its first reading.
    inlet_level: float | None = None
    # The drift of the inlet's own baseline, per unit of time.
    inlet_drift: float = 0.0
    # Times on the model's clock, up to the inlet's first. Each shape has a value at each, and ends at zero.
    past_times: Sequence[float] = ()
    past_shapes: Sequence[Sequence[float]] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """Of the linear parameters that it adds to gain and baseline."""
        return PASTS * bool(self.past_shapes) + ("drift",) * (self.drift_from is not None)

    @property
    def linear(self) -> tuple[str, ...]:
        """In the order in which `combined` takes them."""
        return ("gain", "baseline", *self.names)

    def cleaned(self, time: np.ndarray, inlet: np.ndarray) -> np.ndarray:
        inlet = inlet - self.inlet_drift * (time - time[0]) if self.inlet_drift else inlet
        return inlet if self.inlet_level is None else np.append(self.inlet_level, inlet[1:])

    def elapsed(self, time: np.ndarray) -> np.ndarray | None:
        """What the parameter `drift` multiplies. On a curve that is the mean rate between its ends."""
        if self.drift_from is None:
            return None
        if not self.drift_curve:
            return time - self.drift_from
        from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

        times, levels = self.drift_curve
        curve, at = PchipInterpolator(times, levels), np.append(self.drift_from, time)
        inside = np.clip(at, times[0], times[-1])
        found = curve(inside) + curve(inside, 1) * (at - inside)
        return (found[1:] - found[0]) * (times[-1] - times[0]) / (levels[-1] - levels[0])

    def plan(self, inlet: Inlet, hold: str | None, time: np.ndarray, *most_pairs: float) -> Superposition:
        if not self.past_shapes:
            return superposition(inlet, time, *most_pairs)
        shapes = [*self.past_shapes, *[np.zeros(len(self.past_times))] * (len(PASTS) - len(self.past_shapes))]
        times = np.concatenate([self.past_times, inlet.times])

        def on_all_times(one: Inlet, places: np.ndarray) -> Inlet:
            sizes = {order: np.zeros(len(times)) for order in inlet.sizes}
            for order, own in one.sizes.items():
                sizes[order][places] = own
            return Inlet(one.level, times, sizes)

        inlets = [on_all_times(inlet, np.arange(len(self.past_times), len(times)))]
        for shape in shapes:
            past = measured_inlet(np.asarray(self.past_times), np.asarray(shape), hold)
            inlets.append(on_all_times(past, np.searchsorted(self.past_times, past.times)))
        plans = [superposition(one, time, *most_pairs) for one in inlets]
        return Several(jax.tree.map(lambda *own: np.stack(own), *plans))


class Several(Superposition):
    """Inlets that change at the same times, and so need the same kernel. Its outlet has a row for each."""

    stacked: Superposition

    def _one(self, number: int) -> Superposition:
        return jax.tree.map(lambda leaf: leaf[number, ...], self.stacked)

    @property
    def evaluations(self) -> int:
        return self._one(0).evaluations

    @property
    def orders(self) -> tuple[int, ...]:
        return self.stacked.orders

    def lags(self) -> Float[Array, " evaluations"]:
        return self._one(0).lags()

    def outlet(self, responses: Sequence[Any]) -> Float[Array, "inlets samples"]:
        if is_traced(self, responses):
            return jax.vmap(lambda plan: plan.outlet(responses))(jax.tree.map(jnp.asarray, self.stacked))
        return np.stack([self._one(number).outlet(responses) for number in range(1 + len(PASTS))])  # type: ignore


def combined(outlets: Any, elapsed: Any, gain: Any, baseline: Any, *more: Any) -> Any:
    """The readings that a plan's outlets give. `more` are the parameters in `Background.names`.

    A single outlet, such as a screen's, shows no past.
    """
    if elapsed is not None:
        baseline, more = baseline + more[-1] * elapsed, more[:-1]
    if outlets.ndim == 1:
        return baseline + gain * outlets
    return baseline + sum(size * outlet for size, outlet in zip((gain, *more), outlets, strict=True))
