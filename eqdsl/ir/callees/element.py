"""An element of an array, under subscripts that are known only during the run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.ir.callees.compiled import STAYS_A_CALL, Compiled, no_slopes, with_jacobian
from eqdsl.ir.expressions import ONE, Expr, apply, const


class Element(Compiled):
    """The operands are a subscript for each dimension, and then the entries. Outside the array the result is NaN."""

    shape: tuple[int, ...]
    numbers: bytes = b""  # the entries, if they are constant. They are no operands then

    name = "an element of an array"

    @property
    def arity(self) -> int:
        return len(self.shape) + (0 if self.numbers else math.prod(self.shape))

    @property
    def result_count(self) -> int:
        return 1

    def build(self) -> Any:
        import casadi

        rank = len(self.shape)
        operands = casadi.MX.sym("x", self.arity)
        offset = 0
        is_inside = 1
        for subscript, size in zip(casadi.vertsplit(operands[:rank]), self.shape, strict=True):
            offset = offset * size + subscript - 1
            is_inside = casadi.logic_and(is_inside, casadi.logic_and(subscript >= 1, subscript <= size))
        entries = casadi.MX(casadi.DM(np.frombuffer(self.numbers))) if self.numbers else operands[rank:]
        element = casadi.if_else(is_inside, entries.nz[casadi.if_else(is_inside, offset, 0)], np.nan)
        if self.numbers:
            return with_jacobian(self.identifier, operands, element, no_slopes)
        return casadi.Function(self.identifier, [operands], [element], STAYS_A_CALL)

    def is_smooth_in(self, output: int, position: int) -> bool:
        return position >= len(self.shape)

    def partial(self, output: int, position: int, operands: Sequence[Expr]) -> Expr:
        index = np.unravel_index(position - len(self.shape), self.shape)
        is_chosen = ONE
        for subscript, place in zip(operands, index, strict=False):
            is_chosen = apply("and", is_chosen, apply("eq", subscript, const(int(place) + 1)))
        return is_chosen

    def fault(self, output: int, operands: Sequence[Any]) -> str:
        for subscript, size in zip(operands, self.shape, strict=False):
            if not 1 <= subscript <= size:
                return f"the subscript {subscript:g}, which is outside 1 to {size},"
        return "an undefined element"


class BlockElement(Element):
    """As `Element`, with one block of parameters in place of the entries."""

    def evaluate(self, operands: Sequence[Any]) -> Sequence[Values]:
        *subscripts, entries = operands
        offset = np.zeros((), int)
        is_inside = np.ones((), bool)
        for subscript, size in zip(subscripts, self.shape, strict=True):
            is_inside = is_inside & (subscript >= 1) & (subscript <= size)
            offset = offset * size + np.where(is_inside, subscript - 1, 0).astype(int)
        shape = np.broadcast_shapes(offset.shape, entries.shape[1:])
        padding = (1,) * (len(shape) + 1 - entries.ndim)
        entries = entries.reshape(len(entries), *padding, *entries.shape[1:])
        chosen = np.take_along_axis(entries, np.broadcast_to(offset, (1, *shape)), axis=0)[0]
        return [np.where(is_inside, chosen, np.nan)]

    def lower(self, operands: Sequence[Any]) -> Sequence[Any]:
        import casadi

        rows = max(operand.size1() for operand in operands[:-1])
        rows = max(rows, operands[-1].size2())
        matrices = [subscript.T for subscript in operands[:-1]] + [operands[-1]]
        spread = (casadi.repmat(matrix, 1, rows // matrix.size2()) for matrix in matrices)
        return [self.function(casadi.densify(casadi.vertcat(*spread))).T]
