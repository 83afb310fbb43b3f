"""A steady state as an ordinary CasADi function of the parameters."""

from __future__ import annotations

import casadi as ca
import numpy as np

from eqdsl.backend.compiled import values_kernel
from eqdsl.backend.graph import touched
from eqdsl.backend.kernel import quiet
from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import warn
from eqdsl.compiler.case import Case
from eqdsl.solve.steady.solver import refuse_singular, solve_steady
from eqdsl.solve.steady.system import blank_at_rest, only_sets_the_start, steady_system
from eqdsl.solve.symbolic.open_case import Symbolic


def steady_function(
    case: Case, parameters: SymbolIds, outputs: SymbolIds, solution: Values | None = None
) -> ca.Function:
    """p -> y, by continuation from `solution`, or else from the case's own steady state. NaN where that fails."""
    system = steady_system(case)
    if solution is None:
        solution = solve_steady(case)
    refuse_singular(case, system, solution)

    kernels = system.events.kernels
    results = values_kernel(system.symbols, system.assignments, outputs)
    needed = [touched(kernels), results.reads]
    if system.depends_on_start:
        needed.append(touched(case.compiled.starting))
    symbolic = Symbolic(case, parameters, blank_at_rest(case, system), needed)
    instant = symbolic.instant(kernels)
    p = ca.MX.sym("p", len(symbolic.parameters))
    with quiet():
        vector = symbolic.vector(p)
        if system.depends_on_start:
            vector = instant.recall(symbolic.initialise(vector))
        vector = instant.reach(vector, solution)
        y = symbolic.layout.call(results, vector)[0]
        return ca.Function("steady", [p], [y], ["p"], ["y"])


def warn_of_start_parameters(case: Case, parameters: SymbolIds) -> None:
    """Another start may lead `steady` to another state, but the function stays on its branch."""
    system = steady_system(case)
    if system.is_linear:
        return
    for symbol in parameters[~system.symbols.mask(system.reads)[parameters]].tolist():
        if only_sets_the_start(case, system, np.array([symbol])):
            name = case.flat.name_of(symbol)
            message = f"'{name}' only sets the start, so the function stays on one steady state whatever its value"
            warn(message, case.flat.variable(symbol).span, "to see where another start leads, use steady or sweep")
            return
