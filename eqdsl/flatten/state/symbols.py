"""Numbers the scalars of the model."""

from __future__ import annotations

import bisect
from operator import attrgetter

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Array, SymbolIds
from eqdsl.base.diagnostics import Span
from eqdsl.flatten.state.built import Leaf
from eqdsl.flatten.values import REAL, Type, Value
from eqdsl.ir.arena import SYMBOL, Arena, Variability
from eqdsl.ir.model import BUILT_IN, TIME, Flag, Kind, Owner, Step, Variable

VARIABILITY_OF_KIND = {
    Kind.PARAMETER: Variability.PARAMETER,
    Kind.DISCRETE: Variability.DISCRETE,
    Kind.CONTINUOUS: Variability.CONTINUOUS,
}


class Symbols:
    def __init__(self, arena: Arena) -> None:
        self.arena = arena
        self.count = len(BUILT_IN)
        self.leaves: list[Leaf] = []  # the declared variables, in order of their symbols
        self.hidden: list[tuple[Variable, Kind]] = []  # the variables that the compiler adds
        self.data_tables: list[Variable] = []  # parameters that are too large to have symbols
        self.assigned_in_when: list[SymbolIds] = []  # discrete for that reason
        self._first_built_in = arena.symbols(0, len(BUILT_IN), Variability.DISCRETE)
        arena.variability[self._first_built_in + TIME] = Variability.CONTINUOUS

    def built_in(self, symbol: int, type: Type = REAL) -> Value:
        return Value(np.array([self._first_built_in + symbol]), type, True)

    def add_leaf(self, leaf: Leaf, variability: Variability) -> None:
        leaf.variable.first = self.count
        leaf.node = self._allocate(leaf.variable, variability)
        self.leaves.append(leaf)

    def new_hidden(
        self, like: Array, type: Type, kind: Kind, span: Span, purpose: Flag | None = None, owner: Owner | None = None
    ) -> Value:
        """A variable of the compiler's own in the shape of `like`, named after the text that needs it."""
        flags = frozenset({Flag.HIDDEN, purpose or Flag.HIDDEN})
        variable = Variable((Step(span.text),), self.count, like.size, type.name, span, flags=flags, owner=owner)
        node = self._allocate(variable, VARIABILITY_OF_KIND[kind])
        self.hidden.append((variable, kind))
        return Value(node + np.arange(like.size).reshape(like.shape), type, True)

    def leaf_of(self, symbol: int) -> Leaf:
        position = bisect.bisect_right(self.leaves, symbol, key=attrgetter("variable.first"))
        return self.leaves[position - 1]

    def leaf_at(self, node: int) -> Leaf | None:
        """The declared variable that a node of the arena is an element of, if it is one."""
        if self.arena.op.item(node) != SYMBOL or not self.leaves:
            return None
        symbol = self.arena.operands.item(node, 0)
        leaf = self.leaf_of(symbol)
        if 0 <= symbol - leaf.variable.first < leaf.variable.size:
            return leaf
        return None

    def _allocate(self, variable: Variable, variability: Variability) -> int:
        """Returns the node of the variable's first symbol."""
        self.count += variable.size
        limits.check("array_size", self.count, "the number of variables", variable.span)
        return self.arena.symbols(variable.first, variable.size, variability)
