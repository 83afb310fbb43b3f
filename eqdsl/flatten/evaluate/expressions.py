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
from eqdsl.flatten.values import (
    BOOLEAN,
    INTEGER,
    REAL,
    STRING,
    NotUniform,
    Term,
    Value,
    check_size,
    common_type,
    constant,
    describe,
    same_shape,
    spread,
    uniform,
)
from eqdsl.ir.arena import Variability
from eqdsl.syntax import tree

LITERAL_TYPES = {bool: BOOLEAN, int: INTEGER, float: REAL, str: STRING}


def evaluate(node: tree.Expression, scope: Scope) -> Term:
    return EVALUATORS[type(node)](node, scope)


def _first_output(node: tree.Call, scope: Scope) -> Term:
    results = scope.outputs(node)
    if not results:
        raise EqdslError(f"'{node.function}' has no output", node.span, "declare one with 'output'")
    return results[0]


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
    context, span = scope.context, node.span
    start, stop = scope.value(node.start), scope.value(node.stop)
    step = scope.number(node.step) if node.step else constant(1, INTEGER)
    type = common_type([start, stop, *([step] if node.step else [])], span)
    if start.shape or stop.shape or step.shape or type == STRING:
        raise EqdslError("a range needs single numbers", span, "write it as first:last")
    if context.algebra.variability(context.algebra.apply("add", REAL, start, stop)) > Variability.PARAMETER:
        raise unsupported("a data-dependent loop or range", span, "give the range fixed ends")
    if type != REAL:
        start, step, stop = (Value(static.numbers(v, scope, span, "a range"), type) for v in (start, step, stop))
    steps = context.algebra.apply("div", REAL, context.algebra.apply("sub", REAL, stop, start), step)
    steps = context.algebra.apply("floor", REAL, context.algebra.apply("add", REAL, steps, constant(1e-10, REAL)))
    counts = static.numbers(steps, scope, span, "the length of a range")
    if not np.isfinite(counts).all():
        raise EqdslError("this range never ends", span, "use a step other than 0")
    count = uniform(np.maximum(counts + 1, 0))
    check_size([float(count)], span)
    offsets = context.algebra.apply("mul", type, step, Value(np.arange(float(count))[None], INTEGER))
    return context.algebra.apply("add", type, start, offsets, span=span)


def _comprehension(node: tree.Comprehension, scope: Scope) -> Term:
    # Modelica makes the last iterator the first dimension.
    inner, shape = loops.iterate(node.iterators[::-1], scope)
    check_size(shape, node.span)
    if not len(inner):
        return Value(np.zeros((1, *shape)), INTEGER)
    try:
        items = gather_rows(inner, lambda part: evaluate(node.item, part), node.span)
    except NotUniform as uneven:
        raise NotUniform(loops.by_outer_row(uneven, math.prod(shape), node.span)) from None
    check_size([*shape, *items.shape], node.span)
    return items.map(lambda data: spread(data, len(inner)).reshape(len(scope), *shape, *data.shape[1:]))


def _array(node: tree.Array, scope: Scope) -> Term:
    if not node.items:
        return Value(np.zeros((1, 0)), INTEGER)
    return scope.algebra.stack([evaluate(item, scope) for item in node.items], node.span)


def concatenate(terms: list[Term], axis: int, scope: Scope, span: Span) -> Term:
    others = {term.shape[:axis] + term.shape[axis + 1 :] for term in terms}
    if len(others) > 1 or any(not 0 <= axis < len(term.shape) for term in terms):
        sizes = " and ".join(map(describe, terms[:4]))
        raise EqdslError(f"wrong size: {sizes} cannot be joined", span, "match their other dimensions")
    terms = [term for term in terms if term.shape[axis]] or terms[:1]
    return scope.algebra.combine(terms, lambda arrays: np.concatenate(arrays, axis + 1), span)


def _matrix(node: tree.Matrix, scope: Scope) -> Term:
    def block(item: tree.Expression) -> Term:
        return scope.value(item).map(lambda data: data.reshape(data.shape + (1,) * (3 - data.ndim)))

    rows = [concatenate([block(item) for item in row], 1, scope, node.span) for row in node.rows]
    return concatenate(rows, 0, scope, node.span)


def _rows(node: batches.Rows, scope: Scope) -> Term:
    terms = [evaluate(item, scope) for item in node.items]
    same_shape(terms, "these values", node.span)
    return scope.algebra.combine(terms, np.concatenate, node.span, align=False)


def _end(node: tree.End, scope: Scope) -> Value:
    if scope.end is None:
        raise EqdslError("'end' is not inside a subscript", node.span, "check the brackets before it")
    return constant(scope.end, INTEGER)


def _refuse(node: tree.Expression, scope: Scope) -> Term:
    if isinstance(node, tree.Unsupported):
        raise unsupported(node.what, node.span)
    raise EqdslError("this is not a value", node.span, "write an array in braces, as in {1, 2}")


EVALUATORS: dict[type, Callable[[Any, Scope], Term]] = {
    tree.Literal: lambda node, scope: constant(node.value, LITERAL_TYPES[type(node.value)]),
    tree.Reference: lambda node, scope: references.evaluate(node, scope),
    tree.Call: _first_output,
    tree.Subscripted: lambda node, scope: subscripts.subscripted(evaluate(node.array, scope), node.subscripts, scope),
    tree.Unary: lambda node, scope: operators.unary(node, scope),
    tree.Binary: lambda node, scope: operators.binary(node, scope),
    tree.IfExpression: _if_expression,
    tree.Range: _range,
    tree.Comprehension: _comprehension,
    tree.Array: _array,
    tree.Matrix: _matrix,
    batches.Rows: _rows,
    tree.End: _end,
    tree.Colon: _refuse,
    tree.Outputs: _refuse,
    tree.Unsupported: _refuse,
}
