"""Reads elements under subscripts that are known only during the run. Outside the array the result is NaN."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import Span
from eqdsl.flatten.refusals import unsupported
from eqdsl.flatten.state.scope import Scope
from eqdsl.flatten.values import BOOLEAN, INTEGER, STRING, Record, Term, Value, constant
from eqdsl.ir.arena import Variability
from eqdsl.ir.callees.element import BlockElement, Element

MAX_CHAIN = 16  # up to this many choices become nested conditions, which the structure stage sees through
MIN_BLOCK = 2000  # from this many parameters on, they are one operand


def pick(term: Term, subscripts: Mapping[int, Value], scope: Scope, span: Span) -> Term:
    """The term without the dimensions that have a subscript, which is given for each by its number."""
    if isinstance(term, Record):
        fields = {name: pick(field, subscripts, scope, span) for name, field in term.fields.items()}
        shape = tuple(size for axis, size in enumerate(term.shape) if axis not in subscripts)
        return term._replace(fields=fields, shape=shape)
    if term.type == STRING:
        raise unsupported("a varying subscript on text", span, "use an enumeration")
    if not term.data.size or math.prod(term.shape[axis] for axis in subscripts) <= MAX_CHAIN:
        for axis in sorted(subscripts, reverse=True):
            term = _by_conditions(term, subscripts[axis], axis, scope, span)
        return term
    return Value(_by_call(term, subscripts, scope, span), term.type, True)


def _by_conditions(array: Value, subscript: Value, axis: int, scope: Scope, span: Span) -> Value:
    result = Value(np.full((1, *array.shape[:axis], *array.shape[axis + 1 :]), np.nan), array.type)
    for position in range(array.shape[axis]):
        is_here = scope.algebra.apply("eq", BOOLEAN, subscript, constant(position + 1, INTEGER))
        element = array._replace(data=np.take(array.data, position, axis + 1))
        result = scope.algebra.apply("if", array.type, is_here, element, result, span=span)
    return result


def _by_call(array: Value, subscripts: Mapping[int, Value], scope: Scope, span: Span) -> Array:
    arena = scope.context.arena
    kept_axes = [axis for axis in range(len(array.shape)) if axis not in subscripts]
    kept_shape = [array.shape[axis] for axis in kept_axes]
    # Each operand has the rows, and then the dimensions that are kept.
    indices = {axis: value.data.reshape(-1, *[1] * len(kept_axes)) for axis, value in subscripts.items()}
    is_constant = not array.symbolic and len(array.data) == 1
    if is_constant or _is_block(array, scope):
        for axis, places in zip(kept_axes, np.indices(kept_shape), strict=True):
            indices[axis] = arena.numbers(places[np.newaxis] + 1.0)
        operands = [indices[axis] for axis in sorted(indices)]
        if is_constant:
            return arena.call(Element(array.shape, array.data.astype(float).tobytes()), operands, span=span)
        block = arena.block(array.data.ravel()[:1], array.data.size)
        return arena.call(BlockElement(array.shape), [*operands, block], span=span)
    shape = tuple(array.shape[axis] for axis in indices)
    entries = np.moveaxis(scope.algebra.nodes(array), [axis + 1 for axis in indices], range(len(shape)))
    entries = entries.reshape(math.prod(shape), len(array.data), *kept_shape)
    return arena.call(Element(shape), [*indices.values(), *entries], span=span)


def _is_block(array: Value, scope: Scope) -> bool:
    """Whether the array is many consecutive parameters."""
    if not array.symbolic or len(array.data) > 1 or array.data.size < MIN_BLOCK:
        return False
    nodes = array.data.ravel()
    symbols = scope.context.arena.symbol_of(nodes)
    is_consecutive = (np.diff(nodes) == 1).all() and (np.diff(symbols) == 1).all()
    return bool(is_consecutive and symbols[0] >= 0 and scope.algebra.variability(array) <= Variability.PARAMETER)
