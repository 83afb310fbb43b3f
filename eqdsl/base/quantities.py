"""Numbers in the units people want to read. Everything else in eqdsl is in SI."""

import math
from typing import Any, Protocol

from eqdsl.base import units


class Measured(Protocol):
    """What is needed to show a value. A flat model's Variable is one."""

    type: str
    unit: str
    display_unit: str
    literals: tuple[str, ...]


def display_unit(variable: Measured) -> str:
    """The unit that `display` gives, or "" for a pure number."""
    unit = variable.display_unit if _converts(variable) else variable.unit
    return "" if unit == "1" else unit


def display(values: Any, variable: Measured, *, difference: bool = False) -> Any:
    """A number or array in the display unit. A difference of 1 K is 1 degC, not -272.15."""
    if not _converts(variable):
        return values
    shown = units.convert(values, variable.unit, variable.display_unit)
    if difference:
        return shown - units.convert(0.0, variable.unit, variable.display_unit)
    return shown


def number(value: float, digits: int = 6) -> str:
    if math.isnan(value):
        return "-"
    return f"{value + 0.0:.{digits}g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def value_text(value: float, variable: Measured, *, difference: bool = False, digits: int = 6) -> str:
    """The value in its display unit, without the unit; `true` or a literal's name where it is one."""
    if variable.type == "Real" or not float(value).is_integer():
        return number(display(value, variable, difference=difference), digits)
    if variable.type == "Boolean":
        return "true" if value else "false"
    if 1 <= value <= len(variable.literals):
        return variable.literals[int(value) - 1]
    return str(int(value))


def quantity(value: float, variable: Measured, *, difference: bool = False, digits: int = 6) -> str:
    """Such as "60 mm"."""
    text = value_text(value, variable, difference=difference, digits=digits)
    if math.isnan(value):
        return text
    return f"{text} {display_unit(variable)}".rstrip()


def heading(name: str, variable: Measured) -> str:
    """Such as "D_tube [mm]", for a column or an axis."""
    unit = display_unit(variable)
    return f"{name} [{unit}]".lstrip() if unit else name


def _converts(variable: Measured) -> bool:
    """Libraries carry display units that we cannot read; those values stay in their own unit."""
    if not (variable.unit and variable.display_unit):
        return False
    try:
        units.convert(1.0, variable.unit, variable.display_unit)
    except ValueError:
        return False
    return True
