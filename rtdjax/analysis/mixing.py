"""The figures that engineers judge a vessel by, from a flow model or its fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from rtdjax.data.units import FlowConversion
from rtdjax.errors import InputError, check_positive
from rtdjax.fitting.averaging import averaged, that_count
from rtdjax.fitting.ranking import Ranking
from rtdjax.fitting.result import Fit, band_of, problem_of, with_alternatives
from rtdjax.models.chests import AbstractChest
from rtdjax.models.compartments import compartments
from rtdjax.models.elements import Delay, Tank, Tanks
from rtdjax.models.equations import equations_in
from rtdjax.models.expression import known_model
from rtdjax.models.parameters import scalars_of
from rtdjax.numerics.program import small_program
from rtdjax.problems.matching import matching_parameters
from rtdjax.simulation.figures import (
    SHARES,
    Figure,
    Shares,
    landmarks_of,
    quantile_table,
    times_of,
    variance_of,
    with_indices,
)
from rtdjax.simulation.network import ModelNetwork, network_of, vector_of
from rtdjax.simulation.stages import mean_of, transfer_with_jacobian
from rtdjax.simulation.tabulation import StepTable
from rtdjax.uncertainty.estimates import NORMAL_95, Band, Estimate, mixture, within

# Further out, a quantile lies beyond the tables of F(t).
_LEAST_PERCENT = 0.5
# From here on, the Péclet number is twice the number of tanks.
_MOST_TANKS = 1e9


class Attenuation(NamedTuple):
    """The share of a sinusoid's amplitude that reaches the outlet, and what an ideal tank lets through."""

    angular_frequency: np.ndarray
    passed: Band
    ideal: np.ndarray


def bands_of(source: Any, values: Any, jacobian: Any) -> Any:
    """With errors from a Jacobian whose last axis runs over the parameters; zero for a plain model."""
    model = source.model if isinstance(source, Fit) else source
    names = list(scalars_of(model if equations_in(model) else known_model(model)))

    def band(value: Array, slope: Array) -> Band:
        exact = np.asarray(value)
        if not isinstance(source, Fit):
            return Band(exact, np.zeros_like(exact), exact, exact)
        by_name = dict(zip(names, np.moveaxis(np.asarray(slope), -1, 0), strict=True))
        return band_of(source, exact, problem_of(source).chained(source.values, by_name))

    return jax.tree.map(band, values, jacobian)


