"""Which unknown stands in which equation, and how."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from weakref import WeakKeyDictionary

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values, join, partition
from eqdsl.ir.calculus import dependence, gradient
from eqdsl.ir.expressions import Expr, nodes_of
from eqdsl.ir.families import Family, merge, select_rows
from eqdsl.ir.model import Kind
from eqdsl.structure.symbols import Symbols


@dataclass(frozen=True)
class Incidence:
    """A sparse matrix, with one entry for each variable in each equation."""

    row: Indices  # the equation, numbered through all the families
    slot: Indices  # where the variable stands in the equation's template
    symbol: SymbolIds
    smooth: Mask  # the equation has a derivative in the variable, and so might determine it
    linear: Mask  # that derivative does not depend on the variable itself
    coefficient: Values  # that derivative if it is made of parameters alone, else NaN

    def __len__(self) -> int:
        return len(self.row)

    def where(self, chosen: Mask | Indices) -> Incidence:
        return Incidence(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def usable(self) -> Mask:
        """The entries that are not known to be zero."""
        return self.smooth & (self.coefficient != 0)

    @property
    def is_constant(self) -> Mask:
        return ~np.isnan(self.coefficient)

    @staticmethod
    def joined(parts: Sequence[Incidence]) -> Incidence:
        return Incidence(
            row=join(part.row for part in parts),
            slot=join(part.slot for part in parts),
            symbol=join(part.symbol for part in parts),
            smooth=join((part.smooth for part in parts), bool),
            linear=join((part.linear for part in parts), bool),
            coefficient=join((part.coefficient for part in parts), float),
        )


# Several stages ask about the same family. The coefficients belong to the parameter values of one table.
_known: WeakKeyDictionary[Family, tuple[Symbols, Incidence]] = WeakKeyDictionary()


def incidence_of(families: Sequence[Family], symbols: Symbols, unknown: Mask) -> Incidence:
    parts = []
    first_row = 0
    for family in families:
        if family not in _known or _known[family][0] is not symbols:
            _known[family] = (symbols, _incidence_of_family(family, symbols))
        own = _known[family][1]
        parts.append(replace(own, row=own.row + first_row))
        first_row += len(family)
    everything = Incidence.joined(parts)
    return everything.where(unknown[everything.symbol])


def _incidence_of_family(family: Family, symbols: Symbols) -> Incidence:
    is_parameter = symbols.kind[family.symbols] == Kind.PARAMETER
    is_always_parameter = is_parameter.all(axis=0).tolist()
    width = family.symbols.shape[1]
    smooth = np.zeros(width, bool)
    smooth[list(dependence(family.expr)[0])] = True
    linear = np.zeros(width, bool)
    coefficient = np.full(family.symbols.shape, np.nan)
    wanted = {}
    for index, partial in partials(family.expr).items():
        if partial.op == "const":
            linear[index] = True
            coefficient[:, index] = partial.value
        elif not is_always_parameter[index]:
            wanted[index] = partial
    # The coefficients of a long sum share most of their nodes, so all are worked out in one pass.
    is_constant = _constant_rows(list(wanted.values()), is_parameter)
    for index, partial in wanted.items():
        linear[index] = is_constant[partial].all() or index not in partial.slots
    wanted = {index: partial for index, partial in wanted.items() if is_constant[partial].any()}
    for index, values in zip(wanted, family.evaluate_all(symbols.value, list(wanted.values())), strict=True):
        coefficient[:, index] = np.where(is_constant[wanted[index]], values, np.nan)
    rows, slots = np.nonzero(~is_parameter)
    return Incidence(rows, slots, family.symbols[rows, slots], smooth[slots], linear[slots], coefficient[rows, slots])


def _constant_rows(exprs: Sequence[Expr], is_parameter: Mask) -> dict[Expr, Mask]:
    """For each node, the rows in which it reads only parameters."""
    every_row = np.ones(len(is_parameter), bool)
    is_constant: dict[Expr, Mask] = {}
    for node in nodes_of(exprs):
        if node.op == "slot":
            is_constant[node] = is_parameter[:, node.value]
        else:
            is_constant[node] = reduce(np.logical_and, (is_constant[operand] for operand in node.args), every_row)
    return is_constant


def partials(expr: Expr) -> dict[int, Expr]:
    """The coefficient of each slot that stands outside nonlinear functions and conditions."""
    smooth, in_function, in_condition = dependence(expr)
    return gradient(expr, tuple(sorted(smooth - in_function - in_condition)))


def coefficients(families: Sequence[Family], entries: Incidence) -> list[Family]:
    """The coefficients of linear entries, as expressions."""
    result = []
    for positions, family in select_rows(families, entries.row):
        for index, part in family.split(entries.slot[positions]):
            result.append(part.with_expr(partials(part.expr)[int(index)]))
    return merge(result)


def jacobian_entries(families: Sequence[Family], entries: Incidence) -> list[tuple[Indices, Family]]:
    """The derivatives at any entries, as expressions, each with its positions among the entries."""
    result = []
    for positions, family in select_rows(families, entries.row):
        slots = entries.slot[positions]
        derivatives = gradient(family.expr, tuple(np.unique(slots).tolist()))
        for same in partition(slots):
            result.append((positions[same], family.take(same).with_expr(derivatives[slots[same[0]]])))
    return result


def origins(families: Sequence[Family]) -> Indices:
    return join(family.origins for family in families)


def rows_of(families: Sequence[Family], rows: Indices) -> list[Family]:
    return [family for _, family in select_rows(families, rows)]
