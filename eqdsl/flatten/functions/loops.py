"""`for` and `while` statements. A short loop is written out, and any other is kept as a loop."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eqdsl.base import limits
from eqdsl.base.diagnostics import Span
from eqdsl.flatten.evaluate import references, run_checks, subscripts
from eqdsl.flatten.evaluate.loops import loop_values
from eqdsl.flatten.functions import flow, independent_passes, kept_loops
from eqdsl.flatten.functions.flow import BROKEN, RETURNED, Execute
from eqdsl.flatten.functions.kept_loops import Repetition
from eqdsl.flatten.instances import static
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import BOOLEAN, FALSE, INTEGER, REAL, Term, Value, common_type, constant, values_in
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import OriginRole
from eqdsl.syntax import tree

LONG = 200  # passes; a loop with more is kept as a loop, unless it walks through arrays
MIN_PASSES_AT_ONCE = 16
MIN_ITERATION_PASSES = 8
MAX_SHORT_SEARCH = 12  # elements; the search through a longer array is kept as a loop
MAX_OPEN_PASSES = 1000  # that are written out without knowing whether the run makes them
RANGE_ROUNDING = 1e-10  # lets 0:0.1:0.3 reach its end
RAN_ON = "this search ran past its array"
UNDEFINED_TEST = "the test of this loop compares an undefined value, such as the root or logarithm of a negative number"
OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}


def run_for(loop: tree.For, scope: Scope, execute: Execute) -> None:
    """`for i in a, j in b` is one loop inside another, so `break` leaves only that over j."""
    iterator = loop.iterators[0]
    if loop.iterators[1:]:
        loop = replace(loop, iterators=(iterator,), body=(replace(loop, iterators=loop.iterators[1:]),))
    hidden = scope.locals.get(iterator.name)
    if not (_has_varying_range(loop, scope) and _keep_for(loop, scope, execute)):
        _for_over(loop, loop_values(iterator, scope), scope, execute)
    scope.locals.pop(BROKEN, None)
    scope.locals.pop(iterator.name, None)
    if hidden:
        scope.locals[iterator.name] = hidden


def _for_over(loop: tree.For, values: Term, scope: Scope, execute: Execute) -> None:
    name = loop.iterators[0].name
    passes = values.shape[0]
    walks_arrays = name in flow.names_in_subscripts(loop.body)
    is_worth_rows = passes >= MIN_PASSES_AT_ONCE and (walks_arrays or passes <= LONG)
    if is_worth_rows and independent_passes.run_at_once(loop, values, scope, execute):
        return
    can_end_early = passes > 1 and any(isinstance(node, tree.Jump) for node in tree.walk(loop.body))
    if passes >= MIN_ITERATION_PASSES or can_end_early:
        is_too_long = scope.budget[0] + passes > limits.limit("unrolling")
        is_long = is_too_long or (passes > LONG and not walks_arrays)
        may_converge = not walks_arrays and _may_converge(loop, scope)
        if (is_long or may_converge) and _keep_for(loop, scope, execute, passes, only_if_it_converges=not is_long):
            return
    limits.check("unrolling", scope.budget[0] + passes, "the number of unrolled passes", loop.span)
    for index in range(passes):
        flow.spend(scope, loop.span)
        scope.locals[name] = values.map(lambda data, i=index: data[:, i])  # type: ignore[misc]
        execute(loop.body, scope)


def _has_varying_range(loop: tree.For, scope: Scope) -> bool:
    values = loop.iterators[0].values
    if not isinstance(values, tree.Range):
        return False
    quiet = scope.without_events()
    emitted_before = len(scope.context.output.emitted)
    ends = [quiet.value(node) for node in (values.start, values.step, values.stop) if node]
    del scope.context.output.emitted[emitted_before:]
    return any(scope.algebra.variability(end) > Variability.PARAMETER for end in ends)


def _may_converge(loop: tree.For | tree.While, scope: Scope) -> bool:
    """An iteration must be found and kept as a loop: written out, a bisection would have a derivative of zero."""
    is_on_numbers = not any(value.symbolic for term in scope.locals.values() for value in values_in(term))
    if scope.calls and is_on_numbers:
        return False
    has_jump = any(isinstance(node, tree.If | tree.IfExpression | tree.Call) for node in tree.walk(loop.body))
    changed = [scope.locals.get(name) for name in flow.assigned_names(loop.body)]
    return has_jump and any(term is not None and term.type == REAL for term in changed)


def _keep_for(
    loop: tree.For, scope: Scope, execute: Execute, passes: int = 0, only_if_it_converges: bool = False
) -> bool:
    """Keeps a loop over a range as a `while` loop that counts its passes."""
    iterator = loop.iterators[0]
    values = iterator.values
    if not isinstance(values, tree.Range):
        return False
    algebra = scope.algebra
    start = scope.value(values.start)
    stop = scope.value(values.stop)
    step = scope.number(values.step) if values.step else constant(1, INTEGER)
    if start.shape or stop.shape or step.shape or not {start.type, stop.type} <= {INTEGER, REAL}:
        return False
    type = common_type([start, step, stop], values.span)
    steps = algebra.apply("div", REAL, algebra.apply("sub", REAL, stop, start), step)
    last_pass = algebra.apply("floor", INTEGER, algebra.apply("add", REAL, steps, constant(RANGE_ROUNDING, REAL)))
    own = {"$pass": constant(0, INTEGER), "$last": last_pass, "$start": start, "$step": step}
    own = {f"{key} of {iterator.name}": value for key, value in own.items()}
    done, last, first, stride = own

    def number(inner: Scope, name: str) -> Value:
        value = inner.locals[name]
        assert isinstance(value, Value)
        return value

    def test(inner: Scope) -> Value:
        return algebra.apply("le", BOOLEAN, number(inner, done), number(inner, last))

    def run_pass(inner: Scope) -> None:
        offset = algebra.apply("mul", type, number(inner, stride), number(inner, done))
        inner.locals[iterator.name] = algebra.apply("add", type, number(inner, first), offset)
        inner.locals[done] = algebra.apply("add", INTEGER, number(inner, done), constant(1, INTEGER))
        execute(loop.body, inner)

    inner = replace(scope, locals={**scope.locals, **own})
    repetition = Repetition(loop, test, run_pass, (done,), (last, first, stride), passes, only_if_it_converges)
    if not kept_loops.keep(repetition, inner):
        return False
    scope.locals.update({name: term for name, term in inner.locals.items() if name not in own})
    return True


def run_while(loop: tree.While, scope: Scope, execute: Execute) -> None:
    repetition = _repetition(loop, scope, execute)
    is_done = False
    if not _walks_arrays(loop) and _may_converge(loop, scope):
        is_done = kept_loops.keep(replace(repetition, only_if_it_converges=True), scope)
    if not is_done and not _unroll_if_settled(loop, scope, execute):
        is_short_search = 0 < _search_length(loop, scope) <= MAX_SHORT_SEARCH
        if is_short_search or not kept_loops.keep(repetition, scope):
            _unroll_open(loop, scope, execute)
    scope.locals.pop(BROKEN, None)


def _walks_arrays(loop: tree.While) -> bool:
    return not flow.names_in_subscripts(loop).isdisjoint(flow.assigned_names(loop.body))


def _repetition(loop: tree.While, scope: Scope, execute: Execute) -> Repetition:
    def test(inner: Scope) -> Value:
        condition = inner.condition(loop.condition)
        if not isinstance(loop.condition, tree.Binary) or loop.condition.operator != "and":
            _check_search(loop, inner)
        _check_defined(loop, condition, inner)
        return condition

    return Repetition(loop, test, lambda inner: execute(loop.body, inner))


def _check_search(loop: tree.While, scope: Scope) -> None:
    """Outside its array a varying subscript gives NaN, which would end the search as if it had found something."""
    for reference in _searched(loop):
        element = references.evaluate(reference, scope)
        if isinstance(element, Value) and not element.shape and element.symbolic:
            is_defined = scope.algebra.apply("le", BOOLEAN, constant(-np.inf, REAL), element)
            run_checks.emit(is_defined, RAN_ON, OriginRole.ERROR, scope, loop.span)


def _check_defined(loop: tree.While, condition: Value, scope: Scope) -> None:
    """A comparison with NaN is false, so an iteration that leaves its domain would end as if it had converged."""
    lenient_test = _true_if_undefined(loop.condition, scope)
    if lenient_test is loop.condition:
        return
    algebra = scope.algebra
    is_defined = algebra.apply("or", BOOLEAN, condition, algebra.negate(scope.condition(lenient_test)))
    run_checks.emit(is_defined, UNDEFINED_TEST, OriginRole.ERROR, scope, loop.condition.span)


def _true_if_undefined(test: tree.Expression, scope: Scope) -> tree.Expression:
    """The test with `not a <= b` for each `a > b`, except where it compares counters."""
    if not isinstance(test, tree.Binary):
        return test
    if test.operator in ("and", "or"):
        left = _true_if_undefined(test.left, scope)
        right = _true_if_undefined(test.right, scope)
        return test if left is test.left and right is test.right else replace(test, left=left, right=right)
    compared = (scope.locals[name] for name in flow.names_in(test) if name in scope.locals)
    if test.operator in OPPOSITES and any(term.type != INTEGER for term in compared):
        return tree.Unary(test.span, "not", replace(test, operator=OPPOSITES[test.operator]))
    return test


def _unroll_if_settled(loop: tree.While, scope: Scope, execute: Execute) -> bool:
    """Writes the loop out if each test is settled while compiling, and it is not long. Otherwise changes nothing."""
    context = scope.context
    emitted_before = len(context.output.emitted)
    hidden_before = len(context.symbols.hidden)
    inner = replace(scope, locals=dict(scope.locals))
    walks_arrays = _walks_arrays(loop)
    passes = 0
    while passes <= LONG or walks_arrays:
        flow.spend(inner, loop.span)
        going = flow.still_going(inner)
        truth = static.decided(going, inner, loop.span)
        if truth:
            truth = static.decided(inner.without_events().condition(loop.condition), inner, loop.span)
        if truth is None:
            break
        if not truth:
            scope.locals.update(inner.locals)
            return True
        execute(loop.body, inner)
        passes += 1
    del context.output.emitted[emitted_before:]
    del context.symbols.hidden[hidden_before:]
    return False


def _unroll_open(loop: tree.While, scope: Scope, execute: Execute) -> None:
    """Writes out passes that the run may not make. Each is read as if all tests before it held."""
    algebra = scope.algebra
    inner = scope
    undecided: list[tuple[Value, Scope]] = []
    alive = None
    if scope.guard and algebra.variability(scope.guard) <= Variability.PARAMETER:
        alive = scope.guard
    while True:
        flow.spend(scope, loop.span)
        try:
            test = algebra.both(flow.still_going(inner), inner.condition(loop.condition))
        except subscripts.Outside:
            if not undecided:
                raise
            run_checks.emit(FALSE, RAN_ON, OriginRole.ERROR, inner, loop.span)
            break
        truth = static.decided(test, inner, loop.span)
        if truth is False:
            break
        if truth is None:
            alive = algebra.both(alive, test)
            if _is_written_out(loop, test, alive, len(undecided), inner):
                break
            undecided.append((test, inner))
            inner = inner.under(test)
        inner.locals.pop(BROKEN, None)
        inner.locals.pop(RETURNED, None)
        execute(loop.body, inner)
    for test, outer in reversed(undecided):
        flow.merge(test, inner.locals, dict(outer.locals), outer, loop.span)
        inner = outer


def _is_written_out(loop: tree.While, test: Value, alive: Value, passes: int, scope: Scope) -> bool:
    """Whether the passes so far are enough. A counter, the length of an array or the parameters say so."""
    span = loop.span
    if passes < MAX_OPEN_PASSES and _has_counter(loop.condition, scope):
        return False
    length = _search_length(loop, scope)
    if length:
        if passes >= length:
            run_checks.emit(scope.algebra.negate(test), RAN_ON, OriginRole.ERROR, scope, span)
        return passes >= length
    if passes >= MAX_OPEN_PASSES or scope.algebra.variability(alive) > Variability.PARAMETER:
        raise _changes_its_build(span)
    # Only the last test is a decision: parameters that need fewer passes need no new compilation.
    return not static.peek(scope.context, alive).any() and not static.numbers(alive, scope, span, "this test").any()


def _changes_its_build(span: Span) -> Exception:
    what = "a while loop on varying values that changes a size, a range of subscripts or a text"
    return unsupported(what, span, "keep those the same in all passes, or add a counter, as in 'while ... and k < 20'")


def _has_counter(test: tree.Expression, scope: Scope) -> bool:
    if isinstance(test, tree.Binary) and test.operator == "and":
        return _has_counter(test.right, scope) or _has_counter(test.left, scope)
    result = scope.without_events().condition(test)
    return scope.algebra.variability(result) <= Variability.COUNT


def _searched(loop: tree.While) -> list[tree.Reference]:
    """The elements in the loop's test whose subscripts have names in them."""
    found = (node for node in tree.walk(loop.condition) if isinstance(node, tree.Reference))
    return [reference for reference in found if flow.names_in(reference.parts[-1].subscripts)]


def _search_length(loop: tree.While, scope: Scope) -> int:
    """The longest dimension of those arrays, or 0."""
    lengths = [0]
    for reference in _searched(loop):
        array = replace(reference, parts=(*reference.parts[:-1], replace(reference.parts[-1], subscripts=())))
        lengths += references.evaluate(array, scope).shape
    return max(lengths)
