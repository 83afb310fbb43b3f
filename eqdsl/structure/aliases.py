"""Removes the equations `a = b` and `a = -b`, which make up most of a connected model."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from eqdsl.base.arrays import Array, join
from eqdsl.base.graphs import connected_parts
from eqdsl.ir.expressions import Expr, pair, slot
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import Kind
from eqdsl.structure.symbols import DEFAULT, Role, Symbols


@dataclass(frozen=True)
class Aliases:
    kept: Array  # for each symbol, the one that stands for it
    sign: Array

    def rename(self, families: Iterable[Family]) -> list[Family]:
        renamed = []
        for family in families:
            for negative, part in family.split(self.sign[family.symbols] < 0) if family.expr.slots else ():
                flipped = {slot(index): -slot(index) for index in np.flatnonzero(negative).tolist()}
                expr = part.expr.replace(flipped) if flipped else part.expr
                renamed.append(Family(expr, self.kept[part.symbols], part.origins).with_expr(expr))
            if not family.expr.slots:
                renamed.append(family)
        return merge(renamed)

    @property
    def removed(self) -> Array:
        return np.flatnonzero(self.kept != np.arange(len(self.kept)))

    def definitions(self) -> list[Family]:
        removed = self.removed
        rows = Family(pair(slot(0), slot(1)), np.column_stack([removed, self.kept[removed]]), ~removed)
        return [p if sign > 0 else p.with_expr(pair(slot(0), -slot(1))) for sign, p in rows.split(self.sign[removed])]


def eliminate(equations: list[Family], symbols: Symbols, pinned: Array) -> tuple[list[Family], Aliases]:
    """`pinned` marks what must keep its own symbol. A set with two of those stays for index reduction to see."""
    plain = (symbols.kind == Kind.CONTINUOUS) & (symbols.role == Role.DECLARED)
    signs = [_sign(family.expr) if len(family.expr.slots) == 2 else 0 for family in equations]
    rows = [plain[family.symbols].all(axis=1) & bool(sign) for family, sign in zip(equations, signs, strict=True)]
    ends = join(family.symbols[found] for family, found in zip(equations, rows, strict=True)).reshape(-1, 2)
    opposite = np.repeat(np.array(signs, int) < 0, [found.sum() for found in rows]).astype(int)
    size = len(symbols)
    # Each symbol is two vertices, itself and its negative.
    sources, targets = 2 * ends[:, 0], 2 * ends[:, 1] + opposite
    labels = connected_parts(2 * size, np.append(sources, sources ^ 1), np.append(targets, targets ^ 1))
    family = np.minimum(labels[0::2], labels[1::2])
    members, edges, pins = (np.bincount(f, minlength=2 * size) for f in (family, family[ends[:, 0]], family[pinned]))
    # A cycle means a redundant equation, which is better reported than dropped.
    merged = ((edges == members - 1) & (edges > 0) & (pins < 2))[family]
    kept = _best(family, merged, 8 * pinned + _plainness(symbols))
    aliases = Aliases(kept, np.where(labels[0::2] == labels[2 * kept], 1, -1).astype(np.int8))
    _share_attributes(symbols, aliases, family, merged)
    gone = [found & merged[family.symbols].all(axis=1) for family, found in zip(equations, rows, strict=True)]
    return aliases.rename(merge(g.take(~rows) for g, rows in zip(equations, gone, strict=True))), aliases


@cache
def _sign(residual: Expr) -> int:
    """1 if the residual says a = b, -1 if it says a = -b, else 0."""
    if any(node.op not in ("slot", "add", "sub", "neg") for node in residual.nodes()):
        return 0
    first, second = residual.evaluate([1, 0]), residual.evaluate([0, 1])
    return int(-first / second) if abs(first) == abs(second) != 0 else 0


def _plainness(symbols: Symbols) -> Array:
    """Messages are easier to read with `wall.T` than with `wall.port.T`."""
    plainness = np.zeros(len(symbols), int)
    for variable in symbols.flat.visible:
        score = 4 * ("connector" not in variable.flags) + max(0, 4 - len(variable.path))
        plainness[variable.first : variable.first + variable.size] = score
    return plainness


def _best(family: Array, merged: Array, score: Array) -> Array:
    """For each symbol, the first of its family with the highest score."""
    best, members = np.arange(len(family)), np.flatnonzero(merged)
    key = np.full(2 * len(family), -1)
    np.maximum.at(key, family[members], (score[members].astype(int) + 1) * len(family) - 1 - members)
    best[members] = len(family) - 1 - key[family[members]] % len(family)
    return best


def _share_attributes(symbols: Symbols, aliases: Aliases, family: Array, merged: Array) -> None:
    is_kept = aliases.kept == np.arange(len(family))
    donor = _best(family, merged, 2 * symbols.confidence + is_kept)
    symbols.start, symbols.confidence = symbols.start[donor], symbols.confidence[donor]
    symbols.start_sign = aliases.sign * aliases.sign[donor]
    symbols.nominal = symbols.nominal[_best(family, merged, 2 * (symbols.nominal >= 0) + is_kept)]
    firmness = np.abs(symbols.select - DEFAULT)
    symbols.select = symbols.select[_best(family, merged, 2 * firmness + (symbols.select > DEFAULT))]
