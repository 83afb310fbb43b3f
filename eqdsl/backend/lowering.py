"""Templates to CasADi: each operation of a template is applied once, to a vector of all its rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.graphs import without
from eqdsl.ir.expressions import ELEMENTARY, SIGNS, Expr
from eqdsl.ir.families import Family
from eqdsl.structure.sorting.blt import upstream
from eqdsl.structure.symbols import Symbols

UNARY = {op: getattr(ca, f"OP_{op.upper()}") for op in {*ELEMENTARY, "neg", "sign", "floor", "not"} - {"log10"}}
BINARY = {op: getattr(ca, f"OP_{op.upper()}") for op in {*SIGNS, "atan2", "and", "or"} - {"pow"}}
UNARY["abs"], BINARY["min"], BINARY["max"] = ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX


def stack(parts: Iterable[Any]) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def column(numbers: Array) -> ca.DM:
    return ca.DM(np.asarray(numbers, float).reshape(-1, 1)) if len(numbers) else ca.DM(0, 1)


def pick(vector: Any, positions: Array) -> Any:
    """Always a column, even from a scalar or with no positions."""
    return ca.vec(vector.nz[positions.tolist()]) if len(positions) else type(vector)(0, 1)


def _power(base: ca.SX, exponent: ca.SX, node: Expr) -> ca.SX:
    """At zero, a root's infinite slope would stop the solver of an empty tank, so there it is given none."""
    if node.op == "pow" and node.args[1].op == "const" and node.args[1].value % 1 == 0:
        return base**exponent
    at_zero = ca.SX.binary(ca.OP_EQ, base, ca.SX(0))
    if node.op == "sqrt":
        return ca.sqrt(base + at_zero) * (1 - at_zero)
    at_zero *= (exponent > 0) * (exponent != 1) * (exponent != 2)
    return (base + at_zero) ** exponent * (1 - at_zero)


def _lower(node: Expr, args: list[ca.SX], slots: dict[int, ca.SX]) -> ca.SX:
    if node.op in BINARY:
        return ca.SX.binary(BINARY[node.op], *args)
    if node.op == "slot":
        return slots[node.value]
    if node.op == "const":
        return ca.SX(node.value)
    if node.op in ("pow", "sqrt"):
        return _power(args[0], args[-1], node)
    if node.op in UNARY:
        return ca.SX.unary(UNARY[node.op], *args)
    return ca.if_else(*args) if node.op == "if" else ca.log10(*args)


class Environment:
    """An SX value for each symbol. Bind those in `reads`, then `run`, and the wanted symbols have theirs."""

    def __init__(self, symbols: Symbols, assignments: Sequence[Family], wanted: Iterable[Array]) -> None:
        self.assignments, roots = upstream(assignments, wanted, len(symbols))
        self.vector = ca.SX.zeros(len(symbols))
        literals, numbers = symbols.flat.literals
        used = np.isin(literals, roots)
        self[literals[used]] = column(numbers[used])
        self.reads = without(roots, literals)

    def __getitem__(self, symbols: Array | int) -> ca.SX:
        return pick(self.vector, np.ravel(symbols))

    def __setitem__(self, symbols: Array | int, values: Any) -> None:
        if np.size(symbols):
            self.vector.nz[np.ravel(symbols).tolist()] = ca.densify(ca.SX(values))

    def open(self) -> ca.SX:
        """Makes every symbol that is read an input, and runs."""
        self[self.reads] = inputs = ca.SX.sym("v", len(self.reads))
        self.run(self.assignments)
        return inputs

    def run(self, assignments: Iterable[Family]) -> None:
        for step in assignments:
            self[step.targets] = self.value(step, step.definition)

    def value(self, family: Family, expr: Expr | None = None) -> ca.SX:
        expr = expr or family.expr
        columns = ca.vertsplit(self[family.symbols[:, list(expr.slots)].T], len(family)) if expr.slots else []
        slots = dict(zip(expr.slots, columns, strict=True))
        result: ca.SX = expr.fold(lambda node, args: _lower(node, args, slots))
        return result if result.numel() == len(family) else ca.repmat(result, len(family))

    def values(self, families: Iterable[Family]) -> ca.SX:
        return stack(map(self.value, families))
