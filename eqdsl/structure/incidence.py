"""Which unknown stands in which equation, and how."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from weakref import WeakKeyDictionary

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.graphs import connected_parts, matching, reachable
from eqdsl.ir.calculus import dependence, gradient
from eqdsl.ir.expressions import Expr
from eqdsl.ir.families import Family, count, merge, select_rows
from eqdsl.ir.model import Kind
from eqdsl.structure.symbols import Symbols


@dataclass(frozen=True)
class Incidence:
    """One entry for each variable in each equation. Rows are numbered through all the groups."""

    row: Array
    slot: Array
    symbol: Array
    smooth: Array  # it has a derivative, so the equation might determine it
    linear: Array
    coefficient: Array  # NaN unless it is made of parameters alone

    def __len__(self) -> int:
        return len(self.row)

    def where(self, chosen: Array) -> Incidence:
        return Incidence(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def usable(self) -> Array:
        return self.smooth & (self.coefficient != 0)


_known: WeakKeyDictionary[Family, tuple[Symbols, list[Array]]] = WeakKeyDictionary()


def entries(families: Sequence[Family], symbols: Symbols, unknown: Array) -> Incidence:
    parts, start = [], 0
    for family in families:
        if family not in _known or _known[family][0] is not symbols:
            _known[family] = symbols, _columns(family, symbols)
        rows, *others = _known[family][1]
        parts.append([rows + start, *others])
        start += len(family)
    types = (int, int, int, bool, bool, float)
    found = Incidence(*(join((part[i] for part in parts), dtype) for i, dtype in enumerate(types)))
    return found.where(unknown[found.symbol])


def partials(expr: Expr) -> dict[int, Expr]:
    """The coefficient of each slot that stands outside nonlinear functions and conditions."""
    smooth, curved, stepped = dependence(expr)
    return gradient(expr, tuple(sorted(smooth - curved - stepped)))


def _columns(family: Family, symbols: Symbols) -> list[Array]:
    is_parameter = symbols.kind[family.symbols] == Kind.PARAMETER
    smooth, linear = np.zeros((2, family.symbols.shape[1]), bool)
    smooth[list(dependence(family.expr)[0])] = True
    coefficient = np.full(family.symbols.shape, np.nan)
    only_parameters = is_parameter.all(axis=0).tolist()
    for index, partial in partials(family.expr).items():
        if partial.op == "const":
            linear[index], coefficient[:, index] = True, partial.value
        elif not only_parameters[index]:
            linear[index] = index not in partial.slots
            if (constant := is_parameter[:, list(partial.slots)].all(axis=1)).any():
                coefficient[constant, index] = family.evaluate(symbols.value, partial)[constant]
    rows, slots = np.nonzero(~is_parameter)
    return [rows, slots, family.symbols[rows, slots], smooth[slots], linear[slots], coefficient[rows, slots]]


def coefficients(families: Sequence[Family], found: Incidence) -> list[Family]:
    """The coefficients of linear entries, as expressions."""
    result = []
    for positions, family in select_rows(families, found.row):
        for index, part in family.split(found.slot[positions]):
            result.append(part.with_expr(partials(part.expr)[int(index)]))
    return merge(result)


def origins(families: Sequence[Family]) -> Array:
    return join(family.origins for family in families)


def rows_of(families: Sequence[Family], rows: Array) -> list[Family]:
    return [family for _, family in select_rows(families, rows)]


class Matching:
    """A largest assignment of unknowns to equations, and the Dulmage-Mendelsohn parts that it reveals."""

    def __init__(self, found: Incidence, shape: tuple[int, int], symbol_of: Array | None = None) -> None:
        self.entries = found
        self.symbol_of = matching(shape, found.row, found.symbol) if symbol_of is None else symbol_of
        self.row_of = np.full(shape[1], -1)
        matched = np.flatnonzero(self.symbol_of >= 0)
        self.row_of[self.symbol_of[matched]] = matched

    @classmethod
    def of(cls, families: Sequence[Family], symbols: Symbols, unknown: Array) -> Matching:
        found = entries(families, symbols, unknown)
        return cls(found.where(found.smooth), (count(families), len(symbols)))

    def surplus(self, roots: Array | None = None) -> Array:
        """The equations that are too many for the unknowns in them."""
        roots = np.flatnonzero(self.symbol_of < 0) if roots is None else roots
        if not len(roots):
            return roots
        rivals = self.row_of[self.entries.symbol]
        edges = self.entries.row[rivals >= 0], rivals[rivals >= 0]
        return np.flatnonzero(reachable(len(self.symbol_of), *edges, roots))

    def undetermined(self, unknown: Array) -> Array:
        """The unknowns that are too many for the equations that they stand in."""
        roots = np.flatnonzero(unknown & (self.row_of < 0))
        if not len(roots):
            return roots
        rivals = self.symbol_of[self.entries.row]
        edges = self.entries.symbol[rivals >= 0], rivals[rivals >= 0]
        return np.flatnonzero(reachable(len(self.row_of), *edges, roots))

    def blocks(self, found: Incidence) -> Array:
        """For each equation of a full matching, a label that it shares with those to be solved with it."""
        return connected_parts(len(self.symbol_of), self.row_of[found.symbol], found.row, strong=True)
