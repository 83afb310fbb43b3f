"""What a simulation and a steady-state solve return."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import Span, counted, listing
from eqdsl.base.quantities import display_unit, number, quantity, value_text
from eqdsl.ir.model import FlatModel
from eqdsl.report import figures
from eqdsl.report.table import Report, Table, json_ready
from eqdsl.results.selection import Selection, overview

MAX_EVENTS = 10
MAX_PANELS = 9
NUMBERS_AT_ONCE = 20_000_000


class Event(NamedTuple):
    time: float
    spans: tuple[Span, ...]  # the conditions that changed


class Solution(Report):
    """Values by name. Every name can be asked for; `select` narrows only what is listed and written."""

    def __init__(self, flat: FlatModel, select: Sequence[str] | None) -> None:
        self.flat, self.select = flat, select

    @cached_property
    def selection(self) -> Selection:
        return Selection(self.flat, self.select)

    @property
    def names(self) -> list[str]:
        return self.selection.names

    def __contains__(self, name: str) -> bool:
        return self.flat.find(name) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def keys(self) -> list[str]:
        return self.names


class SteadyState(Solution):
    """`state["x"]` is a float, or an array of the declared shape."""

    def __init__(self, flat: FlatModel, values: Array, select: Sequence[str] | None, unknowns: Array) -> None:
        super().__init__(flat, select)
        self.vector, self.unknowns = values, unknowns

    def __getitem__(self, name: str) -> Any:
        symbols = self.flat.lookup(name)
        return self.vector[symbols] if symbols.ndim else float(self.vector[symbols])

    @cached_property
    def values(self) -> dict[str, float]:
        return self.selection.named(self.vector[self.selection.symbols])

    def to_json(self) -> dict[str, Any]:
        return {"values": json_ready(self.values)}

    def records(self) -> tuple[list[str], Any]:
        return self.names, self.vector[None, self.selection.symbols]

    def tables(self) -> list[Table]:
        symbols, note = overview(self.flat, self.select)
        rows = [_row(self.flat, symbol, [self.vector[symbol]]) for symbol in symbols]
        return [Table(f"{self.flat.name} at steady state", ["name", "value", "unit", "description"], rows, note)]


class Result(Solution):
    """`result["x"]` has one row for each of `result.time`, in which an event's time stands twice."""

    def __init__(
        self,
        flat: FlatModel,
        time: Array,
        evaluate: Callable[..., Array],
        select: Sequence[str] | None,
        events: Sequence[Event] = (),
        *,
        solver: str = "",
        terminated: str | None = None,
        simultaneous: Sequence[float] = (),
        assumed: Sequence[tuple[str, float]] = (),
        on_grid: Array | None = None,
    ) -> None:
        super().__init__(flat, select)
        self.time, self.evaluate, self.events = time, evaluate, list(events)
        self.solver, self.terminated = solver, terminated
        self.simultaneous, self.assumed = simultaneous, assumed
        self.on_grid = np.arange(len(time)) if on_grid is None else on_grid
        self._asked: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name == "time" and name not in self:
            return self.time
        if name not in self._asked:
            symbols = self.flat.lookup(name)
            self._asked[name] = self._series(symbols.ravel()).T.reshape(len(self.time), *symbols.shape)
        return self._asked[name].copy()

    @property
    def event_times(self) -> Array:
        return np.array([event.time for event in self.events])

    @cached_property
    def values(self) -> dict[str, float]:
        """At the last time."""
        return self.selection.named(self.last(self.selection.symbols))

    def last(self, symbols: Array) -> Array:
        return self.evaluate(symbols, [-1])[:, 0]

    def to_json(self) -> dict[str, Any]:
        data = {"time": self.time[-1], "values": self.values, "events": self.event_times}
        return json_ready(data | ({} if self.terminated is None else {"terminated": self.terminated}))

    def records(self) -> tuple[list[str], Any]:
        symbols = self.selection.symbols
        self._check_size(symbols)
        matrix = np.empty((len(self.time), 1 + len(symbols)))
        matrix[:, 0], step = self.time, max(1, NUMBERS_AT_ONCE // self.flat.size)
        for first in range(0, len(self.time), step):
            rows = slice(first, first + step)
            matrix[rows, 1:] = self.evaluate(symbols, rows).T
        return ["time", *self.names], matrix

    def plot(self, path: str | os.PathLike[str] | None = None, select: Sequence[str] | None = None) -> Any:
        """A matplotlib figure with one panel for each unit, also written to `path` if that is given."""
        select = [select] if isinstance(select, str) else select or self.select
        symbols, _ = overview(self.flat, select)
        curves = [
            figures.Curve(self.flat.name_of(symbol), series, self.flat.variable(symbol))
            for symbol, series in zip(symbols, self._series(symbols), strict=True)
        ]
        if select is None:
            changing = {curve.variable for curve in curves if np.ptp(curve.values) != 0}
            moving = [curve for curve in curves if curve.variable in changing] or curves
            curves = [curve for family in figures.by_unit(moving)[:MAX_PANELS] for curve in family]
        return figures.save(figures.lines(self.time, "time [s]", curves, self.flat.name), path)

    def tables(self) -> list[Table]:
        symbols, note = overview(self.flat, self.select)
        rows = [
            _row(self.flat, symbol, [series[0], series[-1], series.min(), series.max()])
            for symbol, series in zip(symbols, self._series(symbols), strict=True)
        ]
        title = f"{self.flat.name} from {number(self.time[0])} s to {number(self.time[-1])} s"
        if self.terminated is not None:
            title += f", where it terminated: {self.terminated}"
        header = ["name", "start", "end", "min", "max", "unit", "description"]
        return [
            Table(title, header, rows, note),
            *self._event_table(),
            *assumed_table(self.flat, self.assumed),
        ]

    def _event_table(self) -> list[Table]:
        shown = self.events[:MAX_EVENTS]
        rows = [[number(time, 9), listing([span.text for span in spans], 3)] for time, spans in shown]
        title = counted(len(self.events), "event") + (f", the first {len(shown)}" if shown != self.events else "")
        return [Table(title, ["time [s]", "condition"], rows)] if rows else []

    def _series(self, symbols: Array) -> Array:
        self._check_size(symbols)
        return self.evaluate(symbols)

    def _check_size(self, symbols: Array) -> None:
        limits.check("output_size", len(symbols) * len(self.time), "the number of values in this result")


def assumed_table(flat: FlatModel, assumed: Sequence[tuple[str, float]]) -> list[Table]:
    """Tells which start values the model left open, if any."""
    if not len(assumed):
        return []
    texts = [
        f"{name} = {number(value) if symbol is None else quantity(value, flat.variable(int(symbol)))}"
        for name, value in assumed[:8]
        for symbol in [flat.find(name)]
    ]
    more = f" and {len(assumed) - len(texts):,} more" if len(assumed) > len(texts) else ""
    note = f"  {', '.join(texts)}{more}\nTo choose one, write x(start = ..., fixed = true)."
    return [Table("Start values that had to be assumed", note=note)]


def _row(flat: FlatModel, symbol: int, numbers: Sequence[float]) -> list[str]:
    variable = flat.variable(symbol)
    texts = [value_text(value, variable) for value in numbers]
    return [flat.name_of(symbol), *texts, display_unit(variable), variable.description]
