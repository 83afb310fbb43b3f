"""The flat model under construction, and the place in it where an expression is being read."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Array, join, partition
from eqdsl.base.diagnostics import Diagnostic, EqdslError, ErrorList, Span
from eqdsl.flatten.classes import Frame, Instance
from eqdsl.flatten.values import BOOLEAN, REAL, Algebra, NotUniform, Term, Type, Value, spread, take
from eqdsl.ir.arena import Variability
from eqdsl.ir.model import BUILT_IN, TIME, Kind, Origin, Step, Variable, Wire, name_key
from eqdsl.syntax import tree

if TYPE_CHECKING:
    from eqdsl.flatten.components import Leaf

T = TypeVar("T")


class Emitted(NamedTuple):
    category: str
    nodes: Array
    origin: Origin
    owner: Instance | None = None  # whose balance it counts towards


class Streams(NamedTuple):
    """For each stream symbol, the nodes of its inStream() and of its connector's flow; -1 elsewhere."""

    entering: Array
    flow: Array


class Builder(Algebra):
    """Everything that one attempt at flattening has made so far."""

    def __init__(self, overrides: Mapping[str, Any], split: set[tuple[str, ...]], batching: bool) -> None:
        super().__init__()
        self.overrides: dict[str, dict[str, Any]] = {}  # by the name without subscripts
        for name, given in overrides.items():
            self.overrides.setdefault(name_key(name), {})[name] = given
        self.split, self.batching = split, batching
        self.batch_spans: dict[Span | None, list[Span]] = {}  # from a place in a batch's first row to those in all
        self.shared: dict[object, Term] = {}  # modifier values that the elements of a split array share
        self.depth = 0  # of expressions being evaluated
        self.errors = ErrorList()
        self.symbol_count = len(BUILT_IN)
        self.component_count = 0
        self.leaves: list[Leaf] = []  # in order of their symbols
        self.emitted: list[Emitted] = []
        self.kept: list[Emitted] = []  # what no retry may take back
        self.hidden: list[tuple[Variable, Kind]] = []
        self.warnings: dict[object, Diagnostic] = {}  # held back, since flattening may start again
        self.decisions: list[tuple[Array, Array]] = []  # nodes, and the numbers that they must keep
        self.known: dict[int, float] = {}  # the number of each node that was worked out
        self.assigned_in_when: list[Array] = []
        self.shown: list[Value] = []  # values that messages print
        self.points: list[Array] = []
        self.comparisons: dict[int, int] = {}  # for the node of each held relation, that of its comparison
        self.wires: dict[tree.Connect, Wire] = {}
        self.streams: Streams | None = None
        self._built_in = self.arena.symbols(0, len(BUILT_IN), Variability.DISCRETE)
        self.arena.variability[self._built_in + TIME] = Variability.CONTINUOUS

    def warn(self, message: str, span: Span | None, remedy: str) -> None:
        self.warnings.setdefault((span, message), Diagnostic(message, span, remedy, severity="warning"))

    def built_in(self, symbol: int, type: Type = REAL) -> Value:
        return Value(np.array([self._built_in + symbol]), type, True)

    def new_symbols(self, count: int, variability: Variability, span: Span | None) -> tuple[int, int]:
        """The first new symbol, and its node."""
        first, self.symbol_count = self.symbol_count, self.symbol_count + count
        limits.check("array_size", self.symbol_count, "the number of variables", span)
        return first, self.arena.symbols(first, count, variability)

    def new_hidden(self, like: Array, type: Type, kind: Kind, span: Span, role: str = "") -> Value:
        """A variable of the compiler's own, named after the text that needs it."""
        variability = {Kind.PARAMETER: Variability.PARAMETER, Kind.DISCRETE: Variability.DISCRETE}
        first, node = self.new_symbols(like.size, variability.get(kind, Variability.CONTINUOUS), span)
        flags = frozenset({"hidden", role})
        self.hidden.append((Variable((Step(span.text),), first, like.size, type.name, span, flags=flags), kind))
        return Value(node + np.arange(like.size).reshape(like.shape), type, True)

    def leaf_of(self, symbol: int) -> Leaf:
        return self.leaves[bisect.bisect_right(self.leaves, symbol, key=attrgetter("variable.first")) - 1]

    def emit(self, category: str, value: Value, origin: Origin, owner: Instance | None = None) -> None:
        if origin.span not in self.batch_spans:
            self.emitted.append(Emitted(category, self.nodes(value).ravel(), origin, owner))
            return
        for span, nodes in self.by_place(origin.span, self.nodes(value).ravel()):
            self.emitted.append(Emitted(category, nodes, origin._replace(span=span), owner))

    def by_place(self, span: Span | None, nodes: Array) -> Iterable[tuple[Span | None, Array]]:
        """Gives each row of a batch its own place in the text."""
        spans = self.batch_spans.get(span)
        if not spans or len(nodes) % len(spans):
            return [(span, nodes)]
        return zip(spans, nodes.reshape(len(spans), -1), strict=True)

    @contextmanager
    def gathering(self, instance: Instance) -> Iterator[None]:
        """Notes an error and goes on."""
        with self.errors.gathering():
            try:
                yield
            except EqdslError as error:
                instance.add_context(error)
                raise

    def pair(self, first: Value, second: Value, span: Span | None = None) -> Value:
        return self.apply("pair", REAL, first._replace(data=self.nodes(first), symbolic=True), second, span=span)

    @contextmanager
    def keeping(self) -> Iterator[None]:
        """For work whose result is cached, and so is not done again on a retry."""
        outer, self.emitted = self.emitted, []
        try:
            yield
        finally:
            self.kept += self.emitted
            self.emitted = outer


