"""Compares a candidate with a trial of it, and says how the search must be tightened if they differ.

A search over time sees the solution only on its grid. The trial sees all of it, peaks at events and between the
output times included. Where a path constraint peaks too high, it is imposed at that time too, and the search is
repeated. This is the exchange method (R. Hettich and K. O. Kortanek, SIAM Review 35, 1993). A peak at an
event is followed by the integrator instead, since the search may move that event. Where the polynomials of
collocation are too coarse, its elements are divided.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import Mask, Values
from eqdsl.base.diagnostics import Span, warn
from eqdsl.base.quantities import number
from eqdsl.results.statistics import quantities
from eqdsl.studies.optimize.candidates import Candidate
from eqdsl.studies.optimize.constraints import ScalarConstraint, crossed_ranges, variables_with_range
from eqdsl.studies.optimize.problem import FRACTION_DIGITS, DesignProblem, even_fractions
from eqdsl.studies.optimize.trial import Trial

# How far the trial may be from the search, as a share of a value's scale.
AGREEMENT = 1e-4
AGREEMENT_PER_RTOL = 10  # a loose tolerance of the integrator loosens it
SMALLEST_SIZE = 0.01  # of an objective or a swing that is near zero, as a share of its scale

DIVISION = 3  # of each element, in one refinement
MAX_PIECES = 9  # in an interval, unless the whole grid then still has fewer than FINE_GRID
FINE_GRID = 300
MAX_NEW_PEAKS = 50  # of one constraint in one round
FEW_PEAKS = 10
NEAR_LIMIT = 0.01  # as a share of the range that a constraint covers in the run
FAST_CHANGE = 0.2  # of a constraint between two times at which it is imposed, as a share of its range
MAX_HALVINGS = 10
SAME_TIME = 1e-9  # as a share of the horizon


class Discrepancy(NamedTuple):
    message: str
    span: Span | None
    peaking: ScalarConstraint | None = None  # if it is a path inequality that is broken


def discrepancies(candidate: Candidate, trial: Trial) -> list[Discrepancy]:
    problem = trial.problem
    found = []
    searched = problem.direction * candidate.solution.objective
    size = max(abs(searched), SMALLEST_SIZE * candidate.solution.scales.objective)
    if not abs(trial.objective - searched) <= _agreement(problem) * size:
        message = f"the objective is {number(trial.objective)} there, where the search had {number(searched)}"
        found.append(Discrepancy(message, problem.objective_span))
    for index, constraint in enumerate(problem.constraints):
        approach = trial.approach(constraint)
        is_path = approach.time is not None
        excess = approach.excess
        if is_path and constraint.is_equality:
            excess = _excess_at_interval_ends(trial, constraint)
        if not excess <= _tolerance(candidate, trial, index):
            when = "" if approach.time is None else f" at {number(approach.time)} s"
            message = f"'{constraint.name}' is broken{when}: {constraint.comparison(approach.left, approach.right)}"
            peaking = constraint if is_path and not constraint.is_equality else None
            found.append(Discrepancy(message, constraint.span, peaking))
    return found


def _agreement(problem: DesignProblem) -> float:
    return max(AGREEMENT, AGREEMENT_PER_RTOL * (problem.rtol or 0))


def _tolerance(candidate: Candidate, trial: Trial, index: int) -> float:
    """By how much the constraint with this number may be broken."""
    constraint = trial.problem.constraints[index]
    size = candidate.solution.scales.rows[candidate.constraint_of_row == index].max()
    if constraint.along_path and not trial.problem.design.static:
        lowest, highest = trial.extremes(np.array([constraint.left]))
        size = np.clip(highest[0] - lowest[0], SMALLEST_SIZE * size, size)
    return _agreement(trial.problem) * size


def _excess_at_interval_ends(trial: Trial, constraint: ScalarConstraint) -> float:
    """Just before each, since a control jumps there."""
    start, end = trial.problem.horizon(trial.case)
    ends = start + (even_fractions(trial.problem.intervals)[1:] - SAME_TIME) * (end - start)
    excess = constraint.excess(*trial.sides(constraint))
    return float(excess[np.searchsorted(trial.run.time, ends)].max())


def warn_of_loose_equalities(candidate: Candidate, trial: Trial) -> None:
    """A control that is constant in each interval cannot hold an equality at all times."""
    for index, constraint in enumerate(trial.problem.constraints):
        left, right, excess, time = trial.approach(constraint)
        if constraint.is_equality and time is not None and excess > 10 * _tolerance(candidate, trial, index):
            values = f"at {number(time)} s it gives {constraint.comparison(left, right)}"
            message = f"this equality holds only at the end of each interval; {values}"
            warn(message, constraint.span, "use more --intervals, or write it as an equation of the model")


def with_crossed_ranges(trial: Trial) -> DesignProblem | None:
    """The min and max of variables become constraints only once they are crossed: a library may have thousands."""
    problem = trial.problem
    symbols = variables_with_range(problem.case)
    if not len(symbols):
        return None
    known = {constraint.name for constraint in problem.constraints}
    crossed = crossed_ranges(trial.case, problem.free, symbols, *trial.extremes(symbols))
    new = [constraint for constraint in crossed if constraint.name not in known]
    return replace(problem, constraints=problem.constraints + new) if new else None


def with_finer_grid(problem: DesignProblem) -> DesignProblem | None:
    if problem.is_collocated and problem.pieces < max(MAX_PIECES, FINE_GRID / problem.intervals):
        return replace(problem, pieces=DIVISION * problem.pieces)
    return None


def with_peaks(problem: DesignProblem, trial: Trial, constraints: list[ScalarConstraint]) -> DesignProblem | None:
    """With these path constraints also imposed where they peak in the trial. Nothing if they are already."""
    start, end = problem.horizon(trial.case)
    peak_fractions = set(problem.peak_fractions)
    event_peaks = dict(problem.event_peaks)
    for constraint in constraints:
        times = _peak_times(trial, constraint)
        fractions = np.round((times - start) / (end - start), FRACTION_DIGITS)
        is_at_event = _is_at_event(trial, times) & (not problem.is_collocated)
        peak_fractions.update(fractions[~is_at_event].tolist())
        if is_at_event.any():
            event_peaks[constraint.name] = tuple(np.unique(fractions[is_at_event]).tolist())
    if peak_fractions == set(problem.peak_fractions) and event_peaks == problem.event_peaks:
        return None
    return replace(problem, peak_fractions=tuple(sorted(peak_fractions)), event_peaks=event_peaks)


def with_transients(problem: DesignProblem, trial: Trial, constraints: list[ScalarConstraint]) -> DesignProblem | None:
    """With more times where these path constraints change too fast for the grid. An overshoot would hide there."""
    start, end = problem.horizon(trial.case)
    grid = even_fractions(problem.intervals)
    jumps = (trial.run.event_times - start) / (end - start)
    lefts = [quantities(np.array([constraint.left for constraint in constraints]))]
    fractions = grid
    for _ in range(MAX_HALVINGS):
        series = trial.run.history.at(lefts, start + fractions * (end - start))
        ranges = np.maximum(np.ptp(series, axis=1), AGREEMENT * abs(series).max(axis=1))
        is_fast = (abs(np.diff(series)) > FAST_CHANGE * ranges[:, np.newaxis]).any(axis=0)
        is_fast &= np.searchsorted(jumps, fractions[:-1], "right") == np.searchsorted(jumps, fractions[1:], "right")
        middles = (fractions[:-1] + fractions[1:])[is_fast] / 2
        if not middles.size or len(fractions) + len(middles) > len(grid) + MAX_NEW_PEAKS:
            break
        fractions = np.union1d(fractions, np.round(middles, FRACTION_DIGITS))
    added = np.setdiff1d(fractions, grid)
    if not added.size:
        return None
    return replace(problem, peak_fractions=tuple(np.union1d(problem.peak_fractions, added).tolist()))


def _peak_times(trial: Trial, constraint: ScalarConstraint) -> Values:
    """That of the highest peak, and the output times of the others. Of many, only those near or beyond the limit."""
    excess = constraint.excess(*trial.sides(constraint))
    padded = np.pad(excess, 1, constant_values=-np.inf)
    is_peak = (excess > padded[:-2]) & (excess >= padded[2:])
    is_peak &= excess > excess.min() + AGREEMENT * np.ptp(excess)  # not the noise on a level stretch
    if is_peak.sum() > FEW_PEAKS:
        is_peak &= excess > -NEAR_LIMIT * np.ptp(excess)
    peaks = np.flatnonzero(is_peak)
    highest_first = peaks[np.argsort(-excess[peaks])]
    time = trial.approach(constraint).time
    assert time is not None
    return np.append(trial.run.time[highest_first[:MAX_NEW_PEAKS]], time)


def _is_at_event(trial: Trial, times: Values) -> Mask:
    """The step of a control counts as one."""
    problem = trial.problem
    start, end = problem.horizon(trial.case)
    events = trial.run.event_times
    if len(problem.controls):
        events = np.append(events, start + even_fractions(problem.intervals)[1:-1] * (end - start))
    return abs(times[:, np.newaxis] - events).min(axis=1, initial=np.inf) <= SAME_TIME * (end - start)
