"""Tells when a point lies on a kink, where the slope depends on the side and no single derivative is right."""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Mask, SymbolIds, Values
from eqdsl.base.diagnostics import warn
from eqdsl.compiler.case import Case
from eqdsl.ir.calculus import gradient, switches
from eqdsl.ir.expressions import BlockReader, Expr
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
    for family in case.compiled.system.equations:
        for switch in switches(family.expr):
            rows = np.flatnonzero(_is_on_kink(family, switch.function, point, sizes))
            if rows.size:
                message = "the operating point lies on a kink of this equation, where its slope depends on the side"
                remedy = "move the operating point to the side that you need"
                warn(message, symbols.origin(family.origins[rows[0]]).span, remedy)
                return


def _is_on_kink(family: Family, switching_function: Expr, point: Values, sizes: Values) -> Mask:
    """For each row, whether the function is zero, and the equation's slopes differ on its two sides."""
    operands = point[family.symbols.T]
    operand_sizes = sizes[family.symbols.T]

    def read_block(slot: int, size: int) -> Values:
        return point[family.block(slot, size)]

    normal = _scaled_gradient(switching_function, operands, operand_sizes, read_block)
    is_zero = np.abs(switching_function.evaluate(operands, read_block)) < ON_KINK * np.abs(normal).sum(axis=0)
    if not is_zero.any():
        return is_zero
    step = SIDE_STEP * operand_sizes * np.sign(normal)
    above = _scaled_gradient(family.expr, operands + step, operand_sizes, read_block)
    below = _scaled_gradient(family.expr, operands - step, operand_sizes, read_block)
    return is_zero & (np.abs(above - below).sum(axis=0) > SAME_SLOPE * (np.abs(above) + np.abs(below)).sum(axis=0))


def _scaled_gradient(expr: Expr, operands: Values, sizes: Values, read_block: BlockReader) -> Values:
    scaled = np.zeros(operands.shape)
    moving_slots = tuple(slot for slot in expr.slots if sizes[slot].any())
    for slot, partial in gradient(expr, moving_slots).items():
        scaled[slot] = partial.evaluate(operands, read_block) * sizes[slot]
    return np.nan_to_num(scaled)
