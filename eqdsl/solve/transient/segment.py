"""One call of an integrator, over all its output times and through all its events."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from eqdsl.backend.kernel import Buffered, quiet
from eqdsl.backend.scaled_dae import RUNNING, ScaledDae
from eqdsl.base.arrays import Array, join
from eqdsl.ir.model import TIME
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.transient.events import EventRecord, Events

ARGUMENTS = ("index", "t", "x", "z", "p", "u")


class Stop(Exception):
    """A check ends the run at this event."""


class Transition(ca.Callback):  # type: ignore[misc]
    """Hands events to Python. CasADi asks twice for each, so the last answer is kept."""

    def __init__(self, flow: ScaledDae) -> None:
        super().__init__()
        self.sizes = (1, 1, flow.size, len(flow.tears), flow.problem["p"].numel(), 0)
        self.handler: Any = None
        self.last: tuple[Any, Any] = (None, None)
        self.construct("transition", {})

    def get_n_in(self) -> int:
        return len(ARGUMENTS)

    def get_n_out(self) -> int:
        return 2

    def get_name_in(self, index: int) -> str:
        return ARGUMENTS[index]

    def get_name_out(self, index: int) -> str:
        return ("post_x", "post_z")[index]

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.sizes[index])

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.sizes[2 + index])

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        given = [bytes(argument or b"") for argument in arguments[1:4]]
        if given != self.last[0]:
            self.last = given, self.handler(*(np.frombuffer(argument) for argument in given))
        for result, answer in zip(results, self.last[1], strict=True):
            if result is not None and len(answer):
                np.frombuffer(result)[:] = answer
        return 0


@dataclass(eq=False)
class Segment:
    trajectory: Trajectory  # at the output times reached, and on both sides of each event
    jumps: list[EventRecord]
    is_complete: bool
    stop: BaseException | None  # what ended it, unless that was the integrator

    @property
    def is_stuck(self) -> bool:
        return not self.is_complete and not self.stop


class Integrator:
    def __init__(self, flow: ScaledDae, solver: str, grid: Array, rtol: float, atol: float, most_steps: int) -> None:
        self.flow, self.atol = flow, atol
        self.transition = Transition(flow) if flow.has_events else None
        with quiet():
            self.call = Buffered(
                function := flow.integrator(solver, grid, rtol, atol, self.transition, most_steps=most_steps)
            )
        self.x0, self.z0, self.p = (self.call.inputs[function.index_in(name)] for name in ("x0", "z0", "p"))
        outputs = (self.call.outputs[function.index_out(name)] for name in ("xf", "zf"))
        self.x, self.z = (output.reshape(len(grid), -1) for output in outputs)
        natural = np.arange(flow.size), np.arange(len(flow.tears))
        self.order = natural if solver == "rosenbrock" else flow.order

    def run(
        self,
        values: Array,
        times: Array,
        scales: Array,
        events: Events,
        is_well: Callable[[Array], bool],
        progress: Callable[[float], None] | None = None,
    ) -> Segment:
        """From `values` at times[0], with new `events`. `scales` are as `ScaledDae.scales` gives them."""
        flow, start, length = self.flow, times[0], times[-1] - times[0]
        first, current, stops = values[events.stored], values.copy(), list[BaseException]()
        state_scales, tear_scales, _ = np.split(scales, np.cumsum([len(flow.states), len(flow.tears)]))

        def packed() -> tuple[Array, Array]:
            x = join([current[flow.states] / state_scales, current[flow.held], [RUNNING]], float)
            return x, current[flow.tears] / tear_scales

        def handle(t: Array, x: Array, z: Array) -> tuple[Array, Array]:
            try:
                current[TIME] = min(start + t[0] * length, times[-1])
                current[flow.states], current[flow.tears] = (
                    x[: len(flow.states)] * state_scales,
                    z * tear_scales,
                )
                events.happen(current)
                if not is_well(current):
                    raise Stop
                return packed()
            except BaseException as stop:  # nothing may pass through CasADi, Ctrl-C included
                stops.append(stop)
                return np.append(x[:-1], t), z

        self.x0[:], self.z0[:] = (part[order] for part, order in zip(packed(), self.order, strict=True))
        self.p[:] = join(flow.parameters(start, length, self.atol, scales, values[flow.constants]), float)
        self.x[:] = self.z[:] = np.nan
        if self.transition:
            self.transition.handler, self.transition.last = handle, (None, None)
        with self._reporting(progress):
            self._integrate(stops)
        reached = self._reached()
        table, moving = self._table(first, reached, scales), len(flow.states) + len(flow.tears)
        trajectory = Trajectory(events.compiled.assignments, values, events.stored, times[: reached + 1], table)
        trajectory = with_jumps(trajectory, events.jumps, moving, 4 * events.lookahead(current))
        if stops and isinstance(stops[0], Stop) and trajectory.time[-1] < current[TIME]:
            last = [EventRecord(current[TIME], current[events.stored], current[events.stored], np.empty(0, int), False)]
            trajectory = with_jumps(trajectory, last, len(first), 0).take(slice(-1))
        return Segment(trajectory, events.jumps, reached == len(self.x) and not stops, stops[0] if stops else None)

    def _table(self, first: Array, reached: int, scales: Array) -> Array:
        """The stored symbols in their own order and units, from `first` on."""
        states, moving = len(self.flow.states), len(self.flow.states) + len(self.flow.tears)
        x_columns, z_columns = np.argsort(self.order[0])[:states], np.argsort(self.order[1])
        table = np.empty((reached + 1, len(first)))
        table[0], table[1:, moving:] = first, first[moving:]
        np.multiply(self.x[:reached].take(x_columns, 1), scales[:states], out=table[1:, :states])
        np.multiply(self.z[:reached].take(z_columns, 1), scales[states:moving], out=table[1:, states:moving])
        return table

    def _integrate(self, stops: list[BaseException]) -> None:
        try:
            with quiet() as noise:
                self.call.run()
        except KeyboardInterrupt as interrupt:
            stops.append(interrupt)
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in f"{error!r}{error.__cause__!r}{noise.getvalue()}":
                stops.append(KeyboardInterrupt())

    def _reached(self) -> int:
        alive = self.x[:, np.argmax(self.order[0])] > 1.5
        good = alive & np.isfinite(self.x.sum(axis=1) + self.z.sum(axis=1))
        return len(good) if good.all() else int(good.argmin())

    @contextmanager
    def _reporting(self, progress: Callable[[float], None] | None) -> Iterator[None]:
        """The integrator fills its outputs as it goes, and lets other threads run meanwhile."""
        done = threading.Event()

        def report() -> None:
            while progress and not done.wait(0.1):
                progress(float(np.isfinite(self.x[:, 0]).mean()))

        if progress:
            threading.Thread(target=report, daemon=True).start()
        try:
            yield
        finally:
            done.set()


def with_jumps(trajectory: Trajectory, jumps: list[EventRecord], moving: int, instant: float) -> Trajectory:
    """Inserts both sides of each event, and the held values after it.

    The first `moving` columns change between events. An event at one of the times takes that time's place.
    """
    if not jumps:
        return trajectory
    times, after = np.array([jump.time for jump in jumps]), np.array([jump.after for jump in jumps])
    nearest = np.minimum(np.searchsorted(trajectory.time, times - instant), len(trajectory) - 1)
    coincides = np.abs(trajectory.time[nearest] - times) <= instant
    times[coincides] = trajectory.time[nearest[coincides]]
    latest, table = np.searchsorted(times, trajectory.time, side="right") - 1, trajectory.table.copy()
    table[latest >= 0, moving:] = after[latest[latest >= 0], moving:]
    kept = np.setdiff1d(np.arange(len(trajectory)), nearest[coincides])
    sides = np.stack([np.array([jump.before for jump in jumps]), after], axis=1).reshape(2 * len(jumps), -1)
    time = np.append(trajectory.time[kept], np.repeat(times, 2))
    order = np.argsort(time, kind="stable")
    return Trajectory(
        trajectory.assignments,
        trajectory.constants,
        trajectory.stored,
        time[order],
        np.vstack([table[kept], sides])[order],
    )
