"""Checks that discrete variables change only at events (Modelica 3.6, section 3.8.4)."""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Mask, join
from eqdsl.base.diagnostics import Diagnostic
from eqdsl.flatten.state.output import Category, Emitted
from eqdsl.flatten.state.scope import Context
from eqdsl.ir.arena import Arena, Nodes, Variability


def check_discrete(context: Context, emitted: list[Emitted]) -> list[Diagnostic]:
    """Returns the errors. Warnings go to the context."""
    arena = context.arena
    is_held = np.zeros(context.symbols.count, bool)
    is_held[join(context.symbols.assigned_in_when)] = True
    errors = []
    for item in emitted:
        span = item.origin.span
        if item.category == Category.DISCRETE_EQUATIONS and item.owner and _moves(arena, item.nodes, is_held):
            remedy = "compare or round outside functions and noEvent, set it in a when clause, or make it Real"
            errors.append(Diagnostic("this discrete variable would change between events", span, remedy))
        if item.category == Category.HELD and _moves(arena, _between_events(arena, item.nodes), is_held):
            message = (
                f"'{item.origin.message}' is set in a when statement, so it changes only at events, "
                "but it is also given a value that varies between them"
            )
            context.findings.warn(message, span, "use one variable for the varying value, and another for the event")
    return errors


def _moves(arena: Arena, nodes: Nodes, is_held: Mask) -> bool:
    """Whether any of the nodes depends on time or on a continuous variable."""
    seen: set[int] = set()
    while len(nodes):
        nodes = np.unique(nodes[arena.variability[nodes] == Variability.CONTINUOUS])
        symbols = arena.symbol_of(nodes)
        if not is_held[symbols[symbols >= 0]].all():
            return True
        below = {operand for node in nodes.tolist() for operand in arena.operands_of(node)} - seen
        seen |= below
        nodes = np.fromiter(below, int)
    return False


def _between_events(arena: Arena, nodes: Nodes) -> Nodes:
    """The continuous terms that the nodes use while no when statement fires.

    A when statement leaves `if fires then new else old`, marked as discrete. Between events only `old` counts.
    """
    found = []
    seen = set(nodes.tolist())
    pending = list(seen)
    while pending:
        node = pending.pop()
        variability = arena.variability.item(node)
        if variability == Variability.CONTINUOUS:
            found.append(node)
        elif variability == Variability.DISCRETE and arena.op_of(node) != "pre":
            operands = arena.operands_of(node)
            if arena.op_of(node) == "if":
                operands = [operands[-1]]
            pending += set(operands) - seen
            seen.update(operands)
    return np.array(found, int)
