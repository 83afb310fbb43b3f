"""The steady-state problem. Each derivative is one backward Euler step, which is infinitely long at rest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.ir.expressions import slot
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import Kind
from eqdsl.structure.problem import Problem
from eqdsl.structure.sorting.blt import causalize
from eqdsl.structure.symbols import Role
from eqdsl.structure.system import System


@dataclass(frozen=True, eq=False)
class SteadyProblem:
    problem: Problem
    moving: Array  # the differentiated variables, which are all tears
    old: Array  # their values one step ago
    inverse_step: int  # the symbol for one over the step


def rest_problem(system: System, values: Array) -> SteadyProblem:
    """It starts from the equations as written: a differentiated constraint says nothing at rest."""
    symbols, running = system.symbols.copy(), system.running
    symbols.value[: len(values)] = values
    used = join(family.symbols for family in system.equations)
    rates = np.empty(0, int)
    while len(used := used[(symbols.role[used] == Role.DER) & (symbols.kind[used] == Kind.CONTINUOUS)]):
        rates, used = np.union1d(rates, used), symbols.source[used]
    moving = symbols.source[rates]
    old, inverse_step = symbols.new(moving, Kind.BUILT_IN, Role.OLD), symbols.helper()
    rows = np.column_stack([rates, moving, old, np.full(len(old), inverse_step)])
    euler = Family(slot(0) - (slot(1) - slot(2)) * slot(3), rows, ~symbols.declared(moving))
    unknown = symbols.mask(system.variables, rates)
    blt = causalize(merge([*system.equations, euler]), symbols, unknown, symbols.mask(moving))
    return SteadyProblem(
        replace(
            running,
            symbols=symbols,
            blt=blt,
            takes_turns=len(running.remembered_discretes) > 0,
            reinits=[g for g in running.reinits if symbols.kind[g.targets[0]] == Kind.DISCRETE],
        ),
        moving,
        old,
        inverse_step,
    )
