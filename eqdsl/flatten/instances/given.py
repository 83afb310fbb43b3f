"""Finds the values and attributes that are given from outside the model, as in `--set tank.T.start=350`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eqdsl.base.arrays import Array, Indices, Mask, Values
from eqdsl.base.diagnostics import EqdslError, suggest
from eqdsl.flatten.classes.predefined import ATTRIBUTES, attribute_type
from eqdsl.flatten.instances import table_files
from eqdsl.flatten.overrides import converted, nested_lists, numbers_for
from eqdsl.flatten.state.built import Leaf
from eqdsl.flatten.state.scope import Context
from eqdsl.flatten.values import REAL, STRING, Shape, Type, Value
from eqdsl.ir.model import Flag, Step, Variable, name_key
from eqdsl.syntax import tree


class Given(NamedTuple):
    """What is given for the scalars of one variable."""

    value: Value  # with a row for each scalar
    covered: Mask  # the scalars that are given


def shape_of(context: Context, path: Sequence[Step], rank: int) -> Shape | None:
    """The size of a value given for a whole `[:]` array."""
    table = table_for(context, path) if rank == 2 else None
    if table is not None:
        return table.shape
    value = _given_for(context, path)
    if value is None:
        return None
    try:
        return np.shape(nested_lists(value)) or None
    except ValueError:
        return None


def table_for(context: Context, path: Sequence[Step]) -> Values | None:
    """The numbers of a file that is given for a whole matrix, as in `--set pump=other.csv`."""
    file = table_files.named_file(_given_for(context, path))
    if file is None:
        return None
    return table_files.read(context, file, None).numbers


def _given_for(context: Context, path: Sequence[Step]) -> Any:
    same_key = context.parameters.overrides.get(".".join(step.name for step in path), {})
    return same_key.get(".".join(step.label() for step in path))


def value_of(context: Context, leaf: Leaf) -> Given | None:
    if not context.parameters.overrides:
        return None
    variable = leaf.variable
    parts = []
    for name, value in context.parameters.overrides.get(variable.key, {}).items():
        offsets = variable.offsets(name)
        if offsets is not None:
            file = table_files.named_file(value) if leaf.type == REAL and len(leaf.shape) == 2 else None
            if file:
                value = table_files.read(context, file, variable.span).numbers
            parts.append((offsets, numbers_for(variable, name, value, offsets.shape)))
    return _assembled(parts, variable.size, leaf.type)


def attribute_of(context: Context, leaf: Leaf, attribute: str) -> Given | None:
    if not context.parameters.overrides:
        return None
    variable = leaf.variable
    type = attribute_type(attribute, leaf.type)
    parts = []
    for name, value in context.parameters.overrides.get(f"{variable.key}.{attribute}", {}).items():
        offsets = variable.offsets(name.rpartition(".")[0])
        if offsets is None or not name.endswith(attribute):
            continue
        modifier = leaf.modifier.child(attribute)
        if modifier.final:
            raise EqdslError(f"'{name}' is final and cannot be set", modifier.span, "set what it depends on")
        holder = replace(variable, type=type.name, literals=type.literals)
        if type != leaf.type:
            holder.unit = ""
        if attribute == "nominal":
            holder.flags |= {Flag.DIFFERENCE}
        parts.append((offsets, converted(holder, name, value, offsets.shape)))
    return _assembled(parts, variable.size, type)


def _assembled(parts: list[tuple[Indices, Array]], size: int, type: Type) -> Given | None:
    if not parts:
        return None
    data = np.zeros(size, object if type == STRING else float)
    covered = np.zeros(size, bool)
    for offsets, values in parts:
        data[offsets] = values
        covered[offsets] = True
    return Given(Value(data, type), covered)


def check_all_used(context: Context, variables: list[Variable], model: tree.Class) -> None:
    """Refuses a given name that is neither a variable nor an attribute of one."""
    overrides = context.parameters.overrides
    if not overrides:
        return
    by_key: dict[str, list[Variable]] = {}
    for variable in variables:
        by_key.setdefault(variable.key, []).append(variable)

    def exists(name: str) -> bool:
        return any(variable.offsets(name) is not None for variable in by_key.get(name_key(name), ()))

    for name in sorted(name for same_key in overrides.values() for name in same_key):
        owner, _, attribute = name.rpartition(".")
        if exists(name) or (attribute in ATTRIBUTES and exists(owner)):
            continue
        if exists(owner):
            remedy = suggest(attribute, ATTRIBUTES) or f"name an attribute, as in {owner}.start"
            raise EqdslError(f"'{owner}' has no attribute '{attribute}'", model.span, remedy)
        if attribute in ATTRIBUTES:
            what = f"variable '{owner}'"
            remedy = suggest(owner, by_key)
        else:
            what = f"parameter '{name}'"
            remedy = suggest(name, (variable.key for variable in variables if Flag.PARAMETER in variable.flags))
        if name_key(name) in by_key or name_key(owner) in by_key:
            remedy = "check the subscripts against its size"
        raise EqdslError(f"{model.name} has no {what}", model.span, remedy or "check the name")
