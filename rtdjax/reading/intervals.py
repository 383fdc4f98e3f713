"""Samples that were collected from a start to an end, such as fractions and weekly composites."""

import numpy as np

from rtdjax.data.units import kind_of, unit_of
from rtdjax.errors import InputError
from rtdjax.reading.names import words_of
from rtdjax.reading.opening import Format
from rtdjax.reading.table import Table
from rtdjax.reading.time_axis import time_axis

_STARTS = frozenset({"start", "begin", "from", "on", "started", "von", "beginn", "debut", "inicio"})
_ENDS = frozenset({"end", "stop", "to", "until", "off", "ended", "finish", "bis", "ende", "fin"})


def names_an_end(name: str) -> bool:
    """Such as "start (min)"."""
    return bool(words_of(name) & (_STARTS | _ENDS)) and kind_of(unit_of(name)) == "time"


def other_end(table: Table, written: Format, time: tuple[int, ...]) -> tuple[int, ...]:
    """The columns with each sample's end, if `time` is called its start; or the other way round."""
    words = words_of(table.names[time[0]])
    for own, other, side in ((_STARTS, _ENDS, 1), (_ENDS, _STARTS, -1)):
        columns = tuple(
            column
            for column, name in enumerate(table.names)
            if words & own and words_of(name) & other and table.kind(column) == table.kind(time[0])
        )
        twins = tuple(column for column in columns if words_of(table.names[column]) - other == words - own)
        columns = (twins or columns) if len(time) == 1 else columns
        if len(columns) == len(time) and not set(columns) & set(time):
            try:
                lengths = side * to_other_end(table, written, time, columns)
            except InputError:
                continue
            if np.any(lengths > 0) and not np.any(lengths < 0):
                return columns
    return ()


def to_other_end(table: Table, written: Format, time: tuple[int, ...], other: tuple[int, ...]) -> np.ndarray:
    """For each row; negative where the other end is the start."""
    own, far = (time_axis(table, columns, written) for columns in (time, other))
    shift = 0.0 if own.stamps is None or far.stamps is None else far.stamps.origin - own.stamps.origin
    return far.values + shift - own.values
