"""Tells when a point lies on a kink, where the slope depends on the side and no single derivative is right."""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Mask, SymbolIds, Values
from eqdsl.base.diagnostics import warn
from eqdsl.compiler.case import Case
from eqdsl.ir.calculus import gradient, switches
from eqdsl.ir.expressions import Expr
from eqdsl.ir.families import Family

ON_KINK = 1e-9  # a switching function this small, against the size of its terms, is zero
SIDE_STEP = 1e-7  # of each variable's size, to reach either side of a kink
SAME_SLOPE = 1e-3


def warn_of_kinks(case: Case, point: Values, varied: SymbolIds) -> None:
    """`point` has the value of every symbol. `varied` are the inputs and parameters that are differentiated for."""
    symbols = case.compiled.symbols
    point = point[: len(symbols)]
    following = case.compiled_model.following(varied, np.union1d(case.held, varied))
    moving = symbols.mask(varied, *(assignment.targets for assignment in following))
    everything = np.arange(len(symbols))
    sizes = np.fmax(np.abs(point), np.nan_to_num(symbols.nominals(point, everything), nan=1))
    sizes[~symbols.varies(everything) & ~moving] = 0
    system = case.compiled.system
    at_threshold = symbols.mask()
    for relation in system.running.relations:
        left, right = relation.definition.args
        at_threshold[relation.targets] = _Point(relation, point, sizes).zero_of(right - left)[0]
    for family in system.equations:
        here = _Point(family, point, sizes)
        is_on_kink = here.is_at_condition(at_threshold)
        for switch in switches(family.expr):
            is_on_kink |= here.is_at_switch(switch.function)
        if is_on_kink.any():
            message = "the operating point lies on a kink of this equation, where its slope depends on the side"
            remedy = "move the operating point to the side that you need"
            warn(message, symbols.origin(family.origins[is_on_kink.argmax()]).span, remedy)
            return


class _Point:
    """A family at the operating point. Each method gives a value for each of its rows."""

    def __init__(self, family: Family, point: Values, sizes: Values) -> None:
        self.family = family
        self.point = point
        self.operands = point[family.symbols.T]
        self.sizes = sizes[family.symbols.T]

    def zero_of(self, function: Expr) -> tuple[Mask, Values]:
        """Whether a function is zero, and its gradient."""
        normal = self._gradient(function, self.operands)
        value = function.evaluate(self.operands, self._read_block)
        return np.abs(value) < ON_KINK * np.abs(normal).sum(axis=0), normal

    def is_at_switch(self, switching_function: Expr) -> Mask:
        """Whether the function is zero, and the equation's slopes differ on its two sides."""
        is_zero, normal = self.zero_of(switching_function)
        if not is_zero.any():
            return is_zero
        step = SIDE_STEP * self.sizes * np.sign(normal)
        return is_zero & self._slopes_differ(self.operands + step, self.operands - step)

    def is_at_condition(self, at_threshold: Mask) -> Mask:
        """Whether the slopes change with a relation that is at its threshold. That mask is by symbol."""
        may_flip = at_threshold[self.family.symbols.T]
        if not may_flip.any():
            return np.zeros(len(self.family), bool)
        return self._slopes_differ(self.operands, np.where(may_flip, 1 - self.operands, self.operands))

    def _slopes_differ(self, one_side: Values, other_side: Values) -> Mask:
        first = self._gradient(self.family.expr, one_side)
        second = self._gradient(self.family.expr, other_side)
        return np.asarray(
            np.abs(first - second).sum(axis=0) > SAME_SLOPE * (np.abs(first) + np.abs(second)).sum(axis=0)
        )

    def _gradient(self, expr: Expr, operands: Values) -> Values:
        """In units of each operand's size."""
        scaled = np.zeros(operands.shape)
        moving_slots = tuple(slot for slot in expr.slots if self.sizes[slot].any())
        for slot, partial in gradient(expr, moving_slots).items():
            scaled[slot] = partial.evaluate(operands, self._read_block) * self.sizes[slot]
        return np.nan_to_num(scaled)

    def _read_block(self, slot: int, size: int) -> Values:
        return self.point[self.family.block(slot, size)]
