"""The page's requests. They are open to whoever has the token in its address, and to no other site."""

import contextlib
import importlib.util
import math
import secrets
from pathlib import Path
from typing import Any

import flask
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge

from rtdjax.cli.page.session import Session
from rtdjax.errors import InputError
from rtdjax.reading.source import MOST_BYTES, too_large

_MOST_JSON_BYTES = 2**20
# In seconds. Each report of progress takes a little from the fit.
_BETWEEN_REPORTS = 0.4
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {
    # Plotly sets styles of its own.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _assets() -> dict[str, Path]:
    """List every file that can be asked for, by its name. A request never makes a path."""
    assets = {
        path.name: path for path in (Path(__file__).parent / "static").iterdir() if path.suffix in _TYPES
    }
    plotly = importlib.util.find_spec("plotly")
    if plotly is None or plotly.origin is None:
        raise InputError("The page draws with plotly, which is missing. Install rtdjax again.")
    return assets | {"plotly.js": Path(plotly.origin).parent / "package_data" / "plotly.min.js"}


def application(session: Session, token: str, host: str, port: int) -> flask.Flask:
    app = flask.Flask(__name__, static_folder=None)
    app.json.sort_keys = False  # type: ignore
    hosts = {f"{name}:{port}" for name in (host, "localhost")}

    @app.before_request
    def admit() -> None:
        request = flask.request
        host, given = request.headers.get("Host"), request.path.lstrip("/").partition("/")[0]
        is_own = host in hosts and request.headers.get("Origin") in (None, f"http://{host}")
        if not (is_own and secrets.compare_digest(given.encode(errors="replace"), token.encode())):
            flask.abort(403, "Use the address that rtdjax open printed.")
        request.max_content_length = MOST_BYTES if request.endpoint == "page.upload" else _MOST_JSON_BYTES

    @app.after_request
    def protect(response: flask.Response) -> flask.Response:
        response.headers.update(_HEADERS)
        return response

    @app.errorhandler(InputError)
    def refuse(error: InputError) -> tuple[dict[str, str], int]:
        return {"error": str(error)}, 400

    @app.errorhandler(HTTPException)
    def fail(error: HTTPException) -> tuple[dict[str, str], int]:
        if isinstance(error, RequestEntityTooLarge) and flask.request.endpoint == "page.upload":
            return {"error": str(too_large("The file"))}, 413
        if error.code == 500:
            return {"error": "rtdjax failed on this. The terminal has the details."}, 500
        return {"error": error.description or error.name}, error.code or 400

    app.register_blueprint(_routes(session), url_prefix=f"/{token}")
    return app


def _number(given: Any) -> float:
    with contextlib.suppress(TypeError, ValueError):
        if math.isfinite(number := float(given)):
            return number
    raise InputError("A place in the plot must be a number.")


def _routes(session: Session) -> flask.Blueprint:
    routes, request, assets = flask.Blueprint("page", __name__), flask.request, _assets()

    @routes.before_request
    def refuse_outdated() -> None:
        if request.headers.get("X-File-Number", session.file_number, int) != session.file_number:
            flask.abort(409, "Another tab has opened another file, which this one now shows too.")

    @routes.get("/")
    @routes.get("/<name>")
    def asset(name: str = "index.html") -> flask.Response:
        if name not in assets:
            flask.abort(404)
        return flask.Response(assets[name].read_bytes(), mimetype=_TYPES[assets[name].suffix])

    @routes.get("/api/state")
    def state() -> dict[str, Any]:
        return session.state()

    @routes.get("/api/progress")
    def progress() -> dict[str, Any]:
        return session.progress(_BETWEEN_REPORTS)

    @routes.get("/api/lines")
    def lines() -> dict[str, Any]:
        first, last = (_number(request.args.get(name)) for name in ("first", "last"))
        return session.lines(first, last, request.args.get("other", -1, int))

    @routes.get("/api/download/<kind>")
    def download(kind: str) -> flask.Response:
        content, headers = (
            session.download(kind).encode(errors="replace"),
            {"Content-Disposition": "attachment"},
        )
        return flask.Response(content, mimetype="application/octet-stream", headers=headers)

    @routes.post("/api/upload")
    def upload() -> dict[str, Any]:
        session.upload(request.args.get("name", ""), request.get_data())
        return session.state()

    @routes.post("/api/choose")
    def choose() -> dict[str, Any]:
        session.choose(request.get_json())
        return session.state()

    @routes.post("/api/point/<name>")
    def point(name: str) -> dict[str, Any]:
        times = [_number(time) for time in request.args.getlist("at")]
        session.point(name, times, abs(_number(request.args.get("reach"))))
        return session.state()

    @routes.post("/api/<any(fit, cancel, undo, back, warm):action>")
    def act(action: str) -> dict[str, Any]:
        worker = session.worker
        {
            "fit": session.fit,
            "cancel": worker.cancel,
            "undo": session.undo,
            "back": session.go_back,
            "warm": worker.warm_up,
        }[action]()
        return session.state()

    return routes
