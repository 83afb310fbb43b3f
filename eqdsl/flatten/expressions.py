"""Evaluates expressions, on all rows of a scope at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten import batches, functions, operators, references, static, subscripts
from eqdsl.flatten.classes import unsupported
from eqdsl.flatten.scope import Scope, gather_rows
from eqdsl.flatten.values import (
    BOOLEAN,
    INTEGER,
    REAL,
    STRING,
    NotUniform,
    Record,
    Shape,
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

LEVELS_PER_STACK = 20
LITERAL_TYPES = {bool: BOOLEAN, int: INTEGER, float: REAL, str: STRING}


def evaluate(node: tree.Expression, scope: Scope) -> Term:
    builder, work = scope.builder, EVALUATORS[type(node)]
    builder.depth += 1
    try:
        return work(node, scope) if builder.depth % LEVELS_PER_STACK else _on_new_stack(work, node, scope)
    finally:
        builder.depth -= 1


def _on_new_stack(work: Callable[[Any, Scope], Term], node: tree.Expression, scope: Scope) -> Term:
    """Constants may need one another in a long chain. A new thread has a whole recursion limit to spend."""
    from concurrent.futures import ThreadPoolExecutor

    limits.check("chain", scope.builder.depth, "the depth of values that need one another", node.span)
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work, node, scope).result()


def value(node: tree.Expression, scope: Scope) -> Value:
    return plain(evaluate(node, scope), node.span)


def plain(term: Term, span: Span) -> Value:
    if isinstance(term, Record):
        raise EqdslError(f"this is a whole {term.type.name}", span, "name one of its variables")
    return term


def number(node: tree.Expression, scope: Scope) -> Value:
    return numeric(value(node, scope), node.span)


def numeric(operand: Value, span: Span) -> Value:
    if operand.type not in (REAL, INTEGER):
        remedy = "write 'if b then 1 else 0' to count a Boolean" if operand.type == BOOLEAN else "use a number"
        raise EqdslError(f"a number is needed here, not {describe(operand)}", span, remedy)
    return operand


def condition(node: tree.Expression, scope: Scope, vector: bool = False) -> Value:
    result = value(node, scope)
    if result.type != BOOLEAN or len(result.shape) > vector:
        raise EqdslError(f"a condition must be Boolean, not {describe(result)}", node.span, "compare, as in x > 0")
    return result


def decided(test: Value, scope: Scope, span: Span, up_to: Variability = Variability.COUNT) -> bool | None:
    """The condition's truth, if it is settled while compiling."""
    if scope.builder.variability(test) > up_to:
        return None
    return bool(uniform(static.numbers(test, scope, span, "this condition")))


def dimension(node: tree.Expression, scope: Scope) -> int:
    size = value(node, scope)
    if size.shape and (size.type.literals or size.type == BOOLEAN):
        return size.shape[0]
    if size.type != INTEGER or size.shape:
        raise EqdslError(
            f"a size must be Integer, not {describe(size)}", node.span, "use a whole number, or integer(...)"
        )
    count = float(uniform(static.numbers(size, scope, node.span, "a size")))
    if not count >= 0:
        raise EqdslError(f"this size is {count:.0f}", node.span, "a size must be 0 or more")
    check_size([count], node.span)
    return int(count)


def _if_expression(node: tree.IfExpression, scope: Scope) -> Term:
    open_branches: list[tuple[Value, Term]] = []
    last = node.otherwise
    for test_node, branch in node.branches:
        test = condition(test_node, scope)
        truth = decided(test, scope, test_node.span)
        if truth:
            last = branch
            break
        if truth is None:
            open_branches.append((test, evaluate(branch, scope.under(test))))
            scope = scope.under(scope.builder.negate(test))
    result = evaluate(last, scope)
    for test, term in reversed(open_branches):
        must_choose = term.shape != result.shape or term.type == STRING
        truth = decided(test, scope, node.span, Variability.PARAMETER) if must_choose else None
        result = scope.builder.choose(test, term, result, node.span) if truth is None else term if truth else result
    return result


def _range(node: tree.Range, scope: Scope) -> Value:
    builder, span = scope.builder, node.span
    start, stop = value(node.start, scope), value(node.stop, scope)
    step = number(node.step, scope) if node.step else constant(1, INTEGER)
    type = common_type([start, stop, *([step] if node.step else [])], span)
    if start.shape or stop.shape or step.shape or type == STRING:
        raise EqdslError("a range needs single numbers", span, "write it as first:last")
    if builder.variability(builder.apply("add", REAL, start, stop)) > Variability.PARAMETER:
        raise unsupported("a data-dependent loop or range", span, "give the range fixed ends")
    if type != REAL:
        start, step, stop = (Value(static.numbers(v, scope, span, "a range"), type) for v in (start, step, stop))
    steps = builder.apply("div", REAL, builder.apply("sub", REAL, stop, start), step)
    steps = builder.apply("floor", REAL, builder.apply("add", REAL, steps, constant(1e-10, REAL)))
    counts = static.numbers(steps, scope, span, "the length of a range")
    if not np.isfinite(counts).all():
        raise EqdslError("this range never ends", span, "use a step other than 0")
    count = uniform(np.maximum(counts + 1, 0))
    check_size([float(count)], span)
    offsets = builder.apply("mul", type, step, Value(np.arange(float(count))[None], INTEGER))
    return builder.apply("add", type, start, offsets, span=span)


