"""Checks the units of every equation, and infers those of variables that declare none.

Each equation is walked from its leaves up, by the `UnitRule` of each operation. Where one side of a sum has a unit
and the other has none yet, that unit is pushed down to the variable that lacks it. Equations that still have such
variables are walked again, until nothing more is learned.

A bare factor, as in `0.023*x`, may have a unit of its own. So it lowers each verdict by one step, whatever its
digits: an error becomes a warning, and a warning is dropped. The same holds for a `.mo` file, since other Modelica
tools accept unit conflicts and the user cannot edit a library.
"""

from __future__ import annotations

import bisect
from enum import IntEnum

from eqdsl.base.arrays import partition
from eqdsl.base.diagnostics import Diagnostic, Span, note
from eqdsl.flatten.checks.unit_terms import (
    NO_UNIT,
    PLAIN,
    Basis,
    TermUnit,
    agree,
    bare_number,
    differ,
    power,
    product,
    seconds,
    vector_of,
)
from eqdsl.flatten.state.output import Category, Emitted
from eqdsl.flatten.state.scope import Context
from eqdsl.ir.arena import NUMBER, PLAIN_NUMBER, SYMBOL
from eqdsl.ir.model import BUILT_IN, TIME, Flag, Origin, OriginRole, Variable, element_name
from eqdsl.ir.operations import OPERATIONS, UnitRule

CHECKED = frozenset(
    {
        Category.EQUATIONS,
        Category.DISCRETE_EQUATIONS,
        Category.INITIAL_EQUATIONS,
        Category.RELATIONS,
        Category.BINDINGS,
        Category.START,
        Category.UNITS,
    }
)
RULES = {name: operation.unit for name, operation in OPERATIONS.items()} | {"pair": UnitRule.SAME, "pre": UnitRule.KEPT}
VERBS = {"add": "added to", "sub": "subtracted from"}
LEVELS = ("dB", "Np", "pH", "phon", "sone")  # valid, but no rule applies to them
MAX_PASSES = 30
MAX_ROWS_CHECKED = 6  # of the rows that one equation makes in the same form; of more, the first and the last


class Verdict(IntEnum):
    ACCEPTED = 0
    WARNING = 1
    ERROR = 2


def check_units(context: Context, emitted: list[Emitted]) -> list[Diagnostic]:
    """Returns the errors. Warnings go to the context."""
    checker = UnitChecker(context)
    if not checker.declared and set(context.arena.units) <= {None, "", PLAIN_NUMBER}:
        return []
    pending = [(root, item.origin) for item in emitted if item.category in CHECKED for root in _sample(context, item)]
    for infers_doubtful in (False, True):  # what is certain is inferred first
        checker.infers_doubtful = infers_doubtful
        for _ in range(MAX_PASSES):
            known = len(checker.inferred)
            pending = [(root, origin) for root, origin in pending if not Walk(checker, root, origin).settles()]
            if len(checker.inferred) == known:
                break
    return list(checker.errors.values())


def _sample(context: Context, item: Emitted) -> list[int]:
    roots = []
    for rows in partition(context.arena.form[item.nodes]):
        if len(rows) > MAX_ROWS_CHECKED:
            rows = rows[[0, -1]]
        roots += item.nodes[rows].tolist()
    return roots


def _is_foreign(span: Span | None) -> bool:
    return span is not None and span.source.path.endswith(".mo")


