"""Chooses the states among the differentiated variables that constraints tie together.

After Pantelides' algorithm, each constraint is kept beside its derivatives. For every equation that this adds, one
variable stops being a state. The constraint computes it, and its derivative becomes an ordinary unknown, a dummy
derivative. So the constraints cannot drift. The method is that of S. E. Mattsson and G. Soederlind, "Index
reduction in differential-algebraic equations using dummy derivatives", SIAM Journal on Scientific Computing 14
(1993).

1. The choice is made for each depth of differentiation: for a pendulum, first among the positions, and then among
   the speeds. `pivoting.py` makes it.
2. As in the paper, variables compete only within one block of the differentiated system. In `der(h) = q;
   h = f(T); rate = der(T)`, the block of der(h) has no constraint. So h stays a state, as it is without `rate`.
   Only stateSelect can overrule that.
3. Where the rate of a state would depend on the slope of a steep constraint, `conservation.py` looks for a
   conserved sum to integrate in its place.
4. Where no choice is known to hold for the whole run, `projection.py` integrates all the tied variables.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, join
from eqdsl.base.diagnostics import warn
from eqdsl.base.graphs import without
from eqdsl.ir.families import Family, merge
from eqdsl.structure.incidence import Incidence, incidence_of, origins
from eqdsl.structure.index.conservation import Conservation, SensitiveRows, steep_equations
from eqdsl.structure.index.pantelides import Reduction
from eqdsl.structure.index.pivoting import Choice, Pivoting
from eqdsl.structure.index.projection import Projection, project
from eqdsl.structure.symbols import Role, StateSelect, Symbols


@dataclass(frozen=True)
class Selection:
    independent: SymbolIds  # one variable for each degree of freedom; a valid choice at least at the start
    open_at_start: SymbolIds  # as many, with the best start values; they take those if nothing else sets them
    states: SymbolIds  # what is integrated: independent variables, free states and conserved sums
    projections: list[Projection]
    conservation: Conservation
    balances: SymbolIds  # not integrated, yet a state relies on the steep derivative of each being resolved

    @property
    def projected(self) -> SymbolIds:
        """The variables for which no choice holds throughout."""
        return join(projection.variables for projection in self.projections)

    @property
    def free(self) -> SymbolIds:
        """The state that stands for each of those."""
        return join(projection.free for projection in self.projections)

    @property
    def equations(self) -> list[Family]:
        """Those that tie the free states and the conserved sums to the model."""
        return [family for part in self.projections for family in part.equations] + self.conservation.equations

    def starts(self) -> list[Family]:
        """Assignments that compute the free states and the conserved sums from the model's variables."""
        return merge(projection.starts for projection in self.projections) + self.conservation.definitions


class _Level(NamedTuple):
    """The outcome at one depth of differentiation."""

    constraints: list[Family]
    dependent: Mask
    dependent_at_start: Mask
    unsettled: Incidence  # the entries of the variables that need the projection
    overruled: Mask  # the variables among which stateSelect chose across blocks
    in_steep_part: Mask  # the variables that compete through a steep constraint


def select_states(reduction: Reduction, differentiated: SymbolIds) -> Selection:
    """`differentiated` holds the variables that stand in der() in the model."""
    symbols = reduction.symbols
    candidates = reduction.variables[~reduction.highest[reduction.variables]]
    independent = candidates
    open_at_start = candidates
    projections: list[Projection] = []
    conservation = Conservation()
    sensitive = None
    displaced = np.empty(0, int)  # from being states, by stateSelect
    if reduction.times.any():
        selector = _Selector(reduction, differentiated)
        for depth in range(len(reduction.versions) - 1, 0, -1):
            level = selector.choose(depth, join(projection.variables for projection in projections))
            independent = independent[~level.dependent[independent]]
            open_at_start = open_at_start[~level.dependent_at_start[open_at_start]]
            unsettled = level.unsettled
            if depth == 1 and selector.is_steep.any():
                sensitive = SensitiveRows(reduction, selector.is_steep)
                must_stay = level.overruled | (symbols.state_select == StateSelect.ALWAYS)
                displaced = np.flatnonzero(level.overruled & level.in_steep_part)
                conservation = sensitive.conserve(symbols.mask(independent), must_stay)
                unsettled = unsettled.where(~np.isin(unsettled.symbol, conservation.covered))
            if len(unsettled):
                projections.append(project(level.constraints, unsettled, symbols))

    projected = join(projection.variables for projection in projections)
    plain = without(independent, join([projected, conservation.replaced]))
    balances = np.empty(0, int)
    if sensitive is not None:
        behind = sensitive.behind(symbols.mask(plain, projected))
        balances = without(np.intersect1d(join([behind, displaced]), differentiated), plain)
    selection = Selection(
        independent=independent,
        open_at_start=open_at_start,
        states=join([plain, *(projection.free for projection in projections), conservation.sums]),
        projections=projections,
        conservation=conservation,
        balances=balances,
    )
    _warn_of_unmet_wishes(selection, reduction.variables, symbols)
    return selection


