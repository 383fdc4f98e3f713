"""The vectors, matrices and structs of a MATLAB file as tables."""

import io
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rtdjax.errors import InputError, shorten
from rtdjax.reading.names import names_time
from rtdjax.reading.source import Source
from rtdjax.reading.table import Table

# Shorter vectors are settings, and wider matrices are pictures or fields.
_FEWEST_ROWS, _MOST_COLUMNS = 4, 64


def is_matlab(source: Source) -> bool:
    return source.content.startswith(b"MATLAB ") and source.content[126:128] in (b"IM", b"MI")


def matlab_tables(source: Source) -> dict[str, Table]:
    """Vectors of one length belong together. Those with a time are side by side in the first table."""
    from scipy.io import loadmat

    if source.content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{source.name} is in MATLAB's HDF5 format. Save it again with save(..., '-v7').")
    try:
        variables = loadmat(io.BytesIO(source.content), simplify_cells=True)
    except Exception as error:  # a damaged file raises all kinds
        raise InputError(
            f"{source.name} is a damaged MATLAB file ({shorten(error)}). Save it again."
        ) from None
    by_length: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
    for name, values in _vectors("", {k: v for k, v in variables.items() if not k.startswith("__")}):
        by_length[len(values)][name] = values
    if not by_length:
        raise InputError(
            f"{source.name} holds no vectors of numbers. Save a MATLAB table with writetable, as CSV."
        )
    sheets: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    timed = ""
    for group in by_length.values():
        times = [name for name in group if names_time(name)]
        timed = timed or next(iter(times), "")
        ordered = times + list(group) if len(times) == 1 else list(group)
        sheets[timed if times else ordered[0]] |= {name: group[name] for name in ordered}
    return {name: _table(source.name, columns) for name, columns in sheets.items()}


def _vectors(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        rows = np.atleast_2d(value)
        rows = rows.T if len(rows) > rows.shape[1] else rows
        if rows.ndim == 2 and len(rows) <= _MOST_COLUMNS and rows.shape[1] >= _FEWEST_ROWS:
            for number, row in enumerate(rows, 1):
                yield name if len(rows) == 1 else f"{name}_{number}", row.astype(float)
    elif isinstance(value, dict):
        for field, own in value.items():
            yield from _vectors(f"{name}.{field}" if name else field, own)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for number, own in enumerate(value if isinstance(value, list) else value.ravel(), 1):
            yield from _vectors(f"{name}{number}", own)


def _table(name: str, columns: dict[str, np.ndarray]) -> Table:
    rows = max(map(len, columns.values()))
    padded = [
        pd.Series(np.pad(own, (0, rows - len(own)), constant_values=np.nan)) for own in columns.values()
    ]
    return Table(name, list(columns), padded, np.arange(rows) + 1)
