"""The functions that solve a problem at one instant. Python and the CasADi graph both iterate events with them."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.backend.kernel import Kernel
from eqdsl.backend.lowering import Environment, pick, stack
from eqdsl.base.arrays import Indices, join, partition
from eqdsl.base.graphs import distinct
from eqdsl.ir.families import select_rows
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.structure.problem import Problem

HOLD = -1  # a count of passes under which the relations stay as they were put
EAGER_PASSES = 3
RELEASING_PASSES = 12
UNCHANGED = 1e-10  # a discrete Real that moves by less than this share of itself has settled
MAX_DETERMINANT_SIZE = 5  # tears of a loop whose determinant is written out
MAX_DETERMINANTS = 200


class Kernels:
    def __init__(self, problem: Problem, twin: Kernels | None = None) -> None:
        """If `twin` has the very same loops, they are not differentiated a second time."""
        self.problem = problem
        self.symbols = problem.symbols
        self.tears = problem.blt.tears
        self.twin = twin if twin and twin.problem.blt.residuals is problem.blt.residuals else None
        self.recalled = self.symbols.pre[problem.remembered]
        reset = join(family.targets for family in problem.reinits)
        results = np.empty(0, int) if problem.results is None else problem.results
        self.written = distinct(join([problem.discretes, self.recalled, reset, results, [problem.pass_counter]]))

    @cached_property
    def newton(self) -> Kernel:
        """The residuals, and their Jacobian in the tears."""
        blt = self.problem.blt
        if self.twin:
            shared = self.twin.newton
            env = Environment(self.symbols, blt.assignments, [shared.reads])
            return Kernel("newton", env.reads, env.open(), shared.function.call([env[shared.reads]]))
        env = Environment(self.symbols, blt.assignments, [self.tears, *(family.symbols for family in blt.residuals)])
        inputs = env.open()
        residuals = env.values(blt.residuals)
        return Kernel("newton", env.reads, inputs, [residuals, ca.jacobian(residuals, env[self.tears])])

    @cached_property
    def nonlinear_loops(self) -> list[Indices]:
        """For each loop that can have several solutions, the positions of its tears; in the order of their numbers."""
        blt = self.problem.blt
        number = np.full(len(self.symbols), -1)
        number[blt.loops[:, 1]] = blt.loops[:, 0]
        positions = np.flatnonzero(np.isin(number[self.tears], blt.nonlinear))
        return [positions[same] for same in partition(number[self.tears][positions])]

    @cached_property
    def determinants(self) -> Kernel:
        """Of the Jacobians of the small nonlinear loops. Each keeps its sign along a branch of solutions."""
        blt = self.problem.blt
        loops = [loop for loop in self.nonlinear_loops if len(loop) <= MAX_DETERMINANT_SIZE][:MAX_DETERMINANTS]
        positions = join(loops)
        parts = list(select_rows(blt.residuals, positions))
        tears = self.tears[positions]
        env = Environment(self.symbols, blt.assignments, [tears, *(family.symbols for _, family in parts)])
        inputs = env.open()
        residuals = pick(env.values(family for _, family in parts), np.argsort(join(rows for rows, _ in parts)))
        jacobian = ca.jacobian(residuals, env[tears])
        bounds = np.cumsum([0, *map(len, loops)]).tolist()
        blocks = (jacobian[first:last, first:last] for first, last in zip(bounds, bounds[1:], strict=False))
        return Kernel("determinants", env.reads, inputs, [stack(ca.det(ca.densify(block)) for block in blocks)])

    @cached_property
    def recall(self) -> Kernel:
        """From the values between events: those of `recalled`, and each relation's distance and band."""
        problem = self.problem
        wanted = [self.recalled, *(family.symbols for family in problem.relations)]
        env = Environment(self.symbols, problem.between_events, wanted)
        inputs = env.open()
        crossings = zero_crossings.crossings(problem, env)
        return Kernel("recall", env.reads, inputs, [env[self.recalled], crossings.distance, crossings.band])

    @cached_property
    def next_time(self) -> Kernel:
        """From the values between events: when a relation on time alone changes next, or the inputs' next knot."""
        problem = self.problem
        wanted = [np.array([problem.next_knot]), *(family.symbols for family in problem.timed_relations)]
        env = Environment(self.symbols, problem.between_events, wanted)
        return Kernel("next_time", env.reads, env.open(), [zero_crossings.next_time(problem, env)])

    @cached_property
    def advance(self) -> Kernel:
        """One pass, after the tears are solved: the values of `written`, whether to go on, and the next time event.

        Relations and discrete variables are updated until they settle. That ends a round: reinit acts, pre()
        catches up, and another round follows if either changed anything.
        """
        problem = self.problem
        families = problem.relations + problem.timed_relations + problem.discrete_assignments + problem.reinits
        wanted = [self.written, problem.remembered, *(family.symbols for family in families)]
        built_in = np.array([TIME, HORIZON, problem.next_knot])
        env = Environment(self.symbols, problem.blt.assignments, [*wanted, built_in])
        inputs = env.open()
        before = env[problem.discretes]
        self._flip_relations(env)
        env.run(problem.discrete_assignments)
        moved = ca.logic_or(_differs(env[problem.discretes], before), env[problem.pass_counter] == HOLD)
        behind = _differs(env[problem.remembered_discretes], env[self.symbols.pre[problem.remembered_discretes]])
        if problem.takes_turns:
            behind = ca.logic_or(behind, env[problem.pass_counter] > 0)
        fired = self._reinitialise(env, 1 - moved)
        if len(self.recalled):
            env[self.recalled] = ca.if_else(moved, env[self.recalled], env[problem.remembered])
        env[problem.pass_counter] = moved * (env[problem.pass_counter] + 1)
        again = moved
        if problem.results is None:
            again = ca.logic_or(moved, ca.logic_or(behind, fired))
        return Kernel("advance", env.reads, inputs, [env[self.written], again, zero_crossings.next_time(problem, env)])

    def _flip_relations(self, env: Environment) -> None:
        problem = self.problem
        targets = join(family.targets for family in problem.relations)
        timed = zero_crossings.timed_truths(problem, env)
        if len(targets):
            held = env[targets]
            wrong = stack(env.value(family, family.definition) for family in problem.relations) != held
            env[targets] = held != self._flips(env, held, wrong)
        env[problem.relation_symbols[len(targets) :]] = timed

    def _flips(self, env: Environment, held: ca.SX, wrong: ca.SX) -> ca.SX:
        """Which of the wrong relations this pass flips.

        Flipping all at once can cycle. So later passes turn relations off before any is turned on, which finds a
        stuck clutch, and the last ones flip only the first, which ends any cycle of ideal diodes.
        """
        passes = env[self.problem.pass_counter]
        if self.problem.takes_turns:
            return wrong * (passes == 0)
        crossings = zero_crossings.crossings(self.problem, env)
        outside = wrong * (crossings.distance < -crossings.band / 2)
        first = outside * (ca.cumsum(outside) == 1)
        released = outside * held
        careful = ca.if_else(ca.logic_and(passes < RELEASING_PASSES, _any(released)), released, first)
        return ca.if_else(passes < EAGER_PASSES, wrong * (passes != HOLD), careful)

    def _reinitialise(self, env: Environment, settled: ca.SX) -> ca.SX:
        """Returns whether any state was reset."""
        reinits = self.problem.reinits
        due = settled * stack(env.value(family, family.definition.args[0]) for family in reinits)
        new = stack(env.value(family, family.definition.args[1]) for family in reinits)
        targets = join(family.targets for family in reinits)
        pending = np.arange(len(targets))
        while len(pending):  # a state may be reset in several when clauses
            first = pending[np.unique(targets[pending], return_index=True)[1]]
            env[targets[first]] = ca.if_else(pick(due, first), pick(new, first), env[targets[first]])
            pending = np.setdiff1d(pending, first)
        return _any(due)


def _differs(new: ca.SX, old: ca.SX) -> ca.SX:
    return _any(ca.fabs(new - old) > UNCHANGED * ca.fabs(new))


def _any(truths: ca.SX) -> ca.SX:
    return ca.sum1(stack([truths, 0])) > 0
