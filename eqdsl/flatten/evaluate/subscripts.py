"""Reads and replaces parts of values: elements, slices and record fields."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from eqdsl.base.arrays import Array, Indices
from eqdsl.base.diagnostics import EqdslError, Span, counted, suggest
from eqdsl.flatten.evaluate import run_checks, varying_subscripts
from eqdsl.flatten.instances import static
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import (
    BOOLEAN,
    INTEGER,
    ONE,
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
    plain,
    same_fields,
    spread,
    uniform,
    with_rank,
)
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import OriginRole
from eqdsl.syntax import tree

Parts = tuple[tree.Part, ...]


class Outside(EqdslError):
    """A subscript is outside its array."""


def outer_sum(first: Indices, second: Indices) -> Indices:
    """Adds row by row; the result has the axes of both."""
    if first.size > 1 and second.size > 1:
        check_size([max(len(first), len(second)), *first.shape[1:], *second.shape[1:]], None)
    rank = first.ndim + second.ndim - 1
    axes_of_first = (1,) * (first.ndim - 1)
    return with_rank(first, rank) + second.reshape(len(second), *axes_of_first, *second.shape[1:])


def read(subscripts: tuple[tree.Expression, ...], shape: Shape, scope: Scope) -> list[Value]:
    """Each subscript as positions from 1. They are numbers, unless they vary in the run or with a Real parameter."""
    if len(subscripts) > len(shape):
        message = f"{counted(len(subscripts), 'subscript')} on something with {counted(len(shape), 'dimension')}"
        raise EqdslError(message, subscripts[len(shape)].span, "remove the extra subscripts")
    return [_positions(subscript, size, scope) for subscript, size in zip(subscripts, shape, strict=False)]


def _positions(subscript: tree.Expression, size: int, scope: Scope) -> Value:
    if isinstance(subscript, tree.Colon):
        return Value(np.arange(1.0, size + 1)[np.newaxis], INTEGER)
    value = replace(scope, end=size).value(subscript)
    if value.type in (REAL, STRING) or len(value.shape) > 1:
        remedy = "use an Integer or a range; div(a, b) divides whole numbers"
        raise EqdslError(f"a subscript cannot be {describe(value)}", subscript.span, remedy)
    if value.type == BOOLEAN:
        value = scope.algebra.apply("add", INTEGER, value, ONE)
    if not value.shape and scope.algebra.variability(value) > Variability.COUNT:
        return value
    positions = static.numbers(value, scope, subscript.span, "a range of subscripts")
    outside = positions[(positions < 1) | (positions > size)]
    if outside.size:
        message = f"subscript {outside.flat[0]:.0f} is outside the array's size, 1 to {size}"
        raise Outside(message, subscript.span, "check the range of the loop; arrays count from 1")
    return Value(positions, INTEGER)


def offsets_of(subscripts: list[Value], shape: Shape) -> Indices:
    """The chosen elements, counted through the whole array. Dimensions without a subscript are taken whole."""
    offsets = np.zeros(1, int)
    for axis, size in enumerate(shape):
        if axis < len(subscripts):
            offsets = outer_sum(offsets * size, subscripts[axis].data.astype(int) - 1)
        else:
            offsets = outer_sum(offsets * size, np.arange(size)[np.newaxis])
    return offsets


def subscripted(term: Term, subscripts: tuple[tree.Expression, ...], scope: Scope, axis: int = 0) -> Term:
    if not subscripts:
        return term
    return indexed(term, read(subscripts, term.shape[axis:], scope), axis, scope, subscripts[0].span)


def indexed(term: Term, subscripts: list[Value], axis: int, scope: Scope, span: Span) -> Term:
    """Applies the subscripts to the dimensions from `axis` on."""
    varying = {}
    for subscript in subscripts:
        if subscript.symbolic:
            varying[axis] = subscript
            axis += 1
        else:
            term = _along(term, subscript, axis)
            axis += len(subscript.shape)
    if not varying:
        return term
    # A search in a function often looks one element too far, in a test that does not count then.
    if not scope.calls:
        for dimension, subscript in varying.items():
            _check_inside(subscript, term.shape[dimension], scope, span)
    return varying_subscripts.pick(term, varying, scope, span)


def _check_inside(subscript: Value, size: int, scope: Scope, span: Span) -> None:
    """Outside the array a read gives NaN, which a comparison or `max` would hide, and an assignment does nothing."""
    algebra = scope.algebra
    is_from_first = algebra.apply("le", BOOLEAN, constant(1, INTEGER), subscript)
    is_up_to_last = algebra.apply("le", BOOLEAN, subscript, constant(size, INTEGER))
    message = f"this subscript is outside the array's size, 1 to {size}"
    run_checks.emit(algebra.both(is_from_first, is_up_to_last), message, OriginRole.WARNING, scope, span)


def _along(term: Term, subscript: Value, axis: int) -> Term:
    index = subscript.data.astype(int) - 1

    def pick(data: Array) -> Array:
        if len(index) == 1:
            return np.take(data, index[0], axis + 1)
        data = np.moveaxis(spread(data, len(index)), axis + 1, 1)
        picked = data[with_rank(np.arange(len(index)), index.ndim), index]  # each row has subscripts of its own
        if subscript.shape:
            return np.moveaxis(picked, 1, axis + 1)
        return picked

    return term.map(pick)


def field_of(term: Term, part: tree.Part) -> Term:
    if not isinstance(term, Record) or part.name not in term.fields:
        remedy = suggest(part.name, getattr(term, "fields", ())) or "remove this part of the name"
        raise EqdslError(f"{term.type.name} has no '{part.name}'", part.span, remedy)
    return term.fields[part.name]


def assign(whole: Term, parts: Parts, new: Term, scope: Scope, span: Span, resizable: bool = False) -> Term:
    """`whole` with the piece that `parts` name replaced. An array that is `resizable` takes the size of its value."""
    subscripts = parts[0].subscripts
    if len(parts) > 1:
        record = subscripted(whole, subscripts, scope)
        changed = assign(field_of(record, parts[1]), parts[1:], new, scope, span)
        assert isinstance(record, Record)
        new = record._replace(fields={**record.fields, parts[1].name: changed})
    if isinstance(whole, Value) or isinstance(new, Value):
        check_type(new, whole.type, f"'{parts[0].name}'", span)
    elif not subscripts and not whole.is_model:
        same_fields([whole, new], "the two sides", span)
    all_places = Value(np.arange(math.prod(whole.shape)).reshape(1, *whole.shape), INTEGER)
    places = plain(subscripted(all_places, subscripts, scope), span)
    may_resize = resizable and not subscripts and len(new.shape) == len(whole.shape)
    if new.shape != places.shape and not may_resize:
        message = f"wrong size: {describe(new)} is assigned to {describe(places._replace(type=whole.type))}"
        raise EqdslError(message, span, "give both sides the same size")
    if not subscripts:
        return new._replace(type=whole.type)
    if places.symbolic:
        for subscript, size in zip(read(subscripts, whole.shape, scope), whole.shape, strict=False):
            if subscript.symbolic and scope.calls:  # elsewhere, finding the places has checked it
                _check_inside(subscript, size, scope, subscripts[0].span)
        return _assign_varying(whole, places, new, scope, span)
    offsets = uniform(places.data).astype(int)

    def put(arrays: list[Array]) -> Array:
        old, replacement = arrays
        field_shape = old.shape[1 + len(whole.shape) :]  # of one field, if `whole` is an array of records
        result = old.reshape(len(old), math.prod(whole.shape), *field_shape).copy()
        result[:, offsets] = replacement
        return result.reshape(old.shape)

    return scope.algebra.combine([whole, new], put, span)


def _assign_varying(whole: Term, places: Value, new: Term, scope: Scope, span: Span) -> Term:
    if isinstance(whole, Record) or isinstance(new, Record) or whole.type == STRING:
        raise unsupported(
            "a varying subscript on an assigned record or text", span, "assign in a for loop, under an if"
        )
    all_places = Value(np.arange(float(math.prod(whole.shape))).reshape(1, *whole.shape), INTEGER)
    for index in np.ndindex(places.shape):
        is_here = scope.algebra.apply("eq", BOOLEAN, places.at(*index), all_places)
        whole = scope.algebra.apply("if", whole.type, is_here, new.at(*index), whole, span=span)
    return whole
