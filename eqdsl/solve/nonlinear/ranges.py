"""The `min` and `max` of variables, which choose among the roots of a loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Mask, SymbolIds, Values, join
from eqdsl.compiler.case import Case
from eqdsl.ir.model import Kind

SLACK = 1e-9  # as a share of the bound


class Ranges(NamedTuple):
    """The bounds of each symbol, with those of its aliases. They are infinite where none is given."""

    low: Values
    high: Values
    bounded: SymbolIds

    def is_outside(self, values: Values, symbols: SymbolIds) -> Mask:
        own = values[symbols]
        low = self.low[symbols]
        high = self.high[symbols]
        return (own < low - SLACK * np.abs(low)) | (own > high + SLACK * np.abs(high))


class RangeTable:
    """The parameters that hold the bounds. It is the same for all values of those."""

    def __init__(self, case: Case) -> None:
        symbols = case.compiled.symbols
        attributes = case.compiled_model.parameters.attributes
        self._size = len(symbols)
        kept = np.arange(self._size)
        sign = np.ones(self._size)
        for aliases in case.compiled.system.aliases:
            kept[aliases.targets] = aliases.inputs[:, 0]
            sign[aliases.targets] = aliases.evaluate(np.ones(self._size), aliases.definition)

        # Each bound says: side*variable >= factor*holder. An alias that is the negative swaps min and max.
        bounded = []
        holders = []
        factors = []
        for name, factor in (("min", 1.0), ("max", -1.0)):
            holder = attributes[name]
            is_known = (holder >= 0) & (symbols.kind[holder] == Kind.PARAMETER)
            bounded.append(np.flatnonzero(is_known & (case.flat.kinds == Kind.CONTINUOUS)))
            holders.append(holder[bounded[-1]])
            factors.append(np.full(len(bounded[-1]), factor))
        self._symbols = kept[join(bounded)]
        self._holders = join(holders)
        self._signs = sign[join(bounded)]
        self._is_low = join(factors, float) * self._signs > 0
        self.bounded = np.unique(self._symbols)

    def at(self, values: Values) -> Ranges:
        low = np.full(len(values), -np.inf)
        high = np.full(len(values), np.inf)
        bounds = self._signs * values[self._holders]
        np.fmax.at(low, self._symbols[self._is_low], bounds[self._is_low])
        np.fmin.at(high, self._symbols[~self._is_low], bounds[~self._is_low])
        return Ranges(low, high, self.bounded)


def ranges_of(case: Case, values: Values) -> Ranges:
    return case.compiled.kept("ranges", lambda: RangeTable(case)).at(values)


def unbounded(size: int) -> Ranges:
    return Ranges(np.full(size, -np.inf), np.full(size, np.inf), np.empty(0, int))
