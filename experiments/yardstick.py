"""The record on which the SciPy script is timed, as the unit of every first command."""

from pathlib import Path

import numpy as np

from tests.records import write_csv
from tests.reference import oracle


def yardstick_chest(folder: Path) -> Path:
    """Patel's first set with noise, whatever the study's seed: the script's time depends on the record."""
    rng = np.random.default_rng(2007)
    inlet = oracle.binary_inlet(rng)
    outlet = oracle.chest(inlet, oracle.PATEL_SETS[1][1]) + rng.normal(0, 0.04, len(inlet))
    return write_csv(folder / "chest.csv", time=np.arange(len(inlet)), inlet=inlet, outlet=outlet.round(5))
