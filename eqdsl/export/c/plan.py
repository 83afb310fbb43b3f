"""Lays out an analysed system for the C runtime.

Whatever the runtime reads, be it a residual, a guard or a number in a message, becomes an assignment to a symbol of
its own. So the runtime needs to know only how to run assignments, and at which symbols to look afterwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import islice
from typing import NamedTuple

import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.backend.event_policy import BAND, NEVER, SAME_TIME
from eqdsl.backend.switching import find_switching
from eqdsl.base.arrays import Indices, Mask, SymbolIds, join
from eqdsl.export.c.programs import Program, Schedule, assigned_to, unpaired
from eqdsl.ir.calculus import derivative
from eqdsl.ir.expressions import ONE, ZERO, apply, const, slot
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import HORIZON, TIME, Kind
from eqdsl.structure.problem import Problem
from eqdsl.structure.sorting.discrete import conditions_of
from eqdsl.structure.system import System

NONE: SymbolIds = np.empty(0, int)
# Conditions at the start that outnumber its freedoms must agree to this share of their terms, and this much more.
REDUNDANT_RTOL = 1e-8
REDUNDANT_ATOL = 1e-12


@dataclass(frozen=True, eq=False)
class ProblemSymbols:
    """Where the runtime finds the parts of a `Problem`. The last four are in the order of its relation symbols."""

    problem: Problem
    residuals: SymbolIds
    truth: SymbolIds
    distance: SymbolIds  # the timed relations have none
    band: SymbolIds
    deadlines: SymbolIds  # when each timed relation changes next

    @property
    def all(self) -> SymbolIds:
        return join([self.residuals, self.truth, self.distance, self.band, self.deadlines])


class Reinits(NamedTuple):
    targets: SymbolIds
    conditions: SymbolIds
    values: SymbolIds


class Checks(NamedTuple):
    """For each row of an assert or a terminate."""

    holds: SymbolIds
    origins: Indices
    first_number: SymbolIds  # the numbers in its message have consecutive symbols


class SwitchingSymbols(NamedTuple):
    """The functions that are watched besides the guards, in the runtime's order."""

    margins: SymbolIds
    kinks: SymbolIds
    pulses: SymbolIds
    phases: SymbolIds


@dataclass(frozen=True, eq=False)
class Interface:
    """What a C library offers beyond integration. `--solver native` starts in Python, and needs none of it."""

    parameters: SymbolIds  # the tunable ones
    following: list[Family]  # the assignments of the parameters that depend on them
    outputs: SymbolIds
    starts: list[Family] = field(default_factory=list)  # the initial assignments whose values can be set


