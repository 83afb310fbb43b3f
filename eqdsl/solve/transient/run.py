"""A run before it is integrated: its solver, its consistent start, and its scales."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Span, warning
from eqdsl.base.log import logger, stage
from eqdsl.compiler.case import Case
from eqdsl.ir.families import Family
from eqdsl.ir.model import TIME
from eqdsl.results.history import History
from eqdsl.results.trajectory import Trajectory
from eqdsl.solve.diagnose.checks import blaming_parameters
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.settings import Settings
from eqdsl.solve.steady.start import find_start
from eqdsl.solve.transient.events import Events
from eqdsl.solve.transient.loops import NEAR_ITERATIONS, Loops
from eqdsl.solve.transient.tolerances.capacities import steep_capacities
from eqdsl.solve.transient.tolerances.scales import Scales

LARGE = 300  # states, from which on SUNDIALS is faster


@dataclass(eq=False)
class Evidence:
    """What a run has shown about its model. A differentiable function of the run is built to suit it."""

    is_complete: bool = False
    error: EqdslError | None = None  # that the integration ended with
    events: int = 0
    needed_slow_stepper: bool = False
    steps: int = 0  # if they were observed
    missed_steps: int = 0  # steps that went right over something, and were taken again
    bent_steps: int = 0  # steps whose ends were right, but not their polynomials
    has_singular_point: bool = False  # at which a loop's determinant changed its sign


def choose_solver(case: Case, settings: Settings) -> str:
    problem = case.compiled.system.running
    tears = problem.blt.tears
    if settings.solver == "cvodes" and len(tears):
        message = f"cvodes cannot solve the algebraic loop in {problem.symbols.listing(tears)}"
        raise EqdslError(message, problem.symbols.span(tears[0]), "use the solver idas or rosenbrock")
    if settings.solver:
        return settings.solver
    # BDF starts again from order one at each event. It may still be taken later, when the Jacobian is known.
    has_events = len(problem.relation_symbols) > 0 or settings.signals is not None
    if len(case.compiled.system.selection.states) < LARGE or has_events:
        return "rosenbrock"
    return "idas" if len(problem.lifted.unknowns) else "cvodes"


class Run:
    values: Values  # by symbol: consistent at the start, after its event
    times: Values  # the start, and the output times
    outputs: Trajectory  # at those times, once it has been integrated

    def __init__(self, case: Case, settings: Settings) -> None:
        self.case = case
        self.asked = settings
        self.settings = settings  # with a tighter `rtol`, if the model needs that
        self.compiled = case.compiled
        self.symbols = self.compiled.symbols
        self.solver = choose_solver(case, settings)
        self.dae = self.compiled.dae(driven=settings.signals is not None)
        self.iteration = initialization.instant(self.compiled, self.compiled.running)
        self.times = settings.times
        if self.times[0] > settings.start_time:
            self.times = np.append(settings.start_time, self.times)
        limits.check("output_size", len(self.times) * len(self.stored), "the number of values to store")
        self.values = initialization.blank(case, self.symbols, settings.start_time, settings.length)
        self.table = None
        if settings.signals:
            self.table = settings.signals.table(case.inputs, self.values[case.inputs])
        with stage("finding the start"):
            events = self.new_events()
            events.load_inputs(self.values)
            with blaming_parameters(case, self.values):
                find_start(case, self.values, settings.initial)
            if len(self.stored) > len(self.dae.states):
                events.happen(self.values, is_forced=True)
        self.first_events = events.records
        self.is_doubtful = len(self.dae.tears) > 0 and not self.iteration.newton.is_regular  # a loop may be singular
        self.start = self.instant(self.values)
        self._choose_scales()
        self.history = History(self.symbols, self.start, settings.rtol)
        self.evidence = Evidence()
        self.warnings: dict[Span, Diagnostic] = {}  # the first for each place, also if the run is repeated

    def _choose_scales(self) -> None:
        self.scales = Scales(self.compiled, self.dae, self.iteration, self.settings, self.values)
        rtol = self.scales.needed_rtol(self.start)
        if rtol < self.settings.rtol:
            logger.info("rtol: %.2g, since other variables magnify the errors of the states", rtol)
            self.set_rtol(rtol)

    def set_rtol(self, rtol: float) -> None:
        sizes = self.scales.states
        self.settings = replace(self.settings, rtol=rtol)
        self.scales = Scales(self.compiled, self.dae, self.iteration, self.settings, self.values)
        self.scales.keep_sizes(sizes)

    @property
    def steep_capacities(self) -> list[Family]:
        return self.compiled.kept(("capacities", self.dae), lambda: steep_capacities(self.dae))

    @property
    def stored(self) -> SymbolIds:
        return self.dae.stored

    @property
    def state_sizes(self) -> Values:
        return self.scales.states

    @cached_property
    def loops(self) -> Loops | None:
        if not len(self.dae.tears):
            return None
        return self.compiled.kept(("loops", self.dae), lambda: Loops(self.compiled, self.dae, self.iteration))

    def note_warning(self, message: str, span: Span, remedy: str) -> None:
        self.warnings.setdefault(span, warning(message, span, remedy))

    def new_events(self) -> Events:
        return Events(self.compiled, self.dae, self.iteration, self.table)

    def trajectory(self, time: Values, table: Values) -> Trajectory:
        return Trajectory(self.compiled.assignments, self.values, self.stored, time, table)

    def instant(self, values: Values) -> Trajectory:
        return self.trajectory(values[[TIME]], values[np.newaxis, self.stored])

    def solve_near(self, values: Values) -> bool:
        """Makes tears exact that are nearly so. If that fails, they stay as they are."""
        tears = self.dae.tears
        if not len(tears):
            return True
        guess = values[tears]
        if self.iteration.newton.solve(values, self.scales.tears, NEAR_ITERATIONS):
            return True
        values[tears] = guess
        return False

    def solve_loops(self, rows: Trajectory) -> None:
        """As `solve_near`, for each row."""
        if self.loops and len(rows):
            self.loops.solve(rows, self.scales)
