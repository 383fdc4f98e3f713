import os

from rtdjax.__main__ import tune_process

tune_process(runs_briefly=True)
