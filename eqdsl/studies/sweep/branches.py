"""Finds the steady state at each point of a sweep by continuation.

The first point is solved from the start values. Every other is reached along the grid: first along the first
dimension, then along the second, and so on. So all rows of a grid are swept in the same direction, and a point's
result does not depend on which points were solved before it. A worker that begins in the middle of the grid goes the
same way, in long strides.

A scenario has no neighbours, and is reached from the steady state at the model's own parameter values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Interrupted, issue_warning, warning
from eqdsl.base.log import logger
from eqdsl.compiler.case import Case
from eqdsl.results.steady import SteadySolution
from eqdsl.results.sweep import Axis, Index, Spacing
from eqdsl.solve.steady.branch import BranchLost, BranchPoint, continue_branch
from eqdsl.solve.steady.search import Doubt, count_outside, find, root_within_range
from eqdsl.solve.steady.solver import checked
from eqdsl.solve.steady.system import SteadySystem, blank_at_rest, only_sets_the_start, steady_system

OTHER_BRANCH = "the points beyond are those that the start values lead to; sweep the other way to see any hysteresis"


class Stop(NamedTuple):
    """What was found at one point, before it is checked."""

    point: BranchPoint | None
    error: EqdslError | None = None
    is_on_branch: bool = False  # whether continuation can go on from here
    outside: int = 0  # the number of variables outside their range
    doubt: Doubt | None = None
    notice: Diagnostic | None = None  # of a branch that was left on the way here


@dataclass
class Cursor:
    """The last stop on one line of the grid."""

    index: Index
    stop: Stop
    slope: Values | None = None  # of the tears, along the line


class Branches:
    """For the points of one structure."""

    def __init__(self, own_case: Case, axes: Sequence[Axis], case_at: Callable[[Index], Case]) -> None:
        """`own_case` has the model's own values for all but the structural parameters."""
        self.own_case = own_case
        self.case_at = case_at
        system = steady_system(own_case)
        separate = {axis.dimension for axis in axes if axis.is_structural}
        of_start = {axis.dimension for axis in axes if _only_sets_the_start(own_case, system, axis)}
        self._is_start_varied = bool(of_start)
        self._has_scenarios = any(axis.spacing is not Spacing.GRID for axis in axes)
        self._lines = {
            axis.dimension: axis
            for axis in axes
            if axis.spacing is Spacing.GRID
            and axis.dimension not in separate | of_start
            and not system.depends_on_start
        }
        self._cursors: dict[int, Cursor] = {}
        self._first: Cursor | None = None

    def solve(self, index: Index) -> SteadySolution:
        stop = self._stop_at(index)
        if stop.notice:
            issue_warning(stop.notice)
        if stop.point is None:
            assert stop.error is not None
            raise stop.error
        return checked(stop.point, stop.doubt)

    def _stop_at(self, index: Index) -> Stop:
        moved = [dimension for dimension in self._lines if index[dimension]]
        if not moved:
            if self._first is None or self._first.index != index:
                stop = self._step(Stop(None), index, None, may_leave=True)
                assert stop is not None
                self._first = Cursor(index, stop)
            return self._first.stop

        dimension = moved[-1]
        position = index[dimension]
        cursor = self._cursors.get(dimension)
        if cursor is None or _moved(cursor.index, dimension, position) != index or cursor.index[dimension] > position:
            start = _moved(index, dimension, 0)
            cursor = self._cursors[dimension] = Cursor(start, self._stop_at(start))
        # The last step is a single one, so that what happens in it is told at this point.
        self._advance(cursor, dimension, position - 1)
        self._advance(cursor, dimension, position)
        return cursor.stop

    def _advance(self, cursor: Cursor, dimension: int, goal: int) -> None:
        """In strides that are halved until they keep to the branch. Only a single step may leave it."""
        values = self._lines[dimension].values
        stride = goal
        while cursor.index[dimension] < goal:
            position = cursor.index[dimension]
            stride = _monotonic_length(values[position : min(position + stride, goal) + 1])
            if not cursor.stop.is_on_branch:
                stride = 1
            index = _moved(cursor.index, dimension, position + stride)
            distance = float(values[position + stride] - values[position]) if values.ndim == 1 else 0.0
            slope = None if cursor.slope is None else cursor.slope * distance
            stop = self._step(cursor.stop, index, slope, may_leave=stride == 1)
            if stop is None:
                stride //= 2
                continue
            cursor.slope = _slope(cursor.stop, stop, distance)
            cursor.index = index
            cursor.stop = stop
            stride *= 2

    def _step(self, origin: Stop, index: Index, slope: Values | None, may_leave: bool) -> Stop | None:
        try:
            case = self.case_at(index)
            system = steady_system(case)
        except EqdslError as error:
            return Stop(None, error) if may_leave else None
        if origin.point is None or not origin.is_on_branch or system is not origin.point.system:
            return self._without_neighbour(case, system) if may_leave else None
        try:
            stop = _arrive(continue_branch(origin.point, case, slope))
        except BranchLost as lost:
            return self._after_loss(case, lost) if may_leave else None
        if stop.outside > origin.outside:
            return _back_in_range(stop) if may_leave else None
        return stop

    def _without_neighbour(self, case: Case, system: SteadySystem) -> Stop:
        own = self._own_stop if self._has_scenarios else None
        if own and own.point and own.is_on_branch and system is own.point.system:
            try:
                stop = _arrive(continue_branch(own.point, case))
            except BranchLost as lost:
                return self._after_loss(case, lost)
            return _back_in_range(stop) if stop.outside > own.outside else stop

        stop = _from_start(case)
        own = None if stop.is_on_branch else self._own_stop
        if own and own.point and own.is_on_branch and system is own.point.system:
            logger.info("trying continuation from the model's own parameter values")
            with suppress(BranchLost):
                return _arrive(continue_branch(own.point, case))
        return stop

    @cached_property
    def _own_stop(self) -> Stop | None:
        if self._is_start_varied or steady_system(self.own_case).depends_on_start:
            return None
        return _from_start(self.own_case)

    def _after_loss(self, case: Case, lost: BranchLost) -> Stop:
        (cause,) = lost.diagnostics
        logger.info("%s; solving from the start values", cause.message)
        notice = warning(f"{cause.message}, on the way to this point", None, OTHER_BRANCH)
        return _from_start(case)._replace(notice=notice)


