"""The numbers that a simulation gives. Its tables and plots are in report/simulation.py."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eqdsl.base import limits
from eqdsl.base.arrays import Indices, Mask, SymbolIds, Values
from eqdsl.base.diagnostics import Span
from eqdsl.ir.families import Family, merge
from eqdsl.ir.model import FlatModel
from eqdsl.results.history import Extremes, History
from eqdsl.results.outline import outline
from eqdsl.results.solution import Solution
from eqdsl.results.statistics import Reduction, Statistic, parse_statistic, quantities, split_statistics
from eqdsl.results.trajectory import EVERYWHERE, Rows


class Event(NamedTuple):
    time: float
    spans: tuple[Span, ...]  # the conditions that changed


class Simulation(Solution):
    """A run: every variable at the output times and on both sides of each event, and statistics of the whole."""

    time: Values  # an event's time stands twice
    on_grid: Indices  # the position in `time` of each output time that was reached
    events: list[Event]
    causes: list[SymbolIds]  # for each event, the relations that changed
    simultaneous: Sequence[float]  # the times at which unrelated events coincided
    assumed: Sequence[tuple[str, float]]  # the start values that the model left open
    solver: str
    terminated: str | None  # the message of terminate(), if that ended the run
    selected_statistics: dict[str, Statistic]
    run: Any = None  # the solver's record of the run, from which a differentiable function takes its scales

    def __init__(
        self,
        flat: FlatModel,
        select: Sequence[str] | None,
        history: History,
        *,
        on_grid: Indices,
        events: Sequence[tuple[float, SymbolIds]],
        simultaneous: Sequence[float],
        assumed: Sequence[tuple[str, float]],
        solver: str,
        terminated: str | None,
    ) -> None:
        ordinary, self.selected_statistics = split_statistics(flat, select)
        super().__init__(flat, ordinary)
        self.history = history
        self.time = history.outputs.time
        self.on_grid = on_grid
        span_of = history.symbols.span
        self.events = [Event(time, tuple(dict.fromkeys(map(span_of, causes.tolist())))) for time, causes in events]
        self.causes = [causes for _, causes in events]
        self.simultaneous = simultaneous
        self.assumed = assumed
        self.solver = solver
        self.terminated = terminated
        self._asked: dict[str, Values] = {}

    @property
    def names(self) -> list[str]:
        """The selected names."""
        return [*self.selection.names, *self.selected_statistics]

    def __contains__(self, name: str) -> bool:
        parsed = parse_statistic(name)
        return super().__contains__(parsed[1] if parsed else name)

    def __getitem__(self, name: str) -> Any:
        if name == "time" and name not in self:
            return self.time
        if name not in self._asked:
            self._asked[name] = self._compute(name)
        values = self._asked[name]
        return values.copy() if values.ndim else float(values)

    def _compute(self, name: str) -> Values:
        parsed = parse_statistic(name)
        if parsed is None:
            symbols = self.flat.lookup(name)
            return self.series(symbols.ravel()).T.reshape(len(self.time), *symbols.shape)
        reduction, inner = parsed
        symbols = self.flat.lookup(inner)
        return self.statistics([Statistic(reduction, s) for s in symbols.ravel().tolist()]).reshape(symbols.shape)

    @property
    def event_times(self) -> Values:
        """The time of each event."""
        return np.array([event.time for event in self.events])

    @cached_property
    def values(self) -> dict[str, float]:
        """The selected variables at the last time, and the selected statistics."""
        values = self.selection.named(self.last(self.selection.symbols))
        statistics = self.statistics(list(self.selected_statistics.values()))
        return values | dict(zip(self.selected_statistics, statistics.tolist(), strict=True))

    def records(self) -> tuple[list[str], Any]:
        """A header, and a row for each time in SI units. A statistic is the same in every row."""
        symbols = self.selection.symbols
        self._check_size(symbols)
        matrix = np.empty((len(self.time), 1 + len(self.names)))
        matrix[:, 0] = self.time
        self.history.outputs.formula(symbols)(self.history.outputs, matrix[:, 1 : 1 + len(symbols)].T)
        matrix[:, 1 + len(symbols) :] = [self.values[name] for name in self.selected_statistics]
        return ["time", *self.names], matrix

    # The methods below take the numbers of symbols, and serve the studies.

    def evaluate(self, symbols: SymbolIds, at: Rows = EVERYWHERE) -> Values:
        """A row for each symbol, and a column for each position in `time`."""
        return self.history.outputs.evaluate(symbols, at)

    def series(self, symbols: SymbolIds) -> Values:
        """As `evaluate`, for as many values as a user may ask for."""
        self._check_size(symbols)
        return self.evaluate(symbols)

    def outline(self, symbols: SymbolIds) -> tuple[Values, Values]:
        """Times and a row for each symbol, with more than the outputs where a plot needs that."""
        self._check_size(symbols)
        return outline(self.history, quantities(symbols))

    def last(self, symbols: SymbolIds) -> Values:
        """At the last time."""
        return self.evaluate(symbols, [-1])[:, 0]

    def extremes(self, symbols: SymbolIds, minus: SymbolIds | None = None) -> Extremes:
        """Of each symbol, or of its difference from the one in `minus`, over the whole solution."""
        return self.history.extremes([quantities(symbols, minus)])

    def statistics(self, statistics: Sequence[Statistic]) -> Values:
        """The value of each."""
        values = np.empty(len(statistics))
        groups: dict[tuple[bool, bool], list[int]] = {}
        for position, statistic in enumerate(statistics):
            groups.setdefault((statistic.is_extreme, statistic.minus is None), []).append(position)
        for (is_extreme, _), positions in groups.items():
            (family,) = merge(statistics[position].quantity() for position in positions)
            reductions = np.array([statistics[position].reduction for position in positions])
            if is_extreme:
                extremes = self.history.extremes([family])
                values[positions] = np.where(reductions == Reduction.MAX, extremes.high, extremes.low)
            else:
                values[positions] = self._integrals(family, reductions == Reduction.MEAN)
        return values

    def _integrals(self, family: Family, is_mean: Mask) -> Values:
        length = self.time[-1] - self.time[0]
        if length == 0:
            return np.where(is_mean, self.history.outputs.residuals([family])[:, -1], 0)
        return self.history.integrals([family]) / np.where(is_mean, length, 1)

    def _check_size(self, symbols: SymbolIds) -> None:
        limits.check("output_size", len(symbols) * len(self.time), "the number of values in this result")
