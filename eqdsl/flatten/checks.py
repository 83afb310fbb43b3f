"""assert and terminate, as conditions that must hold during the run."""

from __future__ import annotations

import re

import numpy as np

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten import expressions, functions
from eqdsl.flatten.scope import Scope
from eqdsl.flatten.values import BOOLEAN, EITHER, FALSE, STRING, TRUE, Value, constant, describe, uniform
from eqdsl.ir.model import Origin
from eqdsl.syntax import tree

SHOWN = re.compile("\0(\\d+)\0")


def call_clause(call: tree.Call, scope: Scope) -> None:
    """A call that stands alone, as an equation or a statement."""
    name = str(call.function)
    names = {"assert": ("condition", "message", "level"), "terminate": ("message",)}.get(name)
    if names is None:
        functions.outputs(call, scope)
        return
    given = dict(zip(names, call.arguments, strict=False)) | call.named
    if len(call.arguments) > len(names) or not set(names[:2]) <= set(given) <= set(names):
        raise EqdslError(f"wrong arguments for {name}", call.span, f"write {name}({', '.join(names[:2])})")
    quiet = expressions.without_events(scope)
    text = expressions.value(given["message"], quiet)
    if text.type != STRING or text.shape:
        raise EqdslError(f"a message must be text, not {describe(text)}", given["message"].span, "put it in quotes")
    if name == "terminate":
        return emit(FALSE, uniform(text.data).item(), "terminate", scope, call.span)
    level = "error"
    if "level" in given:
        chosen = expressions.value(given["level"], scope)
        if chosen.type.name != "AssertionLevel":
            raise EqdslError("this is not a level", given["level"].span, "write AssertionLevel.warning or .error")
        is_error = scope.builder.apply("eq", BOOLEAN, chosen, constant(2, chosen.type))
        level = "warning" if expressions.decided(is_error, scope, call.span) is False else "error"
    return emit(expressions.condition(given["condition"], quiet), uniform(text.data).item(), level, scope, call.span)


def emit(condition: Value, message: str, level: str, scope: Scope, span: Span) -> None:
    builder = scope.builder
    holds = builder.apply("or", BOOLEAN, builder.negate(scope.reached()), condition)
    if not holds.symbolic and np.all(holds.data):
        return
    shown, message = TRUE, message.replace(EITHER, " or ")
    for index in reversed(SHOWN.findall(message)):
        value = builder.shown[int(index)]
        shown = builder.pair(value if len(value.data) in (1, len(scope)) else value.map(lambda data: data[:1]), shown)
    builder.emit("checks", builder.pair(holds, shown), Origin(span, level, SHOWN.sub("\0", message), scope.in_when))
