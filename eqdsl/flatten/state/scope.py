"""The context of one attempt at flattening, and the scope in which an expression is read."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Indices, Values
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.flatten.algebra import Algebra
from eqdsl.flatten.classes.members import Frame, Instance
from eqdsl.flatten.state.built import Components, Leaf
from eqdsl.flatten.state.demand import Demands, Postponed
from eqdsl.flatten.state.findings import Findings
from eqdsl.flatten.state.output import Output
from eqdsl.flatten.state.symbols import Symbols
from eqdsl.flatten.values import BOOLEAN, TRUE, Term, Value, describe, numeric, plain, spread, take
from eqdsl.io.tables.matrices import MatrixFile
from eqdsl.ir.arena import Arena
from eqdsl.ir.model import INITIAL, Owner, name_key
from eqdsl.syntax import tree

T = TypeVar("T")


class Untraceable(Exception):
    """The code cannot be read once for all values. Its caller then writes it out in place."""


class RowsDiffer(Untraceable):
    """The code reads variables of the model, and its scope has several elements of a component array."""


class Evaluator(Protocol):
    """The steps by which flattening recurses: sizes need values, and values need components and calls.

    The modules that implement these steps stand above those that need them, so they are reached through the context.
    """

    def evaluate(self, node: tree.Expression, scope: Scope) -> Term: ...

    def outputs(self, call: tree.Call, scope: Scope) -> list[Term]: ...

    def parameter_value(self, context: Context, leaf: Leaf) -> Value: ...


class Connections(NamedTuple):
    """What the operators on connectors need. Each array has an entry for each symbol."""

    entering: Indices  # the node of a stream variable's inStream(); NO_NODE for other variables
    flow: Indices  # the node of the flow variable beside a stream variable; NO_NODE for other variables
    counts: Indices  # in how many connections it stands


@dataclass
class ParameterValues:
    """What flattening knows about the values of parameters."""

    # The values given from outside: by the name without its subscripts, then by the name as it was given.
    overrides: dict[str, dict[str, Any]]
    known: dict[int, float] = field(default_factory=dict)  # the number of each node that was worked out
    decisions: list[tuple[Indices, Values]] = field(default_factory=list)  # nodes, and the numbers they must keep
    shared: dict[Hashable, Term] = field(default_factory=dict)  # modifier values for all elements of a split array

    @classmethod
    def given(cls, overrides: Mapping[str, Any]) -> ParameterValues:
        by_key: dict[str, dict[str, Any]] = {}
        for name, value in overrides.items():
            by_key.setdefault(name_key(name), {})[name] = value
        return cls(by_key)


class Context:
    """Everything that one attempt at flattening has made so far."""

    def __init__(self, evaluator: Evaluator, components: Components, overrides: Mapping[str, Any]) -> None:
        self.evaluator = evaluator
        self.components = components
        self.parameters = ParameterValues.given(overrides)
        self.algebra = Algebra()
        self.symbols = Symbols(self.algebra.arena)
        self.output = Output(self.algebra)
        self.findings = Findings()
        self.demands = Demands()
        self.comparisons: dict[int, int] = {}  # for the node of each held relation, that of its comparison
        self.connections: Connections | None = None  # known once the connections are made
        self.table_files: dict[tuple[str, str | None], MatrixFile] = {}  # by their path, and the table's name there

    @property
    def arena(self) -> Arena:
        return self.algebra.arena

    def once(self, key: Hashable, work: Callable[[], T], span: Span | None) -> T:
        """Does the work the first time that this key is asked for, and keeps what it emits."""

        def keeping() -> T:
            outer = self.output.emitted
            hidden_before = len(self.symbols.hidden)
            self.output.emitted = []
            try:
                return work()
            except Postponed:
                self.output.emitted = []
                del self.symbols.hidden[hidden_before:]
                raise
            finally:
                self.output.kept += self.output.emitted
                self.output.emitted = outer

        return self.demands.result(key, keeping, span)


@dataclass
class Scope:
    """A place in the model, with a row for each element of its instance and each pass of the loops round it."""

    context: Context
    instance: Instance
    frame: Frame
    rows: Indices  # for each row, which element of the instance it belongs to
    locals: dict[str, Term] = field(default_factory=dict)  # loop variables, and the variables of a function
    guard: Value | None = None  # when this place is reached; None for always
    tags: Indices | None = None  # for each row, its row in the enclosing if or when clause
    events: bool = False  # whether a comparison here is watched for its crossing
    in_when: bool = False
    in_initial: bool = False  # in an initial equation or algorithm section
    in_connect: bool = False  # where a conditional component may be named
    in_design: bool = False  # in an objective or constraint
    stands_for_others: bool = False  # in a trace, which is read for one element of an array of components
    calls: tuple[Instance, ...] = ()  # the functions being inlined
    budget: list[int] = field(default_factory=lambda: [0])  # statements unrolled for the outermost call
    assigned: frozenset[str] = frozenset()  # the locals that shadow variables in an algorithm section
    end: int | None = None  # what `end` means, inside a subscript

    @classmethod
    def of(cls, context: Context, frame: Frame, events: bool = False) -> Scope:
        return cls(context, frame.instance, frame, np.arange(frame.instance.count), events=events)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def algebra(self) -> Algebra:
        return self.context.algebra

    def evaluate(self, node: tree.Expression) -> Term:
        return self.context.evaluator.evaluate(node, self)

    def outputs(self, call: tree.Call) -> list[Term]:
        """All results of a call."""
        return self.context.evaluator.outputs(call, self)

    def value(self, node: tree.Expression) -> Value:
        """Evaluates something that must not be a record."""
        return plain(self.evaluate(node), node.span)

    def number(self, node: tree.Expression) -> Value:
        """Evaluates something that must be Real or Integer."""
        return numeric(self.value(node), node.span)

    def condition(self, node: tree.Expression, max_rank: int = 0) -> Value:
        """Evaluates something that must be Boolean, with at most so many dimensions."""
        result = self.value(node)
        if result.type != BOOLEAN or len(result.shape) > max_rank:
            raise EqdslError(f"a condition must be Boolean, not {describe(result)}", node.span, "compare, as in x > 0")
        return result

    def take(self, rows: Indices) -> Scope:
        return replace(
            self,
            rows=self.rows[rows],
            locals={name: take(term, rows) for name, term in self.locals.items()},
            guard=self.guard and take(self.guard, rows),
            tags=None if self.tags is None else self.tags[rows],
        )

    def repeated(self, times: int) -> Scope:
        """With each row so many times, for the passes of a loop."""
        limits.check("array_size", len(self) * times, "the number of loop passes", self.frame.definition.span)
        return self.take(np.repeat(np.arange(len(self)), times))

    def under(self, condition: Value) -> Scope:
        """The scope of a branch, with its own copy of the locals."""
        return replace(self, guard=self.algebra.both(self.guard, condition), locals=dict(self.locals))

    def without_events(self) -> Scope:
        return replace(self, events=False)

    def rows_in(self, owner: Instance) -> Indices:
        """The element of an enclosing instance that each row belongs to."""
        if owner is self.instance:
            return self.rows
        if owner.count == 1 or self.instance.count % owner.count:
            return np.zeros(1, int)
        return self.rows // (self.instance.count // owner.count)

    def full(self, value: Value) -> Value:
        """With every row spelled out."""
        return value._replace(data=spread(value.data, len(self)))

    def owner_of(self, value: Value) -> Owner:
        """The component that each scalar of a value in this scope belongs to."""
        if len(value.data) != len(self):
            return Owner(self.instance.paths(), None)
        return Owner(self.instance.paths(), np.repeat(self.rows, math.prod(value.shape)))

    def at_start(self) -> Value:
        """The value of initial()."""
        return self.context.symbols.built_in(INITIAL, BOOLEAN)

    def reached(self) -> Value:
        """The condition under which this place is reached."""
        return self.guard or TRUE
