"""The outcome of a fit, as tables, JSON and a figure."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.base.diagnostics import counted
from eqdsl.base.quantities import display, display_unit, heading, number, value_text
from eqdsl.ir.model import FlatModel
from eqdsl.report import figures
from eqdsl.report.table import Report, Table, json_ready
from eqdsl.results.simulation import Result
from eqdsl.studies.fit.measurements import Measurements

MAX_CORRELATED = 8  # parameters whose whole correlation matrix is shown
MAX_PANELS = 6
MAX_LABELS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Report):
    flat: FlatModel
    symbols: Array
    start: Array
    best: Array
    errors: Array  # infinite where the data does not fix a parameter; NaN without spare measurements
    correlation: Array
    at_bound: Array  # -1 on its min, 1 on its max
    data: Measurements
    cells: Array  # the model's value for each measurement
    results: list[Result]  # a simulation of each run

    @property
    def objective(self) -> float:
        """The weighted sum of squares."""
        return float(np.nansum(self.data.weights * self._misses**2))

    @property
    def free(self) -> dict[str, float]:
        return self._named(self.symbols, self.best.tolist())

    @property
    def std_errors(self) -> dict[str, float]:
        return self._named(self.symbols, self.errors.tolist())

    @property
    def residuals(self) -> dict[str, Array]:
        """Model minus measurement, for each row that was used."""
        return self._named(self.data.measured.symbols, self._misses)

    @property
    def _misses(self) -> Array:
        return self.cells - self.data.measured.values

    def _named(self, symbols: Array, values: Any) -> dict[str, Any]:
        return dict(zip(map(self.flat.name_of, symbols), values, strict=True))

    def to_json(self) -> dict[str, Any]:
        correlations = self._named(self.symbols, [self._named(self.symbols, row) for row in self.correlation])
        found = {"objective": self.objective, "free": self.free, "std_errors": self.std_errors}
        return json_ready(found | {"correlations": correlations})

    def records(self) -> tuple[list[str], Any]:
        rows = zip(self.free, self.start, self.best, self.errors, strict=True)
        return ["name", "start", "value", "std_error"], [list(row) for row in rows]

    def tables(self) -> list[Table]:
        rows = []
        for index, name in enumerate(self.free):
            variable = self.flat.variable(self.symbols[index])
            values = [value_text(value[index], variable) for value in (self.start, self.best)]
            error = value_text(self.errors[index], variable, difference=True, digits=3)
            side = ["", "on its max", "on its min"][int(self.at_bound[index])]
            rows.append([name, *values, error, display_unit(variable), side, variable.description])
        count = counted(int((self.data.weights > 0).sum()), "measurement")
        runs = f" from {len(self.results)} runs" if len(self.results) > 1 else ""
        title = f"{self.flat.name} fitted to {count}{runs}: sum of squares {number(self.objective)}"
        header = ["parameter", "start", "fitted", "std. error", "unit", "", "description"]
        return [Table(title, header, rows), self._residual_table(), *self._correlation_table()]

    def _residual_table(self) -> Table:
        rows = []
        for symbol, misses, weights in zip(self.data.measured.symbols, self._misses, self.data.weights, strict=True):
            variable, misses, weights = self.flat.variable(symbol), misses[weights > 0], weights[weights > 0]
            if len(misses):
                sizes = np.sqrt(np.mean(misses**2)), abs(misses).max()
                texts = [value_text(size, variable, difference=True, digits=3) for size in sizes]
                share = f"{100 * (weights @ misses**2) / (self.objective or 1):.0f} %"
                rows.append([self.flat.name_of(symbol), len(misses), *texts, display_unit(variable), share])
        return Table("Residuals", ["column", "points", "rms", "largest", "unit", "share of the sum"], rows)

    def _correlation_table(self) -> list[Table]:
        names = list(self.free)
        if len(names) > MAX_CORRELATED:
            pairs = sorted(zip(*np.triu_indices(len(names), 1), strict=True), key=self._weakness)
            rows = [[names[i], names[j], number(self.correlation[i, j], 4)] for i, j in pairs[:MAX_CORRELATED]]
            return [Table("Strongest correlations", (), rows)]
        rows = [
            [name, *(number(round(value, 4)) if j < i else "" for j, value in enumerate(self.correlation[i]))]
            for i, name in enumerate(names)
        ]
        return [Table("Correlations", ["", *names], rows[1:])] if len(names) > 1 else []

    def _weakness(self, pair: Any) -> float:
        return -abs(np.nan_to_num(self.correlation[pair]))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Data and model on the left, and their differences on the right, with a row for each unit."""
        symbols = self.data.measured.symbols
        curves = [figures.Curve(self.flat.name_of(s), row, self.flat.variable(s)) for row, s in enumerate(symbols)]
        groups = figures.by_unit(curves)[:MAX_PANELS]
        figure, axes = figures.panels(2 * len(groups), f"{self.flat.name}: data (points) and fit (lines)", columns=2)
        x, label = self._abscissa()
        for group, left, right in zip(groups, axes[::2], axes[1::2], strict=True):
            for index, (name, row, variable) in enumerate(group):
                style = {"color": f"C{index % 10}", "marker": "o", "markersize": 4, "linestyle": ""}
                left.plot(x, display(self.data.measured.values[row], variable), label=name, **style)
                right.plot(x, display(self._misses[row], variable, difference=True), **style)
                for along, model in self._curves(row, x):
                    left.plot(along, display(model, variable), "-" if self.results else "x:", color=style["color"])
            left.set(xlabel=label, ylabel=heading(name if len(group) == 1 else "", variable))
            right.set(xlabel=label, ylabel=heading("model - data", variable))
            right.axhline(0, color="0.4", linewidth=0.8)
            if 1 < len(group) <= MAX_LABELS:
                left.legend(fontsize="small")
        return figures.save(figure, path)

    def _abscissa(self) -> tuple[Array, str]:
        """Time; else the condition that varies most, if it tells the rows apart; else the row's number."""
        if self.data.time is not None:
            return self.data.time, "time [s]"
        symbols, values = self.data.conditions
        for row in np.argsort(-np.ptp(values, axis=1) / (abs(values).max(axis=1) + 1e-300))[:1]:
            if len(set(values[row])) == values.shape[1]:
                variable = self.flat.variable(symbols[row])
                return display(values[row], variable), heading(self.flat.name_of(symbols[row]), variable)
        return np.arange(1, values.shape[1] + 1), "row"

    def _curves(self, row: int, x: Array) -> list[tuple[Array, Array]]:
        symbol = self.data.measured.symbols[row : row + 1]
        curves = [(result.time, result.evaluate(symbol)[0]) for result in self.results]
        return curves or [(np.sort(x), self.cells[row, np.argsort(x)])]
