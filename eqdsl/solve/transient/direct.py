"""The short way for a small, smooth model: one call of the integrator, which Python does not observe.

Observing a step costs about as much as a step of such a model. If anything goes wrong, the run is done the long way.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from eqdsl.backend.event_policy import max_bend
from eqdsl.backend.integrators.direct import DirectIntegrator, unit_grid
from eqdsl.backend.integrators.workarounds import integrate
from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.backend.shapes import moves
from eqdsl.base.arrays import Values, join
from eqdsl.base.log import logger
from eqdsl.ir.families import count
from eqdsl.ir.model import TIME
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.transient.outcome import Ending, Outcome, Progress
from eqdsl.solve.transient.run import Run
from eqdsl.structure.sorting.blt import upstream

MAX_UNKNOWNS = 100  # of loops; with more, observing costs little beside the steps
REPORT_EVERY = 0.1  # seconds


def is_smooth(dae: ScaledDae) -> bool:
    """Whether nothing switches, and the time itself enters only through periodic functions, which get sentinels."""
    if len(dae.unknowns) > MAX_UNKNOWNS or not len(dae.states):
        return False
    if len(dae.stored) > len(dae.states) + len(dae.tears):
        return False
    if dae.switching.kinks or dae.switching.edges or count(dae.switching.dips) > count(dae.timed_switching.dips):
        return False
    phases = dae.switching.phases
    _, read = upstream(dae.problem.between_events, (family.symbols for family in phases), len(dae.symbols))
    has_moving_phase = (moves(read, dae.symbols) & (read != TIME)).any()
    return not has_moving_phase and dae.is_timed == bool(phases)


def integrate_directly(run: Run, progress: Progress | None) -> Outcome | None:
    """Nothing if the run must be observed."""
    settings = run.settings
    dae = run.dae
    grid = unit_grid(run.times)
    tolerances = settings.rtol, settings.absolute_tolerance
    key = ("direct", grid.tobytes(), tolerances)
    integrator = run.compiled.kept(key, lambda: DirectIntegrator(dae, grid, *tolerances))
    sizes = run.scales.sizes()
    period = [run.times[0], run.times[-1] - run.times[0]]
    integrator.x0[:] = run.values[dae.states] / sizes.states
    integrator.z0[:] = run.scales.unknowns_at(run.values) / sizes.unknowns
    integrator.p[:] = join([period, sizes.parameters(), run.values[integrator.constants]], float)
    integrator.x[:] = np.nan
    ending = Ending.COMPLETE
    try:
        with _reporting(integrator.x[:, 0], progress):
            if not integrate(integrator.call):
                logger.info("retry from the start: observing each step, since the integrator gave up")
                return None
    except KeyboardInterrupt:
        ending = Ending.INTERRUPTED
    reached = int(np.isfinite(integrator.x[:, 0]).sum())
    table = np.empty((reached + 1, len(dae.stored)))
    table[0] = run.start.table[0]
    table[1:, : len(dae.states)] = integrator.x[:reached] * sizes.states
    table[1:, dae.tear_columns] = (integrator.z[:reached] * sizes.unknowns)[:, : len(dae.tears)]
    outputs = run.trajectory(run.times[: reached + 1], table)
    if ending is Ending.COMPLETE and not _loops_hold(run, outputs):
        logger.info("retry from the start: observing each step, since a loop may have left its branch")
        return None
    return Outcome(ending, outputs=outputs)


def _loops_hold(run: Run, outputs: Trajectory) -> bool:
    """Makes the tears exact, and returns whether they were near a solution, and on the branch of the start."""
    loops = run.loops
    if loops is None:
        return True
    if not loops.is_small and loops.nonlinear:
        return False
    tears = outputs.table[:, run.dae.tear_columns]
    integrated = tears.copy()
    if loops.solve(outputs, run.scales).any():
        return False
    sizes = np.maximum(np.abs(tears).max(axis=0), run.scales.tears)
    if (np.abs(tears - integrated) > max_bend(run.settings.rtol) * sizes).any():
        return False
    if not loops.nonlinear:
        return True
    signs = loops.signs(outputs, run.scales)
    return bool((signs * signs[0] > 0).all())


@contextmanager
def _reporting(outputs: Values, progress: Progress | None) -> Iterator[None]:
    """The integrator fills its outputs as it goes, and lets other threads run meanwhile."""
    if progress is None:
        yield
        return
    done = threading.Event()

    def report() -> None:
        while not done.wait(REPORT_EVERY):
            progress(float(np.isfinite(outputs).mean()))

    threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        done.set()
