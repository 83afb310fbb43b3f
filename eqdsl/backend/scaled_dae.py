"""The model as CasADi's integrators take it: a DAE of index one in which every unknown has about the size 1."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.backend.lowering import Environment, stack
from eqdsl.backend.switching import Switching, find_switching
from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values, join
from eqdsl.base.graphs import without
from eqdsl.ir.model import TIME, Kind
from eqdsl.structure.sorting.blt import downstream, upstream
from eqdsl.structure.sorting.sparsity import Lifted
from eqdsl.structure.symbols import NO_SYMBOL, Role, StartQuality
from eqdsl.structure.system import System

FEW = 10  # states, which may be all that move
TIGHTEST = {"cvodes": 1e-13, "idas": 1e-9}  # relative tolerances that these still meet reliably


class Sizes(NamedTuple):
    """What the error test measures each unknown by, and how large each residual is."""

    states: Values
    unknowns: Values
    residuals: Values

    def parameters(self, factor: float = 1) -> Values:
        """The part of p that scales, for unknowns that are `factor` times smaller still."""
        return join([factor * self.states, factor * self.unknowns, 1 / (factor * self.residuals)], float)


class Lowered(NamedTuple):
    env: Environment
    x: ca.SX  # the scaled states
    z: ca.SX  # the scaled tears and intermediates
    p: ca.SX  # `Sizes.parameters`, and then the constants
    constants: SymbolIds
    rates: ca.SX  # of x, per second
    residuals: ca.SX


class ScaledDae:
    def __init__(self, system: System, driven: bool) -> None:
        """`driven` says that the inputs follow a table. Otherwise they are constants."""
        self.system = system
        self.symbols = system.symbols
        self.problem = system.running
        self.states = system.selection.states
        self.tears = self.problem.blt.tears
        self.inputs = np.empty(0, int)
        self.held = self.problem.discretes  # what changes only at events
        if driven:
            self.inputs = np.flatnonzero(self.symbols.flat.kinds == Kind.INPUT)
            self.held = join([self.held, self.symbols.der[self.inputs], [self.problem.next_knot]])
        self.slopes = self.symbols.der[self.inputs]
        self.moving = join([self.states, self.inputs, self.tears])
        self.stored = join([self.moving, self.held])
        self.tear_columns = slice(len(self.moving) - len(self.tears), len(self.moving))

    @property
    def unknowns(self) -> SymbolIds:
        """The tears, and then the intermediates that keep the Jacobian sparse."""
        return self.problem.lifted.unknowns

    @property
    def rates(self) -> SymbolIds:
        return self.symbols.der[self.states]

    @cached_property
    def statelike(self) -> SymbolIds:
        """The variables that are no states, although their start is given or the model uses their derivative."""
        symbols = self.symbols
        is_statelike = (symbols.start_quality == StartQuality.FIXED) | (symbols.der != NO_SYMBOL)
        is_statelike[self.system.initial.assumed] = True
        is_statelike &= (symbols.kind == Kind.CONTINUOUS) & (symbols.role == Role.DECLARED)
        is_statelike &= symbols.alias_of == NO_SYMBOL
        is_statelike[self.states] = False
        return np.flatnonzero(is_statelike)

    @cached_property
    def switching(self) -> Switching:
        """What could be stepped over in the equations and in the relations."""
        families = self.problem.blt.residuals + zero_crossings.differences(self.problem)
        has_conditions = bool(self.problem.relations)
        return find_switching(self.symbols, self.problem.between_events, families, [self.rates], has_conditions)

    @cached_property
    def depends_on_solution(self) -> Mask:
        """By symbol: whether it changes between events with anything but the time."""
        marked = self.symbols.mask(self.moving)
        downstream(self.problem.between_events, marked, self.symbols.mask())
        return marked

    @cached_property
    def timed_switching(self) -> Switching:
        """The part of `switching` that depends on time alone."""
        return self.switching.where(lambda family: ~self.depends_on_solution[family.symbols].any(axis=1))

    @cached_property
    def watched_switching(self) -> Switching:
        """`switching` without the kinks that depend on time alone, since those can be found in advance."""
        moving = self.switching.where(lambda family: self.depends_on_solution[family.symbols].any(axis=1))
        return replace(self.switching, kinks=moving.kinks)

    @cached_property
    def relations_read(self) -> SymbolIds:
        """The states, tears, inputs and constants on which the relations depend."""
        wanted = (family.symbols for family in self.problem.relations)
        return upstream(self.problem.between_events, wanted, len(self.symbols))[1]

    @cached_property
    def relations_read_tears(self) -> bool:
        return bool(np.isin(self.tears, self.relations_read).any())

    @cached_property
    def declarations(self) -> Indices:
        """For each state, a number that it shares with the other elements of its array."""
        firsts = np.sort([variable.first for variable in self.symbols.flat.variables])
        owners = np.searchsorted(firsts, self.symbols.declared(self.states), "right")
        return np.unique(owners, return_inverse=True)[1]

    def lower(
        self, bound: SymbolIds, values: ca.SX, wanted: Iterable[SymbolIds] = (), lifted: Lifted | None = None
    ) -> Lowered:
        """The equations, or `lifted` in their place. The `bound` symbols, such as the time, have these values."""
        lifted = lifted or self.problem.lifted
        needed = [self.rates, *(family.symbols for family in lifted.residuals), *wanted]
        env = Environment(self.symbols, lifted.assignments + self.system.aliases, needed)
        constants = without(env.reads, join([self.states, lifted.unknowns, bound]))
        x = ca.SX.sym("x", len(self.states))
        z = ca.SX.sym("z", len(lifted.unknowns))
        counts = np.cumsum([0, x.numel(), z.numel(), z.numel(), len(constants)]).tolist()
        p = ca.SX.sym("p", counts[-1])
        state_sizes, unknown_sizes, residual_factors, constant_values = ca.vertsplit(p, counts)
        env[constants] = constant_values
        env[bound] = values
        env[self.states] = x * state_sizes
        env[lifted.unknowns] = z * unknown_sizes
        env.run(env.assignments)
        rates = stack([env[self.rates] / state_sizes])
        return Lowered(env, x, z, p, constants, rates, stack([env.values(lifted.residuals) * residual_factors]))

    @cached_property
    def is_timed(self) -> bool:
        """Whether the time itself stands in the equations."""
        wanted = [self.rates, *(family.symbols for family in self.problem.blt.residuals)]
        return bool(TIME in upstream(self.problem.between_events, wanted, len(self.symbols))[1])

    @cached_property
    def is_forced(self) -> Mask:
        """For each state, whether its rate depends both on the time itself and on the solution.

        If such a state is stiff, it follows its forcing at the end of any step, and less well in between.
        """
        timed = self.symbols.mask(np.array([TIME]))
        downstream(self.problem.between_events, timed, self.symbols.mask())
        return np.asarray(timed[self.rates] & self.depends_on_solution[self.rates])

    @cached_property
    def has_costly_calls(self) -> bool:
        """As for the properties of a real fluid, which take milliseconds at each time."""
        families = [*self.problem.between_events, *self.problem.blt.residuals]
        calls = (node for family in families for node in family.expr.nodes() if node.op == "call")
        return any(node.value.callee.skippable() for node in calls)

    def tolerance_share(self, solver: str, rtol: float, tested: int) -> float:
        """The solvers test the root mean square of `tested` errors. This factor on their tolerances undoes that.

        Entries that never move would flatter the mean. Nor may many quiet states hide the error of a few; only
        rosenbrock has the accuracy to spare for that.
        """
        moving = max(1, len(self.states) + len(self.tears))
        dilution = math.sqrt(min(1, moving / max(1, tested)))
        crowding = max(math.sqrt(FEW / max(1, len(self.states))), TIGHTEST.get(solver, rtol) / rtol)
        return dilution * min(1, crowding)
