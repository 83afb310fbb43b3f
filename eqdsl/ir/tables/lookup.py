"""Interpolation within a table's cell, as a callee.

The interpolation is an ordinary template over the operands and the numbers of the cell. So it has derivatives of any
order, in the point and in the entries, and numpy, CasADi and C all compute the same.

Each axis has a *point*, at which the table is evaluated. It may also have a *selector*, which chooses the cell in the
point's place. A table of time uses that to stay on one side of a jump until the event has been carried out.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, reduce
from typing import Any, NamedTuple

from eqdsl.base.arrays import Values
from eqdsl.ir import calculus, to_casadi
from eqdsl.ir.expressions import ONE, ZERO, Callee, Expr, Switch, apply, call, slot
from eqdsl.ir.operations import Break
from eqdsl.ir.tables.cells import NUMBERS_PER_AXIS, Cells


class Degree(IntEnum):
    """Of the polynomial in each cell, along each axis."""

    CONSTANT = 0
    LINEAR = 1
    CUBIC = 3  # each node has its slopes too: (y, y') on a curve, and (z, z_2, z_1, z_12) on a map


class Interval(NamedTuple):
    """The slots of one axis."""

    point: Expr
    selector: Expr
    number: Expr  # of the interval, from 0
    left: Expr
    right: Expr

    @property
    def is_before(self) -> Expr:
        """Whether the selector lies before the whole table. Only the first interval can start after it."""
        return apply("lt", self.selector, self.left)

    @property
    def is_after(self) -> Expr:
        return apply("lt", self.right, self.selector)

    @property
    def has_reached_right(self) -> Expr:
        return apply("le", self.right, self.selector)

    @property
    def share(self) -> Expr:
        """How far the point is along the interval, from 0 to 1. An interval without width is a jump."""
        has_width = apply("lt", self.left, self.right)
        width = apply("if", has_width, self.right - self.left, ONE)
        return apply("if", has_width, (self.point - self.left) / width, self.has_reached_right)

    def by_side(self, before: Expr, inside: Expr, after: Expr) -> Expr:
        return apply("if", self.is_before, before, apply("if", self.is_after, after, inside))


@dataclass(frozen=True)
class InCell(Callee):
    """A formula in the cell of a table. The operands are the points, any selectors, and the block if there is one."""

    table: str  # its name
    cells: Cells
    has_selectors: bool
    differentiated_in: tuple[int, ...]  # the axis of each derivative that is taken, sorted

    @abstractmethod
    def formula(self, intervals: list[Interval], corners: list[Expr]) -> Expr: ...

    @property
    def name(self) -> str:  # type: ignore[override]
        """Such as `fan_d1_d2` for a derivative in both arguments."""
        return self.table + "".join(f"_d{axis + 1}" for axis in self.differentiated_in)

    @property
    def dimensions(self) -> int:
        return len(self.cells.axes)

    @cached_property
    def _template(self) -> Expr:
        """Over the points, the selectors, and the numbers of the cell."""
        count = self.dimensions
        cell = [slot(2 * count + index) for index in range(self.cells.cell_size)]
        intervals = []
        for axis in range(count):
            numbers = cell[NUMBERS_PER_AXIS * axis : NUMBERS_PER_AXIS * (axis + 1)]
            intervals.append(Interval(slot(axis), slot(count + axis), *numbers))
        template = self.formula(intervals, cell[NUMBERS_PER_AXIS * count :])
        for axis in self.differentiated_in:
            template = calculus.derivative(template, {axis: ONE})
        return template

    def selectors(self, operands: Sequence[Any]) -> Sequence[Any]:
        first = self.dimensions if self.has_selectors else 0
        return operands[first : first + self.dimensions]

    def evaluate(self, operands: Sequence[Any]) -> Sequence[Values]:
        selectors = self.selectors(operands)
        cell = self.cells.evaluate(selectors, operands[-1])
        return [self._template.evaluate([*operands[: self.dimensions], *selectors, *cell])]

    def lower(self, operands: Sequence[Any]) -> Sequence[Any]:
        selectors = self.selectors(operands)
        cell = self.cells.lower(selectors, operands[-1])
        return to_casadi.lower([self._template], [*operands[: self.dimensions], *selectors, *cell])

    def is_smooth_in(self, output: int, position: int) -> bool:
        return position < self.dimensions

    def partial(self, output: int, position: int, operands: Sequence[Expr]) -> Expr:
        slope = replace(self, differentiated_in=tuple(sorted((*self.differentiated_in, position))))
        if slope._template is ZERO:
            return ZERO
        return call(slope, operands)


@dataclass(frozen=True)
class Position(InCell):
    """Counts the abscissae of one axis: it is 0 at the first, 1 at the second, and linear between them.

    Beyond the ends it levels off before the next whole number.
    """

    def formula(self, intervals: list[Interval], corners: list[Expr]) -> Expr:
        (interval,) = intervals
        share = interval.share
        inside = apply("min", apply("max", share, ZERO), ONE)
        beyond = share - inside
        return interval.number + inside + beyond / (1 + 2 * apply("abs", beyond))


@dataclass(frozen=True)
class Lookup(InCell):
    """The value of a curve or a map. A map is interpolated along its second axis, and then along its first."""

    degree: Degree
    holds_ends: bool  # beyond its ends a table otherwise goes on linearly
    positions: tuple[Position, ...]  # for each axis, among the abscissae that an integrator must not step over

    def formula(self, intervals: list[Interval], corners: list[Expr]) -> Expr:
        if self.degree == Degree.CUBIC:
            return self._cubic(intervals, corners)
        linear = corners
        stepped = corners
        for interval in reversed(intervals):
            share = interval.share
            if self.holds_ends:
                share = interval.by_side(ZERO, share, ONE)
            linear = [left + share * (right - left) for left, right in _pairs(linear)]
            stepped = [apply("if", interval.has_reached_right, right, left) for left, right in _pairs(stepped)]
        if self.degree == Degree.LINEAR:
            return linear[0]
        if self.holds_ends:
            return stepped[0]
        sides = [side for interval in intervals for side in (interval.is_before, interval.is_after)]
        is_outside = reduce(lambda first, second: apply("or", first, second), sides)
        return apply("if", is_outside, linear[0], stepped[0])

    def _cubic(self, intervals: list[Interval], corners: list[Expr]) -> Expr:
        """Each pass takes one axis away. It turns two nodes into one, with half as many numbers."""
        per_node = self.cells.per_node
        nodes = [corners[first : first + per_node] for first in range(0, len(corners), per_node)]
        for interval in reversed(intervals):
            nodes = [
                [self._hermite(interval, *ends) for ends in zip(_pairs(left), _pairs(right), strict=True)]
                for left, right in _pairs(nodes)
            ]
        return nodes[0][0]

    def _hermite(self, interval: Interval, left: tuple[Expr, Expr], right: tuple[Expr, Expr]) -> Expr:
        """The cubic with the given value and slope at each end."""
        left_value, left_slope = left
        right_value, right_slope = right
        from_left = interval.point - interval.left
        from_right = interval.point - interval.right
        share = from_left / (interval.right - interval.left)
        rest = 1 - share
        rise = share * share * (3 - 2 * share) * (right_value - left_value)
        inside = left_value + rise + from_left * rest * rest * left_slope + from_right * share * share * right_slope
        if self.holds_ends:
            return interval.by_side(left_value, inside, right_value)
        return interval.by_side(left_value + from_left * left_slope, inside, right_value + from_right * right_slope)

    def switches(self, output: int, operands: Sequence[Expr]) -> Sequence[Switch]:
        """The sine changes its sign at each abscissa. Its phase tells how many of them a step has passed."""
        continuous_derivatives = {Degree.CONSTANT: -1, Degree.LINEAR: 0, Degree.CUBIC: 1}[self.degree]
        if self.holds_ends:
            continuous_derivatives = min(continuous_derivatives, 0)
        found = []
        for axis, selector in enumerate(self.selectors(operands)):
            position = self.positions[axis]
            block = [] if position.cells.stored else [operands[-1]]
            is_continuous = self.differentiated_in.count(axis) <= continuous_derivatives
            sine = apply("sin", math.pi * call(position, [selector, *block]))
            found.append(Switch(Break.KINK if is_continuous else Break.JUMP, sine))
        return found

    def fault(self, output: int, operands: Sequence[Any]) -> str:
        return f"an undefined value of the table '{self.table}'"


def _pairs(items: Sequence[Any]) -> list[tuple[Any, Any]]:
    """The first item with the second, the third with the fourth, and so on."""
    return list(zip(items[::2], items[1::2], strict=True))
