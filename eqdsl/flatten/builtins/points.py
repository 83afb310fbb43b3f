"""The value of a variable at one time, as in `x(finalTime)`, for objectives and constraints."""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import REAL, Value, constant
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import Flag, Kind, Origin
from eqdsl.syntax import tree


def value_at(node: tree.Call, scope: Scope) -> Value:
    """`x(finalTime)`: a hidden parameter, which the optimiser fills with x at that time."""
    context = scope.context
    if not scope.in_design or len(node.arguments) != 1:
        remedy = "write x[1] or a*(b); a value at a time, x(finalTime), is for objectives and constraints"
        raise EqdslError(f"'{node.function}' is a variable, not a function", node.function.span, remedy)
    variable = scope.full(scope.number(node.function))
    time = scope.number(node.arguments[0])
    if time.shape or context.algebra.variability(time) > Variability.PARAMETER:
        raise EqdslError("this time must be a single parameter or number", node.arguments[0].span, "use finalTime")
    point = context.symbols.new_hidden(variable.data, REAL, Kind.PARAMETER, node.span, Flag.POINT)
    context.output.emit(Category.BINDINGS, context.algebra.pair(point, constant(1, REAL)), Origin(node.span))
    instant = context.symbols.new_hidden(point.data, REAL, Kind.PARAMETER, node.arguments[0].span)
    context.output.emit(Category.BINDINGS, context.algebra.pair(instant, time), Origin(node.span))
    columns = [
        context.arena.symbol_of(point.data),
        symbols_for(variable, scope, node.span),
        context.arena.symbol_of(instant.data),
    ]
    context.output.points.append(np.column_stack([column.ravel() for column in columns]))
    return point


def symbols_for(value: Value, scope: Scope, span: Span) -> Array:
    """Symbols that equal the value."""
    context = scope.context
    variable = context.symbols.new_hidden(scope.full(value).data, REAL, Kind.CONTINUOUS, span, Flag.DESIGN)
    context.output.emit(
        Category.EQUATIONS, context.algebra.apply("sub", REAL, variable, value, span=span), Origin(span)
    )
    return context.arena.symbol_of(variable.data)
