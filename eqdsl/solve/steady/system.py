"""The compiled steady-state problem."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from eqdsl.backend.compiled import CompiledSystem, are_nonzero
from eqdsl.backend.instant import Kernels
from eqdsl.backend.loops import Evaluator
from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.graphs import without
from eqdsl.base.log import stage
from eqdsl.compiler.case import Case
from eqdsl.ir.expressions import pair, slot
from eqdsl.ir.model import TIME
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.nonlinear.event_iteration import EventIteration
from eqdsl.solve.nonlinear.newton import Linearisation
from eqdsl.solve.nonlinear.ranges import Ranges, ranges_of
from eqdsl.solve.settings import Settings
from eqdsl.structure.problem import Problem
from eqdsl.structure.sorting.blt import upstream
from eqdsl.structure.sorting.discrete import conditions_of
from eqdsl.structure.steady import steady_problem
from eqdsl.structure.symbols import NO_SYMBOL, Role

FAILURE = "no steady state was found"


class SteadySystem:
    """Its vectors have the symbols of the analysed system, and then a few of their own."""

    differentiated: SymbolIds
    positions: Indices  # of the differentiated variables among the tears
    carried: SymbolIds  # what a solution consists of: the tears and the discrete variables
    computed: SymbolIds  # all that follows from those
    tears_at_start: Evaluator  # from the solution of the initial problem

    def __init__(self, compiled: CompiledSystem, parameter_values: Values) -> None:
        steady = steady_problem(compiled.system, parameter_values)
        self.system = compiled.system
        self.problem = steady.problem
        self.symbols = steady.problem.symbols
        _refuse_clocks(self.problem)
        self.differentiated = steady.differentiated
        self._old = steady.old
        self._inverse_step = steady.inverse_step
        self.assignments = self.problem.between_events + self.system.aliases
        self.computed = join(assignment.targets for assignment in self.assignments)

        # The truth of each check is computed with the variables, as one more symbol.
        conditions = conditions_of(self.system.checks)
        verdicts = []
        for family in conditions:
            targets = self.symbols.new(np.zeros(len(family), int), self.symbols.kind[TIME], Role.HELPER)
            verdicts.append(family.with_expr(pair(slot(family.symbols.shape[1]), family.expr), targets))
        wanted = join([self.computed, *(family.targets for family in verdicts)])
        self._everything = Evaluator(self.symbols, self.assignments + verdicts, wanted)

        self.events = EventIteration(Kernels(self.problem))
        self.loops = self.events.loops
        self.tears = self.loops.tears
        order = np.argsort(self.tears)
        self.positions = order[np.searchsorted(self.tears, self.differentiated, sorter=order)]
        self.carried = join([self.tears, self.problem.discretes])
        self._bound_holders = without(join([self.symbols.minimum, self.symbols.maximum]), np.array([NO_SYMBOL]))
        self._last_ranges: tuple[Values, Ranges] | None = None
        at_start, _ = upstream(self.system.starting.blt.assignments, [self.tears], len(self.symbols))
        self.tears_at_start = Evaluator(self.symbols, at_start, self.tears)

    @property
    def depends_on_start(self) -> bool:
        """Whether the equations remember something, or have parameters that the initial equations set."""
        return bool(len(self.system.initial_parameters) or len(self.problem.remembered))

    @cached_property
    def is_linear(self) -> bool:
        """Whether it has at most one isolated root."""
        return self.loops.is_linear and not len(self.problem.discretes)

    @cached_property
    def reads(self) -> SymbolIds:
        """The symbols that the equations and conditions read, and that no assignment computes."""
        problem = self.problem
        families = problem.blt.residuals + problem.relations + problem.timed_relations
        wanted = [self.differentiated, *(family.symbols for family in families)]
        return upstream(self.assignments, wanted, len(self.symbols))[1]

    @cached_property
    def is_timed(self) -> bool:
        return TIME in self.reads

    def complete(self, values: Values) -> Values:
        """Fills in every variable, and returns whether each check holds."""
        results = self._everything(values)
        values[self.computed] = results[: len(self.computed)]
        return results[len(self.computed) :]

    def ranges(self, values: Values) -> Ranges:
        """They are kept while the parameters that give them stay the same, as in most sweeps."""
        bounds = values[self._bound_holders]
        if self._last_ranges is None or not np.array_equal(bounds, self._last_ranges[0]):
            self._last_ranges = bounds, ranges_of(self.symbols, values)
        return self._last_ranges[1]

    def set_step(self, values: Values, inverse_step: float, old: Values | None = None) -> None:
        """Makes the equations those of one implicit step, by default from where the variables are."""
        values[self._old] = values[self.differentiated] if old is None else old
        values[self._inverse_step] = inverse_step

    def linearise(self, values: Values, inverse_step: float = 0.0) -> Linearisation:
        """With all derivatives at zero. The Jacobian is then linear in the inverse step."""
        values = values.copy()
        self.set_step(values, inverse_step)
        return self.loops.newton.linearise(values, self.loops.nominal(values))

    def is_singular(self, values: Values, root: Linearisation) -> Mask:
        """For each tear, whether a root leaves it ill determined. `root` is the linearisation at `values`."""
        if root.factors.is_regular and self.loops.is_linear:
            return np.zeros(len(self.tears), bool)
        self.loops.newton.function.load(values)
        return self.loops.newton.is_singular(root, self.loops.nominal(values))


def steady_system(case: Case) -> SteadySystem:
    """It is sorted again if these parameters make a coefficient zero by which the sorted equations divide."""
    compiled = case.compiled
    known: list[SteadySystem] = compiled.kept("steady systems", list)
    for candidate in known:
        if are_nonzero(candidate.problem.blt.divisors, candidate.symbols, case.values):
            return candidate
    with stage("sorting the steady-state equations"):
        known.append(SteadySystem(compiled, case.values))
    return known[-1]


def blank_at_rest(case: Case, system: SteadySystem) -> Values:
    """The parameters and inputs, at the start time of the model's experiment."""
    experiment = case.compiled.kept("experiment", lambda: Settings(intervals=1).resolved(case.flat))
    return initialization.blank(case, system.symbols, experiment.start_time, experiment.length)


def _refuse_clocks(problem: Problem) -> None:
    """A time event that sets its own next time never lets time stand still."""
    symbols = problem.symbols
    for family in problem.timed_relations:
        clocks = family.targets[(symbols.role[family.inputs] == Role.PRE).any(axis=1)]
        if len(clocks):
            message = "this event comes again and again, so the model has no steady state that can be solved for"
            raise EqdslError(message, symbols.span(int(clocks[0])), "simulate until it settles, or make it continuous")


def only_sets_the_start(case: Case, system: SteadySystem, varied: SymbolIds) -> bool:
    """Whether parameters choose among steady states without moving them, so that continuation would miss it."""
    following = case.compiled_model.following(varied, np.union1d(case.held, varied))
    changed = join([varied, *(assignment.targets for assignment in following)])
    if np.isin(changed, system.reads).any():
        return False
    starting = system.system.starting.blt
    wanted = [system.tears, *(family.symbols for family in starting.residuals)]
    _, read_at_start = upstream(starting.assignments, wanted, len(system.symbols))
    attributes = case.compiled_model.parameters.attributes
    return bool(np.isin(changed, join([read_at_start, *(attributes[name] for name in ("start", "min", "max"))])).any())
