"""What a run stores. Every other variable is computed from it when it is asked for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values, join
from eqdsl.ir.expressions import Expr
from eqdsl.ir.families import Family
from eqdsl.ir.model import TIME
from eqdsl.structure.sorting.blt import upstream

Rows = slice | Indices | Mask | list[int]
EVERYWHERE = slice(None)
NUMBERS_AT_ONCE = 4_000_000  # a formula works on so many, which bounds its memory


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The states, tears and discrete values at some times."""

    assignments: Sequence[Family]  # compute every other variable
    constants: Values  # by symbol
    stored: SymbolIds
    time: Values  # never decreasing; the time of an event stands twice
    table: Values  # a row for each time, and a column for each stored symbol

    @classmethod
    def still(cls, assignments: Sequence[Family], values: Values) -> Trajectory:
        """Of one instant, at which every symbol is a constant."""
        return cls(assignments, values, np.empty(0, int), values[[TIME]], np.empty((1, 0)))

    def __len__(self) -> int:
        return len(self.time)

    def with_rows(self, time: Values, table: Values) -> Trajectory:
        """The same run at other times."""
        return Trajectory(self.assignments, self.constants, self.stored, time, table)

    def take(self, rows: Rows) -> Trajectory:
        return self.with_rows(self.time[rows], self.table[rows])

    def then(self, *later: Trajectory) -> Trajectory:
        parts = (self, *later)
        return self.with_rows(np.concatenate([p.time for p in parts]), np.concatenate([p.table for p in parts]))

    def narrowed(self, kept: SymbolIds) -> Trajectory:
        """With only those columns that are among the `kept` symbols."""
        columns = np.isin(self.stored, kept)
        if columns.all():
            return self
        return replace(self, stored=self.stored[columns], table=self.table[:, columns])

    def at(self, row: int) -> Values:
        """By symbol, without those that the assignments compute."""
        values = self.constants.copy()
        values[self.stored] = self.table[row]
        values[TIME] = self.time[row]
        return values

    def formula(self, symbols: SymbolIds | None = None, families: Sequence[Family] = ()) -> Formula:
        return Formula(self.assignments, len(self.constants), self.stored, symbols, families)

    def evaluate(self, symbols: SymbolIds, at: Rows = EVERYWHERE) -> Values:
        """A row for each symbol, and a column for each time."""
        return self.formula(np.asarray(symbols, int))(self.take(at))

    def residuals(self, families: Sequence[Family]) -> Values:
        """A row for each row of the families, and a column for each time."""
        return self.formula(families=families)(self)


class _Step(NamedTuple):
    family: Family
    expr: Expr
    constant_slots: dict[int, SymbolIds]
    moving_slots: dict[int, Indices]  # rows of the work array


class Formula:
    """Computes some symbols, and then some families, from trajectories of one model. It can be used many times."""

    def __init__(
        self,
        assignments: Sequence[Family],
        size: int,
        stored: SymbolIds,
        symbols: SymbolIds | None = None,
        families: Sequence[Family] = (),
    ) -> None:
        symbols = np.empty(0, int) if symbols is None else symbols
        needed, roots = upstream(assignments, [symbols, *(family.symbols for family in families)], size)
        targets = join(assignment.targets for assignment in needed)
        is_moving = np.zeros(size, bool)
        is_moving[stored] = True
        self.reads: SymbolIds = roots[is_moving[roots]]  # the stored symbols that it needs
        is_moving[targets] = True
        is_moving[TIME] = True

        # A slot that holds only constants is not repeated for each time.
        work = [(step, step.definition) for step in needed] + [(family, family.expr) for family in families]
        moving_columns = [np.asarray(is_moving[family.symbols].any(axis=0)) for family, _ in work]
        is_used = np.zeros(size, bool)
        is_used[symbols] = True
        for (family, _), columns in zip(work, moving_columns, strict=True):
            is_used[family.symbols[:, columns]] = True
        self._repeated = np.flatnonzero(is_used & ~is_moving)
        order = join([[TIME], self.reads, self._repeated, targets])
        position = np.full(size, -1)
        position[order] = np.arange(len(order))

        steps = [_step(*item, columns, position) for item, columns in zip(work, moving_columns, strict=True)]
        self._assignments = [(position[step.family.targets], step) for step in steps[: len(needed)]]
        self._families = steps[len(needed) :]
        self._results = position[symbols]
        self._work_size = len(order)
        self._columns: tuple[SymbolIds, Indices] | None = None
        self.size = len(symbols) + sum(map(len, families))

    def __call__(self, trajectory: Trajectory, results: Values | None = None) -> Values:
        """A row for each result, and a column for each time. They are written into `results` if that is given."""
        if results is None:
            results = np.empty((self.size, len(trajectory)))
        stride = max(1, NUMBERS_AT_ONCE // self._work_size)
        for first in range(0, len(trajectory), stride):
            times = slice(first, first + stride)
            self._compute(trajectory, times, results[:, times])
        return results

    def _compute(self, trajectory: Trajectory, times: slice, results: Values) -> None:
        constants = trajectory.constants
        work = np.empty((self._work_size, results.shape[1]))
        after_reads = 1 + len(self.reads)
        work[0] = trajectory.time[times]
        work[1:after_reads] = trajectory.table[times].T[self._columns_in(trajectory.stored)]
        work[after_reads : after_reads + len(self._repeated)] = constants[self._repeated, np.newaxis]
        for targets, step in self._assignments:
            work[targets] = _evaluate(step, constants, work)
        row = len(self._results)
        results[:row] = work[self._results]
        for step in self._families:
            results[row : row + len(step.family)] = _evaluate(step, constants, work)
            row += len(step.family)

    def _columns_in(self, stored: SymbolIds) -> Indices:
        if self._columns is None or self._columns[0] is not stored:
            order = np.argsort(stored)
            self._columns = stored, order[np.searchsorted(stored, self.reads, sorter=order)]
        return self._columns[1]


def _step(family: Family, expr: Expr, is_moving: Mask, position: Indices) -> _Step:
    constant_slots = {slot: family.symbols[:, slot] for slot in expr.slots if not is_moving[slot]}
    moving_slots = {slot: position[family.symbols[:, slot]] for slot in expr.slots if is_moving[slot]}
    return _Step(family, expr, constant_slots, moving_slots)


def _evaluate(step: _Step, constants: Values, work: Values) -> Values:
    slots = {slot: constants[symbols, np.newaxis] for slot, symbols in step.constant_slots.items()}
    slots.update((slot, work[rows]) for slot, rows in step.moving_slots.items())

    def read_block(slot: int, size: int) -> Values:
        return constants[step.family.block(slot, size), np.newaxis]

    result: Values = step.expr.evaluate(slots, read_block)
    return result


def joined(parts: Iterable[Trajectory]) -> Trajectory:
    """One after another. There must be at least one."""
    first, *later = parts
    return first.then(*later) if later else first
