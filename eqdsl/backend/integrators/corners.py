"""Gets the differentiable simulation past the corners of `abs`, `min`, `max` and tables inside algebraic loops.

A Rosenbrock step solves a loop with the Jacobian from its start. If the slope beyond a corner is many times steeper,
that diverges however short the step is. A simulation then solves the loop anew, but a CasADi graph cannot. So:

- A loop with one tear, such as a temperature from its enthalpy, is solved by bisection inside the equations.
  The linear loops with one tear are then solved there too, since their coefficients can jump at the corner.
- In other loops, a corner becomes a parabola over some tolerances, which a few short steps can follow.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from eqdsl.backend.integrators.workarounds import without_derivative
from eqdsl.backend.lowering import column, pick
from eqdsl.base.arrays import Indices, Mask, Values
from eqdsl.ir.expressions import Expr, apply, const, rebuild
from eqdsl.ir.families import Family

BISECTIONS = 40
NEWTON_STEPS = 2  # each makes one more order of the derivatives exact
MAX_INSTRUCTIONS = 20_000  # of the residuals that are bisected, since each bisection repeats them


class Brackets(NamedTuple):
    positions: Indices  # among the tears
    low: Values
    high: Values


def bisected(residuals: ca.SX, z: ca.SX, brackets: Brackets) -> ca.SX:
    """The residuals, in which each of those of the bracketed tears has become `tear - solution`.

    The bisection has no derivative. Newton steps from its result give that, and reach a little beyond the bracket.
    For linear loops they are all that is needed, and the brackets have no width.
    """
    if not len(brackets.positions):
        return residuals
    pattern = ca.jacobian_sparsity(pick(residuals, brackets.positions), pick(z, brackets.positions))
    is_alone = np.diff(pattern.T.colind()) == 1
    positions = brackets.positions[is_alone]
    tears = pick(z, positions)
    own = pick(residuals, positions)
    if not len(positions) or ca.n_nodes(own) > MAX_INSTRUCTIONS:
        return residuals
    slopes = ca.jtimes(own, tears, ca.SX.ones(len(positions)))

    def at(point: ca.SX, expression: ca.SX = own) -> ca.SX:
        return ca.substitute(expression, tears, ca.SX(point))

    low = column(brackets.low[is_alone])
    high = column(brackets.high[is_alone])
    direction = ca.sign(at(high) - at(low))
    point = (low + high) / 2
    halvings = BISECTIONS if (brackets.high > brackets.low).any() else 0
    for halving in range(2, 2 + halvings):
        point = point - direction * ca.sign(at(point)) * (high - low) / 2**halving
    point = without_derivative(point)
    for _ in range(NEWTON_STEPS):
        slope = at(point, slopes)
        point = point - at(point) / (slope + (slope == 0))
    result = ca.SX(residuals)
    result[positions.tolist()] = tears - point
    return result


def round_corners(family: Family, on_tears: Mask, measure: Callable[[Family], Values]) -> Family:
    """`on_tears` marks the symbols that depend on a tear. `measure` gives the width for each row of an argument."""

    def visit(node: Expr, operands: list[Expr]) -> Expr:
        sharp = rebuild(node, operands)
        if node.op not in ("abs", "min", "max") or not on_tears[family.symbols[:, list(node.slots)]].any():
            return sharp
        original = node.args[0] if node.op == "abs" else node.args[0] - node.args[1]
        width = float(measure(family.with_expr(original)).max())
        if not 0 < width < np.inf:
            return sharp
        difference = operands[0] if node.op == "abs" else operands[0] - operands[1]
        rounded = (difference * difference + width**2) / (2 * width)
        if node.op == "min":
            rounded = (operands[0] + operands[1] - rounded) / 2
        if node.op == "max":
            rounded = (operands[0] + operands[1] + rounded) / 2
        return apply("if", apply("lt", apply("abs", difference), const(width)), rounded, sharp)

    return Family(family.expr.fold(visit), family.symbols, family.origins)
