"""The operators for derivatives, events and connections (Modelica 3.6, sections 3.7.4 and 3.7.5)."""

from __future__ import annotations

import numpy as np

from eqdsl.flatten.builtins.arguments import BuiltIn, Call
from eqdsl.flatten.evaluate import events
from eqdsl.flatten.instances.split import Split
from eqdsl.flatten.state.built import NO_NODE
from eqdsl.flatten.state.scope import Connections
from eqdsl.flatten.values import (
    BOOLEAN,
    INTEGER,
    MAX_DIMENSIONS,
    ONE,
    REAL,
    STRING,
    ZERO,
    Term,
    Value,
    constant,
    describe,
    values_in,
)
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import BLEND, TERMINAL, Flag


def _der(call: Call) -> Value:
    value = call.number(0)
    if call.scope.calls:
        raise call.error("der() cannot be used in a function", "pass the derivative as an input")
    if call.scope.algebra.variability(value) == Variability.DISCRETE and value.type != REAL:
        raise call.error(f"der() needs a Real, not {describe(value)}", "declare it as Real")
    if not value.symbolic:
        return Value(np.zeros_like(value.data), REAL)
    return call.apply("der", REAL, value)


def _pre(call: Call) -> Value:
    value = call.variable(0)
    if call.scope.algebra.variability(value) <= Variability.PARAMETER:
        return value
    return events.pre(call.scope.context, value)


def _edge(call: Call) -> Value:
    level = call.scope.condition(call.nodes[0], MAX_DIMENSIONS)
    return call.apply("and", BOOLEAN, level, call.scope.algebra.negate(_pre(call)))


def _change(call: Call) -> Value:
    return call.scope.algebra.negate(call.apply("eq", BOOLEAN, call.value(0), _pre(call)))


def _initial(call: Call) -> Value:
    return call.scope.at_start()


def _terminal(call: Call) -> Value:
    return call.scope.context.symbols.built_in(TERMINAL, BOOLEAN)


def _sample(call: Call) -> Value:
    values = call.numbers()
    if len(values) < 2 or call.scope.algebra.variability(values[1]) > Variability.DISCRETE:
        raise call.error("a clocked sample() is not supported", "write sample(start, interval) with parameters")
    start, interval = values
    if start.shape or interval.shape or call.scope.calls:
        raise call.error("sample() takes two single numbers, outside functions")
    if call.scope.algebra.variability(start) == Variability.CONTINUOUS:
        message = "the start of this sample() varies in time, so its instants move"
        call.scope.context.findings.warn(message, call.span, "give the first instant as a parameter")
    return events.sample(start, interval, call.scope, call.span)


def _no_event(call: Call) -> Term:
    return call.scope.without_events().evaluate(call.nodes[0])


def _last_argument(call: Call) -> Term:
    return call.term(-1)


def _homotopy(call: Call) -> Value:
    """At either end of the blend only one side is used, so the other may be undefined there."""
    algebra = call.scope.algebra
    actual, simplified = call.numbers()
    blend = call.scope.context.symbols.built_in(BLEND)
    if simplified.symbolic:
        simplified = algebra.with_unit(simplified, "")
    difference = call.apply("sub", REAL, actual, simplified)
    mixed = call.apply("add", REAL, simplified, call.apply("mul", REAL, blend, difference))
    on_the_way = call.apply("if", REAL, algebra.less(ZERO, blend), mixed, simplified)
    return call.apply("if", REAL, algebra.less(blend, ONE), on_the_way, actual)


def _semi_linear(call: Call) -> Value:
    x, positive_slope, negative_slope = call.numbers()
    slope = call.apply("if", REAL, call.apply("le", BOOLEAN, ZERO, x), positive_slope, negative_slope)
    return call.apply("mul", REAL, x, slope)


def _connections(call: Call) -> Connections:
    connections = call.scope.context.connections
    if connections is None:
        message = "this operator cannot decide a size or a connection, since it needs all connections"
        raise call.error(message, "use a parameter here")
    return connections


def _stream_of(call: Call) -> tuple[Value, Value, Value]:
    """A stream variable, the value that enters its connector, and that connector's flow."""
    own = call.variable(0)
    connections = _connections(call)
    symbols = call.scope.context.arena.symbol_of(own.data)
    if (symbols >= len(connections.flow)).any() or (connections.flow[symbols] == NO_NODE).any():
        raise call.error("this operator needs a stream variable of a connector", "declare it with 'stream'")
    return own, own._replace(data=connections.entering[symbols]), own._replace(data=connections.flow[symbols])


def _in_stream(call: Call) -> Value:
    _, entering, _ = _stream_of(call)
    return entering


def _actual_stream(call: Call) -> Value:
    own, entering, flow = _stream_of(call)
    return call.apply("if", REAL, call.apply("lt", BOOLEAN, ZERO, flow), entering, own)


def _cardinality(call: Call) -> Value:
    """In how many connections a connector stands. Any one of its variables tells."""
    connector = call.term(0)
    counts = _connections(call).counts
    result = np.zeros((1, *connector.shape))
    for variable in values_in(connector):
        leaf = None
        if variable.symbolic and variable.data.size:
            leaf = call.scope.context.symbols.leaf_at(variable.data.item(0))
        if leaf and Flag.CONNECTOR in leaf.variable.flags:
            own = counts[call.scope.context.arena.symbol_of(variable.data)]
            result = np.maximum(result, own.reshape(len(own), *connector.shape, -1).max(axis=-1))
        elif leaf or isinstance(connector, Value):
            raise call.error("cardinality() needs a connector", "name one, as in cardinality(port)")
    return Value(result, INTEGER)


def _instance_name(call: Call) -> Value:
    instance = call.scope.instance
    if instance.is_batched:
        raise Split(instance, call.scope.rows)
    model_name = instance.lineage()[-1].frames[0].definition.name
    return constant(".".join([model_name, *(step.label() for step in instance.path)]), STRING)


SPECIAL_OPERATORS = {
    "der": BuiltIn(_der, 1, 1),
    "pre": BuiltIn(_pre, 1, 1),
    "edge": BuiltIn(_edge, 1, 1),
    "change": BuiltIn(_change, 1, 1),
    "initial": BuiltIn(_initial, 0, 0),
    "terminal": BuiltIn(_terminal, 0, 0),
    "sample": BuiltIn(_sample, 1, 2, names=("start", "interval")),
    "noEvent": BuiltIn(_no_event, 1, 1),
    "smooth": BuiltIn(_last_argument, 2, 2),
    "pure": BuiltIn(_last_argument, 1, 1),
    "homotopy": BuiltIn(_homotopy, 2, 2, names=("actual", "simplified")),
    "semiLinear": BuiltIn(_semi_linear, 3, 3),
    "inStream": BuiltIn(_in_stream, 1, 1),
    "actualStream": BuiltIn(_actual_stream, 1, 1),
    "cardinality": BuiltIn(_cardinality, 1, 1),
    "getInstanceName": BuiltIn(_instance_name, 0, 0),
}
