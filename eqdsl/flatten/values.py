"""What an expression evaluates to. The first axis of every value runs over the rows of its scope.

A row is one pass of the enclosing loops in one element of the enclosing component arrays. A value that is
the same in all rows has a single one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Array, Indices
from eqdsl.base.diagnostics import EqdslError, LimitError, Span

Shape = tuple[int, ...]


MAX_DIMENSIONS = 30  # numpy has 64, and a product of two arrays needs those of both


class Type(NamedTuple):
    name: str
    literals: tuple[str, ...] = ()  # of an enumeration, whose values count from 1


REAL = Type("Real")
INTEGER = Type("Integer")
BOOLEAN = Type("Boolean")
STRING = Type("String")


class Value(NamedTuple):
    """A scalar or an array of one built-in type or enumeration. Truth values are 0 and 1."""

    data: Array  # numbers or strings; arena nodes if symbolic
    type: Type
    symbolic: bool = False

    @property
    def shape(self) -> Shape:
        return self.data.shape[1:]

    def map(self, change: Callable[[Array], Array]) -> Value:
        return Value(change(self.data), self.type, self.symbolic)

    def at(self, *index: Any) -> Value:
        """Indexes each row as numpy does, counting from 0."""
        return Value(self.data[:, *index], self.type, self.symbolic)


class Record(NamedTuple):
    """A record or connector, or an array of them: each field's shape starts with `shape`."""

    fields: dict[str, Value | Record]
    shape: Shape
    type: Type
    is_model: bool = False  # then it has only the fields that an algorithm assigns

    def map(self, change: Callable[[Array], Array]) -> Record:
        fields = {name: field.map(change) for name, field in self.fields.items()}
        if not fields:
            return self._replace(shape=change(np.empty((1, *self.shape))).shape[1:])
        name, field = next(iter(fields.items()))
        own_rank = len(self.fields[name].shape) - len(self.shape)
        return self._replace(fields=fields, shape=field.shape[: len(field.shape) - own_rank])


Term = Value | Record
AnyTerm = TypeVar("AnyTerm", Value, Record, Term)


class NotUniform(Exception):
    """The rows of a scope need different treatment. Whoever made the rows retries them by `keys`."""

    def __init__(self, keys: Array) -> None:
        if keys.dtype == object:  # texts are numbered, so that they can be sorted
            numbers: dict[object, int] = {}
            keys = np.array([numbers.setdefault(key, len(numbers)) for key in keys.flat]).reshape(keys.shape)
        self.keys = keys


def constant(value: float | str, type: Type) -> Value:
    return Value(np.array([value], object if type == STRING else float), type)


TRUE = constant(1, BOOLEAN)
FALSE = constant(0, BOOLEAN)
ZERO = constant(0, INTEGER)
ONE = constant(1, INTEGER)


def uniform(data: Array) -> Array:
    """The one value that all rows share."""
    if len(data) > 1 and (data != data[0]).any():
        raise NotUniform(data)
    return data[0, ...]


# The data of a function's scalar variable until it is assigned. It is told from any other NaN by its identity.
UNASSIGNED = np.full(1, np.nan)
UNASSIGNED.flags.writeable = False


def take(term: AnyTerm, rows: Indices) -> AnyTerm:
    """Some of its rows."""
    return term.map(lambda data: data if len(data) == 1 else data[rows])


def with_rank(data: Array, rank: int) -> Array:
    """With axes of length 1 added at the end, until it has so many."""
    return data.reshape(data.shape + (1,) * (rank - data.ndim))


def values_in(term: Term) -> Iterator[Value]:
    """The value itself, or all values inside a record."""
    if isinstance(term, Value):
        yield term
        return
    for field in term.fields.values():
        yield from values_in(field)


def spread(data: Array, rows: int) -> Array:
    """With a single row repeated for all."""
    return data if len(data) == rows else np.broadcast_to(data, (rows, *data.shape[1:]))


