"""Numbers and arrays that carry their errors along, for results that are plain numbers without a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtdjax.uncertainty.estimates import Estimate


class UncertainNumber(float):
    """A float with the `value`, `stderr`, `low` and `high` of an `Estimate`. Arithmetic gives a plain one."""

    value: float
    stderr: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.6g} (95 %: {self.low:.4g} to {self.high:.4g})"


class UncertainArray(np.ndarray):
    """An array with the `value`, `stderr`, `low` and `high` of a `Band`. Whatever is made of it is plain."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]


def uncertain_number(estimate: Estimate) -> UncertainNumber:
    number = UncertainNumber(estimate.value)
    vars(number).update(zip(Estimate._fields, estimate, strict=True))
    return number


def uncertain_array(estimates: Sequence[Estimate]) -> UncertainArray:
    columns = [np.array(column) for column in zip(*estimates, strict=True)]
    array = columns[0].view(UncertainArray)
    vars(array).update(zip(Estimate._fields, columns, strict=True))
    return array
