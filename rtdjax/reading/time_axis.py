"""The time of every row, and the meaning of a time that the user types."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rtdjax.errors import InputError, shorten
from rtdjax.reading.cells import NUMBER, is_missing, is_moment
from rtdjax.reading.table import Table
from rtdjax.reading.timestamps import (
    DAY,
    SPREADSHEET_EPOCH,
    Stamps,
    clock_seconds,
    past_midnight,
    read_stamps,
)

TIME_FORMATS = ("auto", "number", "days", "epoch", "epoch-ms", "mm:ss")
_UNITS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millis milliseconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
}
SECONDS_IN = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0, "d": DAY}


class TimeAxis(NamedTuple):
    """`values` are NaN for rows without a time.

    With `stamps` they are seconds after `stamps.origin`; otherwise the file's own numbers.
    """

    values: np.ndarray
    unit: str
    stamps: Stamps | None
    steps: list[str]

    @property
    def default_start(self) -> float:
        return 0.0 if self.stamps is None else float(np.nanmin(self.values))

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
        first, last = (self.stamps.origin + float(end(self.values)) for end in (np.nanmin, np.nanmax))
        if not np.isnan(of_day := clock_seconds(text)):
            if self.stamps.date_order == "mm:ss" and text.count(":") == 1 and "." not in text:
                of_day /= 60
            days = np.arange(first // DAY - 1, last // DAY + 2) * DAY + of_day
            return float(
                days[np.argmin(np.maximum(np.maximum(first - days, days - last), 0))] - self.stamps.origin
            )
        if not self.stamps.has_date:
            raise InputError(
                f"'{shorten(text)}' has a date, but the file's times have none. Give only the clock time."
            )
        places = [typed.origin + self._zone_shift(typed) for typed in self._readings(text)]
        places = [place + shift for place in places for shift in self._other_days()]
        if not places:
            raise InputError(
                f"Cannot read '{shorten(text)}' as a date and time. Write it like 2025-03-04 13:25."
            )
        return min(places, key=lambda place: max(first - place, place - last, 0)) - self.stamps.origin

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

    def _zone_shift(self, typed: Stamps) -> float:
        assert self.stamps is not None
        return (
            0.0
            if typed.utc_offset is None or self.stamps.utc_offset is None
            else self.stamps.utc_offset - typed.utc_offset
        )

    def _other_days(self) -> list[float]:
        assert self.stamps is not None
        return [0.0, *(self.stamps.origin - other for other in self.stamps.other_origins)]


def unit_in(name: str) -> str:
    words = re.findall(r"[^\W\d_]+", name.lower())
    return next(
        (unit for word in reversed(words) for unit, spellings in _UNITS.items() if word in spellings.split()),
        "",
    )


def time_axis(table: Table, columns: list[int], time_format: str, date_order: str | None) -> TimeAxis:
    """From one column, or from a date column and a clock column."""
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
    steps, kind, unit, words = [], time_format, unit_in(name), name.lower()
    if time_format == "auto":
        fractional = bool(np.any(values > np.floor(values)))
        gap = (high - low) / max(len(values) - 1, 1)
        clock_like = re.search(r"fraction|midnight|time of day|clock", words) and low >= 0 and high < 40
        serial = (
            low > 20_000
            and high < 80_000
            and (re.search(r"date|stamp|serial|excel", words) or (fractional and gap < 0.005))
        )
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
        origin = 0.0 if high <= 1 else low * DAY - SPREADSHEET_EPOCH * (low > 1000)
        return TimeAxis(seconds, "s", Stamps(seconds, origin, low > 1000), steps + said)
    if kind in ("epoch", "epoch-ms"):
        scale = 1.0 if kind == "epoch" else 1e-3
        seconds = np.round((values - low) * scale, 6)
        return TimeAxis(seconds, "s", Stamps(seconds, low * scale, True, utc_offset=0.0), steps)
    return TimeAxis(values, unit, None, steps)
