"""Listening on loopback. The address is known before the slow imports, so the browser starts meanwhile."""

import contextlib
import logging
import secrets
import socket
import threading
from typing import Any

from rtdjax.errors import InputError, check_whole
from rtdjax.reading.source import open_source

_HOST = "127.0.0.1"


class Page:
    """Requests to its `address` wait until it serves."""

    def __init__(self, file: str | None = None, port: int = 0) -> None:
        check_whole("--port", port, 0, 65535)
        self._file, self._source = file, None if file is None else open_source(file)
        try:
            self._listener = socket.create_server((_HOST, port))
        except OSError as error:
            raise InputError(f"Cannot use port {port}: {error.strerror}. Leave --port out.") from None
        self._port, self._token = self._listener.getsockname()[1], secrets.token_urlsafe(24)
        self.address = f"http://{_HOST}:{self._port}/{self._token}/"
        self._server: Any = None
        self._is_serving = threading.Event()

    def serve(self) -> None:
        """Answer until `close` or Ctrl+C."""
        from werkzeug.serving import make_server

        from rtdjax.cli.page.routes import application
        from rtdjax.cli.page.session import Session

        # Its lines would hold the token.
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        session, self._source = Session(self._file, self._source), None
        with self._listener:
            app = application(session, self._token, _HOST, self._port)
            self._server = make_server(_HOST, self._port, app, threaded=True, fd=self._listener.fileno())
        self._is_serving.set()
        threading.Thread(target=session.state, daemon=True).start()
        try:
            with contextlib.suppress(KeyboardInterrupt):
                self._server.serve_forever()
        finally:
            session.worker.close()

    def close(self) -> None:
        self._is_serving.wait()
        self._server.shutdown()
