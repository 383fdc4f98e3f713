"""The one parser of quantities, for options, headers and cells. A unit is never taken for another."""

import functools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rtdjax.data.numerals import DIGITS, has_ambiguous_comma, lone_number, to_number
from rtdjax.data.units import (
    KILOGRAMS_IN,
    LITRES_IN,
    SECONDS_IN,
    ambiguity_of,
    plain,
    ratio,
    standard,
    unit_of,
)
from rtdjax.errors import InputError, shorten

if TYPE_CHECKING:
    from pint import UnitRegistry

METRES_IN = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3, "in": 0.0254, "ft": 0.3048}
_PREFIXES = {"p": 1e-12, "n": 1e-9, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3}


def _prefixed(symbol: str, size: float, **further: float) -> dict[str, float]:
    return {prefix + symbol: factor * size for prefix, factor in (_PREFIXES | further).items()}


# The sizes of the usual units, by the base unit in which they are given.
_SIZES = {
    "s": SECONDS_IN,
    "L": LITRES_IN,
    "kg": KILOGRAMS_IN | _prefixed("g", 1e-3),
    "m": METRES_IN,
    "m2": {f"{unit}2": size**2 for unit, size in METRES_IN.items()},
    "mol": _prefixed("mol", 1.0),
    "Bq": _prefixed("Bq", 1.0, M=1e6, G=1e9, T=1e12) | _prefixed("Ci", 3.7e10),
}
# In water. Not ppt, which is parts per thousand on a salinity probe and per trillion on a fluorometer.
_CONCENTRATIONS = {"ppm": "mg/L", "ppb": "μg/L"} | {f"{prefix}M": f"{prefix}mol/L" for prefix in _PREFIXES}
_QUANTITY = re.compile(rf"({DIGITS}(?:[eE][-+−]?\d+)?)\s*([^\d\s.,:+-].{{0,39}})?")
# Pint evaluates what it is given, so it is only asked about one name with at most a power.
_ONE_UNIT = re.compile(r"(cubic_|square_)?([^\W\d]+)([23])?")

Lengths = float | str | Sequence[float | str] | np.ndarray

# Products of a few quantities within this factor of 1 cannot overflow.
_LARGEST = 1e50


class Quantity(NamedTuple):
    value: float
    unit: str = ""


def split_quantity(text: str) -> tuple[str, str] | None:
    """Split a text such as "3.5 mg/L" into its digits and whatever follows them, if it begins with digits."""
    match = _QUANTITY.fullmatch(text.strip()) if len(text) < 80 else None
    return match and (match[1], match[2] or "")


def number_of(option: str, digits: str) -> float:
    """Parse a number that the user typed. It is NaN if it is none, and refused if its comma is ambiguous."""
    if has_ambiguous_comma(digits):
        thousands, decimal = to_number(digits, "."), to_number(digits, ",")
        raise InputError(
            f"The comma in {option} '{shorten(digits)}' may separate thousands or be a decimal mark. Write "
            f"{thousands:.15g} or {decimal:.15g}."
        )
    return lone_number(digits)


def quantity(option: str, given: float | str) -> Quantity:
    """Parse a number above zero that may have a unit, such as "30 cm". Errors name the `option`."""
    digits, unit = split_quantity(str(given)) or ("", "")
    if not 0 < (value := number_of(f"--{option}", digits)) < np.inf:
        raise InputError(
            f"--{option} must be a number above zero, with or without a unit, not '{shorten(given)}'."
        )
    if not 1 / _LARGEST < value < _LARGEST:
        raise InputError(f"--{option} {value:g} is beyond any real quantity. Check its exponent.")
    return Quantity(value, plain(unit))


def size_of(unit: str, base: str) -> float | None:
    """Return how many of the `base` unit make one `unit`, or None if it is no unit of that quantity."""
    unit, sizes = plain(unit), _SIZES[base]
    if meanings := ambiguity_of(unit):
        raise InputError(f"The unit '{shorten(unit)}' may mean {meanings}. Write the one that you mean.")
    if (known := unit if unit in sizes else standard(unit)) in sizes:
        return sizes[known]
    # To Pint, a becquerel is any rate.
    is_settled = standard(unit) or any(unit in other for other in _SIZES.values()) or base == "Bq"
    return None if is_settled else _size_by_pint(unit, base)


@functools.cache
def _registry() -> "UnitRegistry":
    # Setting Pint up takes about half as long as a look at a file, so it waits until a unit needs it.
    from pint import UnitRegistry

    return UnitRegistry()


@functools.lru_cache(256)
def _size_by_pint(unit: str, base: str) -> float | None:
    if not (match := _ONE_UNIT.fullmatch(unit.replace(" ", "_"))):
        return None
    power = {"cubic_": 3, "square_": 2, None: 1}[match[1]] * int(match[3] or 1)
    try:
        one = _registry().Quantity(1.0, _registry().get_name(match[2])) ** power
        return float(one.to(base.replace("2", "**2")).magnitude)
    except Exception:  # Pint raises many kinds, also for units with an offset
        return None


