"""The annotations `derivative` and `inverse`, which say what the derivatives of a function are.

A smooth formula is differentiated exactly without them. They are used where differentiating the statements can
mislead: in a function that iterates, and in a model's own function that has branches.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.classes.members import Frame
from eqdsl.flatten.functions.bodies import Function
from eqdsl.flatten.functions.tracing import Inputs, Trace, Untraceable, leaves, map_leaves, size_of
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import REAL, Term, Value
from eqdsl.ir import calculus
from eqdsl.ir.callees.compiled import substitute
from eqdsl.ir.callees.given_slopes import Annotated
from eqdsl.ir.callees.loop import holds_a_loop
from eqdsl.ir.callees.solution import as_solution
from eqdsl.ir.expressions import ONE, ZERO, Expr, Exprs, call, replace_all, slot
from eqdsl.syntax import tree
from eqdsl.syntax.parse import parse_annotation

MENTIONED = re.compile(r"\b(derivative|inverse)\s*[(=]")  # most annotations are long, and need not be parsed


def honour(function: Function, inputs: Inputs, trace: Trace) -> Trace:
    """The trace, with the derivatives that the function's annotations give."""
    found = list(_annotations(function))
    if not found or trace.captured:
        return trace
    iterates = holds_a_loop(trace.exprs)
    for frame, annotation in found:
        # Other tools use a library's derivative only in time, so it has had less testing than its function.
        is_own = not annotation.span.source.path.endswith(".mo")
        has_branches = is_own and any(calculus.switches(expr) for expr in trace.exprs)
        try:
            if annotation.path[0].name == "derivative" and (iterates or has_branches):
                return _with_derivative(function, frame, annotation, inputs, trace)
            if annotation.path[0].name == "inverse" and iterates:
                return _with_inverse(function, frame, annotation, inputs, trace)
        except Untraceable:
            continue
        except EqdslError as error:
            if is_own:
                message = f"this annotation is not used: {error.diagnostics[0].message}"
                inputs.scope.context.findings.warn(message, annotation.span, error.diagnostics[0].remedy)
    return trace


def _annotations(function: Function) -> Iterator[tuple[Frame, tree.Argument]]:
    frame = function.instance.frames[0]
    for span in frame.definition.annotations:
        if not MENTIONED.search(span.source.text, span.start, span.end):
            continue
        for argument in parse_annotation(span).arguments:
            if argument.path[0].name in ("derivative", "inverse") and argument.modification:
                yield frame, argument


def _setting(argument: tree.Argument) -> tree.Expression | None:
    return argument.modification.value if argument.modification else None


def _reference(name: str, like: tree.Argument) -> tree.Reference:
    return tree.Reference(like.span, (tree.Part(like.span, name),))


def _with_defaults(function: Function, frame: Frame, scope: Scope) -> Scope:
    """The scope of the function's text, with a local for each input."""
    scope = replace(scope, frame=frame)
    for member in function.inputs:
        binding = member.full_modifier.value
        if member.name not in scope.locals and binding:
            scope.locals[member.name] = replace(scope, frame=binding.frame).evaluate(binding.expression)
    return scope


