"""Applies a trace to the values of one call."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from eqdsl.base.diagnostics import Span
from eqdsl.flatten.evaluate import run_checks
from eqdsl.flatten.functions.tracing import Trace, map_values, size_of
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.text import RunText, text_value
from eqdsl.flatten.values import BOOLEAN, REAL, Term, Value, spread
from eqdsl.ir.expressions import Callee, Expr, const, evaluate_all, nodes_of, replace_all, slot
from eqdsl.ir.model import Origin


def apply_trace(trace: Trace, operands: Sequence[Value], scope: Scope, span: Span) -> list[Term]:
    """The results for these operands. The checks are emitted for wherever the scope is reached."""
    roots = [*trace.exprs, *(expr for check in trace.checks for expr in (check.holds, *check.shown))]
    values = iter(_compute(roots, operands, scope, span))
    results = [map_values(term, lambda like: _assemble(like, values, scope, span)) for term in trace.results]
    for check in trace.checks:
        holds = next(values)._replace(type=BOOLEAN)
        _emit(check.origin, holds, [next(values) for _ in check.shown], scope)
    return results


def _compute(roots: list[Expr], operands: Sequence[Value], scope: Scope, span: Span) -> list[Value]:
    # Numbers go in first, since they may decide branches.
    numbers = {
        slot(index): const(operand.data.item())
        for index, operand in enumerate(operands)
        if not operand.symbolic and len(operand.data) == 1
    }
    if len(numbers) == len(operands) and numbers:
        values = evaluate_all(roots, [operand.data.item() for operand in operands])
        return [Value(np.array([float(value)]), REAL) for value in values]
    if numbers:
        roots = replace_all(roots, numbers)
    computed: dict[Expr, Value] = {}
    for node in nodes_of(roots):
        inputs = [computed[operand] for operand in node.args]
        if node.op == "slot":
            computed[node] = operands[node.value]
        elif node.op == "const":
            computed[node] = Value(np.array([node.value]), REAL)
        elif node.op == "entries":
            computed[node] = Value(scope.context.arena.block(inputs[0].data, len(inputs)), REAL, True)
        elif node.op == "call":
            computed[node] = _call(node.value.callee, inputs, node.value.number, scope, span)
        else:
            computed[node] = scope.algebra.apply(node.op, REAL, *inputs, span=span)
    return [computed[root] for root in roots]


def _call(callee: Callee, operands: Sequence[Value], output: int, scope: Scope, span: Span) -> Value:
    """One result of a callee, on scalars with their rows."""
    if not any(operand.symbolic for operand in operands):
        return Value(np.array(callee.evaluate([operand.data for operand in operands])[output]), REAL)
    nodes = [scope.algebra.nodes(operand) for operand in operands]
    return Value(scope.context.arena.call(callee, nodes, output, span), REAL, True)


def _assemble(like: Value, values: Iterator[Value], scope: Scope, span: Span) -> Value:
    items = [next(values)._replace(type=like.type) for _ in range(size_of(like))]
    if not items:
        return Value(np.zeros((1, *like.shape)), like.type)
    if not like.shape:
        return items[0]
    stacked = scope.algebra.stack(items, span)
    assert isinstance(stacked, Value)
    return stacked.map(lambda data: data.reshape(len(data), *like.shape))


def _emit(origin: Origin, condition: Value, numbers: list[Value], scope: Scope) -> None:
    if not condition.symbolic and np.all(condition.data):
        return
    rows = max(len(value.data) for value in (condition, *numbers))
    columns = [spread(scope.algebra.nodes(number), rows).tolist() for number in numbers]
    first, *later = origin.texts
    messages = []
    for row in range(rows if numbers else 1):
        pieces = chain.from_iterable((column[row], text) for column, text in zip(columns, later, strict=True))
        messages.append(RunText((first, *pieces)))
    assert origin.span
    run_checks.emit(condition, text_value(messages), origin.role, scope, origin.span)
