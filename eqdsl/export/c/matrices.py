"""The sparse Jacobians that the C runtime factorises.

They are not torn. Every intermediate variable has a row, with the partial derivatives of its own template, and the LU
factorisation eliminates it. So the number of entries grows in proportion to the model, where substitution would make
each cell depend on every cell upstream.

The rows are matched to the columns, so that no diagonal entry is missing. Then the matrix is put in block triangular
form, and each block is ordered by approximate minimum degree (Amestoy, Davis and Duff, SIAM J. Matrix Anal. Appl. 17,
1996).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, join
from eqdsl.base.graphs import neighbours
from eqdsl.export.c.kernels import Kernel
from eqdsl.export.c.programs import PARTIAL_OF_STATE, PARTIAL_OF_TARGET, Run
from eqdsl.ir.expressions import Expr

# Pivots off the diagonal add fill to what the ordering predicts.
FILL_ALLOWANCE = 4
SPARE_ROOM = 20_000


@dataclass(frozen=True, eq=False)
class Matrix:
    """The fields of `Matrix` in runtime/integrator/tables.h, and two more."""

    block_start: Indices
    column_start: Indices
    inner_start: Indices
    row: Indices
    partial: Indices
    symbol: SymbolIds
    row_of_equation: Indices
    column_of_unknown: Indices
    row_symbol: SymbolIds  # the target of the assignment behind each row
    room: int  # for the entries of the factors

    @property
    def size(self) -> int:
        return len(self.symbol)


class _Entries(NamedTuple):
    row: Indices
    column: Indices
    partial: Indices


def build_matrix(
    runs: Sequence[Run], kernels: Mapping[Expr, Kernel], unknowns: SymbolIds, equations: SymbolIds, is_state: Mask
) -> Matrix:
    """The Jacobian of the symbols `equations`, which the runs compute from the `unknowns`.

    The equation of a state is its rate, and has the integrator's own term on the diagonal.
    """
    targets = join(run.targets for run in runs)
    intermediates = targets[~np.isin(targets, equations)]
    column_symbols = join([unknowns, intermediates])
    row_symbols = join([equations, intermediates])
    size = len(column_symbols)
    entries = _find_entries(runs, kernels, row_symbols, column_symbols, is_state)

    row_of_column = _match(entries, size) if not is_state.all() else np.arange(size)
    diagonal_of_row = np.argsort(row_of_column)
    order, block_start, room = _order(diagonal_of_row[entries.row], entries.column, size)
    new_column = np.argsort(order)
    new_row = new_column[diagonal_of_row]

    rows = new_row[entries.row]
    columns = new_column[entries.column]
    by_column = np.lexsort((rows, columns))
    first_of_block = np.repeat(block_start[:-1], np.diff(block_start))
    column_start = np.append(0, np.cumsum(np.bincount(columns, minlength=size)))
    above_block = np.bincount(columns[rows < first_of_block[columns]], minlength=size)
    return Matrix(
        block_start=block_start,
        column_start=column_start,
        inner_start=column_start[:-1] + above_block,
        row=rows[by_column],
        partial=entries.partial[by_column],
        symbol=column_symbols[order],
        row_of_equation=new_row[: len(unknowns)],
        column_of_unknown=new_column[: len(unknowns)],
        row_symbol=row_symbols[row_of_column[order]],
        room=room,
    )


def _find_entries(
    runs: Sequence[Run], kernels: Mapping[Expr, Kernel], rows: SymbolIds, columns: SymbolIds, is_state: Mask
) -> _Entries:
    symbol_count = join([rows, columns, *(run.symbols.max() for run in runs)]).max(initial=0) + 1
    row_of = np.full(symbol_count, -1)
    row_of[rows] = np.arange(len(rows))
    column_of = np.full(symbol_count, -1)
    column_of[columns] = np.arange(len(columns))

    states = np.flatnonzero(is_state)
    intermediates = np.arange(len(is_state), len(rows))
    parts = [
        _Entries(states, states, np.full(len(states), PARTIAL_OF_STATE)),
        _Entries(intermediates, intermediates, np.full(len(intermediates), PARTIAL_OF_TARGET)),
    ]
    for run in runs:
        smooth = kernels[run.template].smooth_slots
        operand_columns = column_of[run.symbols[:, smooth]]
        found_rows, found_slots = np.nonzero(operand_columns >= 0)
        partials = run.slots[found_rows, smooth[found_slots]]
        parts.append(_Entries(row_of[run.targets[found_rows]], operand_columns[found_rows, found_slots], partials))
    return _Entries(*(join(field) for field in zip(*parts, strict=True)))


def _match(entries: _Entries, size: int) -> Indices:
    """A row for each column. As many as possible keep the entry that is certain not to vanish: their own."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    starts, rows = neighbours(size, entries.column, entries.row)
    columns = np.repeat(np.arange(size), np.diff(starts))
    cost = np.where(rows == columns, 1.0, 2.0)
    graph = csr_array((cost, rows.astype(np.int32), starts.astype(np.int32)), shape=(size, size))
    return np.asarray(min_weight_full_bipartite_matching(graph)[1], int)


def _pattern(rows: Indices, columns: Indices, size: int) -> ca.Sparsity:
    starts, indices = neighbours(size, columns, rows)
    return ca.Sparsity(size, size, starts.tolist(), indices.tolist())


def _order(rows: Indices, columns: Indices, size: int) -> tuple[Indices, Indices, int]:
    """For a matrix with a full diagonal: the order of its columns, where its blocks start, and room for its factors."""
    if not size:
        return np.empty(0, int), np.zeros(1, int), 0
    count, by_block, block_start = _pattern(rows, columns, size).scc()
    block_sizes = np.diff(block_start)
    block = np.empty(size, int)
    block[by_block] = np.repeat(np.arange(count), block_sizes)
    if (block[rows] > block[columns]).any():
        block = count - 1 - block
        block_sizes = block_sizes[::-1]

    is_inner = block[rows] == block[columns]
    inner = _pattern(rows[is_inner], columns[is_inner], size)
    fill, by_degree = (inner + inner.T).ldl(True)
    order = np.array(by_degree)[np.argsort(block[by_degree], kind="stable")]
    dense_room = int((block_sizes**2).sum())
    room = min(dense_room, SPARE_ROOM + FILL_ALLOWANCE * 2 * fill.nnz()) + int(block_sizes.max())
    return order, np.append(0, np.cumsum(block_sizes)), room
