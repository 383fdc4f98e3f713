"""Timestamps that are coarser than the sampling."""

import numpy as np

from rtdjax.data.record import Record


def spread_rounded_times(record: Record) -> Record:
    """Timestamps coarser than the sampling repeat all the way through, though the samples are even."""
    distinct, first, counts = (
        np.unique(record.time, return_index=True, return_counts=True)
        if np.any(record.time[1:] == record.time[:-1])
        else ([], [], [])
    )
    if len(distinct) < 5 or len(distinct) > 0.9 * len(record) or np.ptp(counts[1:-1]) > 1:
        return record
    tick, rows = float(np.min(np.diff(distinct))), np.arange(len(record))
    if np.ptp(np.diff(distinct)) > 1e-3 * tick:
        return record
    middles = (np.asarray(first) + (np.asarray(counts) - 1) / 2)[1:-1]
    gap = np.polyfit(middles, distinct[1:-1], 1)[0]
    if np.ptp(record.time - gap * rows) > 1.2 * tick or not _moves_within_ticks(record):
        return record
    step = (
        f"The times are rounded to {tick:g}, which several rows share; spaced the rows evenly, {gap:.6g} "
        "apart (--dt)."
    )
    return record.replace(time=record.time[0] + gap * rows).noting([step])


def _moves_within_ticks(record: Record) -> bool:
    """Rows that share a rounded time follow the curve's slope among themselves. Replicates do not."""
    time, values = record.outlet_samples()
    changes, shared = np.diff(values), np.diff(time) == 0
    distinct, group = np.unique(time, return_inverse=True)
    if len(distinct) < 3 or not shared.any():
        return False
    slope = (
        np.gradient(np.bincount(group, values) / np.bincount(group))[group[1:]] * len(distinct) / len(time)
    )
    return bool(changes[shared] @ slope[shared] > 0.5 * slope[shared] @ slope[shared])
