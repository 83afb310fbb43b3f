"""The steady-state problem.

Each derivative is written as one implicit step, `der(x) = (x - old)*inverse_step`. With an inverse step of zero this
is the steady state. With others, the same equations follow the model in time, and give its linearisation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values, join
from eqdsl.ir.expressions import slot
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import Kind
from eqdsl.structure.problem import Problem
from eqdsl.structure.sorting.blt import causalize
from eqdsl.structure.symbols import Role, Symbols
from eqdsl.structure.system import System


@dataclass(frozen=True, eq=False)
class SteadyProblem:
    problem: Problem
    differentiated: SymbolIds  # the variables that stand in der(); all of them are tears
    old: SymbolIds  # for each of those, its value one step ago
    inverse_step: int  # the symbol for one over the step


def steady_problem(system: System, parameter_values: Values) -> SteadyProblem:
    """It starts from the equations as they were written, since a differentiated constraint says nothing at rest."""
    symbols = system.symbols.copy()
    symbols.value[: len(parameter_values)] = parameter_values
    derivatives = _derivatives_in(system.equations, symbols)
    differentiated = symbols.source[derivatives]
    old = symbols.new(differentiated, Kind.BUILT_IN, Role.OLD)
    inverse_step = symbols.helper()

    running = system.running
    if len(derivatives) or len(system.selection.states):
        rows = np.column_stack([derivatives, differentiated, old, np.full(len(old), inverse_step)])
        steps = Family(slot(0) - (slot(1) - slot(2)) * slot(3), rows, ~symbols.declared(differentiated))
        unknown = symbols.mask(system.variables, derivatives)
        blt = causalize(merge([*system.equations, steps]), symbols, unknown, symbols.mask(differentiated))
    else:
        blt = running.blt
    problem = replace(
        running,
        symbols=symbols,
        blt=blt,
        takes_turns=len(running.remembered_discretes) > 0,
        reinits=[family for family in running.reinits if symbols.kind[family.targets[0]] == Kind.DISCRETE],
    )
    return SteadyProblem(problem, differentiated, old, inverse_step)


def _derivatives_in(equations: list[Family], symbols: Symbols) -> SymbolIds:
    """With der(der(x)) comes der(x)."""
    is_derivative = (symbols.role == Role.DER) & (symbols.kind == Kind.CONTINUOUS)
    derivatives = np.empty(0, int)
    used = join(family.symbols for family in equations)
    while is_derivative[used].any():
        used = used[is_derivative[used]]
        derivatives = np.union1d(derivatives, used)
        used = symbols.source[used]
    return derivatives
