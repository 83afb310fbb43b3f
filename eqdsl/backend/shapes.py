"""How expressions depend on what moves between events: the time, the states and the tears."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from functools import cached_property

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds
from eqdsl.ir.expressions import Expr
from eqdsl.ir.families import Family
from eqdsl.ir.model import TIME
from eqdsl.structure.symbols import Symbols


class Shape(IntEnum):
    CONSTANT = 0
    AFFINE = 1
    CURVED = 2


def moves(used: SymbolIds, symbols: Symbols) -> Mask:
    """Whether each symbol can change between events."""
    return np.asarray(symbols.varies(used) | (used == TIME))


def moving_rows(family: Family, expr: Expr, symbols: Symbols) -> Mask:
    """Whether an expression over the family's slots can change between events, for each row."""
    return np.asarray(moves(family.symbols[:, list(expr.slots)], symbols).any(axis=1))


def where_moving(family: Family, functions: Iterable[Expr], symbols: Symbols) -> Iterator[Family]:
    """Each function over the family's slots, with the rows in which it can change."""
    for function in dict.fromkeys(functions):
        rows = moving_rows(family, function, symbols)
        if rows.any():
            yield family.take(rows).with_expr(function)


class Shapes:
    """The shape of every symbol, found only if a template asks for it."""

    def __init__(self, symbols: Symbols, assignments: Sequence[Family]) -> None:
        self.symbols = symbols
        self.assignments = assignments

    @cached_property
    def _by_symbol(self) -> Indices:
        is_moving = moves(np.arange(len(self.symbols)), self.symbols)
        shapes = np.where(is_moving, Shape.AFFINE, Shape.CONSTANT)
        for assignment in self.assignments:
            shapes[assignment.targets] = _shape(assignment, assignment.definition, shapes)
        return shapes

    def of(self, family: Family, expr: Expr) -> Indices:
        return _shape(family, expr, self._by_symbol)


def _shape(family: Family, expr: Expr, by_symbol: Indices) -> Indices:
    """The shape of an expression in each row."""
    constant = np.zeros(len(family), int)

    def visit(node: Expr, operands: list[Indices]) -> Indices:
        if node.op == "slot":
            return by_symbol[family.symbols[:, node.value]]
        if node.op in ("add", "sub"):
            return np.maximum(*operands)
        if node.op == "neg":
            return operands[0]
        if node.op == "mul":
            return operands[0] + operands[1]
        if node.op == "div":
            return operands[0] + 2 * operands[1]
        return 2 * (sum(operands, constant) > 0)

    return np.minimum(expr.fold(visit), Shape.CURVED)
