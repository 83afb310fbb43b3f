"""A template applied to many rows of symbols. Every stage keeps its equations in this form."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from eqdsl.base.arrays import Array, partition
from eqdsl.ir.expressions import Expr, slot


@dataclass(frozen=True, eq=False)
class Family:
    expr: Expr
    symbols: Array  # one row per scalar equation, one column per slot
    origins: Array  # for each row, an index into the flat model's origins

    def __len__(self) -> int:
        return len(self.symbols)

    def __repr__(self) -> str:
        return f"{len(self)} x {self.expr}"

    def take(self, rows: Array | slice | list[int]) -> Family:
        return Family(self.expr, self.symbols[rows], self.origins[rows])

    def with_expr(self, expr: Expr, *more_columns: Array) -> Family:
        """The same rows under another template, whose slots are renumbered in order of use."""
        symbols = np.column_stack([self.symbols, *more_columns]) if more_columns else self.symbols
        used = list(expr.slots)
        if used != list(range(len(used))):
            expr = expr.replace({slot(old): slot(new) for new, old in enumerate(used)})
        return Family(expr, symbols[:, used], self.origins)

    def split(self, keys: Array) -> Iterator[tuple[Array, Family]]:
        """Parts whose rows have the same key."""
        for rows in partition(keys):
            yield keys[rows[0]], self if len(rows) == len(self) else self.take(rows)

    def evaluate(self, values: Array, expr: Expr | None = None) -> Array:
        """`values` holds one entry, or one row of times, for each symbol."""
        expr = expr or self.expr
        result = expr.evaluate({index: values[self.symbols[:, index]] for index in expr.slots})
        return np.broadcast_to(result, (len(self), *values.shape[1:]))

    @property
    def targets(self) -> Array:
        """For `pair(target, definition)`, the symbols being defined."""
        return self.symbols[:, self.expr.args[0].value]

    @property
    def definition(self) -> Expr:
        return self.expr.args[1]

    @property
    def inputs(self) -> Array:
        return self.symbols[:, list(self.definition.slots)]


def merge(families: Iterable[Family]) -> list[Family]:
    """Joins the groups that share a template."""
    by_template: dict[Expr, list[Family]] = {}
    for family in families:
        if len(family):
            by_template.setdefault(family.expr, []).append(family)
    return [
        Family(expr, np.concatenate([g.symbols for g in same]), np.concatenate([g.origins for g in same]))
        if len(same) > 1
        else same[0]
        for expr, same in by_template.items()
    ]


def distinct_slots(families: Iterable[Family], among: Array) -> list[Family]:
    """Makes sure that no row has one of the marked symbols in two slots: `x*x` must not look linear."""
    result = []
    for family in families:
        width = family.symbols.shape[1]
        symbols = np.where(among[family.symbols], family.symbols, -1 - np.arange(width))
        order = np.argsort(symbols, axis=1, kind="stable")
        repeats = np.diff(np.take_along_axis(symbols, order, axis=1), axis=1, prepend=-1 - width) == 0
        if not repeats.any():
            result.append(family)
            continue
        run_start = np.maximum.accumulate(np.where(repeats, 0, np.arange(width)), axis=1)
        first = np.empty_like(order)
        np.put_along_axis(first, order, np.take_along_axis(order, run_start, axis=1), axis=1)
        for key, part in family.split(first):
            result.append(part.with_expr(part.expr.replace({slot(i): slot(k) for i, k in enumerate(key)})))
    return merge(result)


def count(families: Iterable[Family]) -> int:
    return sum(map(len, families))


def select_rows(families: Sequence[Family], rows: Array) -> Iterator[tuple[Array, Family]]:
    """Picks rows by their number through all groups. Yields the positions in `rows`, and those rows."""
    starts = np.cumsum([0, *map(len, families)])
    owner = np.searchsorted(starts, rows, side="right") - 1
    for positions in partition(owner):
        index = owner[positions[0]]
        yield positions, families[index].take(rows[positions] - starts[index])
