"""Reads a function body or a loop pass once, with placeholders for its inputs, and keeps what it computes.

The result is a `Trace`: expressions over numbered slots, with the asserts that were met on the way. It can be applied
to any values of the same build, on any number of rows.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from eqdsl.flatten.classes.members import Instance
from eqdsl.flatten.instances import static
from eqdsl.flatten.state.output import Category, Emitted
from eqdsl.flatten.state.scope import RowsDiffer, Scope, Untraceable
from eqdsl.flatten.values import REAL, STRING, Record, Term, Value, spread, values_in
from eqdsl.ir.arena import NUMBER, SYMBOL, Arena, Variability
from eqdsl.ir.expressions import ONE, Expr, apply, build, const, slot
from eqdsl.ir.model import BUILT_IN, Origin

MIN_TABLE = 4  # entries
MAX_TABLE = 20_000  # each entry becomes an operand of the calls that read it


class Check(NamedTuple):
    """One assert statement, for all the places from which it is reached."""

    origin: Origin
    holds: Expr
    shown: tuple[Expr, ...]  # the numbers in its message


@dataclass(frozen=True)
class Trace:
    """The slots are the scalars of the placeholders, in order, and then the captured nodes."""

    results: list[Term]  # their build; the numbers in them mean nothing
    exprs: list[Expr]  # for each scalar of the results
    checks: list[Check]
    captured: list[int]  # nodes of the model that the code reads directly


@dataclass
class Traces:
    """What one attempt at flattening knows about functions."""

    by_signature: dict[Hashable, Trace | None] = field(default_factory=dict)  # None if it cannot be traced
    calls_on_numbers: Counter[Hashable] = field(default_factory=Counter)
    depth: int = 0  # of the traces under way
    annotated: set[Instance] = field(default_factory=set)  # functions whose loops need no derivatives
    # While the derivative of a function is read: by that function, its inputs and its results.
    differentiated: dict[Instance, tuple[dict[str, Term], list[Term]]] = field(default_factory=dict)

    @classmethod
    def of(cls, scope: Scope) -> Traces:
        return scope.context.once("traces", cls, None)


def map_values(term: Term, change: Callable[[Value], Value]) -> Term:
    if isinstance(term, Value):
        return change(term)
    return term._replace(fields={name: map_values(part, change) for name, part in term.fields.items()})


def scalars(value: Value) -> list[Value]:
    """Each element, with all its rows."""
    columns = value.data.reshape(len(value.data), size_of(value)).T
    return [Value(column, value.type, value.symbolic) for column in columns]


def size_of(value: Value) -> int:
    return math.prod(value.shape)


def known_while_compiling(value: Value, scope: Scope) -> Value | None:
    """The value with a single row, if a trace can be made for just this value. None if it needs a placeholder."""
    variability = scope.algebra.variability(value)
    is_table = len(value.shape) == 2 and MIN_TABLE <= size_of(value) <= MAX_TABLE
    # A lookup needs to know that its table is made of parameters.
    if variability > (Variability.PARAMETER if is_table else Variability.COUNT):
        return None
    if value.symbolic and variability == Variability.CONSTANT:
        value = Value(static.peek(scope.context, value), value.type)
    first = value.data[:1]
    if len(value.data) == 1:
        return value
    if value.type == STRING:
        if (value.data != first).any():
            raise Untraceable
        return value._replace(data=first)
    is_uniform = np.array_equal(value.data, spread(first, len(value.data)), equal_nan=True)
    return value._replace(data=first) if is_uniform else None


class Inputs:
    """Sorts the values that traced code reads into those that the trace is made for and those that it is applied to."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.signature: list[Hashable] = []  # equal for inputs that give the same trace
        self.varying: list[Value] = []
        self.terms: dict[str, Term] = {}
        self._fixed: dict[str, list[Value | None]] = {}  # for each leaf of each term; None for one that varies

    def add(self, name: str, term: Term, always_varies: bool = False) -> None:
        fixed = [None if always_varies else known_while_compiling(value, self.scope) for value in values_in(term)]
        self._add(name, term, fixed)

    def add_like(self, name: str, other: str, term: Term) -> None:
        """Adds a term of numbers in the build of another, which varies where that one does."""
        fixed = [known and value for value, known in zip(values_in(term), self._fixed[other], strict=True)]
        self._add(name, term, fixed)

    def _add(self, name: str, term: Term, fixed: list[Value | None]) -> None:
        self.terms[name] = term
        self._fixed[name] = fixed
        self.signature += [name, *_build_of(term)]
        for value, known in zip(values_in(term), fixed, strict=True):
            if known is None and value.type == STRING:
                raise Untraceable
            if known is None:
                self.varying.append(value)
                self.signature.append(None)
            elif value.type == STRING:
                self.signature.append(tuple(known.data.flat))
            else:
                self.signature.append((known.symbolic, known.data.tobytes()))

    def extend(self, other: Inputs) -> None:
        for name, term in other.terms.items():
            self._add(name, term, other._fixed[name])

    @property
    def size(self) -> int:
        """The number of scalars that vary."""
        return sum(map(size_of, self.varying))

    def operands(self, trace: Trace) -> list[Value]:
        """What each slot of a trace stands for."""
        captured = [Value(np.array([node]), REAL, True) for node in trace.captured]
        return [scalar for value in self.varying for scalar in scalars(value)] + captured

    def slots_of(self, name: str) -> range:
        """The slots of one input's varying scalars."""
        start = 0
        for each, term in self.terms.items():
            pairs = zip(values_in(term), self._fixed[each], strict=True)
            size = sum(size_of(value) for value, known in pairs if known is None)
            if each == name:
                return range(start, start + size)
            start += size
        raise KeyError(name)

    def trace(self, work: Callable[[Scope], list[Term]], max_results: int) -> Trace:
        """Does the work in a scope of one row, whose locals are these inputs with placeholders for what varies."""
        scope = self.scope
        arena = scope.context.arena
        # A placeholder is a symbol with a negative number, which no other placeholder has.
        first_symbol = -(arena.size + self.size + 2)
        first_node = arena.symbols(first_symbol, self.size, Variability.CONTINUOUS)
        inner = replace(
            scope,
            rows=scope.rows[:1],
            locals=self._placeholders(first_node),
            guard=None,
            tags=None,
            events=False,
            in_when=False,
            in_initial=False,
            stands_for_others=self._stands_for_others,
            budget=[0],
        )
        output = scope.context.output
        outer = output.emitted
        hidden_before = len(scope.context.symbols.hidden)
        output.emitted = []
        try:
            results = work(inner)
            emitted = output.emitted
        finally:
            output.emitted = outer
        if any(item.category not in (Category.CHECKS, Category.UNITS) for item in emitted):
            del scope.context.symbols.hidden[hidden_before:]
            raise Untraceable
        values = [value for term in results for value in values_in(term)]
        if any(value.type == STRING for value in values) or sum(map(size_of, values)) > max_results:
            raise Untraceable
        reader = _Reader(arena, first_symbol, self.size)
        exprs = [expr for value in values for expr in reader.value(value)]
        trace = Trace(results, exprs, reader.checks(emitted), reader.captured)
        self._require_same_in_all_rows(trace.captured)
        return trace

    def _placeholders(self, first_node: int) -> dict[str, Term]:
        fixed = chain(*self._fixed.values())
        next_node = first_node

        def placeholder(value: Value) -> Value:
            nonlocal next_node
            known = next(fixed)
            if known is not None:
                return known
            nodes = next_node + np.arange(size_of(value))
            next_node += len(nodes)
            return Value(nodes.reshape(1, *value.shape), value.type, True)

        return {name: map_values(term, placeholder) for name, term in self.terms.items()}

    @property
    def _stands_for_others(self) -> bool:
        """Whether the trace will be applied to more than one element of an array of components."""
        scope = self.scope
        is_shared = bool(scope.calls) or scope.stands_for_others or len(set(scope.rows.tolist())) > 1
        return is_shared and scope.instance.count > 1

    def _require_same_in_all_rows(self, captured: list[int]) -> None:
        """In an array of components, a name of the model means another symbol in each row."""
        if not self._stands_for_others:
            return
        arena = self.scope.context.arena
        given = self._given_nodes()
        for node in captured:
            is_built_in = arena.op.item(node) == SYMBOL and 0 <= arena.operands.item(node, 0) < len(BUILT_IN)
            if not is_built_in and node not in given:
                raise RowsDiffer

    def _given_nodes(self) -> set[int]:
        """All nodes below the inputs that have no placeholders."""
        arena = self.scope.context.arena
        given = (value for value in chain(*self._fixed.values()) if value and value.symbolic)
        pending = [each for value in given for each in value.data.ravel().tolist()]
        seen = set(pending)
        while pending:
            new = set(arena.operands_of(pending.pop())) - seen
            seen |= new
            pending += new
        return seen