class UnitChecker:
    """What is known of the variables' units, and what has been reported."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.errors: dict[Span, Diagnostic] = {}
        self.declared: dict[Variable, TermUnit] = {}
        self.inferred: dict[int, TermUnit] = {}  # by symbol, since the elements of an array may differ
        self.infers_doubtful = False
        self._warned: set[Span] = set()
        variables = [leaf.variable for leaf in context.symbols.leaves]
        variables += [variable for variable, _ in context.symbols.hidden]
        self._variables = sorted(variables, key=lambda variable: (variable.first, variable.size))
        self._firsts = [variable.first for variable in self._variables]
        for variable in self._variables:
            # Libraries written without a unit check give a gain the unit "1", whatever it converts.
            is_gain = variable.unit == "1" and Flag.PARAMETER in variable.flags and _is_foreign(variable.span)
            unit = self.parsed(variable.unit, variable.span)
            if unit and not is_gain:
                self.declared[variable] = unit

    def parsed(self, text: str, span: Span | None) -> TermUnit | None:
        if not text:
            return None
        try:
            return TermUnit(vector_of(text), Basis.DECLARED, text=text)
        except ValueError as error:
            if span and text not in LEVELS:
                message = f'the unit "{text}" is not checked: {str(error).rpartition(": ")[2]}'
                remedy = 'write it like "W/(m2.K)", or name it in the description'
                self.report(Verdict.WARNING, Diagnostic(message, span, remedy))
            return None

    def variable(self, symbol: int) -> Variable:
        return self._variables[bisect.bisect_right(self._firsts, symbol) - 1]

    def infer(self, symbol: int, unit: TermUnit) -> None:
        if unit.doubtful and not self.infers_doubtful:
            return
        # A parameter that acts as a ratio, such as a number of turns, counts as a plain number.
        if not differ(unit.vector, NO_UNIT) and Flag.PARAMETER in self.variable(symbol).flags:
            self.inferred.setdefault(symbol, PLAIN._replace(doubtful=unit.doubtful, conversions=unit.conversions))
        else:
            self.inferred.setdefault(symbol, unit._replace(basis=Basis.DECLARED, inferred=symbol, text=""))

    def inference_notes(self, symbols: list[int]) -> tuple[Diagnostic, ...]:
        notes = []
        for symbol in symbols:
            variable = self.variable(symbol)
            if Flag.HIDDEN not in variable.flags:
                name = element_name(variable.path, symbol - variable.first)
                notes.append(note(f"'{name}' was inferred to be in {self.inferred[symbol]}", variable.span))
        return tuple(notes)

    def report(self, verdict: int, fault: Diagnostic) -> None:
        assert fault.span
        if verdict == Verdict.ERROR:
            self.errors.setdefault(fault.span, fault)
        elif verdict == Verdict.WARNING and fault.span not in self._warned:
            self._warned.add(fault.span)
            self.context.findings.warn(fault.message, fault.span, fault.remedy, fault.notes)


class Walk:
    """One pass over one scalar equation."""

    def __init__(self, checker: UnitChecker, root: int, origin: Origin) -> None:
        self.checker = checker
        self.arena = checker.context.arena
        self.root = root
        self.origin = origin
        self.units: dict[int, TermUnit | None] = {}  # by node; None where it is not known
        self.has_unknown = False

    def settles(self) -> bool:
        """Checks the equation. False if it has variables whose unit another equation may yet give."""
        stack = [self.root]
        while stack:
            operands = self._operands(stack[-1])
            waiting = [operand for operand in operands if operand not in self.units]
            if waiting:
                stack += waiting
                continue
            node = stack.pop()
            if node not in self.units:
                self.units[node] = self._derived(node, operands) if operands else self._of_leaf(node)
        return not self.has_unknown

    def _operands(self, node: int) -> list[int]:
        """The walk stops at a node that has a unit of its own, and at a call, whose body is not checked."""
        if self.arena.unit.item(node) or self.arena.data.item(node):
            return []
        return self.arena.operands_of(node)

    def _of_leaf(self, node: int) -> TermUnit | None:
        arena = self.arena
        if arena.unit.item(node):
            text = arena.units[arena.unit.item(node)] or ""
            return PLAIN if text == PLAIN_NUMBER else self.checker.parsed(text, None)
        if arena.op.item(node) == NUMBER:
            return bare_number(arena.number.item(node))
        if arena.op.item(node) == SYMBOL:
            return self._of_symbol(arena.operands.item(node, 0))
        return None

    def _of_symbol(self, symbol: int) -> TermUnit | None:
        if symbol < len(BUILT_IN):
            return seconds() if symbol == TIME else PLAIN
        variable = self.checker.variable(symbol)
        unit = self.checker.declared.get(variable) or self.checker.inferred.get(symbol)
        if unit:
            return unit
        if variable.type != "Real":
            return PLAIN
        self.has_unknown = True
        return None

    def _derived(self, node: int, operands: list[int]) -> TermUnit | None:
        op = self.arena.op_of(node)
        first = self.units[operands[0]]
        last = self.units[operands[-1]]
        if op == "der":
            return first and product(first, seconds(), -1)
        match RULES[op]:
            case UnitRule.SAME | UnitRule.BRANCHES:
                return self._shared(node, *operands[-2:])
            case UnitRule.COMPARED:
                self._shared(node, *operands)
            case UnitRule.KEPT:
                return first
            case UnitRule.PRODUCT:
                return first and last and product(first, last)
            case UnitRule.QUOTIENT:
                return first and last and product(first, last, -1)
            case UnitRule.POWER:
                return first and self._raised(first, self._exponent(node))
            case UnitRule.DIMENSIONLESS:
                self._check_argument(node, first)
        return PLAIN

    @staticmethod
    def _raised(base: TermUnit, exponent: float | None) -> TermUnit | None:
        if exponent is not None:
            return power(base, exponent)
        return None if differ(base.vector, NO_UNIT) else base

    def _exponent(self, node: int) -> float | None:
        """None unless it is a plain number."""
        fixed = OPERATIONS[self.arena.op_of(node)].exponent
        if fixed is not None:
            return fixed
        exponent = self.arena.operands_of(node)[1]
        if self.arena.op.item(exponent) == NUMBER:
            return float(self.arena.number[exponent])
        return None

    def _span(self, node: int) -> Span | None:
        return self.arena.spans[self.arena.span.item(node)] or self.origin.span

    def _check_argument(self, node: int, unit: TermUnit | None) -> None:
        if unit and unit.basis == Basis.DECLARED and unit.has_dimension and not unit.doubtful:
            message = f"the argument of {self.arena.op_of(node)} has the unit {unit}"
            remedy = "divide it by a reference value, or move the correlation into a function"
            self.checker.report(Verdict.WARNING, Diagnostic(message, self._span(node), remedy))

    def _shared(self, node: int, left: int, right: int) -> TermUnit | None:
        """The unit of two operands that must agree."""
        first = self.units[left]
        second = self.units[right]
        if first is None or second is None:
            known = first or second
            if known is None or known.basis != Basis.DECLARED:
                return None
            self._push_down(left if first is None else right, known)
            return known
        if first.is_number and second.is_number:
            return max(first, second, key=lambda unit: unit.doubtful)
        if first.is_number or second.is_number:
            other = second if first.is_number else first
            if other.basis == Basis.TIME:
                return other._replace(doubtful=True)  # in `300 + time`, the slope of 1 is a bare factor too
            return other
        if not agree(first, second):
            self._report_conflict(node, first, second)
            return None
        if first.zero != second.zero and self._equates_values(node, left, right):
            self._report_other_zero(node, first, second)
        return max(first, second, key=lambda unit: (not unit.doubtful, unit.basis))

    def _equates_values(self, node: int, left: int, right: int) -> bool:
        """In a sum, a value in K may be a difference, and that can be added to one in degC."""
        op = self.arena.op_of(node)
        is_sum = op == "add" or (op == "sub" and node != self.root)
        units = (self.units[left], self.units[right])
        are_declared = all(unit and unit.text for unit in units)
        return are_declared and not (is_sum or self._operands(left) or self._operands(right))

    def _report_other_zero(self, node: int, first: TermUnit, second: TermUnit) -> None:
        message = f"units have different zeros, and nothing is converted: {self._described(node, first, second)}"
        remedy = 'add or subtract the offset, such as 273.15; or keep both in K, with displayUnit = "degC"'
        self.checker.report(Verdict.WARNING, Diagnostic(message, self._span(node), remedy))

    def _report_conflict(self, node: int, first: TermUnit, second: TermUnit) -> None:
        if Basis.DECLARED not in (first.basis, second.basis):
            return
        span = self._span(node)
        inferred = [unit.inferred for unit in (first, second) if unit.inferred]
        verdict: int = Verdict.ERROR
        remedy = "correct the expression, or the unit of one of its variables"
        if first.doubtful or second.doubtful:
            verdict -= 1
            remedy = "if a number here has a unit, make it a parameter, or move the correlation into a function"
        is_inferred_in_library = any(_is_foreign(self.checker.variable(symbol).span) for symbol in inferred)
        if _is_foreign(span) and is_inferred_in_library:
            return  # a library leaves the unit out on purpose where it differs between branches
        if _is_foreign(span):
            verdict -= 1
        elif is_inferred_in_library:
            verdict = min(verdict, Verdict.WARNING)
        message = f"units do not match: {self._described(node, first, second)}"
        self.checker.report(verdict, Diagnostic(message, span, remedy, self.checker.inference_notes(inferred)))

    def _described(self, node: int, first: TermUnit, second: TermUnit) -> str:
        op = self.arena.op_of(node)
        if node == self.root and self.origin.role == OriginRole.ARGUMENT:
            return f"the input '{self.origin.message}' is in {first}, but this value is in {second}"
        if node == self.root or op in ("if", "pair"):
            return f"one side is in {first} and the other in {second}"
        return f"{second} is {VERBS.get(op, 'compared with')} {first}"

    def _push_down(self, start: int, required: TermUnit) -> None:
        """Hands a required unit down to the one variable that lacks it."""
        pending = [(start, required)]
        seen = set()
        while pending:
            node, unit = pending.pop()
            if node in seen or self.units[node] is not None or self.arena.unit.item(node):
                continue
            seen.add(node)
            if self.arena.op.item(node) == SYMBOL:
                self.checker.infer(self.arena.operands.item(node, 0), unit)
            else:
                pending += self._required_of_operands(node, unit)

    def _required_of_operands(self, node: int, unit: TermUnit) -> list[tuple[int, TermUnit]]:
        op = self.arena.op_of(node)
        operands = self._operands(node)
        if op == "der":
            return [(operands[0], product(unit, seconds()))]
        rule = RULES.get(op)
        if rule in (UnitRule.SAME, UnitRule.BRANCHES, UnitRule.KEPT) and op != "floor":
            return [(operand, unit) for operand in operands[-2:]]
        if rule == UnitRule.POWER and (exponent := self._exponent(node)):
            return [(operands[0], power(unit, 1 / exponent))]
        if rule not in (UnitRule.PRODUCT, UnitRule.QUOTIENT):
            return []
        sign = 1 if rule == UnitRule.PRODUCT else -1
        first, second = (self.units[operand] for operand in operands)
        if second:
            return [(operands[0], product(unit, second, -sign))]
        if first and not (rule == UnitRule.QUOTIENT and first.is_number):  # in R = 1/n^2, the 1 is an Ohm
            return [(operands[1], power(product(unit, first, -1), sign))]
        return []
