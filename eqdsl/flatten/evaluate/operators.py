"""Arithmetic, comparisons and logic on values, with the rules for their types and sizes."""

from __future__ import annotations

import itertools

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
    MAX_DIMENSIONS,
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
    with_rank,
)
from eqdsl.ir.arena import Variability
from eqdsl.syntax import tree

ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow"}  # each may also have a dot before it
COMPARISONS = {"<": "lt", ">": "lt", "<=": "le", ">=": "le", "==": "eq", "<>": "eq"}
LONG_SUM = 50  # terms, from which on a sum is added by halves


def unary(node: tree.Unary, scope: Scope) -> Value:
    if node.operator == "not":
        return scope.algebra.negate(scope.condition(node.operand, MAX_DIMENSIONS))
    operand = scope.number(node.operand)
    if node.operator in ("+", ".+"):
        return operand
    return scope.algebra.apply("neg", operand.type, operand, span=node.span)


def binary(node: tree.Binary, scope: Scope) -> Value:
    """A long sum is a deep tree, so the left side is walked without recursion."""
    chain = node.chain()
    left = scope.value(chain[0].left)
    for is_sum, group in itertools.groupby(chain, lambda link: link.operator in ("+", "-")):
        links = list(group)
        if is_sum and len(links) > LONG_SUM and left.type != STRING:
            left = _long_sum(left, links, scope)
            continue
        for link in links:
            left = _operation(link, left, scope)
    return left


def _operation(node: tree.Binary, left: Value, scope: Scope) -> Value:
    if node.operator in ("and", "or"):
        return _logical(node, left, scope)
    right = scope.value(node.right)
    if node.operator in COMPARISONS:
        return compare(node.operator, left, right, scope, node.span)
    return arithmetic(node.operator, left, right, scope, node.span)


def _long_sum(first: Value, links: list[tree.Binary], scope: Scope) -> Value:
    """Added by halves, so that no later stage meets a deep graph."""
    span = links[-1].span
    terms = [numeric(first, span)]
    terms += [unary(tree.Unary(link.span, link.operator, link.right), scope) for link in links]
    same_shape(terms, "the terms of this sum", span)
    stacked = plain(scope.algebra.stack(terms, span), span)
    return scope.algebra.reduce("add", stacked.map(lambda data: np.moveaxis(data, 1, -1)), span)


def _logical(node: tree.Binary, left: Value, scope: Scope) -> Value:
    if left.type != BOOLEAN:
        raise EqdslError(f"'{node.operator}' needs Booleans, not {describe(left)}", node.left.span, "compare first")
    deciding = node.operator == "or"  # the truth with which one operand settles the result

    def settles(operand: Value) -> bool:
        return not operand.shape and static.decided(operand, scope, node.span) == deciding

    if settles(left):  # `i > 1 and x[i - 1] > 0` must not read x[0]
        return constant(deciding, BOOLEAN)
    if left.symbolic and not left.shape and _has_subscripts(node.right):  # nor check x[k] in `k <= n and x[k] > 0`
        scope = scope.under(scope.algebra.negate(left) if deciding else left)
    right = scope.condition(node.right, MAX_DIMENSIONS)
    same_shape([left, right], "the operands", node.span)
    if settles(right):
        return constant(deciding, BOOLEAN)
    return scope.algebra.apply(node.operator, BOOLEAN, left, right, span=node.span)


def _has_subscripts(node: tree.Expression) -> bool:
    return any(isinstance(each, tree.Part | tree.Subscripted) and each.subscripts for each in tree.walk(node))


def compare(operator: str, left: Value, right: Value, scope: Scope, span: Span) -> Value:
    type = common_type([left, right], span)
    if left.shape or right.shape:
        raise EqdslError("arrays cannot be compared", span, "compare their elements, or their min or max")
    if type == STRING and (depends_on_run(left) or depends_on_run(right)):
        raise unsupported("comparing text that depends on a Real or on the run", span, "compare the numbers")
    op = COMPARISONS[operator]
    operands = (right, left) if operator in (">", ">=") else (left, right)
    result = scope.algebra.apply(op, BOOLEAN, *operands, span=span)
    if scope.events and type == REAL and scope.algebra.variability(result) == Variability.CONTINUOUS:
        if op == "eq":
            raise EqdslError("a varying Real is never reliably equal to a value", span, "use <, <=, > or >=")
        result = events.hold(result, scope, span)
    if operator == "<>":
        return scope.algebra.negate(result)
    return result


def arithmetic(operator: str, left: Value, right: Value, scope: Scope, span: Span) -> Value:
    op = ARITHMETIC[operator.removeprefix(".")]
    if op == "add" and left.type == right.type == STRING:
        return _concatenated(left, right, span)
    type = common_type([numeric(left, span), numeric(right, span)], span)
    if operator == "*" and left.shape and right.shape:
        return matrix_product(left, right, scope, span)
    if operator == "^" and len(left.shape) == 2 and right.type == INTEGER and not right.shape:
        return _matrix_power(left, right, scope, span)
    if operator in ("+", "-") or (left.shape and right.shape):
        same_shape([left, right], f"the operands of '{operator}'", span)
    if (operator in ("/", "^") and right.shape) or (operator == "^" and left.shape):
        raise EqdslError(f"'{operator}' does not take this array", span, f"write .{operator} to work on each element")
    if op == "pow" and right.type == REAL:
        left = events.overshoot_safe(left, right, scope)
    if op in ("div", "pow"):
        type = REAL
    return scope.algebra.apply(op, type, left, right, span=span)


def _concatenated(left: Value, right: Value, span: Span) -> Value:
    same_shape([side for side in (left, right) if side.shape], "the operands of '+'", span)
    longest = sum(max(map(len, side.data.flat), default=0) for side in (left, right))
    check_size([longest], span)
    rank = max(left.data.ndim, right.data.ndim)
    return Value(with_rank(left.data, rank) + with_rank(right.data, rank), STRING)


def matrix_product(left: Value, right: Value, scope: Scope, span: Span) -> Value:
    """Of matrices or vectors. The products are laid out with the shared dimension last, and summed over it."""
    if left.shape[-1] != right.shape[0] or len(left.shape) > 2 or len(right.shape) > 2:
        message = f"wrong size: {describe(left)} cannot multiply {describe(right)}"
        raise EqdslError(message, span, "match the inner sizes, or write .* to multiply element by element")
    rows = left
    columns = right.map(lambda data: np.moveaxis(data, 1, -1))
    if len(right.shape) == 2:
        rows = rows.map(lambda data: data[..., np.newaxis, :])
    if len(left.shape) == 2:
        columns = columns.map(lambda data: data[:, np.newaxis])
    products = scope.algebra.apply("mul", common_type([left, right], span), rows, columns, span=span)
    return scope.algebra.reduce("add", products, span)


def _matrix_power(matrix: Value, exponent: Value, scope: Scope, span: Span) -> Value:
    """By repeated squaring."""
    power = int(uniform(static.numbers(exponent, scope, span, "the power of a matrix")))
    if power < 0 or matrix.shape[0] != matrix.shape[1]:
        raise EqdslError("'^' needs a square matrix and a power of 0 or more", span, "write .^ for each element")
    if power == 0:
        return Value(np.eye(matrix.shape[0])[np.newaxis], matrix.type)
    result = matrix
    for bit in f"{power:b}"[1:]:
        result = matrix_product(result, result, scope, span)
        if bit == "1":
            result = matrix_product(result, matrix, scope, span)
    return result
