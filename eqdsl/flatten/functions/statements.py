"""Runs statements symbolically: a variable ends as one expression, both sides of an `if` merged."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.builtins import assertions
from eqdsl.flatten.evaluate import events, loops, references, subscripts
from eqdsl.flatten.evaluate.branches import live_branches
from eqdsl.flatten.instances import static
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import BOOLEAN, FALSE, TRUE, Term, Value
from eqdsl.ir.arena import Variability
from eqdsl.syntax import tree

# Locals that say whether `break` or `return` has been passed. No Modelica name can clash with them.
BROKEN, RETURNED = "$break", "$return"

RAN_ON = "this search ran past its array"
MAX_OPEN_PASSES = 1000
Work = Callable[[Scope], None]


def spend(scope: Scope, span: Span) -> None:
    scope.budget[0] += 1
    if not scope.budget[0] % 100:
        limits.check("unrolling", scope.budget[0], "the number of unrolled passes", span)


def execute(body: tree.Body, scope: Scope) -> None:
    """Changes `scope.locals` in place."""
    for statement in body:
        if BROKEN not in scope.locals and RETURNED not in scope.locals:
            _statement(statement, scope)
            continue
        going = _still_going(scope)
        truth = static.decided(going, scope, statement.span)
        if truth is False:
            return
        _run_if(going, truth, partial(_statement, statement), scope, statement.span)


def _still_going(scope: Scope) -> Value:
    broken, returned = (scope.locals.get(flag, FALSE) for flag in (BROKEN, RETURNED))
    assert isinstance(broken, Value) and isinstance(returned, Value)
    return scope.algebra.negate(scope.algebra.apply("or", BOOLEAN, broken, returned))


def _run_if(test: Value, truth: bool | None, work: Work, scope: Scope, span: Span) -> None:
    if truth:
        work(scope)
        return
    inner = scope.under(test)
    for flag in (BROKEN, RETURNED):
        inner.locals.pop(flag, None)
    work(inner)
    _merge(test, inner.locals, dict(scope.locals), scope, span)


def _merge(test: Value, yes: dict[str, Term], no: dict[str, Term], scope: Scope, span: Span) -> None:
    for name in {**no, **yes}:
        scope.locals[name] = scope.algebra.choose(test, yes.get(name, FALSE), no.get(name, FALSE), span)


def _statement(statement: tree.Clause, scope: Scope) -> None:
    match statement:
        case tree.Assignment(span, tree.Outputs(_, targets), tree.Call() as call):
            for target, term in paired_outputs(targets, call, scope):
                _assign(target, term, scope, span)
        case tree.Assignment(span, target, source):
            _assign(target, scope.evaluate(source), scope, span)
        case tree.If():
            _if(statement, scope)
        case tree.When(span):
            before = dict(scope.locals)
            for fires, inner, body in reversed(events.branches(statement, scope)):
                inner.locals = dict(before)
                execute(body, inner)
                first = scope.context.arena.size
                _merge(fires, inner.locals, dict(scope.locals), scope, span)
                events.set_at_events(scope.context, np.arange(first, scope.context.arena.size))
        case tree.For(span, iterators, body):
            _for(iterators, body, scope, span)
            scope.locals.pop(BROKEN, None)
        case tree.While():
            _while(statement, scope)
            scope.locals.pop(BROKEN, None)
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
        _merge(branch.test, branch.scope.locals, merged, scope, clause.span)
        merged = dict(scope.locals)


def _for(iterators: tuple[tree.Iterator, ...], body: tree.Body, scope: Scope, span: Span) -> None:
    if not iterators:
        return execute(body, scope)
    name = iterators[0].name
    values = loops.loop_values(iterators[0], scope)
    limits.check("unrolling", scope.budget[0] + values.shape[0], "the number of unrolled passes", span)
    hidden = scope.locals.get(name)
    for index in range(values.shape[0]):
        spend(scope, span)
        scope.locals[name] = values.map(lambda data, i=index: data[:, i])  # type: ignore[misc]
        _for(iterators[1:], body, scope, span)
    scope.locals.pop(name, None)
    if hidden:
        scope.locals[name] = hidden
    return None


def _while(loop: tree.While, scope: Scope) -> None:
    """Each pass is run as if all tests before it held, so a counter stays a plain number."""
    context, inner = scope.context, scope
    undecided: list[tuple[Value, Scope]] = []
    alive = scope.guard if scope.guard and context.algebra.variability(scope.guard) <= Variability.PARAMETER else None
    while True:
        spend(scope, loop.span)
        try:
            test = context.algebra.both(_still_going(inner), inner.condition(loop.condition))
        except subscripts.Outside:
            if not undecided:
                raise
            assertions.emit(FALSE, RAN_ON, "error", inner, loop.span)
            break
        truth = static.decided(test, inner, loop.span)
        if truth is False:
            break
        if truth is None:
            alive = context.algebra.both(alive, test)
            if _ends(loop, test, alive, len(undecided), inner):
                break
            undecided.append((test, inner))
            inner = inner.under(test)
        inner.locals.pop(BROKEN, None)
        inner.locals.pop(RETURNED, None)
        execute(loop.body, inner)
    for test, outer in reversed(undecided):
        _merge(test, inner.locals, dict(outer.locals), outer, loop.span)
        inner = outer


def _ends(loop: tree.While, test: Value, alive: Value, passes: int, scope: Scope) -> bool:
    """Whether to stop unrolling a loop whose test is not known: a counter, an array or the parameters say."""
    context, span = scope.context, loop.span
    if passes < MAX_OPEN_PASSES and _has_counter(loop.condition, scope):
        return False
    if length := _search_length(loop, scope):
        if passes >= length:
            assertions.emit(context.algebra.negate(test), RAN_ON, "error", scope, span)
        return passes >= length
    if passes >= MAX_OPEN_PASSES or context.algebra.variability(alive) > Variability.PARAMETER:
        remedy = "bound it with a counter, as in 'while ... and k < 20', or write an equation"
        raise unsupported("a data-dependent while loop", span, remedy)
    # Only the last test is a decision: parameters that need fewer passes need no new compilation.
    return not static.peek(context, alive).any() and not static.numbers(alive, scope, span, "this test").any()


def _has_counter(test: tree.Expression, scope: Scope) -> bool:
    if isinstance(test, tree.Binary) and test.operator == "and":
        return _has_counter(test.right, scope) or _has_counter(test.left, scope)
    result = scope.without_events().condition(test)
    return scope.algebra.variability(result) <= Variability.COUNT


def _search_length(loop: tree.While, scope: Scope) -> int:
    lengths = [0]
    for node in tree.walk(loop.condition):
        if isinstance(node, tree.Reference) and any(
            isinstance(each, tree.Reference) for each in tree.walk(node.parts[-1].subscripts)
        ):
            array = replace(node, parts=(*node.parts[:-1], replace(node.parts[-1], subscripts=())))
            lengths += references.evaluate(array, scope).shape
    return max(lengths)


def targets(body: tree.Body) -> Iterator[tuple[tree.Reference, bool]]:
    """The whole variables that a section assigns to, and whether it does so in a when clause."""
    in_when = {node for clause in tree.walk(body) if isinstance(clause, tree.When) for node in tree.walk(clause)}
    for node in tree.walk(body):
        if isinstance(node, tree.Assignment):
            for item in node.target.items if isinstance(node.target, tree.Outputs) else (node.target,):
                if isinstance(item, tree.Reference):
                    parts = tuple(replace(part, subscripts=()) for part in item.parts)
                    yield replace(item, parts=parts), node in in_when
