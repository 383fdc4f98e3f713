import numpy as np
import pytest
from scipy import stats

import rtdjax
from tests.records import TIME, gamma_pulse, noise

LONG = np.arange(0, 120, 0.05)


@pytest.mark.parametrize(
    "outlet",
    [gamma_pulse(LONG) + 2, stats.gamma.cdf(LONG, 3, scale=10 / 3), stats.gamma.sf(LONG, 3, scale=10 / 3)],
)
def test_pulse_step_and_washout_give_the_same_moments(outlet):
    found = rtdjax.moments(rtdjax.Record(LONG, outlet))
    assert (found.mean, found.variance, found.models["tanks"]["n"]) == pytest.approx(
        (10, 100 / 3, 3), rel=1e-2
    )
    assert not found.warnings


def test_the_inlets_moments_are_subtracted():
    found = rtdjax.moments(rtdjax.Record(LONG, gamma_pulse(LONG, 20, 10), gamma_pulse(LONG, 8, 4)))
    assert (found.mean, found.variance) == pytest.approx((12, 24), rel=1e-2)


def test_a_cut_off_tail_is_reported_and_can_be_continued():
    record = rtdjax.Record(TIME, np.exp(-TIME / 25), input="pulse")
    assert any("cut off" in warning for warning in rtdjax.moments(record, baseline=0).warnings)
    assert rtdjax.moments(record, baseline=0, extrapolate=True).mean == pytest.approx(25, rel=1e-3)


def test_a_low_late_hump_is_not_taken_for_baseline():
    outlet = stats.norm.pdf(LONG, 5, 0.1) + 0.5 * stats.norm.pdf(LONG, 70, 8) + noise(0, len(LONG), 1e-4)
    assert rtdjax.moments(rtdjax.Record(LONG, outlet), baseline=0).mean == pytest.approx(40 / 1.5, rel=1e-2)


def test_tracer_recovery():
    record = rtdjax.Record(LONG, gamma_pulse(LONG), flow=2.0)
    assert rtdjax.moments(record, mass=125).recovery == pytest.approx(0.8, rel=1e-3)


def test_each_preparation_restores_the_clean_curve_and_is_listed():
    clean = gamma_pulse(LONG, 20, 8)
    spiked = np.where(np.arange(len(LONG)) == 900, 40, clean)
    for outlet, option in [
        (clean + 1 + 0.02 * LONG, {"drift": True}),
        (clean * 0.5 ** (LONG / 30), {"half_life": 30}),
        (np.where(LONG > 100, -1e-2, clean), {"clip": True}),
        (spiked, {"despike": True}),
    ]:
        prepared = rtdjax.prepare(rtdjax.Record(LONG, outlet), **option)
        assert np.nanmax(np.abs(prepared.outlet - clean)) < 5e-3
        assert np.isnan(prepared.outlet).sum() == ("despike" in option)
        assert next(iter(option)).replace("_", "-") in prepared.steps[0]


def test_saturation_and_a_signal_that_stays_up_are_reported():
    assert any(
        "saturated" in w for w in rtdjax.moments(rtdjax.Record(TIME, np.minimum(gamma_pulse(), 3))).warnings
    )
    assert any(
        "not return" in w for w in rtdjax.moments(rtdjax.Record(TIME, gamma_pulse() + TIME / 50)).warnings
    )
