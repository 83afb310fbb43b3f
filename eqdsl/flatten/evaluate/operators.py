"""Arithmetic, comparisons and logic on values, with the rules for their types and sizes."""

from __future__ import annotations

import itertools
import math

import numpy as np

from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.evaluate import events
from eqdsl.flatten.instances import static
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.text import depends_on_run
from eqdsl.flatten.values import (
    BOOLEAN,
    INTEGER,
    REAL,
    STRING,
    Value,
    check_size,
    common_type,
    constant,
    describe,
    numeric,
    plain,
    same_shape,
    uniform,
)
from eqdsl.ir.arena import Variability
from eqdsl.syntax import tree

ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow"}


LONG_SUM = 50


def unary(node: tree.Unary, scope: Scope) -> Value:
    if node.operator == "not":
        return scope.algebra.negate(scope.condition(node.operand, max_rank=1))
    operand = scope.number(node.operand)
    return operand if "+" in node.operator else scope.algebra.apply("neg", operand.type, operand, span=node.span)


def binary(node: tree.Binary, scope: Scope) -> Value:
    chain = [node]  # a long sum leans left, and is walked without recursion
    while isinstance(chain[-1].left, tree.Binary):
        chain.append(chain[-1].left)
    left = scope.value(chain[-1].left)
    for is_sum, run in itertools.groupby(reversed(chain), lambda link: link.operator in ("+", "-")):
        links = list(run)
        if is_sum and len(links) > LONG_SUM and left.type != STRING:
            left = _long_sum(left, links, scope)
        else:
            for link in links:
                left = _operation(link, left, scope)
    return left


def _operation(node: tree.Binary, left: Value, scope: Scope) -> Value:
    if node.operator in ("and", "or"):
        return _logical(node, left, scope)
    operation = arithmetic if node.operator[-1] in ARITHMETIC else compare
    return operation(node.operator, left, scope.value(node.right), scope, node.span)


def _long_sum(first: Value, links: list[tree.Binary], scope: Scope) -> Value:
    """Added by halves, so that no later stage meets a deep graph."""
    span = links[-1].span
    terms = [
        numeric(first, span),
        *(unary(tree.Unary(k.span, k.operator, k.right), scope) for k in links),
    ]
    same_shape(terms, "the terms of this sum", span)
    return total(
        "add",
        plain(scope.algebra.stack(terms, span), span).map(lambda d: np.moveaxis(d, 1, -1)),
        scope,
        span,
    )


def _logical(node: tree.Binary, left: Value, scope: Scope) -> Value:
    if left.type != BOOLEAN:
        raise EqdslError(f"'{node.operator}' needs Booleans, not {describe(left)}", node.left.span, "compare first")
    # `i > 1 and x[i - 1] > 0` must not read x[0].
    if not left.shape and static.decided(left, scope, node.span) == (node.operator == "or"):
        return constant(node.operator == "or", BOOLEAN)
    right = scope.condition(node.right, max_rank=1)
    same_shape([left, right], "the operands", node.span)
    if not right.shape and static.decided(right, scope, node.span) == (node.operator == "or"):
        return constant(node.operator == "or", BOOLEAN)
    return scope.algebra.apply(node.operator, BOOLEAN, left, right, span=node.span)


def compare(operator: str, left: Value, right: Value, scope: Scope, span: Span) -> Value:
    context, type = scope.context, common_type([left, right], span)
    if left.shape or right.shape:
        raise EqdslError("arrays cannot be compared", span, "compare their elements, or their min or max")
    if type == STRING and (depends_on_run(left) or depends_on_run(right)):
        raise unsupported("comparing text that depends on a Real or on the run", span, "compare the numbers")
    if operator in (">", ">="):
        left, right = right, left
    op = {"<": "lt", ">": "lt", "<=": "le", ">=": "le"}.get(operator, "eq")
    result = context.algebra.apply(op, BOOLEAN, left, right, span=span)
    if scope.events and type == REAL and context.algebra.variability(result) == Variability.CONTINUOUS:
        if op == "eq":
            raise EqdslError("a varying Real is never reliably equal to a value", span, "use <, <=, > or >=")
        result = events.hold(result, scope, span)
    return context.algebra.negate(result) if operator == "<>" else result


def arithmetic(operator: str, left: Value, right: Value, scope: Scope, span: Span) -> Value:
    if operator == "+" and left.type == right.type == STRING:
        check_size([sum(max(map(len, side.data.flat), default=0) for side in (left, right))], span)
        return Value(left.data + right.data, STRING)
    op = ARITHMETIC[operator[-1]]
    type = common_type([numeric(left, span), numeric(right, span)], span)
    if operator == "*" and left.shape and right.shape:
        return _matrix_product(left, right, scope, span)
    if operator == "^" and len(left.shape) == 2 and right.type == INTEGER and not right.shape:
        return _matrix_power(left, right, scope, span)
    if operator in ("+", "-") or (left.shape and right.shape):
        same_shape([left, right], f"the operands of '{operator}'", span)
    if (operator in ("/", "^") and right.shape) or (operator == "^" and left.shape):
        raise EqdslError(f"'{operator}' does not take this array", span, f"write .{operator} to work on each element")
    if op == "pow" and right.type == REAL:
        left = events.overshoot_safe(left, right, scope)
    return scope.algebra.apply(op, REAL if op in ("div", "pow") else type, left, right, span=span)


def _matrix_product(left: Value, right: Value, scope: Scope, span: Span) -> Value:
    if left.shape[-1] != right.shape[0] or len(left.shape) > 2 or len(right.shape) > 2:
        message = f"wrong size: {describe(left)} cannot multiply {describe(right)}"
        raise EqdslError(message, span, "match the inner sizes, or write .* to multiply element by element")
    type = common_type([left, right], span)
    rows = left.map(lambda data: data[..., None, :] if len(right.shape) == 2 else data)
    columns = right.map(
        lambda data: np.moveaxis(data, 1, -1)[:, None] if len(left.shape) == 2 else np.moveaxis(data, 1, -1)
    )
    return total("add", scope.algebra.apply("mul", type, rows, columns, span=span), scope, span)


def _matrix_power(matrix: Value, exponent: Value, scope: Scope, span: Span) -> Value:
    power = int(uniform(static.numbers(exponent, scope, span, "the power of a matrix")))
    if power < 0 or matrix.shape[0] != matrix.shape[1]:
        raise EqdslError("'^' needs a square matrix and a power of 0 or more", span, "write .^ for each element")
    result = None
    for bit in bin(power)[2:]:
        result = result and _matrix_product(result, result, scope, span)
        if bit == "1":
            result = _matrix_product(result, matrix, scope, span) if result else matrix
    return result or Value(np.eye(matrix.shape[0])[None], matrix.type)


def total(op: str, terms: Value, scope: Scope, span: Span) -> Value:
    """Reduces the last axis."""
    if terms.shape[-1]:
        return scope.algebra.reduce(op, terms, span)
    neutral = {"add": 0, "mul": 1, "min": math.inf, "max": -math.inf}[op]
    return Value(np.full((1, *terms.shape[:-1]), float(neutral)), terms.type)
