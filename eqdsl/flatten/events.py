"""Reduces all that makes events to two things: held comparisons, and discrete equations using `pre`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Span
from eqdsl.flatten import expressions
from eqdsl.flatten.scope import Builder, Emitted, Scope
from eqdsl.flatten.values import BOOLEAN, FALSE, INTEGER, REAL, Type, Value, constant
from eqdsl.ir.arena import OP_NUMBER, SYMBOL, Variability
from eqdsl.ir.model import INITIAL, TIME, Kind, Origin
from eqdsl.syntax import tree

ONE = constant(1, INTEGER)


def hold(comparison: Value, scope: Scope, span: Span) -> Value:
    """A discrete variable that follows the comparison, but only at events."""
    builder = scope.builder
    held = builder.new_hidden(comparison.data, BOOLEAN, Kind.DISCRETE, span, "relation")
    builder.emit("relations", builder.pair(held, comparison), Origin(span))
    builder.comparisons.update(zip(held.data.ravel().tolist(), comparison.data.ravel().tolist(), strict=True))
    return held


def overshoot_safe(base: Value, exponent: Value, scope: Scope) -> Value:
    """In `if h > 0 then sqrt(h)`, the branch lasts until the event, and h must go below zero to bring it."""
    builder, guard = scope.builder, scope.guard
    if guard is None or not guard.symbolic or builder.variability(base) < Variability.CONTINUOUS:
        return base
    is_whole = builder.apply("eq", BOOLEAN, builder.apply("floor", REAL, exponent), exponent)
    literal = _unheld(builder, guard.data.ravel()).reshape(guard.data.shape)
    if np.array_equal(literal, guard.data) or not is_whole.symbolic and is_whole.data.all():
        return base
    as_it_is = builder.apply("or", BOOLEAN, guard._replace(data=literal), is_whole)
    return _choose(builder, as_it_is, base, builder.apply("max", REAL, base, constant(0, REAL)))


def _unheld(builder: Builder, nodes: Array) -> Array:
    """Conditions with each held relation replaced by its comparison."""
    arena, result = builder.arena, np.array([builder.comparisons.get(node, node) for node in nodes.tolist()])
    for op, count in (("and", 2), ("or", 2), ("not", 1)):
        if (rows := arena.op[nodes] == OP_NUMBER[op]).any():
            operands = arena.operands[nodes[rows]].T[:count]
            literal = [_unheld(builder, operand) for operand in operands]
            if not np.array_equal(literal, operands):
                result[rows] = arena.apply(op, *literal)
    return result


def pre(builder: Builder, variable: Value) -> Value:
    before = builder.apply("pre", variable.type, variable)
    builder.arena.variability[before.data] = Variability.DISCRETE
    return before


def _define(builder: Builder, variable: Value, definition: Value, span: Span) -> None:
    builder.emit("discrete_equations", builder.apply("sub", REAL, variable, definition, span=span), Origin(span))


def _choose(builder: Builder, condition: Value, yes: Value, no: Value) -> Value:
    return builder.apply("if", yes.type, condition, yes, no)


def floor(argument: Value, type: Type, scope: Scope, span: Span) -> Value:
    builder = scope.builder
    plain = builder.apply("floor", type, argument, span=span)
    if not scope.events or argument.type == INTEGER or builder.variability(argument) < Variability.CONTINUOUS:
        return plain
    step = builder.new_hidden(argument.data, INTEGER, Kind.DISCRETE, span)
    last = pre(builder, step)
    above, below = builder.apply("add", INTEGER, last, ONE), builder.apply("sub", INTEGER, last, ONE)
    up = hold(builder.apply("le", BOOLEAN, above, argument), scope, span)
    down = hold(builder.apply("lt", BOOLEAN, argument, last), scope, span)
    # At the crossing itself, rounding may leave the argument a hair short of the next whole number.
    moved = _choose(builder, down, builder.apply("min", INTEGER, below, plain), last)
    moved = _choose(builder, up, builder.apply("max", INTEGER, above, plain), moved)
    _define(builder, step, _choose(builder, builder.built_in(INITIAL, BOOLEAN), plain, moved), span)
    builder.emit("initial_equations", builder.apply("sub", REAL, last, step), Origin(span))
    return step._replace(type=type)


def sample(start: Value, interval: Value, scope: Scope, span: Span) -> Value:
    builder = scope.builder
    time, initial = builder.built_in(TIME), builder.built_in(INITIAL, BOOLEAN)
    behind = builder.apply("div", REAL, builder.apply("sub", REAL, start, time), interval)
    behind = builder.apply("floor", INTEGER, builder.apply("add", REAL, behind, constant(1e-12, REAL)))
    first = builder.apply("max", INTEGER, builder.apply("neg", INTEGER, behind), constant(0, INTEGER))
    taken = builder.new_hidden(first.data, INTEGER, Kind.DISCRETE, span)
    last = pre(builder, taken)
    instant = builder.apply("add", REAL, start, builder.apply("mul", REAL, last, interval))
    due = builder.both(builder.negate(initial), hold(builder.apply("le", BOOLEAN, instant, time), scope, span))
    _define(builder, taken, _choose(builder, due, builder.apply("add", INTEGER, last, ONE), last), span)
    builder.emit("initial_equations", builder.apply("sub", REAL, last, first), Origin(span))
    positive = builder.apply("lt", BOOLEAN, constant(0, REAL), interval)
    builder.emit("checks", builder.pair(positive, ONE), Origin(span, "error", "a sample interval must be positive"))
    return due


def branches(clause: tree.When, scope: Scope) -> list[tuple[Value, Scope, tree.Body]]:
    """For each branch: whether it fires in this pass of an event, and the scope of its body."""
    if scope.in_when or scope.calls or not scope.events:
        place = "another when clause" if scope.in_when else "a function or an initial section"
        raise EqdslError(f"a when clause cannot stand in {place}", clause.span, "move it to an equation section")
    result = []
    for test, body in clause.branches:
        fires = _fires(test, scope)
        result.append((fires, replace(scope.under(fires), events=False, in_when=True), body))
        scope = scope.under(scope.builder.negate(fires))
    return result


def _fires(test: tree.Expression, scope: Scope) -> Value:
    builder, fires = scope.builder, FALSE
    initial = builder.built_in(INITIAL, BOOLEAN)
    for item in _alternatives(test):
        if isinstance(item, tree.Call) and str(item.function) == "initial":
            fires = builder.apply("or", BOOLEAN, fires, initial)
            continue
        condition = expressions.condition(item, scope, vector=True)
        if builder.variability(condition) == Variability.CONTINUOUS:
            raise EqdslError("a when condition must make events", item.span, "compare outside noEvent and functions")
        level = builder.new_hidden(condition.data, BOOLEAN, Kind.DISCRETE, item.span, "condition")
        _define(builder, level, condition, item.span)
        builder.emit("initial_equations", builder.apply("sub", REAL, pre(builder, level), level), Origin(item.span))
        rises = builder.both(builder.negate(initial), builder.both(level, builder.negate(pre(builder, level))))
        if rises.shape:
            rises = builder.reduce("or", rises, item.span) if rises.shape[0] else FALSE
        fires = builder.apply("or", BOOLEAN, fires, rises)
    return fires


def _alternatives(test: tree.Expression) -> tuple[tree.Expression, ...]:
    """The conditions of which any one may fire. `initial() or c` is read as `{initial(), c}`."""
    if isinstance(test, tree.Binary) and test.operator == "or":
        sides = (test.left, test.right)
        if any(isinstance(side, tree.Call) and str(side.function) == "initial" for side in sides):
            return sides
    return test.items if isinstance(test, tree.Array) else (test,)


def set_at_events(builder: Builder, nodes: Array) -> None:
    """Marks what a when clause gives to a variable: it changes only at events, whatever it is made of."""
    variability = builder.arena.variability
    variability[nodes] = np.minimum(variability[nodes], Variability.DISCRETE)


def unwatched(builder: Builder, emitted: list[Emitted]) -> Iterator[Diagnostic]:
    """Discrete equations that could change between events, where nothing would notice."""
    arena, held = builder.arena, set(join(builder.assigned_in_when).tolist())
    for item in emitted:
        if item.category != "discrete_equations" or item.owner is None:
            continue
        nodes, seen = item.nodes, set[int]()
        while len(nodes := np.unique(nodes[arena.variability[nodes] == Variability.CONTINUOUS])):
            if not held.issuperset(arena.operands[nodes[arena.op[nodes] == SYMBOL], 0].tolist()):
                remedy = "compare or round outside functions and noEvent, set it in a when clause, or make it Real"
                yield Diagnostic("this discrete variable would change between events", item.origin.span, remedy)
                break
            below = {o for node in nodes.tolist() for o in arena.operands_of(node)} - seen
            nodes = np.fromiter(below, int)
            seen |= below
