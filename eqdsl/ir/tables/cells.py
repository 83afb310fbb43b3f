"""Finds the cell of a table that holds a point, by bisection, and reads the entries at its corners.

A table's entries are one vector: the abscissae of each axis, and then the numbers of each node, row by row. They are
either a block of parameters, which can be set and fitted, or stored with the call. CasADi copies a block for each
call. Stored entries are never copied, so their lookup costs only the logarithm of their number.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.io.cache import digest

WHOLE = 2.0**400  # times this, every number above 1e-104 is a whole number
NUMBERS_PER_AXIS = 3  # in a cell: its index, and its two abscissae

Fetch = Callable[[Any], Any]  # from positions in the vector of entries, those entries


class Stored:
    """Entries that are fixed when the model is compiled. They compare by their digest."""

    def __init__(self, entries: Values) -> None:
        self.entries = np.ascontiguousarray(entries, float)
        self._digest = digest(self.entries.tobytes())

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stored) and self._digest == other._digest


class Axis(NamedTuple):
    first: int  # the position of its first abscissa among the entries
    size: int  # at least 2


@dataclass(frozen=True)
class Cells:
    """The cells of a table. A cell is its numbers for each axis, and then those of each corner, row by row."""

    axes: tuple[Axis, ...]
    per_node: int  # how many numbers each node has; the nodes are the last entries
    entry_count: int
    stored: Stored | None  # None if the entries are a block

    @property
    def cell_size(self) -> int:
        return NUMBERS_PER_AXIS * len(self.axes) + len(self._corner_offsets())

    def evaluate(self, points: Sequence[Any], block: Values | None) -> list[Any]:
        """The cell at each point. A block has its entries along the first axis, and its other axes broadcast."""
        entries = self.stored.entries if self.stored else np.asarray(block)
        tables = entries.reshape(self.entry_count, -1)
        which_table = np.arange(tables.shape[1]).reshape(entries.shape[1:])

        def fetch(positions: Any) -> Any:
            return tables[positions, which_table]

        along_axes, first_corner = self._search(points, fetch)
        return [*along_axes, *(fetch(first_corner + offset) for offset in self._corner_offsets())]

    def lower(self, points: Sequence[Any], block: Any) -> list[Any]:
        """As `evaluate`, for columns of SX. CasADi differentiates a cell in the block, and not in the points."""
        import casadi

        lengths = [point.numel() for point in points]
        if not min(lengths):
            return [casadi.SX(0, 1)] * self.cell_size
        rows = max(*lengths, 1 if self.stored else block.size2())
        by_row = casadi.vertcat(*(casadi.repmat(point, rows // point.numel()).T for point in points))
        if self not in _functions:
            _functions[self] = self._function()
        if self.stored:
            # In forward mode, CasADi 3.8 gives arbitrary derivatives to a call that has no differentiable input.
            cells = casadi.floor(_functions[self](casadi.densify(by_row)) * WHOLE) / WHOLE
        else:
            cells = _functions[self](casadi.densify(by_row), block)
        return list(casadi.horzsplit(cells.T))

    def _function(self) -> Any:
        import casadi

        point = casadi.MX.sym("point", len(self.axes))
        if self.stored:
            inputs = [point]
            fetch = _stored_fetch(self.stored.entries)
        else:
            inputs = [point, casadi.MX.sym("entries", self.entry_count)]
            fetch = inputs[1].nz.__getitem__
        along_axes, first_corner = self._search(casadi.vertsplit(point), fetch)
        if self.per_node:
            along_axes.append(fetch(first_corner + casadi.DM(self._corner_offsets())))
        options = {"never_inline": True, "is_diff_in": [each is not point for each in inputs]}
        return casadi.Function("table_cell", inputs, [casadi.vertcat(*along_axes)], options)

    def _search(self, points: Sequence[Any], fetch: Fetch) -> tuple[list[Any], Any]:
        """The cell's numbers for each axis, and the position of its first corner among the entries."""
        along_axes = []
        node = 0
        for axis, point in zip(self.axes, points, strict=True):
            index = _interval(axis, point, fetch)
            along_axes += [index, fetch(axis.first + index), fetch(axis.first + index + 1)]
            node = node * axis.size + index
        first_node = self.entry_count - self.per_node * math.prod(axis.size for axis in self.axes)
        return along_axes, first_node + self.per_node * node

    def _corner_offsets(self) -> list[int]:
        sizes = [axis.size for axis in self.axes]
        corners = itertools.product((0, 1), repeat=len(sizes))
        nodes = [int(np.ravel_multi_index(corner, sizes)) for corner in corners]
        return [node * self.per_node + number for node in nodes for number in range(self.per_node)]


_functions: WeakKeyDictionary[Cells, Any] = WeakKeyDictionary()  # so that generated C holds each table once


def _interval(axis: Axis, point: Any, fetch: Fetch) -> Any:
    """The last interval that starts at or before the point; the first if there is none.

    The number of steps does not depend on the point, so the same code serves arrays and CasADi's symbols.
    """
    index = 0 * (point < 0)  # a zero of the point's type and shape
    candidates = axis.size - 1
    while candidates > 1:
        half = candidates // 2
        index = index + half * (fetch(axis.first + index + half) <= point)
        candidates -= half
    return index


def _stored_fetch(entries: Values) -> Fetch:
    """CasADi copies a constant vector at each use, but not the data of an interpolant, which is exact at its nodes.

    The entries are laid out as a square, so that the interpolant's own grid takes no room.
    """
    import casadi

    side = math.isqrt(len(entries)) + 1
    grid = list(map(float, range(side)))
    padded = np.resize(entries, side * (len(entries) // side + 2))
    rows = list(map(float, range(len(padded) // side)))
    square = casadi.interpolant("table_entry", "linear", [grid, rows], padded.tolist(), {"lookup_mode": ["exact"] * 2})

    def fetch(positions: Any) -> Any:
        return square(casadi.horzcat(casadi.fmod(positions, side), casadi.floor(positions / side)).T).T

    return fetch