class Plan:
    """The schedule of a system, and the symbols at which the runtime finds its results."""

    def __init__(self, system: System, interface: Interface | None = None) -> None:
        self.system = system
        self.interface = interface
        self.schedule = Schedule(len(system.symbols))
        self.states = system.selection.states
        self.inputs = np.flatnonzero(system.symbols.flat.kinds == Kind.INPUT)
        self.vector = join([self.states, system.running.blt.tears, [TIME], self.inputs])

        assignments = system.running.blt.assignments + system.aliases
        self.running = self._lay_out(system.running, assignments)
        self.rates = self._lay_out_rates(assignments)
        self.switching = self._lay_out_switching(assignments)
        self.checks = self._lay_out_checks(assignments)
        resets: list[Family] = []
        self.reinits = self._lay_out_reinits(resets)
        self.moving = self._schedule_running(assignments, resets)

        self.starting: ProblemSymbols | None = None
        self.start_symbols = NONE
        self.redundant = NONE
        if interface:
            self._schedule_start(interface, resets)

    @property
    def switches_on_time(self) -> Indices:
        """The origins of the kinks and pulses that follow the time, and no state or input."""
        assignments = self.system.running.blt.assignments
        follows_time = self.schedule.changed_by(assignments, np.array([TIME]))
        follows_others = self.schedule.changed_by(assignments, self.vector[self.vector != TIME])
        return join(
            family.origins[follows_time[family.symbols].any(axis=1) & ~follows_others[family.symbols].any(axis=1)]
            for family in self._levels
        )

    def _lay_out(self, problem: Problem, assignments: list[Family]) -> ProblemSymbols:
        def name(families: Sequence[Family]) -> SymbolIds:
            return self.schedule.name_results(families, assignments)

        thresholds = zero_crossings.thresholds(problem)
        targets = join(part.relations.targets for part in thresholds)
        sorter = np.argsort(targets)
        order = sorter[np.searchsorted(targets, problem.relation_symbols[: len(targets)], sorter=sorter)]
        comparisons = [family.with_expr(family.definition) for family in problem.relations]
        timed = [_timed(family) for family in problem.timed_relations]
        return ProblemSymbols(
            problem,
            residuals=name(problem.blt.residuals),
            truth=name(comparisons + [relation.truth for relation in timed]),
            distance=name([part.relations.with_expr(part.distance) for part in thresholds])[order],
            band=name([part.relations.with_expr(part.band) for part in thresholds])[order],
            deadlines=name([relation.deadline for relation in timed]),
        )

    def _lay_out_rates(self, assignments: list[Family]) -> SymbolIds:
        """For each element of the vector, its rate or its residual.

        The assignment of a rate becomes the state's row of the matrix. So a derivative that is not assigned, or that
        another equation reads, gets a copy.
        """
        der = self.system.symbols.der
        rates = der[self.states]
        is_needed = self.schedule.needed_for(assignments, rates, self.running.residuals)
        is_read = self.schedule.mask(*(family.inputs[is_needed[family.targets]] for family in assignments))
        needs_copy = ~is_needed[rates] | is_read[rates]
        copies = Family(slot(0), rates[needs_copy, np.newaxis], ~self.states[needs_copy])
        rates[needs_copy] = self.schedule.name_results(merge([copies]), assignments)
        clock = self.schedule.name_results([Family(ONE, np.empty((1, 0), int), np.array([~TIME]))], assignments)
        return join([rates, self.running.residuals, clock, der[self.inputs]])

    def _lay_out_switching(self, assignments: list[Family]) -> SwitchingSymbols:
        system = self.system
        problem = system.running
        conditions = conditions_of(zero_crossings.moving_checks(system.checks, system.symbols))
        watched = problem.blt.residuals + zero_crossings.differences(problem) + conditions
        found = find_switching(system.symbols, problem.blt.assignments, watched, [system.symbols.der[self.states]])
        self._levels = found.levels
        margins = zero_crossings.margins(system.checks, system.symbols)
        kinds = (margins, [_without_noise(family) for family in found.kinks], found.pulses, found.phases)
        named = iter(self.schedule.name_results_together([family for kind in kinds for family in kind], assignments))
        return SwitchingSymbols(*(join(islice(named, len(kind))) for kind in kinds))

    def _lay_out_checks(self, assignments: list[Family]) -> Checks:
        checks = self.system.checks
        holds = join(self.schedule.name_results_together(conditions_of(checks), assignments))
        first_numbers = []
        for family in checks:
            # The numbers of a message are a chain of pairs with a filler at its end.
            shown = unpaired(family.expr.args[1])
            firsts = np.zeros(len(family), int)
            if len(shown) > 1 and self.interface:
                firsts = self.schedule.new_symbols(len(family) * len(shown))[:: len(shown)]
                assignments.append(assigned_to(firsts, family.with_expr(family.expr.args[1])))
            first_numbers.append(firsts)
        return Checks(holds, join(family.origins for family in checks), join(first_numbers))

    def _lay_out_reinits(self, resets: list[Family]) -> Reinits:
        reinits = self.system.running.reinits
        conditions = [family.with_expr(family.definition.args[0]) for family in reinits]
        values = [family.with_expr(family.definition.args[1]) for family in reinits]
        return Reinits(
            targets=join(family.targets for family in reinits),
            conditions=self.schedule.name_results(conditions, resets),
            values=self.schedule.name_results(values, resets),
        )

    def _schedule_running(self, assignments: list[Family], resets: list[Family]) -> Mask:
        """Returns which symbols change between events."""
        schedule = self.schedule
        problem = self.system.running
        switching = join([self.running.distance, self.running.band, *self.switching])
        wanted = [self.rates, self.running.all, switching, self.checks.holds, self.checks.first_number]
        wanted += [problem.remembered, *(family.symbols for family in problem.discrete_assignments + resets)]
        if self.interface:
            wanted.append(self.interface.outputs)
        is_needed = schedule.needed_for(assignments, *wanted)
        moves = schedule.changed_by(assignments, self.vector, self.system.symbols.der[self.inputs])
        feeds_loops = schedule.needed_for(assignments, self.running.residuals)
        follows_tears = schedule.changed_by(assignments, problem.blt.tears)
        members = {
            Program.HELD: is_needed & ~moves,
            Program.MOVING: is_needed & moves,
            Program.BEFORE_LOOPS: feeds_loops & moves & ~follows_tears,
            Program.INSIDE_LOOPS: feeds_loops & follows_tears,
            Program.RATES: moves & schedule.needed_for(assignments, self.rates),
            Program.SWITCHING: moves & schedule.needed_for(assignments, switching),
            Program.CHECKS: moves & schedule.needed_for(assignments, self.checks.holds),
        }
        if self.interface:
            differentiated = [self.rates, self.running.distance, self.interface.outputs]
            members[Program.DIFFERENTIATED] = moves & schedule.needed_for(assignments, *differentiated)
        schedule.add(assignments, members)
        schedule.add_all(problem.discrete_assignments, Program.DISCRETE)
        schedule.add_all(resets, Program.RESETS)
        self.guards_need_loops = bool(follows_tears[self.running.distance].any())
        self.reads_time = bool(schedule.changed_by(assignments, np.array([TIME]))[join([self.rates, switching])].any())
        return moves

    def _schedule_start(self, interface: Interface, resets: list[Family]) -> None:
        schedule = self.schedule
        problem = self.system.starting
        schedule.add_all(interface.following, Program.PARAMETERS)

        # A start value that can be set is read from a symbol of its own.
        assignments = []
        self.start_symbols = schedule.new_symbols(sum(map(len, interface.starts)))
        ends = np.cumsum([len(family) for family in interface.starts])
        for family, symbols in zip(interface.starts, np.split(self.start_symbols, ends), strict=False):
            assignments.append(Family(family.expr, np.column_stack([family.targets, symbols]), family.origins))
        is_set = schedule.mask(*(family.targets for family in assignments))
        remaining = (family.take(~is_set[family.targets]) for family in problem.blt.assignments)
        assignments += [family for family in remaining if len(family)]

        self.starting = self._lay_out(problem, assignments)
        self.redundant = schedule.name_results(map(_agrees, self.system.initial.redundant), assignments)
        handed_over = join([self.vector, self.system.running.discretes, self.system.initial_parameters])
        wanted = [self.starting.all, self.redundant, handed_over, *(family.symbols for family in resets)]
        feeds_loops = schedule.needed_for(assignments, self.starting.residuals)
        follows_tears = schedule.changed_by(assignments, problem.blt.tears)
        members = {
            Program.START: schedule.needed_for(assignments, *wanted),
            Program.START_BEFORE_LOOPS: feeds_loops & ~follows_tears,
            Program.START_INSIDE_LOOPS: feeds_loops & follows_tears,
        }
        schedule.add(assignments, members)