def _from_start(case: Case) -> Stop:
    try:
        system = steady_system(case)
        values, doubt = find(case, system, blank_at_rest(case, system))
    except Interrupted:
        raise
    except EqdslError as error:
        return Stop(None, error)
    return _arrive(BranchPoint(case, system, values))._replace(doubt=doubt)


def _arrive(point: BranchPoint) -> Stop:
    """A singular root may be one of many, so continuation does not go on from it."""
    system = point.system
    if not len(system.tears):
        return Stop(point, is_on_branch=True)
    if not point.is_regular:
        root = point.root or system.linearise(point.values)
        point = point._replace(root=root, is_regular=not system.is_singular(point.values, root).any())
    outside = 0
    if not system.loops.is_linear:
        outside = count_outside(system, point.values)
    return Stop(point, is_on_branch=point.is_regular, outside=outside)


def _back_in_range(stop: Stop) -> Stop:
    """Where a branch leaves `min` or `max`, the sweep takes another that is within them, if there is one."""
    assert stop.point is not None
    case, system, values, *_ = stop.point
    within = root_within_range(system, values)
    if within is None:
        return stop
    message = "the branch of steady states ends at a min or max, and the sweep goes on with another root"
    notice = warning(message, None, "widen the range to stay on the branch")
    return _arrive(BranchPoint(case, system, within))._replace(notice=notice)


def _slope(origin: Stop, stop: Stop, distance: float) -> Values | None:
    """Of the secant, if both ends are on one branch."""
    if not (distance and origin.point and stop.point and origin.is_on_branch) or stop.notice:
        return None
    system = stop.point.system
    if system is not origin.point.system:
        return None
    return (stop.point.values[system.tears] - origin.point.values[system.tears]) / distance


def _moved(index: Index, dimension: int, position: int) -> Index:
    return (*index[:dimension], position, *index[dimension + 1 :])


def _monotonic_length(values: Values) -> int:
    """The number of steps before a list of values turns round, since a stride must not cut that corner."""
    if values.ndim > 1 or len(values) <= 2:
        return 1
    directions = np.sign(np.diff(values))
    turns = np.flatnonzero(directions != directions[0])
    return int(turns[0]) if len(turns) else len(directions)


def _only_sets_the_start(case: Case, system: SteadySystem, axis: Axis) -> bool:
    return not axis.is_structural and only_sets_the_start(case, system, case.flat.lookup(axis.name).ravel())
