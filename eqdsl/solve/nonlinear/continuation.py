"""Follows a solution while something changes: the parameters in a sweep, or the blend of a homotopy.

Each step predicts the tears along the last secant and corrects them. It counts only if the corrector contracts, the
tangent at its end leads back to its start, and no loop's determinant changes its sign; otherwise it is tried shorter.
So the solution does not jump to another branch, and where the steps shrink to nothing the branch is lost. See
E. L. Allgower and K. Georg, "Numerical Continuation Methods", Springer (1990), chapter 6.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Values, join
from eqdsl.base.diagnostics import EqdslError, Interrupted
from eqdsl.solve.nonlinear.event_iteration import EventIteration
from eqdsl.solve.nonlinear.newton import MAX_ITERATIONS, ROUNDING_STEP, Linearisation

MIN_STEP = 1e-9  # as a share of the way
MAX_ATTEMPTS = 1000
KINK_STEP = 0.1  # a longer step is shortened before a kink is suspected
KINK_ITERATIONS = 10
MAX_CORRECTION = 0.2  # of a prediction, as a share of each tear's size
TANGENT_ERROR = 0.5  # of the way back along the tangent, as a share of each tear's own change
TANGENT_SLACK = 0.02  # beside that, as a share of the largest relative change, since a tear may be at a peak
RETURN_ERROR = 1e-2  # of a step that is undone, as a share of that step
HOPS = (1e-6, 1e-3)
VANISHING_DETERMINANT = 1e-2  # beside its size a short way before


class Loss(Enum):
    """Why a branch cannot be followed."""

    TURNS = "turns back"
    MEETS = "meets another"
    ENDS = "ends"


class Reached(NamedTuple):
    """How far a branch was followed."""

    share: float  # of the way
    values: Values  # by symbol
    root: Linearisation | None  # at those values, if there are loops
    loss: Loss | None  # None if the way was completed


_Corrector = Callable[[Reached, float, Values, Values], bool]  # from the last point, the step, the prediction, nominals


class Continuation:
    def __init__(self, events: EventIteration, blank_at: Callable[[float], Values], max_step: float = 1.0) -> None:
        """`blank_at` gives the parameters and inputs at a share of the way, in a new vector of all symbols."""
        self.events = events
        self.loops = events.loops
        self.blank_at = blank_at
        self.max_step = max_step
        self._carried = join([self.loops.tears, events.problem.discretes])
        self._crossed_at = 0.0  # the farthest share at which a step failed only for the sign of a determinant

    def follow(self, values: Values, root: Linearisation | None = None, slope: Values | None = None) -> Reached:
        """From a solution at the start of the way. `slope` is the change of the tears expected over all of it."""
        tears = self.loops.tears
        if root is None and len(tears):
            root = self.loops.newton.linearise(values, self.loops.nominal(values))
        here = first = Reached(0.0, values, root, None)
        slope = np.zeros(len(tears)) if slope is None else slope
        step = self.max_step
        for _ in range(MAX_ATTEMPTS):
            share = min(1.0, here.share + step)
            step = share - here.share
            if step >= MIN_STEP:
                there = self._attempt(here, share, here.values[tears] + step * slope, self._correct)
            else:
                there = self._hop(here)
                if there is None:
                    break
            if there is None:
                step /= 4 if step < KINK_STEP else 2
                continue
            if there.share == 1:
                return there
            step = there.share - here.share
            slope = (there.values[tears] - here.values[tears]) / step
            here = there
            step = min(self.max_step, 2 * step)
        return here._replace(loss=self._cause(first, here))

    def _hop(self, here: Reached) -> Reached | None:
        """Over a singular point at which the branch goes on, such as that of m*abs(m) = dp at zero flow."""
        for length in HOPS:
            there = self._attempt(here, min(1.0, here.share + length), here.values[self.loops.tears], self._cross)
            if there:
                return there
        return None

    def _attempt(self, here: Reached, share: float, prediction: Values, correct: _Corrector) -> Reached | None:
        loops = self.loops
        roots: list[Linearisation] = []  # one for each pass of the switches

        def solve(values: Values) -> bool:
            if not len(loops.tears):
                return True
            nominal = loops.nominal(values)
            if roots:  # a switch has changed the equations, so there is no branch to keep to
                is_solved = loops.newton.solve(values, nominal)
            elif correct(here, share - here.share, values, nominal):
                is_solved = True
            else:
                raise _TooFar
            if loops.is_linear and loops.newton.last:  # the Jacobian is then the same everywhere
                roots.append(loops.newton.last)
            else:
                roots.append(loops.newton.linearise(values, nominal))
            if len(roots) == 1 and not self._has_same_signs(here.root, roots[0]):
                self._crossed_at = max(self._crossed_at, share)
                raise _TooFar
            return is_solved

        try:
            values = self.blank_at(share)
            values[self._carried] = here.values[self._carried]
            values[loops.tears] = prediction
            if len(self.events.problem.discretes):
                self.events.settle(values, "the solution is lost", solve)
            else:
                solve(values)
        except Interrupted:
            raise
        except (_TooFar, EqdslError):
            return None
        return Reached(share, values, roots[-1] if roots else None, None)

    def _correct(self, here: Reached, step: float, values: Values, nominal: Values) -> bool:
        newton = self.loops.newton
        tears = self.loops.tears
        if self.loops.is_linear:
            return newton.solve(values, nominal) and newton.is_regular
        prediction = values[tears]
        if newton.correct(values, nominal):
            sizes = np.maximum(np.maximum(np.abs(values[tears]), np.abs(here.values[tears])), nominal)
            is_near = (np.abs(values[tears] - prediction) <= MAX_CORRECTION * sizes).all()
            if is_near and self._leads_back(here, values, sizes):
                return True
        # Across a kink, no step is short enough to contract.
        return step <= KINK_STEP and self._solve_there_and_back(here, values, nominal, KINK_ITERATIONS)

    def _leads_back(self, here: Reached, values: Values, sizes: Values) -> bool:
        """Whether one Newton step with the earlier parameters undoes most of this step.

        The size of a correction cannot tell a jump: between two branches there may be a few kelvin in 300.
        """
        newton = self.loops.newton
        tears = self.loops.tears
        assert newton.last is not None
        newton.function.load(here.values)
        with np.errstate(all="ignore"):
            back = newton.last.step(newton.function.residuals(values[tears])) * newton.last.scale
        change = values[tears] - here.values[tears]
        slack = TANGENT_SLACK * np.abs(change / sizes).max() + ROUNDING_STEP
        return bool((np.abs(back - change) <= TANGENT_ERROR * np.abs(change) + slack * sizes).all())

    def _cross(self, here: Reached, _: float, values: Values, nominal: Values) -> bool:
        return self._solve_there_and_back(here, values, nominal, MAX_ITERATIONS)

    def _solve_there_and_back(self, here: Reached, values: Values, nominal: Values, iterations: int) -> bool:
        """A step along a branch can be undone. A jump to another branch cannot, since that exists on both sides."""
        newton = self.loops.newton
        tears = self.loops.tears
        origin = here.values[tears]
        values[tears] = origin
        if not (newton.solve(values, nominal, iterations) and newton.is_regular):
            return False
        back = here.values.copy()
        back[tears] = values[tears]
        if not newton.solve(back, nominal, iterations):
            return False
        allowed = RETURN_ERROR * np.abs(values[tears] - origin) + ROUNDING_STEP * np.abs(origin) + 1e-12 * nominal
        return bool((np.abs(back[tears] - origin) <= allowed).all())

    def _has_same_signs(self, before: Linearisation | None, after: Linearisation) -> bool:
        """A linear loop has one root on either side of a singular point, so its sign may change."""
        if before is None or self.loops.is_linear:
            return True
        is_nonlinear = self.loops.whole.is_nonlinear_block
        return not (before.determinants.signs * after.determinants.signs < 0)[is_nonlinear].any()

    def _cause(self, first: Reached, last: Reached) -> Loss:
        if self._crossed_at > last.share:  # unlike at a turn, there are solutions beyond
            return Loss.MEETS
        if first.root is None or last.root is None:
            return Loss.ENDS
        with np.errstate(invalid="ignore"):
            change = last.root.determinants.logarithms - first.root.determinants.logarithms
        if (change < np.log(VANISHING_DETERMINANT)).any():
            return Loss.TURNS
        return Loss.ENDS


class _TooFar(Exception):
    """Ends the passes of a step that has failed."""
