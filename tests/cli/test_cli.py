import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rtdjax
from tests.records import TEXTBOOK_OUTLET, TEXTBOOK_TIME, write_csv

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def pulse(tmp_path):
    return write_csv(tmp_path / "pulse.csv", time=TEXTBOOK_TIME, outlet=TEXTBOOK_OUTLET)


def test_fit_prints_strict_json_and_writes_its_files(command, pulse, tmp_path):
    code, out, _ = command(
        "fit",
        pulse,
        "--model",
        "tanks",
        "--fix",
        "baseline=0",
        "--json",
        "--plot",
        tmp_path / "fit.svg",
        "--save",
        tmp_path / "fit.json",
    )
    result = json.loads(out, parse_constant=pytest.fail)
    assert (code, result["format"], result["n_samples"], result["converged"]) == (0, 1, 14, True)
    assert result["parameters"]["tau"]["value"] == pytest.approx(5.019, abs=1e-3)
    assert rtdjax.load(tmp_path / "fit.json").rmse == result["rmse"]
    assert "<svg" in (tmp_path / "fit.svg").read_text()


def test_without_a_model_the_named_ones_are_ranked(command, tmp_path):
    short = write_csv(tmp_path / "short.csv", time=TEXTBOOK_TIME[:6], outlet=np.exp(-TEXTBOOK_TIME[:6]))
    code, out, _ = command("fit", short, "--input", "pulse")
    assert code == 0
    assert out.partition("weight")[2].split("\n")[1].split()[:2] == ["1", "tank"] and "laminar" in out


def test_the_demo_finds_its_chest(command, tmp_path):
    code, out, _ = command("demo", "--json", "--plot", tmp_path / "demo.png")
    assert code == 0 and (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(out)["parameters"]["mixed_delay"]["value"] == pytest.approx(90, rel=0.02)


def test_simulate_feeds_moments_through_standard_input(command, monkeypatch):
    _, table, _ = command("simulate", "--model", "tanks(tau=10, n=3)", "--until", 80)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(table.encode())))
    assert json.loads(command("moments", "-", "--json")[1])["mean"] == pytest.approx(10, rel=1e-3)


def test_the_example_config_runs(command):
    code, out, _ = command("run", CONFIGS / "fit-pulse.toml")
    assert code == 0 and "tanks(tau=5.019, n=4.303)" in out


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,c\n0,1\n1,1\n2,1\n3,1\n4,1\n5,1", [], "flat"),
        ("t,c\n0,0\n1,2\n2,1", [], "too short"),
        ("t,c\n0,0\n1,2\n2,1", ["--fix", "tau"], "NAME=VALUE"),
        ("t,c\n0,0\n1,2\n2,1", ["--save", "data.csv"], "is an input"),
    ],
)
def test_bad_input_exits_with_2(command, tmp_path, monkeypatch, content, options, message):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text(content)
    code, out, error = command("fit", "data.csv", "--model", "tanks", *options)
    assert (code, out) == (2, "") and message in error
    assert Path("data.csv").read_text() == content


def test_an_unknown_key_in_a_config(command, tmp_path):
    (tmp_path / "run.toml").write_text('modle = "tank"')
    code, _, error = command("run", tmp_path / "run.toml")
    assert code == 2 and "Did you mean 'model'" in error


def test_help_does_not_import_jax():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rtdjax", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == 0 and "typer" in imported and "jax" not in imported
