"""Sorts the equations that act only at events."""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.graphs import connected_parts
from eqdsl.ir.expressions import ONE, apply, pair, slot
from eqdsl.ir.families import Family, count, merge
from eqdsl.ir.model import TIME, Kind
from eqdsl.structure.incidence import Matching, entries, partials
from eqdsl.structure.singular import unsolvable
from eqdsl.structure.sorting.blt import definitions, dependencies, in_order
from eqdsl.structure.symbols import Role, Symbols


def separate(equations: list[Family], symbols: Symbols, discrete: Array) -> tuple[list[Family], list[Family]]:
    """The equations between Reals that are continuous, and those that only relate discrete variables."""
    is_discrete, flat = symbols.mask(discrete), symbols.flat
    moves = (symbols.kind == Kind.CONTINUOUS) | symbols.mask(np.array(TIME))
    moves[np.flatnonzero((flat.kinds == Kind.INPUT) & flat.flagged("Real"))] = True
    rows = [is_discrete[g.symbols].any(axis=1) & ~moves[g.symbols].any(axis=1) for g in equations]
    pairs = list(zip(equations, rows, strict=True))
    return merge(g.take(~found) if found.any() else g for g, found in pairs), merge(g.take(found) for g, found in pairs)


def sort_discrete(
    equations: list[Family], relations: list[Family], symbols: Symbols, variables: Array
) -> tuple[list[Family], list[Family]]:
    """The steps that compute the discrete variables, and the relations to go with them."""
    unknown = symbols.mask(variables)
    found = entries(equations, symbols, unknown)
    found = found.where(found.linear & (np.abs(found.coefficient) > 0))
    match = Matching(found, (count(equations), len(symbols)))
    if (match.symbol_of < 0).any() or count(equations) < len(variables):
        if (match.symbol_of >= 0).all():
            symbol = match.undetermined(unknown)[0]
            remedy = "set it in a when clause, or from other discrete values; or make it a plain Real"
            message = f"no equation sets the discrete variable '{symbols.name(symbol)}', which changes only at events"
            raise EqdslError(message, symbols.span(symbol), remedy)
        raise unsolvable(equations, match, symbols, unknown)
    assignments = definitions(equations, found.where(match.symbol_of[found.row] == found.symbol))
    part = connected_parts(len(symbols), *dependencies(assignments + relations, len(symbols)), strong=True)
    remembers = symbols.mask(*(s.targets[(s.inputs == symbols.pre[s.targets, None]).any(axis=1)] for s in assignments))
    assignments, relations = (
        [_cut(g, part, remembers, symbols) for g in families] for families in (assignments, relations)
    )
    assignments, cycle = in_order(assignments, len(symbols))
    if len(cycle):
        message = f"the discrete variables {symbols.listing(cycle)} depend on each other"
        raise EqdslError(message, symbols.span(cycle[0]), "read one of them through pre(), its value before the event")
    return assignments, relations


def _cut(step: Family, part: Array, remembers: Array, symbols: Symbols) -> Family:
    """In `when time > next then next = pre(next) + 1`, the condition can only mean the earlier `next`."""
    on_cycle = part[step.symbols] == part[step.targets, None]
    earlier = on_cycle & remembers[step.symbols] & ~remembers[step.targets, None]
    return Family(step.expr, np.where(earlier, symbols.pre[step.symbols], step.symbols), step.origins)


def refuse_stale_values(families: list[Family], symbols: Symbols) -> None:
    """Between events, pre() of a continuous variable would silently hold its value at the last event."""
    stale = (symbols.role == Role.PRE) & (symbols.kind[symbols.source] != Kind.DISCRETE)
    for family in families:
        for row, index in np.argwhere(stale[family.symbols])[:1]:
            name = symbols.name(symbols.source[family.symbols[row, index]])
            message = f"pre({name}) stands outside a when clause, but '{name}' changes continuously"
            raise EqdslError(message, symbols.flat.origins[family.origins[row]].span, f"write '{name}' without pre")


def latched(checks: list[Family], symbols: Symbols) -> tuple[list[Family], list[Family]]:
    """A check in a when clause fails for an instant only. It sets a flag, as a reinit would, to be read later."""
    at_event = np.array([origin.at_event for origin in symbols.flat.origins], bool)
    lasting, latches = [], []
    for instant, family in (item for g in checks for item in g.split(at_event[g.origins])):
        if instant:
            (holds, shown), flag = family.expr.args, slot(family.symbols.shape[1])
            flags = symbols.new(np.zeros(len(family), int), Kind.DISCRETE, Role.HELPER)
            latches.append(family.with_expr(pair(flag, pair(apply("not", holds), ONE)), flags))
            family = family.with_expr(pair(apply("not", flag), shown), flags)
        lasting.append(family)
    return lasting, latches


def conditions_of(checks: list[Family]) -> list[Family]:
    """Without the values that their messages show."""
    return [family.with_expr(family.expr.args[0]) for family in checks]


def with_role(checks: list[Family], symbols: Symbols, *roles: str) -> list[Family]:
    has_role = np.array([origin.role in roles for origin in symbols.flat.origins], bool)
    return merge(family.take(has_role[family.origins]) for family in checks)


def on_time_alone(relations: list[Family], symbols: Symbols) -> tuple[list[Family], list[Family]]:
    """The relations whose next change can be computed ahead, with time in one slot; and the others."""
    timed, others = list[Family](), list[Family]()
    for family in relations:
        moving = np.where(family.symbols == TIME, 1, 2 * symbols.varies(family.symbols))
        for sorts, part in family.split(moving):
            left, right = part.definition.args
            (clocks,) = np.nonzero(sorts == 1)
            slope = partials(right - left).get(clocks[0]) if len(clocks) == 1 and sorts.max() == 1 else None
            (timed if slope and clocks[0] not in slope.slots else others).append(part)
    return timed, others
