"""Steady states and trajectories as ordinary CasADi functions of the parameters."""

from __future__ import annotations

import casadi as ca

from eqdsl.backend.compiled import values_kernel
from eqdsl.backend.graph import touched
from eqdsl.backend.kernel import quiet
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError
from eqdsl.compiler.case import Case
from eqdsl.results.simulation import SteadyState
from eqdsl.solve.nonlinear.steady import SteadySystem, blank_at_rest, resting, solve_steady
from eqdsl.solve.symbolic.dae import Dae, Quantity, dae
from eqdsl.solve.symbolic.open_case import Symbolic
from eqdsl.solve.symbolic.trajectory import trajectory_function

__all__ = ["Dae", "Quantity", "dae", "steady_function", "trajectory_function"]


def _solved(case: Case, problem: SteadySystem, guess: SteadyState | None) -> Array:
    values, instant = solve_steady(case, problem, guess), problem.instant
    if len(instant.tears) and not (
        instant.newton.solve(values.copy(), instant.nominal(values)) and instant.newton.is_regular
    ):
        remedy = "connect a boundary that fixes its level, or differentiate a long simulation instead"
        raise EqdslError("the steady state is not unique, so it has no derivatives", case.flat.span, remedy)
    return values


def steady_function(case: Case, parameters: Array, outputs: Array, guess: SteadyState | None = None) -> ca.Function:
    """p -> y, by continuation from the case's own steady state. NaN where that finds none."""
    problem = resting(case)
    kernels, results, solved = (
        problem.instant.kernels,
        values_kernel(problem.symbols, problem.assignments, outputs),
        _solved(case, problem, guess),
    )
    needed = [touched(kernels), results.reads, *[touched(case.compiled.starting)] * problem.depends_on_start]
    symbolic = Symbolic(case, parameters, blank_at_rest(case, problem), needed)
    p, instant = ca.MX.sym("p", len(symbolic.parameters)), symbolic.instant(kernels)
    with quiet():
        vector = symbolic.vector(p)
        if problem.depends_on_start:
            vector = instant.recall(symbolic.initialise(vector))
        vector = instant.reach(vector, solved)
        y = symbolic.layout.call(results, vector)[0]
        return ca.Function("steady", [p], [y], ["p"], ["y"])
