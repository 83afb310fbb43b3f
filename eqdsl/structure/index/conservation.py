"""Integrates conserved sums, in place of variables whose rates hang on the slope of a steep constraint.

Take two bodies at one temperature, of which the first can melt:

    m1*der(h1) = q - Q        m2*der(h2) = Q        h1 = f(T)        h2 = c*T

With T as the state, its rate is `q/(m1*f'(T) + m2*c)`. An integrator can step over the narrow peak of f' and never
see it, and then the latent heat is lost. But the sum of the two balances has no Q, and says that
`E = m1*h1 + m2*h2` has the rate q. With E as the state, f' does not enter the integration at all.

In general, an unknown is called sensitive here if it depends on the derivative of a steep constraint. Where the
undifferentiated equations are linear in the sensitive unknowns, with constant coefficients, Gaussian elimination
removes all of those but the derivatives. Each row that is left gives the rate of one sum.

The sums and the constraints determine the variables through the very matrix that determines their derivatives.
So these states are valid wherever the model itself is regular.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from eqdsl.base.arrays import Indices, Mask, SymbolIds, join
from eqdsl.base.graphs import matching, reachable
from eqdsl.ir.expressions import ZERO, Expr, pair, slot
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import Kind
from eqdsl.structure.incidence import incidence_of, origins, rows_of
from eqdsl.structure.index.elimination import SymbolicRow, one_row, symbolic_rows
from eqdsl.structure.index.pantelides import Reduction
from eqdsl.structure.symbols import Role, Symbols

MAX_GENTLE_EXPONENT = 4


@dataclass(frozen=True)
class Conservation:
    replaced: SymbolIds = field(default_factory=lambda: np.empty(0, int))  # the states that the sums stand for
    sums: SymbolIds = field(default_factory=lambda: np.empty(0, int))  # as many
    covered: SymbolIds = field(default_factory=lambda: np.empty(0, int))  # all variables that follow from the sums
    definitions: list[Family] = field(default_factory=list)  # pair(sum, its terms)
    equations: list[Family] = field(default_factory=list)  # the residuals of the sums, and of their rates
    conditions: list[Family] = field(default_factory=list)  # on parameters, under which terms cancel
    divisors: list[Family] = field(default_factory=list)  # expressions of parameters that must not be zero


def steep_equations(reduction: Reduction) -> Mask:
    """By number: the differentiated equations whose slope may have a narrow peak. Only a polynomial's cannot."""
    is_steep = np.zeros(len(reduction.times), bool)
    for family in reduction.versions[0]:
        is_differentiated = reduction.times[family.origins] > 0
        if is_differentiated.any():
            inside = family.symbols[:, _slots_beyond_polynomial(family.expr)]
            is_steep[family.origins] = is_differentiated & (reduction.symbols.kind[inside] == Kind.CONTINUOUS).any(
                axis=1
            )
    return is_steep


@cache
def _slots_beyond_polynomial(template: Expr) -> list[int]:
    inside: set[Expr] = set()
    for node in reversed(template.nodes()):
        if node in inside:
            inside.update(node.args)
        elif node.op == "div":
            inside.add(node.args[1])
        elif node.op not in ("add", "sub", "neg", "mul") and not _is_low_power(node):
            inside.update(node.args)
    return sorted(node.value for node in inside if node.op == "slot")


def _is_low_power(node: Expr) -> bool:
    return node.op == "pow" and node.args[1].op == "const" and node.args[1].value in range(MAX_GENTLE_EXPONENT + 1)


