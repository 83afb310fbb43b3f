"""Checks a whole solution, between the output times too: asserts, ranges, and that every value is defined.

Each piece is sampled so that no margin can dip below zero unseen (results/sampling.py). The first failure of a check
is then narrowed down on the step's polynomial.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.backend.compiled import CompiledSystem
from eqdsl.backend.event_policy import instant
from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.backend.switching import find_switching
from eqdsl.base.arrays import Array, Mask, SymbolIds, Values, join
from eqdsl.base.graphs import without
from eqdsl.compiler.case import Case
from eqdsl.compiler.undefined import risky_operands
from eqdsl.ir.expressions import slot
from eqdsl.ir.families import Family, count, select_rows
from eqdsl.ir.model import HORIZON, Kind
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.sampling import COSTLY_ROUNDS, MAX_ROUNDS, Functions, Samples, resolve
from eqdsl.results.trajectory import Formula, Trajectory
from eqdsl.solve.diagnose.checks import OUT_OF_RANGE, Ranges, Violation, check_message
from eqdsl.structure.sorting.blt import upstream
from eqdsl.structure.sorting.discrete import conditions_of

SECTIONS = 32  # into which the time of a failure is divided, round after round
MAX_FALSE_ALARMS = 20  # in one window; a check that raises more stands within the tolerance of its limit
MAX_VIOLATIONS = 50


class Fault(NamedTuple):
    """A failure that ends the run."""

    good: Trajectory  # the last instant before it, if there is one
    bad: Trajectory  # the first instant with it


class CheckPlan:
    """What there is to check in a model. It does not depend on the parameters."""

    def __init__(self, compiled: CompiledSystem, dae: ScaledDae, ranged: SymbolIds, selected: SymbolIds | None) -> None:
        symbols = compiled.symbols
        problem = compiled.system.running
        self.checks = compiled.system.checks
        self.origins = join(family.origins for family in self.checks)
        roles = np.array([origin.role for origin in symbols.flat.origins] if self.checks else [])
        self.is_fatal = roles[self.origins] != "warning" if self.checks else np.empty(0, bool)

        # What the integrator evaluates is defined, or it would have stopped.
        needed = [dae.rates, *(family.symbols for family in problem.blt.residuals)]
        integrated = join(step.targets for step in upstream(problem.between_events, needed, len(symbols))[0])
        self.assignments = problem.between_events
        if selected is not None:
            self.assignments = upstream(compiled.assignments, [selected, integrated], len(symbols))[0]
        self.targets = join(assignment.targets for assignment in self.assignments)
        self.risky = without(join(_risky_targets(step, symbols.kind) for step in self.assignments), integrated)

        margins = zero_crossings.margins(self.checks, symbols)
        conditions = conditions_of(self.checks)
        ranges = [Family(slot(0), ranged[:, np.newaxis], ~ranged)]
        risky = [Family(slot(0), self.risky[:, np.newaxis], ~self.risky)]
        read = join([ranged, self.risky, *(family.symbols for family in conditions)])
        self.can_change = bool((symbols.kind[read] != Kind.PARAMETER).any())
        self.is_empty = not len(read) and not self.checks

        switching = find_switching(symbols, compiled.assignments, margins, [ranged, self.risky])
        affordable = switching.affordable()
        self.rounds = MAX_ROUNDS if affordable is switching and not dae.has_costly_calls else COSTLY_ROUNDS
        switching = affordable
        levels = ranges + margins + switching.levels
        self.formula = Formula(
            compiled.assignments, len(symbols), dae.stored, None, levels + switching.phases + conditions + risky
        )
        self.levels = count(levels)
        self.phases = count(switching.phases)


def _risky_targets(assignment: Family, kinds: Array) -> SymbolIds:
    operands = (operand for node in assignment.definition.nodes() for operand in risky_operands(node))
    slots = list({index for operand in operands for index in operand.slots})
    return assignment.targets[(kinds[assignment.symbols[:, slots]] != Kind.PARAMETER).any(axis=1)]


class Checker:
    """Of one run. Its *tests* are numbered: the ranges, then the checks, then the values that must be defined."""

    def __init__(
        self,
        case: Case,
        plan: CheckPlan,
        ranges: Ranges,
        noise: Values,
        solve_loops: Callable[[Trajectory], None],
    ) -> None:
        self.case = case
        self.plan = plan
        self.ranges = ranges
        self.noise = noise
        self.solve_loops = solve_loops
        self.violations: list[Violation] = []
        self._functions = Functions(self._evaluate, 0, plan.levels, plan.phases, plan.rounds)
        self._first_check = len(ranges.symbols)
        self._first_risky = self._first_check + len(plan.origins)
        self._is_fatal = np.concatenate(
            [np.zeros(self._first_check, bool), plan.is_fatal, np.ones(len(plan.risky), bool)]
        )
        self._is_open = np.ones(len(self._is_fatal), bool)  # a warning is given once

    def _evaluate(self, rows: Trajectory) -> Values:
        values = self.plan.formula(rows).T
        values[:, : self._first_check] = self.ranges.margins(values[:, : self._first_check])
        return values

    def _fails(self, values: Values) -> Mask:
        """A row for each time, and a column for each test."""
        conditions = self.plan.levels + self.plan.phases
        risky = conditions + len(self.plan.origins)
        return np.column_stack(
            [values[:, : self._first_check] < 0, values[:, conditions:risky] == 0, ~np.isfinite(values[:, risky:])]
        )

    def inspect(self, piece: DenseTrajectory) -> Fault | None:
        """Notes the violations up to the first fault."""
        if self.plan.is_empty:
            return None
        for samples in resolve(piece, self._functions, self.noise):
            fault = self._inspect(samples)
            if fault:
                return fault
        return None

    def first_undefined(self, rows: Trajectory) -> int | None:
        """Among rows that are reported, where even a value within the tolerance of its domain must not be."""
        if not len(self.plan.risky):
            return None
        bad_rows = np.flatnonzero(~np.isfinite(rows.evaluate(self.plan.risky)).all(axis=0))
        return int(bad_rows[0]) if len(bad_rows) else None

    def _inspect(self, samples: Samples) -> Fault | None:
        all_fails = self._fails(samples.values)
        fails = all_fails & self._is_open
        false_alarms = np.zeros(fails.shape[1], int)
        for position in np.flatnonzero(fails.any(axis=1)).tolist():
            suspects = fails[position] & self._is_open & (false_alarms < MAX_FALSE_ALARMS)
            if not suspects.any():
                continue
            row = samples.row(position)
            failing = suspects & self._confirm(row)
            false_alarms += suspects & ~failing
            previous = samples.time[max(position - 1, 0)]
            fault = None
            if (failing & self._is_fatal).any():
                fault = self._narrow(samples.dense, previous, row, failing & self._is_fatal)
                row = fault.bad
                failing &= self._confirm(row)
            for test in np.flatnonzero(failing & ~self._is_fatal).tolist():
                if self._is_open[test]:
                    begin = self._narrow(samples.dense, previous, row, np.arange(len(failing)) == test).bad.time[0]
                    self._note(
                        test,
                        begin,
                        row
                        if fault or self._is_at_event(test)
                        else self._worst(samples, all_fails[:, test], position, test),
                    )
            if fault:
                return fault
        return None

    def _confirm(self, row: Trajectory) -> Mask:
        """The tests that fail with exact tears. An undefined value must stay so within the tolerance."""
        self.solve_loops(row)
        shifts = np.array([[0], [100], [-100]]) * self.noise
        fails = self._fails(self._evaluate(row.with_rows(np.repeat(row.time, 3), row.table + shifts)))
        fails[0, self._first_risky :] = fails[:, self._first_risky :].all(axis=0)
        return np.asarray(fails[0])

    def _narrow(self, piece: DenseTrajectory, good_time: float, bad: Trajectory, tests: Mask) -> Fault:
        """Closes in on the time from which one of these tests fails."""
        good = piece.at(np.array([good_time]))
        if good_time == bad.time[0]:
            return Fault(good.take([]), bad)
        gaps = np.repeat(piece.gaps(bad.time), SECTIONS - 1)
        while bad.time[0] - good.time[0] > 4 * SECTIONS * instant(good_time, piece.nodes.constants[HORIZON]):
            rows = piece.at(np.linspace(good.time[0], bad.time[0], SECTIONS + 1)[1:-1], gaps)
            first = int(np.append(self._fails(self._evaluate(rows))[:, tests].any(axis=1), True).argmax())
            if first > 0:
                good = rows.take([first - 1])
            if first < len(rows):
                bad = rows.take([first])
        return Fault(good, bad)

    def _is_at_event(self, test: int) -> bool:
        """Whether it is an assert in a when clause, whose message shows the values at the event."""
        return (
            test >= self._first_check and self.case.flat.origins[self.plan.origins[test - self._first_check]].at_event
        )

    def _worst(self, samples: Samples, fails: Mask, position: int, test: int) -> Trajectory:
        """A sample well inside the violation that begins here. At its edge, a message would only show the limit."""
        length = int(np.append(fails[position:], False).argmin())
        if test < self._first_check:
            return samples.row(position + int(samples.values[position : position + length, test].argmin()))
        return samples.row(position + length // 2)

    def _note(self, test: int, time: float, row: Trajectory) -> None:
        flat = self.case.flat
        if test < self._first_check:
            symbols = self.ranges.symbols
            variable = flat.variable(symbols[test])
            values = row.evaluate(symbols)[:, 0]
            is_same_variable = (symbols >= variable.first) & (symbols < variable.first + variable.size)
            is_alias = (values == values[test]) & (self.ranges.margins(values) < 0)
            self._is_open[: self._first_check] &= ~is_same_variable & ~is_alias
            message = self.ranges.message(self.case, test, values[test])
            self.violations.append(Violation(time, message, variable.span, OUT_OF_RANGE))
        else:
            origins = self.plan.origins
            number = test - self._first_check
            origin = flat.origins[origins[number]]
            is_here = np.array([other.span == origin.span for other in flat.origins])
            self._is_open[self._first_check : self._first_risky] &= ~is_here[origins] | self.plan.is_fatal
            _, check = next(select_rows(self.plan.checks, np.array([number])))
            self.violations.append(Violation(time, check_message(origin, check, row), origin.span, ""))
        if len(self.violations) == MAX_VIOLATIONS:
            self._is_open &= self._is_fatal
