"""The `min` and `max` of variables, which choose among the roots of a loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Mask, SymbolIds, Values
from eqdsl.ir.model import Kind
from eqdsl.structure.symbols import NO_SYMBOL, Symbols

SLACK = 1e-9  # as a share of the bound


class Ranges(NamedTuple):
    """The bounds of each symbol, with those of its aliases. They are infinite where none is given."""

    low: Values
    high: Values
    bounded: SymbolIds  # the unknowns that have a bound, without aliases

    def is_outside(self, values: Values, symbols: SymbolIds) -> Mask:
        own = values[symbols]
        low = self.low[symbols]
        high = self.high[symbols]
        return (own < low - SLACK * np.abs(low)) | (own > high + SLACK * np.abs(high))


def ranges_of(symbols: Symbols, values: Values) -> Ranges:
    low, high = symbols.bounds(values, np.arange(len(symbols)))
    is_variable = np.isin(symbols.kind, (Kind.CONTINUOUS, Kind.DISCRETE)) & (symbols.alias_of == NO_SYMBOL)
    return Ranges(low, high, np.flatnonzero(is_variable & (np.isfinite(low) | np.isfinite(high))))


def unbounded(size: int) -> Ranges:
    return Ranges(np.full(size, -np.inf), np.full(size, np.inf), np.empty(0, int))
