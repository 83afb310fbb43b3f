"""A simulation: choosing its solver, starting it, and trying again where that gives up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.compiler.case import Case
from eqdsl.ir.model import TIME
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.diagnose import checks as audit
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.nonlinear.steady import initialise_patiently
from eqdsl.solve.settings import Settings
from eqdsl.solve.transient import nested
from eqdsl.solve.transient.events import Events
from eqdsl.solve.transient.scales import Scales
from eqdsl.solve.transient.segment import Integrator, Segment

LARGE = 300  # states, from which on SUNDIALS is faster
AUDITED_TIMES = 100  # at least, however few outputs were asked for
# A kink in an algebraic loop leaves an error in the tears that no shorter step removes. It does the states no harm.
SLACK = 1e4
ASTRAY = 1e-2  # a tear this far from its solution, as a share of its peak, has lost it


def choose_solver(case: Case, settings: Settings) -> str:
    problem, chosen = case.compiled.system.running, settings.solver
    relations, tears = problem.relation_symbols, problem.blt.tears
    if chosen in ("cvodes", "idas") and (len(relations) or settings.signals):
        span = problem.symbols.span(relations[0]) if len(relations) else None
        cause = "this condition makes events" if len(relations) else "a table of inputs makes events"
        raise EqdslError(f"{cause}, which {chosen} can miss without a warning", span, "use the solver rosenbrock")
    if chosen == "cvodes" and len(tears):
        message = f"cvodes cannot solve the algebraic loop in {problem.symbols.listing(tears)}"
        raise EqdslError(message, problem.symbols.span(tears[0]), "use the solver idas or rosenbrock")
    if chosen or len(relations) or settings.signals or len(case.compiled.system.selection.states) < LARGE:
        return chosen or "rosenbrock"
    return "idas" if len(tears) else "cvodes"


def integrate(
    case: Case, settings: Settings, progress: Callable[[float], None] | None = None, solver: str | None = None
) -> tuple[Run, Segment]:
    """Tries again in other ways where the integrator gives up, or where the states turn out to be tiny."""
    run = Run(case, settings, solver or choose_solver(case, settings))
    segment = run.segment(run.values, run.times, progress)
    if segment.is_stuck and run.solver != "rosenbrock" and not settings.solver:
        return integrate(case, settings, progress, "rosenbrock")
    scales, has_loops = run.scales, len(run.flow.tears) > 0
    if segment.is_stuck and has_loops and not run.went_astray:
        scales.slack = SLACK
        again = run.segment(run.values, run.times, progress)
        segment, scales.slack = (segment, 1) if again.is_stuck else (again, SLACK)
    if segment.is_stuck and has_loops and len(run.flow.states) <= nested.MAX_STATES:
        return run, run.resume(segment)
    if not isinstance(segment.stop, KeyboardInterrupt) and (smaller := scales.reached(segment.trajectory)) is not None:
        sizes, scales.states = scales.states, smaller
        again = run.segment(run.values, run.times, progress)
        segment, scales.states = (segment, sizes) if again.is_stuck else (again, smaller)
    return run, segment


class Run:
    def __init__(self, case: Case, settings: Settings, solver: str) -> None:
        self.case, self.settings, self.solver, self.compiled = case, settings, solver, case.compiled
        signals, self.symbols = settings.signals, self.compiled.symbols
        self.flow = flow = self.compiled.flow(bool(signals), watched=solver == "rosenbrock")
        self.stored = join([flow.states, flow.tears, flow.held])
        limits.check("output_size", len(settings.times) * len(self.stored), "the number of values to store")
        self.values = initialization.blank(case, self.symbols, settings.start_time, settings.length)
        self.segments = signals.segments(case.inputs, self.values[case.inputs]) if signals else None
        self.events = self.new_events()
        self.events.load_inputs(self.values)
        with audit.blaming_parameters(case, self.values):
            initialise_patiently(case, self.values)
        if len(self.stored) > len(flow.states) or flow.has_events:
            self.events.happen(self.values, is_forced=True)
        self.is_doubtful = len(flow.tears) > 0 and not self.events.instant.newton.is_regular
        self.went_astray = False
        self.first_jumps = list(self.events.jumps)
        self.scales = Scales(flow, self.events.instant, settings, self.values)
        self.times = _with_audited_times(settings)

    def new_events(self) -> Events:
        return Events(self.case, self.stored, self.segments)

    def trajectory(self, values: Array, row: Array | None = None) -> Trajectory:
        """Of one instant."""
        row = values[self.stored] if row is None else row
        return Trajectory(self.compiled.assignments, values, self.stored, values[[TIME]], row[None])

    def segment(
        self,
        values: Array,
        times: Array,
        progress: Callable[[float], None] | None = None,
        most_steps: int = 0,
    ) -> Segment:
        """From consistent values at times[0]."""
        if len(times) == 1:
            return Segment(self.trajectory(values), [], True, None)
        grid, settings = unit_grid(times), self.settings
        options = (self.flow, self.solver, grid, settings.rtol, settings.absolute_tolerance, most_steps)
        key = (*options[:2], grid.tobytes(), *options[3:])
        integrator = self.compiled.kept(key, lambda: Integrator(*options))
        self.events = self.new_events()
        values = values.copy()
        self.events.load_inputs(values)
        if self.flow.has_events:
            self.events.instant.next_time = self.events.next_time(values)
        scales = self.flow.scales(*(sizes := self.scales.at(values)))
        segment = integrator.run(values, times, scales, self.events, self._is_well, progress)
        if len(self.compiled.system.running.blt.nonlinear) or self.scales.slack > 1:
            self._verify(segment, sizes[1])
        if self.events.rebounds and not segment.stop:
            try:
                self.events.refuse_fall(*self.events.instant.recall(segment.trajectory.at(-1)))
            except EqdslError as error:
                segment.stop, segment.is_complete = error, False
        return segment

    def _verify(self, segment: Segment, row_sizes: Array) -> None:
        """The error test can miss a step that leaps between the branches of a loop. The leg then ends before it."""
        trajectory, tears, instant = segment.trajectory, self.flow.tears, self.events.instant
        columns, sizes = len(self.flow.states) + np.arange(len(tears)), self.scales.tears
        residuals = trajectory.residuals(instant.problem.blt.residuals) / row_sizes[:, None]
        is_off = ~(np.abs(residuals) < self.settings.rtol).all(axis=0)
        peaks = np.maximum(np.abs(trajectory.table[:, columns]).max(axis=0), sizes)
        for row in np.flatnonzero(is_off & (np.diff(trajectory.time, append=np.inf) > 0)).tolist():
            values = trajectory.at(row)
            is_solved = instant.newton.solve(values, instant.nominal(values), 12)
            if not is_solved or (np.abs(values[tears] - trajectory.table[row, columns]) > ASTRAY * peaks).any():
                segment.trajectory, segment.is_complete, segment.stop = trajectory.take(slice(max(row, 1))), False, None
                self.went_astray = True
                segment.jumps = [jump for jump in segment.jumps if jump.time <= segment.trajectory.time[-1]]
                return
            trajectory.table[row, columns] = values[tears]

    def resume(self, segment: Segment) -> Segment:
        """Goes on from where a leg got stuck, with the slow integrator."""
        if self.went_astray:  # it may have been on a wrong branch before it was on none
            segment = Segment(self.trajectory(self.values), [], False, None)
        values, self.events, self.is_doubtful = segment.trajectory.at(-1), self.new_events(), True
        self.events.load_inputs(values)
        atols = self.settings.absolute_tolerance * self.scales.states
        slow = nested.Nested(self.flow, self.events, self.settings.rtol, atols, self._is_well)
        rest = slow.run(values, np.append(values[TIME], self.times[self.times > values[TIME]]))
        return replace(
            rest,
            trajectory=segment.trajectory.then(rest.trajectory.take(slice(1, None))),
            jumps=segment.jumps + rest.jumps,
        )

    def _is_well(self, values: Array) -> bool:
        return not self.compiled.system.checks or bool(self.compiled.verdicts("error", "terminate")(values)[0].all())


def unit_grid(times: Array) -> Array:
    """The later times as shares of the run. Equal intervals give the same grid, and so the same integrator."""
    grid = (times[1:] - times[0]) / (times[-1] - times[0] or 1)
    uniform = np.arange(1, len(times)) / max(1, len(grid))
    return uniform if (np.abs(grid - uniform) <= 1e-13).all() else grid


def _with_audited_times(settings: Settings) -> Array:
    times = np.union1d(settings.times, [settings.start_time])
    if 1 < len(times) <= AUDITED_TIMES:
        parts = -(-AUDITED_TIMES // (len(times) - 1))
        times = np.append(times[:-1, None] + np.diff(times)[:, None] * np.arange(parts) / parts, times[-1])
    return np.unique(times)
