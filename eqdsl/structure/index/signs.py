"""Proves that an expression never passes through zero, from the signs that its symbols can have."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.ir.calculus import solved
from eqdsl.ir.expressions import ZERO, Expr, slot
from eqdsl.ir.families import Family, select_rows
from eqdsl.ir.model import TIME, Flag, Kind
from eqdsl.structure.incidence import incidence_of, partials
from eqdsl.structure.symbols import Symbols

SignSet = frozenset[int]  # of -1, 0 and 1
ANY_SIGN = frozenset({-1, 0, 1})
NOT_NEGATIVE = frozenset({0, 1})
POSITIVE = frozenset({1})
NEGATIVE = frozenset({-1})
# With a positive start value, a variable in one of these units is taken for an absolute quantity.
ABSOLUTE_UNITS = frozenset({"K", "Pa", "kg", "mol", "m3", "kg/m3", "mol/m3", "m3/kg"})


class Signs:
    """Knows the signs of parameters, of time, of absolute quantities, and of what a constraint sets from those."""

    def __init__(self, constraints: Sequence[Family], symbols: Symbols) -> None:
        self.constraints = constraints
        self.symbols = symbols

    def is_never_zero_pivot(self, row: int, index: int) -> bool:
        """For a constraint `a*v + b = 0` with v in this slot: whether `a` cannot vanish. It cannot if `b` cannot."""
        family = self._constraint(row)
        factor = partials(family.expr)[index]
        rest = family.expr.replace({slot(index): ZERO})
        return any(self._of(expr, family.symbols[0]) in (POSITIVE, NEGATIVE) for expr in (factor, rest))

    def _constraint(self, row: int) -> Family:
        _, family = next(select_rows(self.constraints, np.array([row])))
        return family

    @cached_property
    def _lower_bounds(self) -> Values:
        return self.symbols.bounds(self.symbols.value, np.arange(len(self.symbols)))[0]

    @cached_property
    def _definitions(self) -> dict[int, tuple[int, int]]:
        """The row and slot of each variable that a constraint gives in terms of time, inputs and parameters."""
        entries = incidence_of(self.constraints, self.symbols, self.symbols.kind == Kind.CONTINUOUS)
        alone = entries.where((np.bincount(entries.row)[entries.row] == 1) & (np.abs(entries.coefficient) > 0))
        places = zip(alone.row.tolist(), alone.slot.tolist(), strict=True)
        return dict(zip(alone.symbol.tolist(), places, strict=True))

    def _of(self, expr: Expr, row: SymbolIds) -> SignSet:
        def visit(node: Expr, operands: list[SignSet]) -> SignSet:
            if node.op == "slot":
                return self._of_symbol(int(row[node.value]))
            if node.op == "const":
                return _of_number(node.value)
            return _of_operation(node.op, operands)

        return expr.fold(visit)

    def _of_symbol(self, symbol: int) -> SignSet:
        if self.symbols.kind[symbol] == Kind.PARAMETER:
            return _of_number(self.symbols.value[symbol])
        if symbol == TIME:
            return NOT_NEGATIVE
        if self._is_declared_positive(symbol):
            return POSITIVE
        if symbol in self._definitions:
            row, index = self._definitions[symbol]
            family = self._constraint(row)
            return self._of(solved(family.expr, index).args[1], family.symbols[0])
        return ANY_SIGN

    def _is_declared_positive(self, symbol: int) -> bool:
        symbols = self.symbols
        if symbol >= symbols.flat.size:
            return False
        variable = symbols.variable(symbol)
        lower = self._lower_bounds[symbol]
        is_absolute = lower == 0 or (variable.unit in ABSOLUTE_UNITS and Flag.DIFFERENCE not in variable.flags)
        return bool(lower > 0 or (is_absolute and symbols.starts(symbols.value, np.array(symbol)) > 0))


def _of_number(number: float) -> SignSet:
    if np.isnan(number):
        return ANY_SIGN
    return frozenset({int(np.sign(number))})


def _of_operation(op: str, operands: list[SignSet]) -> SignSet:
    match op:
        case "neg":
            return _product(operands[0], NEGATIVE)
        case "add":
            return _sum(operands[0], operands[1])
        case "sub":
            return _sum(operands[0], _product(operands[1], NEGATIVE))
        case "mul" | "div":
            return _product(operands[0], operands[1])
        case "if" | "min" | "max":
            return operands[-2] | operands[-1]
        case "exp":
            return POSITIVE
        case "pow" | "sqrt" if operands[0] == POSITIVE:
            return POSITIVE
    return ANY_SIGN


def _product(left: SignSet, right: SignSet) -> SignSet:
    return frozenset(first * second for first in left for second in right)


def _sum(left: SignSet, right: SignSet) -> SignSet:
    if -1 in _product(left, right):
        return ANY_SIGN
    return frozenset(first or second for first in left for second in right)
