"""Sorts equations into the order in which they can be computed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.graphs import connected_parts, levels, without
from eqdsl.ir.calculus import solved
from eqdsl.ir.families import Family, count, merge, select_rows
from eqdsl.structure.incidence import Incidence, Matching, coefficients, entries, origins, rows_of
from eqdsl.structure.sorting.sparsity import Lifted, choose_intermediates, lift
from eqdsl.structure.sorting.tearing import tear
from eqdsl.structure.symbols import Symbols


@dataclass(frozen=True, eq=False)
class BltForm:
    """Given the tears, the steps compute everything else. Newton's method then drives the residuals to zero."""

    assignments: list[Family]  # pair(target, definition), in order
    residuals: list[Family]
    tears: Array  # one for each residual, and from the same loop
    levels: Array  # for each tear; a stage needs only those before it
    loops: Array  # for each unknown in a loop: the loop's number, the symbol, and the origin of an equation
    nonlinear: Array = field(repr=False)  # the numbers of the loops that are not linear
    divisors: list[Family] = field(repr=False)  # expressions of parameters that must not be zero
    states: Array = field(repr=False)
    rates: Array = field(repr=False)

    @cached_property
    def intermediates(self) -> Array:
        return self.lifted.unknowns[len(self.tears) :]

    @cached_property
    def lifted(self) -> Lifted:
        kept = choose_intermediates(self.assignments, self.residuals, join([self.states, self.tears]), self.rates)
        return lift(self.assignments, self.residuals, self.tears, kept)


def causalize(equations: list[Family], symbols: Symbols, unknown: Array, torn_first: Array | None = None) -> BltForm:
    """The equations must be as many as the unknowns, and structurally regular."""
    found, size = entries(equations, symbols, unknown), count(equations)
    torn_first = symbols.mask() if torn_first is None else torn_first
    match = Matching(found.where(found.usable), (size, len(symbols)))
    if (match.symbol_of < 0).any():
        match = Matching(found, (size, len(symbols)))
    block = match.blocks(found)
    inside = found.where(block[match.row_of[found.symbol]] == block[found.row])
    in_loop = (np.bincount(block, minlength=1)[block] > 1)[inside.row]
    pivot = ~in_loop & inside.linear & inside.usable & ~torn_first[inside.symbol]
    pivot[np.flatnonzero(in_loop)[tear(inside.where(in_loop), symbols, torn_first)]] = True
    pivots = inside.where(pivot)
    left = without(np.arange(size), pivots.row)
    tears = np.empty(len(left), int)
    torn = without(match.symbol_of, pivots.symbol)
    tears[np.argsort(block[left], kind="stable")] = torn[np.argsort(block[match.row_of[torn]], kind="stable")]
    looped = np.flatnonzero(np.isin(block, block[left]))
    return BltForm(
        assignments=in_order(definitions(equations, pivots), len(symbols))[0],
        residuals=rows_of(equations, left),
        tears=tears,
        levels=_stages(block, match, found, left),
        loops=np.column_stack([block[looped], match.symbol_of[looped], origins(equations)[looped]]),
        nonlinear=np.unique(block[inside.row[~inside.linear]]),
        divisors=_divisors(equations, pivots),
        states=np.empty(0, int),
        rates=np.empty(0, int),
    )


def definitions(equations: Sequence[Family], pivots: Incidence) -> list[Family]:
    return merge(
        part.with_expr(solved(part.expr, int(index)))
        for positions, family in select_rows(equations, pivots.row)
        for index, part in family.split(pivots.slot[positions])
    )


def _divisors(equations: Sequence[Family], pivots: Incidence) -> list[Family]:
    constant = pivots.where(np.isfinite(pivots.coefficient))
    return [family for family in coefficients(equations, constant) if family.expr.slots]


def _stages(block: Array, match: Matching, found: Incidence, residuals: Array) -> Array:
    if not len(residuals):
        return residuals
    sources, targets = block[match.row_of[found.symbol]], block[found.row]
    depth = levels(block.max() + 1, sources[sources != targets], targets[sources != targets])
    return np.unique(depth[block[residuals]], return_inverse=True)[1]


def dependencies(assignments: Sequence[Family], size: int) -> tuple[Array, Array]:
    """Edges from each defined symbol to those whose definitions use it."""
    is_defined = np.zeros(size, bool)
    is_defined[join(step.targets for step in assignments)] = True
    sources = join(step.inputs for step in assignments)
    targets = join(np.repeat(step.targets, len(step.definition.slots)) for step in assignments)
    return sources[is_defined[sources]], targets[is_defined[sources]]


def in_order(assignments: Sequence[Family], size: int) -> tuple[list[Family], Array]:
    """The definitions in steps that can each be computed at once; and the symbols of a cycle, if there is one."""
    sources, targets = dependencies(assignments, size)
    level = levels(size, sources, targets)
    if (level < 0).any():
        part = connected_parts(size, sources, targets, strong=True)
        return [], np.flatnonzero(part == part[sources[part[sources] == part[targets]][0]])
    parts = [(int(depth), part) for step in assignments for depth, part in step.split(level[step.targets])]
    return [part for _, part in sorted(parts, key=lambda item: item[0])], np.empty(0, int)


def upstream(assignments: Sequence[Family], wanted: Iterable[Array], size: int) -> tuple[list[Family], Array]:
    """The steps that the wanted symbols need, and the symbols that those steps do not compute."""
    needed, chosen = np.zeros(size, bool), []
    needed[join(wanted)] = True
    for step in reversed(assignments):
        if (rows := needed[step.targets]).any():
            chosen.append(step if rows.all() else step.take(rows))
            needed[chosen[-1].symbols] = True
            needed[chosen[-1].targets] = False
    return chosen[::-1], np.flatnonzero(needed)


def downstream(assignments: Sequence[Family], changed: Array, held: Array) -> list[Family]:
    """The steps that depend on the marked symbols, which are marked in turn. The `held` stay as they are."""
    chosen = []
    for step in assignments:
        if (rows := changed[step.inputs].any(axis=1) & ~held[step.targets]).any():
            chosen.append(step if rows.all() else step.take(rows))
            changed[chosen[-1].targets] = True
    return chosen


def compute(assignments: Iterable[Family], values: Array) -> None:
    """`values` has one entry, or one row of times, for each symbol."""
    for step in assignments:
        values[step.targets] = step.evaluate(values, step.definition)
