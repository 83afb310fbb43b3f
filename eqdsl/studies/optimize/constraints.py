"""The scalar constraints of a design problem, with the names and units to show them by."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import Span
from eqdsl.base.quantities import quantity
from eqdsl.compiler.case import Case
from eqdsl.ir.expressions import Expr
from eqdsl.ir.families import Family
from eqdsl.ir.model import Design, Flag, FlatModel, Kind, Variable
from eqdsl.studies import parameters

MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}
PLAIN_NUMBER = Variable((), 0, 1)  # shows a number as it is
RANGE_TOLERANCE = 1e-6  # by which a variable may pass its min or max, as a share of its size


class ScalarConstraint(NamedTuple):
    """`left operator right` between two symbols, or `left operator limit` for a variable's own min or max."""

    name: str
    span: Span | None
    operator: str  # <=, >= or =
    left: int
    right: int | None
    limit: float  # zero if there is a `right`
    along_path: bool  # it holds at all times, not only at the end
    shown_as: Variable  # gives both sides their unit

    @property
    def is_equality(self) -> bool:
        return self.operator == "="

    @property
    def sign(self) -> int:
        """Makes `left - right` positive where an inequality is broken."""
        return -1 if self.operator == ">=" else 1

    @property
    def symbols(self) -> list[int]:
        return [self.left] if self.right is None else [self.left, self.right]

    def excess(self, left: Any, right: Any) -> Any:
        """By how much these values of its sides break it; negative if there is room."""
        if self.is_equality:
            return abs(left - right)
        return self.sign * (left - right)

    def comparison(self, left: float, right: float) -> str:
        return f"{quantity(left, self.shown_as)} against {quantity(right, self.shown_as)}"


class Definitions:
    """The expressions that the hidden variables of an optimization class stand for."""

    def __init__(self, flat: FlatModel, design: Design) -> None:
        self.flat = flat
        self._variable_of_point = dict(design.points[:, :2].tolist())
        self._definitions: dict[int, tuple[Expr, SymbolIds]] = {}  # the template, and the symbol in each slot
        is_design = flat.flagged(Flag.DESIGN)
        for family in flat.equations:
            if family.expr.op != "sub" or family.expr.args[0].op != "slot":
                continue
            defined, definition = family.expr.args
            for row in family.symbols[is_design[family.symbols[:, defined.value]]]:
                self._definitions[row[defined.value]] = definition, row

    def operands(self, symbol: int) -> list[int]:
        """The declared variables and parameters in the definition."""
        if symbol in self._variable_of_point:
            return self.operands(self._variable_of_point[symbol])
        if symbol in self._definitions:
            expr, row = self._definitions[symbol]
            return [operand for slot in expr.slots for operand in self.operands(row[slot])]
        if Flag.HIDDEN in self.flat.variable(symbol).flags:
            return []
        return [symbol]

    def constant_definition(self, symbol: int) -> Family | None:
        """A family of one row that gives the symbol's value, if that depends on parameters alone."""
        if symbol not in self._definitions:
            return None
        expr, row = self._definitions[symbol]
        if (self.flat.kinds[row[list(expr.slots)]] != Kind.PARAMETER).any():
            return None
        return Family(expr, row[np.newaxis], np.zeros(1, int))

    def variable_behind(self, symbol: int) -> int:
        """The declared variable if the definition is just that, else the symbol itself."""
        expr, row = self._definitions.get(symbol, (None, np.empty(0, int)))
        return int(row[expr.value]) if expr is not None and expr.op == "slot" else symbol

    def shown_as(self, symbol: int) -> Variable | None:
        """A variable with the symbol's unit, if it is a sum of variables."""
        operands = self.operands(symbol)
        if symbol not in self._definitions or not operands:
            return None
        expr = self._definitions[symbol][0]
        if any(node.op not in ("slot", "neg", "add", "sub") for node in expr.nodes()):
            return None
        variable = replace(self.flat.variable(operands[0]), type="Real")
        if expr.op != "slot" and variable.display_unit in ("degC", "degF"):
            return replace(variable, display_unit="")  # it may be a difference, which has no offset
        return variable


def written_constraints(flat: FlatModel, design: Design) -> list[ScalarConstraint]:
    """Those of the constraint section, each with its varying side on the left."""
    definitions = Definitions(flat, design)
    varies = (flat.kinds != Kind.PARAMETER) | np.isin(np.arange(flat.size), design.free)
    sizes = Counter(written.span for written in design.constraints for _ in written.left)
    seen: Counter[Span] = Counter()
    constraints = []
    for written in design.constraints:
        span = written.span
        for sides in zip(written.left.tolist(), written.right.tolist(), strict=True):
            operator = written.operator
            left_varies, right_varies = (varies[definitions.operands(side)].any() for side in sides)
            if right_varies and not left_varies:
                sides = sides[::-1]
                operator = MIRRORED[operator]
            left, right = sides
            seen[span] += 1
            name = span.text.rstrip(";")
            if sizes[span] > 1:
                name += f" ({seen[span]} of {sizes[span]})"
            shown_as = definitions.shown_as(left) or definitions.shown_as(right) or PLAIN_NUMBER
            constraints.append(ScalarConstraint(name, span, operator, left, right, 0.0, written.along_path, shown_as))
    return constraints


def variables_with_range(case: Case) -> SymbolIds:
    has_range = np.isfinite(case.attribute("min")) | np.isfinite(case.attribute("max"))
    return np.flatnonzero(has_range & (case.flat.kinds == Kind.CONTINUOUS))


def crossed_ranges(
    case: Case, free: SymbolIds, symbols: SymbolIds, lowest: Values, highest: Values
) -> list[ScalarConstraint]:
    """A constraint for each min and max that the extremes of these variables cross."""
    flat = case.flat
    sizes = np.nan_to_num([abs(lowest), abs(highest), case.attribute("nominal")[symbols]]).max(axis=0)
    tolerance = RANGE_TOLERANCE * sizes + 1e-12
    sides = [
        ("min", ">=", lowest < case.attribute("min")[symbols] - tolerance),
        ("max", "<=", highest > case.attribute("max")[symbols] + tolerance),
    ]
    constraints = []
    for attribute, operator, is_crossed in sides:
        parameters.bounds(case, symbols[is_crossed], free)  # refuses a bound that moves
        for symbol in symbols[is_crossed].tolist():
            name = f"{flat.name_of(symbol)} {operator} its {attribute}"
            span = parameters.bound_span(flat, symbol, attribute)
            limit = case.attribute(attribute)[symbol]
            constraints.append(ScalarConstraint(name, span, operator, symbol, None, limit, True, flat.variable(symbol)))
    return constraints
