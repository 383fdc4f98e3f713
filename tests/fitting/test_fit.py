import numpy as np
import pytest
from scipy.optimize import curve_fit

import rtdjax
from tests.records import (
    TEXTBOOK_OUTLET,
    TEXTBOOK_TIME,
    TIME,
    gamma_pulse,
    noise,
    noisy_pulse,
    patel,
    recirculating_chest,
    textbook,
    values,
)
from tests.reference import oracle


@pytest.mark.parametrize("refine", ["levenberg-marquardt", "bfgs", "lbfgs"])
@pytest.mark.quick
def test_raw_textbook_data(refine):
    result = rtdjax.fit("tanks", textbook(), fix={"baseline": 0}, refine=refine)
    assert result.converged
    assert values(result, "tau", "n", "gain") == pytest.approx([5.019, 4.303, 50.17], rel=2e-4)
    assert result.mean_residence_time[:4] == pytest.approx(result.parameters["tau"][:4])


def test_standard_errors_are_those_of_the_exact_hessian():
    result = rtdjax.fit("tanks", textbook(), fix={"baseline": 0})
    best = np.array(values(result, "tau", "n", "gain"))

    def cost(p):
        return np.sum((gamma_pulse(TEXTBOOK_TIME, *p) - TEXTBOOK_OUTLET) ** 2)

    steps = np.diag(1e-4 * best)
    hessian = np.array(
        [
            [cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b) for a in steps]
            for b in steps
        ]
    )
    hessian /= 4e-8 * np.outer(best, best)
    expected = np.sqrt(cost(best) / 11 * np.diag(2 * np.linalg.inv(hessian)))
    assert list(result.standard_errors("hessian").values()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("clock", "signal"), [(1 / 3600, 1e-9), (1000, 1e9), (1, 1e-5)])
def test_units_do_not_matter(clock, signal):
    plain = rtdjax.fit("tanks", textbook())
    scaled = rtdjax.fit("tanks", rtdjax.Record(TEXTBOOK_TIME * clock, TEXTBOOK_OUTLET * signal))
    for name, factor in {"tau": clock, "n": 1, "gain": clock * signal, "baseline": signal}.items():
        assert scaled.parameters[name][:2] == pytest.approx(
            plain.parameters[name].scaled(factor)[:2], rel=1e-4, abs=0
        )


@pytest.mark.quick
def test_patels_five_sets_without_noise():
    for number in oracle.PATEL_SETS:
        record, truth = patel(number)
        assert values(rtdjax.fit("chest", record), *truth) == pytest.approx(list(truth.values()), rel=1e-6)


def test_a_weak_front_does_not_hide_behind_a_strong_one():
    rng = np.random.default_rng(2)
    draws = [oracle.random_chest(rng) for _ in range(75)]
    for truth, time, inlet, outlet in (draws[number] for number in (20, 33, 71, 74)):
        result = rtdjax.fit("chest", rtdjax.Record(time, outlet, inlet))
        assert result.sum_of_squares <= np.sum((oracle.chest(inlet, truth) - outlet) ** 2)


def test_a_fractional_delay_from_a_steady_level_and_the_same_seed_twice():
    inlet = 10 + oracle.binary_inlet(np.random.default_rng(3), 200, 8, 25)
    record = rtdjax.Record(np.arange(200), 1 + 2 * oracle.delayed_tank(inlet, 7.3, 5.0), inlet)
    first, second = (rtdjax.fit("delay >> tank", record, seed=5) for _ in range(2))
    assert values(first, "delay", "tau", "gain", "baseline") == pytest.approx([7.3, 5, 2, 1], rel=1e-7)
    assert first.to_dict() == second.to_dict()


def test_a_jump_between_two_samples_gives_the_delay_to_one_sample():
    outlet = np.where(TIME > 5.1, np.exp(-(TIME - 5.1) / 8), 0) + noise(0, len(TIME), 0.002)
    result = rtdjax.fit("delay >> tank", rtdjax.Record(TIME, outlet))
    assert result.parameters["delay"].low <= 5.1 <= result.parameters["delay"].high < 5.3
    assert any("within one sample" in warning for warning in result.warnings)