def filled(item: Term, shape: Shape, span: Span) -> Term:
    """An array of this shape with the item in every place."""

    def repeat(data: Array) -> Array:
        check_size([*data.shape, *shape], span)
        widened = data.reshape(len(data), *(1,) * len(shape), *data.shape[1:])
        return np.broadcast_to(widened, (len(data), *shape, *data.shape[1:]))

    return item.map(repeat)


def describe(term: Term) -> str:
    """Its type and size, as in Real[3, 2]."""
    if not term.shape:
        return term.type.name
    return f"{term.type.name}{list(term.shape)}"


def common_type(terms: Sequence[Term], span: Span | None) -> Type:
    types = {term.type for term in terms}
    if all(isinstance(term, Record) for term in terms):
        return terms[0].type  # records go together if their fields do
    if len(types) == 1:
        return terms[0].type
    if types == {REAL, INTEGER}:
        return REAL
    names = " and ".join(sorted(type.name for type in types))
    remedy = "use one type"
    if BOOLEAN in types:
        remedy = "write 'if b then 1 else 0' to use a Boolean as a number"
    raise EqdslError(f"the types {names} do not go together", span, remedy)


def check_size(shape: Sequence[float], span: Span | None) -> None:
    if len(shape) > MAX_DIMENSIONS:
        raise LimitError("this array has too many dimensions", span, f"use fewer than {MAX_DIMENSIONS}")
    limits.check("array_size", max([math.prod(shape), *shape]), "the size of this array", span)


def same_shape(terms: Sequence[Term], what: str, span: Span | None) -> None:
    for term in terms:
        if term.shape != terms[0].shape:
            message = f"{what} differ in size: {describe(terms[0])} and {describe(term)}"
            raise EqdslError(message, span, "give them the same size, with a subscript or fill(...)")


def same_fields(records: Sequence[Record], what: str, span: Span | None) -> None:
    for record in records:
        if odd := ", ".join(sorted(records[0].fields.keys() ^ record.fields.keys())):
            message = f"{what} do not match: {records[0].type.name} and {record.type.name} differ in {odd}"
            raise EqdslError(message, span, "use the same class for both")


def scalar_pairs(left: Term, right: Term, what: str, span: Span) -> list[tuple[Value, Value]]:
    """Pairs the fields of two terms of the same build."""
    if isinstance(left, Record) and isinstance(right, Record):
        if left.is_model or right.is_model:
            raise EqdslError(f"{what} are whole models", span, "name one of their variables or connectors")
        same_fields([left, right], what, span)
        same_shape([left, right], what, span)
        pairs = []
        for name, field in left.fields.items():
            pairs += scalar_pairs(field, right.fields[name], what, span)
        return pairs
    if isinstance(left, Value) and isinstance(right, Value) and 0 in left.shape and 0 in right.shape:
        return []
    common_type([left, right], span)
    same_shape([left, right], what, span)
    assert isinstance(left, Value) and isinstance(right, Value)
    return [(left, right)]


def check_type(value: Term, type: Type, what: str, span: Span) -> None:
    """Whether a value may be given to something of this type. An Integer serves as a Real."""
    if value.type == type or 0 in value.shape or (value.type == INTEGER and type == REAL):
        return
    remedy = f"give it a {type.name}"
    if value.type == REAL and type == INTEGER:
        remedy = "round it with integer(...)"
    raise EqdslError(f"{what} is {type.name}, but this value is {value.type.name}", span, remedy)


def plain(term: Term, span: Span) -> Value:
    """Refuses a record."""
    if isinstance(term, Record):
        remedy = "name one of its variables; operators on records, as on Complex, are not supported"
        raise EqdslError(f"this is a whole {term.type.name}", span, remedy)
    return term


def numeric(operand: Value, span: Span) -> Value:
    """Refuses anything but a Real or an Integer."""
    if operand.type in (REAL, INTEGER):
        return operand
    remedy = "use a number"
    if operand.type == BOOLEAN:
        remedy = "write 'if b then 1 else 0' to count a Boolean"
    raise EqdslError(f"a number is needed here, not {describe(operand)}", span, remedy)
