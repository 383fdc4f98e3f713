"""D-optimal design of a tracer test: the on-off inlet and the sampling time that are most informative.

The criterion is the log-determinant of the Fisher information, for white noise. For a flow model it is
averaged over a slightly faster and a slightly slower vessel, since the model is only a rough one.
"""

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from rtdjax.analysis.disturbed_equations import Disturbed, disturbed
from rtdjax.analysis.probe_design import probe_design
from rtdjax.data.saved import FORMAT, strict
from rtdjax.errors import InputError, check_choice, check_positive, check_whole
from rtdjax.fitting.plant_figures import plant_problem_of
from rtdjax.fitting.result import Fit
from rtdjax.models.base import Model, dead_time, expression_of, kernel
from rtdjax.models.expression import known_model
from rtdjax.models.parameters import scalars_of
from rtdjax.models.plant import Plant
from rtdjax.numerics.inlet import STEP
from rtdjax.numerics.program import program
from rtdjax.simulation.stages import mean_of

_SPEEDS = np.array([1.0, 0.93, 1.08])
# An inlet has at most so many blocks, and so many sampling times are tried. Equations take longer.
_BLOCKS, _TRIALS = 100, 6
_SOLVED_BLOCKS, _SOLVED_TRIALS = 20, 3
_MOST_SAMPLES = 20_000


@dataclasses.dataclass(frozen=True)
class Design:
    """A planned test: hold the inlet at `inlet` from each `time` on, and read the outlet at those times.

    `errors` are the standard errors to expect, and `pulse_errors` those of the best single pulse in a test
    of the same length.
    """

    model: Any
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
        """The times at which to switch the valve, which starts closed."""
        return self.time[np.diff(self.inlet, prepend=self.inlet[0]) != 0]

    def to_dict(self) -> dict[str, Any]:
        names = ("dt", "length", "noise", "errors", "pulse_errors", "switches", "time", "inlet")
        fields = {name: getattr(self, name) for name in names}
        return strict({"format": FORMAT, "model": expression_of(self.model, None)} | fields)

    def __str__(self) -> str:
        from rtdjax.report.analysis_text import design_text

        return design_text(self)


@program
def _sensitivities(model: Model, time: Array) -> tuple[dict[str, Array], Array]:
    """Return the derivatives of the step response by the name of each parameter, and the response itself."""

    def response_with_aux(model: Model) -> tuple[Array, Array]:
        response = kernel(model, time, STEP)
        return response, response

    jacobian, response = jax.jacfwd(response_with_aux, has_aux=True)(model)
    # A dict, since a module would not come back whole from the cache on disk.
    return jacobian.parameters, response


