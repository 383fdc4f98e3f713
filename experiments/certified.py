"""Problems with certified optima: NIST's nonlinear regressions, and four sets of kinetic equations."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp

import rtdjax
from experiments.kinetics import PROBLEMS
from experiments.study import CERTIFIED, Study, main, timed


def _waves(x: Any, b: Any) -> Any:
    seasons = ((12, *b[1:3]), b[3:6], b[6:9])
    return b[0] + sum(c * jnp.cos(2 * np.pi * x / p) + s * jnp.sin(2 * np.pi * x / p) for p, c, s in seasons)


def _ratio(x: Any, b: Any) -> Any:
    degree = len(b) // 2
    return sum(b[n] * x**n for n in range(degree + 1)) / (
        1 + sum(b[degree + n] * x**n for n in range(1, degree + 1))
    )


# By the start of a file's name. The parameters are numbered from 0.
MODELS: dict[str, Callable[[Any, Any], Any]] = {
    "Bennett": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda x, b: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda x, b: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda x, b: b[0] * x ** b[1],
    "ENSO": _waves,
    "Eckerle": lambda x, b: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": lambda x, b: (
        b[0] * exp(-b[1] * x) + sum(b[n] * exp(-(((x - b[n + 1]) / b[n + 2]) ** 2)) for n in (2, 5))
    ),
    "Hahn": _ratio,
    "Kirby": _ratio,
    "Lanczos": lambda x, b: sum(b[n] * exp(-b[n + 1] * x) for n in (0, 2, 4)),
    "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda x, b: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda x, b: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda x, b: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda x, b: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda x, b: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman": lambda x, b: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _ratio,
}
# Terms that may change places without changing the curve, each by its parameters; the first sorts them.
_ALIKE = {
    "ENSO": [(3, 4, 5), (6, 7, 8)],
    "Gauss": [(3, 2, 4), (6, 5, 7)],
    "Lanczos": [(1, 0), (3, 2), (5, 4)],
    "MGH17": [(3, 1), (4, 2)],
}
# Wide bounds reach this factor to either side of the certified value, by a random amount within it.
_WIDE = 100


class Regression(NamedTuple):
    name: str
    experiment: rtdjax.Experiment
    first_start: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def function(self, hints: np.ndarray) -> Callable[..., Any]:
        model = next(own for start, own in MODELS.items() if self.name.startswith(start))
        if self.experiment.inputs:
            return lambda x, second, b=hints: model((x, second), b)
        return lambda x, b=hints: model(x, b)

    def from_first_start(self, seed: int = 0) -> rtdjax.Fit:
        return rtdjax.fit(self.function(self.first_start), self.experiment, seed=seed)

    def within_wide_bounds(self, seed: int = 0) -> rtdjax.Fit:
        factors = _WIDE ** (
            np.random.default_rng(seed).uniform(0.5, 1, (2, len(self.certified))) * [[-1], [1]]
        )
        bounds: Any = {"b": tuple(np.sort(self.certified * factors, axis=0))}
        return rtdjax.fit(self.function(np.nan * self.certified), self.experiment, bounds=bounds, seed=seed)

    def digits(self, found: Any, certified: np.ndarray, result: rtdjax.Fit) -> float:
        """Of the worst parameter, up to the 11 that are certified. The sign of a width is open."""
        values, found = (
            np.array(list(result.values.values())),
            np.array([found[name] for name in result.values]),
        )
        terms = np.array(next((own for start, own in _ALIKE.items() if self.name.startswith(start)), [[0]]))
        ours, theirs = (terms[np.argsort(np.abs(own[terms[:, 0]]))] for own in (values, self.certified))
        found[theirs] = found[ours]
        return float(-np.log10(max(np.max(np.abs(np.abs(found / certified) - 1)), 1e-11)))


def regression(name: str) -> Regression:
    text = (CERTIFIED / "nist" / f"{name}.dat").read_text(encoding="utf-8")
    start, _, certified, deviations = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)", text, re.MULTILINE)).T
    y, x, *second = np.loadtxt(text.rpartition("\nData:")[2].splitlines()[1:]).T
    experiment = rtdjax.Experiment(
        x, {"y": np.log(y) if second else y}, {"second": second[0]} if second else {}
    )
    return Regression(name, experiment, start, certified, deviations)


def run(study: Study) -> None:
    """Correct digits on NIST's problems, and the share of seeds that reach each kinetic optimum."""
    if not CERTIFIED.is_dir():
        print(f"Skipped: the certified problems are not in {CERTIFIED}.")
        return
    rows, seed = [], study["seed"]
    for name in study["regressions"] or sorted(path.stem for path in (CERTIFIED / "nist").glob("*.dat")):
        one = regression(name)
        (wide, seconds), (started, more) = (
            timed(one.within_wide_bounds, seed),
            timed(one.from_first_start, seed),
        )
        rows.append(
            {
                "problem": name,
                "digits, wide bounds": round(one.digits(wide.values, one.certified, wide), 1),
                "digits, first start": round(one.digits(started.values, one.certified, started), 1),
                "digits of the errors": round(
                    one.digits(wide.standard_errors("gauss_newton"), one.deviations, wide), 1
                ),
                "s": round(seconds + more, 1),
            }
        )
    study.table("nist", rows)
    rows = []
    for name in study["kinetics"]:
        model, experiment, least = (
            PROBLEMS[name].model,
            PROBLEMS[name].experiment(),
            PROBLEMS[name].least_squares,
        )
        excess = np.array(
            [
                rtdjax.fit(model, experiment, seed=seed + n).sum_of_squares / least - 1
                for n in range(study["seeds"])
            ]
        )
        rows.append(
            {
                "problem": name,
                "within 0.1 %": np.sum(np.abs(excess) < 1e-3),
                "of": len(excess),
                "worst excess": excess.max(),
            }
        )
    study.table("kinetics", rows)


if __name__ == "__main__":
    main("certified", run)
