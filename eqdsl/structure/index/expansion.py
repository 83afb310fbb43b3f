"""Replaces `der` and `pre` by symbols of their own, and differentiates equations in time."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from eqdsl.ir.calculus import derivative
from eqdsl.ir.expressions import ONE, Expr, rebuild, slot
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import TIME, Kind
from eqdsl.structure.symbols import Symbols


def expand(families: Iterable[Family], symbols: Symbols) -> list[Family]:
    expanded = []
    for family in families:
        marked = [node for node in family.expr.nodes() if node.op in ("der", "pre")]
        if not marked:
            expanded.append(family)
            continue
        inside = family.symbols[:, sorted({index for node in marked for index in node.slots})]
        sorts = np.where(inside == TIME, -1, symbols.kind[inside] + 8 * symbols.varies(inside))
        expanded += [_expand(part, symbols) for _, part in family.split(sorts)]
    return merge(expanded)


def differentiate(families: Iterable[Family], symbols: Symbols) -> list[Family]:
    return expand((Family(Expr("der", (g.expr,)), g.symbols, g.origins) for g in families), symbols)


def _expand(family: Family, symbols: Symbols) -> Family:
    """All rows have the same sort of symbol in each slot."""
    columns = list(family.symbols.T)
    made: dict[tuple[str, int], Expr] = {}

    def column(op: str, indices: list[int]) -> dict[int, Expr]:
        if missing := [index for index in indices if (op, index) not in made]:
            create = symbols.derivatives if op == "der" else symbols.previous
            made.update({(op, index): slot(len(columns) + i) for i, index in enumerate(missing)})
            columns.extend(create(np.array([columns[index] for index in missing])))
        return {index: made[op, index] for index in indices}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op not in ("der", "pre"):
            return rebuild(node, args)
        first = {index: columns[index][0] for index in args[0].slots}
        if node.op == "pre":
            held = column("pre", [index for index in first if symbols.kind[first[index]] > Kind.BUILT_IN])
            return args[0].replace({slot(index): before for index, before in held.items()})
        rates = column("der", [index for index in first if symbols.varies(first[index])])
        return derivative(args[0], rates | {index: ONE for index in first if first[index] == TIME})

    expr = family.expr.fold(visit)
    return family.with_expr(expr, *columns[family.symbols.shape[1] :])


def substitute(families: Iterable[Family], symbol: int, number: Expr) -> list[Family]:
    """Puts a constant in place of a symbol, and simplifies."""
    result = []
    for family in families:
        for found, part in family.split(family.symbols == symbol) if symbol in family.symbols else ():
            result.append(part.with_expr(part.expr.replace({slot(i): number for i in np.flatnonzero(found).tolist()})))
        if symbol not in family.symbols:
            result.append(family)
    return merge(result)