class _Timed(NamedTuple):
    truth: Family  # just after now, so that `time > 1` and `time >= 1` change together
    deadline: Family  # of the next change


def _timed(relations: Family) -> _Timed:
    """For relations that are linear in time alone."""
    held = relations.expr.args[0]
    left, right = relations.definition.args
    clock = slot(np.flatnonzero(relations.symbols[0] == TIME)[0])
    horizon = slot(relations.symbols.shape[1])
    rate = derivative(right - left, {clock.value: ONE})
    deadline = (left - right).replace({clock: ZERO}) / rate
    soon = clock + SAME_TIME * (apply("abs", clock) + horizon)
    is_past = apply("eq", apply("le", deadline, soon), apply("lt", ZERO, rate))
    truth = apply("if", apply("eq", rate, ZERO), relations.definition, is_past)
    pending = apply("if", apply("lt", ZERO, (1 - 2 * held) * rate), deadline, const(NEVER))
    return _Timed(relations.with_expr(truth, np.full(len(relations), HORIZON)), relations.with_expr(pending))


def _without_noise(kinks: Family) -> Family:
    """Two sides that agree but for rounding, as like cells in a `max` do, count as equal."""
    difference = kinks.expr
    if difference.op != "sub":
        return kinks
    band = BAND * apply("abs", difference.args[0])
    return kinks.with_expr(apply("if", apply("le", apply("abs", difference), band), ZERO, difference))


def _agrees(residuals: Family) -> Family:
    sizes = [apply("abs", slot(index)) for index in residuals.expr.slots]
    size = reduce(lambda first, second: apply("max", first, second), sizes, ZERO)
    return residuals.with_expr(apply("le", apply("abs", residuals.expr), REDUNDANT_RTOL * size + REDUNDANT_ATOL))
