"""Parameter values that flattening itself needs: sizes, subscripts and conditions.

Each use is recorded as a decision. New parameter values need a new compilation only if they break one.
"""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, Span, listing
from eqdsl.flatten import bindings
from eqdsl.flatten.scope import Builder, Scope
from eqdsl.flatten.values import REAL, Value
from eqdsl.ir.arena import NUMBER, OPS, SYMBOL, Variability
from eqdsl.ir.expressions import OPERATIONS

MANY_NODES = 16  # from here on it pays to find their templates


def numbers(value: Value, scope: Scope, span: Span | None, what: str) -> Array:
    if not value.symbolic:
        results = value.data
    elif (variability := scope.builder.variability(value)) > Variability.PARAMETER:
        raise EqdslError(f"{what} must be known before the run starts", span, "use only parameters and constants")
    else:
        results = peek(scope.builder, value)
        if variability == Variability.PARAMETER:
            scope.builder.decisions.append((value.data.ravel(), results.ravel()))
    if not np.isfinite(results).all():
        raise EqdslError(f"{what} is not a finite number", span, "check the values that it is made of")
    return results


def peek(builder: Builder, value: Value) -> Array:
    """The numbers, without a decision on any Real parameter. Other parameters that are read stay fixed."""
    if not value.symbolic:
        return value.data
    nodes = value.data.ravel()
    if len(nodes) < MANY_NODES:
        return _each(builder, nodes).reshape(value.data.shape)
    results = np.empty(len(nodes))
    for positions, expr, leaves in builder.arena.templates(nodes):
        results[positions] = expr.evaluate([_column(builder, column) for column in leaves.T])
    return results.reshape(value.data.shape)


def _column(builder: Builder, leaves: Array) -> Array:
    if builder.arena.op[leaves[0]] == NUMBER:
        return builder.arena.number[leaves]
    leaf = builder.leaf_of(builder.arena.operands.item(leaves[0], 0))
    offsets = builder.arena.operands[leaves, 0] - leaf.variable.first
    value = bindings.parameter_value(builder, leaf)
    if not value.symbolic and 0 <= offsets.min() <= offsets.max() < leaf.variable.size:
        numbers = value.data.ravel()[offsets % value.data.size]
        if leaf.type != REAL:
            builder.decisions.append((leaves, numbers))
        return numbers
    distinct, which = np.unique(leaves, return_inverse=True)
    return _each(builder, distinct)[which]


def _each(builder: Builder, nodes: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.array([_evaluate(builder, node) for node in nodes.tolist()], float)


def _evaluate(builder: Builder, root: int) -> float:
    """Depth first with a stack of its own, since parameters may depend on one another in a long chain."""
    arena, known = builder.arena, builder.known
    stack, under_way = [root], dict[int, list[int]]()
    while stack:
        node = stack[-1]
        code = arena.op.item(node)
        if node in known:
            stack.pop()
        elif code == NUMBER:
            known[node] = arena.number.item(node)
        elif node not in under_way:
            operands = [_definition(builder, node)] if code == SYMBOL else arena.operands_of(node)
            under_way[node] = operands
            if again := under_way.keys() & operands:
                path = list(under_way)
                raise _cycle(builder, path[path.index(again.pop()) :])
            stack += operands
        else:
            values = [known[operand] for operand in under_way.pop(node)]
            known[node] = values[0] if code == SYMBOL else float(OPERATIONS.get(OPS[code], np.zeros_like)(*values))
            if code == SYMBOL and arena.variability.item(node) == Variability.COUNT:
                builder.decisions.append((np.array([node]), np.array(values)))
    return known[root]


def _definition(builder: Builder, node: int) -> int:
    symbol = builder.arena.operands.item(node, 0)
    leaf = builder.leaf_of(symbol)
    value = bindings.parameter_value(builder, leaf)
    item = value.data.flat[(symbol - leaf.variable.first) % value.data.size]
    if value.symbolic and builder.arena.variability[item] > Variability.PARAMETER:
        message = f"'{leaf.variable.key}' decides the model's structure, so it must be known before the run starts"
        raise EqdslError(message, leaf.variable.span, "use only parameters and constants in its value")
    return int(item) if value.symbolic else builder.arena.numbers(np.array([item])).item()


def _cycle(builder: Builder, nodes: list[int]) -> EqdslError:
    symbols = [symbol for symbol in builder.arena.symbol_of(np.array(nodes)).tolist() if symbol >= 0]
    variables = [builder.leaf_of(symbol).variable for symbol in symbols]
    message = f"parameter cycle: {listing([variable.key for variable in variables])} depend on one another"
    if len(variables) == 1:
        message = f"parameter cycle: '{variables[0].key}' is defined through itself"
    return EqdslError(message, variables[0].span, "give one of them a value of its own")
