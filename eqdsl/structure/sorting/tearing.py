"""Splits algebraic loops into a few unknowns to iterate on, the tears, and the rest, which follow from those.

The method is greedy. It takes the equation with the fewest unknowns left. If only one is left, and it is safe to
solve for it, the equation becomes an assignment. If several are left, one of them becomes a tear, which counts
as known from then on. The equations that end without an unknown of their own are the residuals.

An assignment is safe if it divides only by a constant that is not zero, and does not end a chain of
substitutions that would amplify the error of the tears.

See H. Elmqvist and M. Otter, "Methods for tearing systems of equations in object-oriented modeling", Proceedings
of the European Simulation Multiconference (1994).
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, Mask
from eqdsl.structure.incidence import Incidence
from eqdsl.structure.symbols import Symbols

# Substitution is elimination without pivoting, so a long or amplifying chain loses digits.
MAX_CHAIN_LENGTH = 25
MAX_CHAIN_GAIN = 1e6


class Chain(NamedTuple):
    """The substitutions that lead from the tears to an unknown."""

    length: int = 0
    gain: float = 1.0  # how much they magnify an error in the tears
    nesting: int = 0  # of nonlinear functions


class Turn(NamedTuple):
    """An equation's place in the queue. The smallest comes first."""

    unknowns_left: int
    is_deferred: bool  # it is not safe to solve, so other equations may give its last unknown first
    recency: int  # lower for an equation that lost an unknown later, so that the work stays in one region
    row: int


def tear(entries: Incidence, symbols: Symbols, torn_first: Mask) -> Indices:
    """The positions of the entries by which equations are solved. All other unknowns are tears."""
    tearing = Tearing(entries, symbols)
    for symbol in np.unique(entries.symbol[torn_first[entries.symbol]]).tolist():
        tearing.make_known(symbol, Chain())
    return np.array(tearing.run(), int)


class Tearing:
    """The state of the search. It visits entries one at a time, for which lists are faster than arrays."""

    def __init__(self, entries: Incidence, symbols: Symbols) -> None:
        self.symbols = symbols
        self.row = entries.row.tolist()
        self.symbol = entries.symbol.tolist()
        self.is_linear = entries.linear.tolist()
        self.magnitude = np.abs(entries.coefficient).tolist()
        self.is_safe_divisor = (entries.linear & (np.abs(entries.coefficient) > 0)).tolist()
        self.start_quality = symbols.start_quality[entries.symbol].tolist()

        self.entries_of_row: dict[int, list[int]] = defaultdict(list)
        self.entries_of_symbol: dict[int, list[int]] = defaultdict(list)
        for entry, (row, symbol) in enumerate(zip(self.row, self.symbol, strict=True)):
            self.entries_of_row[row].append(entry)
            self.entries_of_symbol[symbol].append(entry)

        self.known: dict[int, Chain] = {}
        self.torn_declarations: set[Hashable] = set()
        self.unknowns_left = {row: len(own) for row, own in self.entries_of_row.items()}
        self.queue = [Turn(left, False, 0, row) for row, left in self.unknowns_left.items()]
        heapq.heapify(self.queue)

    def run(self) -> list[int]:
        pivots = []
        while self.queue:
            turn = heapq.heappop(self.queue)
            if turn.unknowns_left != self.unknowns_left[turn.row]:
                continue  # the equation has lost an unknown since, and was queued again
            candidates = [entry for entry in self.entries_of_row[turn.row] if self.symbol[entry] not in self.known]
            if len(candidates) > 1 or turn.is_deferred:
                self._make_tear(self.symbol[max(candidates, key=self._merit_as_tear)])
                continue
            (pivot,) = candidates
            chain = self._chain_through(pivot)
            if chain is None:
                heapq.heappush(self.queue, Turn(1, True, 0, turn.row))
            else:
                pivots.append(pivot)
                self.make_known(self.symbol[pivot], chain)
        return pivots

    def make_known(self, symbol: int, chain: Chain) -> None:
        self.known[symbol] = chain
        for entry in self.entries_of_symbol[symbol]:
            row = self.row[entry]
            self.unknowns_left[row] -= 1
            if self.unknowns_left[row]:
                heapq.heappush(self.queue, Turn(self.unknowns_left[row], False, -len(self.known), row))

    def _make_tear(self, symbol: int) -> None:
        self.make_known(symbol, Chain())
        self.torn_declarations.add(self._declaration(symbol))

    def _declaration(self, symbol: int) -> Hashable:
        """Unknowns from one declaration have equally good guesses."""
        return self.symbols.span(symbol), self.symbols.role[symbol], self.symbols.start_quality[symbol]

    def _merit_as_tear(self, entry: int) -> tuple[int, bool, int]:
        """A good unknown to iterate on has a start value, is hard to solve for, and stands in many equations."""
        uses = len(self.entries_of_symbol[self.symbol[entry]])
        return self.start_quality[entry], not self.is_safe_divisor[entry], uses

    def _chain_through(self, pivot: int) -> Chain | None:
        """The chain that solving for this entry would end, or None if that is not safe."""
        if not self.is_safe_divisor[pivot]:
            return None
        length = 0
        gain = 0.0
        nesting = 0
        for entry in self.entries_of_row[self.row[pivot]]:
            if entry == pivot:
                continue
            before = self.known[self.symbol[entry]]
            ratio = self.magnitude[entry] / self.magnitude[pivot]
            if math.isnan(ratio):  # the coefficient varies
                ratio = 1.0
            length = max(length, before.length + 1)
            gain += before.gain * ratio
            nesting = max(nesting, before.nesting + int(not self.is_linear[entry]))
        # A nonlinear recurrence, such as the cube of a cube of a cube, has a gain that no coefficient shows.
        if nesting > 1 and self._declaration(self.symbol[pivot]) in self.torn_declarations:
            return None
        if length > MAX_CHAIN_LENGTH or gain > MAX_CHAIN_GAIN:
            return None
        return Chain(length, gain, nesting)
