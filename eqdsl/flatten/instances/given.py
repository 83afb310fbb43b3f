"""Puts the values that are given from outside the model in the place of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from eqdsl.base.diagnostics import EqdslError, suggest
from eqdsl.flatten.overrides import nested_lists, numbers_for
from eqdsl.flatten.state.built import Leaf
from eqdsl.flatten.state.scope import Context
from eqdsl.flatten.values import Value
from eqdsl.ir.model import Step, Variable, name_key
from eqdsl.syntax import tree


def shape_given(context: Context, path: Sequence[Step]) -> tuple[int, ...] | None:
    """The size of a value given for a whole `[:]` array."""
    same = context.parameters.overrides.get(".".join(step.name for step in path), {})
    given = same.get(".".join(step.label() for step in path))
    try:
        return None if given is None else np.shape(nested_lists(given)) or None
    except ValueError:
        return None


def applied(context: Context, leaf: Leaf, read_binding: Callable[[], Value | None]) -> Value | None:
    """The leaf's binding, with what was given from outside put in its place."""
    if not context.parameters.overrides:
        return read_binding()
    variable = leaf.variable
    given = [
        (offsets, numbers_for(variable, name, value, offsets.shape))
        for name, value in context.parameters.overrides.get(variable.key, {}).items()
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
    merged = context.algebra.combine([value, rest], lambda both: np.where(covered.reshape(shape), *both), variable.span)
    assert isinstance(merged, Value)
    return merged


def check_used(context: Context, variables: list[Variable], model: tree.Class) -> None:
    unused = {name for same in context.parameters.overrides.values() for name in same}
    for variable in variables if unused else ():
        unused -= {
            name for name in context.parameters.overrides.get(variable.key, ()) if variable.offsets(name) is not None
        }
    for name in sorted(unused):
        remedy = suggest(name, (variable.key for variable in variables if "parameter" in variable.flags))
        if any(variable.key == name_key(name) for variable in variables):
            remedy = "check the subscripts against its size"
        raise EqdslError(f"{model.name} has no parameter '{name}'", model.span, remedy or "check the name")
