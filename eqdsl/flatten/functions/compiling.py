"""Reads a function once for each kind of arguments, and applies that to every call.

What is small in the result goes back inline, and what is large becomes a call (`ir/callees/routine.py`). A function
that cannot be read with placeholders, such as one whose recursion depends on a Real, is written out for each call.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

from eqdsl.base.diagnostics import EqdslError, suggest
from eqdsl.flatten.classes.members import Member
from eqdsl.flatten.functions import bodies, given_derivatives
from eqdsl.flatten.functions.applying import apply_trace
from eqdsl.flatten.functions.bodies import Arguments, Function
from eqdsl.flatten.functions.tracing import Check, Inputs, Trace, Traces, scalars
from eqdsl.flatten.instances.split import Split
from eqdsl.flatten.state.scope import RowsDiffer, Scope, Untraceable
from eqdsl.flatten.values import INTEGER, REAL, Term, Value, values_in
from eqdsl.ir.arena import NUMBER, Variability
from eqdsl.ir.calculus import dependence, derivatives
from eqdsl.ir.callees.compiled import slots_below
from eqdsl.ir.callees.routine import MAX_INLINE_FUNCTION, outline, outline_together
from eqdsl.ir.expressions import ONE, Expr, nodes_of
from eqdsl.syntax import tree

# A function of larger arrays is written out, which numpy does for whole arrays at once.
MAX_SCALARS = 300
MAX_SCALARS_OF_A_DERIVATIVE = 100_000
# A call on plain numbers runs only the branches that it takes. It pays to read them all only for repeated calls.
CALLS_ON_NUMBERS = 3
MIN_BISECTION_TESTS = 12


def results(function: Function, arguments: Arguments, scope: Scope, node: tree.Call) -> list[Term]:
    """The results of one call. `scope` is the function's own, and has no locals yet."""
    if not function.is_record:
        arguments = {name: (_as_numbers(term, scope), span) for name, (term, span) in arguments.items()}
    if function.derivative_in:
        return _derivative(function, arguments, scope, node)
    own_results = given_derivatives.own_results(function, arguments, scope)
    if own_results:
        return own_results
    is_recursion = function.instance in scope.calls[:-1]
    traces = Traces.of(scope)
    is_given_derivative = len(scope.calls) > 1 and scope.calls[-2] in traces.differentiated
    if function.is_record or is_recursion or is_given_derivative:
        return bodies.run(function, arguments, scope, node)
    try:
        inputs = _inputs(function, arguments, scope)
    except Untraceable:
        return bodies.run(function, arguments, scope, node)
    key = (function.identity, *inputs.signature)
    if key not in traces.by_signature and _is_worth_tracing(key, inputs, traces):
        try:
            traces.by_signature[key] = _trace(function, arguments, inputs, node, MAX_SCALARS)
        except (Untraceable, EqdslError):
            traces.by_signature[key] = None  # an error in the function itself comes again below
    trace = traces.by_signature.get(key)
    if trace is None or _needs_its_place(trace, scope, traces):
        return bodies.run(function, arguments, scope, node)
    return apply_trace(trace, inputs.operands(trace), scope, node.span)


def _as_numbers(term: Term, scope: Scope) -> Term:
    """A constant array comes as nodes that carry its unit. A body is not unit-checked, and is faster on numbers."""
    if isinstance(term, Value) and term.symbolic and term.shape and term.data.size:
        arena = scope.context.arena
        if (arena.op[term.data] == NUMBER).all():
            return Value(arena.number[term.data], term.type)
    return term


def _inputs(function: Function, arguments: Arguments, scope: Scope, varying: frozenset[str] = frozenset()) -> Inputs:
    """A Real scalar always has a placeholder, so that calls at different numbers share their trace."""
    inputs = Inputs(scope)
    for member in function.inputs:
        if member.name not in arguments:
            continue
        term = arguments[member.name][0]
        is_real = member.resolved.primitive == REAL and isinstance(term, Value) and term.type in (REAL, INTEGER)
        if is_real:
            term = term._replace(type=REAL)
        inputs.add(member.name, term, always_varies=member.name in varying or (is_real and not term.shape))
    return inputs


def _is_worth_tracing(key: Hashable, inputs: Inputs, traces: Traces) -> bool:
    if not 0 < inputs.size <= MAX_SCALARS:
        return False
    if any(inputs.scope.algebra.variability(value) > Variability.COUNT for value in inputs.varying):
        return True
    traces.calls_on_numbers[key] += 1
    return traces.calls_on_numbers[key] > CALLS_ON_NUMBERS


def _trace(function: Function, arguments: Arguments, inputs: Inputs, node: tree.Call, max_results: int) -> Trace:
    def run(inner: Scope) -> list[Term]:
        given = {name: (term, arguments[name][1]) for name, term in inner.locals.items()}
        return bodies.run(function, given, replace(inner, locals={}), node)

    traces = Traces.of(inputs.scope)
    name = function.member.resolved.definition.name

    def read() -> Trace:
        trace = inputs.trace(run, max_results)
        if not given_derivatives.has_annotation(function):
            _warn_of_written_out_bisection(function, inputs, trace)
        return replace(trace, exprs=outline(name, trace.exprs), checks=_outline_checks(name, trace.checks))

    traces.depth += 1
    try:
        return given_derivatives.annotated_trace(function, inputs, read)
    finally:
        traces.depth -= 1


