"""Equations that are singular only by their numbers: a zero coefficient, or rows that repeat each other.

Where the coefficients are constant, a combination of the rows is free of their unknowns. It takes the place of
one of them, and shows its constraint to index reduction.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from eqdsl.base.arrays import Array, partition
from eqdsl.base.diagnostics import EqdslError
from eqdsl.ir.expressions import ZERO, Expr, apply, const, slot
from eqdsl.ir.families import Family, count, merge
from eqdsl.ir.model import Kind
from eqdsl.structure.incidence import Incidence, origins, partials, rows_of
from eqdsl.structure.index.elimination import CANCELLED, Elimination
from eqdsl.structure.index.pantelides import Reduction
from eqdsl.structure.singular import singular

LARGE_BLOCK = 300


def combine(reduction: Reduction) -> tuple[list[Family], list[Family]] | None:
    """The model's equations anew, and the conditions on parameters under which they hold; None if all is well."""
    replaced, new, conditions = list[int](), [], []
    numbers = origins(reduction.last)
    for rows, block in _dependent_rows(reduction):
        if not np.isin(numbers[rows], replaced).any():
            number, expr, zeros = _combination(reduction, numbers[rows], np.unique(block.symbol))
            row = Family(expr, np.arange(len(reduction.symbols))[None], np.array([number]))
            new.append(row.with_expr(expr))
            if not (reduction.symbols.kind[new[-1].symbols] == Kind.CONTINUOUS).any():
                raise _redundant(reduction, rows)
            replaced.append(number)
            conditions += [row.with_expr(zero) for zero in zeros if zero.slots]
    if not new:
        return None
    others = [family.take(~np.isin(family.origins, replaced)) for family in reduction.versions[0]]
    return reduction.with_origins(others + new), merge(conditions)


def _dependent_rows(reduction: Reduction) -> Iterator[tuple[Array, Incidence]]:
    match = reduction.match
    block = match.blocks(match.entries)
    inside = match.entries.where(block[match.row_of[match.entries.symbol]] == block[match.entries.row])
    inside = inside.where((np.bincount(block, minlength=1)[block[inside.row]] > 1) | (inside.coefficient == 0))
    if len(inside) > LARGE_BLOCK and _is_clearly_regular(inside):
        return
    constant = inside.where(~np.isin(inside.row, inside.row[np.isnan(inside.coefficient)]))
    for chosen in partition(block[constant.row]):
        found = constant.where(chosen)
        elimination = Elimination(found, found.coefficient)
        unknowns, uses = np.unique(found.symbol, return_counts=True)
        elimination.run(unknowns[np.argsort(uses, kind="stable")].tolist())
        for row in elimination.rows:
            rows = np.array(elimination.combination(row))
            yield rows, found.where(np.isin(found.row, rows))


def _generic(found: Incidence) -> Array:
    """The coefficients, with numbers of no special relation in place of those that vary."""
    return np.where(np.isnan(found.coefficient), np.random.default_rng(0).uniform(1, 2, len(found)), found.coefficient)


def _is_clearly_regular(found: Incidence) -> bool:
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    rows, columns = (np.unique(index, return_inverse=True)[1] for index in (found.row, found.symbol))
    numbers = _generic(found)
    numbers = numbers / np.maximum(np.bincount(rows, np.abs(numbers)), 1e-300)[rows]
    numbers = numbers / np.maximum(np.bincount(columns, np.abs(numbers)), 1e-300)[columns]
    try:
        return bool(np.abs(splu(csc_array((numbers, (rows, columns)))).U.diagonal()).min() > 1e-10)
    except RuntimeError:
        return False


def _combination(reduction: Reduction, numbers: Array, unknowns: Array) -> tuple[int, Expr, list[Expr]]:
    """Eliminates symbolically, so that the result follows the parameters. Here a slot's index is its symbol."""
    symbols, depth = reduction.symbols, reduction.times[numbers].min()
    for _ in range(depth):
        unknowns = symbols.source[unknowns]
    families, columns = reduction.at_depth(depth), set(unknowns.tolist())
    rows: dict[int, dict[int, Expr]] = {}  # the coefficients of the unknowns, and under -1 the rest
    for family in rows_of(families, np.flatnonzero(np.isin(origins(families), numbers))):
        for number, own in zip(family.origins.tolist(), family.symbols.tolist(), strict=True):
            expr = family.expr.replace({slot(index): slot(symbol) for index, symbol in enumerate(own)})
            rows[number] = {symbol: factor for symbol, factor in partials(expr).items() if symbol in columns}
            rows[number][-1] = expr.replace({slot(symbol): ZERO for symbol in rows[number] if symbol >= 0})
    last = int(numbers[reduction.times[numbers] == depth][0])
    row, conditions = rows.pop(last), list[Expr]()
    while rows:
        _, source = rows.popitem()
        pivot = max(source.keys() - {-1}, key=lambda symbol: abs(source[symbol].evaluate(symbols.value)))
        for target in [row, *rows.values()]:
            conditions += _subtract(target, source, pivot, symbols.value)
    rest = row.pop(-1)
    return last, rest, conditions + [apply("eq", factor, ZERO) for factor in row.values()]


def _subtract(target: dict[int, Expr], source: dict[int, Expr], pivot: int, values: Array) -> Iterator[Expr]:
    """Clears the pivot's column in the target. Yields the conditions for other entries to cancel too."""
    if pivot not in target:
        return
    factor = target.pop(pivot) / source[pivot]
    for column in source.keys() - {pivot}:
        old = target.get(column, ZERO)
        target[column] = old - factor * source[column]
        cancels = apply("le", apply("abs", target[column]), const(1e3 * CANCELLED) * apply("abs", old))
        if column >= 0 and cancels.evaluate(values):
            del target[column]
            yield cancels


def _redundant(reduction: Reduction, rows: Array) -> EqdslError:
    """Without one of the rows, what is left undetermined?"""
    symbols, match = reduction.symbols, reduction.match
    found = match.entries.where(match.entries.row != rows[0])
    transposed = Incidence(found.symbol, found.slot, found.row, found.smooth, found.linear, found.coefficient)
    elimination = Elimination(transposed, _generic(found))
    elimination.run(range(count(reduction.last)))
    loose = [symbol for row in elimination.rows for symbol in elimination.combination(row)]
    numbers = origins(rows_of(reduction.last, rows))
    crowded = match.entries.symbol[np.isin(match.entries.row, rows) & match.entries.usable]
    loose_symbols = np.unique(loose or match.symbol_of[rows[:1]])
    aside = "these equations repeat or contradict each other, given the values of their coefficients"
    return singular(symbols, reduction.origins[numbers], np.unique(crowded), loose_symbols, aside)