def in_known_unit(unit: str, kind: str) -> Quantity | None:
    """Express one `unit` of "time", "volume" or "flow" in a unit that results can be given in.

    That is the unit itself if it is a usual one. None means that it is no unit of this kind.
    """
    amount, _, per = (standard(unit) or plain(unit)).partition("/")
    if kind == "flow":
        above, below = in_known_unit(amount, "volume"), in_known_unit(per, "time")
        size_of(unit, "L")  # refuses what is ambiguous only as a whole
        return above and below and Quantity(above.value / below.value, f"{above.unit}/{below.unit}")
    for base in ("s",) if kind == "time" else ("L", "kg"):
        if ratio(standard(unit), base):
            return Quantity(1.0, standard(unit))
        if size := size_of(unit, base):
            return Quantity(size, base)
    return None


def time_of(option: str, given: float | str, time_unit: str) -> float:
    """Convert a time such as "5 min" to the record's unit. A bare number is taken to be in that unit."""
    if is_bare_number(given):
        return float(given)
    value, unit = quantity(option, given)
    if not unit:
        return value
    # A chromatograph counts in the volume that has passed.
    if not (one := in_known_unit(unit, "volume" if time_unit in LITRES_IN else "time")):
        usual = LITRES_IN if time_unit in LITRES_IN else SECONDS_IN
        raise InputError(f"'{shorten(unit)}' is no unit of --{option} here. Use one of {', '.join(usual)}.")
    if (factor := ratio(one.unit, standard(time_unit))) is None:
        raise InputError(
            f"--{option} is in {unit}, but the record's time is in {time_unit or 'no known unit'}. Give a "
            "bare number in that unit, or name it with --time-unit."
        )
    return value * one.value * factor


def is_bare_number(given: Any) -> bool:
    try:
        float(given)
    except (TypeError, ValueError):
        return False
    return True


def lengths_of(given: Lengths) -> list[Quantity]:
    """Parse one length or several, and convert all to the first unit that any of them has."""
    lengths = [_length(length) for length in np.ravel(np.array(given, dtype=object))]
    if not (first := next((length.unit for length in lengths if length.unit), "")):
        return lengths
    return [Quantity(value * METRES_IN[unit or first] / METRES_IN[first], first) for value, unit in lengths]


def _length(given: float | str) -> Quantity:
    value, unit = length = quantity("length", given)
    if not unit or unit in METRES_IN:
        return length
    if (metres := size_of(unit, "m")) is None:
        raise InputError(
            f"'{shorten(unit)}' is no unit of --length. Use one of {', '.join(METRES_IN)}, or none."
        )
    return Quantity(value * metres, "m")


def area_of(given: float | str, length_unit: str) -> float:
    """Convert an area such as "78.5 cm2" to the square of `length_unit`. A bare number is kept as it is."""
    value, unit = quantity("area", given)
    if not unit:
        return value
    if not length_unit or (square_metres := size_of(unit, "m2")) is None:
        raise InputError(
            'Give --area and --length both with units, as in "78.5 cm2" and "30 cm", or neither.'
        )
    return value * square_metres / METRES_IN[length_unit] ** 2


def dose_of(mass: float | str, calibration: float | str | None, outlet_name: str) -> Quantity:
    """Express the injected mass as an outlet reading times a volume, in litres if the units are known."""
    value, unit = quantity("mass", mass)
    factor, per_reading = quantity("calibration", calibration or 1)
    if not unit:
        return Quantity(value / factor)
    if not any(size_of(unit, base) for base in ("kg", "mol", "Bq")):
        raise InputError(
            f"'{shorten(unit)}' is no unit of --mass. Use one such as g, kg, mol or Bq, or none."
        )
    concentration = per_reading if calibration else plain(unit_of(outlet_name))
    amount_unit, _, volume_unit = _CONCENTRATIONS.get(concentration, concentration).partition("/")
    # No water holds a tonne in a litre, so Mg/L is a slip of the shift key.
    if amount_unit != "Mg" and (litres := size_of(volume_unit, "L")):
        for base in ("kg", "mol", "Bq"):
            if (injected := size_of(unit, base)) and (measured := size_of(amount_unit, base)):
                return Quantity(value * injected / (factor * measured) * litres, "L")
    raise InputError(
        f"A --mass in {shorten(unit)} needs the outlet as a concentration of it. Say what one unit of "
        f"'{shorten(outlet_name)}' stands for, as in --calibration \"0.47 mg/L\", or leave out the unit."
    )


def check_field_options(
    mass: float | str | None,
    calibration: float | str | None,
    length: Lengths | None,
    area: float | str | None,
) -> None:
    """Check the options of a field test early, so that a mistake does not show only after the fit."""
    for name, given in (("mass", mass), ("calibration", calibration)):
        if given is not None:
            quantity(name, given)
    lengths = [] if length is None else lengths_of(length)
    if (calibration is not None and mass is None) or (area is not None and not lengths):
        raise InputError("--calibration goes with --mass, and --area with --length. Give both, or neither.")
    if area is not None:
        area_of(area, lengths[0].unit)
