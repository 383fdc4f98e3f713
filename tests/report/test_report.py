import json
import os
import re
import shutil
import subprocess

import pytest

import rtdjax
from tests.records import TIME, noisy_pulse, write_csv

HOSTILE = "<img src=x onerror=alert(1)> $\\frac{$"


@pytest.fixture
def page(command, tmp_path):
    path = write_csv(tmp_path / "<b>run.csv", time=TIME, **{HOSTILE: noisy_pulse(lag_one=0.8).outlet})
    options = ["--flow", 2.0, "--volume", 25.0, "--profile", "--disturbance", 5, 0.1, "--validate", path]
    code, out, _ = command(
        "fit", path, "--model", "tanks", *options, "--json", "--report", tmp_path / "out.html"
    )
    assert code == 0 and json.loads(out)["indices"]["dead_volume"]["value"] == pytest.approx(5, abs=0.3)
    return tmp_path / "out.html"


def test_the_page_in_a_browser(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    assert text.index("mean residence time is") < text.index("<img") and "&lt;b&gt;run.csv" in text
    assert "<img src=x" not in text and not re.search(r'(src|href)="(?!data:)', text)
    if (browser := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("the rest needs Chromium")
    # The page itself runs no script, so a frame around it does the measuring.
    (frame := tmp_path / "frame.html").write_text(
        '<iframe src="out.html" width="360" onload="const d = this.contentDocument; document.title = ['
        '[...d.images].filter(i => i.naturalWidth).length, d.documentElement.scrollWidth <= 360]"></iframe>'
    )
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "allow-file-access-from-files",
        "dump-dom",
    ]
    flags += [f"user-data-dir={tmp_path / 'profile'}"] + ["no-sandbox"] * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )
    shown = subprocess.run(
        [browser, *(f"--{flag}" for flag in flags), frame.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert "<title>7,true</title>" in shown.stdout


def test_plots_as_files_and_in_a_notebook(tmp_path):
    result = rtdjax.fit("tanks", noisy_pulse())
    for kind, suffix, mark in (
        ("network", "pdf", b"%PDF"),
        ("funnel", "png", b"PNG"),
        ("frequency", "svg", b"<svg"),
    ):
        result.plot(tmp_path / f"plot.{suffix}", kind)
        assert mark in (tmp_path / f"plot.{suffix}").read_bytes()[:400]
    assert "<td>tau</td>" in result._repr_html_()
