import json
import os
from pathlib import Path

import jax
import pytest
from hypothesis import Phase, settings

import rtdjax
from rtdjax.__main__ import tune_process
from rtdjax.cli.main import main
from tests.records import CASES

# Not in the package's __init__, which the benchmark imports too.
tune_process(runs_briefly=True)
# Each worker has one core, on which XLA's further threads would only spin.
os.environ.setdefault("PJRT_NPROC", "1")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None, phases=[Phase.generate]
)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "agg")

MEASURED = Path(__file__).parents[2] / "shared" / "measured"


@pytest.fixture(scope="session", autouse=True)
def compile_once(request):
    """Workers and commands share their compiled programs, apart from the user's own cache."""

    folder = request.config.cache.mkdir("compiled")
    folder.chmod(0o700)
    os.environ["RTDJAX_CACHE"] = str(folder)
    rtdjax.use_cache()


@pytest.fixture
def measured():
    if not MEASURED.is_dir():
        pytest.skip("the measured records belong to their authors and are not part of this repository")
    return MEASURED


@pytest.fixture
def command(capsys):
    """Runs the command line in this process: its exit code, standard output and standard error."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code or 0, *capsys.readouterr()

    return run


@pytest.fixture
def run(command):
    """A command on one of tests/cases, and its JSON."""

    def as_json(verb, name, *options):
        code, out, error = command(verb, CASES / (name if "." in name else f"{name}.csv"), *options, "--json")
        assert code == 0, error
        return json.loads(out)

    return as_json
