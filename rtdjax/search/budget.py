"""The clock of a fit: when its budget ends, and whom to tell that it is still at work."""

import contextlib
import contextvars
import dataclasses
import time
from collections.abc import Callable, Iterator

# Told the share of the work that is done, and what is going on.
Progress = Callable[[float, str], None]

# Between its stages, a search reports no oftener than once in so many seconds.
_QUIET_SECONDS = 0.5


@dataclasses.dataclass
class Clock:
    """`has_stopped` says whether the deadline has cut any work short."""

    deadline: float
    progress: Progress | None
    has_stopped: bool = False
    share: float = 0.0
    doing: str = ""
    steps: int = 0
    last_told: float = 0.0


_clock = contextvars.ContextVar[Clock | None]("clock", default=None)


@contextlib.contextmanager
def timed_by(budget: float | None, progress: Progress | None) -> Iterator[Clock]:
    """Run a fit for at most `budget` seconds."""
    clock = Clock(time.monotonic() + (float("inf") if budget is None else budget), progress)
    token = _clock.set(clock)
    try:
        yield clock
    finally:
        _clock.reset(token)


def is_out_of_time() -> bool:
    """Ask this only where there is work left to skip."""
    if (clock := _clock.get()) is None:
        return False
    clock.has_stopped |= time.monotonic() > clock.deadline
    return clock.has_stopped


def tell(share: float, doing: str) -> None:
    """Report a new stage of the work. The share never goes back."""
    if (clock := _clock.get()) is not None and clock.progress is not None:
        clock.share, clock.doing = max(share, clock.share), doing
        clock.steps, clock.last_told = 0, time.monotonic()
        clock.progress(clock.share, doing)


def count_step() -> None:
    """Report that the stage goes on, if it has been quiet for a while."""
    if (clock := _clock.get()) is not None and clock.progress is not None:
        clock.steps += 1
        if time.monotonic() > clock.last_told + _QUIET_SECONDS:
            clock.last_told = time.monotonic()
            clock.progress(clock.share, f"{clock.doing}, step {clock.steps}")
