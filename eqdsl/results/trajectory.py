"""What a run stores. Every other variable is computed from it when it is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.graphs import distinct
from eqdsl.ir.families import Family
from eqdsl.ir.model import TIME
from eqdsl.structure.sorting.blt import compute, upstream

EVERYWHERE = slice(None)


@dataclass(frozen=True, eq=False)
class Trajectory:
    assignments: Sequence[Family]
    constants: Array  # by symbol
    stored: Array  # symbols
    time: Array
    table: Array  # a row for each time, and a column for each stored symbol

    @classmethod
    def still(cls, assignments: Sequence[Family], values: Array) -> Trajectory:
        """Of one instant, at which every symbol is a constant."""
        return cls(assignments, values, np.empty(0, int), values[[TIME]], np.empty((1, 0)))

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: slice | Array) -> Trajectory:
        return replace(self, time=self.time[rows], table=self.table[rows])

    def then(self, more: Trajectory) -> Trajectory:
        return replace(self, time=np.append(self.time, more.time), table=np.vstack([self.table, more.table]))

    def at(self, row: int) -> Array:
        """By symbol, without those that the steps compute."""
        values = self.constants.copy()
        values[self.stored], values[TIME] = self.table[row], self.time[row]
        return values

    def localised(self, families: Sequence[Family]) -> tuple[list[Family], Array]:
        """The values of the symbols in these groups, and the groups renumbered to read them."""
        used = distinct(join(family.symbols for family in families))
        values = self.evaluate(used) if len(used) else np.empty((0, len(self)))
        return [Family(g.expr, np.searchsorted(used, g.symbols), g.origins) for g in families], values

    def residuals(self, families: Sequence[Family]) -> Array:
        families, values = self.localised(families)
        return np.vstack([family.evaluate(values) for family in families])

    def evaluate(self, symbols: Array, at: slice | Array | list[int] = EVERYWHERE) -> Array:
        """A row for each symbol, and a column for each time."""
        symbols = np.asarray(symbols, int)
        assignments, roots = upstream(self.assignments, [symbols], len(self.constants))
        involved, time = join([roots, *(step.targets for step in assignments)]), self.time[at]
        position, column = np.full((2, len(self.constants)), -1)
        position[involved], column[self.stored] = np.arange(len(involved)), np.arange(len(self.stored))
        values = np.empty((len(involved), len(time)))
        values[: len(roots)] = self.constants[roots, None]
        moving = np.flatnonzero(column[roots] >= 0)
        values[moving] = self.table[at].T[column[roots[moving]]]
        values[: len(roots)][roots == TIME] = time
        compute((Family(step.expr, position[step.symbols], step.origins) for step in assignments), values)
        return np.asarray(values[position[symbols]])
