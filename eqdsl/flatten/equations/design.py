"""Reads an optimization class. Its objective and constraints become hidden variables of the model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.builtins.points import symbols_for
from eqdsl.flatten.classes import modifiers
from eqdsl.flatten.classes.members import EMPTY, Frame, Instance
from eqdsl.flatten.evaluate import loops, references
from eqdsl.flatten.instances import bindings
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.rows import by_rows
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import REAL, Value, same_shape
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import Constraint, Design, Kind, Origin
from eqdsl.syntax import tree


def _varies(context: Context, *values: Value) -> bool:
    return any(context.algebra.variability(value) > Variability.PARAMETER for value in values)


def _constraints(clause: tree.Clause, scope: Scope) -> list[Constraint]:
    if isinstance(clause, tree.For):
        return list(_read_body(*loops.enter_loop(clause, scope)))
    assert isinstance(clause, tree.Constraint)
    context, nodes = scope.context, (clause.left, clause.right)
    sides = [scope.number(node) for node in nodes]
    same_shape([side for side in sides if side.shape], "the two sides", clause.span)
    difference = context.algebra.apply("sub", REAL, *sides, span=clause.span)
    context.output.emit(Category.UNITS, difference, Origin(clause.span))
    zero = Value(np.zeros((1, *difference.shape)), REAL)
    left, right = (
        symbols_for(
            side if side.shape == zero.shape else context.algebra.apply("add", REAL, zero, side), scope, node.span
        ).ravel()
        for side, node in zip(sides, nodes, strict=True)
    )
    return [Constraint(clause.span, clause.operator, left, right, _varies(context, *sides))]


def _read_body(body: tree.Body, scope: Scope) -> Iterator[Constraint]:
    for clause in body if len(scope) else ():
        with scope.context.findings.gathering(scope.instance):
            yield from [c for _, found in by_rows(scope, partial(_constraints, clause)) for c in found]


def _scope(context: Context, frame: Frame) -> Scope:
    return replace(Scope.of(context, frame), in_design=True)


def _integral(value: Value, scope: Scope, span: Span) -> Array:
    """A state that integrates the value from the start."""
    context = scope.context
    state = context.symbols.new_hidden(scope.full(value).data, REAL, Kind.CONTINUOUS, span, "design")
    context.output.emit(
        Category.EQUATIONS,
        context.algebra.apply("sub", REAL, context.algebra.apply("der", REAL, state), value),
        Origin(span),
    )
    context.output.emit(Category.INITIAL_EQUATIONS, state, Origin(span))
    return context.arena.symbol_of(state.data)


def _objective(
    context: Context, top: Instance, name: str, symbols: Callable[[Value, Scope, Span], Array] = symbols_for
) -> tuple[int | None, Span | None, bool]:
    for frame in top.frames:
        binding = modifiers.read(frame.definition.header, frame).children.get(name, EMPTY).value
        if binding and frame.definition.kind == "optimization":
            scope, span = _scope(context, frame), binding.expression.span
            value = scope.number(binding.expression)
            if value.shape:
                raise EqdslError(f"'{name}' must be a single number", span, "add its elements with sum(...)")
            return symbols(value, scope, span).item(), span, _varies(context, value)
    return None, None, False


def read(context: Context, top: Instance) -> Design | None:
    if not any(frame.definition.kind == "optimization" for frame in top.frames):
        for _, section in top.sections("constraint"):
            raise EqdslError("only an optimization class has constraints", section.span, "use assert in a model")
        return None
    span, scope = top.frames[0].definition.span, _scope(context, top.frames[0])

    def setting(name: str) -> Value:
        value = references.evaluate(tree.Reference(span, (tree.Part(span, name),)), scope)
        assert isinstance(value, Value)
        return value

    objective, objective_span, varies = _objective(context, top, "objective")
    integrand = _objective(context, top, "objectiveIntegrand", _integral)[0]
    sections = top.sections("constraint")
    constraints = [c for frame, section in sections for c in _read_body(section.body, _scope(context, frame))]
    start, final = (context.arena.symbol_of(setting(name).data).item() for name in ("startTime", "finalTime"))
    points = join(context.output.points).reshape(-1, 3)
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
        _free(context),
        points,
    )


def _free(context: Context) -> Array:
    free = []
    for leaf in list(context.symbols.leaves):
        flags = bindings.flags(context, leaf, "free")
        if flags is not None and flags.any():
            if leaf.kind != Kind.PARAMETER or leaf.type != REAL:
                remedy = "free a Real parameter: bind an input to one, and relax a whole number to one"
                raise EqdslError(f"'{leaf.variable.key}' cannot be free", leaf.modifier.children["free"].span, remedy)
            free.append(leaf.variable.symbols[np.broadcast_to(flags, leaf.variable.size) > 0])
    return np.sort(join(free))
