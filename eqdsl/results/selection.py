"""Picks what to show of a model that may have a million variables."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from eqdsl.base.arrays import Indices, SymbolIds, Values, join
from eqdsl.ir.model import Flag, FlatModel, Kind, Variable

MAX_VARIABLES = 30
MAX_ELEMENTS = 5
MAX_SELECTED = 200
OF_A_PORT = frozenset({Flag.POTENTIAL, Flag.FLOW, Flag.STREAM})
OF_THE_INTERFACE = frozenset({Flag.OUTPUT, Flag.TOP})


class Selection:
    """The names that match some patterns, with their symbols. It holds no model, so it is cheap to send."""

    def __init__(self, flat: FlatModel, patterns: Sequence[str] | None) -> None:
        self.names, self.symbols = flat.select(patterns)
        whole = np.flatnonzero(~flat.flagged("Real")[self.symbols])
        is_boolean = flat.flagged("Boolean")[self.symbols[whole]]
        self._whole = list(zip(whole.tolist(), is_boolean.tolist(), strict=True))

    def named(self, numbers: Values) -> dict[str, float]:
        """Each name with its number: a float, an int or a bool, as declared."""
        values = numbers.tolist()
        for position, is_boolean in self._whole:
            value = values[position]
            if math.isfinite(value):
                values[position] = bool(value) if is_boolean else round(value)
        return dict(zip(self.names, values, strict=True))


def highlights(flat: FlatModel, only_outputs: bool = True) -> list[Variable]:
    """The model's own outputs; else its own variables; else those of its components, ports last."""
    varying = [variable for variable in flat.visible if _varies(flat, variable)]
    public = [variable for variable in varying if Flag.PROTECTED not in variable.flags]
    own = [variable for variable in public if len(variable.path) == 1]
    if only_outputs and any(Flag.OUTPUT in variable.flags for variable in own):
        return [variable for variable in own if variable.flags & OF_THE_INTERFACE]
    outside_ports = [variable for variable in public if not variable.flags & OF_A_PORT]
    if only_outputs and own and len(outside_ports) > MAX_VARIABLES:
        return own
    return sorted(outside_ports, key=lambda variable: len(variable.path)) or varying or flat.visible


def _varies(flat: FlatModel, variable: Variable) -> bool:
    return flat.kinds[variable.first] != Kind.PARAMETER and Flag.PARAMETER not in variable.flags


def overview(flat: FlatModel, select: Sequence[str] | None) -> tuple[SymbolIds, str]:
    """The symbols for a table, with long arrays thinned evenly, and a note if any were left out."""
    if select is None:
        chosen = [variable.symbols for variable in highlights(flat)]
        total = flat.equation_count
        hint = "--select chooses others"
    else:
        symbols = flat.select(select)[1]
        if len(symbols) <= MAX_SELECTED:
            return symbols, ""
        chosen = by_variable(flat, symbols)
        total = len(symbols)
        hint = "--json gives them all"
    shown = join(thinned(symbols, MAX_ELEMENTS) for symbols in chosen[:MAX_VARIABLES])
    if len(shown) >= total:
        return shown, ""
    return shown, f"Showing {len(shown)} of {total:,} variables; {hint}."


def thinned(items: Indices, most: int) -> Indices:
    """All of a short array; else `most` items evenly spaced, the first and last among them."""
    if len(items) <= 2 * most:
        return items
    return items[np.linspace(0, len(items) - 1, most).round().astype(int)]


def by_variable(flat: FlatModel, symbols: SymbolIds) -> list[SymbolIds]:
    """Splits the symbols wherever the declaration changes."""
    firsts = np.sort([variable.first for variable in flat.visible])
    owners = np.searchsorted(firsts, symbols, side="right")
    return np.split(symbols, np.flatnonzero(np.diff(owners)) + 1)
