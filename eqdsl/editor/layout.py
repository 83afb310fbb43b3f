"""Places the vertices of a graph on a grid, so that its edges are short and seldom cross."""

import numpy as np

from eqdsl.base.graphs import Array, adjacency

SMOOTHING_PASSES = 200
MAX_SWEEPS = 8
MOVES = [(dx, dy) for dx in range(-2, 3) for dy in range(-2, 3) if dx or dy]
CROSSING, THROUGH_VERTEX, SLANT = 4.0, 12.0, 0.6  # costs, against 1 for an edge of length 1


def place(size: int, edges: Array) -> Array:
    """A distinct pair of whole numbers for each vertex."""
    from scipy.optimize import linear_sum_assignment

    edges = np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]]), axis=0)
    wanted = 1.25 * _spread(size, edges)
    low, high = np.floor(wanted.min(axis=0)) - 1, np.ceil(wanted.max(axis=0)) + 2
    cells = np.mgrid[low[0] : high[0], low[1] : high[1]].reshape(2, -1).T
    points = cells[linear_sum_assignment(((wanted[:, None] - cells) ** 2).sum(axis=2))[1]]
    for _ in range(MAX_SWEEPS):
        points = np.column_stack([np.unique(axis, return_inverse=True)[1] for axis in points.T])  # no gaps
        if not sum(_improve(points, edges, vertex) for vertex in range(size)):
            break
    return points - points.min(axis=0)


def _spread(size: int, edges: Array) -> Array:
    """Points about as far apart as the vertices are in the graph, by stress majorisation."""
    from scipy.sparse.csgraph import shortest_path

    distances = shortest_path(adjacency((size, size), *edges.T).astype(float), directed=False)
    apart = np.isinf(distances)
    distances[apart] = max(distances[~apart].max() / 2 + 1, np.sqrt(size) / 2)
    weights = (1 - np.eye(size)) / np.maximum(distances, 1) ** 2
    centring = np.eye(size) - 1 / size
    points = np.random.default_rng(0).normal(0, 0.01, (size, 2))
    points[:, :size] += size**0.5 * np.linalg.eigh(-centring @ distances**2 @ centring)[1][:, :-3:-1]
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(SMOOTHING_PASSES):
        pull = weights * distances / np.maximum(np.linalg.norm(points[:, None] - points, axis=2), 1e-9)
        points = inverse @ (np.diag(pull.sum(axis=1)) - pull) @ points
    return points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]  # the long way across the page


def _improve(points: Array, edges: Array, vertex: int) -> bool:
    """Moves a vertex to a better cell nearby, changing places with whatever is there."""
    moved = False
    for move in MOVES if (edges == vertex).any() else ():
        trial = points.copy()
        trial[vertex] += move
        there = np.flatnonzero((points == trial[vertex]).all(axis=1))
        trial[there] = points[vertex]
        changed = np.append(there, vertex)
        if _cost(trial, edges, changed) < _cost(points, edges, changed) - 1e-9:
            points[:], moved = trial, True
    return moved


def _cost(points: Array, edges: Array, vertices: Array) -> float:
    """The part of the picture's cost that depends on these vertices."""
    own = (edges[:, :, None] == vertices).any(axis=(1, 2))
    places = points @ [1, 1j]
    start, step = places[edges[:, 0]], places[edges[:, 1]] - places[edges[:, 0]]
    seen = (places - start[:, None]) / step[:, None]  # each vertex as seen along each edge, from 0 to 1
    near = (np.abs(seen.imag) * np.abs(step[:, None]) < 0.35) & (np.abs(seen.real - 0.5) < 0.499)
    sides = np.where(np.abs(seen.imag) < 1e-9, 0, seen.imag)
    parts = sides[:, edges[:, 0]] * sides[:, edges[:, 1]] < 0
    lengths = np.abs(step[own]) ** 1.5 + SLANT * (step[own].real * step[own].imag != 0)
    return float(lengths.sum() + CROSSING * (parts & parts.T).sum() / 2 + THROUGH_VERTEX * near.sum())
