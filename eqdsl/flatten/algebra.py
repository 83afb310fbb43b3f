"""Element-wise operations on values."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import Span
from eqdsl.flatten.text import either
from eqdsl.flatten.values import (
    BOOLEAN,
    REAL,
    STRING,
    Record,
    Term,
    Type,
    Value,
    check_size,
    common_type,
    same_fields,
    same_shape,
    spread,
)
from eqdsl.ir.arena import Arena, Variability
from eqdsl.ir.operations import OPERATIONS

VARIABILITIES = tuple(Variability)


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
            return Value(OPERATIONS[op].numpy(*arrays), type)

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
            return Value(np.vectorize(either, [object])(yes.data, no.data), STRING)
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

    def pair(self, first: Value, second: Value, span: Span | None = None) -> Value:
        """Ties two values together, so that they end up in one template."""
        return self.apply("pair", REAL, first._replace(data=self.nodes(first), symbolic=True), second, span=span)
