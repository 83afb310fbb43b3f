"""Finds the scales of a program's variables and values.

IPOPT's tolerances are absolute, and a design mixes millimetres with megajoules. So each variable is measured in a
step that matters, and each value in how much it changes over such steps. Derivatives alone cannot tell the latter,
since they vanish at an optimum. The values at a few neighbouring points are taken too.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqdsl.base.arrays import Indices, Mask, Values
from eqdsl.studies.optimize.nlp.program import MODEL_ROW, NEGLIGIBLE, Program, Scales

WRONG_SCALE = 100  # a scale counts as wrong when it is off by this factor
PROBE_STEP = 0.01  # the step to a neighbouring point, as a share of each variable's scale
MAX_PROBED = 20  # variables that are tried one at a time
MIN_VALUE_SCALE = 1e-6  # as a share of the value itself, below which its changes are lost in rounding
GROWTH = 10  # of a scale over which nothing changes


def variable_scales(program: Program, x: Values, fallback: Values) -> Values:
    """The width of each variable's range, unless that is vast beside its size; without a range, its size."""
    size = _group_maximum(abs(x), program.scale_group)
    width = program.upper - program.lower
    has_range = np.isfinite(width) & (width > 0)
    largest = np.where(size > 0, WRONG_SCALE * size, np.inf)
    scales = np.where(has_range, np.minimum(width, largest), size)
    return np.where(scales > 0, scales, fallback)


def _group_maximum(values: Values, groups: Indices) -> Values:
    """For each entry, the largest value in its group."""
    largest = np.zeros(groups.max(initial=0) + 1)
    np.fmax.at(largest, groups, values)
    return largest[groups]


class Neighbourhood:
    """The derivatives at a point, and the values at a few points around it."""

    def __init__(self, program: Program, x: Values, variable_scales: Values, signs: Sequence[int]) -> None:
        """`signs` are the directions in which to look, unless a variable has no derivative. Then it is both."""
        self.program = program
        self.x = x
        self.variable_scales = variable_scales
        self.values = program.function(x)
        self.jacobian = program.function.jacobian(x)
        self.jacobian.eliminate_zeros()
        self._signs = signs
        self._probed = np.flatnonzero(program.has_own_scale)[:MAX_PROBED]
        self._neighbours = program.clipped(x + np.reshape(self._steps(), (-1, len(x))))
        values = [program.function(point) for point in self._neighbours]
        self._neighbour_values = np.reshape(values, (-1, len(self.values)))
        # How much each value changes over one scale, shared out among the variables that moved.
        changes = abs(self._neighbour_values - self.values) / (PROBE_STEP * len(x))
        self._changes = np.where(np.isfinite(changes), changes, 0).max(axis=0, initial=0)

    def _steps(self) -> list[Values]:
        """All variables at once, and alone each one that has no derivative, as at a point of symmetry."""
        count = len(self.x)
        shares = np.random.default_rng(0).uniform(0.5, 1, count)
        step = PROBE_STEP * self.variable_scales * (shares / shares.max())
        steps = [step]
        stationary = np.setdiff1d(self._probed, self.jacobian.col)
        if count > 1:
            steps += [np.where(np.arange(count) == index, step, 0) for index in stationary]
        if len(stationary) > 1:
            alternating_signs = (-1) ** np.arange(count)
            steps.append(step * alternating_signs)
        signs = (1, -1) if stationary.size else self._signs
        return [sign * step for sign in signs for step in steps]

    def scales(self, fallback: Values | None = None) -> Scales:
        """`fallback` is for the values that do not change here; by default it is their size."""
        sizes = self._changes.copy()
        np.maximum.at(sizes, self.jacobian.row, abs(self.jacobian.data) * self.variable_scales[self.jacobian.col])
        # The rows of one constraint share a scale.
        constraint = np.append(MODEL_ROW, self.program.constraint_of_row)
        sizes = np.where(constraint == MODEL_ROW, sizes, _group_maximum(sizes, constraint - MODEL_ROW))
        if fallback is None:
            fallback = np.where(abs(self.values) > 0, abs(self.values), 1)
        sizes = np.where(sizes > 0, np.fmax(sizes, MIN_VALUE_SCALE * abs(self.values)), fallback)
        return Scales(self.variable_scales, sizes)

    def widened_scales(self) -> Values:
        """The scales of the variables, raised where one matters only over a far longer stretch."""
        return np.maximum(self._straight_scales(), self._felt_scales())

    def _felt_scales(self) -> Values:
        """A variable that is all but zero has a scale over which nothing changes, and a saddle there looks flat.

        Such a scale grows until a step of that length is felt, but not beyond the scale that zero would have.
        """
        program = self.program
        scales = self.variable_scales.copy()
        at_zero = variable_scales(program, np.zeros(len(self.x)), program.nominal)
        least_felt = NEGLIGIBLE * self.scales().values
        is_felt = abs(self.jacobian.data) * scales[self.jacobian.col] > least_felt[self.jacobian.row]
        for index in np.setdiff1d(self._probed, self.jacobian.col[is_felt]):
            scale = scales[index]
            while WRONG_SCALE * scale < at_zero[index]:
                point = self.x.copy()
                point[index] += scale if point[index] + scale <= program.upper[index] else -scale
                if not (abs(program.function(point) - self.values) <= least_felt).all():
                    break
                scale *= GROWTH
            scales[index] = scale
        return scales

    def _straight_scales(self) -> Values:
        """Raised to the stretch over which the derivatives predict a change, if it then comes as predicted."""
        program = self.program
        widened = self.variable_scales.copy()
        value_scales = self.scales().values
        for index in self._probed:
            in_column = self.jacobian.col == index
            if not in_column.any():
                continue
            rows = self.jacobian.row[in_column]
            derivatives = self.jacobian.data[in_column]
            strongest = np.argmax(abs(derivatives) / value_scales[rows])
            row = rows[strongest]
            predicted_change = -PROBE_STEP * value_scales[row]
            step = predicted_change / derivatives[strongest]
            point = self.x.copy()
            point[index] += step
            is_inside = program.lower[index] < point[index] < program.upper[index]
            if abs(step) < 10 * widened[index] or not is_inside:
                continue
            change = program.function(point)[row] - self.values[row]
            if 0.5 < change / predicted_change < 2:
                widened[index] = 10 * abs(step)
        return widened

    def idle_rows(self) -> Mask:
        """Rows that sit on their limit whatever the variables do. They would leave IPOPT no interior."""
        is_idle = (self._changes == 0) & (self.values == 0)
        is_idle[self.jacobian.row] = False
        return is_idle[1:]

    def idle_variables(self) -> Indices:
        """Those that changed nothing when they were moved."""
        moved = self._neighbours != self.x
        had_effect = (self._neighbour_values != self.values).any(axis=1)
        moved_alone = moved.sum(axis=1) == 1
        moved_in_vain = moved[~had_effect].any(axis=0)
        acted_alone = moved[moved_alone & had_effect].any(axis=0)
        return np.flatnonzero(moved_in_vain & ~acted_alone)

    def lower_neighbour(self, scales: Scales) -> Values | None:
        """A feasible neighbour whose objective is clearly lower, if there is one."""
        for point, values in zip(self._neighbours, self._neighbour_values, strict=True):
            is_lower = values[0] < self.values[0] - NEGLIGIBLE * scales.objective
            if is_lower and self.program.is_feasible(values, scales, tolerance=0):
                return point
        return None