@small_program
def _zones_with_jacobian(network: ModelNetwork, values: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """The volumes of each kind of zone, over the flow."""

    def zones(point: Array) -> tuple[dict[str, Array], ...]:
        model, shares = network.model(point), {}
        for number, part in enumerate(compartments(model)):
            name = "mixed" if isinstance(part.element, Tank | Tanks) else "dispersed"
            if isinstance(part.element, Delay):
                name = "plug"
            elif isinstance(model, AbstractChest) and number == 1:
                name = "bypass"  # Patel's eq 4.2 counts only the mixed zone of a chest as mixed
            shares[name] = shares.get(name, 0) + part.volume
        return shares, shares

    return jax.jacfwd(zones, has_aux=True)(values)[::-1]


def _vessel(source: Any, volume: float | None, flow: float | None) -> tuple[float | None, float | None]:
    """What is given, or else what the fitted record said. The flow is per unit of the record's time."""
    test = getattr(problem_of(source), "test", None) if isinstance(source, Fit) else None
    if test is not None and test.reference_flow is not None:
        if flow not in (None, test.reference_flow):
            raise InputError(
                "The fit's times hold at its own reference flow. Leave the flow out, or fit again with it."
            )
        flow = test.reference_flow * test.conversion(problem_of(source).time_unit).factor
    if volume is not None and flow is None:
        raise InputError("Volumes need the flow too, in volume per unit of the record's time.")
    if volume is None and test is not None and (volume := test.reference_volume) and test.level == "balance":
        # There the record's volume is that of the tank, without the pipe.
        volume += source.values.get("delay", 0.0) * (flow or 0.0)
    check_positive(volume=volume, flow=flow)
    return volume if flow else None, flow


def volume_conversion(result: Fit) -> FlowConversion:
    """The unit of the volumes among its `indices`, and any doubt of them."""
    problem = problem_of(result)
    test = getattr(problem, "test", None)
    return FlowConversion(1.0, "") if test is None else test.conversion(problem.time_unit)


def indices(
    model: Any, *, volume: float | None = None, flow: float | None = None, quantiles: Sequence[float] = ()
) -> dict[str, Estimate]:
    """Mean, variance, t10, t50, t90, and the Morrill (t90/t10) and baffling indices of a fit or model.

    The baffling index is t10 over volume/flow, or over the mean if those are unknown. With the
    `flow` there are also the volumes in use, and with the vessel's `volume` the dead rest.
    `quantiles` adds further times by their percentages: (20, 80) gives t20 and t80.
    The first arrival is when 1 % has left. The number of tanks and the Péclet number of a closed vessel
    are those that give the same mean and variance.
    For a `Ranking`, the times and indices allow for the doubt about the structure, as its mean does.
    """
    shares = shares_of(quantiles)
    if isinstance(model, Fit):
        figures = with_alternatives(model, lambda fit: _indices(fit, volume, flow, shares))
        figures["mean"] = model.mean_residence_time or figures["mean"]
    else:
        figures = _indices(model, volume, flow, shares)
    return figures | {"peclet_number": _peclet_from(figures["number_of_tanks"])}


def shares_of(quantiles: Sequence[float]) -> Shares:
    """Name the usual quantiles and these further ones, which are in per cent."""
    if not all(_LEAST_PERCENT <= percent <= 100 - _LEAST_PERCENT for percent in quantiles):
        raise InputError(
            f"Quantiles are percentages from {_LEAST_PERCENT:g} to {100 - _LEAST_PERCENT:g}, such as 20."
        )
    shares = SHARES | {f"t{percent:g}": percent / 100 for percent in quantiles}
    return dict(sorted(shares.items(), key=lambda named: named[1]))


def _peclet_from(tanks: Estimate) -> Estimate:
    """Convert a number of tanks to the Péclet number of the same spread, which is zero up to one tank."""

    def convert(count: float) -> float:
        if not 1 < count < _MOST_TANKS:
            return 0.0 if count <= 1 else 2 * count
        return matching_parameters(1.0, 1 / count).get("dispersion_closed_closed", {}).get("peclet", 0.0)

    value, low, high = map(convert, (tanks.value, tanks.low, tanks.high))
    return Estimate(value, (high - low) / (2 * NORMAL_95), low, high, tanks.fixed)


def _landmarks(source: Any, table: StepTable | None = None) -> dict[str, Estimate]:
    known = known_model(source)
    figures = landmarks_of(known, table or quantile_table(known, 1e-6))
    return {name: bands_of(source, *figure).estimate(low=0.0) for name, figure in figures.items()}


def _indices(model: Any, volume: float | None, flow: float | None, shares: Shares) -> dict[str, Estimate]:
    source = model.best if isinstance(model, Ranking) else model
    (volume, flow), known = _vessel(source, volume, flow), known_model(source)
    nominal = volume / flow if volume and flow else None
    table = quantile_table(known, shares=shares)
    times = times_of(known, table, shares)
    figures = {"mean": times["mean"], "variance": variance_of(known, times["mean"].value)}
    figures |= with_indices(times, nominal)
    if flow:
        zones, jacobian = _zones_with_jacobian(network_of(known, shared=False), vector_of(known))
        for kind in ("mixed", "plug", "dispersed", "bypass"):
            if kind in zones:
                figures[f"{kind}_volume"] = Figure(
                    flow * float(zones[kind]), flow * np.asarray(jacobian[kind])
                )
    estimates = {name: bands_of(source, *figure).estimate(low=0.0) for name, figure in figures.items()}
    estimates |= _landmarks(source, table)
    if isinstance(model, Ranking) and (average := averaged(model, model.weights, nominal, quantiles=shares)):
        estimates |= {name: estimate for name, estimate in average.figures.items() if name in estimates}
        fits, weights = zip(*that_count(model, model.weights), strict=True)
        each = list(map(_landmarks, fits))
        estimates |= {
            name: within(mixture([figures[name] for figures in each], weights), 0.0) for name in each[0]
        }
    if volume and flow:
        used = estimates["mean"].scaled(-flow)
        estimates["dead_volume"] = used._replace(
            value=volume + used.value, low=volume + used.low, high=volume + used.high
        )
    return estimates


def attenuation(
    model: Any,
    angular_frequency: ArrayLike | None = None,
    *,
    volume: float | None = None,
    flow: float | None = None,
) -> Attenuation:
    """Against an ideal tank of the vessel's volume, or of the same mean residence time if that is unknown."""
    volume, flow = _vessel(model, volume, flow)
    known = known_model(model)
    network, values = network_of(known), vector_of(known)
    tau = volume / flow if volume and flow else mean_of(known)
    frequency = np.geomspace(0.03, 100, 400) / tau
    if angular_frequency is not None:
        frequency = np.asarray(angular_frequency, dtype=float)
    (transfer,), (jacobian,) = transfer_with_jacobian(network, values[None], 1j * frequency.ravel())
    along = (jacobian * np.exp(-1j * np.angle(transfer))).real.T.reshape(*frequency.shape, len(values))
    passed = bands_of(model, np.abs(transfer).reshape(frequency.shape), along)
    return Attenuation(frequency, passed, 1 / np.hypot(1, frequency * tau))
