"""A slow stepper for where the fast ones give up: algebraic loops that turn singular, or whose solution jumps.

The loops are solved anew for each evaluation of the rates, by a Newton method that can do without a regular
Jacobian. A network at rest, with dp = m*abs(m) in its pipes, is the usual case.

It also serves a large mesh without states. There its sparse LU factors are far cheaper than those of the integrators.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from eqdsl.backend.event_policy import RESOLUTION, max_bend
from eqdsl.backend.integrators.rosenbrock import DEGREE, HIGHEST_TERM
from eqdsl.backend.kernel import Kernel
from eqdsl.base.arrays import Values
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.nonlinear.event_iteration import EventIteration
from eqdsl.solve.transient.loops import NEAR_ITERATIONS
from eqdsl.solve.transient.steppers.base import Inspect, Segment, Stepper
from eqdsl.solve.transient.tolerances.scales import Scales

MAX_STATES = 300  # its Jacobian is dense, and found by differences
MAX_MISSES = 100  # evaluations at which a loop has no solution
MAX_FAILED_SEARCHES = 4
BATCH = 8  # steps in a piece
MAX_HALVINGS = 400  # within one step
JUMP = 1e-3  # a tear that changes by this share of its size in no time has left its branch


class Jump(NamedTuple):
    before: Values
    after: Values
    tear: int  # the one that moved most


class _Unsolvable(Exception):
    pass


class NestedStepper(Stepper):
    def __init__(self, scales: Scales, rates: Kernel, iteration: EventIteration, template: Trajectory) -> None:
        super().__init__(scales.dae, template)
        self.scales = scales
        self.rates = rates
        self.iteration = iteration
        self.searches_left = MAX_FAILED_SEARCHES
        self.jumps: list[Jump] = []
        self._misses = 0

    @np.errstate(all="ignore")
    def advance(self, values: Values, segment: Segment, inspect: Inspect) -> bool:
        from scipy.integrate import BDF

        settings = self.scales.settings
        self._segment = segment
        self._values = values.copy()
        if not self._solve(self._values):  # the fast stepper may have left the tears inexact
            return False
        self._misses = 0
        # SciPy needs at least one state.
        x = np.append(values[self.dae.states], 0)
        atol = np.append(settings.absolute_tolerance * self.scales.states, 1) / 10
        steps: list[DenseTrajectory] = []
        shared = 0
        batch = BATCH if len(self.dae.states) else 1  # without states, a step is as long as it likes
        # SciPy raises a ValueError for a Jacobian that is undefined.
        with suppress(_Unsolvable, ValueError):
            solver = BDF(
                self._rates, values[TIME], x, segment.bounds[-1], rtol=max(settings.rtol / 10, 1e-13), atol=atol
            )
            while solver.status == "running" and solver.step() is None:
                steps.append(DenseTrajectory.of_steps(self._nodes(solver.t, solver.dense_output()), DEGREE, shared))
                shared = 1
                if self._values[TIME] < solver.t:
                    break
                if len(steps) == batch:
                    piece = DenseTrajectory.joined(steps)
                    steps = []
                    if inspect(piece):
                        return False
        if steps and inspect(DenseTrajectory.joined(steps)):
            return False
        return bool(self._values[TIME] == segment.bounds[-1])

    def _solve(self, values: Values) -> bool:
        """A search from other guesses is slow, so it is given up where a loop has no solution at all."""
        if not self.searches_left:
            return self.iteration.newton.solve(values, self.scales.tears, NEAR_ITERATIONS)
        is_solved = self.iteration.solve(values)
        self.searches_left -= not is_solved
        return is_solved

    def _at(self, time: float, x: Values, near: Values) -> Values | None:
        """The loops start from a solution near by, so that they stay on its branch."""
        segment = self._segment
        values = near.copy()
        values[TIME] = time
        values[self.dae.states] = x[:-1]
        values[self.dae.inputs] = segment.levels[0] + segment.slopes[0] * (time - segment.bounds[0])
        if np.isfinite(x).all() and self._solve(values):
            return values
        self._misses += 1
        if self._misses > MAX_MISSES:
            raise _Unsolvable
        return None

    def _rates(self, time: float, x: Values) -> Values:
        if not len(self.dae.states):
            return np.zeros(1)
        values = self._at(time, x, self._values)
        if values is None:
            return np.full(len(x), np.nan)
        return np.append(self.rates(values)[0], 0)

    def _nodes(self, end: float, path: Any) -> Trajectory:
        """Covers a step with as many polynomials as the tears need."""
        rows = [self._values]
        ends = [end]
        halvings = 0
        shortest = RESOLUTION * self._values[HORIZON] + 1e-14 * abs(end)
        while ends:
            begin = rows[-1][TIME]
            part = self._part(rows[-1], ends[-1], path)
            is_short = ends[-1] - begin <= shortest
            if part is not None and (is_short or halvings >= MAX_HALVINGS or self._is_smooth(part)):
                if is_short:
                    self._note_jump(part[0], part[-1])
                rows += part[1:]
                ends.pop()
            elif not is_short:
                ends.append((begin + ends[-1]) / 2)
                halvings += 1
            elif len(rows) > 1:
                break
            else:
                raise _Unsolvable
        self._values = rows[-1]
        time = np.array([row[TIME] for row in rows])
        return self.template.with_rows(time, np.array([row[self.dae.stored] for row in rows]))

    def _part(self, start: Values, end: float, path: Any) -> list[Values] | None:
        part = [start]
        for time in np.linspace(start[TIME], end, DEGREE + 1)[1:]:
            values = self._at(time, path(time), part[-1])
            if values is None:
                return None
            part.append(values)
        return part

    def _is_smooth(self, part: list[Values]) -> bool:
        settings = self.scales.settings
        tears = np.array([values[self.dae.tears] for values in part])
        sizes = abs(tears).max(axis=0) + self.scales.tears * settings.absolute_tolerance / settings.rtol
        return bool((abs(HIGHEST_TERM @ tears) <= max_bend(settings.rtol) * sizes).all())

    def _note_jump(self, before: Values, after: Values) -> None:
        tears = self.dae.tears
        change = abs(after[tears] - before[tears]) / (abs(before[tears]) + self.scales.tears)
        if change.max() > JUMP:
            self.jumps.append(Jump(before, after, int(tears[change.argmax()])))