class SensitiveRows:
    """The rows of `reduction.last` whose unknowns depend on the derivative of a steep constraint."""

    def __init__(self, reduction: Reduction, is_steep: Mask) -> None:
        self.reduction = reduction
        self.symbols = reduction.symbols
        self.unknown_of = reduction.match.symbol_of
        numbers = origins(reduction.last)
        self.times = reduction.times[numbers]
        self.entries = incidence_of(reduction.last, self.symbols, reduction.highest)
        self.needed_row = reduction.match.row_of[self.entries.symbol]  # for each entry
        # Constraints on positions, which are differentiated twice, have no balance to restore.
        self.is_sensitive = self._downstream(is_steep[numbers] & (self.times == 1))
        # For each row, the variable whose derivative it determines, or else its own unknown.
        self.gives_rate = self.symbols.role[self.unknown_of] == Role.DER
        self.variable_of = np.where(self.gives_rate, self.symbols.source[self.unknown_of], self.unknown_of)

    def _downstream(self, rows: Mask) -> Mask:
        return reachable(len(rows), self.needed_row, self.entries.row, np.flatnonzero(rows))

    def _upstream(self, rows: Mask) -> Mask:
        return reachable(len(rows), self.entries.row, self.needed_row, np.flatnonzero(rows))

    def _rates_of(self, variables: Mask) -> Mask:
        """The sensitive rows that determine the derivative of one of these variables."""
        return self.is_sensitive & self.gives_rate & variables[self.variable_of]

    def behind(self, states: Mask) -> SymbolIds:
        """The variables whose sensitive derivatives enter the rates of these states."""
        return self.variable_of[self._upstream(self._rates_of(states)) & self.is_sensitive & self.gives_rate]

    def conserve(self, is_state: Mask, must_stay: Mask) -> Conservation:
        """Replaces as many of the sensitive states as it can. `must_stay` marks what the modeller has decided."""
        is_usable = self.is_sensitive & ~self._downstream(self._unusable_rows(is_state, must_stay))
        state_rows = is_usable & self._rates_of(is_state)
        if not state_rows.any():
            return Conservation()
        rows = is_usable & self._upstream(state_rows)
        symbols = self.symbols
        balances = self.reduction.with_origins(rows_of(self.reduction.last, np.flatnonzero(rows & (self.times == 0))))
        remaining = list(symbolic_rows(balances, symbols.mask(self.unknown_of[rows])))
        remaining, conditions, divisors = _eliminate(remaining, self.unknown_of[rows & ~self.gives_rate], symbols)
        sources = _distinct_sources(remaining, symbols)
        if len(remaining) != state_rows.sum() or (sources < 0).any():
            return Conservation()  # the balances depend on each other by their numbers

        sums = symbols.new(sources, Kind.CONTINUOUS, Role.CONSERVED)
        definitions = []
        equations = []
        for row, total, rate in zip(remaining, sums.tolist(), symbols.derivatives(sums).tolist(), strict=True):
            terms = sum((factor * slot(symbols.source[symbol]) for symbol, factor in row.coefficients.items()), ZERO)
            definitions.append(one_row(pair(slot(total), terms), row.origin))
            equations.append(one_row(slot(total) - terms, row.origin))
            equations.append(one_row(slot(rate) + row.rest, row.origin))
        return Conservation(
            replaced=self.variable_of[state_rows],
            sums=sums,
            covered=self.variable_of[rows & self.gives_rate],
            definitions=merge(definitions),
            equations=merge(equations),
            conditions=conditions,
            divisors=divisors,
        )

    def _unusable_rows(self, is_state: Mask, must_stay: Mask) -> Mask:
        entries = self.entries
        is_unusable = (self.times > 1) | self._rates_of(must_stay)
        is_varying = self.is_sensitive[self.needed_row] & ~entries.is_constant & (self.times[entries.row] == 0)
        is_unusable[entries.row[is_varying]] = True

        # A filter such as `tau*der(y) = der(T) - y` is no balance. As a part of a sum, its small y would lose digits.
        block = self.reduction.match.blocks(entries)
        is_alone = np.bincount(block)[block] == 1
        states = incidence_of(self.reduction.last, self.symbols, is_state)
        reading_own_state = states.row[states.symbol == self.variable_of[states.row]]
        is_unusable[reading_own_state[is_alone[reading_own_state]]] = True
        return is_unusable & self.is_sensitive


def _eliminate(
    rows: list[SymbolicRow], unknowns: SymbolIds, symbols: Symbols
) -> tuple[list[SymbolicRow], list[Family], list[Family]]:
    """The rows that are left without these unknowns; and the conditions and divisors that the steps rely on."""
    remaining = dict(enumerate(rows))
    rows_with = defaultdict(set)
    for number, row in remaining.items():
        for symbol in row.coefficients:
            rows_with[symbol].add(number)

    conditions = []
    divisors = []
    for unknown in unknowns.tolist():
        users = [n for n in sorted(rows_with[unknown]) if n in remaining and unknown in remaining[n].coefficients]
        pivots = [n for n in users if remaining[n].coefficients[unknown].evaluate(symbols.value) != 0]
        if not pivots:
            continue
        pivot = min(pivots, key=lambda number: len(remaining[number].coefficients))
        source = remaining.pop(pivot)
        divisors.append(one_row(source.coefficients[unknown], source.origin))
        users.remove(pivot)
        for number in users:
            cancellations = remaining[number].subtract(source, unknown, symbols.value)
            conditions += [one_row(condition, source.origin) for condition in cancellations]
            for symbol in source.coefficients:
                rows_with[symbol].add(number)
    return list(remaining.values()), _with_parameters(conditions), _with_parameters(divisors)


def _with_parameters(families: list[Family]) -> list[Family]:
    return merge(family for family in families if family.expr.slots)


def _distinct_sources(rows: list[SymbolicRow], symbols: Symbols) -> Indices:
    """For each sum one of its variables, to name it by; negative if there are too few."""
    numbers = np.repeat(np.arange(len(rows)), [len(row.coefficients) for row in rows])
    variables = symbols.source[join(np.array(list(row.coefficients), int) for row in rows)]
    return matching((len(rows), len(symbols)), numbers, variables)
