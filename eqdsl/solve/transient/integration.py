"""The event loop: integrates from one event to the next, and tries other ways where the integrator gives up.

Each round hands a stepper the *segment* up to the next event that is known in advance. The stepper hands back the
solution piece by piece, and the scanner looks through each piece. If it finds a state event or a fault, the stepper
is stopped, and the next round starts from there. The integrator never hears of the output times, so no result
depends on them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eqdsl.backend.event_policy import CROWD, CROWD_WINDOW, NEVER, instant
from eqdsl.backend.integrators.observed import Expressions, ObservedDae
from eqdsl.backend.switching import jumps_in
from eqdsl.base import limits
from eqdsl.base.arrays import Indices, Values
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.log import logger
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.results.dense import DenseTrajectory
from eqdsl.solve.transient.outcome import Consume, Ending, Outcome, Progress
from eqdsl.solve.transient.run import Run
from eqdsl.solve.transient.scanner import Finding, Found, Scanner
from eqdsl.solve.transient.schedule import Schedule
from eqdsl.solve.transient.steppers import nested
from eqdsl.solve.transient.steppers.base import MIN_BATCH, Segment, Stepper
from eqdsl.solve.transient.steppers.tapped import BdfStepper, RosenbrockStepper
from eqdsl.solve.transient.tolerances.scales import SLACK
from eqdsl.structure.symbols import Role

STEP_LIMIT_WINDOW = 1e-2  # the share of the run in which `limits.limit("steps")` steps are allowed
CRAWL = 20_000  # steps within CROWD_WINDOW, which mean that the solver is stuck
CRAWL_IN_LOOPS = 2_000  # where a loop switches without events, since another stepper may get through
PROGRESS_STEP = 1e-4

TIGHTENING = 1e-3  # of the hold on a loop's tears, each time that it lands on another branch
MAX_TIGHTENINGS = 3
SINGULAR_STEP = 1e-11  # the share of the run within which two branches count as meeting
NESTED_STEPS = 32  # before the fast stepper is tried again; this doubles while that keeps failing at one place


class Retry(NamedTuple):
    """A way to go on from where a stepper is stuck."""

    description: str
    applies: Callable[[Integration], bool]
    apply: Callable[[Integration], None]


class StepCounter:
    """Counts the steps since the solution last got a given time further."""

    def __init__(self, window: float) -> None:
        self.window = window
        self.since = -np.inf
        self.steps = 0

    def add(self, steps: int, time: float) -> int:
        self.steps += steps
        if time - self.since > self.window:
            self.restart(time)
        return self.steps

    def restart(self, time: float) -> None:
        self.since = time
        self.steps = 0


class Integration:
    def __init__(
        self, run: Run, consume: Consume, progress: Progress | None = None, has_failed: Callable[[], bool] = bool
    ) -> None:
        """`has_failed` tells whether a check has failed in the pieces that were consumed."""
        run.scales.tear_factors[:] = 1
        self.has_failed = has_failed
        self.run = run
        self.dae = run.dae
        self.consume = consume
        self.progress = progress
        self.values = run.values.copy()  # at the time that the solution has reached
        self.stop_time = float(run.times[-1])
        self.events = run.new_events()
        self.scanner = Scanner(run)
        self.schedule = None
        if self.dae.timed_switching.kinks:
            self.schedule = Schedule(self.dae.timed_switching, run.start, self.stop_time)
        self.fast = self._first_stepper()
        self.stepper: Stepper = self.fast
        self.steps = 0
        self._ending: Ending | None = None
        self._finding: Finding | None = None
        self._forced_end = NEVER  # of a step that is taken again
        self._event_knots = self._find_event_knots()
        self._passed_knots = self.values[TIME] + instant(self.values[TIME], self.values[HORIZON])  # up to this time

        horizon = self.values[HORIZON]
        self._in_window = StepCounter(STEP_LIMIT_WINDOW * horizon)
        self._step_limit = limits.limit("steps")
        self._patience = max(1, self._step_limit // limits.DEFAULTS["steps"])
        self._crawling = StepCounter(CROWD_WINDOW * horizon)
        self._flipping = StepCounter(CROWD_WINDOW * horizon)  # of kinks, which crowd as events do
        self._crawl = CRAWL * self._patience
        if len(self.dae.tears) and self.dae.switching.kinks:
            self._crawl = self._crawl * CRAWL_IN_LOOPS // CRAWL
        self._tightenings = np.zeros(len(self.dae.tears), int)
        self._singular_point: tuple[float, Indices] | None = None  # its time, and the positions of its tears
        self._last_corner: tuple[float, Indices] | None = None  # at which a step landed on another branch
        self._is_loosened = False
        self._nested_steps = NESTED_STEPS
        self._nested_since = -np.inf
        self._nested_until = 0  # the count of steps at which the fast stepper takes over again

    def complete(self) -> Outcome:
        error = None
        try:
            self.events.look_ahead(self.values)
            self._check()
            while self._ending is None:
                self._advance()
        except KeyboardInterrupt:
            self._ending = Ending.INTERRUPTED
        except EqdslError as raised:
            self._ending = Ending.ERROR
            error = raised
        if self._ending in (Ending.COMPLETE, Ending.CHECK):
            self.consume(DenseTrajectory.of_steps(self.run.instant(self.values), 1))
        self.run.evidence.steps = self.steps
        if isinstance(self.fast, RosenbrockStepper):
            self.run.evidence.bent_steps = self.fast.bent_steps
        if self._ending is Ending.STUCK:
            self._forget_singular_point(self.values[TIME])
        self._warn_of_singular_point()
        solver = "Newton's method" if isinstance(self.fast, nested.NestedStepper) else self.run.solver
        logger.info("%s took %d steps, with %d events", solver, self.steps, len(self.events.records))
        assert self._ending is not None
        return Outcome(self._ending, self.events.records, error)

    def _advance(self) -> None:
        """One round."""
        now = self.values[TIME]
        known_time = min(self.events.next_time, self._next_event_knot())
        same_instant = instant(self.stop_time, self.values[HORIZON])
        if known_time <= now + instant(now, self.values[HORIZON]):
            self._event(is_timed=True)
        elif now >= self.stop_time:
            self.events.finish(self.values)
            self._ending = Ending.COMPLETE
        else:
            if self._forced_end <= now:
                self._forced_end = NEVER
            end = min(known_time, self._forced_end)
            self._integrate(self._segment(end if end < self.stop_time - same_instant else self.stop_time))

    def _integrate(self, segment: Segment) -> None:
        self._finding = None
        stepper = self.stepper
        got_through = stepper.advance(self.values, segment, self._inspect)
        finding = self._finding
        if finding is not None and finding.what is Found.EVENT and self._ending is None:
            assert finding.values is not None
            self.values = finding.values
            self._event(is_timed=False)
            return
        self.run.solve_near(self.values)
        if self._ending is not None and self._ending is not Ending.STUCK:
            return
        if finding is not None and finding.what is Found.MISSED:
            self.run.evidence.missed_steps += finding.is_gross
            self._forced_end = finding.time
            stepper.next_step = finding.time - self.values[TIME]
        elif finding is not None and finding.tears is not None:
            self._keep_branch(finding.tears, finding.time)
        elif not got_through and self.stepper is stepper:
            self._retry()

    def _inspect(self, piece: DenseTrajectory) -> bool:
        """Takes a piece from the stepper, and returns whether that must stop."""
        stepper = self.stepper
        time = piece.nodes.time
        ends = np.unique(piece.last[piece.start :])
        if len(ends) > 1:
            stepper.next_step = float(np.diff(time[ends[-3:]]).max())
        self._finding = self.scanner.scan(piece)
        if self._finding is not None:
            piece = self._finding.kept
            if piece.nodes.time[-1] < time[ends[max(len(ends) - 3, 0)]]:  # the steps after it were wasted
                stepper.batch = MIN_BATCH
        self.values[self.dae.stored] = piece.nodes.table[-1]
        self.values[TIME] = piece.nodes.time[-1]
        if isinstance(stepper, nested.NestedStepper):
            self._note_jumps([jump for jump in stepper.jumps if jump.after[TIME] <= self.values[TIME]])
            stepper.jumps = []
        if self.consume(piece):
            self._ending = Ending.CHECK
            return True
        self._count(nested.BATCH if stepper is not self.fast else len(ends) - 1)
        if self.progress:
            share = (self.values[TIME] - self.run.times[0]) / self.values[HORIZON]
            self.progress(share // PROGRESS_STEP * PROGRESS_STEP)
        if stepper is not self.fast and self.steps >= self._nested_until:
            self.stepper = self.fast
            self.scanner.signs = None
        return self._finding is not None or self._ending is not None or self.stepper is not stepper

    def _count(self, steps: int) -> None:
        self.steps += steps
        flips = self._flipping.add(self.scanner.flips, self.values[TIME])
        if self._crawling.add(steps, self.values[TIME]) > self._crawl or flips > CROWD * self._patience:
            self._ending = Ending.STUCK
        elif self._in_window.add(steps, self.values[TIME]) > self._step_limit:
            self._ending = Ending.STEP_LIMIT

    def _event(self, is_timed: bool) -> None:
        time = self.values[TIME]
        is_due = min(self.events.next_time, self._next_event_knot()) <= time + instant(time, self.values[HORIZON])
        self.events.happen(self.values, is_timed=is_due)
        self._passed_knots = time + instant(time, self.values[HORIZON])
        self.scanner.signs = None
        if is_timed:
            self._in_window.restart(time)
            self._crawling.restart(time)
        self._check()

    def _check(self) -> None:
        """A check in a when clause ends the run at once. The others are found when the solution is checked."""
        compiled = self.run.compiled
        if not compiled.system.checks or not len(self.dae.problem.discretes):
            return
        if not compiled.verdicts("error", "terminate")(self.values)[0].all():
            self._ending = Ending.CHECK

    # The table of inputs

    def _find_event_knots(self) -> Values:
        """Where an input only changes its slope, the stepper goes on without an event, unless something reads it."""
        table = self.run.table
        if table is None:
            return np.array([NEVER])
        if len(self.run.compiled.slopes_in_use) or np.isin(self.dae.inputs, self.dae.relations_read).any():
            return table.knots
        return np.append(table.knots[table.is_step], NEVER)

    def _next_event_knot(self) -> float:
        return float(self._event_knots[self._event_knots.searchsorted(self._passed_knots, side="right")])

    def _segment(self, end: float) -> Segment:
        """From now towards the end, with an interval between each two knots or scheduled kinks."""
        now = self.values[TIME]
        table = self.run.table
        most = self.stepper.max_intervals
        horizon = self.values[HORIZON]
        inner = np.empty(0)
        if table is not None:
            self.events.load_inputs(self.values)
            first = table.interval(now + instant(now, horizon))
            inner = table.knots[first + 1 : first + 1 + most]
        if self.schedule:
            kinks = self.schedule.upcoming(self.values, most)
            inner = np.union1d(inner, kinks)
            inner = inner[inner <= kinks[-1]][:most]
        bounds = np.concatenate([[now], inner[inner < end - instant(end, horizon)], [end]])
        bounds = bounds[: len(inner) + 1] if len(inner) else bounds
        # Each interval needs a step of its own.
        self._in_window.steps -= len(bounds) - 1
        self._crawling.steps -= len(bounds) - 1
        if table is None:
            return Segment(bounds, np.empty((len(bounds) - 1, 0)), np.empty((len(bounds) - 1, 0)))
        begins = bounds[:-1]
        rows = table.knots.searchsorted(begins + instant(begins, horizon), side="right") - 1
        slopes = table.slopes[:, rows]
        return Segment(bounds, (table.levels[:, rows] + slopes * (begins - table.knots[rows])).T, slopes.T)

    # Loops that change their branch

    def _keep_branch(self, tears: Indices, time: float) -> None:
        """Two branches can come very near each other, and each then looks like the continuation of the other.

        The step is halved until it sees the corner, and the tears are held tightly enough to follow it.
        """
        now = self.values[TIME]
        scales = self.run.scales
        self._last_corner = time, tears
        if self.stepper is self.fast and time - now > SINGULAR_STEP * self.values[HORIZON] + 100 * instant(now, 0):
            if self._tightenings[tears].min() < MAX_TIGHTENINGS:
                names = self.run.symbols.listing(self.dae.tears[tears])
                logger.info(
                    "retry from t = %.9g s: shorter steps and a tighter hold on %s, to keep its branch", now, names
                )
                self._tightenings[tears] = np.minimum(self._tightenings[tears] + 1, MAX_TIGHTENINGS)
                scales.tear_factors[tears] = TIGHTENING ** self._tightenings[tears]
            self._forced_end = (now + time) / 2
            self.stepper.next_step = self._forced_end - now
            self.stepper.batch = MIN_BATCH
            return
        # The branches do meet. The slow stepper finds out whether they cross there, or end.
        scales.tear_factors[tears] = 1
        self.scanner.watches_branches = False
        self._singular_point = time, tears
        if self._may_nest():
            self._nest()

    def _forget_singular_point(self, time: float) -> None:
        """For when it turns out that a branch ends near this time, and does not cross another."""
        if self._singular_point and abs(time - self._singular_point[0]) < self._in_window.window:
            self._singular_point = None
            self.scanner.watches_branches = True
            self.scanner.signs = None

    def _warn_of_singular_point(self) -> None:
        if self._singular_point is None:
            return
        time, positions = self._singular_point
        tears = self.dae.tears[positions]
        names = self.run.symbols.listing(tears)
        message = f"near t = {time:.6g} s the equations for {names} pass a point at which two of their solutions meet"
        remedy = "check that the run goes on with the solution that you mean; an explicit equation avoids the choice"
        self.run.note_warning(message, self.run.symbols.span(tears[0]), remedy)
        self.run.evidence.has_singular_point = True

    # Retries

    def _retry(self) -> None:
        """Takes the first of RETRIES that applies. Each of them, once applied, no longer does."""
        self._ending = Ending.STUCK
        self._crawling.restart(self.values[TIME])
        self._flipping.restart(self.values[TIME])
        if self.has_failed():
            self._ending = Ending.CHECK
            return
        for retry in RETRIES:
            if retry.applies(self):
                logger.info("retry from t = %.9g s: %s", self.values[TIME], retry.description)
                retry.apply(self)
                self.stepper.next_step = None
                self._ending = None
                return

    @property
    def _expressions(self) -> Expressions:
        return self.run.compiled.kept(("expressions", self.dae), lambda: Expressions(self.dae))

    def _first_stepper(self) -> Stepper:
        run = self.run
        if run.settings.solver is None and run.solver == "rosenbrock" and self._expressions.is_qr_costly:
            if not len(self.dae.states):
                logger.info("solver: Newton's method alone, since the network is large and has no states")
                return self._nested_stepper()
            logger.info("solver: BDF, since the QR factors of rosenbrock would fill in")
            run.solver = "idas" if len(self.dae.unknowns) else "cvodes"
        return self._tapped_stepper(run.solver)

    def _nested_stepper(self) -> Stepper:
        run = self.run
        stepper = nested.NestedStepper(run.scales, run.compiled.rates, run.iteration, run.start)
        if self.dae.has_costly_calls:
            stepper.searches_left = 0
        return stepper

    def _tapped_stepper(self, solver: str) -> Stepper:
        run = self.run
        if solver == "cvodes" and len(self.dae.unknowns):  # intermediates, which make a DAE of it
            solver = "idas"
        observed = run.compiled.kept(("observed", self.dae, solver), lambda: ObservedDae(self._expressions, solver))
        kind = RosenbrockStepper if solver == "rosenbrock" else BdfStepper
        return kind(observed, run.scales, run.start)

    def _may_leave_bdf(self) -> bool:
        return isinstance(self.stepper, BdfStepper) and self.run.settings.solver is None

    def _use_rosenbrock(self) -> None:
        self.run.solver = "rosenbrock"
        self.fast = self._tapped_stepper("rosenbrock")
        self.stepper = self.fast

    def _may_loosen(self) -> bool:
        return self.stepper is self.fast and not self._is_loosened and bool((self._tightenings == 0).any())

    def _loosen(self) -> None:
        self.run.scales.tear_factors[self._tightenings == 0] = SLACK
        self._is_loosened = True

    def _may_nest(self) -> bool:
        return self.stepper is self.fast and len(self.dae.tears) > 0 and len(self.dae.states) <= nested.MAX_STATES

    def _nest(self) -> None:
        run = self.run
        if self._last_corner and abs(self._last_corner[0] - self.values[TIME]) < self._crawling.window:
            self._singular_point = self._last_corner
        has_got_on = self.values[TIME] - self._nested_since > self._in_window.window
        self._nested_steps = NESTED_STEPS if has_got_on else 2 * self._nested_steps
        self._nested_since = self.values[TIME]
        self._nested_until = self.steps + self._nested_steps
        self.stepper = self._nested_stepper()
        run.is_doubtful = True
        run.evidence.needed_slow_stepper = True

    def _note_jumps(self, jumps: list[nested.Jump]) -> None:
        """Warns of each. If a condition in the loop changes there, the modeller meant it."""
        if not jumps:
            return
        run = self.run
        problem = self.dae.problem
        conditions = jumps_in(run.symbols, problem.between_events, problem.blt.residuals, [])
        for before, after, tear in jumps:
            self._forget_singular_point(after[TIME])
            levels = run.instant(before).then(run.instant(after)).residuals(conditions)
            is_derivative = run.symbols.role[tear] == Role.DER  # which may jump at any kink
            if not is_derivative and not (levels[:, 0] * levels[:, 1] <= 0).any():
                name = run.symbols.name(tear)
                message = f"the solution for '{name}' ends at t = {after[TIME]:.6g} s, and the run jumps to another one"
                remedy = f"if the jump is real, give '{name}' a small capacity, so that the model decides where it goes"
                run.note_warning(message, run.symbols.span(tear), remedy)


RETRIES = (
    Retry("rosenbrock in place of BDF", Integration._may_leave_bdf, Integration._use_rosenbrock),
    Retry("a looser hold on the unknowns of the loops", Integration._may_loosen, Integration._loosen),
    Retry("the slow integrator, which solves the loops at every evaluation", Integration._may_nest, Integration._nest),
)
