"""Files in which a name, a note or a unit misleads, with their known answers."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.io import savemat

import rtdjax
from rtdjax.data.findings import findings_in, verdict_of
from tests.reading.test_cases import mean, near, said
from tests.reading.test_logs import SECONDS, slug, stamps
from tests.records import CASES, noise

VESSEL = "--model", "tanks", "--indices", "--flow", "1000 L/min", "--volume"


def first_answer(command, name, model):
    """That of plain `fit` or, if that refuses, of the first command that `inspect` proposes."""
    code, out, _ = command("fit", CASES / name, "--model", model, "--json")
    if code:
        code, out, _ = command(*rtdjax.inspect(str(CASES / name)).commands[0], "--model", model, "--json")
    return json.loads(out)


def test_an_ambiguous_comma_in_a_volume(command):
    code, _, error = command("fit", CASES / "plain-pulse.csv", *VESSEL, "30,000 L")
    assert code == 2 and "comma" in error


@pytest.mark.parametrize(
    ("name", "volume"), [("plain-pulse", "0.03 ML"), ("volume-in-megagallons", "Volume")]
)
def test_large_units_of_volume(run, name, volume):
    assert run("fit", name, *VESSEL, volume)["indices"]["baffling_index"]["value"] == near(0.291, 0.03)


def test_a_far_cell_costs_no_row():
    assert rtdjax.read(CASES / "far-cell.xlsx").time == pytest.approx(np.arange(200) / 2)


def test_a_day_in_the_header_is_a_label(run):
    assert run("moments", "day-in-header")["time_unit"] == "min"


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("zone-in-header", ["--date-order", "mdy", "--time-zone", "America/New_York"], 3 * 3600),
        ("datenum.mat", ["--start", "739253.5"], 9 * 86400),
    ],
)
def test_clocks(run, name, options, expected):
    assert mean(run("fit", name, "--model", "tanks", *options)) == near(expected, 0.03)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("local-am-pm", ["--start", "11:55"], 300),
        ("millimolar", [], 60),
        ("controller-output", [], 20.6),
        ("volts-beside-mgl", [], 150),
        ("note-dye-visible", [], 20.6),
        ("grab-samples-by-clock", [], 1800),
        ("bubble-before-note.tsv", [], 120),
    ],
)
def test_the_right_curve_from_the_right_zero(run, name, options, expected):
    result = run("moments", name, *options)
    assert result["mean"] == near(expected, 0.03) and result["verdict"] == "sound"


@pytest.mark.parametrize(
    ("name", "model", "expected"),
    [
        ("time-named-tobs.mat", "delay >> tanks", 64),
        ("settings-sheet-first.xlsx", "tanks", 1.2),
        ("early-valve-step.csv", "delay >> tank", 80),
    ],
)
def test_first_answers(command, name, model, expected):
    assert mean(first_answer(command, name, model)) == near(expected, 0.05)


def test_a_thermometer_is_no_outlet_and_a_rooms_decay_is_proposed(command):
    inspection = rtdjax.inspect(str(CASES / "co2-and-thermometer.csv"))
    assert not any("inlet" in options or "Temp" in options["outlet"] for options in inspection.options)
    assert mean(first_answer(command, "co2-and-thermometer.csv", "tank")) == near(75 * 60, 0.05)


def test_a_long_table_with_two_values_asks(command):
    options = {"inlet": "rain", "outlet": "stream"}
    with pytest.raises(rtdjax.InputError, match="(?s)--value amount_mm.*--value d18O"):
        rtdjax.read(CASES / "tags-with-two-values.csv", **options)
    record = rtdjax.read(CASES / "tags-with-two-values.csv", value="d18O", **options)
    assert record.inlet[0] == -14.91 and np.all(record.outlet < 0)


def test_a_logger_in_the_air(run):
    dose = "--mass", "500 g", "--calibration", "0.5 mg/L"
    result = run("fit", "logger-in-air", "--start", "10:20", *dose, "--model", "delay >> tanks")
    assert [mean(result), result["flow"]["value"]] == near([300, 20], 0.03) and result["verdict"] == "sound"
    assert said(result, "warnings", "in the air", "10:00:00 to", "10:59:55")


@pytest.mark.parametrize("standards", [[], [300, 0, 600, 0, 900]])
def test_a_probe_that_is_lifted_from_a_plateau(standards):
    step = 50 + 90 * stats.gamma.cdf(SECONDS, 8, scale=20) + SECONDS / 200
    outlet = np.r_[step, np.repeat([0, *standards, 0], 12)]
    record = rtdjax.read({"time": 2.0 * np.arange(len(outlet)), "c": outlet + noise(0, len(outlet), 0.1)})
    assert 590 < record.outlet_samples()[0][-1] < 600 and record.time[0] == 0


@pytest.mark.parametrize(
    "outlet",
    [
        (SECONDS > 40) * (5 * np.exp(-SECONDS / 400) + (SECONDS == 42)),
        (SECONDS > 40) * 0.3 + stats.gamma.cdf(SECONDS - 200, 3, scale=20),
        (SECONDS > 40) * (SECONDS < 300)
        + np.diff(stats.expon.cdf(SECONDS - [[300], [40]], scale=90), axis=0)[0],
        9 - (SECONDS > 40) * 5 * np.exp(-SECONDS / 100),
        np.repeat(slug()[::12], 12),
    ],
    ids=["cut-off tank", "step with a bypass", "long pulse with a bypass", "dip", "copied down"],
)
def test_a_vessels_own_jumps_are_no_disturbance(outlet):
    record = rtdjax.read({"time": SECONDS, "c": outlet + noise(0, 300, 0.002)})
    assert np.count_nonzero(record.observed) == 300 and not any("briefly" in text for text in record.warnings)


def test_each_matlab_vector_goes_by_the_time_that_is_named_like_it():
    vectors = {"c_a": slug(), "c_b": slug(), "time_a": SECONDS, "time_b": 3 * SECONDS}
    savemat(file := io.BytesIO(), vectors)
    assert rtdjax.read(io.BytesIO(file.getvalue()), outlet="c_b").time == pytest.approx(3 * SECONDS)


def test_samples_after_a_pause_in_the_tail_are_kept():
    assert rtdjax.read(CASES / "pause-in-tail.csv").time[-1] > 750


def test_each_evening_in_an_office_is_a_decay(run):
    results = run("fit", "office-co2-week", "--input", "washout", "--test", "all", "--model", "tank")[
        "results"
    ]
    assert [mean(result) for result in results] == near([48 * 60] * 5, 0.1)
    assert [result["rate_per_hour"]["value"] for result in results] == near([1.25] * 5, 0.1)


def test_an_inlet_weighted_by_the_rain(run):
    inlet = "--inlet-file", CASES / "rain-amount-inlet.csv", "--inlet", "d18O", "--inlet-amount", "amount_mm"
    result = run("fit", "rain-amount-outlet", *inlet, "--model", "tank", "--fix", "gain=1")
    assert mean(result) == near(120 * 86400, 0.12)


def test_every_strand_in_one_table(command, tmp_path):
    strands = {f"strand {number}": slug(mean=40 * number, seed=number) for number in (1, 2, 3)}
    frame = pd.DataFrame({"time (s)": SECONDS, "T (°C)": 20 + SECONDS / 99, **strands})
    frame.to_csv(path := tmp_path / "tundish.csv", index=False)
    results = json.loads(command("fit", path, "--outlet", "all", "--model", "tanks", "--json")[1])["results"]
    assert [mean(result) for result in results] == near([40, 80, 120])
    lines = command("moments", path, "--outlet", "all")[1].split("\n")
    assert all(name in line and "sound" in line for name, line in zip(strands, lines[1:], strict=False))


def test_inspect_proposes_no_noise_and_says_what_is_wrong_with_the_rest():
    columns = {"time": SECONDS, "outlet": noise(0, 300, 1.0), "cut": slug(mean=400, seed=1), "whole": slug()}
    inspection = rtdjax.inspect(columns)
    assert [options.get("outlet") for options in inspection.options if "inlet" not in options] == [
        "whole",
        "cut",
    ]
    assert "but: The tail is cut off" in str(inspection)
    nothing = rtdjax.inspect({"time": SECONDS, "outlet": columns["outlet"]})
    assert not nothing.commands and "no tracer test" in nothing.remarks[0]


def test_a_probe_above_the_injection_is_no_inlet():
    assert rtdjax.read({"time": SECONDS, "upstream": noise(1, 300, 0.1), "downstream": slug()}).inlet is None


@pytest.mark.parametrize(
    "time", [SECONDS[20:], np.r_[10:100:5.0, 100:400:20.0]], ids=["under way", "by hand"]
)
def test_samples_that_begin_after_the_injection_leave_time_zero_unknown(time):
    frame = pd.DataFrame({"time": stamps(time), "c": slug(time, 100)})
    assert "time_zero_earlier" in [finding.code for finding in rtdjax.moments(rtdjax.read(frame)).findings]
    text = f"Salt injected at 10:00:00\n{frame.to_csv(index=False)}"
    assert rtdjax.read(io.StringIO(text)).time[0] == time[0]


def test_a_short_circuit_is_kept_and_flagged():
    outlet = slug(mean=200)
    outlet[10:13] += [8, 12, 5]
    record = rtdjax.read({"time": SECONDS, "c": outlet})
    assert not np.isnan(record.outlet).any() and rtdjax.moments(record).findings[0].code == "early_blip"


def test_a_step_and_its_washout_keep_their_numbers():
    rise, fall = (stats.gamma.cdf(SECONDS - start, 3, scale=8) for start in (0, 300))
    frame = {"time": SECONDS, "c": rise - fall + noise(0, 300, 0.005)}
    assert rtdjax.read(frame, input="washout", test=2).outlet[0] == pytest.approx(1, abs=0.03)


@settings(max_examples=80)
@given(st.data())
@pytest.mark.slow
def test_distractions_leave_the_answer_right_or_flagged(data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    time, seed, true_mean = np.arange(500) * 2.0, pick(*range(50)), pick(60, 100, 150)
    outlet = 40 + slug(time, true_mean, 200, seed)
    if pick(True, False):
        outlet[: pick(10, 60)] = outlet[pick(450, 490) :] = 1.0
    for row in data.draw(st.lists(st.sampled_from([70, 85, 104, 130, 330, 420]), max_size=2)):
        outlet[row : row + pick(1, 3, 4)] += pick(15, 100)
    distractors = {
        "Controller output (%)": 50 - 9 * np.exp(-time / 200) + noise(1, 500, 0.2),
        "Temp out (°C)": 20 + slug(time, 300, 100, 2) / 5,
        "outlet pressure": 2 + noise(3, 500, 0.1),
        "sensor (V)": 5 - outlet / 100,
        "Q_in (L/min)": 3 + noise(4, 500, 0.01),
        "battery": 12 - time / 1e4,
        "status": 1.0 * (time > 900),
        "E(t)": slug(time, 30) / 2000,
    }
    names = data.draw(st.lists(st.sampled_from(list(distractors)), unique=True, max_size=4))
    name = pick("Conductivity (uS/cm)", "NaCl (mM)", "ch2", "Rhodamine")
    columns = distractors | {name: outlet}
    frame = pd.DataFrame({"time": pick(time, stamps(time))})
    frame = frame.assign(**{key: columns[key] for key in data.draw(st.permutations([*names, name]))}, note="")
    others = {
        20: "pump on",
        50: "no dye yet",
        108: "dye visible",
        140: "tracer peak",
        400: "salt added to stock",
    }
    for row in data.draw(st.lists(st.sampled_from(list(others)), max_size=3)):
        frame.loc[row, "note"] = others[row]
    is_noted = pick(True, True, False)
    frame.loc[100, "note"] = "salt injected" if is_noted else ""
    content = frame.to_csv(index=False).encode()
    if pick(*range(6)) == 1:  # a workbook is slow to write
        with pd.ExcelWriter(file := io.BytesIO()) as book:
            settings_sheet = pd.DataFrame({"item": list("abcde"), "setting": [1, 8, 9, 0, 7.9]})
            settings_sheet.to_excel(book, sheet_name="settings", index=False)
            frame.to_excel(book, sheet_name="log", index=False)
        content = file.getvalue()
    options = rtdjax.inspect(io.BytesIO(content)).options[0]
    estimate = rtdjax.moments(rtdjax.read(io.BytesIO(content), **options))
    # On plain numbers, a wait that nothing marks cannot be told from a dead time.
    possible = [true_mean] if is_noted or frame["time"].dtype != float else [true_mean, true_mean + 200]
    assert estimate.verdict != "sound" or any(estimate.mean == near(value, 0.06) for value in possible)
    assert (
        estimate.verdict == "sound" or not is_noted or outlet[100:200].max() > 40 + slug(time, 60).max() / 3
    )


@pytest.mark.parametrize("raggedness", [0, 0.2])
def test_a_low_slug_on_a_drift_between_times_in_the_air(raggedness):
    time = np.arange(4000.0)
    pulse = 8000 * stats.gamma.pdf(time - 2800, 3, scale=60)
    in_water = 360 + time / 500 + pulse * (1 + noise(1, 4000, 1) * raggedness)
    # A wet probe dries slowly.
    outlet = np.select([time < 200, time < 3800], [0, in_water], 50 * np.exp(-np.abs(time - 3800) / 15))
    kept = rtdjax.read({"time": time, "c": outlet + noise(0, 4000, 0.1)}).outlet_samples()[0]
    assert 200 <= kept[0] < 2700 and 3790 < kept[-1] < 3800


def test_a_column_with_only_the_time_of_the_injection():
    minutes = np.r_[2:40:4, 45:120:10]
    rows = [
        f"{'' if minute > 2 else '10:00:00'},2024-03-20,{10 + minute // 60}:{minute % 60:02}:00,"
        f"{8 + 900 * stats.gamma.pdf(minute, 6, scale=6):.2f}"
        for minute in minutes
    ]
    record = rtdjax.read(io.StringIO("\n".join(["InjectionTime,SampleDate,CollectionTime,Cl", *rows])))
    assert record.time == pytest.approx(60 * minutes)


@pytest.mark.parametrize(("note", "zero"), [("start", 30), ("Start of test", 30), ("pump start", 0)])
def test_a_bare_start_before_the_rise_is_the_injection(note, zero):
    notes = np.where(np.equal(SECONDS, 30), note, None)
    assert rtdjax.read({"time": SECONDS, "c": slug(start=40), "note": notes}).time[0] == -zero


@pytest.mark.parametrize("wave", [3, 8])
def test_a_logger_that_stays_in_the_stream_for_days(wave):
    time = np.arange(0, 200_000, 30.0)
    outlet = 270 + wave * np.sin(time / 27_500) ** 2 + 20_000 * stats.gamma.pdf(time - 1000, 3, scale=100)
    record = rtdjax.read({"time": time, "c": outlet + noise(0, len(time), 0.05)}, start=900)
    assert 2000 < record.time[-1] < 6000 and "background wanders" in record.warnings[0]
    assert rtdjax.fit("delay >> tanks", record).mean_residence_time.value == near(400, 0.03)


def test_a_window_says_that_two_humps_are_one_test():
    path = Path(__file__).parents[2] / "docs" / "samples" / "campaign" / "run5.csv"
    (doubt,) = findings_in(rtdjax.read(path).warnings)
    assert doubt[:2] == ("several_tests", "doubtful") and "--window" in doubt.message
    assert verdict_of(findings_in(rtdjax.read(path, window=(0, None)).warnings)) == "sound"


@pytest.mark.parametrize("tracer", ["Bromide", "Rhodamine"])
def test_an_outlet_gets_its_own_tracers_inlet(tracer):
    time = np.arange(200.0)
    columns = {"time": time}
    for name, at in (("Bromide", 20), ("Rhodamine", 40)):
        columns[f"{name}_Cin"] = np.exp(-((time - at) ** 2) / 20)
        columns[f"{name}_Cout"] = np.exp(-((time - at - 50) ** 2) / 200)
    assert rtdjax.read(columns, outlet=f"{tracer}_Cout").inlet_name == f"{tracer}_Cin"
