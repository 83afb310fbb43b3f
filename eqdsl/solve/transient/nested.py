"""A slow integrator for where the fast ones give up: algebraic loops that turn singular, or whose solution jumps.

The loops are solved anew for each evaluation of the rates, by a Newton method that can do without a regular
Jacobian. A network at rest, with dp = m*abs(m) in its pipes, is the usual case.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from eqdsl.backend.scaled_dae import SENTINEL_TOLERANCE, ScaledDae
from eqdsl.backend.zero_crossings import BAND
from eqdsl.base.arrays import Array
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.transient.events import Events
from eqdsl.solve.transient.segment import Segment, Stop, with_jumps

MAX_STATES = 300  # its Jacobian is dense, and found by differences
MAX_STEPS = 40_000
MAX_MISSES = 100  # evaluations at which a loop has no solution


class Stuck(Exception):
    pass


class Nested:
    def __init__(
        self, flow: ScaledDae, events: Events, rtol: float, atols: Array, is_well: Callable[[Array], bool]
    ) -> None:
        self.states, self.events, self.instant = flow.states, events, events.instant
        self.rates = events.compiled.outputs(events.symbols.der[flow.states])
        self.rtol, self.atols, self.is_well = rtol, atols, is_well
        self.assignments = self.misses = 0

    def run(self, values: Array, times: Array) -> Segment:
        """From `values` at times[0]."""
        self.values, self.times, self.rows = values.copy(), times, [values[self.events.stored]]
        self.typical, stop = 1 + np.abs(self.instant.recall(values.copy())[0]), None
        try:
            while len(self.rows) < len(times):
                self._until_event()
        except Stuck:
            pass
        except (Exception, KeyboardInterrupt) as error:
            stop = error
        events, reached = self.events, len(self.rows)
        trajectory = Trajectory(
            events.compiled.assignments, values, events.stored, times[:reached], np.array(self.rows)
        )
        trajectory = with_jumps(trajectory, events.jumps, len(events.stored), 4 * events.lookahead(self.values))
        if self.values[TIME] > trajectory.time[-1]:
            trajectory = trajectory.then(
                Trajectory([], values, events.stored, self.values[[TIME]], self.values[None, events.stored])
            )
        return Segment(trajectory, events.jumps, reached == len(times) and not stop, stop)

    def _at(self, time: float, x: Array) -> Array | None:
        """The loops start from their last accepted solution, so that they stay on its branch."""
        values = self.values.copy()
        values[TIME], values[self.states] = time, x[:-1]
        if np.isfinite(x).all() and self.instant.solve(values):
            return values
        self.misses += 1
        if self.misses > MAX_MISSES:
            raise Stuck
        return None

    def _solved(self, time: float, path: Any) -> Array:
        if (values := self._at(time, path(time))) is None:
            raise Stuck
        return values

    def _rates(self, time: float, x: Array) -> Array:
        """The last is the sentinel of backend/guards.py."""
        if (values := self._at(time, x)) is None:
            return np.full(len(x), np.nan)
        distances, bands = self.instant.recall(values)
        square = (distances**2 + (1e-6 * np.maximum(bands / BAND, 1)) ** 2) / self.typical**2
        return np.append(self.rates(values)[0], np.nansum(square**-0.25 - np.log(square)) / values[HORIZON])

    def _is_calm(self, values: Array) -> bool:
        distances, bands = self.instant.recall(values.copy())
        return not (distances < -bands).any() and self.is_well(values)

    def _until_event(self) -> None:
        from scipy.integrate import BDF

        values, deadline = self.values, self.events.next_time(self.values)
        end, x = min(deadline, self.times[-1]), np.append(values[self.states], 0)
        options = {
            "rtol": max(self.rtol / 10, 1e-13),
            "atol": np.append(self.atols / 10, 100 * SENTINEL_TOLERANCE),
        }
        solver, is_due = BDF(self._rates, values[TIME], x, end, values[HORIZON] / 200, **options), False
        while solver.status == "running" and not is_due:
            self.assignments += 1
            try:
                failure = solver.step()
            except ValueError:  # its Jacobian is undefined
                raise Stuck from None
            if failure or self.assignments > MAX_STEPS:
                raise Stuck
            reached = self._solved(solver.t, path := solver.dense_output())
            if is_due := not self._is_calm(reached):
                reached = self._bisect(solver.t_old, reached, path)
            while len(self.rows) < len(self.times) and self.times[len(self.rows)] <= reached[TIME]:
                self.rows.append(self._solved(self.times[len(self.rows)], path)[self.events.stored])
            self.values = reached
        if is_due or deadline <= end + self.events.lookahead(values):
            self.instant.next_time = deadline
            self.events.happen(self.values)
            if not self.is_well(self.values):
                raise Stop

    def _bisect(self, calm: float, due: Array, path: Any) -> Array:
        while due[TIME] - calm > self.events.lookahead(due) / 10:
            middle = self._solved((calm + due[TIME]) / 2, path)
            calm, due = (middle[TIME], due) if self._is_calm(middle) else (calm, middle)
        return due
