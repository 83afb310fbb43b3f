"""Turns a curve or a map into a call node."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from eqdsl.base.diagnostics import Span
from eqdsl.flatten.builtins.lookup_tables import slopes
from eqdsl.flatten.builtins.lookup_tables.grids import Grid, Matrix
from eqdsl.flatten.builtins.lookup_tables.numbers import Numbers, join
from eqdsl.flatten.builtins.lookup_tables.slopes import Method
from eqdsl.flatten.evaluate import run_checks
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.text import Piece, RunText, text_value
from eqdsl.flatten.values import REAL, Value, spread, with_rank
from eqdsl.ir.arena import Nodes
from eqdsl.ir.tables.cells import Axis, Cells, Stored
from eqdsl.ir.tables.landmarks import landmarks
from eqdsl.ir.tables.lookup import Degree, Lookup, Position

END_TOLERANCE = 1e-6  # as a share of a table's range: a solver's error does not take a point past an end

Arrange = Callable[[Numbers], Grid]  # takes a matrix apart into its axes and values


class Beyond(Enum):
    """What a table does past its ends."""

    LINEAR = auto()
    HOLD = auto()
    PERIODIC = auto()


class Prepared(NamedTuple):
    """A table that is ready for lookups."""

    cells: Cells
    positions: tuple[Position, ...]
    block: Nodes | None  # for each row of the scope, or one for all


class Table:
    def __init__(self, matrix: Matrix, arrange: Arrange, method: Method, beyond: Beyond = Beyond.LINEAR) -> None:
        self.matrix = matrix
        self.arrange = arrange
        self.method = method
        self.beyond = beyond
        self.grid = arrange(matrix.entries)
        self.context = matrix.entries.context

    def ends(self, axis: int) -> tuple[Numbers, Numbers]:
        """The first and last abscissa, which fit any unit."""
        abscissae = self.grid.axes[axis]
        return any_unit(abscissae[0, 0]), any_unit(abscissae[0, -1])

    def value(self, points: Sequence[Numbers], selectors: Sequence[Numbers] = ()) -> Numbers:
        """At a point on each axis. Selectors choose the cell in the points' place."""
        # The value does not depend on an axis that has a single abscissa.
        axes = [axis for axis, abscissae in enumerate(self.grid.axes) if abscissae.length > 1]
        if not axes:
            return any_unit(self.grid.values[0, 0]) + 0 * any_unit(points[0])
        operands = [points[axis] for axis in axes]
        if selectors:
            operands += [selectors[axis] for axis in axes]
        if self.beyond == Beyond.PERIODIC:
            shifts = [self.whole_periods(axis, (selectors or points)[axis]) for axis in axes]
            operands = [any_unit(operand) - shift for operand, shift in zip(operands, itertools.cycle(shifts))]

        prepared = self._prepared()
        degree = Degree.CUBIC if self.method.is_smooth else Degree[self.method.name]
        # Rounding can leave a periodic point just outside, where steps must not become a line.
        holds_ends = self.beyond == Beyond.HOLD or (self.beyond == Beyond.PERIODIC and degree == Degree.CONSTANT)
        callee = Lookup(self.matrix.name, prepared.cells, bool(selectors), (), degree, holds_ends, prepared.positions)
        return points[0].like(_call(callee, operands, prepared.block))

    def whole_periods(self, axis: int, point: Numbers) -> Numbers:
        """What to subtract from a point to bring it into the table. It is zero at both ends."""
        first, last = self.ends(axis)
        period = last - first
        point = any_unit(point)
        periods_before = ((point - first) / period).apply("floor")
        periods_after = -((last - point) / period).apply("floor")
        return (point > last).choose(periods_after, (point < first).choose(periods_before, 0)) * period

    def check_range(self, points: Sequence[Numbers], role: str, consequence: str, scope: Scope, span: Span) -> None:
        """Emits one check that the points lie within the table."""
        shown = []
        is_inside = None
        for axis, point in enumerate(points):
            first, last = self.ends(axis)
            slack = END_TOLERANCE * (last - first)
            on_axis = (any_unit(point) >= first - slack) & (any_unit(point) <= last + slack)
            is_inside = on_axis if is_inside is None else is_inside & on_axis
            shown += [point, first, last]
        assert is_inside is not None
        holds = is_inside.value
        if not holds.symbolic and holds.data.all():
            return
        # An array of points becomes further rows.
        shape = (len(scope), *holds.shape)
        per_row = int(np.prod(holds.shape))
        columns = [np.broadcast_to(with_rank(scope.algebra.nodes(each.value), len(shape)), shape) for each in shown]
        numbers = np.column_stack([column.ravel() for column in columns]).tolist()
        messages = text_value([self._outside_message(row, consequence) for row in numbers])
        holds = holds.map(lambda data: np.broadcast_to(data, shape).ravel())
        if per_row:
            run_checks.emit(holds, messages, role, scope.repeated(per_row), span)

    def _outside_message(self, nodes: list[int], consequence: str) -> RunText:
        points = nodes[::3]
        pieces: list[Piece] = [f"the table '{self.matrix.name}' is read at ", points[0]]
        if len(points) == 1:
            pieces += [", outside its range ", nodes[1], " to ", nodes[2]]
        else:
            pieces += [" and ", points[1], ", outside its ranges ", nodes[1], " to ", nodes[2]]
            pieces += [" and ", nodes[4], " to ", nodes[5]]
        return RunText((*pieces, f"; {consequence}"))

    def _prepared(self) -> Prepared:
        """Lookups in the same table share its slopes and its block."""
        content = tuple(part.fingerprint() for part in (*self.grid.axes, self.grid.values))
        return self.context.once(("table", content, self.method), self._prepare, self.matrix.entries.span)

    def _prepare(self) -> Prepared:
        grid = _without_single_axes(self.grid)
        entries = _entries(grid, self.method)
        sizes = [abscissae.length for abscissae in grid.axes]
        axes = tuple(Axis(sum(sizes[:index]), size) for index, size in enumerate(sizes))
        per_node = 2 ** len(axes) if self.method.is_smooth else 1
        if not entries.value.symbolic:
            cells = Cells(axes, per_node, entries.length, Stored(entries.value.data[0]))
            return Prepared(cells, _landmark_positions(grid), None)
        parameters = entries.named().value.data
        self._remember_numbers(parameters)
        positions = tuple(_position(Cells((axis,), 0, entries.length, None)) for axis in axes)
        block = self.context.arena.block(parameters[:, 0], entries.length)
        return Prepared(Cells(axes, per_node, entries.length, None), positions, block)

    def _remember_numbers(self, parameters: Nodes) -> None:
        """A size or a condition may depend on a lookup, and then flattening needs the block's numbers."""
        grid = self.arrange(self.matrix.entries.like(Value(self.matrix.numbers, REAL)))
        numbers = _entries(_without_single_axes(grid), self.method).value.data
        self.context.parameters.known.update(zip(parameters.ravel().tolist(), numbers.ravel().tolist(), strict=True))


