"""Element-wise operations on values: computed at once on numbers, and otherwise recorded in the arena."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, Span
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
    describe,
    same_fields,
    same_shape,
    spread,
    with_rank,
)
from eqdsl.ir.arena import Arena, Nodes, Variability
from eqdsl.ir.operations import OPERATIONS

VARIABILITIES = tuple(Variability)  # indexing this is faster than calling the enum
NEUTRAL_ELEMENTS = {"add": 0.0, "mul": 1.0, "min": np.inf, "max": -np.inf, "or": 0.0}


class Algebra:
    def __init__(self) -> None:
        self.arena = Arena()

    def nodes(self, value: Value) -> Nodes:
        if value.symbolic:
            return value.data
        return self.arena.numbers(value.data)

    def variability(self, value: Value) -> Variability:
        """The highest among its elements."""
        if not value.symbolic or not value.data.size:
            return Variability.CONSTANT
        if value.data.size == 1:
            return VARIABILITIES[self.arena.variability.item(value.data.item())]
        return Variability(self.arena.variability[value.data].max())

    def apply(self, op: str, type: Type, *operands: Value, span: Span | None = None) -> Value:
        """An operand with fewer dimensions goes with every element of the others' later dimensions."""
        rank = max(operand.data.ndim for operand in operands)
        symbolic = any(operand.symbolic for operand in operands)
        arrays = [self.nodes(operand) if symbolic else operand.data for operand in operands]
        if rank > 1:
            arrays = [with_rank(array, rank) for array in arrays]
        if symbolic:
            return Value(self.arena.apply(op, *arrays, span=span), type, True)
        if any(array.size > 1 for array in arrays):
            check_size(np.broadcast_shapes(*(array.shape for array in arrays)), span)
        with np.errstate(all="ignore"):
            return Value(OPERATIONS[op].numpy(*arrays), type)

    def with_unit(self, value: Value, unit: str) -> Value:
        """For the unit check, which then does not look inside the value. "" is any unit."""
        return Value(self.arena.with_unit(self.nodes(value), unit), value.type, True)

    def pair(self, first: Value, second: Value, span: Span | None = None) -> Value:
        """Ties two values together, so that they end up in one template."""
        return self.apply("pair", REAL, Value(self.nodes(first), first.type, True), second, span=span)

    def both(self, first: Value | None, second: Value) -> Value:
        """None counts as true."""
        if first is None:
            return second
        return self.apply("and", BOOLEAN, first, second)

    def negate(self, condition: Value) -> Value:
        return self.apply("not", BOOLEAN, condition)

    def less(self, first: Value, second: Value) -> Value:
        """A comparison that makes no event."""
        return self.apply("lt", BOOLEAN, first, second)

    def where(self, condition: Value, yes: Value, no: Value) -> Value:
        """As `choose`, for numbers that need no checks."""
        return self.apply("if", yes.type, condition, yes, no)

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
        chosen = self.apply("if", type, condition, yes, no, span=span)
        if yes.symbolic and no.symbolic and yes.shape:
            # An element that is the same in both branches does not depend on the condition.
            return chosen._replace(data=np.where(yes.data == no.data, yes.data, chosen.data))
        return chosen

    def combine(
        self, terms: Sequence[Term], join: Callable[[list[Array]], Array], span: Span | None, align: bool = True
    ) -> Term:
        """Joins the terms' data, field by field for records. `align` gives them the same rows first."""
        type = common_type(terms, span)
        first = terms[0]
        if isinstance(first, Record):
            records = [term for term in terms if isinstance(term, Record)]
            same_fields(records, "these values", span)
            fields = {
                name: self.combine([record.fields[name] for record in records], join, span, align)
                for name in first.fields
            }
            shape = join([np.empty((1, *record.shape)) for record in records]).shape[1:]
            return first._replace(fields=fields, shape=shape)
        values = [term for term in terms if isinstance(term, Value)]
        symbolic = any(value.symbolic for value in values)
        arrays = [self.nodes(value) if symbolic else value.data for value in values]
        if align:
            rows = max(map(len, arrays))
            arrays = [spread(array, rows) for array in arrays]
        check_size([sum(array.size for array in arrays)], span)
        return Value(join(arrays), type, symbolic)

    def stack(self, terms: Sequence[Term], span: Span | None) -> Term:
        """An array with these elements."""
        same_shape(terms, "the elements of this array", span)
        check_size([len(terms), *terms[0].shape], span)
        return self.combine(terms, lambda arrays: np.stack(arrays, axis=1), span)

    def concatenate(self, terms: Sequence[Term], axis: int, span: Span) -> Term:
        other_sizes = {term.shape[:axis] + term.shape[axis + 1 :] for term in terms}
        if len(other_sizes) > 1 or any(not 0 <= axis < len(term.shape) for term in terms):
            sizes = " and ".join(map(describe, terms[:4]))
            raise EqdslError(f"wrong size: {sizes} cannot be joined", span, "match their other dimensions")
        terms = [term for term in terms if term.shape[axis]] or [terms[0]]  # an empty array may have any type
        return self.combine(terms, lambda arrays: np.concatenate(arrays, axis + 1), span)

    def reduce(self, op: str, value: Value, span: Span | None) -> Value:
        """Reduces the last axis by halves, which keeps the graph shallow."""
        if not value.shape[-1]:
            return Value(np.full((1, *value.shape[:-1]), NEUTRAL_ELEMENTS[op]), value.type)
        while value.shape[-1] > 1:
            half = value.shape[-1] // 2
            left = value._replace(data=value.data[..., :half])
            right = value._replace(data=value.data[..., half : 2 * half])
            odd_one = value.data[..., 2 * half :]
            pairs = self.apply(op, value.type, left, right, span=span)
            value = pairs._replace(data=np.concatenate([pairs.data, odd_one], axis=-1))
        return value._replace(data=value.data[..., 0])
