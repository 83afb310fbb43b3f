"""Pantelides' algorithm: finds the equations that constrain states, and differentiates them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.ir.families import Family, count, distinct_slots, merge
from eqdsl.ir.model import Kind
from eqdsl.structure.incidence import Matching, origins, rows_of
from eqdsl.structure.index.expansion import differentiate
from eqdsl.structure.singular import singular
from eqdsl.structure.symbols import Role, Symbols

HIGHEST_INDEX = 50


class Round(NamedTuple):
    """One round of differentiation, kept in order to explain it."""

    origins: Array  # of the equations that were too many for their unknowns
    crowded: Array  # those unknowns
    tied: Array  # the states in those equations
    loose: Array  # the unknowns that had no equation


class Reduction:
    """Inside it, a group's `origins` column holds the number of the equation that each row derives from."""

    def __init__(self, equations: list[Family], symbols: Symbols, variables: Array) -> None:
        self.symbols, self.origins = symbols, origins(equations)
        starts = np.cumsum([0, *map(len, equations)])
        numbered = [Family(g.expr, g.symbols, starts[i] + np.arange(len(g))) for i, g in enumerate(equations)]
        self.versions = [numbered]  # the equations differentiated no times, once, twice and so on
        self.times = np.zeros(count(equations), int)
        self.rounds: list[Round] = []
        self.variables = variables  # with the derivatives in use
        self._use(join(family.symbols for family in equations))
        self._differentiate_until_regular()
        has_algebraic = (symbols.role[self.highest] == Role.DECLARED).any()
        self.index = int(self.times.max(initial=0) + has_algebraic)

    def require(self, derivatives: Array) -> None:
        """Makes more derivatives available, as for `der(y)` of an algebraic y in an initial equation."""
        if self._use(derivatives):
            self._differentiate_until_regular()

    def _use(self, used: Array) -> bool:
        symbols, before = self.symbols, len(self.variables)
        in_use = symbols.mask(self.variables)
        while len(used := used[(symbols.role[used] == Role.DER) & (symbols.kind[used] == Kind.CONTINUOUS)]):
            in_use[used], used = True, symbols.source[used]
        self.variables = np.flatnonzero(in_use)
        return len(self.variables) > before

    @property
    def highest(self) -> Array:
        """Marks the variables whose derivatives are not in use."""
        symbols, marked = self.symbols, self.symbols.mask(self.variables)
        marked[symbols.source[self.variables[symbols.role[self.variables] == Role.DER]]] = False
        return marked

    def at_depth(self, depth: int) -> list[Family]:
        """Each equation that was differentiated at least `depth` times, that much short of its last form."""
        return merge(
            family if (rows := self.times[family.origins] == times + depth).all() else family.take(rows)
            for times, families in enumerate(self.versions)
            for family in families
        )

    def with_origins(self, families: list[Family]) -> list[Family]:
        return merge(Family(family.expr, family.symbols, self.origins[family.origins]) for family in families)

    def _differentiate_until_regular(self) -> None:
        symbols = self.symbols
        while True:
            self.last, highest = self.at_depth(0), self.highest
            self.match = match = Matching.of(self.last, symbols, highest)
            if not len(surplus := match.surplus()):
                return
            constraints, crowded = rows_of(self.last, surplus), match.symbol_of[surplus]
            crowded, numbers = crowded[crowded >= 0], origins(constraints)
            tied = np.intersect1d(join(g.symbols for g in constraints), self.variables[~highest[self.variables]])
            self.rounds.append(Round(self.origins[numbers], crowded, tied, match.undetermined(highest)))
            if self.times.max() >= HIGHEST_INDEX:
                raise singular(symbols, self.rounds[0].origins, self.rounds[0].crowded, self.rounds[0].loose)
            self._use(symbols.derivatives(crowded))
            self.times[numbers] += 1
            self.versions += [[]] * int(self.times.max() + 1 - len(self.versions))
            rates = differentiate(constraints, symbols)
            for family in distinct_slots(rates, symbols.kind > Kind.BUILT_IN):
                for times, part in family.split(self.times[family.origins]):
                    self.versions[times] = [*self.versions[times], part]
