"""The flat model's symbols, and those that the analysis adds: derivatives, previous values and helpers."""

from __future__ import annotations

import copy
from enum import IntEnum
from typing import Any

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import Span
from eqdsl.base.graphs import distinct
from eqdsl.ir.model import STATE_SELECT, FlatModel, Kind, Origin, Variable

NEVER, AVOID, DEFAULT, PREFER, ALWAYS = range(len(STATE_SELECT))


class Role(IntEnum):
    DECLARED = 0
    DER = 1
    PRE = 2
    FREE = 3  # a redundant state, before it is put back on its constraints
    MULTIPLIER = 4
    OLD = 5  # the value one step of pseudo-time ago
    HELPER = 6


class Start(IntEnum):
    """How much a start value says."""

    NONE = 0
    OF_TYPE = 1
    GIVEN = 2
    FIXED = 3


BLANKS: dict[str, Any] = {
    "kind": np.int8(Kind.PARAMETER),
    "role": np.int8(Role.DECLARED),
    "source": -1,
    "der": -1,
    "pre": -1,
    "value": np.nan,
    "start": -1,
    "start_sign": np.int8(1),
    "confidence": np.int8(Start.NONE),
    "nominal": -1,
    "select": np.int8(DEFAULT),
}


class Symbols:
    """A table with a row for each symbol. It grows, so masks over it are made when they are needed."""

    kind: Array
    role: Array
    source: Array  # the symbol that it was made from
    der: Array  # its derivative, or -1
    pre: Array
    value: Array  # of a parameter, at the time of the analysis
    start: Array  # the parameter that holds its start value, or -1
    start_sign: Array
    confidence: Array
    nominal: Array  # the parameter that holds its nominal value, or -1
    select: Array

    def __init__(self, flat: FlatModel) -> None:
        self.flat = flat
        for name, blank in BLANKS.items():
            setattr(self, name, np.full(flat.size, blank))
        self.kind[:], self.select[:] = flat.kinds, flat.state_select

    def __len__(self) -> int:
        return len(self.kind)

    def copy(self) -> Symbols:
        other = copy.copy(self)
        for name in BLANKS:
            setattr(other, name, getattr(self, name).copy())
        return other

    def new(self, sources: Array, kind: Kind | Array, role: Role) -> Array:
        new = len(self) + np.arange(len(sources))
        if len(new):
            for name, blank in BLANKS.items():
                setattr(self, name, np.append(getattr(self, name), np.full(len(new), blank)))
            self.source[new], self.kind[new], self.role[new] = sources, kind, role
        return new

    def helper(self) -> int:
        return int(self.new(np.array([0]), Kind.BUILT_IN, Role.HELPER)[0])

    def derivatives(self, symbols: Array) -> Array:
        missing = distinct(symbols[self.der[symbols] < 0])
        new = self.new(missing, self.kind[missing], Role.DER)
        self.der[missing] = new
        return self.der[symbols]

    def previous(self, symbols: Array) -> Array:
        missing = distinct(symbols[self.pre[symbols] < 0])
        new = self.new(missing, Kind.DISCRETE, Role.PRE)
        self.pre[missing] = new
        self.start[new] = self.start[missing]
        return self.pre[symbols]

    def mask(self, *symbols: Array) -> Array:
        marked = np.zeros(len(self), bool)
        for some in symbols:
            marked[some] = True
        return marked

    def varies(self, symbols: Array) -> Array:
        """Whether each has a derivative of its own. An input is piecewise linear, so its slope has none."""
        kind = self.kind[symbols]
        return (kind == Kind.CONTINUOUS) | (kind == Kind.INPUT) & (self.role[symbols] == Role.DECLARED)

    def declared(self, symbols: Array) -> Array:
        """The symbols of the flat model that these were made from."""
        while (made := self.source[symbols] >= 0).any():
            symbols = np.where(made, self.source[symbols], symbols)
        return symbols

    def starts(self, values: Array, symbols: Array) -> Array:
        given = np.where(self.start[symbols] < 0, 0, values[self.start[symbols]] * self.start_sign[symbols])
        return np.nan_to_num(given)

    def nominals(self, values: Array, symbols: Array) -> Array:
        """NaN where none is given."""
        given = np.where(self.nominal[symbols] < 0, np.nan, np.abs(values[self.nominal[symbols]]))
        return np.where(given > 0, given, np.nan)

    def variable(self, symbol: int) -> Variable:
        return self.flat.variable(int(self.declared(np.array(symbol))))

    def span(self, symbol: int) -> Span:
        return self.variable(symbol).span or self.flat.span

    def origin(self, index: int) -> Origin:
        """A row that comes from a declaration rather than an equation has the origin `~symbol`."""
        return self.flat.origins[index] if index >= 0 else Origin(self.span(~index), "start")

    def name(self, symbol: int) -> str:
        role = Role(self.role[symbol])
        if role != Role.DECLARED:
            return f"{role.name.lower()}({self.name(self.source[symbol])})"
        variable = self.flat.variable(symbol)
        return variable.span.text if "hidden" in variable.flags and variable.span else self.flat.name_of(symbol)

    def names(self, symbols: Array) -> list[str]:
        return [self.name(symbol) for symbol in symbols.tolist()]

    def listing(self, symbols: Array, most: int = 8) -> str:
        more = f" and {len(symbols) - most} more" if len(symbols) > most else ""
        return ", ".join(self.names(symbols[:most])) + more
