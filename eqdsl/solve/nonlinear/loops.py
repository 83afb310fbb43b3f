"""Solves all algebraic loops of a problem, and says why if it cannot."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError, listing
from eqdsl.compiler.undefined import undefined_value_error
from eqdsl.solve.nonlinear.levels import Loops, all_loops, split_into_levels
from eqdsl.solve.nonlinear.newton import Newton
from eqdsl.solve.nonlinear.ranges import Ranges, unbounded
from eqdsl.solve.nonlinear.roots import Preference, RootSearch
from eqdsl.structure.incidence import origins
from eqdsl.structure.problem import Problem
from eqdsl.structure.singular import equation_notes

WARM_ITERATIONS = 12
MAX_LEVELS = 500  # with more, all loops are first tried at once
MAX_NAMED_TEARS = 9


class LoopSolver:
    """Its methods take a vector with a value for each symbol, and change only the tears in it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.symbols = problem.symbols
        self.tears = problem.blt.tears
        self.is_linear = not len(problem.blt.nonlinear)
        self.last_search: RootSearch | None = None

    @cached_property
    def whole(self) -> Loops:
        return all_loops(self.symbols, self.problem.blt)

    @cached_property
    def levels(self) -> list[Loops]:
        return split_into_levels(self.whole)

    @property
    def newton(self) -> Newton:
        """For all loops at once."""
        return self.whole.newton

    def nominal(self, values: Values) -> Values:
        """Of each tear; 1 where none is given."""
        nominal = self.symbols.nominals(values, self.tears)
        nominal[np.isnan(nominal)] = 1
        return nominal

    def solve(self, values: Values, warm: bool = True) -> bool:
        """`warm` says that the guess is likely to be close, such as the solution of an instant ago."""
        if not len(self.tears):
            return True
        if warm and self._solve_at_once(values):
            return True
        return self.search(values, unbounded(len(values)))

    def search(self, values: Values, ranges: Ranges, preference: Preference | None = None) -> bool:
        """From a rough guess, for which one level at a time is safer than all at once. `ranges` choose among roots."""
        if not len(self.tears):
            return True
        has_choice = len(ranges.bounded) and not self.is_linear
        if self.problem.blt.levels.max() > MAX_LEVELS and self._solve_at_once(values) and not has_choice:
            return True
        search = RootSearch(self.levels, values, self.nominal(values), ranges, preference)
        is_solved = search.run()
        values[self.tears] = search.values[self.tears]
        self.last_search = search
        return is_solved

    def unsolved(self, values: Values, failure: str) -> EqdslError:
        """The error for values at which solving has just failed. It names the loop with the largest residual."""
        blt = self.problem.blt
        symbols = self.symbols
        loops = (self.last_search and self.last_search.failed) or self.whole
        completed = values.copy()
        self.whole.complete(completed)
        here = loops.newton.linearise(completed, self.nominal(values)[loops.rows])
        if not np.isfinite(here.residuals).all():
            error = undefined_value_error(blt.assignments, blt.residuals, symbols, values.copy(), failure)
            if error:
                return error

        worst = loops.rows[np.argmax(np.nan_to_num(np.abs(here.residuals) / here.row_sizes, nan=np.inf))]
        span = symbols.origin(origins(blt.residuals)[worst]).span
        _, unknowns, equations = blt.loops[blt.loops[:, 0] == loops.loop_of[self.tears[worst]]].T
        tears = np.intersect1d(unknowns, self.tears)[:MAX_NAMED_TEARS]
        tried = listing([f"{symbols.name(tear)} = {values[tear]:.6g}" for tear in tears.tolist()])
        cause = "have no solution near"
        if not here.factors.is_regular:
            cause = "have no solution, or are singular, near"
        notes = [note for note in equation_notes(symbols, equations, "solved together with it") if note.span != span]
        remedy = "check that a solution exists, and give these variables start and nominal values close to it"
        return EqdslError(f"{failure}: the equations {cause} {tried}", span, remedy, notes[:3])

    def _solve_at_once(self, values: Values) -> bool:
        self.last_search = None
        guess = values[self.tears]
        if self.newton.solve(values, self.nominal(values), WARM_ITERATIONS):
            return True
        values[self.tears] = guess
        return False
