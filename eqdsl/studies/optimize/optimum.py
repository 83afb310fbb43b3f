"""The numbers that an optimisation gives. Its tables and plots are in report/optimum.py."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.ir.model import Variable
from eqdsl.results.selection import Selection
from eqdsl.results.simulation import Simulation
from eqdsl.studies.optimize.candidates import Candidate
from eqdsl.studies.optimize.constraints import PLAIN_NUMBER, Definitions
from eqdsl.studies.optimize.problem import DesignProblem
from eqdsl.studies.optimize.trial import Trial


class Standing(NamedTuple):
    """How a constraint or a bound stands at the optimum."""

    name: str
    value: float  # of a path constraint, where it is nearest to its limit
    limit: float
    binds: bool
    slope: float  # the derivative of the optimal objective with respect to the limit


@dataclass(frozen=True, eq=False)
class DesignOutcome:
    start: Values  # a choice
    before: Trial | None  # at the start; nothing if the model fails there
    after: Trial
    candidate: Candidate | None  # nothing if the search was interrupted, and `after` is only its best point so far
    iterations: int
    objectives: list[float]  # from each start; NaN where a search failed

    @property
    def problem(self) -> DesignProblem:
        return self.after.problem

    @property
    def result(self) -> Simulation:
        """Of a problem over time."""
        return self.after.run

    @property
    def objective(self) -> float:
        return self.after.objective

    @property
    def label(self) -> str:
        """What to call the point."""
        return "optimum" if self.candidate else "best so far"

    @cached_property
    def goal(self) -> tuple[str, Variable]:
        """The objective as it is written, and a variable with its unit."""
        flat = self.problem.flat
        design = self.problem.design
        terms = [design.objective_span.text] if design.objective_span else []
        if design.integrand is None:
            assert design.objective is not None
            return terms[0], Definitions(flat, design).shown_as(design.objective) or PLAIN_NUMBER
        span = flat.variable(design.integrand).span
        terms.append(f"the integral of {span.text if span else '...'}")
        return (" - " if design.maximize else " + ").join(terms), PLAIN_NUMBER

    @property
    def free(self) -> dict[str, float]:
        problem = self.problem
        values = problem.free_values(self.after.choice).tolist()
        return {
            problem.flat.name_of(symbol): round(value) if is_whole else value
            for symbol, value, is_whole in zip(problem.free, values, problem.is_whole, strict=False)
        }

    @property
    def controls(self) -> dict[str, Values]:
        names = map(self.problem.flat.name_of, self.problem.controls)
        return dict(zip(names, self.problem.control_values(self.after.choice), strict=True))

    @property
    def values(self) -> dict[str, float]:
        """Every variable and parameter; over time, at the end."""
        selection = Selection(self.problem.flat, None)
        return selection.named(self.after.last(selection.symbols))

    @cached_property
    def constraints(self) -> list[Standing]:
        standings = []
        for index, constraint in enumerate(self.problem.constraints):
            multiplier = 0.0
            if self.candidate:
                is_own_row = self.candidate.constraint_of_row == index
                multiplier = float(self.candidate.solution.row_multipliers[is_own_row].sum())
            approach = self.after.approach(constraint)
            binds = multiplier != 0 or constraint.is_equality
            slope = -self.problem.direction * constraint.sign * multiplier
            standings.append(Standing(constraint.name, approach.left, approach.right, binds, slope))
        return standings

    @cached_property
    def bounds(self) -> list[tuple[int, Standing]]:
        """Those that bind, each with the symbol of its parameter or control."""
        if self.candidate is None:
            return []
        problem = self.problem
        lower, upper = problem.bounds
        multipliers = self.candidate.solution.bound_multipliers[: len(problem.symbols)]
        sides = [(">= its min", lower, multipliers < 0), ("<= its max", upper, multipliers > 0)]
        standings = []
        for symbol in dict.fromkeys(problem.symbols[multipliers != 0].tolist()):
            for text, limits, binds in sides:
                entries = np.flatnonzero((problem.symbols == symbol) & binds)
                if entries.size:
                    limit = float(limits[entries[0]])
                    slope = -problem.direction * float(multipliers[entries].sum())
                    name = f"{problem.flat.name_of(symbol)} {text}"
                    standings.append((symbol, Standing(name, limit, limit, True, slope)))
        return standings
