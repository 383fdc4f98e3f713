"""States in and out, matrices, switching times, solvers, and designing tests for equations."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rtdjax
from tests.records import noisy_pulse

TIME = np.linspace(0, 10, 21)


class Vat(rtdjax.ODE):
    tau: jax.Array = rtdjax.parameter("time")
    states, inputs = ("c",), ("feed",)

    def vector_field(self, t, x, u):
        return (u - x) / self.tau


class Reactor(rtdjax.ODE):
    tau: jax.Array = rtdjax.parameter("time")
    k: jax.Array = rtdjax.parameter("positive", bounds=(1e-3, 10))
    states, inputs = ("c",), ("feed",)

    def vector_field(self, t, x, u):
        return (u - x) / self.tau - self.k * x**2


def transfer(matrices, s):
    a, b, c, d, delay = matrices
    return (c @ np.linalg.solve(s * np.eye(len(a)) - a, b) + d) * np.exp(-s * delay)


@pytest.mark.parametrize(
    "expression",
    [
        "delay(delay=2) >> tanks(tau=6, n=3)",
        "parallel(bypass, recycle(tank(tau=2), tank(tau=1), fraction=0.4), fraction=0.3)",
        "tanks(tau=3, n=2.4) >> dispersion_closed_closed(tau=3, peclet=12)",
    ],
)
def test_the_matrices_have_the_transfer_function(expression):
    model = rtdjax.parse_model(expression)
    assert transfer(rtdjax.state_space(model), 0.4j)[0, 0] == pytest.approx(
        complex(model.transfer_function(0.4j)), abs=1e-6
    )


def test_the_matrices_of_whole_tanks_of_equations_and_of_a_plant():
    assert rtdjax.state_space("tanks(tau=6, n=3)").A.shape == (3, 3)
    # The steady state at a feed of 2 is 1.
    assert np.ravel(rtdjax.state_space(Reactor(2.0, 0.5), 2.0)[:4]) == pytest.approx([-1.5, 0.5, 1, 0])
    streams = {"x -> a": 1.0, "a -> b": None, "y -> b": 3.0, "b -> out": None}
    plant = rtdjax.Plant({"a": "tank(tau=2)", "b": "tank(tau=1)"}, streams)
    assert transfer(rtdjax.state_space(plant), 0.5) == pytest.approx(np.array([[1 / 2, 0], [1 / 12, 1 / 2]]))
    with pytest.raises(rtdjax.InputError, match="dead times inside"):
        rtdjax.state_space("parallel(delay(delay=1), tank(tau=1), fraction=0.5)")


@pytest.mark.slow
def test_a_simulation_goes_on_from_its_states():
    found = rtdjax.simulate(Vat(2.0), TIME, np.ones(21), initial_state=[3.0])
    assert found == pytest.approx(1 + 2 * np.exp(-TIME / 2), abs=1e-7)
    for model in ("tanks(tau=6, n=3)", rtdjax.LangmuirColumn(2.0, 10.0, 1.0, 3.0, 2.0)):
        whole, states = rtdjax.simulate(model, TIME, input="step", return_states=True)
        middle = jax.tree.map(lambda rows: rows[10], states)
        rest = rtdjax.simulate(model, TIME[10:], np.ones(11), initial_state=middle)
        assert rest == pytest.approx(np.asarray(whole[10:]), abs=1e-6)


@pytest.mark.slow
def test_gradients_by_the_times_at_which_an_input_switches():
    def last(model, switches):
        return rtdjax.simulate(
            model, TIME, jnp.array([0.0, 1, 0]), inlet_time=jnp.append(0, switches), hold="zero"
        )[-1]

    switches = np.array([1.3, 6.0])
    expected = np.exp((switches - 10) / 2) / 2 * [-1, 1]
    for model in (Vat(2.0), rtdjax.Tank(2.0)):
        assert jax.grad(last, 1)(model, switches) == pytest.approx(expected, rel=1e-6)


def test_a_closed_vessel_at_rest_has_a_steady_state():
    class Closed(rtdjax.ODE):
        states, inputs = ("top", "bottom"), ("dosing",)

        def vector_field(self, t, x, u):
            exchange = 0.7 * x[0] - 0.3 * x[1]
            return [u[0] - exchange, exchange]

    found = rtdjax.simulate(Closed(), TIME, 1.0 * (TIME >= 5), hold="zero")
    assert found[0] == pytest.approx([0.6, 1.4]) and found[-1].sum() == pytest.approx(7)


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.KenCarp4(),
        diffrax.Sil3(),
        diffrax.HalfSolver(diffrax.Heun()),
        diffrax.HalfSolver(diffrax.ImplicitEuler()),
    ],
    ids=lambda solver: type(solver).__name__,
)
@pytest.mark.slow
def test_further_solvers_work(solver):
    found = rtdjax.simulate(Vat(2.0), TIME, input="step", engine=rtdjax.Diffrax(1e-7, solver))
    assert found == pytest.approx(1 - np.exp(-TIME / 2), abs=3e-4)


@pytest.mark.parametrize(
    "name", ["LeapfrogMidpoint", "ReversibleHeun", "SemiImplicitEuler", "ItoMilstein", "ShARK"]
)
def test_solvers_for_other_jobs_are_refused(name):
    with pytest.raises(rtdjax.InputError, match=f"{name} .* Use a Runge-Kutta"):
        rtdjax.simulate(Vat(2.0), TIME, input="step", engine=rtdjax.Diffrax(solver=getattr(diffrax, name)()))


@pytest.mark.parametrize("refine", [optax.lookahead(optax.adam(1e-2), 5, 0.5), optax.contrib.sophia(1e-2)])
@pytest.mark.slow
def test_further_optimisers_work(refine):
    expected = rtdjax.fit("tanks", noisy_pulse()).values
    found = rtdjax.fit("tanks(tau=9, n=2.5)", noisy_pulse(), search="none", refine=refine).values
    assert found == pytest.approx(expected, rel=1e-3, abs=1e-4)


@pytest.mark.slow
def test_the_cap_on_steps_follows_max_steps_and_is_named():
    class Ringing(rtdjax.ODE):
        frequency: jax.Array = rtdjax.parameter("positive", bounds=(299, 301))
        states, outputs = ("x", "v"), ("x",)

        def vector_field(self, t, x, u):
            return [self.frequency * x[1], -self.frequency * x[0]]

        def initial_state(self, u):
            return [1.0, 0.0]

    record, values = rtdjax.Record(TIME, np.cos(300 * TIME)), {"frequency": 300.0}
    assert rtdjax.objective(Ringing(), record).loss(values) < 1e-8
    refined = rtdjax.fit(Ringing(300.001), record, search="none", engine=rtdjax.Diffrax(1e-7, "nonstiff"))
    assert refined.values == pytest.approx(values)
    with pytest.raises(rtdjax.InputError, match="max_steps"):
        rtdjax.fit(Ringing(), record, engine=rtdjax.Diffrax(solver="nonstiff", max_steps=500))


@pytest.mark.slow
def test_off_specification_of_equations_matches_a_flow_model_with_its_errors():
    time = np.arange(60.0)
    record = rtdjax.Record(time, np.random.default_rng(0).normal(1 - np.exp(-time / 5), 0.01), input="step")
    of_tank = rtdjax.off_specification(rtdjax.fit("tank", record, fix={"gain": 1, "baseline": 0}), 4, 0.1)
    of_vat = rtdjax.off_specification(rtdjax.fit(Vat(), record), 4, 0.1, levels=(3, 1))
    for found, expected in zip(of_vat, of_tank, strict=True):
        assert found.value == pytest.approx(expected.value, rel=1e-4)
        assert found.stderr == pytest.approx(expected.stderr, rel=0.02)
    # With reaction, a feed of 2 gives 1 and a feed of 6 gives 2.
    assert rtdjax.off_specification(Reactor(2.0, 0.5), 50, 0.1, levels=(2, 6)).peak.value == pytest.approx(
        1 / 4
    )


@pytest.mark.slow
def test_a_design_for_equations_gives_the_errors_of_its_fit():
    model = Reactor(2.0, 0.5)
    plan = rtdjax.design(model, samples=100, levels=(2, 6), noise=0.01)
    assert set(plan.inlet) == {2, 6} and plan.errors["tau"] < plan.pulse_errors["tau"] and "tau" in str(plan)
    outlet = np.random.default_rng(0).normal(rtdjax.simulate(model, plan.time, plan.inlet, hold="zero"), 0.01)
    result = rtdjax.fit(Reactor(), rtdjax.Record(plan.time, outlet, plan.inlet, hold="zero"), noise="white")
    assert result.standard_errors() == pytest.approx(plan.errors, rel=0.2)
