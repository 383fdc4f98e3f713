"""The quick form of each study in experiments/."""

import importlib

import pytest

from experiments.study import Study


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
    assert tables("hybrid")["hybrid"][0]["largest error of the rate"] < 0.1


def test_coverage(tables):
    white, correlated = tables("coverage")["coverage"]
    assert min(white["rtdjax %"], correlated["rtdjax %"]) > 85 > 60 > correlated["lmfit %"]
