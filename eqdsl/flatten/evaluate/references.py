"""What a dotted, subscripted name evaluates to."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, Span, suggest
from eqdsl.flatten.classes import lookup
from eqdsl.flatten.classes.members import INTERFACE_KINDS, Instance, Member
from eqdsl.flatten.evaluate import subscripts
from eqdsl.flatten.instances import bindings, components
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.built import Composite, Leaf
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import BOOLEAN, INTEGER, REAL, Record, Shape, Term, Type, Value, constant, uniform
from eqdsl.ir.model import TIME
from eqdsl.syntax import tree

Parts = tuple[tree.Part, ...]


class Absent(EqdslError):
    """The name runs through a conditional component that is switched off."""


class Unready(EqdslError):
    """A declaration in a function uses one that has not been read yet."""

    def __init__(self, member: Member, span: Span) -> None:
        super().__init__(f"'{member.element.name}' is defined through itself", span, "give it a value of its own")
        self.member = member


def evaluate(reference: tree.Reference, scope: Scope) -> Term:
    parts = reference.parts
    if parts[0].name in scope.locals and not reference.is_global and _holds(scope.locals[parts[0].name], parts):
        return _within_local(scope.locals[parts[0].name], parts, scope)
    if lookup.lookup(parts[0].name, scope.frame) is None and not reference.is_global:
        if str(reference) == "time":
            if scope.calls:
                raise EqdslError("a function does not know the time", reference.span, "pass it as an input")
            return scope.context.symbols.built_in(TIME)
        raise lookup.unknown_name(parts[0], scope.frame, "name", tuple(scope.locals))
    member, rest = lookup.find(reference, scope.frame)
    if member.is_class:
        return _from_type(member, rest, reference.span)
    if member.frame.instance in scope.calls:
        raise Unready(member, reference.span)
    member = inner_of(member)
    return _select(member, scope.rows_in(member.frame.instance), parts[len(parts) - len(rest) - 1 :], scope)


def literals(type: Type) -> Value:
    return Value(np.arange(1.0, len(type.literals) + 1)[None], type)


def _from_type(member: Member, rest: Parts, span: Span) -> Value:
    """A literal of an enumeration, or all of them."""
    type = member.resolved.primitive
    if type == BOOLEAN and not rest:
        return Value(np.array([[0.0, 1.0]]), BOOLEAN)
    if member.resolved.kind == "function":
        raise unsupported("a function passed as an argument", span, "call it, or make it replaceable")
    if not type or not type.literals:
        raise EqdslError(f"'{member.element.name}' is a class, not a value", span, "declare a component of it")
    if not rest:
        return literals(type)
    if rest[0].name not in type.literals or rest[1:]:
        remedy = suggest(rest[0].name, type.literals) or f"choose from {', '.join(type.literals)}"
        raise EqdslError(f"{type.name} has no '{rest[-1].name}'", span, remedy)
    return constant(type.literals.index(rest[0].name) + 1, type)


def is_outer(member: Member) -> bool:
    return "outer" in member.element.prefixes and "inner" not in member.element.prefixes


def inner_of(member: Member) -> Member:
    if not is_outer(member):
        return member
    name, ancestor = member.element.name, member.frame.instance.parent
    while ancestor:
        if name in ancestor.members and "inner" in ancestor.members[name].element.prefixes:
            return ancestor.members[name]
        ancestor = ancestor.parent
    raise EqdslError(f"there is no 'inner' {name} for this 'outer'", member.element.span, "declare one further out")


def _select(member: Member, rows: Array, parts: Parts, scope: Scope) -> Term:
    """`rows` picks elements of the member's instance, and has the shape selected so far."""
    built, part = components.build(scope.context, member), parts[0]
    if built is None:
        raise Absent(f"'{part.name}' is switched off by its condition", part.span, "use it only in connect")
    if isinstance(built, Composite) and not built.shape and not part.subscripts:
        return _inside(built.instances[0], rows + built.row if built.row else rows, parts, scope)
    if isinstance(built, Leaf) and built.node >= 0 and not (built.shape or part.subscripts or parts[1:]):
        return Value(rows + built.node, built.type, True)
    chosen = [] if not part.subscripts else subscripts.read(part.subscripts, built.shape, scope)
    if any(value.symbolic for value in chosen):
        whole = _select(member, rows, (replace(part, subscripts=()), *parts[1:]), scope)
        return subscripts.indexed(whole, chosen, rows.ndim - 1, scope, part.span)
    offsets = subscripts.offsets_of(chosen, built.shape)
    if isinstance(built, Leaf):
        if parts[1:]:
            raise EqdslError(
                f"'{part.name}' is {built.type.name} and has no '{parts[1].name}'",
                parts[1].span,
                "remove this part of the name",
            )
        return _elements(built, rows, offsets, scope)
    is_split = bool(built.instances and built.instances[0].path[-1].index)
    if not built.instances or (is_split and not offsets.size):
        return Value(np.zeros((1, *rows.shape[1:], *offsets.shape[1:])), INTEGER)
    if not is_split:
        return _inside(built.instances[0], subscripts.outer_sum(rows * math.prod(built.shape), offsets), parts, scope)
    picked = uniform(offsets)
    terms = [_inside(built.instances[k], rows, parts, scope) for k in picked.flat]
    return _arrange(terms, rows.ndim, picked.shape, scope, part.span) if picked.ndim else terms[0]