class _Selector:
    def __init__(self, reduction: Reduction, differentiated: SymbolIds) -> None:
        symbols = reduction.symbols
        self.reduction = reduction
        self.symbols = symbols
        self.rank = _rank_as_state(symbols, differentiated)
        self.is_steep = steep_equations(reduction)

        # An equation belongs to the block of its last form, and a variable to that of its highest derivative.
        match = reduction.match
        block = match.blocks(match.entries)
        self.block_of_equation = np.empty(len(block), int)
        self.block_of_equation[origins(reduction.last)] = block
        self.block_of_symbol = np.full(len(symbols), -1)
        self.block_of_symbol[match.symbol_of] = block
        self.candidates = [match.symbol_of]  # by depth
        for _ in reduction.versions[1:]:
            above = self.candidates[-1]
            derivatives = above[symbols.role[above] == Role.DER]
            self.block_of_symbol[symbols.source[derivatives]] = self.block_of_symbol[derivatives]
            self.candidates.append(symbols.source[derivatives])

    def choose(self, depth: int, projected: SymbolIds) -> _Level:
        symbols = self.symbols
        numbered = self.reduction.at_depth(depth)
        constraints = self.reduction.with_origins(numbered)
        entries = incidence_of(constraints, symbols, symbols.mask(self.candidates[depth]))
        entries = entries.where(entries.smooth)
        numbers = origins(numbered)[entries.row]
        is_in_block = self.block_of_equation[numbers] == self.block_of_symbol[entries.symbol]

        pivoting = Pivoting(constraints, self.candidates[depth], self.rank, symbols)
        follows_projection = symbols.mask(symbols.der[projected])
        overall = pivoting.choose(entries, follows_projection)
        by_block = overall
        if not is_in_block.all():
            by_block = pivoting.choose(entries.where(is_in_block), follows_projection)

        in_steep_part = np.isin(overall.part, overall.part[entries.symbol[self.is_steep[numbers]]])
        overruled = self._overruled(by_block, overall, in_steep_part)
        is_unsettled = np.where(
            overruled[entries.symbol],
            overall.unsettled[entries.symbol],
            by_block.unsettled[entries.symbol] & is_in_block,
        )
        dependent = np.where(overruled, overall.dependent, by_block.dependent)
        return _Level(constraints, dependent, overall.dependent, entries.where(is_unsettled), overruled, in_steep_part)

    def _overruled(self, by_block: Choice, overall: Choice, in_steep_part: Mask) -> Mask:
        """The parts in which only the choice across blocks meets a wish. No mere preference risks a balance."""
        wish = self.symbols.state_select
        made_state = by_block.dependent & (~overall.dependent | overall.unsettled)
        made_dependent = overall.dependent & ~by_block.dependent
        is_met = (made_state & (wish > StateSelect.DEFAULT)) | (made_dependent & (wish < StateSelect.DEFAULT))
        is_demand = (wish == StateSelect.ALWAYS) | (wish == StateSelect.NEVER)
        return np.isin(overall.part, overall.part[is_met & (is_demand | ~in_steep_part)])


def _rank_as_state(symbols: Symbols, differentiated: SymbolIds) -> Indices:
    """Higher for a better state. The last criterion counts most."""
    criteria = (
        -np.arange(len(symbols)),
        symbols.start_quality,
        symbols.role == Role.DECLARED,
        symbols.mask(differentiated),
        symbols.state_select,
    )
    return np.argsort(np.lexsort(criteria))


def _warn_of_unmet_wishes(selection: Selection, variables: SymbolIds, symbols: Symbols) -> None:
    is_state = symbols.mask(selection.independent, selection.projected)
    refused = variables[(symbols.state_select[variables] == StateSelect.ALWAYS) & ~is_state[variables]]
    if len(refused):
        message = f"{symbols.listing(refused)} cannot be a state: the other states and the equations determine it"
        warn(message, symbols.span(refused[0]), "ask for fewer states, or use StateSelect.prefer")
    forced = selection.states[symbols.state_select[selection.states] == StateSelect.NEVER]
    if len(forced):
        message = f"{symbols.listing(forced)} is a state in spite of StateSelect.never"
        warn(message, symbols.span(forced[0]), "mark the variable to take its place with StateSelect.prefer")
