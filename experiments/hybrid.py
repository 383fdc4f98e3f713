"""A small neural network learns an unknown rate law inside two stirred tanks."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.integrate import solve_ivp

import rtdjax
from experiments.study import Study, main, panels, timed


class Cascade(rtdjax.ODE):
    """The rate is the concentration times a learned factor."""

    factor: eqx.nn.MLP = rtdjax.trainable()
    tau: Array = rtdjax.parameter("time")
    states = ("first", "second")
    inputs = ("feed",)
    outputs = ("second",)

    def rate(self, concentration: Array) -> Array:
        return concentration * self.factor(concentration)

    def vector_field(self, t: Array, x: Array, u: Array) -> Any:
        return (jnp.array([u[0], x[0]]) - x) / self.tau - jax.vmap(self.rate)(x)

    def initial_state(self, u: Array) -> Any:
        return [0.0, 0.0]


def true_rate(concentration: Any) -> Any:
    return 0.8 * concentration / (0.5 + concentration)


def run(study: Study) -> None:
    """Train a hybrid model through `fit`, together with its residence time."""
    rng, tau = np.random.default_rng(study["seed"]), study["tau"]
    time, feed = np.arange(8.0 * len(study["feeds"])), np.repeat(study["feeds"], 8)

    def change(t: float, x: np.ndarray) -> np.ndarray:
        return (np.array([feed[int(t)], x[0]]) - x) / tau - true_rate(x)

    outlet = solve_ivp(change, (0, time[-1]), [0, 0], t_eval=time, rtol=1e-9, atol=1e-12).y[1]
    outlet += rng.normal(0, study["noise"], len(time))

    network = eqx.nn.MLP(
        "scalar", "scalar", 12, 1, jnp.tanh, jax.nn.softplus, key=jax.random.key(study["seed"])
    )
    record = rtdjax.Record(time, outlet, feed, hold="zero")
    result, seconds = timed(rtdjax.fit, Cascade(network), record, max_steps=study["steps"])
    model, found = result.model, result.parameters["tau"]

    seen = np.linspace(0.05, outlet.max(), 50)
    learned = np.asarray(jax.vmap(model.rate)(jnp.asarray(seen)))
    error = float(np.max(np.abs(learned - true_rate(seen))) / true_rate(seen[-1]))
    row = {"RMSE": result.rmse, "noise": study["noise"], "converged": result.converged, "s": seconds}
    row |= {
        "tau": found.value,
        "its error": found.stderr,
        "true tau": tau,
        "largest error of the rate": error,
    }
    study.table("hybrid", [row])
    figure, (left, right) = panels(1, 2)
    left.plot(time, outlet, ".", time, result.predict())
    left.set(xlabel="time", ylabel="outlet")
    right.plot(seen, true_rate(seen), "k--", seen, learned)
    right.set(xlabel="concentration", ylabel="rate")
    right.legend(["true", "learned"])
    study.figure("hybrid", figure)


if __name__ == "__main__":
    main("hybrid", run)
