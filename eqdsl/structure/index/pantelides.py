"""Pantelides' algorithm: finds the equations that constrain states, and differentiates them.

An integrator knows the states and needs their derivatives. So the equations must determine the highest derivative
of every variable. An equation such as `x^2 + y^2 = 1` among states contains none of those, and has to be
differentiated until it does. Each round goes as follows:

1. Match the equations to the highest derivatives. If every equation finds one, stop.
2. Otherwise some equations are too many for the highest derivatives in them. Differentiate all of those.
3. The unknowns that they were matched to are differentiated with them, and get a higher derivative.

C. C. Pantelides, "The consistent initialization of differential-algebraic systems", SIAM Journal on Scientific and
Statistical Computing 9 (1988), treats one unmatched equation at a time. A round here treats them all together, so
that the equations of a family share one derivative.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, join
from eqdsl.ir.families import Family, count, distinct_slots, merge
from eqdsl.ir.model import Kind
from eqdsl.structure.incidence import origins, rows_of
from eqdsl.structure.index.expansion import differentiate
from eqdsl.structure.matching import Matching
from eqdsl.structure.singular import singular_error
from eqdsl.structure.symbols import Role, Symbols

MAX_DIFFERENTIATIONS = 50


class Round(NamedTuple):
    """One round of differentiation, kept in order to explain it."""

    origins: Indices  # of the equations that were too many for their unknowns
    overdetermined: SymbolIds  # those unknowns
    tied: SymbolIds  # the states in those equations
    underdetermined: SymbolIds  # the unknowns that had no equation


class Reduction:
    """The equations, with all the derivatives of them that are needed.

    The model's equations are numbered. In the families held here, the `origins` column has the number of the
    equation that each row derives from; `with_origins` puts the true origins back.
    """

    origins: Indices  # by number
    times: Indices  # by number: how often the equation was differentiated
    versions: list[list[Family]]  # the equations differentiated no times, once, twice and so on
    last: list[Family]  # each equation in its last form
    match: Matching  # of the rows of `last` to the highest derivatives
    variables: SymbolIds  # with the derivatives in use
    index: int  # the differentiation index of the model

    def __init__(self, equations: list[Family], symbols: Symbols, variables: SymbolIds) -> None:
        self.symbols = symbols
        self.origins = origins(equations)
        self.times = np.zeros(count(equations), int)
        self.versions = [_numbered(equations)]
        self.rounds: list[Round] = []
        self.variables = variables
        self._use(join(family.symbols for family in equations))
        self._differentiate_until_regular()
        has_algebraic_variables = bool((symbols.role[self.highest] == Role.DECLARED).any())
        self.index = int(self.times.max(initial=0)) + has_algebraic_variables

    def require(self, derivatives: SymbolIds) -> None:
        """Makes more derivatives available, as for `der(y)` of an algebraic y in an initial equation."""
        before = len(self.variables)
        self._use(derivatives)
        if len(self.variables) > before:
            self._differentiate_until_regular()

    @property
    def highest(self) -> Mask:
        """Marks the variables whose derivatives are not in use."""
        symbols = self.symbols
        derivatives = self.variables[symbols.role[self.variables] == Role.DER]
        return symbols.mask(self.variables) & ~symbols.mask(symbols.source[derivatives])

    def at_depth(self, depth: int) -> list[Family]:
        """Each equation that was differentiated at least `depth` times, that much short of its last form."""
        chosen = []
        for times, families in enumerate(self.versions):
            for family in families:
                rows = self.times[family.origins] == times + depth
                chosen.append(family if rows.all() else family.take(rows))
        return merge(chosen)

    def with_origins(self, families: list[Family]) -> list[Family]:
        return merge(Family(family.expr, family.symbols, self.origins[family.origins]) for family in families)

    def _use(self, used: SymbolIds) -> None:
        """Adds the derivatives among these symbols to the variables, with all the lower derivatives."""
        symbols = self.symbols
        in_use = symbols.mask(self.variables)
        while len(used):
            derivatives = used[(symbols.role[used] == Role.DER) & (symbols.kind[used] == Kind.CONTINUOUS)]
            in_use[derivatives] = True
            used = symbols.source[derivatives]
        self.variables = np.flatnonzero(in_use)

    def _differentiate_until_regular(self) -> None:
        while True:
            highest = self.highest
            self.last = self.at_depth(0)
            self.match = Matching.of(self.last, self.symbols, highest)
            rows = self.match.overdetermined()
            if not len(rows):
                return
            constraints = rows_of(self.last, rows)
            overdetermined = self.match.symbols_of(rows)
            states = self.variables[~highest[self.variables]]
            tied = np.intersect1d(join(family.symbols for family in constraints), states)
            underdetermined = self.match.underdetermined(highest)
            self.rounds.append(Round(self.origins[origins(constraints)], overdetermined, tied, underdetermined))
            if self.times.max() >= MAX_DIFFERENTIATIONS:
                first = self.rounds[0]
                raise singular_error(self.symbols, first.origins, first.overdetermined, first.underdetermined)
            self._use(self.symbols.derivatives(overdetermined))
            self._add_derivatives(constraints)

    def _add_derivatives(self, constraints: list[Family]) -> None:
        self.times[origins(constraints)] += 1
        if self.times.max() == len(self.versions):
            self.versions.append([])
        derivatives = differentiate(constraints, self.symbols)
        for family in distinct_slots(derivatives, self.symbols.kind > Kind.BUILT_IN):
            for times, part in family.split(self.times[family.origins]):
                self.versions[times].append(part)


def _numbered(equations: list[Family]) -> list[Family]:
    numbered = []
    first = 0
    for family in equations:
        numbered.append(Family(family.expr, family.symbols, first + np.arange(len(family))))
        first += len(family)
    return numbered
