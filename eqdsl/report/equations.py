"""A model's equations as sympy writes them, to read or to typeset.

Each template is translated once, with a placeholder for every slot and every number. The names and numbers of a
row are then put in without evaluating anything, because sympy would rewrite `exp(40.0*(r - 300))`.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import Boolean

from eqdsl.compiler.case import Case
from eqdsl.ir.expressions import ZERO, Expr, slot
from eqdsl.ir.families import Family
from eqdsl.ir.model import TIME, Flag, Kind
from eqdsl.structure.index.elimination import one_row, over_symbols
from eqdsl.structure.index.expansion import expand
from eqdsl.structure.symbols import Role, Symbols

Term = Any  # an expression of sympy's

TIME_SYMBOL = sympy.Symbol("time")
FUNCTIONS = {"abs": sympy.Abs, "min": sympy.Min, "max": sympy.Max}  # those that sympy knows by another name
COMPARISONS = {"lt": sympy.Lt, "le": sympy.Le, "eq": sympy.Eq}
CONNECTIVES = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}
MAX_PLAIN_INTEGER = 9  # sympy may compute with these
MAX_EXACT_INTEGER = 10**6  # larger numbers are shown with an exponent
# Beyond these, a subexpression gets a name and an equation of its own.
MAX_REPEATED_SIZE = 200
MAX_DEPTH = 30


def sympy_equations(case: Case, reduced: bool) -> list[sympy.Eq]:
    """The flat model's equations; or, if `reduced`, those without aliases, and the derivatives of the constraints."""
    if reduced:
        system = case.compiled.system
        symbols = system.symbols
        versions = system.reduction.versions
        groups = [system.reduction.with_origins(version) for version in versions]
        groups[0] = groups[0] + system.running.discrete_assignments
        relations = system.running.relations + system.running.timed_relations
    else:
        symbols = case.compiled_model.parameters.symbols.copy()
        groups = [expand(case.flat.equations + case.flat.discrete_equations, symbols)]
        relations = expand(case.flat.relations, symbols)

    writer = _Writer(symbols, relations)
    equations = []
    for families in groups:
        rows = [row for family in families for row in writer.rows(family)]
        rows.sort(key=lambda row: row[0])
        equations += [equation for _, equation in rows]
    return equations


def as_text(equation: sympy.Eq) -> str:
    """In nearly the language's own spelling."""
    printer = _Printer()
    return f"{printer.doprint(equation.lhs)} = {printer.doprint(equation.rhs)}".replace("**", "^")


class _Printer(sympy.StrPrinter):
    def __init__(self) -> None:
        super().__init__({"full_prec": False})

    def _print_Function(self, term: Term) -> str:
        name = term.func.__name__
        if isinstance(term, AppliedUndef) and term.args == (TIME_SYMBOL,):
            return str(name)
        if isinstance(term, sympy.Abs):
            name = "abs"
        return f"{name}({self.stringify(term.args, ', ')})"

    def _print_Relational(self, term: Term) -> str:
        return f"({self._print(term.lhs)} {term.rel_op.replace('!=', '<>')} {self._print(term.rhs)})"

    def _print_And(self, term: Term) -> str:
        return f"({' and '.join(map(self._print, term.args))})"

    def _print_Or(self, term: Term) -> str:
        return f"({' or '.join(map(self._print, term.args))})"

    def _print_Not(self, term: Term) -> str:
        return f"not {self._print(term.args[0])}"

    def _print_LatticeOp(self, term: Term) -> str:
        return f"{term.func.__name__.lower()}({self.stringify(term.args, ', ')})"

    def _print_Derivative(self, term: Term) -> str:
        order = int(term.derivative_count)
        return f"{'der(' * order}{self._print(term.expr)}{')' * order}"

    def _print_Piecewise(self, term: Term) -> str:
        branches = [f"if {self._print(condition)} then {self._print(value)}" for value, condition in term.args[:-1]]
        return f"({' else '.join([*branches, self._print(term.args[-1].expr)])})"


class _Writer:
    def __init__(self, symbols: Symbols, relations: list[Family]) -> None:
        self.symbols = symbols
        self.literals = dict(zip(*(column.tolist() for column in symbols.flat.literals), strict=True))
        self.abbreviations = (sympy.Symbol(f"_t{number}") for number in itertools.count(1))
        self.leaves: dict[int, Term] = {}
        self.comparisons = {}  # by the hidden symbol that holds each; the index of a slot is its symbol
        for family in relations:
            for target, row in zip(family.targets.tolist(), family.symbols.tolist(), strict=True):
                self.comparisons[slot(target)] = over_symbols(family.definition, row)
        self.is_relation = symbols.mask(*(family.targets for family in relations))

    def rows(self, family: Family) -> Iterator[tuple[tuple[int, list[int]], sympy.Eq]]:
        """Each equation, after a key that sorts it into the order of the model's text."""
        has_relation = self.is_relation[family.symbols].any(axis=1)
        for origin, row in zip(family.origins[has_relation], family.symbols[has_relation].tolist(), strict=True):
            yield from self.rows(one_row(over_symbols(family.expr, row).replace(self.comparisons), origin))
        if has_relation.all():
            return
        template = _Template(family.expr)
        for origin, row in zip(family.origins[~has_relation], family.symbols[~has_relation].tolist(), strict=True):
            names = {placeholder: self._leaf(row[index]) for index, placeholder in template.slots.items()}
            names |= {placeholder: next(self.abbreviations) for placeholder in template.abbreviated}
            names |= template.numbers
            with sympy.evaluate(False):
                equations = [sympy.Eq(_fill(left, names), _fill(right, names)) for left, right in template.sides]
            yield from (((int(origin), row), equation) for equation in equations)

    def _leaf(self, symbol: int) -> Term:
        if symbol not in self.leaves:
            self.leaves[symbol] = self._new_leaf(symbol)
        return self.leaves[symbol]

    def _new_leaf(self, symbol: int) -> Term:
        symbols = self.symbols
        if symbol == TIME:
            return TIME_SYMBOL
        if symbol in self.literals:
            return _number(self.literals[symbol])
        if symbols.role[symbol] == Role.DER:
            return sympy.Derivative(self._leaf(int(symbols.source[symbol])), TIME_SYMBOL)
        name = self._name(symbol)
        if symbols.varies(np.array(symbol)) and symbols.variable(symbol).type == "Real":
            return sympy.Function(name)(TIME_SYMBOL)
        return sympy.Symbol(name)

    def _name(self, symbol: int) -> str:
        """A variable that the compiler made has a number for a name."""
        symbols = self.symbols
        if symbols.role[symbol] != Role.DECLARED:
            return f"{Role(symbols.role[symbol]).name.lower()}({self._name(symbols.source[symbol])})"
        if symbols.kind[symbol] != Kind.BUILT_IN and Flag.HIDDEN in symbols.variable(symbol).flags:
            return f"_v{symbol}"
        return symbols.flat.name_of(symbol)


