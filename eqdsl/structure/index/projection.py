"""States for constraints under which no fixed choice holds, as for a pendulum that swings past the horizontal.

All the tied variables `v` get a free state `s`, and are its nearest point on the constraints `c(v) = 0`:

    v = s + W^2 c'(v)^T mu        der(s) = der(v) + rate*(v - s)

This needs no events, so it differentiates, and the variables meet the constraints however long the run.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array, join, partition
from eqdsl.ir.calculus import gradient
from eqdsl.ir.expressions import const, slot
from eqdsl.ir.families import Family, select_rows
from eqdsl.ir.model import HORIZON, Kind
from eqdsl.structure.incidence import Incidence, origins
from eqdsl.structure.symbols import Role, Start, Symbols

PULLS_PER_RUN = 100


class Projection(NamedTuple):
    variables: Array
    free: Array
    equations: list[Family]
    unknowns: Array  # those that the equations add


def slopes(constraints: list[Family], found: Incidence) -> list[tuple[Array, Family]]:
    """The Jacobian's entries: their positions in `found`, and their expressions."""
    result = []
    for positions, family in select_rows(constraints, found.row):
        slots = found.slot[positions]
        partials = gradient(family.expr, tuple(np.unique(slots).tolist()))
        result += [
            (positions[same], family.take(same).with_expr(partials[slots[same[0]]])) for same in partition(slots)
        ]
    return result


def project(constraints: list[Family], found: Incidence, symbols: Symbols) -> Projection:
    """`found` holds the entries of the tied variables."""
    _, first_in_row, row = np.unique(found.row, return_index=True, return_inverse=True)
    variables, first_use, column = np.unique(found.symbol, return_index=True, return_inverse=True)
    multipliers = symbols.new(found.symbol[first_in_row], Kind.CONTINUOUS, Role.MULTIPLIER)
    terms = symbols.new(found.symbol, Kind.CONTINUOUS, Role.HELPER)
    free, weights = symbols.new(variables, Kind.CONTINUOUS, Role.FREE), _weights(variables, symbols)
    symbols.nominal[free], rates = symbols.nominal[variables], symbols.derivatives(free)
    # Iterating on the variables themselves keeps the constraints as the residuals.
    symbols.confidence[np.append(variables, multipliers)] = Start.FIXED
    equations, origin = [], origins(constraints)[found.row[first_use]]
    for positions, slope in slopes(constraints, found):
        term, multiplier, weight = (slot(slope.symbols.shape[1] + i) for i in range(3))
        columns = terms[positions], multipliers[row[positions]], weights[column[positions]]
        equations.append(slope.with_expr(term - weight * slope.expr * multiplier, *columns))
    sizes, terms_in_order = np.bincount(column), terms[np.argsort(column, kind="stable")]
    for same in partition(sizes):
        own = terms_in_order[(np.cumsum(sizes) - sizes)[same, None] + np.arange(sizes[same[0]])]
        residual = slot(0) - sum(map(slot, range(2, 2 + own.shape[1])), slot(1))
        equations.append(Family(residual, np.column_stack([variables[same], free[same], own]), origin[same]))
    pull = slot(0) - (slot(1) + const(PULLS_PER_RUN) / slot(2) * (slot(3) - slot(4)))
    rows = np.column_stack([rates, symbols.der[variables], np.full(len(free), HORIZON), variables, free])
    return Projection(variables, free, [*equations, Family(pull, rows, origin)], join([multipliers, terms, rates]))


def _weights(variables: Array, symbols: Symbols) -> Array:
    """Nearness is measured in units of each variable's size."""
    nominal, start = symbols.nominals(symbols.value, variables), symbols.starts(symbols.value, variables)
    weights = symbols.new(variables, Kind.PARAMETER, Role.HELPER)
    symbols.value[weights] = np.where(np.isnan(nominal), np.maximum(np.abs(start), 1), nominal) ** 2
    return weights
