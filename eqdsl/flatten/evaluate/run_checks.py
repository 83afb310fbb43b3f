"""Conditions that must hold during the run."""

from __future__ import annotations

import numpy as np

from eqdsl.base.diagnostics import Span
from eqdsl.flatten.state.output import Category
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.text import taken_apart
from eqdsl.flatten.values import BOOLEAN, ONE, REAL, Value, take
from eqdsl.ir.model import Origin


def emit(condition: Value, message: str | Value, role: str, scope: Scope, span: Span) -> None:
    """Emits a check that the condition holds wherever the scope is reached. `role` says what a failure does."""
    algebra = scope.algebra
    holds = algebra.apply("or", BOOLEAN, algebra.negate(scope.reached()), condition)
    if not holds.symbolic and np.all(holds.data):
        return
    if scope.in_initial:
        holds = algebra.apply("or", BOOLEAN, algebra.negate(scope.at_start()), holds)
    rows_by_text: dict[tuple[str, ...], list[int]] = {}
    numbers = []
    for row, text in enumerate([message] if isinstance(message, str) else message.data):
        fixed_texts, nodes = taken_apart(text)
        rows_by_text.setdefault(fixed_texts, []).append(row)
        numbers.append(nodes)
    for fixed_texts, rows in rows_by_text.items():
        shown = ONE
        for column in np.array([numbers[row] for row in rows], int).T[::-1]:
            shown = algebra.pair(Value(column, REAL, True), shown)
        own = holds if len(numbers) == 1 else take(holds, np.array(rows))
        origin = Origin(span, role, "...".join(fixed_texts), scope.in_when or scope.in_initial, fixed_texts)
        scope.context.output.emit(Category.CHECKS, algebra.pair(own, shown), origin)
