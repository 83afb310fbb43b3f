"""The linear model that holds near a point: der(x) = A x + B u, y = C x + D u.

The equations after index reduction are differentiated as they stand, which gives a sparse matrix. They leave one
freedom for each state, so a sparse solve expresses all other variables, and with them loops and constraints, in the
states and the inputs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from eqdsl.backend.kernel import Kernel, exclusive
from eqdsl.backend.lowering import Environment
from eqdsl.base.arrays import Indices, SymbolIds, Values, join
from eqdsl.base.diagnostics import EqdslError, warn
from eqdsl.base.graphs import without
from eqdsl.compiler.case import Case
from eqdsl.ir.families import Family
from eqdsl.solve.nonlinear.factors import Factors, Pattern
from eqdsl.structure.incidence import origins
from eqdsl.structure.sorting.blt import compute
from eqdsl.structure.symbols import NO_SYMBOL, Symbols

MIN_INDEPENDENCE = 1e-2  # of states that constraints tie; below it, others describe the motion better
NEAR = 1e-12  # and FAR: distances from the point, as shares of each variable's size
FAR = 1e-6
STEEPENING = 3  # between those, by which a slope is told to grow without bound


class StateSpace(NamedTuple):
    states: SymbolIds  # of `case.compiled.symbols`
    A: Values
    B: Values
    C: Values
    D: Values


def sparse_jacobian(symbols: Symbols, residuals: Sequence[Family], unknowns: SymbolIds) -> Callable[[Values], Any]:
    """From the values of all symbols, a scipy matrix with a row for each residual and a column for each unknown."""
    from scipy.sparse import csc_array

    env = Environment(symbols, [], [unknowns, *(family.symbols for family in residuals)])
    inputs = env.open()
    jacobian = ca.jacobian(env.values(residuals), env[unknowns])
    kernel = Kernel("jacobian", env.reads, inputs, [jacobian])
    places = jacobian.sparsity().get_triplet()
    return lambda values: csc_array((kernel(values)[0].copy(), places), shape=jacobian.shape)


@exclusive()
def linearise(case: Case, values: Values, inputs: SymbolIds, outputs: SymbolIds) -> StateSpace:
    """At the `unknowns` of a steady solution, or at a row of a trajectory. `inputs` may also be parameters."""
    system = case.compiled.system
    symbols = system.symbols
    is_steady_solution = len(values) > len(symbols)  # it has symbols of its own, and all variables computed
    values = values[: len(symbols)].copy()
    if not is_steady_solution:
        compute(case.compiled.assignments, values)

    reduction = system.reduction
    assignments = case.compiled_model.following(inputs, np.union1d(case.held, inputs)) + system.aliases
    residuals = [family for version in reduction.versions for family in version]
    residuals += [family.with_expr(family.expr.args[0] - family.definition) for family in assignments]
    variables = join([reduction.variables, *(family.targets for family in assignments)])
    slopes = symbols.der[inputs][symbols.der[inputs] != NO_SYMBOL]
    equations = _Equations(case, residuals, values, variables, join([inputs, slopes]))

    states = system.selection.independent
    if len(system.selection.projected):
        states = equations.suitable_states(states, reduction.variables[~reduction.highest[reduction.variables]])
    states = np.sort(states)
    changes = equations.changes(states, join([symbols.der[states], outputs]))
    by_state, by_input, by_slope = np.split(changes, [len(states), len(states) + len(inputs)], axis=1)
    _refuse_slopes(symbols, slopes, by_slope)
    count = len(states)
    return StateSpace(states, by_state[:count], by_input[:count], by_state[count:], by_input[count:])


class _Equations:
    """The linearised equations in the variables, and in what is given from outside."""

    def __init__(
        self, case: Case, residuals: Sequence[Family], values: Values, variables: SymbolIds, given: SymbolIds
    ) -> None:
        self.symbols = case.compiled.symbols
        self.variables = variables
        self.given = given
        columns = join([variables, given])
        self.column_of = np.full(len(self.symbols), -1)
        self.column_of[columns] = np.arange(len(columns))
        self.sizes = np.maximum(
            np.abs(values), np.nan_to_num(self.symbols.nominals(values, np.arange(len(values))), nan=1)
        )
        jacobian_at = sparse_jacobian(self.symbols, residuals, columns)
        self.jacobian = jacobian_at(values)
        if not np.isfinite(self.jacobian.data).all():
            remedy = "look for a square root or a power of something that is zero there"
            raise EqdslError("the model has an infinite slope at this point", case.flat.span, remedy)
        steep_rows = self._infinitely_steep(jacobian_at, values, columns)
        if steep_rows.size:
            message = "this equation has an infinite slope at the operating point, which the linear model leaves out"
            remedy = "move away from the zero of the square root or power, as by giving an input a value"
            warn(message, self.symbols.origin(origins(residuals)[steep_rows[0]]).span, remedy)

    def _infinitely_steep(self, jacobian_at: Callable[[Values], Any], values: Values, columns: SymbolIds) -> Indices:
        """The rows whose slope grows without bound towards the point. Exactly there, that of a root is taken as 0."""
        direction = np.zeros(len(values))
        direction[columns] = self.sizes[columns] * np.random.default_rng(0).uniform(0.5, 1, len(columns))

        def steepness(distance: float) -> Values:
            return np.asarray(abs(jacobian_at(values + distance * direction)) @ self.sizes[columns])

        here = steepness(0)
        is_steep = np.zeros(len(here), bool)
        for side in (1, -1):
            is_steep |= steepness(side * NEAR) > STEEPENING * np.maximum(here, steepness(side * FAR))
        return np.flatnonzero(is_steep)

    def changes(self, states: SymbolIds, wanted: SymbolIds) -> Values:
        """A row for each wanted symbol, and a column for each state and then each given symbol."""
        free = join([states, self.given])
        dependent = without(self.variables, states)
        changes = (wanted[:, np.newaxis] == free).astype(float)
        is_dependent = np.isin(wanted, dependent)
        if is_dependent.any() and len(free):
            matrix = self.jacobian[:, self.column_of[dependent]]
            solution = self._solve(matrix, dependent, -self.jacobian[:, self.column_of[free]].toarray())
            changes[is_dependent] = solution[np.searchsorted(dependent, wanted[is_dependent])]
        return changes + 0.0  # without negative zeros

    def suitable_states(self, states: SymbolIds, candidates: SymbolIds) -> SymbolIds:
        """A pendulum that hangs down cannot be described by its height. Then QR with pivoting chooses anew."""
        from scipy.linalg import qr
        from scipy.sparse import csc_array, vstack

        count = len(states)
        probes = np.zeros((count, len(self.variables)))
        probes[:, self.column_of[candidates]] = np.random.default_rng(0).normal(size=(count, len(candidates)))
        matrix = vstack([self.jacobian[:, : len(self.variables)], csc_array(probes / self.sizes[self.variables])])
        motions = self._solve(matrix, self.variables, np.eye(len(self.variables), count, count - len(self.variables)))
        basis, _ = np.linalg.qr(motions[self.column_of[candidates]] / self.sizes[candidates, np.newaxis])
        if np.linalg.svd(basis[np.isin(candidates, states)], compute_uv=False).min(initial=1) > MIN_INDEPENDENCE:
            return states
        _, _, order = qr(basis.T, pivoting=True)
        return candidates[order[:count]]

    def _solve(self, matrix: Any, unknowns: SymbolIds, right_sides: Values) -> Values:
        entries = matrix.tocsc().sorted_indices().tocoo()
        factors = Factors(Pattern(len(unknowns), entries.row, entries.col), entries.data, self.sizes[unknowns])
        if not factors.is_regular:
            remedy = "look for a flow of zero or an equation that repeats another, or choose another operating point"
            message = "the algebraic equations are singular at this point, so there is no linear model"
            raise EqdslError(message, self.symbols.flat.span, remedy)
        return factors.solve(right_sides) * self.sizes[unknowns, np.newaxis]


def _refuse_slopes(symbols: Symbols, slopes: SymbolIds, by_slope: Values) -> None:
    used = slopes[by_slope.any(axis=0)]
    if len(used):
        symbol = int(used[0])
        message = f"the response depends on {symbols.name(symbol)}, which A, B, C and D cannot express"
        raise EqdslError(message, symbols.span(symbol), "put a lag, such as a small resistance, behind that input")
