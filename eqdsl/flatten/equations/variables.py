"""Emits what a declaration says beyond its name: its binding and its attributes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Values, join
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.classes.members import Binding
from eqdsl.flatten.equations.scalars import commit, equate
from eqdsl.flatten.instances import bindings, given
from eqdsl.flatten.state.built import Leaf
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import Value, take
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import OUTSIDE, Flag, Kind, Origin, OriginRole

NUMERIC_ATTRIBUTES = (Category.START, Category.NOMINAL, Category.MIN, Category.MAX, Category.INITIAL_GUESS)


class Choices(NamedTuple):
    """The attributes that decide the structure. Each has one entry for each scalar, or one for all."""

    fixed: Values | None
    state_select: Values | None  # index into STATE_SELECT


def read(context: Context, leaf: Leaf) -> Choices:
    for category in NUMERIC_ATTRIBUTES:
        _emit_attribute(context, leaf, category)
    _emit_binding(context, leaf)
    state_select = bindings.structural_attribute(context, leaf, "stateSelect")
    if state_select is not None:
        state_select = state_select - 1
    return Choices(bindings.structural_attribute(context, leaf, "fixed"), state_select)


def _emit_attribute(context: Context, leaf: Leaf, category: Category) -> None:
    name = category.value
    declared = bindings.declared_attribute(context, leaf, name)
    outside = given.attribute_of(context, leaf, name)
    if not declared and not outside:
        return
    scalars = leaf.symbols.map(np.ravel)
    if outside:
        rows = np.flatnonzero(outside.covered)
        pairs = context.algebra.pair(take(scalars, rows), take(outside.value, rows))
        context.output.emit(category, pairs, Origin(leaf.variable.span, depth=OUTSIDE))
        if not declared or outside.covered.all():
            return
        rows = np.flatnonzero(~outside.covered)
        scalars = take(scalars, rows)
        declared = take(declared, rows)
    assert declared
    modifier = leaf.modifier.child(name)
    is_own = name in leaf.instance.members[leaf.name].full_modifier.children
    role = OriginRole.EQUATION if is_own else OriginRole.TYPE
    origin = Origin(modifier.span, role)
    if category == Category.START:
        origin = origin._replace(depth=_start_depth(context, leaf, declared))
    context.output.emit(category, context.algebra.pair(scalars, declared, modifier.span), origin)


def _start_depth(context: Context, leaf: Leaf, start: Value) -> int:
    """Where a start value is decided. One that is just a parameter is also decided where that gets its value.

    Among variables that are equal, the start value from furthest out counts (Modelica 3.6, section 8.6.2).
    """
    depth = _depth(leaf, leaf.modifier.child("start").value)
    followed = set()
    value: Value | None = start
    while depth and value and value.symbolic and value.data.size:
        parameter = context.symbols.leaf_at(value.data.item(0))
        if parameter is None or parameter.kind != Kind.PARAMETER or parameter in followed:
            break
        followed.add(parameter)
        depth = min(depth, _depth(parameter, parameter.modifier.value))
        value = bindings.bound_value(context, parameter)
    return depth


def _depth(leaf: Leaf, binding: Binding | None) -> int:
    if binding is None or binding.frame.instance.is_package:
        return len(leaf.instance.path)
    return len(binding.frame.instance.path)


def _emit_binding(context: Context, leaf: Leaf) -> None:
    variable = leaf.variable
    binding = leaf.modifier.value
    span = binding.expression.span if binding else variable.span
    assert span
    if Flag.INPUT in variable.flags and Flag.PROTECTED not in variable.flags and not leaf.instance.model.parent:
        variable.flags |= {Flag.TOP}
    if leaf.kind == Kind.PARAMETER:
        value: Value | None = bindings.parameter_value(context, leaf)
    else:
        value = bindings.bound_value(context, leaf)
    is_steady = value is None or context.algebra.variability(value) <= Variability.PARAMETER
    if Flag.TOP in variable.flags and is_steady:
        leaf.kind = Kind.INPUT  # its binding is only a default
    if value is None:
        return
    if leaf.kind not in (Kind.PARAMETER, Kind.INPUT):
        variable.flags -= {Flag.TOP}
        _emit_equation(context, leaf, value, span)
        return
    if not is_steady and _uses_variables(context, value):
        message = f"the parameter '{leaf.name}' depends on a variable or on time"
        raise EqdslError(message, span, "remove 'parameter', or use only parameters in its value")
    context.output.emit(Category.BINDINGS, context.algebra.pair(leaf.symbols, value, span), Origin(span))


def _emit_equation(context: Context, leaf: Leaf, value: Value, span: Span) -> None:
    """The binding of a variable, or of a parameter that the initialisation finds."""
    scope = Scope.of(context, leaf.instance.frames[0])
    found = equate(leaf.symbols, value, scope, span)
    if Flag.DISCRETE in leaf.variable.flags:
        found = [scalars._replace(discrete=np.ones_like(scalars.discrete)) for scalars in found]
    commit(found, scope, initial=Flag.PARAMETER in leaf.variable.flags)


def _uses_variables(context: Context, value: Value) -> bool:
    """As opposed to parameters that the initialisation finds."""
    arena = context.arena
    nodes = join(leaves for _, _, leaves in arena.templates(value.data.ravel()))
    for node in np.unique(nodes[arena.variability[nodes] > Variability.PARAMETER]).tolist():
        leaf = context.symbols.leaf_at(node)
        if leaf is None or Flag.PARAMETER not in leaf.variable.flags:
            return True
    return False
