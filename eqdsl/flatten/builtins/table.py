"""Modelica's built-in functions and operators."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from eqdsl.base.diagnostics import EqdslError, counted
from eqdsl.flatten.builtins.arguments import MANY, BuiltIn, Call
from eqdsl.flatten.builtins.arrays import ARRAY_BUILT_INS
from eqdsl.flatten.evaluate import events
from eqdsl.flatten.instances import static
from eqdsl.flatten.instances.split import Split
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.text import RunText
from eqdsl.flatten.values import BOOLEAN, INTEGER, REAL, STRING, Term, Type, Value, common_type, constant, describe
from eqdsl.ir.arena import PLAIN_NUMBER, Variability
from eqdsl.ir.model import BLEND, INITIAL, TERMINAL
from eqdsl.ir.operations import OPERATIONS
from eqdsl.syntax import tree

ZERO = constant(0, INTEGER)
CLOCKED = [
    "Clock",
    "previous",
    "hold",
    "subSample",
    "superSample",
    "shiftSample",
    "backSample",
    "noClock",
    "interval",
    "firstTick",
]
REFUSED = {
    **{name: f"the clock operator {name}()" for name in CLOCKED},
    **{name: f"{name}()" for name in ("delay", "spatialDistribution", "cardinality", "rooted")},
    **{name: f"the state machine operator {name}()" for name in ("transition", "initialState", "activeState")},
    "Connections": "an overconstrained connection",
}


def _elementwise(op: str, type: Type | None, call: Call) -> Value:
    values = call.numbers()
    if op == "sqrt":
        values = [events.overshoot_safe(values[0], constant(0.5, REAL), call.scope)]
    return call.apply(op, type or common_type(values, call.span), *values)


def _floor(call: Call, value: Value, type: Type) -> Value:
    return events.floor(value, type, call.scope, call.span)


def _ceil(call: Call, value: Value, type: Type) -> Value:
    return call.apply("neg", type, _floor(call, call.apply("neg", value.type, value), type))


def _quotient(truncate: bool, remainder: bool, call: Call) -> Value:
    x, y = call.numbers()
    type = common_type([x, y], call.span)
    ratio = call.apply("div", REAL, x, y)
    if ratio.symbolic:
        ratio = ratio._replace(data=call.scope.context.arena.with_unit(ratio.data, PLAIN_NUMBER))
    whole = _floor(call, ratio, type)
    if truncate:
        whole = call.apply("if", type, call.apply("lt", BOOLEAN, whole, ZERO), _ceil(call, ratio, type), whole)
    return call.apply("sub", type, x, call.apply("mul", type, whole, y)) if remainder else whole


def _der(call: Call) -> Value:
    value = call.number(0)
    if call.scope.calls:
        raise call.error("der() cannot be used in a function", "pass the derivative as an input")
    if call.scope.algebra.variability(value) == Variability.DISCRETE and value.type != REAL:
        raise call.error(f"der() needs a Real, not {describe(value)}", "declare it as Real")
    return call.apply("der", REAL, value) if value.symbolic else Value(np.zeros_like(value.data), REAL)


def _variable(call: Call) -> Value:
    """The variable itself, even where an algorithm has assigned to it."""
    scope = call.scope
    loops = {name: term for name, term in scope.locals.items() if name not in scope.assigned}
    value = replace(scope, locals=loops).value(call.nodes[0])
    if not value.symbolic or (scope.context.arena.symbol_of(value.data) < 0).any() or scope.calls:
        raise call.error("this operator needs a variable of the model", "give the expression a variable of its own")
    return value


def _pre(call: Call) -> Value:
    context = call.scope.context
    value = _variable(call)
    return value if context.algebra.variability(value) <= Variability.PARAMETER else events.pre(context, value)


def _edge(call: Call) -> Value:
    level = call.scope.condition(call.nodes[0], max_rank=1)
    return call.apply("and", BOOLEAN, level, call.scope.algebra.negate(_pre(call)))


def _change(call: Call) -> Value:
    return call.scope.algebra.negate(call.apply("eq", BOOLEAN, call.value(0), _pre(call)))


def _sample(call: Call) -> Value:
    context, values = call.scope.context, call.numbers()
    if len(values) < 2 or context.algebra.variability(values[1]) > Variability.DISCRETE:
        raise call.error("a clocked sample() is not supported", "write sample(start, interval) with parameters")
    if values[0].shape or values[1].shape or call.scope.calls:
        raise call.error("sample() takes two single numbers, outside functions")
    return events.sample(values[0], values[1], call.scope, call.span)


def _homotopy(call: Call) -> Value:
    actual, simple = call.numbers()
    blend = call.scope.context.symbols.built_in(BLEND)
    if simple.symbolic:
        simple = simple._replace(data=call.scope.context.arena.with_unit(simple.data, ""))
    mixed = call.apply("add", REAL, simple, call.apply("mul", REAL, blend, call.apply("sub", REAL, actual, simple)))
    begun = call.apply("if", REAL, call.apply("lt", BOOLEAN, ZERO, blend), mixed, simple)
    return call.apply("if", REAL, call.apply("lt", BOOLEAN, blend, constant(1, REAL)), begun, actual)


def _semi_linear(call: Call) -> Value:
    x, positive, negative = call.numbers()
    return call.apply("mul", REAL, x, call.apply("if", REAL, call.apply("le", BOOLEAN, ZERO, x), positive, negative))


def _stream(actual: bool, call: Call) -> Value:
    context, own = call.scope.context, _variable(call)
    symbols = context.arena.symbol_of(own.data)
    if context.streams is None or (context.streams.flow[symbols] < 0).any():
        raise call.error("this operator needs a stream variable of a connector", "declare it with 'stream'")
    entering = own._replace(data=context.streams.entering[symbols])
    flow = own._replace(data=context.streams.flow[symbols])
    return call.apply("if", REAL, call.apply("lt", BOOLEAN, ZERO, flow), entering, own) if actual else entering


def _string(call: Call) -> Value:
    """A Real or varying value is printed only when a check fails."""
    value, context = call.array(0, 0), call.scope.context
    if value.type == STRING:
        return value
    if value.type != REAL and context.algebra.variability(value) <= Variability.COUNT:
        names = dict(enumerate(("false", "true")) if value.type == BOOLEAN else enumerate(value.type.literals, 1))
        numbers = static.numbers(value, call.scope, call.span, "this value").tolist()
        return Value(np.array([names.get(number, f"{number:.0f}") for number in numbers], object), STRING)
    text = np.empty(1, object)
    text[0] = RunText((value,))
    return Value(text, STRING)


def _ordinal(call: Call) -> Value:
    value = call.value(0)
    if not value.type.literals:
        raise call.error(f"Integer() takes an enumeration, not {describe(value)}", "integer(x) rounds a Real down")
    return value._replace(type=INTEGER)


def _instance_name(call: Call) -> Value:
    if call.scope.instance.is_batched:
        raise Split(call.scope.instance, call.scope.rows)
    top = instance = call.scope.instance
    while top.parent:
        top = top.parent
    return constant(".".join([top.frames[0].definition.name, *(step.label() for step in instance.path)]), STRING)


BUILT_INS: dict[str, BuiltIn] = {
    **ARRAY_BUILT_INS,
    **{
        name: (operation.arity, operation.arity, partial(_elementwise, name, REAL))
        for name, operation in OPERATIONS.items()
        if operation.is_elementary
    },
    "atan2": (2, 2, partial(_elementwise, "atan2", REAL)),
    "abs": (1, 1, partial(_elementwise, "abs", None)),
    "sign": (1, 1, partial(_elementwise, "sign", INTEGER)),
    "floor": (1, 1, lambda call: _floor(call, call.number(0), REAL)),
    "integer": (1, 1, lambda call: _floor(call, call.number(0), INTEGER)),
    "ceil": (1, 1, lambda call: _ceil(call, call.number(0), REAL)),
    "div": (2, 2, partial(_quotient, True, False)),
    "rem": (2, 2, partial(_quotient, True, True)),
    "mod": (2, 2, partial(_quotient, False, True)),
    "der": (1, 1, _der),
    "pre": (1, 1, _pre),
    "edge": (1, 1, _edge),
    "change": (1, 1, _change),
    "initial": (0, 0, lambda call: call.scope.context.symbols.built_in(INITIAL, BOOLEAN)),
    "terminal": (0, 0, lambda call: call.scope.context.symbols.built_in(TERMINAL, BOOLEAN)),
    "sample": (1, 2, _sample),
    "noEvent": (
        1,
        1,
        lambda call: call.scope.without_events().evaluate(call.nodes[0]),
    ),
    "smooth": (2, 2, lambda call: call.term(1)),
    "pure": (1, 1, lambda call: call.term(0)),
    "homotopy": (2, 2, _homotopy),
    "semiLinear": (3, 3, _semi_linear),
    "inStream": (1, 1, partial(_stream, False)),
    "actualStream": (1, 1, partial(_stream, True)),
    "Integer": (1, 1, _ordinal),
    "String": (1, MANY, _string),
    "getInstanceName": (0, 0, _instance_name),
}
ARGUMENT_NAMES = {"homotopy": ("actual", "simplified"), "sample": ("start", "interval")}


def evaluate(name: str, node: tree.Call, scope: Scope) -> Term:
    fewest, most, implementation = BUILT_INS[name]
    names = ARGUMENT_NAMES.get(name, ())[len(node.arguments) :]
    nodes = (*node.arguments, *(node.named[key] for key in names if key in node.named))
    if name != "String" and (unknown := set(node.named) - set(names)):
        raise EqdslError(f"{name} has no argument '{min(unknown)}'", node.span, "give the arguments in order")
    if not fewest <= len(nodes) <= most:
        wanted = counted(fewest, "argument") + ("" if most == fewest else " or more" if most == MANY else f" or {most}")
        raise EqdslError(f"{name} takes {wanted}, not {len(nodes)}", node.span, "check the commas")
    return implementation(Call(nodes, scope, node.span))
