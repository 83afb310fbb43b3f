"""States for constraints under which no fixed choice holds, as for a pendulum that swings past the horizontal.

Each of the tied variables `v` gets a free state `s`. The variables are the point nearest to the free states that
meets the constraints `c(v) = 0`. With a multiplier `mu` for each constraint, and the size `W` of each variable:

    v = s + W^2 c'(v)^T mu
    der(s) = der(v) + rate*(v - s)

The last term pulls the free states back to the constraints, so that the nearest point stays unique. No event is
needed to switch states, so a run can be differentiated. The variables meet the constraints however long it is.

The first equation is the projection of E. Eich, "Convergence results for a coordinate projection method applied
to mechanical systems with algebraic constraints", SIAM Journal on Numerical Analysis 30 (1993). There it follows
each step of the integrator; here it is part of the equations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, SymbolIds, Values, join, partition
from eqdsl.ir.expressions import pair, slot
from eqdsl.ir.families import Family
from eqdsl.ir.model import HORIZON, Kind
from eqdsl.structure.incidence import Incidence, jacobian_entries, origins
from eqdsl.structure.symbols import Role, StartQuality, Symbols

PULLS_PER_RUN = 100  # the rate of the pull, times the length of the run


class Projection(NamedTuple):
    variables: SymbolIds
    free: SymbolIds  # the state that stands for each
    equations: list[Family]
    unknowns: SymbolIds  # those that the equations add
    starts: Family  # pair(free state, its value at the start)
    weights: SymbolIds  # a parameter for W^2 of each


def project(constraints: list[Family], entries: Incidence, symbols: Symbols) -> Projection:
    """`entries` are those of the tied variables in the constraints."""
    _, first_in_row, row = np.unique(entries.row, return_index=True, return_inverse=True)
    variables, first_use, column = np.unique(entries.symbol, return_index=True, return_inverse=True)
    variable_origins = origins(constraints)[entries.row[first_use]]
    multipliers = symbols.new(entries.symbol[first_in_row], Kind.CONTINUOUS, Role.MULTIPLIER)
    shifts = symbols.new(entries.symbol, Kind.CONTINUOUS, Role.HELPER)  # the terms of W^2 c'(v)^T mu
    free = symbols.new(variables, Kind.CONTINUOUS, Role.FREE)
    weights = symbols.new(variables, Kind.PARAMETER, Role.HELPER)
    rates = symbols.derivatives(free)
    symbols.nominal[free] = symbols.nominal[variables]
    # Tearing then iterates on the variables themselves, which keeps the constraints as the residuals.
    symbols.start_quality[np.append(variables, multipliers)] = StartQuality.FIXED

    equations = [
        *_shift_equations(constraints, entries, shifts, multipliers[row], weights[column]),
        *_sum_equations(variables, free, shifts, column, variable_origins),
        _rate_equations(variables, free, variable_origins, symbols),
    ]
    starts = Family(pair(slot(0), slot(1)), np.column_stack([free, variables]), ~variables)
    projection = Projection(variables, free, equations, join([multipliers, shifts, rates]), starts, weights)
    weigh(projection, np.zeros(len(symbols)), symbols)  # for sorting the equations, before better estimates are known
    return projection


def weigh(projection: Projection, estimates: Values, symbols: Symbols) -> None:
    """Nearness is measured in units of each variable's size. `estimates` has rough values at the start, by symbol."""
    variables = projection.variables
    nominal = symbols.nominals(symbols.value, variables)
    estimated = np.nan_to_num(np.abs(estimates[variables]), posinf=0)
    size = np.maximum(np.abs(symbols.starts(symbols.value, variables)), np.maximum(estimated, 1))
    symbols.value[projection.weights] = np.where(np.isnan(nominal), size, nominal) ** 2


def _shift_equations(
    constraints: list[Family], entries: Incidence, shifts: SymbolIds, multipliers: SymbolIds, weights: SymbolIds
) -> list[Family]:
    """`shift = W^2*dc/dv*mu`. Each of the arrays has a symbol for each entry."""
    equations = []
    for positions, jacobian in jacobian_entries(constraints, entries):
        width = jacobian.symbols.shape[1]
        shift, multiplier, weight = map(slot, range(width, width + 3))
        residual = shift - weight * jacobian.expr * multiplier
        equations.append(jacobian.with_expr(residual, shifts[positions], multipliers[positions], weights[positions]))
    return equations


def _sum_equations(
    variables: SymbolIds, free: SymbolIds, shifts: SymbolIds, column: Indices, variable_origins: Indices
) -> list[Family]:
    """`v = s + sum(shifts)`. `column` has the position of each shift's variable."""
    shift_count = np.bincount(column)
    first_shift = np.cumsum(shift_count) - shift_count
    by_variable = shifts[np.argsort(column, kind="stable")]
    equations = []
    for same in partition(shift_count):
        length = shift_count[same[0]]
        own_shifts = by_variable[first_shift[same, None] + np.arange(length)]
        residual = slot(0) - sum(map(slot, range(2, 2 + length)), slot(1))
        equations.append(
            Family(residual, np.column_stack([variables[same], free[same], own_shifts]), variable_origins[same])
        )
    return equations


def _rate_equations(variables: SymbolIds, free: SymbolIds, variable_origins: Indices, symbols: Symbols) -> Family:
    free_rate, variable_rate, horizon, variable, state = map(slot, range(5))
    residual = free_rate - (variable_rate + PULLS_PER_RUN / horizon * (variable - state))
    columns = [symbols.der[free], symbols.der[variables], np.full(len(free), HORIZON), variables, free]
    return Family(residual, np.column_stack(columns), variable_origins)
