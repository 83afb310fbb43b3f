"""Calls: finds what a call names, reads its arguments, and checks their units."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Array
from eqdsl.base.bundled import library_folder
from eqdsl.base.diagnostics import EqdslError, LimitError, Span, counted, suggest
from eqdsl.flatten.builtins import externals, points, table
from eqdsl.flatten.classes import lookup, modifiers
from eqdsl.flatten.classes.members import Member
from eqdsl.flatten.classes.predefined import refuse_external
from eqdsl.flatten.evaluate import references, subscripts
from eqdsl.flatten.functions import compiling, flow
from eqdsl.flatten.functions.bodies import Arguments, Function, FunctionType
from eqdsl.flatten.functions.tracing import map_values
from eqdsl.flatten.instances import bindings, components
from eqdsl.flatten.instances.inner_outer import inner_of
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.built import Composite
from eqdsl.flatten.state.output import Category, Emitted
from eqdsl.flatten.state.rows import gather_rows
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import REAL, Record, Shape, Term, Value, spread
from eqdsl.ir.model import Origin, OriginRole
from eqdsl.syntax import tree


def outputs(node: tree.Call, scope: Scope) -> list[Term]:
    """All results of a call of a built-in, a function or a record's constructor."""
    reference = node.function
    first = reference.parts[0]
    passed = _passed_function(reference, scope)
    if passed:
        return _call(passed, node, scope)
    member = None
    if not reference.is_global or len(reference.parts) > 1:
        member = lookup.lookup(first.name, scope.frame)
    is_redefined = member is not None and member.is_class and member.resolved.kind == "function"
    if str(reference) in table.BUILT_INS and not is_redefined:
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
    type = member.resolved.primitive
    if type and type.literals and len(node.arguments) == 1 and not rest:
        return [subscripts.subscripted(references.literals(type), node.arguments, scope)]
    if rest or member.resolved.kind not in ("function", "record"):
        message = f"'{reference}' is a {member.resolved.kind}, not a function"
        raise EqdslError(message, reference.span, "call a function")
    if "partial" in member.resolved.prefixes:
        raise EqdslError(f"'{reference}' is partial", reference.span, "redeclare it with a complete function")
    return _call(Function(member), node, scope)


def _through_components(
    member: Member, rest: tuple[tree.Part, ...], scope: Scope
) -> tuple[Member, tuple[tree.Part, ...]]:
    """Follows `world.gravity(r)` to the function as that component has it."""
    while rest and (member.is_class or not scope.in_design) and not member.resolved.primitive:
        if member.is_class:
            holder = member.package
        else:
            built = components.build(scope.context, inner_of(member))
            if not isinstance(built, Composite) or built.shape or built.instances[0].count > 1:
                raise unsupported("a function of a component in an array", rest[0].span, "put it in a package")
            holder = built.instances[0]
        member = lookup.member_or_error(holder, rest[0])
        rest = rest[1:]
    return member, rest


def _passed_function(reference: tree.Reference, scope: Scope) -> Function | None:
    """The function that a name stands for, if it names an input that is a function."""
    if reference.is_global or reference.parts[1:]:
        return None
    term = scope.locals.get(reference.parts[0].name)
    if isinstance(term, Record) and isinstance(term.type, FunctionType):
        return Function(term.type.member, term.fields)
    return None


def _call(function: Function, node: tree.Call, scope: Scope) -> list[Term]:
    arguments = _arguments(function, node, scope)
    for frame in function.instance.frames:
        if frame.definition.external:
            return _external(frame.definition.external, function, arguments, node, scope)
    _check_depth(function, node, scope)
    inner = replace(
        scope, locals={}, events=False, calls=(*scope.calls, function.instance), assigned=frozenset(), end=None
    )
    if not scope.calls:
        inner.budget = [0]
    flow.spend(inner, node.span)
    emitted_before = len(scope.context.output.emitted)
    try:
        shape = _vectorised_shape(function.inputs, arguments)
        if shape:
            results = [_map_over(function, arguments, shape, inner, node)]
        else:
            results = compiling.results(function, arguments, inner, node)
    except EqdslError as error:
        if not scope.calls:
            error.add_context("in this call", node.span)
        raise
    if scope.calls or function.is_record:
        return results
    _move_library_checks(scope.context.output.emitted, emitted_before, node.span)
    return _with_declared_units(function, arguments, results, scope)


