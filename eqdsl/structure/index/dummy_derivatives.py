"""Chooses the states among differentiated variables that constraints tie together (dummy derivatives)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eqdsl.base.arrays import Array, join, partition
from eqdsl.base.diagnostics import warn
from eqdsl.base.graphs import connected_parts, without
from eqdsl.ir.expressions import pair, slot
from eqdsl.ir.families import Family, count, merge
from eqdsl.ir.model import Kind
from eqdsl.structure.incidence import Incidence, Matching
from eqdsl.structure.index.elimination import Elimination
from eqdsl.structure.index.pantelides import Reduction
from eqdsl.structure.index.projection import Projection, project, slopes
from eqdsl.structure.symbols import ALWAYS, NEVER, PREFER, Role, Symbols


@dataclass(frozen=True)
class Selection:
    independent: Array  # as many as there are degrees of freedom, and a valid choice at the start
    projected: Array  # the variables for which no choice holds throughout
    free: Array  # the state that stands for each of those
    equations: list[Family]  # of the projection
    unknowns: Array  # those that its equations add

    @cached_property
    def states(self) -> Array:
        return np.append(without(self.independent, self.projected), self.free)

    def starts(self) -> list[Family]:
        rows = np.column_stack([self.free, self.projected])
        return merge([Family(pair(slot(0), slot(1)), rows, ~self.projected)])


def select_states(reduction: Reduction, natural: Array) -> Selection:
    """`natural` holds the variables that the modeller differentiated."""
    symbols, highest = reduction.symbols, reduction.highest
    merit = 16 * symbols.select + 8 * symbols.mask(natural) + 4 * (symbols.role == Role.DECLARED) + symbols.confidence
    levels = [np.flatnonzero(highest)]
    for _ in reduction.versions[1:]:
        levels.append(symbols.source[levels[-1][symbols.role[levels[-1]] == Role.DER]])
    dependent, projections = list[Array](), list[Projection]()
    for depth in range(len(levels) - 1, 0, -1):
        constraints = reduction.with_origins(reduction.at_depth(depth))
        # Where positions need the projection, so do their speeds, whatever is preferred.
        unsafe = symbols.mask(*(symbols.der[projection.variables] for projection in projections))
        chosen, tied = _choose(constraints, levels[depth], merit, symbols, unsafe)
        dependent.append(chosen)
        projections += [project(constraints, tied, symbols)] if len(tied) else []
    selection = Selection(
        independent=without(reduction.variables[~highest[reduction.variables]], join(dependent)),
        projected=join(projection.variables for projection in projections),
        free=join(projection.free for projection in projections),
        equations=[family for projection in projections for family in projection.equations],
        unknowns=join(projection.unknowns for projection in projections),
    )
    _warn_of_unmet_wishes(selection, reduction.variables, symbols)
    return selection


def _choose(
    constraints: list[Family], level: Array, merit: Array, symbols: Symbols, unsafe: Array
) -> tuple[Array, Incidence]:
    """The variables that the constraints determine, and the entries of those that need the projection."""
    match = Matching.of(constraints, symbols, symbols.mask(level))
    is_open = symbols.mask(match.undetermined(symbols.mask(level)))
    found, size = match.entries.where(is_open[match.entries.symbol]), count(constraints)
    part = connected_parts(size + len(symbols), found.row, size + found.symbol)[found.row]
    dependent, numbers = [level[~is_open[level]]], _at_start(constraints, found, symbols)
    is_tied = np.zeros(len(found), bool)
    for chosen in partition(part):
        own = found.where(chosen)
        order = np.unique(own.symbol)[::-1]
        order = order[np.argsort(merit[order], kind="stable")]
        pivots = _fixed_choice(own, numbers[chosen], order, symbols.select[order], unsafe[order].any())
        is_tied[chosen] = pivots is None
        dependent.append(np.array(pivots or _best_at_start(own, numbers[chosen], order), int))
    return join(dependent), found.where(is_tied)


def _fixed_choice(found: Incidence, numbers: Array, order: Array, select: Array, unsafe: bool) -> list[int] | None:
    """Constant pivots are safe. Others are taken on the word of stateSelect. `order` has the least merit first."""
    rows = len(np.unique(found.row))
    for wish in (PREFER, ALWAYS):
        others, elimination = order[select < wish].tolist(), Elimination(found, numbers)
        if elimination.run(others, elimination.is_constant):
            return list(elimination.pivots)
        # A preference is not followed into an equation with several roots, such as x^2 + y^2 = 1.
        has_one_root = not unsafe and found.linear[np.isin(found.symbol, others)].all()
        if len(others) == rows and (has_one_root or wish == ALWAYS) and elimination.run(others):
            return others
    barred, elimination = order[select == NEVER].tolist(), Elimination(found, numbers)
    if len(barred) == rows and elimination.run(barred):
        return barred
    is_constant = not np.isnan(found.coefficient).any()
    return _best_at_start(found, numbers, order, False) if is_constant else None


def _best_at_start(found: Incidence, numbers: Array, order: Array, by_size: bool = True) -> list[int]:
    elimination = Elimination(found, numbers)
    for _ in range(2 * by_size):
        elimination.run(order.tolist(), elimination.is_large)
    elimination.run(order.tolist())
    return list(elimination.pivots)


def _at_start(constraints: list[Family], found: Incidence, symbols: Symbols) -> Array:
    """The Jacobian near the start values. The offset keeps entries that vary from cancelling by chance."""
    random, numbers = np.random.default_rng(0), found.coefficient.copy()
    offsets = random.uniform(0.001, 0.002, (2, len(symbols)))
    guess = symbols.starts(symbols.value, np.arange(len(symbols))) * (1 + offsets[0]) + offsets[1]
    values, varying = (
        np.where(symbols.kind == Kind.PARAMETER, symbols.value, guess),
        np.flatnonzero(np.isnan(numbers)),
    )
    for positions, slope in slopes(constraints, found.where(varying)):
        numbers[varying[positions]] = slope.evaluate(values)
    unclear = varying[~np.isfinite(numbers[varying]) | (numbers[varying] == 0)]
    numbers[unclear] = random.uniform(1e-6, 2e-6, len(unclear))
    return numbers


def _warn_of_unmet_wishes(selection: Selection, variables: Array, symbols: Symbols) -> None:
    is_state = symbols.mask(selection.independent, selection.projected)[variables]
    refused = variables[(symbols.select[variables] == ALWAYS) & ~is_state]
    if len(refused):
        message = f"{symbols.listing(refused)} cannot be a state: the other states and the equations determine it"
        warn(message, symbols.span(refused[0]), "ask for fewer states, or use StateSelect.prefer")
    forced = without(selection.independent[symbols.select[selection.independent] == NEVER], selection.projected)
    if len(forced):
        message = f"{symbols.listing(forced)} is a state in spite of StateSelect.never"
        warn(message, symbols.span(forced[0]), "mark the variable to take its place with StateSelect.prefer")
