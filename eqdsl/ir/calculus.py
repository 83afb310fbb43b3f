"""Derivatives of templates, where they are not smooth, and solving a template for one of its slots.

The registry gives the derivative of each operation, and each callee gives its own. The chain rule is applied here,
node by node, so shared subexpressions stay shared. See Griewank and Walther, "Evaluating Derivatives", 2nd edition,
SIAM 2008, chapter 3, for the forward and the reverse mode.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from eqdsl.ir.expressions import ONE, ZERO, Expr, Switch, apply, as_expr, const, nodes_of, only_if, pair, rebuild, slot
from eqdsl.ir.interpreter import needed_when

TEMPLATES_KEPT = 20_000


def is_smooth_in(node: Expr, position: int) -> bool:
    """Whether a node has a derivative other than zero in one of its operands."""
    if node.op == "call":
        return node.args[position].op != "block" and node.value.callee.is_smooth_in(node.value.number, position)
    operation = node.operation
    if operation is None:
        return node.op not in ("block", "entries")
    if operation.chooses:
        return position >= operation.arity - 2
    return not operation.is_stepwise


def partial_derivative(node: Expr, position: int) -> Expr:
    """The derivative of a node in one of its operands."""
    return _chain(node, position, ONE)


def _chain(node: Expr, position: int, seed: Expr) -> Expr:
    """The seed times the derivative of the node in one of its operands."""
    if seed is ZERO or not is_smooth_in(node, position):
        return ZERO
    if node.op == "call":
        return seed * node.value.callee.partial(node.value.number, position, node.args)
    operation = node.operation
    assert operation, f"{node.op} has no derivative"
    if operation.chooses:
        condition = operation.chooses(*node.args)
        if position == operation.arity - 1:
            return apply("if", condition, ZERO, seed)
        return apply("if", condition, seed, ZERO)
    factor = as_expr(operation.partials[position](node, *node.args))
    if factor.op == "div" and factor.args[0] is ONE:
        return seed / factor.args[1]
    return seed * factor


def derivative(expr: Expr, rates: Mapping[int, Expr]) -> Expr:
    """The rate of the expression, given the rates of its slots. A branch that is not taken never enters it."""
    return derivatives([expr], rates)[0]


def derivatives(exprs: Sequence[Expr], rates: Mapping[int, Expr]) -> list[Expr]:
    """As `derivative`, for expressions that share nodes: one forward pass."""
    rate_of: dict[Expr, Expr] = {}
    for node in nodes_of(exprs):
        inner = [rate_of[operand] for operand in node.args]
        operation = node.operation
        if node.op == "slot":
            rate = rates.get(node.value, ZERO)
        elif operation and operation.chooses:
            rate = apply("if", operation.chooses(*node.args), inner[-2], inner[-1])
        else:
            rate = ZERO
            for position, operand_rate in enumerate(inner):
                rate += _chain(node, position, operand_rate)
        rate_of[node] = rate
    return [rate_of[expr] for expr in exprs]


@lru_cache(TEMPLATES_KEPT)
def gradient(expr: Expr, slots: tuple[int, ...]) -> dict[int, Expr]:
    """The partial derivatives in all these slots, from one backward pass."""
    nodes = expr.nodes()
    active = set(map(slot, slots))  # the nodes that depend on those slots
    for node in nodes:
        if not active.isdisjoint(node.args):
            active.add(node)
    adjoints = {expr: ONE}
    for node in reversed(nodes):
        if node not in adjoints:
            continue
        for position, operand in enumerate(node.args):
            if operand in active:
                adjoints[operand] = adjoints.get(operand, ZERO) + _chain(node, position, adjoints[node])
    return {index: adjoints.get(slot(index), ZERO) for index in slots}


class Dependence(NamedTuple):
    """How a template depends on its slots. A slot can be in several of these sets."""

    smooth: frozenset[int]  # it has a derivative in them
    nonlinear: frozenset[int]  # they stand inside a nonlinear function
    stepwise: frozenset[int]  # they stand inside a condition, `floor` or `sign`


@lru_cache(TEMPLATES_KEPT)
def dependence(expr: Expr) -> Dependence:
    smooth = {expr}
    nonlinear: set[Expr] = set()
    stepwise: set[Expr] = set()
    for node in reversed(expr.nodes()):
        linear_in = node.operation.linear_in if node.operation else ()
        for position, operand in enumerate(node.args):
            is_smooth = is_smooth_in(node, position)
            if node in smooth and is_smooth:
                smooth.add(operand)
            if node in stepwise or not is_smooth:
                stepwise.add(operand)
            if node in nonlinear or (is_smooth and position not in linear_in):
                nonlinear.add(operand)
    return Dependence(_slots_among(smooth), _slots_among(nonlinear), _slots_among(stepwise))


def _slots_among(nodes: set[Expr]) -> frozenset[int]:
    return frozenset(node.value for node in nodes if node.op == "slot")


def node_switches(node: Expr) -> Sequence[Switch]:
    """The kinks and jumps that one node adds to those of its operands."""
    if node.op == "call":
        return node.value.callee.switches(node.value.number, node.args)
    if node.operation and node.operation.switching:
        switching = node.operation.switching
        return [Switch(switching.kind, switching.function(*node.args))]
    return ()


@lru_cache(TEMPLATES_KEPT)
def switches(expr: Expr) -> tuple[Switch, ...]:
    """Every kink and jump of a template, those inside its calls included. The functions are over the same slots.

    A function may be undefined while the branch that it stands in is not taken. One that is costly is NaN then.
    """
    found = [(node, switch) for node in expr.nodes() for switch in node_switches(node) if switch.function.op != "const"]
    with_calls = [(node, switch.function) for node, switch in found if holds_costly_call([switch.function])]
    masked = dict(zip(with_calls, while_taken(expr, with_calls), strict=True))
    return tuple(dict.fromkeys(Switch(kind, masked.get((node, each), each)) for node, (kind, each) in found))


def holds_costly_call(exprs: Sequence[Expr]) -> bool:
    seen = set(exprs)
    pending = list(seen)
    while pending:
        node = pending.pop()
        if node.op == "call" and node.value.callee.skippable():
            return True
        pending += [operand for operand in node.args if operand not in seen]
        seen.update(node.args)
    return False


def while_taken(expr: Expr, functions: Sequence[tuple[Expr, Expr]], otherwise: float = math.nan) -> list[Expr]:
    """For pairs of a node of `expr` and a function: the function while the node's branch is taken, else `otherwise`."""
    if not functions:
        return []
    nodes = expr.nodes()
    needed = needed_when(nodes, [expr])
    position = {node: index for index, node in enumerate(nodes)}
    return [only_if(needed[node], function, const(otherwise), position) for node, function in functions]


