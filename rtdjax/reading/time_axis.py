"""The time of every row, and the meaning of a time that the user types."""

import dataclasses
import datetime
import functools
import re

import numpy as np
import pandas as pd

from rtdjax.data.numerals import NUMBER
from rtdjax.data.quantities import number_of, split_quantity, time_of
from rtdjax.data.units import kind_of, standard, time_unit_in
from rtdjax.errors import InputError, shorten
from rtdjax.reading.cells import half_of_day, is_missing, is_moment
from rtdjax.reading.daylight import in_zone, without_repeated_hour
from rtdjax.reading.opening import Format
from rtdjax.reading.table import Table
from rtdjax.reading.timestamps import (
    DAY,
    SPREADSHEET_EPOCH,
    Stamps,
    clock_seconds,
    past_midnight,
    read_stamps,
)
from rtdjax.reading.zones import is_fixed, offset_of, zone_in_header

# A time as the user gives it: a number, a date or clock time, or the text of one of these or of a note.
When = float | str | datetime.date | datetime.time | np.datetime64

# MATLAB's day number for the first day of 1970, and the range of day numbers in which a log may lie.
_DATENUM_EPOCH = 719_529
_DATENUMS = (715_000, 755_000)
# Seconds from 1970 to the year 10000. A date further off than this comes from a wrong time format.
_FURTHEST_DATE = 253_402_300_800
_MEANINGS = {
    "days": "days, as spreadsheets and loggers count them",
    "epoch": "seconds since 1970",
    "epoch-ms": "milliseconds since 1970",
}