def test_weights_give_the_weighted_optimum():
    record, sigma = noisy_pulse(), np.linspace(1, 6, len(TIME))
    expected, _ = curve_fit(gamma_pulse, TIME, record.outlet, (10, 3, 50), sigma)
    result = rtdjax.fit("tanks", record, weights=sigma**-2, fix={"baseline": 0})
    assert values(result, "tau", "n", "gain") == pytest.approx(expected, rel=1e-6)


def test_a_bound_is_kept_and_reported():
    result = rtdjax.fit("tanks", noisy_pulse(), bounds={"n": (None, 2.5)})
    assert result.values["n"] == pytest.approx(2.5)
    assert any("n is at its upper bound" in warning for warning in result.warnings)


def test_an_order_constraint_decides_between_twins():
    record = rtdjax.Record(TIME, np.exp(-TIME / 8) - np.exp(-TIME / 2))
    result = rtdjax.fit("tank >> tank", record, order=[("tank2.tau", "tank1.tau")])
    assert values(result, "tank1.tau", "tank2.tau") == pytest.approx([8, 2], rel=1e-6)


def test_a_fit_that_did_not_converge_says_so():
    result = rtdjax.fit("tanks(tau=40, n=30)", noisy_pulse(), search="none", max_steps=1)
    assert not result.converged
    assert "DID NOT CONVERGE" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix": {"peclet": 1}}, "Valid: tau, n, gain, baseline"),
        ({"fix": {"tau": -1}}, "above zero"),
        ({"bounds": {"tau": (5, 1)}}, "no possible value"),
        ({"refine": "newton"}, "Valid: levenberg-marquardt"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(rtdjax.InputError, match=message):
        rtdjax.fit("tanks", textbook(), **options)


def test_models_are_ranked_by_fit_and_size():
    ranking = rtdjax.compare(noisy_pulse(), ["tank >> tank", "tanks"])
    assert isinstance(ranking.best.model, rtdjax.Tanks)
    assert ranking.weights[0] > 0.99


def test_all_six_parameters_of_a_recirculating_chest():
    inlet, truth = oracle.binary_inlet(np.random.default_rng(0), 1500), oracle.PATEL_SETS[1][1]
    result = rtdjax.fit(
        "chest_recirculating", rtdjax.Record(np.arange(1500), recirculating_chest(inlet, truth, 0.5), inlet)
    )
    assert values(result, *oracle.CHEST_NAMES, "recirculation") == pytest.approx([*truth, 0.5], rel=1e-4)


@pytest.mark.quick
def test_the_genetic_algorithm_finds_the_optimum_before_any_refinement():
    search = rtdjax.Genetic(iterations=30)
    result = rtdjax.fit("tanks", textbook(), fix={"baseline": 0}, search=search, max_steps=1)
    assert values(result, "tau", "n") == pytest.approx([5.019, 4.303], rel=1e-3)


def test_a_long_record_has_the_same_exact_hessian_errors():
    rng, truth = np.random.default_rng(0), {"delay": 40.3, "tau": 50.0}
    inlet = oracle.binary_inlet(rng, 17_000)
    record = rtdjax.Record(
        np.arange(17_000), rng.normal(oracle.delayed_tank(inlet, *truth.values()), 0.3), inlet
    )
    result = rtdjax.fit("delay >> tank", record, fix={"gain": 1, "baseline": 0, "delay": 35})

    def total(tau):
        return np.sum((oracle.delayed_tank(inlet, 35, tau) - record.outlet) ** 2)

    tau = result.values["tau"]
    hessian = (total(tau + 0.01) - 2 * total(tau) + total(tau - 0.01)) / 1e-4
    assert result.standard_errors("hessian")["tau"] == pytest.approx(
        np.sqrt(2 * total(tau) / 16_999 / hessian), rel=1e-4
    )
