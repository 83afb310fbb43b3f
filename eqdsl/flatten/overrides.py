"""Parameter values given from outside the model: numbers, arrays, or text such as "60 mm"."""

from __future__ import annotations

from typing import Any

import numpy as np

from eqdsl.base import units
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, suggest
from eqdsl.ir.model import Variable


def numbers_for(variable: Variable, name: str, given: Any, shape: tuple[int, ...]) -> Array:
    """The given value as numbers in the variable's own unit, for elements of this shape."""
    if "parameter" not in variable.flags and "top" not in variable.flags:
        what = "a constant" if "constant" in variable.flags else "a variable"
        remedy = "only parameters can be set; declare one, and bind a start value or an input to it: g(G = G)"
        raise EqdslError(f"'{name}' is {what}, not a parameter", variable.span, remedy)
    if "final" in variable.flags:
        raise EqdslError(f"'{name}' is final and cannot be set", variable.span, "set what it depends on")
    try:
        items = np.array(nested_lists(given) if variable.type != "String" else given, dtype=object)
        numbers = np.array([_number(variable, item) for item in items.flat]).reshape(items.shape)
        if numbers.shape != shape[len(shape) - numbers.ndim :]:
            raise ValueError(f"it has size {list(shape)}, and the value has size {list(numbers.shape)}")
    except (ValueError, TypeError, OverflowError) as error:
        message = f"cannot set '{name}' to {given!r}: {error}"
        raise EqdslError(message, variable.span, f"give {_example(variable)}") from None
    return np.broadcast_to(numbers, shape)


def _example(variable: Variable) -> str:
    examples = {"Boolean": "true or false", "Integer": "a whole number", "Real": "a number"}
    unit = f" in {variable.unit}, or with another unit of that kind" if variable.unit not in ("", "1") else ""
    return examples.get(variable.type, f"one of {', '.join(variable.literals)}") + unit


def nested_lists(given: Any) -> Any:
    """Reads "{1, 2}" and "[1, 2; 3, 4]" into lists of text."""
    if not isinstance(given, str) or not given.strip().startswith(("{", "[")):
        return given
    text = given.strip()
    if text[0] == "[" and ";" in text:
        return [row.split(",") for row in text[1:-1].split(";")]
    items, depth, start = [], 0, 1
    for position, character in enumerate(text):
        depth += (character in "{[") - (character in "}]")
        if (character == "," and depth == 1) or depth == 0:
            items.append(nested_lists(text[start:position]))
            start = position + 1
    if depth or start != len(text):
        raise ValueError("its brackets do not match")
    return items


def _number(variable: Variable, item: Any) -> Any:
    text = item.strip() if isinstance(item, str) else None
    if variable.type == "String":
        return str(item).strip('"')
    if variable.type == "Boolean":
        truth = {"true": 1.0, "false": 0.0, "1": 1.0, "0": 0.0}.get(text.lower()) if text is not None else item
        if truth not in (0, 1):
            raise ValueError("it is a Boolean")
        return float(truth)
    if variable.literals and text is not None:
        literal = text.rpartition(".")[2]
        if literal not in variable.literals:
            raise ValueError(suggest(literal, variable.literals) or "there is no such choice")
        return variable.literals.index(literal) + 1.0
    number, unit = (float(item), "") if text is None else units.parse_quantity(text)
    number = float(units.convert(number, unit, variable.target_unit))
    if not np.isfinite(number):
        raise ValueError("it is not a finite number")
    if variable.type != "Real" and (
        number != round(number) or variable.literals and not 1 <= number <= len(variable.literals)
    ):
        raise ValueError(f"it is {variable.type}")
    return number
