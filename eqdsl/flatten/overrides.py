"""Reads values that are given from outside the model: numbers, arrays, or text such as "60 mm"."""

from __future__ import annotations

from typing import Any

import numpy as np

from eqdsl.base import units
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, suggest
from eqdsl.ir.model import Flag, Variable

TRUTH_OF_TEXT = {"true": 1.0, "false": 0.0, "1": 1.0, "0": 0.0}
EXAMPLES = {"Boolean": "true or false", "Integer": "a whole number", "Real": "a number", "String": "a text"}


def numbers_for(variable: Variable, name: str, given: Any, shape: tuple[int, ...]) -> Array:
    """The value given for a parameter or an input, in its own unit, for elements of this shape."""
    if Flag.CONSTANT in variable.flags and Flag.PARAMETER not in variable.flags:
        remedy = "only parameters can be set; declare it as one"
        raise EqdslError(f"'{name}' is a constant, not a parameter", variable.span, remedy)
    if not variable.flags & {Flag.PARAMETER, Flag.TOP}:
        remedy = f"set its start value, as in {name}.start=..., or bind it to a parameter: g(G = G)"
        raise EqdslError(f"'{name}' is a variable, not a parameter", variable.span, remedy)
    if Flag.FINAL in variable.flags:
        raise EqdslError(f"'{name}' is final and cannot be set", variable.span, "set what it depends on")
    return converted(variable, name, given, shape)


def converted(variable: Variable, name: str, given: Any, shape: tuple[int, ...]) -> Array:
    """The given value in the type and unit of the variable, for elements of this shape."""
    try:
        numbers = _items(variable, given)
        if numbers.shape != shape[len(shape) - numbers.ndim :]:
            raise ValueError(f"it has size {list(shape)}, and the value has size {list(numbers.shape)}")
    except (ValueError, TypeError, OverflowError) as error:
        message = f"cannot set '{name}' to {given!r}: {error}"
        raise EqdslError(message, variable.span, f"give {_example(variable)}") from None
    return np.broadcast_to(numbers, shape)


def _items(variable: Variable, given: Any) -> Array:
    is_plain = isinstance(given, np.ndarray) and given.dtype == float and variable.type == "Real"
    if is_plain and np.isfinite(given).all():  # a table may have millions of entries
        return np.array(given)
    items = np.array(given if variable.type == "String" else nested_lists(given), dtype=object)
    return np.array([_item(variable, item) for item in items.flat]).reshape(items.shape)


def _example(variable: Variable) -> str:
    example = EXAMPLES.get(variable.type, f"one of {', '.join(variable.literals)}")
    if variable.unit in ("", "1"):
        return example
    return f"{example} in {variable.unit}, or with another unit of that kind"


def nested_lists(given: Any) -> Any:
    """Reads "{1, 2}" and "[1, 2; 3, 4]" into lists of text. Anything else stays as it is."""
    if not isinstance(given, str):
        return given
    text = given.strip()
    if not text.startswith(("{", "[")):
        return given
    if text.startswith("[") and ";" in text:
        return [row.split(",") for row in text[1:-1].split(";")]
    if not text.endswith(("}", "]")):
        raise ValueError("its brackets do not match")
    return [nested_lists(item) for item in split_outside_brackets(text[1:-1])]


def split_outside_brackets(text: str, separator: str = ",") -> list[str]:
    """Raises ValueError if the brackets do not match."""
    items = []
    depth = 0
    start = 0
    for position, character in enumerate(text):
        if character in "{[(":
            depth += 1
        elif character in "}])":
            depth -= 1
        elif character == separator and depth == 0:
            items.append(text[start:position])
            start = position + 1
        if depth < 0:
            break
    if depth:
        raise ValueError("its brackets do not match")
    return [*items, text[start:]]


def _item(variable: Variable, item: Any) -> float | str:
    if variable.type == "String":
        return str(item).strip('"')
    if isinstance(item, str):
        item = item.strip()
    if variable.type == "Boolean":
        return _truth(item)
    if variable.literals and isinstance(item, str):
        return _ordinal(item, variable.literals)
    number = _number(item, variable.target_unit)
    if variable.type != "Real" and number != round(number):
        raise ValueError(f"it is {variable.type}")
    if variable.literals and not 1 <= number <= len(variable.literals):
        raise ValueError(f"it is {variable.type}")
    return number


def _truth(item: Any) -> float:
    if isinstance(item, str):
        item = TRUTH_OF_TEXT.get(item.lower())
    if item not in (0, 1):
        raise ValueError("it is a Boolean")
    return float(item)


def _ordinal(text: str, literals: tuple[str, ...]) -> float:
    literal = text.rpartition(".")[2]
    if literal not in literals:
        raise ValueError(suggest(literal, literals) or "there is no such choice")
    return literals.index(literal) + 1.0


def _number(item: Any, target_unit: str) -> float:
    unit = ""
    if isinstance(item, str):
        item, unit = units.parse_quantity(item)
    number = float(units.convert(float(item), unit, target_unit))
    if not np.isfinite(number):
        raise ValueError("it is not a finite number")
    return number
