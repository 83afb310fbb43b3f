"""Replaces `der` and `pre` by symbols of their own, and differentiates equations in time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from eqdsl.ir.calculus import derivative
from eqdsl.ir.expressions import ONE, Expr, rebuild, slot
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import TIME, Kind
from eqdsl.structure.index.time_derivative import time_derivative
from eqdsl.structure.symbols import Symbols


def expand(families: Iterable[Family], symbols: Symbols) -> list[Family]:
    """The same equations without `der` and `pre` nodes. `der(m*u)` becomes `der(m)*u + m*der(u)`."""
    expanded = []
    for family in families:
        markers = [node for node in family.expr.nodes() if node.op in ("der", "pre")]
        if not markers:
            expanded.append(family)
            continue
        marked_slots = sorted({index for node in markers for index in node.slots})
        for part in _split_by_kind(family, marked_slots, symbols):
            columns = _Columns(part, symbols)
            expanded.append(columns.family_with(part.expr.fold(columns.expand_node)))
    return merge(expanded)


def differentiate(families: Iterable[Family], symbols: Symbols) -> list[Family]:
    """The time derivatives of constraints."""
    result = []
    for family in families:
        for part in _split_by_kind(family, family.expr.slots, symbols):
            columns = _Columns(part, symbols)
            result.append(columns.family_with(time_derivative(part.expr, columns.rates(part.expr))))
    return merge(result)


def substitute(families: Iterable[Family], symbol: int, number: Expr) -> list[Family]:
    """Puts a constant in place of a symbol, and simplifies."""
    result = []
    for family in families:
        if symbol not in family.symbols:
            result.append(family)
            continue
        for is_symbol, part in family.split(family.symbols == symbol):
            replacements = {slot(index): number for index in np.flatnonzero(is_symbol).tolist()}
            result.append(part.with_expr(part.expr.replace(replacements)))
    return merge(result)


def _split_by_kind(family: Family, slots: Sequence[int], symbols: Symbols) -> Iterator[Family]:
    """Parts whose rows have the same kind of symbol in each of these slots, and so share a derivative."""
    inside = family.symbols[:, list(slots)]
    for _, part in family.split(np.hstack([symbols.kind[inside], symbols.varies(inside), inside == TIME])):
        yield part


class _Columns:
    """The symbols of a family, which gains a column for each der() and pre() of a slot."""

    def __init__(self, family: Family, symbols: Symbols) -> None:
        self.family = family
        self.symbols = symbols
        self.columns = list(family.symbols.T)
        self.added: dict[tuple[str, int], Expr] = {}  # from `der` or `pre` and a slot's index, the new slot

    def family_with(self, expr: Expr) -> Family:
        return self.family.with_expr(expr, *self.columns[self.family.symbols.shape[1] :])

    def expand_node(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op == "der":
            return derivative(args[0], self.rates(args[0]))
        if node.op == "pre":
            changing = [index for index in args[0].slots if self.symbols.kind[self.columns[index][0]] > Kind.BUILT_IN]
            return args[0].replace({slot(index): before for index, before in self._slots_for("pre", changing).items()})
        return rebuild(node, args)

    def rates(self, expr: Expr) -> dict[int, Expr]:
        """The time derivative of each slot that has one."""
        first_row = {index: self.columns[index][0] for index in expr.slots}
        rates = self._slots_for("der", [index for index, symbol in first_row.items() if self.symbols.varies(symbol)])
        return rates | {index: ONE for index, symbol in first_row.items() if symbol == TIME}

    def _slots_for(self, marker: str, indices: list[int]) -> dict[int, Expr]:
        missing = [index for index in indices if (marker, index) not in self.added]
        if missing:
            create = self.symbols.derivatives if marker == "der" else self.symbols.previous
            for index, column in zip(missing, create(np.array([self.columns[i] for i in missing])), strict=True):
                self.added[marker, index] = slot(len(self.columns))
                self.columns.append(column)
        return {index: self.added[marker, index] for index in indices}
