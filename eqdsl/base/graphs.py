"""Graph routines on integer arrays. A graph is its number of vertices, and the sources and targets of its edges.

Importing scipy.sparse takes longer than compiling most models, so small graphs go to CasADi's CSparse.
"""

from typing import Any

import numpy as np

from eqdsl.base.arrays import Array, Indices, Mask

LARGE = 50_000  # vertices and edges together
UNMATCHED = -1


def adjacency(shape: tuple[int, int], rows: Indices, columns: Indices) -> Any:
    """The pattern as a scipy matrix."""
    from scipy.sparse import csr_array

    indices = (rows.astype(np.int32), columns.astype(np.int32))
    return csr_array((np.ones(len(rows), bool), indices), shape=shape)


def _casadi_pattern(shape: tuple[int, int], rows: Indices, columns: Indices) -> Any:
    from casadi import Sparsity

    starts, indices = neighbours(shape[1], columns, rows)
    return Sparsity(int(shape[0]), int(shape[1]), starts.tolist(), indices.tolist())


def neighbours(size: int, sources: Indices, targets: Indices) -> tuple[Indices, Indices]:
    """Compressed rows: where each vertex's targets start, and those targets, sorted and distinct."""
    width = int(targets.max(initial=0)) + 1
    cells = distinct(sources.astype(np.int64) * width + targets)  # positions in the dense matrix
    sources, targets = np.divmod(cells, width)
    starts = np.append(0, np.cumsum(np.bincount(sources, minlength=size)))
    return starts, targets


def connected_parts(size: int, sources: Indices, targets: Indices, strong: bool = False) -> Indices:
    """A label for each vertex. The parts are numbered in the order of their first vertices.

    In a strong part, every vertex reaches every other along the direction of the edges.
    """
    if not len(sources):
        return np.arange(size)
    if size + len(sources) > LARGE:
        from scipy.sparse.csgraph import connected_components

        graph = adjacency((size, size), sources, targets)
        _, labels = connected_components(graph, directed=strong, connection="strong")
        return _numbered_in_order(labels)

    if strong:
        pattern = _casadi_pattern((size, size), sources, targets)
    else:
        pattern = _casadi_pattern((size, size), np.append(sources, targets), np.append(targets, sources))
    count, order, starts = pattern.scc()
    labels = np.empty(size, int)
    labels[order] = np.repeat(np.arange(count), np.diff(starts))
    return _numbered_in_order(labels)


def _numbered_in_order(labels: Indices) -> Indices:
    vertices = np.arange(len(labels))
    first_with_label = np.full(len(labels), len(labels))
    np.minimum.at(first_with_label, labels, vertices)
    first_of_part = first_with_label[labels]
    parts_so_far = np.cumsum(first_of_part == vertices)
    return parts_so_far[first_of_part] - 1


def matching(shape: tuple[int, int], rows: Indices, columns: Indices) -> Indices:
    """For each row its column in a largest matching, or UNMATCHED."""
    column_of = np.full(shape[0], UNMATCHED)
    if not len(rows):
        return column_of
    if shape[1] + len(rows) > LARGE:
        matched_rows, matched_columns = _matching_by_flow(shape, rows, columns)
        column_of[matched_rows] = matched_columns
        return column_of

    # In Dulmage-Mendelsohn order the unmatched rows come first, and the unmatched columns last.
    _, row_order, column_order, _, _, coarse_rows, _ = _casadi_pattern(shape, rows, columns).btf()
    matched = row_order[coarse_rows[1] :]
    column_of[matched] = column_order[: len(matched)]
    return column_of


def _matching_by_flow(shape: tuple[int, int], rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """The pairs that carry the largest flow from a source before all rows to a sink behind all columns.

    scipy also has a routine for matchings, but that can take minutes on the equations of a mesh.
    """
    from scipy.sparse.csgraph import maximum_flow

    row_count, column_count = shape
    source = row_count + column_count
    sink = source + 1
    used_columns = row_count + distinct(columns)
    tails = np.concatenate([np.full(row_count, source), rows, used_columns])
    heads = np.concatenate([np.arange(row_count), row_count + columns, np.full(len(used_columns), sink)])
    capacities = adjacency((sink + 1, sink + 1), tails, heads).astype(np.int32)
    flow = maximum_flow(capacities, source, sink).flow.tocoo()
    is_pair = (flow.data > 0) & (flow.row < row_count)
    return flow.row[is_pair], flow.col[is_pair] - row_count


def reachable(size: int, sources: Indices, targets: Indices, roots: Indices) -> Mask:
    """Whether each vertex is a root, or can be reached from one."""
    if not len(roots):
        return np.zeros(size, bool)
    # One more vertex leads to the roots, and all lead back to it, so what it reaches is one strong part.
    hub = size
    sources = np.concatenate([sources, np.full(len(roots), hub), np.arange(size)])
    targets = np.concatenate([targets, roots, np.full(size, hub)])
    labels = connected_parts(size + 1, sources, targets, strong=True)
    return np.asarray(labels[:size] == labels[hub])


def levels(size: int, sources: Indices, targets: Indices) -> Indices:
    """The length of the longest path into each vertex; -1 on or behind a cycle.

    This is Kahn's topological sort, taking all the vertices that wait for nothing at once.
    """
    starts, successors = neighbours(size, sources, targets)
    waiting_for = np.bincount(successors, minlength=size)
    level = np.full(size, -1)
    front = np.flatnonzero(waiting_for == 0)
    depth = 0
    while len(front):
        level[front] = depth
        if len(front) == 1:  # as along a chain, where a slice is much faster and has no repeats
            following = successors[starts[front[0]] : starts[front[0] + 1]]
            waiting_for[following] -= 1
            front = following[waiting_for[following] == 0]
        else:
            following = successors[ranges(starts[front], starts[front + 1] - starts[front])]
            np.subtract.at(waiting_for, following, 1)
            front = distinct(following[waiting_for[following] == 0])
        depth += 1
    return level


def ranges(starts: Indices, counts: Indices) -> Indices:
    """`arange(start, start + count)` for each pair, joined."""
    offsets = np.cumsum(counts) - counts
    return np.arange(counts.sum()) + np.repeat(starts - offsets, counts)


def distinct(numbers: Array) -> Array:
    """`np.unique`, whose hash table is many times slower than sorting."""
    ordered = np.sort(numbers, axis=None)
    is_first = np.ones(len(ordered), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_first]


def without(numbers: Indices, others: Indices) -> Indices:
    """`np.setdiff1d` of integers, by a table."""
    if len(others):
        numbers = numbers[~np.isin(numbers, others, kind="table")]
    return distinct(numbers)
