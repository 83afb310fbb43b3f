"""The narrow features of smooth templates: bells, steep steps and rounded corners."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from eqdsl.ir.calculus import TEMPLATES_KEPT
from eqdsl.ir.expressions import ONE, ZERO, Expr, apply, as_expr, const, nodes_of, rebuild
from eqdsl.ir.operations import Feature

FAR_FROM_BELL = 280  # exp(-280) is 3e-122
FAR_FROM_STEP = 100  # exp(100) is 3e43, and a divisor may be its square or its cube
MODERATE = 1e15  # only a smaller number, divided by that, counts as zero


def feature_of(node: Expr, kind: Feature) -> Expr | None:
    """The function that describes this feature of one node, if it has that."""
    if node.operation is None or kind not in node.operation.features:
        return None
    function = as_expr(node.operation.features[kind](*node.args))
    return None if function.op == "const" else function


@lru_cache(TEMPLATES_KEPT)
def features(expr: Expr, kind: Feature) -> tuple[tuple[Expr, Expr], ...]:
    """Each node of a template that has this feature, with its function."""
    return tuple((node, function) for node in expr.nodes() if (function := feature_of(node, kind)))


def fraction(product: Expr) -> tuple[list[Expr], list[Expr]]:
    """The factors above the line, without their signs, and the divisors."""
    above = []
    below = []
    pending = [product]
    while pending:
        node = pending.pop()
        if node.op in ("mul", "neg"):
            pending += node.args
        elif node.op == "div":
            pending.append(node.args[0])
            below.append(node.args[1])
        else:
            above.append(node)
    return above, below


def factors(product: Expr) -> list[Expr]:
    """Those above the line."""
    return fraction(product)[0]


class Square(NamedTuple):
    """A product `coefficient*u^power`, with an even power."""

    u: Expr
    power: float
    coefficient: Expr

    def edges(self, height: Expr) -> list[Expr]:
        """Two functions that change their signs where the product reaches this size, on either side of u = 0."""
        half_width = apply("abs", height / self.coefficient) ** (1 / self.power)
        return [self.u - half_width, self.u + half_width]


def as_square(product: Expr) -> Square | None:
    """For such as `c*u^2`, `-u^4/c` or `c*u*u`."""
    parts = factors(product)
    for part in parts:
        if part.op == "pow" and part.args[1].op == "const" and part.args[1].value % 2 == 0:
            return Square(part.args[0], part.args[1].value, product.replace({part: ONE}))
        if parts.count(part) == 2:
            return Square(part, 2, product.replace({part: ONE}))
    return None


class Valley(NamedTuple):
    """A sum `floor + c*u^2`. Its root is a rounded `abs(u)`, and its inverse is a bell."""

    floor: Expr
    u: Expr
    depth: Expr  # floor/c; if it is negative, the sum has plain zeros and is no valley
    edges: list[Expr]  # these change their signs where the two terms are equal


@lru_cache(TEMPLATES_KEPT)
def valleys(node: Expr) -> tuple[Valley, ...]:
    """The ways to read one node as a valley."""
    if node.op != "add":
        return ()
    found = []
    for floor, term in (node.args, node.args[::-1]):
        square = as_square(term)
        if square:
            found.append(Valley(floor, square.u, floor / square.coefficient, square.edges(floor)))
    return tuple(found)


def plain_edges(node: Expr) -> list[Expr]:
    """Functions that change their signs round a bell, a step or a rounded corner that shows in the formula alone.

    They serve inside a compiled function, where it is not known which operands move.
    """
    turn = feature_of(node, Feature.TURN) or (_growth_below(node) if node.op == "div" else None)
    edges = [turn - 1, turn + 1] if turn else []
    if feature_of(node, Feature.GROWTH) and (square := as_square(node.args[-1])):
        edges += square.edges(ONE)
    for part in bases(feature_of(node, Feature.POLE) or ONE):
        edges += (edge for valley in valleys(part) if not valley.floor.args for edge in valley.edges)
    return edges


def bases(product: Expr) -> list[Expr]:
    """Its factors, without their exponents."""
    return [factor.args[0] if factor.op == "pow" else factor for factor in factors(product)]


def without_far_tails(roots: Sequence[Expr]) -> Sequence[Expr]:
    """With an exact zero far from a step such as `1/(1 + exp(u))`, and far from a bell such as `exp(-u^2)`.

    The values there are as good as zero, but their slopes do harm. That of the step comes out as infinity over
    infinity. And a slope near 1e-158, whose square underflows, makes CasADi's QR factorisation fail.
    """
    nodes = nodes_of(roots)
    tailed = {node for node in nodes if node.op in ("div", "exp") and _far_out(node)}
    if not tailed:
        return roots
    rebuilt: dict[Expr, Expr] = {}
    for node in nodes:
        result = rebuild(node, [rebuilt[operand] for operand in node.args])
        is_far_out = _far_out(result) if node in tailed else None
        rebuilt[node] = apply("if", is_far_out, ZERO, result) if is_far_out else result
    return [rebuilt[root] for root in roots]


def _far_out(node: Expr) -> Expr | None:
    """The condition under which a step or a bell is negligible. None for other nodes."""
    if node.op == "exp":
        argument = node.args[0]
        is_bell = as_square(argument) or any(factor.op == "abs" for factor in factors(argument))
        return apply("lt", argument, const(-FAR_FROM_BELL)) if is_bell else None
    growth = _growth_below(node) if node.op == "div" else None
    if growth is None:
        return None
    is_moderate = apply("lt", apply("abs", node.args[0]), const(MODERATE))
    return apply("and", apply("lt", const(FAR_FROM_STEP), growth), is_moderate)


def _growth_below(quotient: Expr) -> Expr | None:
    """The logarithm of a divisor's large factor, if that is such as `1 + exp(u)`, `cosh(u)` or a power of those."""
    for factor in factors(quotient.args[1]):
        if factor.op == "pow" and factor.args[1].op == "const" and factor.args[1].value >= 1:
            factor = factor.args[0]
        if factor.op in ("cosh", "sinh"):
            return apply("abs", factor.args[0])
        if factor.op in ("add", "sub"):
            terms = [term for term in factor.args if term.op != "const"]
            growth = feature_of(terms[0], Feature.GROWTH) if len(terms) == 1 else None
            if growth is not None and (terms[0].op != "pow" or terms[0].args[0].op == "const"):
                return growth
    return None
