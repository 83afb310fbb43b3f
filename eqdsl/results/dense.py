"""A piece of a solution that can be evaluated at any time: the polynomials of the integrator's steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eqdsl.base.arrays import Indices, SymbolIds, Values
from eqdsl.results.trajectory import Trajectory, joined

WIDE = 400  # columns, from which on it pays to interpolate one time after another


@dataclass(frozen=True, eq=False)
class DenseTrajectory:
    """Each polynomial is given by its values at some nodes.

    Gap `j` lies between the nodes `j - 1` and `j`. There the solution is the polynomial through the nodes `first[j]`
    to `last[j]`. Where the integrator starts anew, as after an event, two nodes have the same time.
    """

    nodes: Trajectory
    first: Indices
    last: Indices
    shared: int = 0  # so many nodes at the start are the last ones of the piece before

    @classmethod
    def of_steps(cls, nodes: Trajectory, degree: int, shared: int = 0) -> DenseTrajectory:
        """From a start and `degree` nodes for each step, of which the last is the step's end."""
        last = -(-np.arange(len(nodes)) // degree) * degree
        return cls(nodes, np.maximum(last - degree, 0), last, shared)

    @classmethod
    def joined(cls, pieces: Sequence[DenseTrajectory]) -> DenseTrajectory:
        """Pieces that follow one another, as one."""
        if len(pieces) == 1:
            return pieces[0]
        nodes = []
        firsts = []
        lasts = []
        count = 0
        for piece in pieces:
            skipped = piece.shared if count else 0
            nodes.append(piece.nodes.take(slice(skipped, None)))
            firsts.append(piece.first[skipped:] + count - skipped)
            lasts.append(piece.last[skipped:] + count - skipped)
            count += len(piece.nodes) - skipped
        return cls(joined(nodes), np.concatenate(firsts), np.concatenate(lasts), pieces[0].shared)

    @property
    def start(self) -> int:
        """The node at which this piece's own time begins."""
        return max(self.shared - 1, 0)

    def narrowed(self, kept: SymbolIds) -> DenseTrajectory:
        return replace(self, nodes=self.nodes.narrowed(kept))

    def gaps(self, times: Values) -> Indices:
        """The gap that each time lies in or ends. At an event that is the side before it."""
        gaps = self.nodes.time.searchsorted(times)
        return np.minimum(np.maximum(gaps, self.start), len(self.nodes) - 1)

    def step_start(self, gap: int) -> int:
        """The node at which the step began that holds this gap."""
        return max(int(self.last.searchsorted(self.last[gap])) - 1, 0)

    def at(self, times: Values, gaps: Indices | None = None) -> Trajectory:
        """Lagrange's formula, on the differences from one node so that a constant stays exact."""
        gaps = self.gaps(times) if gaps is None else gaps
        rows, weights = self._weights(times, gaps)
        table = self.nodes.table
        values = table[gaps]
        if table.shape[1] < WIDE:
            values += np.einsum("tk,tkc->tc", weights, table[rows] - values[:, np.newaxis])
            return self.nodes.with_rows(times, values)
        known_gap = -1
        for index, gap in enumerate(gaps.tolist()):
            if gap != known_gap:
                known_gap = gap
                differences = table[self.first[gap] : self.last[gap] + 1] - table[gap]
            values[index] += weights[index, : len(differences)] @ differences
        return self.nodes.with_rows(times, values)

    def _weights(self, times: Values, gaps: Indices) -> tuple[Indices, Values]:
        """For each time, the nodes of its polynomial and their weights. A lower degree is filled up with zeros."""
        first = self.first[gaps, np.newaxis]
        last = self.last[gaps, np.newaxis]
        rows = first + np.arange((last - first).max(initial=0) + 1)
        is_used = rows <= last
        rows = np.minimum(rows, last)
        nodes = self.nodes.time[rows]
        spacings = nodes[:, :, np.newaxis] - nodes[:, np.newaxis, :]
        counts = (spacings != 0) & is_used[:, np.newaxis, :]
        offsets = times[:, np.newaxis, np.newaxis] - nodes[:, np.newaxis, :]
        factors = np.divide(offsets, spacings, out=np.ones(spacings.shape), where=counts)
        return rows, factors.prod(axis=2) * is_used

    def until_node(self, row: int) -> DenseTrajectory:
        """The piece up to a node that ends a step."""
        rows = slice(row + 1)
        return DenseTrajectory(self.nodes.take(rows), self.first[rows], self.last[rows], self.shared)

    def until(self, time: float) -> DenseTrajectory:
        """The piece up to any time. The step that holds it gets new nodes on the same polynomial."""
        gap = int(self.gaps(np.array([time]))[0])
        if time >= self.nodes.time[self.last[gap]]:
            return self.until_node(int(self.last[gap]))
        head = self.until_node(max(self.step_start(gap), self.start))
        begin = head.nodes.time[-1]
        if time <= begin:
            return head
        degree = int(self.last[gap] - self.first[gap])
        times = time - (time - begin) * np.arange(degree - 1, -1, -1) / degree
        end = len(head.nodes) - 1
        return DenseTrajectory(
            head.nodes.then(self.at(times, np.full(degree, gap))),
            np.append(head.first, np.full(degree, end)),
            np.append(head.last, np.full(degree, end + degree)),
            self.shared,
        )
