"""Follows a model from its start until it comes to rest, with time and the inputs held.

Which of several steady states a start leads to cannot be told from any root, only from the way there. So the way is
integrated under error control, by backward differentiation formulas of variable step and order (K. E. Brenan,
S. L. Campbell and L. R. Petzold, "Numerical Solution of Initial-Value Problems in Differential-Algebraic Equations",
SIAM 1996, chapter 5). Each formula is one implicit step of the steady-state problem, so nothing more is compiled.
Once a root is near, Newton's method finishes.
"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError, Interrupted
from eqdsl.solve.steady.system import FAILURE, SteadySystem

# Errors are measured beside how far each variable has come, since 0.01 % of a temperature in kelvin may decide.
TOLERANCE = 2e-4
TOLERANCE_FOR_LARGE = 1e-3
LARGE = 1000  # tears
SHARE_OF_VALUE = 0.03  # serves until the variable has come farther
SHARE_OF_NOMINAL = 1e-3  # serves for a variable that starts at zero
NEWTON_TOLERANCE = 0.3  # as a share of the error allowed

FIRST_STEP = 1e-6  # seconds
RESTART_SHORTENING = 100
MAX_RESTART_ATTEMPTS = 4
MAX_GROWTH = (0, 8, 2.4, 2, 1.8, 1.5)  # of the step, for each order
MAX_ORDER = len(MAX_GROWTH) - 1
SAFETY = 0.85
SHORTEST_STEP = 1e-13  # as a share of the time since the last event

# A model that oscillates would use any number of steps. Large models get fewer.
MAX_STEPS = 4000
MAX_STEPS_FOR_LARGE = 250
MAX_WORK = 400_000  # steps times tears
MAX_EVENTS = 50  # beside two for each relation
EVENT_PRECISION = 10  # an event is taken within this many allowed errors

NEAR = 100  # a root within this many tolerances is the one that the variables go to
LOOK_EVERY = 50  # steps, at least
LONGEST_TIME = 1e20
RUNAWAY = 1e25  # times the nominal value


class Ending(Enum):
    ARRIVED = auto()  # at a regular root, with all its digits
    NEAR_CONTINUUM = auto()  # near singular roots; further steps must find the one that keeps what is conserved
    UNSETTLED = auto()  # it oscillates or switches on and on, or the steps became too short
    RUNS_AWAY = auto()


class Polynomial:
    """Through the latest points, in Newton's form: divided differences, and the age of each point."""

    def __init__(self, point: Values) -> None:
        self.differences = [point]
        self.ages = [0.0]

    @property
    def degree(self) -> int:
        return len(self.differences) - 1

    def extrapolate(self, step: float, degree: int) -> tuple[Values, Values]:
        """The value and the slope one step ahead, from the latest `degree + 1` points."""
        value = self.differences[degree]
        slope = np.zeros(len(value))
        for index in reversed(range(degree)):
            distance = step + self.ages[index]
            slope = value + distance * slope
            value = self.differences[index] + distance * value
        return value, slope

    def inverse_step(self, step: float, order: int) -> float:
        """How much the formula's slope changes with the new point."""
        return sum(1 / (step + age) for age in self.ages[:order])

    def extended(self, point: Values, step: float) -> Polynomial:
        longer = Polynomial(point)
        for difference, age in zip(self.differences[: MAX_ORDER + 1], self.ages, strict=False):
            longer.differences.append((longer.differences[-1] - difference) / (step + age))
            longer.ages.append(step + age)
        return longer

    def error(self, order: int) -> Values:
        """The local error that a formula of this order makes in the latest point."""
        ages = self.ages[1 : order + 1]
        return self.differences[order + 1] * (float(np.prod(ages)) / sum(1 / age for age in ages))


