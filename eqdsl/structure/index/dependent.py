"""Equations that are singular only by their numbers: a zero coefficient, or rows that repeat each other.

Pantelides' algorithm sees only which variable stands where, so it misses these. Where the coefficients are
constant, a combination of the rows is free of their unknowns. It takes the place of one of them, and so shows its
constraint. This is the linear combination method of G. Tan, N. S. Nedialkov and J. D. Pryce, "Conversion methods
for improving structural analysis of differential-algebraic equation systems", BIT Numerical Mathematics 57 (2017).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, SymbolIds, Values, partition
from eqdsl.base.diagnostics import EqdslError
from eqdsl.ir.expressions import ZERO, Expr, apply
from eqdsl.ir.families import Family, count, merge
from eqdsl.ir.model import Kind
from eqdsl.structure.incidence import Incidence, origins, rows_of
from eqdsl.structure.index.elimination import Elimination, SymbolicRow, one_row, symbolic_rows
from eqdsl.structure.index.pantelides import Reduction
from eqdsl.structure.singular import singular_error

MANY_ENTRIES = 300  # from here on it pays to ask a compiled LU first
CLEAR_PIVOT = 1e-10  # after scaling
TINY = 1e-300


class Combined(NamedTuple):
    equations: list[Family]  # all of the model's
    conditions: list[Family]  # on parameters, under which the combinations hold


def combine(reduction: Reduction) -> Combined | None:
    """None if no rows depend on each other."""
    numbers = origins(reduction.last)
    replaced: list[int] = []
    combinations = []
    conditions = []
    for rows, entries in _dependent_rows(reduction):
        if np.isin(numbers[rows], replaced).any():
            continue  # the next call sees these rows with the combination among them
        row, cancellations = _combination(reduction, numbers[rows], np.unique(entries.symbol))
        combination = one_row(row.rest, row.origin)
        if not (reduction.symbols.kind[combination.symbols] == Kind.CONTINUOUS).any():
            raise _redundancy_error(reduction, rows)
        combinations.append(combination)
        replaced.append(row.origin)
        conditions += [one_row(condition, row.origin) for condition in cancellations if condition.slots]
    if not combinations:
        return None
    others = [family.take(~np.isin(family.origins, replaced)) for family in reduction.versions[0]]
    return Combined(reduction.with_origins(others + combinations), merge(conditions))


def _dependent_rows(reduction: Reduction) -> Iterator[tuple[Indices, Incidence]]:
    """Each set of rows with constant coefficients that cancel, and their entries."""
    match = reduction.match
    block = match.blocks(match.entries)
    inside = match.inside_blocks(match.entries, block)
    is_in_loop = np.bincount(block, minlength=1)[block[inside.row]] > 1
    suspects = inside.where(is_in_loop | (inside.coefficient == 0))
    if len(suspects) > MANY_ENTRIES and _is_clearly_regular(suspects):
        return
    constant = suspects.where(~np.isin(suspects.row, suspects.row[~suspects.is_constant]))
    for positions in partition(block[constant.row]):
        entries = constant.where(positions)
        elimination = Elimination(entries, entries.coefficient)
        unknowns, uses = np.unique(entries.symbol, return_counts=True)
        elimination.run(unknowns[np.argsort(uses, kind="stable")].tolist())
        for empty_row in elimination.rows:
            rows = np.array(elimination.combination(empty_row))
            yield rows, entries.where(np.isin(entries.row, rows))


def _generic_numbers(entries: Incidence) -> Values:
    """The coefficients, with numbers of no special relation in place of those that vary."""
    return np.where(entries.is_constant, entries.coefficient, np.random.default_rng(0).uniform(1, 2, len(entries)))


def _is_clearly_regular(entries: Incidence) -> bool:
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    _, rows = np.unique(entries.row, return_inverse=True)
    _, columns = np.unique(entries.symbol, return_inverse=True)
    numbers = _generic_numbers(entries)
    numbers = numbers / np.maximum(np.bincount(rows, np.abs(numbers)), TINY)[rows]
    numbers = numbers / np.maximum(np.bincount(columns, np.abs(numbers)), TINY)[columns]
    try:
        factors = splu(csc_array((numbers, (rows, columns))))
    except RuntimeError:
        return False
    return bool(np.abs(factors.U.diagonal()).min() > CLEAR_PIVOT)


def _combination(reduction: Reduction, numbers: Indices, unknowns: SymbolIds) -> tuple[SymbolicRow, list[Expr]]:
    """The row without unknowns, in its least differentiated form, and the conditions for them to cancel."""
    symbols = reduction.symbols
    depth = reduction.times[numbers].min()
    for _ in range(depth):
        unknowns = symbols.source[unknowns]
    families = reduction.at_depth(depth)
    families = rows_of(families, np.flatnonzero(np.isin(origins(families), numbers)))
    rows = {row.origin: row for row in symbolic_rows(families, symbols.mask(unknowns))}

    result = rows.pop(int(numbers[reduction.times[numbers] == depth][0]))
    conditions = []
    while rows:
        _, source = rows.popitem()
        sizes = {symbol: abs(factor.evaluate(symbols.value)) for symbol, factor in source.coefficients.items()}
        pivot = max(sizes, key=sizes.__getitem__)
        for target in [result, *rows.values()]:
            conditions += target.subtract(source, pivot, symbols.value)
    return result, conditions + [apply("eq", factor, ZERO) for factor in result.coefficients.values()]


def _redundancy_error(reduction: Reduction, rows: Indices) -> EqdslError:
    """Finds what is left undetermined without one of the rows, by eliminating in the transposed matrix."""
    match = reduction.match
    entries = match.entries.where(match.entries.row != rows[0])
    elimination = Elimination(replace(entries, row=entries.symbol, symbol=entries.row), _generic_numbers(entries))
    elimination.run(range(count(reduction.last)))
    free = [symbol for empty in elimination.rows for symbol in elimination.combination(empty)]
    underdetermined = np.unique(free) if free else match.symbol_of[rows[:1]]
    overdetermined = np.unique(match.entries.symbol[np.isin(match.entries.row, rows) & match.entries.usable])
    surplus = reduction.origins[origins(rows_of(reduction.last, rows))]
    remark = "these equations repeat or contradict each other, given the values of their coefficients"
    return singular_error(reduction.symbols, surplus, overdetermined, underdetermined, remark)
