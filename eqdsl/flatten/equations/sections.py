"""Equation sections to residuals. An if or when clause becomes equations whose right sides choose."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from eqdsl.base.arrays import SymbolIds
from eqdsl.base.diagnostics import EqdslError, Span, counted
from eqdsl.flatten.builtins import assertions
from eqdsl.flatten.equations import algorithms
from eqdsl.flatten.equations.scalars import Scalars, commit, equate
from eqdsl.flatten.evaluate import events, loops
from eqdsl.flatten.evaluate.branches import live_branches
from eqdsl.flatten.functions import statements
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.rows import by_rows
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import REAL, Value, same_shape, spread
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import Origin
from eqdsl.syntax import tree


def read_section(section: tree.Section, scope: Scope) -> None:
    findings = scope.context.findings
    scope = replace(scope, events=not section.initial, in_initial=section.initial, tags=np.arange(len(scope)))
    if section.keyword == "algorithm":
        with findings.gathering(scope.instance):
            for _, found in by_rows(scope, partial(algorithms.read, section)):
                commit(found, scope, section.initial)
        return
    for clause in section.body:
        if not _only_connects(clause):
            with findings.gathering(scope.instance):
                commit(_body((clause,), scope), scope, section.initial)


def _body(body: tree.Body, scope: Scope) -> list[Scalars]:
    found: list[Scalars] = []
    if not len(scope):
        return found
    for clause in body:
        if not _only_connects(clause):
            for _, more in by_rows(scope, partial(_clause, clause)):
                found += more
    return found


def _only_connects(clause: tree.Clause) -> bool:
    """Connections have been read already."""
    if isinstance(clause, tree.For):
        return all(map(_only_connects, clause.body))
    return isinstance(clause, tree.Connect)


def _clause(clause: tree.Clause, scope: Scope) -> list[Scalars]:
    match clause:
        case tree.Equality(span, tree.Outputs(_, targets), tree.Call() as call):
            found = []
            for target, term in statements.paired_outputs(targets, call, scope):
                found += equate(scope.evaluate(target), term, scope, span)
            return found
        case tree.Equality(span, left, right):
            return equate(scope.evaluate(left), scope.evaluate(right), scope, span)
        case tree.For():
            return _body(*loops.enter_loop(clause, scope))
        case tree.If():
            return _if(clause, scope)
        case tree.When():
            return _when(clause, scope)
        case tree.CallClause(_, call) if str(call.function) == "reinit":
            _reinit(call, scope)
        case tree.CallClause(_, call):
            assertions.call_clause(call, scope)
    return []


def _branch(body: tree.Body, scope: Scope, span: Span) -> Scalars:
    """All equations of one branch, in order of the rows that they belong to."""
    together = Scalars.joined(_body(body, replace(scope, tags=np.arange(len(scope)))), span)
    return together.take(np.argsort(together.tags, kind="stable"))


def _for_enclosing_clause(scalars: Scalars, scope: Scope) -> list[Scalars]:
    assert scope.tags is not None
    if not len(scalars.tags):
        return []
    return [scalars._replace(tags=scope.tags[scalars.tags])]


def _targets(scalars: Scalars, scope: Scope) -> SymbolIds:
    """The variable on the left of each equation, or -1."""
    return scope.context.arena.symbol_of(scalars.left)


def _by_target(scalars: Scalars, scope: Scope) -> Scalars:
    return scalars.take(np.lexsort((_targets(scalars, scope), scalars.tags)))


def _discrete_last(scalars: Scalars, scope: Scope) -> Scalars:
    """The discrete equations in order of their variables, after the others as they were written."""
    targets = np.where(scalars.discrete, _targets(scalars, scope), 0)
    return scalars.take(np.lexsort((targets, scalars.discrete, scalars.tags)))


def _if(clause: tree.If, scope: Scope) -> list[Scalars]:
    branches: list[tuple[Value | None, Scalars]] = []
    for test, body, inner in live_branches(clause.branches, clause.otherwise, scope, Variability.PARAMETER):
        if test is None and not branches:
            return _body(body, scope)
        branches.append((test, _branch(body, inner, clause.span)))
    # Branches that set different things need not share a unit, so each is checked by itself.
    for _, branch in branches:
        scope.context.output.emit(Category.UNITS, branch.residuals(scope.context), Origin(branch.span))
    _, result = branches.pop()
    for test, branch in reversed(branches):
        assert test
        yes, no = _paired(branch, result, scope, clause.span)
        result = _merged(test, yes, no, scope, clause.span)
    return _for_enclosing_clause(result, scope)


def _paired(yes: Scalars, no: Scalars, scope: Scope, span: Span) -> tuple[Scalars, Scalars]:
    """The equations of two branches in matching order: by their variables, if both set the same ones."""
    if not np.array_equal(yes.tags, no.tags):
        counts = [counted(len(branch.tags) // len(scope), "equation") for branch in (yes, no)]
        remedy = "where the condition varies, every branch, 'else' included, needs the same number"
        raise EqdslError(f"this branch has {counts[0]} and the next has {counts[1]}", span, remedy)
    first = _by_target(yes, scope)
    second = _by_target(no, scope)
    if not np.array_equal(_targets(first, scope), _targets(second, scope)):
        first = _discrete_last(yes, scope)
        second = _discrete_last(no, scope)
    if not np.array_equal(first.discrete, second.discrete):
        raise EqdslError("the branches set different discrete variables", span, "set the same ones in each")
    return first, second


def _merged(test: Value, yes: Scalars, no: Scalars, scope: Scope, span: Span) -> Scalars:
    """`x = if c then a else b` where both set x, and otherwise `0 = if c then one residual else the other`."""
    if not len(yes.tags):
        return yes
    arena = scope.context.arena
    tests = scope.full(test).data[yes.tags]
    targets = _targets(yes, scope)
    same_target = (targets >= 0) & (targets == _targets(no, scope))
    residuals = [branch.residuals(scope.context).data for branch in (yes, no)]
    either_residual = arena.with_unit(arena.apply("if", tests, *residuals), "")
    either_value = arena.apply("if", tests, yes.right, no.right, span=span)
    left = np.where(same_target, yes.left, arena.numbers(np.zeros(1)))
    right = np.where(same_target, either_value, either_residual)
    return Scalars(left, right, yes.discrete, yes.tags, span)


def _when(clause: tree.When, scope: Scope) -> list[Scalars]:
    """`x = if first fires then a elseif second fires then b else pre(x)`."""
    context = scope.context
    branches = [(fires, _when_body(body, inner, clause.span)) for fires, inner, body in events.branches(clause, scope)]
    _, last = branches[-1]
    targets = _targets(last, scope)
    if any(not np.array_equal(_targets(branch, scope), targets) for _, branch in branches):
        raise EqdslError("the branches set different variables", clause.span, "set the same ones in each")
    if not len(targets):
        return []
    right = events.pre(context, Value(last.left, REAL, True)).data
    for fires, branch in reversed(branches):
        tests = spread(scope.algebra.nodes(fires), len(scope))[branch.tags]
        right = context.arena.apply("if", tests, branch.right, right, span=branch.span)
    events.set_at_events(context, right)
    context.symbols.assigned_in_when.append(targets)
    return _for_enclosing_clause(last._replace(right=right, discrete=np.ones(len(targets), bool)), scope)


def _when_body(body: tree.Body, scope: Scope, span: Span) -> Scalars:
    branch = _by_target(_branch(body, scope, span), scope)
    is_parameter = scope.context.arena.variability[branch.left] < Variability.DISCRETE
    if (_targets(branch, scope) < 0).any() or is_parameter.any():
        remedy = "write 'variable = expression'; to reset a state, use reinit(x, value)"
        raise EqdslError("an equation in a when clause must set a variable", branch.span, remedy)
    return branch


def _reinit(call: tree.Call, scope: Scope) -> None:
    algebra = scope.algebra
    if not scope.in_when:
        raise EqdslError("reinit is allowed only in a when clause", call.span, "wrap it in 'when ... then'")
    if len(call.arguments) != 2:
        raise EqdslError("reinit takes a state and its new value", call.span, "write reinit(x, value)")
    state, new = (scope.number(argument) for argument in call.arguments)
    same_shape([state, new], "the state and its new value", call.span)
    if algebra.variability(state) < Variability.CONTINUOUS or (algebra.arena.symbol_of(state.data) < 0).any():
        raise EqdslError("only a state can be reinitialised", call.arguments[0].span, "name a variable used in der()")
    output = scope.context.output
    output.emit(Category.UNITS, algebra.pair(state, new, call.span), Origin(call.span))
    output.emit(Category.REINITS, algebra.pair(state, algebra.pair(scope.reached(), new)), Origin(call.span))
