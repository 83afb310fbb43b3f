"""Checks the units of every equation, and infers those of variables that declare none."""

from __future__ import annotations

import bisect

from eqdsl.base.arrays import partition
from eqdsl.base.diagnostics import Diagnostic, Span, note
from eqdsl.flatten.checks.unit_terms import (
    COEFFICIENT,
    NONE,
    PURE,
    Found,
    Trust,
    Vector,
    combined,
    differ,
    is_number,
    is_pure,
    product,
    vector_of,
)
from eqdsl.flatten.state.output import Emitted
from eqdsl.flatten.state.scope import Context
from eqdsl.ir.arena import NUMBER, OPS, PLAIN_NUMBER
from eqdsl.ir.expressions import ELEMENTARY
from eqdsl.ir.model import BUILT_IN, TIME, Origin, Variable, element_name

SAME_UNIT = {"add": "added to", "sub": "subtracted from", "min": "compared with", "max": "compared with"}
SAME_UNIT |= dict.fromkeys(("lt", "le", "eq", "atan2"), "compared with")
LEVELS = ("dB", "Np", "pH", "phon", "sone")  # valid, but no rule applies to them
MAX_PASSES = 30
ROWS_CHECKED = 6  # of the rows that one equation makes in the same form


def _is_foreign(span: Span | None) -> bool:
    return span is not None and span.source.path.endswith(".mo")


def check_units(context: Context, emitted: list[Emitted]) -> list[Diagnostic]:
    checker = Checker(context)
    if not checker.known and len(context.arena.units) <= 2:
        return []
    categories = (
        "equations",
        "discrete_equations",
        "initial_equations",
        "relations",
        "bindings",
        "start",
        "units",
    )
    pending = [
        (node, item.origin)
        for item in emitted
        if item.category in categories
        for rows in partition(context.arena.form[item.nodes])
        for node in item.nodes[rows if len(rows) <= ROWS_CHECKED else rows[[0, -1]]].tolist()
    ]
    for _ in range(MAX_PASSES):
        known = len(checker.inferred)
        pending = [root for root in pending if not checker.settles(*root)]
        if len(checker.inferred) == known:
            break
    return list(checker.errors.values())


