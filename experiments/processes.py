"""Time and peak memory of a command in a process of its own."""

import os
import subprocess
import sys
import time
from collections.abc import Mapping
from typing import NamedTuple

from experiments.study import ROOT

# A process inherits its parent's peak memory, so a small one in between starts the command.
_WATCH = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(code)
"""


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    printed: list[str]


def python(*arguments: object, environment: Mapping[str, str] | None = None) -> Usage:
    """Without any cache of compiled programs, unless `environment` names one."""
    clean = {name: value for name, value in os.environ.items() if "CACHE" not in name} | {
        "RTDJAX_CACHE": "off"
    }
    command, start = (
        [sys.executable, "-S", "-c", _WATCH, sys.executable, *map(str, arguments)],
        time.perf_counter(),
    )
    done = subprocess.run(
        command, env=clean | dict(environment or {}), cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True
    )
    *printed, peak = done.stdout.splitlines()
    return Usage(time.perf_counter() - start, int(peak) / 1e6, printed)


def statement(setup: str, timed: str, repeats: int = 1) -> tuple[float, float, float]:
    """The seconds of its first run and the median of the later ones, and the peak in megabytes."""
    code = f"import timeit\n{setup}\nprint(*timeit.repeat(lambda: {timed}, number=1, repeat={repeats + 1}))"
    usage = python("-c", code)
    first, *later = map(float, usage.printed[-1].split())
    return first, sorted(later)[len(later) // 2], usage.megabytes
