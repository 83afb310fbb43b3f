"""Evaluates expressions, on all rows of a scope at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.evaluate import loops, operators, references, subscripts
from eqdsl.flatten.evaluate.branches import live_branches
from eqdsl.flatten.instances import batches, static
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.rows import gather_rows
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.text import WrittenText, text_value
from eqdsl.flatten.values import (
    BOOLEAN,
    INTEGER,
    ONE,
    REAL,
    STRING,
    NotUniform,
    Term,
    Value,
    check_size,
    common_type,
    constant,
    same_shape,
    spread,
    uniform,
    with_rank,
)
from eqdsl.ir.arena import Variability
from eqdsl.syntax import tree

LITERAL_TYPES = {bool: BOOLEAN, int: INTEGER, float: REAL, str: STRING}

# A Real range includes an end that it misses only by rounding, as 0:0.1:0.3 does. In steps.
RANGE_SLACK = 1e-10


def evaluate(node: tree.Expression, scope: Scope) -> Term:
    return EVALUATORS[type(node)](node, scope)


def _literal(node: tree.Literal, scope: Scope) -> Value:
    if isinstance(node.value, str):
        return text_value([WrittenText.of(node.value, node.span.source.path)])
    return constant(node.value, LITERAL_TYPES[type(node.value)])


def _first_output(node: tree.Call, scope: Scope) -> Term:
    results = scope.outputs(node)
    if not results:
        raise EqdslError(f"'{node.function}' has no output", node.span, "declare one with 'output'")
    return results[0]


def _subscripted(node: tree.Subscripted, scope: Scope) -> Term:
    return subscripts.subscripted(evaluate(node.array, scope), node.subscripts, scope)


def _if_expression(node: tree.IfExpression, scope: Scope) -> Term:
    live = live_branches(node.branches, node.otherwise, scope, Variability.COUNT)
    terms = [(branch.test, evaluate(branch.body, branch.scope)) for branch in live]
    _, result = terms.pop()
    for test, term in reversed(terms):
        assert test
        truth = None
        if term.shape != result.shape or term.type == STRING:  # the run cannot choose between these
            truth = static.decided(test, scope, node.span, Variability.PARAMETER)
        if truth is None:
            result = scope.algebra.choose(test, term, result, node.span)
        elif truth:
            result = term
    return result


def _range(node: tree.Range, scope: Scope) -> Value:
    algebra = scope.algebra
    span = node.span
    start = scope.value(node.start)
    stop = scope.value(node.stop)
    type = common_type([start, stop], span)
    step = ONE
    if node.step:
        step = scope.number(node.step)
        type = common_type([start, stop, step], span)
    if start.shape or stop.shape or step.shape or type == STRING:
        raise EqdslError("a range needs single numbers", span, "write it as first:last")
    if max(algebra.variability(start), algebra.variability(stop)) > Variability.PARAMETER:
        raise unsupported("a data-dependent loop or range", span, "give the range fixed ends")
    if type != REAL:
        start, step, stop = (Value(static.numbers(each, scope, span, "a range"), type) for each in (start, step, stop))
    count = _range_length(start, step, stop, scope, span)
    offsets = algebra.apply("mul", type, step, Value(np.arange(float(count))[np.newaxis], INTEGER))
    return algebra.apply("add", type, start, offsets, span=span)


def _range_length(start: Value, step: Value, stop: Value, scope: Scope, span: Span) -> int:
    algebra = scope.algebra
    steps = algebra.apply("div", REAL, algebra.apply("sub", REAL, stop, start), step)
    whole_steps = algebra.apply("floor", REAL, algebra.apply("add", REAL, steps, constant(RANGE_SLACK, REAL)))
    counts = static.numbers(whole_steps, scope, span, "the length of a range") + 1
    count = float(uniform(np.maximum(counts, 0)))
    check_size([count], span)
    return int(count)


def _comprehension(node: tree.Comprehension, scope: Scope) -> Term:
    # Modelica makes the last iterator the first dimension.
    inner, shape = loops.iterate(node.iterators[::-1], scope)
    check_size(shape, node.span)
    if not len(inner):
        return Value(np.zeros((1, *shape)), INTEGER)
    try:
        items = gather_rows(inner, lambda part: evaluate(node.item, part), node.span)
    except NotUniform as uneven:
        raise loops.by_outer_row(uneven, math.prod(shape), node.span) from None
    check_size([*shape, *items.shape], node.span)
    return items.map(lambda data: spread(data, len(inner)).reshape(len(scope), *shape, *data.shape[1:]))


def _array(node: tree.Array, scope: Scope) -> Term:
    if not node.items:
        return Value(np.zeros((1, 0)), INTEGER)
    return scope.algebra.stack([evaluate(item, scope) for item in node.items], node.span)


def _matrix(node: tree.Matrix, scope: Scope) -> Term:
    """In `[a, b; c, d]` a scalar or a vector counts as a matrix of one column."""
    rows = []
    for row in node.rows:
        blocks = [scope.value(item).map(lambda data: with_rank(data, 3)) for item in row]
        rows.append(scope.algebra.concatenate(blocks, 1, node.span))
    return scope.algebra.concatenate(rows, 0, node.span)


def _rows(node: batches.Rows, scope: Scope) -> Term:
    terms = [evaluate(item, scope) for item in node.items]
    same_shape(terms, "these values", node.span)
    return scope.algebra.combine(terms, np.concatenate, node.span, align=False)


def _end(node: tree.End, scope: Scope) -> Value:
    if scope.end is None:
        raise EqdslError("'end' is not inside a subscript", node.span, "check the brackets before it")
    return constant(scope.end, INTEGER)


def _not_a_value(node: tree.Expression, scope: Scope) -> Term:
    raise EqdslError("this is not a value", node.span, "write an array in braces, as in {1, 2}")


def _function_as_value(node: tree.PartialCall, scope: Scope) -> Term:
    raise EqdslError("a function is not a value", node.span, "pass it to an input that is a function")


def _unsupported(node: tree.Unsupported, scope: Scope) -> Term:
    raise unsupported(node.what, node.span)


EVALUATORS: dict[type, Callable[[Any, Scope], Term]] = {
    tree.Literal: _literal,
    tree.Reference: references.evaluate,
    tree.Call: _first_output,
    tree.Subscripted: _subscripted,
    tree.Unary: operators.unary,
    tree.Binary: operators.binary,
    tree.IfExpression: _if_expression,
    tree.Range: _range,
    tree.Comprehension: _comprehension,
    tree.Array: _array,
    tree.Matrix: _matrix,
    batches.Rows: _rows,
    tree.End: _end,
    tree.Colon: _not_a_value,
    tree.Outputs: _not_a_value,
    tree.PartialCall: _function_as_value,
    tree.Unsupported: _unsupported,
}
