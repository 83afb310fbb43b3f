"""Sorts equations into block lower triangular (BLT) form: the order in which they can be computed.

1. A matching gives each equation one unknown to determine.
2. Equations that need each other's unknowns form a block. The blocks are the strong components of that graph.
3. A block of one equation that is linear in its unknown becomes an assignment. Any other block is an algebraic
   loop, which `tearing.py` splits into assignments and a few residuals.
4. The assignments are ordered by level. Those of one level and one template are computed together.

Steps 1 and 2 follow I. S. Duff and J. K. Reid, "An implementation of Tarjan's algorithm for the block
triangularization of a matrix", ACM Transactions on Mathematical Software 4 (1978).
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values, join, partition
from eqdsl.base.graphs import UNMATCHED, connected_parts, levels, without
from eqdsl.ir.calculus import solved
from eqdsl.ir.families import Family, count, merge, select_rows
from eqdsl.structure.incidence import Incidence, coefficients, incidence_of, origins, partials, rows_of
from eqdsl.structure.matching import Matching
from eqdsl.structure.sorting.long_sums import split_long_sums
from eqdsl.structure.sorting.sparsity import Lifted, choose_intermediates, lift
from eqdsl.structure.sorting.tearing import tear
from eqdsl.structure.symbols import Symbols


def _no_symbols() -> SymbolIds:
    return np.empty(0, int)


@dataclass(frozen=True, eq=False)
class BltForm:
    """Given the tears, the assignments compute everything else. Newton's method drives the residuals to zero."""

    assignments: list[Family]  # pair(target, definition), in order
    residuals: list[Family]
    tears: SymbolIds  # one for each residual, and from the same loop
    levels: Indices  # for each tear; the loops of one level need only those of lower levels
    loops: Indices  # a row for each unknown in a loop: the loop's number, the symbol, and the origin of an equation
    nonlinear: Indices = field(repr=False)  # the numbers of the loops that are not linear
    divisors: list[Family] = field(repr=False)  # expressions of parameters that must not be zero
    partial_sums: SymbolIds = field(repr=False)  # assigned symbols that were added to shorten long sums
    states: SymbolIds = field(repr=False, default_factory=_no_symbols)  # if the equations are integrated
    rates: SymbolIds = field(repr=False, default_factory=_no_symbols)  # the derivatives of those

    @cached_property
    def lifted(self) -> Lifted:
        """The same equations with more unknowns, whose Jacobian in the states and unknowns is sparse."""
        unknowns = join([self.states, self.tears])
        kept = choose_intermediates(self.assignments, self.residuals, unknowns, self.rates, self.partial_sums)
        return lift(self.assignments, self.residuals, self.tears, kept)

    @property
    def intermediates(self) -> SymbolIds:
        """The unknowns that `lifted` adds. The assignments compute them, so they never need a guess."""
        return self.lifted.unknowns[len(self.tears) :]


def causalize(equations: list[Family], symbols: Symbols, unknown: Mask, torn_first: Mask | None = None) -> BltForm:
    """The equations must be as many as the unknowns, and structurally regular.

    `torn_first` marks unknowns that must be tears. The table of symbols may grow, by partial sums.
    """
    if torn_first is None:
        torn_first = symbols.mask()
    entries = incidence_of(equations, symbols, unknown)
    shape = (count(equations), len(symbols))
    match = Matching(entries.where(entries.usable), shape)
    if not match.covers_rows:  # Newton's method will meet the zero, and name the equation
        match = Matching(entries, shape)
    block = match.blocks(entries)
    inside = match.inside_blocks(entries, block)

    pivots = _pivots(inside, block, symbols, torn_first)
    residual_rows = without(np.arange(shape[0]), pivots.row)
    torn = without(match.symbol_of, pivots.symbol)
    # A loop has as many tears as residuals, so sorting both by block pairs them.
    tears = np.empty(len(residual_rows), int)
    tears[np.argsort(block[residual_rows], kind="stable")] = torn[np.argsort(block[match.row_of[torn]], kind="stable")]
    loop_rows = np.flatnonzero(np.isin(block, block[residual_rows]))
    assignments, _ = in_order(definitions(equations, pivots), len(symbols))
    stretched = split_long_sums(assignments, rows_of(equations, residual_rows), symbols)
    return BltForm(
        assignments=stretched.assignments,
        residuals=stretched.residuals,
        tears=tears,
        levels=_loop_levels(block, match, entries, residual_rows),
        loops=np.column_stack([block[loop_rows], match.symbol_of[loop_rows], origins(equations)[loop_rows]]),
        nonlinear=_nonlinear_loops(equations, inside, block, match),
        divisors=_divisors(equations, pivots),
        partial_sums=stretched.partial_sums,
    )


def _pivots(inside: Incidence, block: Indices, symbols: Symbols, torn_first: Mask) -> Incidence:
    """The entries by which equations are solved explicitly."""
    block_size = np.bincount(block, minlength=1)
    in_loop = block_size[block[inside.row]] > 1
    is_pivot = ~in_loop & inside.linear & inside.usable & ~torn_first[inside.symbol]
    loop_entries = np.flatnonzero(in_loop)
    is_pivot[loop_entries[tear(inside.where(in_loop), symbols, torn_first)]] = True
    return inside.where(is_pivot)


