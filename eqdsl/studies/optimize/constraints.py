"""The scalar constraints of a design problem, with the names and units to show them by."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import Span
from eqdsl.compiler.case import Case
from eqdsl.ir.expressions import Expr
from eqdsl.ir.model import Design, FlatModel, Kind, Variable
from eqdsl.studies import parameters

MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}
PLAIN = Variable((), 0, 1)  # shows a number as it is


class Limit(NamedTuple):
    """`left operator right + offset`, between two symbols. A variable's own min or max has no `right`."""

    name: str
    span: Span | None
    operator: str
    left: int
    right: int | None
    offset: float
    along_path: bool
    shown_as: Variable

    @property
    def sign(self) -> int:
        """Makes `left - right` positive where the limit is broken."""
        return -1 if self.operator == ">=" else 1


class Definitions:
    """What the hidden variables of an optimization class stand for."""

    def __init__(self, flat: FlatModel, design: Design) -> None:
        self.flat = flat
        self.pointed = dict(design.points[:, :2].tolist())
        self.found: dict[int, tuple[Expr, Array]] = {}
        hidden = flat.flagged("design")
        for group in flat.equations:
            if group.expr.op == "sub" and (head := group.expr.args[0]).op == "slot":
                for row in group.symbols[hidden[group.symbols[:, head.value]]]:
                    self.found[row[head.value]] = group.expr.args[1], row

    def operands(self, symbol: int) -> list[int]:
        """The declared variables and parameters in the definition."""
        if symbol in self.pointed:
            return self.operands(self.pointed[symbol])
        if symbol not in self.found:
            return [] if "hidden" in self.flat.variable(symbol).flags else [symbol]
        expr, row = self.found[symbol]
        return [operand for slot in expr.slots for operand in self.operands(row[slot])]

    def shown_as(self, symbol: int) -> Variable | None:
        """A variable with the symbol's unit, if it is a sum of variables."""
        if symbol not in self.found or not (operands := self.operands(symbol)):
            return None
        expr, variable = self.found[symbol][0], replace(self.flat.variable(operands[0]), type="Real")
        if any(node.op not in ("slot", "neg", "add", "sub") for node in expr.nodes()):
            return None
        has_offset = variable.display_unit in ("degC", "degF")
        return replace(variable, display_unit="") if has_offset and expr.op != "slot" else variable


def written(flat: FlatModel, design: Design, definitions: Definitions) -> list[Limit]:
    """The constraint section, each with its variable side on the left."""
    limits, seen = [], Counter[Span]()
    sizes = Counter(constraint.span for constraint in design.constraints for _ in constraint.left)
    moving = (flat.kinds != Kind.PARAMETER) | np.isin(np.arange(flat.size), design.free)
    for span, operator, lefts, rights, along_path in design.constraints:
        for left, right in zip(lefts.tolist(), rights.tolist(), strict=True):
            relation, name = operator, span.text.rstrip(";")
            if moving[definitions.operands(right)].any() and not moving[definitions.operands(left)].any():
                left, right, relation = right, left, MIRRORED[operator]
            seen[span] += 1
            name += f" ({seen[span]} of {sizes[span]})" if sizes[span] > 1 else ""
            shown_as = definitions.shown_as(left) or definitions.shown_as(right) or PLAIN
            limits.append(Limit(name, span, relation, left, right, 0.0, along_path, shown_as))
    return limits


def ranged(case: Case) -> Array:
    """The variables that have a min or a max."""
    limited = np.isfinite(case.attribute("min")) | np.isfinite(case.attribute("max"))
    return np.flatnonzero(limited & (case.flat.kinds == Kind.CONTINUOUS))


def exceeded(case: Case, free: Array, series: Array) -> list[Limit]:
    """A limit for each min and max that the series of the `ranged` variables cross."""
    flat, symbols, limits = case.flat, ranged(case), []
    margin = 1e-6 * np.fmax(np.nan_to_num(abs(series)).max(axis=1), np.nan_to_num(case.attribute("nominal")[symbols]))
    for name, operator, sign in (("min", ">=", -1), ("max", "<=", 1)):
        bounds = case.attribute(name)[symbols]
        crossed = (sign * (series - bounds[:, None]) > margin[:, None] + 1e-12).any(axis=1)
        parameters.bounds(case, symbols[crossed], free)
        for symbol, bound in zip(symbols[crossed].tolist(), bounds[crossed], strict=True):
            span, text = (
                parameters.bound_span(flat, symbol, name),
                f"{flat.name_of(symbol)} {operator} its {name}",
            )
            limits.append(Limit(text, span, operator, symbol, None, bound, True, flat.variable(symbol)))
    return limits
