"""The equations at the start: the model's own, initial equations, fixed start values, and assumed ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.graphs import neighbours, without
from eqdsl.ir.expressions import ONE, slot
from eqdsl.ir.families import Family, count, distinct_slots, merge
from eqdsl.ir.model import INITIAL, Kind
from eqdsl.structure.incidence import Incidence, Matching, entries, origins, rows_of
from eqdsl.structure.index.expansion import substitute
from eqdsl.structure.sorting.blt import BltForm, causalize
from eqdsl.structure.symbols import Start, Symbols

NEARBY = 3  # equations between a state without a start value, and a variable whose start value may set it


@dataclass(frozen=True, eq=False)
class Initial:
    blt: BltForm
    assumed: Array  # the symbols that nothing else determines, so that they take their start values
    surplus: list[Family]  # conditions left out of the schedule, which its solution must meet
    surplus_rows: Array
    match: Matching
    origins: Array  # for each row of the matching

    def rivals(self, position: int) -> Array:
        """The origins of the equations that leave no freedom for one of the surplus."""
        row = self.surplus_rows[position : position + 1]
        return self.origins[without(self.match.surplus(row), row)]


def at_start(targets: Array, holders: Array, signs: Array, origins: Array) -> list[Family]:
    """The residuals of `target = sign*holder`, or of `target = 0` without a holder."""
    rows = Family(slot(0), np.column_stack([targets, holders]), origins)
    templates = {1: slot(0) - slot(1), -1: slot(0) + slot(1), 0: slot(0)}
    return [part.with_expr(templates[int(sign)]) for sign, part in rows.split(signs * (holders >= 0))]


def initial_problem(
    model: list[Family],
    conditions: list[Family],
    symbols: Symbols,
    unknowns: Array,
    free: Array,
    running: BltForm | None,
) -> Initial:
    """`free` are the unknowns that the model leaves open. `running` computes the others from them."""
    model, conditions = (
        distinct_slots(substitute(families, INITIAL, ONE), symbols.kind > Kind.BUILT_IN)
        for families in (model, conditions)
    )
    equations, unknown = model + conditions, symbols.mask(unknowns)
    found = entries(equations, symbols, unknown)
    is_real = symbols.flat.flagged("Real")[symbols.declared(found.symbol)]
    found = found.where(found.usable & (is_real | np.isfinite(found.coefficient)))
    shape = count(equations), len(symbols)
    bound = found.where((found.row < count(model)) & ~symbols.mask(free)[found.symbol])
    paths = Paths(found, Matching(bound, shape), symbols)
    paths.match_all()
    assumed = paths.assume(unknown)
    match, used = Matching(found, shape, paths.symbol_of), paths.symbol_of >= 0
    surplus = np.flatnonzero(~used)
    defaults, assumed = _defaults(assumed, equations, found.where(~used[found.row]), symbols)
    own, extra = np.split(np.flatnonzero(used), [used[: count(model)].sum()])
    given = merge(rows_of(equations, extra) + defaults)
    blt = running and _in_front_of(running, given, symbols, unknown, free)
    blt = blt or causalize(merge(rows_of(equations, own) + given), symbols, unknown)
    return Initial(blt, assumed, rows_of(equations, surplus), surplus, match, origins(equations))


def _in_front_of(
    running: BltForm, given: list[Family], symbols: Symbols, unknown: Array, free: Array
) -> BltForm | None:
    """Most often the conditions just give the states, and the rest need not be sorted again."""
    is_free = symbols.mask(free)
    if count(given) != len(free) or not is_free[entries(given, symbols, unknown).symbol].all():
        return None
    first = causalize(given, symbols, is_free)
    joined = replace(
        running, assignments=first.assignments + running.assignments, divisors=first.divisors + running.divisors
    )
    return None if len(first.tears) else joined


def _defaults(
    assumed: Array, equations: list[Family], surplus: Incidence, symbols: Symbols
) -> tuple[list[Family], Array]:
    """`on = true` cannot be solved for the pre(on) of a latch, but it says what that should be."""
    hints = surplus.where((np.bincount(surplus.row)[surplus.row] == 1) & np.isin(symbols.pre[surplus.symbol], assumed))
    hints = hints.where(np.unique(hints.symbol, return_index=True)[1])
    hinted = [
        Family(g.expr, np.where(np.isin(g.symbols, hints.symbol), symbols.pre[g.symbols], g.symbols), g.origins)
        for g in rows_of(equations, hints.row)
    ]
    assumed = without(assumed, symbols.pre[hints.symbol])
    return hinted + at_start(assumed, symbols.start[assumed], symbols.start_sign[assumed], ~assumed), assumed


class Paths:
    """Extends a matching one equation at a time, so that earlier equations win over later ones."""

    def __init__(self, found: Incidence, start: Matching, symbols: Symbols) -> None:
        self.found, self.symbols = found, symbols
        self.symbol_of, self.row_of = start.symbol_of, start.row_of
        self.hopeless: set[int] = set()

    @cached_property
    def _in_row(self) -> tuple[list[int], list[int]]:
        starts, columns = neighbours(len(self.symbol_of), self.found.row, self.found.symbol)
        return starts.tolist(), columns.tolist()

    def match_all(self) -> None:
        found = self.found
        alone = np.bincount(found.row, minlength=1)[found.row] == 1
        direct = found.where(alone & (self.symbol_of[found.row] < 0) & (self.row_of[found.symbol] < 0))
        taken, first = np.unique(direct.symbol, return_index=True)
        self.symbol_of[direct.row[first]], self.row_of[taken] = taken, direct.row[first]
        for row in np.flatnonzero(self.symbol_of < 0).tolist():
            self._extend(row, len(self.symbol_of))

    def assume(self, unknown: Array) -> Array:
        """What is to take its start value. A variable that has one can stand in for a state that has none."""
        symbols, left = self.symbols, unknown & (self.row_of < 0)
        assumed = np.flatnonzero(left & ((symbols.confidence > Start.NONE) | (symbols.kind != Kind.CONTINUOUS)))
        self.hopeless.update(assumed.tolist())
        if left.sum() > len(assumed):
            for symbol in np.flatnonzero(unknown & ~left & (symbols.confidence == Start.GIVEN)).tolist():
                self.hopeless.add(symbol)
                if symbols.kind[symbol] == Kind.CONTINUOUS and self._extend(int(self.row_of[symbol]), NEARBY):
                    self.row_of[symbol] = -1
        return np.flatnonzero(unknown & (self.row_of < 0))

    def _extend(self, root: int, reach: int) -> bool:
        starts, columns = self._in_row
        reached_from: dict[int, int] = {}
        rows = [root]
        while rows and (reach := reach - 1) >= 0:
            new = []
            for row in rows:
                for symbol in columns[starts[row] : starts[row + 1]]:
                    if symbol not in reached_from and symbol not in self.hopeless:
                        reached_from[symbol] = row
                        new.append(symbol)
            rows = self.row_of[new].tolist()
            if free := [symbol for symbol, row in zip(new, rows, strict=True) if row < 0]:
                self._flip(min(free, key=self.symbols.confidence.item), reached_from, root)
                return True
        if not rows:
            self.hopeless.update(reached_from)
        return False

    def _flip(self, symbol: int, reached_from: dict[int, int], root: int) -> None:
        row = -1
        while row != root:
            row = reached_from[symbol]
            self.row_of[symbol], self.symbol_of[row], symbol = row, symbol, int(self.symbol_of[row])
