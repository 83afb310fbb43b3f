"""Looks through each new piece of a solution for what the integrator could not see.

There are three findings, and each cuts the piece short:

- A guard is negative somewhere, at the end of a step or within one. The event is located on the step's polynomial.
- A step went over a pulse or a pair of kinks. The polynomial then fails the equations between the points at which
  the integrator evaluated them. The step is taken again, to end inside what it missed.
- A loop has changed its branch.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.backend.event_policy import instant, max_bend
from eqdsl.backend.kernel import Kernel, RowKernel
from eqdsl.backend.lowering import Environment, stack
from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.base.arrays import Indices, Values
from eqdsl.ir.families import count
from eqdsl.ir.model import HORIZON, TIME
from eqdsl.results.dense import DenseTrajectory
from eqdsl.results.sampling import COSTLY_ROUNDS, MAX_ROUNDS, Functions, Samples, resolve
from eqdsl.results.trajectory import Formula, Trajectory
from eqdsl.solve.transient.run import Run

MISSED = 10  # tolerances by which a step must be wrong to be taken again
SUM_SLACK = 10  # times that, for the defects of many samples together, since ordinary ones add up too
GROSS = 30  # times what is allowed, from which on it has lost something, and not only some digits
MAX_SHARE = 1e6  # of one defect, so that its step does not drown the next in rounding
MAX_ROOT_ITERATIONS = 200
FEW_UNKNOWNS = 100


class Found(Enum):
    EVENT = auto()
    MISSED = auto()
    OTHER_BRANCH = auto()


class Finding(NamedTuple):
    what: Found
    kept: DenseTrajectory  # the part of the piece that holds
    time: float  # of the event, or at which the step that is taken again must end
    values: Values | None = None  # just before the event
    tears: Indices | None = None  # the positions of those that changed their branch
    is_gross: bool = False  # for a step that missed something


def _watch_kernel(dae: ScaledDae) -> RowKernel:
    """The guards, the levels and the phases."""
    families = dae.watched_switching.levels + dae.watched_switching.phases
    wanted = (family.symbols for family in dae.problem.relations + families)
    env = Environment(dae.symbols, dae.problem.between_events, wanted)
    inputs = env.open()
    outputs = stack([zero_crossings.crossings(dae.problem, env).guards, env.values(families)])
    return RowKernel(Kernel("watch", env.reads, inputs, [outputs]), dae.stored)


class Scanner:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.dae = run.dae
        switching = run.dae.watched_switching
        guards = count(run.dae.problem.relations)
        rounds = COSTLY_ROUNDS if run.dae.has_costly_calls else MAX_ROUNDS
        self.functions = Functions(self._evaluate, guards, count(switching.levels), count(switching.phases), rounds)
        self.levels = slice(guards, guards + self.functions.levels)
        self.signs: Values | None = None  # of the loops' determinants; None accepts the next that are found
        self.flips = 0  # of the level that changed its sign most often in the last piece
        self.watches_branches = bool(run.loops and run.loops.nonlinear)

    def _evaluate(self, rows: Trajectory) -> Values:
        """A kernel is quick to call, and a formula is quick to build. Only events need many calls."""
        dae = self.dae
        kept = self.run.compiled.kept
        if self.functions.guards or len(dae.moving) <= FEW_UNKNOWNS:
            return kept(("watch", dae), lambda: _watch_kernel(dae))(rows.constants, rows.time, rows.table)[0]
        families = dae.watched_switching.levels + dae.watched_switching.phases
        return kept(("watch", dae), lambda: rows.formula(families=families))(rows).T

    def scan(self, piece: DenseTrajectory) -> Finding | None:
        """The first finding."""
        finding = None
        self.flips = 0
        if self.watches_branches:
            finding = self._other_branch(piece)
        if self.functions.guards or self.functions.levels:
            with np.errstate(all="ignore"):
                finding = self._switch(finding.kept if finding else piece) or finding
        return finding

    def _other_branch(self, piece: DenseTrajectory) -> Finding | None:
        loops = self.run.loops
        assert loops is not None
        ends = np.unique(piece.last[piece.start :])
        if self.signs is None:
            self.signs = loops.signs(piece.nodes.take(ends[:1]), self.run.scales)[0]
        if not loops.is_small:  # each costs a factorisation, so the others are looked at only after a change
            final = loops.signs(piece.nodes.take(ends[-1:]), self.run.scales)[0]
            if not (final * self.signs < 0).any():
                self.signs = np.where(final != 0, final, self.signs)
                return None
        signs = loops.signs(piece.nodes.take(ends), self.run.scales)
        first_known = signs[(signs != 0).argmax(axis=0), np.arange(signs.shape[1])]
        self.signs = np.where(self.signs != 0, self.signs, first_known)
        has_changed = signs * self.signs < 0
        if not has_changed.any():
            return None
        step = int(has_changed.any(axis=1).argmax())
        tears = np.concatenate([loops.nonlinear[loop] for loop in np.flatnonzero(has_changed[step])])
        kept = piece.until_node(int(ends[max(step - 1, 0)]))
        return Finding(Found.OTHER_BRANCH, kept, piece.nodes.time[ends[step]], tears=tears)

    def _switch(self, piece: DenseTrajectory) -> Finding | None:
        if len(piece.nodes) - piece.start < 2:
            return None
        for samples in resolve(piece, self.functions, self.run.scales.noise):
            values = samples.values
            is_due = len(samples) > 1 and bool((values[-1, : self.functions.guards] < 0).any())
            event = self._locate(samples, values) if is_due else None
            if self.functions.levels:
                missed = self._missed(samples, values[:, self.levels], event.time if event else np.inf)
                if missed:
                    return missed
            if event:
                return event
        return None

    # Steps that missed something

    @cached_property
    def _equations(self) -> Formula:
        def build() -> Formula:
            return self.run.start.formula(self.dae.rates, self.dae.problem.blt.residuals)

        return self.run.compiled.kept(("equations", self.dae), build)

    def _missed(self, samples: Samples, levels: Values, before: float) -> Finding | None:
        piece = samples.dense
        crosses = levels[1:] * levels[:-1] < 0
        self.flips += int(crosses.sum(axis=0).max())
        crossings = crosses.sum(axis=1)
        if crossings.sum() < 2 and not samples.is_added.any():
            return None
        gaps = piece.gaps(samples.time[1:])
        steps = piece.last[gaps]
        # A single crossing shows at the end of its step, so the error test has seen it.
        activity = np.bincount(steps, crossings + 2 * samples.is_probe[1:])
        is_inside = samples.time[1:] < np.minimum(piece.nodes.time[steps], before)
        chosen = np.flatnonzero((activity[steps] >= 2) & is_inside)
        if not len(chosen):
            return None
        widths = np.diff(samples.time)
        widths = (widths + np.append(widths[1:], 0))[chosen] / 2
        errors = self._errors(piece, samples.time[1:][chosen], gaps[chosen], widths)
        for first in chosen[errors > 1].tolist():
            start = max(piece.step_start(int(gaps[first])), piece.start)
            if samples.time[first + 1] - piece.nodes.time[start] > samples.shortest:
                is_gross = bool(errors[steps[chosen] == steps[first]].max() > GROSS)
                return Finding(Found.MISSED, piece.until_node(start), samples.time[first + 1], is_gross=is_gross)
        return None

    def _errors(self, piece: DenseTrajectory, times: Values, gaps: Indices, widths: Values) -> Values:
        """What the polynomial's defects, each kept up for its width, amount to by each time. 1 is what is allowed."""
        run = self.run
        settings = run.settings
        states = len(self.dae.states)
        rows = piece.at(times, gaps)
        offset = 1e-3 * (piece.nodes.time[gaps] - piece.nodes.time[gaps - 1])
        earlier = piece.at(times - offset, gaps)
        later = piece.at(times + offset, gaps)
        defects = self._equations(rows).T
        defects[:, :states] -= (later.table - earlier.table)[:, :states] / (later.time - earlier.time)[:, np.newaxis]
        tolerances = settings.absolute_tolerance * run.scales.states + settings.rtol * np.abs(rows.table[:, :states])
        largest_tear = np.max(np.abs(rows.table[:, self.dae.tear_columns]) / run.scales.tears, axis=1, initial=1)
        allowed_residuals = max_bend(settings.rtol) * np.outer(largest_tear, run.scales.residuals)
        allowed = np.column_stack([MISSED * tolerances / widths[:, np.newaxis], allowed_residuals])
        shares = defects / allowed
        steps = piece.last[gaps]
        is_suspect = np.isin(steps, steps[_accumulated(shares, steps, states) > 1])
        if not is_suspect.any():
            return np.zeros(len(times))
        suspect_steps, step_of = np.unique(steps[is_suspect], return_inverse=True)
        explained = self._explained_defects(piece, suspect_steps)[step_of]
        is_unexplained = np.zeros(shares.shape, bool)
        is_unexplained[is_suspect] = np.abs(defects[is_suspect]) > explained
        return _accumulated(np.where(is_unexplained, shares, 0), steps, states)

    def _explained_defects(self, piece: DenseTrajectory, ends: Indices) -> Values:
        """A stiff equation magnifies the small errors of a polynomial. This is by how much, in each of these steps."""
        run = self.run
        nodes = piece.nodes
        moving = len(self.dae.moving)
        errors = np.zeros((len(ends), len(self.dae.stored)))
        for row, end in enumerate(ends.tolist()):
            rows = slice(piece.first[end], end + 1)
            errors[row, :moving] = _highest_term(nodes.time[rows], nodes.table[rows, :moving])
        errors += (run.scales.noise > 0) * run.settings.rtol * np.abs(nodes.table[ends]) + 100 * run.scales.noise
        starts = np.array([piece.step_start(end) for end in ends.tolist()])
        at_sides = []
        for side in (nodes.take(starts), nodes.take(ends)):
            unshaken = self._equations(side)
            changes = []
            for pattern in (1, 2):
                signs = np.sign(np.cos(pattern * np.arange(errors.shape[1]) ** 2))
                changes.append(
                    np.abs(self._equations(side.with_rows(side.time, side.table + signs * errors)) - unshaken)
                )
            at_sides.append(np.fmax(*changes))
        return np.asarray(3 * np.nan_to_num(np.fmin(*at_sides)).T)

    # Events

    def _locate(self, samples: Samples, values: Values) -> Finding:
        """Between the last two samples. If the guards depend on the tears, these are solved at each trial."""
        piece = samples.dense
        due = np.flatnonzero(values[-1, : self.functions.guards] < 0)
        spans = np.maximum(np.abs(values[-2, due] - values[-1, due]), 1e-300)
        gap = piece.gaps(samples.time[-1:])
        trials: dict[float, Values] = {}

        def lowest_guard(time: float) -> float:
            trial = piece.at(np.array([time]), gap).at(0)
            if self.dae.relations_read_tears:
                self.run.solve_near(trial)
            trials[time] = trial
            distances, bands = self.run.compiled.running.recall(trial)[1:]
            guards = np.nan_to_num(distances[due] + bands[due], nan=1)
            lowest = (guards / spans).argmin()
            if abs(guards[lowest]) < bands[due[lowest]] / 2:
                return 0
            return float(guards[lowest] / spans[lowest])

        begin, end = samples.time[-2:].tolist()
        if self.dae.relations_read_tears:
            bracket = lowest_guard(begin), lowest_guard(end)
        else:
            bracket = tuple((values[-2:, due] / spans).min(axis=1).tolist())
        time = end
        if bracket[0] > 0 > bracket[1]:
            precision = instant(end, piece.nodes.constants[HORIZON]) / 50
            time = _root(lowest_guard, begin, end, bracket[0], bracket[1], precision)
        elif bracket[0] <= 0 and begin > piece.nodes.time[piece.start]:
            time = begin
        before = trials[time] if time in trials else piece.at(np.array([time]), gap).at(0)
        if not self.dae.relations_read_tears:
            self.run.solve_near(before)
        before[TIME] = time
        return Finding(Found.EVENT, piece.until(time), time, before)


