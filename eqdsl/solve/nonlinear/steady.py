"""Steady states."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from eqdsl.backend.compiled import CompiledSystem, are_nonzero
from eqdsl.backend.instant import Kernels
from eqdsl.backend.kernel import Kernel, exclusive
from eqdsl.backend.lowering import Environment
from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError, warn
from eqdsl.compiler.case import Case
from eqdsl.ir.model import TIME
from eqdsl.results.simulation import SteadyState
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.diagnose import checks as audit
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.nonlinear.event_iteration import EventIteration
from eqdsl.solve.nonlinear.pseudo_time import FAILURE, Search
from eqdsl.solve.settings import Settings
from eqdsl.structure.incidence import rows_of
from eqdsl.structure.problem import Problem
from eqdsl.structure.sorting.blt import compute, upstream
from eqdsl.structure.sorting.discrete import conditions_of
from eqdsl.structure.steady import rest_problem
from eqdsl.structure.symbols import Role


class SteadySystem:
    """The compiled steady-state problem."""

    def __init__(self, compiled: CompiledSystem, values: Array) -> None:
        self.system, self.rest = compiled.system, rest_problem(compiled.system, values)
        self.problem, self.symbols = self.rest.problem, self.rest.problem.symbols
        _refuse_clocks(self.problem)
        self.instant = EventIteration(Kernels(self.problem))
        self.assignments = self.problem.between_events + self.system.aliases
        self.computed = join(step.targets for step in self.assignments)
        self.carried = join([self.instant.tears, self.problem.discretes])
        needed = (
            family.symbols
            for family in self.problem.blt.residuals + self.problem.relations + self.problem.timed_relations
        )
        self.is_timed = TIME in upstream(self.assignments, [*needed, self.rest.moving], len(self.symbols))[1]
        self.depends_on_start = bool(len(self.system.late) or len(self.problem.remembered))

    @cached_property
    def everything(self) -> Kernel:
        """The values of `computed`, and whether each check holds."""
        conditions = conditions_of(self.system.checks)
        env = Environment(self.symbols, self.assignments, [self.computed, *(family.symbols for family in conditions)])
        return Kernel("everything", env.reads, env.open(), [env[self.computed], env.values(conditions)])

    def complete(self, values: Array) -> Array:
        """Fills in every variable, and returns whether each check holds."""
        values[self.computed], holds = self.everything(values)
        return holds


def _refuse_clocks(problem: Problem) -> None:
    """A time event that sets its own next time never lets time stand still."""
    symbols = problem.symbols
    for family in problem.timed_relations:
        for relation in family.targets[(symbols.role[family.inputs] == Role.PRE).any(axis=1)].tolist():
            message = "this event comes again and again, so the model has no steady state that can be solved for"
            raise EqdslError(message, symbols.span(relation), "simulate until it settles, or make it continuous")


def resting(case: Case) -> SteadySystem:
    compiled = case.compiled
    known: list[SteadySystem] = compiled.kept("resting", list)
    for candidate in known:
        if are_nonzero(candidate.problem.blt.divisors, candidate.symbols, case.values):
            return candidate
    known.append(SteadySystem(compiled, case.values))
    return known[-1]


@exclusive()
def steady(case: Case, select: Sequence[str] | None = None, guess: SteadyState | None = None) -> SteadyState:
    problem, flat = resting(case), case.flat
    if select is not None:
        case.compiled.kept(("select", *select), lambda: flat.select(select))
    values = solve_steady(case, problem, guess)
    initialization.warn_of_open_inputs(case, values, case.inputs[:0])
    if problem.is_timed:
        warn(f"the model changes with time; its steady state is that for t = {values[TIME]:g} s", flat.span, "")
    holds = problem.complete(values)
    if not np.isfinite(values[problem.computed]).all():
        raise problem.instant.undefined(values, "a value is undefined at the steady state")
    trajectory = Trajectory.still([], values)
    breaches = audit.breaches(rows_of(problem.system.checks, np.flatnonzero(holds == 0)), problem.symbols, trajectory)
    for breach in breaches:
        if breach.origin.role == "error":
            raise audit.failure(breach, "at the steady state")
    audit.warn_once(case, trajectory, breaches, 1e-9, timed=False)
    return SteadyState(flat, values[: flat.size], select, values)


def blank_at_rest(case: Case, problem: SteadySystem) -> Array:
    experiment = case.compiled.kept("experiment", lambda: Settings(intervals=1).resolved(case.flat))
    return initialization.blank(case, problem.symbols, experiment.start_time, experiment.length)


def solve_steady(case: Case, problem: SteadySystem, guess: SteadyState | None = None) -> Array:
    """A value for each symbol that the problem's steps do not compute."""
    values, search = (
        blank_at_rest(case, problem),
        Search(case, problem.rest, problem.instant, problem.complete),
    )
    if (
        guess is not None
        and not problem.depends_on_start
        and guess.flat is case.flat
        and len(guess.unknowns) == len(values)
    ):
        warm = values.copy()
        warm[problem.carried] = guess.unknowns[problem.carried]
        try:
            problem.instant.settle(warm, FAILURE, search.directly)
            return warm
        except EqdslError:
            pass
    with audit.blaming_parameters(case, values):
        _begin(case, problem, values)
        problem.instant.recall(values)
        problem.instant.settle(values, FAILURE, search.patiently)
    if search.doubt:
        warn(search.doubt[0], case.flat.span, search.doubt[1])
    return values


def _begin(case: Case, problem: SteadySystem, values: Array) -> None:
    """Every variable at the start of a simulation; if that cannot be found, at its start value."""
    tears = problem.instant.tears
    try:
        initialization.initialise(case, values)
        first = values.copy()
        compute(upstream(problem.system.starting.blt.assignments, [tears], len(values))[0], first)
        values[tears] = np.nan_to_num(first[tears])
    except EqdslError as error:
        if isinstance(error, initialization.Conflict) or problem.depends_on_start:
            raise
        values[initialization.INITIAL], values[tears] = 0, problem.symbols.starts(values, tears)


def initialise_patiently(case: Case, values: Array) -> None:
    """Initial equations often ask for rest. If they cannot be solved directly, the steady state is the guess."""
    blank = values.copy()
    try:
        initialization.initialise(case, values)
    except EqdslError as error:
        if isinstance(error, initialization.Conflict) or not case.flat.initial_equations:
            raise
        try:
            guess = solve_steady(case, problem := resting(case))
            problem.complete(guess)
            values[:] = blank
            initialization.initialise(case, values, guess)
        except EqdslError:
            raise error from None
