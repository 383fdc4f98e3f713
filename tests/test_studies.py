"""The quick form of each study in experiments/."""

import importlib

import pytest

from experiments.study import CERTIFIED, Study

pytestmark = pytest.mark.slow


@pytest.fixture
def tables(tmp_path):
    def run(name):
        study = Study(name, quick=True, folder=tmp_path)
        importlib.import_module(f"experiments.{name}").run(study)
        return study.tables

    return run


def test_lecture(tables):
    found = tables("lecture")
    assert found["radau"][0]["largest relative difference"] < 1e-6
    assert all(row["errors off"] < 3 and row["stderr"] < row["true"] for row in found["estimates"])


def test_hybrid(tables):
    found = tables("hybrid")["hybrid"][0]
    assert found["largest error of the rate"] < 0.1 and found["RMSE"] < 1.3 * found["noise"]


@pytest.mark.skipif(not CERTIFIED.is_dir(), reason="the certified problems are not part of this repository")
def test_certified(tables):
    found = tables("certified")
    assert all(row["digits, wide bounds"] >= 6 and row["digits, first start"] >= 6 for row in found["nist"])
    assert [row["within 0.1 %"] for row in found["kinetics"]] == [1, 1]


def test_coverage(tables):
    white, correlated = tables("coverage")["coverage"]
    assert min(white["rtdjax %"], correlated["rtdjax %"]) > 85 > 60 > correlated["lmfit %"]


def test_discovery(tables):
    found = tables("discovery")
    assert [row["winner"] for row in found["paper"]] == ["parallel(tank, delay)", "recycle(delay >> tank)"]
    assert found["networks"][0]["winner"] == "tank"


def test_tracking(tables):
    errors = {row["method"]: row["median error %"] for row in tables("tracking")["pulp-line"]}
    assert errors["default"] < 2 < 10 < errors["not resampled"] and errors["forgetting 0.97"] < 2


def test_patel(tables):
    found = tables("patel")
    clean = {row["method"]: row["worst error"] for row in found["clean"]}
    assert clean["continuous"] < 1e-6 and max(clean["genetic"], clean["discrete"], clean["kammer"]) < 1e-3
    assert (
        max(found[name][0]["errors off"] for name in ("noisy-inlet", "noisy-outlet", "laboratory-simulated"))
        < 3
    )
    continuous, discrete = (row["worst error"] for row in found["coarse"])
    assert continuous < 1e-3 < 0.1 < discrete and found["coarse-seeds"][0]["within 1e-3"] == 1


def test_bartova(tables):
    for row in tables("bartova")["dispersion_fixed_inlet"]:
        assert 0.75 < row["ratio"] < 1.3 and row["Hessian SD"] == pytest.approx(row["published SD"], rel=0.25)


def test_benchmark(tables):
    assert tables("benchmark")["chests"][1]["reached the true sum of squares"] == 2


def test_troubles(tables):
    found = tables("troubles")
    *troubles, two_paths = found["troubles"]
    assert all(row["RMS error %"] < 5 and row["blamed %"] == 0 for row in troubles)
    assert two_paths["blamed %"] == 100 and found["shapes"][0]["held %"] == 100


def test_columns(tables):
    found = {row["figure"]: row["half-width %"] for row in tables("columns")["intervals"]}
    assert (
        0 < found["conversion"] < 5 and found["loss rate, known doses"] < found["loss rate, by shape alone"]
    )
