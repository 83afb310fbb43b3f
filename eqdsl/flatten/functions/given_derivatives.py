"""The annotations `derivative` and `inverse`, which say what the derivatives of a function are.

A smooth formula is differentiated exactly without them. They are used where differentiating the statements can
mislead: in a function that iterates, and in a model's own function that has branches.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.classes.members import Frame
from eqdsl.flatten.functions.bodies import Arguments, Function
from eqdsl.flatten.functions.tracing import Inputs, Trace, Traces, map_values, scalars
from eqdsl.flatten.state.scope import Scope, Untraceable
from eqdsl.flatten.values import REAL, Term, Value, values_in
from eqdsl.ir import calculus
from eqdsl.ir.callees.compiled import substitute
from eqdsl.ir.callees.given_slopes import Annotated
from eqdsl.ir.callees.loop import holds_a_loop
from eqdsl.ir.callees.routine import opaque
from eqdsl.ir.callees.solution import as_solution
from eqdsl.ir.expressions import ONE, ZERO, Expr, Exprs, call, replace_all, slot
from eqdsl.syntax import tree
from eqdsl.syntax.parse import parse_annotation

MENTIONED = re.compile(r"\b(derivative|inverse)\s*[(=]")  # most annotations are long, and need not be parsed


def annotated_trace(function: Function, inputs: Inputs, read: Callable[[], Trace]) -> Trace:
    """The trace that `read` makes of a function, with the derivatives that its annotations give."""
    found = list(_annotations(function))
    if not found:
        return read()
    # Working out the derivatives of its loops is wasted if an annotation gives them all.
    annotated = Traces.of(inputs.scope).annotated
    gives_all = not any("zeroDerivative" in _restrictions(annotation).values() for _, annotation in found)
    if gives_all:
        annotated.add(function.instance)
    try:
        trace = read()
    finally:
        annotated.discard(function.instance)
    iterates = holds_a_loop(trace.exprs)
    for frame, annotation in found:
        honoured = _honour(function, frame, annotation, inputs, trace, iterates)
        if honoured:
            return honoured
    return read() if gives_all and iterates else trace


def _honour(
    function: Function, frame: Frame, annotation: tree.Argument, inputs: Inputs, trace: Trace, iterates: bool
) -> Trace | None:
    # Other tools use a library's derivative only in time, so it has had less testing than its function.
    is_own = not annotation.span.source.path.endswith(".mo")
    is_derivative = annotation.path[0].name == "derivative"
    if not iterates and not (is_derivative and is_own and any(map(calculus.switches, trace.exprs))):
        return None
    values = opaque(function.member.name, trace.exprs) if iterates else trace.exprs
    try:
        if is_derivative:
            return replace(trace, exprs=_with_derivative(function, frame, annotation, inputs, trace, values))
        return replace(trace, exprs=_with_inverse(function, frame, annotation, inputs, trace, values))
    except Untraceable:
        return None
    except EqdslError as error:
        if is_own:
            cause = error.diagnostics[0]
            message = f"this annotation is not used: {cause.message}"
            inputs.scope.context.findings.warn(message, annotation.span, cause.remedy)
        return None


def own_results(function: Function, arguments: Arguments, scope: Scope) -> list[Term] | None:
    """The derivative of f often calls f for the solution. That call is answered by the results of f itself."""
    differentiated = Traces.of(scope).differentiated
    if not differentiated or function.instance not in differentiated:
        return None
    own_inputs, results = differentiated[function.instance]
    if any(name not in arguments and values.symbolic for name in own_inputs for values in values_in(own_inputs[name])):
        return None
    for name, (term, _) in arguments.items():
        for given, own in zip(values_in(term), values_in(own_inputs[name]), strict=False):
            if given.symbolic != own.symbolic or not np.array_equal(given.data, own.data):
                return None
    return results


def has_annotation(function: Function) -> bool:
    return any(_annotations(function))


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


def _restrictions(annotation: tree.Argument) -> dict[str, str]:
    """For each input that is left out of a derivative, `noDerivative` or `zeroDerivative`."""
    restrictions = {}
    if annotation.modification and annotation.path[0].name == "derivative":
        for argument in annotation.modification.arguments:
            setting = _setting(argument)
            if isinstance(setting, tree.Reference):
                restrictions[str(setting)] = argument.path[0].name
    return restrictions


def _with_derivative(
    function: Function, frame: Frame, annotation: tree.Argument, inputs: Inputs, trace: Trace, values: list[Expr]
) -> list[Expr]:
    """`derivative = g`: g takes the inputs and then the rate of each Real input, and gives the rates of the results.

    It is linear in those rates, so it gives a column of the Jacobian for each. An input under `noDerivative` follows
    from the others, so g has its share already. One under `zeroDerivative` is outside what g can say.
    """
    restrictions = _restrictions(annotation)
    # The slots are the results, then the inputs, and then their rates.
    extended = Inputs(inputs.scope)
    for index, term in enumerate(trace.results):
        extended.add(_result_name(index), term, always_varies=True)
    extended.extend(inputs)
    operand_count = extended.size
    rate_slots: dict[int, int] = {}  # for each slot of the trace, that of its rate
    for name, term in inputs.terms.items():
        if name not in restrictions and inputs.slots_of(name) and _has_rate(term):
            extended.add_like(_rate_of(name), name, map_values(term, _zeros))
            rate_slots.update(zip(inputs.slots_of(name), extended.slots_of(_rate_of(name)), strict=True))
    rates = extended.trace(partial(_call_derivative, function, frame, annotation), len(values))
    if trace.captured or rates.captured:
        raise Untraceable
    types = [value.type for value in _scalars_of(trace)]
    real_rates = [rate for rate, value in zip(rates.exprs, _scalars_of(rates), strict=True) if value.type == REAL]
    if len(real_rates) != types.count(REAL):
        raise EqdslError("the derivative must give the rate of each Real result", annotation.span, "match its outputs")
    remaining = iter(real_rates)
    all_rates = [next(remaining) if type == REAL else ZERO for type in types]

    input_slots = [slot(index) for index in range(len(values), operand_count)]
    held = [name for name in inputs.terms if restrictions.get(name) == "zeroDerivative"]
    at_rest = {slot(index): ZERO for index in range(operand_count, extended.size)}
    columns = []
    for index in range(inputs.size):
        if index in rate_slots:
            columns.append(replace_all(all_rates, {**at_rest, slot(rate_slots[index]): ONE}))
        elif any(index in inputs.slots_of(name) for name in held):
            columns.append(substitute(calculus.derivatives(trace.exprs, {index: ONE}), input_slots))
        else:
            columns.append([ZERO] * len(values))
    slopes = Exprs(column[row] for row in range(len(values)) for column in columns)
    callee = Annotated(function.member.name, slopes, len(values))
    return [call(callee, [*values, *map(slot, range(inputs.size))], output) for output in range(len(values))]


def _call_derivative(function: Function, frame: Frame, annotation: tree.Argument, scope: Scope) -> list[Term]:
    assert annotation.modification
    derivative = annotation.modification.value
    orders = (_setting(each) for each in annotation.modification.arguments if each.path[0].name == "order")
    if any(getattr(order, "value", None) != 1 for order in orders):
        raise Untraceable  # higher derivatives follow from the first
    if not isinstance(derivative, tree.Reference):
        raise EqdslError("this is not the name of a function", annotation.span, "write derivative = name")
    scope = _with_defaults(function, frame, scope)
    own_inputs = {member.name: scope.locals[member.name] for member in function.inputs}
    names = list(own_inputs)
    for name, term in own_inputs.items():
        if name not in _restrictions(annotation) and _has_rate(term):
            scope.locals.setdefault(_rate_of(name), map_values(term, _zeros))
            names.append(_rate_of(name))
    arguments = tuple(_reference(name, annotation) for name in names)
    results = [scope.locals[_result_name(index)] for index in range(len(function.outputs))]
    differentiated = Traces.of(scope).differentiated
    differentiated[function.instance] = own_inputs, results
    try:
        return scope.outputs(tree.Call(annotation.span, derivative, arguments, {}))
    finally:
        del differentiated[function.instance]


def _scalars_of(trace: Trace) -> list[Value]:
    return [scalar for term in trace.results for value in values_in(term) for scalar in scalars(value)]


def _result_name(index: int) -> str:
    return f"$result {index}"


def _rate_of(name: str) -> str:
    return f"der({name})"


def _has_rate(term: Term) -> bool:
    return any(value.type == REAL for value in values_in(term))


def _zeros(value: Value) -> Value:
    return Value(np.zeros((1, *value.shape)), value.type)


def _with_inverse(
    function: Function, frame: Frame, annotation: tree.Argument, inputs: Inputs, trace: Trace, values: list[Expr]
) -> list[Expr]:
    """`inverse(x = g(y, ...))`: the result y solves g(y, ...) = x. That gives its derivatives, if g is a formula."""
    assert annotation.modification
    if trace.captured or len(values) != 1 or len(function.outputs) != 1:
        raise Untraceable
    result = function.outputs[0].name
    extended = Inputs(inputs.scope)
    extended.extend(inputs)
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
        slots = [*map(slot, range(inputs.size)), values[0]]
        return as_solution(function.member.name, [residual], [inputs.size], slots).values
    raise Untraceable
