"""`Tracker`: the residence time of a live stream, in constant memory."""

import dataclasses
import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtdjax.data.output import FilePath, write_text
from rtdjax.data.record import Record, as_column
from rtdjax.data.saved import read_saved, strict
from rtdjax.data.signals import HOLDS, guess_hold
from rtdjax.data.throughput import check_forward_flow, held_through_gaps
from rtdjax.errors import InputError, check_choice, check_positive, shorten
from rtdjax.tracking.arx import Orders
from rtdjax.tracking.identification import Method, identify
from rtdjax.tracking.recursion import Estimates, Recursion, Rows
from rtdjax.tracking.resampling import is_staircase, resample, without_repeats

STATE_FORMAT = 1
FORGETTING = 0.995
# The model is chosen afresh when this many rows have come, and for good at the last.
_CHECKPOINTS = (50, 100, 200, 400, 800, 1600, 3200)
BLOCK = 4096


def check_forgetting(forgetting: float) -> None:
    if not 0.8 <= forgetting <= 1:
        raise InputError(f"The forgetting factor must be from 0.8 to 1, such as 0.99, not {forgetting}.")


def hold_offset(hold: str) -> float:
    """An inlet that is held acts half a sample later than its readings say."""
    return 0.5 if hold == "zero" else 0.0


