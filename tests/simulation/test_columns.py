import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rtdjax
from tests import columns
from tests.columns import TIME
from tests.reference import plants

pytestmark = pytest.mark.slow
LOADING = {"input": "pulse", "duration": 25.0}


def test_a_column_matches_800_finite_volumes_and_one_by_hand_matches_its_own():
    found = rtdjax.simulate(columns.Langmuir(tau=2.0, **plants.COLUMN), TIME, **LOADING)
    assert found == pytest.approx(plants.langmuir_column(TIME, **plants.COLUMN, cells=800), abs=2e-4)
    found = rtdjax.simulate(columns.by_hand()(**plants.COLUMN), TIME, **LOADING)
    assert found == pytest.approx(plants.langmuir_column(TIME, **plants.COLUMN), abs=2e-6)


def test_without_reaction_it_is_closed_dispersion_with_two_derivatives():
    time = np.linspace(0, 8, 30)

    def with_derivatives(kind):
        def outlet(point):
            return rtdjax.simulate(kind(*point), time, input="step")

        point = jnp.array([2.0, 40.0])
        return outlet(point), jax.jacfwd(outlet)(point), jax.jacfwd(jax.jacfwd(outlet))(point)

    pairs = zip(with_derivatives(rtdjax.Column), with_derivatives(rtdjax.DispersionClosedClosed), strict=True)
    for found, expected in pairs:
        assert_allclose(found, expected, atol=1e-6, rtol=0)


def test_the_shipped_laws_have_their_steady_states_and_their_capacities():
    pipe, time = rtdjax.DispersionClosedClosed(2.0, 10.0), np.linspace(0, 80, 801)
    level = float(pipe.transfer_function(0.4))
    first_order = rtdjax.simulate(rtdjax.FirstOrderColumn(2.0, 10.0, 0.4), time, np.ones(801))
    assert first_order == pytest.approx(level, abs=1e-7)
    monod = rtdjax.simulate(rtdjax.MonodColumn(2.0, 10.0, 0.6, 0.5), time, np.full(801, 2.0))
    assert monod == pytest.approx(rtdjax.react(pipe, lambda c: -0.6 * c / (0.5 + c), 2.0).outlet, abs=1e-6)
    # The area above a breakthrough curve is what the column holds.
    for column, sorbed in (
        (rtdjax.LinearSorptionColumn(2.0, 10.0, 1.0, 1.5), 1.5),
        (rtdjax.LangmuirColumn(2.0, 10.0, 1.0, 3.0, 2.0), 2.0),
        (rtdjax.FreundlichColumn(2.0, 10.0, 1.0, 1.2, 0.7), 1.2),
    ):
        held = np.trapezoid(1 - rtdjax.simulate(column, time, input="step"), time)
        assert held == pytest.approx(2 * (1 + sorbed), rel=1e-4)


def test_several_species_and_a_column_in_a_network_and_in_a_plant():
    class Chain(rtdjax.Column):
        mobile, inputs = ("a", "b"), ("a",)

        def reaction(self, c, q):
            return [-0.4 * c[0], 0.4 * c[0]]

    time, pipe = np.linspace(0, 12, 25), rtdjax.DispersionClosedClosed(2.0, 10.0)
    a, b = rtdjax.simulate(Chain(2.0, 10.0), time, input="step").T
    assert_allclose(a, rtdjax.simulate(pipe, time, input="step", loss_rate=0.4), atol=1e-6, rtol=0)
    assert_allclose(a + b, pipe.step_response(time), atol=1e-6, rtol=0)

    def looped(part):
        return rtdjax.Tank(1.0) >> rtdjax.Recycle(part, rtdjax.Delay(1.5), fraction=0.3)

    found = rtdjax.simulate(looped(rtdjax.Column(2.0, 10.0)), time, input="step")
    assert_allclose(found, looped(pipe).step_response(time), atol=1e-6, rtol=0)

    def in_plant(unit, volumes=None):
        streams = {"feed -> bed": 2.0, "bed -> vat": None, "side -> vat": 1.0, "vat -> out": None}
        plant = rtdjax.Plant({"bed": unit, "vat": rtdjax.Tank(1.0)}, streams, volumes)
        return rtdjax.simulate(plant, time, {"feed": 1.0 * (time >= 1), "side": 0.5}, hold="zero")["vat"]

    assert in_plant(rtdjax.Column(peclet=10.0), {"bed": 4.0}) == pytest.approx(in_plant(pipe), abs=1e-6)


def test_a_column_is_fitted_with_no_hint_and_saved(tmp_path):
    told, record = [], columns.breakthrough(1, cells=400)
    result = rtdjax.fit(columns.Langmuir(), record, fix={"tau": 2}, progress=lambda *news: told.append(news))
    assert result.verdict == "sound" and len(told) > 3 and any("cells" in step for step in result.steps)
    for name, true in plants.COLUMN.items():
        assert abs(result.values[name] - true) < 3 * result.parameters[name].stderr
    result.save(tmp_path / "fit.json")
    loaded = rtdjax.load(tmp_path / "fit.json", columns.Langmuir())
    assert loaded.predict(record) == pytest.approx(record.outlet - result.residuals, abs=1e-3)

    hurried = rtdjax.fit(columns.Langmuir(), record, fix={"tau": 2}, budget=1e-3)
    assert (
        hurried.findings[0].code == "out_of_time"
        and hurried.verdict == "doubtful"
        and hurried.rmse > result.rmse
    )


def test_a_sharp_front_gets_a_finer_mesh():
    time = np.linspace(0, 4, 120)
    clean = rtdjax.DispersionClosedClosed(2.0, 600.0).step_response(time)
    record = rtdjax.Record(time, np.random.default_rng(0).normal(clean, 1e-3), input="step")
    result, exact = (
        rtdjax.fit(rtdjax.Column(), record),
        rtdjax.fit("dispersion_closed_closed", record, fix={"gain": 1, "baseline": 0}),
    )
    assert result.to_dict()["test"]["cells"] > 6
    assert result.values["peclet"] == pytest.approx(
        exact.values["peclet"], abs=0.3 * exact.parameters["peclet"].stderr
    )
