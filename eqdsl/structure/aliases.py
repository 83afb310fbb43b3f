"""Removes the equations `a = b` and `a = -b`, which make up most of a connected model.

Variables that such equations link form an alias set. One member stands for the set in all other equations, and
takes over the best start value, nominal value and stateSelect of the set.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from eqdsl.base.arrays import Array, Indices, Mask, SymbolIds, join
from eqdsl.base.graphs import connected_parts
from eqdsl.ir.expressions import Expr, pair, slot
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import Flag, Kind
from eqdsl.structure.symbols import NO_SYMBOL, Codes, Role, StartQuality, StateSelect, Symbols

LONG_PATH = 4  # names with this many parts, or more, are equally hard to read


@dataclass(frozen=True)
class Aliases:
    kept: SymbolIds  # for each symbol, the one that stands for it
    sign: Codes  # -1 if it is the negative of that one

    @property
    def removed(self) -> SymbolIds:
        return np.flatnonzero(self.kept != np.arange(len(self.kept)))

    def rename(self, families: Iterable[Family]) -> list[Family]:
        renamed = []
        for family in families:
            if not family.expr.slots:
                renamed.append(family)
                continue
            for is_negative, part in family.split(self.sign[family.symbols] < 0):
                expr = part.expr
                if is_negative.any():
                    expr = expr.replace({slot(index): -slot(index) for index in np.flatnonzero(is_negative).tolist()})
                renamed.append(Family(expr, self.kept[part.symbols], part.origins).with_expr(expr))
        return merge(renamed)

    def definitions(self) -> list[Family]:
        """The assignments that compute the removed variables."""
        removed = self.removed
        copies = Family(pair(slot(0), slot(1)), np.column_stack([removed, self.kept[removed]]), ~removed)
        is_negative = self.sign[removed] < 0
        negations = copies.take(is_negative).with_expr(pair(slot(0), -slot(1)))
        return merge([negations, copies.take(~is_negative)])


def eliminate(equations: list[Family], symbols: Symbols, pinned: Mask) -> tuple[list[Family], Aliases]:
    """`pinned` marks what must keep its own symbol. A set with two of those stays for index reduction to see."""
    is_plain = (symbols.kind == Kind.CONTINUOUS) & (symbols.role == Role.DECLARED)
    is_link = []  # for each family, a mask of its rows
    link_ends = []
    link_signs = []
    for family in equations:
        sign = _link_sign(family.expr)
        rows = is_plain[family.symbols].all(axis=1) & (sign != 0)
        is_link.append(rows)
        link_ends.append(family.symbols[rows])
        link_signs.append(np.full(rows.sum(), sign))

    sets = _AliasSets(join(link_ends).reshape(-1, 2), join(link_signs), pinned)
    # Messages are easier to read with `wall.T` than with `wall.port.T`.
    kept = sets.best(pinned, *_readability(symbols))
    aliases = Aliases(kept, sets.sign_beside(kept))
    _share_attributes(symbols, aliases, sets)
    remaining = []
    for family, rows in zip(equations, is_link, strict=True):
        is_removed = rows & sets.is_merged[family.symbols].all(axis=1)
        remaining.append(family.take(~is_removed))
    return aliases.rename(merge(remaining)), aliases


@cache
def _link_sign(residual: Expr) -> int:
    """1 if the residual says a = b, -1 if it says a = -b, else 0."""
    if len(residual.slots) != 2 or any(node.op not in ("slot", "add", "sub", "neg") for node in residual.nodes()):
        return 0
    first = residual.evaluate([1, 0])
    second = residual.evaluate([0, 1])
    if first == 0 or abs(first) != abs(second):
        return 0
    return int(-first / second)


class _AliasSets:
    """The connected parts of a graph in which each symbol is two vertices: itself, and its negative."""

    def __init__(self, ends: SymbolIds, signs: Indices, pinned: Mask) -> None:
        size = len(pinned)
        first = ends[:, 0]
        second = ends[:, 1] + size * (signs < 0)
        sources = np.append(first, first + size)
        targets = np.append(second, (second + size) % (2 * size))
        labels = connected_parts(2 * size, sources, targets)
        self.side = labels[:size]  # the same for two symbols if they are equal, rather than opposite
        self.label = np.minimum(labels[:size], labels[size:])  # the same for a whole set

        members = np.bincount(self.label, minlength=2 * size)
        links = np.bincount(self.label[first], minlength=2 * size)
        pins = np.bincount(self.label[pinned], minlength=2 * size)
        # A cycle of links means a redundant equation, which is better reported than dropped.
        is_tree = (links == members - 1) & (links > 0)
        self.is_merged = (is_tree & (pins < 2))[self.label]

    def best(self, *criteria: Array) -> SymbolIds:
        """For each symbol, the member of its set that is largest by the first criterion, then the next, and so on."""
        members = np.flatnonzero(self.is_merged)
        keys = [-criterion[members].astype(float) for criterion in reversed(criteria)]
        ranked = members[np.lexsort(keys)]
        labels, first = np.unique(self.label[ranked], return_index=True)
        best = np.arange(len(self.label))
        best[members] = ranked[first][np.searchsorted(labels, self.label[members])]
        return best

    def sign_beside(self, others: SymbolIds) -> Codes:
        return np.where(self.side == self.side[others], 1, -1).astype(np.int8)


def _readability(symbols: Symbols) -> tuple[Mask, Indices]:
    """Whether each symbol is declared outside a connector, and how short its name is."""
    is_outside_connector = symbols.mask()
    shortness = np.zeros(len(symbols), int)
    for variable in symbols.flat.visible:
        own = slice(variable.first, variable.first + variable.size)
        is_outside_connector[own] = Flag.CONNECTOR not in variable.flags
        shortness[own] = max(0, LONG_PATH - len(variable.path))
    return is_outside_connector, shortness


def _share_attributes(symbols: Symbols, aliases: Aliases, sets: _AliasSets) -> None:
    """The value that was written nearest to the top of the model wins (Modelica specification 3.6, 8.6.2)."""
    removed = aliases.removed
    symbols.alias_of[removed] = aliases.kept[removed]
    symbols.alias_sign = aliases.sign
    is_kept = symbols.alias_of == NO_SYMBOL

    # Without a start value, each member has the value nearest zero within its bounds. The largest suits them all.
    starts = symbols.starts(symbols.value, np.arange(len(symbols)))
    default_size = np.where(symbols.start_quality == StartQuality.NONE, np.abs(starts), 0)
    donor = sets.best(symbols.start_quality, -symbols.start_depth, default_size, is_kept)
    symbols.start = symbols.start[donor]
    symbols.start_sign = sets.sign_beside(donor)
    symbols.start_quality = symbols.start_quality[donor]
    symbols.start_depth = symbols.start_depth[donor]

    donor = sets.best(symbols.nominal != NO_SYMBOL, -symbols.nominal_depth, is_kept)
    symbols.nominal = symbols.nominal[donor]
    symbols.nominal_depth = symbols.nominal_depth[donor]

    firmness = np.abs(symbols.state_select - StateSelect.DEFAULT)
    symbols.state_select = symbols.state_select[sets.best(firmness, symbols.state_select)]
