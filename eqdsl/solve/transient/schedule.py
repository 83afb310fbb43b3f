"""The kinks and jumps that depend on time alone, such as those of a daily load. They are found ahead of the run.

Each gets a very short interval of its own. No step then has a kink inside it, and the steps between can be long.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from eqdsl.backend.event_policy import NEVER
from eqdsl.backend.switching import Switching
from eqdsl.base.arrays import Values
from eqdsl.ir.families import count
from eqdsl.ir.model import TIME
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.sampling import Functions, resolve
from eqdsl.results.trajectory import Trajectory

FIRST_SAMPLES = 16


class Schedule:
    def __init__(self, timed: Switching, template: Trajectory, stop_time: float) -> None:
        """`template` is any trajectory of the run."""
        self.template = template
        self.stop_time = stop_time
        self.kinks = count(timed.kinks)
        self._formula = template.formula(families=timed.levels + timed.phases)
        self._functions = Functions(lambda rows: self._formula(rows).T, 0, count(timed.levels), count(timed.phases))
        self._held: Values | None = None  # the discrete values that the times were found for
        self._windows: Iterator[Values] = iter(())
        self._times = np.empty(0)

    def upcoming(self, values: Values, most: int) -> Values:
        """Up to so many times after that of the values: just before and just after each kink. NEVER ends them."""
        now = values[TIME]
        held = values[self._formula.reads]
        if self._held is None or not np.array_equal(held, self._held):
            self._held = held
            self._windows = self._search(now, values[self.template.stored])
            self._times = np.empty(0)
        self._times = self._times[self._times.searchsorted(now, side="right") :]
        while not len(self._times):
            found = next(self._windows, np.array([NEVER]))
            self._times = found[found > now]
        return self._times[:most]

    def _search(self, start: float, row: Values) -> Iterator[Values]:
        times = np.linspace(start, self.stop_time, FIRST_SAMPLES + 1)
        nodes = self.template.with_rows(times, np.tile(row, (len(times), 1))).narrowed(self._formula.reads)
        piece = DenseTrajectory.of_steps(nodes, 1)
        for samples in resolve(piece, self._functions, np.zeros(len(nodes.stored))):
            low, high, _ = samples.zeros(slice(self.kinks))
            # Rounding must not put the end of a step on the other side.
            bounds = np.unique(np.append(low - samples.shortest / 2, high + samples.shortest / 2))
            is_inner = np.zeros(len(bounds), bool)
            is_inner[1:-1] = np.maximum(bounds[1:-1] - bounds[:-2], bounds[2:] - bounds[1:-1]) < 4 * samples.shortest
            yield bounds[~is_inner]
