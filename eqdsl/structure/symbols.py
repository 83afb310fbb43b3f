"""The flat model's symbols, and those that the analysis adds: derivatives, previous values and helpers."""

from __future__ import annotations

import copy
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eqdsl.base.arrays import Mask, SymbolIds, Values
from eqdsl.base.diagnostics import Span
from eqdsl.base.graphs import distinct
from eqdsl.ir.model import Flag, FlatModel, Kind, Origin, Variable

Codes = NDArray[np.int8]  # members of an enumeration, or signs
NO_SYMBOL = -1
NOT_MODIFIED = np.iinfo(np.int16).max  # the depth of an attribute that comes from a type, or is not given at all


class StateSelect(IntEnum):
    """Modelica's attribute, in the order of `ir.model.STATE_SELECT`."""

    NEVER = 0
    AVOID = 1
    DEFAULT = 2
    PREFER = 3
    ALWAYS = 4


class Role(IntEnum):
    """Why a symbol exists. Every symbol that is not declared was made from a source symbol."""

    DECLARED = 0
    DER = 1
    PRE = 2
    FREE = 3  # a redundant state, before it is projected onto its constraints
    MULTIPLIER = 4  # of a constraint in that projection
    OLD = 5  # the value one step of pseudo-time ago
    HELPER = 6
    CONSERVED = 7  # a sum of variables, of which the source is one, that is integrated in their place
    HELD = 8  # the value that a discrete input had at the last event
    PARTIAL_SUM = 9  # some of the terms of a very long sum


class StartQuality(IntEnum):
    """How much a start value says."""

    NONE = 0
    OF_TYPE = 1
    GIVEN = 2
    FIXED = 3


# The columns of the table, and what a new row holds in each.
BLANK_ROW: dict[str, Any] = {
    "kind": np.int8(Kind.PARAMETER),
    "role": np.int8(Role.DECLARED),
    "source": NO_SYMBOL,
    "der": NO_SYMBOL,
    "pre": NO_SYMBOL,
    "value": np.nan,
    "start": NO_SYMBOL,
    "start_sign": np.int8(1),
    "start_quality": np.int8(StartQuality.NONE),
    "start_depth": np.int16(NOT_MODIFIED),
    "nominal": NO_SYMBOL,
    "nominal_depth": np.int16(NOT_MODIFIED),
    "minimum": NO_SYMBOL,
    "maximum": NO_SYMBOL,
    "alias_of": NO_SYMBOL,
    "alias_sign": np.int8(1),
    "state_select": np.int8(StateSelect.DEFAULT),
}


