"""Turns the events that the compiled integrator passed into the records of a result."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Indices, Values
from eqdsl.base.diagnostics import EqdslError
from eqdsl.ir.families import count
from eqdsl.solve.transient.outcome import EventRecord
from eqdsl.solve.transient.run import Run

SENT_BACK = 2  # the mark of a relation that crossed its threshold after the event before had sent it back there


class Passage(NamedTuple):
    """The parts of what `record_event` in runtime/native.c writes."""

    time: float
    before: Values
    after: Values
    crossed: Values  # a mark for each relation on the model's variables; 0 if it did not
    due: Values  # for each timed relation


class EventReader:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.problem = run.compiled.system.running
        self.records: list[EventRecord] = []
        self.record_size = 2 * (1 + len(run.stored)) + len(self.problem.relation_symbols)
        self._was_seen = False  # whether the last event changed a declared variable

    def _split(self, record: Values) -> Passage:
        width = 1 + len(self.run.stored)
        timed = 2 * width + count(self.problem.relations)
        after = record[width + 1 : 2 * width]
        return Passage(float(record[0]), record[1:width], after, record[2 * width : timed], record[timed:])

    def read(self, records: Values) -> None:
        if not len(records):
            return
        run = self.run
        stored = run.stored
        is_state = np.isin(stored, run.dae.states)
        is_discrete = np.isin(stored, self.problem.discretes)
        is_seen = is_state | np.isin(stored, run.compiled.visible_discretes)
        is_relation = np.isin(stored, self.problem.relation_symbols)
        # A change counts if it is larger than this. The tears follow from the rest.
        least_change = np.where(is_state | is_discrete | np.isin(stored, run.compiled.slopes_in_use), 0.0, np.inf)
        if run.table:
            least_change[np.isin(stored, run.dae.inputs)] = run.table.least_steps

        for passage in map(self._split, records.copy()):
            changed = np.abs(passage.after - passage.before) > least_change
            if not changed.any():
                continue
            was_seen = self._was_seen
            self._was_seen = bool(changed[is_seen].any())
            crossed = np.flatnonzero(passage.crossed)
            is_echo = len(crossed) > 0 and (passage.crossed[crossed] == SENT_BACK).all() and not passage.due.any()
            if is_echo and was_seen and not self._was_seen:
                # A ball leaves the floor a hair after it has hit it, and both count as one event.
                self.records[-1].after[is_discrete] = passage.after[is_discrete]
                continue
            causes = stored[changed & is_relation]
            if not len(causes):
                causes = self.problem.relation_symbols[len(passage.crossed) :][passage.due > 0]
            is_coincidence = bool(passage.due.any() + self._count_subjects(crossed) > 1)
            self.records.append(EventRecord(passage.time, passage.before, passage.after, causes, is_coincidence))
        limits.check("output_size", 2 * len(self.records) * len(stored), "the number of values at events")

    def _count_subjects(self, crossed: Indices) -> int:
        return self.run.new_events().count_subjects(crossed) if len(crossed) > 1 else len(crossed)

    def explain_failure(self, record: Values) -> EqdslError:
        """Python tries the event that failed, since it can say why."""
        passage = self._split(record)
        values = self.run.trajectory(np.array([passage.time]), passage.before[np.newaxis]).at(0)
        try:
            self.run.new_events().happen(values, is_forced=True)
        except EqdslError as error:
            return error
        message = f"the solver native cannot resolve the event at t = {passage.time:.9g} s"
        return EqdslError(message, self.run.case.flat.span, "use the default solver, which searches more widely")
