import json
import os
from pathlib import Path

import pytest

import rtdjax
from rtdjax.data.output import csv_text
from tests.records import TEXTBOOK_OUTLET, TEXTBOOK_TIME, TIME, gamma_pulse, noisy_pulse, textbook, write_csv

FORMAT_1 = Path(__file__).parents[1] / "files" / "format-1.json"


def test_a_saved_result_opens_whole_and_predicts(tmp_path):
    result = rtdjax.fit("tanks", noisy_pulse(lag_one=0.8), seed=3)
    result.save(tmp_path / "fit.json")
    loaded = rtdjax.load(tmp_path / "fit.json")
    assert loaded.to_dict() == result.to_dict()
    assert loaded.predict(TIME) == pytest.approx(result.predict())
    assert loaded.options["seed"] == 3 and loaded.data_hash == result.data.fingerprint()


def test_format_1_still_opens():
    loaded = rtdjax.load(FORMAT_1)
    assert loaded.predict(TIME) == pytest.approx(gamma_pulse(TIME, 5.019, 4.303, 50.17), abs=5e-3)
    assert loaded.data_hash == textbook().fingerprint()
    saved, again = json.loads(FORMAT_1.read_text()), loaded.to_dict()
    assert again.pop("noise")[0].items() >= saved.pop("noise")[0].items()
    assert again.pop("test").items() >= saved.pop("test").items() and again.items() >= saved.items()


@pytest.mark.parametrize(
    ("content", "message"),
    [('{"format": 99}', "Upgrade"), ('{"format": 1}', "not a whole"), ("{", "not JSON")],
)
def test_a_file_that_is_no_result(tmp_path, content, message):
    (tmp_path / "bad.json").write_text(content)
    with pytest.raises(rtdjax.InputError, match=message):
        rtdjax.load(tmp_path / "bad.json")


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (path := tmp_path / "fit.json").write_text("earlier")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        rtdjax.load(FORMAT_1).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_an_input_is_never_overwritten_even_through_a_link(tmp_path):
    path = write_csv(tmp_path / "run.csv", time=TEXTBOOK_TIME, outlet=TEXTBOOK_OUTLET)
    (tmp_path / "link.json").symlink_to(path)
    with pytest.raises(rtdjax.InputError, match="is an input"):
        rtdjax.fit("tanks", rtdjax.read(path)).save(tmp_path / "link.json")


def test_text_stays_text_in_a_spreadsheet():
    assert csv_text({"=name": ["@SUM(A1)", -1.5]}) == "'=name\n'@SUM(A1)\n-1.5\n"
