"""The built-in functions that make, measure and rearrange arrays (Modelica 3.6, section 10.3)."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from eqdsl.base.diagnostics import Span, counted
from eqdsl.flatten.builtins.arguments import MANY, BuiltIn, Call
from eqdsl.flatten.evaluate import operators
from eqdsl.flatten.instances import static
from eqdsl.flatten.values import (
    INTEGER,
    ONE,
    REAL,
    STRING,
    ZERO,
    Shape,
    Term,
    Value,
    check_size,
    common_type,
    constant,
    describe,
    filled,
    same_shape,
)
from eqdsl.ir.arena import PLAIN_NUMBER
from eqdsl.syntax import tree


def _extreme(op: str, call: Call) -> Value:
    """min or max: of two values, or of all elements of one array."""
    values = [call.value(index) for index in range(len(call.nodes))]
    if len(values) == 1 and not values[0].shape:
        remedy = f"{op}(x) over a run is a result, for --select and --of; in a design, bound x by a free parameter"
        raise call.error(f"in a model, {op} needs an array or two values, not {describe(values[0])}", remedy)
    if len(values) == 1:
        return _reduced(op, values[0], call)
    same_shape([value for value in values if value.shape], "the arguments", call.span)
    type = common_type(values, call.span)
    if type == STRING:
        raise call.error(f"{op} needs numbers, not text")
    return call.apply(op, type, *values)


def _total(op: str, call: Call) -> Value:
    return _reduced(op, call.number(0), call)


def _reduced(op: str, terms: Value, call: Call) -> Value:
    """Over all dimensions of an array; but in `sum(x[i, :] for i in 1:n)` only over those of the iterators."""
    (node,) = call.nodes
    rank = len(terms.shape)
    if isinstance(node, tree.Comprehension) and not node.in_braces:
        rank = len(node.iterators)
    if not rank or terms.type == STRING:
        raise call.error(f"this needs an array of numbers, not {describe(terms)}")
    flat_shape = (len(terms.data), math.prod(terms.shape[:rank]), *terms.shape[rank:])
    along_last_axis = terms.map(lambda data: np.moveaxis(data.reshape(flat_shape), 1, -1))
    return call.scope.algebra.reduce(op, along_last_axis, call.span)


def _size(call: Call) -> Value:
    shape = call.term(0).shape
    if len(call.nodes) == 1:
        return Value(np.array([shape], float), INTEGER)
    (axis,) = call.shape(1)
    if not 1 <= axis <= len(shape):
        raise call.error(f"this array has {counted(len(shape), 'dimension')}, not {axis}")
    return constant(shape[axis - 1], INTEGER)


def _ndims(call: Call) -> Value:
    return constant(len(call.term(0).shape), INTEGER)


def _fill(call: Call) -> Term:
    return filled(call.term(0), call.shape(1), call.span)


def _filled_with(item: Value, call: Call) -> Term:
    return filled(item, call.shape(), call.span)


def identity_matrix(size: int, span: Span) -> Value:
    check_size([size, size], span)
    return Value(np.eye(size)[np.newaxis], INTEGER)


def _identity(call: Call) -> Value:
    (size,) = call.shape()
    return identity_matrix(size, call.span)


def _diagonal(call: Call) -> Value:
    vector = call.vector(0)
    return call.apply("mul", vector.type, identity_matrix(vector.shape[0], call.span), vector)


def _linspace(call: Call) -> Value:
    first = call.array(0, rank=0)
    last = call.array(1, rank=0)
    (count,) = call.shape(2)
    if count < 2:
        raise call.error("linspace needs at least 2 points")
    shares = call.scope.algebra.with_unit(Value(np.linspace(0, 1, count)[np.newaxis], REAL), PLAIN_NUMBER)
    width = operators.arithmetic("-", last, first, call.scope, call.span)
    return call.apply("add", REAL, first, call.apply("mul", REAL, width, shares))


def _array(call: Call) -> Term:
    first = call.nodes[0]
    if isinstance(first, tree.Comprehension) and not first.in_braces:
        return call.term(0)
    return call.scope.evaluate(tree.Array(call.span, call.nodes))


def _cat(call: Call) -> Term:
    terms = [call.term(index) for index in range(1, len(call.nodes))]
    axis = static.dimension(call.nodes[0], call.scope) - 1
    return call.scope.algebra.concatenate(terms, axis, call.span)


def _reshape(rank: int, call: Call) -> Value:
    """scalar(), vector() and matrix() drop or add dimensions of size 1."""
    value = call.value(0)
    size = math.prod(value.shape)
    shape: Shape = (*value.shape, 1, 1)[:rank]
    if rank == 1:
        shape = (size,)
    if math.prod(shape) != size or sum(length > 1 for length in value.shape) > rank:
        raise call.error(f"{describe(value)} has too many dimensions for this")
    return value.map(lambda data: data.reshape(len(data), *shape))


def _transpose(call: Call) -> Term:
    term = call.term(0)
    if len(term.shape) < 2:
        raise call.error(f"transpose needs a matrix, not {describe(term)}")
    return term.map(lambda data: data.swapaxes(1, 2))


def _symmetric(call: Call) -> Value:
    """The upper triangle, mirrored."""
    matrix = call.array(0, rank=2)
    if matrix.shape[0] != matrix.shape[1]:
        raise call.error(f"symmetric needs a square matrix, not {describe(matrix)}")
    is_lower = np.tri(matrix.shape[0], dtype=bool)
    return matrix.map(lambda data: np.where(is_lower, data.swapaxes(1, 2), data))


def _cross(call: Call) -> Value:
    left, right = call.numbers()
    if (left.shape, right.shape) != ((3,), (3,)):
        raise call.error("cross needs two vectors of size 3")
    following = [1, 2, 0]
    preceding = [2, 0, 1]
    forward = call.apply("mul", REAL, left.at(following), right.at(preceding))
    backward = call.apply("mul", REAL, left.at(preceding), right.at(following))
    return call.apply("sub", REAL, forward, backward)


def _skew(call: Call) -> Value:
    vector = call.vector(0)
    if vector.shape != (3,):
        raise call.error("skew needs a vector of size 3")
    signs = Value(np.array([[[0.0, -1, 1], [1, 0, -1], [-1, 1, 0]]]), INTEGER)
    return call.apply("mul", REAL, signs, vector.at([[0, 2, 1], [2, 0, 0], [1, 0, 0]]))


def _outer_product(call: Call) -> Value:
    return call.apply("mul", REAL, call.vector(0), call.vector(1).at(np.newaxis))


ARRAY_FUNCTIONS = {
    "min": BuiltIn(partial(_extreme, "min"), 1, 2),
    "max": BuiltIn(partial(_extreme, "max"), 1, 2),
    "sum": BuiltIn(partial(_total, "add"), 1, 1),
    "product": BuiltIn(partial(_total, "mul"), 1, 1),
    "size": BuiltIn(_size, 1, 2),
    "ndims": BuiltIn(_ndims, 1, 1),
    "fill": BuiltIn(_fill, 2, MANY),
    "zeros": BuiltIn(partial(_filled_with, ZERO), 1, MANY),
    "ones": BuiltIn(partial(_filled_with, ONE), 1, MANY),
    "identity": BuiltIn(_identity, 1, 1),
    "diagonal": BuiltIn(_diagonal, 1, 1),
    "linspace": BuiltIn(_linspace, 3, 3),
    "array": BuiltIn(_array, 1, MANY),
    "cat": BuiltIn(_cat, 2, MANY),
    "scalar": BuiltIn(partial(_reshape, 0), 1, 1),
    "vector": BuiltIn(partial(_reshape, 1), 1, 1),
    "matrix": BuiltIn(partial(_reshape, 2), 1, 1),
    "transpose": BuiltIn(_transpose, 1, 1),
    "symmetric": BuiltIn(_symmetric, 1, 1),
    "cross": BuiltIn(_cross, 2, 2),
    "skew": BuiltIn(_skew, 1, 1),
    "outerProduct": BuiltIn(_outer_product, 2, 2),
}
