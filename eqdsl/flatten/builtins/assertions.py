"""assert and terminate, as conditions that must hold during the run."""

from __future__ import annotations

import numpy as np

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.instances import static
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.text import RunText, pieces_of
from eqdsl.flatten.values import BOOLEAN, FALSE, STRING, TRUE, Value, constant, describe, uniform
from eqdsl.ir.model import Origin
from eqdsl.syntax import tree


def call_clause(call: tree.Call, scope: Scope) -> None:
    """A call that stands alone, as an equation or a statement."""
    name = str(call.function)
    names = {"assert": ("condition", "message", "level"), "terminate": ("message",)}.get(name)
    if names is None:
        scope.outputs(call)
        return
    given = dict(zip(names, call.arguments, strict=False)) | call.named
    if len(call.arguments) > len(names) or not set(names[:2]) <= set(given) <= set(names):
        raise EqdslError(f"wrong arguments for {name}", call.span, f"write {name}({', '.join(names[:2])})")
    quiet = scope.without_events()
    text = quiet.value(given["message"])
    if text.type != STRING or text.shape:
        raise EqdslError(f"a message must be text, not {describe(text)}", given["message"].span, "put it in quotes")
    if name == "terminate":
        return emit(FALSE, uniform(text.data).item(), "terminate", scope, call.span)
    level = "error"
    if "level" in given:
        chosen = scope.value(given["level"])
        if chosen.type.name != "AssertionLevel":
            raise EqdslError("this is not a level", given["level"].span, "write AssertionLevel.warning or .error")
        is_error = scope.algebra.apply("eq", BOOLEAN, chosen, constant(2, chosen.type))
        level = "warning" if static.decided(is_error, scope, call.span) is False else "error"
    return emit(quiet.condition(given["condition"]), uniform(text.data).item(), level, scope, call.span)


def emit(condition: Value, message: str | RunText, level: str, scope: Scope, span: Span) -> None:
    """Emits a check that the condition holds wherever the scope is reached."""
    algebra = scope.algebra
    holds = algebra.apply("or", BOOLEAN, algebra.negate(scope.reached()), condition)
    if not holds.symbolic and np.all(holds.data):
        return
    texts = [""]
    numbers = []
    for piece in pieces_of(message):
        if isinstance(piece, str):
            texts[-1] += piece
        else:
            numbers.append(piece)
            texts.append("")
    shown = TRUE
    for number in reversed(numbers):
        if len(number.data) != len(scope):
            number = number.map(lambda data: data[:1])
        shown = algebra.pair(number, shown)
    origin = Origin(span, level, "...".join(texts), scope.in_when, tuple(texts))
    scope.context.output.emit(Category.CHECKS, algebra.pair(holds, shown), origin)
