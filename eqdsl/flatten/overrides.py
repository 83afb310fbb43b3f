"""Parameter values given from outside the model: numbers, arrays, or text such as "60 mm"."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from eqdsl.base import units
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, suggest
from eqdsl.flatten.values import Value
from eqdsl.ir.model import Step, Variable, name_key
from eqdsl.syntax import tree

if TYPE_CHECKING:
    from eqdsl.flatten.components import Leaf
    from eqdsl.flatten.scope import Builder


def numbers_for(variable: Variable, name: str, given: Any, shape: tuple[int, ...]) -> Array:
    """The given value as numbers in the variable's own unit, for elements of this shape."""
    if "parameter" not in variable.flags and "top" not in variable.flags:
        what = "a constant" if "constant" in variable.flags else "a variable"
        remedy = "only parameters can be set; declare one, and bind a start value or an input to it: g(G = G)"
        raise EqdslError(f"'{name}' is {what}, not a parameter", variable.span, remedy)
    if "final" in variable.flags:
        raise EqdslError(f"'{name}' is final and cannot be set", variable.span, "set what it depends on")
    try:
        items = np.array(_nested(given) if variable.type != "String" else given, dtype=object)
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


def _nested(given: Any) -> Any:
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
            items.append(_nested(text[start:position]))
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


def shape_given(builder: Builder, path: Sequence[Step]) -> tuple[int, ...] | None:
    """The size of a value given for a whole `[:]` array."""
    same = builder.overrides.get(".".join(step.name for step in path), {})
    given = same.get(".".join(step.label() for step in path))
    try:
        return None if given is None else np.shape(_nested(given)) or None
    except ValueError:
        return None


def applied(builder: Builder, leaf: Leaf, read_binding: Callable[[], Value | None]) -> Value | None:
    """The leaf's binding, with what was given from outside put in its place."""
    if not builder.overrides:
        return read_binding()
    variable = leaf.variable
    given = [
        (offsets, numbers_for(variable, name, value, offsets.shape))
        for name, value in builder.overrides.get(variable.key, {}).items()
        if (offsets := variable.offsets(name)) is not None
    ]
    if not given:
        return read_binding()
    numbers = np.zeros(variable.size, object if variable.type == "String" else float)
    covered = np.zeros(variable.size, bool)
    for offsets, values in given:
        numbers[offsets], covered[offsets] = values, True
    shape = (leaf.instance.count, *leaf.shape)
    value = Value(numbers.reshape(shape), leaf.type)
    if covered.all():
        return value
    rest = read_binding()
    if rest is None:
        raise EqdslError(f"only part of '{variable.key}' has a value", variable.span, "set every element")
    merged = builder.combine([value, rest], lambda both: np.where(covered.reshape(shape), *both), variable.span)
    assert isinstance(merged, Value)
    return merged


def check_used(builder: Builder, variables: list[Variable], model: tree.Class) -> None:
    unused = {name for same in builder.overrides.values() for name in same}
    for variable in variables if unused else ():
        unused -= {name for name in builder.overrides.get(variable.key, ()) if variable.offsets(name) is not None}
    for name in sorted(unused):
        remedy = suggest(name, (variable.key for variable in variables if "parameter" in variable.flags))
        if any(variable.key == name_key(name) for variable in variables):
            remedy = "check the subscripts against its size"
        raise EqdslError(f"{model.name} has no parameter '{name}'", model.span, remedy or "check the name")
