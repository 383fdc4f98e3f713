"""The same fits with lmfit and rtdpy, written as their documentation suggests."""

from typing import Any

import lmfit
import numpy as np
import rtdpy
from scipy.special import gammaln


def moment_start(time: np.ndarray, outlet: np.ndarray) -> tuple[float, float, float]:
    """Area, mean and variance."""
    above = np.maximum(outlet - np.median(outlet[-20:]) - 0.02 * np.ptp(outlet), 0)
    area = np.trapezoid(above, time)
    mean = np.trapezoid(time * above, time) / area
    return float(area), float(mean), float(np.trapezoid((time - mean) ** 2 * above, time) / area)


def _minimise(residuals: Any, area: float, **positive: float) -> Any:
    start: Any = {name: {"value": value, "min": 0} for name, value in positive.items()}
    return lmfit.minimize(
        lambda own: residuals(**own.valuesdict()), lmfit.create_params(gain=area, baseline=0.0, **start)
    )


def lmfit_tanks(time: np.ndarray, outlet: np.ndarray, start: tuple[float, float, float]) -> Any:
    (area, mean, variance), logs = start, np.log(np.maximum(time, 1e-300))

    def residuals(tau: float, n: float, gain: float, baseline: float) -> np.ndarray:
        return (
            baseline
            + gain * np.exp(n * np.log(n / tau) - gammaln(n) + (n - 1) * logs - n * time / tau)
            - outlet
        )

    return _minimise(residuals, area, tau=mean, n=mean**2 / variance)


def rtdpy_density(time: np.ndarray, tau: float, peclet: float) -> np.ndarray:
    """For evenly spaced times from zero."""
    model = rtdpy.AD_cc(tau=tau, peclet=peclet, dt=time[1], time_end=time[-1] + 1.5 * time[1])
    return np.asarray(model.exitage)[: len(time)]


def lmfit_dispersion(time: np.ndarray, outlet: np.ndarray) -> Any:
    area, mean, variance = moment_start(time, outlet)

    def residuals(tau: float, peclet: float, gain: float, baseline: float) -> np.ndarray:
        return baseline + gain * rtdpy_density(time, tau, peclet) - outlet

    return _minimise(residuals, area, tau=mean, peclet=2 * mean**2 / variance)