def _build_of(term: Term) -> Iterator[Hashable]:
    """The types, names and sizes in a term."""
    yield term.type, term.shape, getattr(term.type, "identity", None)
    if isinstance(term, Record):
        for name, part in term.fields.items():
            yield name
            yield from _build_of(part)


class _Reader:
    """Turns nodes of the arena into expressions."""

    def __init__(self, arena: Arena, first_symbol: int, placeholder_count: int) -> None:
        self.arena = arena
        self.first_symbol = first_symbol
        self.placeholder_count = placeholder_count
        self.captured: list[int] = []
        self._done: dict[int, Expr] = {}
        self._captured_slots: dict[Hashable, Expr] = {}

    def value(self, value: Value) -> list[Expr]:
        items = value.data.ravel().tolist()
        return [self.node(item) if value.symbolic else const(item) for item in items]

    def node(self, root: int) -> Expr:
        arena = self.arena
        done = self._done
        stack = [root]
        while stack:
            node = stack.pop()
            if node in done:
                continue
            op = arena.op_of(node)
            if op == "block" and arena.data_of(node) > MAX_TABLE:
                raise Untraceable
            if op in ("number", "symbol", "der", "pre"):
                done[node] = self._leaf(node)
                continue
            operands = arena.operands_of(node)
            waiting = [operand for operand in operands if operand not in done]
            if waiting:
                stack += [node, *waiting]
            elif op == "block":
                done[node] = apply("entries", *(done[operand] for operand in operands))
            else:
                done[node] = build(op, [done[operand] for operand in operands], arena.data_of(node))
        return done[root]

    def _leaf(self, node: int) -> Expr:
        code = self.arena.op.item(node)
        if code == NUMBER:
            return const(self.arena.number.item(node))
        identity: Hashable = node
        if code == SYMBOL:
            symbol = self.arena.operands.item(node, 0)
            if 0 <= symbol - self.first_symbol < self.placeholder_count:
                return slot(symbol - self.first_symbol)
            identity = ("symbol", symbol)
        elif self._reads_a_placeholder(node):
            raise Untraceable
        if identity not in self._captured_slots:
            self._captured_slots[identity] = slot(self.placeholder_count + len(self.captured))
            self.captured.append(node)
        return self._captured_slots[identity]

    def _reads_a_placeholder(self, node: int) -> bool:
        """Whether `der` or `pre` is applied to anything but a variable of the model."""
        return bool(self.arena.symbol_of(self.arena.operands[node, :1])[0] < 0)

    def checks(self, emitted: Sequence[Emitted]) -> list[Check]:
        """One for each statement. Its message shows the numbers of the first place where it fails."""
        found: dict[Origin, Check] = {}
        for item in emitted:
            if item.category != Category.CHECKS:
                continue
            for node in item.nodes.tolist():
                check = _check_of(item.origin, self.node(node))
                found[item.origin] = both(found[item.origin], check) if item.origin in found else check
        return [check for check in found.values() if check.holds is not ONE]


def _check_of(origin: Origin, pairs: Expr) -> Check:
    holds, rest = pairs.args
    shown = []
    while rest.op == "pair":
        shown.append(rest.args[0])
        rest = rest.args[1]
    return Check(origin, holds, tuple(shown))


def both(first: Check, second: Check) -> Check:
    """Two passes through one assert statement."""
    shown = tuple(apply("if", first.holds, late, early) for early, late in zip(first.shown, second.shown, strict=True))
    return Check(first.origin, apply("and", first.holds, second.holds), shown)
