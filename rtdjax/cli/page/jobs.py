"""Fits in the background, one at a time, in a process that keeps its compiled programs."""

import contextlib
import dataclasses
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

from rtdjax.cli.after_fit import Analysis
from rtdjax.cli.answer import Answer, ranking_of
from rtdjax.cli.page.choices import Parsed
from rtdjax.cli.page.imports import import_fitting
from rtdjax.cli.page.lines import Line, line_of
from rtdjax.cli.page.views import answer_view
from rtdjax.data.record import Record
from rtdjax.errors import InputError
from rtdjax.fitting.result import solution_of
from rtdjax.numerics.stopping import Stopped, stopped_by
from rtdjax.report.curves import smooth_curve


@dataclasses.dataclass(eq=False)
class Job:
    """One fit. Its `status` is "running", "done", "failed" or "cancelled"."""

    record: Record
    options: Parsed
    zero: float
    status: str = "running"
    share: float = 0.0
    doing: str = "waiting"
    error: str = ""
    answer: Answer | None = None
    view: dict | None = None
    began: float = dataclasses.field(default_factory=time.monotonic)
    stop: threading.Event = dataclasses.field(default_factory=threading.Event)
    ended: threading.Event = dataclasses.field(default_factory=threading.Event)
    _lines: dict[int, dict[str, Line]] = dataclasses.field(default_factory=dict)

    def cancel(self) -> None:
        if self.status == "running":
            self.stop.set()
            self.status = "cancelled"
            self.ended.set()

    def run(self) -> None:
        try:
            with contextlib.suppress(Stopped), stopped_by(self.stop):
                self._fit()
        except InputError as error:
            self._end("failed", str(error))
        except Exception as error:  # the page must not wait for ever
            traceback.print_exc()
            self._end("failed", f"rtdjax failed with {type(error).__name__}. The terminal has the details.")

    def _fit(self) -> None:
        if self.stop.is_set():
            return
        self._tell(0.0, "preparing")
        import_fitting()
        model, _, arguments = self.options
        ranking = ranking_of(model, self.record, progress=self._tell, **arguments)
        self._tell(0.95, "working out the figures")
        ranking, extras = Analysis().run(ranking, model is not None, None, True, None)
        self.answer = Answer(ranking, model is not None, extras)
        self.view = answer_view(self.answer)
        self.lines(0)
        self._end("done")

    def _tell(self, share: float, doing: str) -> None:
        self.share, self.doing = share, doing

    def _end(self, status: str, error: str = "") -> None:
        if not self.stop.is_set():
            self.error, self.status = error, status
            self.ended.set()

    def lines(self, place: int) -> dict[str, Line]:
        """Return the curve and the residuals of the model at this place in the ranking."""
        fits = () if self.answer is None else self.answer.ranking or [self.answer.best]
        if not 0 <= place < len(fits):
            return {}
        if place not in self._lines:
            trace = solution_of(fits[place], "Plots").traces[0]
            times, fitted = smooth_curve(fits[place], trace)
            self._lines[place] = {
                "fit": line_of(times + self.zero, fitted),
                "residuals": line_of(trace.time + self.zero, trace.measured - trace.fitted),
            }
        return self._lines[place]


class Worker:
    """The one thread that runs the jobs."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1)
        self._latest: Job | None = None

    def warm_up(self) -> None:
        """Import JAX while the user is still choosing."""
        self._pool.submit(import_fitting)

    def start(self, job: Job) -> None:
        self.cancel()
        self._latest = job
        self._pool.submit(job.run)

    def cancel(self) -> None:
        if self._latest is not None:
            self._latest.cancel()

    def close(self) -> None:
        self.cancel()
        self._pool.shutdown(cancel_futures=True)
