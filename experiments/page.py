"""How quickly the page of `rtdjax open` answers, in a real browser; and its picture for the manual."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from experiments.processes import python
from experiments.study import ROOT, Study, main, timed
from experiments.yardstick import yardstick_chest
from tests.page import driving
from tests.records import CASES
from tests.reference import scipy_chest

# Pans by a few pixels in each frame, and gives the milliseconds between frames.
_PAN = """async (frames) => {
  const gaps = [];
  let before = await new Promise(requestAnimationFrame);
  for (let frame = 0; frame < frames; frame++) {
    const deltaX = frame < frames / 2 ? 8 : -8;
    document.getElementById("surface").dispatchEvent(new WheelEvent("wheel", { deltaX, cancelable: true }));
    const now = await new Promise(requestAnimationFrame);
    gaps.push(now - before);
    before = now;
  }
  return gaps;
}"""
_FRAMES = 240


@contextlib.contextmanager
def _opened(*file: Path) -> Iterator[str]:
    """Run the command without a cache, and yield its address."""
    command = [sys.executable, "-m", "rtdjax", "open", *map(str, file), "--no-browser"]
    environment = os.environ | {"RTDJAX_CACHE": "off"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            yield process.stdout.readline().strip()  # type: ignore
        finally:
            process.kill()


def _a_visit(browser: Any) -> dict[str, float]:
    log, seconds = CASES / "logger-in-air.csv", {}
    begun = time.perf_counter()
    with _opened(log) as address:
        user = driving.User(browser, address)
        seconds["from the command to the log"] = time.perf_counter() - begun
        user.tab.context.close()
    with _opened() as address:
        user = driving.User(browser, address)
        seconds["from a drop to the log"] = timed(user.drop, log)[1]
        seconds["the moments after a change"] = timed(user.type, "Time zero", "10:19")[1]
        seconds["a first fit"] = timed(user.fit)[1]
        user.type("Time zero", "10:20")
        seconds["a second fit, after a new time zero"] = timed(user.fit)[1]
        user.drag(0.2, 0.65)
        seconds["a third, on another part"] = timed(user.fit)[1]
        user.tab.context.close()
    return seconds


def _long_log(browser: Any, folder: Path, rows: int) -> dict[str, Any]:
    elapsed = np.arange(rows) / 10
    curve = stats.gamma.pdf(elapsed / elapsed[-1], 4, 0.2, 0.03)
    readings = np.random.default_rng(0).normal(5 + curve, 0.05).round(3)
    pd.DataFrame({"time (s)": elapsed, "dye": readings}).to_csv(log := folder / "long.csv", index=False)
    begun = time.perf_counter()
    with _opened(log) as address:
        user = driving.User(browser, address)
        row = {"rows": rows, "to the log s": time.perf_counter() - begun}
        row["a change s"] = timed(user.type, "Time zero", f"{0.2 * elapsed[-1]:.0f}")[1]
        for _ in range(3):
            user.press("Zoom in")
        gaps = user.tab.evaluate(_PAN, _FRAMES)
        user.tab.context.close()
    return row | {"frames per s": 1000 / np.mean(gaps), "slowest frame ms": max(gaps)}


def _picture(browser: Any) -> None:
    with contextlib.chdir(ROOT), driving.served("docs/samples/contact-tank.csv") as page:
        user = driving.User(browser, page.address, 1280, 720)
        user.type("Flow", "300 m3/h")
        user.type("Volume", "150 m3")
        user.fit()
        user.tab.evaluate("document.activeElement.blur()")
        user.tab.wait_for_timeout(500)
        user.tab.screenshot(path=ROOT / "docs" / "pictures" / "page.png")


def run(study: Study) -> None:
    """The page's times beside the yardstick. It needs Chromium or Chrome."""
    with tempfile.TemporaryDirectory() as name, driving.browser() as browser:
        folder = Path(name)
        if "times" in study["parts"]:
            chest, repeats = yardstick_chest(folder), range(study["repeats"])
            yardstick = np.median([python(scipy_chest.__file__, chest).seconds for _ in repeats])
            medians = pd.DataFrame([_a_visit(browser) for _ in repeats]).median()
            rows = [{"step": step, "s": s, "yardsticks": s / yardstick} for step, s in medians.items()]
            study.table("times", [{"step": "the yardstick", "s": yardstick}, *rows])
            study.table("long-log", [_long_log(browser, folder, study["rows"])])
        if "picture" in study["parts"]:
            _picture(browser)


if __name__ == "__main__":
    main("page", run)
