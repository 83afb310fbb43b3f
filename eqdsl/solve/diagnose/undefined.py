"""Finds the operation that made a value undefined, with its line and the values that went into it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, listing
from eqdsl.ir.expressions import Expr, compute
from eqdsl.ir.families import Family
from eqdsl.ir.model import TIME, Kind
from eqdsl.structure.symbols import Symbols

OUT_OF_RANGE = "keep the argument in range, with other parameters or start values, or a guard such as max(x, 0)"
BY_ZERO = "keep the divisor from zero, or multiply both sides by it"


def undefined_value_error(
    assignments: Sequence[Family], residuals: Sequence[Family], symbols: Symbols, values: Array, failure: str
) -> EqdslError | None:
    """Computes the steps into `values`, up to the first that is undefined."""
    for family, expr in [*((step, step.definition) for step in assignments), *((g, g.expr) for g in residuals)]:
        results = family.evaluate(values, expr)
        for row in np.flatnonzero(~np.isfinite(results))[:1]:
            return _error(family.take([row]), expr, symbols, values, failure)
        if expr is not family.expr:
            values[family.targets] = results
    return None


def _error(row: Family, expr: Expr, symbols: Symbols, values: Array, failure: str) -> EqdslError:
    own, results = values[row.symbols[0]], dict[Expr, float]()
    with np.errstate(all="ignore"):
        for node in expr.nodes():
            results[node] = float(compute(node, [results[operand] for operand in node.args], own))
    node = expr
    while bad := [operand for operand in _taken(node, results) if not math.isfinite(results[operand])]:
        node = bad[0]
    literals = set(symbols.flat.literals[0].tolist())
    names = [f"{value:g}" if s in literals else symbols.name(s) for s, value in zip(row.symbols[0], own, strict=True)]
    culprit = node.args[1] if node.op == "div" else node
    shown = [i for i in culprit.slots if row.symbols[0, i] not in literals and row.symbols[0, i] != TIME]
    shown.sort(key=lambda i: symbols.kind[row.symbols[0, i]] == Kind.PARAMETER)
    given = listing([f"{names[i]} = {own[i]:.6g}" for i in shown])
    cause = _cause(node, [results[operand] for operand in node.args])
    place = node.format(names)
    if len(place) > 80 or "if(" in place or "neg(" in place:  # too far from what was written to be of help
        place = "this equation" if expr is row.expr else f"solving for '{symbols.name(row.targets[0])}'"
    message = f"{failure}: {cause} in {place}" + (f", where {given}" if given else "")
    return EqdslError(message, symbols.origin(row.origins[0]).span, BY_ZERO if node.op == "div" else OUT_OF_RANGE)


def _taken(node: Expr, results: dict[Expr, float]) -> tuple[Expr, ...]:
    return (node.args[1 if results[node.args[0]] else 2],) if node.op == "if" else node.args


def _cause(node: Expr, operands: list[float]) -> str:
    if node.op == "div" and operands[1] == 0 or node.op == "pow" and operands[0] == 0:
        return "division by zero"
    if node.op in ("log", "log10", "sqrt"):
        return f"{node.op} of {'zero' if operands[0] == 0 else f'a negative number ({operands[0]:.6g})'}"
    if node.op == "pow" and operands[0] < 0 and operands[1] % 1:
        return f"a negative number ({operands[0]:.6g}) to a fractional power"
    if node.op in ("asin", "acos"):
        return f"{node.op} of {operands[0]:.12g}, which is outside -1 to 1,"
    return "overflow" if node.args else "an undefined value"
