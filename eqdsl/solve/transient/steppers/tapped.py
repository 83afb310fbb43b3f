"""Steppers on CasADi's integrators. They read the taps in the equations, and rebuild each step's polynomial."""

from __future__ import annotations

import numpy as np

from eqdsl.backend.event_policy import max_bend
from eqdsl.backend.integrators import rosenbrock
from eqdsl.backend.integrators.observed import CLOCK, GUARD, POINT, ObservedDae
from eqdsl.backend.integrators.workarounds import FAIL, GO_ON, Halt, integrate
from eqdsl.backend.kernel import Buffered
from eqdsl.base.arrays import Indices, Values
from eqdsl.ir.model import HORIZON
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.transient.steppers.base import Inspect, Segment, Stepper
from eqdsl.solve.transient.tolerances.scales import Scales

MAX_FUTILE_ATTEMPTS = 60  # steps in a row that are rejected, or too short to move the clock
SHORTEST_STEP = 4e-15  # as a share of the clock
JUMP_STEP = 1e-9  # a step below this share of the run may bend as it likes, since a tear can jump
MAX_ORDER = 5  # of SUNDIALS' formulas
PROJECTIONS = 4


class TappedStepper(Stepper):
    def __init__(self, observed: ObservedDae, scales: Scales, template: Trajectory) -> None:
        super().__init__(observed.dae, template)
        self.observed = observed
        self.scales = scales
        self.rtol = scales.settings.rtol
        self.atol = scales.settings.absolute_tolerance
        self._latest = np.zeros(observed.width)  # what the step tap showed last
        self._latest_bytes = self._latest.data.cast("B")

    def advance(self, values: Values, segment: Segment, inspect: Inspect) -> bool:
        self._segment = segment
        self._inspect = inspect
        self._used = len(segment.levels)
        self._lengths = np.diff(segment.bounds)
        self._tail = self.start_row(values)  # the nodes that the next piece begins with
        self._shared = 0
        self._count = 0  # of steps not yet handed over
        self._futile = 0
        self._is_stopped = False
        call = self._prepare(values)
        self._begin(values)
        try:
            is_complete = integrate(call)
        except KeyboardInterrupt:
            self._hand_over()
            raise
        finally:
            self.observed.step_tap.release()
            self.observed.stage_tap.release()
        if is_complete:
            self._end(self._final_point(call))
        self._hand_over()
        return not self._is_stopped and self._tail.time[-1] == segment.bounds[-1]

    def _begin(self, values: Values) -> None:
        """Connects the taps."""
        raise NotImplementedError

    def _end(self, point: Values) -> None:
        """Takes the end of the last step, in the form of a tap."""
        raise NotImplementedError

    def _piece(self) -> DenseTrajectory:
        """Of the steps not yet handed over."""
        raise NotImplementedError

    def _hand_over(self) -> None:
        if self._count and not self._is_stopped:
            piece = self._piece()
            if self._count >= self.batch:
                self.lengthen_batch()
            self._count = 0
            self._is_stopped = True  # in case it raises
            self._is_stopped = self._inspect(piece)

    def _prepare(self, values: Values) -> Buffered:
        """The integrator, with its arguments filled in."""
        observed = self.observed
        segment = self._segment
        sizes = self.scales.sizes()
        self._point_sizes = np.append(sizes.states, sizes.unknowns[: len(self.dae.tears)])
        x0 = np.append(values[self.dae.states] / sizes.states, 0)[observed.x_order]
        z0 = (self.scales.unknowns_at(values) / sizes.unknowns)[observed.z_order]
        p = np.append(sizes.parameters(), values[observed.constants])
        intervals = 1 if self._used == 1 else self.max_intervals
        # The integrator is stopped before the intervals that are not used.
        rows = np.minimum(np.arange(intervals), self._used - 1)
        u = np.column_stack(
            [
                np.arange(intervals),
                segment.bounds[rows],
                self._lengths[rows],
                segment.levels[rows],
                segment.slopes[rows],
            ]
        )
        arguments = [x0, z0, p, u.ravel()]
        first_step = None if self.next_step is None else self.next_step / self._lengths[0]
        if observed.solver == "idas":
            first_step = observed.first_bdf_step(arguments, self.rtol, self.atol)
        call = observed.call(self.rtol, self.atol, intervals, first_step)
        for array, argument in zip(call.inputs, arguments, strict=False):
            array[:] = argument
        return call

    def _final_point(self, call: Buffered) -> Values:
        observed = self.observed
        x = np.empty(len(observed.x_order))
        z = np.empty(len(observed.z_order))
        x[observed.x_order] = call.outputs[0][-len(x) :]
        z[observed.z_order] = call.outputs[1][len(call.outputs[1]) - len(z) :]
        return np.concatenate([[self._used, 1], x[: len(self.dae.states)], z[: len(self.dae.tears)]])

    def _nodes(self, points: Values) -> Trajectory:
        """The tail, and then a row for each point of a tap."""
        segment = self._segment
        states = len(self.dae.states)
        tears = self.dae.tear_columns
        clock = points[:, CLOCK]
        interval = np.clip(np.ceil(clock).astype(int) - 1, 0, self._used - 1)
        elapsed = (clock - interval) * self._lengths[interval]
        ends = segment.bounds[interval + 1]
        time = np.where(clock >= interval + 1, ends, np.minimum(segment.bounds[interval] + elapsed, ends))
        known = len(self._tail)
        table = np.empty((known + len(points), len(self.dae.stored)))
        table[:known] = self._tail.table
        new = table[known:]
        np.multiply(points[:, POINT : POINT + states], self._point_sizes[:states], out=new[:, :states])
        new[:, states : tears.start] = segment.levels[interval] + segment.slopes[interval] * elapsed[:, np.newaxis]
        new[:, tears] = points[:, POINT + states :] * self._point_sizes[states:]
        new[:, tears.stop :] = table[0, tears.stop :]
        return self.template.with_rows(np.concatenate([self._tail.time, time]), table)


