"""Emits what a declaration says beyond its name: its binding and its attributes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.equations.scalars import commit, equate
from eqdsl.flatten.instances import bindings
from eqdsl.flatten.state.built import Leaf
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import Type, Value
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import STATE_SELECT, Kind, Origin

NUMERIC_ATTRIBUTES = ("start", "nominal", "min", "max", "initialGuess")


class Choices(NamedTuple):
    fixed: Array | None
    state_select: Array | None


def read(context: Context, leaf: Leaf) -> Choices:
    for name in NUMERIC_ATTRIBUTES:
        if name in leaf.modifier.children and (value := bindings.attribute(context, leaf, name)):
            scalars = leaf.symbols.map(lambda nodes: nodes.ravel())
            span = leaf.modifier.children[name].span
            own = leaf.instance.members[leaf.variable.path[-1].name].full_modifier
            role = "equation" if name in own.children else "type"
            context.output.emit(Category(name), context.algebra.pair(scalars, value, span), Origin(span, role))
    _binding(context, leaf)
    select = bindings.flags(context, leaf, "stateSelect", Type("StateSelect", STATE_SELECT))
    return Choices(bindings.flags(context, leaf, "fixed"), None if select is None else select - 1)


def _uses_variables(context: Context, value: Value) -> bool:
    """As opposed to parameters that the initialisation finds."""
    leaves = join(leaves for _, _, leaves in context.arena.templates(value.data.ravel()))
    symbols = np.unique(context.arena.symbol_of(leaves[context.arena.variability[leaves] > Variability.PARAMETER]))
    found = [context.symbols.leaf_of(symbol).variable for symbol in symbols.tolist()]
    return any(
        "parameter" not in variable.flags or not 0 <= symbol - variable.first < variable.size
        for symbol, variable in zip(symbols, found, strict=True)
    )


def _binding(context: Context, leaf: Leaf) -> None:
    variable, binding = leaf.variable, leaf.modifier.value
    span = binding.expression.span if binding else variable.span
    assert span
    if "input" in variable.flags and "protected" not in variable.flags and not leaf.instance.model.parent:
        variable.flags |= {"top"}
    value = (
        bindings.parameter_value(context, leaf) if leaf.kind == Kind.PARAMETER else bindings.bound_value(context, leaf)
    )
    steady = value is None or context.algebra.variability(value) <= Variability.PARAMETER
    if "top" in variable.flags and steady:
        leaf.kind = Kind.INPUT  # its binding is only a default
    if value is None:
        return
    if leaf.kind in (Kind.PARAMETER, Kind.INPUT):
        if not steady and _uses_variables(context, value):
            message = f"the parameter '{variable.path[-1].name}' depends on a variable or on time"
            raise EqdslError(message, span, "remove 'parameter', or use only parameters in its value")
        context.output.emit(Category.BINDINGS, context.algebra.pair(leaf.symbols, value, span), Origin(span))
        return
    variable.flags -= {"top"}
    scope = Scope.of(context, leaf.instance.frames[0])
    found = equate(leaf.symbols, value, scope, span)
    if "discrete" in variable.flags:
        found = [scalars._replace(discrete=np.ones_like(scalars.discrete)) for scalars in found]
    commit(found, scope, initial="parameter" in variable.flags)
