"""The values and the Jacobian that a search asks of a simulation, for as little integration as will do.

An exact Jacobian costs two to three simulations for each variable. For a large model with few variables, two things
save most of that:

- After a long step the Jacobian only has to point the way, so forward differences do. A search ends with short
  steps, and after those it is exact.
- The last steps of a search are very short. Their values follow from the Jacobian before them, and the check of the
  optimum confirms them.
"""

from __future__ import annotations

from functools import lru_cache

import casadi
import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.studies.derivatives import evaluate
from eqdsl.studies.optimize.nlp.program import is_last_step
from eqdsl.studies.searches import AtLastPoint

MAX_DIFFERENCED = 4  # variables
MAX_FREE_STEPS = 2  # last steps, which take no integration
SHORT_STEP = 5e-3  # as a share of each variable's size
DIFFERENCE_STEP = 4  # times the root of the relative tolerance, which balances noise against curvature


class Integrations:
    def __init__(self, function: casadi.Function, bounds: tuple[Values, Values], rtol: float, is_dear: bool) -> None:
        self._lower, self._upper = bounds
        self._is_dear = is_dear
        self._difference_step = DIFFERENCE_STEP * np.sqrt(rtol)
        self._may_difference = is_dear and len(self._lower) <= MAX_DIFFERENCED and self._difference_step < SHORT_STEP
        self._plain = lru_cache(MAX_DIFFERENCED + 2)(lambda point: evaluate(function, np.frombuffer(point)))
        self._exact = AtLastPoint(function)
        self._iterate = np.full(len(self._lower), np.nan)  # the last point at which the Jacobian was asked for
        self._anchor = self._iterate  # the last point at which it was computed exactly
        self._step_to_anchor = np.inf
        self._free_steps = 0  # that may still be taken from there

    def values(self, x: Values) -> Values:
        if self._is_last_step(x):
            step = (x - self._anchor)[:, np.newaxis]
            return self._exact.values(self._anchor) + self._exact.jacobian(self._anchor) @ step
        if 0 < self._distance(x, self._iterate) <= SHORT_STEP:
            self._free_steps = 0  # `_exact` keeps only one point
            return self._exact.values(x)
        return self._plain(x.tobytes())

    def jacobian(self, x: Values) -> Values:
        jacobian = None
        if self._is_last_step(x):
            jacobian = self._exact.jacobian(self._anchor)
            self._free_steps -= 1
        elif self._may_difference and self._distance(x, self._iterate) > SHORT_STEP:
            jacobian = self._differences(x)
        if jacobian is None:
            jacobian = self._exact.jacobian(x)
            self._anchor = x
            self._step_to_anchor = self._distance(x, self._iterate) or self._step_to_anchor
            self._free_steps = MAX_FREE_STEPS if self._is_dear else 0
        self._iterate = x
        return jacobian

    def _sizes(self, x: Values) -> Values:
        return np.minimum(self._upper - self._lower, abs(x))

    @np.errstate(all="ignore")
    def _distance(self, x: Values, other: Values) -> float:
        """The largest change of a variable, as a share of its size; infinite if `other` is no point yet."""
        shares = np.where(x == other, 0, abs(x - other) / self._sizes(x))
        return float(np.nan_to_num(shares, nan=np.inf, posinf=np.inf).max(initial=0))

    def _is_last_step(self, x: Values) -> bool:
        """The search must end there. No later point could beat the predicted value, which is a little too good."""
        return self._free_steps > 0 and is_last_step(self._distance(x, self._anchor), self._step_to_anchor)

    def _differences(self, x: Values) -> Values | None:
        """Nothing if a variable has no size to take a step from, or the model fails."""
        steps = self._difference_step * self._sizes(x)
        if not steps.all():
            return None
        steps = np.where(x + steps > self._upper, -steps, steps)
        here = self._plain(x.tobytes())
        jacobian = np.hstack([self._plain((x + step).tobytes()) - here for step in np.diag(steps)]) / steps
        return jacobian if np.isfinite(jacobian).all() else None
