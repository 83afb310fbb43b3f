"""The first values of the variables of a function or a record."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.classes import inheritance, modifiers
from eqdsl.flatten.classes.members import Instance, Member
from eqdsl.flatten.evaluate import references
from eqdsl.flatten.instances import static
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import (
    STRING,
    UNASSIGNED,
    Record,
    Shape,
    Term,
    Type,
    Value,
    check_size,
    check_type,
    describe,
    filled,
)
from eqdsl.syntax import tree


def declare_all(holder: Instance, given: Callable[[Member], tuple[Term | None, Span]], scope: Scope) -> None:
    """Gives every variable of a function or record its first value, in the order that their uses need."""
    done: set[Member] = set()
    for first in holder.order:
        if first in done:
            continue
        waiting = [first]  # each needs the one after it
        while waiting:
            member = waiting[-1]
            try:
                term, span = given(member)
                scope.locals[member.name] = _declared(member, term, replace(scope, frame=member.frame), span)
                done.add(waiting.pop())
            except references.Unready as unready:
                needed = unready.member
                if needed in waiting or needed in done or needed.frame.instance is not holder:
                    raise
                waiting.append(needed)


def as_record(record: Instance, scope: Scope) -> Record:
    fields = {member.name: scope.locals[member.name] for member in record.order}
    return Record(fields, (), Type(record.frames[0].definition.name))


def _declared(member: Member, term: Term | None, scope: Scope, span: Span) -> Term:
    """The value checked against its declaration. A variable without one starts as NaN, so a use shows."""
    sizes = [_size(size, replace(scope, frame=frame)) for size, frame in member.sizes()]
    name = member.name
    type = member.resolved.primitive
    if term is None:
        return _blank(member, tuple(size or 0 for size in sizes), scope)
    if len(sizes) != len(term.shape) or any(size not in (None, n) for size, n in zip(sizes, term.shape, strict=True)):
        message = f"wrong size: '{name}' needs {_describe_sizes(sizes)}, not {describe(term)}"
        raise EqdslError(message, span, "pass a value of that size")
    if type:
        check_type(term, type, f"'{name}'", span)
        return term._replace(type=type)
    if not isinstance(term, Record):
        raise EqdslError(f"'{name}' is a record, but this value is {describe(term)}", span, "pass a record")
    return term


def _size(node: tree.Expression, scope: Scope) -> int | None:
    """None for `:`, which takes any size."""
    if isinstance(node, tree.Colon):
        return None
    return static.dimension(node, scope)


def _describe_sizes(sizes: list[int | None]) -> str:
    if not sizes:
        return "a scalar"
    listed = ", ".join(":" if size is None else str(size) for size in sizes)
    return f"size [{listed}]"


def _blank(member: Member, shape: Shape, scope: Scope) -> Term:
    check_size(shape, member.element.span)
    type = member.resolved.primitive
    if type == STRING:
        return Value(np.full((1, *shape), "", object), STRING)
    if type:
        return Value(np.full((1, *shape), np.nan) if shape else UNASSIGNED, type)
    limits.check("nesting", len(scope.calls), "the depth of records", member.element.span)
    record = Instance(member.resolved.definition, is_package=True)
    inheritance.expand(record, member.resolved, modifiers.merge(member.full_modifier, member.resolved.modifier))
    inner = replace(scope, locals={}, calls=(*scope.calls, record))

    def given(field: Member) -> tuple[Term | None, Span]:
        binding = field.full_modifier.value
        if binding is None:
            return None, field.element.span
        place = inner if binding.frame.instance is record else scope
        return replace(place, frame=binding.frame).evaluate(binding.expression), field.element.span

    declare_all(record, given, inner)
    return filled(as_record(record, inner), shape, member.element.span)