def _accumulated(shares: Values, steps: Indices, states: int) -> Values:
    """The largest for each sample. The defects of the states, in the first columns, add up within their step."""
    shares = np.nan_to_num(shares).clip(-MAX_SHARE, MAX_SHARE)
    sums = shares[:, :states].cumsum(axis=0)
    sums -= np.vstack([np.zeros(states), sums])[steps.searchsorted(steps)]
    return np.asarray(np.abs(np.hstack([sums / SUM_SLACK, shares])).max(axis=1, initial=0))


def _highest_term(time: Values, table: Values) -> Values:
    """How large the highest term of the polynomial through these nodes is, in its last gap."""
    if len(time) < 3:
        return np.zeros(table.shape[1])
    spacings = time[:, np.newaxis] - time + np.eye(len(time))
    factor = np.prod((time[-1] + time[-2]) / 2 - time[1:])
    return np.asarray(np.abs(factor / spacings.prod(axis=1) @ (table - table[-1])))


def _root(
    function: Callable[[float], float], low: float, high: float, above: float, below: float, precision: float
) -> float:
    """The first point at which a function is no longer positive, between two ends at which it is above and below zero.

    The Illinois method (M. Dowell and P. Jarratt, BIT 11, 1971). It falls back on halving, since a guard may jump.
    """
    last_side = 0
    for iteration in range(MAX_ROOT_ITERATIONS):
        share = above / (above - below)
        if iteration > 8 and iteration % 2:
            share = 0.5
        time = min(max(low + share * (high - low), low + precision / 2), high - precision / 2)
        if high - low <= precision or not low < time < high:
            break
        value = function(time)
        if value == 0:
            return time
        if value > 0:
            low = time
            above = value
            below /= 1 + (last_side > 0)
        else:
            high = time
            below = value
            above /= 1 + (last_side < 0)
        last_side = 1 if value > 0 else -1
    return high
