"""What a dotted, subscripted name evaluates to.

A name is followed part by part. `rows` holds the elements of the current instance that are selected so far: its first
axis runs over the rows of the scope, and the others are the dimensions that the name has gathered.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from eqdsl.base.arrays import Array, Indices
from eqdsl.base.diagnostics import EqdslError, Span, suggest
from eqdsl.flatten.classes import lookup
from eqdsl.flatten.classes.members import INTERFACE_KINDS, Instance, Member
from eqdsl.flatten.evaluate import subscripts
from eqdsl.flatten.instances import bindings, components, static
from eqdsl.flatten.instances.inner_outer import inner_of
from eqdsl.flatten.instances.split import Split
from eqdsl.flatten.state.built import Built, Composite, Leaf
from eqdsl.flatten.state.scope import RowsDiffer, Scope
from eqdsl.flatten.values import BOOLEAN, INTEGER, REAL, UNASSIGNED, Record, Shape, Term, Type, Value, constant, uniform
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import TIME
from eqdsl.syntax import tree

Parts = tuple[tree.Part, ...]


class Absent(EqdslError):
    """The name runs through a conditional component that is switched off."""


class Unready(EqdslError):
    """A declaration in a function uses one that has not been read yet."""

    def __init__(self, member: Member, span: Span) -> None:
        super().__init__(f"'{member.name}' is defined through itself", span, "give it a value of its own")
        self.member = member


def evaluate(reference: tree.Reference, scope: Scope) -> Term:
    parts = reference.parts
    first = parts[0]
    if not reference.is_global:
        if first.name in scope.locals and _holds(scope.locals[first.name], parts):
            _warn_if_unassigned(first, scope)
            return _within_local(scope.locals[first.name], parts, scope)
        if lookup.lookup(first.name, scope.frame) is None:
            return _undeclared(reference, scope)
    member, rest = lookup.find(reference, scope.frame)
    if member.is_class:
        return _from_type(member, rest, reference.span)
    if member.frame.instance in scope.calls:
        raise Unready(member, reference.span)
    member = inner_of(member)
    from_member_on = parts[len(parts) - len(rest) - 1 :]
    owner = member.frame.instance
    if scope.instance.is_package and scope.instance.count < owner.count:
        raise Split.wholly(owner)  # each element of the array needs this local package for itself
    return _select(member, scope.rows_in(owner), from_member_on, scope)


def _warn_if_unassigned(part: tree.Part, scope: Scope) -> None:
    """Its NaN does not always show: `while k < 20` would make no pass. Other tools start such a variable at zero."""
    local = scope.locals[part.name]
    if isinstance(local, Value) and local.data is UNASSIGNED:
        message = f"'{part.name}' is used before it is assigned, so it is undefined"
        scope.context.findings.warn(message, part.span, "give it a value in its declaration")


def _undeclared(reference: tree.Reference, scope: Scope) -> Value:
    if str(reference) != "time":
        raise lookup.unknown_name(reference.parts[0], scope.frame, "name", tuple(scope.locals))
    if scope.calls:
        raise EqdslError("a function does not know the time", reference.span, "pass it as an input")
    return scope.context.symbols.built_in(TIME)


def literals(type: Type) -> Value:
    """All values of an enumeration."""
    return Value(np.arange(1.0, len(type.literals) + 1)[np.newaxis], type)


def _from_type(member: Member, rest: Parts, span: Span) -> Value:
    """A literal of an enumeration, or all values of an enumeration or of Boolean."""
    type = member.resolved.primitive
    if type == BOOLEAN and not rest:
        return Value(np.array([[0.0, 1.0]]), BOOLEAN)
    if member.resolved.kind == "function":
        raise EqdslError(
            f"the function '{member.name}' is not a value", span, "call it, with its arguments in brackets"
        )
    if not type or not type.literals:
        raise EqdslError(f"'{member.name}' is a class, not a value", span, "declare a component of it")
    if not rest:
        return literals(type)
    if len(rest) > 1 or rest[0].name not in type.literals:
        remedy = suggest(rest[0].name, type.literals) or f"choose from {', '.join(type.literals)}"
        raise EqdslError(f"{type.name} has no '{rest[-1].name}'", span, remedy)
    return constant(type.literals.index(rest[0].name) + 1, type)


def _select(member: Member, rows: Indices, parts: Parts, scope: Scope) -> Term:
    """Follows the parts, of which the first names this member."""
    part = parts[0]
    built = components.build(scope.context, member)
    if built is None:
        raise Absent(f"'{part.name}' is switched off by its condition", part.span, "use it only in connect")
    if member.is_conditional and not scope.in_connect:
        message = f"'{part.name}' exists only if its condition holds, so Modelica allows it only in connect"
        scope.context.findings.warn(message, part.span, "connect it to a protected connector, and use that")
    return _select_in(built, rows, parts, scope)


def _select_in(built: Built, rows: Indices, parts: Parts, scope: Scope) -> Term:
    part = parts[0]
    if isinstance(built, Leaf) and len(parts) > 1:
        message = f"'{part.name}' is {built.type.name} and has no '{parts[1].name}'"
        raise EqdslError(message, parts[1].span, "remove this part of the name")
    if scope.stands_for_others and isinstance(built, Leaf):
        _require_alike(built, scope)
    if not built.shape and not part.subscripts:  # the common case, and much faster
        if isinstance(built, Composite):
            return _inside(built.instances[0], rows + built.row, parts, scope)
        if built.has_symbols:
            return Value(rows + built.node, built.type, True)
    chosen = subscripts.read(part.subscripts, built.shape, scope)
    if any(subscript.symbolic for subscript in chosen):
        whole = _select_in(built, rows, (replace(part, subscripts=()), *parts[1:]), scope)
        return subscripts.indexed(whole, chosen, rows.ndim - 1, scope, part.span)
    offsets = subscripts.offsets_of(chosen, built.shape)
    if isinstance(built, Leaf):
        return _elements(built, rows, offsets, scope)
    return _components(built, rows, offsets, parts, scope)


def _require_alike(leaf: Leaf, scope: Scope) -> None:
    """A trace serves all elements of an array of components only if it reads nothing in which they may differ."""
    if leaf.instance.count == 1 or not leaf.variable.size:
        return
    value = leaf.symbols if leaf.has_symbols else bindings.parameter_value(scope.context, leaf)
    if scope.algebra.variability(value) > Variability.COUNT:
        raise RowsDiffer
    known = static.peek(scope.context, value)
    if (known != known[:1]).any():
        raise RowsDiffer


def _components(array: Composite, rows: Indices, offsets: Indices, parts: Parts, scope: Scope) -> Term:
    """Follows the parts into these elements of an array of components."""
    is_split = bool(array.instances and array.instances[0].path[-1].index)
    if not array.instances or (is_split and not offsets.size):
        return Value(np.zeros((1, *rows.shape[1:], *offsets.shape[1:])), INTEGER)
    if not is_split:
        return _inside(array.instances[0], subscripts.outer_sum(rows * math.prod(array.shape), offsets), parts, scope)
    picked = uniform(offsets)
    terms = [_inside(array.instances[offset], rows, parts, scope) for offset in picked.flat]
    if not picked.ndim:
        return terms[0]
    return _arranged(terms, rows.ndim, picked.shape, scope, parts[0].span)


def _arranged(terms: list[Term], axis: int, shape: Shape, scope: Scope, span: Span) -> Term:
    """The terms as an array of this shape, whose dimensions start at `axis`."""

    def stacked(arrays: list[Array]) -> Array:
        if len({array.shape for array in arrays}) > 1:
            raise EqdslError("the elements of this array differ in size", span, "name one element at a time")
        own = arrays[0].shape
        return np.stack(arrays, axis).reshape(*own[:axis], *shape, *own[axis:])

    return scope.algebra.combine(terms, stacked, span)


def _inside(instance: Instance, rows: Indices, parts: Parts, scope: Scope) -> Term:
    """Follows the parts after the first, which named this instance."""
    if len(parts) == 1:
        return _whole(instance, rows, parts[0], scope)
    part = parts[1]
    member = lookup.member_or_error(instance, part)
    if member.is_class and member.resolved.primitive:
        return _from_type(member, parts[2:], part.span)
    if member.is_class:
        if len(parts) == 2:
            raise EqdslError(f"'{part.name}' is a class, not a value", part.span, "name one of its members")
        return _inside(member.package, np.zeros_like(rows), parts[1:], scope)
    if member.protected:
        raise EqdslError(f"'{part.name}' is protected", part.span, "make it public to use it from outside")
    inner = inner_of(member)
    if inner is not member:
        rows = rows // (instance.count // inner.frame.instance.count)
    return _select(inner, rows, parts[1:], scope)


def _whole(instance: Instance, rows: Indices, part: tree.Part, scope: Scope) -> Record:
    assert instance.definition
    type = Type(instance.definition.name)
    if instance.kind not in INTERFACE_KINDS:
        return Record({}, rows.shape[1:], type, is_model=True)
    fields = {}
    for member in instance.order:
        if built := components.build(scope.context, member):
            fields[member.name] = _select_in(built, rows, (tree.Part(part.span, member.name),), scope)
    return Record(fields, rows.shape[1:], type)


def _elements(leaf: Leaf, rows: Indices, offsets: Indices, scope: Scope) -> Value:
    size = math.prod(leaf.shape)
    if leaf.has_symbols:
        return Value(subscripts.outer_sum(leaf.node + rows * size, offsets), leaf.type, True)
    whole = bindings.parameter_value(scope.context, leaf)
    if len(whole.data) == 1:
        rows = np.zeros_like(rows[:1])
    value = whole._replace(data=whole.data.ravel()[subscripts.outer_sum(rows * size, offsets)])
    if leaf.type != REAL or scope.calls or (value.shape and leaf.variable in scope.context.symbols.data_tables):
        return value
    # A Real constant without a unit may have any unit. But pi is a plain number.
    if leaf.variable.unit or (value.data != math.pi).any():
        return scope.algebra.with_unit(value, leaf.variable.unit)
    return value


def _holds(local: Term, parts: Parts) -> bool:
    """Whether a local has what the name means. For a model it has only the variables that an algorithm assigns."""
    for part in parts[1:]:
        if not isinstance(local, Record) or not local.is_model:
            break
        if part.name not in local.fields:
            return False
        local = local.fields[part.name]
    return True


def _within_local(term: Term, parts: Parts, scope: Scope) -> Term:
    term = subscripts.subscripted(term, parts[0].subscripts, scope)
    for part in parts[1:]:
        term = subscripts.subscripted(subscripts.field_of(term, part), part.subscripts, scope, len(term.shape))
    return term