def _with_derivative(
    function: Function, frame: Frame, annotation: tree.Argument, inputs: Inputs, trace: Trace
) -> Trace:
    """`derivative = g`: g takes the inputs and then the rate of each Real input, and gives the rates of the results.

    It is linear in those rates, so its derivatives in them are the Jacobian. An input under `noDerivative` follows
    from the others, so g has its share already. One under `zeroDerivative` is outside what g can say.
    """
    assert annotation.modification
    derivative = annotation.modification.value
    restricted: dict[str, str] = {}
    for restriction in annotation.modification.arguments:
        setting = _setting(restriction)
        if restriction.path[0].name == "order" and getattr(setting, "value", 1) != 1:
            raise Untraceable
        if isinstance(setting, tree.Reference):
            restricted[str(setting)] = restriction.path[0].name
    if not isinstance(derivative, tree.Reference):
        raise EqdslError("this is not the name of a function", annotation.span, "write derivative = name")
    extended = inputs.copy()
    rate_slots: dict[int, int] = {}  # for each slot of the inputs, that of its rate
    for name, term in inputs.terms.items():
        if name not in restricted and inputs.slots_of(name) and _has_rate(term):
            extended.add_like(_rate_of(name), name, map_leaves(term, _zeros))
            rate_slots.update(zip(inputs.slots_of(name), extended.slots_of(_rate_of(name)), strict=True))

    def rates_of_results(scope: Scope) -> list[Term]:
        scope = _with_defaults(function, frame, scope)
        names = [member.name for member in function.inputs]
        for name in list(names):
            term = scope.locals[name]
            if name not in restricted and _has_rate(term):
                scope.locals.setdefault(_rate_of(name), map_leaves(term, _zeros))
                names.append(_rate_of(name))
        arguments = tuple(_reference(name, annotation) for name in names)
        return scope.outputs(tree.Call(annotation.span, derivative, arguments, {}))

    rates = extended.trace(rates_of_results, len(trace.exprs))
    types = [value.type for term in trace.results for value in leaves(term) for _ in range(size_of(value))]
    real_results = [index for index, type in enumerate(types) if type == REAL]
    if len(rates.exprs) != len(real_results):
        raise EqdslError(f"'{derivative}' must give the rate of each Real result", annotation.span, "match its outputs")
    if rates.captured:
        raise Untraceable
    values = [trace.exprs[index] for index in real_results]
    outside = {
        index for name in inputs.terms if restricted.get(name) == "zeroDerivative" for index in inputs.slots_of(name)
    }
    at_rest = {slot(index): ZERO for index in range(inputs.size, extended.size)}
    columns = []
    for index in range(inputs.size):
        if index in rate_slots:
            columns.append(replace_all(rates.exprs, {**at_rest, slot(rate_slots[index]): ONE}))
        elif index in outside:
            columns.append(calculus.derivatives(values, {index: ONE}))
        else:
            columns.append([ZERO] * len(values))
    exprs = list(trace.exprs)
    for index, annotated in zip(real_results, _annotated(function.member.name, values, columns), strict=True):
        exprs[index] = annotated
    return replace(trace, exprs=exprs)


def _rate_of(name: str) -> str:
    return f"der({name})"


def _has_rate(term: Term) -> bool:
    return any(value.type == REAL for value in leaves(term))


def _zeros(value: Value) -> Value:
    return Value(np.zeros((1, *value.shape)), value.type)


def _annotated(name: str, values: list[Expr], columns: list[list[Expr]]) -> list[Expr]:
    """The values with this Jacobian, given column by column over the slots of the inputs."""
    inputs = [slot(index) for index in range(len(columns))]
    by_rows = [column[row] for row in range(len(values)) for column in columns]
    slopes = substitute(by_rows, [slot(len(values) + index) for index in range(len(inputs))])
    callee = Annotated(name, Exprs(slopes), len(values))
    return [call(callee, [*values, *inputs], output) for output in range(len(values))]


def _with_inverse(function: Function, frame: Frame, annotation: tree.Argument, inputs: Inputs, trace: Trace) -> Trace:
    """`inverse(x = g(y, ...))`: the result y solves g(y, ...) = x. That gives its derivatives, if g is a formula."""
    assert annotation.modification
    if len(trace.exprs) != 1 or len(function.outputs) != 1:
        raise Untraceable
    result = function.outputs[0].name
    extended = inputs.copy()
    extended.add(result, trace.results[0], always_varies=True)
    for inverse in annotation.modification.arguments:
        name = inverse.path[0].name
        formula = _setting(inverse)
        if formula is None or name not in inputs.terms or len(inputs.slots_of(name)) != 1:
            continue
        back = extended.trace(lambda scope, g=formula: [_with_defaults(function, frame, scope).evaluate(g)], 1)  # type: ignore[misc]
        if back.captured or holds_a_loop(back.exprs):
            continue
        residual = back.exprs[0] - slot(inputs.slots_of(name)[0])
        slots = [*map(slot, range(inputs.size)), trace.exprs[0]]
        return replace(trace, exprs=as_solution(function.member.name, [residual], [inputs.size], slots).values)
    raise Untraceable
