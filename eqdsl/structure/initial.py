"""The equations at the start: the model's own, initial equations, fixed start values, and assumed ones.

The model's equations leave some unknowns open, such as the states. The conditions at the start are matched to
those, one at a time. A condition that finds no unknown is redundant: it is left out, and checked afterwards.
An unknown that no condition reaches is assumed to take its start value.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds
from eqdsl.base.graphs import UNMATCHED, neighbours, without
from eqdsl.ir.expressions import ONE, slot
from eqdsl.ir.families import Family, count, distinct_slots, merge
from eqdsl.ir.model import INITIAL, Kind
from eqdsl.structure.incidence import Incidence, incidence_of, origins, rows_of
from eqdsl.structure.index.expansion import substitute
from eqdsl.structure.matching import Matching
from eqdsl.structure.sorting.blt import BltForm, causalize
from eqdsl.structure.symbols import NO_SYMBOL, StartQuality, Symbols

# The number of equations between a state without a start value, and a variable whose start value may set it.
MAX_STAND_IN_DISTANCE = 3


@dataclass(frozen=True, eq=False)
class Initial:
    blt: BltForm
    assumed: SymbolIds  # the symbols that nothing else determines, so that they take their start values
    redundant: list[Family]  # conditions left out of the BLT form, which its solution must meet
    redundant_rows: Indices  # their rows in the matching
    match: Matching
    origins: Indices  # for each row of the matching

    def competing_origins(self, position: int) -> Indices:
        """The origins of the equations that leave no freedom for one of the redundant conditions."""
        row = self.redundant_rows[position : position + 1]
        return self.origins[without(self.match.overdetermined(row), row)]

    rivals = competing_origins


def start_equations(targets: SymbolIds, starts_of: SymbolIds, symbols: Symbols) -> list[Family]:
    """The residuals that give each target the start value of another symbol, or its own."""
    holders = symbols.start[starts_of]
    rows = Family(slot(0), np.column_stack([targets, holders]), ~starts_of)
    signs = np.where(holders == NO_SYMBOL, 0, symbols.start_sign[starts_of])
    residual_by_sign = {1: slot(0) - slot(1), -1: slot(0) + slot(1), 0: slot(0)}
    return [part.with_expr(residual_by_sign[int(sign)]) for sign, part in rows.split(signs)]


def initial_problem(
    model: list[Family],
    conditions: list[Family],
    symbols: Symbols,
    unknowns: SymbolIds,
    free: SymbolIds,
    running: BltForm | None,
) -> Initial:
    """`free` are the unknowns that the model leaves open. `running`, if given, computes the others from them."""
    model = _at_the_start(model, symbols)
    equations = model + _at_the_start(conditions, symbols)
    unknown = symbols.mask(unknowns)
    entries = incidence_of(equations, symbols, unknown)
    is_real = symbols.flat.flagged("Real")[symbols.declared(entries.symbol)]
    entries = entries.where(entries.usable & (is_real | np.isfinite(entries.coefficient)))

    shape = (count(equations), len(symbols))
    model_entries = entries.where((entries.row < count(model)) & ~symbols.mask(free)[entries.symbol])
    paths = AugmentingPaths(entries, Matching(model_entries, shape), symbols)
    paths.match_conditions()
    assumed = paths.choose_assumed(unknown)
    is_used = paths.symbol_of != UNMATCHED
    defaults, assumed = _default_conditions(assumed, equations, entries.where(~is_used[entries.row]), symbols)

    used_rows = np.flatnonzero(is_used)
    used_conditions = merge(rows_of(equations, used_rows[used_rows >= count(model)]) + defaults)
    blt = None
    if running is not None:
        blt = _in_front_of(running, used_conditions, symbols, unknown, free)
    if blt is None:
        used_model = rows_of(equations, used_rows[used_rows < count(model)])
        blt = causalize(merge(used_model + used_conditions), symbols, unknown)
    redundant_rows = np.flatnonzero(~is_used)
    return Initial(
        blt=blt,
        assumed=assumed,
        redundant=rows_of(equations, redundant_rows),
        redundant_rows=redundant_rows,
        match=Matching(entries, shape, paths.symbol_of),
        origins=origins(equations),
    )


def _at_the_start(families: list[Family], symbols: Symbols) -> list[Family]:
    """With `initial()` true."""
    return distinct_slots(substitute(families, INITIAL, ONE), symbols.kind > Kind.BUILT_IN)


def _in_front_of(
    running: BltForm, conditions: list[Family], symbols: Symbols, unknown: Mask, free: SymbolIds
) -> BltForm | None:
    """Most often the conditions just give the states, and the rest need not be sorted again."""
    is_free = symbols.mask(free)
    if count(conditions) != len(free) or not is_free[incidence_of(conditions, symbols, unknown).symbol].all():
        return None
    first = causalize(conditions, symbols, is_free)
    if len(first.tears):
        return None
    return replace(
        running,
        assignments=first.assignments + running.assignments,
        divisors=first.divisors + running.divisors,
        states=first.states,
        rates=first.rates,
    )


def _default_conditions(
    assumed: SymbolIds, equations: list[Family], redundant: Incidence, symbols: Symbols
) -> tuple[list[Family], SymbolIds]:
    """The conditions for the assumed symbols, and those of the symbols that take their start values.

    The condition `on = true` cannot be solved for the pre(on) of a latch, but it says what that should be.
    """
    is_alone = np.bincount(redundant.row)[redundant.row] == 1
    hints = redundant.where(is_alone & np.isin(symbols.pre[redundant.symbol], assumed))
    hints = hints.where(np.unique(hints.symbol, return_index=True)[1])
    hinted = []
    for family in rows_of(equations, hints.row):
        with_pre = np.where(np.isin(family.symbols, hints.symbol), symbols.pre[family.symbols], family.symbols)
        hinted.append(Family(family.expr, with_pre, family.origins))
    assumed = without(assumed, symbols.pre[hints.symbol])
    return hinted + start_equations(assumed, assumed, symbols), assumed


class AugmentingPaths:
    """Extends a matching one equation at a time, so that earlier equations win over later ones.

    An augmenting path leads from an unmatched equation to one of its unknowns, from there to that unknown's
    equation, and so on, until it ends at an unmatched unknown. Shifting the matching along it adds one pair.
    """

    def __init__(self, entries: Incidence, start: Matching, symbols: Symbols) -> None:
        self.entries = entries
        self.symbols = symbols
        self.symbol_of = start.symbol_of
        self.row_of = start.row_of
        self.barred: set[int] = set()  # unknowns that lead to no free one, or that must not be passed

    @cached_property
    def _compressed_rows(self) -> tuple[list[int], list[int]]:
        starts, columns = neighbours(len(self.symbol_of), self.entries.row, self.entries.symbol)
        return starts.tolist(), columns.tolist()

    def match_conditions(self) -> None:
        """Those with a single unknown that is still free go first, and all at once."""
        entries = self.entries
        is_alone = np.bincount(entries.row, minlength=1)[entries.row] == 1
        is_open = (self.symbol_of[entries.row] == UNMATCHED) & (self.row_of[entries.symbol] == UNMATCHED)
        direct = entries.where(is_alone & is_open)
        taken, first = np.unique(direct.symbol, return_index=True)
        self.symbol_of[direct.row[first]] = taken
        self.row_of[taken] = direct.row[first]
        for row in np.flatnonzero(self.symbol_of == UNMATCHED).tolist():
            self._augment(row, len(self.symbol_of))

    def choose_assumed(self, unknown: Mask) -> SymbolIds:
        """What is to take its start value. A variable that has one can stand in for a state that has none."""
        symbols = self.symbols
        is_left = unknown & (self.row_of == UNMATCHED)
        is_continuous = symbols.kind == Kind.CONTINUOUS
        needs_stand_in = is_left & is_continuous & (symbols.start_quality == StartQuality.NONE)
        self.barred.update(np.flatnonzero(is_left & ~needs_stand_in).tolist())
        if needs_stand_in.any():
            for symbol in np.flatnonzero(unknown & ~is_left & (symbols.start_quality == StartQuality.GIVEN)).tolist():
                self.barred.add(symbol)
                if is_continuous[symbol] and self._augment(int(self.row_of[symbol]), MAX_STAND_IN_DISTANCE):
                    self.row_of[symbol] = UNMATCHED
        return np.flatnonzero(unknown & (self.row_of == UNMATCHED))

    def _augment(self, root: int, max_length: int) -> bool:
        """Searches breadth first. Of the nearest free unknowns it takes the one whose start value says least."""
        starts, columns = self._compressed_rows
        reached_from: dict[int, int] = {}
        rows = [root]
        for _ in range(max_length):
            reached = []
            for row in rows:
                for symbol in columns[starts[row] : starts[row + 1]]:
                    if symbol not in reached_from and symbol not in self.barred:
                        reached_from[symbol] = row
                        reached.append(symbol)
            if not reached:
                self.barred.update(reached_from)
                return False
            rows = self.row_of[reached].tolist()
            free = [symbol for symbol, row in zip(reached, rows, strict=True) if row == UNMATCHED]
            if free:
                self._shift(min(free, key=self.symbols.start_quality.item), reached_from, root)
                return True
        return False

    def _shift(self, symbol: int, reached_from: dict[int, int], root: int) -> None:
        while True:
            row = reached_from[symbol]
            released = int(self.symbol_of[row])
            self.row_of[symbol] = row
            self.symbol_of[row] = symbol
            if row == root:
                return
            symbol = released
