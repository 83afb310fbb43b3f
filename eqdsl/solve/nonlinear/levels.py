"""Cuts a problem's loops into levels that are solved one after another.

Each level gets only its own equations, so the work is linear in the model's size however many levels there are.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from eqdsl.backend.loops import Evaluator, LoopFunction
from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values, join, partition
from eqdsl.base.log import logger
from eqdsl.ir.families import Family
from eqdsl.solve.nonlinear.domain import Domain
from eqdsl.solve.nonlinear.newton import Newton
from eqdsl.solve.nonlinear.ranges import Ranges
from eqdsl.structure.incidence import rows_of
from eqdsl.structure.sorting.blt import BltForm, downstream, upstream
from eqdsl.structure.symbols import Symbols


class Loops:
    """Some of a problem's loops. All that they read, beside what their assignments compute, must be known."""

    rows: Indices  # the positions of their residuals and tears among the problem's
    assignments: list[Family]

    def __init__(
        self, symbols: Symbols, blt: BltForm, loop_of: Indices, rows: Indices, assignments: list[Family]
    ) -> None:
        self.symbols = symbols
        self.blt = blt
        self.loop_of = loop_of
        self.rows = rows
        self.tears = blt.tears[rows]
        self.assignments = assignments
        self._single: dict[int, Loops] = {}

    @cached_property
    def residuals(self) -> list[Family]:
        return rows_of(self.blt.residuals, self.rows)

    @cached_property
    def newton(self) -> Newton:
        return Newton(LoopFunction(self.symbols, self.assignments, self.residuals, self.tears), self.loop_of)

    @cached_property
    def numbers(self) -> Indices:
        return np.unique(self.loop_of[self.tears])

    @cached_property
    def is_nonlinear(self) -> Mask:
        """For each tear, whether its loop may have several roots."""
        return np.isin(self.loop_of[self.tears], self.blt.nonlinear)

    @cached_property
    def is_nonlinear_block(self) -> Mask:
        """The same for each of the determinants."""
        return self.newton.blocks.marked(np.isin(self.newton.loop_of, self.blt.nonlinear))

    @cached_property
    def determined(self) -> SymbolIds:
        """The tears, and what follows from them."""
        return join([self.tears, self._evaluator.wanted])

    def complete(self, values: Values) -> None:
        """Computes what follows from the tears."""
        values[self._evaluator.wanted] = self._evaluator(values)

    def enter_domain(self, values: Values, nominal: Values, ranges: Ranges) -> None:
        """Moves the tears, if the residuals are undefined where they are."""
        is_defined = np.isfinite(self.newton.linearise(values, nominal).residuals).all()
        if not is_defined and self._domain.enter(values, nominal, ranges):
            logger.info("moved the guess for %s into the domain of its equations", self.symbols.listing(self.tears))

    def single(self, number: int) -> Loops:
        """One loop of a level."""
        if len(self.numbers) == 1:
            return self
        if number not in self._single:
            rows = self.rows[self.loop_of[self.tears] == number]
            following = downstream(self.assignments, self.symbols.mask(self.blt.tears[rows]), self.symbols.mask())
            self._single[number] = Loops(self.symbols, self.blt, self.loop_of, rows, following)
        return self._single[number]

    def behind(self, symbols: SymbolIds) -> Mask:
        """For each tear, whether one of the symbols depends on it."""
        _, roots = upstream(self.assignments, [symbols], len(self.symbols))
        return np.isin(self.tears, roots)

    @cached_property
    def _domain(self) -> Domain:
        return Domain(self.symbols, self.assignments, self.residuals, self.tears)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.symbols, self.assignments, join(family.targets for family in self.assignments))


def all_loops(symbols: Symbols, blt: BltForm) -> Loops:
    loop_of = np.full(len(symbols), -1)
    loop_of[blt.loops[:, 1]] = blt.loops[:, 0]
    return Loops(symbols, blt, loop_of, np.arange(len(blt.tears)), blt.assignments)


def split_into_levels(whole: Loops) -> list[Loops]:
    """An assignment belongs to the last level that it depends on. The first has no tears, only what precedes all."""
    blt = whole.blt
    rows_by_level = [np.empty(0, int), *partition(blt.levels)]
    level_of = np.zeros(len(whole.symbols), int)
    for level, rows in enumerate(rows_by_level):
        level_of[blt.tears[rows]] = level

    assignments_by_level: list[list[Family]] = [[] for _ in rows_by_level]
    for assignment in blt.assignments:
        levels = level_of[assignment.inputs].max(axis=1, initial=0)
        level_of[assignment.targets] = levels
        for own_level, part in assignment.split(levels):
            assignments_by_level[int(own_level)].append(part)
    return [
        Loops(whole.symbols, blt, whole.loop_of, rows, assignments)
        for rows, assignments in zip(rows_by_level, assignments_by_level, strict=True)
    ]
