"""Modelica's built-in functions that make, measure and rearrange arrays."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from eqdsl.base.diagnostics import counted
from eqdsl.flatten.builtins.arguments import MANY, BuiltIn, Call
from eqdsl.flatten.evaluate import expressions, operators
from eqdsl.flatten.instances import static
from eqdsl.flatten.values import (
    INTEGER,
    REAL,
    STRING,
    Term,
    Value,
    check_size,
    common_type,
    constant,
    describe,
    filled,
    numeric,
    same_shape,
)
from eqdsl.ir.arena import PLAIN_NUMBER
from eqdsl.syntax import tree


def _reduction(op: str, call: Call) -> Value:
    if len(call.nodes) == 2:
        values = [call.value(0), call.value(1)]
        same_shape([value for value in values if value.shape], "the arguments", call.span)
        return call.apply(op, common_type(values, call.span), *values)
    terms = call.value(0) if op in ("min", "max") else call.number(0)
    node = call.nodes[0]
    rank = len(node.iterators) if isinstance(node, tree.Comprehension) else len(terms.shape)
    if not rank or terms.type == STRING:
        raise call.error(f"this needs an array of numbers, not {describe(terms)}")
    flat = (len(terms.data), math.prod(terms.shape[:rank]), *terms.shape[rank:])
    return operators.total(op, terms.map(lambda d: np.moveaxis(d.reshape(flat), 1, -1)), call.scope, call.span)


def _size(call: Call) -> Value:
    shape = call.term(0).shape
    if len(call.nodes) == 1:
        return Value(np.array([shape], float), INTEGER)
    (axis,) = call.shape(1)
    if not 1 <= axis <= len(shape):
        raise call.error(f"this array has {counted(len(shape), 'dimension')}, not {axis}")
    return constant(shape[axis - 1], INTEGER)


def _identity(size: int, call: Call) -> Value:
    check_size([size, size], call.span)
    return Value(np.eye(size)[None], INTEGER)


def _diagonal(call: Call) -> Value:
    vector = numeric(call.array(0, 1), call.span)
    return call.apply("mul", vector.type, _identity(vector.shape[0], call), vector)


def _linspace(call: Call) -> Value:
    first, last, (count,) = call.array(0, 0), call.array(1, 0), call.shape(2)
    if count < 2:
        raise call.error("linspace needs at least 2 points")
    share = Value(call.scope.algebra.nodes(Value(np.linspace(0, 1, count)[None], REAL)), REAL, True)
    share = share._replace(data=call.scope.context.arena.with_unit(share.data, PLAIN_NUMBER))
    width = operators.arithmetic("-", last, first, call.scope, call.span)
    return call.apply("add", REAL, first, call.apply("mul", REAL, width, share))


def _reshape(rank: int, call: Call) -> Value:
    """scalar(), vector() and matrix() drop or add dimensions of size 1."""
    value = call.value(0)
    size = math.prod(value.shape)
    shape = ((), (size,), (*value.shape, 1, 1)[:2])[rank]
    if math.prod(shape) != size or (rank == 1 and sum(n > 1 for n in value.shape) > 1):
        raise call.error(f"{describe(value)} has too many dimensions for this")
    return value.map(lambda data: data.reshape(len(data), *shape))


def _transpose(call: Call) -> Term:
    term = call.term(0)
    if len(term.shape) < 2:
        raise call.error(f"transpose needs a matrix, not {describe(term)}")
    return term.map(lambda data: data.swapaxes(1, 2))


def _cross(call: Call) -> Value:
    a, b = call.numbers()
    if (a.shape, b.shape) != ((3,), (3,)):
        raise call.error("cross needs two vectors of size 3")

    def product(first: list[int], second: list[int]) -> Value:
        return call.apply("mul", REAL, a.map(lambda data: data[:, first]), b.map(lambda data: data[:, second]))

    return call.apply("sub", REAL, product([1, 2, 0], [2, 0, 1]), product([2, 0, 1], [1, 2, 0]))


def _skew(call: Call) -> Value:
    vector = numeric(call.array(0, 1), call.span)
    if vector.shape != (3,):
        raise call.error("skew needs a vector of size 3")
    signs = Value(np.array([[[0.0, -1, 1], [1, 0, -1], [-1, 1, 0]]]), INTEGER)
    return call.apply("mul", REAL, signs, vector.map(lambda data: data[:, [[0, 2, 1], [2, 0, 0], [1, 0, 0]]]))


def _symmetric(call: Call) -> Value:
    matrix = call.array(0, 2)
    if matrix.shape[0] != matrix.shape[1]:
        raise call.error(f"symmetric needs a square matrix, not {describe(matrix)}")
    return matrix.map(lambda data: np.where(np.tri(matrix.shape[0], dtype=bool), data.swapaxes(1, 2), data))


def _outer_product(call: Call) -> Value:
    return call.apply("mul", REAL, call.array(0, 1), call.array(1, 1).map(lambda data: data[:, None]))


def _as_array(call: Call) -> tree.Expression:
    return call.nodes[0] if isinstance(call.nodes[0], tree.Comprehension) else tree.Array(call.span, call.nodes)


def _cat(call: Call) -> Term:
    terms = [call.term(index) for index in range(1, len(call.nodes))]
    return expressions.concatenate(terms, static.dimension(call.nodes[0], call.scope) - 1, call.scope, call.span)


ARRAY_BUILT_INS: dict[str, BuiltIn] = {
    "min": (1, 2, partial(_reduction, "min")),
    "max": (1, 2, partial(_reduction, "max")),
    "sum": (1, 1, partial(_reduction, "add")),
    "product": (1, 1, partial(_reduction, "mul")),
    "size": (1, 2, _size),
    "ndims": (1, 1, lambda call: constant(len(call.term(0).shape), INTEGER)),
    "fill": (2, MANY, lambda call: filled(call.term(0), call.shape(1), call.span)),
    "zeros": (1, MANY, lambda call: filled(constant(0, INTEGER), call.shape(), call.span)),
    "ones": (1, MANY, lambda call: filled(constant(1, INTEGER), call.shape(), call.span)),
    "identity": (1, 1, lambda call: _identity(call.shape()[0], call)),
    "diagonal": (1, 1, _diagonal),
    "linspace": (3, 3, _linspace),
    "array": (1, MANY, lambda call: call.scope.evaluate(_as_array(call))),
    "cat": (2, MANY, _cat),
    "scalar": (1, 1, partial(_reshape, 0)),
    "vector": (1, 1, partial(_reshape, 1)),
    "matrix": (1, 1, partial(_reshape, 2)),
    "transpose": (1, 1, _transpose),
    "symmetric": (1, 1, _symmetric),
    "cross": (2, 2, _cross),
    "skew": (1, 1, _skew),
    "outerProduct": (2, 2, _outer_product),
}
