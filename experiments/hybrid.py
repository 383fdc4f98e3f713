"""A small neural network learns an unknown rate law inside two stirred tanks."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from scipy.integrate import solve_ivp

import rtdjax
from experiments.study import Study, main, panels


class Cascade(rtdjax.ODE):
    """The mixing is known from a tracer test; the rate is the concentration times a learned factor."""

    factor: eqx.nn.MLP
    tau: float = eqx.field(static=True)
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
    """Train a hybrid model with Optax, in reverse mode through Diffrax."""
    rng, tau = np.random.default_rng(study["seed"]), study["tau"]
    time, feed = np.arange(8.0 * len(study["feeds"])), np.repeat(study["feeds"], 8)

    def change(t: float, x: np.ndarray) -> np.ndarray:
        return (np.array([feed[int(t)], x[0]]) - x) / tau - true_rate(x)

    outlet = solve_ivp(change, (0, time[-1]), [0, 0], t_eval=time, rtol=1e-9, atol=1e-12).y[1]
    outlet += rng.normal(0, study["noise"], len(time))

    network = eqx.nn.MLP(
        "scalar", "scalar", 12, 1, jnp.tanh, jax.nn.softplus, key=jax.random.key(study["seed"])
    )
    model, optimiser = Cascade(network, tau), optax.adam(optax.cosine_decay_schedule(0.05, study["steps"]))
    engine = rtdjax.Diffrax(tolerance=1e-5, adjoint="reverse")

    def loss(model: Cascade) -> Array:
        return jnp.mean((rtdjax.simulate(model, time, feed, hold="zero", engine=engine) - outlet) ** 2)

    @eqx.filter_jit
    def train(model: Cascade, state: Any) -> tuple[Cascade, Any, Array]:
        value, gradient = eqx.filter_value_and_grad(loss)(model)
        change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, change), state, value

    state, losses = optimiser.init(eqx.filter(model, eqx.is_array)), []
    for _ in range(study["steps"]):
        model, state, value = train(model, state)
        losses.append(float(value))

    seen = np.linspace(0.05, outlet.max(), 50)
    learned = np.asarray(jax.vmap(model.rate)(jnp.asarray(seen)))
    error = float(np.max(np.abs(learned - true_rate(seen))) / true_rate(seen[-1]))
    study.table(
        "hybrid",
        [
            {
                "first RMSE": losses[0] ** 0.5,
                "last RMSE": losses[-1] ** 0.5,
                "largest error of the rate": error,
            }
        ],
    )
    figure, (left, right) = panels(1, 2)
    left.semilogy(np.sqrt(losses))
    left.set(xlabel="step", ylabel="RMSE")
    right.plot(seen, true_rate(seen), "k--", seen, learned)
    right.set(xlabel="concentration", ylabel="rate")
    right.legend(["true", "learned"])
    study.figure("hybrid", figure)


if __name__ == "__main__":
    main("hybrid", run)
