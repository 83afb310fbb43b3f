"""Places the vertices of a graph on a grid, so that its edges are short and seldom cross.

Stress majorisation (Gansner, Koren and North, "Graph drawing by stress majorization", 2004) spreads the vertices
in the plane. Each then takes the nearest free cell, and moves to neighbouring cells for as long as that helps.
"""

import numpy as np

from eqdsl.base.arrays import Indices, Values
from eqdsl.base.graphs import adjacency

MAJORISATION_PASSES = 200
CELLS_PER_EDGE = 1.25
MAX_SWEEPS = 8
MOVES = [(dx, dy) for dx in range(-2, 3) for dy in range(-2, 3) if dx or dy]
TINY = 1e-9
CLEARANCE = 0.35  # an edge that passes closer than this to a vertex runs through its box

# Costs, against 1 for an edge of length 1.
CROSSING_COST = 4.0
THROUGH_VERTEX_COST = 12.0
SLANT_COST = 0.6


def place(size: int, edges: Indices) -> Indices:
    """A distinct pair of whole numbers for each vertex."""
    from scipy.optimize import linear_sum_assignment

    edges = np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]]), axis=0)
    wanted = CELLS_PER_EDGE * _spread(size, edges)
    low = np.floor(wanted.min(axis=0)) - 1
    high = np.ceil(wanted.max(axis=0)) + 2
    cells = np.mgrid[low[0] : high[0], low[1] : high[1]].reshape(2, -1).T
    squared_distances = ((wanted[:, None] - cells) ** 2).sum(axis=2)
    points = _without_gaps(cells[linear_sum_assignment(squared_distances)[1]])
    for _ in range(MAX_SWEEPS):
        moved = [_improve(points, edges, vertex) for vertex in range(size)]
        points = _without_gaps(points)
        if not any(moved):
            break
    return points


def _without_gaps(points: Indices) -> Indices:
    return np.column_stack([np.unique(axis, return_inverse=True)[1] for axis in points.T])


def _spread(size: int, edges: Indices) -> Values:
    """Points about as far apart as the vertices are in the graph."""
    from scipy.sparse.csgraph import shortest_path

    distances = shortest_path(adjacency((size, size), *edges.T).astype(float), directed=False)
    unconnected = np.isinf(distances)
    distances[unconnected] = max(distances[~unconnected].max() / 2 + 1, np.sqrt(size) / 2)

    # Classical scaling gives the start, and a little noise parts the points that it puts in one place.
    centring = np.eye(size) - 1 / size
    leading_vectors = np.linalg.eigh(-centring @ distances**2 @ centring)[1][:, :-3:-1]
    points = np.random.default_rng(0).normal(0, 0.01, (size, 2))
    points[:, :size] += np.sqrt(size) * leading_vectors

    weights = (1 - np.eye(size)) / np.maximum(distances, 1) ** 2
    inverse_laplacian = np.linalg.pinv(_laplacian(weights))
    for _ in range(MAJORISATION_PASSES):
        lengths = np.maximum(np.linalg.norm(points[:, None] - points, axis=2), TINY)
        points = inverse_laplacian @ _laplacian(weights * distances / lengths) @ points
    principal_axes = np.linalg.eigh(points.T @ points)[1][:, ::-1]
    return points @ principal_axes  # the long way across the page


def _laplacian(weights: Values) -> Values:
    return np.diag(weights.sum(axis=1)) - weights


def _improve(points: Indices, edges: Indices, vertex: int) -> bool:
    """Moves a vertex to a better cell nearby, changing places with whatever is there."""
    if not (edges == vertex).any():
        return False
    has_moved = False
    for move in MOVES:
        trial = points.copy()
        trial[vertex] += move
        occupant = np.flatnonzero((points == trial[vertex]).all(axis=1))
        trial[occupant] = points[vertex]
        changed = np.append(occupant, vertex)
        if _cost(trial, edges, changed) < _cost(points, edges, changed) - TINY:
            points[:] = trial
            has_moved = True
    return has_moved


def _cost(points: Indices, edges: Indices, vertices: Indices) -> float:
    """The part of the picture's cost that depends on these vertices."""
    places = points @ [1, 1j]
    starts = places[edges[:, 0]]
    directions = places[edges[:, 1]] - starts
    own = directions[np.isin(edges, vertices).any(axis=1)]
    length_cost = (np.abs(own) ** 1.5 + SLANT_COST * (own.real * own.imag != 0)).sum()

    # Each vertex as seen from each edge: the real part runs from 0 to 1 along it, and the imaginary part across.
    seen = (places - starts[:, None]) / directions[:, None]
    is_close = np.abs(seen.imag) * np.abs(directions[:, None]) < CLEARANCE
    is_between = (seen.real > TINY) & (seen.real < 1 - TINY)
    # Two edges cross if each has the other's ends on its two sides.
    sides = np.where(np.abs(seen.imag) < TINY, 0, seen.imag)
    separates = sides[:, edges[:, 0]] * sides[:, edges[:, 1]] < 0
    crossings = (separates & separates.T).sum() / 2
    return float(length_cost + CROSSING_COST * crossings + THROUGH_VERTEX_COST * (is_close & is_between).sum())
