"""Carries out events for the integrator, records them, and notices when they pile up."""

from __future__ import annotations

from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.base import limits
from eqdsl.base.arrays import Array, join
from eqdsl.base.diagnostics import EqdslError
from eqdsl.compiler.case import Case
from eqdsl.ir.model import HORIZON, TIME, Kind
from eqdsl.solve.nonlinear.initialization import instant
from eqdsl.solve.transient.inputs import Segments

CROWD = 1000  # this many state events within CROWDED of the run would never end
CROWDED = 1e-5
PROBE_EVERY = 20  # flips of one relation between tests for sliding
ACCUMULATE = "give the model a state of rest, such as a mode in which it sticks, or stop before this time"
CHATTER = "add hysteresis, or replace the switch by a smooth function such as tanh"


class EventRecord(NamedTuple):
    time: float
    before: Array  # the stored symbols
    after: Array
    causes: Array  # the relations that changed
    is_coincidence: bool


class PileUp(EqdslError):
    time = 0.0


class Events:
    def __init__(self, case: Case, stored: Array, segments: Segments | None) -> None:
        self.compiled, self.stored, self.segments, self.inputs = case.compiled, stored, segments, case.inputs
        self.problem, self.symbols = self.compiled.system.running, self.compiled.symbols
        self.instant = instant(self.compiled, self.compiled.running)
        self.states = self.compiled.system.selection.states
        self.relations = join(family.targets for family in self.problem.relations)
        self.slopes = self.compiled.slopes_in_use
        self.echoes: list[int] = []  # relations that the last event sent straight back
        self.least_step = 1e-9 * np.abs(segments.levels).max(axis=1) if segments else 0  # less is rounding
        self.jumps: list[EventRecord] = []
        self.flips: Counter[int] = Counter()
        self.sliding: Counter[int] = Counter()
        self.recent: deque[float] = deque(maxlen=CROWD)
        self.rebounds: dict[int, float] = {}  # relations that a reinit sent back, and when

    def lookahead(self, values: Array) -> float:
        return float(zero_crossings.instant(values[TIME], values[HORIZON]))

    def load_inputs(self, values: Array) -> None:
        if self.segments:
            loaded = self.segments.at(values[TIME], self.lookahead(values))
            values[self.inputs], values[self.symbols.der[self.inputs]], values[self.problem.next_knot] = loaded

    def next_time(self, values: Array) -> float:
        """Of the next event that is known in advance."""
        values = values.copy()
        self.instant.recall(values)
        return float(self.compiled.running.advance(values)[2][0])

    def happen(self, values: Array, is_forced: bool = False) -> None:
        """Turns the values just before an event into those just after it. Start and end are forced events."""
        is_timed = not is_forced and abs(values[TIME] - self.instant.next_time) <= self.lookahead(values)
        values[TIME] = self.instant.next_time if is_timed else values[TIME]
        before, echoes, self.echoes = values.copy(), self.echoes, []
        distances, bands = self.instant.recall(values)
        self.refuse_fall(distances, bands)
        self.load_inputs(values)
        self.instant.settle(values, f"the event at t = {values[TIME]:.9g} s cannot be resolved")
        changed, inputs = values != before, self.inputs
        was_reset, crossed = (
            changed[self.states].any(),
            np.flatnonzero(changed[self.relations] & (distances < bands)),
        )
        stepped = self.segments and (np.abs(values[inputs] - before[inputs]) > self.least_step).any()
        stepped = stepped or changed[self.slopes].any()
        if was_reset or stepped or changed[self.problem.discretes].any():
            causes = self.problem.relation_symbols[changed[self.problem.relation_symbols]]
            is_coincidence = not is_forced and is_timed + len(set(self._subjects(crossed))) > 1
            causes = self._due(before) if is_timed and not len(causes) else causes
            jump = EventRecord(values[TIME], before[self.stored], values[self.stored], causes, is_coincidence)
            is_seen = was_reset or changed[self.compiled.visible_discretes].any()
            self._record(jump, not is_seen and not is_timed and crossed.tolist() == echoes != [])
            self._watch(values, crossed, was_reset, is_seen)
        if not is_timed:
            self._refuse_crowd(values, int(np.argmin(distances / bands)) if len(distances) else None)

    def _record(self, jump: EventRecord, is_echo: bool) -> None:
        """A ball leaves the floor a hair after it has hit it, and both count as one event."""
        if is_echo:
            is_held = self.symbols.kind[self.stored] == Kind.DISCRETE
            self.jumps[-1].after[is_held] = jump.after[is_held]
        else:
            self.jumps.append(jump)
            limits.check("output_size", 2 * len(self.jumps) * len(self.stored), "the number of values at events")

    def _due(self, before: Array) -> Array:
        """The relations on time that were due, such as that of a sample(), which is false again at once."""
        soon = before.copy()
        soon[TIME] += 2 * self.lookahead(before)
        soon[self.symbols.pre[self.problem.remembered]] = before[self.problem.remembered]
        timed = self.problem.timed_relations
        return join(g.targets[g.evaluate(soon, g.definition) != before[g.targets]] for g in timed)

    def _subjects(self, positions: Array) -> list[frozenset[int]]:
        """The variables that each relation compares: `x > 0` and `x < 0` crossing together is no coincidence."""
        rows = self.compiled.kept("subjects", lambda: [row for g in self.problem.relations for row in g.inputs])
        return [frozenset(rows[i][self.symbols.varies(rows[i])].tolist()) for i in positions.tolist()]

    def _watch(self, values: Array, crossed: Array, was_reset: bool, is_seen: bool) -> None:
        self.flips.update(crossed.tolist())
        probed = [i for i in crossed.tolist() if is_seen or self.sliding[i] or not self.flips[i] % PROBE_EVERY]
        returning = self._returning(values) if probed else np.empty(0, bool)
        for index in probed:
            self.sliding[index] = self.sliding[index] + 1 if returning[index] and not was_reset else 0
            self.echoes += [index] * bool(returning[index] and is_seen)
            if returning[index] and was_reset:
                self.rebounds[index] = values[TIME]
            if self.sliding[index] > 3:
                raise self._pile_up(index, values[TIME], "chatter", "switches back as soon as it has switched", CHATTER)

    def _returning(self, values: Array) -> Array:
        """Whether each relation is at its threshold, and moves straight back over it."""
        now, soon, step = values.copy(), values.copy(), 1e-8 * values[HORIZON]
        soon[self.states] += step * self.compiled.rates(values)[0]
        soon[self.inputs] += step * values[self.symbols.der[self.inputs]]
        soon[TIME] += step
        self.instant.solve(soon)
        distances, bands = self.instant.recall(now)
        return np.asarray((self.instant.recall(soon)[0] < distances - 1e-4 * bands) & (distances < 100 * bands))

    def refuse_fall(self, distances: Array, bands: Array) -> None:
        """A rebound too weak to undo its relation is the last of infinitely many: the ball would fall through."""
        rebounds, self.rebounds = self.rebounds, {}
        for index, time in rebounds.items():
            if distances[index] > 1000 * bands[index]:
                raise self._pile_up(index, time, "accumulate", "comes true ever sooner", ACCUMULATE)

    def _refuse_crowd(self, values: Array, index: int | None) -> None:
        self.recent.append(time := values[TIME])
        if len(self.recent) == CROWD and time - self.recent[0] < CROWDED * values[HORIZON]:
            fault = f"has switched {CROWD} times in {time - self.recent[0]:.3g} s"
            if index is None:
                raise EqdslError(f"an assertion is on the edge of failing at t = {time:.6g} s", self.symbols.flat.span)
            raise self._pile_up(index, time, "accumulate or chatter", fault, CHATTER)

    def _pile_up(self, index: int, time: float, verb: str, fault: str, remedy: str) -> PileUp:
        span = self.symbols.span(self.relations[index])
        error = PileUp(f"events {verb} at t = {time:.6g} s: the condition '{span.text}' {fault}", span, remedy)
        error.time = time
        return error
