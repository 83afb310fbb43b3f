"""What `check` and `explain` tell about a model."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from eqdsl.base.diagnostics import Span, counted, listing
from eqdsl.compiler.case import Case
from eqdsl.compiler.explain import explain
from eqdsl.report.table import Report, Table, json_ready
from eqdsl.results.simulation import assumed_table

MAX_ROWS = 20
MAX_NAMES = 20


class Check(Report):
    """Its `equations`, `states` and `index` are numbers."""

    def __init__(self, case: Case) -> None:
        self.flat, self.details = case.flat, explain(case)
        self.equations, self.index = self.details.equations, self.details.index
        self.states = len(self.details.states)

    def __getitem__(self, key: str) -> Any:
        return self.to_json()[key]

    def to_json(self) -> dict[str, Any]:
        return json_ready({"equations": self.equations, "states": self.states, "index": self.index})

    def records(self) -> tuple[list[str], Any]:
        return ["equations", "states", "index"], [[self.equations, self.states, self.index]]

    def tables(self) -> list[Table]:
        counts = f"{counted(self.equations, 'equation')}, {counted(self.states, 'state')}, index {self.index}"
        return [Table(f"{self.flat.name}: {counts}"), *assumed_table(self.flat, self.details.assumed)]


class Structure(Report):
    """Has the fields of an Explanation, and shows them."""

    def __init__(self, case: Case) -> None:
        self.check = Check(case)
        found = self.check.details
        self.equations, self.index = found.equations, found.index
        self.states, self.dynamic_states = found.states, found.dynamic_states
        self.differentiated, self.loops = found.differentiated, found.loops
        self.assumed, self.events = found.assumed, found.events

    def to_json(self) -> dict[str, Any]:
        differentiated = [
            {**_source(item.span), "times": item.times, "count": item.count, "reason": item.reason}
            for item in self.differentiated
        ]
        loops = [
            {"variables": loop.variables, "iterated": loop.iterated, "linear": loop.linear}
            | {"equations": [_source(span) for span in loop.spans]}
            for loop in self.loops
        ]
        return json_ready(
            {
                "equations": self.equations,
                "index": self.index,
                "states": self.states,
                "dynamic_states": self.dynamic_states,
                "differentiated": differentiated,
                "loops": loops,
                "events": [_source(span) for span in self.events],
                "assumed": dict(self.assumed),
            }
        )

    def records(self) -> tuple[list[str], Any]:
        return ["state"], [[name] for name in self.states]

    def tables(self) -> list[Table]:
        headline, *assumed = self.check.tables()
        states = f"  {listing(self.states, MAX_NAMES) or 'none'}"
        if self.dynamic_states:
            redundant = listing(self.dynamic_states, MAX_NAMES)
            states += f"\nNo fixed choice among {redundant} holds everywhere, so all are kept on their constraints."
        by_line: dict[Any, list[Any]] = {}  # a class's equation is one row, however often the class is used
        for span, times, reason, count in self.differentiated:
            by_line.setdefault((span, times), [_place(span), _text(span), times, 0, reason])[3] += count
        differentiated = list(by_line.values())
        loops = [
            [
                len(loop.variables),
                "linear" if loop.linear else "nonlinear",
                listing(loop.iterated, 4) or "nothing",
            ]
            + [listing(loop.variables, 4), listing(list(dict.fromkeys(map(_place, loop.spans))), 3)]
            for loop in self.loops
        ]
        events = [[_place(span), _text(span)] for span in self.events]
        return [
            headline,
            Table("States", note=states),
            _listed("Differentiated equations", ["where", "equation", "times", "instances", "why"], differentiated),
            _listed("Algebraic loops", ["size", "kind", "iterates on", "variables", "where"], loops),
            _listed("Conditions that cause events", ["where", "condition"], events),
            *assumed,
        ]


def _listed(title: str, header: list[str], rows: Sequence[Sequence[Any]]) -> Table:
    more = f"  and {len(rows) - MAX_ROWS:,} more, which --json lists" if len(rows) > MAX_ROWS else ""
    return Table(title, header, rows[:MAX_ROWS], more if rows else "  none")


def _source(span: Span | None) -> dict[str, Any]:
    return {"file": span and span.source.path, "line": span and span.line, "text": _text(span)}


def _place(span: Span | None) -> str:
    return f"{Path(span.source.path).name}:{span.line}" if span else ""


def _text(span: Span | None) -> str:
    return span.text if span else ""
