"""Daylight-saving time: by the zone that the user names, or else by the look of the clock."""

import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from rtdjax.data.signals import usual_spacing
from rtdjax.errors import InputError, shorten
from rtdjax.reading.timestamps import Stamps, from_clock_and_offsets

_HOUR = 3600.0
# Clocks are changed in these months, from Friday to Sunday, and between these hours.
_MONTHS, _FRIDAY, _HOURS = (3, 4, 9, 10, 11), 4, (0, 4)


def zone_named(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError, TypeError):
        raise InputError(
            f"Unknown time zone '{shorten(name)}'. Give an IANA name, such as Europe/Berlin or UTC."
        ) from None


def in_zone(stamps: Stamps, name: str) -> Stamps:
    """Stamps without a zone are taken to be in this one. Those with one are turned into its time."""
    zone, read = zone_named(name), ~np.isnan(stamps.seconds)
    if not read.any():
        return stamps
    seconds, offsets = stamps.seconds[read], np.zeros(len(read))
    moments = pd.to_datetime(np.round(stamps.origin + seconds - (stamps.utc_offset or 0)), unit="s")
    if stamps.utc_offset is None:
        zoned: Any = moments.tz_localize(
            zone, ambiguous=_first_passes(moments, zone, seconds), nonexistent="NaT"
        )
        if zoned.hasnans:
            raise InputError(
                f"The time {moments[zoned.isna()][0]} did not exist in {name}, so this logger keeps one time "
                "all year. Leave out --time-zone."
            )
    else:
        zoned = moments.tz_localize("UTC").tz_convert(zone)
    offsets[read] = (zoned.tz_localize(None) - zoned.tz_convert(None)).total_seconds()
    shown = stamps.seconds if stamps.utc_offset is None else stamps.seconds + offsets - stamps.utc_offset
    found = from_clock_and_offsets(shown, offsets, stamps.origin)
    steps = (*stamps.steps, f"Took the clock times in the zone {name} (--time-zone).")
    return found._replace(steps=steps, date_order=stamps.date_order)


def _first_passes(moments: Any, zone: zoneinfo.ZoneInfo, seconds: np.ndarray) -> np.ndarray:
    """Which stamps belong to the first pass through a repeated hour."""
    repeated = np.asarray(moments.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna())
    direction, first = 1 if seconds[-1] >= seconds[0] else -1, np.ones(len(seconds), dtype=bool)
    for start, stop in np.flatnonzero(np.diff(repeated, prepend=False, append=False)).reshape(-1, 2):
        changes = direction * np.diff(seconds[start:stop])
        turn = start + 1 + int(np.argmin(changes)) if changes.size and changes.min() <= 0 else stop
        first[start:turn], first[turn:stop] = direction > 0, direction < 0
    return first


def without_repeated_hour(stamps: Stamps) -> tuple[Stamps, list[str]]:
    """For stamps in no known zone: counted on where the clock was put back, and warnings of either change."""
    rows = np.flatnonzero(~np.isnan(stamps.seconds))
    seconds, said = stamps.seconds[rows], []
    direction = 1 if len(rows) < 2 or seconds[-1] >= seconds[0] - _HOUR else -1
    changes, usual = direction * np.diff(seconds), usual_spacing(direction * seconds[:1000])
    if not 0 < usual <= _HOUR:
        return stamps, said
    offsets = np.zeros(len(stamps.seconds))
    for place in np.flatnonzero(np.abs(np.abs(changes - usual) - _HOUR) <= min(usual / 2, 60) + 1)[:100]:
        before, after = pd.to_datetime(
            np.round(stamps.origin + seconds[place : place + 2][::direction]), unit="s"
        )
        if (
            after.month not in _MONTHS
            or after.weekday() < _FRIDAY
            or not _HOURS[0] <= after.hour <= _HOURS[1]
        ):
            continue
        if after.minute * 60 > usual + 60:  # clocks change on the hour
            continue
        jump = f"The clock goes from {before} to {after:%H:%M:%S}, as at a change of daylight-saving time."
        if changes[place] > usual:
            said.append(
                f"{jump} If so, later times are an hour too late: give the zone, as in --time-zone "
                "Europe/Berlin."
            )
        else:
            offsets[rows[place + 1] :] -= direction * _HOUR
            said.append(f"{jump} Took it for that, and counted on; --time-zone makes sure.")
    if not offsets.any():
        return stamps, said
    found = from_clock_and_offsets(stamps.seconds, offsets, stamps.origin)
    return stamps._replace(
        seconds=found.seconds, origin=found.origin, clock_changes=found.clock_changes
    ), said