@lru_cache(TEMPLATES_KEPT)
def margins(expr: Expr) -> tuple[Expr, ...]:
    """Expressions that are negative where a root, a logarithm or the like is outside its domain, inside calls too.

    Each is 1 while the branch that it stands in is not taken.
    """
    found = while_taken(expr, [(node, margin) for node in expr.nodes() for margin in _node_margins(node)], 1.0)
    return tuple(dict.fromkeys(margin for margin in found if margin.op != "const"))


def _node_margins(node: Expr) -> Sequence[Expr]:
    if node.op == "call":
        return node.value.callee.margins(node.value.number, node.args)
    domain = node.operation and node.operation.domain
    if domain and domain.margin:
        return [domain.margin(*node.args)]
    return ()


@lru_cache(TEMPLATES_KEPT)
def solved(residual: Expr, index: int) -> Expr:
    """`pair(slot, solution)` for a residual that is linear in this slot."""
    unknown = slot(index)

    def at_zero(node: Expr, args: list[Expr]) -> Expr:
        if node is unknown or (node.op == "div" and args[0] is ZERO):
            return ZERO
        return rebuild(node, args)

    coefficient = derivative(residual, {index: ONE})
    right_side = -residual.fold(at_zero)
    if coefficient.op == "neg":
        coefficient = -coefficient
        right_side = -right_side
    # `x/R = i` gives `x = i*R`, which holds also where R is zero.
    if coefficient.op == "div" and coefficient.args[0].op == "const":
        right_side = right_side * coefficient.args[1]
        coefficient = coefficient.args[0]
    return pair(unknown, right_side / coefficient)


def fault(expr: Expr, slots: Sequence[Any], place: str) -> str:
    """In words, the operation that makes an expression undefined at these numbers. `place` is where it stands."""
    values = expr.evaluate_nodes(slots)
    node = expr
    while True:
        operands = node.args
        if node.op == "if":
            operands = (node.args[1] if values[node.args[0]] else node.args[2],)
        undefined = [operand for operand in operands if not np.isfinite(values[operand]).all()]
        if not undefined:
            break
        node = undefined[0]
    numbers = [values[operand] for operand in node.args]
    if node.op == "call":
        return node.value.callee.fault(node.value.number, numbers)
    if node.operation and node.operation.domain:
        return f"{node.operation.domain.cause(*numbers)} inside {place}"
    return f"an undefined value inside {place}"