class Tracker:
    """Takes rows one at a time or in blocks, with the same results. They are NaN until it has a model.

    Args:
        forgetting: The weight that a sample keeps at each later one; the memory is 1/(1 - forgetting).
        mean_influence: The usual flow over volume; by default the running mean of the first rows.
        method, orders, lowpass: As in `track`.
        hold: "zero" or "linear"; told from the inlet by default.
    """

    def __init__(
        self,
        forgetting: float = FORGETTING,
        *,
        mean_influence: float | None = None,
        method: str = "output-error",
        orders: Any = None,
        lowpass: float | None = None,
        hold: str | None = None,
    ) -> None:
        check_forgetting(forgetting)
        check_positive(mean_influence=mean_influence, lowpass=lowpass)
        check_choice("hold", hold or "zero", HOLDS)
        self._settings = {name: value for name, value in locals().items() if name != "self"}
        self._method = Method(method, orders or (None,) * 3, lowpass).checked()
        # The rows that a model may yet be chosen from; None once it is chosen for good.
        self._early: np.ndarray | None = np.zeros((0, 4))
        self._recursion: Recursion | None = None
        self._last = np.full(3, np.nan)
        self.rows = 0
        self.status = f"No estimate yet: the first needs {_CHECKPOINTS[0]} rows."

    @property
    def time(self) -> float:
        """Of the last row; NaN before the first."""
        return float(self._last[0])

    @property
    def orders(self) -> Orders | None:
        return self._recursion and Orders(*map(int, self._recursion.orders))

    def update(
        self,
        time: ArrayLike,
        inlet: ArrayLike,
        outlet: ArrayLike,
        flow: ArrayLike = 1.0,
        volume: ArrayLike = 1.0,
    ) -> Estimates:
        """The estimates for one row or for a block. NaN marks a missing reading.

        Rows that are refused leave the tracker as it was.
        """
        rows, parts = self._checked(time, inlet, outlet, flow, volume), [np.zeros((5, 0))]
        self.rows += len(rows)
        while len(rows):
            early = self._early
            count = BLOCK if early is None else next(n for n in _CHECKPOINTS if n > len(early)) - len(early)
            block, rows = rows[:count], rows[count:]
            unknown = [block[:, 0], *np.full((4, len(block)), np.nan)]
            parts.append(np.array(self._recursion.advance(Rows(*block.T)) if self._recursion else unknown))
            if early is not None:
                self._early = np.vstack([early, block])
                if len(block) == count:
                    self._choose_model(self._early)
        return Estimates(*np.hstack(parts)[:, 0 if np.ndim(time) == 0 else slice(None)])

    def _checked(self, *signals: Any) -> np.ndarray:
        count, names = np.size(signals[0]), ("time", "inlet", "outlet", "flow", "volume")
        time, inlet, outlet, flow, volume = (
            as_column(name, np.full(count, own) if np.ndim(own) == 0 else own, count)
            for name, own in zip(names, signals, strict=True)
        )
        numbers, earlier = self.rows + 1 + np.arange(count), np.append(self._last[0], time)[:-1]
        check_forward_flow(flow, numbers)
        for fault, words in (
            (np.isnan(time), "The time is missing"),
            (time < earlier, "The time goes backwards"),
            (volume <= 0, "The volume is not above zero"),
        ):
            if fault.any():
                raise InputError(f"{words} in row {numbers[fault][0]}. Correct it, or leave that row out.")
        flow, volume = (
            held_through_gaps(np.append(last, own))[1:]
            for last, own in zip(self._last[1:], (flow, volume), strict=True)
        )
        if count and np.any(
            np.isnan(self._last[1:] if self.rows else [np.ravel(own)[0] for own in signals[3:]])
        ):
            raise InputError("The first row needs its flow and volume. Begin with a row that has them.")
        self._last = np.array([time[-1], flow[-1], volume[-1]]) if count else self._last
        return np.column_stack([time, inlet, outlet, flow / volume])

    def _choose_model(self, early: np.ndarray) -> None:
        rows, found = Rows(*early.T), None
        self.status = "No estimate yet: the outlet has not been seen to follow the inlet."
        try:
            outlet = without_repeats(rows.outlet) if is_staircase(rows.outlet) else rows.outlet
            record = Record(rows.time, outlet, rows.inlet, flow=rows.influence)
            signals = resample(record, "flow", self._settings["mean_influence"])
            found = identify(signals, self._method)
            if found.is_related and 0 < found.stderr < found.lag:
                offset = hold_offset(self._settings["hold"] or guess_hold(record.inlet_samples()[1]))
                self._recursion = Recursion.starting(
                    found, signals, rows, self._method, self._settings["forgetting"], offset
                )
                self._recursion.advance(rows)
        except InputError as error:
            self.status = f"No estimate yet. {error}"
        if self._recursion is not None:
            self.status = "Tracking with {} pole(s), {} input term(s) and {} dead sample(s).".format(
                *self._recursion.orders
            )
            self.status += (
                " The inlet is periodic, so the residence time may be longer by whole half periods."
                * bool(found and found.repeat)
            )
        if len(early) == _CHECKPOINTS[-1]:
            self._early = None if self._recursion else early[_CHECKPOINTS[-2] :]

    def to_dict(self) -> dict[str, Any]:
        """The whole state, as plain values."""
        recursion = self._recursion and dataclasses.asdict(self._recursion) | {
            "orders": list(self._recursion.orders)
        }
        state = {
            "early": self._early,
            "recursion": recursion,
            "last": self._last,
            "rows": self.rows,
            "status": self.status,
        }
        return strict({"format": STATE_FORMAT, "kind": "tracker", "settings": self._settings} | state)

    def save(self, path: FilePath) -> None:
        write_text(path, json.dumps(self.to_dict(), allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: FilePath) -> "Tracker":
        """Resume from `save`."""
        saved = read_saved(path, STATE_FORMAT)
        try:
            tracker = cls(**saved["settings"])
            tracker._early = (
                None if saved["early"] is None else np.array(saved["early"], dtype=float).reshape(-1, 4)
            )
            tracker._last = np.array(saved["last"], dtype=float)
            tracker.rows = saved["rows"]
            tracker.status = saved["status"]
            if (fields := saved["recursion"]) is not None:
                arrays: Any = {
                    name: np.array(own, dtype=float) if isinstance(own, list) else own
                    for name, own in fields.items()
                }
                tracker._recursion = Recursion(**arrays | {"orders": Orders(*fields["orders"])})
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{path} is not a tracker's whole state ({shorten(error)}). Start afresh with another file."
            ) from None
        return tracker
