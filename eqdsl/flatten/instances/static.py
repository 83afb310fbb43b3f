"""Parameter values that flattening itself needs: sizes, subscripts and conditions.

Each use is recorded as a decision. New parameter values need a new compilation only if they break one.
"""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError, Span, listing
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import BOOLEAN, INTEGER, Value, check_size, describe, uniform
from eqdsl.ir.arena import NUMBER, OPS, SYMBOL, Variability
from eqdsl.ir.expressions import OPERATIONS
from eqdsl.syntax import tree

MANY_NODES = 16  # from here on it pays to find their templates


def numbers(value: Value, scope: Scope, span: Span | None, what: str) -> Array:
    if not value.symbolic:
        results = value.data
    elif (variability := scope.algebra.variability(value)) > Variability.PARAMETER:
        raise EqdslError(f"{what} must be known before the run starts", span, "use only parameters and constants")
    else:
        results = peek(scope.context, value)
        if variability == Variability.PARAMETER:
            scope.context.parameters.decisions.append((value.data.ravel(), results.ravel()))
    if not np.isfinite(results).all():
        raise EqdslError(f"{what} is not a finite number", span, "check the values that it is made of")
    return results


def peek(context: Context, value: Value) -> Array:
    """The numbers, without a decision on any Real parameter. Other parameters that are read stay fixed."""
    if not value.symbolic:
        return value.data
    nodes = value.data.ravel()
    if len(nodes) < MANY_NODES:
        return _each(context, nodes).reshape(value.data.shape)
    results = np.empty(len(nodes))
    for positions, expr, leaves in context.arena.templates(nodes):
        results[positions] = expr.evaluate([_column(context, column) for column in leaves.T])
    return results.reshape(value.data.shape)


def _column(context: Context, leaves: Array) -> Array:
    if context.arena.op[leaves[0]] == NUMBER:
        return context.arena.number[leaves]
    leaf = context.symbols.leaf_of(context.arena.operands.item(leaves[0], 0))
    offsets = context.arena.operands[leaves, 0] - leaf.variable.first
    value = context.evaluator.parameter_value(context, leaf)
    if not value.symbolic and 0 <= offsets.min() <= offsets.max() < leaf.variable.size:
        numbers = value.data.ravel()[offsets % value.data.size]
        if context.arena.variability[leaves[0]] == Variability.COUNT:
            context.parameters.decisions.append((leaves, numbers))
        return numbers
    distinct, which = np.unique(leaves, return_inverse=True)
    return _each(context, distinct)[which]


def _each(context: Context, nodes: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.array([_evaluate(context, node) for node in nodes.tolist()], float)


def _evaluate(context: Context, root: int) -> float:
    """Depth first with a stack of its own, since parameters may depend on one another in a long chain."""
    arena, known = context.arena, context.parameters.known
    stack, under_way = [root], dict[int, list[int]]()
    while stack:
        node = stack[-1]
        code = arena.op.item(node)
        if node in known:
            stack.pop()
        elif code == NUMBER:
            known[node] = arena.number.item(node)
        elif node not in under_way:
            operands = [_definition(context, node)] if code == SYMBOL else arena.operands_of(node)
            under_way[node] = operands
            if again := under_way.keys() & operands:
                path = list(under_way)
                raise _cycle(context, path[path.index(again.pop()) :])
            stack += operands
        else:
            values = [known[operand] for operand in under_way.pop(node)]
            known[node] = values[0] if code == SYMBOL else float(OPERATIONS.get(OPS[code], np.zeros_like)(*values))
            if code == SYMBOL and arena.variability.item(node) == Variability.COUNT:
                context.parameters.decisions.append((np.array([node]), np.array(values)))
    return known[root]


def _definition(context: Context, node: int) -> int:
    symbol = context.arena.operands.item(node, 0)
    leaf = context.symbols.leaf_of(symbol)
    value = context.evaluator.parameter_value(context, leaf)
    item = value.data.flat[(symbol - leaf.variable.first) % value.data.size]
    if value.symbolic and context.arena.variability[item] > Variability.PARAMETER:
        message = f"'{leaf.variable.key}' decides the model's structure, so it must be known before the run starts"
        raise EqdslError(message, leaf.variable.span, "use only parameters and constants in its value")
    return int(item) if value.symbolic else context.arena.numbers(np.array([item])).item()


def _cycle(context: Context, nodes: list[int]) -> EqdslError:
    symbols = [symbol for symbol in context.arena.symbol_of(np.array(nodes)).tolist() if symbol >= 0]
    variables = [context.symbols.leaf_of(symbol).variable for symbol in symbols]
    message = f"parameter cycle: {listing([variable.key for variable in variables])} depend on one another"
    if len(variables) == 1:
        message = f"parameter cycle: '{variables[0].key}' is defined through itself"
    return EqdslError(message, variables[0].span, "give one of them a value of its own")


def decided(test: Value, scope: Scope, span: Span, up_to: Variability = Variability.COUNT) -> bool | None:
    """The condition's truth, if it is settled while compiling."""
    if scope.algebra.variability(test) > up_to:
        return None
    return bool(uniform(numbers(test, scope, span, "this condition")))


def dimension(node: tree.Expression, scope: Scope) -> int:
    size = scope.value(node)
    if size.shape and (size.type.literals or size.type == BOOLEAN):
        return size.shape[0]
    if size.type != INTEGER or size.shape:
        raise EqdslError(
            f"a size must be Integer, not {describe(size)}", node.span, "use a whole number, or integer(...)"
        )
    count = float(uniform(numbers(size, scope, node.span, "a size")))
    if not count >= 0:
        raise EqdslError(f"this size is {count:.0f}", node.span, "a size must be 0 or more")
    check_size([count], node.span)
    return int(count)
