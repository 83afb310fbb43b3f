"""Splits algebraic loops into a few unknowns to iterate on, and the rest, which follow from those."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.structure.incidence import Incidence
from eqdsl.structure.symbols import Symbols

# Substitution is elimination without pivoting, so a long or amplifying chain loses digits.
LONGEST_CHAIN = 25
LARGEST_GAIN = 1e6


class Chain(NamedTuple):
    """The substitutions that lead from the tears to an unknown."""

    length: int = 0
    gain: float = 1.0
    nesting: int = 0  # of nonlinear functions


def tear(found: Incidence, symbols: Symbols, torn_first: Array) -> Array:
    """The entries by which equations are solved. A loop never divides by something that could become zero."""
    return np.array(Tearing(found, symbols).run(np.unique(found.symbol[torn_first[found.symbol]])), int)


class Tearing:
    def __init__(self, found: Incidence, symbols: Symbols) -> None:
        self.symbols, self.linear = symbols, found.linear.tolist()
        self.torn: set[Hashable] = set()  # the sorts of the tears
        self.row, self.symbol = found.row.tolist(), found.symbol.tolist()
        self.size = np.abs(found.coefficient).tolist()
        self.safe = (found.linear & (np.abs(found.coefficient) > 0)).tolist()
        self.confidence = symbols.confidence[found.symbol].tolist()
        self.in_row: dict[int, list[int]] = defaultdict(list)
        self.uses: dict[int, list[int]] = defaultdict(list)
        for entry, (row, symbol) in enumerate(zip(self.row, self.symbol, strict=True)):
            self.in_row[row].append(entry)
            self.uses[symbol].append(entry)
        self.left = {row: len(own) for row, own in self.in_row.items()}
        self.known: dict[int, Chain] = {}
        self.queue = [(left, 0, row) for row, left in self.left.items()]
        heapq.heapify(self.queue)

    def run(self, torn_first: Array) -> list[int]:
        solved = []
        for symbol in torn_first.tolist():
            self._settle(symbol, Chain())
        while self.queue:
            urgency, _, row = heapq.heappop(self.queue)
            if not self.left[row] or int(urgency) != self.left[row]:
                continue
            unknown = [entry for entry in self.in_row[row] if self.symbol[entry] not in self.known]
            if urgency == 1 and (chain := self._chain(unknown[0])):
                solved.append(unknown[0])
                self._settle(self.symbol[unknown[0]], chain)
            elif urgency == 1:
                heapq.heappush(self.queue, (1.5, 0, row))  # type: ignore[misc]  # another equation may give it
            else:
                self._settle(symbol := self.symbol[max(unknown, key=self._merit)], Chain())
                self.torn.add(self._sort(symbol))
        return solved

    def _sort(self, symbol: int) -> Hashable:
        """Unknowns from one declaration have equally good guesses."""
        return self.symbols.span(symbol), self.symbols.role[symbol], self.symbols.confidence[symbol]

    def _merit(self, entry: int) -> tuple[int, bool, int]:
        """A good unknown to iterate on has a start value, is hard to solve for, and frees many equations."""
        return self.confidence[entry], not self.safe[entry], len(self.uses[self.symbol[entry]])

    def _chain(self, pivot: int) -> Chain | None:
        if not self.safe[pivot]:
            return None
        length, gain, nesting = 0, 0.0, 0
        for entry in self.in_row[self.row[pivot]]:
            if entry != pivot:
                before, ratio = self.known[self.symbol[entry]], self.size[entry] / self.size[pivot]
                length = max(length, before.length + 1)
                gain += before.gain * (1 if math.isnan(ratio) else ratio)
                nesting = max(nesting, before.nesting + (not self.linear[entry]))
        # A nonlinear recurrence, such as the cube of a cube of a cube, has a gain that no coefficient shows.
        if nesting > 1 and self._sort(self.symbol[pivot]) in self.torn:
            return None
        return Chain(length, gain, nesting) if length <= LONGEST_CHAIN and gain <= LARGEST_GAIN else None

    def _settle(self, symbol: int, chain: Chain) -> None:
        self.known[symbol] = chain
        for entry in self.uses[symbol]:
            row = self.row[entry]
            self.left[row] -= 1
            heapq.heappush(self.queue, (self.left[row], -len(self.known), row))
