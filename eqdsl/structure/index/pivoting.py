"""Decides which of the variables in a set of constraints are computed from the others.

The constraints can be solved for some variables wherever their Jacobian in those variables is regular. So the
choice is one of pivots in Gaussian elimination. It is fixed if those pivots hold for the whole run.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values, join, partition
from eqdsl.base.graphs import connected_parts
from eqdsl.ir.families import Family, count
from eqdsl.ir.model import Kind
from eqdsl.structure.incidence import Incidence, jacobian_entries
from eqdsl.structure.index.elimination import Elimination
from eqdsl.structure.index.signs import Signs
from eqdsl.structure.matching import Matching
from eqdsl.structure.symbols import StateSelect, Symbols

START_OFFSETS = (0.001, 0.002)  # away from the start values, so that entries which vary do not cancel by chance
SMALL_ENTRIES = (1e-6, 2e-6)  # for entries that are zero or undefined even there


class Choice(NamedTuple):
    """Masks over the symbols."""

    dependent: Mask  # computed from the constraints; a valid choice at least at the start
    unsettled: Mask  # the variables of those constraints for which no choice is known to hold throughout
    part: Indices  # for each symbol, a label that it shares with the variables that it competes with


class Pivoting:
    def __init__(self, constraints: list[Family], candidates: SymbolIds, rank: Indices, symbols: Symbols) -> None:
        """Of the candidates, those of the lowest rank are the first to become dependent."""
        self.constraints = constraints
        self.candidates = candidates
        self.rank = rank
        self.symbols = symbols
        self.signs = Signs(constraints, symbols)

    def choose(self, entries: Incidence, follows_projection: Mask) -> Choice:
        """`follows_projection` marks the derivatives of projected variables, which need the projection too."""
        symbols = self.symbols
        rows = count(self.constraints)
        is_candidate = symbols.mask(self.candidates)
        is_contested = symbols.mask(Matching(entries, (rows, len(symbols))).underdetermined(is_candidate))
        contested = entries.where(is_contested[entries.symbol])
        part = connected_parts(len(symbols) + rows, contested.symbol, len(symbols) + contested.row)[: len(symbols)]
        numbers = self._jacobian_at_start(contested)

        dependent = [np.flatnonzero(is_candidate & ~is_contested)]
        unsettled = []
        for positions in partition(part[contested.symbol]):
            own = contested.where(positions)
            order = np.unique(own.symbol)
            order = order[np.argsort(self.rank[order])]
            pivots = self._fixed_choice(own, numbers[positions], order, bool(follows_projection[order].any()))
            if pivots is None:
                pivots = _best_at_start(own, numbers[positions], order)
                unsettled.append(order)
            dependent.append(np.array(pivots, int))
        return Choice(symbols.mask(join(dependent)), symbols.mask(join(unsettled)), part)

    def _fixed_choice(
        self, entries: Incidence, numbers: Values, order: SymbolIds, follows_projection: bool
    ) -> list[int] | None:
        """Pivots that are constant, or provably not zero, are safe. Others are taken on the word of stateSelect."""
        wishes = self.symbols.state_select[order]
        rows = len(np.unique(entries.row))
        for wish in (StateSelect.PREFER, StateSelect.ALWAYS):
            others = order[wishes < wish].tolist()
            elimination = Elimination(entries, numbers)
            if elimination.run(others, elimination.is_constant):
                return list(elimination.pivots)
            # A preference is not followed into an equation with several roots, such as x^2 + y^2 = 1.
            has_one_root = not follows_projection and entries.linear[np.isin(entries.symbol, others)].all()
            is_trusted = has_one_root or wish == StateSelect.ALWAYS
            if len(others) == rows and is_trusted and elimination.run(others):
                return others

        barred = order[wishes == StateSelect.NEVER].tolist()
        if len(barred) == rows and Elimination(entries, numbers).run(barred):
            return barred
        if entries.is_constant.all():
            elimination = Elimination(entries, numbers)
            elimination.run(order.tolist())
            return list(elimination.pivots)
        if follows_projection:
            return None
        return self._explicit_choice(entries, order[wishes < StateSelect.ALWAYS])

    def _explicit_choice(self, entries: Incidence, allowed: SymbolIds) -> list[int] | None:
        """Variables that follow one by one, each by a division that cannot be by zero, as from a gas law.

        A variable that stands in one constraint only can be computed last. Setting that constraint aside may leave
        other variables with one constraint, and so on.
        """
        entries_of_symbol = defaultdict(set)
        entries_of_row = defaultdict(list)
        for entry, (row, symbol) in enumerate(zip(entries.row.tolist(), entries.symbol.tolist(), strict=True)):
            entries_of_symbol[symbol].add(entry)
            entries_of_row[row].append(entry)
        preference = {symbol: position for position, symbol in enumerate(allowed.tolist())}
        queue = list(range(len(allowed)))
        pivots = []
        while queue:
            symbol = int(allowed[heapq.heappop(queue)])
            if len(entries_of_symbol[symbol]) != 1:
                continue
            (pivot,) = entries_of_symbol[symbol]
            if not self._is_safe_pivot(entries, pivot):
                continue
            pivots.append(symbol)
            for entry in entries_of_row.pop(int(entries.row[pivot])):
                other = int(entries.symbol[entry])
                entries_of_symbol[other].remove(entry)
                if other in preference:
                    heapq.heappush(queue, preference[other])
        return None if entries_of_row else pivots

    def _is_safe_pivot(self, entries: Incidence, entry: int) -> bool:
        if entries.is_constant[entry]:
            return bool(entries.coefficient[entry] != 0)
        if not entries.linear[entry]:
            return False
        return self.signs.is_never_zero_pivot(int(entries.row[entry]), int(entries.slot[entry]))

    def _jacobian_at_start(self, entries: Incidence) -> Values:
        symbols = self.symbols
        numbers = entries.coefficient.copy()
        varying = np.flatnonzero(~entries.is_constant)
        if not len(varying):
            return numbers
        random = np.random.default_rng(0)
        relative, absolute = random.uniform(*START_OFFSETS, (2, len(symbols)))
        near_start = symbols.starts(symbols.value, np.arange(len(symbols))) * (1 + relative) + absolute
        values = np.where(symbols.kind == Kind.PARAMETER, symbols.value, near_start)
        for positions, jacobian in jacobian_entries(self.constraints, entries.where(varying)):
            numbers[varying[positions]] = jacobian.evaluate(values)
        unclear = varying[~np.isfinite(numbers[varying]) | (numbers[varying] == 0)]
        numbers[unclear] = random.uniform(*SMALL_ENTRIES, len(unclear))
        return numbers


def _best_at_start(entries: Incidence, numbers: Values, order: SymbolIds) -> list[int]:
    """Large pivots first. The first pass can make others large, so there is a second."""
    elimination = Elimination(entries, numbers)
    elimination.run(order.tolist(), elimination.is_large)
    elimination.run(order.tolist(), elimination.is_large)
    elimination.run(order.tolist())
    return list(elimination.pivots)
