"""An equation family is one template applied to many rows of symbols. Every stage keeps its equations so."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from eqdsl.base.arrays import Array, Indices, Mask, SymbolIds, Values, join, partition
from eqdsl.ir.expressions import Expr, evaluate_all, slot


@dataclass(frozen=True, eq=False)
class Family:
    """Scalar equations that differ only in their symbols."""

    expr: Expr  # the template
    symbols: SymbolIds  # a row for each scalar equation, a column for each slot
    origins: Indices  # for each row, an index into the flat model's origins

    def __len__(self) -> int:
        return len(self.symbols)

    def __repr__(self) -> str:
        return f"{len(self)} x {self.expr}"

    def take(self, rows: Indices | Mask | slice | list[int]) -> Family:
        return Family(self.expr, self.symbols[rows], self.origins[rows])

    def with_expr(self, expr: Expr, *more_columns: SymbolIds) -> Family:
        """The same rows under another template, whose slots are renumbered in order of use."""
        symbols = self.symbols
        if more_columns:
            symbols = np.column_stack([symbols, *more_columns])
        used = list(expr.slots)
        if used != list(range(len(used))):
            expr = expr.replace({slot(old): slot(new) for new, old in enumerate(used)})
        return Family(expr, symbols[:, used], self.origins)

    def split(self, keys: Array) -> Iterator[tuple[Array, Family]]:
        """Each distinct key, with the rows that have it."""
        for rows in partition(keys):
            part = self if len(rows) == len(self) else self.take(rows)
            yield keys[rows[0]], part

    def evaluate(self, values: Values, expr: Expr | None = None) -> Values:
        """The template, or another over its slots, for each row. `values` has an entry or a row for each symbol."""
        expr = expr or self.expr
        slots = {index: values[self.symbols[:, index]] for index in expr.slots}
        result = expr.evaluate(slots, lambda index, size: values[self.block(index, size)])
        return np.broadcast_to(result, (len(self), *values.shape[1:]))

    def evaluate_all(self, values: Values, exprs: Sequence[Expr]) -> list[Values]:
        """As `evaluate`, for templates that share nodes. A result that is the same in all rows may be one number."""
        if not exprs:
            return []
        return evaluate_all(exprs, values[self.symbols.T], lambda index, size: values[self.block(index, size)])

    def block(self, index: int, size: int) -> SymbolIds:
        """The block that starts at a slot: a column of symbols for each row, or one column if all rows share it."""
        firsts = self.symbols[:, index]
        if (firsts == firsts[:1]).all():
            firsts = firsts[:1]
        return np.arange(size)[:, np.newaxis] + firsts

    @property
    def block_symbols(self) -> SymbolIds:
        """The parameters that are read through blocks. Only the first of each block stands in `symbols`."""
        return join(self.block(index, size) for index, size in self.expr.blocks)

    # These three are for a family of assignments, whose template is `pair(target, definition)`.

    @property
    def targets(self) -> SymbolIds:
        """The symbol that each row defines."""
        return self.symbols[:, self.expr.args[0].value]

    @property
    def definition(self) -> Expr:
        return self.expr.args[1]

    @property
    def inputs(self) -> SymbolIds:
        """For each row, the symbols in its definition."""
        return self.symbols[:, list(self.definition.slots)]


def merge(families: Iterable[Family]) -> list[Family]:
    """Joins the families that share a template, and drops the empty ones."""
    by_template: dict[Expr, list[Family]] = {}
    for family in families:
        if len(family):
            by_template.setdefault(family.expr, []).append(family)
    return [_concatenate(alike) for alike in by_template.values()]


def _concatenate(families: list[Family]) -> Family:
    if len(families) == 1:
        return families[0]
    symbols = np.concatenate([family.symbols for family in families])
    origins = np.concatenate([family.origins for family in families])
    return Family(families[0].expr, symbols, origins)


def distinct_slots(families: Iterable[Family], among: Mask) -> list[Family]:
    """Makes sure that no row has one of the marked symbols in two slots: `x*x` must not look linear."""
    result = []
    for family in families:
        first_slots = _first_slots(family.symbols, among)
        if first_slots is None:
            result.append(family)
            continue
        for firsts, part in family.split(first_slots):
            same_symbol = {slot(index): slot(first) for index, first in enumerate(firsts)}
            result.append(part.with_expr(part.expr.replace(same_symbol)))
    return merge(result)


def _first_slots(symbols: SymbolIds, among: Mask) -> Indices | None:
    """For each slot of each row, the first slot that has the same marked symbol. None if no symbol is repeated."""
    slots = np.arange(symbols.shape[1])
    keys = np.where(among[symbols], symbols, -1 - slots)  # a symbol that is not marked equals no other
    order = np.argsort(keys, axis=1, kind="stable")
    sorted_keys = np.take_along_axis(keys, order, axis=1)
    is_repeat = np.zeros(symbols.shape, bool)
    is_repeat[:, 1:] = sorted_keys[:, 1:] == sorted_keys[:, :-1]
    if not is_repeat.any():
        return None
    run_start = np.maximum.accumulate(np.where(is_repeat, 0, slots), axis=1)
    first_slots = np.empty_like(order)
    np.put_along_axis(first_slots, order, np.take_along_axis(order, run_start, axis=1), axis=1)
    return first_slots


def count(families: Iterable[Family]) -> int:
    """The number of scalar equations."""
    return sum(map(len, families))


def select_rows(families: Sequence[Family], rows: Indices) -> Iterator[tuple[Indices, Family]]:
    """Picks rows by their number through all families. Yields positions in `rows`, and the rows at them."""
    starts = np.cumsum([0, *map(len, families)])
    owners = np.searchsorted(starts, rows, side="right") - 1
    for positions in partition(owners):
        owner = owners[positions[0]]
        yield positions, families[owner].take(rows[positions] - starts[owner])
