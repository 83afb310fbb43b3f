"""Sorts the equations that act only at events."""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.graphs import connected_parts
from eqdsl.ir.expressions import ONE, apply, pair, slot
from eqdsl.ir.families import Family, count, merge
from eqdsl.ir.model import TIME, Flag, Kind
from eqdsl.structure.incidence import incidence_of, partials
from eqdsl.structure.matching import Matching
from eqdsl.structure.singular import unmatched_error
from eqdsl.structure.sorting.blt import definitions, dependencies, in_order
from eqdsl.structure.symbols import NO_SYMBOL, Role, Symbols


def hold_inputs(symbols: Symbols) -> tuple[SymbolIds, list[Family]]:
    """Gives each discrete input that stands in pre() a copy, and returns the copies and their equations.

    An input is overwritten from outside, before the event that this causes. Its copy follows only during that
    event. So pre() of the copy takes the place of pre() of the input.
    """
    flat = symbols.flat
    is_discrete_input = (flat.kinds == Kind.INPUT) & (~flat.flagged("Real") | flat.flagged(Flag.DISCRETE))
    inputs = np.flatnonzero(is_discrete_input & (symbols.pre[: flat.size] != NO_SYMBOL))
    copies = symbols.new(inputs, Kind.DISCRETE, Role.HELD)
    symbols.pre[copies] = symbols.pre[inputs]
    symbols.source[symbols.pre[copies]] = copies
    symbols.pre[inputs] = NO_SYMBOL
    return copies, merge([Family(slot(0) - slot(1), np.column_stack([copies, inputs]), ~inputs)])


def separate(equations: list[Family], symbols: Symbols, discrete: SymbolIds) -> tuple[list[Family], list[Family]]:
    """The equations between Reals that are continuous, and those that only relate discrete variables."""
    flat = symbols.flat
    is_discrete = symbols.mask(discrete)
    real_inputs = np.flatnonzero((flat.kinds == Kind.INPUT) & flat.flagged("Real"))
    is_continuous = (symbols.kind == Kind.CONTINUOUS) | symbols.mask(np.array([TIME]), real_inputs)
    continuous_equations = []
    discrete_equations = []
    for family in equations:
        rows = is_discrete[family.symbols].any(axis=1) & ~is_continuous[family.symbols].any(axis=1)
        if rows.any():
            continuous_equations.append(family.take(~rows))
            discrete_equations.append(family.take(rows))
        else:
            continuous_equations.append(family)
    return merge(continuous_equations), merge(discrete_equations)


def sort_discrete(
    equations: list[Family], relations: list[Family], symbols: Symbols, variables: SymbolIds
) -> tuple[list[Family], list[Family]]:
    """The assignments that compute the discrete variables, in order, and the relations to go with them."""
    assignments = _solve_each(equations, symbols, variables)
    component = connected_parts(len(symbols), *dependencies(assignments + relations, len(symbols)), strong=True)
    has_memory = symbols.mask()
    for family in assignments:
        reads_own_pre = (family.inputs == symbols.pre[family.targets, None]).any(axis=1)
        has_memory[family.targets[reads_own_pre]] = True
    assignments = [_break_cycles(family, component, has_memory, symbols) for family in assignments]
    relations = [_break_cycles(family, component, has_memory, symbols) for family in relations]

    assignments, cycle = in_order(assignments, len(symbols))
    if len(cycle):
        message = f"the discrete variables {symbols.listing(cycle)} depend on each other"
        raise EqdslError(message, symbols.span(cycle[0]), "read one of them through pre(), its value before the event")
    return assignments, relations


