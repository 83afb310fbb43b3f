"""Reduces all that makes events to two things: held comparisons, and discrete equations using `pre`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import BOOLEAN, FALSE, INTEGER, REAL, Type, Value, constant
from eqdsl.ir.arena import OP_NUMBER, Variability
from eqdsl.ir.model import INITIAL, TIME, Flag, Kind, Origin
from eqdsl.syntax import tree

ONE = constant(1, INTEGER)


def hold(comparison: Value, scope: Scope, span: Span) -> Value:
    """A discrete variable that follows the comparison, but only at events."""
    context = scope.context
    held = context.symbols.new_hidden(
        comparison.data, BOOLEAN, Kind.DISCRETE, span, Flag.RELATION, scope.owner_of(comparison)
    )
    context.output.emit(Category.RELATIONS, context.algebra.pair(held, comparison), Origin(span))
    context.comparisons.update(zip(held.data.ravel().tolist(), comparison.data.ravel().tolist(), strict=True))
    return held


def overshoot_safe(base: Value, exponent: Value, scope: Scope) -> Value:
    """In `if h > 0 then sqrt(h)`, the branch lasts until the event, and h must go below zero to bring it."""
    context, guard = scope.context, scope.guard
    if guard is None or not guard.symbolic or context.algebra.variability(base) < Variability.CONTINUOUS:
        return base
    is_whole = context.algebra.apply("eq", BOOLEAN, context.algebra.apply("floor", REAL, exponent), exponent)
    literal = _unheld(context, guard.data.ravel()).reshape(guard.data.shape)
    if np.array_equal(literal, guard.data) or not is_whole.symbolic and is_whole.data.all():
        return base
    as_it_is = context.algebra.apply("or", BOOLEAN, guard._replace(data=literal), is_whole)
    return _choose(context, as_it_is, base, context.algebra.apply("max", REAL, base, constant(0, REAL)))


def _unheld(context: Context, nodes: Array) -> Array:
    """Conditions with each held relation replaced by its comparison."""
    arena, result = context.arena, np.array([context.comparisons.get(node, node) for node in nodes.tolist()])
    for op, count in (("and", 2), ("or", 2), ("not", 1)):
        if (rows := arena.op[nodes] == OP_NUMBER[op]).any():
            operands = arena.operands[nodes[rows]].T[:count]
            literal = [_unheld(context, operand) for operand in operands]
            if not np.array_equal(literal, operands):
                result[rows] = arena.apply(op, *literal)
    return result


def pre(context: Context, variable: Value) -> Value:
    before = context.algebra.apply("pre", variable.type, variable)
    context.arena.variability[before.data] = Variability.DISCRETE
    return before


def _define(context: Context, variable: Value, definition: Value, span: Span) -> None:
    context.output.emit(
        Category.DISCRETE_EQUATIONS, context.algebra.apply("sub", REAL, variable, definition, span=span), Origin(span)
    )


def _choose(context: Context, condition: Value, yes: Value, no: Value) -> Value:
    return context.algebra.apply("if", yes.type, condition, yes, no)


def floor(argument: Value, type: Type, scope: Scope, span: Span) -> Value:
    context = scope.context
    plain = context.algebra.apply("floor", type, argument, span=span)
    if not scope.events or argument.type == INTEGER or context.algebra.variability(argument) < Variability.CONTINUOUS:
        return plain
    step = context.symbols.new_hidden(argument.data, INTEGER, Kind.DISCRETE, span)
    last = pre(context, step)
    above, below = context.algebra.apply("add", INTEGER, last, ONE), context.algebra.apply("sub", INTEGER, last, ONE)
    up = hold(context.algebra.apply("le", BOOLEAN, above, argument), scope, span)
    down = hold(context.algebra.apply("lt", BOOLEAN, argument, last), scope, span)
    # At the crossing itself, rounding may leave the argument a hair short of the next whole number.
    moved = _choose(context, down, context.algebra.apply("min", INTEGER, below, plain), last)
    moved = _choose(context, up, context.algebra.apply("max", INTEGER, above, plain), moved)
    _define(context, step, _choose(context, context.symbols.built_in(INITIAL, BOOLEAN), plain, moved), span)
    context.output.emit(Category.INITIAL_EQUATIONS, context.algebra.apply("sub", REAL, last, step), Origin(span))
    return step._replace(type=type)


def sample(start: Value, interval: Value, scope: Scope, span: Span) -> Value:
    context = scope.context
    time, initial = context.symbols.built_in(TIME), context.symbols.built_in(INITIAL, BOOLEAN)
    behind = context.algebra.apply("div", REAL, context.algebra.apply("sub", REAL, start, time), interval)
    behind = context.algebra.apply("floor", INTEGER, context.algebra.apply("add", REAL, behind, constant(1e-12, REAL)))
    first = context.algebra.apply("max", INTEGER, context.algebra.apply("neg", INTEGER, behind), constant(0, INTEGER))
    taken = context.symbols.new_hidden(first.data, INTEGER, Kind.DISCRETE, span)
    last = pre(context, taken)
    instant = context.algebra.apply("add", REAL, start, context.algebra.apply("mul", REAL, last, interval))
    due = context.algebra.both(
        context.algebra.negate(initial), hold(context.algebra.apply("le", BOOLEAN, instant, time), scope, span)
    )
    _define(context, taken, _choose(context, due, context.algebra.apply("add", INTEGER, last, ONE), last), span)
    context.output.emit(Category.INITIAL_EQUATIONS, context.algebra.apply("sub", REAL, last, first), Origin(span))
    positive = context.algebra.apply("lt", BOOLEAN, constant(0, REAL), interval)
    context.output.emit(
        Category.CHECKS,
        context.algebra.pair(positive, ONE),
        Origin(span, "error", "a sample interval must be positive"),
    )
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
        scope = scope.under(scope.algebra.negate(fires))
    return result


def _fires(test: tree.Expression, scope: Scope) -> Value:
    context, fires = scope.context, FALSE
    initial = context.symbols.built_in(INITIAL, BOOLEAN)
    for item in _alternatives(test):
        if isinstance(item, tree.Call) and str(item.function) == "initial":
            fires = context.algebra.apply("or", BOOLEAN, fires, initial)
            continue
        condition = scope.condition(item, max_rank=1)
        if context.algebra.variability(condition) == Variability.CONTINUOUS:
            raise EqdslError("a when condition must make events", item.span, "compare outside noEvent and functions")
        level = context.symbols.new_hidden(
            condition.data, BOOLEAN, Kind.DISCRETE, item.span, Flag.CONDITION, scope.owner_of(condition)
        )
        _define(context, level, condition, item.span)
        context.output.emit(
            Category.INITIAL_EQUATIONS,
            context.algebra.apply("sub", REAL, pre(context, level), level),
            Origin(item.span),
        )
        rises = context.algebra.both(
            context.algebra.negate(initial), context.algebra.both(level, context.algebra.negate(pre(context, level)))
        )
        if rises.shape:
            rises = context.algebra.reduce("or", rises, item.span) if rises.shape[0] else FALSE
        fires = context.algebra.apply("or", BOOLEAN, fires, rises)
    return fires


def _alternatives(test: tree.Expression) -> tuple[tree.Expression, ...]:
    """The conditions of which any one may fire. `initial() or c` is read as `{initial(), c}`."""
    if isinstance(test, tree.Binary) and test.operator == "or":
        sides = (test.left, test.right)
        if any(isinstance(side, tree.Call) and str(side.function) == "initial" for side in sides):
            return sides
    return test.items if isinstance(test, tree.Array) else (test,)


def set_at_events(context: Context, nodes: Array) -> None:
    """Marks what a when clause gives to a variable: it changes only at events, whatever it is made of."""
    variability = context.arena.variability
    variability[nodes] = np.minimum(variability[nodes], Variability.DISCRETE)