class Checker:
    def __init__(self, context: Context) -> None:
        self.context, self.arena = context, context.arena
        self.errors: dict[Span, Diagnostic] = {}
        self.warned: set[Span] = set()
        self.known: dict[Variable, Found] = {}
        self.inferred: dict[int, Found] = {}  # by symbol, since the elements of an array may differ
        self.variables = sorted(
            [*(leaf.variable for leaf in context.symbols.leaves), *(v for v, _ in context.symbols.hidden)],
            key=lambda v: (v.first, v.size),
        )
        self.firsts = [variable.first for variable in self.variables]
        for variable in self.variables:
            # Libraries written without a unit check give a gain the unit "1", whatever it converts.
            is_gain = variable.unit == "1" and "parameter" in variable.flags and _is_foreign(variable.span)
            if variable.unit and not is_gain and (found := self._declared(variable.unit, variable.span)):
                self.known[variable] = found

    def _declared(self, text: str, span: Span | None) -> Found | None:
        try:
            return Found(vector_of(text), Trust.DECLARED, text=text) if text else None
        except ValueError as error:
            if span and text not in LEVELS:
                message = f'the unit "{text}" is not checked: {str(error).rpartition(": ")[2]}'
                self._report(message, span, 'write it like "W/(m2.K)", or name it in the description', False)
            return None

    def _variable(self, node: int) -> Variable | None:
        symbol = self.arena.operands.item(node, 0)
        return self._owner(symbol) if symbol >= len(BUILT_IN) else None

    def _owner(self, symbol: int) -> Variable:
        return self.variables[bisect.bisect_right(self.firsts, symbol) - 1]

    def _operands(self, node: int) -> list[int]:
        return [] if self.arena.unit.item(node) else self.arena.operands_of(node)

    def settles(self, root: int, origin: Origin) -> bool:
        """Checks one equation. False if it has variables whose unit another equation may yet give."""
        self.root, self.origin, self.open = root, origin, False
        self.found: dict[int, Found | None] = {}
        stack = [root]
        while stack:
            operands = self._operands(stack[-1])
            if waiting := [operand for operand in operands if operand not in self.found]:
                stack += waiting
            else:
                node = stack.pop()
                if node not in self.found:
                    self.found[node] = self._derive(node, operands) if operands else self._leaf(node)
        return not self.open

    def _leaf(self, node: int) -> Found | None:
        arena = self.arena
        if index := arena.unit.item(node):
            unit = arena.units[index] or ""
            return PURE if unit == PLAIN_NUMBER else self._declared(unit, None)
        if arena.op.item(node) == NUMBER:
            return PURE if is_pure(arena.number.item(node)) else COEFFICIENT
        variable = self._variable(node)
        if variable is None:
            return Found(vector_of("s"), Trust.TIME) if arena.operands.item(node, 0) == TIME else PURE
        found = self.known.get(variable) or self.inferred.get(arena.operands.item(node, 0))
        if found is None and variable.type != "Real":
            return PURE
        self.open |= found is None
        return found

    def _derive(self, node: int, operands: list[int]) -> Found | None:
        op = OPS[self.arena.op.item(node)]
        first, second = self.found[operands[0]], self.found[operands[-1]]
        if op in SAME_UNIT or op in ("if", "pair"):
            shared = self._agree(node, op, *operands[-2:])
            return PURE if op in ("lt", "le", "eq", "atan2") else shared
        if op in ("mul", "div"):
            return product(first, second, 1 if op == "mul" else -1)
        if op == "der":
            return first and product(first, Found(vector_of("s"), Trust.TIME), -1)
        if op in ("pow", "sqrt"):
            power = self._exponent(node, operands)
            if first and power is None:
                return first if not differ(first.vector, NONE) else None
            return first and first._replace(vector=combined(NONE, first.vector, power or 0), text="")
        if op in ELEMENTARY:
            if first and first.trust == Trust.DECLARED and differ((*first.vector[:7], 0), NONE):
                remedy = "divide it by a reference value, or move the correlation into a function"
                self._report(
                    f"the argument of {op} has the unit {first}",
                    self._span(node),
                    remedy,
                    False,
                )
            return PURE
        return first if op in ("neg", "abs", "pre", "floor") else PURE

    def _exponent(self, node: int, operands: list[int]) -> float | None:
        if len(operands) == 1:
            return 0.5
        return float(self.arena.number[operands[1]]) if self.arena.op[operands[1]] == NUMBER else None

    def _span(self, node: int) -> Span:
        span = self.arena.spans[self.arena.span.item(node)] or self.origin.span
        assert span
        return span

    def _agree(self, node: int, op: str, left: int, right: int) -> Found | None:
        a, b = self.found[left], self.found[right]
        if a is None or b is None:
            known = a or b
            if known and known.trust == Trust.DECLARED:
                self._infer(left if a is None else right, known.vector)
            return known if known and known.trust == Trust.DECLARED else None
        if is_number(a) or is_number(b):
            found = max(a, b, key=lambda found: (not is_number(found), found.trust))
            # In `300 + time`, the slope of 1 is a coefficient too.
            return found._replace(trust=Trust.EMPIRICAL) if found.trust == Trust.TIME else found
        if differ(a.vector, b.vector):
            self._conflict(node, op, a, b)
            return None
        return max(a, b, key=lambda found: found.trust)

    def _conflict(self, node: int, op: str, a: Found, b: Found) -> None:
        certain = min(a.trust, b.trust) >= Trust.TIME
        # A bare factor between units of one kind, as in p/1e5, is a conversion.
        if max(a.trust, b.trust) < Trust.DECLARED or not (certain or differ(a.vector[:7], b.vector[:7])):
            return
        if self.origin.role == "argument" and node == self.root:
            message = f"the input '{self.origin.message}' is in {a}, but this value is in {b}"
        elif node == self.root or op not in SAME_UNIT:
            message = f"one side is in {a} and the other in {b}"
        else:
            message = f"{b} is {SAME_UNIT[op]} {a}"
        remedy = "correct the expression, or the unit of one of its variables"
        if not certain:
            remedy = "if a number here has a unit, make it a parameter, or move the correlation into a function"
        notes = tuple(note for symbol in (a.inferred, b.inferred) if symbol for note in self._inference(symbol))
        span = self._span(node)
        if certain or not _is_foreign(span):
            foreign = any(_is_foreign(self._owner(symbol).span) for symbol in (a.inferred, b.inferred) if symbol)
            self._report(f"units do not match: {message}", span, remedy, certain and not foreign, notes)

    def _inference(self, symbol: int) -> list[Diagnostic]:
        variable = self._owner(symbol)
        name, unit = element_name(variable.path, symbol - variable.first), self.inferred[symbol]
        return [] if "hidden" in variable.flags else [note(f"'{name}' was inferred to be in {unit}", variable.span)]

    def _report(self, message: str, span: Span, remedy: str, certain: bool, notes: tuple[Diagnostic, ...] = ()) -> None:
        # Other Modelica tools accept these, so a library that the user cannot edit must still load.
        if certain and not _is_foreign(span):
            self.errors.setdefault(span, Diagnostic(message, span, remedy, notes))
        elif span not in self.warned:
            self.warned.add(span)
            self.context.findings.warn(message, span, remedy)

    def _infer(self, node: int, vector: Vector) -> None:
        """Pushes a required unit down to the one variable that lacks it."""
        pending, seen = [(node, vector)], set()
        while pending:
            node, vector = pending.pop()
            if node in seen or self.found[node] is not None or self.arena.unit.item(node):
                continue
            seen.add(node)
            op, operands = OPS[self.arena.op.item(node)], self._operands(node)
            if op == "symbol":
                symbol = self.arena.operands.item(node, 0)
                # A parameter that acts as a ratio, such as a number of turns, counts as a plain number.
                is_ratio = not differ(vector, NONE) and "parameter" in self._owner(symbol).flags
                self.inferred.setdefault(symbol, PURE if is_ratio else Found(vector, Trust.DECLARED, symbol))
            elif op in ("add", "sub", "neg", "abs", "min", "max", "if", "pre"):
                pending += [(operand, vector) for operand in operands[-2:]]
            elif op == "der":
                pending.append((operands[0], combined(vector, vector_of("s"), 1)))
            elif op in ("pow", "sqrt") and (power := self._exponent(node, operands)):
                pending.append((operands[0], combined(NONE, vector, 1 / power)))
            elif op in ("mul", "div"):
                pending += self._through_product(op, operands, vector)

    def _through_product(self, op: str, operands: list[int], vector: Vector) -> list[tuple[int, Vector]]:
        a, b = (self.found[operand] for operand in operands)
        sign = 1 if op == "mul" else -1
        if b and b.trust != Trust.EMPIRICAL:
            return [(operands[0], combined(vector, b.vector, -sign))]
        if a and a.trust != Trust.EMPIRICAL and not (op == "div" and is_number(a)):  # in R = 1/n^2, 1 is an Ohm
            return [(operands[1], combined(NONE, combined(vector, a.vector, -1), sign))]
        return []