def any_unit(numbers: Numbers) -> Numbers:
    if not numbers.value.symbolic:
        return numbers
    return numbers.like(numbers.context.algebra.with_unit(numbers.value, ""))


def _without_single_axes(grid: Grid) -> Grid:
    """A map with a single row or column is a curve."""
    if len(grid.axes) == 1 or min(abscissae.length for abscissae in grid.axes) > 1:
        return grid
    first, second = grid.axes
    if first.length == 1:
        return Grid([second], grid.values)
    return Grid([first], grid.values.transposed)


def _entries(grid: Grid, method: Method) -> Numbers:
    """The vector that `Cells` describes."""
    per_node = [grid.values]
    if method.is_smooth and len(grid.axes) == 1:
        per_node.append(slopes.curve_slopes(method, grid.axes[0], grid.values))
    elif method.is_smooth:
        per_node += slopes.map_slopes(method, grid.axes[0], grid.axes[1], grid.values)
    nodes = join([numbers[:, :, np.newaxis] for numbers in per_node])
    parts = [part.like(part.value.map(lambda data: data.reshape(len(data), -1))) for part in (*grid.axes, nodes)]
    return join(parts)


def _position(cells: Cells) -> Position:
    return Position("the position in a table", cells, has_selectors=False, differentiated_in=())


def _landmark_positions(grid: Grid) -> tuple[Position, ...]:
    values = grid.values.value.data[0]
    lines = [values.T] if len(grid.axes) == 1 else [values, values.T]
    positions = []
    for abscissae, along_axis in zip(grid.axes, lines, strict=True):
        all_abscissae = abscissae.value.data[0, 0]
        chosen = landmarks(all_abscissae, along_axis)
        if len(chosen) == 1:  # the whole table is one jump
            chosen = all_abscissae[:2]
        positions.append(_position(Cells((Axis(0, len(chosen)),), 0, len(chosen), Stored(chosen))))
    return tuple(positions)


def _call(callee: Lookup, operands: Sequence[Numbers], block: Nodes | None) -> Value:
    values = [operand.value for operand in operands]
    rank = max(value.data.ndim for value in values)
    if block is None and not any(value.symbolic for value in values):
        (result,) = callee.evaluate([with_rank(value.data, rank) for value in values])
        return Value(spread(np.asarray(result, float), max(len(value.data) for value in values)), REAL)
    algebra = operands[0].context.algebra
    nodes = [algebra.nodes(value) for value in values]
    if block is not None:
        nodes.append(block)
    called = algebra.arena.call(callee, [with_rank(each, rank) for each in nodes], span=operands[0].span)
    return Value(called, REAL, symbolic=True)
