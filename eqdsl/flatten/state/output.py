"""The equations, checks and attributes that flattening has emitted, still as nodes of the arena."""

from __future__ import annotations

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from eqdsl.base.arrays import Indices, SymbolIds
from eqdsl.base.diagnostics import Span
from eqdsl.flatten.algebra import Algebra
from eqdsl.flatten.classes.members import Instance
from eqdsl.flatten.values import Value
from eqdsl.ir.model import Origin, Wire
from eqdsl.syntax import tree


class Category(StrEnum):
    """Where an emitted node goes. `FlatModel` describes the form of each."""

    EQUATIONS = "equations"
    DISCRETE_EQUATIONS = "discrete_equations"
    INITIAL_EQUATIONS = "initial_equations"
    RELATIONS = "relations"
    REINITS = "reinits"
    CHECKS = "checks"
    BINDINGS = "bindings"
    START = "start"
    NOMINAL = "nominal"
    MIN = "min"
    MAX = "max"
    INITIAL_GUESS = "initialGuess"
    UNITS = "units"  # seen by the unit check alone
    HELD = "held"  # what an algorithm gives to a variable of a when statement; seen by the check of discrete variables


ONLY_CHECKED = (Category.UNITS, Category.HELD)  # they do not reach the flat model


class Emitted(NamedTuple):
    category: Category
    nodes: Indices
    origin: Origin
    owner: Instance | None = None  # whose balance it counts towards


class Output:
    def __init__(self, algebra: Algebra) -> None:
        self.algebra = algebra
        self.emitted: list[Emitted] = []  # a retry may take the latest ones back
        self.kept: list[Emitted] = []  # from work that is done only once, which no retry may take back
        self.batch_spans: dict[Span | None, list[Span]] = {}  # from a place in a batch's first row to those in all
        self.wires: dict[tree.Connect, Wire] = {}  # for the diagram
        self.points: list[SymbolIds] = []  # the rows of `Design.points`

    def everything(self) -> list[Emitted]:
        return self.kept + self.emitted

    def emit(self, category: Category, value: Value, origin: Origin, owner: Instance | None = None) -> None:
        nodes = self.algebra.nodes(value).ravel()
        if origin.span not in self.batch_spans:
            self.emitted.append(Emitted(category, nodes, origin, owner))
            return
        for span, row in self.by_place(origin.span, nodes):
            self.emitted.append(Emitted(category, row, origin._replace(span=span), owner))

    def by_place(self, span: Span | None, nodes: Indices) -> Iterable[tuple[Span | None, Indices]]:
        """Gives each row of a batch its own place in the text."""
        spans = self.batch_spans.get(span)
        if not spans or len(nodes) % len(spans):
            return [(span, nodes)]
        return zip(spans, nodes.reshape(len(spans), -1), strict=True)
