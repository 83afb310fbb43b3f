"""Calls: built-ins, record constructors, and functions, which are inlined."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, LimitError, Span, counted, suggest
from eqdsl.flatten.builtins import points, table
from eqdsl.flatten.classes import lookup, modifiers
from eqdsl.flatten.classes.members import Instance, Member
from eqdsl.flatten.classes.predefined import refuse_external
from eqdsl.flatten.evaluate import references, subscripts
from eqdsl.flatten.functions import declarations, statements
from eqdsl.flatten.instances import bindings, components
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.built import Composite
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.rows import gather_rows
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import REAL, Record, Shape, Term, Value, spread
from eqdsl.ir.model import Origin
from eqdsl.syntax import tree

Arguments = dict[str, tuple[Term, Span]]


def outputs(node: tree.Call, scope: Scope) -> list[Term]:
    reference = node.function
    first = reference.parts[0]
    member = None if reference.is_global and not reference.parts[1:] else lookup.lookup(first.name, scope.frame)
    if str(reference) in table.BUILT_INS and not (member and member.is_class and member.resolved.kind == "function"):
        return [table.evaluate(first.name, node, scope)]
    if first.name in table.REFUSED and (member is None or first.name == "Clock"):
        raise unsupported(table.REFUSED[first.name], node.span)
    if member is None and not reference.is_global:
        raise lookup.unknown_name(first, scope.frame, "function", tuple(table.BUILT_INS))
    member, rest = lookup.find(reference, scope.frame, "function")
    member, rest = _through_components(member, rest, scope)
    if not member.is_class:
        return [points.value_at(node, scope)]
    refuse_external(member.resolved, node.span)
    if (type := member.resolved.primitive) and type.literals and len(node.arguments) == 1 and not rest:
        return [subscripts.subscripted(references.literals(type), node.arguments, scope)]
    if rest or member.resolved.kind not in ("function", "record"):
        raise EqdslError(
            f"'{reference}' is a {member.resolved.kind}, not a function", reference.span, "call a function"
        )
    if "partial" in member.resolved.prefixes:
        raise EqdslError(f"'{reference}' is partial", reference.span, "redeclare it with a complete function")
    return _call(member, node, scope)


def _through_components(
    member: Member, rest: tuple[tree.Part, ...], scope: Scope
) -> tuple[Member, tuple[tree.Part, ...]]:
    """Follows `world.gravity(r)` to the function as that component has it."""
    while rest and (member.is_class or not scope.in_design) and not member.resolved.primitive:
        holder = member.package if member.is_class else None
        if holder is None:
            built = components.build(scope.context, references.inner_of(member))
            if not isinstance(built, Composite) or built.shape or built.instances[0].count > 1:
                raise unsupported("a function of a component in an array", rest[0].span, "put it in a package")
            holder = built.instances[0]
        member, rest = lookup.member_or_error(holder, rest[0]), rest[1:]
    return member, rest


def _call(member: Member, node: tree.Call, scope: Scope) -> list[Term]:
    function, is_record = member.package, member.resolved.kind == "record"
    inputs = [m for m in function.order if (_is_field(m) if is_record else "input" in m.element.prefixes)]
    arguments = _arguments(inputs, node, scope)
    for frame in function.frames:
        if external := frame.definition.external:
            return [_external(external, member, inputs, node, scope)]
    if scope.calls.count(function) >= limits.limit("nesting") - len(set(scope.calls)):
        raise LimitError(f"'{node.function}' calls itself without a fixed end", node.span, "use a for loop instead")
    limits.check("nesting", len(scope.calls), "the depth of calls", node.span)
    inner = replace(scope, locals={}, events=False, calls=(*scope.calls, function), assigned=frozenset(), end=None)
    inner.budget = scope.budget if scope.calls else [0]
    statements.spend(inner, node.span)
    try:
        if shape := _vectorised_shape(inputs, arguments):
            results = [_map_over(function, is_record, arguments, shape, inner, node)]
        else:
            results = _inline(function, is_record, arguments, inner, node)
    except EqdslError as error:
        if not scope.calls:
            error.add_context("in this call", node.span)
        raise
    if scope.calls or is_record:
        return results
    return _with_declared_units(function, arguments, results, scope)


def _is_field(member: Member) -> bool:
    return not member.protected and not member.element.prefixes & {"constant", "final"}


def _arguments(inputs: list[Member], node: tree.Call, scope: Scope) -> Arguments:
    names = [member.element.name for member in inputs]
    if len(node.arguments) > len(names):
        message = f"{node.function} takes {counted(len(names), 'argument')}, not {len(node.arguments)}"
        raise EqdslError(message, node.span, f"its inputs are {', '.join(names) or 'none'}")
    given = dict(zip(names, node.arguments, strict=False))
    for name, argument in node.named.items():
        if name not in names or name in given:
            message = f"'{name}' is given twice" if name in given else f"{node.function} has no input '{name}'"
            raise EqdslError(message, argument.span, suggest(name, names) or f"its inputs are {', '.join(names)}")
        given[name] = argument
    return {name: (scope.evaluate(argument), argument.span) for name, argument in given.items()}


def _external(external: tree.External, member: Member, inputs: list[Member], node: tree.Call, scope: Scope) -> Term:
    name = external.function or member.element.name
    if external.language != "builtin" or name not in table.BUILT_INS:
        what = f"the external {external.language} function '{node.function}'"
        raise unsupported(what, node.span, "write the function in Modelica")
    named = [node.named[m.element.name] for m in inputs if m.element.name in node.named]
    return table.evaluate(name, tree.Call(node.span, node.function, (*node.arguments, *named), {}), scope)


def _vectorised_shape(inputs: list[Member], arguments: Arguments) -> Shape:
    """The extra dimensions, if a function of scalars is called on arrays."""
    shape: Shape = ()
    for member in inputs:
        if member.element.name in arguments:
            term, span = arguments[member.element.name]
            extra = term.shape[: max(0, len(term.shape) - len(member.sizes()))]
            if shape and extra and extra != shape:
                raise EqdslError("the array arguments differ in size", span, "give them the same size")
            shape = shape or extra
    return shape


def _map_over(
    function: Instance, is_record: bool, arguments: Arguments, shape: Shape, scope: Scope, node: tree.Call
) -> Term:
    size, rows = math.prod(shape), len(scope)
    if not size:
        return Value(np.zeros((1, *shape)), REAL)
    inner = scope.repeated(size)
    for name, (term, _) in arguments.items():
        if len(term.shape) > len(function.members[name].sizes()):
            inner.locals[name] = term.map(lambda d: spread(d, rows).reshape(rows * size, *d.shape[1 + len(shape) :]))
        else:
            inner.locals[name] = term.map(lambda data: data if len(data) == 1 else np.repeat(data, size, axis=0))

    def one(part: Scope) -> Term:
        given = {name: (part.locals[name], span) for name, (_, span) in arguments.items()}
        results = _inline(function, is_record, given, replace(part, locals={}), node)
        if not results:
            raise EqdslError(f"'{node.function}' has no output", node.span, "call it on one element at a time")
        return results[0]

    result = gather_rows(inner, one, node.span)
    return result.map(lambda data: spread(data, rows * size).reshape(rows, *shape, *data.shape[1:]))


def _inline(function: Instance, is_record: bool, arguments: Arguments, scope: Scope, node: tree.Call) -> list[Term]:
    scope.locals.update({name: term for name, (term, _) in arguments.items()})
    declarations.declare_all(
        function, lambda m: arguments.get(m.element.name) or _default(m, scope, is_record, node), scope
    )
    if is_record:
        return [declarations.as_record(function, scope)]
    for frame, section in function.sections("equation"):
        raise EqdslError(
            f"the function {frame.definition.name} has equations", section.span, "write 'algorithm' and ':='"
        )
    results = [member for member in function.order if "output" in member.element.prefixes]
    blank = {
        m.element.name: scope.locals[m.element.name]
        for m in results
        if m.resolved.primitive and not m.full_modifier.value
    }
    for frame, section in function.sections("algorithm"):
        statements.execute(section.body, replace(scope, frame=frame))
    for name, term in blank.items():
        if scope.locals[name] is term and 0 not in term.shape:
            raise EqdslError(
                f"the output '{name}' is never assigned",
                function.members[name].element.span,
                f"add {name} := ...",
            )
    return [scope.locals[member.element.name] for member in results]


def _default(member: Member, scope: Scope, is_record: bool, node: tree.Call) -> tuple[Term | None, Span]:
    if binding := member.full_modifier.value:
        own = binding.frame.instance is member.frame.instance
        place = replace(scope, frame=binding.frame, locals=scope.locals if own else {})
        return place.evaluate(binding.expression), binding.expression.span
    if is_record or "input" in member.element.prefixes:
        name = member.element.name
        raise EqdslError(f"{node.function} needs its input '{name}'", node.span, f"add the argument {name}")
    return None, member.element.span


def _with_declared_units(function: Instance, arguments: Arguments, results: list[Term], scope: Scope) -> list[Term]:
    """Inputs and outputs are unit-checked. A body is not, so that a correlation can be written as printed."""
    context = scope.context

    def declared(member: Member, term: Term) -> Term:
        if isinstance(term, Record):
            return term._replace(fields={name: declared(member, field) for name, field in term.fields.items()})
        if term.type != REAL:
            return term
        unit = bindings.text_attribute(context, modifiers.merge(member.full_modifier, member.resolved.modifier), "unit")
        return Value(context.arena.with_unit(context.algebra.nodes(term), unit), REAL, True)

    for name, (term, span) in arguments.items():
        if isinstance(term, Value) and term.symbolic and term.type == REAL and term.data.size:
            first = term._replace(data=term.data.ravel()[:1])
            wanted = declared(function.members[name], first)
            assert isinstance(wanted, Value)
            context.output.emit(
                Category.UNITS, context.algebra.pair(wanted, first, span), Origin(span, "argument", name)
            )
    members = [member for member in function.order if "output" in member.element.prefixes]
    return [declared(member, term) for member, term in zip(members, results, strict=False)]
