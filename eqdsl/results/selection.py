"""Picks what to show of a model that may have a million variables."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.ir.model import FlatModel, Kind, Variable

MAX_VARIABLES = 30
MAX_ELEMENTS = 5
MAX_SELECTED = 200


class Selection:
    """The names that match some patterns, with their symbols. It holds no model, so it is cheap to send."""

    def __init__(self, flat: FlatModel, patterns: Sequence[str] | None) -> None:
        self.names, self.symbols = flat.select(patterns)
        whole = np.flatnonzero(~flat.flagged("Real")[self.symbols])
        is_boolean = flat.flagged("Boolean")[self.symbols[whole]]
        self._whole = list(zip(whole.tolist(), is_boolean.tolist(), strict=True))

    def named(self, numbers: Array) -> dict[str, float]:
        """Each name with its number: a float, an int or a bool, as declared."""
        values = numbers.tolist()
        for position, is_boolean in self._whole:
            if math.isfinite(value := values[position]):
                values[position] = bool(value) if is_boolean else round(value)
        return dict(zip(self.names, values, strict=True))


def highlights(flat: FlatModel, only_outputs: bool = True) -> list[Variable]:
    """The model's own outputs; else its own variables; else those of its components, ports last."""
    varying = [v for v in flat.visible if flat.kinds[v.first] != Kind.PARAMETER and "parameter" not in v.flags]
    public = [v for v in varying if "protected" not in v.flags]
    own = [v for v in public if len(v.path) == 1]
    if only_outputs and any("output" in v.flags for v in own):
        return [v for v in own if v.flags & {"output", "top"}]
    inner = [v for v in public if not v.flags & {"potential", "flow", "stream"}]
    if only_outputs and own and len(inner) > MAX_VARIABLES:
        return own
    return sorted(inner, key=lambda v: len(v.path)) or varying or flat.visible


def overview(flat: FlatModel, select: Sequence[str] | None) -> tuple[Array, str]:
    """The symbols for a table or plot, with long arrays thinned evenly, and a note if any were left out."""
    if select is None:
        chosen = [variable.symbols for variable in highlights(flat)]
        total, hint = flat.equation_count, "--select chooses others"
    else:
        symbols = flat.select(select)[1]
        if len(symbols) <= MAX_SELECTED:
            return symbols, ""
        chosen = by_variable(flat, symbols)
        total, hint = len(symbols), "--json gives them all"
    shown = join(thinned(symbols, MAX_ELEMENTS) for symbols in chosen[:MAX_VARIABLES])
    return shown, f"Showing {len(shown)} of {total:,} variables; {hint}." if len(shown) < total else ""


def thinned(items: Array, most: int) -> Array:
    """All of a short array; else `most` items evenly spaced, the first and last among them."""
    return items if len(items) <= 2 * most else items[np.linspace(0, len(items) - 1, most).round().astype(int)]


def by_variable(flat: FlatModel, symbols: Array) -> list[Array]:
    """Splits the symbols wherever the declaration changes."""
    firsts = np.sort([variable.first for variable in flat.visible])
    owners = np.searchsorted(firsts, symbols, side="right")
    return np.split(symbols, np.flatnonzero(np.diff(owners)) + 1)
