"""Solving with a Jacobian: dense if it is small and sparse otherwise, and by least squares if it is singular."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eqdsl.base.arrays import Array, Indices, Values

LARGEST_DENSE = 120
MIN_FILL_FOR_PANELS = 60  # entries in each column of the factors, from which on dense blocks pay
SINGULAR_CONDITION = 1e14  # after the rows and columns are scaled
SMALLEST_SINGULAR_VALUE = 1e-13  # as a share of the largest; least squares takes smaller ones for zero


class Pattern:
    """Where the entries of a square matrix stand. They are sorted by column."""

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        self.size = size
        self.rows = rows
        self.columns = columns
        self.ordering: _Ordering | None = None  # from the first sparse factorisation

    def dense(self, entries: Array) -> Array:
        matrix = np.zeros((self.size, self.size), entries.dtype)
        matrix[self.rows, self.columns] = entries
        return matrix

    def sparse(self, entries: Array) -> Any:
        from scipy.sparse import csc_array

        return csc_array((entries, *self._compressed), shape=(self.size, self.size))

    def row_sums(self, entries: Values) -> Values:
        return np.bincount(self.rows, entries, self.size).astype(float, copy=False)

    def column_sums(self, entries: Values) -> Values:
        return np.bincount(self.columns, entries, self.size).astype(float, copy=False)

    @cached_property
    def _compressed(self) -> tuple[Array, Array]:
        starts = np.searchsorted(self.columns, np.arange(self.size + 1))
        return self.rows.astype(np.int32), starts.astype(np.int32)


class Factors:
    """The factors of a matrix whose columns are multiplied by `scale`, and whose rows are then scaled to size 1."""

    scale: Values  # the size of each unknown
    row_sizes: Values  # how much each row changes when the unknowns change by their sizes
    is_regular: bool
    _solve: Callable[[Array], Any]

    def __init__(self, pattern: Pattern, entries: Array, scale: Values) -> None:
        self.pattern = pattern
        self.entries = entries
        self.scale = scale
        self._factored_scale = scale
        scaled = entries * scale[pattern.columns]
        scaled[~np.isfinite(scaled)] = 0
        self.row_sizes = pattern.row_sums(np.abs(scaled))
        self.row_sizes[self.row_sizes == 0] = 1
        scaled /= self.row_sizes[pattern.rows]
        column_sizes = pattern.column_sums(np.abs(scaled))
        if pattern.size <= LARGEST_DENSE:
            self._factor_dense(pattern.dense(scaled), column_sizes)
        else:
            self._factor_sparse(scaled, column_sizes)

    def solve(self, right_side: Array) -> Array:
        """The solution in units of `scale`, for a vector or for each column of a matrix."""
        solution = np.asarray(self._solve((right_side.T / self.row_sizes).T))
        if self.scale is self._factored_scale:
            return solution
        return np.asarray(solution.T * (self._factored_scale / self.scale)).T

    def renewed(self, entries: Array, scale: Values) -> Factors:
        """For other entries in the same pattern. A large matrix that has not changed is not factored again."""
        if self.pattern.size > LARGEST_DENSE and self.is_regular and np.array_equal(entries, self.entries):
            same = copy(self)
            same.scale = scale
            return same
        return Factors(self.pattern, entries, scale)

    @cached_property
    def determinant(self) -> tuple[float, float]:
        """The sign and the logarithm of the size, for the matrix as it was given."""
        if not self.is_regular:
            return 0.0, -np.inf
        if self.pattern.size <= LARGEST_DENSE:
            sign, logarithm = np.linalg.slogdet(self._matrix)
        else:
            sign, logarithm = self._lu.determinant()
        return float(sign), float(logarithm + np.log(self.row_sizes / self._factored_scale).sum())

    def _factor_dense(self, matrix: Array, column_sizes: Values) -> None:
        self._matrix = matrix
        try:
            inverse = np.linalg.inv(matrix)
            self.is_regular = bool(np.abs(inverse * column_sizes[:, np.newaxis]).max() < SINGULAR_CONDITION)
        except np.linalg.LinAlgError:
            self.is_regular = False
        if not self.is_regular:
            inverse = np.linalg.pinv(matrix, SMALLEST_SINGULAR_VALUE)
        self._solve = inverse.dot

    def _factor_sparse(self, entries: Array, column_sizes: Values) -> None:
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        size = self.pattern.size
        try:
            self._lu = _SparseLu(self.pattern, entries)
            probe = self._lu.solve(np.cos(np.arange(size)).astype(entries.dtype))
            self.is_regular = bool(np.abs(probe * column_sizes).max() < SINGULAR_CONDITION)
        except RuntimeError:
            self.is_regular = False
        if self.is_regular:
            self._solve = self._lu.solve
            return
        matrix = self.pattern.sparse(entries)
        transpose = matrix.T.conj()
        normal_equations = splu((transpose @ matrix + eye_array(size) / SINGULAR_CONDITION).tocsc())
        self._solve = lambda right_side: normal_equations.solve(transpose @ right_side)


class _SparseLu:
    """SuperLU on a pattern that it has ordered once before, which halves its work on a very sparse matrix."""

    def __init__(self, pattern: Pattern, entries: Array) -> None:
        """Raises RuntimeError if the matrix is singular."""
        from scipy.sparse.linalg import splu

        if pattern.ordering is None:
            pattern.ordering = _Ordering.of(pattern, splu(pattern.sparse(entries)))
        self._ordering = ordering = pattern.ordering
        self._lu = splu(ordering.pattern.sparse(entries[ordering.entries]), "NATURAL", **ordering.options)

    def solve(self, right_side: Array) -> Array:
        return np.asarray(self._lu.solve(right_side)[self._ordering.new_columns])

    def determinant(self) -> tuple[float, float]:
        pivots = self._lu.U.diagonal()
        columns = self._lu.perm_c[self._ordering.new_columns]
        permutation = np.empty(len(columns), int)
        permutation[columns] = self._lu.perm_r
        return np.sign(pivots).prod() * _parity(permutation), np.log(np.abs(pivots)).sum()


class _Ordering(NamedTuple):
    """An order of the columns that keeps the factors sparse."""

    new_columns: Indices  # for each column, its place
    entries: Indices  # in their new order
    pattern: Pattern
    options: dict[str, int]

    @classmethod
    def of(cls, pattern: Pattern, factors: Any) -> _Ordering:
        new_columns = factors.perm_c.astype(int)
        columns = new_columns[pattern.columns]
        entries = np.argsort(columns, kind="stable")
        options = {}
        if factors.nnz < MIN_FILL_FOR_PANELS * pattern.size:
            options = {"panel_size": 1, "relax": 1}
        return cls(new_columns, entries, Pattern(pattern.size, pattern.rows[entries], columns[entries]), options)


def _parity(permutation: Indices) -> int:
    """1 for an even permutation and -1 for an odd one. A cycle of n elements takes n - 1 swaps."""
    elements = np.arange(len(permutation))
    smallest = elements  # of those that each reaches in a number of steps that doubles in each round
    for _ in range(len(permutation).bit_length()):
        smallest = np.minimum(smallest, smallest[permutation])
        permutation = permutation[permutation]
    swaps = np.count_nonzero(smallest != elements)
    return -1 if swaps % 2 else 1
