"""The time of every row, and the meaning of a time that the user types."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rtdjax.data.units import time_unit_in
from rtdjax.errors import InputError, shorten
from rtdjax.reading.cells import NUMBER, is_missing, is_moment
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
from rtdjax.reading.zones import offset_in_header

# MATLAB's number for the first day of 1970, and those of the years in which a log may lie.
_DATENUM_EPOCH, _DATENUMS = 719_529, (715_000, 755_000)


class TimeAxis(NamedTuple):
    """`values` are NaN for rows without a time.

    With `stamps` they are seconds after `stamps.origin`; otherwise the file's own numbers.
    """

    values: np.ndarray
    unit: str
    stamps: Stamps | None
    steps: list[str]
    warnings: tuple[str, ...] = ()

    @property
    def default_start(self) -> float:
        return 0.0 if self.stamps is None else float(np.nanmin(self.values))

    @property
    def is_clock(self) -> bool:
        """Whether it is the time of day, whose zero has nothing to do with the test. A stopwatch is not."""
        return self.stamps is not None and (self.stamps.has_date or self.default_start > 0)

    def written(self, time: float) -> str:
        """As the user would type it."""
        if self.stamps is None:
            return f"{time:.8g}"
        if not self.stamps.has_date and (
            time >= DAY or self.stamps.date_order == "mm:ss" or not self.is_clock
        ):
            return f"{time - self.default_start:.8g}"
        text = str(np.datetime64(round(1e3 * float(self.stamps.shown(time))), "ms")).replace("T", " ")
        return text.removesuffix(".000")[0 if self.stamps.has_date else 11 :]

    def locate(self, when: Any) -> float | None:
        """The place on this axis of a number, a clock time or a date; None for any other text."""
        text = str(when).strip()
        if isinstance(when, int | float | np.number) or (NUMBER.fullmatch(text) and not is_moment(text)):
            return self._locate_number(text)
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
            days = np.arange(first // DAY - 1, last // DAY + 2) * DAY + of_day
            return self.stamps.elapsed(
                float(days[np.argmin(np.maximum(np.maximum(first - days, days - last), 0))])
            )
        if not self.stamps.has_date:
            raise InputError(
                f"'{shorten(text)}' has a date, but the file's times have none. Give only the clock time."
            )
        places = [
            self._place_of(typed) + shift for typed in self._readings(text) for shift in self._other_days()
        ]
        if not places:
            raise InputError(
                f"Cannot read '{shorten(text)}' as a date and time. Write it like 2025-03-04 13:25."
            )
        first, last = np.nanmin(self.values), np.nanmax(self.values)
        return min(places, key=lambda place: max(first - place, place - last, 0))

    def _locate_number(self, text: str) -> float:
        try:
            number = float(text.replace(",", "."))
        except ValueError:
            raise InputError(f"Cannot read '{shorten(text)}' as a time.") from None
        if self.stamps is None:
            return number
        if self.stamps.has_date:  # a number as the file itself would write it
            for absolute in (number, number / 1e3, number * DAY - SPREADSHEET_EPOCH):
                if (
                    -DAY
                    < absolute - self.stamps.origin - self.default_start
                    < np.nanmax(self.values) - self.default_start + DAY
                ):
                    return absolute - self.stamps.origin
        return self.default_start + number

    def _readings(self, text: str) -> list[Stamps]:
        assert self.stamps is not None
        orders = (self.stamps.date_order or "dmy/mdy").split("/")
        readings = (read_stamps(pd.Series([text], dtype=object), "", order) for order in orders)
        return [typed for typed in readings if not np.isnan(typed.seconds[0])]

    def _place_of(self, typed: Stamps) -> float:
        assert self.stamps is not None
        if typed.utc_offset is None or self.stamps.utc_offset is None:
            return self.stamps.elapsed(typed.origin)
        return typed.origin - typed.utc_offset - (self.stamps.origin - self.stamps.utc_offset)

    def _other_days(self) -> list[float]:
        assert self.stamps is not None
        return [0.0, *(self.stamps.origin - other for other in self.stamps.other_origins)]


def time_axis(table: Table, columns: tuple[int, ...], written: Format) -> TimeAxis:
    """From one column, or from a date column and a clock column."""
    key = columns, written.time_format, written.date_order, written.time_zone
    if key not in table.axes:
        axis = _as_written(table, columns, written.time_format, written.date_order)
        table.axes[key] = _in_true_time(axis, table.names[columns[-1]], written.time_zone)
    return table.axes[key]


def _in_true_time(axis: TimeAxis, name: str, zone: str | None) -> TimeAxis:
    stamps, steps, warnings = axis.stamps, axis.steps, []
    if stamps is None or not stamps.has_date:
        return axis._replace(
            steps=steps + ["--time-zone has no effect on times without a date."] * bool(zone)
        )
    if stamps.utc_offset is None and zone is None:
        stamps, warnings = without_repeated_hour(stamps)
    # A header has room for one offset only, whether or not the clock was changed.
    if stamps.utc_offset is None and not warnings and (offset := offset_in_header(name)) is not None:
        stamps = stamps._replace(utc_offset=offset)
    if zone is not None:
        stamps = in_zone(stamps, zone)
        steps = [*steps, *stamps.steps[-1:]]
    return TimeAxis(stamps.seconds, "s", stamps, steps, tuple(warnings))


def _as_written(table: Table, columns: tuple[int, ...], time_format: str, date_order: str | None) -> TimeAxis:
    name = table.names[columns[0]]
    if len(columns) == 1 and table.kind(columns[0]) == "number":
        return _from_numbers(table.numbers(columns[0])[0], name, time_format)
    cells = table.columns[columns[-1]]
    if columns[-1] + 1 < len(table.columns) and {
        str(c).strip().upper() for c in table.sample(columns[-1] + 1)
    } in ({"AM"}, {"PM"}, {"AM", "PM"}):
        cells = cells.astype(object) + " " + table.columns[columns[-1] + 1].astype(object)
    if len(columns) == 2:
        cells = _joined(table.columns[columns[0]], cells)
    stamps = read_stamps(cells, name, date_order)
    if stamps.has_date:
        return TimeAxis(stamps.seconds, "s", stamps, list(stamps.steps))
    if time_format == "mm:ss":
        return TimeAxis(stamps.seconds / 60, "s", stamps._replace(date_order="mm:ss"), [])
    seconds, steps = past_midnight(stamps.seconds)
    return TimeAxis(seconds, "s", stamps, [*stamps.steps, *steps])


def _joined(dates: pd.Series, clocks: pd.Series) -> pd.Series:
    """A date written only on the first row of its day holds until the next."""

    def text(date: Any, clock: Any) -> str | None:
        if not is_moment(clock) or not is_moment(date) or is_missing(clock):
            return None
        day = (
            date.strftime("%Y-%m-%d")
            if isinstance(date, datetime.date)
            else str(date).strip().removesuffix("00:00:00")
        )
        return f"{day.strip()} {str(clock).strip().removeprefix('0 days ')}"

    return pd.Series(list(map(text, dates.ffill(), clocks)), dtype=object)


def _from_numbers(values: np.ndarray, name: str, time_format: str) -> TimeAxis:
    if np.all(np.isnan(values)):
        raise InputError(f"The time column '{name}' holds no times. Choose another with --time.")
    low, high = np.nanmin(values), np.nanmax(values)
    steps, kind, unit, words = [], time_format, time_unit_in(name), name.lower()
    if time_format == "auto":
        fractional = bool(np.any(values > np.floor(values)))
        gap = (high - low) / max(len(values) - 1, 1)
        clock_like = re.search(r"fraction|midnight|time of day|clock", words) and low >= 0 and high < 40
        serial = (
            low > 20_000
            and high < 80_000
            and (re.search(r"date|stamp|serial|excel", words) or (fractional and gap < 0.005))
        )
        serial = serial or (_DATENUMS[0] < low and high < _DATENUMS[1] and fractional and gap < 0.05)
        if clock_like or (serial and unit in ("", "d")):
            kind = "days"
        elif low > 5e8 and high < 5e9 and unit in ("", "s"):
            kind = "epoch"
        elif low > 5e11 and high < 5e12 and unit in ("", "ms"):
            kind = "epoch-ms"
        described = {
            "days": "days, as spreadsheets and loggers count them",
            "epoch": "seconds since 1970",
            "epoch-ms": "milliseconds since 1970",
        }
        if kind in described:
            steps.append(f"Took '{name}' for {described[kind]}, and turned it into seconds (--time-format).")
        elif not unit and low > 0 and high < 1 and low > 3 * (high - low):
            steps.append(
                f"Kept the numbers of '{name}' as they are. If they are fractions of a day, give "
                "--time-format days."
            )
    if kind == "days":
        seconds, said = past_midnight(values * DAY) if high <= 1 else ((values - low) * DAY, [])
        epoch = _DATENUM_EPOCH * DAY if low > _DATENUMS[0] else SPREADSHEET_EPOCH * (low > 1000)
        origin = 0.0 if high <= 1 else low * DAY - epoch
        return TimeAxis(seconds, "s", Stamps(seconds, origin, low > 1000), steps + said)
    if kind in ("epoch", "epoch-ms"):
        scale = 1.0 if kind == "epoch" else 1e-3
        seconds = np.round((values - low) * scale, 6)
        return TimeAxis(seconds, "s", Stamps(seconds, low * scale, True, utc_offset=0.0), steps)
    return TimeAxis(values, unit, None, steps)