class Settling:
    """It changes `values` in place, from the start to as far as it gets."""

    step: float  # the length of the next one
    steps_taken: int

    def __init__(self, system: SteadySystem, values: Values, tolerance: float | None = None) -> None:
        self.system = system
        self.tolerance = tolerance or (TOLERANCE if len(system.tears) < LARGE else TOLERANCE_FOR_LARGE)
        self._near = NEAR * min(self.tolerance, TOLERANCE)
        self.values = values
        self.step = FIRST_STEP
        self.steps_taken = 0
        self._newton = system.loops.newton
        self._nominal = system.loops.nominal(values)
        self._start = values[system.tears]
        self._sizes = np.where(self._start == 0, SHARE_OF_NOMINAL * self._nominal, SHARE_OF_VALUE * np.abs(self._start))
        # The other tears follow the differentiated variables, and may well be mere rounding errors around zero.
        is_algebraic = ~np.isin(system.tears, system.differentiated)
        self._sizes[is_algebraic] = np.maximum(self._sizes, self._nominal)[is_algebraic]
        self._elapsed = 0.0  # since the last event
        self._last_look = 0.0
        self._last_activity = np.inf

    def run(self) -> Ending:
        system = self.system
        events_left = MAX_EVENTS + 2 * len(system.problem.relation_symbols)
        if not self._restart():
            return Ending.UNSETTLED
        for attempt in range(min(MAX_STEPS, max(MAX_STEPS_FOR_LARGE, MAX_WORK // len(system.tears)))):
            before = self.values[system.differentiated]
            step = self.step
            if not self._take_step():
                if self.step < SHORTEST_STEP * self._elapsed:
                    return Ending.UNSETTLED
                continue
            if self._is_event_due(self.values):
                events_left -= 1
                if events_left < 0 or not self._restart():
                    return Ending.UNSETTLED
                continue
            if (self._sizes > RUNAWAY * self._nominal)[system.positions].any():
                return Ending.RUNS_AWAY
            if self._elapsed > LONGEST_TIME:
                return Ending.UNSETTLED
            if self._is_time_to_look(self._distance(before) * self._elapsed / step) or attempt % LOOK_EVERY == 0:
                ending = self._look_for_root()
                if ending:
                    return ending
        return Ending.UNSETTLED

    def _restart(self) -> bool:
        """At the start and after an event: one very short step, in which the switches settle and the tears may jump."""
        system = self.system
        for attempt in range(MAX_RESTART_ATTEMPTS):
            if attempt:
                self.step /= RESTART_SHORTENING
            trial = self.values.copy()
            system.set_step(trial, 1 / self.step)
            try:
                system.events.recall(trial)
                system.events.settle(trial, FAILURE, system.loops.solve)
            except Interrupted:
                raise
            except EqdslError:
                return False
            if self._distance(trial[system.differentiated]) <= self.tolerance:
                break
        before = trial[system.tears]
        before[system.positions] = self.values[system.differentiated]
        self.values[:] = trial
        self._polynomial = Polynomial(before).extended(trial[system.tears], self.step)
        self._order = 1
        self._elapsed = self.step
        self._last_look = 0.0
        self._signs = self._newton.linearise(trial, self._nominal).determinants.signs
        return True

    def _take_step(self) -> bool:
        """Tries one step, and chooses the length and the order of the next attempt."""
        system = self.system
        step = self.step
        prediction, slope = self._polynomial.extrapolate(step, self._order)
        inverse_step = self._polynomial.inverse_step(step, self._order)
        trial = self.values.copy()
        trial[system.tears] = prediction
        system.set_step(trial, inverse_step, (prediction - slope / inverse_step)[system.positions])
        if not self._solve(trial):
            self.step /= 4
            self._order = max(1, self._order - 1)
            return False

        polynomial = self._polynomial.extended(trial[system.tears], step)
        if self._error(polynomial, self._order) > 1:
            self.step *= max(0.1, self._growth(polynomial, self._order))
            return False
        is_long = self._distance(trial[system.differentiated]) > EVENT_PRECISION * self.tolerance
        if is_long and self._is_event_due(trial):
            self.step /= 3
            return False

        orders = range(max(1, self._order - 1), min(self._order + 2, polynomial.degree, MAX_ORDER + 1))
        growth, self._order = max((self._growth(polynomial, order), order) for order in orders)
        self.step *= growth
        self.values[:] = trial
        self._polynomial = polynomial
        self._elapsed += step
        self.steps_taken += 1
        point = polynomial.differences[0]
        np.maximum(self._sizes, np.abs(point - self._start), out=self._sizes)
        return True

    def _solve(self, trial: Values) -> bool:
        """A determinant changes its sign if a loop leaves its branch, or if the step outruns a mode that grows."""
        newton = self._newton
        tolerance = NEWTON_TOLERANCE * self.tolerance * self._sizes
        if not newton.correct(trial, self._nominal, tolerance):
            return False
        assert newton.last is not None
        return not (newton.last.determinants.signs * self._signs < 0).any()

    def _error(self, polynomial: Polynomial, order: int) -> float:
        """Beside the error allowed."""
        return float((np.abs(polynomial.error(order)) / self._sizes)[self.system.positions].max() / self.tolerance)

    def _growth(self, polynomial: Polynomial, order: int) -> float:
        error = max(self._error(polynomial, order), 1e-12)
        return float(min(MAX_GROWTH[order], SAFETY * error ** (-1 / (order + 1))))

    def is_near(self, values: Values) -> bool:
        """Whether these are about where it has got to."""
        return self._distance(values[self.system.differentiated]) < self._near

    def _distance(self, others: Values) -> float:
        """Of the differentiated variables from other values for them, beside their sizes."""
        system = self.system
        return float((np.abs(self.values[system.differentiated] - others) / self._sizes[system.positions]).max())

    def _is_event_due(self, values: Values) -> bool:
        if not self.system.problem.relations:
            return False
        distances, bands = self.system.events.recall(values.copy())
        return bool((distances < -bands).any())

    def _is_time_to_look(self, activity: float) -> bool:
        """`activity` is how far the variables would move if the time so far passed again. It falls as they settle."""
        is_falling = activity <= self._last_activity
        self._last_activity = activity
        return is_falling and activity < 2 * self._near and self._elapsed > 2 * self._last_look

    def _look_for_root(self) -> Ending | None:
        """Ends at a root that is near. A saddle is passed by, unless the variables are exactly on it."""
        system = self.system
        self._last_look = self._elapsed
        here = system.linearise(self.values)
        with np.errstate(all="ignore"):
            first_iterate = here.point - here.step(here.residuals) * here.scale
        if not self._distance(first_iterate[system.positions]) < self._near:
            return None
        root = self.values.copy()
        system.set_step(root, 0)
        if not self._newton.solve(root, self._nominal):
            return None
        distance = self._distance(root[system.differentiated])
        if distance > 3 * self._near:
            return None
        there = system.linearise(root)
        if not (self._newton.is_regular and there.factors.is_regular):
            return Ending.NEAR_CONTINUUM
        is_saddle = (there.determinants.signs * self._signs < 0).any()
        if (is_saddle and distance > 1e-11) or (
            distance > EVENT_PRECISION * self.tolerance and self._is_event_due(root)
        ):
            return None
        self.values[:] = root
        return Ending.ARRIVED
