import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.signal import lfilter

import rtdjax
from tests.records import (
    TEXTBOOK_OUTLET,
    TEXTBOOK_TIME,
    TIME,
    gamma_pulse,
    noise,
    noisy_pulse,
    patel,
    textbook,
    values,
)
from tests.reference import oracle


def said(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.quick
def test_correlated_noise_widens_the_errors_and_leaves_the_estimates():
    record = noisy_pulse(lag_one=0.9)
    corrected, plain = rtdjax.fit("tanks", record), rtdjax.fit("tanks", record, noise="white")
    assert corrected.values == plain.values
    assert corrected.standard_errors("hessian") == pytest.approx(plain.standard_errors())
    assert corrected.parameters["tau"].stderr > 2 * plain.parameters["tau"].stderr
    assert "correlated" in corrected.steps[-1] and corrected.aic < plain.aic - 100


def test_noise_is_recognised_on_uneven_samples_and_by_level():
    rng = np.random.default_rng(0)
    time = np.sort(rng.uniform(0, 50, 250))
    wander = rng.multivariate_normal(0 * time, 0.03**2 * np.exp(-np.abs(time[:, None] - time) / 1.5))
    assert rtdjax.fit("tanks", rtdjax.Record(time, gamma_pulse(time) + wander)).noise[
        0
    ].correlation_time == pytest.approx(1.5, rel=0.6)
    growing = gamma_pulse() + (0.1 + gamma_pulse()) * noise(0, len(TIME), 0.03)
    assert rtdjax.fit("tanks", rtdjax.Record(TIME, growing)).noise[0].power == pytest.approx(2, abs=0.5)


def test_smooth_noise_gets_its_true_errors():
    def smooth(seed):
        return np.convolve(noise(seed, 299, 0.01, 0.8), 0.8 ** np.arange(100), "valid")

    results = [rtdjax.fit("tanks", rtdjax.Record(TIME, gamma_pulse() + smooth(seed))) for seed in range(7)]
    errors, result = [list(one.standard_errors().values()) for one in results], results[0]
    found = [
        optimize.curve_fit(
            lambda t, *p: p[3] + gamma_pulse(t, *p[:3]), TIME, gamma_pulse() + smooth(seed), (10, 3, 50, 0)
        )[0]
        for seed in range(150)
    ]
    assert np.median(errors, axis=0) == pytest.approx(np.std(found, axis=0), rel=0.25)
    assert result.noise[0].smoothing_time > 0
    assert rtdjax.log_likelihood(result)({}) == pytest.approx(result.log_likelihood)


def test_the_profile_interval_is_that_of_the_f_test():
    result = rtdjax.fit("tanks", textbook(), fix={"baseline": 0})

    def excess(n):
        refit = optimize.least_squares(
            lambda p: gamma_pulse(TEXTBOOK_TIME, p[0], n, p[1]) - TEXTBOOK_OUTLET, (5, 50)
        )
        return 2 * refit.cost - result.sum_of_squares * (1 + stats.f.ppf(0.95, 1, 11) / 11)

    expected = optimize.brentq(excess, 2, 4.3), optimize.brentq(excess, 4.3, 8)
    assert rtdjax.profile(result).fit.parameters["n"][2:4] == pytest.approx(expected, rel=1e-3)


def test_a_profile_may_be_open_and_may_find_a_better_optimum():
    early = rtdjax.Record(TIME, (TIME / 50) ** 2 + noise(0, len(TIME), 0.03), input="pulse")
    found = rtdjax.profile(rtdjax.fit("tanks", early), ["tau"])
    assert (
        found.parameters["tau"].high == np.inf
        and said(found.fit, "open-ended")
        and said(found.fit, "too short")
    )
    stopped = rtdjax.fit("tanks(tau=11, n=4)", noisy_pulse(), search="none", max_steps=2)
    replaced = rtdjax.profile(stopped, ["n"]).fit
    assert replaced.rmse < stopped.rmse and "better optimum" in replaced.steps[-1]


def test_the_bootstrap_agrees_with_the_corrected_errors():
    result = rtdjax.fit("tanks", noisy_pulse(lag_one=0.8))
    drawn = rtdjax.bootstrap(result, 300).parameters
    assert {name: one.stderr for name, one in drawn.items()} == pytest.approx(
        result.standard_errors(), rel=0.15
    )


def test_bands_and_functions_of_the_parameters():
    result = rtdjax.fit("tanks", noisy_pulse())
    curve, readings = rtdjax.band(result), rtdjax.band(result, prediction=True)
    assert np.sum(curve.stderr**2) == pytest.approx(
        4 * result.noise[0].deviation ** 2, rel=0.02
    )  # the hat matrix's trace
    fresh = np.array([noisy_pulse(seed).outlet for seed in range(1, 11)])
    assert np.mean((readings.low < fresh) & (fresh < readings.high)) == pytest.approx(0.95, abs=0.025)
    (tau, n), slopes = values(result, "tau", "n"), np.zeros(4)
    slopes[:2] = 2 * tau / n, -((tau / n) ** 2)
    variance = result.estimate(lambda p: p["tau"] ** 2 / p["n"])
    assert variance.stderr == pytest.approx(np.sqrt(slopes @ result.covariance() @ slopes))
    assert rtdjax.indices(result)["variance"][:2] == pytest.approx(variance[:2])


def test_sampling_the_likelihood_with_blackjax():
    result = rtdjax.fit("tanks", noisy_pulse(lag_one=0.8))
    likelihood, names = rtdjax.log_likelihood(result), result.free_parameters
    assert jax.jit(likelihood)({}) == pytest.approx(result.log_likelihood)
    centre, root = np.array(values(result, *names)), np.linalg.cholesky(result.covariance())
    sampler = blackjax.mala(lambda z: likelihood(dict(zip(names, centre + root @ z, strict=True))), 0.5)

    def step(state, key):
        state = sampler.step(key, state)[0]
        return state, centre + root @ state.position

    draws = jax.jit(lambda keys: jax.lax.scan(step, sampler.init(jnp.zeros(4)), keys)[1])(
        jax.random.split(jax.random.key(0), 3000)
    )
    assert np.std(np.asarray(draws), axis=0) == pytest.approx(
        list(result.standard_errors().values()), rel=0.25
    )


def test_two_delays_are_known_only_as_their_sum():
    inlet = oracle.binary_inlet(np.random.default_rng(3), 200, 8, 25)
    outlet = oracle.delayed_tank(inlet, 7.3, 5.0) + noise(0, 200, 0.02)
    result = rtdjax.fit("delay >> delay >> tank", rtdjax.Record(np.arange(200), outlet, inlet))
    assert said(result, "Only the sum delay1.delay + delay2.delay is known")
    assert result.parameters["delay1.delay"].stderr == np.inf
    assert result.mean_residence_time.low < 12.3 < result.mean_residence_time.high < 12.6


def test_a_coarse_record_leaves_the_bypass_lag_undetermined():
    record, truth = patel(2)
    outlet = oracle.chest(record.inlet, truth.values(), 50.0) + noise(1, len(record), 0.04)
    result = rtdjax.fit("chest", record.replace(time=record.time * 50, outlet=outlet))
    assert any("undetermined" in warning and "bypass_tau" in warning for warning in result.warnings)
    assert result.parameters["bypass_tau"].stderr > 5


def test_a_path_that_shows_in_one_sample_after_each_switch_is_not_taken_for_noise():
    record, truth = patel(4)
    misses = noise(1, len(record), 0.04)
    coarse = record.replace(
        time=record.time * 10, outlet=oracle.chest(record.inlet, truth.values(), 50.0) + misses
    )
    assert rtdjax.fit("chest", coarse).sum_of_squares < misses @ misses


def test_a_delay_on_a_kink_between_coarse_samples_gets_no_small_error():
    inlet, truth = patel(4)[0].inlet, (1.0, 112.3, 0.4, 570.0, 0.09)
    for seed in range(2):
        outlet = oracle.chest(inlet, truth, 5.0) + noise(seed, len(inlet), 0.04, 0.8)
        found = rtdjax.fit("chest", rtdjax.Record(np.arange(len(inlet)) * 5, outlet, inlet)).parameters[
            "bypass_delay"
        ]
        assert abs(found.value - 1) < 3 * found.stderr


def test_a_bypass_that_is_not_there():
    record, _ = patel(1)
    outlet = oracle.delayed_tank(record.inlet, 40, 50) + noise(2, len(record), 0.04)
    result = rtdjax.fit("chest", record.replace(outlet=outlet))
    assert "bound" in str(result)
    assert 0 < result.mean_residence_time.stderr < 1 and 0 < result.parameters["baseline"].stderr < 0.01


def test_a_wrong_structure_and_pure_noise_are_called_out():
    humps = gamma_pulse() + gamma_pulse(TIME, 30, 40, 15) + noise(0, len(TIME), 0.03)
    assert said(rtdjax.fit("tanks", rtdjax.Record(TIME, humps)), "structure is probably wrong")
    nothing = rtdjax.fit("tanks", rtdjax.Record(TIME, noise(0, len(TIME), 1.0)))
    assert nothing.mean_residence_time.stderr == rtdjax.indices(nothing)["t50"].stderr == np.inf


def test_clay_errors_are_the_published_ones(measured):
    record = rtdjax.read(measured / "clay-tritium.csv", duration=3.102)
    result = rtdjax.fit("two_region", record, fix={"tau": 1, "gain": 1, "baseline": 0})
    errors = result.standard_errors("gauss_newton")
    found = errors["peclet"] * 1125 / result.values["peclet"] ** 2, errors["mobile"], errors["exchange"]
    assert found == pytest.approx((3.5, 0.028, 0.24), rel=0.12)


def test_a_quick_bypass_that_may_come_anywhere_in_the_first_gap_gets_no_small_error():
    rng = np.random.default_rng(4)
    inlet, pole = oracle.binary_inlet(rng), np.exp(-0.25)
    waves = lfilter([0, 1 - pole], [1, -pole], rng.normal(0, 0.25, len(inlet)))
    outlet = oracle.chest(inlet, (1.0, 112.291, 0.395, 570.373, 0.086), 5.0) + waves
    record = rtdjax.Record(5.0 * np.arange(len(inlet)), outlet, inlet, "zero")
    delay = rtdjax.fit("chest", record, fix={"gain": 1, "baseline": 0}).parameters["bypass_delay"]
    assert delay.low <= 1 <= delay.high