class RosenbrockStepper(TappedStepper):
    """The points of a step's eight stages, and its end, give its polynomial; see backend/integrators/rosenbrock.py."""

    max_intervals = 128

    def __init__(self, observed: ObservedDae, scales: Scales, template: Trajectory) -> None:
        super().__init__(observed, scales, template)
        self.bent_steps = 0  # those rejected for their polynomial
        self._stages = np.zeros((rosenbrock.STAGES, observed.width))
        self._stage_bytes = [row.data.cast("B") for row in self._stages]
        self._points = self._stages[:, POINT:]
        self._steps = np.empty((self.max_batch, rosenbrock.STAGES + 1, observed.width))
        self._bend_weights = rosenbrock.weights().bend
        self._bend_factors = np.full(observed.width - POINT, 1 / max_bend(self.rtol))
        self._bend_factors[: len(self.dae.states)][self.dae.is_forced] = 1 / self.rtol

    def _begin(self, values: Values) -> None:
        self._stage = 0
        self._clock = 0.0
        self._jump_step = JUMP_STEP * values[HORIZON] / self._lengths.max()
        self.observed.step_tap.handler = self._on_attempt
        self.observed.stage_tap.handler = self._on_stage

    def _on_stage(self, data: memoryview) -> bytes:
        stage = self._stage
        if stage < rosenbrock.STAGES:
            self._stage_bytes[stage][:] = data
            self._stage = stage + 1
            if stage == rosenbrock.STAGES - 1 and self._bends_too_much():
                self.bent_steps += 1
                return FAIL
        return GO_ON

    def _bends_too_much(self) -> bool:
        points = self._points
        excess = abs(self._bend_weights.dot(points)) * self._bend_factors - abs(points[-1])
        if not excess.size or excess.max() < self.atol / self.rtol:
            return False
        is_over = (excess - abs(points[0])).max() > self.atol / self.rtol
        return bool(is_over and self._stages[-1, CLOCK] - self._clock > self._jump_step)

    def _on_attempt(self, data: memoryview) -> bytes:
        """If the clock has moved since the last attempt, that one was accepted."""
        self._latest_bytes[:] = data
        latest = self._latest
        clock = latest.item(CLOCK)
        self._futile += 1
        if clock > self._clock:
            if clock - self._clock > SHORTEST_STEP * clock:
                self._futile = 0
            self._end(latest)
            if self._count >= self.batch or latest.item(GUARD) < 0:
                self._hand_over()
        self._stage = 0
        if self._is_stopped or clock >= self._used or self._futile > MAX_FUTILE_ATTEMPTS:
            return FAIL
        return GO_ON

    def _end(self, point: Values) -> None:
        step = self._steps[self._count]
        step[:-1] = self._stages
        step[-1] = point
        self._count += 1
        self._clock = point.item(CLOCK)

    def _piece(self) -> DenseTrajectory:
        steps = self._steps[: self._count]
        starts = steps[:, :1]
        points = starts + rosenbrock.weights().nodes @ (steps[:, 1:] - starts)
        points[:, :, CLOCK] = starts[:, :, CLOCK] + rosenbrock.NODE_SHARES * (
            steps[:, -1:, CLOCK] - starts[:, :, CLOCK]
        )
        points[:, -1] = steps[:, -1]
        nodes = self._nodes(points.reshape(-1, self.observed.width))
        piece = DenseTrajectory.of_steps(nodes, rosenbrock.DEGREE, self._shared)
        self._tail = nodes.take(slice(-1, None))
        self._shared = 1
        return piece


