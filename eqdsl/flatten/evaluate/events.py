"""Reduces all that makes events to two things: held comparisons, and discrete equations that use `pre`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import BOOLEAN, FALSE, INTEGER, ONE, REAL, ZERO, Type, Value, constant
from eqdsl.ir.arena import OP_NUMBER, Nodes, Variability
from eqdsl.ir.model import TIME, Flag, Kind, Origin, OriginRole
from eqdsl.syntax import tree

# A run that starts this close after a sample instant still takes that sample. In intervals.
SAMPLE_SLACK = 1e-12


def hold(comparison: Value, scope: Scope, span: Span) -> Value:
    """A discrete variable that follows the comparison, but only at events."""
    context = scope.context
    owner = scope.owner_of(comparison)
    held = context.symbols.new_hidden(comparison.data, BOOLEAN, Kind.DISCRETE, span, Flag.RELATION, owner)
    context.output.emit(Category.RELATIONS, scope.algebra.pair(held, comparison), Origin(span))
    context.comparisons.update(zip(held.data.ravel().tolist(), comparison.data.ravel().tolist(), strict=True))
    return held


def overshoot_safe(base: Value, exponent: Value, scope: Scope) -> Value:
    """The base of a root, kept from going below zero while its branch waits for its event.

    In `if h > 0 then sqrt(h)`, the branch lasts until the event, and h must go below zero to bring that event.
    """
    algebra = scope.algebra
    guard = scope.guard
    if guard is None or not guard.symbolic or algebra.variability(base) < Variability.CONTINUOUS:
        return base
    is_whole = algebra.apply("eq", BOOLEAN, algebra.apply("floor", REAL, exponent), exponent)
    if not is_whole.symbolic and is_whole.data.all():
        return base
    unheld = _unheld(scope.context, guard.data.ravel()).reshape(guard.data.shape)
    if np.array_equal(unheld, guard.data):
        return base
    as_it_is = algebra.apply("or", BOOLEAN, guard._replace(data=unheld), is_whole)
    return algebra.where(as_it_is, base, algebra.apply("max", REAL, base, ZERO))


def _unheld(context: Context, conditions: Nodes) -> Nodes:
    """The conditions with each held relation replaced by its comparison."""
    arena = context.arena
    result = np.array([context.comparisons.get(node, node) for node in conditions.tolist()])
    for op in ("and", "or", "not"):
        rows = arena.op[conditions] == OP_NUMBER[op]
        if rows.any():
            operands = arena.operand_columns(conditions[rows])
            unheld = [_unheld(context, operand) for operand in operands]
            if not np.array_equal(unheld, operands):
                result[rows] = arena.apply(op, *unheld)
    return result


def pre(context: Context, variable: Value) -> Value:
    before = context.algebra.apply("pre", variable.type, variable)
    context.arena.variability[before.data] = Variability.DISCRETE
    return before


def set_at_events(context: Context, nodes: Nodes) -> None:
    """Marks what a when clause gives to a variable: it changes only at events, whatever it is made of."""
    variability = context.arena.variability
    variability[nodes] = np.minimum(variability[nodes], Variability.DISCRETE)


def _define(context: Context, variable: Value, definition: Value, pre_at_start: Value, span: Span) -> None:
    """Gives a hidden discrete variable its equation, and its `pre` an initial value."""
    algebra = context.algebra
    equation = algebra.apply("sub", REAL, variable, definition, span=span)
    context.output.emit(Category.DISCRETE_EQUATIONS, equation, Origin(span))
    initial_equation = algebra.apply("sub", REAL, pre(context, variable), pre_at_start)
    context.output.emit(Category.INITIAL_EQUATIONS, initial_equation, Origin(span))


def floor(argument: Value, type: Type, scope: Scope, span: Span) -> Value:
    """A whole number that moves when the argument leaves the interval from that number to the next."""
    context = scope.context
    algebra = scope.algebra
    rounded = algebra.apply("floor", type, argument, span=span)
    if not scope.events or argument.type == INTEGER or algebra.variability(argument) < Variability.CONTINUOUS:
        return rounded
    step = context.symbols.new_hidden(argument.data, INTEGER, Kind.DISCRETE, span)
    last = pre(context, step)
    above = algebra.apply("add", INTEGER, last, ONE)
    below = algebra.apply("sub", INTEGER, last, ONE)
    goes_up = hold(algebra.apply("le", BOOLEAN, above, argument), scope, span)
    goes_down = hold(algebra.less(argument, last), scope, span)
    # At the crossing itself, rounding may leave the argument a hair short of the next whole number.
    moved = algebra.where(goes_down, algebra.apply("min", INTEGER, below, rounded), last)
    moved = algebra.where(goes_up, algebra.apply("max", INTEGER, above, rounded), moved)
    _define(context, step, algebra.where(scope.at_start(), rounded, moved), step, span)
    return step._replace(type=type)


def sample(start: Value, interval: Value, scope: Scope, span: Span) -> Value:
    """A counter of the samples taken, and a held comparison of the time with the next one's."""
    context = scope.context
    algebra = scope.algebra
    time = context.symbols.built_in(TIME)
    ahead = algebra.apply("div", REAL, algebra.apply("sub", REAL, start, time), interval)
    ahead = algebra.apply("floor", INTEGER, algebra.apply("add", REAL, ahead, constant(SAMPLE_SLACK, REAL)))
    missed = algebra.apply("max", INTEGER, algebra.apply("neg", INTEGER, ahead), ZERO)  # before the run's start
    taken = context.symbols.new_hidden(missed.data, INTEGER, Kind.DISCRETE, span)
    last = pre(context, taken)
    instant = algebra.apply("add", REAL, start, algebra.apply("mul", REAL, last, interval))
    is_reached = hold(algebra.apply("le", BOOLEAN, instant, time), scope, span)
    is_due = algebra.both(algebra.negate(scope.at_start()), is_reached)
    _define(context, taken, algebra.where(is_due, algebra.apply("add", INTEGER, last, ONE), last), missed, span)
    origin = Origin(span, OriginRole.ERROR, "a sample interval must be positive")
    context.output.emit(Category.CHECKS, algebra.pair(algebra.less(ZERO, interval), ONE), origin)
    return is_due