class Symbols:
    """A table with a row for each symbol. It grows, so masks over it are made when they are needed.

    An attribute such as `start` may depend on parameters. So its column names the parameter that holds its
    value, or NO_SYMBOL.
    """

    kind: Codes  # a Kind
    role: Codes  # a Role
    source: SymbolIds  # the symbol that it was made from
    der: SymbolIds  # its derivative
    pre: SymbolIds  # its value before an event
    value: Values  # of a parameter, at the time of the analysis
    start: SymbolIds
    start_sign: Codes  # -1 if the start value comes from an alias of the opposite sign
    start_quality: Codes  # a StartQuality
    start_depth: NDArray[np.int16]  # how far below the top of the model the start value was written
    nominal: SymbolIds
    nominal_depth: NDArray[np.int16]
    minimum: SymbolIds  # as declared; `bounds` adds those of the aliases
    maximum: SymbolIds
    alias_of: SymbolIds  # for an eliminated alias, the symbol that stands for it
    alias_sign: Codes  # -1 if the alias is the negative of that symbol
    state_select: Codes  # a StateSelect

    def __init__(self, flat: FlatModel) -> None:
        self.flat = flat
        for name, blank in BLANK_ROW.items():
            setattr(self, name, np.full(flat.size, blank))
        self.kind[:] = flat.kinds
        self.state_select[:] = flat.state_select

    def __len__(self) -> int:
        return len(self.kind)

    def copy(self) -> Symbols:
        other = copy.copy(self)
        for name in BLANK_ROW:
            setattr(other, name, getattr(self, name).copy())
        return other

    def new(self, sources: SymbolIds, kind: Kind | Codes, role: Role) -> SymbolIds:
        """Adds one symbol for each source."""
        new = len(self) + np.arange(len(sources))
        if not len(new):
            return new
        for name, blank in BLANK_ROW.items():
            setattr(self, name, np.append(getattr(self, name), np.full(len(new), blank)))
        self.source[new] = sources
        self.kind[new] = kind
        self.role[new] = role
        return new

    def helper(self) -> int:
        """Adds a symbol whose value a solver sets."""
        return int(self.new(np.array([0]), Kind.BUILT_IN, Role.HELPER)[0])

    def derivatives(self, symbols: SymbolIds) -> SymbolIds:
        """der() of each symbol, added where it is missing."""
        missing = distinct(symbols[self.der[symbols] == NO_SYMBOL])
        new = self.new(missing, self.kind[missing], Role.DER)
        self.der[missing] = new
        return self.der[symbols]

    def previous(self, symbols: SymbolIds) -> SymbolIds:
        """pre() of each symbol, added where it is missing."""
        missing = distinct(symbols[self.pre[symbols] == NO_SYMBOL])
        new = self.new(missing, Kind.DISCRETE, Role.PRE)
        self.pre[missing] = new
        self.start[new] = self.start[missing]
        return self.pre[symbols]

    def mask(self, *symbols: SymbolIds) -> Mask:
        marked = np.zeros(len(self), bool)
        for some in symbols:
            marked[some] = True
        return marked

    def varies(self, symbols: SymbolIds) -> Mask:
        """Whether each has a derivative of its own. An input is piecewise linear, so its slope has none."""
        kind = self.kind[symbols]
        is_input = (kind == Kind.INPUT) & (self.role[symbols] == Role.DECLARED)
        return (kind == Kind.CONTINUOUS) | is_input

    def declared(self, symbols: SymbolIds) -> SymbolIds:
        """The symbols of the flat model that these were made from."""
        while True:
            sources = self.source[symbols]
            if (sources == NO_SYMBOL).all():
                return symbols
            symbols = np.where(sources == NO_SYMBOL, symbols, sources)

    def starts(self, values: Values, symbols: SymbolIds) -> Values:
        """Zero where none is given."""
        return np.nan_to_num(_held_in(self.start[symbols], values, 0) * self.start_sign[symbols])

    def nominals(self, values: Values, symbols: SymbolIds) -> Values:
        """NaN where none is given."""
        given = np.abs(_held_in(self.nominal[symbols], values, np.nan))
        return np.where(given > 0, given, np.nan)

    def bounds(self, values: Values, symbols: SymbolIds) -> tuple[Values, Values]:
        """The tightest `min` and `max` of each symbol and all its aliases; infinite where none is given."""
        lower = _held_in(self.minimum, values, -np.inf)
        upper = _held_in(self.maximum, values, np.inf)
        aliases = np.flatnonzero(self.alias_of != NO_SYMBOL)
        kept = self.alias_of[aliases]
        is_same = self.alias_sign[aliases] > 0
        np.fmax.at(lower, kept, np.where(is_same, lower[aliases], -upper[aliases]))
        np.fmin.at(upper, kept, np.where(is_same, upper[aliases], -lower[aliases]))
        lower[aliases] = np.where(is_same, lower[kept], -upper[kept])
        upper[aliases] = np.where(is_same, upper[kept], -lower[kept])
        return lower[symbols], upper[symbols]

    def variable(self, symbol: int) -> Variable:
        return self.flat.variable(int(self.declared(np.array(symbol))))

    def span(self, symbol: int) -> Span:
        return self.variable(symbol).span or self.flat.span

    def origin(self, index: int) -> Origin:
        """A row that comes from a declaration rather than an equation has the origin `~symbol`."""
        if index < 0:
            return Origin(self.span(~index), "start")
        return self.flat.origins[index]

    def name(self, symbol: int) -> str:
        role = Role(self.role[symbol])
        if role != Role.DECLARED:
            return f"{role.name.lower()}({self.name(self.source[symbol])})"
        variable = self.flat.variable(symbol)
        if Flag.HIDDEN in variable.flags and variable.span:
            return variable.span.text
        return self.flat.name_of(symbol)

    def names(self, symbols: SymbolIds) -> list[str]:
        return [self.name(symbol) for symbol in symbols.tolist()]

    def listing(self, symbols: SymbolIds, most: int = 8) -> str:
        """The first few names, for a message."""
        text = ", ".join(self.names(symbols[:most]))
        if len(symbols) > most:
            text += f" and {len(symbols) - most} more"
        return text


def _held_in(holders: SymbolIds, values: Values, default: float) -> Values:
    return np.where(holders == NO_SYMBOL, default, values[holders])
