import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import exp1

import rtdjax
from tests.records import noisy_pulse


@pytest.mark.parametrize(
    "expression",
    [
        "tanks(tau=4, n=2.5) >> laminar(tau=2)",
        "dispersion_closed_closed(tau=3, peclet=8)",
        "parallel(delay(delay=1), recycle(tank(tau=2), delay(delay=1), fraction=0.6), fraction=0.2)",
    ],
)
@pytest.mark.slow
def test_first_order_gives_the_transfer_function(expression):
    expected = 1 - float(rtdjax.parse_model(expression).transfer_function(0.3))
    assert rtdjax.react(expression, lambda c: -0.3 * c, 2.0)[1:] == pytest.approx([expected] * 3, abs=1e-5)


def test_second_order_in_a_stirred_tank():
    reaction, mixed = rtdjax.react("tank(tau=2)", lambda c: -(c**2), 1.0), 0.5
    assert reaction == pytest.approx((0.5, mixed, 1 - np.exp(0.5) * exp1(0.5) / 2, mixed), abs=1e-5)


def test_a_chain_of_reactions_and_a_varying_feed():
    outlet = rtdjax.react("tank(tau=2)", lambda c: [-c[0], c[0] - 0.5 * c[1]], [3.0, 0.0]).outlet
    assert outlet == pytest.approx([1, 1])
    time = np.arange(20.0)
    found = rtdjax.reacting_outlet(
        "delay(delay=1.5) >> tank(tau=2)", lambda c: -0.5 * c, time, time >= 2, hold="zero"
    )
    assert found == pytest.approx(np.exp(-0.75) / 2 * (1 - np.exp(-np.maximum(time - 3.5, 0))), abs=1e-4)


def saturating(c):
    return -3.6 * c / (1 + c) ** 2


def test_several_steady_states_are_named():
    """(10 - c)(1 + c)² = 36c has the roots 1, 2 and 5."""
    with pytest.warns(UserWarning, match="3 were found.* outlet 5; .* have 1 and 2"):
        assert rtdjax.react("tank(tau=10)", saturating, 10.0).outlet == pytest.approx(5)
    with pytest.warns(UserWarning, match=r"outlet \(1, 0\); .* have \(0.25, 0.75\)"):
        rtdjax.react("tank(tau=4)", lambda c: [-c[0] * c[1], c[0] * c[1]], [1.0, 0.0])
    with warnings.catch_warnings(action="error"):
        rtdjax.react("tank(tau=1) >> tanks(tau=2, n=2.5)", saturating, 10.0)


@pytest.mark.slow
def test_gradients_by_the_rate_the_model_and_the_feed():
    def closed_forms(k, tau, feed):
        damkoehler = k * tau * feed
        mixed = 1 - (np.sqrt(1 + 4 * damkoehler) - 1) / (2 * damkoehler)
        return np.array([mixed, 1 - np.exp(1 / damkoehler) * exp1(1 / damkoehler) / damkoehler, mixed])

    def conversions(k, tau, feed):
        return jnp.array(rtdjax.react(rtdjax.Tank(tau), lambda c: -k * c**2, feed)[1:])

    point = 0.7, 2.0, 1.5
    assert jax.jit(conversions)(*point) == pytest.approx(closed_forms(*point), abs=1e-5)
    by_logarithm = (closed_forms(0.7 * 1.0001, 2, 1.5) - closed_forms(0.7 / 1.0001, 2, 1.5)) / 2e-4
    for gradient, value in zip(jax.jacrev(conversions, (0, 1, 2))(*point), point, strict=True):
        assert gradient * value == pytest.approx(by_logarithm, rel=1e-3)


@pytest.mark.parametrize(
    "expression",
    [
        "delay(delay=1) >> tanks(tau=4, n=2.5) >> laminar(tau=2)",
        "parallel(dispersion_closed_closed(tau=3, peclet=8), "
        "recycle(tank(tau=2), delay(delay=1), fraction=0.6), fraction=0.2)",
    ],
)
@pytest.mark.slow
def test_gradients_of_first_order_are_those_of_the_transfer_function(expression):
    def total(k, model):
        return sum(rtdjax.react(model, lambda c: -k * c, 2.0)[1:]) / 3

    point = 0.3, rtdjax.parse_model(expression)
    found = jax.value_and_grad(total, (0, 1))(*point)
    expected = jax.value_and_grad(lambda k, model: 1 - model.transfer_function(k), (0, 1))(*point)
    assert np.array(jax.tree.leaves(found)) == pytest.approx(np.array(jax.tree.leaves(expected)), abs=1e-4)


def test_a_numpy_rate_works_but_has_no_gradient():
    def conversion(feed):
        return rtdjax.react("delay(delay=1)", lambda c: -np.sqrt(c), feed).conversion

    assert conversion(4.0) == pytest.approx(1 - 1.5**2 / 4)
    with pytest.raises(rtdjax.InputError, match="jax.numpy"):
        jax.grad(conversion)(4.0)


def test_a_fit_gives_conversion_with_its_interval():
    result = rtdjax.fit("tanks", noisy_pulse())
    expected = result.estimate(lambda v: 1 - (1 + 0.2 * v["tau"] / v["n"]) ** -v["n"])
    for found in rtdjax.react(result, lambda c: -0.2 * c, 1.0)[1:]:
        assert isinstance(found, float) and found.stderr == pytest.approx(expected.stderr, rel=0.01)
        assert (found.low, found, found.high) == pytest.approx(
            (expected.low, expected.value, expected.high), abs=2e-5
        )
    both = rtdjax.react(result, lambda c: [-0.2 * c[0], 0.2 * c[0]], [1.0, 0.0]).outlet
    assert both.stderr == pytest.approx([expected.stderr] * 2, rel=0.01) and both.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("model", "rate", "feed", "expected"),
    [
        ("tank(tau=2)", lambda c: [0 * c[0], -c[1]], [300, 1e-9], [2 / 3] * 3),
        ("delay(delay=3)", lambda c: -0.1 * c, 1.0, [1 - np.exp(-0.3)] * 3),
        ("tank(tau=1)", lambda c: -2 + 0 * c, 1.0, [1, 2 - 2 * np.exp(-0.5), 1]),
        ("tank(tau=1)", lambda c: -(c**0.5), 1.0, [(5**0.5 - 1) / 2, (1 + np.exp(-2)) / 2, (5**0.5 - 1) / 2]),
    ],
    ids=["a trace beside a bulk", "plug flow", "order zero", "order one half"],
)
@pytest.mark.parametrize("is_traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_awkward_cases_against_closed_forms(model, rate, feed, expected, is_traced):
    def conversions():
        return rtdjax.react(model, rate, feed)[1:]

    found = (jax.jit(conversions) if is_traced else conversions)()
    assert [float(np.ravel(one)[-1]) for one in found] == pytest.approx(expected, abs=2e-5)


@pytest.mark.slow
def test_a_faint_seed_ignites_with_and_without_a_trace():
    def outlet(k):
        return rtdjax.react("tank(tau=1)", lambda c: [-k * c[0] * c[1], k * c[0] * c[1]], [1, 1e-6]).outlet

    with warnings.catch_warnings(action="error"):
        assert np.array([outlet(5.0), jax.jit(outlet)(5.0)]) == pytest.approx(
            np.array([[0.2, 0.8]] * 2), abs=1e-5
        )