def _solve_each(equations: list[Family], symbols: Symbols, variables: SymbolIds) -> list[Family]:
    """A discrete variable is never iterated on, so each needs an equation that gives it explicitly."""
    unknown = symbols.mask(variables)
    entries = incidence_of(equations, symbols, unknown)
    entries = entries.where(entries.linear & (np.abs(entries.coefficient) > 0))
    match = Matching(entries, (count(equations), len(symbols)))
    if not match.covers_rows:
        raise unmatched_error(equations, match, symbols, unknown)
    if count(equations) < len(variables):
        symbol = match.underdetermined(unknown)[0]
        message = f"no equation sets the discrete variable '{symbols.name(symbol)}', which changes only at events"
        remedy = "set it in a when clause, or from other discrete values; or make it a plain Real"
        raise EqdslError(message, symbols.span(symbol), remedy)
    return definitions(equations, entries.where(match.symbol_of[entries.row] == entries.symbol))


def _break_cycles(family: Family, component: Indices, has_memory: Mask, symbols: Symbols) -> Family:
    """In `when time > next then next = pre(next) + 1`, the condition can only mean the earlier `next`."""
    on_cycle = component[family.symbols] == component[family.targets, None]
    means_earlier = on_cycle & has_memory[family.symbols] & ~has_memory[family.targets, None]
    return Family(family.expr, np.where(means_earlier, symbols.pre[family.symbols], family.symbols), family.origins)


def refuse_stale_values(families: list[Family], symbols: Symbols) -> None:
    """Between events, pre() of a continuous variable would silently hold its value at the last event."""
    is_stale = (symbols.role == Role.PRE) & (symbols.kind[symbols.source] != Kind.DISCRETE)
    for family in families:
        places = np.argwhere(is_stale[family.symbols])
        if len(places):
            row, index = places[0]
            name = symbols.name(symbols.source[family.symbols[row, index]])
            message = f"pre({name}) stands outside a when clause, but '{name}' changes continuously"
            raise EqdslError(message, symbols.origin(family.origins[row]).span, f"write '{name}' without pre")


def latch_checks(checks: list[Family], symbols: Symbols) -> tuple[list[Family], list[Family]]:
    """A check in a when clause fails for an instant only. So it sets a flag, as a reinit would, to be read later.

    Returns the checks, and the reinits that set their flags.
    """
    is_at_event = np.array([origin.at_event for origin in symbols.flat.origins], bool)
    lasting = []
    latches = []
    for family in checks:
        for at_event, part in family.split(is_at_event[family.origins]):
            if not at_event:
                lasting.append(part)
                continue
            holds, shown = part.expr.args
            flag = slot(part.symbols.shape[1])
            flags = symbols.new(np.zeros(len(part), int), Kind.DISCRETE, Role.HELPER)
            latches.append(part.with_expr(pair(flag, pair(apply("not", holds), ONE)), flags))
            lasting.append(part.with_expr(pair(apply("not", flag), shown), flags))
    return lasting, latches


def conditions_of(checks: list[Family]) -> list[Family]:
    """The checks without the values that their messages show."""
    return [family.with_expr(family.expr.args[0]) for family in checks]


def with_role(checks: list[Family], symbols: Symbols, *roles: str) -> list[Family]:
    has_role = np.array([origin.role in roles for origin in symbols.flat.origins], bool)
    return merge(family.take(has_role[family.origins]) for family in checks)


def split_timed(relations: list[Family], symbols: Symbols) -> tuple[list[Family], list[Family]]:
    """The relations whose next change can be computed ahead; and the others."""
    timed = []
    others = []
    for family in relations:
        for _, part in family.split(np.hstack([family.symbols == TIME, symbols.varies(family.symbols)])):
            if _is_linear_in_time_alone(part, symbols):
                timed.append(part)
            else:
                others.append(part)
    return timed, others


def _is_linear_in_time_alone(relation: Family, symbols: Symbols) -> bool:
    """The first row speaks for all."""
    time_slots = np.flatnonzero(relation.symbols[0] == TIME).tolist()
    if len(time_slots) != 1 or symbols.varies(relation.symbols[0]).any():
        return False
    left, right = relation.definition.args
    slope = partials(right - left).get(time_slots[0])
    return slope is not None and time_slots[0] not in slope.slots
