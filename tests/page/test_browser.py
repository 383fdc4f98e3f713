"""The page in a real browser, used as an engineer would."""

import json
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest

import rtdjax
from tests.page import driving
from tests.page.driving import User, served
from tests.records import CASES
from tests.reference import oracle

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not driving.chromium(), reason="needs Chromium or Chrome, or its path in RTDJAX_BROWSER"
    ),
]


@pytest.fixture(scope="module")
def browser():
    with driving.browser() as running:
        yield running


@pytest.fixture
def user(browser):
    with served() as page:
        # Far from the file's zone, which must make no difference.
        visitor = User(browser, page.address, timezone_id="Pacific/Auckland")
        yield visitor
        visitor.tab.context.close()
    assert not visitor.faults


def number(text):
    return float(text.split()[0])


def test_from_a_drop_to_the_discharge_and_the_same_from_the_command(user, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    user.drop(CASES / "logger-in-air.csv")
    shutil.copy(CASES / "logger-in-air.csv", tmp_path)
    assert "Time zero is unknown" in user.text("#verdict") and "10:20" in user.text("#plot")
    user.tab.mouse.click(*user.place(1200 / 3595))
    user.settle()
    assert user.tab.input_value("#start") == "2024-06-18 10:20:00"
    user.drag(600 / 3595, 2400 / 3595)
    assert user.tab.input_value("#window-end") == "2024-06-18 10:40:00"
    user.type("Mass", "500 furlongs")
    assert "no unit of --mass" in user.text("#mass-problem") and user.tab.is_disabled("#fit")
    user.type("Mass", "500 g")
    user.type("Calibration", "0.5 mg/L")
    assert number(user.figure("Discharge", "#moments")) == pytest.approx(20, rel=0.01)

    user.fit()
    discharge, mean = user.figure("Discharge"), user.figure("Mean residence time")
    assert discharge.endswith("L/s") and "sound" in user.text("#verdict h2")
    assert (number(discharge), number(mean)) == pytest.approx((20, 300), rel=0.01)
    user.tab.reload()
    user.settle()
    assert user.figure("Discharge") == discharge and user.tab.input_value("#mass") == "500 g"

    printed = command(*shlex.split(user.copy("Command"))[1:])[1]
    assert f"{discharge.split()[0]} ±" in printed and f"{mean.split()[0]} ±" in printed
    assert user.figure("Discharge", "#moments") in command(*shlex.split(user.copy("Moments"))[1:])[1]
    saved, names = json.loads(user.save("JSON", tmp_path).read_text()), {}
    exec(user.copy("Python"), names)
    assert names["result"].flow.value == pytest.approx(saved["flow"]["value"], rel=1e-9)
    assert command("run", user.save("Config", tmp_path))[1].endswith(printed)
    assert rtdjax.load(tmp_path / "logger-in-air-fit.json").flow.value == saved["flow"]["value"]
    assert discharge.split()[0] in user.save("Save report", tmp_path).read_text(encoding="utf-8")

    user.press("Draw tanks")
    user.tab.wait_for_selector("#legend .other")
    user.tab.get_by_role("button", name="Fit tank alone", exact=True).click()
    user.tab.wait_for_selector("#verdict h2:text-matches('Verdict: (doubtful|unusable)')")
    assert "--model tank" in user.copy("Command") and "Models, best first" in user.text("#results")


def test_an_inlet_and_an_outlet_from_a_workbook(user, tmp_path):
    rng, time = np.random.default_rng(0), np.arange(600.0)
    inlet = oracle.binary_inlet(rng, 600, 20, 90)
    probes = {
        "A": rng.normal(oracle.delayed_tank(inlet, 12, 30), 0.005),
        "B": inlet,
        "C": rng.normal(20, 0.1, 600),
    }
    with pd.ExcelWriter(tmp_path / "trial.xlsx") as book:
        pulse = {"time (s)": time, "dye": rng.normal(np.exp(-((time - 80) ** 2) / 900), 0.003)}
        pd.DataFrame(pulse).to_excel(book, sheet_name="Monday", index=False)
        pd.DataFrame({"time (s)": time} | probes).to_excel(book, sheet_name="Tuesday", index=False)
    user.drop(tmp_path / "trial.xlsx")
    for sheet in ("Monday", "Tuesday"):
        user.tab.select_option("#sheet", sheet)
        user.settle()
    user.press("C as the outlet")
    user.press("A as the outlet")
    user.type("Inlet", "B")
    user.type("Model", "delay >> tank")
    user.fit()
    assert number(user.figure("Mean residence time")) == pytest.approx(42, rel=0.01)
    assert "--outlet A --inlet B --sheet Tuesday" in user.text("#code") and "inlet" in user.text("#plot")


def test_a_refused_file_loses_nothing_and_a_files_text_stays_text(user, tmp_path):
    markup = "<img src=x onerror=alert(1)><a href='//x.invalid'>y</a>"
    rows = [f"{t},{np.exp(-((t - 30) ** 2) / 50):.3f},{markup if t == 10 else ''}" for t in range(80)]
    (tmp_path / "<b>odd.csv").write_text("\n".join([f"time,{markup},note", *rows]))
    user.drop(tmp_path / "<b>odd.csv")
    assert markup in user.text("#curves") and user.text("#file-name") == "<b>odd.csv"
    assert "<img" in user.text("#plot") and not user.tab.locator("#bench img, #bench a, b").count()
    user.type("Time zero", "12")

    (tmp_path / "empty.csv").write_text(" ")
    user.drop(tmp_path / "empty.csv")
    assert "empty.csv is empty" in user.text("#alert") and user.text("#file-name") == "<b>odd.csv"
    (tmp_path / "letter.txt").write_text("Dear all,\nthe test is put off.\n")
    user.drop(tmp_path / "letter.txt")
    assert "letter.txt" in user.text("#refusal") and user.tab.is_hidden("#fit")
    user.press("Back to <b>odd.csv")
    assert user.tab.input_value("#start") == "12"


def test_a_cancelled_fit_a_remedy_and_the_keyboard(user):
    user.drop(CASES / "two-slugs.csv")
    user.press("Fit")
    assert user.tab.is_visible("#progress")
    user.press("Cancel")
    assert "cancelled" in user.text("#verdict") and user.tab.is_hidden("#progress")

    user.press("1: pulse")
    user.press("Apply --test 2")
    assert "--test 2" in user.text("#code")
    user.press("Undo")
    assert "--test" not in user.text("#code")

    user.tab.focus("#surface")
    for key in ("]", "Shift+ArrowLeft", "Shift+ArrowLeft", "Shift+ArrowLeft", "Shift+ArrowLeft", "Enter"):
        user.tab.keyboard.press(key)
        user.settle()
    assert "--start" in user.text("#code") and "--window" in user.text("#code")
    user.type("Model", "tanks")
    user.fit()
    assert "Verdict" in user.text("#verdict h2")