def _arrange(terms: list[Term], axis: int, shape: Shape, scope: Scope, span: Span) -> Term:
    def join(arrays: list[Array]) -> Array:
        if len({array.shape for array in arrays}) > 1:
            raise EqdslError("the elements of this array differ in size", span, "name one element at a time")
        return np.stack(arrays, axis).reshape(*arrays[0].shape[:axis], *shape, *arrays[0].shape[axis:])

    return scope.algebra.combine(terms, join, span)


def _inside(instance: Instance, rows: Array, parts: Parts, scope: Scope) -> Term:
    if not parts[1:]:
        return _whole(instance, rows, parts[0], scope)
    member = lookup.member_or_error(instance, parts[1])
    if member.is_class:
        if not parts[2:]:
            raise EqdslError(f"'{parts[1].name}' is a class, not a value", parts[1].span, "name one of its members")
        return _inside(member.package, np.zeros_like(rows), parts[1:], scope)
    if member.protected:
        raise EqdslError(f"'{parts[1].name}' is protected", parts[1].span, "make it public to use it from outside")
    if (inner := inner_of(member)) is not member:
        rows = rows // (instance.count // inner.frame.instance.count)
    return _select(inner, rows, parts[1:], scope)


def _whole(instance: Instance, rows: Array, part: tree.Part, scope: Scope) -> Record:
    assert instance.definition
    if instance.kind not in INTERFACE_KINDS:
        return Record({}, rows.shape[1:], Type(instance.definition.name), is_model=True)
    fields = {
        member.element.name: _select(member, rows, (tree.Part(part.span, member.element.name),), scope)
        for member in instance.order
        if components.build(scope.context, member) is not None
    }
    return Record(fields, rows.shape[1:], Type(instance.definition.name))


def _elements(leaf: Leaf, rows: Array, offsets: Array, scope: Scope) -> Value:
    context, size = scope.context, math.prod(leaf.shape)
    if leaf.node >= 0:
        return Value(subscripts.outer_sum(leaf.node + rows * size, offsets), leaf.type, True)
    value = bindings.parameter_value(context, leaf)
    rows = rows if len(value.data) > 1 else np.zeros_like(rows[:1])
    value = value._replace(data=value.data.ravel()[subscripts.outer_sum(rows * size, offsets)])
    if leaf.type == REAL and not scope.calls and (leaf.variable.unit or (value.data != math.pi).any()):
        return Value(context.arena.with_unit(context.algebra.nodes(value), leaf.variable.unit), REAL, True)
    return value


def _holds(term: Term, parts: Parts) -> bool:
    for part in parts[1:]:
        if not isinstance(term, Record) or not term.is_model:
            break
        if part.name not in term.fields:
            return False
        term = term.fields[part.name]
    return True


def _within_local(term: Term, parts: Parts, scope: Scope) -> Term:
    term = subscripts.subscripted(term, parts[0].subscripts, scope)
    for part in parts[1:]:
        term = subscripts.subscripted(subscripts.field_of(term, part), part.subscripts, scope, len(term.shape))
    return term
