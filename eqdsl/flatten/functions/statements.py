"""Runs statements symbolically: a variable ends as one expression, both sides of an `if` merged."""

from __future__ import annotations

import numpy as np

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.builtins import assertions
from eqdsl.flatten.evaluate import events, references, subscripts
from eqdsl.flatten.evaluate.branches import live_branches
from eqdsl.flatten.functions import flow, loops
from eqdsl.flatten.functions.flow import BROKEN, RETURNED
from eqdsl.flatten.instances import static
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import TRUE, Term, Value
from eqdsl.ir.arena import Variability
from eqdsl.syntax import tree


def execute(body: tree.Body, scope: Scope) -> None:
    """Changes `scope.locals` in place."""
    for statement in body:
        if BROKEN not in scope.locals and RETURNED not in scope.locals:
            _statement(statement, scope)
            continue
        going = flow.still_going(scope)
        truth = static.decided(going, scope, statement.span)
        if truth is False:
            return
        if truth:
            _statement(statement, scope)
        else:
            _run_if_still_going(statement, going, scope)


def _run_if_still_going(statement: tree.Clause, going: Value, scope: Scope) -> None:
    inner = scope.under(going)
    inner.locals.pop(BROKEN, None)
    inner.locals.pop(RETURNED, None)
    _statement(statement, inner)
    flow.merge(going, inner.locals, dict(scope.locals), scope, statement.span)


def _statement(statement: tree.Clause, scope: Scope) -> None:
    match statement:
        case tree.Assignment(span, tree.Outputs(_, targets), tree.Call() as call):
            for target, term in paired_outputs(targets, call, scope):
                _assign(target, term, scope, span)
        case tree.Assignment(span, target, source):
            _assign(target, scope.evaluate(source), scope, span)
        case tree.If():
            _if(statement, scope)
        case tree.When():
            _when(statement, scope)
        case tree.For():
            loops.run_for(statement, scope, execute)
        case tree.While():
            loops.run_while(statement, scope, execute)
        case tree.Jump(span, keyword):
            if keyword == "return" and not scope.calls:
                raise EqdslError("'return' belongs in a function", span, "use an if statement")
            scope.locals[BROKEN if keyword == "break" else RETURNED] = TRUE
        case tree.CallClause(_, call):
            assertions.call_clause(call, scope)


def paired_outputs(
    targets: tuple[tree.Expression | None, ...], call: tree.Call, scope: Scope
) -> list[tuple[tree.Expression, Term]]:
    results = scope.outputs(call)
    if len(targets) > len(results):
        message = f"{call.function} has {len(results)} outputs, not {len(targets)}"
        raise EqdslError(message, call.span, "shorten the list on the left")
    return [(target, term) for target, term in zip(targets, results, strict=False) if target]


def _assign(target: tree.Expression, term: Term, scope: Scope, span: Span) -> None:
    if not isinstance(target, tree.Reference):
        raise EqdslError("only a variable can be assigned", target.span, "put a name on the left of ':='")
    name = target.parts[0].name
    member = scope.calls[-1].members.get(name) if scope.calls else None
    if name not in scope.locals:
        references.evaluate(target, scope)
    is_own = member and name in scope.locals and not member.element.prefixes & {"input", "constant"}
    if name not in scope.assigned and not is_own:
        remedy = "assign to an output or a protected variable"
        raise EqdslError(f"'{name}' cannot be assigned here", target.span, remedy)
    resizable = member is not None and any(isinstance(size, tree.Colon) for size, _ in member.sizes())
    scope.locals[name] = subscripts.assign(scope.locals[name], target.parts, term, scope, span, resizable)


def _if(clause: tree.If, scope: Scope) -> None:
    """Runs each live branch on its own copy of the locals, and merges them from the last to the first."""
    branches = []
    for branch in live_branches(clause.branches, clause.otherwise, scope, Variability.COUNT):
        execute(branch.body, branch.scope)
        branches.append(branch)
    merged = branches.pop().scope.locals
    for branch in reversed(branches):
        assert branch.test
        truth = None
        if _differ_in_size(branch.scope.locals, merged):  # the run cannot choose between these
            truth = static.decided(branch.test, scope, clause.span, Variability.PARAMETER)
        if truth is None:
            flow.merge(branch.test, branch.scope.locals, merged, scope, clause.span)
        else:
            chosen = dict(branch.scope.locals if truth else merged)
            scope.locals.clear()
            scope.locals.update(chosen)
        merged = dict(scope.locals)


def _differ_in_size(first: dict[str, Term], second: dict[str, Term]) -> bool:
    return any(name in second and term.shape != second[name].shape for name, term in first.items())


def _when(clause: tree.When, scope: Scope) -> None:
    """The first branch that fires wins, so the branches are merged from the last to the first."""
    arena = scope.context.arena
    before = dict(scope.locals)
    for fires, inner, body in reversed(events.branches(clause, scope)):
        inner.locals = dict(before)
        execute(body, inner)
        first_node = arena.size
        flow.merge(fires, inner.locals, dict(scope.locals), scope, clause.span)
        events.set_at_events(scope.context, np.arange(first_node, arena.size))
