"""Programs written against a release keep working, and what it stored opens whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import rtdjax
from tests.release import snapshot

RELEASE = Path(__file__).parent / "3126f62"


def released(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def holds(now, then):
    """Whether all that was stored is still there; keys may have been added."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == (pytest.approx(then, rel=1e-12, abs=0) if isinstance(then, float) else then)


def test_every_released_call_still_works():
    today = snapshot.exports()
    for name, then in released("exports").items():
        assert name in today
        by_place = [one for one in then if " POSITIONAL" in one]
        assert today[name][: len(by_place)] == by_place, name
        assert set(then) <= set(today[name]), name
        assert not any(one.endswith(" required") for one in set(today[name]) - set(then)), name


def test_every_released_flag_is_still_there():
    today = snapshot.flags()
    for command, flags in released("flags").items():
        assert set(flags) <= set(today[command]), command


@pytest.mark.parametrize("name", released("keys"))
def test_every_released_json_key_is_still_there(name):
    assert set(released("keys")[name]) <= set(snapshot.json_keys(snapshot.JSON_COMMANDS[name]))


@pytest.mark.parametrize("kind", ["pulse", "measured-inlet", "joint", "ode", "function"])
def test_a_stored_result_opens_whole_and_predicts(kind):
    model, data, _ = snapshot.stored_fits()[kind]
    assert holds(rtdjax.load(RELEASE / f"{kind}.json").to_dict(), released(kind))
    loaded = rtdjax.load(RELEASE / f"{kind}.json", None if isinstance(model, str) else model)
    assert np.ravel(loaded.predict(data))[::10] == pytest.approx(released("predictions")[kind], abs=1e-7)


@pytest.mark.parametrize("kind", ["pulse", "measured-inlet", "joint", "ode", "function"])
def test_the_same_data_give_the_released_estimates(kind):
    model, data, options = snapshot.stored_fits()[kind]
    result = rtdjax.fit(model, data, **options)
    for name, then in released(kind)["parameters"].items():
        assert result.values[name] == pytest.approx(then["value"], abs=0.01 * then["stderr"])


def test_a_stored_tracker_goes_on():
    tracker = rtdjax.Tracker.load(RELEASE / "tracker.json")
    assert holds(tracker.to_dict(), released("tracker"))
    found = tracker.update(*(signal[250:] for signal in snapshot.LINE))
    assert found.residence_time == pytest.approx(released("predictions")["tracker"], rel=1e-6)


def test_a_stored_journal_spares_every_fit(tmp_path):
    journal = shutil.copy(RELEASE / "batch.journal", tmp_path)
    stored = [json.loads(line)[1] for line in Path(journal).read_text().splitlines()[1:]]
    batch = rtdjax.fit_many("tanks", snapshot.journal_records(), resume=journal)
    assert Path(journal).read_text() == (RELEASE / "batch.journal").read_text()
    assert batch.values["tau"].tolist() == [entry["values"]["tau"] for entry in stored]
    assert batch.table()["tau"] == pytest.approx(batch.values["tau"], rel=1e-6)
    assert holds(batch.to_dict()["results"][-1], stored[-1]["fit"])


def test_a_stored_config_runs(command):
    code, out, _ = command("run", RELEASE / "config.toml")
    assert code == 0 and "tanks(tau=5.019, n=4.303)" in out
