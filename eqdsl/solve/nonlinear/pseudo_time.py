"""The search for a steady state: Newton's method, or failing that ever longer steps of pseudo-time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import EqdslError
from eqdsl.compiler.case import Case
from eqdsl.ir.model import Kind
from eqdsl.solve.nonlinear.event_iteration import EventIteration
from eqdsl.structure.steady import SteadyProblem

FAILURE = "no steady state was found"
MAX_STEPS = 600
FIRST_STEP = 1e-6
NOT_UNIQUE = (
    "the steady state is not unique, so this is the one that the start values lead to",
    "a closed system keeps what it starts with; connect a boundary to make it unique",
)
UNSTABLE = (
    "this steady state is unstable",
    "a simulation would leave it; check the signs, or the start values",
)


class Search:
    def __init__(
        self, case: Case, rest: SteadyProblem, instant: EventIteration, complete: Callable[[Array], Any]
    ) -> None:
        self.case, self.rest, self.instant, self.complete = case, rest, instant, complete
        self.root: Array | None = None  # one that was passed over
        self.doubt: tuple[str, str] | None = None

    def directly(self, values: Array) -> bool:
        """A root that is singular, unstable or out of range is seldom the one that the model reaches."""
        instant, self.root = self.instant, None
        if not len(instant.tears):
            return True
        if not (instant.newton.solve(values, instant.nominal(values), 40) and instant.newton.is_regular):
            return False
        self.root = values[instant.tears]
        return not self._runs_off(values) and self._is_in_range(values)

    def patiently(self, values: Array) -> bool:
        instant, guess, self.doubt = self.instant, values[self.instant.tears], None
        if not len(self.rest.moving):
            return instant.solve(values, warm=False)
        if self.directly(values):
            return True
        values[instant.tears] = guess
        try:
            return self._march(values)
        except EqdslError:
            if self.root is None:
                raise
            values[instant.tears], values[self.rest.inverse_step] = self.root, 0
            self.doubt = UNSTABLE if self._runs_off(values) else None
            return True

    def _runs_off(self, values: Array) -> bool:
        """Whether a mode grows faster than the step follows: passing its rate turns the determinant's sign."""
        short, newton = values.copy(), self.instant.newton
        short[self.rest.old], short[self.rest.inverse_step] = (
            values[self.rest.moving],
            max(1 / FIRST_STEP, values[self.rest.inverse_step]),
        )
        return newton.orientation(values) * newton.orientation(short) < 0

    def _is_in_range(self, values: Array) -> bool:
        self.complete(values := values.copy())
        values, low, high = (
            values[: self.case.flat.size],
            self.case.attribute("min"),
            self.case.attribute("max"),
        )
        slack = np.where(self.case.flat.kinds == Kind.CONTINUOUS, 1e-9 * (1 + np.abs(values)), np.inf)
        return not ((values < low - slack) | (values > high + slack)).any()

    def _march(self, values: Array) -> bool:
        """Backward Euler, which keeps what the model conserves."""
        instant, rest, nominal = self.instant, self.rest, self.instant.nominal(values)
        sizes = np.nan_to_num(instant.symbols.nominals(values, rest.moving), nan=1.0)
        step, calm, change = FIRST_STEP, 0, np.zeros(len(rest.moving))
        for _ in range(MAX_STEPS):
            before, values[rest.old], values[rest.inverse_step] = values[instant.tears], values[rest.moving], 1 / step
            is_solved = instant.newton.solve(values, nominal, 15)
            moved = np.abs(values[rest.moving] - values[rest.old]) / np.maximum(np.abs(values[rest.old]), sizes)
            if not is_solved or step > 1e-12 and (moved.max() > 0.5 or step < 1e12 and self._runs_off(values)):
                values[instant.tears], step = before, step / 4
                if step < 1e-15:
                    break
                continue
            # Steps so short that nothing moves yet are no sign of rest.
            calm = calm + 1 if moved.max() < 1e-11 and (calm or moved.max() < change.max() / 2 or step > 1e9) else 0
            step, change = step * (4 if moved.max() < 0.05 else 1.3), moved
            if calm > 1:
                return self._arrive(values, nominal)
        raise self._restless(values, change)

    def _arrive(self, values: Array, nominal: Array) -> bool:
        newton, reached = self.instant.newton, values[self.instant.tears]
        values[self.rest.inverse_step] = 0
        is_solved = newton.solve(values, nominal, 10)
        if not newton.is_regular:
            values[newton.tears], self.doubt = reached, NOT_UNIQUE
        return is_solved

    def _restless(self, values: Array, change: Array) -> EqdslError:
        symbols, rest = self.instant.symbols, self.rest
        if not change.any():
            values[rest.inverse_step] = 0
            return self.instant.unsolved(values, FAILURE)
        state = rest.moving[np.argmax(change)]
        message = f"{FAILURE}: '{symbols.name(state)}' keeps changing, and has reached {values[state]:.6g}"
        remedy = "a quantity that only accumulates, or oscillates, never rests; simulate to see what it does"
        return EqdslError(message, symbols.span(state), remedy)
