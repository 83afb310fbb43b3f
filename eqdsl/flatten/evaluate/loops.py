"""Loops as rows: a body is read once, in a scope with a row for each pass."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.classes import lookup
from eqdsl.flatten.classes.members import Frame
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import INTEGER, NotUniform, Shape, Term, Value, spread
from eqdsl.syntax import tree


def iterate(iterators: tuple[tree.Iterator, ...], scope: Scope) -> tuple[Scope, Shape]:
    """A scope with a row for each pass of these loops, and their lengths."""
    lengths: list[int] = []
    for iterator in iterators:
        if 0 in lengths:
            lengths.append(0)
            continue
        try:
            values = loop_values(iterator, scope)
        except NotUniform as uneven:
            raise by_outer_row(uneven, math.prod(lengths), iterator.span) from None
        rows = len(scope)
        scope = scope.repeated(values.shape[0])
        scope.locals[iterator.name] = _as_rows(values, rows)
        lengths.append(values.shape[0])
    return scope, tuple(lengths)


def _as_rows(vector: Term, rows: int) -> Term:
    return vector.map(lambda data: spread(data, rows).reshape(rows * data.shape[1], *data.shape[2:]))


def enter_loop(loop: tree.For, scope: Scope) -> tuple[tree.Body, Scope]:
    """What the first iterator repeats, and a scope with a row for each pass. Later ranges may depend on it."""
    first, *later = loop.iterators
    inner, _ = iterate((first,), scope)
    if later:
        return (replace(loop, iterators=tuple(later)),), inner
    return loop.body, inner


def by_outer_row(uneven: NotUniform, passes: int, span: Span) -> NotUniform:
    """Hands a difference between the rows of a loop on to the scope round it, if it comes from there."""
    keys = uneven.keys.reshape(len(uneven.keys) // passes, -1)
    if (keys == keys[0]).all():
        raise EqdslError("the rows of this array differ in size", span, "give every row the same length")
    return NotUniform(keys)


def loop_values(iterator: tree.Iterator, scope: Scope) -> Term:
    if iterator.values is None:
        return _implied_values(iterator, scope)
    values = scope.evaluate(iterator.values)
    if not values.shape:
        raise EqdslError("a loop needs a vector to run over", iterator.values.span, "write a range, such as 1:n")
    return values


def _implied_values(iterator: tree.Iterator, scope: Scope) -> Value:
    """`for i` runs over the dimensions that i subscripts (Modelica 3.6, section 11.2.2.1)."""
    remedy = f"write the range, as in '{iterator.name} in 1:n'"
    if not iterator.uses:
        raise EqdslError("this loop has no range", iterator.span, remedy)
    first, *others = iterator.uses
    values = _subscript_values(first, scope)
    for use in others:
        try:
            length = _subscript_values(use, scope).shape[0]
        except EqdslError:
            continue  # it may stand in a branch that is dropped; if not, its error comes when it is read
        if length != values.shape[0]:
            message = (
                f"'{iterator.name}' runs over the {values.shape[0]} elements of '{first.array}', "
                f"but '{use.array}' has {length}"
            )
            scope.context.findings.warn(message, iterator.span, remedy)
    return values


def _subscript_values(use: tree.SubscriptUse, scope: Scope) -> Value:
    """All subscripts of one dimension: whole numbers, the literals of an enumeration, or false and true."""
    shape = scope.evaluate(use.array).shape
    is_loop_variable = lookup.lookup(use.array.parts[0].name, scope.frame) is None
    sizes = [] if is_loop_variable else lookup.find_through_components(use.array, scope.frame).sizes()
    outer_rank = len(shape) - len(sizes) if sizes else 0  # of the arrays of components on the way
    if outer_rank + use.axis >= len(shape):
        raise EqdslError(f"'{use.array}' has too few dimensions", use.array.span, "remove the extra subscripts")
    if sizes:
        size, frame = sizes[use.axis]
        if isinstance(size, tree.Reference) and _names_a_type(size, frame):
            return replace(scope, frame=frame, locals={}).value(size)
    return Value(np.arange(1.0, shape[outer_rank + use.axis] + 1)[np.newaxis], INTEGER)


def _names_a_type(reference: tree.Reference, frame: Frame) -> bool:
    member, rest = lookup.find(reference, frame)
    return member.is_class and not rest
