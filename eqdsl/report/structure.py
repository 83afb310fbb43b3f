"""What `check` and `explain` tell about a model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from eqdsl.base.diagnostics import Span, counted, listing
from eqdsl.compiler.case import Case
from eqdsl.report.result import Report
from eqdsl.report.simulation import assumed_table
from eqdsl.report.table import Table, json_ready
from eqdsl.studies.explain import Differentiated, Loop, explain

MAX_ROWS = 20
MAX_NAMES = 20
MAX_NAMES_IN_CELL = 4
MAX_PLACES_IN_CELL = 3


class Check(Report):
    """The size of a model.

    Attributes:
        equations: The number of scalar equations.
        states: The number of degrees of freedom.
        index: The differentiation index.
    """

    def __init__(self, case: Case) -> None:
        self.flat = case.flat
        self.details = explain(case)
        self.equations = self.details.equations
        self.states = len(self.details.states)
        self.index = self.details.index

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
    """What the structural analysis made of a model.

    Attributes:
        equations: The number of scalar equations.
        index: The differentiation index.
        states: A variable for each degree of freedom.
        dynamic_states: The variables that are all integrated, and kept on their constraints.
        conserved: Each sum that is integrated in place of a state, with the variables in it.
        differentiated: The equations that were differentiated, and why.
        loops: The algebraic loops.
        assumed: The names and start values that are used although they are not fixed.
        events: The places of the conditions that cause events.
        reduced_equations: The equations after index reduction as text, if they were asked for.
    """

    def __init__(self, case: Case, with_equations: bool = False) -> None:
        self.check = Check(case)
        details = self.check.details
        self.equations = details.equations
        self.index = details.index
        self.states = details.states
        self.dynamic_states = details.dynamic_states
        self.conserved = details.conserved
        self.differentiated = details.differentiated
        self.loops = details.loops
        self.assumed = details.assumed
        self.events = details.events
        self.reduced_equations: list[str] | None = None
        if with_equations:
            from eqdsl.report.equations import as_text, sympy_equations

            self.reduced_equations = [as_text(equation) for equation in sympy_equations(case, reduced=True)]

    def to_json(self) -> dict[str, Any]:
        data = {
            "equations": self.equations,
            "index": self.index,
            "states": self.states,
            "dynamic_states": self.dynamic_states,
            "conserved": self.conserved,
            "differentiated": [_differentiated_json(item) for item in self.differentiated],
            "loops": [_loop_json(loop) for loop in self.loops],
            "events": [_source(span) for span in self.events],
            "assumed": dict(self.assumed),
        }
        if self.reduced_equations is not None:
            data["reduced_equations"] = self.reduced_equations
        return json_ready(data)

    def records(self) -> tuple[list[str], Any]:
        return ["state"], [[name] for name in self.states]

    def tables(self) -> list[Table]:
        headline, *assumed = self.check.tables()
        loops = [_loop_row(loop) for loop in self.loops]
        events = [[_place(span), _text(span)] for span in self.events]
        tables = [
            headline,
            Table("States", note=self._states_note()),
            self._differentiated_table(),
            _listed("Algebraic loops", ["size", "kind", "iterates on", "variables", "where"], loops),
            _listed("Conditions that cause events", ["where", "condition"], events),
            *assumed,
        ]
        if self.reduced_equations is not None:
            lines = [f"  {equation}" for equation in self.reduced_equations]
            tables.append(Table("Equations after index reduction", note="\n".join(lines)))
        return tables

    def _states_note(self) -> str:
        lines = [f"  {listing(self.states, MAX_NAMES) or 'none'}"]
        if self.dynamic_states:
            names = listing(self.dynamic_states, MAX_NAMES)
            lines.append(f"No fixed choice among {names} holds everywhere, so all are kept on their constraints.")
        if self.conserved:
            sums = [f"({listing(terms, MAX_NAMES_IN_CELL)})" for terms in self.conserved.values()]
            lines.append(f"What is integrated is the conserved sum of {listing(sums, MAX_NAMES_IN_CELL)}.")
        return "\n".join(lines)

    def _differentiated_table(self) -> Table:
        """A class's equation is one row, however often the class is used."""
        by_line = defaultdict(list)
        for item in self.differentiated:
            by_line[item.span, item.times].append(item)
        rows = [
            [_place(span), _text(span), times, sum(item.count for item in items), items[0].reason]
            for (span, times), items in by_line.items()
        ]
        return _listed("Differentiated equations", ["where", "equation", "times", "instances", "why"], rows)


def _differentiated_json(item: Differentiated) -> dict[str, Any]:
    return {**_source(item.span), "times": item.times, "count": item.count, "reason": item.reason}


def _loop_json(loop: Loop) -> dict[str, Any]:
    equations = [_source(span) for span in loop.spans]
    return {"variables": loop.variables, "iterated": loop.iterated, "linear": loop.linear, "equations": equations}


def _loop_row(loop: Loop) -> list[Any]:
    places = list(dict.fromkeys(map(_place, loop.spans)))
    return [
        len(loop.variables),
        "linear" if loop.linear else "nonlinear",
        listing(loop.iterated, MAX_NAMES_IN_CELL) or "nothing",
        listing(loop.variables, MAX_NAMES_IN_CELL),
        listing(places, MAX_PLACES_IN_CELL),
    ]


def _listed(title: str, header: list[str], rows: Sequence[Sequence[Any]]) -> Table:
    note = ""
    if not rows:
        note = "  none"
    elif len(rows) > MAX_ROWS:
        note = f"  and {len(rows) - MAX_ROWS:,} more, which --json lists"
    return Table(title, header, rows[:MAX_ROWS], note)


def _source(span: Span | None) -> dict[str, Any]:
    return {"file": span and span.source.path, "line": span and span.line, "text": _text(span)}


def _place(span: Span | None) -> str:
    return f"{Path(span.source.path).name}:{span.line}" if span else ""


def _text(span: Span | None) -> str:
    return span.text if span else ""
