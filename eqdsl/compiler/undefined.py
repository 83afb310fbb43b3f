"""Finds the operation that made a value undefined, with its line and the values that went into it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError, listing
from eqdsl.ir.expressions import Expr
from eqdsl.ir.families import Family
from eqdsl.ir.model import TIME, Kind
from eqdsl.structure.symbols import Symbols

OUT_OF_RANGE = "keep the argument in range, with other parameters or start values, or a guard such as max(x, 0)"
MAX_SHOWN_LENGTH = 80


def undefined_value_error(
    assignments: Sequence[Family], residuals: Sequence[Family], symbols: Symbols, values: Values, failure: str
) -> EqdslError | None:
    """Computes the assignments into `values`, and then the residuals, up to the first that is undefined."""
    work = [(step, step.definition) for step in assignments] + [(family, family.expr) for family in residuals]
    for family, expr in work:
        results = family.evaluate(values, expr)
        bad_rows = np.flatnonzero(~np.isfinite(results))
        if bad_rows.size:
            return _error(family.take(bad_rows[:1]), expr, symbols, values, failure)
        if expr is not family.expr:
            values[family.targets] = results
    return None


def risky_operands(node: Expr) -> Sequence[Expr]:
    """Those that can make the node undefined though they are finite."""
    if node.op == "call":
        return node.args
    if node.op == "pow" and node.args[1].op == "const" and node.args[1].value in range(10):
        return ()
    if node.operation and node.operation.domain:
        return [node.args[position] for position in node.operation.domain.operands]
    return ()


def _error(row: Family, expr: Expr, symbols: Symbols, values: Values, failure: str) -> EqdslError:
    used = row.symbols[0]
    results = expr.evaluate_nodes(values[used], lambda slot, size: values[row.block(slot, size)[:, 0]])
    node = _first_undefined(expr, results)
    literals = set(symbols.flat.literals[0].tolist())
    names = [f"{values[symbol]:g}" if symbol in literals else symbols.name(symbol) for symbol in used.tolist()]

    culprits = dict.fromkeys(slot for operand in risky_operands(node) or [node] for slot in operand.slots)
    shown = [slot for slot in culprits if used[slot] not in literals and used[slot] != TIME]
    shown.sort(key=lambda slot: symbols.kind[used[slot]] == Kind.PARAMETER)
    given = listing([f"{names[slot]} = {values[used[slot]]:.6g}" for slot in shown])

    place = node.format(names)
    if len(place) > MAX_SHOWN_LENGTH or "if(" in place or "neg(" in place:  # too far from what was written to help
        place = "this equation" if expr is row.expr else f"solving for '{symbols.name(row.targets[0])}'"
    cause, remedy = _cause(node, [results[operand] for operand in node.args])
    message = f"{failure}: {cause} in {place}"
    if given:
        message += f", where {given}"
    return EqdslError(message, symbols.origin(row.origins[0]).span, remedy)


def _first_undefined(expr: Expr, results: dict[Expr, Any]) -> Expr:
    """A node that is undefined although the operands that it uses are not."""
    node = expr
    while True:
        operands = node.args
        if node.op == "if":
            operands = (node.args[1] if results[node.args[0]] else node.args[2],)
        undefined = [operand for operand in operands if not np.isfinite(results[operand]).all()]
        if not undefined:
            return node
        node = undefined[0]


def _cause(node: Expr, operands: list[Any]) -> tuple[str, str]:
    """In words, with its remedy."""
    if node.op == "call":
        return node.value.callee.fault(node.value.number, operands), OUT_OF_RANGE
    if node.operation and node.operation.domain:
        domain = node.operation.domain
        return domain.cause(*map(float, operands)), domain.remedy
    return "overflow" if node.args else "an undefined value", OUT_OF_RANGE
