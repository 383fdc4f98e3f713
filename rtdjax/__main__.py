"""The `rtdjax` command as a process of its own, with settings that a library may not choose."""

import gc
import os
import sys


def tune_process(runs_briefly: bool) -> None:
    """Before BLAS and XLA start. A process `runs_briefly` each of the many programs it compiles."""
    # Collecting garbage during the imports and at the end would take a second.
    gc.set_threshold(300_000)
    # Unrolling loops is a third of XLA's work on a CPU, and gains nothing here.
    flags = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling"
    if runs_briefly:  # this saves a tenth, though the programs run a fifth slower
        flags += " --xla_backend_optimization_level=1"
    os.environ.setdefault("XLA_FLAGS", flags)
    # The matrices are small, and idle BLAS threads would spin on the cores that the fits need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def launch() -> None:
    tune_process(sys.argv[1:2] == ["fit"] and not any(one.startswith("--model") for one in sys.argv))
    from rtdjax.cli.main import main

    try:
        main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    launch()
