"""Who may ask the page's server for what, on loopback; and its choices against the command line's."""

import gzip
import http.client
import json
import shlex
import threading
from urllib.parse import quote, urlsplit

import numpy as np
import pytest

import rtdjax
from rtdjax.cli.page import routes
from rtdjax.cli.page.lines import line_of
from rtdjax.cli.page.session import Session
from rtdjax.numerics.stopping import Stopped, stopped_by
from tests.page.driving import served
from tests.records import CASES, noisy_pulse

AS_JSON = {"Content-Type": "application/json"}


@pytest.fixture
def ask():
    with served(CASES / "plain-pulse.csv") as page:
        address = urlsplit(page.address)

        def request(path, body=None, headers=None, prefix=address.path):
            connection = http.client.HTTPConnection(address.hostname, address.port)
            connection.request("GET" if body is None else "POST", prefix + path, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read()

        request.address = address
        yield request


@pytest.mark.quick
def test_only_the_token_from_the_pages_own_origin_is_let_in(ask):
    own, port = f"http://{ask.address.netloc}", ask.address.port
    assert ask.address.hostname == "127.0.0.1"
    for path, body in (
        ("", None),
        ("app.js", None),
        ("plotly.js", None),
        ("api/state", None),
        ("api/undo", ""),
    ):
        assert ask(path, body, {"Origin": own})[0] == 200
        for prefix in ("/", "/wrong/", ask.address.path[:-2] + "/", "/%C3%A9/"):
            assert ask(path, body, prefix=prefix)[0] == 403
        for origin in ("http://example.invalid", "null", f"http://127.0.0.1:{port + 1}"):
            assert ask(path, body, {"Origin": origin})[0] == 403
        assert ask(path, body, {"Host": f"example.invalid:{port}"})[0] == 403


def test_no_other_file_is_read(ask, tmp_path):
    (secret := tmp_path / "secret.csv").write_text("time,hidden\n0,0\n1,1\n2,3\n3,1\n4,0\n")
    for path in ("../server.py", "..%2Fserver.py", quote(str(secret), safe=""), "api/download/..%2F..%2Fx"):
        assert ask(path)[0] == 404
    for name in ("inlet_file", "file", "validate", "report", "conditions"):
        assert ask("api/choose", json.dumps({name: str(secret)}), AS_JSON)[0] == 400
    (plant := tmp_path / "plant.toml").write_text("hidden = 1")
    for changes in ({"model": str(plant)}, {"outlet": f"--inlet-file={secret}"}):
        state = json.loads(ask("api/choose", json.dumps(changes), AS_JSON)[1])
        assert state["errors"].keys() >= changes.keys() and "hidden" not in json.dumps(state)
    status, body = ask(f"api/upload?name={quote(str(secret))}", b"time,shown\n0,0\n1,2\n2,1\n3,0\n")
    assert status == 200 and b"shown" in body and b"hidden" not in body


def test_the_readers_limits_hold_for_uploads_and_a_bad_request_changes_nothing(ask, monkeypatch):
    status, body = ask("api/upload?name=bomb.gz", gzip.compress(b"0" * 2**26))
    assert status == 400 and b"unpacks to more than the limit" in body
    monkeypatch.setattr(routes, "MOST_BYTES", 100)
    status, body = ask("api/upload?name=large.csv", b"1,2\n" * 100)
    assert status == 413 and b"larger than the limit" in body
    for body in ("[1]", "{", '{"start": 5}', '{"window": ["1"]}', '{"fix": [{}]}'):
        assert ask("api/choose", body, AS_JSON)[0] == 400
    assert ask("api/point/start?at=nan&reach=1", "")[0] == 400
    state = json.loads(ask("api/state")[1])
    assert state["file"] == "plain-pulse.csv" and state["choices"] == {}


@pytest.mark.parametrize(
    "name",
    ["two-slugs.csv", "settings-sheet-first.xlsx", "interleaved-tags.csv", "datenum.mat", "dst-spring.csv"],
)
def test_the_first_choice_is_the_best_proposal_and_its_command_gives_the_moments(name, command):
    session = Session(str(CASES / name))
    state = session.state()
    assert sorted(shlex.split(state["code"]["fit"])[1:]) == sorted(
        rtdjax.inspect(str(CASES / name)).commands[0]
    )
    # Pointing at where time zero already is changes nothing.
    if (zero := state["plot"]["zero"]) is not None:
        session.point("start", [zero], 1e-6)
        assert session.state()["plot"]["zero"] == pytest.approx(zero, abs=1e-3, rel=0)
    state = session.state()
    code, printed, error = command(*shlex.split(state["code"]["moments"])[1:])
    if "rows" in state["moments"]:
        assert all(text.strip() in printed for _, text in state["moments"]["rows"])
    else:
        assert code == 2 and state["moments"]["refusal"] in error


def test_each_mistake_is_explained_at_its_own_field():
    session = Session(str(CASES / "plain-pulse.csv"))
    mistakes = {"flow": "3 kg", "length": ["2 s"], "mass": "-1", "seed": "x"}
    for name, text in mistakes.items():
        session.choose({name: text})
    assert session.state()["errors"].keys() == mistakes.keys()
    session.choose({"volume": "2 m4"})
    session.choose({"flow": "6 L/min"})
    assert session.state()["errors"].keys() == {"volume", "length", "mass", "seed"}


def test_a_long_curve_keeps_its_extremes_in_few_points():
    values = np.zeros(10**6)
    values[[123_457, 654_321]] = 9, -9
    points = line_of(np.arange(1e6), values).between(0, 1e6)
    assert len(points["x"]) <= 4500 and (max(points["y"]), min(points["y"])) == (9, -9)


def test_a_stop_signal_reaches_the_threads_of_a_ranking():
    (signal := threading.Event()).set()
    with pytest.raises(Stopped), stopped_by(signal):
        rtdjax.compare(noisy_pulse(), ["tank", "tanks"])


def test_choices_that_belong_to_a_sheet_or_a_test_follow_it():
    def mean(session):
        return session.state()["moments"]["rows"][0][1]

    book = Session(str(CASES / "settings-sheet-first.xlsx"))
    first = mean(book)
    for sheet in ("settings", "signal"):
        book.choose({"sheet": sheet})
    assert mean(book) == first

    slugs = Session(str(CASES / "two-slugs.csv"))
    slugs.point("start", [6.0], 1.0)
    assert slugs.state()["choices"] == {"test": "1", "start": "6"}
    slugs.point("start", [318.0], 1.0)
    assert float(mean(slugs)) == pytest.approx(42, abs=2)
    slugs.choose({"window": ["300", ""], "test": None})
    assert (
        slugs.state()["choices"]["window"] == ["300", ""]
        and "--window 300 598" in slugs.state()["code"]["fit"]
    )


def test_a_tab_that_shows_an_earlier_file_is_refused(ask):
    number = {"X-File-Number": json.loads(ask("api/state")[1])["file_number"]}
    assert ask("api/download/config", None, number)[0] == 200
    ask("api/upload?name=other.csv", (CASES / "two-slugs.csv").read_bytes())
    assert ask("api/download/config", None, number)[0] == 409


def test_a_time_after_midnight_is_spelled_by_the_clock(tmp_path):
    rows = [
        f"{(23 + m // 60) % 24:02}:{m % 60:02}:00,{np.exp(-((m - 100) ** 2) / 99):.4f}" for m in range(180)
    ]
    (log := tmp_path / "night.csv").write_text("\n".join(["time,dye", *rows]))
    session = Session(str(log))
    session.point("start", [session.state()["plot"]["span"][0] + 70 * 60], 1.0)
    assert (
        session.state()["choices"]["start"] == "00:10:00"
        and session.state()["moments"]["rows"][0][1] == "1800 s"
    )
