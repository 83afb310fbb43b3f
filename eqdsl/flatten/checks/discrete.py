"""Checks that discrete variables change only at events."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from eqdsl.base.arrays import join
from eqdsl.base.diagnostics import Diagnostic
from eqdsl.flatten.state.output import Emitted
from eqdsl.flatten.state.scope import Context
from eqdsl.ir.arena import SYMBOL, Variability


def unwatched(context: Context, emitted: list[Emitted]) -> Iterator[Diagnostic]:
    """Discrete equations that could change between events, where nothing would notice."""
    arena, held = context.arena, set(join(context.symbols.assigned_in_when).tolist())
    for item in emitted:
        if item.category != "discrete_equations" or item.owner is None:
            continue
        nodes, seen = item.nodes, set[int]()
        while len(nodes := np.unique(nodes[arena.variability[nodes] == Variability.CONTINUOUS])):
            if not held.issuperset(arena.operands[nodes[arena.op[nodes] == SYMBOL], 0].tolist()):
                remedy = "compare or round outside functions and noEvent, set it in a when clause, or make it Real"
                yield Diagnostic("this discrete variable would change between events", item.origin.span, remedy)
                break
            below = {o for node in nodes.tolist() for o in arena.operands_of(node)} - seen
            nodes = np.fromiter(below, int)
            seen |= below
