"""All that the page knows. It is kept here, so that reloading the page loses nothing."""

import contextlib
import json
import threading
import time
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from rtdjax.cli.page import choices
from rtdjax.cli.page.jobs import Job, Worker
from rtdjax.cli.page.views import bench_view
from rtdjax.cli.page.workbench import Workbench
from rtdjax.data.saved import strict, to_json
from rtdjax.errors import InputError, check_choice, shorten
from rtdjax.reading.opening import Opened
from rtdjax.reading.source import Source

# So many fits are kept, for a user who goes back to earlier choices.
_MOST_JOBS = 8


class Session:
    """Its methods are the page's requests. Only one at a time may use the file, and so they hold the lock."""

    def __init__(self, file: str | None, source: Source | None = None) -> None:
        self.worker, self.lock = Worker(), threading.RLock()
        self._given = None if file is None else (Opened(source or file), file)
        self._bench: Workbench | None = None
        # The last file that gave a record, in case the next one gives none.
        self._earlier: Workbench | None = None
        self._jobs: dict[tuple[Workbench, str], Job] = {}
        self.file_number = 0

    def state(self) -> dict[str, Any]:
        with self.lock:
            self._read_given()
            state = {"options": choices.described(), "file_number": self.file_number}
            if self._bench is None:
                return state
            earlier = self._earlier and self._bench.record is None and PurePath(self._earlier.file).name
            return state | bench_view(self._bench) | {"earlier": earlier, "fit": self._fit_view()}

    def _read_given(self) -> None:
        """The file from the command line is read on first use, so that the address is printed at once."""
        if self._given is not None:
            given, self._given = self._given, None
            self._show(Workbench(*given))

    def upload(self, name: str, content: bytes) -> None:
        """The name is only a label, and is never opened."""
        name = shorten(name.replace("\\", "/").rpartition("/")[2], 255) or "upload"
        bench = Workbench(Opened(Source(name, name, content)), name)
        with self.lock:
            self._given = None
            self._show(bench)

    def go_back(self) -> None:
        with self.lock:
            if self._earlier is not None:
                self._show(self._earlier)

    def _show(self, bench: Workbench) -> None:
        self.worker.cancel()
        if self._bench is not None and self._bench.record is not None:
            self._earlier = self._bench
        self._bench, self.file_number = bench, self.file_number + 1
        if bench.record is not None:
            self._earlier = None
        self._jobs = {key: job for key, job in self._jobs.items() if key[0] in (bench, self._earlier)}

    def _open_bench(self) -> Workbench:
        if self._given is not None:
            with self.lock:
                self._read_given()
        if self._bench is None:
            raise InputError("No file is open. Drop one on the page.")
        return self._bench

    @contextlib.contextmanager
    def _changing(self) -> Iterator[Workbench]:
        """A fit that is running ends with the choices that it was started for."""
        with self.lock:
            bench = self._open_bench()
            before = bench.key
            yield bench
            if bench.key != before:
                self.worker.cancel()

    def choose(self, changes: Any) -> None:
        with self._changing() as bench:
            bench.choose(changes)

    def undo(self) -> None:
        with self._changing() as bench:
            bench.undo()

    def point(self, name: str, times: list[float], reach: float) -> None:
        check_choice("option to point at", name, ("start", "window"))
        with self._changing() as bench:
            bench.point(name, times, reach)

    def fit(self) -> None:
        with self.lock:
            bench = self._open_bench()
            if bench.record is None or bench.options is None or bench.errors:
                raise InputError("Mend the fields that are marked, and then fit.")
            if (job := self._job()) is None or job.status in ("failed", "cancelled"):
                self._jobs = dict(list(self._jobs.items())[1 - _MOST_JOBS :])
                self._jobs[bench, bench.key] = job = Job(bench.record, bench.options, bench.zero or 0.0)
                self.worker.start(job)

    def _job(self) -> Job | None:
        return self._bench and self._jobs.get((self._bench, self._bench.key))

    def _ranking_job(self) -> Job | None:
        """Return the finished fit of the same choices without a model."""
        bench = self._open_bench()
        job = self._jobs.get((bench, json.dumps(choices.changed(bench.choices, {"model": None}))))
        return job if job is not None and job.status == "done" else None

    def progress(self, patience: float = 0.0) -> dict[str, Any]:
        """Answer when the fit ends, or else after so many seconds."""
        if (job := self._job()) is None:
            return {"status": "none"}
        job.ended.wait(patience)
        seconds = time.monotonic() - job.began
        return {
            "status": job.status,
            "share": job.share,
            "doing": job.doing,
            "seconds": seconds,
            "error": job.error,
        }

    def _fit_view(self) -> dict[str, Any]:
        """With a model named, the ranking of the same record stays at hand."""
        job, unnamed, view = self._job(), self._ranking_job(), self.progress()
        ranking = unnamed.view.get("ranking") if unnamed and unnamed.view else None
        answer = job.view if job and view["status"] == "done" else None
        return view | {"answer": answer, "ranking": ranking}

    def lines(self, first: float, last: float, other: int) -> dict[str, Any]:
        """Return the curves between two times. `other` is a place in the ranking, to draw beside the fit."""
        bench, job = self._open_bench(), self._job()
        lines = dict(bench.lines)
        if job is not None and job.status == "done":
            lines |= job.lines(0)
        if (unnamed := self._ranking_job()) is not None and (rival := unnamed.lines(other)):
            lines["other"] = rival["fit"]
        return {name: line.between(first, last) for name, line in lines.items()}

    def download(self, kind: str) -> str:
        """Return the text of a file to save."""
        check_choice("download", kind, ("report", "json", "config"))
        with self.lock:
            bench, job = self._open_bench(), self._job()
            if kind == "config":
                return choices.config(bench.source.path or bench.file, bench.choices)
            if job is None or job.status != "done" or job.answer is None:
                raise InputError("There is no fit of these choices yet. Fit first.")
            if kind == "json":
                return to_json(strict(job.answer.to_dict())) + "\n"
            return job.answer.report(choices.command("fit", bench.file, bench.choices))
