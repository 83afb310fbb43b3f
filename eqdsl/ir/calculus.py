"""Derivatives of templates, and solving a template for one of its slots.

sympy differentiates one operation at a time, and the chain rule is applied here. So sympy never sees a
model's numbers, which it would rewrite, and shared subexpressions stay shared.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, lru_cache, reduce
from typing import Any

from eqdsl.ir.expressions import ONE, STEPWISE, ZERO, Expr, apply, const, pair, rebuild, slot

TEMPLATES_KEPT = 20_000


@cache
def _rule(op: str, operand: int) -> Expr:
    """The derivative of `op($0, $1)` with respect to one operand."""
    import sympy

    a, b = sympy.symbols("a b")
    special = {"pow": a**b, "atan2": sympy.atan2(a, b), "log10": sympy.log(a) / sympy.log(10)}
    formula = special[op] if op in special else getattr(sympy, op)(a)
    return _from_sympy(sympy.powsimp(formula.diff((a, b)[operand])), {a: slot(0), b: slot(1)})


def _from_sympy(formula: Any, leaves: Mapping[Any, Expr]) -> Expr:
    if formula.is_Symbol or formula.is_number:
        return leaves[formula] if formula.is_Symbol else const(float(formula))
    op, args = type(formula).__name__.lower(), [_from_sympy(arg, leaves) for arg in formula.args]
    return reduce(lambda left, right: apply(op, left, right), args) if args[1:] else apply(op, *args)


def _branches(node: Expr) -> tuple[Expr, int, int] | None:
    """For a node that picks an operand: the condition, and the operands picked when it holds and when not."""
    if node.op == "if":
        return node.args[0], 1, 2
    if node.op in ("min", "max"):
        return apply("lt", *node.args), int(node.op == "max"), int(node.op == "min")
    return None


def _chain(node: Expr, operand: int, seed: Expr) -> Expr:
    """The seed times the derivative of the node with respect to one operand."""
    if seed is ZERO or node.op in STEPWISE:
        return ZERO
    if picks := _branches(node):
        return apply("if", picks[0], *(seed if operand == picked else ZERO for picked in picks[1:]))
    if node.op in ("add", "sub", "neg"):
        return seed if node.op == "add" or (node.op, operand) == ("sub", 0) else -seed
    if node.op == "mul":
        return seed * node.args[1 - operand]
    if node.op == "div":
        return (-(seed * node) if operand else seed) / node.args[1]
    if node.op == "abs":
        return seed * apply("sign", node.args[0])
    if node.op == "pow" and node.args[1] is const(2):
        return seed * (const(2) * node.args[0])  # so common that it is worth not importing sympy
    return seed * _rule(node.op, operand).replace({slot(i): arg for i, arg in enumerate(node.args)})


def derivative(expr: Expr, rates: Mapping[int, Expr]) -> Expr:
    """The rate of the expression, given the rates of its slots. A branch not taken never enters it."""

    def visit(node: Expr, inner: list[Expr]) -> Expr:
        if node.op == "slot":
            return rates.get(node.value, ZERO)
        if picks := _branches(node):
            return apply("if", picks[0], inner[picks[1]], inner[picks[2]])
        return sum((_chain(node, operand, rate) for operand, rate in enumerate(inner)), ZERO)

    return expr.fold(visit)


@lru_cache(TEMPLATES_KEPT)
def gradient(expr: Expr, slots: tuple[int, ...]) -> dict[int, Expr]:
    """The partial derivatives in all these slots, from one backward pass."""
    nodes, active = expr.nodes(), set(map(slot, slots))
    for node in nodes:
        if not active.isdisjoint(node.args):
            active.add(node)
    seeds = {expr: ONE}
    for node in reversed(nodes):
        for position, operand in enumerate(node.args if node in seeds else ()):
            if operand in active:
                seeds[operand] = seeds.get(operand, ZERO) + _chain(node, position, seeds[node])
    return {index: seeds.get(slot(index), ZERO) for index in slots}


@lru_cache(TEMPLATES_KEPT)
def dependence(expr: Expr) -> tuple[frozenset[int], frozenset[int], frozenset[int]]:
    """The slots that have a derivative, those inside a nonlinear function, and those inside a condition."""
    smooth, curved, stepped = {expr}, set[Expr](), set[Expr]()
    for node in reversed(expr.nodes()):
        for position, operand in enumerate(node.args):
            is_step = node.op in STEPWISE or (node.op, position) == ("if", 0)
            if node in smooth and not is_step:
                smooth.add(operand)
            if node in stepped or is_step:
                stepped.add(operand)
            if node in curved or not (is_step or _is_linear(node.op, position)):
                curved.add(operand)
    first, second, third = (frozenset(n.value for n in s if n.op == "slot") for s in (smooth, curved, stepped))
    return first, second, third


def _is_linear(op: str, position: int) -> bool:
    return op in ("add", "sub", "neg", "mul", "if") or (op, position) == ("div", 0)


@lru_cache(TEMPLATES_KEPT)
def solved(residual: Expr, index: int) -> Expr:
    """`pair(slot, solution)` for a residual that is linear in this slot."""

    def without(node: Expr, args: list[Expr]) -> Expr:
        return ZERO if node is slot(index) or node.op == "div" and args[0] is ZERO else rebuild(node, args)

    coefficient, rest = derivative(residual, {index: ONE}), -residual.fold(without)
    if coefficient.op == "neg":
        coefficient, rest = -coefficient, -rest
    if coefficient.op == "div" and coefficient.args[0].op == "const":
        coefficient, rest = coefficient.args[0], rest * coefficient.args[1]
    return pair(slot(index), rest / coefficient)
