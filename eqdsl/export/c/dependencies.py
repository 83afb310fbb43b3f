"""Which known quantities each result depends on, for sparsity patterns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import SymbolIds, join
from eqdsl.base.graphs import connected_parts, levels, neighbours, reachable
from eqdsl.export.c.matrices import Matrix
from eqdsl.export.c.programs import Run


class Edges(NamedTuple):
    """Each target depends on its source."""

    sources: SymbolIds
    targets: SymbolIds


def edges_of(runs: Sequence[Run], solved: Matrix | None = None) -> Edges:
    """If the matrix of their loops is given, those count as solved: each row then determines its matched column."""
    sources = join(run.symbols[:, 1:] for run in runs)
    targets = join(np.repeat(run.targets, run.symbols.shape[1] - 1) for run in runs)
    for run in runs:
        for index, size in run.template.blocks:
            sources = join([sources, run.symbols[:, [index]] + np.arange(size)])
            targets = join([targets, np.repeat(run.targets, size)])
    if solved is None or not solved.size:
        return Edges(sources, targets)
    determined = np.arange(join([targets, solved.row_symbol]).max() + 1)
    determined[solved.row_symbol] = solved.symbol
    return Edges(join([sources, solved.row_symbol]), join([determined[targets], solved.symbol]))


def dependencies(edges: Sequence[Edges], knowns: SymbolIds, results: SymbolIds, size: int) -> list[list[int]]:
    """For each result, the positions in `knowns` of those from which a path leads to it."""
    sources = join(part.sources for part in edges)
    targets = join(part.targets for part in edges)
    is_relevant = reachable(size, sources, targets, knowns) & reachable(size, targets, sources, results)
    kept = is_relevant[sources] & is_relevant[targets]

    # The symbols of a cycle depend on the same knowns, so each strong component is one vertex.
    component = connected_parts(size, sources[kept], targets[kept], strong=True)
    sources = component[sources[kept]]
    targets = component[targets[kept]]
    is_between = sources != targets
    sources = sources[is_between]
    targets = targets[is_between]

    found: dict[int, set[int]] = {}
    for position, vertex in enumerate(component[knowns].tolist()):
        found.setdefault(vertex, set()).add(position)
    starts, predecessors = (part.tolist() for part in neighbours(size, targets, sources))
    dependent = np.unique(targets)
    for vertex in dependent[np.argsort(levels(size, sources, targets)[dependent])].tolist():
        inherited = (found.get(earlier, ()) for earlier in predecessors[starts[vertex] : starts[vertex + 1]])
        found.setdefault(vertex, set()).update(*inherited)
    return [sorted(found.get(vertex, ())) for vertex in component[results].tolist()]
