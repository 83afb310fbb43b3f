"""Runs a simulation from its start to its result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from eqdsl.backend.kernel import exclusive
from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import EqdslError, Interrupted, issue_warning
from eqdsl.base.log import logger, stage
from eqdsl.compiler.case import Case
from eqdsl.ir.model import TERMINAL
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.selection import overview
from eqdsl.results.signals import Signals
from eqdsl.results.simulation import Simulation
from eqdsl.results.statistics import split_statistics
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.diagnose import checks
from eqdsl.solve.diagnose.balances import warn_of_broken_balances
from eqdsl.solve.diagnose.checker import Checker, CheckPlan, Fault
from eqdsl.solve.diagnose.failures import Diagnosis
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.settings import Settings
from eqdsl.solve.transient.direct import integrate_directly, is_smooth
from eqdsl.solve.transient.inputs import warn_if_short
from eqdsl.solve.transient.integration import Integration
from eqdsl.solve.transient.outcome import Consume, Ending, EventRecord, Outcome, PileUp, Progress
from eqdsl.solve.transient.recorder import Recorder, with_events
from eqdsl.solve.transient.run import Run
from eqdsl.solve.transient.tolerances.capacities import magnifications
from eqdsl.solve.transient.tolerances.faded import Faded, find_faded
from eqdsl.solve.transient.tolerances.scales import tightened

__all__ = ["Settings", "Signals", "pilot", "simulate"]

# Another integrator in place of CasADi's. Without a consumer of its pieces, it must return the outputs.
Integrate = Callable[[Run, Consume | None, Progress | None], Outcome]

RANGE_SLACK = 10  # relative tolerances by which a variable may pass its min or max
WORTH_REPEATING = 3  # a run is not repeated for a tolerance that is less than this many times tighter


@exclusive()
def simulate(
    case: Case,
    settings: Settings | None = None,
    select: Sequence[str] | None = None,
    progress: Progress | None = None,
    integrate: Integrate | None = None,
) -> Simulation:
    """A failure raises an EqdslError whose `result` holds the part that was reached."""
    settings = (settings or Settings()).resolved(case.flat)
    if settings.solver == "native" and integrate is None:
        settings = replace(settings, solver=None)
    simulator = Simulator(Run(case, settings), select, integrate)
    simulator.integrate(progress)
    return simulator.result()


@exclusive()
def pilot(case: Case, settings: Settings) -> Run:
    """A run for the sake of its scales and its evidence. It gives no warnings, and need not get to its end."""
    if settings.solver == "native":
        settings = replace(settings, solver=None)
    simulator = Simulator(Run(case, settings), [], None)
    simulator.integrate(None)
    if simulator.outcome.ending is Ending.INTERRUPTED:
        raise KeyboardInterrupt
    return simulator.run


class Simulator:
    outcome: Outcome
    outputs: Trajectory
    checker: Checker
    fault: Fault | None
    faded: Faded | None
    recent: Trajectory  # the last steps
    _peaks: Values  # the largest size of each state

    def __init__(self, run: Run, select: Sequence[str] | None, integrate: Integrate | None) -> None:
        self.run = run
        self.case = run.case
        self.select = select
        self.other_integrator = integrate
        self.ordinary, statistics = split_statistics(self.case.flat, select)
        self.summarised = np.array([statistic.symbol for statistic in statistics.values()], int)
        self.ranges = checks.Ranges.of(self.case, RANGE_SLACK * run.settings.rtol)
        key = ("checks", run.dae, None if select is None else tuple(select))
        self.plan = run.compiled.kept(key, self._plan)
        self.history = run.history
        self.history.likely = partial(_likely_symbols, self.case, self.ordinary, self.summarised)

    def _plan(self) -> CheckPlan:
        selected = None
        if self.ordinary is not None:
            selected = np.append(self.case.flat.select(self.ordinary)[1], self.summarised)
        return CheckPlan(self.run.compiled, self.run.dae, self.ranges.symbols, selected)

    def integrate(self, progress: Progress | None) -> None:
        run = self.run
        logger.info("solver: %s, for %d states and %d tears", run.solver, len(run.dae.states), len(run.dae.tears))
        with stage("integrating"):
            self._integrate_at_right_sizes(progress)
            self._tighten_for_capacities(progress)
        if self.faded:
            self._warn_of_faded(self.faded)
        run.outputs = self.outputs
        run.evidence.is_complete = self.outcome.ending is Ending.COMPLETE and not self.fault
        run.evidence.error = self.outcome.error
        run.evidence.events = len(self.outcome.events)
        self._prepare_history()

    def _prepare_history(self) -> None:
        run = self.run
        self.history.outputs = self.outputs
        end = self.fault.bad.time[0] if self.fault else self.outputs.time[-1]
        self.history.noise[run.stored] = run.scales.noise
        self.history.repeat = partial(_repeat, run, self.other_integrator, end)
        if run.loops and run.loops.nonlinear:
            self.history.solve_loops = exclusive()(run.solve_loops)

    def _integrate_at_right_sizes(self, progress: Progress | None) -> None:
        """Once, or again if some states turn out to be too small for their absolute tolerance."""
        run = self.run
        self._integrate(progress)
        if self.outcome.ending is Ending.INTERRUPTED or not (self.faded or run.scales.may_shrink(self._peaks)):
            return
        if run.evidence.needed_slow_stepper:  # at a tighter tolerance it would need that all the way
            return
        sizes = run.scales.states
        is_small = run.scales.shrink_to(self._peaks)
        if self.faded:
            is_small |= run.scales.shrink_fully(self.faded.states)
        if not is_small.any():
            return
        logger.info("retry from the start: with smaller sizes for %s", run.symbols.listing(run.dae.states[is_small]))
        first_ending = self.outcome.ending
        self._integrate(progress)
        if self.outcome.ending in (Ending.STUCK, Ending.STEP_LIMIT) and first_ending is not self.outcome.ending:
            logger.info("retry from the start: with the first sizes, since the smaller ones are rounding noise")
            run.scales.states = sizes
            self._integrate(progress)

    def _tighten_for_capacities(self, progress: Progress | None) -> None:
        """Integrates again, for as long as that shows a higher peak in a capacity."""
        run = self.run
        rtol = run.settings.rtol
        while run.steep_capacities and self.outcome.ending is not Ending.INTERRUPTED:
            self._prepare_history()
            ratios = magnifications(run.steep_capacities, self.history, len(run.dae.states))
            tolerances = (tightened(rtol, ratio) for ratio in ratios)
            needed = next((each for each in tolerances if each * WORTH_REPEATING < run.settings.rtol), None)
            if needed is None:
                return
            logger.info("retry from the start: with rtol %.2g, since the peak of a capacity magnifies errors", needed)
            run.set_rtol(needed)
            self._integrate(progress)

    def _warn_of_faded(self, faded: Faded) -> None:
        run = self.run
        name = run.symbols.name(faded.variable)
        states = run.symbols.listing(run.dae.states[faded.states])
        message = f"'{name}' is uncertain from about t = {faded.time:.3g} s, since {states} fell below the tolerance"
        remedy = "give the state a smaller nominal value, set a smaller --atol, or integrate its logarithm"
        run.note_warning(message, run.symbols.span(faded.variable), remedy)

    def _integrate(self, progress: Progress | None) -> None:
        self._make_outputs(progress)
        self.faded = find_faded(self.run.scales, self.outputs, self.plan.targets)

    def _make_outputs(self, progress: Progress | None) -> None:
        run = self.run
        self.history.clear()
        self.checker = Checker(self.case, self.plan, self.ranges, run.scales.noise, run.solve_loops)
        self.fault = self._fault_at_start()
        if self.fault or len(run.times) == 1:
            self._accept(Outcome(Ending.CHECK if self.fault else Ending.COMPLETE, outputs=run.start))
            return
        needs_steps = len(self.summarised) or len(run.dae.system.balances) or run.steep_capacities
        if not self.plan.can_change and not needs_steps:
            outcome = self._integrate_unobserved(progress)
            if outcome:
                self._accept(outcome)
                # A state that is small at the output times may have a peak between them.
                if not run.scales.are_too_large(self._peaks).any():
                    return
        recorder = Recorder(run, self.checker, self.history)
        if self.other_integrator:
            self.outcome = self.other_integrator(run, recorder.add, progress)
        else:
            self.outcome = Integration(run, recorder.add, progress, recorder.flush).complete()
        self.outputs = recorder.outputs()
        self.fault = recorder.fault
        self.recent = recorder.recent
        self._peaks = recorder.peaks

    def _integrate_unobserved(self, progress: Progress | None) -> Outcome | None:
        run = self.run
        if self.other_integrator:
            outcome = self.other_integrator(run, None, progress)
            assert outcome.outputs is not None
            run.solve_loops(outcome.outputs)
            return outcome
        if run.solver == "rosenbrock" and run.compiled.kept(("smooth", run.dae), partial(is_smooth, run.dae)):
            return integrate_directly(run, progress)
        return None

    def _accept(self, outcome: Outcome) -> None:
        assert outcome.outputs is not None
        self.outcome = outcome
        self.outputs = outcome.outputs
        self.recent = outcome.outputs
        self._peaks = np.abs(self.outputs.table[:, : len(self.run.dae.states)]).max(axis=0)

    def _fault_at_start(self) -> Fault | None:
        start = self.run.start
        everything = self.run.compiled.kept(("defined", self.plan), lambda: start.formula(self.plan.targets))
        fault = self.checker.inspect(DenseTrajectory.of_steps(start, 1))
        if fault is None and not np.isfinite(everything(start)).all():
            return Fault(start.take([]), start)
        return fault

    def result(self) -> Simulation:
        run = self.run
        signals = run.settings.signals
        initialization.warn_of_open_inputs(self.case, run.values, signals.symbols if signals else np.empty(0, int))
        if signals:
            warn_if_short(signals, run.settings.start_time, run.settings.stop_time)
        events = self.outcome.events
        if self.fault:
            events = [event for event in events if event.time <= self.fault.bad.time[0]]
        trajectory = with_events(self.outputs, events)
        if self.outcome.ending is Ending.COMPLETE and not self.fault:
            trajectory = self._terminal_event(trajectory, events)
        self._look_for_undefined(trajectory)
        trajectory, ending = self._conclude(trajectory)
        end = trajectory.time[-1]
        if run.is_doubtful and ending is None:
            run.iteration.warn_if_singular(trajectory)
        self.history.outputs = trajectory
        if len(run.dae.system.balances) and ending is None:
            warn_of_broken_balances(self.history, run.dae.system.balances)
        for diagnostic in run.warnings.values():
            issue_warning(diagnostic)
        checks.warn_of([violation for violation in self.checker.violations if violation.time <= end])
        if run.first_events:
            trajectory = run.trajectory(run.start.time, run.first_events[0].before[np.newaxis]).then(trajectory)
        events = [event for event in run.first_events + events if event.time <= end]
        asked = run.settings.times
        self.history.outputs = trajectory
        simulation = Simulation(
            self.case.flat,
            self.select,
            self.history,
            on_grid=trajectory.time.searchsorted(asked[asked <= end], side="right") - 1,
            events=[(event.time, event.causes) for event in events],
            simultaneous=[event.time for event in events if event.is_coincidence],
            assumed=[] if run.settings.initial else initialization.assumed_starts(self.case, run.values),
            solver=run.solver,
            terminated=ending if isinstance(ending, str) else None,
        )
        simulation.run = run
        if isinstance(ending, EqdslError):
            ending.result = simulation
            raise ending
        return simulation

    def _terminal_event(self, trajectory: Trajectory, events: list[EventRecord]) -> Trajectory:
        """The event at which terminal() is true. It is added to `events`."""
        run = self.run
        if not any(
            TERMINAL in family.symbols for family in run.dae.problem.discrete_assignments + run.dae.problem.reinits
        ):
            return trajectory
        values = trajectory.at(-1)
        values[TERMINAL] = 1
        handler = run.new_events()
        handler.happen(values, is_forced=True)
        events += handler.records
        last = run.instant(values)
        self.fault = self.checker.inspect(DenseTrajectory.of_steps(last, 1))
        return trajectory.then(last)

    def _look_for_undefined(self, trajectory: Trajectory) -> None:
        row = self.checker.first_undefined(trajectory)
        if row is not None and (self.fault is None or trajectory.time[row] < self.fault.bad.time[0]):
            self.fault = Fault(trajectory.take([]), trajectory.take([row]))

    def _conclude(self, trajectory: Trajectory) -> tuple[Trajectory, EqdslError | str | None]:
        """The trajectory up to its end, and the error or the message of terminate() if there is one."""
        run = self.run
        outcome = self.outcome
        if outcome.ending is Ending.COMPLETE and not self.fault:
            return trajectory, None
        diagnosis = Diagnosis(run.compiled, run.dae, run.iteration, self.plan.assignments, run.scales.states)
        if isinstance(outcome.error, PileUp) and not (self.fault and self.fault.bad.time[0] <= outcome.error.time):
            return trajectory.take(slice(trajectory.time.searchsorted(outcome.error.time, side="right"))), outcome.error
        if self.fault:
            return self._end_at_fault(trajectory, self.fault, diagnosis)
        if outcome.ending is Ending.INTERRUPTED:
            return trajectory, Interrupted(
                f"interrupted at t = {trajectory.time[-1]:.6g} s; the results up to then are kept"
            )
        if outcome.ending is Ending.STEP_LIMIT:
            return trajectory, diagnosis.step_limit(self.recent)
        if outcome.ending is Ending.CHECK:
            return self._end_at_fault(trajectory, Fault(trajectory.take([]), trajectory.take([-1])), diagnosis)
        return trajectory, outcome.error or diagnosis.stuck(self.recent, run.values)

    def _end_at_fault(
        self, trajectory: Trajectory, fault: Fault, diagnosis: Diagnosis
    ) -> tuple[Trajectory, EqdslError | str]:
        time = fault.bad.time[0]
        earlier = trajectory.take(slice(trajectory.time.searchsorted(time)))
        found = checks.breaches(self.plan.checks, self.run.symbols, fault.bad)
        fatal = [breach for breach in found if breach.origin.role != "warning"]
        if not fatal:
            error = diagnosis.undefined(fault.bad.at(0)) or diagnosis.stuck(fault.bad, self.run.values)
            if len(fault.good) and len(earlier) and fault.good.time[0] > earlier.time[-1]:
                earlier = earlier.then(fault.good)
            return earlier if len(earlier) else fault.bad, error
        reached = trajectory.take(slice(trajectory.time.searchsorted(time, side="right")))
        if len(reached) == len(earlier):
            reached = earlier.then(fault.bad)
        if fatal[0].origin.role == "terminate":
            return reached, fatal[0].message
        return reached, checks.failure(fatal[0], f"at t = {time:.6g} s")


def _likely_symbols(case: Case, ordinary: Sequence[str] | None, summarised: SymbolIds) -> SymbolIds:
    """Those of the table, and those whose statistics are selected."""
    return np.append(overview(case.flat, ordinary)[0], summarised)


@exclusive()
def _repeat(run: Run, integrate: Integrate | None, end: float, consume: Consume) -> None:
    def until_end(piece: DenseTrajectory) -> bool:
        consume(piece)
        return bool(piece.nodes.time[-1] > end)

    with stage("integrating again, for results of the whole run"):
        outcome = integrate(run, until_end, None) if integrate else Integration(run, until_end).complete()
    if outcome.ending is Ending.INTERRUPTED:
        raise KeyboardInterrupt
