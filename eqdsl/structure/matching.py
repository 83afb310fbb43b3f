"""Assigns unknowns to equations, and finds the parts of a system that have too many of either.

The parts are those of A. L. Dulmage and N. S. Mendelsohn, "Coverings of bipartite graphs", Canadian Journal of
Mathematics 10 (1958). They are the same for every largest matching.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds
from eqdsl.base.graphs import UNMATCHED, connected_parts, matching, reachable
from eqdsl.ir.families import Family, count
from eqdsl.structure.incidence import Incidence, incidence_of
from eqdsl.structure.symbols import Symbols


class Matching:
    """A largest assignment of unknowns to equations."""

    symbol_of: SymbolIds  # for each row, or UNMATCHED
    row_of: Indices  # for each symbol, or UNMATCHED

    def __init__(self, entries: Incidence, shape: tuple[int, int], symbol_of: SymbolIds | None = None) -> None:
        """`shape` has the numbers of rows and of symbols. `symbol_of` is a largest matching, if one is known."""
        if symbol_of is None:
            symbol_of = matching(shape, entries.row, entries.symbol)
        self.entries = entries
        self.symbol_of = symbol_of
        self.row_of = np.full(shape[1], UNMATCHED)
        matched = np.flatnonzero(symbol_of != UNMATCHED)
        self.row_of[symbol_of[matched]] = matched

    @classmethod
    def of(cls, families: Sequence[Family], symbols: Symbols, unknown: Mask) -> Matching:
        entries = incidence_of(families, symbols, unknown)
        return cls(entries.where(entries.smooth), (count(families), len(symbols)))

    @property
    def covers_rows(self) -> bool:
        return bool((self.symbol_of != UNMATCHED).all())

    def symbols_of(self, rows: Indices) -> SymbolIds:
        """The unknowns of those rows that have one."""
        matched = self.symbol_of[rows]
        return matched[matched != UNMATCHED]

    def overdetermined(self, unmatched: Indices | None = None) -> Indices:
        """The equations that are too many for the unknowns in them: all, or those around some unmatched rows."""
        if unmatched is None:
            unmatched = np.flatnonzero(self.symbol_of == UNMATCHED)
        if not len(unmatched):
            return unmatched
        owner = self.row_of[self.entries.symbol]
        is_owned = owner != UNMATCHED
        return np.flatnonzero(reachable(len(self.symbol_of), self.entries.row[is_owned], owner[is_owned], unmatched))

    def underdetermined(self, unknown: Mask) -> SymbolIds:
        """The unknowns that are too many for the equations that they stand in."""
        unmatched = np.flatnonzero(unknown & (self.row_of == UNMATCHED))
        if not len(unmatched):
            return unmatched
        owner = self.symbol_of[self.entries.row]
        is_owned = owner != UNMATCHED
        return np.flatnonzero(reachable(len(self.row_of), self.entries.symbol[is_owned], owner[is_owned], unmatched))

    def blocks(self, entries: Incidence) -> Indices:
        """For each equation of a complete matching, a label that it shares with those to be solved with it."""
        return connected_parts(len(self.symbol_of), self.row_of[entries.symbol], entries.row, strong=True)

    def inside_blocks(self, entries: Incidence, block: Indices) -> Incidence:
        """The entries whose unknown is determined in the block of their own equation."""
        return entries.where(block[self.row_of[entries.symbol]] == block[entries.row])
