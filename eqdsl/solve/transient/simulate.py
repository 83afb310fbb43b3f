"""Runs a simulation, and turns what it reached into a result."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from eqdsl.backend.kernel import exclusive
from eqdsl.base.diagnostics import EqdslError, Interrupted
from eqdsl.compiler.case import Case
from eqdsl.ir.model import TERMINAL
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.history import History
from eqdsl.results.simulation import Simulation
from eqdsl.results.statistics import split_statistics
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.diagnose import checks as audit
from eqdsl.solve.diagnose.failures import Inspector
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.settings import Settings
from eqdsl.solve.transient.events import EventRecord, PileUp
from eqdsl.solve.transient.inputs import Signals, warn_if_short
from eqdsl.solve.transient.run import Run, integrate
from eqdsl.solve.transient.segment import Segment, Stop

__all__ = ["Settings", "Signals", "simulate"]


@exclusive()
def simulate(
    case: Case,
    settings: Settings | None = None,
    select: Sequence[str] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Simulation:
    """A failure raises an EqdslError whose `result` holds the part that was reached."""
    settings = (settings or Settings()).resolved(case.flat)
    ordinary, _ = split_statistics(case.flat, select)
    selected, signals = None if select is None else case.flat.select(ordinary)[1], settings.signals
    run, segment = integrate(case, settings, progress)
    initialization.warn_of_open_inputs(case, run.values, signals.symbols if signals else case.inputs[:0])
    if signals:
        warn_if_short(signals, settings.start_time, settings.stop_time)
    trajectory, jumps = _finish(run, segment) if segment.is_complete else (segment.trajectory, segment.jumps)
    if isinstance(segment.stop, PileUp):
        trajectory = trajectory.take(slice(np.searchsorted(trajectory.time, segment.stop.time, side="right")))
    if run.is_doubtful and segment.is_complete:
        run.events.instant.warn_if_singular(trajectory)
    inspector = Inspector(run, selected)
    breaches, ending = inspector.breaches(trajectory), None
    try:
        if (row := inspector.first_fault(trajectory, breaches)) is not None:
            trajectory, ending = inspector.conclude(trajectory.take(slice(row)), trajectory.take(slice(row, row + 1)))
        elif not segment.is_complete:
            trajectory, ending = _cut_short(segment, trajectory, inspector)
    except KeyboardInterrupt:
        ending = _interrupted(trajectory)
    audit.warn_once(case, trajectory, [b for b in breaches if b.row < len(trajectory)], 10 * settings.rtol)
    jumps = [jump for jump in run.first_jumps + jumps if jump.time <= trajectory.time[-1]]
    result = _result(run, trajectory, jumps, select, ending if isinstance(ending, str) else None)
    if isinstance(ending, EqdslError):
        ending.result = result
        raise ending
    return result


def _finish(run: Run, segment: Segment) -> tuple[Trajectory, list[EventRecord]]:
    """The event at which terminal() is true."""
    problem = run.compiled.system.running
    if not any(TERMINAL in family.symbols for family in problem.discrete_assignments + problem.reinits):
        return segment.trajectory, segment.jumps
    values, events = segment.trajectory.at(-1), run.new_events()
    values[TERMINAL] = 1
    events.happen(values, is_forced=True)
    return segment.trajectory.then(run.trajectory(values)), segment.jumps + events.jumps


def _interrupted(trajectory: Trajectory) -> Interrupted:
    return Interrupted(f"interrupted at t = {trajectory.time[-1]:.6g} s; the results up to then are kept")


def _cut_short(segment: Segment, trajectory: Trajectory, inspector: Inspector) -> tuple[Trajectory, EqdslError | str]:
    if isinstance(segment.stop, KeyboardInterrupt):
        return trajectory, _interrupted(trajectory)
    if isinstance(segment.stop, EqdslError):
        return trajectory, segment.stop
    if segment.stop and not isinstance(segment.stop, Stop):
        raise segment.stop
    return inspector.conclude(trajectory, None)


def _result(
    run: Run, trajectory: Trajectory, jumps: list[EventRecord], select: Sequence[str] | None, end: str | None
) -> Simulation:
    asked, symbols = run.settings.times, run.symbols
    if run.first_jumps:
        trajectory = run.trajectory(run.values, run.first_jumps[0].before).then(trajectory)
    is_audit_only = np.isin(trajectory.time, np.setdiff1d(run.times, [*asked, *(jump.time for jump in jumps)]))
    if is_audit_only[:-1].any():
        trajectory = trajectory.take(np.append(np.flatnonzero(~is_audit_only[:-1]), -1))
    history = History(symbols, trajectory, run.settings.rtol)
    history.repeat = lambda consume: consume(DenseTrajectory.of_steps(trajectory, 1))
    return Simulation(
        run.case.flat,
        select,
        history,
        events=[(jump.time, jump.causes) for jump in jumps],
        solver=run.solver,
        terminated=end,
        simultaneous=[jump.time for jump in jumps if jump.is_coincidence],
        assumed=initialization.assumed_starts(run.case, run.values),
        on_grid=np.searchsorted(trajectory.time, asked[asked <= trajectory.time[-1]], side="right") - 1,
    )