class BdfStepper(TappedStepper):
    """A backward differentiation formula's polynomial goes through the ends of its last few steps."""

    def __init__(self, observed: ObservedDae, scales: Scales, template: Trajectory) -> None:
        super().__init__(observed, scales, template)
        self._steps = np.empty((self.max_batch + 1, observed.width))
        moving = np.arange(len(self.dae.moving))
        projection = np.arange(PROJECTIONS)[:, np.newaxis]
        self._directions = np.cos(moving**2 * (projection + 1) + 0.5 * projection)

    def _begin(self, values: Values) -> None:
        self._clock = 0.0
        self.observed.step_tap.handler = self._on_step

    def _on_step(self, data: memoryview) -> bytes:
        point = self._steps[self._count]
        point.data.cast("B")[:] = data
        clock = point.item(CLOCK)
        self._futile += 1
        # The last step ends a rounding error short of the segment. `_end` takes its place.
        if self._clock < clock < 1 - 1e-13:
            if clock - self._clock > SHORTEST_STEP * clock:
                self._futile = 0
            self._clock = clock
            self._count += 1
            if self._count >= self.batch or point.item(GUARD) < 0:
                self._hand_over()
        if self._is_stopped or self._futile > MAX_FUTILE_ATTEMPTS:
            raise Halt
        return GO_ON

    def _end(self, point: Values) -> None:
        self._steps[self._count] = point
        self._count += 1

    def _piece(self) -> DenseTrajectory:
        nodes = self._nodes(self._steps[: self._count])
        last = np.arange(len(nodes))
        piece = DenseTrajectory(nodes, last - self._orders(nodes), last, self._shared)
        self._tail = nodes.take(slice(-MAX_ORDER - 1, None))
        self._shared = len(self._tail)
        return piece

    def _orders(self, nodes: Trajectory) -> Indices:
        """SUNDIALS does not tell the order of each step. Newton's series is summed up to its smallest terms.

        A few combinations of the unknowns stand in for all of them.
        """
        moving = nodes.table[:, : len(self.dae.moving)]
        sizes = self.scales.noise[: moving.shape[1]] + self.rtol * np.maximum(abs(moving[0]), abs(moving[-1]))
        # A matrix product would wake the threads of BLAS, which then spin for longer than the whole run takes.
        differences = np.einsum("tc,pc->tp", moving, self._directions / np.where(sizes > 0, sizes, np.inf))
        time = nodes.time
        middles = np.append(time[0], (time[1:] + time[:-1]) / 2)
        factors = np.ones(len(time))
        terms = np.full((MAX_ORDER + 1, len(time)), np.nan)
        with np.errstate(all="ignore"):
            for order in range(1, min(MAX_ORDER + 2, len(time))):
                differences = (differences[1:] - differences[:-1]) / (time[order:] - time[:-order])[:, np.newaxis]
                factors = factors[1:] * (middles[order:] - time[1 : len(time) - order + 1])
                terms[order - 1, order:] = abs(differences).max(axis=1) * abs(factors)
        errors = np.where(np.isfinite(terms[:-1]), np.fmax(terms[:-1], terms[1:]), np.inf)
        return np.minimum(errors.argmin(axis=0) + 1, np.arange(len(time)))