def definitions(equations: Sequence[Family], pivots: Incidence) -> list[Family]:
    """Each pivot's equation, solved for its symbol."""
    result = []
    for positions, family in select_rows(equations, pivots.row):
        for index, part in family.split(pivots.slot[positions]):
            result.append(part.with_expr(solved(part.expr, int(index))))
    return merge(result)


def _divisors(equations: Sequence[Family], pivots: Incidence) -> list[Family]:
    constant = pivots.where(np.isfinite(pivots.coefficient))
    return [family for family in coefficients(equations, constant) if family.expr.slots]


def _nonlinear_loops(equations: Sequence[Family], inside: Incidence, block: Indices, match: Matching) -> Indices:
    """The blocks in which an unknown stands inside a function, or is multiplied by another of the block's."""
    nonlinear = [block[inside.row[~inside.linear]]]
    is_in_loop = np.bincount(block, minlength=1)[block[inside.row]] > 1
    varying = inside.where(is_in_loop & inside.linear & ~inside.is_constant)
    for positions, family in select_rows(equations, varying.row):
        for same in partition(varying.slot[positions]):
            coefficient = partials(family.expr)[varying.slot[positions[same[0]]]]
            owners = match.row_of[family.symbols[same][:, list(coefficient.slots)]]
            own_block = block[varying.row[positions[same]]]
            reads_own_block = (owners != UNMATCHED) & (block[owners] == own_block[:, None])
            nonlinear.append(own_block[reads_own_block.any(axis=1)])
    return np.unique(join(nonlinear))


def _loop_levels(block: Indices, match: Matching, entries: Incidence, residual_rows: Indices) -> Indices:
    """For each residual, the level of its block, counting only levels that have a loop."""
    if not len(residual_rows):
        return residual_rows
    sources = block[match.row_of[entries.symbol]]
    targets = block[entries.row]
    is_between = sources != targets
    level = levels(block.max() + 1, sources[is_between], targets[is_between])
    return np.unique(level[block[residual_rows]], return_inverse=True)[1]


def dependencies(assignments: Sequence[Family], size: int) -> tuple[SymbolIds, SymbolIds]:
    """Edges from each assigned symbol to those whose definitions use it."""
    is_assigned = np.zeros(size, bool)
    is_assigned[join(family.targets for family in assignments)] = True
    sources = join(family.inputs for family in assignments)
    targets = join(np.repeat(family.targets, len(family.definition.slots)) for family in assignments)
    for family in assignments:
        for index, length in family.definition.blocks:
            members = np.broadcast_to(family.block(index, length), (length, len(family)))
            is_edge = is_assigned[members]
            sources = np.append(sources, members[is_edge])
            targets = np.append(targets, np.broadcast_to(family.targets, members.shape)[is_edge])
    return sources[is_assigned[sources]], targets[is_assigned[sources]]


def in_order(assignments: Sequence[Family], size: int) -> tuple[list[Family], SymbolIds]:
    """The assignments in families that can each be computed at once; or else the symbols of a cycle."""
    sources, targets = dependencies(assignments, size)
    level = levels(size, sources, targets)
    if (level < 0).any():
        part = connected_parts(size, sources, targets, strong=True)
        on_cycle = sources[part[sources] == part[targets]]
        return [], np.flatnonzero(part == part[on_cycle[0]])
    parts = [item for family in assignments for item in family.split(level[family.targets])]
    parts.sort(key=lambda item: int(item[0]))
    return [family for _, family in parts], _no_symbols()


def upstream(assignments: Sequence[Family], wanted: Iterable[SymbolIds], size: int) -> tuple[list[Family], SymbolIds]:
    """The assignments that the wanted symbols need, and the symbols that those read but do not compute."""
    is_needed = np.zeros(size, bool)
    is_needed[join(wanted)] = True
    chosen = []
    for family in reversed(assignments):
        rows = is_needed[family.targets]
        if rows.any():
            part = _some_rows(family, rows)
            is_needed[part.symbols] = True
            is_needed[part.block_symbols] = True
            is_needed[part.targets] = False
            chosen.append(part)
    return chosen[::-1], np.flatnonzero(is_needed)


def downstream(assignments: Sequence[Family], changed: Mask, held: Mask) -> list[Family]:
    """The assignments that depend on the changed symbols, whose targets are marked in turn. The `held` stay."""
    chosen = []
    for family in assignments:
        rows = changed[family.inputs].any(axis=1)
        for index, length in family.definition.blocks:
            rows |= changed[family.block(index, length)].any(axis=0)
        rows &= ~held[family.targets]
        if rows.any():
            part = _some_rows(family, rows)
            changed[part.targets] = True
            chosen.append(part)
    return chosen


def _some_rows(family: Family, rows: Mask) -> Family:
    if rows.all():
        return family
    return family.take(rows)


def compute(assignments: Iterable[Family], values: Values) -> None:
    """`values` has one entry, or one row of times, for each symbol."""
    for family in assignments:
        values[family.targets] = family.evaluate(values, family.definition)