def branches(clause: tree.When, scope: Scope) -> list[tuple[Value, Scope, tree.Body]]:
    """For each branch of a when clause: whether it fires in this pass of an event, and the scope of its body."""
    if scope.in_when or scope.calls or not scope.events:
        place = "another when clause" if scope.in_when else "a function or an initial section"
        raise EqdslError(f"a when clause cannot stand in {place}", clause.span, "move it to an equation section")
    result = []
    for test, body in clause.branches:
        fires = FALSE
        for alternative in _alternatives(test):
            fires = scope.algebra.apply("or", BOOLEAN, fires, _fires(alternative, scope))
        result.append((fires, replace(scope.under(fires), events=False, in_when=True), body))
        scope = scope.under(scope.algebra.negate(fires))
    return result


def _fires(test: tree.Expression, scope: Scope) -> Value:
    """Whether the condition, or any element of it, has just become true."""
    if _is_initial(test):
        return scope.at_start()
    context = scope.context
    algebra = scope.algebra
    condition = scope.condition(test, max_rank=1)
    if algebra.variability(condition) == Variability.CONTINUOUS:
        raise EqdslError("a when condition must make events", test.span, "compare outside noEvent and functions")
    owner = scope.owner_of(condition)
    level = context.symbols.new_hidden(condition.data, BOOLEAN, Kind.DISCRETE, test.span, Flag.CONDITION, owner)
    _define(context, level, condition, level, test.span)
    rises = algebra.both(level, algebra.negate(pre(context, level)))
    rises = algebra.both(algebra.negate(scope.at_start()), rises)
    if rises.shape:
        return algebra.reduce("or", rises, test.span)
    return rises


def _is_initial(node: tree.Expression) -> bool:
    return isinstance(node, tree.Call) and str(node.function) == "initial"


def _alternatives(test: tree.Expression) -> list[tree.Expression]:
    """The conditions of which any one may fire. `a or initial() or b` is read as `{initial(), a or b}`."""
    if isinstance(test, tree.Array):
        return [alternative for item in test.items for alternative in _alternatives(item)]
    terms = _or_terms(test)
    initials = [term for term in terms if _is_initial(term)]
    others = [term for term in terms if not _is_initial(term)]
    if not initials or not others:
        return initials or [test]
    rest = others[0]
    for term in others[1:]:
        rest = tree.Binary(rest.span.to(term.span), "or", rest, term)
    return [initials[0], rest]


def _or_terms(test: tree.Expression) -> list[tree.Expression]:
    terms = []
    pending = [test]
    while pending:
        node = pending.pop()
        if isinstance(node, tree.Binary) and node.operator == "or":
            pending += [node.right, node.left]
        else:
            terms.append(node)
    return terms
