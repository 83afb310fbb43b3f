"""Equation sections to residuals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError, Span, counted
from eqdsl.flatten.builtins import assertions
from eqdsl.flatten.equations import algorithms
from eqdsl.flatten.equations.scalars import Scalars, commit, equate
from eqdsl.flatten.evaluate import events, loops
from eqdsl.flatten.evaluate.branches import live_branches
from eqdsl.flatten.functions import statements
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.rows import by_rows
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import REAL, Value, scalar_pairs, spread
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import Origin
from eqdsl.syntax import tree


def read_section(section: tree.Section, scope: Scope) -> None:
    scope = replace(scope, events=not section.initial, tags=np.arange(len(scope)))
    if section.keyword == "algorithm":
        with scope.context.findings.gathering(scope.instance):
            for _, found in by_rows(scope, lambda part: algorithms.read(section, part)):
                commit(found, scope, section.initial)
        return
    for clause in section.body:
        if only_connects(clause):
            continue
        with scope.context.findings.gathering(scope.instance):
            commit(_body((clause,), scope), scope, section.initial)


def _body(body: tree.Body, scope: Scope) -> list[Scalars]:
    found: list[Scalars] = []
    for clause in body if len(scope) else ():
        if not only_connects(clause):
            for _, more in by_rows(scope, lambda part, c=clause: _clause(c, part)):  # type: ignore[misc]
                found += more
    return found


def only_connects(clause: tree.Clause) -> bool:
    if isinstance(clause, tree.For):
        return all(map(only_connects, clause.body))
    return isinstance(clause, tree.Connect)


def _clause(clause: tree.Clause, scope: Scope) -> list[Scalars]:
    match clause:
        case tree.Equality(span, tree.Outputs(_, targets), tree.Call() as call):
            pairs = statements.paired_outputs(targets, call, scope)
            return [e for target, term in pairs for e in equate(scope.evaluate(target), term, scope, span)]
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
    found = _body(body, replace(scope, tags=np.arange(len(scope))))
    columns = [join((scalars[i] for scalars in found), bool if i == 2 else int) for i in range(4)]  # type: ignore[misc]
    together = Scalars(columns[0], columns[1], columns[2], columns[3], found[0].span if len(found) == 1 else span)
    return together.take(np.argsort(together.tags, kind="stable"))


def _by_target(scalars: Scalars, context: Context) -> tuple[Scalars, Array]:
    targets = context.arena.symbol_of(scalars.left)
    order = np.lexsort((targets, scalars.tags))
    return scalars.take(order), targets[order]


def _discrete_last(scalars: Scalars, context: Context) -> Scalars:
    """The discrete equations in order of their variables, after the others as they were written."""
    keys = np.where(scalars.discrete, context.arena.symbol_of(scalars.left), -2)
    return scalars.take(np.lexsort((keys, scalars.tags)))


def _if(clause: tree.If, scope: Scope) -> list[Scalars]:
    context = scope.context
    undecided: list[tuple[Value, Scalars]] = []
    for test, body, inner in live_branches(clause.branches, clause.otherwise, scope, Variability.PARAMETER):
        if test:
            undecided.append((test, _branch(body, inner, clause.span)))
        elif undecided:
            result = _branch(body, inner, clause.span)
        else:
            return _body(body, scope)
    # Branches that set different things need not share a unit, so each is checked by itself.
    for branch in (result, *(branch for _, branch in undecided)):
        residuals = context.arena.apply("sub", branch.left, branch.right, span=branch.span)
        context.output.emit(Category.UNITS, Value(residuals, REAL, True), Origin(branch.span))
    for test, branch in reversed(undecided):
        result = _either(test, branch, result, scope, clause.span)
    assert scope.tags is not None
    return [result._replace(tags=scope.tags[result.tags])] if len(result.tags) else []


def _either(test: Value, yes: Scalars, no: Scalars, scope: Scope, span: Span) -> Scalars:
    if not np.array_equal(yes.tags, no.tags):
        counts = [counted(len(branch.tags) // len(scope), "equation") for branch in (yes, no)]
        remedy = "where the condition varies, every branch, 'else' included, needs the same number"
        raise EqdslError(f"this branch has {counts[0]} and the next has {counts[1]}", span, remedy)
    (sorted_yes, targets), (sorted_no, others) = _by_target(yes, scope.context), _by_target(no, scope.context)
    if np.array_equal(targets, others):
        yes, no = sorted_yes, sorted_no
    else:
        yes, no = (_discrete_last(branch, scope.context) for branch in (yes, no))
    if not np.array_equal(yes.discrete, no.discrete):
        raise EqdslError("the branches set different discrete variables", span, "set the same ones in each")
    return _merged(spread(test.data, len(scope))[yes.tags], yes, no, scope, span) if len(yes.tags) else yes


def _merged(tests: Array, yes: Scalars, no: Scalars, scope: Scope, span: Span) -> Scalars:
    arena = scope.context.arena
    targets = arena.symbol_of(yes.left)
    shared = (targets >= 0) & (targets == arena.symbol_of(no.left))
    residuals = [arena.apply("sub", branch.left, branch.right, span=branch.span) for branch in (yes, no)]
    either = arena.with_unit(arena.apply("if", tests, *residuals), "")
    left = np.where(shared, yes.left, arena.numbers(np.zeros(1)))
    right = np.where(shared, arena.apply("if", tests, yes.right, no.right, span=span), either)
    return Scalars(left, right, yes.discrete, yes.tags, span)


def _when(clause: tree.When, scope: Scope) -> list[Scalars]:
    context = scope.context
    result: Scalars | None = None
    for fires, inner, body in reversed(events.branches(clause, scope)):
        branch, targets = _by_target(_branch(body, inner, clause.span), context)
        if (targets < 0).any() or (context.arena.variability[branch.left] < Variability.DISCRETE).any():
            remedy = "write 'variable = expression'; to reset a state, use reinit(x, value)"
            raise EqdslError("an equation in a when clause must set a variable", branch.span, remedy)
        if result is None:
            result = branch._replace(right=events.pre(context, Value(branch.left, REAL, True)).data)
        if not np.array_equal(targets, context.arena.symbol_of(result.left)):
            raise EqdslError("the branches set different variables", clause.span, "set the same ones in each")
        if len(targets):
            tests = spread(context.algebra.nodes(fires), len(scope))[branch.tags]
            result = result._replace(
                right=context.arena.apply("if", tests, branch.right, result.right, span=branch.span)
            )
    assert result and scope.tags is not None
    events.set_at_events(context, result.right)
    context.symbols.assigned_in_when.append(context.arena.symbol_of(result.left))
    result = result._replace(discrete=np.ones(len(result.left), bool), tags=scope.tags[result.tags])
    return [result] if len(result.left) else []


def _reinit(call: tree.Call, scope: Scope) -> None:
    context = scope.context
    if not scope.in_when:
        raise EqdslError("reinit is allowed only in a when clause", call.span, "wrap it in 'when ... then'")
    if len(call.arguments) != 2:
        raise EqdslError("reinit takes a state and its new value", call.span, "write reinit(x, value)")
    state, new = (scope.number(argument) for argument in call.arguments)
    scalar_pairs(state, new, "the state and its new value", call.span)
    if context.algebra.variability(state) < Variability.CONTINUOUS or (context.arena.symbol_of(state.data) < 0).any():
        raise EqdslError("only a state can be reinitialised", call.arguments[0].span, "name a variable used in der()")
    context.output.emit(Category.UNITS, context.algebra.pair(state, new, call.span), Origin(call.span))
    context.output.emit(
        Category.REINITS, context.algebra.pair(state, context.algebra.pair(scope.reached(), new)), Origin(call.span)
    )
