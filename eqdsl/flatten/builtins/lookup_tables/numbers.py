"""Arithmetic on Real values with Python's operators, whether they are numbers or expressions of parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqdsl.base.diagnostics import Span
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.scope import Context
from eqdsl.flatten.values import BOOLEAN, REAL, Type, Value, constant
from eqdsl.io.cache import digest
from eqdsl.ir.model import Kind, Origin


@dataclass(frozen=True)
class Numbers:
    """A value, whose first axis runs over the rows of its scope. Subscripts and `join` work on its last axes."""

    value: Value
    context: Context
    span: Span

    @property
    def length(self) -> int:
        return self.value.shape[-1]

    @property
    def transposed(self) -> Numbers:
        return self.like(self.value.map(lambda data: data.swapaxes(-1, -2)))

    def like(self, other: Operand | Value) -> Numbers:
        if isinstance(other, Numbers):
            return other
        value = other if isinstance(other, Value) else constant(other, REAL)
        return Numbers(value, self.context, self.span)

    def apply(self, op: str, *others: Operand, type: Type = REAL) -> Numbers:
        operands = [self.like(other).value for other in others]
        return self.like(self.context.algebra.apply(op, type, self.value, *operands, span=self.span))

    def choose(self, yes: Operand, no: Operand) -> Numbers:
        """With this value as the condition."""
        return self.apply("if", yes, no)

    def clipped(self, lower: Operand, upper: Operand) -> Numbers:
        return self.apply("max", lower).apply("min", upper)

    def named(self) -> Numbers:
        """Hidden parameters that equal the elements. They keep later expressions shallow, and are consecutive."""
        if not self.value.symbolic:
            return self
        algebra = self.context.algebra
        parameters = self.context.symbols.new_hidden(self.value.data, REAL, Kind.PARAMETER, self.span)
        definitions = algebra.pair(parameters, algebra.with_unit(self.value, ""), self.span)
        self.context.output.emit(Category.BINDINGS, definitions, Origin(self.span))
        return self.like(parameters)

    def fingerprint(self) -> str:
        """It is the same for values that hold the same numbers, or the same symbols."""
        data = self.value.data
        if self.value.symbolic:
            symbols = self.context.arena.symbol_of(data)
            data = np.where(symbols < 0, -data, symbols)
        return digest(data.tobytes(), f"{data.shape} {self.value.symbolic}")

    def __getitem__(self, index: Any) -> Numbers:
        subscripts = index if isinstance(index, tuple) else (index,)
        return self.like(self.value.map(lambda data: data[..., *subscripts]))

    def __add__(self, other: Operand) -> Numbers:
        return self.apply("add", other)

    def __sub__(self, other: Operand) -> Numbers:
        return self.apply("sub", other)

    def __mul__(self, other: Operand) -> Numbers:
        return self.apply("mul", other)

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> Numbers:
        return self.apply("div", other)

    def __neg__(self) -> Numbers:
        return self.apply("neg")

    def __abs__(self) -> Numbers:
        return self.apply("abs")

    def __lt__(self, other: Operand) -> Numbers:
        return self.apply("lt", other, type=BOOLEAN)

    def __le__(self, other: Operand) -> Numbers:
        return self.apply("le", other, type=BOOLEAN)

    def __gt__(self, other: Operand) -> Numbers:
        return self.like(other) < self

    def __ge__(self, other: Operand) -> Numbers:
        return self.like(other) <= self

    def __and__(self, other: Numbers) -> Numbers:
        return self.apply("and", other, type=BOOLEAN)

    def __or__(self, other: Numbers) -> Numbers:
        return self.apply("or", other, type=BOOLEAN)


Operand = Numbers | float


def join(parts: Sequence[Numbers]) -> Numbers:
    """One after another along the last axis."""
    first = parts[0]
    values = [part.value for part in parts]
    joined = first.context.algebra.combine(values, lambda arrays: np.concatenate(arrays, axis=-1), first.span)
    assert isinstance(joined, Value)
    return first.like(joined)


def differences(numbers: Numbers) -> Numbers:
    """Between neighbours along the last axis."""
    return numbers[1:] - numbers[:-1]
