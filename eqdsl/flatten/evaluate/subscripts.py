"""Reads and replaces parts of values: elements, slices and record fields."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, Span, counted, suggest
from eqdsl.flatten.instances import static
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import (
    BOOLEAN,
    INTEGER,
    REAL,
    STRING,
    Record,
    Shape,
    Term,
    Value,
    check_size,
    check_type,
    constant,
    describe,
    same_fields,
    spread,
    uniform,
)
from eqdsl.ir.arena import Variability
from eqdsl.syntax import tree

Parts = tuple[tree.Part, ...]


class Outside(EqdslError):
    """A subscript is outside its array."""


def outer_sum(first: Array, second: Array) -> Array:
    """Adds row by row; the result has the axes of both."""
    if first.size > 1 and second.size > 1:
        check_size([max(len(first), len(second)), *first.shape[1:], *second.shape[1:]], None)
    left = first.reshape(first.shape + (1,) * (second.ndim - 1))
    return left + second.reshape((len(second),) + (1,) * (first.ndim - 1) + second.shape[1:])


def read(subscripts: tuple[tree.Expression, ...], shape: Shape, scope: Scope) -> list[Value]:
    """Each is a number unless it varies during the run or with a Real parameter."""
    if len(subscripts) > len(shape):
        message = f"{counted(len(subscripts), 'subscript')} on something with {counted(len(shape), 'dimension')}"
        raise EqdslError(message, subscripts[len(shape)].span, "remove the extra subscripts")
    values = []
    for subscript, size in zip(subscripts, shape, strict=False):
        if isinstance(subscript, tree.Colon):
            values.append(Value(np.arange(1.0, size + 1)[None], INTEGER))
            continue
        value = replace(scope, end=size).value(subscript)
        if value.type in (REAL, STRING) or len(value.shape) > 1:
            remedy = "use an Integer or a range; div(a, b) divides whole numbers"
            raise EqdslError(f"a subscript cannot be {describe(value)}", subscript.span, remedy)
        if value.type == BOOLEAN:
            value = scope.algebra.apply("add", INTEGER, value, constant(1, INTEGER))
        if value.shape or scope.algebra.variability(value) <= Variability.COUNT:
            value = Value(static.numbers(value, scope, subscript.span, "a range of subscripts"), INTEGER)
            outside = value.data[(value.data < 1) | (value.data > size)]
            if outside.size:
                message = f"subscript {outside.flat[0]:.0f} is outside the array's size, 1 to {size}"
                raise Outside(message, subscript.span, "check the range of the loop; arrays count from 1")
        values.append(value)
    return values


def offsets_of(subscripts: list[Value], shape: Shape) -> Array:
    offsets = np.zeros(1, int)
    for axis, size in enumerate(shape):
        index = subscripts[axis].data.astype(int) - 1 if axis < len(subscripts) else np.arange(size)[None]
        offsets = outer_sum(offsets * size, index)
    return offsets


def subscripted(term: Term, subscripts: tuple[tree.Expression, ...], scope: Scope, axis: int = 0) -> Term:
    if not subscripts:
        return term
    return indexed(term, read(subscripts, term.shape[axis:], scope), axis, scope, subscripts[0].span)


def indexed(term: Term, subscripts: list[Value], axis: int, scope: Scope, span: Span) -> Term:
    for subscript in subscripts:
        term = _varying(term, subscript, axis, scope, span) if subscript.symbolic else _along(term, subscript, axis)
        axis += len(subscript.shape)
    return term


def _along(term: Term, subscript: Value, axis: int) -> Term:
    index = subscript.data.astype(int) - 1

    def pick(data: Array) -> Array:
        if len(index) == 1:
            return np.take(data, index[0], axis + 1)
        data = np.moveaxis(spread(data, len(index)), axis + 1, 1)
        picked = data[np.arange(len(index)).reshape(-1, *(1,) * (index.ndim - 1)), index]
        return np.moveaxis(picked, 1, axis + 1) if index.ndim > 1 else picked

    return term.map(pick)


def _varying(term: Term, subscript: Value, axis: int, scope: Scope, span: Span) -> Term:
    """A subscript known only during the run picks by a chain of conditions; outside the array it is NaN."""
    if isinstance(term, Record):
        fields = {name: _varying(field, subscript, axis, scope, span) for name, field in term.fields.items()}
        return term._replace(fields=fields, shape=term.shape[:axis] + term.shape[axis + 1 :])
    if term.type == STRING:
        raise unsupported("a varying subscript on text", span)
    limits.check("unrolling", term.shape[axis], "the length of an array under a varying subscript", span)
    result: Term = Value(np.full((1, *term.shape[:axis], *term.shape[axis + 1 :]), np.nan), term.type)
    for position in range(1, term.shape[axis] + 1):
        here = scope.algebra.apply("eq", BOOLEAN, subscript, constant(position, INTEGER))
        result = scope.algebra.choose(here, _along(term, constant(position, INTEGER), axis), result, span)
    return result


def field_of(term: Term, part: tree.Part) -> Term:
    if not isinstance(term, Record) or part.name not in term.fields:
        remedy = suggest(part.name, getattr(term, "fields", ())) or "remove this part of the name"
        raise EqdslError(f"{term.type.name} has no '{part.name}'", part.span, remedy)
    return term.fields[part.name]


def assign(whole: Term, parts: Parts, new: Term, scope: Scope, span: Span, resizable: bool = False) -> Term:
    """`whole` with the piece that `parts` name replaced."""
    context, subscripts = scope.context, parts[0].subscripts
    if parts[1:]:
        record = subscripted(whole, subscripts, scope)
        changed = assign(field_of(record, parts[1]), parts[1:], new, scope, span)
        assert isinstance(record, Record)
        new = record._replace(fields={**record.fields, parts[1].name: changed})
    if isinstance(whole, Value) or isinstance(new, Value):
        check_type(new, whole.type, f"'{parts[0].name}'", span)
    elif not subscripts and not whole.is_model:
        same_fields([whole, new], "the two sides", span)
    places = subscripted(Value(np.arange(math.prod(whole.shape)).reshape(1, *whole.shape), INTEGER), subscripts, scope)
    assert isinstance(places, Value)
    if new.shape != places.shape and (subscripts or not resizable or len(new.shape) != len(whole.shape)):
        message = f"wrong size: {describe(new)} is assigned to {describe(places._replace(type=whole.type))}"
        raise EqdslError(message, span, "give both sides the same size")
    if not subscripts:
        return new._replace(type=whole.type)
    if places.symbolic:
        return _assign_varying(whole, places, new, scope, span)
    index, rank = uniform(places.data).astype(int), len(whole.shape)

    def put(arrays: list[Array]) -> Array:
        result = arrays[0].reshape(len(arrays[0]), -1, *arrays[0].shape[rank + 1 :]).copy()
        result[:, index] = arrays[1]
        return result.reshape(arrays[0].shape)

    return context.algebra.combine([whole, new], put, span)


def _assign_varying(whole: Term, places: Value, new: Term, scope: Scope, span: Span) -> Term:
    if isinstance(whole, Record) or isinstance(new, Record) or whole.type == STRING:
        raise unsupported("a varying subscript on an assigned record or text", span)
    context, positions = scope.context, np.arange(float(math.prod(whole.shape))).reshape(1, *whole.shape)
    for index in np.ndindex(places.shape):
        place, item = (value._replace(data=value.data[:, *index]) for value in (places, new))
        here = context.algebra.apply("eq", BOOLEAN, place, Value(positions, INTEGER))
        whole = context.algebra.apply("if", whole.type, here, item, whole, span=span)
    return whole
