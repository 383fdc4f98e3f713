"""The on-off inlet and the sampling that say most about a model's parameters.

"Most" is the largest determinant of the Fisher information, for white noise. It is averaged over
a slightly faster and a slightly slower vessel, since the model is only a rough one.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from rtdjax.data.saved import FORMAT, strict
from rtdjax.errors import InputError, check_choice, check_positive, check_whole
from rtdjax.models.base import Model, dead_time, kernel
from rtdjax.models.expression import known_model
from rtdjax.numerics.inlet import STEP
from rtdjax.numerics.program import program
from rtdjax.simulation.stages import mean_of

_SPEEDS = np.array([1.0, 0.93, 1.08])
_BLOCKS = 100
_MOST_SAMPLES = 20_000


@dataclasses.dataclass(frozen=True)
class Design:
    """Hold the inlet at `inlet` from each `time` on, and read the outlet at those times.

    `errors` are the standard errors to expect; `pulse_errors` those of the best single pulse over the
    same time.
    """

    model: Model
    time: np.ndarray
    inlet: np.ndarray
    noise: float
    errors: dict[str, float]
    pulse_errors: dict[str, float]

    @property
    def dt(self) -> float:
        return float(self.time[1])

    @property
    def length(self) -> float:
        return float(self.time[-1])

    @property
    def switches(self) -> np.ndarray:
        """When to switch the valve, which starts closed."""
        return self.time[np.diff(self.inlet, prepend=0) != 0]

    def to_dict(self) -> dict[str, Any]:
        names = ("dt", "length", "noise", "errors", "pulse_errors", "switches", "time", "inlet")
        return strict(
            {
                "format": FORMAT,
                "model": self.model.expression(),
                **{name: getattr(self, name) for name in names},
            }
        )

    def __str__(self) -> str:
        from rtdjax.report.analysis_text import design_text

        return design_text(self)


@program
def _sensitivities(model: Model, time: Array) -> tuple[dict[str, Array], Array]:
    """By name, since a module would not come back whole from the cache on disk."""
    slopes, step = jax.jacfwd(lambda model: (kernel(model, time, STEP),) * 2, has_aux=True)(model)
    return slopes.parameters, step


class _Planner:
    """The outlet's sensitivities to each block of the inlet, at one sampling time."""

    def __init__(self, model: Model, names: list[str], samples: int, dt: float, shortest: float) -> None:
        self.dt, self.width = dt, max(int(np.ceil(shortest / dt - 1e-9)), -(-samples // _BLOCKS))
        slopes, step = _sensitivities(model, np.outer(_SPEEDS, dt * np.arange(samples)))
        values = model.parameters
        self.scales = np.array([abs(float(values.get(name, 1))) or 1.0 for name in names])
        columns = slopes | {"gain": step, "baseline": np.zeros(step.shape)}
        steps = np.stack([columns[name] for name in names], axis=-1) * self.scales
        self.constant = np.zeros_like(steps) + np.equal(names, "baseline")

        def later(rows: int) -> np.ndarray:
            return np.pad(steps, ((0, 0), (rows, 0), (0, 0)))[:, :samples]

        # The first reading is taken before the valve opens.
        self.blocks = np.array(
            [later(row) - later(row + self.width) for row in range(1, samples, self.width)]
        )

    def jacobian(self, on: np.ndarray) -> np.ndarray:
        return np.tensordot(on, self.blocks, 1) + self.constant

    @staticmethod
    def information(jacobians: np.ndarray) -> np.ndarray:
        """The logarithm of the determinant of Fisher's, on average over the speeds."""
        fisher = jacobians.swapaxes(-1, -2) @ jacobians
        return np.linalg.slogdet(fisher + 1e-9 * np.eye(fisher.shape[-1]))[1].mean(axis=-1)

    def best_of(self, sequences: np.ndarray) -> np.ndarray:
        return sequences[np.argmax(self.information(self.jacobian(sequences)))]

    def search(self, rng: np.random.Generator) -> np.ndarray:
        """The best of some random sequences, improved by flipping one block at a time."""
        count = len(self.blocks)
        flips = rng.random((60, count)) < np.geomspace(2 / count, 0.7, 60)[:, None]
        on = self.best_of(np.vstack([np.cumsum(flips, axis=1) % 2, np.tri(count)[:: count // 10 + 1]]))
        for _ in range(count):
            jacobian = self.jacobian(on)
            informations = self.information(jacobian + (1 - 2 * on)[:, None, None, None] * self.blocks)
            if informations.max() < self.information(jacobian) + 2e-3:
                break
            on[np.argmax(informations)] = 1 - on[np.argmax(informations)]
        return on

    def errors(self, on: np.ndarray) -> np.ndarray:
        """For noise as large as the inlet's step; infinite for what cannot be told apart."""
        _, strengths, directions = np.linalg.svd(self.jacobian(on)[0], full_matrices=False)
        seen = strengths > 1e-7 * strengths[0]
        errors = np.linalg.norm(directions[seen] / strengths[seen, None], axis=0) * self.scales
        return np.where(np.linalg.norm(directions[~seen], axis=0) > 1e-4, np.inf, errors)


def design(
    model: Any,
    *,
    samples: int = 600,
    until: float | None = None,
    dt: float | None = None,
    shortest: float | None = None,
    noise: float = 0.01,
    known: Sequence[str] = (),
    seed: int = 0,
) -> Design:
    """Design a test from a rough model with all its values, or from an earlier fit.

    More readings always help, so their number is the budget, and the length follows from the sampling time.

    Args:
        samples: The most readings that can be taken.
        until: The longest the test may last; 40 mean residence times by default.
        dt: The shortest time between readings.
        shortest: The shortest time for which the valve can stay open or closed.
        noise: The standard deviation of a reading, as a share of the step that the valve makes.
        known: Parameters that the later fit will hold fixed.
    """
    network = known_model(model)
    check_positive(until=until, dt=dt, shortest=shortest, noise=noise)
    check_whole("samples", samples, 20, _MOST_SAMPLES)
    check_whole("seed", seed, 0)
    names = [*network.parameters, "gain", "baseline"]
    for name in known:
        check_choice("parameter", name, names)
    names, mean = [name for name in names if name not in known], mean_of(network)
    longest = until or max(40 * mean, (dt or 0) * (samples - 1), 20 * (shortest or 0))
    samples = min(samples, int(longest / dt + 1e-9) + 1) if dt else samples
    if not names or samples < 20 or longest < 3 * (shortest or 0) or longest <= dead_time(network):
        raise InputError(
            "These limits leave no room for a test. Allow a longer one (--until), faster sampling (--dt) "
            "or switching (--shortest)."
        )
    slowest = longest / (samples - 1)
    rng, best = np.random.default_rng(seed), None
    for gap in np.unique(
        np.geomspace(max(min(2 * mean / samples, slowest), min(dt or 0, slowest)), slowest, 6)
    ):
        planner = _Planner(network, names, samples, float(gap), shortest or 0.0)
        on = planner.search(rng)
        if (information := planner.information(planner.jacobian(on))) > (
            -np.inf if best is None else best[0]
        ):
            best = information, planner, on
    assert best is not None
    _, planner, on = best
    pulses = np.vstack([np.tri(len(on)), np.tri(len(on), k=0) * (np.arange(len(on)) >= len(on) // 10)])
    errors = (
        dict(zip(names, (noise * planner.errors(own)).tolist(), strict=True))
        for own in (on, planner.best_of(pulses))
    )
    inlet = np.append(0.0, np.repeat(on, planner.width))[:samples]
    return Design(network, planner.dt * np.arange(samples), inlet, noise, *errors)
