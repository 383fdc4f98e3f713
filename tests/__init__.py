import os

from rtdjax.__main__ import tune_process

tune_process(runs_briefly=True)
# Each worker has one core, on which XLA's further threads would only spin.
os.environ.setdefault("PJRT_NPROC", "1")