@dataclasses.dataclass(frozen=True, eq=False)
class TimeAxis:
    """The time of each row of a table, with NaN for rows that have none.

    With `stamps`, the `values` are seconds after `stamps.origin`. Otherwise they are the file's own numbers.
    """

    values: np.ndarray
    unit: str
    stamps: Stamps | None
    steps: list[str]
    warnings: tuple[str, ...] = ()

    @functools.cached_property
    def default_start(self) -> float:
        return 0.0 if self.stamps is None else float(np.nanmin(self.values))

    @property
    def is_clock(self) -> bool:
        """Whether the times are times of day, whose zero has nothing to do with the test."""
        return self.stamps is not None and (self.stamps.has_date or self.default_start > 0)

    def as_text(self, time: float) -> str:
        """Format a time on this axis as the user would type it."""
        if self.stamps is None:
            return f"{time:.8g}"
        if not self.stamps.has_date and (
            time - self.default_start >= DAY or self.stamps.date_order == "mm:ss" or not self.is_clock
        ):
            return f"{time - self.default_start:.8g}"
        text = str(np.datetime64(round(1e3 * float(self.stamps.shown(time))), "ms")).replace("T", " ")
        text = text.removesuffix(".000")
        return text if self.stamps.has_date else text[len("1970-01-01 ") :]

    def locate(self, when: When) -> float | None:
        """Convert a number, a quantity, a clock time or a date to a time on this axis, or return None."""
        text = str(when).strip()
        if isinstance(when, int | float | np.number) or (NUMBER.fullmatch(text) and not is_moment(text)):
            return self._locate_number(text)
        if (parts := split_quantity(text)) and kind_of(parts[1]) == "time":
            one = time_of("start", f"1 {parts[1]}", self.unit)
            return self.default_start + one * number_of("the time", parts[0])
        if not is_moment(text):
            return None
        if self.stamps is None:
            raise InputError(
                f"'{shorten(text)}' is a clock time, but the time column holds plain numbers. Give a number."
            )
        first, last = (float(self.stamps.shown(end(self.values))) for end in (np.nanmin, np.nanmax))
        if not np.isnan(of_day := clock_seconds(text)):
            if self.stamps.date_order == "mm:ss" and text.count(":") == 1 and "." not in text:
                of_day /= 60
            # Take this time of day on the first day that puts it within the log, or else nearest to it.
            candidates = np.arange(first // DAY - 1, last // DAY + 2) * DAY + of_day
            distances = np.maximum(np.maximum(first - candidates, candidates - last), 0)
            return self.stamps.elapsed(float(candidates[np.argmin(distances)]))
        if not self.stamps.has_date:
            raise InputError(
                f"'{shorten(text)}' has a date, but the file's times have none. Give only the clock time."
            )
        places = [
            self._place_of(typed) + shift
            for typed in self._interpretations(text)
            for shift in self._other_days()
        ]
        if not places:
            raise InputError(
                f"Cannot read '{shorten(text)}' as a date and time. Write it like 2025-03-04 13:25."
            )
        first, last = np.nanmin(self.values), np.nanmax(self.values)
        return min(places, key=lambda place: max(first - place, place - last, 0))

    def _locate_number(self, text: str) -> float:
        """Locate a bare number. Among timestamps, it is either one of them or seconds after the first."""
        number = number_of("the time", text)
        if self.stamps is None:
            return number
        if self.stamps.has_date:  # a number as the file itself would write it
            span = np.nanmax(self.values) - self.default_start
            for absolute in (
                number,
                number / 1e3,
                number * DAY - SPREADSHEET_EPOCH,
                (number - _DATENUM_EPOCH) * DAY,
            ):
                if -DAY < absolute - self.stamps.origin - self.default_start < span + DAY:
                    return absolute - self.stamps.origin
        return self.default_start + number

    def _interpretations(self, text: str) -> list[Stamps]:
        """Parse a typed date in the file's order of day and month, or in both if that is unknown."""
        assert self.stamps is not None
        orders = (self.stamps.date_order or "dmy/mdy").split("/")
        parsed = (read_stamps(pd.Series([text], dtype=object), "", order) for order in orders)
        return [typed for typed in parsed if not np.isnan(typed.seconds[0])]

    def _place_of(self, typed: Stamps) -> float:
        assert self.stamps is not None
        if typed.utc_offset is None or self.stamps.utc_offset is None:
            return self.stamps.elapsed(typed.origin)
        return typed.origin - typed.utc_offset - (self.stamps.origin - self.stamps.utc_offset)

    def _other_days(self) -> list[float]:
        """Return zero, and the shift in seconds for each other order that reads the file's dates."""
        assert self.stamps is not None
        return [0.0, *(self.stamps.origin - other for other in self.stamps.other_origins)]


def time_axis(table: Table, columns: tuple[int, ...], file_format: Format) -> TimeAxis:
    """Return the time axis of one column, or of a date column and a clock column. It is built only once."""
    key = (
        columns,
        file_format.time_format,
        file_format.date_order,
        file_format.time_zone,
        file_format.time_unit,
    )
    if key not in table.axes:
        axis = _as_written(table, columns, file_format)
        table.axes[key] = _in_true_time(axis, table.names[columns[-1]], file_format.time_zone)
    return table.axes[key]


def _in_true_time(axis: TimeAxis, name: str, zone: str | None) -> TimeAxis:
    """Correct an axis of dates for its time zone and for changes of daylight-saving time."""
    stamps, steps = axis.stamps, axis.steps
    if stamps is None or not stamps.has_date:
        if zone:
            steps = [*steps, "--time-zone has no effect on times without a date."]
        return dataclasses.replace(axis, steps=steps)
    warnings = []
    if stamps.utc_offset is None and zone is None:
        stamps, warnings = without_repeated_hour(stamps)
    # A header has room for one offset only, whether or not the clock was changed.
    stated = zone_in_header(name)
    if stated and stamps.utc_offset is None and not warnings and (zone is None or is_fixed(stated)):
        offset = offset_of(stated)
        stamps = stamps._replace(open_zone=stated) if np.isnan(offset) else stamps._replace(utc_offset=offset)
    if zone is not None:
        stamps = in_zone(stamps, zone)
        steps = [*steps, *stamps.steps[-1:]]
    return TimeAxis(stamps.seconds, "s", stamps, steps, tuple(warnings))


def _as_written(table: Table, columns: tuple[int, ...], file_format: Format) -> TimeAxis:
    """Build the axis from the times as the file shows them, with no correction for the time zone."""
    name = table.names[columns[0]]
    if len(columns) == 1 and table.kind(columns[0]) == "number":
        unit = _time_unit(name, file_format.time_unit)
        return _from_numbers(table.numbers(columns[0])[0], name, unit, file_format.time_format)
    if file_format.time_unit is not None and standard(file_format.time_unit) != "s":
        raise InputError(f"'{shorten(name)}' holds clock times, which become seconds. Leave out --time-unit.")
    cells = table.columns[columns[-1]]
    following = columns[-1] + 1
    words = table.sample(following) if following < len(table.columns) else []
    if words and all(half_of_day(str(word)) for word in words):
        cells = cells.astype(object) + " " + table.columns[following].astype(object)
    if len(columns) == 2:
        cells = _joined(table.columns[columns[0]], cells)
    stamps = read_stamps(cells, name, file_format.date_order)
    if stamps.has_date:
        return TimeAxis(stamps.seconds, "s", stamps, list(stamps.steps))
    if file_format.time_format == "mm:ss":
        return TimeAxis(stamps.seconds / 60, "s", stamps._replace(date_order="mm:ss"), [])
    seconds, steps = past_midnight(stamps.seconds)
    return TimeAxis(seconds, "s", stamps, [*stamps.steps, *steps])


def _joined(dates: pd.Series, clocks: pd.Series) -> pd.Series:
    """Join dates and clock times into timestamps. A date that is written only once holds until the next."""

    def text(date: object, clock: object) -> str | None:
        if not is_moment(clock) or not is_moment(date) or is_missing(clock):
            return None
        day = (
            date.strftime("%Y-%m-%d")
            if isinstance(date, datetime.date)
            else str(date).strip().removesuffix("00:00:00")
        )
        return f"{day.strip()} {str(clock).strip().removeprefix('0 days ')}"

    return pd.Series(list(map(text, dates.ffill(), clocks)), dtype=object)


def _time_unit(name: str, given: str | None) -> str:
    """Return the unit of a column of numbers: the one in its name, or else the one that the user gives."""
    stated = time_unit_in(name)
    if stated and given is not None and standard(given) != stated:
        raise InputError(
            f"'{shorten(name)}' is in {stated} by its name, but --time-unit says {given}. Correct one."
        )
    return stated or standard(given or "")


def _from_numbers(values: np.ndarray, name: str, unit: str, time_format: str) -> TimeAxis:
    """Build the axis from a column of numbers: elapsed time, day numbers, or time since 1970."""
    if np.all(np.isnan(values)):
        raise InputError(f"The time column '{name}' holds no times. Choose another with --time.")
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    steps = []
    if time_format == "auto":
        time_format = _guess_time_format(values, low, high, name, unit)
        if time_format in _MEANINGS:
            steps.append(
                f"Took '{name}' for {_MEANINGS[time_format]}, and turned it into seconds (--time-format)."
            )
        elif not unit and low > 0 and high < 1 and low > 3 * (high - low):
            steps.append(
                f"Kept the numbers of '{name}' as they are. If they are fractions of a day, give "
                "--time-format days."
            )
    if time_format == "days" and high <= 1:
        seconds, midnight_steps = past_midnight(values * DAY)
        return TimeAxis(seconds, "s", Stamps(seconds, 0.0, False), steps + midnight_steps)
    if time_format == "days":
        seconds = (values - low) * DAY
        has_date = low > 1000
        epoch = _DATENUM_EPOCH * DAY if low > _DATENUMS[0] else SPREADSHEET_EPOCH
        origin = low * DAY - epoch if has_date else low * DAY
        stamps = Stamps(seconds, origin, has_date)
    elif time_format in ("epoch", "epoch-ms"):
        scale = 1.0 if time_format == "epoch" else 1e-3
        seconds = np.round((values - low) * scale, 6)
        stamps = Stamps(seconds, low * scale, True, utc_offset=0.0)
    else:
        return TimeAxis(values, unit, None, steps)
    if stamps.has_date and abs(stamps.origin) > _FURTHEST_DATE:
        likely = _guess_time_format(values, low, high, name, unit)
        hint = f"They look like {_MEANINGS[likely]}. " if likely in _MEANINGS else ""
        raise InputError(
            f"The times in '{name}' begin at {low:.15g}, which is no plausible date in the time format "
            f"'{time_format}'. {hint}Give --time-format {likely}, or choose another column with --time."
        )
    return TimeAxis(seconds, "s", stamps, steps)


def _guess_time_format(values: np.ndarray, low: float, high: float, name: str, unit: str) -> str:
    """Tell what a column of numbers counts from its name, its range from `low` to `high`, and its spacing."""
    spacing = (high - low) / max(len(values) - 1, 1)
    has_fractions = bool(np.any(values > np.floor(values)))
    is_day_fraction = (
        re.search(r"fraction|midnight|time of day|clock", name.lower()) and low >= 0 and high < 40
    )
    looks_like_date = re.search(r"date|stamp|serial|excel", name.lower()) or (
        has_fractions and spacing < 0.005
    )
    is_spreadsheet_date = low > 20_000 and high < 80_000 and looks_like_date
    is_datenum = _DATENUMS[0] < low and high < _DATENUMS[1]
    if is_day_fraction or ((is_spreadsheet_date or is_datenum) and unit in ("", "d")):
        return "days"
    if low > 5e8 and high < 5e9 and unit in ("", "s"):
        return "epoch"
    if low > 5e11 and high < 5e12 and unit in ("", "ms"):
        return "epoch-ms"
    return "number"
