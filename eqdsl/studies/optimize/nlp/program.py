"""A nonlinear program, and what a search for its minimum returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, Mask, Values
from eqdsl.studies.optimize.nlp.functions import ProgramFunction

MODEL_ROW = -1  # in place of a constraint's number, for a row that is one of the model's own equations
NEGLIGIBLE = 1e-5  # a change in the objective or a row, as a share of its scale
LAST_STEP = 5e-4  # of a variable's scale: the longest step with which the search of a dear program may end


def is_last_step(step: float, step_before: float) -> bool:
    """Whether a step is short, and the steps shrink so fast that the next would be negligible."""
    return bool(step < LAST_STEP and step**2 < 0.1 * LAST_STEP * step_before)


class Status(Enum):
    """How a search ended. Of several searches, the one whose status stands first here is reported."""

    UNBOUNDED = auto()  # before SOLVED: it shows that no other search has found the lowest point
    SOLVED = auto()
    STALLED = auto()
    INFEASIBLE = auto()
    OVERDETERMINED = auto()  # more equalities than variables
    UNDEFINED = auto()  # a value or a derivative is not finite at the start


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise the first value of `function(x)`. Each later value is a *row*, and must stay at or below zero."""

    function: ProgramFunction
    lower: Values
    upper: Values
    nominal: Values  # the scale of a variable that is zero and has no bounds
    scale_group: Indices  # variables with the same number share a scale, like one control in all its intervals
    is_independent: Mask  # false for a variable that the model's equations determine from the others
    is_equality: Mask  # rows that must be exactly zero
    constraint_of_row: Indices  # the number of the constraint that each row belongs to, or MODEL_ROW
    is_exact: bool  # smooth to rounding error, and with second derivatives that are worth their cost
    is_dear: bool = False  # each evaluation takes so long that the search should make do with few

    @property
    def has_own_scale(self) -> Mask:
        return np.bincount(self.scale_group)[self.scale_group] == 1

    @property
    def is_model_row(self) -> Mask:
        return self.constraint_of_row == MODEL_ROW

    def clipped(self, x: Values) -> Values:
        return np.clip(x, self.lower, self.upper)

    def violations(self, values: Values) -> Values:
        """By how much each row is broken; negative where it has room."""
        rows = values[1:]
        return np.where(self.is_equality, abs(rows), rows)

    def is_feasible(self, values: Values, scales: Scales, tolerance: float = NEGLIGIBLE) -> bool:
        return bool((self.violations(values) <= tolerance * scales.rows).all())


class Scales(NamedTuple):
    """The size of a step that matters in each variable, and how much each value changes over such steps."""

    variables: Values
    values: Values  # the objective, then the rows

    @property
    def objective(self) -> float:
        return float(self.values[0])

    @property
    def rows(self) -> Values:
        return self.values[1:]


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a search ended. It is a minimum only if the status says so."""

    status: Status
    x: Values
    values: Values  # the objective, then the rows
    scales: Scales
    # Lagrange multipliers: how far the objective would fall for each unit that a row may rise. Zero unless it binds.
    row_multipliers: Values
    bound_multipliers: Values  # likewise; positive at an upper bound, and negative at a lower one
    iterates: list[Values]
    has_settled: bool = False  # it ended because its steps had become as small as the noise allows
    idle: Indices = field(default_factory=lambda: np.zeros(0, int))  # variables that have no effect here

    @property
    def objective(self) -> float:
        return float(self.values[0])

    @property
    def is_solved(self) -> bool:
        return self.status is Status.SOLVED

    def is_lower_than(self, other: Solution) -> bool:
        """By more than the accuracy of a search."""
        return self.objective < other.objective - NEGLIGIBLE * min(self.scales.objective, other.scales.objective)
