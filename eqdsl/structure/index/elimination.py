"""Sparse Gaussian elimination that tells true zeros from small numbers, and constants from what varies."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.structure.incidence import Incidence

CANCELLED = 1e-13  # a difference this small beside its terms is rounding


class Elimination:
    def __init__(self, found: Incidence, numbers: Array) -> None:
        self.rows: dict[int, dict[int, float]] = {row: {} for row in found.row.tolist()}  # those not yet used
        self.uses: dict[int, set[int]] = defaultdict(set)
        for row, symbol, number in zip(found.row.tolist(), found.symbol.tolist(), numbers.tolist(), strict=True):
            if number:
                self.rows[row][symbol] = number
                self.uses[symbol].add(row)
        varying = np.isnan(found.coefficient)
        self.varying = set(zip(found.row[varying].tolist(), found.symbol[varying].tolist(), strict=True))
        self.pivots: dict[int, int] = {}  # for each symbol, its row
        self.subtracted: dict[int, list[tuple[int, float]]] = defaultdict(list)

    def run(self, order: Iterable[int], accept: Callable[[int, int], bool] = lambda row, symbol: True) -> bool:
        """Eliminates the symbols in turn, where a pivot is accepted. True if every row was used."""
        for symbol in order:
            if rows := [row for row in self.uses[symbol] if accept(row, symbol)]:
                self._pivot(min(rows, key=lambda row: self._cost(row, symbol)), symbol)
        return not self.rows

    def is_constant(self, row: int, symbol: int) -> bool:
        return (row, symbol) not in self.varying

    def is_large(self, row: int, symbol: int) -> bool:
        return abs(self.rows[row][symbol]) >= 0.3 * max(map(abs, self.rows[row].values()))

    def _cost(self, row: int, symbol: int) -> tuple[bool, int, int]:
        return not self.is_large(row, symbol), len(self.rows[row]), row

    def _pivot(self, row: int, symbol: int) -> None:
        self.pivots[symbol], source = row, self.rows.pop(row)
        for column in source:
            self.uses[column].discard(row)
        for other in list(self.uses[symbol]):
            target = self.rows[other]
            factor = target[symbol] / source[symbol]
            steady = self.is_constant(row, symbol) and self.is_constant(other, symbol)
            self.subtracted[other].append((row, factor))
            for column, number in source.items():
                old = target.get(column, 0.0)
                target[column] = old - factor * number
                self.uses[column].add(other)
                if not (steady and self.is_constant(row, column)):
                    self.varying.add((other, column))
                if column == symbol or abs(target[column]) <= CANCELLED * abs(old):
                    del target[column]
                    self.uses[column].discard(other)

    def combination(self, row: int) -> list[int]:
        """The rows that together cancel in a row that came out empty, that row first."""
        weights, largest = defaultdict(float, {row: 1.0}), defaultdict[int, float](float)
        for used in [row, *reversed(self.pivots.values())]:
            if abs(weights[used]) <= 1e3 * CANCELLED * largest[used]:
                del weights[used]
                continue
            for source, factor in self.subtracted[used]:
                weights[source] -= factor * weights[used]
                largest[source] = max(largest[source], abs(factor * weights[used]))
        return list(weights)
