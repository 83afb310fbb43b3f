"""The value of a variable at one time, as in `x(finalTime)`, for objectives and constraints."""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import SymbolIds
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import ONE, REAL, Value
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import Flag, Kind, Origin
from eqdsl.syntax import tree


def value_at(node: tree.Call, scope: Scope) -> Value:
    """A hidden parameter, which the optimiser fills with the variable's value at that time."""
    if not scope.in_design or len(node.arguments) != 1:
        remedy = "write x[1] or a*(b); a value at a time, x(finalTime), is for objectives and constraints"
        raise EqdslError(f"'{node.function}' is a variable, not a function", node.function.span, remedy)
    (time_node,) = node.arguments
    variable = scope.full(scope.number(node.function))
    time = scope.number(time_node)
    if time.shape or scope.algebra.variability(time) > Variability.PARAMETER:
        raise EqdslError("this time must be a single parameter or number", time_node.span, "use finalTime")
    context = scope.context
    point = context.symbols.new_hidden(variable.data, REAL, Kind.PARAMETER, node.span, Flag.POINT)
    instant = context.symbols.new_hidden(variable.data, REAL, Kind.PARAMETER, time_node.span)
    context.output.emit(Category.BINDINGS, scope.algebra.pair(point, ONE), Origin(node.span))  # until it is filled
    context.output.emit(Category.BINDINGS, scope.algebra.pair(instant, time), Origin(node.span))
    columns = [
        context.arena.symbol_of(point.data),
        symbols_for(variable, scope, node.span),
        context.arena.symbol_of(instant.data),
    ]
    context.output.points.append(np.column_stack([column.ravel() for column in columns]))
    return point


def symbols_for(value: Value, scope: Scope, span: Span) -> SymbolIds:
    """Hidden variables that equal the value."""
    context = scope.context
    variable = context.symbols.new_hidden(scope.full(value).data, REAL, Kind.CONTINUOUS, span, Flag.DESIGN)
    context.output.emit(Category.EQUATIONS, scope.algebra.apply("sub", REAL, variable, value, span=span), Origin(span))
    return context.arena.symbol_of(variable.data)
