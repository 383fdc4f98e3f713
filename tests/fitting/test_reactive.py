import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rtdjax
from tests import reactive_trials
from tests.reactive_trials import TIME, pair, slug
from tests.records import gamma_pulse, write_csv
from tests.reference import oracle

STREAM = "dispersion_fixed_inlet"


def holds(estimate, true, width=0.1):
    return abs(estimate.value - true) < 3.5 * estimate.stderr < width * true


def test_simulated_loss_and_retardation_match_closed_forms():
    found = rtdjax.simulate(f"{STREAM}(tau=400, peclet=40)", TIME, loss_rate=2e-3, retardation=1.7)
    assert found == pytest.approx(slug(TIME, 2e-3, 1.7), abs=1e-10)
    # A loop with a dead time, and a tracer that is quicker than the water.
    loop, time = rtdjax.parse_model("recycle(tank(tau=1), delay(delay=4), fraction=0.6)"), np.arange(0.1, 12)
    expected = np.asarray(loop.impulse_response(time / 0.5)) * np.exp(-0.1 * time / 0.5) / 0.5
    assert rtdjax.simulate(loop, time, loss_rate=0.1, retardation=0.5) == pytest.approx(expected, abs=1e-8)
    washout = rtdjax.simulate("tank(tau=2)", time, input="washout", loss_rate=0.5)
    assert washout == pytest.approx(np.exp(-time) / 2, abs=1e-8)


@pytest.mark.slow
def test_two_tracers_give_the_rate_the_retardation_and_the_uptake_length(tmp_path):
    records = pair(np.random.default_rng(1), 2e-3, 1.6, doses=(1000, 0.04))
    result = rtdjax.fit(
        STREAM,
        records,
        length="120 m",
        fix={"loss_rate": [0, None], "retardation": [1, None], "dose": [1000, 0.04]},
        tie={"gain": "dose / flow"},
        bounds={"flow": (0.01, 100)},
    )
    assert result.verdict == "sound" and not result.warnings
    assert holds(result.parameters["loss_rate[2]"], 2e-3) and holds(result.parameters["retardation[2]"], 1.6)
    assert holds(result.transport["uptake_length"], reactive_trials.VELOCITY / 2e-3)
    result.save(tmp_path / "fit.json")
    loaded = rtdjax.load(tmp_path / "fit.json")
    assert loaded.predict(records)[1] == pytest.approx(0.5 + 0.04 * slug(TIME, 2e-3, 1.6), abs=5e-7)


@pytest.mark.slow
def test_the_command_line_takes_both_tracers(command, tmp_path):
    records = pair(np.random.default_rng(2), retardation=2.5)
    files = [write_csv(tmp_path / f"{n}.csv", time=TIME, c=record.outlet) for n, record in enumerate(records)]
    result = json.loads(command("fit", *files, "--model", STREAM, "--fix", "retardation=1,free", "--json")[1])
    assert result["parameters"]["retardation[2]"]["value"] == pytest.approx(2.5, rel=0.01)


@pytest.mark.slow
def test_a_loss_lowers_the_steady_level_and_goes_by_real_time():
    """The tank has tau = 40 at the record's flow of 2, and so 80 at the reference flow."""
    time, inlet = np.arange(600.0), 1 + oracle.binary_inlet(np.random.default_rng(0), 600, 20, 90)
    outlet = (1 + oracle.delayed_tank(inlet - 1, 0, 20)) / 2
    record = rtdjax.Record(time, outlet, inlet, flow=np.full(600, 2.0))
    options = {"fix": {"gain": 1, "baseline": 0}, "bounds": {"loss_rate": (0, None)}, "reference_flow": 1.0}
    result = rtdjax.fit("tank", record, **options)
    assert (result.values["tau"], result.values["loss_rate"]) == pytest.approx((80, 1 / 40), rel=1e-5)
    decaying = rtdjax.fit(
        "tank", record.replace(half_life=40 * np.log(2)), reference_flow=1.0, fix=options["fix"]
    )
    assert decaying.values["tau"] == pytest.approx(80, rel=1e-5)


def test_a_known_retardation_gives_the_waters_mean_and_a_ties_name_stays_its_own():
    time = np.linspace(0, 150, 200)
    record = rtdjax.Record(time, gamma_pulse(time, tau=30), input="pulse")
    result = rtdjax.fit("tanks", record, fix={"retardation": 3})
    assert result.mean_residence_time.value == pytest.approx(10, rel=1e-5) and result.verdict == "sound"
    tied = rtdjax.fit(
        "tanks", record, tie={"tau": "retardation * water"}, fix={"retardation": 3}, bounds={"water": (1, 99)}
    )
    assert tied.values["water"] == pytest.approx(10, rel=1e-5)


def test_an_element_that_loses_tracer_is_refused():
    class Leaky(rtdjax.Element):
        tau: jax.Array = rtdjax.parameter("time")

        def transfer_function(self, s):
            return 1 / (1 + self.tau * (jnp.asarray(s) + 0.05))

    time = np.linspace(0, 50, 200)
    with pytest.raises(rtdjax.InputError, match="at s = 0, and must be 1"):
        rtdjax.fit(Leaky(), rtdjax.Record(time, stats.expon.pdf(time, scale=6.7), input="pulse"))
