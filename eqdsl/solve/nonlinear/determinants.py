"""The determinant of each algebraic loop's Jacobian.

Between two neighbouring roots of a loop the determinant changes its sign, and at a singular root it vanishes.
So its sign tells whether a solution has stayed on its branch. One sign for the whole model would not do: two like
components that both jump would cancel.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, Mask, Values, partition
from eqdsl.solve.nonlinear.factors import Factors, Pattern

LARGEST_SEPARATE_LOOP = 40  # the larger ones are taken together, from the factors of the whole matrix


class Determinants(NamedTuple):
    signs: Values
    logarithms: Values  # of their sizes


class _EqualBlocks(NamedTuple):
    """Blocks of one size, which numpy takes as one stack of matrices."""

    shape: tuple[int, int, int]
    entries: Indices  # of the Jacobian
    places: Indices  # where those stand in the flattened stack


class DiagonalBlocks:
    """The blocks of a block triangular matrix: one for each small loop, and one for all the large ones."""

    block_of: Indices  # for each row and column; -1 for an intermediate between loops
    count: int

    def __init__(self, pattern: Pattern, loop_of: Indices) -> None:
        """`loop_of` has the loop's number for each row and column, or -1."""
        self.block_of = np.full(pattern.size, -1)
        self.count = 0
        self._small: list[_EqualBlocks] = []
        in_loop = np.flatnonzero(loop_of >= 0)
        _, loops, sizes = np.unique(loop_of[in_loop], return_inverse=True, return_counts=True)
        is_small = (sizes <= LARGEST_SEPARATE_LOOP) & (len(sizes) > 1)

        members = in_loop[is_small[loops]]
        for same_size in partition(sizes[loops][is_small[loops]]):
            self._add_small(pattern, members[same_size], loop_of)
        self._has_large = not is_small.all()
        if self._has_large:
            self.block_of[in_loop[~is_small[loops]]] = self.count
            self.count += 1

    def marked(self, rows: Mask) -> Mask:
        """The blocks that have one of the marked rows."""
        is_marked = np.zeros(self.count, bool)
        is_marked[self.block_of[rows & (self.block_of >= 0)]] = True
        return is_marked

    def determinants(self, jacobian: Values, factors: Callable[[], Factors]) -> Determinants:
        signs = np.empty(self.count)
        logarithms = np.empty(self.count)
        done = 0
        for blocks in self._small:
            stack = np.zeros(blocks.shape)
            stack.flat[blocks.places] = jacobian[blocks.entries]
            stack[~np.isfinite(stack)] = 0
            signs[done : done + len(stack)], logarithms[done : done + len(stack)] = np.linalg.slogdet(stack)
            done += len(stack)
        if self._has_large:
            sign, logarithm = factors().determinant
            signs[done] = sign * signs[:done].prod()
            logarithms[done] = logarithm - logarithms[:done].sum() if signs[done] else -np.inf
        return Determinants(signs, logarithms)

    def _add_small(self, pattern: Pattern, members: Indices, loop_of: Indices) -> None:
        members = members[np.argsort(loop_of[members], kind="stable")]
        count = len(np.unique(loop_of[members]))
        size = len(members) // count
        position = np.full(pattern.size, -1)
        position[members] = np.arange(len(members))
        rows = position[pattern.rows]
        columns = position[pattern.columns]
        entries = np.flatnonzero((rows >= 0) & (columns >= 0) & (rows // size == columns // size))
        self._small.append(_EqualBlocks((count, size, size), entries, rows[entries] * size + columns[entries] % size))
        self.block_of[members] = self.count + position[members] // size
        self.count += count