def _move_library_checks(emitted: list[Emitted], first: int, call: Span) -> None:
    """A range check of the bundled library is shown at the user's call, since its own line serves all calls."""
    for index in range(first, len(emitted)):
        item = emitted[index]
        span = item.origin.span
        if item.category == Category.CHECKS and span and _is_bundled(span) and not _is_bundled(call):
            emitted[index] = item._replace(origin=item.origin._replace(span=call))


def _is_bundled(span: Span) -> bool:
    return Path(span.source.path).is_relative_to(library_folder())


def _check_depth(function: Function, node: tree.Call, scope: Scope) -> None:
    if scope.calls.count(function.instance) >= limits.limit("nesting") - len(set(scope.calls)):
        raise LimitError(f"'{node.function}' calls itself without a fixed end", node.span, "use a loop instead")
    limits.check("nesting", len(scope.calls), "the depth of calls", node.span)


def _arguments(function: Function, node: tree.Call | tree.PartialCall, scope: Scope) -> Arguments:
    """The arguments by name, with those that were bound when the function was passed."""
    inputs = {member.name: member for member in function.inputs if member.name not in function.bound}
    names = list(inputs)
    positional = node.arguments if isinstance(node, tree.Call) else ()
    if len(positional) > len(names):
        message = f"{node.function} takes {counted(len(names), 'argument')}, not {len(positional)}"
        raise EqdslError(message, node.span, f"its inputs are {', '.join(names) or 'none'}")
    given = dict(zip(names, positional, strict=False))
    for name, argument in node.named.items():
        if name in given:
            raise EqdslError(f"'{name}' is given twice", argument.span, "remove one")
        if name not in names:
            remedy = suggest(name, names) or f"its inputs are {', '.join(names)}"
            raise EqdslError(f"{node.function} has no input '{name}'", argument.span, remedy)
        given[name] = argument
    arguments = {name: (term, node.span) for name, term in function.bound.items()}
    for name, argument in given.items():
        if inputs[name].resolved.kind == "function":
            arguments[name] = _function_argument(inputs[name], argument, scope), argument.span
        else:
            arguments[name] = scope.evaluate(argument), argument.span
    if isinstance(node, tree.Call):
        for name, member in inputs.items():
            if name not in given and member.resolved.kind == "function" and (default := member.full_modifier.value):
                place = replace(scope, frame=default.frame, locals={})
                arguments[name] = _function_argument(member, default.expression, place), node.span
    return arguments


def _function_argument(declared: Member, argument: tree.Expression, scope: Scope) -> Record:
    """A function as a value: a record of the inputs that are bound, whose type names the function."""
    reference = argument.function if isinstance(argument, tree.PartialCall) else argument
    remedy = "write the name of a function, or 'function f(a = 1)' to give some of its inputs"
    if not isinstance(reference, tree.Reference):
        raise EqdslError(f"the input '{declared.name}' needs a function", argument.span, remedy)
    function = _passed_function(reference, scope)
    if function is None:
        member, rest = _through_components(*lookup.find(reference, scope.frame, "function"), scope)
        if rest or not member.is_class or member.resolved.kind != "function" or "partial" in member.resolved.prefixes:
            raise EqdslError(f"'{reference}' is not a complete function", argument.span, remedy)
        function = Function(member)
    bound = dict(function.bound)
    if isinstance(argument, tree.PartialCall):
        bound = {name: term for name, (term, _) in _arguments(function, argument, scope).items()}
    if fault := Function(function.member, bound).order_misfit(Function(declared)):
        message = f"'{reference}' does not fit the input '{declared.name}': {fault}"
        scope.context.findings.warn(message, argument.span, "declare them in the same order")
    return Record(bound, (), FunctionType.of(function))


