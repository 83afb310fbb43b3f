"""Takes the pieces of a solution: checks them, reads off the output times, and keeps them for later questions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqdsl.backend.event_policy import instant
from eqdsl.base.arrays import Values
from eqdsl.ir.model import HORIZON
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.history import History
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.diagnose.checker import Checker, Fault
from eqdsl.solve.transient.outcome import EventRecord
from eqdsl.solve.transient.run import Run

# Pieces are gathered up to one of these sizes, since much of the work on them costs the same for one as for many.
MAX_NODES = 2000
MAX_NUMBERS = 1_000_000
RECENT_NODES = 400


class Recorder:
    def __init__(self, run: Run, checker: Checker, history: History) -> None:
        self.run = run
        self.checker = checker
        self.history = history
        self.fault: Fault | None = None
        self.recent = run.start  # the last nodes
        self.peaks: Values = np.abs(run.values[run.dae.states])
        self._table = np.empty((len(run.times), len(run.stored)))
        self._table[0] = run.start.table[0]
        self._reached = 1  # output times
        self._pending: list[DenseTrajectory] = []
        self._nodes = 0

    def add(self, piece: DenseTrajectory) -> bool:
        """Returns whether a fault is known."""
        self._pending.append(piece)
        self._nodes += len(piece.nodes)
        if self._nodes > MAX_NODES or self._nodes * len(self.run.stored) > MAX_NUMBERS:
            self.flush()
        return self.fault is not None

    def flush(self) -> bool:
        """Works through the pieces that were gathered. Returns whether a fault is known."""
        pending = self._pending
        self._pending = []
        self._nodes = 0
        if pending and self.fault is None:
            self._take(DenseTrajectory.joined(pending))
        return self.fault is not None

    def _take(self, piece: DenseTrajectory) -> None:
        self.fault = self.checker.inspect(piece)
        end = piece.nodes.time[-1] if self.fault is None else self.fault.bad.time[0]
        times = self.run.times
        reached = int(times.searchsorted(end, side="right"))
        if reached > self._reached:
            self._table[self._reached : reached] = piece.at(times[self._reached : reached]).table
            self._reached = reached
        self.history.add(piece)
        self.recent = piece.nodes.take(slice(-RECENT_NODES, None))
        if self.run.scales.may_shrink(self.peaks):
            self.peaks = np.maximum(self.peaks, np.abs(piece.nodes.table[:, : len(self.peaks)]).max(axis=0))

    def outputs(self) -> Trajectory:
        """The output times that were reached, and then the last instant if that is none of them."""
        self.flush()
        rows = self.run.trajectory(self.run.times[: self._reached], self._table[: self._reached])
        if self.fault is None and self.recent.time[-1] > rows.time[-1]:
            rows = rows.then(self.recent.take([-1]))
        self.run.solve_loops(rows.take(slice(1, None)))
        return rows


def with_events(outputs: Trajectory, events: Sequence[EventRecord]) -> Trajectory:
    """Inserts both sides of each event. An event at one of the output times takes that time's place."""
    if not events:
        return outputs
    times = np.array([event.time for event in events])
    same_instant = 4 * instant(times, outputs.constants[HORIZON])
    nearest = np.minimum(outputs.time.searchsorted(times - same_instant), len(outputs) - 1)
    coincides = np.abs(outputs.time[nearest] - times) <= same_instant
    times[coincides] = outputs.time[nearest[coincides]]
    kept = np.setdiff1d(np.arange(len(outputs)), nearest[coincides])
    time = np.append(outputs.time[kept], np.repeat(times, 2))
    order = np.argsort(time, kind="stable")
    position = np.argsort(order)
    table = np.empty((len(time), len(outputs.stored)))
    table[position[: len(kept)]] = outputs.table[kept]
    for event, (before, after) in zip(events, position[len(kept) :].reshape(-1, 2).tolist(), strict=True):
        table[before] = event.before
        table[after] = event.after
    return outputs.with_rows(time[order], table)