class _Template:
    """A residual or an assignment, as the two sides of an equation over placeholders."""

    def __init__(self, expr: Expr) -> None:
        self.slots: dict[int, Term] = {}
        self.numbers: dict[Term, Term] = {}
        self.abbreviated: list[Term] = []
        self.sides: list[tuple[Term, Term]] = []  # of the abbreviations, then of the equation itself
        self._summands: dict[Expr, list[Term]] = {}  # a long sum is built in one step

        roots = expr.args if expr.op in ("sub", "pair") else (expr, ZERO)
        uses = Counter(operand for node in expr.nodes() for operand in node.args)
        size: dict[Expr, int] = {}
        depth: dict[Expr, int] = {}
        for node in [ZERO, *expr.nodes()]:
            if node is expr and node not in roots:
                break
            self._summands[node] = self._translate(node)
            size[node] = 1 + sum(size[operand] for operand in node.args)
            depth[node] = max((depth[operand] for operand in node.args), default=0) + (node.op not in ("add", "sub"))
            if depth[node] > MAX_DEPTH or (uses[node] > 1 and size[node] > MAX_REPEATED_SIZE):
                self.abbreviated.append(sympy.Dummy())
                self.sides.append((self.abbreviated[-1], self._term(node)))
                self._summands[node] = [self.abbreviated[-1]]
                size[node] = 1
                depth[node] = 1
        self.sides.append((self._term(roots[0]), self._term(roots[1])))

    def _term(self, node: Expr) -> Term:
        summands = self._summands[node]
        return summands[0] if len(summands) == 1 else sympy.Add(*summands)

    def _value(self, node: Expr) -> Term:
        """A truth value counts as 0 or 1."""
        term = self._term(node)
        return term if isinstance(term, sympy.Expr) else sympy.Piecewise((1, term), (0, True))

    def _truth(self, node: Expr) -> Term:
        term = self._term(node)
        return term if isinstance(term, Boolean) else sympy.Ne(term, 0)

    def _translate(self, node: Expr) -> list[Term]:
        """The terms whose sum the node is."""
        if node.op not in ("add", "sub"):
            return [self._single_term(node)]
        left, right = node.args
        first = self._summands[left] if left.op in ("add", "sub") else [self._value(left)]
        return [*first, self._value(right) if node.op == "add" else -self._value(right)]

    def _single_term(self, node: Expr) -> Term:
        if node.op == "slot":
            return self.slots.setdefault(node.value, sympy.Dummy())
        if node.op == "const":
            return self._constant(node.value)
        if node.op in CONNECTIVES:
            return CONNECTIVES[node.op](*map(self._truth, node.args))
        if node.op == "if":
            condition, if_true, if_false = node.args
            return sympy.Piecewise((self._value(if_true), self._truth(condition)), (self._value(if_false), True))

        operands = [self._value(operand) for operand in node.args]
        match node.op:
            case "neg":
                return -operands[0]
            case "mul":
                return operands[0] * operands[1]
            case "div":
                return operands[0] / operands[1]
            case "pow":
                return operands[0] ** operands[1]
            case "call":  # a block holds a table's entries, for which the table's name stands
                shown = [term for term, operand in zip(operands, node.args, strict=True) if operand.op != "block"]
                return sympy.Function(node.value.callee.name)(*shown)
        function = COMPARISONS.get(node.op) or FUNCTIONS.get(node.op) or getattr(sympy, node.op, None)
        return (function or sympy.Function(node.op))(*operands)

    def _constant(self, value: float) -> Term:
        if value.is_integer() and abs(value) <= MAX_PLAIN_INTEGER:
            return sympy.Integer(int(value))
        placeholder = sympy.Dummy()
        self.numbers[placeholder] = _number(abs(value))
        return -placeholder if value < 0 else placeholder


def _fill(term: Term, names: dict[Term, Term]) -> Term:
    """Replaces the placeholders. In a product, a number comes first and takes the sign."""
    if not term.args:
        return names.get(term, term)
    operands = [_fill(operand, names) for operand in term.args]
    if term.is_Mul:
        operands.sort(key=lambda operand: not operand.is_Number)
        if operands[0] is sympy.S.NegativeOne and operands[1].is_Number:
            operands[:2] = [-operands[1]]
    return term.func(*operands)


def _number(value: float) -> Term:
    if value.is_integer() and abs(value) < MAX_EXACT_INTEGER:
        return sympy.Integer(int(value))
    return sympy.Float(value)
