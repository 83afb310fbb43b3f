"""Differentiates the template of a constraint in time, with sympy.

sympy collects the terms of a derivative, so a constraint that is differentiated several times stays small. It is
given one template for a whole family of equations, and only the parts that it is good at:

- Numbers, and all else that does not vary, become symbols. Otherwise `exp(40.0*(r - 300))` would turn into
  `2.9e-5212*exp(40.0*r)`.
- Kinks, conditions, general powers and calls become symbols too. sympy differentiates their operands, and the
  registry of operations supplies the outer derivative. A new operation therefore needs nothing here.
- So does a node in which sympy would cancel a variable, as in `x*y/x`. The structural analysis has counted it.
- sympy works on trees. A shared or very large subexpression is differentiated by itself, and then stands as a
  symbol, which keeps the cost in proportion to the graph.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from functools import reduce
from typing import Any

from eqdsl.ir.calculus import derivative
from eqdsl.ir.expressions import ONE, ZERO, Expr, apply, const, rebuild, slot

Term = Any  # an expression of sympy's

# Their derivatives are made of each other and of arithmetic, and sympy knows them by the same names.
FUNCTIONS = frozenset({"sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt"})
MAX_EXPONENT = 9
MAX_TERM_SIZE = 24  # nodes


def time_derivative(template: Expr, rates: Mapping[int, Expr]) -> Expr:
    """The rate of the template, given the rates of the slots that vary."""
    varying = {slot(index) for index in rates}
    for node in template.nodes():
        if not varying.isdisjoint(node.args):
            varying.add(node)
    if all(_is_linear(node, varying) for node in varying):
        # There is no algebra to do, and importing sympy takes longer than the whole run of a small model.
        return derivative(template, rates)
    return _Differentiator(rates, varying).differentiate(template)


def _is_linear(node: Expr, varying: set[Expr]) -> bool:
    if node.op == "mul":
        return not varying.issuperset(node.args)
    if node.op == "div":
        return node.args[1] not in varying
    return node.op in ("slot", "add", "sub", "neg")


class _Differentiator:
    def __init__(self, slot_rates: Mapping[int, Expr], varying: set[Expr]) -> None:
        import sympy

        self.sympy = sympy
        self.slot_rates = slot_rates
        self.varying = varying
        self.terms: dict[Expr, Term] = {}  # each node as sympy sees it
        self.sizes: dict[Expr, int] = {}  # of those terms
        self.masked: dict[Term, Expr] = {}  # the node behind each symbol
        self.rates: dict[Term, Expr] = {}  # of each symbol

    def differentiate(self, template: Expr) -> Expr:
        nodes = template.nodes()
        uses = Counter(operand for node in nodes for operand in node.args)
        for node in nodes:
            if node not in self.varying:
                self._mask(node, ZERO)
            elif node.op == "slot":
                self._mask(node, self.slot_rates[node.value])
            else:
                self._translate(node, is_shared=uses[node] > 1)
        return self._rate(self.terms[template])

    def _mask(self, node: Expr, rate: Expr) -> None:
        symbol = self.sympy.Symbol(f"u{len(self.masked):06}")  # sympy orders terms by name
        self.terms[node] = symbol
        self.sizes[node] = 1
        self.masked[symbol] = node
        self.rates[symbol] = rate

    def _translate(self, node: Expr, is_shared: bool) -> None:
        term = self._to_sympy(node)
        size = 1 + sum(self.sizes[operand] for operand in node.args)
        if term is None or self._cancels_a_variable(node, term):
            self._mask(node, self._rate_by_chain_rule(node))
        elif is_shared or size > MAX_TERM_SIZE:
            self._mask(node, self._rate(term))
        else:
            self.terms[node] = term
            self.sizes[node] = size

    def _to_sympy(self, node: Expr) -> Term | None:
        """None for a node that sympy is not to see."""
        operands = [self.terms[operand] for operand in node.args]
        if node.op in FUNCTIONS:
            return getattr(self.sympy, node.op)(*operands)
        match node.op:
            case "add":
                return operands[0] + operands[1]
            case "sub":
                return operands[0] - operands[1]
            case "mul":
                return operands[0] * operands[1]
            case "div":
                return operands[0] / operands[1]
            case "neg":
                return -operands[0]
            case "pow" if node.args[1].op == "const" and node.args[1].value in range(2, MAX_EXPONENT + 1):
                return operands[0] ** int(node.args[1].value)
        return None

    def _cancels_a_variable(self, node: Expr, term: Term) -> bool:
        kept = term.free_symbols
        return any(not self.terms[operand].free_symbols <= kept for operand in node.args if operand in self.varying)

    def _rate(self, term: Term) -> Expr:
        rate = ZERO
        for symbol in sorted(term.free_symbols, key=lambda symbol: symbol.name):
            if self.rates[symbol] is not ZERO:
                rate += self._from_sympy(term.diff(symbol)) * self.rates[symbol]
        return rate

    def _rate_by_chain_rule(self, node: Expr) -> Expr:
        """Differentiates the node alone, with a slot in the place of each operand that varies."""
        stand_ins: dict[Expr, Expr] = {}
        operand_rates = {}
        for operand in node.args:
            if operand in self.varying and operand not in stand_ins:
                index = -1 - len(stand_ins)  # no template has these slots
                stand_ins[operand] = slot(index)
                operand_rates[index] = self._rate(self.terms[operand])
        alone = rebuild(node, [stand_ins.get(operand, operand) for operand in node.args])
        rate = derivative(alone, operand_rates)
        return rate.replace({stand_in: operand for operand, stand_in in stand_ins.items()})

    def _from_sympy(self, term: Term) -> Expr:
        if term.is_Symbol:
            return self.masked[term]
        if term.is_number:
            return const(float(term))
        if term.is_Add:
            return reduce(Expr.__add__, map(self._from_sympy, term.args))
        if term.is_Mul or term.is_Pow:
            return self._from_product(term)
        return apply(type(term).__name__, *map(self._from_sympy, term.args))

    def _from_product(self, term: Term) -> Expr:
        """sympy has neither quotients nor roots, but only powers."""
        numerator = ONE
        denominator = ONE
        for factor in self.sympy.Mul.make_args(term):
            if not factor.is_Pow or factor.is_number:
                numerator *= self._from_sympy(factor)
                continue
            base = self._from_sympy(factor.base)
            exponent = float(factor.exp)
            power = apply("sqrt", base) if abs(exponent) == 0.5 else base ** abs(exponent)
            if exponent > 0:
                numerator *= power
            else:
                denominator *= power
        return numerator / denominator
