"""Equation families as CasADi expressions, over an SX value for each symbol."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from eqdsl.base.arrays import Array, Indices, SymbolIds
from eqdsl.base.graphs import without
from eqdsl.ir.expressions import Expr
from eqdsl.ir.families import Family
from eqdsl.ir.to_casadi import lower
from eqdsl.structure.sorting.blt import upstream
from eqdsl.structure.symbols import Symbols


def stack(parts: Iterable[Any]) -> ca.SX:
    """One dense column, even of no parts."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def column(numbers: Array) -> ca.DM:
    """One column, even of no numbers."""
    if not len(numbers):
        return ca.DM(0, 1)
    return ca.DM(np.asarray(numbers, float).reshape(-1, 1))


def pick(vector: Any, positions: Indices) -> Any:
    """Always a column, even from a scalar or with no positions."""
    if not len(positions):
        return type(vector)(0, 1)
    return ca.vec(vector.nz[positions.tolist()])


class Environment:
    """An SX value for each symbol. Bind those in `reads`, then `run`, and the wanted symbols have theirs."""

    assignments: list[Family]  # only those that the wanted symbols need
    reads: SymbolIds  # the symbols that those assignments start from, without the literals
    vector: ca.SX

    def __init__(self, symbols: Symbols, assignments: Sequence[Family], wanted: Iterable[SymbolIds]) -> None:
        self.assignments, roots = upstream(assignments, wanted, len(symbols))
        roots = symbols.flat.with_blocks(roots)
        self.vector = ca.SX.zeros(len(symbols))
        literals, numbers = symbols.flat.literals
        is_used = np.isin(literals, roots)
        self[literals[is_used]] = column(numbers[is_used])
        self.reads = without(roots, literals)

    def __getitem__(self, symbols: SymbolIds | int) -> ca.SX:
        return pick(self.vector, np.ravel(symbols))

    def __setitem__(self, symbols: SymbolIds | int, values: Any) -> None:
        if np.size(symbols):
            self.vector.nz[np.ravel(symbols).tolist()] = ca.densify(ca.SX(values))

    def open(self) -> ca.SX:
        """Makes every symbol that is read an input, and runs. Returns the inputs."""
        inputs = ca.SX.sym("v", len(self.reads))
        self[self.reads] = inputs
        self.run(self.assignments)
        return inputs

    def run(self, assignments: Iterable[Family]) -> None:
        for assignment in assignments:
            self[assignment.targets] = self.value(assignment, assignment.definition)

    def value(self, family: Family, expr: Expr | None = None) -> ca.SX:
        """The family's template, or another over its slots, with an element for each row."""
        expr = expr or family.expr

        def read_block(index: int, size: int) -> ca.SX:
            return ca.reshape(self[family.block(index, size).T], size, -1)

        result = lower([expr], self._slots(family, expr.slots), read_block)[0]
        if result.numel() == len(family):
            return result
        return ca.repmat(result, len(family))

    def values(self, families: Iterable[Family]) -> ca.SX:
        return stack(map(self.value, families))

    def _slots(self, family: Family, indices: tuple[int, ...]) -> dict[int, ca.SX]:
        if not indices:
            return {}
        columns = ca.vertsplit(self[family.symbols[:, list(indices)].T], len(family))
        return dict(zip(indices, columns, strict=True))
