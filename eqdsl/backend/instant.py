"""The functions that solve a problem at one instant."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.backend.kernel import Kernel
from eqdsl.backend.lowering import Environment, pick, stack
from eqdsl.base.arrays import join
from eqdsl.base.graphs import distinct
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.structure.problem import Problem

HOLD = -1  # a count of passes under which the relations stay as they were put
EAGER_PASSES = 3
RELEASING_PASSES = 12
UNCHANGED = 1e-10  # a discrete Real that moves by less than this share of itself has settled


class Kernels:
    def __init__(self, problem: Problem, twin: Kernels | None = None) -> None:
        """If `twin` has the very same loops, they are not differentiated a second time."""
        self.problem, self.symbols, self.tears = problem, problem.symbols, problem.blt.tears
        self.twin = twin if twin and twin.problem.blt.residuals is problem.blt.residuals else None
        reset = join(family.targets for family in problem.reinits)
        results = np.empty(0, int) if problem.results is None else problem.results
        written = [problem.discretes, self.symbols.pre[problem.remembered], reset, results, [problem.passes]]
        self.written = distinct(join(written))
        self.recalled = self.symbols.pre[problem.remembered]

    @cached_property
    def newton(self) -> Kernel:
        """The residuals, and their Jacobian in the tears."""
        blt = self.problem.blt
        if self.twin:
            shared = self.twin.newton
            env = Environment(self.symbols, blt.assignments, [shared.reads])
            return Kernel("newton", env.reads, env.open(), shared.function.call([env[shared.reads]]))
        env = Environment(self.symbols, blt.assignments, [self.tears, *(g.symbols for g in blt.residuals)])
        inputs, residuals = env.open(), env.values(blt.residuals)
        return Kernel("newton", env.reads, inputs, [residuals, ca.jacobian(residuals, env[self.tears])])

    @cached_property
    def recall(self) -> Kernel:
        """From the values between events: those of `recalled`, and each relation's distance and band."""
        problem = self.problem
        env = Environment(
            self.symbols, problem.between_events, [self.recalled, *(g.symbols for g in problem.relations)]
        )
        inputs, crossings = env.open(), zero_crossings.crossings(problem, env)
        return Kernel("recall", env.reads, inputs, [env[self.recalled], crossings.distance, crossings.band])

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
        inputs, before = env.open(), env[problem.discretes]
        self._flip_relations(env)
        env.run(problem.discrete_assignments)
        moved = ca.logic_or(_differs(env[problem.discretes], before), env[problem.passes] == HOLD)
        behind = _differs(env[problem.remembered_discretes], env[self.symbols.pre[problem.remembered_discretes]])
        if problem.takes_turns:
            behind = ca.logic_or(behind, env[problem.passes] > 0)
        fired = self._reinitialise(env, 1 - moved)
        if len(self.recalled):
            env[self.recalled] = ca.if_else(moved, env[self.recalled], env[problem.remembered])
        env[problem.passes] = moved * (env[problem.passes] + 1)
        again = moved if problem.results is not None else ca.logic_or(moved, ca.logic_or(behind, fired))
        return Kernel("advance", env.reads, inputs, [env[self.written], again, zero_crossings.next_time(problem, env)])

    def _flip_relations(self, env: Environment) -> None:
        """Flipping all at once can cycle. So later passes turn relations off before any is turned on, which
        finds a stuck clutch, and the last ones flip only the first, which ends any cycle of ideal diodes."""
        problem = self.problem
        targets = join(family.targets for family in problem.relations)
        timed, held = zero_crossings.timed_truths(problem, env), env[targets]
        if len(targets):
            crossings = zero_crossings.crossings(problem, env)
            wrong = stack(env.value(family, family.definition) for family in problem.relations) != held
            outside = wrong * (crossings.distance < -crossings.band / 2)
            first, released, passes = outside * (ca.cumsum(outside) == 1), outside * held, env[problem.passes]
            careful = ca.if_else(ca.logic_and(passes < RELEASING_PASSES, _any(released)), released, first)
            flips = ca.if_else(passes < EAGER_PASSES, wrong * (passes != HOLD), careful)
            env[targets] = held != (wrong * (passes == 0) if problem.takes_turns else flips)
        env[problem.relation_symbols[len(targets) :]] = timed

    def _reinitialise(self, env: Environment, settled: ca.SX) -> ca.SX:
        reinits = self.problem.reinits
        due, new = (stack(env.value(family, family.definition.args[i]) for family in reinits) for i in (0, 1))
        due, targets = due * settled, join(family.targets for family in reinits)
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
