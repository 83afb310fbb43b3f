"""What an expression evaluates to. The first axis of every value runs over the rows of its scope.

A row is one pass of the enclosing loops in one element of the enclosing component arrays. A value that is
the same in all rows has a single one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, LimitError, Span
from eqdsl.ir.arena import Arena, Variability
from eqdsl.ir.expressions import OPERATIONS

Shape = tuple[int, ...]
# Text that depends on the run holds marks, and only a message can use it.
EITHER = "\0or\0"


MAX_DIMENSIONS = 30  # numpy has 64, and a product of two arrays needs those of both
VARIABILITIES = tuple(Variability)


class Type(NamedTuple):
    name: str
    literals: tuple[str, ...] = ()  # of an enumeration, whose values count from 1


REAL, INTEGER, BOOLEAN, STRING = Type("Real"), Type("Integer"), Type("Boolean"), Type("String")


class Value(NamedTuple):
    data: Array  # numbers or strings; arena nodes if symbolic
    type: Type
    symbolic: bool = False

    @property
    def shape(self) -> Shape:
        return self.data.shape[1:]

    def map(self, change: Callable[[Array], Array]) -> Value:
        return Value(change(self.data), self.type, self.symbolic)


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
        self.keys = keys


def constant(value: float | str, type: Type) -> Value:
    return Value(np.array([value], object if type is STRING else float), type)


TRUE, FALSE = constant(1, BOOLEAN), constant(0, BOOLEAN)


def uniform(data: Array) -> Array:
    """The one value that all rows share."""
    if len(data) > 1 and (data != data[0]).any():
        raise NotUniform(data)
    return data[0, ...]


def take(term: AnyTerm, rows: Array) -> AnyTerm:
    return term.map(lambda data: data if len(data) == 1 else data[rows])


def spread(data: Array, rows: int) -> Array:
    return data if len(data) == rows else np.broadcast_to(data, (rows, *data.shape[1:]))


def filled(item: Term, shape: Shape, span: Span) -> Term:
    """An array of this shape with the item in every place."""

    def repeat(data: Array) -> Array:
        check_size([*data.shape, *shape], span)
        widened = data.reshape(len(data), *(1,) * len(shape), *data.shape[1:])
        return np.broadcast_to(widened, (len(data), *shape, *data.shape[1:]))

    return item.map(repeat)


def describe(term: Term) -> str:
    size = f"[{', '.join(map(str, term.shape))}]" if term.shape else ""
    return term.type.name + size


def common_type(terms: Sequence[Term], span: Span | None) -> Type:
    types = {term.type for term in terms}
    if all(isinstance(term, Record) for term in terms):
        return terms[0].type  # records go together if their fields do
    if len(types) == 1:
        return terms[0].type
    if types == {REAL, INTEGER}:
        return REAL
    names = " and ".join(sorted(type.name for type in types))
    remedy = "write 'if b then 1 else 0' to use a Boolean as a number" if BOOLEAN in types else "use one type"
    raise EqdslError(f"the types {names} do not go together", span, remedy)


def check_size(shape: Sequence[float], span: Span | None) -> None:
    if len(shape) > MAX_DIMENSIONS:
        raise LimitError("this array has too many dimensions", span, f"use fewer than {MAX_DIMENSIONS}")
    limits.check("array_size", max([math.prod(shape), *shape]), "the size of this array", span)


class Algebra:
    """Element-wise operations on values: computed at once on numbers, else recorded in the arena."""

    def __init__(self) -> None:
        self.arena = Arena()

    def nodes(self, value: Value) -> Array:
        return value.data if value.symbolic else self.arena.numbers(value.data)

    def variability(self, value: Value) -> Variability:
        if not value.symbolic or not value.data.size:
            return Variability.CONSTANT
        if value.data.size == 1:
            return VARIABILITIES[self.arena.variability.item(value.data.item())]
        return Variability(self.arena.variability[value.data].max())

    def apply(self, op: str, type: Type, *operands: Value, span: Span | None = None) -> Value:
        """A scalar operand goes with every element of the others."""
        rank = max(operand.data.ndim for operand in operands)
        symbolic = any(operand.symbolic for operand in operands)
        arrays = [self.nodes(operand) if symbolic else operand.data for operand in operands]
        if rank > 1:
            arrays = [array.reshape(array.shape + (1,) * (rank - array.ndim)) for array in arrays]
        if symbolic:
            return Value(self.arena.apply(op, *arrays, span=span), type, True)
        if any(array.size > 1 for array in arrays):
            check_size(np.broadcast_shapes(*(array.shape for array in arrays)), span)
        with np.errstate(all="ignore"):
            return Value(OPERATIONS[op](*arrays), type)

    def both(self, a: Value | None, b: Value) -> Value:
        return b if a is None else self.apply("and", BOOLEAN, a, b)

    def negate(self, condition: Value) -> Value:
        return self.apply("not", BOOLEAN, condition)

    def combine(
        self,
        terms: Sequence[Term],
        join: Callable[[list[Array]], Array],
        span: Span | None,
        align: bool = True,
    ) -> Term:
        """Joins the terms' data, field by field for records. `align` gives them the same rows first."""
        type, first = common_type(terms, span), terms[0]
        if isinstance(first, Record):
            records = [term for term in terms if isinstance(term, Record)]
            same_fields(records, "these values", span)
            fields = {key: self.combine([r.fields[key] for r in records], join, span, align) for key in first.fields}
            return first._replace(fields=fields, shape=join([np.empty((1, *r.shape)) for r in records]).shape[1:])
        values = [term for term in terms if isinstance(term, Value)]
        symbolic = any(value.symbolic for value in values)
        arrays = [self.nodes(value) if symbolic else value.data for value in values]
        if align:
            rows = max(map(len, arrays))
            arrays = [spread(array, rows) for array in arrays]
        check_size([sum(array.size for array in arrays)], span)
        return Value(join(arrays), type, symbolic)

    def stack(self, terms: Sequence[Term], span: Span | None) -> Term:
        same_shape(terms, "the elements of this array", span)
        check_size([len(terms), *terms[0].shape], span)
        return self.combine(terms, lambda arrays: np.stack(arrays, axis=1), span)

    def choose(self, condition: Value, yes: Term, no: Term, span: Span | None) -> Term:
        if yes is no:
            return yes
        same_shape([yes, no], "the branches", span)
        type = common_type([yes, no], span)
        if isinstance(yes, Record) and isinstance(no, Record):
            same_fields([yes, no], "the branches", span)
            fields = {name: self.choose(condition, yes.fields[name], no.fields[name], span) for name in yes.fields}
            return yes._replace(fields=fields)
        assert isinstance(yes, Value) and isinstance(no, Value)
        if type == STRING and condition.symbolic:
            return Value(yes.data + EITHER + no.data, STRING)
        return self.apply("if", type, condition, yes, no, span=span)

    def reduce(self, op: str, value: Value, span: Span | None) -> Value:
        """Reduces the last axis by halves, which keeps the graph shallow."""
        while (size := value.shape[-1]) > 1:
            half, data = size // 2, value.data
            left, right = (
                value._replace(data=data[..., :half]),
                value._replace(data=data[..., half : 2 * half]),
            )
            value = self.apply(op, value.type, left, right, span=span)
            value = value._replace(data=np.concatenate([value.data, data[..., 2 * half :]], axis=-1))
        return value._replace(data=value.data[..., 0])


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
        return [p for name in left.fields for p in scalar_pairs(left.fields[name], right.fields[name], what, span)]
    common_type([left, right], span)
    same_shape([left, right], what, span)
    assert isinstance(left, Value) and isinstance(right, Value)
    return [(left, right)]


def check_type(value: Value | Record, type: Type, what: str, span: Span) -> None:
    if value.type != type and 0 not in value.shape and (type, value.type) != (REAL, INTEGER):
        remedy = "round it with integer(...)" if (type, value.type) == (INTEGER, REAL) else f"give it a {type.name}"
        raise EqdslError(f"{what} is {type.name}, but this value is {value.type.name}", span, remedy)
