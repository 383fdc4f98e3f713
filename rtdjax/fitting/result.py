"""The result of a fit."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from rtdjax.data.output import write_text
from rtdjax.data.record import Note, Record
from rtdjax.errors import InputError, check_choice
from rtdjax.problems.subject import Subject
from rtdjax.uncertainty.covariance import Band, Covariance, Estimate
from rtdjax.uncertainty.noise import Noise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rtdjax.fitting.fit import Solved


@eqx.filter_jit
def _evaluate(predictor: Callable[[dict[str, Any]], Any], values: dict[str, Any]) -> Any:
    return predictor(values)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model, its parameters with their errors, and what to beware of.

    `steps` lists what was guessed or done to the data. `data` is None in a loaded result.
    """

    parameters: dict[str, Estimate]
    mean_residence_time: Estimate | None
    rmse: float
    n_samples: int
    converged: bool
    warnings: tuple[str, ...]
    steps: tuple[str, ...]
    notes: tuple[Note, ...]
    sum_of_squares: float
    r_squared: float
    log_likelihood: float
    effective_samples: float
    noise: tuple[Noise, ...]
    recovery: Estimate | None
    options: dict[str, Any]
    version: str
    data_hash: str
    _covariances: dict[str, Covariance]
    _subject: Subject
    _solved: "Solved | None" = None

    @property
    def model(self) -> Any:
        """The model with its fitted values; for several experiments, a tuple with one for each."""
        return self._subject.fitted(self.values)

    @property
    def data(self) -> Any:
        return self._subject.data

    @property
    def values(self) -> dict[str, float]:
        return {name: estimate.value for name, estimate in self.parameters.items()}

    @property
    def free_parameters(self) -> tuple[str, ...]:
        """The names of the rows of `covariance` and `correlation`."""
        return self._covariances["reported"].names

    def covariance(self, kind: str = "reported") -> np.ndarray:
        """In physical units. "hessian" and "gauss_newton" are the textbook ones, for white noise."""
        check_choice("kind of covariance", kind, self._covariances)
        return self._covariances[kind].full()

    def correlation(self, kind: str = "reported") -> np.ndarray:
        covariance = self.covariance(kind)
        deviations = np.sqrt(np.diag(covariance))
        with np.errstate(invalid="ignore", divide="ignore"):
            return covariance / deviations / deviations[:, None]

    def standard_errors(self, kind: str = "reported") -> dict[str, float]:
        """Of the free parameters. "hessian" gives Bártová's s·sqrt(diag(2·H⁻¹))."""
        if kind == "reported":
            return {name: self.parameters[name].stderr for name in self.free_parameters}
        return dict(zip(self.free_parameters, np.sqrt(np.diag(self.covariance(kind))).tolist(), strict=True))

    @property
    def aic(self) -> float:
        """Akaike's criterion, under the fitted noise model."""
        return -2 * self.log_likelihood + 2 * self._parameter_count

    @property
    def bic(self) -> float:
        """Schwarz's criterion, under the fitted noise model."""
        return -2 * self.log_likelihood + float(np.log(self.n_samples)) * self._parameter_count

    @property
    def _parameter_count(self) -> int:
        return len(self.free_parameters) + sum(noise.parameter_count for noise in self.noise)

    def estimate(self, function: Callable[[dict[str, Any]], Any]) -> Any:
        """Anything computed with JAX from the parameters by name, with its error by autodiff.

        A number gives an `Estimate`, and an array a `Band`.
        """
        slopes, value = jax.jacfwd(lambda values: (function(values),) * 2, has_aux=True)(self.values)
        return self._band(value, slopes) if np.ndim(value) else self._propagate(value, slopes)

    def _band(self, value: Any, slopes: Mapping[str, Any]) -> Band:
        value = np.asarray(value, dtype=float)
        gradient = np.zeros((*value.shape, len(self.free_parameters)))
        for column, name in enumerate(self.free_parameters):
            gradient[..., column] = slopes.get(name, 0.0)
        return self._covariances["reported"].band(value, gradient)

    def _propagate(self, value: Any, gradient: Mapping[str, Any], low: float = -np.inf) -> Estimate:
        estimate = self._band(value, gradient).estimate(low)
        # Rounding leaves a slope where a figure depends on fixed parameters alone.
        effects = (abs(gradient.get(name, 0) * (self.values[name] or 1)) for name in self.free_parameters)
        if np.isfinite(value) and all(effect <= 1e-13 * abs(value) for effect in effects):
            certain = all(one.stderr < np.inf for one in self.parameters.values())
            return Estimate(estimate.value, 0.0, estimate.value, estimate.value, fixed=certain)
        return estimate

    def predict(self, data: Record | ArrayLike | Any = None, inlet: Any = None) -> Any:
        """The fitted outlet: for the fitted record, for another record, or at some times with an inlet."""
        values = {name: np.asarray(value) for name, value in self.values.items()}
        return jax.tree.map(np.asarray, _evaluate(self._subject.predictor(data, inlet), values))

    @property
    def residuals(self) -> np.ndarray:
        """Readings minus fit, unweighted, for the readings that were fitted."""
        return np.concatenate([one.measured - one.fitted for one in self._require_data("Residuals").traces])

    def _require_data(self, what: str) -> "Solved":
        if self._solved is None:
            raise InputError(
                f"{what} need the data, which a saved result does not hold. Fit the record again."
            )
        return self._solved

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain values that make strict JSON, with None for what is not finite."""
        from rtdjax.fitting.storage import to_dict

        return to_dict(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON, which `rtdjax.load` opens."""
        from rtdjax.fitting.storage import save

        save(self, path)

    def plot(self, path: str | os.PathLike[str] | None = None, kind: str = "fit") -> "Figure":
        """Draw the "fit", "residuals", "distribution", "network", "frequency" or "funnel".

        With a `path` ending in .png, .svg or .pdf, it is also saved there.
        """
        from rtdjax.report.plots import plot

        return plot(self, path, kind)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page."""
        from rtdjax.report.fit_page import fit_page

        write_text(path, fit_page(self), self._subject.sources)

    def _repr_html_(self) -> str:
        from rtdjax.report.fit_page import fit_fragment

        return fit_fragment(self)

    def __str__(self) -> str:
        from rtdjax.report.text import fit_text

        return fit_text(self)

    def __repr__(self) -> str:
        return f"<Fit of {self._subject.describe(self.values, 4)}, RMSE {self.rmse:.3g}>"
