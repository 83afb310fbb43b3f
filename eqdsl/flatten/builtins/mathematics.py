"""The built-in functions of numbers, and the conversions between types (Modelica 3.6, sections 3.7.1 to 3.7.3)."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from functools import partial

from eqdsl.flatten.builtins.arguments import MANY, BuiltIn, Call
from eqdsl.flatten.evaluate import events
from eqdsl.flatten.instances import static
from eqdsl.flatten.text import RunText, text_value
from eqdsl.flatten.values import (
    BOOLEAN,
    INTEGER,
    REAL,
    STRING,
    ZERO,
    Type,
    Value,
    common_type,
    constant,
    describe,
    uniform,
)
from eqdsl.ir.arena import PLAIN_NUMBER, Variability
from eqdsl.ir.operations import OPERATIONS, Operation

STRING_OPTIONS = ("significantDigits", "minimumLength", "leftJustified", "format")
DEFAULT_DIGITS = 6
MAX_WIDTH = 1000  # of a number as text
NUMBER_FORMAT = re.compile(r"[-+ #0]*\d{0,3}(\.\d{0,3})?[eEfgGdi]")


def _elementary(operation: Operation, call: Call) -> Value:
    values = call.numbers()
    if operation.exponent is not None:
        values[0] = events.overshoot_safe(values[0], constant(operation.exponent, REAL), call.scope)
    return call.apply(operation.name, REAL, *values)


def _abs(call: Call) -> Value:
    value = call.number(0)
    return call.apply("abs", value.type, value)


def _sign(call: Call) -> Value:
    return call.apply("sign", INTEGER, call.number(0))


def _rounded_down(call: Call, value: Value, type: Type) -> Value:
    return events.floor(value, type, call.scope, call.span)


def _rounded_up(call: Call, value: Value, type: Type) -> Value:
    negated = call.apply("neg", value.type, value)
    return call.apply("neg", type, _rounded_down(call, negated, type))


def _rounded_to_zero(call: Call, value: Value, type: Type) -> Value:
    down = _rounded_down(call, value, type)
    return call.apply("if", type, call.apply("lt", BOOLEAN, down, ZERO), _rounded_up(call, value, type), down)


Rounding = Callable[[Call, Value, Type], Value]


def _rounded(rounding: Rounding, type: Type, call: Call) -> Value:
    return rounding(call, call.number(0), type)


def _whole_quotient(rounding: Rounding, call: Call, dividend: Value, divisor: Value) -> Value:
    ratio = call.apply("div", REAL, dividend, divisor)
    if ratio.symbolic:
        ratio = call.scope.algebra.with_unit(ratio, PLAIN_NUMBER)
    return rounding(call, ratio, common_type([dividend, divisor], call.span))


def _div(call: Call) -> Value:
    return _whole_quotient(_rounded_to_zero, call, *call.numbers())


def _remainder(rounding: Rounding, call: Call) -> Value:
    dividend, divisor = call.numbers()
    whole = _whole_quotient(rounding, call, dividend, divisor)
    return call.apply("sub", whole.type, dividend, call.apply("mul", whole.type, whole, divisor))


def _ordinal(call: Call) -> Value:
    value = call.value(0)
    if not value.type.literals:
        raise call.error(f"Integer() takes an enumeration, not {describe(value)}", "integer(x) rounds a Real down")
    return value._replace(type=INTEGER)


def _string(call: Call) -> Value:
    """A value that can change without a new compilation is printed only when a check fails."""
    value = call.array(0, rank=0)
    if value.type == STRING:
        return value
    if call.scope.algebra.variability(value) > Variability.COUNT:
        return text_value([RunText((node,)) for node in value.data.tolist()])
    numbers = static.peek(call.scope.context, value).tolist()
    if value.type == BOOLEAN:
        texts = ["true" if number else "false" for number in numbers]
    elif value.type.literals:
        names = dict(enumerate(value.type.literals, start=1))
        texts = [names.get(number, "?") for number in numbers]
    else:
        pattern = _number_format(call, value.type)
        texts = [pattern % number if math.isfinite(number) else str(number) for number in numbers]
    width = _option(call, "minimumLength", 0)
    if _option(call, "leftJustified", True):
        return text_value([text.ljust(width) for text in texts])
    return text_value([text.rjust(width) for text in texts])


def _number_format(call: Call, type: Type) -> str:
    if "format" in call.options:
        given = str(uniform(call.scope.value(call.options["format"]).data))
        if not NUMBER_FORMAT.fullmatch(given):
            raise call.error(
                f'"{given}" is not a format for a number', 'write it as in C without the %, such as "8.3f"'
            )
        return f"%{given}"
    if type == INTEGER:
        return "%d"
    return f"%.{_option(call, 'significantDigits', DEFAULT_DIGITS)}g"


def _option(call: Call, name: str, default: int) -> int:
    if name not in call.options:
        return default
    value = call.scope.value(call.options[name])
    if value.shape or value.type not in (INTEGER, BOOLEAN):
        raise call.error(f"'{name}' cannot be {describe(value)}")
    number = int(uniform(static.numbers(value, call.scope, call.span, f"'{name}'")))
    return min(max(number, 0), MAX_WIDTH)


MATHEMATICAL_FUNCTIONS = {
    **{
        name: BuiltIn(partial(_elementary, operation), operation.arity, operation.arity)
        for name, operation in OPERATIONS.items()
        if operation.is_elementary
    },
    "atan2": BuiltIn(partial(_elementary, OPERATIONS["atan2"]), 2, 2),
    "abs": BuiltIn(_abs, 1, 1),
    "sign": BuiltIn(_sign, 1, 1),
    "floor": BuiltIn(partial(_rounded, _rounded_down, REAL), 1, 1),
    "integer": BuiltIn(partial(_rounded, _rounded_down, INTEGER), 1, 1),
    "ceil": BuiltIn(partial(_rounded, _rounded_up, REAL), 1, 1),
    "div": BuiltIn(_div, 2, 2),
    "rem": BuiltIn(partial(_remainder, _rounded_to_zero), 2, 2),
    "mod": BuiltIn(partial(_remainder, _rounded_down), 2, 2),
    "Integer": BuiltIn(_ordinal, 1, 1),
    "String": BuiltIn(_string, 1, MANY, options=STRING_OPTIONS),
}
