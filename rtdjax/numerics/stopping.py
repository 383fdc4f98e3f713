"""Cancelling a computation from another thread. It ends before its next compiled program."""

import contextlib
import contextvars
import threading
from collections.abc import Iterator

stop_signal = contextvars.ContextVar[threading.Event | None]("stop_signal", default=None)


class Stopped(BaseException):
    """The computation was cancelled. Like an interrupt, this passes any handler of errors."""


@contextlib.contextmanager
def stopped_by(signal: threading.Event | None) -> Iterator[None]:
    token = stop_signal.set(signal)
    try:
        yield
    finally:
        stop_signal.reset(token)


def raise_if_stopped() -> None:
    if (signal := stop_signal.get()) is not None and signal.is_set():
        raise Stopped
