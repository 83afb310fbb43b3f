"""Finds the functions that tell of smooth but narrow features: bells, steep steps and rounded corners.

A formula without kinks can change quickly in only two ways. Something in it grows or turns within a short range of
its argument, as `exp` and `tanh` do. Or it comes near a pole, as `1/(1 + u^2)` and `sqrt(u^2 + 1e-8)` do. The
registry of operations says which does what. Two *edges* mark the range where that can be told from the formula.
Otherwise the operand of the pole is followed as it *dips* towards zero.

The equations are searched from the last to the first, so that it is known which variables lead to a pole.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqdsl.backend.shapes import Shape, Shapes, moves, moving_rows, where_moving
from eqdsl.base.arrays import Mask
from eqdsl.ir.calculus import while_taken
from eqdsl.ir.expressions import Expr, nodes_of
from eqdsl.ir.families import Family
from eqdsl.ir.features import as_square, bases, features, valleys
from eqdsl.ir.interpreter import needed_when
from eqdsl.ir.model import TIME
from eqdsl.ir.operations import Feature
from eqdsl.structure.symbols import Symbols

STEEP_POWER = 8  # from this exponent on, a power is flat until its base is near 1


class PulseSearch:
    """Searches the families, and the sorted assignments that they need."""

    def __init__(self, symbols: Symbols, assignments: Sequence[Family], families: Sequence[Family]) -> None:
        self.edges: list[Family] = []
        self.dips: list[Family] = []
        self.distances: list[Family] = []  # their squares, as in sqrt(x^2 + y^2)
        self._symbols = symbols
        self._shapes = Shapes(symbols, assignments)
        self._leads_to_pole = symbols.mask()
        for family in families:
            self._search(family, family.expr, [])
        for assignment in reversed(assignments):
            leads_to_pole = self._leads_to_pole[assignment.targets]
            self._search(assignment.take(leads_to_pole), assignment.definition, [assignment.definition])
            self._search(assignment.take(~leads_to_pole), assignment.definition, [])

    def _search(self, family: Family, expr: Expr, operands_elsewhere: list[Expr]) -> None:
        """`operands_elsewhere` are parts of the expression that lead to a pole in another equation."""
        if not len(family):
            return
        operands = [operand for _, operand in features(expr, Feature.POLE)]
        before_poles = nodes_of(operands + operands_elsewhere)
        slots = [node.value for node in before_poles if node.op == "slot"]
        self._leads_to_pole[family.symbols[:, slots]] = True
        for operand in operands:
            for base in bases(operand):
                self._add_curved_sum(family, base)
        for node in before_poles:
            self._add_valleys(family, node)
        for node, argument in features(expr, Feature.TURN):
            self._add_edges(family, expr, node, argument)
        growths = features(expr, Feature.GROWTH)
        branches = needed_when(expr.nodes(), [expr]) if growths else {}
        for node, argument in growths:
            rows = moving_rows(family, node.args[-1], self._symbols)
            # A branch can begin with a decay, which is then a pulse.
            if rows.any() and node not in before_poles and not branches[node]:
                rows &= self._may_peak(family, argument)
            self._add_edges(family.take(rows), expr, node, argument)
        for node in expr.nodes():
            if node.op == "pow":
                self._add_steep_power(family, node)

    def _add_edges(self, family: Family, expr: Expr, node: Expr, argument: Expr) -> None:
        if len(family):
            edges = while_taken(expr, [(node, argument - 1), (node, argument + 1)])
            self.edges += where_moving(family, edges, self._symbols)

    def _may_peak(self, family: Family, argument: Expr) -> Mask:
        """The exponential of an affine function of the states, as in a diode, only rises or falls with them."""
        is_timed = (family.symbols[:, list(argument.slots)] == TIME).any(axis=1)
        return np.asarray(is_timed | (self._shapes.of(family, argument) == Shape.CURVED))

    def _add_steep_power(self, family: Family, power: Expr) -> None:
        """Such as `sin(w*time)^100`. The function is zero where the power is about 1/e."""
        base, exponent = power.args
        if exponent.op == "const" and abs(exponent.value) < STEEP_POWER:
            return
        is_low = np.abs(family.evaluate(self._symbols.value, exponent)) < STEEP_POWER
        is_fixed = ~moving_rows(family, exponent, self._symbols)
        edge = exponent * (base * base - 1) / 2 + 1
        self.edges += where_moving(family.take(is_fixed & ~is_low), [edge], self._symbols)

    def _add_valleys(self, family: Family, node: Expr) -> None:
        for valley in valleys(node):
            is_valley = moving_rows(family, valley.u, self._symbols)
            is_fixed = ~moving_rows(family, valley.depth, self._symbols)
            is_valley &= ~(is_fixed & (family.evaluate(self._symbols.value, valley.depth) < 0))
            has_moving_floor = moving_rows(family, valley.floor, self._symbols)
            self.edges += where_moving(family.take(is_valley & ~has_moving_floor), valley.edges, self._symbols)
            if as_square(valley.floor):
                self.distances += where_moving(family.take(is_valley & has_moving_floor), [node], self._symbols)

    def _add_curved_sum(self, family: Family, operand: Expr) -> None:
        """A sum that is curved in a single variable can dip towards zero, however it is written."""
        if operand.op not in ("add", "sub"):
            return
        for valley in valleys(operand):  # with a fixed floor it has edges instead
            family = family.take(moving_rows(family, valley.floor, self._symbols))
        used = family.symbols[:, list(operand.slots)]
        moving = np.where(moves(used, self._symbols), used, -1)
        highest = moving.max(axis=1, initial=-1)
        has_one_variable = (highest >= 0) & ((moving == highest[:, np.newaxis]) | (moving < 0)).all(axis=1)
        if has_one_variable.any():
            part = family.take(has_one_variable)
            self.dips.append(part.take(self._shapes.of(part, operand) == Shape.CURVED).with_expr(operand))