class _Planner(abc.ABC):
    """Finds the best inlet for one sampling time.

    The inlet consists of `count` blocks of `width` samples, and a sequence `on` holds 0 or 1 for each. The
    first reading is taken before the valve opens.
    """

    def __init__(
        self, model: Any, names: list[str], samples: int, dt: float, shortest: float, most_blocks: int
    ) -> None:
        self.names, self.dt, self.time = names, dt, dt * np.arange(samples)
        self.width = max(int(np.ceil(shortest / dt - 1e-9)), -(-samples // most_blocks))
        self.first_rows = list(range(1, samples, self.width))
        self.count = len(self.first_rows)
        values = scalars_of(model)
        self.scales = np.array([abs(float(values.get(name, 1))) or 1.0 for name in names])

    @abc.abstractmethod
    def jacobian(self, on: np.ndarray) -> np.ndarray:
        """Return for one sequence or several the scaled Jacobian, as (speed, reading, parameter)."""

    def with_each_flipped(self, on: np.ndarray) -> np.ndarray:
        return self.jacobian(np.abs(on - np.eye(self.count)))

    @staticmethod
    def information(jacobians: np.ndarray) -> np.ndarray:
        """Return the log-determinant of the Fisher information, averaged over the speeds."""
        fisher = jacobians.swapaxes(-1, -2) @ jacobians
        return np.linalg.slogdet(fisher + 1e-9 * np.eye(fisher.shape[-1]))[1].mean(axis=-1)

    def best_of(self, sequences: np.ndarray) -> np.ndarray:
        return sequences[np.argmax(self.information(self.jacobian(sequences)))]

    def search(self, rng: np.random.Generator) -> np.ndarray:
        """Take the best of some random sequences, and improve it by flipping one block at a time."""
        count = self.count
        flips = rng.random((60, count)) < np.geomspace(2 / count, 0.7, 60)[:, None]
        pulses = np.tri(count)[:: count // 10 + 1]
        on = self.best_of(np.vstack([np.cumsum(flips, axis=1) % 2, pulses]))
        for _ in range(count):
            informations = self.information(self.with_each_flipped(on))
            if informations.max() < self.information(self.jacobian(on)) + 2e-3:
                break
            on[np.argmax(informations)] = 1 - on[np.argmax(informations)]
        return on

    def errors(self, on: np.ndarray) -> np.ndarray:
        """Return the standard errors for noise as large as the inlet's step; infinite if unidentifiable."""
        _, singular_values, directions = np.linalg.svd(self.jacobian(on)[0], full_matrices=False)
        in_range = singular_values > 1e-7 * singular_values[0]
        errors = np.linalg.norm(directions[in_range] / singular_values[in_range, None], axis=0) * self.scales
        null_space = directions[~in_range]
        return np.where(np.linalg.norm(null_space, axis=0) > 1e-4, np.inf, errors)


class _LinearPlanner(_Planner):
    """For a flow model the Jacobian is linear in the sequence, so each block's part is computed once."""

    def __init__(self, model: Model, names: list[str], samples: int, dt: float, shortest: float) -> None:
        super().__init__(model, names, samples, dt, shortest, _BLOCKS)
        derivatives, response = _sensitivities(model, np.outer(_SPEEDS, self.time))
        columns = derivatives | {"gain": response, "baseline": np.zeros(response.shape)}
        step_jacobian = np.stack([columns[name] for name in names], axis=-1) * self.scales
        self.baseline_column = np.zeros_like(step_jacobian) + np.equal(names, "baseline")

        def delayed(rows: int) -> np.ndarray:
            return np.pad(step_jacobian, ((0, 0), (rows, 0), (0, 0)))[:, :samples]

        self.blocks = np.array([delayed(row) - delayed(row + self.width) for row in self.first_rows])

    def jacobian(self, on: np.ndarray) -> np.ndarray:
        return np.tensordot(on, self.blocks, 1) + self.baseline_column

    def with_each_flipped(self, on: np.ndarray) -> np.ndarray:
        return self.jacobian(on) + (1 - 2 * on)[:, None, None, None] * self.blocks


class _SolvingPlanner(_Planner):
    """Equations are solved for each sequence. Each output counts by the size of its own `changes`."""

    def __init__(
        self,
        equations: Disturbed,
        changes: np.ndarray,
        names: list[str],
        samples: int,
        dt: float,
        shortest: float,
    ) -> None:
        super().__init__(equations.model, names, samples, dt, shortest, _SOLVED_BLOCKS)
        self.equations, self.changes = equations, changes

    def jacobian(self, on: np.ndarray) -> np.ndarray:
        if on.ndim > 1:
            return np.array(list(map(self.jacobian, on)))
        columns = self.equations.jacobian(self.time, self.time[self.first_rows], on)
        return (
            np.column_stack([(columns[name] / self.changes).ravel() for name in self.names])[None]
            * self.scales
        )


def _changes_by_step(equations: Disturbed, length: float) -> np.ndarray:
    """Return how far the valve moves each output. One that does not move takes the largest of all."""
    time = np.linspace(0, length, 200)
    opened, closed = (equations.outputs(time, np.zeros(1), np.array([on])) for on in (1, 0))
    changes = np.abs(opened - closed).max(axis=0)
    if not changes.any():
        raise InputError(
            f"{equations.name} moves no output within {length:.4g}. Allow a longer test (until)."
        )
    return np.where(changes > 1e-6 * changes.max(), changes, changes.max())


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
    levels: Sequence[float] | None = None,
    inputs: Mapping[str, float] | None = None,
) -> Any:
    """Design a test from a rough model with all its values, or from an earlier fit.

    More readings always help, so their number is the budget, and the length follows from the sampling time.
    That gives a `Design`. The fit of a `Plant` gives a `ProbeDesign`: where one more probe helps most.

    Args:
        samples: The most readings that can be taken.
        until: The longest the test may last; 40 mean residence times by default.
        dt: The shortest time between readings.
        shortest: The shortest time for which the valve can stay open or closed.
        noise: The standard deviation of a reading, as a share of the step that the valve makes in it.
        known: Parameters that the later fit will hold fixed.
        levels: For equations, the input with the valve closed and open; 0 and 1 by default.
        inputs: For equations, a constant value for each input but the one with the valve.
    """
    if isinstance(model, Plant):
        raise InputError(
            "To place a probe, design takes the plant's fit, which may be one to simulated readings. To "
            "design an inlet, give it plant.between(inlet, unit)."
        )
    if isinstance(model, Fit) and plant_problem_of(model) is not None:
        return probe_design(model)
    equations = disturbed(model, levels, inputs)
    network = known_model(model) if equations is None else equations.model
    check_positive(until=until, dt=dt, shortest=shortest, noise=noise)
    check_whole("samples", samples, 20, _MOST_SAMPLES)
    check_whole("seed", seed, 0)
    names = [*scalars_of(network)] if equations else [*network.parameters, "gain", "baseline"]
    for name in known:
        check_choice("parameter", name, names)
    names = [name for name in names if name not in known]
    mean, delay = (equations.response_time(), 0.0) if equations else (mean_of(network), dead_time(network))
    if mean is None and until is None:
        raise InputError(
            "These equations have no response time of their own. Give the test's length as until."
        )
    mean = until / 10 if mean is None and until else mean or 0.0
    longest = until or max(40 * mean, (dt or 0) * (samples - 1), 20 * (shortest or 0))
    samples = min(samples, int(longest / dt + 1e-9) + 1) if dt else samples
    if not names or samples < 20 or longest < 3 * (shortest or 0) or longest <= delay:
        raise InputError(
            "These limits leave no room for a test. Allow a longer one (--until), faster sampling (--dt) "
            "or switching (--shortest)."
        )
    largest_dt = longest / (samples - 1)
    smallest_dt = min(max(2 * mean / samples, dt or 0), largest_dt)
    rng = np.random.default_rng(seed)
    best, most_information = None, -np.inf
    if equations is None:
        trials, planner_for = _TRIALS, functools.partial(_LinearPlanner, network)
    else:
        changes = _changes_by_step(equations, longest)
        trials, planner_for = _SOLVED_TRIALS, functools.partial(_SolvingPlanner, equations, changes)
    for trial_dt in np.unique(np.geomspace(smallest_dt, largest_dt, trials)):
        planner = planner_for(names, samples, float(trial_dt), shortest or 0.0)
        on = planner.search(rng)
        information = planner.information(planner.jacobian(on))
        if information > most_information:
            best, most_information = (planner, on), information
    assert best is not None
    planner, on = best
    # Pulses of every length, which start at once or after a tenth of the test.
    pulses = np.vstack([np.tri(len(on)), np.tri(len(on)) * (np.arange(len(on)) >= len(on) // 10)])
    errors, pulse_errors = (
        dict(zip(names, (noise * planner.errors(sequence)).tolist(), strict=True))
        for sequence in (on, planner.best_of(pulses))
    )
    inlet = np.append(0.0, np.repeat(on, planner.width))[:samples]
    closed, opened = equations.levels if equations else (0.0, 1.0)
    return Design(network, planner.time, np.where(inlet > 0, opened, closed), noise, errors, pulse_errors)
