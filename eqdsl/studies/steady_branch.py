"""The steady state of a model while a search moves its parameters.

A model may have several steady states. A search must stay on one *branch* of them, and its report must be of that
branch. So each point is reached by continuation from the nearest point that is already solved, with the solver of
`eqdsl steady`. Only beyond the end of the branch, as when a reactor ignites, is the model solved from its start.
CasADi adds the derivatives at the solution.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import casadi
import numpy as np

from eqdsl.backend.compiled import values_kernel
from eqdsl.backend.graph import touched
from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import EqdslError, Interrupted
from eqdsl.compiler.case import Case
from eqdsl.solve.steady.branch import BranchLost
from eqdsl.solve.steady.solver import follow, refuse_singular, solve_steady
from eqdsl.solve.steady.system import blank_at_rest, steady_system
from eqdsl.solve.symbolic.open_case import Symbolic
from eqdsl.studies.derivatives import silenced

KEPT_POINTS = 120  # enough for the rim of a design map, which grows from its middle


class _Point(NamedTuple):
    parameters: Values
    case: Case
    state: Values  # by symbol


class SteadyBranch:
    def __init__(self, case: Case, parameters: SymbolIds, state: Values | None = None, kept: int = KEPT_POINTS) -> None:
        """It passes through `state`, or else through the one that the case's start leads to."""
        self.case = case
        self.parameters = parameters
        self.may_jump = True  # beyond its end, to the steady state that the model's start leads to there
        self._system = steady_system(case)
        self.carried = self._system.carried  # the symbols that tell one steady state from another
        with silenced():
            self._origin = _Point(case.values[parameters], case, solve_steady(case) if state is None else state)
        self._on_branch: deque[_Point] = deque(maxlen=kept)
        self._beyond: deque[_Point] = deque(maxlen=kept)

    def solve(self, p: Values) -> Values:
        """The steady state at these parameters, by symbol."""
        return self._point_at(p).state

    def state_at(self, p: Values) -> Values | None:
        """As `solve`, but nothing where that fails."""
        try:
            return self.solve(p)
        except Interrupted:
            raise
        except EqdslError:
            return None

    def carried_at(self, p: Values) -> Values:
        """The values of `carried`; NaN where there is no steady state."""
        if not len(self.carried):
            return np.empty(0)
        state = self.state_at(p)
        if state is None:
            return np.full(len(self.carried), np.nan)
        system = steady_system(self._point_at(p).case)
        if system is not self._system:  # a coefficient is zero for only one of them, so their tears differ
            state = state.copy()
            system.complete(state)
        return state.take(self.carried, mode="clip")

    def _point_at(self, p: Values) -> _Point:
        known = [*self._on_branch, self._origin]
        solved = np.array([point.parameters for point in known])
        sizes = np.maximum(abs(solved).max(axis=0), abs(p))
        distances = np.linalg.norm((solved - p) / np.where(sizes > 0, sizes, 1), axis=1)
        nearest = known[np.argmin(distances)]
        for point in (nearest, *self._beyond):
            if (point.parameters == p).all():
                return point

        case = self.case.with_values(self.parameters, p)
        with silenced():
            try:
                self._on_branch.append(_Point(p.copy(), case, follow(nearest.case, nearest.state, case)))
                return self._on_branch[-1]
            except BranchLost:
                if not self.may_jump:
                    raise
            state = solve_steady(case)
            refuse_singular(case, steady_system(case), state)  # a trivial root is no design
        self._beyond.append(_Point(p.copy(), case, state))
        return self._beyond[-1]


@silenced()
def outputs_near(case: Case, parameters: SymbolIds, outputs: SymbolIds) -> casadi.Function:
    """(p, carried) -> outputs, with their derivatives in p, at a steady state that `SteadyBranch` has solved."""
    system = steady_system(case)
    kernels = system.events.kernels
    output_kernel = values_kernel(system.symbols, system.assignments, outputs)
    needed = [touched(kernels), output_kernel.reads]
    if system.depends_on_start:
        needed.append(touched(case.compiled.starting))
    symbolic = Symbolic(case, parameters, blank_at_rest(case, system), needed)
    instant = symbolic.instant(kernels)

    p = casadi.MX.sym("p", len(parameters))
    carried = casadi.MX.sym("carried", len(system.carried))
    vector = symbolic.vector(p)
    if system.depends_on_start:
        vector = instant.recall(symbolic.initialise(vector))
    vector = instant.settle(symbolic.layout.put(vector, system.carried, carried))
    return casadi.Function("outputs_near", [p, carried], [symbolic.layout.call(output_kernel, vector)[0]])