def iterate(iterators: tuple[tree.Iterator, ...], scope: Scope) -> tuple[Scope, Shape]:
    """A scope with a row for each pass of these loops, and their lengths."""
    shape: Shape = ()
    for iterator in iterators:
        try:
            values = loop_values(iterator, scope)
        except NotUniform as uneven:
            raise NotUniform(_by_outer_row(uneven, math.prod(shape), iterator.span)) from None
        count, rows = values.shape[0], len(scope)
        scope = scope.repeated(count)
        scope.locals[iterator.name] = values.map(lambda d, n=rows: spread(d, n).reshape(-1, *d.shape[2:]))  # type: ignore[misc]
        shape += (count,)
        if not count:
            return scope, shape + (0,) * (len(iterators) - len(shape))
    return scope, shape


def enter_loop(loop: tree.For, scope: Scope) -> tuple[tree.Body, Scope]:
    """What the first iterator repeats, and a scope with a row for each pass. Later ranges may depend on it."""
    body = (replace(loop, iterators=loop.iterators[1:]),) if loop.iterators[1:] else loop.body
    return body, iterate(loop.iterators[:1], scope)[0]


def loop_values(iterator: tree.Iterator, scope: Scope) -> Term:
    if iterator.values is None:
        raise EqdslError("this loop has no range", iterator.span, f"write '{iterator.name} in 1:n'")
    values = evaluate(iterator.values, scope)
    if not values.shape:
        raise EqdslError("a loop needs a vector to run over", iterator.values.span, "write a range, such as 1:n")
    return values


def _by_outer_row(uneven: NotUniform, passes: int, span: Span) -> Any:
    keys = uneven.keys.reshape(len(uneven.keys) // passes, -1)
    if (keys == keys[0]).all():
        raise EqdslError("the rows of this array differ in size", span, "give every row the same length")
    return keys


def _comprehension(node: tree.Comprehension, scope: Scope) -> Term:
    # Modelica makes the last iterator the first dimension.
    inner, shape = iterate(node.iterators[::-1], scope)
    check_size(shape, node.span)
    if not len(inner):
        return Value(np.zeros((1, *shape)), INTEGER)
    try:
        items = gather_rows(inner, lambda part: evaluate(node.item, part), node.span)
    except NotUniform as uneven:
        raise NotUniform(_by_outer_row(uneven, math.prod(shape), node.span)) from None
    check_size([*shape, *items.shape], node.span)
    return items.map(lambda data: spread(data, len(inner)).reshape(len(scope), *shape, *data.shape[1:]))


def _array(node: tree.Array, scope: Scope) -> Term:
    if not node.items:
        return Value(np.zeros((1, 0)), INTEGER)
    return scope.builder.stack([evaluate(item, scope) for item in node.items], node.span)


def concatenate(terms: list[Term], axis: int, scope: Scope, span: Span) -> Term:
    others = {term.shape[:axis] + term.shape[axis + 1 :] for term in terms}
    if len(others) > 1 or any(not 0 <= axis < len(term.shape) for term in terms):
        sizes = " and ".join(map(describe, terms[:4]))
        raise EqdslError(f"wrong size: {sizes} cannot be joined", span, "match their other dimensions")
    terms = [term for term in terms if term.shape[axis]] or terms[:1]
    return scope.builder.combine(terms, lambda arrays: np.concatenate(arrays, axis + 1), span)


def _matrix(node: tree.Matrix, scope: Scope) -> Term:
    def block(item: tree.Expression) -> Term:
        return value(item, scope).map(lambda data: data.reshape(data.shape + (1,) * (3 - data.ndim)))

    rows = [concatenate([block(item) for item in row], 1, scope, node.span) for row in node.rows]
    return concatenate(rows, 0, scope, node.span)


def _rows(node: batches.Rows, scope: Scope) -> Term:
    terms = [evaluate(item, scope) for item in node.items]
    same_shape(terms, "these values", node.span)
    return scope.builder.combine(terms, np.concatenate, node.span, align=False)


def _end(node: tree.End, scope: Scope) -> Value:
    if scope.end is None:
        raise EqdslError("'end' is not inside a subscript", node.span, "check the brackets before it")
    return constant(scope.end, INTEGER)


def _refuse(node: tree.Expression, scope: Scope) -> Term:
    if isinstance(node, tree.Unsupported):
        raise unsupported(node.what, node.span)
    raise EqdslError("this is not a value", node.span, "write an array in braces, as in {1, 2}")


def without_events(scope: Scope) -> Scope:
    return replace(scope, events=False)


EVALUATORS: dict[type, Callable[[Any, Scope], Term]] = {
    tree.Literal: lambda node, scope: constant(node.value, LITERAL_TYPES[type(node.value)]),
    tree.Reference: lambda node, scope: references.evaluate(node, scope),
    tree.Call: lambda node, scope: functions.first_output(node, scope),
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
