"""Carries out events, records them, and notices when they pile up. The rules are in backend/event_policy.py."""

from __future__ import annotations

from collections import Counter, deque

import numpy as np

from eqdsl.backend import event_policy as policy
from eqdsl.backend.compiled import CompiledSystem
from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.base import limits
from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values, join
from eqdsl.ir.model import HORIZON, TIME, Kind
from eqdsl.results.signals import InputTable
from eqdsl.solve.nonlinear.event_iteration import EventIteration
from eqdsl.solve.transient.outcome import EventRecord, accumulation_error, chatter_error, crowd_error

PROBE_EVERY = 20  # flips of a relation that changes nothing visible, between two tests for chatter


class Events:
    """The events of one run."""

    def __init__(
        self, compiled: CompiledSystem, dae: ScaledDae, iteration: EventIteration, table: InputTable | None
    ) -> None:
        self.compiled = compiled
        self.dae = dae
        self.problem = dae.problem
        self.symbols = dae.symbols
        self.iteration = iteration
        self.table = table
        self.relations = join(family.targets for family in self.problem.relations)
        self.records: list[EventRecord] = []
        self.next_time = policy.NEVER  # at which a relation on time alone changes
        self._echoes: list[int] = []  # relations that the last event sent straight back
        self._flips: Counter[int] = Counter()
        self._returns: Counter[int] = Counter()
        self._recent: deque[float] = deque(maxlen=policy.CROWD)
        self._rebounds: dict[int, float] = {}  # relations that a reinit sent back, and when

    def load_inputs(self, values: Values) -> None:
        """Sets the inputs, their slopes and the next knot to those that hold from now on."""
        if self.table:
            interval = self.table.interval(values[TIME] + policy.instant(values[TIME], values[HORIZON]))
            values[self.dae.inputs] = self.table.inputs(interval, values[TIME])
            values[self.dae.slopes] = self.table.slopes[:, interval]
            values[self.problem.next_knot] = self.table.knots[interval + 1]

    def look_ahead(self, values: Values) -> None:
        """Finds `next_time`."""
        if self.problem.timed_relations:
            without_knots = values.copy()
            without_knots[self.problem.next_knot] = policy.NEVER
            self.next_time = float(self.compiled.running.next_time(without_knots)[0][0])

    def happen(self, values: Values, is_timed: bool = False, is_forced: bool = False) -> None:
        """Turns the values just before an event into those just after it. The start and the end are forced events."""
        before = values.copy()
        echoes = self._echoes
        self._echoes = []
        distances, bands = self.iteration.recall(values)
        self._refuse_fall(distances, bands)
        self.load_inputs(values)
        self.iteration.settle(values, f"the event at t = {values[TIME]:.9g} s cannot be resolved")
        self.look_ahead(values)
        changed = values != before
        was_reset = bool(changed[self.dae.states].any())
        if was_reset or changed[self.problem.discretes].any() or self._has_stepped(before, values):
            crossed = np.flatnonzero(changed[self.relations] & (distances < bands))
            is_seen = was_reset or bool(changed[self.compiled.visible_discretes].any())
            if echoes and crossed.tolist() == echoes and not is_seen and not is_timed:
                self._merge_echo(values)
            else:
                is_coincidence = not is_forced and is_timed + self.count_subjects(crossed) > 1
                self._record(before, values, is_timed, is_coincidence)
            self._watch_returns(values, crossed, was_reset, is_seen)
        if not is_timed and len(distances):
            self._refuse_crowd(values, distances / bands)

    def finish(self, values: Values) -> None:
        """At the end of the run."""
        if self._rebounds:
            self._refuse_fall(*self.iteration.recall(values.copy()))

    def _has_stepped(self, before: Values, after: Values) -> bool:
        if self.table is None:
            return False
        inputs = self.dae.inputs
        slopes = self.compiled.slopes_in_use
        has_jumped = (np.abs(after[inputs] - before[inputs]) > self.table.least_steps).any()
        return bool(has_jumped or (after[slopes] != before[slopes]).any())

    def _record(self, before: Values, after: Values, is_timed: bool, is_coincidence: bool) -> None:
        relations = self.problem.relation_symbols
        causes = relations[after[relations] != before[relations]]
        if is_timed and not len(causes):
            causes = self._due(before)
        stored = self.dae.stored
        self.records.append(EventRecord(after[TIME], before[stored], after[stored], causes, is_coincidence))
        limits.check("output_size", 2 * len(self.records) * len(stored), "the number of values at events")

    def _merge_echo(self, values: Values) -> None:
        """A ball leaves the floor a hair after it has hit it, and both count as one event."""
        stored = self.dae.stored
        is_held = self.symbols.kind[stored] == Kind.DISCRETE
        self.records[-1].after[is_held] = values[stored[is_held]]

    def _due(self, before: Values) -> SymbolIds:
        """The relations on time that were due, such as that of a sample(), which is false again at once."""
        soon = before.copy()
        soon[TIME] += 2 * policy.instant(before[TIME], before[HORIZON])
        soon[self.symbols.pre[self.problem.remembered]] = before[self.problem.remembered]
        return join(
            family.targets[family.evaluate(soon, family.definition) != before[family.targets]]
            for family in self.problem.timed_relations
        )

    def count_subjects(self, crossed: Indices) -> int:
        """The different sets of variables compared: `x > 0` and `x < 0` crossing together is no coincidence."""
        if len(crossed) < 2:
            return len(crossed)
        rows = self.compiled.kept("subjects", lambda: [row for g in self.problem.relations for row in g.inputs])
        return len({frozenset(rows[i][self.symbols.varies(rows[i])].tolist()) for i in crossed.tolist()})

    def _watch_returns(self, values: Values, crossed: Indices, was_reset: bool, is_seen: bool) -> None:
        self._flips.update(crossed.tolist())
        probed = [i for i in crossed.tolist() if is_seen or self._returns[i] or not self._flips[i] % PROBE_EVERY]
        if not probed:
            return
        is_returning = self._returning(values)
        for index in probed:
            if is_returning[index] and is_seen:
                self._echoes.append(index)
            if is_returning[index] and was_reset:
                self._rebounds[index] = values[TIME]
            if is_returning[index] and not was_reset:
                self._returns[index] += 1
            else:
                self._returns[index] = 0
            if self._returns[index] > policy.MAX_RETURNS:
                raise chatter_error(self.symbols, self.relations[index], values[TIME])

    def _returning(self, values: Values) -> Mask:
        step = policy.RETURN_PROBE * values[HORIZON]
        soon = values.copy()
        soon[self.dae.states] += step * self.compiled.rates(values)[0]
        soon[self.dae.inputs] += step * values[self.dae.slopes]
        soon[TIME] += step
        self.iteration.solve(soon)
        distances, bands = self.iteration.recall(values.copy())
        return np.asarray(policy.is_returning(distances, self.iteration.recall(soon)[0], bands))

    def _refuse_fall(self, distances: Values, bands: Values) -> None:
        rebounds = self._rebounds
        self._rebounds = {}
        for index, time in rebounds.items():
            if policy.has_fallen(distances[index], bands[index]):
                raise accumulation_error(self.symbols, self.relations[index], time)

    def _refuse_crowd(self, values: Values, distances_in_bands: Values) -> None:
        self._recent.append(values[TIME])
        duration = values[TIME] - self._recent[0]
        if len(self._recent) == policy.CROWD and duration < policy.CROWD_WINDOW * values[HORIZON]:
            raise crowd_error(self.symbols, self.relations[np.argmin(distances_in_bands)], values[TIME], duration)
