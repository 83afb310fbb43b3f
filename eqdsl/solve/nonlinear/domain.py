"""Moves a guess at which the equations are undefined to one at which they are defined.

A valve with `m = k*sqrt(p_in - p_out)` has no value, and no Newton step, while the guess for `p_out` is above that
for `p_in`. Each such function has a margin, which is positive inside its domain. A linear program on the linearised
margins finds a small move that makes all of them positive at once, so that a whole chain of valves is put in order.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from eqdsl.backend.kernel import Kernel
from eqdsl.backend.lowering import Environment, stack
from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.ir.calculus import margins
from eqdsl.ir.families import Family
from eqdsl.solve.nonlinear.ranges import Ranges
from eqdsl.structure.symbols import Symbols

MAX_MOVES = 30  # an outer function's margin shows only once the inner functions are defined
WANTED_MARGIN = 1e-2  # as a share of the margin's change when the tears change by their sizes
COST_OF_MOVING = 1e-7  # beside the gain of a wider margin


class Domain:
    def __init__(
        self, symbols: Symbols, assignments: Sequence[Family], residuals: Sequence[Family], tears: SymbolIds
    ) -> None:
        self.tears = tears
        env = Environment(symbols, assignments, [tears, *(family.symbols for family in residuals)])
        inputs = env.open()
        families = [*env.assignments, *residuals]
        values = stack(env.value(family, margin) for family in families for margin in margins(family.expr))
        jacobian = ca.jacobian(values, env[tears])
        self._kernel = Kernel("margins", env.reads, inputs, [values, jacobian])
        self._shape = jacobian.shape
        self._places = tuple(np.array(indices, int) for indices in jacobian.sparsity().get_triplet())

    def enter(self, values: Values, nominal: Values, ranges: Ranges) -> bool:
        """Moves the tears in `values`. Returns whether they needed a move, and are now inside."""
        has_moved = False
        for _ in range(MAX_MOVES):
            point = values[self.tears]
            scale = np.maximum(np.abs(point), nominal)
            margin, slopes = self._scaled_margins(values, scale)
            if (margin > 0).all():
                return has_moved
            room = (ranges.low[self.tears] - point) / scale, (ranges.high[self.tears] - point) / scale
            move = _smallest_move(margin, slopes, *room)
            if move is None:
                return has_moved
            values[self.tears] = point + move * scale
            has_moved = True
        return has_moved

    def _scaled_margins(self, values: Values, scale: Values) -> tuple[Values, Any]:
        """The margins that the tears can change, and their Jacobian, with each row scaled to size 1."""
        from scipy.sparse import csr_array

        margin, entries = self._kernel(values)
        rows, columns = self._places
        entries = np.nan_to_num(entries * scale[columns], posinf=0, neginf=0)
        sizes = np.bincount(rows, np.abs(entries), len(margin))
        usable = np.flatnonzero(np.isfinite(margin) & (sizes > 0))
        slopes = csr_array((entries / np.where(sizes > 0, sizes, 1)[rows], self._places), shape=self._shape)
        return margin[usable] / sizes[usable], slopes[usable]


def _smallest_move(margin: Values, slopes: Any, lowest: Values, highest: Values) -> Values | None:
    """Maximises the least margin, up to the wanted one. The unknowns are the moves up, those down, and that margin."""
    from scipy.optimize import linprog
    from scipy.sparse import hstack

    count = slopes.shape[1]
    costs = np.append(np.full(2 * count, COST_OF_MOVING), -1)
    matrix = hstack([-slopes, slopes, np.ones((len(margin), 1))])
    limits = np.concatenate([np.maximum(highest, 0), np.maximum(-lowest, 0), [WANTED_MARGIN]])
    bounds = np.column_stack([np.zeros(len(limits)), limits])
    best = linprog(costs, matrix, margin, bounds=bounds, options={"dual_feasibility_tolerance": 1e-10})
    if not best.success or best.x[-1] <= 0:
        return None
    return np.asarray(best.x[:count] - best.x[count : 2 * count])
