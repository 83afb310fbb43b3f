"""assert and terminate, as conditions that must hold during the run."""

from __future__ import annotations

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.evaluate import operators, run_checks, subscripts
from eqdsl.flatten.instances import static
from eqdsl.flatten.refusals import Unsupported
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import BOOLEAN, FALSE, STRING, TRUE, Value, constant, describe
from eqdsl.ir.model import OriginRole
from eqdsl.syntax import tree

ARGUMENT_NAMES = {"assert": ("condition", "message", "level"), "terminate": ("message",)}
OPTIONAL_ARGUMENTS = {"level"}


def call_clause(call: tree.Call, scope: Scope) -> None:
    """A call that stands alone, as an equation or a statement."""
    name = str(call.function)
    if name == "assert":
        _assert(_arguments(call), scope.without_events(), call.span)
    elif name == "terminate":
        message = _message(_arguments(call)["message"], scope.without_events())
        run_checks.emit(FALSE, message, OriginRole.TERMINATE, scope, call.span)
    else:
        scope.outputs(call)


def _arguments(call: tree.Call) -> dict[str, tree.Expression]:
    names = ARGUMENT_NAMES[str(call.function)]
    required = [name for name in names if name not in OPTIONAL_ARGUMENTS]
    arguments = dict(zip(names, call.arguments, strict=False)) | call.named
    if len(call.arguments) > len(names) or not set(required) <= set(arguments) <= set(names):
        remedy = f"write {call.function}({', '.join(required)})"
        raise EqdslError(f"wrong arguments for {call.function}", call.span, remedy)
    return arguments


def _assert(arguments: dict[str, tree.Expression], scope: Scope, span: Span) -> None:
    algebra = scope.algebra
    condition = scope.condition(arguments["condition"])
    is_error = _is_error(arguments.get("level"), scope)
    message_node = arguments["message"]
    if not isinstance(message_node, tree.Literal) and static.decided(condition, scope, span):
        return  # the message is evaluated only where the assertion can fail
    message = _message(message_node, scope.under(algebra.negate(condition)))
    is_always_error = static.decided(is_error, scope, span)
    if is_always_error is None:
        run_checks.emit(condition, message, OriginRole.ERROR, scope.under(is_error), span)
        run_checks.emit(condition, message, OriginRole.WARNING, scope.under(algebra.negate(is_error)), span)
    else:
        run_checks.emit(condition, message, OriginRole.ERROR if is_always_error else OriginRole.WARNING, scope, span)


def _is_error(level: tree.Expression | None, scope: Scope) -> Value:
    if level is None:
        return TRUE
    chosen = scope.value(level)
    if chosen.type.name != "AssertionLevel" or chosen.shape:
        raise EqdslError("this is not a level", level.span, "write AssertionLevel.warning or .error")
    error = constant(chosen.type.literals.index("error") + 1, chosen.type)
    return scope.algebra.apply("eq", BOOLEAN, chosen, error)


def _message(node: tree.Expression, scope: Scope) -> Value:
    """A part of a message that cannot be worked out beforehand shows as it is written."""
    if isinstance(node, tree.Binary) and all(link.operator == "+" for link in node.chain()):
        first, *others = [node.chain()[0].left, *(link.right for link in node.chain())]
        message = _message(first, scope)
        for other in others:
            message = operators.arithmetic("+", message, _message(other, scope), scope, node.span)
        return message
    try:
        message = scope.value(node)
    except (Unsupported, subscripts.Outside):
        return constant(node.span.text, STRING)
    if message.type != STRING or message.shape:
        remedy = "put it in quotes, or convert a number with String(x)"
        raise EqdslError(f"a message must be text, not {describe(message)}", node.span, remedy)
    return message
