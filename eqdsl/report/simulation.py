"""A simulation's tables, plot and JSON."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from eqdsl.base.diagnostics import counted, listing
from eqdsl.base.quantities import display_unit, number, quantity, value_text
from eqdsl.ir.model import FlatModel
from eqdsl.report.plots import figures
from eqdsl.report.plots.variables import over_time
from eqdsl.report.result import Report
from eqdsl.report.table import Table, json_ready
from eqdsl.results.selection import overview
from eqdsl.results.simulation import Simulation
from eqdsl.results.statistics import split_statistics, statistic_variable

MAX_EVENTS = 10
MAX_CAUSES = 3  # of one event
MAX_ASSUMED = 8


class Result(Simulation, Report):
    """What `Model.simulate` returns.

    `result["x"]` has one row for each of `result.time`, in which an event's time stands twice. `result["max(x)"]`
    is the highest value in the whole run; `min`, `mean` and `integral` work in the same way.
    """

    def __init__(self, simulation: Simulation) -> None:
        vars(self).update(vars(simulation))

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        data = {"time": self.time[-1], "values": self.values, "events": self.event_times}
        if self.terminated is not None:
            data["terminated"] = self.terminated
        return json_ready(data)

    def plot(self, path: str | os.PathLike[str] | None = None, select: Sequence[str] | None = None) -> Any:
        """A matplotlib figure with a panel for each unit, and a heat map for each long array.

        Args:
            path: A file to write it to as well.
            select: Names or patterns to draw, in place of those selected for the run.
        """
        if isinstance(select, str):
            select = [select]
        if select:
            select, statistics = split_statistics(self.flat, select)
        else:
            select = self.select
            statistics = self.selected_statistics
        if statistics:  # their variables are drawn
            select = [*(select or ()), *(self.flat.name_of(each.symbol) for each in statistics.values())]
        return figures.save(over_time(self, select), path)

    def tables(self) -> list[Table]:
        """The variables at the start and the end and their extremes; the statistics; the events."""
        symbols, note = overview(self.flat, self.select)
        extremes = self.extremes(symbols)
        numbers = np.column_stack([self.evaluate(symbols, [0, -1]), extremes.low, extremes.high])
        rows = [value_row(self.flat, symbol, row) for symbol, row in zip(symbols, numbers.tolist(), strict=True)]
        title = f"{self.flat.name} from {number(self.time[0])} s to {number(self.time[-1])} s"
        if self.terminated is not None:
            title += f", where it terminated: {self.terminated}"
        header = ["name", "start", "end", "min", "max", "unit", "description"]
        return [
            Table(title, header, rows, note),
            *self._statistics_table(),
            *self._event_table(),
            *assumed_table(self.flat, self.assumed),
        ]

    def _statistics_table(self) -> list[Table]:
        rows = []
        for name, statistic in self.selected_statistics.items():
            variable = statistic_variable(self.flat, statistic)
            rows.append([name, value_text(self.values[name], variable), display_unit(variable), variable.description])
        if not rows:
            return []
        return [Table("Over the whole run", ["name", "value", "unit", "description"], rows)]

    def _event_table(self) -> list[Table]:
        if not self.events:
            return []
        shown = self.events[:MAX_EVENTS]
        rows = []
        for event, causes in zip(shown, self.causes, strict=False):
            components = [name for name in dict.fromkeys(map(self.flat.component_of, causes.tolist())) if name]
            conditions = [span.text for span in event.spans]
            rows.append([number(event.time, 9), listing(components, MAX_CAUSES), listing(conditions, MAX_CAUSES)])
        title = counted(len(self.events), "event")
        if len(shown) < len(self.events):
            title += f", the first {len(shown)}"
        return [Table(title, ["time [s]", "component", "condition"], rows)]


def assumed_table(flat: FlatModel, assumed: Sequence[tuple[str, float]]) -> list[Table]:
    """Tells which start values the model left open, if any."""
    if not len(assumed):
        return []
    texts = []
    for name, value in assumed[:MAX_ASSUMED]:
        symbol = flat.find(name)
        text = number(value) if symbol is None else quantity(value, flat.variable(int(symbol)))
        texts.append(f"{name} = {text}")
    more = f" and {len(assumed) - len(texts):,} more" if len(assumed) > len(texts) else ""
    note = f"  {', '.join(texts)}{more}\nTo choose one, write x(start = ..., fixed = true)."
    return [Table("Start values that had to be assumed", note=note)]


def value_row(flat: FlatModel, symbol: int, numbers: Sequence[float]) -> list[str]:
    """A variable's name, these values of it, its unit and its description."""
    variable = flat.variable(symbol)
    texts = [value_text(value, variable) for value in numbers]
    return [flat.name_of(symbol), *texts, display_unit(variable), variable.description]
