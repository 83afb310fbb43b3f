"""Splits a very long sum into partial sums, so that the Jacobian need not have a dense row.

The mean of all states, or the flows into a node that all branches share, put N unknowns into one row. That takes
N passes to differentiate, and fills a sparse QR factorisation completely. With the partial sums as unknowns of
their own (see `sparsity.py`), every row is short. This is the row stretching of J. F. Grcar, "Matrix stretching
for linear equations", Sandia report SAND90-8723 (1990).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import SymbolIds
from eqdsl.ir.expressions import ZERO, Expr, pair, slot
from eqdsl.ir.families import Family, count, merge
from eqdsl.ir.interpreter import needed_when
from eqdsl.ir.model import Kind
from eqdsl.structure.symbols import Role, Symbols

MIN_LONG_SUM = 200  # terms that vary
TERMS_PER_PART = 16


class Stretched(NamedTuple):
    assignments: list[Family]  # with those of the partial sums, in order
    residuals: list[Family]
    partial_sums: SymbolIds


def split_long_sums(assignments: list[Family], residuals: list[Family], symbols: Symbols) -> Stretched:
    wide = [family for family in assignments + residuals if _is_wide(family, symbols)]
    # Where many rows are wide, as in a matrix product, the Jacobian is dense anyway.
    if not wide or count(wide) * TERMS_PER_PART > max(family.symbols.shape[1] for family in wide):
        return Stretched(assignments, residuals, np.empty(0, int))

    first_new = len(symbols)
    new_assignments: list[Family] = []
    for family in assignments:
        parts, rest = _split(family, symbols) if family in wide else ([], family)
        new_assignments += [*parts, rest]
    new_residuals = []
    for family in residuals:
        parts, rest = _split(family, symbols) if family in wide else ([], family)
        new_assignments += parts
        new_residuals.append(rest)
    return Stretched(new_assignments, new_residuals, np.arange(first_new, len(symbols)))


def _is_wide(family: Family, symbols: Symbols) -> bool:
    if family.symbols.shape[1] < MIN_LONG_SUM:
        return False
    return bool((symbols.kind[family.symbols[0]] == Kind.CONTINUOUS).sum() >= MIN_LONG_SUM)


def _split(family: Family, symbols: Symbols) -> tuple[list[Family], Family]:
    """The assignments of the partial sums, in order, and the family that uses them."""
    assignments: list[Family] = []
    while True:
        total = _outermost_long_sum(family.expr)
        if total is None:
            return assignments, family
        terms = _terms(total)
        while len(terms) > TERMS_PER_PART:
            groups = [terms[start : start + TERMS_PER_PART] for start in range(0, len(terms), TERMS_PER_PART)]
            width = family.symbols.shape[1]
            source = family.symbols[symbols.kind[family.symbols] == Kind.CONTINUOUS][0]
            new = symbols.new(np.full(len(family) * len(groups), source), Kind.CONTINUOUS, Role.PARTIAL_SUM)
            family = Family(family.expr, np.hstack([family.symbols, new.reshape(len(family), -1)]), family.origins)
            terms = [slot(width + index) for index in range(len(groups))]
            parts = (pair(target, sum(group, ZERO)) for target, group in zip(terms, groups, strict=True))
            assignments += merge(family.with_expr(part) for part in parts)
        family = family.with_expr(family.expr.replace({total: sum(terms, ZERO)}))


def _outermost_long_sum(expr: Expr) -> Expr | None:
    """Not in a branch, since the terms may be undefined while that is not taken."""
    nodes = expr.nodes()
    length: dict[Expr, int] = {}
    for node in nodes:
        length[node] = sum(length[operand] for operand in node.args) if _is_sum(node) else 1
    conditions = needed_when(nodes, [expr])
    # A sum with more terms than the graph has nodes repeats itself, and must not be written out.
    found = (node for node in reversed(nodes) if MIN_LONG_SUM <= length[node] <= len(nodes) and not conditions[node])
    return next(found, None)


def _is_sum(node: Expr) -> bool:
    return node.op in ("add", "sub", "neg")


def _terms(total: Expr) -> list[Expr]:
    """In their order, and each with its sign."""
    terms = []
    pending = [(total, False)]
    while pending:
        node, is_negative = pending.pop()
        if not _is_sum(node):
            terms.append(-node if is_negative else node)
        elif node.op == "neg":
            pending.append((node.args[0], not is_negative))
        else:
            pending.append((node.args[1], is_negative != (node.op == "sub")))
            pending.append((node.args[0], is_negative))
    return terms
