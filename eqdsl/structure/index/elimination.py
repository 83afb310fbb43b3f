"""Sparse Gaussian elimination, in two forms.

`Elimination` works on numbers. It tells true zeros from small numbers, and constants from what varies.
`SymbolicRow` works on expressions, so that the result follows the parameters.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from eqdsl.base.arrays import Mask, Values
from eqdsl.ir.expressions import ZERO, Expr, apply, slot
from eqdsl.ir.families import Family
from eqdsl.structure.incidence import Incidence, partials

CANCELLED = 1e-13  # a difference this small beside its terms is rounding
CANCELLED_IN_SEVERAL_STEPS = 1e-10
LARGE_PIVOT = 0.3  # of the largest entry in its row


class Elimination:
    def __init__(self, entries: Incidence, numbers: Values) -> None:
        """`numbers` has a value for each entry, also for those whose coefficient varies."""
        self.rows: dict[int, dict[int, float]] = {row: {} for row in entries.row.tolist()}  # those not yet used
        self.rows_with: dict[int, set[int]] = defaultdict(set)  # by symbol
        for row, symbol, number in zip(entries.row.tolist(), entries.symbol.tolist(), numbers.tolist(), strict=True):
            if number:
                self.rows[row][symbol] = number
                self.rows_with[symbol].add(row)
        varying = entries.where(~entries.is_constant)
        self.varying = set(zip(varying.row.tolist(), varying.symbol.tolist(), strict=True))
        self.pivots: dict[int, int] = {}  # for each symbol, its row
        self.subtracted: dict[int, list[tuple[int, float]]] = defaultdict(list)  # for each row: rows, and factors

    def run(self, order: Iterable[int], accept: Callable[[int, int], bool] = lambda row, symbol: True) -> bool:
        """Eliminates the symbols in turn, where a pivot is accepted. True if every row was used."""
        for symbol in order:
            costs = [self._cost(row, symbol) for row in self.rows_with[symbol] if accept(row, symbol)]
            if costs:
                self._pivot(min(costs)[-1], symbol)
        return not self.rows

    def is_constant(self, row: int, symbol: int) -> bool:
        return (row, symbol) not in self.varying

    def is_large(self, row: int, symbol: int) -> bool:
        return abs(self.rows[row][symbol]) >= LARGE_PIVOT * max(map(abs, self.rows[row].values()))

    def _cost(self, row: int, symbol: int) -> tuple[bool, int, int]:
        return not self.is_large(row, symbol), len(self.rows[row]), row

    def _pivot(self, row: int, symbol: int) -> None:
        self.pivots[symbol] = row
        source = self.rows.pop(row)
        for column in source:
            self.rows_with[column].discard(row)
        for other in list(self.rows_with[symbol]):
            target = self.rows[other]
            factor = target[symbol] / source[symbol]
            is_factor_constant = self.is_constant(row, symbol) and self.is_constant(other, symbol)
            self.subtracted[other].append((row, factor))
            for column, number in source.items():
                old = target.get(column, 0.0)
                target[column] = old - factor * number
                self.rows_with[column].add(other)
                if not (is_factor_constant and self.is_constant(row, column)):
                    self.varying.add((other, column))
                if column == symbol or abs(target[column]) <= CANCELLED * abs(old):
                    del target[column]
                    self.rows_with[column].discard(other)

    def combination(self, row: int) -> list[int]:
        """The rows that together cancel in a row that came out empty, that row first."""
        weights = defaultdict(float, {row: 1.0})
        largest_term: dict[int, float] = defaultdict(float)
        for used in [row, *reversed(self.pivots.values())]:
            if abs(weights[used]) <= CANCELLED_IN_SEVERAL_STEPS * largest_term[used]:
                del weights[used]
                continue
            for source, factor in self.subtracted[used]:
                term = factor * weights[used]
                weights[source] -= term
                largest_term[source] = max(largest_term[source], abs(term))
        return list(weights)


@dataclass
class SymbolicRow:
    """The residual `sum(coefficient*unknown) + rest`. In its expressions, the index of a slot is its symbol."""

    origin: int
    coefficients: dict[int, Expr]  # of the unknowns; made of parameters
    rest: Expr

    def subtract(self, source: SymbolicRow, pivot: int, values: Values) -> list[Expr]:
        """Clears the pivot's column. Returns the conditions on parameters under which other entries cancel too."""
        if pivot not in self.coefficients:
            return []
        factor = self.coefficients.pop(pivot) / source.coefficients[pivot]
        self.rest -= factor * source.rest
        conditions = []
        for column, coefficient in source.coefficients.items():
            if column == pivot:
                continue
            old = self.coefficients.pop(column, ZERO)
            new = old - factor * coefficient
            cancels = apply("le", apply("abs", new), CANCELLED_IN_SEVERAL_STEPS * apply("abs", old))
            if old is not ZERO and cancels.evaluate(values):
                conditions.append(cancels)
            else:
                self.coefficients[column] = new
        return conditions


def symbolic_rows(families: Iterable[Family], unknown: Mask) -> Iterator[SymbolicRow]:
    """For equations that are linear in the marked unknowns."""
    for family in families:
        for origin, row in zip(family.origins.tolist(), family.symbols.tolist(), strict=True):
            expr = over_symbols(family.expr, row)
            coefficients = {symbol: factor for symbol, factor in partials(expr).items() if unknown[symbol]}
            yield SymbolicRow(origin, coefficients, expr.replace({slot(symbol): ZERO for symbol in coefficients}))


def over_symbols(template: Expr, row: list[int]) -> Expr:
    """One equation of a family, as an expression in which the index of a slot is its symbol."""
    return template.replace({slot(index): slot(symbol) for index, symbol in enumerate(row)})


def one_row(expr: Expr, origin: int) -> Family:
    """The reverse of `over_symbols`: a family of one equation."""
    template = expr.replace({slot(symbol): slot(index) for index, symbol in enumerate(expr.slots)})
    return Family(template, np.array([expr.slots], int), np.array([origin]))
