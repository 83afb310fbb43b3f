"""The external functions of the Standard Library that have an implementation here. No external code is ever run."""

from __future__ import annotations

from collections.abc import Mapping

from eqdsl.flatten.builtins.external_call import ExternalCall, Implementation
from eqdsl.flatten.builtins.linear_algebra import LAPACK, LAPACK_ROUTINES, LINEAR_ALGEBRA_REMEDY, MATRICES
from eqdsl.flatten.builtins.lookup_tables.functions import TABLE_FUNCTIONS
from eqdsl.flatten.builtins.lookup_tables.standard_library import STANDARD_TABLES
from eqdsl.flatten.classes import lookup
from eqdsl.flatten.classes.members import Member
from eqdsl.flatten.evaluate import run_checks
from eqdsl.flatten.refusals import EXTERNAL_REMEDY, unsupported
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import FALSE, INTEGER, ONE, STRING, TRUE, Term, Value, constant
from eqdsl.ir.model import OriginRole
from eqdsl.syntax import tree

UTILITIES = "Modelica.Utilities"
LESS, EQUAL, GREATER = range(1, 4)  # the literals of Modelica.Utilities.Types.Compare


def call(member: Member, arguments: Mapping[str, Term], scope: Scope, node: tree.Call) -> list[Term]:
    """The outputs of a function that has an `external` clause. An input with a default may be missing."""
    name = lookup.full_name(member.resolved)
    if name not in IMPLEMENTATIONS:
        remedy = LINEAR_ALGEBRA_REMEDY if name.startswith(LAPACK) else EXTERNAL_REMEDY
        raise unsupported(f"the external function '{node.function}'", node.span, remedy)
    return list(IMPLEMENTATIONS[name](ExternalCall(member, arguments, scope, node)))


def _print(call: ExternalCall) -> list[Value]:
    """Shows as a warning, the first time that it is reached."""
    text = call.value("string", rank=0, default=constant("", STRING))
    if any(str(row).strip() for row in text.data):
        run_checks.emit(FALSE, text, OriginRole.WARNING, call.scope, call.span)
    return []


def _error(call: ExternalCall) -> list[Value]:
    run_checks.emit(FALSE, call.value("string", rank=0), OriginRole.ERROR, call.scope, call.span)
    return []


def _length(call: ExternalCall) -> list[Value]:
    return [constant(len(call.text("string")), INTEGER)]


def _substring(call: ExternalCall) -> list[Value]:
    first = max(call.whole_number("startIndex"), 1)
    last = max(call.whole_number("endIndex"), 0)
    return [constant(call.text("string")[first - 1 : last], STRING)]


def _compare(call: ExternalCall) -> list[Value]:
    first = call.text("string1")
    second = call.text("string2")
    if not call.whole_number("caseSensitive", default=TRUE):
        first = first.lower()
        second = second.lower()
    order = EQUAL
    if first != second:
        order = LESS if first < second else GREATER
    type = call.function.package.members["result"].resolved.primitive
    assert type
    return [constant(order, type)]


def _skip_white_space(call: ExternalCall) -> list[Value]:
    text = call.text("string")
    rest = text[max(call.whole_number("startIndex", default=ONE), 1) - 1 :]
    return [constant(len(text) - len(rest.lstrip()) + 1, INTEGER)]


IMPLEMENTATIONS: dict[str, Implementation] = {
    **TABLE_FUNCTIONS,
    **STANDARD_TABLES,
    f"{UTILITIES}.Streams.print": _print,
    f"{UTILITIES}.Streams.error": _error,
    f"{UTILITIES}.Strings.length": _length,
    f"{UTILITIES}.Strings.substring": _substring,
    f"{UTILITIES}.Strings.compare": _compare,
    f"{UTILITIES}.Strings.Advanced.skipWhiteSpace": _skip_white_space,
    f"{MATRICES}.LU": LAPACK_ROUTINES["dgetrf"],
    **{f"{LAPACK}.{name}": routine for name, routine in LAPACK_ROUTINES.items()},
}
