"""The tables, plot and JSON of derivatives."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eqdsl.base.arrays import Indices, Values
from eqdsl.base.quantities import display_unit, number, quantity
from eqdsl.ir.model import Variable
from eqdsl.report.plots import figures
from eqdsl.report.result import Report
from eqdsl.report.table import Table, json_ready
from eqdsl.results.statistics import parse_statistic
from eqdsl.studies.sensitivity import Derivatives

MAX_ROWS = 20
MAX_RESULTS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Derivatives, Report):
    """What `Model.sensitivity` returns. `sensitivity["y"]["k"]` is the derivative of y with respect to k.

    `matrix` has a row for each name in `of` and a column for each in `wrt`, in SI units.
    """

    @property
    def gradient(self) -> dict[str, dict[str, float]]:
        """For each result, its derivative with respect to each parameter."""
        rows = zip(self.of, self.matrix.tolist(), strict=True)
        return {name: dict(zip(self.wrt, row, strict=True)) for name, row in rows}

    def __getitem__(self, name: str) -> dict[str, float]:
        return self.gradient[name]

    @property
    def relative(self) -> Values:
        """The change in each result for a change in each parameter, both as shares of their values."""
        return self.matrix * self.parameters / np.where(self.results == 0, np.nan, self.results)[:, np.newaxis]

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        return json_ready({"gradient": self.gradient, "values": dict(zip(self.of, self.results, strict=True))})

    def records(self) -> tuple[list[str], Any]:
        """A header, and a row for each pair of a result and a parameter."""
        relative = self.relative
        rows = [[self.of[i], self.wrt[j], self.matrix[i, j], relative[i, j]] for i, j in np.ndindex(relative.shape)]
        return ["of", "wrt", "derivative", "relative"], rows

    def tables(self) -> list[Table]:
        """For each result, the parameters that matter most."""
        tables = [self._table(row) for row in range(min(len(self.of), MAX_RESULTS))]
        if len(self.of) > MAX_RESULTS:
            tables.append(Table(f"--json gives the other {len(self.of) - MAX_RESULTS} results too."))
        return tables

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure: for each result, a bar for each of the parameters that matter most.

        Args:
            path: A file to write it to as well.
        """
        figure, axes = figures.panels(len(self.of[:MAX_RESULTS]), self.flat.name, height=4)
        for row, ax in enumerate(axes):
            order = self._ranking(row)[:MAX_ROWS][::-1]
            if self.results[row]:
                effects = self.relative[row, order]
                ax.set_xlabel(f"{self.of[row]}: % for 1 % more")
            else:
                effects = self.matrix[row, order]
                ax.set_xlabel(f"{self.of[row]}: derivative")
            ax.barh([self.wrt[column] for column in order], effects, color=np.where(effects < 0, "C3", "C0"))
        return figures.save(figure, path)

    def _ranking(self, row: int) -> Indices:
        sizes = np.nan_to_num(abs(self.matrix[row]), nan=np.inf, posinf=np.inf)
        return np.lexsort([-sizes, -abs(np.nan_to_num(sizes * self.parameters))])

    def _table(self, row: int) -> Table:
        result = self.variables[row]
        relative = self.relative[row]
        order = self._ranking(row)
        effective = order
        if len(order) > MAX_ROWS:
            effective = order[self.matrix[row, order] != 0]
        rows = []
        for column in effective[:MAX_ROWS]:
            name = self.wrt[column]
            parameter = self.flat.variable(int(self.flat.lookup(name)))
            value = quantity(self.parameters[column], parameter)
            rows.append([name, value, number(relative[column], 4), self.matrix[row, column], _per(result, parameter)])
        note = ""
        if len(rows) < len(order):
            note = f"Showing {len(rows)} of {len(order):,} parameters, of which {len(effective):,} have any effect."
        title = f"{self.of[row]} = {quantity(self.results[row], result)} {self._when(self.of[row])}"
        return Table(title, ["parameter", "value", "% for 1 % more", "derivative", "unit"], rows, note)

    def _when(self, name: str) -> str:
        if self.time is None:
            return "at steady state"
        if parse_statistic(name):
            return f"in the run up to {number(self.time)} s"
        return f"at {number(self.time)} s"


def _per(result: Variable, parameter: Variable) -> str:
    above = display_unit(replace(result, display_unit=""))
    below = display_unit(replace(parameter, display_unit=""))
    return f"{above} per {below}".strip() if below else above
