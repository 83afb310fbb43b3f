"""What is solved at one instant: at the start, at an event, or at a steady state."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eqdsl.base.arrays import SymbolIds, join
from eqdsl.ir.expressions import pair, slot
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import Kind
from eqdsl.structure.sorting.blt import BltForm
from eqdsl.structure.sorting.sparsity import Lifted, lift
from eqdsl.structure.symbols import Symbols


@dataclass(frozen=True, eq=False)
class Problem:
    """The discrete symbols are held while the BLT form is solved, and then updated, until none changes."""

    symbols: Symbols
    blt: BltForm
    relations: list[Family]  # pair(symbol, comparison)
    timed_relations: list[Family]  # those whose next change is known in advance
    discrete_assignments: list[Family]  # pair(discrete symbol, definition), in order
    reinits: list[Family]  # pair(symbol, pair(condition, new value))
    remembered: SymbolIds  # the symbols whose pre() follows them from one round to the next
    pass_counter: int  # the symbol that counts the passes of a round
    next_knot: int  # the symbol for the time at which the inputs next change their slope
    takes_turns: bool = False  # at a steady state with memory: each solution is an event, which the next cannot undo
    results: SymbolIds | None = None  # for the initial problem: what the run takes over from it

    @cached_property
    def relation_symbols(self) -> SymbolIds:
        return join(family.targets for family in self.relations + self.timed_relations)

    @cached_property
    def discretes(self) -> SymbolIds:
        """All that holds its value between events."""
        reset = join(family.targets for family in self.reinits)
        assigned = join(family.targets for family in self.discrete_assignments)
        return join([self.relation_symbols, assigned, reset[self.symbols.kind[reset] == Kind.DISCRETE]])

    @cached_property
    def remembered_discretes(self) -> SymbolIds:
        return self.remembered[self.symbols.kind[self.remembered] == Kind.DISCRETE]

    @cached_property
    def between_events(self) -> list[Family]:
        """The assignments of the BLT form, with each pre(v) equal to v."""
        rows = np.column_stack([self.symbols.pre[self.remembered], self.remembered])
        copies = Family(pair(slot(0), slot(1)), rows, ~self.remembered)
        is_discrete = self.symbols.kind[self.remembered] == Kind.DISCRETE
        return merge([copies.take(is_discrete)]) + self.blt.assignments + merge([copies.take(~is_discrete)])

    @cached_property
    def lifted(self) -> Lifted:
        """The equations between events, with the intermediates that keep their Jacobian sparse as unknowns."""
        return lift(self.between_events, self.blt.residuals, self.blt.tears, self.blt.intermediates)
