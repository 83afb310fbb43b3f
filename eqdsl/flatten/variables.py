"""Emits what a declaration says beyond its name: its binding and its attributes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten import bindings, equations
from eqdsl.flatten.components import Leaf
from eqdsl.flatten.scope import Builder, Scope
from eqdsl.flatten.values import Type, Value
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import STATE_SELECT, Kind, Origin

NUMERIC_ATTRIBUTES = ("start", "nominal", "min", "max", "initialGuess")


class Choices(NamedTuple):
    fixed: Array | None
    state_select: Array | None


def read(builder: Builder, leaf: Leaf) -> Choices:
    for name in NUMERIC_ATTRIBUTES:
        if name in leaf.modifier.children and (value := bindings.attribute(builder, leaf, name)):
            scalars = leaf.symbols.map(lambda nodes: nodes.ravel())
            span = leaf.modifier.children[name].span
            own = leaf.instance.members[leaf.variable.path[-1].name].full_modifier
            role = "equation" if name in own.children else "type"
            builder.emit(name, builder.pair(scalars, value, span), Origin(span, role))
    _binding(builder, leaf)
    select = bindings.flags(builder, leaf, "stateSelect", Type("StateSelect", STATE_SELECT))
    return Choices(bindings.flags(builder, leaf, "fixed"), None if select is None else select - 1)


def _uses_variables(builder: Builder, value: Value) -> bool:
    """As opposed to parameters that the initialisation finds."""
    leaves = join(leaves for _, _, leaves in builder.arena.templates(value.data.ravel()))
    symbols = np.unique(builder.arena.symbol_of(leaves[builder.arena.variability[leaves] > Variability.PARAMETER]))
    found = [builder.leaf_of(symbol).variable for symbol in symbols.tolist()]
    return any(
        "parameter" not in variable.flags or not 0 <= symbol - variable.first < variable.size
        for symbol, variable in zip(symbols, found, strict=True)
    )


def _binding(builder: Builder, leaf: Leaf) -> None:
    variable, binding = leaf.variable, leaf.modifier.value
    span = binding.expression.span if binding else variable.span
    assert span
    if "input" in variable.flags and "protected" not in variable.flags and not leaf.instance.model.parent:
        variable.flags |= {"top"}
    value = (
        bindings.parameter_value(builder, leaf) if leaf.kind == Kind.PARAMETER else bindings.bound_value(builder, leaf)
    )
    steady = value is None or builder.variability(value) <= Variability.PARAMETER
    if "top" in variable.flags and steady:
        leaf.kind = Kind.INPUT  # its binding is only a default
    if value is None:
        return
    if leaf.kind in (Kind.PARAMETER, Kind.INPUT):
        if not steady and _uses_variables(builder, value):
            message = f"the parameter '{variable.path[-1].name}' depends on a variable or on time"
            raise EqdslError(message, span, "remove 'parameter', or use only parameters in its value")
        builder.emit("bindings", builder.pair(leaf.symbols, value, span), Origin(span))
        return
    variable.flags -= {"top"}
    scope = Scope.of(builder, leaf.instance.frames[0])
    found = equations.equate(leaf.symbols, value, scope, span)
    if "discrete" in variable.flags:
        found = [scalars._replace(discrete=np.ones_like(scalars.discrete)) for scalars in found]
    equations.commit(found, scope, initial="parameter" in variable.flags)
