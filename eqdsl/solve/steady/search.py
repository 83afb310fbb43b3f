"""Finds the steady state that a model's start leads to."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError, Interrupted
from eqdsl.base.log import logger
from eqdsl.compiler.case import Case
from eqdsl.ir.model import INITIAL
from eqdsl.solve.diagnose import checks
from eqdsl.solve.nonlinear import initialization
from eqdsl.solve.nonlinear.conflicts import Conflict
from eqdsl.solve.nonlinear.levels import Loops
from eqdsl.solve.nonlinear.ranges import Ranges
from eqdsl.solve.steady.pseudo_time import FIRST_STEP, PseudoTime
from eqdsl.solve.steady.settling import Ending, Settling
from eqdsl.solve.steady.system import FAILURE, SteadySystem

SAME_STATE = 1e-4
CONTINUUM_TOLERANCE = 1e-8
MAX_TEARS_TO_REPEAT = 50


class Doubt(Enum):
    """Why a steady state may not be the one that a simulation reaches."""

    NOT_REACHED = "a run from the start values does not seem to reach this steady state"
    SEVERAL = (
        "there are several steady states, and a run from the start values settles too slowly to tell which it takes"
    )
    OUT_OF_RANGE = "the start values lead to a steady state outside min or max, so this is another one"


class Found(NamedTuple):
    values: Values  # by symbol, without those that follow from the tears
    doubt: Doubt | None = None


def find(case: Case, system: SteadySystem, values: Values, can_start: bool = True) -> Found:
    """`values` has the parameters, the inputs and the time, and is changed.

    Without `can_start`, the initial problem is known to fail, and the search begins at the start values.
    """
    ranges = system.ranges(values)
    with checks.blaming_parameters(case, values):
        if not (can_start and _begin_as_a_run(case, system, values)):
            tears = system.tears
            values[tears] = np.clip(system.symbols.starts(values, tears), ranges.low[tears], ranges.high[tears])
        system.events.recall(values)
        if not len(system.differentiated):
            system.events.settle(values, FAILURE, _rough_or_warm(system, ranges))
            return Found(values)
        if system.is_linear and _has_regular_root(system, values):
            return Found(values)
        found = _from_start(system, values, ranges)
    within = root_within_range(system, found.values)
    if within is None:
        return found
    return Found(within, Doubt.OUT_OF_RANGE)


def root_within_range(system: SteadySystem, values: Values) -> Values | None:
    """Another root, if this one is outside `min` or `max` and one is found that is less so. Saddles come last."""
    if system.loops.is_linear:
        return None
    outside = count_outside(system, values)
    if not outside or not system.linearise(values).factors.is_regular:
        return None
    nominal = system.loops.nominal(values)
    ranges = system.ranges(values)

    def is_no_saddle(loop: Loops, root: Values) -> bool:
        moving = root.copy()
        system.set_step(moving, 1 / FIRST_STEP)
        signs = [loop.newton.linearise(point, nominal[loop.rows]).determinants.signs for point in (root, moving)]
        return np.array_equal(signs[0], signs[1])

    other = values.copy()
    if not _settles(system, other, lambda values: system.loops.search(values, ranges, is_no_saddle)):
        return None
    if count_outside(system, other) >= outside or _are_same(system, values, other):
        return None
    return other


def count_outside(system: SteadySystem, values: Values) -> int:
    ranges = system.ranges(values)
    if not len(ranges.bounded):
        return 0
    completed = values.copy()
    system.complete(completed)
    return int(ranges.is_outside(completed, ranges.bounded).sum())


def _begin_as_a_run(case: Case, system: SteadySystem, values: Values) -> bool:
    """Puts every variable where a simulation would start, if that can be found."""
    try:
        initialization.initialise(case, values)
    except (Conflict, Interrupted):
        raise
    except EqdslError:
        if system.depends_on_start:
            raise
        logger.info("a simulation could not start, so the search begins at the start values")
        values[INITIAL] = 0
        return False
    values[system.tears] = np.nan_to_num(system.tears_at_start(values))
    return True


def _rough_or_warm(system: SteadySystem, ranges: Ranges) -> Callable[[Values], bool]:
    """Without derivatives the start is mostly the solution already. If it is not, the roots are chosen afresh."""

    def solve(values: Values) -> bool:
        if not len(system.tears):
            return True
        guess = values[system.tears]
        if system.loops.newton.solve(values, system.loops.nominal(values), 2):
            return True
        values[system.tears] = guess
        return system.loops.search(values, ranges)

    return solve


def _has_regular_root(system: SteadySystem, values: Values) -> bool:
    root = values.copy()
    newton = system.loops.newton
    if newton.solve(root, system.loops.nominal(root)) and newton.is_regular:
        values[:] = root
        return True
    return False


def _from_start(system: SteadySystem, start: Values, ranges: Ranges) -> Found:
    """Follows the model in time. Where that does not end, long steps go on from there, or else from the start."""
    system.loops.whole.enter_domain(start, system.loops.nominal(start), ranges)
    settling, ending = _follow_in_time(system, start)
    values = settling.values.copy()
    system.set_step(values, 0)
    if ending is Ending.ARRIVED and _settles(system, values, system.loops.solve):
        return Found(values)

    if ending is not Ending.RUNS_AWAY and settling.steps_taken:
        logger.info("going on with long steps of pseudo-time")
        first_step = settling.step if ending is Ending.NEAR_CONTINUUM else FIRST_STEP
        if _settles(system, values, PseudoTime(system, first_step).solve):
            if ending is Ending.UNSETTLED and not settling.is_near(values) and _has_other_root(system, start, values):
                return Found(values, Doubt.SEVERAL)
            return Found(values)

    logger.info("solving from the start values")
    values = start.copy()
    try:
        system.events.settle(values, FAILURE, PseudoTime(system).solve)
    except Interrupted:
        raise
    except EqdslError:
        logger.info("solving from other guesses")
        values = start.copy()
        if not _settles(system, values, lambda values: system.loops.search(values, ranges)):
            raise
    if settling.is_near(values) or not settling.steps_taken:
        return Found(values)
    return Found(values, Doubt.NOT_REACHED)


def _follow_in_time(system: SteadySystem, start: Values) -> tuple[Settling, Ending]:
    settling = Settling(system, start.copy())
    ending = settling.run()
    logger.info("following the start: %s after %d steps", ending.name.lower().replace("_", " "), settling.steps_taken)
    if ending is Ending.NEAR_CONTINUUM and not system.is_linear and len(system.tears) <= MAX_TEARS_TO_REPEAT:
        # Newton's method cannot remove the errors of the way, since all points of a continuum are roots.
        closer = Settling(system, start.copy(), CONTINUUM_TOLERANCE)
        closer.run()
        if settling.is_near(closer.values):
            return closer, ending
    return settling, ending


def _has_other_root(system: SteadySystem, start: Values, reached: Values) -> bool:
    other = start.copy()
    newton = system.loops.newton
    nominal = system.loops.nominal(start)
    if not _settles(system, other, lambda values: newton.solve(values, nominal) and newton.is_regular):
        return False
    return not _are_same(system, reached, other)


def _are_same(system: SteadySystem, first: Values, second: Values) -> bool:
    tears = system.tears
    return np.allclose(first[tears], second[tears], SAME_STATE, 1e-9 * system.loops.nominal(first))


def _settles(system: SteadySystem, values: Values, solve: Callable[[Values], bool]) -> bool:
    """Solves until the switches agree with the solution. It changes `values` only if it succeeds."""
    trial = values.copy()
    try:
        system.events.settle(trial, FAILURE, solve)
    except Interrupted:
        raise
    except EqdslError:
        return False
    values[:] = trial
    return True
