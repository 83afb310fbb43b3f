"""A loop that the run makes: one pass is read, and becomes a callee that repeats it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.functions import flow
from eqdsl.flatten.functions.applying import apply_trace
from eqdsl.flatten.functions.tracing import Check, Inputs, Trace, Traces, both
from eqdsl.flatten.instances.split import Split
from eqdsl.flatten.state.scope import RowsDiffer, Scope, Untraceable
from eqdsl.flatten.values import FALSE, REAL, NotUniform, Term, Value, values_in
from eqdsl.ir.callees.compiled import compact, substitute
from eqdsl.ir.callees.iterations import loop_results
from eqdsl.ir.callees.loop import GOING
from eqdsl.ir.callees.loop_shape import LoopShape, Pass
from eqdsl.ir.expressions import ONE, Expr, apply, const, slot
from eqdsl.ir.model import Origin, OriginRole
from eqdsl.syntax import tree

MAX_STATES = 5000  # each pass copies them all
DUE = "$due"  # the local that says whether another pass is due


@dataclass(frozen=True)
class Repetition:
    """A `while` loop, or a `for` loop that is written as one."""

    clause: tree.While | tree.For
    test: Callable[[Scope], Value]
    run_pass: Callable[[Scope], None]
    counters: tuple[str, ...] = ()  # locals that the passes change without naming them
    bounds: tuple[str, ...] = ()  # locals that they only read without naming them
    passes: int = 0  # at most, if that is known
    only_if_it_converges: bool = False


def keep(loop: Repetition, scope: Scope) -> bool:
    """Changes the scope's locals to the loop's results. False, with nothing changed, if it cannot be kept as a loop.

    That is so if a pass needs a value that it changes to be known while compiling, such as the size of an array.
    """
    span = loop.clause.span
    changed = [name for name in (*flow.assigned_names(loop.clause.body), *loop.counters) if name in scope.locals]
    first: dict[str, Term] = {name: scope.locals[name] for name in changed}
    if any(isinstance(node, tree.Jump) and node.keyword == "return" for node in tree.walk(loop.clause.body)):
        first[flow.RETURNED] = FALSE
    emitted_before = len(scope.context.output.emitted)
    try:
        first = {DUE: loop.test(scope.without_events()), **first}
        inputs = Inputs(scope)
        for name, term in first.items():
            inputs.add(name, term, always_varies=True)
        if inputs.size > MAX_STATES:
            raise Untraceable
        for name in [*flow.names_in(loop.clause), *loop.bounds]:
            if name in scope.locals and name not in first:
                inputs.add(name, scope.locals[name])
        one_pass = inputs.trace(lambda inner: _one_pass(loop, list(first), inner), MAX_STATES)
        operands = inputs.operands(one_pass)
        whole = _whole_loop(loop, one_pass, operands, scope)
    except RowsDiffer:
        if scope.stands_for_others:
            raise  # the trace round this loop is at fault too
        if not scope.calls:
            raise NotUniform(scope.rows) from None
        raise Split.wholly(scope.instance) from None
    except (Untraceable, EqdslError):
        del scope.context.output.emitted[emitted_before:]
        return False
    scope.locals.update(zip(first, apply_trace(whole, operands, scope, span), strict=True))
    _refuse_if_endless(scope.locals.pop(DUE), scope, span)
    return True


def _refuse_if_endless(is_due: Term, scope: Scope, span: Span) -> None:
    """A loop on plain numbers has been run by now. Its NaN would be reported before the run could name the cause."""
    assert isinstance(is_due, Value)
    is_endless = scope.algebra.both(scope.guard, is_due)
    if not is_endless.symbolic and is_endless.data.any():
        raise EqdslError(_endless_message(), span, "check that its test becomes false")


def _endless_message() -> str:
    passes = limits.limit("loop_passes")
    return f"this loop does not end within {passes:,} passes (EQDSL_MAX_LOOP_PASSES raises that limit)"


def _one_pass(loop: Repetition, changed: list[str], scope: Scope) -> list[Term]:
    """The next value of each local that the loop changes, the first of which is DUE."""
    before = dict(scope.locals)
    scope.locals.pop(flow.RETURNED, None)
    loop.run_pass(scope)
    going = flow.still_going(scope)
    scope.locals[DUE] = scope.algebra.both(going, loop.test(scope.under(going)))
    following = [scope.locals.get(name, FALSE) for name in changed]
    for name, term in zip(changed, following, strict=True):
        if [value.shape for value in values_in(term)] != [value.shape for value in values_in(before[name])]:
            raise Untraceable
    return following


def _whole_loop(loop: Repetition, one_pass: Trace, operands: list[Value], scope: Scope) -> Trace:
    """The trace of all passes, from that of one.

    Each assert adds states: whether it has held so far, and the numbers of its first failure.
    """
    span = loop.clause.span
    updates = list(one_pass.exprs)
    states = list(range(len(updates)))
    # Over the slots of `operands`, what each slot is before the first pass.
    first = [_first_value(index, operand) for index, operand in enumerate(operands)]
    for check in one_pass.checks:
        own = list(range(len(first), len(first) + 1 + len(check.shown)))
        so_far = Check(check.origin, slot(own[0]), tuple(map(slot, own[1:])))
        after = both(so_far, check)
        updates += [after.holds, *after.shown]
        states += own
        first += [ONE, *(const(math.nan) for _ in check.shown)]
        if check.origin.role != OriginRole.WARNING:
            updates[GOING] = apply("and", updates[GOING], so_far.holds)
    updates, old_slots = compact(updates, leading=states)
    reals = (new for new, old in enumerate(old_slots) if old.value < len(operands) and operands[old.value].type == REAL)
    described = Pass(updates, substitute(old_slots, first), frozenset(reals), len(one_pass.exprs))
    shape = LoopShape(described)
    if loop.only_if_it_converges and not shape.converges:
        raise Untraceable
    max_passes = limits.limit("loop_passes")
    name = f"the loop at {Path(span.source.path).name}:{span.line}"
    is_annotated = bool(scope.calls) and scope.calls[-1] in Traces.of(scope).annotated
    if not is_annotated and shape.scans:
        message = "this loop only compares its inputs, so the derivative of its result in them is zero"
        remedy = "if it seeks a root, halve an interval instead, or give the function a derivative annotation"
        scope.context.findings.warn(message, span, remedy)
    last = loop_results(name, described, loop.passes or max_passes, needs_derivatives=not is_annotated)
    checks = []
    remaining = iter(last[len(one_pass.exprs) :])
    for check in one_pass.checks:
        checks.append(Check(check.origin, next(remaining), tuple(next(remaining) for _ in check.shown)))
    if not loop.passes:
        message = _endless_message()
        checks.append(Check(Origin(span, OriginRole.ERROR, message, texts=(message,)), apply("not", last[GOING]), ()))
    return Trace(one_pass.results, last[: len(one_pass.exprs)], checks, one_pass.captured)


def _first_value(index: int, operand: Value) -> Expr:
    if not operand.symbolic and len(operand.data) == 1:
        return const(operand.data.item())
    return slot(index)
