"""Numbers to as many digits as their errors justify, and tables of them."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rtdjax.data.units import SECONDS_IN

if TYPE_CHECKING:
    from rtdjax.uncertainty.estimates import Estimate

# A time is repeated in the largest unit of which it has so many.
_FEWEST_OF_UNIT = 2


def number(value: float, error: float = math.nan) -> str:
    """Four digits, or down to the second digit of the error but no more than seven."""
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "infinite"
    digits = 4
    if 0 < error < math.inf and value != 0:
        digits = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 2), 7)
    if 1 <= abs(value) < 1e7:
        return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return f"{value + 0.0:#.{digits}g}" if value else "0"


def error_text(estimate: "Estimate") -> str:
    if estimate.fixed:
        return "fixed"
    return (
        f"± {number(estimate.stderr, estimate.stderr)}" if math.isfinite(estimate.stderr) else "undetermined"
    )


def interval_text(estimate: "Estimate") -> str:
    if estimate.fixed or not math.isfinite(estimate.stderr):
        return ""
    return f"{number(estimate.low, estimate.stderr)} to {number(estimate.high, estimate.stderr)}"


def value_text(estimate: "Estimate") -> str:
    return f"{estimate.value:.7g}" if estimate.fixed else number(estimate.value, estimate.stderr)


def in_a_line(estimate: "Estimate", unit: str = "") -> str:
    """As in "5.019 ± 0.093 s (95 %: 4.815 to 5.223)"."""
    if estimate.value == math.inf:
        return value_text(estimate)
    if not (interval := interval_text(estimate)):
        return f"{value_text(estimate)} {unit}".rstrip() + f" ({error_text(estimate)})"
    return f"{value_text(estimate)} {error_text(estimate)} {unit}".rstrip() + f"  (95 %: {interval})"


def in_larger_unit(time: float, unit: str, error: float = math.nan) -> str:
    """As in ", or 47.77 ± 0.20 d". Timestamps become seconds, also on a record of years."""
    larger = [own for own in ("h", "d", "yr") if _FEWEST_OF_UNIT * SECONDS_IN[own] <= time < math.inf]
    if unit != "s" or not larger:
        return ""
    time, error = time / SECONDS_IN[larger[-1]], error / SECONDS_IN[larger[-1]]
    doubt = f" ± {number(error, error)}" if 0 < error < math.inf else ""
    return f", or {number(time, error)}{doubt} {larger[-1]}"


def table(rows: Sequence[Sequence[str]], right: Sequence[int] = ()) -> str:
    """Aligned columns; those in `right` are set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = (
        [
            cell.rjust(width) if place in right else cell.ljust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        for row in rows
    )
    return "\n".join("  ".join(row).rstrip() for row in cells)
