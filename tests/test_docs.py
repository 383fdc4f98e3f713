"""Every `python` block of the manual runs; the blocks of one page share their names."""

import json
import re
from pathlib import Path

import pytest

import rtdjax
from experiments import reference_page
from experiments.gallery import commands_in

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *(f"docs/{page.name}" for page in sorted(ROOT.glob("docs/*.md")))]


CHECKED = (
    "docs/equations.md",
    "docs/reactions.md",
    *(f"docs/{page.name}" for page in ROOT.glob("docs/gallery*")),
)


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.S | re.M)


def run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("configs", "docs"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    names = {"__name__": "manual"}
    for block in blocks(page):
        exec(block, names)
    return names


@pytest.mark.slow
def test_the_page_on_equations(tmp_path, monkeypatch):
    assert len(blocks("docs/equations.md")[0].splitlines()) <= 25
    names = run("docs/equations.md", tmp_path, monkeypatch)
    for name, true in {"tau": 8, "k": 0.1, "lag": 3.4}.items():
        found = names["result"].parameters[name]
        assert abs(found.value - true) < 3 * found.stderr < 0.15 * true
    assert names["batches"].values == pytest.approx({"k": 0.05, "charge[1]": 1, "charge[2]": 2.5})
    assert names["A"].shape == (2, 2) and names["upset"].length.value > 5


@pytest.mark.slow
def test_the_pages_on_reactions(command, capsys, tmp_path, monkeypatch):
    names = run("docs/reactions.md", tmp_path, monkeypatch)
    reaction = names["reaction"]
    assert reaction.maximum_mixedness < reaction.conversion < reaction.segregated
    assert names["by_rate"] == pytest.approx(1 / 6)
    exec(*blocks("docs/gallery-reactions.md"), names)
    true = {"tau": 2, "peclet": 40, "transfer": 1.5, "capacity": 7.5, "affinity": 2}
    for name, found in names["bed"].parameters.items():
        assert abs(found.value - true[name]) <= 3 * found.stderr < 0.3 * true[name]
    assert not names["bed"].warnings
    capsys.readouterr()
    stream = json.loads(command(*commands_in(ROOT / "docs/gallery-reactions.md")[0], "--json")[1])
    assert stream["transport"]["uptake_length"]["value"] == pytest.approx(300, rel=0.05)
    assert not stream["warnings"]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page) and page not in CHECKED])
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    run(page, tmp_path, monkeypatch)


@pytest.mark.slow
def test_the_gallery_finds_the_true_values(command, tmp_path, monkeypatch):
    reactor = run("docs/gallery.md", tmp_path, monkeypatch)["result"]
    assert reactor.values == pytest.approx({"tau": 3, "k": 0.1, "delay": 9, "fraction": 0.6}, rel=0.03)
    reactor.save("fit.json")
    loaded = rtdjax.load("fit.json", reactor.model)
    assert not reactor.warnings and str(loaded.model) == str(reactor.model)
    tank, slug, column, plant = (
        json.loads(command(*own, "--json")[1]) for own in commands_in(ROOT / "docs/gallery.md")
    )
    found = (
        tank["indices"]["baffling_index"],
        slug["flow"],
        column["transport"]["porosity"],
        plant["mean_residence_time"],
    )
    assert [own["value"] for own in found] == pytest.approx([747.5 / 1800, 85, 0.38, 1140], rel=0.01)
    assert not any(one["warnings"] for one in (tank, slug, column, plant))


@pytest.mark.slow
def test_the_gallery_of_plants_finds_the_true_values(command, capsys, tmp_path, monkeypatch):
    names = run("docs/gallery-plants.md", tmp_path, monkeypatch)
    assert list(map(float, capsys.readouterr().out.split())) == pytest.approx([353, 742], abs=4)
    assert names["line"].values["frame.tau"] == pytest.approx(45, rel=0.03)
    assert names["campaign"].values["V"] == pytest.approx(100, rel=0.01)
    (arguments,) = commands_in(ROOT / "docs/gallery-plants.md")
    vessel = json.loads(command(*arguments, "--json")[1])
    assert vessel["parameters"]["exchange"]["value"] == pytest.approx(2, rel=0.02)
    assert {names["line"].verdict, names["campaign"].verdict, vessel["verdict"]} == {"sound"}


@pytest.mark.parametrize("page", ["README.md", "docs/walk-through.md"])
@pytest.mark.slow
def test_the_commands_run_in_a_clone(page, command, tmp_path, monkeypatch):
    run(page, tmp_path, monkeypatch)
    assert {command(*own)[0] for own in commands_in(ROOT / page)} == {0}


def test_help_opens_with_examples_and_shows_no_python_types(command):
    for name in ((), ("fit",), ("track",)):
        text = command(*name, "--help")[1]
        assert text.index("Examples") < text.index("Usage") and not re.search(r"<(bool|str|list)", text)


def test_the_reference_is_current_and_lists_every_public_name():
    text = reference_page.PAGE.read_text(encoding="utf-8")
    assert sorted([*re.findall(r"^### (\w+)", text, re.M), "__version__"]) == sorted(rtdjax.__all__)
    assert text == reference_page.page(), "Run python -m experiments.reference_page"
