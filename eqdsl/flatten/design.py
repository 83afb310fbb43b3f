"""Reads an optimization class. Its objective and constraints become hidden variables of the model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten import bindings, expressions, modifiers, references
from eqdsl.flatten.classes import Frame, Instance
from eqdsl.flatten.scope import Builder, Scope, by_rows
from eqdsl.flatten.values import REAL, Value, constant, same_shape
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import Constraint, Design, Kind, Origin
from eqdsl.syntax import tree


def value_at(node: tree.Call, scope: Scope) -> Value:
    """`x(finalTime)`: a hidden parameter, which the optimiser fills with x at that time."""
    builder = scope.builder
    if not scope.in_design or len(node.arguments) != 1:
        remedy = "write x[1] or a*(b); a value at a time, x(finalTime), is for objectives and constraints"
        raise EqdslError(f"'{node.function}' is a variable, not a function", node.function.span, remedy)
    variable = scope.full(expressions.number(node.function, scope))
    time = expressions.number(node.arguments[0], scope)
    if time.shape or builder.variability(time) > Variability.PARAMETER:
        raise EqdslError("this time must be a single parameter or number", node.arguments[0].span, "use finalTime")
    point = builder.new_hidden(variable.data, REAL, Kind.PARAMETER, node.span, "point")
    builder.emit("bindings", builder.pair(point, constant(1, REAL)), Origin(node.span))
    instant = builder.new_hidden(point.data, REAL, Kind.PARAMETER, node.arguments[0].span)
    builder.emit("bindings", builder.pair(instant, time), Origin(node.span))
    columns = [
        builder.arena.symbol_of(point.data),
        _named(variable, scope, node.span),
        builder.arena.symbol_of(instant.data),
    ]
    builder.points.append(np.column_stack([column.ravel() for column in columns]))
    return point


def _named(value: Value, scope: Scope, span: Span) -> Array:
    """Symbols that equal the value."""
    builder = scope.builder
    variable = builder.new_hidden(scope.full(value).data, REAL, Kind.CONTINUOUS, span, "design")
    builder.emit("equations", builder.apply("sub", REAL, variable, value, span=span), Origin(span))
    return builder.arena.symbol_of(variable.data)


def _varies(builder: Builder, *values: Value) -> bool:
    return any(builder.variability(value) > Variability.PARAMETER for value in values)


def _constraints(clause: tree.Clause, scope: Scope) -> list[Constraint]:
    if isinstance(clause, tree.For):
        return list(_read_body(*expressions.enter_loop(clause, scope)))
    assert isinstance(clause, tree.Constraint)
    builder, nodes = scope.builder, (clause.left, clause.right)
    sides = [expressions.number(node, scope) for node in nodes]
    same_shape([side for side in sides if side.shape], "the two sides", clause.span)
    difference = builder.apply("sub", REAL, *sides, span=clause.span)
    builder.emit("units", difference, Origin(clause.span))
    zero = Value(np.zeros((1, *difference.shape)), REAL)
    left, right = (
        _named(side if side.shape == zero.shape else builder.apply("add", REAL, zero, side), scope, node.span).ravel()
        for side, node in zip(sides, nodes, strict=True)
    )
    return [Constraint(clause.span, clause.operator, left, right, _varies(builder, *sides))]


def _read_body(body: tree.Body, scope: Scope) -> Iterator[Constraint]:
    for clause in body if len(scope) else ():
        with scope.builder.gathering(scope.instance):
            yield from [c for _, found in by_rows(scope, partial(_constraints, clause)) for c in found]


def _scope(builder: Builder, frame: Frame) -> Scope:
    return replace(Scope.of(builder, frame), in_design=True)


def _integral(value: Value, scope: Scope, span: Span) -> Array:
    """A state that integrates the value from the start."""
    builder = scope.builder
    state = builder.new_hidden(scope.full(value).data, REAL, Kind.CONTINUOUS, span, "design")
    builder.emit("equations", builder.apply("sub", REAL, builder.apply("der", REAL, state), value), Origin(span))
    builder.emit("initial_equations", state, Origin(span))
    return builder.arena.symbol_of(state.data)


def _objective(
    builder: Builder, top: Instance, name: str, symbols: Callable[[Value, Scope, Span], Array] = _named
) -> tuple[int | None, Span | None, bool]:
    for frame in top.frames:
        binding = modifiers.read(frame.definition.header, frame).children.get(name, modifiers.EMPTY).value
        if binding and frame.definition.kind == "optimization":
            scope, span = _scope(builder, frame), binding.expression.span
            value = expressions.number(binding.expression, scope)
            if value.shape:
                raise EqdslError(f"'{name}' must be a single number", span, "add its elements with sum(...)")
            return symbols(value, scope, span).item(), span, _varies(builder, value)
    return None, None, False


def read(builder: Builder, top: Instance) -> Design | None:
    if not any(frame.definition.kind == "optimization" for frame in top.frames):
        for _, section in top.sections("constraint"):
            raise EqdslError("only an optimization class has constraints", section.span, "use assert in a model")
        return None
    span, scope = top.frames[0].definition.span, _scope(builder, top.frames[0])

    def setting(name: str) -> Value:
        value = references.evaluate(tree.Reference(span, (tree.Part(span, name),)), scope)
        assert isinstance(value, Value)
        return value

    objective, objective_span, varies = _objective(builder, top, "objective")
    integrand = _objective(builder, top, "objectiveIntegrand", _integral)[0]
    sections = top.sections("constraint")
    constraints = [c for frame, section in sections for c in _read_body(section.body, _scope(builder, frame))]
    start, final = (builder.arena.symbol_of(setting(name).data).item() for name in ("startTime", "finalTime"))
    points = join(builder.points).reshape(-1, 3)
    is_static = bool(setting("static").data.item())
    return Design(
        span,
        is_static,
        start,
        final,
        objective,
        objective_span,
        varies,
        integrand,
        constraints,
        _free(builder),
        points,
    )


def _free(builder: Builder) -> Array:
    free = []
    for leaf in list(builder.leaves):
        flags = bindings.flags(builder, leaf, "free")
        if flags is not None and flags.any():
            if leaf.kind != Kind.PARAMETER or leaf.type != REAL:
                remedy = "free a Real parameter: bind an input to one, and relax a whole number to one"
                raise EqdslError(f"'{leaf.variable.key}' cannot be free", leaf.modifier.children["free"].span, remedy)
            free.append(leaf.variable.symbols[np.broadcast_to(flags, leaf.variable.size) > 0])
    return np.sort(join(free))
