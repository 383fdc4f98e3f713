"""Bártová, Jakeš and Kukal's study of axial dispersion, with each cell repeated over many noise draws."""

from typing import Any

import jax
import numpy as np
from scipy.special import erfcx

import rtdjax
from experiments.study import Row, Study, main, panels


def density(model: str, theta: np.ndarray, peclet: float) -> np.ndarray:
    """The paper's g, with its eq 9 corrected."""
    safe = np.maximum(theta, 1e-9)
    bell = np.exp(-peclet * (1 - safe) ** 2 / (4 * safe))
    if model == "dispersion_fixed_inlet":
        return np.sqrt(peclet / (4 * np.pi * safe**3)) * bell
    return bell * (
        np.sqrt(peclet / (np.pi * safe)) - peclet / 2 * erfcx(np.sqrt(peclet / (4 * safe)) * (1 + safe))
    )


def by_moments(model: str, record: rtdjax.Record) -> list[float]:
    """K, Pe and T; NaN where noise leaves the moments without a model."""
    found = rtdjax.moments(record, baseline=0)
    own = found.models.get(model, {"tau": np.nan, "peclet": np.nan})
    return [found.area / own["tau"], own["peclet"], own["tau"]]


def in_papers_terms(result: rtdjax.Fit) -> tuple[np.ndarray, np.ndarray]:
    """K = gain/tau, Pe, T and any others, with their deviations by eq 18."""
    names = [
        "gain",
        "peclet",
        "tau",
        *(name for name in ("delay", "baseline") if name in result.free_parameters),
    ]
    values, slopes = np.array([result.values[name] for name in names]), np.eye(len(names))
    order = [result.free_parameters.index(name) for name in names]
    slopes[0, [0, 2]], values[0] = (1 / values[2], -values[0] / values[2] ** 2), values[0] / values[2]
    return values, np.sqrt(np.diag(slopes @ result.covariance("hessian")[np.ix_(order, order)] @ slopes.T))


def draws(study: Study, model: str, level: float, form: int) -> tuple[list[rtdjax.Record], list[rtdjax.Fit]]:
    time, rng = (
        np.arange(0, study["until"] + 1e-9, study["dt"]),
        np.random.default_rng([study["seed"], int(100 * level)]),
    )
    curve = study["K"] * density(model, (time - study["delay"] * (form > 3)) / study["tau"], study["peclet"])
    noisy = rng.normal(
        curve + study["baseline"] * (form > 4), level / 100 * curve.max(), (study["draws"], len(time))
    )
    records = [rtdjax.Record(time, outlet, input="pulse") for outlet in noisy]
    fix = {} if form > 4 else {"baseline": 0}
    return records, list(rtdjax.fit_many("delay >> " * (form > 3) + model, records, fix=fix, noise="white"))


def cell(study: Study, model: str, level: float, form: int) -> list[Row]:
    records, fits = draws(study, model, level, form)
    values, deviations = map(np.array, zip(*map(in_papers_terms, fits), strict=True))
    moments = np.array([by_moments(model, record) for record in records]) if form == 3 else None
    rows = []
    for column, name in enumerate(("K", "Pe", "T", "Td", "c0")[:form]):
        row: dict[str, Any] = {
            "noise %": level,
            "parameters": form,
            "of": name,
            "LSQ": values[:, column].mean(),
        }
        row |= {"scatter": values[:, column].std(ddof=1), "Hessian SD": deviations[:, column].mean()}
        row["ratio"] = row["Hessian SD"] / row["scatter"]
        if moments is not None:
            row["published SD"] = study["published"][model][f"{level:g}"][column]
            row |= {
                "moment": np.nanmedian(moments[:, column]),
                "moment scatter": np.nanstd(moments[:, column]),
            }
        rows.append(row)
    if form == 3 and level == study["noise"][-1]:
        draw(study, model, records[0], fits[0])
    return rows


def draw(study: Study, model: str, record: rtdjax.Record, result: rtdjax.Fit) -> None:
    """As figures 1 to 6. The sum of squares is at the best K for each Pe and T."""
    figure, (curve, contours) = panels(1, 2)
    curve.plot(record.time, record.outlet, "o", markersize=3, label="simulated readings")
    curve.plot(record.time, result.predict(), label="least squares")
    grid = np.meshgrid(np.linspace(14, 28, 50), np.linspace(3, 20, 50))

    def response(tau: Any, peclet: Any) -> Any:
        return result.model.with_parameters({"tau": tau, "peclet": peclet}).impulse_response(record.time)

    shapes = np.asarray(jax.vmap(response)(*(own.ravel() for own in grid)))
    total = record.outlet @ record.outlet - (shapes @ record.outlet) ** 2 / np.sum(shapes**2, axis=1)
    lines = contours.contour(*grid, total.reshape(50, 50) / result.sum_of_squares, [1.1, 1.5, 2, 3, 5, 8, 12])
    contours.clabel(lines, fontsize=7)
    contours.plot(*by_moments(model, record)[:0:-1], "ko", label="moments")
    contours.plot(
        result.values["tau"], result.values["peclet"], "ko", fillstyle="none", label="least squares"
    )
    curve.set(xlabel="time (s)", title=model)
    contours.set(xlabel="T (s)", ylabel="Pe", title="Sum of squares over its least")
    for axes in (curve, contours):
        axes.legend()
    study.figure(model, figure)


def run(study: Study) -> None:
    """Moment and least-squares estimates of both dispersion models, and their deviations."""
    for model in study["models"]:
        cases = [(level, 3) for level in study["noise"]] + [
            (study["forms_noise"], form) for form in study["forms"]
        ]
        study.table(model, (row for case in cases for row in cell(study, model, *case)))


if __name__ == "__main__":
    main("bartova", run)