@dataclass
class Scope:
    builder: Builder
    instance: Instance
    frame: Frame
    rows: Array  # for each row, which element of the instance it belongs to
    locals: dict[str, Term] = field(default_factory=dict)
    guard: Value | None = None  # when this place is reached; None for always
    tags: Array | None = None  # for each row, its row in the enclosing if or when clause
    events: bool = False  # whether a comparison here is watched for its crossing
    in_when: bool = False
    in_design: bool = False  # in an objective or constraint
    calls: tuple[Instance, ...] = ()  # the functions being inlined
    budget: list[int] = field(default_factory=lambda: [0])  # statements unrolled for the outermost call
    assigned: frozenset[str] = frozenset()  # the locals that shadow variables in an algorithm section
    end: int | None = None

    @classmethod
    def of(cls, builder: Builder, frame: Frame, events: bool = False) -> Scope:
        return cls(builder, frame.instance, frame, np.arange(frame.instance.count), events=events)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Array) -> Scope:
        return replace(
            self,
            rows=self.rows[rows],
            locals={name: take(term, rows) for name, term in self.locals.items()},
            guard=self.guard and take(self.guard, rows),
            tags=None if self.tags is None else self.tags[rows],
        )

    def repeated(self, times: int) -> Scope:
        limits.check("array_size", len(self) * times, "the number of loop passes", self.frame.definition.span)
        return self.take(np.repeat(np.arange(len(self)), times))

    def under(self, condition: Value) -> Scope:
        return replace(self, guard=self.builder.both(self.guard, condition), locals=dict(self.locals))

    def rows_in(self, owner: Instance) -> Array:
        """The element of an enclosing instance that each row belongs to."""
        if owner is self.instance:
            return self.rows
        if owner.count == 1 or self.instance.count % owner.count:
            return np.zeros(1, int)
        return self.rows // (self.instance.count // owner.count)

    def full(self, value: Value) -> Value:
        """With every row spelled out."""
        return value._replace(data=spread(value.data, len(self)))

    def reached(self) -> Value:
        return self.guard or Value(np.ones(1), BOOLEAN)


def by_rows(scope: Scope, work: Callable[[Scope], T]) -> list[tuple[Array, T]]:
    """Does the work on all rows at once, or on as few groups of alike rows as it takes."""
    builder = scope.builder
    done: list[tuple[Array, T]] = []
    pending = [np.arange(len(scope))]
    while pending:
        rows = pending.pop()
        marks = len(builder.emitted), len(builder.hidden)
        try:
            done.append((rows, work(scope if len(rows) == len(scope) else scope.take(rows))))
        except NotUniform as uneven:
            del builder.emitted[marks[0] :], builder.hidden[marks[1] :]
            parts = partition(np.nan_to_num(uneven.keys))
            passes = len(done) + len(pending) + len(parts)
            limits.check("unrolling", passes, "the number of loop passes that differ", scope.frame.definition.span)
            assert len(parts) > 1 and len(uneven.keys) == len(rows)
            pending += [rows[part] for part in reversed(parts)]
    return done


def gather_rows(scope: Scope, work: Callable[[Scope], Term], span: Span) -> Term:
    """As `by_rows`, for work that gives a value of the same shape in every row."""
    parts = by_rows(scope, work)
    if len(parts) == 1:
        return parts[0][1]
    order = np.argsort(join(rows for rows, _ in parts))
    shapes = list({term.shape for _, term in parts})
    if len(shapes) > 1:
        raise NotUniform(join(np.full(len(rows), shapes.index(term.shape)) for rows, term in parts)[order])

    def assemble(arrays: list[Array]) -> Array:
        pieces = [spread(array, len(rows)) for array, (rows, _) in zip(arrays, parts, strict=True)]
        return np.concatenate(pieces)[order]

    return scope.builder.combine([term for _, term in parts], assemble, span, align=False)
