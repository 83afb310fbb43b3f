"""Parameter values that flattening itself needs: sizes, subscripts and conditions.

Each use is recorded as a decision. New parameter values need a new compilation only if they break one.
"""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Array, Values
from eqdsl.base.diagnostics import EqdslError, Span, listing
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.values import BOOLEAN, INTEGER, Value, check_size, describe, uniform
from eqdsl.ir.arena import NUMBER, SYMBOL, Nodes, Variability
from eqdsl.syntax import tree

MANY_NODES = 16  # from here on it pays to find their templates


def numbers(value: Value, scope: Scope, span: Span | None, what: str) -> Array:
    """The numbers of a value on which the model's structure depends."""
    variability = scope.algebra.variability(value)
    if variability > Variability.PARAMETER:
        raise EqdslError(f"{what} must be known before the run starts", span, "use only parameters and constants")
    results = peek(scope.context, value)
    if variability == Variability.PARAMETER:
        scope.context.parameters.decisions.append((value.data.ravel(), results.ravel()))
    if not np.isfinite(results).all():
        raise EqdslError(f"{what} is not a finite number", span, "check the values that it is made of")
    return results


def decided(test: Value, scope: Scope, span: Span, up_to: Variability = Variability.COUNT) -> bool | None:
    """The condition's truth, if it is settled while compiling: that is, if its variability is `up_to` or less."""
    if scope.algebra.variability(test) > up_to:
        return None
    return bool(uniform(numbers(test, scope, span, "this condition")))


def dimension(node: tree.Expression, scope: Scope) -> int:
    """The length of one dimension: a whole number, or the name of an enumeration or of Boolean."""
    size = scope.value(node)
    if size.shape and (size.type.literals or size.type == BOOLEAN):
        return size.shape[0]
    if size.type != INTEGER or size.shape:
        remedy = "use a whole number, or integer(...)"
        raise EqdslError(f"a size must be Integer, not {describe(size)}", node.span, remedy)
    count = float(uniform(numbers(size, scope, node.span, "a size")))
    if count < 0:
        raise EqdslError(f"this size is {count:.0f}", node.span, "a size must be 0 or more")
    check_size([count], node.span)
    return int(count)


def peek(context: Context, value: Value) -> Array:
    """The numbers, without a decision on any Real parameter. Other parameters that are read stay fixed."""
    if not value.symbolic:
        return value.data
    nodes = value.data.ravel()
    if len(nodes) < MANY_NODES:
        return _one_by_one(context, nodes).reshape(value.data.shape)
    results = np.empty(len(nodes))
    for positions, expr, leaves in context.arena.templates(nodes):
        if expr.blocks:  # a template holds only the first symbol of a block
            results[positions] = _one_by_one(context, nodes[positions])
        else:
            results[positions] = expr.evaluate([_column(context, column) for column in leaves.T])
    return results.reshape(value.data.shape)


def _column(context: Context, leaves: Nodes) -> Values:
    """The numbers in one slot of a template: at once, if they are all elements of one array of numbers."""
    arena = context.arena
    if arena.op[leaves[0]] == NUMBER:
        return arena.number[leaves]
    symbols = arena.symbol_of(leaves)
    leaf = context.symbols.leaf_of(symbols.item(0))
    offsets = symbols - leaf.variable.first
    value = context.evaluator.parameter_value(context, leaf)
    if not value.symbolic and offsets.min() >= 0 and offsets.max() < leaf.variable.size:
        results = value.data.ravel()[offsets % value.data.size]
        if arena.variability[leaves[0]] == Variability.COUNT:
            context.parameters.decisions.append((leaves, results))
        return results
    distinct, which = np.unique(leaves, return_inverse=True)
    return _one_by_one(context, distinct)[which]


def _one_by_one(context: Context, nodes: Nodes) -> Values:
    with np.errstate(all="ignore"):
        return np.array([_evaluate(context, node) for node in nodes.tolist()], float)


def _evaluate(context: Context, root: int) -> float:
    """Depth first with a stack of its own, since parameters may depend on one another in a long chain."""
    arena = context.arena
    known = context.parameters.known
    stack = [root]
    under_way: dict[int, list[int]] = {}  # the path from the root, with the nodes that each waits for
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
                raise _cycle_error(context, path[path.index(again.pop()) :])
            stack += operands
        elif code == SYMBOL:
            (definition,) = under_way.pop(node)
            known[node] = known[definition]
            if arena.variability.item(node) == Variability.COUNT:
                context.parameters.decisions.append((np.array([node]), np.array([known[node]])))
        else:
            known[node] = arena.compute(node, [known[operand] for operand in under_way.pop(node)])
    return known[root]


def _definition(context: Context, node: int) -> int:
    """The node that a parameter's node is bound to."""
    symbol = context.arena.operands.item(node, 0)
    leaf = context.symbols.leaf_of(symbol)
    value = context.evaluator.parameter_value(context, leaf)
    item = value.data.flat[(symbol - leaf.variable.first) % value.data.size]
    if not value.symbolic:
        return int(context.arena.numbers(np.array([item])).item())
    if context.arena.variability[item] > Variability.PARAMETER:
        message = f"'{leaf.variable.key}' decides the model's structure, so it must be known before the run starts"
        raise EqdslError(message, leaf.variable.span, "use only parameters and constants in its value")
    return int(item)


def _cycle_error(context: Context, nodes: list[int]) -> EqdslError:
    variables = [leaf.variable for leaf in map(context.symbols.leaf_at, nodes) if leaf]
    message = f"parameter cycle: {listing([variable.key for variable in variables])} depend on one another"
    if len(variables) == 1:
        message = f"parameter cycle: '{variables[0].key}' is defined through itself"
    return EqdslError(message, variables[0].span, "give one of them a value of its own")
