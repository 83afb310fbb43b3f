"""A large table from a file is data, and not thousands of parameters. Like a constant, it has no symbols."""

from __future__ import annotations

import math

from eqdsl.base import limits
from eqdsl.flatten.instances import bindings, given
from eqdsl.flatten.state.built import Leaf
from eqdsl.flatten.state.scope import Context
from eqdsl.flatten.values import REAL, Value
from eqdsl.ir.model import Kind
from eqdsl.syntax import tree


def is_data(context: Context, leaf: Leaf) -> bool:
    """Whether a parameter is such a table. With `free = true` its entries stay parameters, for fitting."""
    is_matrix = leaf.kind == Kind.PARAMETER and leaf.type == REAL and len(leaf.shape) == 2
    if not is_matrix or math.prod(leaf.shape) <= limits.limit("table_entries"):
        return False
    if not _may_come_from_file(context, leaf) or _is_marked_free(context, leaf):
        return False
    value = bindings.bound_value(context, leaf)
    return value is not None and not value.symbolic


def _may_come_from_file(context: Context, leaf: Leaf) -> bool:
    """Other matrices are not evaluated yet, since their values may need their own symbols."""
    binding = leaf.modifier.value
    expression = binding.expression if binding else None
    if isinstance(expression, tree.Call) and expression.function.parts[-1].name == "read":
        return True
    if given.table_for(context, leaf.variable.path) is not None:
        return True
    is_handed_on = isinstance(expression, tree.Reference) or bool(binding and binding.fields)
    if binding and is_handed_on:
        return not bindings.evaluate(context, binding).symbolic and bool(context.table_files)
    return False


def is_free(context: Context, value: Value) -> bool:
    """Whether the value is a parameter with `free = true`, or is handed on from one."""
    seen = set()
    following: Value | None = value
    while following and following.symbolic:
        leaf = context.symbols.leaf_at(following.data.item(0))
        if leaf is None or leaf in seen:
            break
        if _is_marked_free(context, leaf):
            return True
        seen.add(leaf)
        following = bindings.bound_value(context, leaf)
    return False


def _is_marked_free(context: Context, leaf: Leaf) -> bool:
    free = bindings.structural_attribute(context, leaf, "free")
    return free is not None and bool(free.any())