def _warn_of_written_out_bisection(function: Function, inputs: Inputs, trace: Trace) -> None:
    """A bisection that is no loop, such as a recursive one, is a long chain of tests that steer one another."""
    chain_length: dict[Expr, int] = {}
    smooth_slots = slots_below(trace.exprs, only_smooth=True)
    for node in smooth_slots:
        chain_length[node] = max((chain_length[operand] for operand in node.args), default=0)
        if node.op in ("lt", "le", "sign") and any(smooth_slots[operand] for operand in node.args):
            chain_length[node] += 1
    values = [scalar for term in trace.results for value in values_in(term) for scalar in scalars(value)]
    reals = (expr for expr, value in zip(trace.exprs, values, strict=True) if value.type == REAL)
    suspects = [expr for expr in reals if chain_length[expr] >= MIN_BISECTION_TESTS]
    for expr in suspects:
        only_compared = dependence(expr).stepwise - dependence(expr).smooth
        for name, term in inputs.terms.items():
            if term.type == REAL and not term.shape and only_compared.intersection(inputs.slots_of(name)):
                message = f"{function.member.name} only compares '{name}', so its derivative in that input is zero"
                remedy = "if it bisects, write it as a while loop, or give it a derivative annotation"
                inputs.scope.context.findings.warn(message, function.member.element.span, remedy)


def _outline_checks(name: str, checks: list[Check]) -> list[Check]:
    """The conditions share one routine. The numbers in the messages share another, which runs only on a failure."""
    conditions = outline_together(f"the asserts of {name}", [check.holds for check in checks], MAX_INLINE_FUNCTION)
    numbers = [number for check in checks for number in check.shown]
    shown = iter(outline_together(f"the messages of {name}", numbers, MAX_INLINE_FUNCTION))
    return [
        Check(check.origin, holds, tuple(next(shown) for _ in check.shown))
        for check, holds in zip(checks, conditions, strict=True)
    ]


def _needs_its_place(trace: Trace, scope: Scope, traces: Traces) -> bool:
    """In `if h > 0 then f(h)`, a root inside a small f must know the condition: see `events.overshoot_safe`."""
    if traces.depth or not (scope.guard and scope.guard.symbolic and scope.context.comparisons):
        return False
    operations = {each.op for each in nodes_of(trace.exprs)}
    return "call" not in operations and not operations.isdisjoint({"sqrt", "pow"})


def _derivative(function: Function, arguments: Arguments, scope: Scope, node: tree.Call) -> list[Term]:
    """A call of `der(f, x, ...)`. All derivatives of f share the trace of f."""
    names = [part.name for part in function.derivative_in]
    arguments = dict(arguments)
    for part in function.derivative_in:
        member = _scalar_real_input(function, part)
        if part.name not in arguments:
            place = replace(scope, locals={name: term for name, (term, _) in arguments.items()})
            term, span = bodies.default(function, member, place, node)
            assert term
            arguments[part.name] = term, span
    cache = Traces.of(scope).by_signature
    try:
        inputs = _inputs(function, arguments, scope, frozenset(names))
        key = (function.identity, *inputs.signature)
        trace = cache.get(key) or _trace(function, arguments, inputs, node, MAX_SCALARS_OF_A_DERIVATIVE)
    except RowsDiffer:
        raise Split.wholly(scope.instance) from None
    except Untraceable:
        message = f"'{function.member.name}' cannot be differentiated here"
        raise EqdslError(
            message, node.span, "give the function only numbers as results, and call it on a scalar"
        ) from None
    cache[key] = trace
    derivative = cache.get((key, *names))
    if derivative is None:
        if any(value.type != REAL for term in trace.results for value in values_in(term)):
            raise EqdslError(
                f"'{function.member.name}' differentiates a result that is not Real",
                node.span,
                "give the function only Real outputs",
            )
        exprs = trace.exprs
        for name in names:
            exprs = derivatives(exprs, {inputs.slots_of(name)[0]: ONE})
        derivative = replace(trace, exprs=outline(function.member.name, exprs))
        cache[key, *names] = derivative
    return apply_trace(derivative, inputs.operands(trace), scope, node.span)


def _scalar_real_input(function: Function, part: tree.Part) -> Member:
    inputs = {member.name: member for member in function.inputs}
    name = function.member.resolved.definition.name
    if part.name not in inputs:
        remedy = suggest(part.name, inputs) or f"its inputs are {', '.join(inputs)}"
        raise EqdslError(f"{name} has no input '{part.name}'", part.span, remedy)
    member = inputs[part.name]
    if member.resolved.primitive != REAL or member.sizes():
        raise EqdslError(f"'{part.name}' is not a Real scalar", part.span, "differentiate in one Real input at a time")
    return member
