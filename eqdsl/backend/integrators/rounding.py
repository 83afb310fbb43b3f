"""Rounds off the corners of `abs`, `min` and `max` inside algebraic loops, for the differentiable simulation.

A Rosenbrock step solves a loop with the Jacobian from its start. If the slope beyond a corner is many times steeper,
that diverges however short the step is. A simulation then solves the loop anew, but a CasADi graph cannot. A corner
that is a parabola over some tolerances is passed in a few short steps, and outside that width nothing changes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from eqdsl.base.arrays import Mask, Values
from eqdsl.ir.expressions import Expr, apply, const, rebuild
from eqdsl.ir.families import Family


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
