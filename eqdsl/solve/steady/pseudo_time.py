"""Reaches a steady state by backward Euler steps of growing length, where the way itself cannot be followed.

Long steps damp oscillations, even growing ones, and keep what a closed system conserves. See C. T. Kelley and
D. E. Keyes, "Convergence analysis of pseudo-transient continuation", SIAM J. Numer. Anal. 35 (1998).
"""

from __future__ import annotations

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError
from eqdsl.solve.steady.system import FAILURE, SteadySystem

FIRST_STEP = 1e-6  # seconds
SHORTEST_STEP = 1e-15
LONG_STEP = 1e9  # what does not move in such a step is at rest
ENDLESS_STEP = 1e12  # beyond this, a mode that grows no longer holds the step back
MAX_STEPS = 600
DIRECT_ITERATIONS = 40
STEP_ITERATIONS = 15

# How far a variable moves in one step, as a share of its size
MAX_MOVE = 0.5
SMALL_MOVE = 0.05
NO_MOVE = 1e-11


class PseudoTime:
    def __init__(self, system: SteadySystem, first_step: float = FIRST_STEP) -> None:
        self.system = system
        self.newton = system.loops.newton
        self.first_step = first_step

    def solve(self, values: Values) -> bool:
        """Newton's root if it is regular and no saddle; else where the steps lead; else that root after all."""
        system = self.system
        guess = values[system.tears]
        root = None
        system.set_step(values, 0)
        if self.newton.solve(values, system.loops.nominal(values), DIRECT_ITERATIONS) and self.newton.is_regular:
            if not has_growing_mode(system, values):
                return True
            root = values[system.tears]
        values[system.tears] = guess
        try:
            return self._step_until_rest(values)
        except EqdslError:
            if root is None:
                raise
        values[system.tears] = root
        system.set_step(values, 0)
        return True

    def _step_until_rest(self, values: Values) -> bool:
        system = self.system
        nominal = system.loops.nominal(values)
        step = self.first_step
        calm_steps = 0
        last_moves = np.zeros(len(system.differentiated))
        for _ in range(MAX_STEPS):
            before = values[system.tears]
            old = before[system.positions]
            system.set_step(values, 1 / step)
            is_solved = self.newton.solve(values, nominal, STEP_ITERATIONS)
            moves = np.abs(values[system.differentiated] - old) / np.maximum(np.abs(old), nominal[system.positions])
            if not is_solved or self._is_too_long(values, step, moves.max()):
                values[system.tears] = before
                step /= 4
                if step < SHORTEST_STEP:
                    break
                continue

            # Steps so short that nothing moves yet are no sign of rest.
            is_slowing = calm_steps > 0 or moves.max() < last_moves.max() / 2 or step > LONG_STEP
            calm_steps = calm_steps + 1 if moves.max() < NO_MOVE and is_slowing else 0
            if calm_steps > 1:
                return self._arrive(values, nominal)
            step *= 4 if moves.max() < SMALL_MOVE else 1.3
            last_moves = moves
        raise self._never_rests(values, last_moves)

    def _is_too_long(self, values: Values, step: float, move: float) -> bool:
        if step <= 1000 * SHORTEST_STEP:
            return False
        return move > MAX_MOVE or (step < ENDLESS_STEP and has_growing_mode(self.system, values, 1 / step))

    def _arrive(self, values: Values, nominal: Values) -> bool:
        """Among singular roots, Newton's method would not keep what is conserved."""
        system = self.system
        reached = values[system.tears]
        system.set_step(values, 0)
        is_solved = self.newton.solve(values, nominal, STEP_ITERATIONS)
        if not self.newton.is_regular:
            values[system.tears] = reached
        return is_solved

    def _never_rests(self, values: Values, moves: Values) -> EqdslError:
        system = self.system
        if not moves.any():
            system.set_step(values, 0)
            return system.loops.unsolved(values, FAILURE)
        state = system.differentiated[np.argmax(moves)]
        message = f"{FAILURE}: '{system.symbols.name(state)}' keeps changing, and has reached {values[state]:.6g}"
        remedy = "a quantity that only accumulates, or oscillates, never rests; simulate to see what it does"
        return EqdslError(message, system.symbols.span(state), remedy)


def has_growing_mode(system: SteadySystem, values: Values, inverse_step: float = 0.0) -> bool:
    """Whether one mode of a loop grows faster than this step follows: passing its rate turns a determinant's sign."""
    slow = system.linearise(values, inverse_step).determinants.signs
    fast = system.linearise(values, max(inverse_step, 1 / FIRST_STEP)).determinants.signs
    return bool((slow * fast < 0).any())