def _external(
    external: tree.External, function: Function, arguments: Arguments, node: tree.Call, scope: Scope
) -> list[Term]:
    name = external.function or function.member.name
    if external.language != "builtin" or name not in table.BUILT_INS:
        return externals.call(function.member, {name: term for name, (term, _) in arguments.items()}, scope, node)
    named = [node.named[member.name] for member in function.inputs if member.name in node.named]
    return [table.evaluate(name, tree.Call(node.span, node.function, (*node.arguments, *named), {}), scope)]


def _vectorised_shape(inputs: list[Member], arguments: Arguments) -> Shape:
    """The extra dimensions, if a function of scalars is called on arrays."""
    shape: Shape = ()
    for member in inputs:
        if member.name in arguments:
            term, span = arguments[member.name]
            extra = term.shape[: max(0, len(term.shape) - len(member.sizes()))]
            if shape and extra and extra != shape:
                raise EqdslError("the array arguments differ in size", span, "give them the same size")
            shape = shape or extra
    return shape


def _map_over(function: Function, arguments: Arguments, shape: Shape, scope: Scope, node: tree.Call) -> Term:
    """Calls a function on each element of its array arguments, as further rows."""
    size = math.prod(shape)
    rows = len(scope)
    if not size:
        return Value(np.zeros((1, *shape)), REAL)

    def element_rows(data: Array) -> Array:
        return spread(data, rows).reshape(rows * size, *data.shape[1 + len(shape) :])

    def repeated_rows(data: Array) -> Array:
        return data if len(data) == 1 else np.repeat(data, size, axis=0)

    inner = scope.repeated(size)
    for name, (term, _) in arguments.items():
        has_extra_dimensions = len(term.shape) > len(function.instance.members[name].sizes())
        inner.locals[name] = term.map(element_rows if has_extra_dimensions else repeated_rows)

    def first_result(part: Scope) -> Term:
        given = {name: (part.locals[name], span) for name, (_, span) in arguments.items()}
        results = compiling.results(function, given, replace(part, locals={}), node)
        if not results:
            raise EqdslError(f"'{node.function}' has no output", node.span, "call it on one element at a time")
        return results[0]

    result = gather_rows(inner, first_result, node.span)
    return result.map(lambda data: spread(data, rows * size).reshape(rows, *shape, *data.shape[1:]))


def _with_declared_units(function: Function, arguments: Arguments, results: list[Term], scope: Scope) -> list[Term]:
    """Inputs and outputs are unit-checked. A body is not, so that a correlation can be written as printed."""
    context = scope.context

    def unit_of(member: Member) -> str:
        return bindings.text_attribute(context, modifiers.merge(member.full_modifier, member.resolved.modifier), "unit")

    def with_unit(value: Value, unit: str) -> Value:
        if value.type != REAL:
            return value
        return Value(context.arena.with_unit(context.algebra.nodes(value), unit), REAL, True)

    for name, (term, span) in arguments.items():
        if isinstance(term, Value) and term.symbolic and term.type == REAL and term.data.size:
            given = term._replace(data=term.data.ravel()[:1])
            wanted = with_unit(given, unit_of(function.instance.members[name]))
            origin = Origin(span, OriginRole.ARGUMENT, name)
            context.output.emit(Category.UNITS, context.algebra.pair(wanted, given, span), origin)
    declared = []
    for member, term in zip(function.outputs, results, strict=False):
        unit = "" if function.derivative_in else unit_of(member)
        declared.append(map_values(term, partial(with_unit, unit=unit)))
    return declared
