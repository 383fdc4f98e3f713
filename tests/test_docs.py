"""Every `python` block of the manual runs; the blocks of one page share their names."""

import re
from pathlib import Path

import pytest

import rtdjax

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *(f"docs/{page.name}" for page in sorted(ROOT.glob("docs/*.md")))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.S | re.M)


def run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    names = {"__name__": "manual"}
    for block in blocks(page):
        exec(block, names)
    return names


def test_the_page_on_equations(tmp_path, monkeypatch):
    assert len(blocks("docs/equations.md")[0].splitlines()) <= 25
    names = run("docs/equations.md", tmp_path, monkeypatch)
    for name, true in {"tau": 8, "k": 0.1, "lag": 3.4}.items():
        found = names["result"].parameters[name]
        assert abs(found.value - true) < 3 * found.stderr < 0.15 * true
    assert names["batches"].values == pytest.approx({"k": 0.05, "charge[1]": 1, "charge[2]": 2.5})
    reaction = names["reaction"]
    assert reaction.maximum_mixedness < reaction.conversion < reaction.segregated


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page) and page != "docs/equations.md"])
def test_the_examples_run(page, tmp_path, monkeypatch):
    run(page, tmp_path, monkeypatch)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: rtdjax\.(\w+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    assert sorted([*listed, "__version__"]) == sorted(rtdjax.__all__)
