"""A nonlinear program, and how to scale it. Nothing here knows about models."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.studies.derivatives import attempt, evaluate, silenced

RESCALE = 100  # a scale counts as wrong when it is off by this factor
PROBE = 0.01  # the step to a neighbouring point, as a share of each variable's scale
MAX_PROBED = 20  # variables that are tried one at a time
MODEL = -1  # the owner of a row that is one of the model's own equations


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise the first entry of `function(x)`, keeping each later one, a row, at or below zero."""

    function: casadi.Function
    lower: Array
    upper: Array
    groups: Array  # variables with the same number share a scale
    nominal: Array  # the scale of a variable that is zero and has no bounds
    equal: Array  # rows that must be zero
    owners: Array  # for each row, the constraint that it belongs to, or MODEL
    exact: bool  # smooth to rounding error, with second derivatives that are worth their cost

    def __call__(self, x: Array) -> Array:
        return evaluate(self.function, x).ravel()

    @cached_property
    def jacobian(self) -> casadi.Function:
        with silenced():
            return self.function.jacobian()

    @property
    def alone(self) -> Array:
        """Whether each variable has a scale of its own."""
        return np.bincount(self.groups)[self.groups] == 1

    def violations(self, values: Array) -> Array:
        return np.where(self.equal, abs(values[1:]), values[1:])

    def units(self, x: Array, otherwise: Array) -> Array:
        """The scale of each variable: the width of its range, unless that is vast beside its size."""
        size, width = _largest(abs(x), self.groups), self.upper - self.lower
        capped = np.minimum(width, np.where(size > 0, RESCALE * size, np.inf))
        unit = np.where(np.isfinite(width) & (width > 0), capped, size)
        return np.where(unit > 0, unit, otherwise)


class Scales(NamedTuple):
    variables: Array
    values: Array  # the objective, then the rows


def _largest(values: Array, groups: Array) -> Array:
    """For each entry, the largest value in its group."""
    found = np.zeros(groups.max(initial=0) + 1)
    np.fmax.at(found, groups, values)
    return found[groups]


class Surroundings:
    """The slopes at a point and the values near it, from which the scales follow."""

    def __init__(self, program: Program, x: Array, unit: Array) -> None:
        self.program, self.x, self.unit, self.values = program, x, unit, program(x)
        matrix = attempt(program.jacobian, x, self.values)
        self.rows, self.columns = (np.array(indices, int) for indices in matrix.sparsity().get_triplet())
        self.slopes = np.nan_to_num(matrix.nonzeros(), nan=0, posinf=0, neginf=0)
        self.alone = np.flatnonzero(program.alone)[:MAX_PROBED]
        self.points = [np.clip(x + step, program.lower, program.upper) for step in self._steps()]
        self.nearby = np.array([program(point) for point in self.points])
        changes = abs(self.nearby - self.values) / (PROBE * len(x))  # for each variable that moved
        self.changes = np.where(np.isfinite(changes), changes, 0).max(axis=0)

    def _steps(self) -> list[Array]:
        """All variables at once, and alone each one that has no slope, as at a point of symmetry."""
        size = len(self.x)
        step = PROBE * self.unit * np.random.default_rng(0).uniform(0.5, 1, size)
        level = np.setdiff1d(self.alone, self.columns[self.slopes != 0])
        steps = [step, *(step * (np.arange(size) == index) for index in level if size > 1)]
        if len(level) > 1:
            steps.append(step * (-1) ** np.arange(size))
        return [*steps, *(-step for step in steps)]

    def sizes(self, otherwise: Array | None = None) -> Array:
        """How much each value varies over one scale of the variables, whatever its offset."""
        sizes = self.changes.copy()
        np.maximum.at(sizes, self.rows, abs(self.slopes) * self.unit[self.columns])
        owners = np.append(MODEL, self.program.owners)
        sizes = np.where(owners == MODEL, sizes, _largest(sizes, owners - MODEL))
        if otherwise is None:
            otherwise = np.where(abs(self.values) > 0, abs(self.values), 1)
        return np.where(sizes > 0, np.fmax(sizes, 1e-6 * abs(self.values)), otherwise)

    def widened(self) -> Array:
        """The scales of the variables, raised where one matters only over a far longer, straight stretch."""
        program, unit, sizes = self.program, self.unit.copy(), self.sizes()
        for index in self.alone:
            rows, slopes = self.rows[self.columns == index], self.slopes[self.columns == index]
            if not slopes.any():
                continue
            strongest = np.argmax(abs(slopes) / sizes[rows])
            row, slope, point = rows[strongest], slopes[strongest], self.x.copy()
            step = -PROBE * sizes[row] / slope
            point[index] += step
            if abs(step) < 10 * unit[index] or not program.lower[index] < point[index] < program.upper[index]:
                continue
            if 0.5 < (program(point)[row] - self.values[row]) / (slope * step) < 2:
                unit[index] = 10 * abs(step)
        return unit

    def idle_rows(self) -> Array:
        """Rows that sit on their limit whatever the variables do, which would leave IPOPT no interior."""
        idle = (self.changes == 0) & (self.values == 0)
        idle[self.rows[self.slopes != 0]] = False
        return idle[1:]

    def idle_variables(self) -> Array:
        """Those that changed nothing when they were moved."""
        moved = np.array(self.points) != self.x
        changed = (self.nearby != self.values).any(axis=1)
        alone = moved.sum(axis=1) == 1
        return np.flatnonzero(moved[~changed].any(axis=0) & ~moved[alone & changed].any(axis=0))

    def downhill(self, margin: float) -> Array | None:
        """A feasible neighbour that is lower by more than the margin: there is one at a saddle."""
        for point, values in zip(self.points, self.nearby, strict=True):
            if values[0] < self.values[0] - margin and (self.program.violations(values) <= 0).all():
                return point
        return None
